"""Sparse factorisation and the selected inverse."""
