"""The options of `read_measurements` that settle how a file is to be read."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..errors import InputError, hint, quoted
from ..readings.cells import spelling
from .columns import CHOOSABLE


@dataclass(frozen=True)
class Spellings:
    """None leaves a thing to be told from the file. docs/exports.md explains each."""

    timezone: str | None = None
    dayfirst: bool | None = None
    time_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    good: frozenset[str] | None = None
    interval_hours: float | None = None
    elements: str | None = None
    columns: Mapping[str, Any] = field(default_factory=dict)


def interval_in_hours(interval: Any) -> float | None:
    """The option `interval`, checked."""
    if interval is None:
        return None
    try:
        hours = pd.Timedelta(interval) / pd.Timedelta("1h")
    except (ValueError, TypeError):
        hours = 0
    if not hours > 1e-4:
        raise InputError(f"interval={interval!r} must be a duration such as '15min'")
    return hours


def good_flags(good: object) -> frozenset[str] | None:
    """The option `good`, which is one flag or several, in lower case."""
    if good is None:
        return None
    flags = [good] if isinstance(good, str) or not isinstance(good, Iterable) else good
    return frozenset(spelling(flag).casefold() for flag in flags)


def check_spellings(spellings: Spellings) -> None:
    """Raises one `InputError` with all that is wrong in the options that are taken as given."""
    problems = []
    choices = {"dayfirst": (True, False), "decimal": (".", ","), "elements": ("name", "index")}
    for name, known in choices.items():
        value = getattr(spellings, name)
        if value is not None and value not in known:
            problems.append(f"{name}={value!r} must be one of {quoted(known)}")
    if isinstance(spellings.columns, Mapping):
        unknown = [role for role in spellings.columns if role not in CHOOSABLE]
        problems += [f"columns: {role!r} is unknown; {hint(role, CHOOSABLE)}" for role in unknown]
    else:
        problems.append("columns must be a dict such as {'value': 'kWh'}")
    try:
        codecs.lookup(spellings.encoding or "utf-8")
    except (LookupError, TypeError):
        problems.append(f"encoding={spellings.encoding!r} is unknown")
    if problems:
        raise InputError(*problems)
