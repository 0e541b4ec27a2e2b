"""A series' input, the verdicts on its meters, and its runs with and without the suspects."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.snapshot import RESIDUAL_COLUMNS
from ..analysis.taps import tracked
from ..api.learn_prior import moments_of
from ..api.options import network_for
from ..errors import InputError
from ..estimation.options import Options
from ..grid.network import Network
from ..linalg.arrays import Bools, Floats, Ints
from ..nets.power_flow_case import Net, require_net
from ..readings.expected import report_changes
from ..readings.measurements import TABLES, Measurements
from ..readings.plausibility import report_skipped
from ..readings.reader import Reader
from ..readings.series_table import by_sensor
from ..readings.timeline import read_times, same_kind
from ..readings.unknown_taps import Taps
from ..results.error_bars import std_columns_for, with_error_bars
from ..results.tables import columns_for, row_labels
from .meter_history import (
    FROZEN,
    OK,
    OUTLIERS,
    VERDICTS,
    WRONG,
    History,
    Predictions,
    frozen,
    verdicts,
)
from .profiles import NetworkStates
from .result import StepOutcome, Steps
from .scheduling import Job, Windows

_MOST_PASSES = 7
_MOST_STEPS, _MOST_GIB = 500_000, 8


def refuse_too_large(network: Network, steps: int) -> None:
    gib = (
        steps
        * sum(len(columns_for(network)[n]) * len(rows) for n, rows in row_labels(network).items())
        / 2**27
    )
    if steps > _MOST_STEPS or gib > _MOST_GIB:
        raise InputError(
            f"{steps} distinct times would give {gib:.1f} GiB of results; the limits are "
            f"{_MOST_STEPS} steps and {_MOST_GIB} GiB. For raw stamps, pass align='15min' or "
            "the like. Else estimate the series in parts"
        )


class Series:
    net: Net  # for the report, as is
    prior: Any

    def __init__(
        self,
        network: Network,
        read: Measurements,
        step: Ints,
        times: pd.Index,
        options: Options,
        windows: Windows,
        taps: Taps,
    ) -> None:
        self.network, self.read, self.step, self.times = network, read, step, times
        self.options, self._windows, self.prior_at = options, windows, windows.prior_at
        self.taps, self.offsets = taps, np.zeros((len(times), taps.groups), np.int64)
        self._rows, fields = by_sensor(read, step)
        self._history = History(*fields)
        self._verdict = np.zeros(len(step), np.int8)  # by row, from what shows across time
        self._verdict[self._rows[frozen(self._history)]] = FROZEN
        self._partner = np.full(len(self._rows), -1)
        blanks = {
            "bad": False,
            "direct": False,
            "normalized": np.nan,
            "predicted": 0.0,
            "variance": np.inf,
        }
        self._said = {name: np.full(len(step), blank) for name, blank in blanks.items()}

    @property
    def bad(self) -> Bools:
        return self._said["bad"] | (self._verdict > OK)

    def _run(
        self, wanted: str, clean: bool, only: Ints | None = None
    ) -> Iterator[tuple[int, StepOutcome]]:
        read = self.read.without(self._verdict > OK) if clean else self.read
        return self._windows.run(
            read, Job(self.options, len(self.times) * clean, wanted, self.taps, self.offsets), only
        )

    def estimate(self) -> Steps:
        """Without the suspects until no new one turns up; then with them, if they are kept."""
        steps, only = Steps(self.network, len(self.times), columns_for(self.network)), None
        evidence = np.zeros((len(self.times), 2, self.taps.groups))
        for passes_left in reversed(range(_MOST_PASSES)):
            for t, outcome in self._run("values", True, only):
                steps.put(t, outcome)
                evidence[t] = 0 if outcome.taps is None else outcome.taps
                for name in self._said.keys() & outcome.by_reading.keys():
                    self._said[name][outcome.by_reading["row"]] = outcome.by_reading[name]
            if not passes_left or not (
                len(only := self._move_taps(evidence)) or len(only := self._judge())
            ):
                break
        if self.options.bad_data == "keep" and self.bad.any():
            for t, outcome in self._run("values", False, self.step[self.bad]):
                steps.put(t, outcome)
        return steps

    def _move_taps(self, evidence: Floats) -> Ints:
        """Returns the steps that have to be run again."""
        if not self.taps.changers:
            return np.zeros(0, np.int64)
        before, self.offsets = self.offsets, tracked(evidence, self.offsets, *self.taps)
        self._windows.states.set_taps(self.taps.changers, self.offsets[:, self.taps.group])
        return np.flatnonzero((before != self.offsets).any(axis=1))

    def _judge(self) -> Ints:
        """Likewise."""
        if not len(self._rows):
            return self._rows
        judged = self._verdict > OK
        self._said["variance"][judged | (self._said["variance"] > 1e50)] = np.inf
        said = (self._said[name][self._rows] for name in ("predicted", "variance", "direct", "bad"))
        found, partner = verdicts(self._history, Predictions(*said))
        new = (found > OK) & ~judged[self._rows]
        self._verdict[self._rows[new]], self._partner[new] = found[new], partner[new]
        return self.step[self._rows[new]]

    def std(self, values: dict[str, Floats]) -> dict[str, Floats]:
        """Centred on the estimate without the suspects, whose distance counts as error too."""
        steps = Steps(
            self.network,
            len(self.times),
            {n: c.append(c) for n, c in std_columns_for(self.network).items()},
        )
        for t, outcome in self._run("std", True):
            steps.put(t, outcome)
        found = {}
        for name, both in steps.tables.items():
            std, centre = np.split(both, 2, axis=1)
            own = values[name][:, with_error_bars(self.network, name)]
            with np.errstate(invalid="ignore"):
                found[name] = np.hypot(std, own - centre)
        return found

    def residuals(self) -> dict[str, np.ndarray]:
        columns = {name: np.full(len(self.step), blank) for name, blank in RESIDUAL_COLUMNS.items()}
        runs = [self._run("residuals", True)]
        if self.options.bad_data == "keep" and self.bad.any():
            runs.append(self._run("residuals", False, self.step[self.bad]))
        for names, run in zip((columns, ("estimate", "residual", "used")), runs):
            for _, outcome in run:
                for name in names if outcome.by_reading else ():
                    columns[name][outcome.by_reading["row"]] = outcome.by_reading[name]
        return columns | {"bad": self.bad, "checkable": columns["checkable"] | self.bad}

    def meters(self) -> pd.DataFrame:
        read, rows, meter = self.read, self._rows, self._history.meter
        first = rows[np.unique(meter, return_index=True)[1]]
        names = [f"{TABLES[read.table[row]]} {read.element[row]:.0f}" for row in first]
        bad, count = self.bad[rows], len(first)
        verdict = np.maximum(self._verdict[rows], OUTLIERS * bad)
        # Outliers at most of a sensor's steps are no outliers.
        often = np.bincount(self._history.sensor, bad) > np.maximum(
            np.bincount(self._history.sensor) / 3, 3
        )
        verdict = np.maximum(verdict, WRONG * (bad & often[self._history.sensor]))
        worst, partner, since = (
            np.zeros(count, int),
            np.full(count, -1),
            np.full(count, len(self.times)),
        )
        np.maximum.at(worst, meter, verdict)
        np.maximum.at(partner, meter, self._partner)
        np.minimum.at(
            since,
            meter,
            np.where(bad & (verdict == worst[meter]), self.step[rows], len(self.times)),
        )
        table = pd.DataFrame({
            "element_type": [TABLES[code] for code in read.table[first]],
            "element": read.element[first].astype(np.int64),
            "side": read.side_names(first),
            "verdict": np.array(VERDICTS)[worst],
            "since": self.times.to_series().reset_index(drop=True).reindex(since).array,
            "swapped_with": [names[other] if other >= 0 else None for other in partner],
            "readings": np.bincount(meter),
            "flagged": np.bincount(meter, bad).astype(np.int64),
        })  # fmt: skip
        return table.iloc[np.lexsort((-table["flagged"], -worst))].reset_index(drop=True)

    def step_of(self, net: Net, time: Any) -> int:
        require_net(net)
        labels, times = row_labels(self.network), self.times
        if other := [name for name, rows in labels.items() if not net[name].index.equals(rows)]:
            raise InputError(f"this is not the net of the series: it differs in {', '.join(other)}")
        asked = read_times(pd.Index([time]), "time")[1]
        if not same_kind(asked, times) or (t := times.get_indexer(asked)[0]) < 0:
            raise InputError(
                f"time={time!r} is no step of the series from {times[0]} to {times[-1]}"
            )
        return int(t)


def series_of(
    net: Net,
    read: Measurements,
    step: Ints,
    times: pd.Index,
    options: Options,
    profiles: Any = None,
    window: int = 96,
    n_jobs: int | None = None,
    prior: Any = "auto",
) -> Series:
    """Checks the input, and copies what the runs need."""
    read_net = partial(network_for, options=options, metered=read.switches)
    refuse_too_large(network := read_net(net), len(times))
    states = NetworkStates(net, network, read_net, profiles, times)
    prior_at = moments_of(prior, times)
    report_changes(network, prior_at(0))
    if prior_at(0) is not None and states.expected(0) is not None:
        raise InputError("profiles of p_mw or q_mvar are a prior too: pass those or a learned one")
    reader = Reader(states.network, read, options.zero_injection)
    if not read.count or not (len(reader.configuration.rows) or profiles):
        report_skipped(read.count, 0, read.missing)
    reader.readings(read, report=False)
    read.cells = {}
    taps = Taps.of(net, network, read_net, options.unknown_taps, states.lacks_profile)
    windows = Windows(states, read.present, step, times, window, n_jobs, prior_at)
    series = Series(states.network, read, step, times, options, windows, taps)
    series.net, series.prior = net, prior
    return series
