"""A history's long tables, as one matrix of customers and quarter-hours for each day."""

import datetime
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..assumptions.equipment import LOSS_SPREAD
from ..errors import InputError, listing
from ..grid.quantities import ACTIVE, REACTIVE
from ..linalg.arrays import Floats, Ints
from ..readings.cells import UNKNOWN
from ..readings.measurements import (
    FIRST_PAIR,
    TABLE_CODES,
    Measurements,
    place_numbers,
)
from ..readings.series_table import read_timed
from .layout import HistoryLayout
from .shapes import SLOTS

_SLOT = pd.Timedelta("1D").value // SLOTS


def quarter_hours(times: pd.Index, zone: str | None) -> Ints:
    """Return the quarter-hours since 1970 on the clock of `zone`, which customers live by."""
    if not isinstance(times, pd.DatetimeIndex):
        raise InputError(
            "a learned prior needs timestamps, not step numbers, to tell day from night"
        )
    if times.tz is not None:
        times = (times if zone is None else times.tz_convert(zone)).tz_localize(None)
    return times.asi8 // _SLOT


class PowerReadings(NamedTuple):
    """A list of readings of P and Q."""

    time: Ints  # in quarter-hours
    meter: Ints  # in the layout
    phase: Ints
    kind: Ints
    value: Floats
    std_dev: Floats

    def take(self, rows: Ints) -> "PowerReadings":
        """Return the readings at these positions."""
        return PowerReadings(*(values[rows] for values in self))


class DaySensors(NamedTuple):
    """The distinct meters and phases of some readings."""

    of_reading: Ints
    meter: Ints  # by sensor, and so is the next
    phase: Ints


