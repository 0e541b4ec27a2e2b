"""Array types and helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# The names tell the reader the element type; NumPy's stubs lose it in most arithmetic.
Floats = NDArray[Any]
Complexes = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]


def side_by_side(*columns: Floats) -> Floats:
    """Stack arrays as columns.

    The checks of `np.stack` take longer than the work on a small grid.
    """
    return np.concatenate([column[:, None] for column in columns], axis=1)


def distinct(values: Ints) -> Ints:
    """Return the sorted values, each once.

    `np.unique` takes longer to start than a small grid to sort.
    """
    ordered = np.sort(values)
    is_new = np.ones(len(ordered), bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_new]


def marked(size: int, positions: Ints) -> Bools:
    """Return a mask of this size that is true at these positions."""
    mask = np.zeros(size, bool)
    mask[positions] = True
    return mask


def accumulate(where: Ints, value: Complexes, size: int) -> Complexes:
    """Return the sum of the values at each position: `np.bincount` for complex weights."""
    return np.bincount(where, value.real, size) + 1j * np.bincount(where, value.imag, size)


def real_pairs(values: Complexes) -> Floats:
    """Return the real and imaginary parts, side by side along the last axis."""
    return np.ascontiguousarray(values).view(float)
