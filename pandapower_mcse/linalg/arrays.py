"""Array types, and the decorator for compiled loops."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event
from numpy.typing import NDArray

# The names tell the reader the element type; NumPy's stubs lose it in most arithmetic.
Floats = NDArray[Any]
Complexes = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]

Function = TypeVar("Function", bound=Callable[..., Any])


class _Notice(event.Listener):
    """Tells of the one long wait. Code that is loaded from disk raises no such event."""

    given = False

    def on_start(self, started: Any) -> None:
        is_ours = started.data["dispatcher"].py_func.__module__.startswith("pandapower_mcse.")
        if is_ours and not self.given and sys.stderr is not None:
            self.given = True
            sys.stderr.write("pandapower-mcse is compiling, once. That takes some seconds.\n")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def compiled(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk where there is a place for it."""
    try:
        return numba.njit(cache=True, error_model="numpy", nogil=True, no_cfunc_wrapper=True)(
            function
        )
    except RuntimeError:  # no writable cache folder
        return numba.njit(error_model="numpy", nogil=True, no_cfunc_wrapper=True)(function)
