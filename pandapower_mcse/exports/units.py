"""The units that a meter may read in."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from ..readings.cells import spelling, text


class Unit(NamedTuple):
    """A unit of measurement: its quantity, and its size."""

    quantity: str  # what it measures
    size: float  # in kV, kA, MW, Mvar or degrees, or in those times hours; or as a share


_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_OF_POWER = {"w": "p", "var": "q", "wh": "p", "varh": "q"}
UNITS = {  # in lower case
    **{
        prefix + name: Unit(quantity, size / 1e6)
        for prefix, size in _PREFIXES.items()
        for name, quantity in _OF_POWER.items()
    },
    "v": Unit("v", 1e-3),
    "kv": Unit("v", 1.0),
    "a": Unit("i", 1e-3),
    "ka": Unit("i", 1.0),
    **dict.fromkeys(("pu", "p.u.", "p.u"), Unit("v", 1.0)),
    "%": Unit("v", 0.01),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), Unit("va", 1.0)),
    "rad": Unit("va", 180 / np.pi),
}
PANDAPOWER_UNITS = {"v": "pu", "i": "ka", "p": "mw", "q": "mvar", "va": "deg", "ia": "deg"}
_SPELLED_OUT = {
    **dict.fromkeys(("volt", "volts"), "v"),
    **dict.fromkeys(("amp", "amps", "ampere", "amperes"), "a"),
    **dict.fromkeys(("watt", "watts"), "w"),
    **dict.fromkeys(("kilowatt", "kilowatts"), "kw"),
}
# Units that no meter of the list can have, but which are plainly units wherever they stand.
_FOREIGN = re.compile(r"(?i:[kmg]?vah?|hz|°[cf]|m[3³]|therms?|[mg]j|cos ?(phi|φ))|m[VA]|pf")


def unit_key(unit: object) -> str:
    """Return a file's unit as `UNITS` would spell it. It is empty if the file gives none."""
    word = unicodedata.normalize("NFKC", spelling(unit)).strip("[](). ")
    key = re.sub(r"[ ·*]", "", text(word)).casefold()
    return _SPELLED_OUT.get(key, key)


def is_unit(word: str) -> bool:
    """Tell whether a word is recognised as a unit, even one that no meter can have."""
    return word.casefold() in UNITS or bool(_FOREIGN.fullmatch(word))


def is_volts(unit: str) -> bool:
    """Tell whether a unit is one of voltage, and not relative to the nominal voltage."""
    return unit in ("v", "kv")


def is_energy(unit: str) -> bool:
    """Tell whether a unit is one of power times hours."""
    return unit in UNITS and unit.endswith("h")


def are_convertible(first: str, second: str) -> bool:
    """Tell whether two known units differ only by a fixed factor."""
    return (
        len({(UNITS[unit].quantity, is_volts(unit), is_energy(unit)) for unit in (first, second)})
        == 1
    )
