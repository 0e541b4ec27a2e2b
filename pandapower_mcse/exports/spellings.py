"""The options of `read_measurements` that settle how a file is to be read."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..decoding import require_encoding
from ..errors import InputError, hint, quoted
from ..readings.cells import spelling
from ..readings.timeline import read_zone
from .columns import CHOOSABLE, as_list
from .units import UNITS, unit_key

_CHOICES = {
    "dayfirst": (True, False),
    "decimal": (".", ","),
    "elements": ("name", "index"),
    "stamp": ("start", "end"),
    "header": (True, False),
    "omitted_zeros": (True, False),
}


@dataclass(frozen=True)
class Spellings:
    """The options of `read_measurements` on how files are written. None means to detect it."""

    timezone: str | None = None
    dayfirst: bool | None = None
    time_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    separator: str | None = None
    header: bool | None = None
    good: frozenset[str] | None = None
    interval_hours: float | None = None
    stamp: str | None = None
    omitted_zeros: bool | None = None
    elements: str | None = None
    columns: Mapping[str, Any] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)  # both sides as `unit_key` spells them


def _interval_in_hours(interval: Any) -> float | None:
    if interval is None:
        return None
    try:
        hours = pd.Timedelta(interval) / pd.Timedelta("1h")
    except (ValueError, TypeError, OverflowError):
        hours = 0
    if not hours > 1e-4:
        raise InputError(f"interval={interval!r} must be a duration such as '15min'")
    return hours


def _good_flags(good: object) -> frozenset[str] | None:
    """Read the option `good`, which is one flag or several."""
    if good is None:
        return None
    flags = [good] if isinstance(good, str) or not isinstance(good, Iterable) else good
    return frozenset(spelling(flag).casefold() for flag in flags)


def _problems_of_units(units: object) -> list[str]:
    if not isinstance(units, Mapping):
        return ["units must be a dict such as {'kWh/hh': 'kWh'}"]
    unknown = [unit for unit in units.values() if unit_key(unit) not in UNITS]
    return [f"units: {unit!r} is unknown; {hint(unit, UNITS)}" for unit in unknown]


def _problems(options: dict[str, Any]) -> list[str]:
    problems = [
        f"{name}={options[name]!r} must be one of {quoted(known)}"
        for name, known in _CHOICES.items()
        if options[name] is not None and options[name] not in known
    ]
    if isinstance(columns := options["columns"], Mapping):
        unknown = [role for role in columns if role not in CHOOSABLE]
        problems += [f"columns: {role!r} is unknown; {hint(role, CHOOSABLE)}" for role in unknown]
        problems += [
            f"columns: {role!r} names none" for role in columns if not as_list(columns[role])
        ]
    else:
        problems.append("columns must be a dict such as {'value': 'kWh'}")
    if not isinstance(options["time_format"], str | None):
        problems.append("time_format must be text, as for strptime")
    separator = options["separator"]
    if separator is not None and not (
        isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n'
    ):
        problems.append(f"separator={separator!r} must be one character")
    try:
        require_encoding(options["encoding"])
    except InputError as error:
        problems += error.problems
    return problems + _problems_of_units(options["units"])


def read_spellings(**options: Any) -> Spellings:
    """Read the options of `read_measurements`. Raise an `InputError` with all their faults."""
    for name in "columns", "units":
        options[name] = {} if options[name] is None else options[name]
    if problems := _problems(options):
        raise InputError(*problems)
    options["units"] = {unit_key(name): unit_key(unit) for name, unit in options["units"].items()}
    options["good"] = _good_flags(options["good"])
    options["timezone"] = read_zone(options["timezone"])
    options["interval_hours"] = _interval_in_hours(options.pop("interval"))
    return Spellings(**options)
