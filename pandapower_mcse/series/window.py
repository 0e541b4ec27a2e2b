"""One window of a series: its steps are screened alone, and then estimated jointly."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..analysis.bad_data import screen, unscreened
from ..analysis.residuals import Residuals, predictions
from ..analysis.snapshot import Screened, Snapshot
from ..analysis.taps import Taps, tap_evidence
from ..estimation.completing import Completed
from ..estimation.gaussian import GaussianModel
from ..estimation.islands import blank_islands, without_failing_islands
from ..estimation.optima import best_fit
from ..estimation.options import Options
from ..estimation.whole_grid import whole_estimate
from ..grid.configuration import Readings
from ..linalg.arrays import Bools, Floats
from ..prior.learning import Metered, metered_sizes
from .clocks import timing_of
from .gains import Calibration, Gains
from .joint import JointFit
from .offsets import FittedStep
from .rounding import rounding_variance
from .steps import StepReadings
from .traces import Traces

_FIRST_TOLERANCE = 3e-3  # p.u.; alone, a step only has to say where to linearise


def _pooled(model: GaussianModel, steps: list[StepReadings]) -> Metered:
    """Return each injection's mean size over the steps at which it is metered."""
    by_step = [model.metered(step.readings) for step in steps]
    count = sum(metered.variance < np.inf for metered in by_step)
    total = sum(np.abs(metered.value) for metered in by_step)
    return Metered(total / np.maximum(count, 1), np.where(count, 0, np.inf))


