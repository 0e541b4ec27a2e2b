"""The decorators for compiled loops. With NUMBA_DISABLE_JIT=1, the loops run as plain Python."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import DTypeLike

from .numba_internals import WITHOUT_REFERENCE_COUNTS, keep_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])
Fields = list[tuple[str, DTypeLike]]

_OPTIONS = {"error_model": "numpy", **WITHOUT_REFERENCE_COUNTS}


def fields(kind: DTypeLike, *names: str) -> Fields:
    """List fields of one type for `record_type`. A string may hold several names."""
    return [(name, kind) for name in " ".join(names).split()]


def record_type(all_fields: Fields) -> np.dtype[Any]:
    """Return a structured dtype whose fields are attributes, in compiled code and in Python."""
    return np.dtype((np.record, all_fields))


def compiled(function: Function) -> Function:
    """Compile the function on first use, and keep its machine code for later processes."""
    loop = numba.njit(nogil=True, **_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        keep_on_disk(loop, f"{function.__module__}.{function.__name__}")
    return cast(Function, loop)


def subroutine(function: Function) -> Function:
    """Let compiled functions call this one. Called from Python, it stays Python."""
    return register_jitable(**_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """Declare a `subroutine` that is inlined, since a call would take longer than its work."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)
