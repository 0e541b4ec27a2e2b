"""Turns the rows of energy into mean powers, and tells running totals from energy by interval."""

import numpy as np
import pandas as pd

from ..errors import quoted
from ..linalg.arrays import Bools, Floats, Ints
from ..nets.net import Net
from .energy import MANY_RISES, Trend, from_totals, interval_hours, resolution
from .places import rated_mva
from .rows import ExportRows, blocks
from .sheets import Notes

_BEYOND_RATING = 10.0  # times its place's, from which a rising value is surely a total
_SHORTEST_DAY = 23  # hours, as summer time begins


class Converter:
    """Changes the rows' values in place, in their files' units.

    Attributes:
        error: By row, the absolute error of its power.
    """

    def __init__(self, rows: ExportRows, meters: pd.DataFrame, ticks: Ints, notes: Notes) -> None:
        self._rows = rows
        self._meters = meters
        self._ticks = ticks
        self._notes = notes
        self._size = meters.scale.abs().to_numpy()
        self._accuracy = meters.absolute.to_numpy() / self._size
        self._is_total = meters.is_cumulative.eq(True).to_numpy()
        self._has_long_intervals = np.zeros(len(meters), bool)
        self.error = np.zeros(len(rows.value))

    def _convert(
        self, block: Ints, meter: Ints, read: Floats, energy: Floats, hours: Floats
    ) -> None:
        rounding = resolution(meter, read) / np.sqrt(6)  # of a difference of two
        self.error[block] = (rounding + self._accuracy[meter]) / hours
        self._rows.value[block] = energy / hours
        self._has_long_intervals[meter[hours >= _SHORTEST_DAY]] = True

    def tell_of_long_intervals(self) -> None:
        """Note the meters whose energy was converted over intervals of a day or more."""
        if tags := self._meters.tag[self._has_long_intervals].tolist():
            self._notes.remarks.append(
                f"the energy of {quoted(tags, 5)} is that of a day or more. Its mean power is no "
                "reading of one instant, but an estimate would trust it as one, so take these tags "
                "off the list. Such energy describes a customer, and belongs in the column "
                "annual_kwh of net.load, which this release does not use yet"
            )

    def _hold_against_the_files(self, meter: Ints, is_total: bool, is_borne_out: Bools) -> None:
        """Note the meters that the list and their file disagree on, unless the values decide.

        The list says `is_total` of them all, and `is_borne_out` is by meter.
        """
        is_contradicted = self._meters.is_total_in_file.eq(not is_total).to_numpy() & ~is_borne_out
        if is_contradicted.any() and (
            tags := self._meters.tag[
                np.intersect1d(np.flatnonzero(is_contradicted), meter)
            ].tolist()
        ):
            self._notes.problems.append(
                f"by its file's format, {quoted(tags, 5)} is {'no' if is_total else 'a'} running "
                f"total. Write {'no' if is_total else 'yes'} under cumulative in the list of meters"
            )

    def by_interval(self, net: Net, interval: float | None) -> None:
        """Convert energy by interval to power.

        The interval is the file's, else the option's, else the spacing of the rows.
        """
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
            reason = "energies whose interval cannot be told from the times (pass interval)"
            self._notes.skipped[reason] += int(np.sum(np.isnan(hours) & ~np.isnan(energy)))
            trend = Trend.of(meter, energy, len(self._meters))
            self._hold_against_the_files(meter, False, trend.is_no_total)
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
        """Convert running totals to the mean power since the row before."""
        rows = self._rows
        for with_blanks in blocks(rows.meter, self._is_total):
            block = with_blanks[~np.isnan(rows.value[with_blanks])]
            if not len(block):
                continue
            meter = rows.meter[block]
            read = rows.value[block]
            trend = Trend.of(meter, read, len(self._meters))
            is_falling: Bools = trend.is_no_total
            self._hold_against_the_files(meter, True, trend.is_total | is_falling)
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
