"""The joint fit of a window: the snapshot's model at each step, with a prior that spans time.

Each prior row of a step (an injection's deviation along P and across it, a class factor, a slack's
magnitude) is centred on an offset u that is correlated over time, and keeps a white variance w.
For given offsets the steps are separate snapshots. Eliminating those leaves

    (K^-1 + Lambda) u = b,    Lambda = (1 - P C P' / w) / w at each step,

with P the step's prior rows and C its covariance. Conjugate gradients solve this, preconditioned
by the same problem with only what each row's own meter sees.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..estimation.fit import Fit
from ..estimation.fitting import converge, with_currents
from ..grid.newton import Iteration
from ..linalg.arrays import Floats, Ints
from .offsets import FittedStep, OffsetProcesses

GAIN = 0.05  # of chi-square for each step, below which further iterations are not worth it
_MOST_ITERATIONS = 300


class _Step:
    """A step's least-squares problem, as a function of its offsets."""

    def __init__(self, fit: Fit, rows: Ints, white: Floats) -> None:
        """`rows` are those of the equations, then those of the prior, that have offsets."""
        self.fit = fit
        self.rows = rows
        self.variance, of_prior = self.spread(fit.stated_variance(), white)
        fit.prior = fit.prior._replace(variance=of_prior)
        self._white = white * np.where(rows < fit.equations.height, 1, fit.variance_factor)
        linear = fit.equations.linearise(fit.state, fit.readings)
        self._system = fit.model.system().twin()
        variance = with_currents(fit, linear, self.variance)
        self._target = fit.load(self._system, linear, variance)
        self._offset_rows = self._system.rows.take(rows)
        self._start = linear.state

    def spread(self, variance: Floats, with_offsets: Floats) -> tuple[Floats, Floats]:
        """The variances of the equations and of the prior, with these for the rows that have
        offsets.
        """
        full = np.concatenate((variance, np.zeros(self.fit.model.prior_height)))
        full[self.rows] = with_offsets
        return full[: len(variance)], full[len(variance) :]

    def _solve(self, offset: Floats) -> tuple[Floats, Floats]:
        target = self._target.copy()
        target[self.rows] += offset
        x = self._system.solve(target).x
        return x, self._offset_rows.times(x) - target[self.rows]

    def gradient(self, offset: Floats) -> Floats:
        """b - Lambda offset."""
        return self._solve(offset)[1] / self._white

    def gain_times(self, change: Floats) -> Floats:
        """Lambda change."""
        force = self._offset_rows.transposed_times(change / self._white, self._system.width)
        followed = self._offset_rows.times(self._system.covariance_times(force))
        return (change - followed) / self._white

    def converged(self, offset: Floats, limits: Iteration) -> Fit:
        fit = self.fit
        fit.shift = np.zeros(len(self._target))
        fit.shift[self.rows] = offset
        step = self._solve(offset)[0][: fit.equations.width]
        converge(fit, self._start + step, self.variance, limits, last_step=step)
        return fit


class JointFit:
    """Solves for the offsets: (rows of all processes, steps)."""

    def __init__(self, fitted: list[FittedStep], gain: float = GAIN) -> None:
        self._processes = OffsetProcesses(fitted)
        white = self._processes.white
        self._links = self._processes.links
        self._steps = [
            _Step(replace(step.fit, prior=prior, iterations=0), link.rows, white[link.offsets])
            for step, prior, link in zip(fitted, self._processes.priors, self._links)
        ]
        self.offsets = self._conjugate_gradients(gain * len(fitted))

    def _by_step(self, method: Callable[[_Step, Floats], Floats], x: Floats) -> Floats:
        by_time = x.T.copy()
        image = np.zeros(by_time.shape)
        for t, (step, link) in enumerate(zip(self._steps, self._links)):
            image[t, link.offsets] = method(step, by_time[t, link.offsets])
        return image.T

    def _conjugate_gradients(self, least_gain: float) -> Floats:
        """The preconditioner's matrix is K^-1 + observed, which gives K^-1 without forming it."""
        processes = self._processes
        evidence = processes.evidence
        offsets = processes.smooth(evidence)
        residual = self._by_step(_Step.gradient, offsets) - evidence
        residual += processes.precision_times(offsets)
        direction = np.zeros(offsets.shape)
        lifted = np.zeros(offsets.shape)  # the preconditioner's matrix times the direction
        size_before = np.inf
        gains = [np.inf]
        while len(gains) < _MOST_ITERATIONS and sum(gains[-2:]) > least_gain:
            smoothed = processes.smooth(residual)
            size = np.sum(residual * smoothed)
            if not size > 0:
                break
            direction = smoothed + size / size_before * direction
            lifted = residual + size / size_before * lifted
            image = lifted - processes.precision_times(direction)
            image += self._by_step(_Step.gain_times, direction)
            curvature = np.sum(direction * image)
            if not curvature > 0:
                break
            offsets += size / curvature * direction
            residual -= size / curvature * image
            gains.append(size**2 / curvature)
            size_before = size
        return offsets

    def fit(self, t: int, limits: Iteration) -> Fit:
        """Step t at its offsets, re-linearised until the power flow holds."""
        return self._steps[t].converged(self.offsets[self._links[t].offsets, t], limits)

    def for_error_bars(self, t: int) -> Fit:
        """Step t's fit with the offsets' own uncertainty in its prior.

        It counts only what each row's own meter sees at other steps, and so errs on the wide side.
        """
        step = self._steps[t]
        fit = step.fit
        from_others = self._processes.variance_from_others[self._links[t].offsets, t]
        variance, of_prior = step.spread(fit.variance, from_others)
        wide = fit.wide_set_point_variance.copy()
        wide[step.rows[step.rows < fit.equations.height] - fit.equations.set_points.start] = 0
        prior = fit.prior._replace(variance=of_prior)
        return replace(fit, variance=variance, prior=prior, wide_set_point_variance=wide)
