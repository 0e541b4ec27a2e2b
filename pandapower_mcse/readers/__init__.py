"""From nets, tables and files to plain arrays, with every check of input."""
