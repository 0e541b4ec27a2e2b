"""A history's long tables, as one matrix of customers and quarter-hours for each day."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..grid.quantities import ACTIVE, REACTIVE
from ..linalg.arrays import Floats, Ints
from ..readings.cells import UNKNOWN
from ..readings.measurements import TABLES, Measurements, read_table, sensor_numbers
from ..readings.timeline import read_times
from .layout import Layout
from .shapes import SLOTS

_SLOT = pd.Timedelta("1D").value // SLOTS
_LOSS_ERROR = 0.3


def quarter_hours(times: pd.Index, zone: str | None) -> Ints:
    """Since 1970 by the clock on the wall, which customers live by. `zone` is that clock's."""
    if not isinstance(times, pd.DatetimeIndex):
        raise InputError(
            "a learned prior needs timestamps, not step numbers, to tell day from night"
        )
    if times.tz is not None:
        times = (times if zone is None else times.tz_convert(zone)).tz_localize(None)
    return times.asi8 // _SLOT


class Rows(NamedTuple):
    """Readings of P and Q."""

    time: Ints  # in quarter-hours
    meter: Ints  # in the layout
    phase: Ints
    kind: Ints
    value: Floats
    std_dev: Floats

    def take(self, rows: Any) -> "Rows":
        return Rows(*(field[rows] for field in self))


class DayReader:
    """Counts in `skipped` the readings that teach nothing, by reason."""

    def __init__(self, layout: Layout, zone: str | None) -> None:
        self._layout, self.zone = layout, zone
        self.skipped: Counter[str] = Counter()
        meters = layout.meters.tolist()
        self._meter = {(t, i, s, -1): m for m, (t, i, s, _) in enumerate(meters)}
        self._meter |= {(t, i, UNKNOWN, b): m for m, (t, i, _, b) in enumerate(meters)}

    def _meters(self, read: Measurements, rows: Ints) -> Ints:
        own = read.take(rows)
        number = sensor_numbers(own, by_kind=False)
        first = np.zeros(number.max(initial=-1) + 1, np.int64)
        first[number] = np.arange(len(number))
        columns = own.table, own.element, own.side, np.nan_to_num(own.side_bus, nan=-1)
        keys = zip(*(column[first].tolist() for column in columns))
        found = np.array([self._meter.get(key, -1) for key in keys], np.int64)[number]
        no_power = np.isin(own.table, (TABLES.index("shunt"), TABLES.index("switch")))
        complaint = "no such element, or side of it, in the net that the prior is learned on"
        read.fault(rows[(found < 0) & ~no_power], "element", complaint)
        return found

    def _rows(self, table: pd.DataFrame) -> Rows:
        read = read_table(table, also=("time",), may_be_empty=True)
        step, times = read_times(read.cells["time"], "measurement column 'time'")
        read.cells["time"] = read.cells["time"].to_numpy(object) if (step < 0).any() else None
        read.fault(read.present & (step < 0), "time", "missing")
        power = read.present & ((read.kind == ACTIVE) | (read.kind == REACTIVE))
        read.fault(
            power & ((read.phase > 2) | (read.phase == UNKNOWN)),
            "phase",
            "a power takes a, b, c or none",
        )
        rows = np.flatnonzero(power & (read.table >= 0))
        meter = self._meters(read, rows)
        if read.problems:
            raise InputError(*read.problems)
        if self.zone is None and getattr(times, "tz", None) is not None:
            self.zone = _name_of(times.tz)
        usable = np.append(np.diff(self._layout.spans)[:, 0] > 0, False)[meter]
        self.skipped["without a value or std_dev"] += read.missing
        self.skipped["that are neither p nor q"] += read.count - len(rows)
        self.skipped["in loops, or with no load behind them"] += int(np.sum(~usable))
        rows, time = rows[usable], quarter_hours(times, self.zone)
        fields = read.phase, read.kind, read.value, read.std_dev
        return Rows(time[step[rows]], meter[usable], *(field[rows] for field in fields))

    def days(self, history: Any) -> Iterator[tuple[int, Rows]]:
        """A day that runs on into the next chunk waits for it."""
        if isinstance(history, str | bytes) or not isinstance(history, Iterable):
            raise InputError(
                f"history must be a DataFrame or chunks of one, got {type(history).__name__}. "
                "read_measurements makes one from files"
            )
        waiting: list[Rows] = []
        for table in [history] if isinstance(history, pd.DataFrame) else history:
            if isinstance(table, pd.DataFrame) and table.empty:
                continue
            rows = self._rows(table)
            order = np.argsort(day := rows.time // SLOTS, kind="stable")
            for part in (
                np.split(order, np.flatnonzero(np.diff(day[order])) + 1) if len(day) else ()
            ):
                if waiting and waiting[0].time[0] // SLOTS != day[part[0]]:
                    yield _joined(waiting)
                    waiting = []
                waiting.append(rows.take(part))
        if waiting:
            yield _joined(waiting)

    def remarks(self) -> list[str]:
        reasons = [f"{count} {reason}" for reason, count in self.skipped.items() if count]
        return [f"skipped readings: {listing(reasons)}"] * bool(reasons)


def _name_of(zone: Any) -> str:
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or str(zone)
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        raise InputError(
            f"the times' zone {name} has no name: pass timezone='Europe/Berlin' or the like"
        ) from None
    return name


def _joined(parts: list[Rows]) -> tuple[int, Rows]:
    return int(parts[0].time[0] // SLOTS), Rows(*map(np.concatenate, zip(*parts)))


def sensors_of(rows: Rows) -> tuple[Ints, Ints, Ints]:
    """Each row's sensor, and each sensor's meter and phase."""
    sensor, keys = pd.factorize(4 * rows.meter + rows.phase + 1)
    return sensor, keys // 4, keys % 4 - 1


def matrices(
    layout: Layout, rows: Rows, sensors: tuple[Ints, Ints, Ints], customer: Ints, count: int
) -> Floats:
    """(P and Q, customers, slots): drawn behind each sensor's `customer`, losses taken off."""
    sensor, meter, phase = sensors
    cell, shape = (
        ((rows.kind == REACTIVE) * len(meter) + sensor) * SLOTS + rows.time % SLOTS,
        (2, len(meter), SLOTS),
    )
    number = np.bincount(cell, minlength=np.prod(shape)).reshape(shape)
    value, std = (
        np.bincount(cell, x, number.size).reshape(shape) / np.maximum(number, 1)
        for x in (rows.value, rows.std_dev)
    )
    value *= layout.sign[meter, None]
    phases = np.where(phase < 0, 1, 3)[:, None]
    loss = layout.no_load[meter, None] / phases + phases * layout.impedance[meter, None] * np.sum(
        value**2, axis=0
    )
    loss = np.stack((loss.real, loss.imag))
    weight = (number > 0) / (std**2 + (_LOSS_ERROR * loss) ** 2 + 1e-20)
    cell = (
        (np.arange(2)[:, None] * count + customer)[..., None] * SLOTS + np.arange(SLOTS)
    ).ravel()
    total, weight = (
        np.bincount(cell, x.ravel(), 2 * count * SLOTS) for x in (weight * (value - loss), weight)
    )
    return np.divide(total, weight, out=np.full(len(total), np.nan), where=weight > 0).reshape(
        2, count, SLOTS
    )
