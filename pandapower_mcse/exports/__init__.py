"""From the files of control rooms and meter systems to the long table of readings."""
