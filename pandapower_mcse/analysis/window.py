"""One window of a series: its steps are screened alone, and then estimated jointly."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ..estimation.completing import Completed
from ..estimation.gaussian import Fit, GaussianModel
from ..estimation.joint import FittedStep, JointFit
from ..estimation.options import Options
from ..grid.configuration import Readings, StepReadings
from ..grid.state import physical_estimate
from ..linalg.arrays import Floats
from ..prior.learning import Metered, metered_sizes
from ..prior.ratings import Ratings
from .bad_data import Screening
from .snapshot import Snapshot, fit_readings

_FIRST_TOLERANCE = 3e-3  # p.u.; alone, a step only has to say where to linearise


def _pooled(model: GaussianModel, readings: list[Readings]) -> Metered:
    """Each injection's mean size over the steps at which it is metered."""
    metered = [model.metered(one) for one in readings]
    count = sum(one.variance < np.inf for one in metered)
    total = sum(np.abs(one.value) for one in metered)
    return Metered(total / np.maximum(count, 1), np.where(count, 0, np.inf))


class Window:
    def __init__(self, steps: dict[int, tuple[StepReadings, Ratings]], options: Options) -> None:
        self._steps, self._options = steps, options
        self._alone: dict[int, tuple[Fit, Screening | None]] = {}
        self._fitted: dict[int, FittedStep] = {}
        self._class_sizes: dict[int, Floats] = {}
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
        model, size = GaussianModel(step.configuration, ratings), None
        if not ratings.rated.all():
            # A class factor has to mean the same at every step.
            readings = [self._steps[t][0].readings for t in members]
            size = metered_sizes(ratings, _pooled(model, readings))
            size = self._class_sizes.setdefault(len(size), size)
        if options.bad_data == "keep":
            options = replace(options, tolerance=max(options.tolerance, _FIRST_TOLERANCE))
        for t in members:
            step, ratings = self._steps[t]
            own = model.with_ratings(replace(ratings, class_size=size))
            fit, _ = self._alone[t] = fit_readings(own, step.readings, options)
            if not fit.failure:
                self._fitted[t] = FittedStep.of(fit, step.time)

    def snapshot(self, t: int, error_bars: bool) -> Snapshot:
        (alone, rejection), readings = self._alone[t], self._steps[t][0].readings
        limits = self._options.iteration
        fit = alone if alone.failure else self._joint.fit(self._position[t], limits)
        done = Completed("not_converged", fit.failure, fit.iterations)
        if not fit.failure:
            misfit = fit.misfit()[: len(readings.value)]
            done.status, done.squared_misfit = "optimal", float(misfit @ misfit)
            done.residual = fit.residual()[fit.equations.readings]
            done.estimate = physical_estimate(fit.equations.grid, fit.state, refine=True)
            if error_bars:
                fit = self._joint.for_error_bars(self._position[t])
        return Snapshot(self._options, readings, fit, done, rejection, alone)