class DayReader:
    """Counts in `skipped` the readings that teach nothing, by reason."""

    def __init__(self, layout: HistoryLayout, zone: str | None) -> None:
        self._layout = layout
        self.zone = zone
        self.skipped: Counter[str] = Counter()
        # A side may be given by its name or by its bus.
        self._meter = {}
        for meter, (table, index, side, bus) in enumerate(layout.meters.tolist()):
            self._meter[table, index, side, -1] = meter
            self._meter[table, index, UNKNOWN, bus] = meter

    def _meters(self, measurements: Measurements, rows: Ints) -> Ints:
        """Return the layout's meter for each of these rows, or -1."""
        powers = measurements.take(rows)
        place = place_numbers(powers)
        sample = np.zeros(place.max(initial=-1) + 1, np.int64)  # one row of each place
        sample[place] = np.arange(len(place))
        columns = (
            powers.table,
            powers.element,
            powers.side,
            np.nan_to_num(powers.side_bus, nan=-1),
        )
        keys = zip(*(values[sample].tolist() for values in columns))
        meter = np.array([self._meter.get(key, -1) for key in keys], np.int64)[place]
        has_no_customer = np.isin(powers.table, (TABLE_CODES["shunt"], TABLE_CODES["switch"]))
        complaint = "no such element, or side of it, in the net that the prior is learned on"
        measurements.fault(rows[(meter < 0) & ~has_no_customer], "element", complaint)
        return meter

    def _powers(self, table: pd.DataFrame) -> PowerReadings:
        measurements, step, times = read_timed(table, may_be_empty=True)
        kind = measurements.kind
        phase = measurements.phase
        is_power = measurements.present & ((kind == ACTIVE) | (kind == REACTIVE))
        is_no_phase = (phase >= FIRST_PAIR) | (phase == UNKNOWN)
        measurements.fault(is_power & is_no_phase, "phase", "a power takes a, b, c or none")
        rows = np.flatnonzero(is_power & (measurements.table >= 0))
        meter = self._meters(measurements, rows)
        measurements.raise_problems()
        if self.zone is None and getattr(times, "tz", None) is not None:
            self.zone = _name_of(times.tz)
        usable = np.append(np.diff(self._layout.spans)[:, 0] > 0, False)[meter]
        self.skipped["without a value or std_dev"] += measurements.missing
        self.skipped["that are neither p nor q"] += measurements.count - len(rows)
        self.skipped["in loops, or with no load behind them"] += int(np.sum(~usable))
        rows = rows[usable]
        return PowerReadings(
            time=quarter_hours(times, self.zone)[step[rows]],
            meter=meter[usable],
            phase=phase[rows],
            kind=kind[rows],
            value=measurements.value[rows],
            std_dev=measurements.std_dev[rows],
        )

    def days(self, history: object) -> Iterator[tuple[int, PowerReadings]]:
        """Yield each day since 1970 with its readings.

        A day that runs into the next chunk waits for it.
        """
        if isinstance(history, str | bytes) or not isinstance(history, Iterable):
            raise InputError(
                f"history must be a DataFrame or chunks of one, got {type(history).__name__}. "
                "read_measurements makes one from files"
            )
        pieces = self._pieces([history] if isinstance(history, pd.DataFrame) else history)
        for day, of_day in itertools.groupby(pieces, lambda piece: int(piece.time[0] // SLOTS)):
            yield day, PowerReadings(*map(np.concatenate, zip(*of_day)))

    def _pieces(self, tables: Iterable[pd.DataFrame]) -> Iterator[PowerReadings]:
        """Return each table's readings, day by day."""
        for table in tables:
            if isinstance(table, pd.DataFrame) and table.empty:
                continue
            powers = self._powers(table)
            day = powers.time // SLOTS
            order = np.argsort(day, kind="stable")
            if len(order):
                yield from map(
                    powers.take, np.split(order, np.flatnonzero(np.diff(day[order])) + 1)
                )

    def remarks(self) -> list[str]:
        """Return one sentence on what was skipped, if anything was."""
        reasons = [f"{count} {reason}" for reason, count in self.skipped.items() if count]
        return [f"skipped readings: {listing(reasons)}"] if reasons else []


def _name_of(zone: datetime.tzinfo) -> str:
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or str(zone)
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        raise InputError(
            f"the times' zone {name} has no name: pass timezone='Europe/Berlin' or the like"
        ) from None
    return name


def sensors_of(rows: PowerReadings) -> DaySensors:
    """Number the sensors that these readings are from."""
    sensor, keys = pd.factorize(4 * rows.meter + rows.phase + 1)
    return DaySensors(sensor, meter=keys // 4, phase=keys % 4 - 1)


def _losses(layout: HistoryLayout, sensors: DaySensors, drawn: Floats) -> Floats:
    """Return the losses in the branches behind each sensor.

    Arrays are (P and Q, sensors, slots).
    """
    phases = np.where(sensors.phase < 0, 1, 3)[:, None]
    with_load = phases * layout.impedance[sensors.meter, None] * np.sum(drawn**2, axis=0)
    loss = layout.no_load[sensors.meter, None] / phases + with_load
    return np.stack((loss.real, loss.imag))


def day_matrices(
    layout: HistoryLayout, rows: PowerReadings, sensors: DaySensors, customer: Ints, customers: int
) -> Floats:
    """Return the power (P and Q, customers, slots) that is drawn behind each
    sensor, less losses.
    """
    shape = (2, len(sensors.meter), SLOTS)
    part = np.where(rows.kind == REACTIVE, 1, 0)
    cell = np.ravel_multi_index((part, sensors.of_reading, rows.time % SLOTS), shape)
    count = np.bincount(cell, minlength=np.prod(shape)).reshape(shape)

    def mean(values: Floats) -> Floats:
        return np.bincount(cell, values, count.size).reshape(shape) / np.maximum(count, 1)

    drawn = mean(rows.value) * layout.sign[sensors.meter, None]
    loss = _losses(layout, sensors, drawn)
    weight = np.where(
        count > 0, 1 / (mean(rows.std_dev) ** 2 + (LOSS_SPREAD * loss) ** 2 + 1e-20), 0
    )

    # Several sensors of one customer combine by inverse variance.
    target = (np.arange(2)[:, None] * customers + customer)[..., None] * SLOTS + np.arange(SLOTS)
    size = 2 * customers * SLOTS
    total = np.bincount(target.ravel(), (weight * (drawn - loss)).ravel(), size)
    weights = np.bincount(target.ravel(), weight.ravel(), size)
    power = np.divide(total, weights, out=np.full(size, np.nan), where=weights > 0)
    return power.reshape(2, customers, SLOTS)
