"""What an OBIS code (IEC 62056-61), such as 1-1:1.29.0, says of a value."""

import re
from functools import cache
from typing import NamedTuple

_CODE = re.compile(r"(?:(?P<medium>\d+)-\d+:)?(?P<quantity>\d+)\.(?P<processing>\d+)\.\d+")
_ELECTRICITY = "1"
_PHASES = (0, 20, 40, 60)  # added to a quantity's number: all together, and then each
_UNITS = {
    **{phase + number: "kW" for phase in _PHASES for number in (1, 2, 16)},
    **{phase + number: "kvar" for phase in _PHASES for number in range(3, 9)},
}
_CURRENTS_AND_VOLTAGES = {phase + number for phase in _PHASES for number in (11, 12)}
_TOTAL = 8
_BY_INTERVAL = (9, 10, 29, 30)
_MEANS_AND_INSTANTS = (4, 5, 7, 14, 15, 24, 25, 27, 28)  # the others are extremes and their sums


class Meaning(NamedTuple):
    """The meaning of the values that have a given OBIS code."""

    unit: str  # that a value has unless it names one; the code itself if that tells none
    is_reading: bool = True  # False for gas, a maximum and the like, in whatever unit
    is_total: bool | None = None


@cache
def meaning_of(code: str) -> Meaning:
    """Return the meaning of a product's code, which may be no OBIS code at all."""
    match = _CODE.match(code)
    if not match:
        return Meaning(code and f"product {code}")
    quantity = int(match["quantity"])
    processing = int(match["processing"])
    is_electricity = match["medium"] in (None, _ELECTRICITY)
    if is_electricity and quantity in _UNITS and processing in (_TOTAL, *_BY_INTERVAL):
        return Meaning(f"{_UNITS[quantity]}h", is_total=processing == _TOTAL)
    is_known = quantity in _UNITS or quantity in _CURRENTS_AND_VOLTAGES
    if is_electricity and is_known and processing in _MEANS_AND_INSTANTS:
        return Meaning(_UNITS.get(quantity, f"OBIS {code}"))
    return Meaning(f"OBIS {code}", is_reading=False)
