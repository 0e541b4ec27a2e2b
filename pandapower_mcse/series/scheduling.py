"""Cuts a series into windows, and runs them, perhaps in parallel."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..analysis.taps import tap_evidence
from ..estimation.options import Options
from ..linalg.arrays import Bools, Floats, Ints
from ..progress import progress_bar
from ..readings.expected import Expected
from ..readings.measurements import Measurements
from ..readings.timeline import elapsed
from ..readings.unknown_taps import Taps
from ..results.error_bars import STD_COLUMNS, std_values, with_error_bars
from ..results.tables import result_values
from .profiles import NetworkStates
from .result import StepOutcome
from .steps import Step, read_steps
from .window import Window


class Job(NamedTuple):
    options: Options
    screened_of: int  # as for a `Window`
    wanted: str  # "values", "std" or "residuals"
    taps: Taps
    offsets: Ints  # (steps, groups of taps)


def _outcome(window: Window, t: int, rows: Ints, labels: Ints, job: Job) -> StepOutcome:
    wanted = job.wanted
    snapshot, own = window.snapshot(t, error_bars=wanted == "std"), rows >= 0
    done, screening = snapshot.completed, snapshot.screened.screening
    tables = result_values(snapshot.configuration, done.estimate)
    unit, shift = snapshot.configuration.unit, snapshot.configuration.shift
    columns = {"bad": screening.bad, "normalized": screening.normalized * np.sign(unit)}
    if wanted == "std":  # with the values that they are centred on
        snapshot = job.taps.widened(snapshot, job.offsets[t])
        tables = {
            name: np.hstack(
                (
                    std_values(name, snapshot, tables),
                    tables[name][:, with_error_bars(snapshot.configuration.network, name)],
                )
            )
            for name in STD_COLUMNS
            if name in tables
        }
    elif wanted == "residuals":
        columns = snapshot.residuals()
    elif t in window.predictions:
        value, variance = window.predictions[t]
        columns |= {"predicted": (value - shift) / unit, "variance": variance / unit**2}
        columns["direct"] = np.isin(np.arange(len(rows)), snapshot.fit.equations.direct)
    by_reading = {"row": labels[rows[own]]} | {name: one[own] for name, one in columns.items()}
    rejected = int(np.sum(own & (snapshot.fit.readings.variance == np.inf)))
    report = done.status, done.message, done.iterations, int(own.sum()), rejected
    return StepOutcome(*report, snapshot.screened.test[:2], tables, by_reading, window.answers[t])


def _estimate_window(
    states: NetworkStates,
    times: Floats,
    reads: list[Measurements],
    priors: list[Expected | None],
    job: Job,
) -> list[StepOutcome]:
    """This is what a worker runs."""
    networks = states.networks(len(times))
    steps = [
        Step(*step, states.expected(t), priors[t])
        for t, step in enumerate(zip(times, networks, reads))
    ]
    found = read_steps(steps, job.options.zero_injection)
    usable = {t: one for t, one in enumerate(found) if isinstance(one, tuple)}
    watches = job.wanted == "values" and job.screened_of and job.taps.changers
    ask = partial(tap_evidence, taps=job.taps.changers, group=job.taps.group) if watches else None
    window = Window(usable, job.options, job.screened_of, ask)
    return [
        _outcome(window, t, usable[t][0].rows, read.labels.to_numpy(), job)
        if t in usable
        else StepOutcome("invalid", str(found[t]), 0, 0, 0, (0, 0), {}, {})
        for t, read in enumerate(reads)
    ]


class Windows:
    def __init__(
        self,
        states: NetworkStates,
        present: Bools,
        step: Ints,
        times: pd.Index,
        length: int,
        n_jobs: int | None,
        prior_at: Callable[[int], Expected | None],
    ) -> None:
        self.prior_at = prior_at
        self.states, self._clock, self._n_jobs = states, elapsed(times), n_jobs
        order = np.flatnonzero(present)
        self._order = order[np.argsort(step[order], kind="stable")]
        self._bounds = np.searchsorted(step[self._order], np.arange(len(times) + 1))
        self._edges = np.linspace(0, len(times), -(-len(times) // length) + 1).round().astype(int)

    def run(
        self, read: Measurements, job: Job, only: Ints | None = None
    ) -> Iterator[tuple[int, StepOutcome]]:
        """All windows, or `only` those that hold these steps."""
        import joblib

        def task(first: int, last: int) -> Any:
            bounds = self._bounds[first : last + 1]
            reads = [read.take(self._order[a:b]) for a, b in zip(bounds, bounds[1:])]
            during = self.states.during(slice(first, last)), self._clock[first:last], reads
            return joblib.delayed(_estimate_window)(
                *during,
                list(map(self.prior_at, range(first, last))),
                job._replace(offsets=job.offsets[first:last]),
            )

        spans = np.stack((self._edges[:-1], self._edges[1:]), axis=1)
        if only is not None:
            spans = spans[np.unique(np.searchsorted(self._edges, only, side="right") - 1)]
        try:
            parallel = joblib.Parallel(self._n_jobs, return_as="generator", max_nbytes=None)
        except ValueError:  # the backend "multiprocessing" returns all at once
            parallel = joblib.Parallel(self._n_jobs, max_nbytes=None)
        with progress_bar(int(np.diff(spans).sum()), f"estimating {job.wanted}", "step") as bar:
            for outcomes, (first, _) in zip(parallel(task(*span) for span in spans), spans):
                bar.update(len(outcomes))
                yield from enumerate(outcomes, int(first))
