"""Result objects and tables."""
