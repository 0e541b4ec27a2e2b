"""A window that trails the calls of an `Estimator`."""

from collections import deque
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..analysis.snapshot import Snapshot
from ..errors import InputError
from ..estimation.options import Options
from ..grid.network import Network
from ..linalg.arrays import Bools, Ints, marked
from ..readings.expected import Expected, report_changes
from ..readings.measurements import Measurements, joined
from ..readings.plausibility import Plausibility, report_skipped
from ..readings.sensors import check_values, locate
from ..readings.timeline import elapsed, read_time, same_kind
from .meter_history import frozen
from .sensor_history import by_sensor
from .steps import Step, StepReadings, read_steps, usable_steps
from .window import Window


class CallTimes(NamedTuple):
    """The times of an estimator's calls."""

    are_needed: bool  # then calls without one count as evenly spaced
    first_and_latest: pd.Index | None = None

    @property
    def elapsed(self) -> float:
        """The time from the first call to the latest."""
        return 0.0 if self.first_and_latest is None else elapsed(self.first_and_latest)[-1]

    def with_call(self, time: object) -> "CallTimes":
        """Return the times after a further call. Raise an `InputError` unless that comes later."""
        times = self.first_and_latest
        if time is None:
            if not self.are_needed:
                return CallTimes(are_needed=False)
            if times is not None and times.dtype.kind != "i":
                raise InputError("earlier calls gave a time, so this call needs one as well")
            time = 0 if times is None else times[-1] + 1
        now = read_time(time)
        if times is None:
            return self._replace(first_and_latest=now)
        if not same_kind(now, times) or now[0] <= times[-1]:
            raise InputError(f"time={time!r} does not come after the last call's, {times[-1]}")
        if getattr(now, "tz", None):
            now = now.tz_convert(times.tz)
        return self._replace(first_and_latest=times[:1].append(now))


def _frozen_rows(tables: list[Measurements]) -> list[Bools]:
    """Mark in each table the rows of meters that are frozen."""
    lengths = [len(table.kind) for table in tables]
    history = by_sensor(joined(tables), np.arange(len(tables)).repeat(lengths))
    is_frozen = marked(sum(lengths), history.row[frozen(history)])
    return np.split(is_frozen, np.cumsum(lengths)[:-1])


def _latest(steps: dict[int, StepReadings], frozen_rows: list[Bools], options: Options) -> Snapshot:
    """Estimate the latest step as a series would: without the suspects,
    then with them if they are kept.
    """
    last = max(steps)
    is_frozen = {t: np.append(frozen_rows[t], False)[step.rows] for t, step in steps.items()}
    clean = {
        t: step._replace(readings=step.readings.without(is_frozen[t])) for t, step in steps.items()
    }
    trusted = Window(clean, options, screened_of=1).snapshot(last, error_bars=True)
    screening = trusted.screened.screening
    screening = screening._replace(bad=screening.bad | is_frozen[last])
    used = trusted
    if options.bad_data == "keep" and screening.bad.any():
        has_failed = bool(trusted.fit.failure)
        used = Window(steps, options, screened_of=0).snapshot(last, error_bars=has_failed)
        if has_failed:  # as for one moment, the error bars then take the suspects as right
            trusted = used
    screened = used.screened._replace(screening=screening)
    return replace(used, readings=steps[last].readings, screened=screened, trusted=trusted.trusted)


class TrailingWindow:
    """Keeps the tables of the last calls, and estimates each new one jointly with them."""

    def __init__(self, length: int) -> None:
        self._past: deque[Step] = deque(maxlen=length - 1)
        self._labels: dict[str, list[Hashable]] = {}

    def forget_if_other_customers(self, network: Network) -> None:
        """Drop the past steps if the net now has other buses or elements."""
        tables = {"bus": network.bus_labels, **network.element_labels}
        labels = {name: rows.tolist() for name, rows in tables.items()}
        if labels != self._labels:
            self._past.clear()
        self._labels = labels

    def estimate(
        self, network: Network, measurements: Measurements, time: float, options: Options
    ) -> tuple[Snapshot, Ints]:
        """Return the snapshot of this call,
        and each of its readings' position in the table, or -1.
        """
        check_values(measurements, locate(measurements, network), network)
        report_changes(network, options.prior)
        step = Step(
            time=time,
            network=network,
            measurements=measurements.take(np.arange(len(measurements.labels))),
            prior=options.prior if isinstance(options.prior, Expected) else None,
        )
        steps = [*self._past, step]
        readings = read_steps(steps, options.zero_injection)
        now = readings[-1]
        if isinstance(now, InputError):
            raise now
        report_skipped(measurements.count, int(np.sum(now.rows >= 0)), measurements.missing)
        Plausibility(now.configuration, now.ratings).check(now.readings)
        self._past.append(step)
        frozen_rows = _frozen_rows([step.measurements for step in steps])
        return _latest(usable_steps(readings), frozen_rows, options), now.rows
