"""Every belief about customers, meters, sources, taps and lines that bears on an answer.

Each has a docstring that ends with its unit in brackets, and then its origin if that is more than
our own choice. docs/assumptions.md is made from those. A spread is a standard deviation.
"""
