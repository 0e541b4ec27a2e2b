"""The units in which errors are shown to people: volts, kilowatts and amperes."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class DisplayUnit(NamedTuple):
    """A unit for display, and how many of it make one unit of the measurement table."""

    symbol: str
    factor: float

    def of(self, value: float) -> str:
        """Write a value of the measurement table in this unit, to two or three digits."""
        shown = self.factor * value
        digits = 2 if abs(shown) < 10 else 3
        number = np.format_float_positional(shown, digits, fractional=False, trim="-")
        return f"{number} {self.symbol}"


_UNITS = {
    "p": DisplayUnit("kW", 1e3),
    "q": DisplayUnit("kvar", 1e3),
    "i": DisplayUnit("A", 1e3),
    "va": DisplayUnit("degrees", 1.0),
    "ia": DisplayUnit("degrees", 1.0),
}


def unit_of(readings: pd.DataFrame) -> DisplayUnit:
    """Return the unit for some compared readings of one measurement type and voltage level.

    A voltage counts between lines, unless most of the readings are of single phases.
    """
    kind = readings["measurement_type"].iloc[0]
    if kind != "v":
        return _UNITS[kind]
    volts = 1e3 * readings["vn_kv"].iloc[0]
    return DisplayUnit("V", volts / np.sqrt(3) if readings["is_of_a_phase"].mean() > 0.5 else volts)
