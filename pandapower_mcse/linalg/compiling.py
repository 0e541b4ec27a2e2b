"""The decorators for compiled loops."""

import gc
import math
import os
import sys
import time
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


def record(kind: Any, *names: str) -> list[tuple[str, Any]]:
    """Fields of a structured dtype. Compiled loops read them by name, and compile them quickest."""
    return [(name, kind) for name in " ".join(names).split()]


_SAME_WAIT = 10.0  # seconds


class _Compiling(event.Listener):
    """Tells of each long wait, and shortens it. Code from disk raises no such event.

    numba compiles under a lock, so no one else's code meets these settings.
    """

    ended, depth, before = -math.inf, 0, (True, 1)

    def on_start(self, started: Any) -> None:
        if not self.depth:
            if not hasattr(started.data["dispatcher"], "_compiled_from"):
                return
            if time.monotonic() > self.ended + _SAME_WAIT and sys.stderr is not None:
                sys.stderr.write("pandapower-mcse is compiling, once. That takes some seconds.\n")
            self.before = gc.isenabled(), numba.config.LOOP_VECTORIZE
            gc.disable()
            numba.config.LOOP_VECTORIZE = 0  # the loops are too short to gain
        self.depth += 1

    def on_end(self, ended: Any) -> None:
        if self.depth == 1:
            self.ended = time.monotonic()
            collecting, numba.config.LOOP_VECTORIZE = self.before
            if collecting:
                gc.enable()
        self.depth = max(self.depth - 1, 0)


event.register("numba:compile", _Compiling())

# Without numba's runtime a loop cannot allocate, but it counts no references and compiles sooner.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True, "_nrt": False}


def _sources(function: Any) -> set[str]:
    """The files of a function and of all the compiled ones that it calls."""
    called = (function.__globals__.get(name) for name in function.__code__.co_names)
    own = {function.__code__.co_filename}
    return own.union(*(getattr(one, "_compiled_from", ()) for one in called))


def compiled(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk where there is a place for it."""
    sources = _sources(function)
    if len(sources) > 1 and all(map(os.path.exists, sources)):
        # numba's cache watches only a function's own file, but goes by its name.
        changed = sorted(map(os.path.getmtime, sources))
        function.__qualname__ += f"_{zlib.crc32(repr(changed).encode()):x}"
    try:
        loop = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable cache folder
        loop = numba.njit(nogil=True, **_OPTIONS)(function)
    loop._compiled_from = sources
    return loop


def subroutine(function: Function) -> Function:
    """For what compiled functions call. Called from Python, it stays Python."""
    function._compiled_from = _sources(function)  # type: ignore[attr-defined]
    return register_jitable(**_OPTIONS)(function)
