"""S1's choice of principal submatrices of W = [Theta Z; Z' Ups].

A submatrix of size d takes c = min(d - 1, m) columns of Z and d - c neighbouring rows. The first
round gives every row one submatrix. Each later round gives it another, with the next set of
columns: first the m runs of neighbouring columns, wrapping around, then all other sets in
lexicographic order. With all columns in one submatrix, one round is the exact problem.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Ints


class Blocks(NamedTuple):
    """The rows and columns of Z that each submatrix takes."""

    rows: Ints  # (blocks, d - c)
    columns: Ints  # (blocks, c)
    uncovered: int  # entries of Z that lie in no block
    exact: bool

    @property
    def size(self) -> int:
        """The paper's d."""
        return self.rows.shape[1] + self.columns.shape[1]


def _column_sets(m: int, width: int) -> Ints:
    """Return the sets of columns, as (sets, width), in the order of the rounds."""
    runs = [tuple(sorted((start + i) % m for i in range(width))) for start in range(m)]
    side_by_side_runs = [runs[(turn * width) % m] for turn in range(m)]
    return np.array(
        list(dict.fromkeys([*side_by_side_runs, *runs, *combinations(range(m), width)]))
    )


def choose_blocks(n: int, m: int, d: int | None, count: int | None) -> Blocks:
    """Choose `count` submatrices of size `d` for an n x m matrix.

    Without `d`, they are of size m + 1. Without `count`, or with too high a one, all are taken.
    """
    d = min(d or m + 1, n + m)
    width = min(d - 1, m)
    height = d - width
    first_rows = np.minimum(np.arange(0, n, max(height, 1)), n - height)  # the last group overlaps
    sets = _column_sets(m, width)
    number = np.arange(len(first_rows) * len(sets))[:count]
    turn, group = np.divmod(number, max(len(first_rows), 1))
    rows = first_rows[group, None] + np.arange(height)
    columns = sets[turn]
    covered = np.zeros((n, m), bool)
    covered[rows[:, :, None], columns[:, None, :]] = True
    uncovered = int(np.count_nonzero(~covered))
    return Blocks(rows, columns, uncovered, exact=width == m and not uncovered)
