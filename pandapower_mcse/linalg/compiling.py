"""The decorators for compiled loops."""

import gc
import math
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable
from numpy.typing import DTypeLike

from .code_cache import CodeCache
from .dispatch import quickly_dispatched
from .lean_compiler import compiler

Function = TypeVar("Function", bound=Callable[..., Any])

_SAME_WAIT = 10.0  # seconds after one compilation within which the next is not announced
_OPTIONS = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "pipeline_class": compiler(),
    # Without its runtime a loop cannot allocate, but it counts no references and compiles sooner.
    "_nrt": False,
}


def record(kind: DTypeLike, *names: str) -> list[tuple[str, DTypeLike]]:
    """Fields of a structured dtype. Compiled loops read them by name, and compile them quickest."""
    return [(name, kind) for name in " ".join(names).split()]


class _Compiling(event.Listener):
    """Tells of each long wait, and shortens it. Code from disk raises no such event.

    numba compiles under a lock, so the collector is paused and resumed by one thread at a time.
    """

    def __init__(self) -> None:
        self._ended_at = -math.inf
        self._depth = 0  # one function's compilation holds those of its callees
        self._was_collecting = True

    def on_start(self, started: event.Event) -> None:
        if not self._depth:
            is_ours = isinstance(getattr(started.data["dispatcher"], "_cache", None), CodeCache)
            if not is_ours:
                return
            if time.monotonic() > self._ended_at + _SAME_WAIT and sys.stderr is not None:
                sys.stderr.write("pandapower-mcse is compiling, once. That takes some seconds.\n")
            self._was_collecting = gc.isenabled()
            gc.disable()
        self._depth += 1

    def on_end(self, ended: event.Event) -> None:
        if self._depth == 1:
            self._ended_at = time.monotonic()
            if self._was_collecting:
                gc.enable()
        self._depth = max(self._depth - 1, 0)


event.register("numba:compile", _Compiling())


def compiled(function: Function) -> Function:
    """Compiles the function on first use, and keeps its machine code in the `CodeCache`."""
    loop = numba.njit(nogil=True, **_OPTIONS)(function)
    loop._cache = CodeCache(f"{function.__module__}.{function.__name__}")
    return cast(Function, quickly_dispatched(loop))


def subroutine(function: Function) -> Function:
    """Lets compiled functions call this one. Called from Python, it stays Python."""
    return register_jitable(**_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """A `subroutine` that does so little that a call would take longer."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)