class Window:
    """Steps by their position, which may have gaps.

    Attributes:
        predictions: By step, what all else of that step says of each reading.
        tap_evidence: By step, where taps are tracked.
    """

    def __init__(
        self,
        steps: dict[int, StepReadings],
        options: Options,
        screened_of: int,
        tracked_taps: Taps | None = None,
    ) -> None:
        """A `screened_of` above 0 leaves bad readings out.

        The rate of false alarms then holds for that many steps together.
        """
        self._steps = steps
        self._traces = Traces.of(list(steps.values()))
        self._add_unstated_errors()
        self._options = options
        self._screened_of = screened_of
        self._tracked_taps = tracked_taps
        self._alone: dict[int, Screened] = {}
        self._lost: dict[int, Bools] = {}
        self._fitted: dict[int, FittedStep] = {}
        self._class_sizes: dict[tuple[int, ...], Floats] = {}
        self.predictions: dict[int, Readings] = {}
        self.tap_evidence: dict[int, Floats] = {}
        by_configuration = defaultdict(list)
        for t, step in steps.items():
            by_configuration[id(step.configuration)].append(t)
        for members in sorted(by_configuration.values(), key=len, reverse=True):
            self._fit_alike(members)
        self._position = {t: position for position, t in enumerate(sorted(self._fitted))}
        if self._fitted:
            self._joint = JointFit([self._fitted[t] for t in self._position], self._gains())

    def _add_unstated_errors(self) -> None:
        """Widen the readings by what their rounding and their clocks cost."""
        traces = self._traces
        self._traces = traces._replace(variance=traces.variance + rounding_variance(traces))
        self._timing = timing_of(self._traces)
        widened = self._traces.variance + self._timing.variance
        self._steps = {
            t: step._replace(readings=step.readings._replace(variance=variance[step.sensor]))
            for (t, step), variance in zip(self._steps.items(), widened)
        }

    def _gains(self) -> Gains:
        """Return the gains from the steps that have a fit,
        without the readings that it has left out.
        """
        is_fitted = np.array([t in self._fitted for t in self._steps])
        traces = self._traces
        variance = np.full((len(self._fitted), len(traces.kind)), np.inf)
        residuals = Residuals(np.zeros(variance.shape), np.zeros(variance.shape))
        for (label, t), stated in zip(self._position.items(), traces.variance[is_fitted]):
            step = self._fitted[label]
            used = step.sensor[step.fit.readings.used]
            variance[t, used] = stated[used]
            residuals.normalized[t, step.sensor] = step.residuals.normalized
            residuals.precision[t, step.sensor] = step.residuals.precision
        value = np.where(variance < np.inf, traces.value[is_fitted], np.nan)
        traces = traces._replace(time=traces.time[is_fitted], value=value, variance=variance)
        return Gains(traces, self._timing.variance[is_fitted], residuals)

    @cached_property
    def _calibration(self) -> Calibration:
        return self._joint.calibration()

    def instruments(self, t: int) -> dict[str, Floats]:
        """Return for each reading of this step what the window has found of its sensor.

        The keys are the fields of `Instruments`, and `systematic` and `random` of `Predictions`.
        """
        if t not in self._fitted:
            return {}
        sensor = self._steps[t].sensor
        return {
            "error": self._calibration.error[sensor],
            "error_std": self._calibration.std[sensor],
            "lag": self._timing.lag[sensor],
            "systematic": self._joint.gains.shares.systematic[sensor],
            "random": self._joint.gains.shares.random[sensor],
        }

    def _fit_alike(self, members: list[int]) -> None:
        """Fit each of some steps that share a configuration, and so a model."""
        steps = [self._steps[t] for t in members]
        terms = self._options.terms
        model = GaussianModel.of(steps[0].configuration, steps[0].ratings, terms)
        size = None
        if not model.ratings.are_all_rated:
            # A class factor has to mean the same at every step.
            size = metered_sizes(model.ratings, _pooled(model, steps))
            size = self._class_sizes.setdefault(size.shape, size)
        for t, step in zip(members, steps):
            if not model.suits(step.ratings):  # a prior of another rank
                model = GaussianModel.of(step.configuration, step.ratings, terms)
            ratings = step.ratings if size is None else replace(step.ratings, class_size=size)
            if ratings is not model.ratings:
                model = model.with_ratings(ratings)
            self._fit_alone(t, model.without_passive_buses())

    def _fit_alone(self, t: int, model: GaussianModel) -> None:
        step = self._steps[t]
        tolerance = max(self._options.tolerance, _FIRST_TOLERANCE)
        limits = self._options.iteration._replace(tolerance=tolerance)
        fit = best_fit(model, step.readings, limits)
        if self._tracked_taps:
            self.tap_evidence[t] = tap_evidence(fit, self._tracked_taps)
        screening = screen(fit, limits, self._screened_of) if self._screened_of else unscreened(fit)
        fit, self._lost[t] = without_failing_islands(screening.fit, limits)
        self._alone[t] = Screened(fit, screening, screening.test)
        if not fit.failure:
            self._fitted[t] = FittedStep.of(fit, step)
            self.predictions[t] = predictions(
                fit, self._fitted[t].residuals, step.readings, screening.bad
            )
        self._alone[t].release_solvers()

    def snapshot(self, t: int, error_bars: bool) -> Snapshot:
        """Return one step of the joint estimate.

        Once; its error bars are right only if asked for.
        """
        screened = self._alone[t]
        readings = self._steps[t].readings
        fit = screened.fit
        if not fit.failure:
            fit = self._joint.fit(self._position[t], self._options.iteration)
        if fit.failure:
            failed = Completed("not_converged", fit.failure, fit.iterations)
            return Snapshot(self._options, readings, fit, failed, screened, trusted=fit)
        misfit = fit.misfit()[: len(readings.value)]
        estimate = fit.equations.estimate(fit.state, refine=True)
        completed = Completed(
            status="optimal",
            message="",
            iterations=fit.iterations,
            squared_misfit=float(misfit @ misfit),
            residual=fit.reading_residual(),
            estimate=whole_estimate(fit, estimate),
        )
        configuration = self._steps[t].configuration
        blank_islands(completed, configuration, self._lost[t], screened.screening.fit.failure)
        trusted = self._joint.for_error_bars(self._position[t]) if error_bars else fit
        return Snapshot(self._options, readings, fit, completed, screened, trusted)
