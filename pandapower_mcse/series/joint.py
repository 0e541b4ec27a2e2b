"""The joint fit of a window: the snapshot's model at each step, with a prior that spans time.

Each prior row of a step (an injection's deviation along P and across it, a class factor, a source's
voltage, a model error) is centred on an offset u that is correlated over time, and keeps a white
variance w. So is each reading, whose offset is its sensor's gain. For given offsets the steps are
separate snapshots. Eliminating those leaves

    (K^-1 + Lambda) u = b,    Lambda = c (1 - P C P' / w) c / w at each step,

with P those rows of the step, c the weight of each one's offset, and C the step's covariance.
Conjugate gradients solve this, preconditioned by the same problem with only what each row's own
meter sees.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..estimation.fit import Fit
from ..estimation.fitting import converge, with_currents
from ..estimation.linear_solvers import solve_linear
from ..grid.newton import Iteration
from ..linalg.arrays import Floats
from .gains import Calibration, Gains
from .offsets import FittedStep, Link, OffsetProcesses

_PROGRESS = 4.0  # of chi-square in the last iterations, below which more are not worth it
_MANY_READINGS = 50  # at a step
_LAST_ITERATIONS = 3
_MOST_ITERATIONS = 300


def _dot(a: Floats, b: Floats) -> float:
    """Return a dot product without BLAS, whose rounding depends on a worker's number of threads."""
    return np.einsum("i,i", a, b)


def _share_of_progress(fitted: list[FittedStep]) -> float:
    """Return the share of the usual stopping bound to use. Few readings need more iterations.

    All that is left may then lie in one direction, such as the level of the loads against the
    source's voltage, and a chi-square of 4 would be two standard deviations of it.
    """
    readings = np.mean([np.count_nonzero(step.fit.readings.used) for step in fitted])
    return float(np.clip(readings, 1, _MANY_READINGS) / _MANY_READINGS) ** 2


class _StepProblem:
    """A step's least-squares problem, as a function of its offsets.

    It is linearised where the step's own fit last was.
    """

    def __init__(self, fit: Fit, link: Link) -> None:
        self.fit = fit
        self.link = link
        self.variance, of_prior = self.spread(fit.stated_variance(), link.white)
        fit.prior = fit.prior._replace(variance=of_prior)
        variance = with_currents(fit, fit.linear, self.variance)
        solution, self._solver = solve_linear(fit.model, fit.problem(variance))
        self._height = len(solution.multipliers)
        self._state = fit.linear.state
        self._step = solution.x[: fit.equations.width]
        self._force = -link.weight * solution.multipliers[link.rows]

    def spread(self, variance: Floats, with_offsets: Floats) -> tuple[Floats, Floats]:
        """Return the variances of the equations and of the prior,
        with these for the linked rows.
        """
        full = np.concatenate((variance, np.zeros(self.fit.model.prior_height)))
        full[self.link.rows] = with_offsets
        return full[: len(variance)], full[len(variance) :]

    def _shift(self, offset: Floats) -> Floats:
        """Return the shift that these offsets add to the target of each row."""
        shift = np.zeros(self._height)
        shift[self.link.rows] = self.link.weight * offset
        return shift

    def gradient(self, offset: Floats) -> Floats:
        """Return the gradient b - Lambda offset."""
        return self._force - self.curvature_times(offset)

    def curvature_times(self, change: Floats) -> Floats:
        """Return the product Lambda change."""
        response = self._solver.response(self._shift(change))
        return self.link.weight * response.multipliers.take(self.link.rows)

    def converged(self, offset: Floats, limits: Iteration) -> Fit:
        """Return the converged fit at these offsets.

        Call it once only, since it releases the solver.
        """
        fit = self.fit
        fit.shift = self._shift(offset)
        step = self._step + self._solver.response(fit.shift).x[: fit.equations.width]
        del self._solver
        converge(fit, self._state + step, self.variance, limits, last_step=step)
        fit.release_solver()
        return fit


class JointFit:
    """Solves for the offsets of all steps, which are numbered as `OffsetProcesses` has them."""

    def __init__(self, fitted: list[FittedStep], gains: Gains, progress: float = _PROGRESS) -> None:
        self.gains = gains
        self._processes = OffsetProcesses(fitted, gains)
        self._steps = [
            _StepProblem(replace(step.fit, prior=prior, iterations=0), link)
            for step, prior, link in zip(fitted, self._processes.priors, self._processes.links)
        ]
        self.offsets = self._conjugate_gradients(progress * _share_of_progress(fitted))

    def _by_step(self, method: Callable[[_StepProblem, Floats], Floats], x: Floats) -> Floats:
        image = np.zeros(len(x))
        for step in self._steps:
            np.add.at(image, step.link.offsets, method(step, x.take(step.link.offsets)))
        return image

    def _conjugate_gradients(self, least_progress: float) -> Floats:
        """Solve for the offsets.

        The preconditioner is K^-1 + observed, which gives K^-1 without forming it.
        """
        processes = self._processes
        evidence = processes.evidence
        offsets = processes.smooth(evidence)
        residual = self._by_step(_StepProblem.gradient, offsets) - evidence
        residual += processes.precision_times(offsets)
        direction = np.zeros(offsets.shape)
        lifted = np.zeros(offsets.shape)  # the preconditioner's matrix times the direction
        size_before = np.inf
        progress = [np.inf]
        while len(progress) < _MOST_ITERATIONS:
            smoothed = processes.smooth(residual)
            size = _dot(residual, smoothed)
            if not (size > 0 and sum(progress[-_LAST_ITERATIONS:]) > least_progress):
                break
            direction = smoothed + size / size_before * direction
            lifted = residual + size / size_before * lifted
            image = lifted - processes.precision_times(direction)
            image += self._by_step(_StepProblem.curvature_times, direction)
            curvature = _dot(direction, image)
            if not curvature > 0:
                break
            offsets += size / curvature * direction
            residual -= size / curvature * image
            progress.append(size**2 / curvature)
            size_before = size
        return offsets

    def calibration(self) -> Calibration:
        """Return the calibration of each of the window's sensors."""
        return self.gains.calibration(self.offsets[self._processes.gain_offsets])

    def fit(self, t: int, limits: Iteration) -> Fit:
        """Step t at its offsets, re-linearised until the power flow holds. Once for each step."""
        step = self._steps[t]
        return step.converged(self.offsets[step.link.offsets], limits)

    def for_error_bars(self, t: int) -> Fit:
        """Step t's fit with the offsets' own uncertainty in its prior, and in its readings."""
        step = self._steps[t]
        fit = step.fit
        link = step.link
        of_offsets = self._processes.variance_for_error_bars[link.offsets]
        variance, of_prior = step.spread(fit.variance, link.white + link.weight**2 * of_offsets)
        # A reading that the solve has switched off stays so.
        variance[fit.variance == np.inf] = np.inf
        wide = fit.wide_set_point_variance.copy()
        set_points = link.rows - fit.equations.set_points.start
        wide[set_points[(set_points >= 0) & (set_points < len(wide))]] = 0
        prior = fit.prior._replace(variance=of_prior)
        return replace(fit, variance=variance, prior=prior, wide_set_point_variance=wide)
