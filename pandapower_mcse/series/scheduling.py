"""Cuts a series into windows, and runs them, perhaps in parallel."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from ..history.learned_prior import PriorAtStep
from ..linalg.arrays import Ints
from ..progress import progress_bar
from ..readings.measurements import Measurements
from ..readings.series_table import TimedMeasurements
from ..readings.timeline import elapsed
from .outcomes import StepOutcome
from .profiles import NetworkStates
from .worker import Job, WindowInput, estimate_window

_Outcome = TypeVar("_Outcome")


class Schedule(NamedTuple):
    """The options `window` and `n_jobs`."""

    window: int = 96
    n_jobs: int | None = None


def in_parallel(
    function: Callable[..., _Outcome], arguments: Iterable[tuple], n_jobs: int | None
) -> Iterable[_Outcome]:
    """Call the function with each of these arguments through joblib. Outcomes come in order."""
    import joblib

    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator", max_nbytes=None)
    except ValueError:  # the backend "multiprocessing" returns all at once
        parallel = joblib.Parallel(n_jobs, max_nbytes=None)
    return parallel(joblib.delayed(function)(*of_call) for of_call in arguments)


class Windows:
    """The windows of a series, of about equal length and at most as long as the schedule says."""

    def __init__(
        self,
        table: TimedMeasurements,
        states: NetworkStates,
        prior_at: PriorAtStep,
        schedule: Schedule,
    ) -> None:
        steps = len(table.times)
        self._states = states
        self._prior_at = prior_at
        self._n_jobs = schedule.n_jobs
        self._clock = elapsed(table.times)
        rows = np.flatnonzero(table.measurements.is_sensor & (table.step >= 0))
        self._rows = rows[np.argsort(table.step[rows], kind="stable")]
        self._first_row = np.searchsorted(table.step[self._rows], np.arange(steps + 1))  # by step
        count = math.ceil(steps / schedule.window)
        self._first_step = np.linspace(0, steps, count + 1).round().astype(int)  # by window

    @property
    def run_here(self) -> bool:
        """Whether they run one after another, in this process."""
        import joblib

        return joblib.effective_n_jobs(self._n_jobs) == 1

    def _input(self, measurements: Measurements, steps: slice) -> WindowInput:
        bounds = self._first_row[steps.start : steps.stop + 1]
        return WindowInput(
            states=self._states.during(steps),
            times=self._clock[steps],
            tables=[measurements.take(self._rows[first:last]) for first, last in pairwise(bounds)],
            priors=[self._prior_at(t) for t in range(steps.start, steps.stop)],
        )

    def run(
        self, measurements: Measurements, job: Job, only: Ints | None = None
    ) -> Iterator[tuple[int, StepOutcome]]:
        """Yield each step and its outcome,
        for all windows or `only` for the windows with these steps.
        """
        windows = [slice(first, last) for first, last in pairwise(self._first_step.tolist())]
        if only is not None:
            numbers = np.unique(np.searchsorted(self._first_step, only, side="right") - 1)
            windows = [windows[number] for number in numbers]
        tasks = ((self._input(measurements, steps), job.during(steps)) for steps in windows)
        total = sum(steps.stop - steps.start for steps in windows)
        with progress_bar(total, f"estimating {job.wanted}", "step") as bar:
            for outcomes, steps in zip(in_parallel(estimate_window, tasks, self._n_jobs), windows):
                bar.update(len(outcomes))
                yield from enumerate(outcomes, steps.start)
