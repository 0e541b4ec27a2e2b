"""From measurement tables to arrays, with every check of them."""
