"""A series' input, and its runs with and without the suspects."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.snapshot import Snapshot
from ..analysis.taps import TapEvidence, tracked, with_unsure_taps
from ..errors import InputError
from ..estimation.options import Options
from ..grid.network import Network
from ..history.learned_prior import SeriesPrior, moments_of
from ..linalg.arrays import Floats, Ints, marked
from ..nets.net import Net
from ..nets.network import network_reader
from ..readings.expected import report_changes
from ..readings.measurements import sensor_numbers
from ..readings.plausibility import report_skipped
from ..readings.reader import Reader
from ..readings.series_table import TimedMeasurements
from ..readings.unknown_taps import taps_to_estimate
from ..results.error_bars import std_columns_for, with_error_bars
from ..results.limits import Uncertain
from ..results.predictions import Predictor, difference
from ..results.residuals import blank_residuals, residual_table, rows_with_estimates
from ..results.tables import Tables, columns_for, row_labels
from ..results.view import Question, as_it_is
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
    """A series' input and its runs.

    It copies what they need, so that a later edit of the net changes no result.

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
        """Raise an `InputError` with all that is wrong in the input.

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
                "profiles of p_mw or q_mvar are a prior too: pass either those or a learned prior"
            )

    def _check_readings(self, may_all_be_dead: bool) -> None:
        """Check the readings. All may be on dead elements if a profile can bring those to life."""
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

    def _job(self, wanted: Wanted) -> Job:
        return Job(self.options, len(self.times), wanted, self.taps, self.tap_offsets)

    def _without_suspects(
        self, job: Job, only: Ints | None = None
    ) -> Iterator[tuple[int, StepOutcome]]:
        return self._windows.run(self.measurements.without(self.verdicts.convicted), job, only)

    def _with_kept_suspects(self, job: Job) -> Iterator[tuple[int, StepOutcome]]:
        """Run the windows that have kept suspects, with all readings and without screening."""
        if self.keeps_suspects:
            job = job._replace(screened_of=0)
            yield from self._windows.run(self.measurements, job, self.step[self.verdicts.bad])

    def estimate(self, for_error_bars: bool = False) -> Steps:
        """Run without the suspects until no new one turns up; then with them, if they are kept.

        `for_error_bars` keeps the fits where they are not too large, which spares `std` a run.
        """
        grid = self.network.grid
        is_small = len(self.times) * grid.terminals.indptr[grid.size] <= _MOST_KEPT
        keeps = bool(for_error_bars and is_small and self._windows.run_here)
        steps = Steps(self.network, len(self.times), columns_for(self.network))
        evidence = np.zeros((len(self.times), len(TapEvidence._fields), self.taps.groups))
        affected = None  # at first, all steps
        for passes_left in reversed(range(_MOST_PASSES + np.count_nonzero(self.taps.unknown))):
            job = self._job("values")._replace(keeps_snapshots=keeps)
            for t, outcome in self._without_suspects(job, affected):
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
        for t, outcome in self._with_kept_suspects(self._job("values")):
            steps.put(t, outcome)
        return steps

    def _move_taps(self, evidence: Floats) -> Ints:
        """Return the steps at which any has moved."""
        if not self.taps.changers:
            return np.zeros(0, np.int64)
        before = self.tap_offsets
        self.tap_offsets = tracked(evidence, before, self.taps)
        self._states.set_taps(self.taps.changers, self.tap_offsets[:, self.taps.group])
        return np.flatnonzero((before != self.tap_offsets).any(axis=1))

    def _std_by_step(self) -> Iterator[tuple[int, Tables]]:
        """Yield each step's error bars from the kept fits, which it releases,
        or else from a further run.
        """
        snapshots = self._snapshots
        self._snapshots = {}
        if not snapshots:
            outcomes = self._without_suspects(self._job("std"))
            yield from ((t, outcome.tables) for t, outcome in outcomes)
        while snapshots:
            t, snapshot = snapshots.popitem()
            if snapshot is not None:
                yield t, std_beside_values(snapshot, self.taps, self.tap_offsets[t])

    def std(self, values: dict[str, Floats]) -> dict[str, Floats]:
        """Return the error bars of the estimate's tables, which are (steps, columns, rows).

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

    def _answer_of_kept_fit(self, question: Question, t: int) -> Any:
        snapshot = self._snapshots[t]
        if snapshot is None or snapshot.completed.status != "optimal":
            return None
        # A copy, so that the posterior's factorisation is not kept for every step.
        snapshot = with_unsure_taps(replace(snapshot), self.taps, self.tap_offsets[t])
        answer = question.answer(snapshot)
        snapshot.release_solvers()
        return answer

    def _answering(self, question: Question, steps: Ints) -> Job:
        is_asked = marked(len(self.times), steps)
        return self._job("answers")._replace(question=question, is_asked=is_asked)

    def answers(self, question: Question, steps: Ints) -> list[Any]:
        """Answer the question at these steps, which are in order;
        None where there is no estimate.
        """
        if self._snapshots and question.adapted is as_it_is:
            return [self._answer_of_kept_fit(question, t) for t in steps.tolist()]
        outcomes = self._without_suspects(self._answering(question, steps), steps)
        asked = set(steps.tolist())
        return [outcome.answer for t, outcome in outcomes if t in asked]

    def predictions(self, rows: Ints) -> Uncertain:
        """Return the estimate of these rows' readings, with its standard deviation.

        As in `std`, the distance from the estimate without the suspects counts as error too.
        """
        numbers = sensor_numbers(self.measurements)[rows]
        _, first, sensor = np.unique(numbers, return_index=True, return_inverse=True)
        question = Question(as_it_is, Predictor(self.measurements, rows[first]))
        step = self.step[rows]
        steps = np.unique(step[step >= 0])
        # The last step stands for the rows without a time.
        by_step = np.full((2, len(self.times) + 1, len(first)), np.nan)
        for t, answer in zip(steps, self.answers(question, steps)):
            by_step[:, t] = np.nan if answer is None else answer
        centre, std = by_step[:, step, sensor]
        for t, outcome in self._with_kept_suspects(self._answering(question, steps)):
            by_step[:, t] = np.nan if outcome.answer is None else outcome.answer
        value = by_step[0, step, sensor]
        return Uncertain(value, np.hypot(std, difference(self.measurements, rows, value, centre)))

    def residuals(self) -> pd.DataFrame:
        """Return the table `SeriesResult.residuals`."""
        columns = blank_residuals(len(self.step))
        for _, outcome in self._without_suspects(self._job("residuals")):
            for name, values in outcome.by_reading.items():
                columns[name][outcome.rows] = values
        for _, outcome in self._with_kept_suspects(self._job("residuals")):
            for name in outcome.by_reading.keys() & {"estimate", "residual", "used"}:
                columns[name][outcome.rows] = outcome.by_reading[name]
        bad = self.verdicts.bad
        columns |= {"bad": bad, "checkable": columns["checkable"] | bad}
        predicted = self.predictions(rows_with_estimates(self.measurements))
        return residual_table(self.measurements, columns, predicted)
