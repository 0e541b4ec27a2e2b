"""A series' input, and its runs with and without the suspects."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..analysis.snapshot import Snapshot
from ..analysis.taps import TapEvidence, tracked
from ..errors import InputError
from ..estimation.options import Options
from ..grid.network import Network
from ..history.learned_prior import SeriesPrior, moments_of
from ..linalg.arrays import Floats, Ints, marked
from ..nets.net import Net
from ..nets.network import network_reader
from ..readings.expected import report_changes
from ..readings.plausibility import report_skipped
from ..readings.reader import Reader
from ..readings.series_table import TimedMeasurements
from ..readings.unknown_taps import taps_to_estimate
from ..results.error_bars import std_columns_for, with_error_bars
from ..results.result import blank_residuals
from ..results.tables import Tables, columns_for, row_labels
from ..results.view import Question
from .meter_verdicts import MeterVerdicts
from .outcomes import StepOutcome, Steps
from .profiles import NetworkStates, Profiles
from .scheduling import Schedule, Windows
from .worker import Job, Wanted, std_beside_values

_MOST_PASSES = 7
_MOST_STEPS = 500_000
_MOST_GIB = 8
_MOST_KEPT = 800_000  # steps times entries of the admittance matrix, at some 300 bytes each
_DEFAULT_SCHEDULE = Schedule()


def _refuse_too_large(network: Network, steps: int) -> None:
    columns = columns_for(network)
    cells = sum(len(columns[name]) * len(rows) for name, rows in row_labels(network).items())
    gib = 8 * steps * cells / 2**30
    if steps > _MOST_STEPS or gib > _MOST_GIB:
        raise InputError(
            f"{steps} distinct times would give {gib:.1f} GiB of results; the limits are "
            f"{_MOST_STEPS} steps and {_MOST_GIB} GiB. For raw stamps, pass align='15min' or "
            "the like. Else estimate the series in parts"
        )


class Series:
    """It copies what its runs need, so that a later edit of the net changes no result.

    Attributes:
        net, prior: As given, for the report.
        tap_offsets: (steps, groups of `taps`), as far as they have been estimated.
    """

    def __init__(
        self,
        net: Net,
        table: TimedMeasurements,
        options: Options,
        prior: SeriesPrior = "auto",
        profiles: Profiles | None = None,
        schedule: Schedule = _DEFAULT_SCHEDULE,
        *,
        may_be_silent: bool = False,
    ) -> None:
        """Raises an `InputError` with all that is wrong in the input.

        Unless it `may_be_silent`, as part of a longer one, it needs a reading that can be used.
        """
        self.net = net
        self.options = options
        self.prior = prior
        self.measurements, self.step, self.times = table
        read_net = network_reader(options, self.measurements.switches)
        network = read_net(net)
        _refuse_too_large(network, len(self.times))
        self._states = NetworkStates(net, network, read_net, profiles, self.times)
        self.network = self._states.network
        self.prior_at = moments_of(prior, self.times)
        self._check_prior(network)
        if not may_be_silent:
            self._check_readings(may_all_be_dead=bool(profiles))
        self.taps = taps_to_estimate(net, network, read_net, options, self._states.lacks_profile)
        self.tap_offsets = np.zeros((len(self.times), self.taps.groups), np.int64)
        self._windows = Windows(table, self._states, self.prior_at, schedule)
        self.verdicts = MeterVerdicts(table)
        self._snapshots: dict[int, Snapshot | None] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_snapshots": {}}

    def _check_prior(self, network: Network) -> None:
        first = self.prior_at(0)
        report_changes(network, first)
        if first is not None and self._states.has_powers:
            raise InputError(
                "profiles of p_mw or q_mvar are a prior too: pass those or a learned one"
            )

    def _check_readings(self, may_all_be_dead: bool) -> None:
        """A profile may bring a dead element to life."""
        measurements = self.measurements
        reader = Reader(self.network, measurements, self.options.zero_injection)
        if not measurements.count or not (len(reader.configuration.rows) or may_all_be_dead):
            report_skipped(measurements.count, 0, measurements.missing)
        reader.readings(measurements, report=False)
        measurements.cells = {}  # they served the errors only

    @property
    def keeps_suspects(self) -> bool:
        """Whether some readings are suspect, and used all the same."""
        return self.options.bad_data == "keep" and bool(self.verdicts.bad.any())

    def _without_suspects(
        self, wanted: Wanted, only: Ints | None = None, keeps: bool = False
    ) -> Iterator[tuple[int, StepOutcome]]:
        steps = len(self.times)
        job = Job(self.options, steps, wanted, self.taps, self.tap_offsets, keeps_snapshots=keeps)
        return self._windows.run(self.measurements.without(self.verdicts.convicted), job, only)

    def _with_kept_suspects(self, wanted: Wanted) -> Iterator[tuple[int, StepOutcome]]:
        """The windows that have any, unscreened."""
        if self.keeps_suspects:
            job = Job(self.options, 0, wanted, self.taps, self.tap_offsets)
            yield from self._windows.run(self.measurements, job, self.step[self.verdicts.bad])

    def estimate(self, for_error_bars: bool = False) -> Steps:
        """Runs without the suspects until no new one turns up; then with them, if they are kept.

        `for_error_bars` keeps the fits where they are not too large, which spares `std` a run.
        """
        grid = self.network.grid
        is_small = len(self.times) * grid.terminals.indptr[grid.size] <= _MOST_KEPT
        keeps = bool(for_error_bars and is_small and self._windows.run_here)
        steps = Steps(self.network, len(self.times), columns_for(self.network))
        evidence = np.zeros((len(self.times), len(TapEvidence._fields), self.taps.groups))
        affected = None  # at first, all steps
        for passes_left in reversed(range(_MOST_PASSES + np.count_nonzero(self.taps.unknown))):
            for t, outcome in self._without_suspects("values", affected, keeps):
                steps.put(t, outcome)
                if keeps:
                    self._snapshots[t] = outcome.snapshot
                self.verdicts.note(outcome)
                evidence[t] = 0 if outcome.tap_evidence is None else outcome.tap_evidence
            if not passes_left:
                break
            # A wrong tap would make sound meters look wrong, so the taps go first.
            affected = self._move_taps(evidence)
            if not len(affected):
                affected = self.verdicts.judge()
            if not len(affected):
                break
        for t, outcome in self._with_kept_suspects("values"):
            steps.put(t, outcome)
        return steps

    def _move_taps(self, evidence: Floats) -> Ints:
        """Returns the steps at which any has moved."""
        if not self.taps.changers:
            return np.zeros(0, np.int64)
        before = self.tap_offsets
        self.tap_offsets = tracked(evidence, before, self.taps)
        self._states.set_taps(self.taps.changers, self.tap_offsets[:, self.taps.group])
        return np.flatnonzero((before != self.tap_offsets).any(axis=1))

    def _std_by_step(self) -> Iterator[tuple[int, Tables]]:
        """From the fits that are kept, which it lets go of; else from a further run."""
        snapshots = self._snapshots
        self._snapshots = {}
        if not snapshots:
            yield from ((t, outcome.tables) for t, outcome in self._without_suspects("std"))
        while snapshots:
            t, snapshot = snapshots.popitem()
            if snapshot is not None:
                yield t, std_beside_values(snapshot, self.taps, self.tap_offsets[t])

    def std(self, values: dict[str, Floats]) -> dict[str, Floats]:
        """The error bars of the estimate's tables, which are (steps, columns, rows).

        They are centred on the estimate without the suspects, whose distance counts as error too.
        """
        twice = {
            name: labels.append(labels) for name, labels in std_columns_for(self.network).items()
        }
        steps = Steps(self.network, len(self.times), twice)
        for t, tables in self._std_by_step():
            steps.put_tables(t, tables)
        error_bars = {}
        for name, both in steps.tables.items():
            std, centre = np.split(both, 2, axis=1)
            estimate = values[name][:, with_error_bars(self.network, name)]
            with np.errstate(invalid="ignore"):
                error_bars[name] = np.hypot(std, estimate - centre)
        return error_bars

    def answers(self, question: Question, steps: Ints) -> list[Any]:
        """Those of these steps, which are in order; None where there is no estimate."""
        count = len(self.times)
        is_asked = marked(count, steps)
        job = Job(self.options, count, "answers", self.taps, self.tap_offsets, question, is_asked)
        outcomes = self._windows.run(self.measurements.without(self.verdicts.convicted), job, steps)
        return [outcome.answer for t, outcome in outcomes if is_asked[t]]

    def residuals(self) -> dict[str, np.ndarray]:
        """The columns of `SeriesResult.residuals`."""
        columns = blank_residuals(len(self.step))
        for _, outcome in self._without_suspects("residuals"):
            for name, values in outcome.by_reading.items():
                columns[name][outcome.rows] = values
        for _, outcome in self._with_kept_suspects("residuals"):
            for name in outcome.by_reading.keys() & {"estimate", "residual", "used"}:
                columns[name][outcome.rows] = outcome.by_reading[name]
        bad = self.verdicts.bad
        return columns | {"bad": bad, "checkable": columns["checkable"] | bad}
