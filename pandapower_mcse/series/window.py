"""One window of a series: its steps are screened alone, and then estimated jointly."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..analysis.bad_data import predictions, screen, unscreened
from ..analysis.snapshot import Screened, Snapshot
from ..estimation.completing import Completed
from ..estimation.fit import Fit
from ..estimation.gaussian import GaussianModel
from ..estimation.islands import blank, without_failing_islands
from ..estimation.optima import best_fit
from ..estimation.options import Options
from ..grid.configuration import Readings, StepReadings
from ..grid.state import physical_estimate
from ..linalg.arrays import Bools, Floats
from ..prior.learning import Metered, metered_sizes
from ..prior.ratings import Ratings
from .joint import FittedStep, JointFit

_FIRST_TOLERANCE = 3e-3  # p.u.; alone, a step only has to say where to linearise


def _pooled(model: GaussianModel, readings: list[Readings]) -> Metered:
    """Each injection's mean size over the steps at which it is metered."""
    metered = [model.metered(one) for one in readings]
    count = sum(one.variance < np.inf for one in metered)
    total = sum(np.abs(one.value) for one in metered)
    return Metered(total / np.maximum(count, 1), np.where(count, 0, np.inf))


class Window:
    def __init__(
        self,
        steps: dict[int, tuple[StepReadings, Ratings]],
        options: Options,
        screened_of: int,
        ask: Callable[[Fit], Any] | None = None,
    ) -> None:
        """Bad readings are left out, with false alarms counted over `screened_of` steps, if any.

        `ask` is put to each step's fit with all its readings, and `answers` keeps what it returns.
        """
        self._ask = ask
        self.answers: dict[int, Any] = {}
        self._steps, self._options, self._screened_of = steps, options, screened_of
        self._alone: dict[int, Screened] = {}
        self._lost: dict[int, Bools] = {}
        self.predictions: dict[int, Readings] = {}
        self._fitted: dict[int, FittedStep] = {}
        self._class_sizes: dict[tuple, Floats] = {}
        alike = defaultdict(list)
        for t, (step, _) in steps.items():
            alike[id(step.configuration)].append(t)
        for members in sorted(alike.values(), key=len, reverse=True):
            self._fit_alone(members)
        self._position = {t: position for position, t in enumerate(sorted(self._fitted))}
        if self._fitted:
            self._joint = JointFit([self._fitted[t] for t in self._position])

    def _fit_alone(self, members: list[int]) -> None:
        (step, ratings), options = self._steps[members[0]], self._options
        model, size = GaussianModel(step.configuration, ratings, options.assumptions), None
        if not ratings.rated.all():
            # A class factor has to mean the same at every step.
            readings = [self._steps[t][0].readings for t in members]
            size = metered_sizes(ratings, _pooled(model, readings))
            size = self._class_sizes.setdefault(size.shape, size)
        limits = options.iteration._replace(tolerance=max(options.tolerance, _FIRST_TOLERANCE))
        for t in members:
            step, ratings = self._steps[t]
            if ratings.mixing.shape != model.ratings.mixing.shape:  # a prior of another rank
                model = GaussianModel(step.configuration, ratings, options.assumptions)
            fit = best_fit(
                model.with_ratings(replace(ratings, class_size=size)), step.readings, limits
            )
            self.answers[t] = self._ask and self._ask(fit)
            screening = (
                screen(fit, limits, self._screened_of) if self._screened_of else unscreened(fit)
            )
            fit, self._lost[t] = without_failing_islands(screening.fit, limits)
            self._alone[t] = Screened(fit, screening, screening.test)
            if not fit.failure:
                self._fitted[t] = FittedStep.of(fit, step.time)
                self.predictions[t] = predictions(screening._replace(fit=fit), step.readings)

    def snapshot(self, t: int, error_bars: bool) -> Snapshot:
        screened, readings = self._alone[t], self._steps[t][0].readings
        fit = trusted = screened.fit
        if not fit.failure:
            fit = trusted = self._joint.fit(self._position[t], self._options.iteration)
        done = Completed("not_converged", fit.failure, fit.iterations)
        if not fit.failure:
            misfit = fit.misfit()[: len(readings.value)]
            done.status, done.squared_misfit = "optimal", float(misfit @ misfit)
            done.residual = fit.residual()[fit.equations.readings]
            done.estimate = physical_estimate(fit.equations.grid, fit.state, refine=True)
            blank(done, fit.model.configuration, self._lost[t], screened.screening.fit.failure)
            if error_bars:
                trusted = self._joint.for_error_bars(self._position[t])
        return Snapshot(self._options, readings, fit, done, screened, trusted)
