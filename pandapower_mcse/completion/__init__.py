"""The matrix M, the paper's models (1) to (8), and their solvers."""
