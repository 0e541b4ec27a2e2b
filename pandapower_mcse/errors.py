"""The package's one error and one warning."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class InputError(ValueError, UserWarning):
    """An error for a net, readings or an option that cannot be used.

    It is a `ValueError`. It is also a `UserWarning`, since pandapower raises that for wrong input,
    and its users catch it.

    Attributes:
        problems: One message for each fault.
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n- ".join((f"{len(self.problems)} problems:", *self.problems))


class NoReadingsError(InputError):
    """The table is sound, but none of its readings can be used."""


class EstimationWarning(UserWarning):
    """A warning that readings were skipped or look wrong, or that an estimate did not succeed."""


_muted: ContextVar[bool] = ContextVar("muted", default=False)


@contextmanager
def muted() -> Iterator[None]:
    """Suppress the package's warnings in this thread, for repeated work that has warned once."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def warn(message: str) -> None:
    """Give an `EstimationWarning` at the first line outside this package.

    Python then shows it once for each place in the user's code.
    """
    if _muted.get():
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pandapower_mcse"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, EstimationWarning, stacklevel=level)


def warn_of(sentences: list[str]) -> None:
    """Give one warning with all these sentences, if there are any."""
    if sentences:
        warn(". ".join(sentences))


def listing(items: Any, limit: int = 10) -> str:
    """Return the items of a sequence, as in "1, 2 and 5 more"."""
    shown = ", ".join(str(item) for item in items[:limit])
    return shown + and_more(len(items) - limit)


def quoted(items: Iterable[object], limit: int = 10) -> str:
    """Return a `listing` with each item as Python would write it."""
    return listing([repr(item) for item in items], limit)


def and_more(count: int) -> str:
    """Return the end of a list that leaves out `count` items, or an empty text for none."""
    return f" and {count} more" if count > 0 else ""


def counted(count: int, noun: str, ending: str = "s") -> str:
    """Return a count with its noun, as in "1 bus" and "2 buses"."""
    return f"{count} {noun}{ending if count > 1 else ''}"


def hint(word: object, known: Iterable[object]) -> str:
    """Return advice for an unknown word: the nearest known word, and the list of all known ones."""
    names = {str(name).lower(): repr(name) for name in known}
    nearest = difflib.get_close_matches(str(word).lower(), names, 1, 0.5)
    suggestion = f"did you mean {names[nearest[0]]}? " if nearest else ""
    return f"{suggestion}Known: {', '.join(names.values())}"
