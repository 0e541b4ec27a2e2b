"""Turns the rows of energy into mean powers, and tells running totals from energy by interval."""

import numpy as np
import pandas as pd

from ..errors import quoted
from ..linalg.arrays import Bools, Floats, Ints
from ..nets.net import Net
from .energy import MANY_RISES, Trend, from_totals, interval_hours, resolution
from .places import rated_mva
from .rows import Rows, blocks
from .sheets import Notes

_BEYOND_RATING = 10.0  # times its place's, from which a rising value is surely a total


class Converter:
    """Changes the rows' values in place, in their files' units.

    Attributes:
        error: By row, the absolute error of its power.
    """

    def __init__(self, rows: Rows, meters: pd.DataFrame, ticks: Ints, notes: Notes) -> None:
        self._rows = rows
        self._meters = meters
        self._ticks = ticks
        self._notes = notes
        self._size = meters.scale.abs().to_numpy()
        self._accuracy = meters.absolute.to_numpy() / self._size
        self._is_total = meters.is_cumulative.eq(True).to_numpy()
        self.error = np.zeros(len(rows.value))

    def _convert(
        self, block: Ints, meter: Ints, read: Floats, energy: Floats, hours: Floats
    ) -> None:
        rounding = resolution(meter, read) / np.sqrt(6)  # of a difference of two
        self.error[block] = (rounding + self._accuracy[meter]) / hours
        self._rows.value[block] = energy / hours

    def by_interval(self, net: Net, interval: float | None) -> None:
        """A length that the file gives comes first, then the option's, and then the spacing."""
        rows = self._rows
        for block in blocks(rows.meter, self._meters.is_energy.to_numpy() & ~self._is_total):
            meter = rows.meter[block]
            energy = rows.value[block]
            hours = rows.hours[block] if len(rows.hours) else np.full(len(block), np.nan)
            if (is_open := np.isnan(hours)).any():
                ticks = self._ticks[rows.step[block]]
                hours = np.where(
                    is_open, interval or interval_hours(meter, ticks, np.isnan(energy)), hours
                )
            reason = "energies whose interval the times do not tell (pass interval)"
            self._notes.skipped[reason] += int(np.sum(np.isnan(hours) & ~np.isnan(energy)))
            trend = Trend.of(meter, energy, len(self._meters))
            for position in np.flatnonzero(
                trend.is_total & self._meters.is_cumulative.isna()
            ).tolist():
                least_mw = (
                    np.nanmin(np.append((energy / hours)[meter == position], np.inf))
                    * self._size[position]
                )
                self._tell_of_total(net, position, least_mw, trend.rises[position])
            self._convert(block, meter, energy, energy, hours)

    def _tell_of_total(self, net: Net, position: int, least_mw: float, rises: float) -> None:
        meter = self._meters.iloc[position]
        rating = rated_mva(net, meter.element_type, meter.element)
        sentence = f"{meter.tag!r} only rises, like a running total"
        cure = "Write yes or no under cumulative in the list of meters"
        if 0 < _BEYOND_RATING * rating < least_mw < np.inf:
            self._notes.problems.append(
                f"{sentence}, and would be {1e3 * least_mw:.0f} kW or more. {cure}"
            )
        elif rises >= MANY_RISES or not rating:
            self._notes.remarks.append(f"{sentence}. {cure}")

    def from_totals(self) -> None:
        """Each gives the power since the one before."""
        rows = self._rows
        for with_blanks in blocks(rows.meter, self._is_total):
            block = with_blanks[~np.isnan(rows.value[with_blanks])]
            if not len(block):
                continue
            meter = rows.meter[block]
            read = rows.value[block]
            is_falling: Bools = Trend.of(meter, read, len(self._meters)).is_no_total
            if is_falling.any():
                self._notes.problems.append(
                    f"{quoted(self._meters.tag[is_falling], 5)} often falls, so it is no "
                    "running total. "
                    "Write no under cumulative in the list of meters"
                )
                return
            size = self._size[meter]
            energy, hours, follows = from_totals(meter, self._ticks[rows.step[block]], read * size)
            reason = "intervals across a gap, a rollover or an exchange of the meter"
            self._notes.skipped[reason] += int(np.sum(np.isnan(hours) & follows))
            self._convert(block, meter, read, energy / size, hours)
