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
    """As `np.stack` on axis 1, whose checks take longer than the work on a small grid."""
    return np.concatenate([one[:, None] for one in columns], axis=1)


def distinct(values: Ints) -> Ints:
    """As `np.unique`, for the same reason."""
    ordered = np.sort(values)
    return ordered[np.concatenate((ordered[:1] == ordered[:1], ordered[1:] != ordered[:-1]))]
