"""Array types, and the decorator for compiled loops."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numpy.typing import NDArray

# The names tell the reader the element type; NumPy's stubs lose it in most arithmetic.
Floats = NDArray[Any]
Complexes = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk where there is a place for it."""
    try:
        return numba.njit(cache=True, error_model="numpy")(function)
    except RuntimeError:  # no writable cache folder
        return numba.njit(error_model="numpy")(function)
