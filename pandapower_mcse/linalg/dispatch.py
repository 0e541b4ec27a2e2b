"""Finds the machine code for a call's arguments sooner than numba does.

For each named record among them, numba looks up and encodes the names of all fields, which shows
on a small grid. Here the records are laid flat first, so that numba's fingerprint has only the
types of their arrays and numbers.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba

# It is private. Without it, numba's own dispatch serves.
_fingerprint: Any = getattr(getattr(numba, "_dispatcher", None), "compute_fingerprint", None)


def _records_among(function: Callable[..., Any]) -> list[int]:
    """Their positions in a list of the arguments, to which each record adds its fields."""
    kinds = [kind for name, kind in function.__annotations__.items() if name != "return"]
    positions = []
    for position, kind in enumerate(kinds):
        if hasattr(kind, "_fields"):
            positions.append(position)
            kinds += kind.__annotations__.values()
    return positions


def quickly_dispatched(loop: Any) -> Callable[..., Any]:
    """Calls this numba function, whose annotations say which arguments are records."""
    is_compiled = hasattr(loop, "py_func")
    records = _records_among(loop.py_func) if is_compiled and _fingerprint else []
    if not records:
        return loop
    code_for: dict[bytes, Callable[..., Any]] = {}

    @wraps(loop.py_func)
    def call(*arguments: Any) -> Any:
        flat = [*arguments]
        for position in records:
            flat += flat[position]
            flat[position] = None
        types = _fingerprint(tuple(flat))
        code = code_for.get(types)
        if code is None:
            code = code_for[types] = loop.compile(tuple(map(numba.typeof, arguments)))
        return code(*arguments)

    return call
