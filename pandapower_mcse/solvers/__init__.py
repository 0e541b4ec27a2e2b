"""Solvers of the completion problem, one a file. Private to the package."""
