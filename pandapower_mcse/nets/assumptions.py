"""The operator's assumptions, which live in the net so that they survive `to_json`."""

from collections.abc import Mapping
from numbers import Real

from ..assumptions.overrides import RANGES, Assumptions
from ..errors import InputError, hint
from .net import Net

KEY = "mcse_assumptions"


def _problem(name: str, value: object) -> str | None:
    if name not in RANGES:
        return f"unknown assumption {name!r}; {hint(name, RANGES)}"
    least, most = RANGES[name]
    is_in_range = isinstance(value, Real) and least <= float(value) <= most
    if value is None or (is_in_range and not isinstance(value, bool)):
        return None
    return f"{name}={value!r} must be a share from {least} to {most:g}, such as 0.25 for 25 %"


def checked(given: object, where: str = "") -> dict[str, float]:
    """Return the values that are not None. Raise an `InputError` with all that is wrong."""
    if not isinstance(given, Mapping):
        raise InputError(f"{where}expected a dict, as set_assumptions writes it, got {given!r}")
    if problems := [where + text for item in given.items() if (text := _problem(*item))]:
        raise InputError(*problems)
    return {name: float(value) for name, value in given.items() if value is not None}


def read_assumptions(net: Net) -> Assumptions:
    """Return the assumptions that the net holds, with the defaults for the rest."""
    return Assumptions(**checked(net.get(KEY, {}), f"net.{KEY}: "))
