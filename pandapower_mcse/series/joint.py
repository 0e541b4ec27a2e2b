"""The joint fit of a window: the snapshot's model at each step, with a prior that spans time.

Each prior row of a step (an injection's deviation along P and across it, a class factor, a slack's
magnitude) is centred on an offset u that is correlated over time, and keeps a white variance w.
For given offsets the steps are separate snapshots. Eliminating those leaves

    (K^-1 + Lambda) u = b,    Lambda = (1 - P C P' / w) / w at each step,

with P the step's prior rows and C its covariance. Conjugate gradients solve this, preconditioned
by the same problem with only what each row's own meter sees.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..estimation.fit import Fit
from ..estimation.fitting import converge, with_currents
from ..grid.newton import Iteration
from ..grid.set_points import SOURCE, first_slacks
from ..linalg.arrays import Floats, Ints
from ..linalg.sparse import Rows
from ..prior.learning import Prior, first_prior, sized_prior, whitened_readings
from ..prior.tails import MEAN_VARIANCE
from .processes import LoadProcesses, VectorAutoregression

_FACTOR_NOISES = np.geomspace(0.003, 0.73, 6)
_READ_SLACK = 0.05  # p.u., how far a source that is read may lie from its set point
_SLACK_NOISES = np.geomspace(2e-5, 2e-2, 10)  # p.u.
GAIN = 0.05  # of chi-square for each step, below which further iterations are not worth it
_MOST_ITERATIONS = 300


class FittedStep(NamedTuple):
    """One step, fitted alone."""

    fit: Fit
    time: float
    first: Prior
    factor_covariance: Floats  # by island
    slack_variance: Floats

    @classmethod
    def of(cls, fit: Fit, time: float) -> "FittedStep":
        model, system = fit.model, fit.factorised()
        slacks = system.variances(Rows.unit(2 * fit.equations.grid.slack.node + 1))
        first = first_prior(model.ratings, model.metered(fit.readings))
        return cls(fit, time, first, model.factor_covariance(system), slacks)


class _Step:
    """A step's least-squares problem, as a function of its offsets."""

    def __init__(self, fit: Fit, rows: Ints, white: Floats) -> None:
        """`rows` are those of the equations, then those of the prior, that have offsets."""
        self.fit, self.rows = fit, rows
        self.variance, of_prior = self.spread(fit.stated_variance(), white)
        fit.prior = fit.prior._replace(variance=of_prior)
        self._white = white * np.where(rows < fit.equations.height, 1, fit.variance_factor)
        linear = fit.equations.linearise(fit.state, fit.readings)
        self._system = fit.model.system().twin()
        variance = with_currents(fit, linear, self.variance)
        self._target = fit.load(self._system, linear, variance)
        self._own = self._system.rows.take(rows)
        self._start = linear.state

    def spread(self, variance: Floats, own: Floats) -> tuple[Floats, Floats]:
        """Variances of the equations and of the prior, with `own` for rows that have offsets."""
        full = np.concatenate((variance, np.zeros(self.fit.model.prior_height)))
        full[self.rows] = own
        return full[: len(variance)], full[len(variance) :]

    def _solve(self, offset: Floats) -> tuple[Floats, Floats]:
        target = self._target.copy()
        target[self.rows] += offset
        x = self._system.solve(target)[0]
        return x, self._own.times(x) - target[self.rows]

    def gradient(self, offset: Floats) -> Floats:
        """b - Lambda offset."""
        return self._solve(offset)[1] / self._white

    def gain_times(self, change: Floats) -> Floats:
        """Lambda change."""
        force = self._own.transposed_times(change / self._white, self._system.width)
        return (change - self._own.times(self._system.covariance_times(force))) / self._white

    def converged(self, offset: Floats, limits: Iteration) -> Fit:
        fit = self.fit
        fit.shift = np.zeros(len(self._target))
        fit.shift[self.rows] = offset
        step = self._solve(offset)[0][: fit.equations.width]
        converge(fit, self._start + step, self.variance, limits, last_step=step)
        return fit


class JointFit:
    def __init__(self, fitted: list[FittedStep], gain: float = GAIN) -> None:
        self._fitted = fitted
        times = np.array([one.time for one in fitted])
        self._times = (times - times[0]) / (np.median(np.diff(times)) if len(times) > 1 else 1)
        self._processes: list[tuple[slice, LoadProcesses | VectorAutoregression]] = []
        # For each step: which rows of the processes are its own, and which of its rows they are.
        self._links: list[list[tuple[Ints, Ints]]] = [[] for _ in fitted]
        self._height = 0
        self._add_slacks()
        priors = self._add_factors()
        self._add_injections(priors)
        white = np.concatenate([np.zeros(0), *(process.white for _, process in self._processes)])
        self._own, self._steps = [], []
        for one, links, prior in zip(fitted, self._links, priors):
            own, rows = (np.concatenate(part) for part in zip(*links))
            fit = replace(one.fit, prior=prior, iterations=0)
            self._own.append(own)
            self._steps.append(_Step(fit, rows, white[own]))
        self.offsets = self._conjugate_gradients(gain * len(fitted))

    def _add(self, process: LoadProcesses | VectorAutoregression) -> Ints:
        first, self._height = self._height, self._height + len(process.white)
        self._processes.append((slice(first, self._height), process))
        return np.arange(first, self._height)

    def _add_slacks(self) -> None:
        """All that are not exact."""
        spreads: dict[int, float] = defaultdict(float)
        steps = len(self._fitted)
        observations: dict[int, Floats] = {}
        for t, one in enumerate(self._fitted):
            fit, equations = one.fit, one.fit.equations
            own_variance = fit.variance[equations.slack_rows]
            variance, keys = one.slack_variance, fit.model.configuration.slack_key
            offset = -fit.residual()[equations.slack_rows]
            for i in np.flatnonzero(own_variance > 1e-12):
                wide = np.sqrt(max(own_variance[i], MEAN_VARIANCE[SOURCE]))
                spreads[keys[i]] = max(spreads[keys[i]], min(wide, _READ_SLACK))
                seen = observations.setdefault(keys[i], np.zeros((2, steps)))
                posterior = max(variance[i], 1e-12)
                seen[:, t] = max(1 / posterior - 1 / own_variance[i], 0), offset[i] / posterior
        for key, (information, weighted) in observations.items():
            spread = np.array([spreads[key]])
            series = information[:, None, None], weighted[:, None]
            row = self._add(VectorAutoregression(self._times, *series, spread, _SLACK_NOISES))
            for one, links in zip(self._fitted, self._links):
                own = one.fit.equations.slack_rows[one.fit.model.configuration.slack_key == key]
                links.append((row.repeat(len(own)), own))

    def _add_factors(self) -> list[Prior]:
        """Returns each step's prior, with spreads that follow the smoothed factors."""
        self._factors = [np.zeros(one.fit.factors.shape) for one in self._fitted]
        alike = defaultdict(list)  # an island is known by its first slack
        for t, one in enumerate(self._fitted):
            model = one.fit.model
            keys = model.configuration.slack_key[first_slacks(model.equations.grid)]
            for island, key in enumerate(keys if model.factors.size else ()):
                alike[key, model.factors.shape[1]].append((t, island))
        for (_, count), members in alike.items():
            self._add_island(count, members)
        return [
            sized_prior(one.fit.model.ratings, one.first, one.first, factors, one.factor_covariance)
            for one, factors in zip(self._fitted, self._factors)
        ]

    def _add_island(self, count: int, members: list[tuple[int, int]]) -> None:
        steps = [t for t, _ in members]
        fits = [(self._fitted[t].fit, self._fitted[t].fit.model.factors[i]) for t, i in members]
        variance = np.array([fit.prior.variance[fit.prior.mean.size + own] for fit, own in fits])
        covariance = np.array([self._fitted[t].factor_covariance[i] for t, i in members])
        precision = np.linalg.inv(covariance + 1e-8 * np.eye(count))
        before = variance * np.array([fit.variance_factor for fit, _ in fits])[:, None]
        values, vectors = np.linalg.eigh(precision - np.eye(count) / before[:, None])
        information = np.zeros((len(self._fitted), count, count))
        weighted = np.zeros((len(self._fitted), count))
        information[steps] = vectors * np.maximum(values, 0)[:, None] @ vectors.transpose(0, 2, 1)
        weighted[steps] = np.einsum("tij,tj->ti", precision, [f.factors[own] for f, own in fits])
        spread = np.sqrt(np.maximum(np.median(variance, axis=0), 1))
        process = VectorAutoregression(self._times, information, weighted, spread, _FACTOR_NOISES)
        rows, smoothed = self._add(process), process.smooth(process.evidence)
        for t, (fit, own) in zip(steps, fits):
            self._factors[t][own] = smoothed[:, t]
            self._links[t].append((rows, fit.equations.height + fit.prior.mean.size + own))

    def _add_injections(self, priors: list[Prior]) -> None:
        by_step = [one.fit.model.configuration.injection_key for one in self._fitted]
        keys = np.unique(np.concatenate(by_step))
        value = np.zeros((2, len(keys), len(priors)))
        noise = np.full(value.shape, np.inf)
        unusual = np.zeros(value.shape[1:])
        positions = [np.searchsorted(keys, own) for own in by_step]
        for t, (one, prior, own) in enumerate(zip(self._fitted, priors, positions)):
            metered = one.fit.model.metered(one.fit.readings)
            seen = whitened_readings(prior, metered, self._factors[t])
            value[:, own, t], noise[:, own, t] = seen.value.T, seen.variance.T
            unusual[own, t] = one.fit.prior.variance[: 2 * len(own) : 2] - 1
        lasting = np.median(unusual, axis=1) * (noise[0] == np.inf).all(axis=1)
        rows = np.stack(
            [self._add(LoadProcesses(self._times, *one, lasting)) for one in zip(value, noise)],
            axis=1,
        )
        for one, links, own in zip(self._fitted, self._links, positions):
            links.append((rows[own].ravel(), one.fit.equations.height + np.arange(2 * len(own))))

    def _by_process(self, method: str, x: Floats) -> Floats:
        return np.concatenate(
            [getattr(process, method)(x[rows]) for rows, process in self._processes]
        )

    def _by_step(self, method: str, x: Floats) -> Floats:
        by_time, result = x.T.copy(), np.zeros(x.T.shape)
        for t, (step, own) in enumerate(zip(self._steps, self._own)):
            result[t, own] = getattr(step, method)(by_time[t, own])
        return result.T

    def _conjugate_gradients(self, least_gain: float) -> Floats:
        """The preconditioner's matrix is K^-1 + observed, which gives K^-1 without forming it."""
        evidence = np.concatenate([process.evidence for _, process in self._processes])
        offsets = self._by_process("smooth", evidence)
        residual = self._by_step("gradient", offsets) - evidence
        residual += self._by_process("precision_times", offsets)
        direction, lifted, before = np.zeros(offsets.shape), np.zeros(offsets.shape), np.inf
        gains = [np.inf]
        while len(gains) < _MOST_ITERATIONS and sum(gains[-2:]) > least_gain:
            smoothed = self._by_process("smooth", residual)
            if not (size := np.sum(residual * smoothed)) > 0:
                break
            direction = smoothed + size / before * direction
            lifted = residual + size / before * lifted
            image = lifted - self._by_process("precision_times", direction)
            image += self._by_step("gain_times", direction)
            if not (curvature := np.sum(direction * image)) > 0:
                break
            offsets += size / curvature * direction
            residual -= size / curvature * image
            gains.append(size**2 / curvature)
            before = size
        self.iterations = len(gains) - 1
        return offsets

    def fit(self, t: int, limits: Iteration) -> Fit:
        """Step t at its offsets, re-linearised until the power flow holds."""
        return self._steps[t].converged(self.offsets[self._own[t], t], limits)

    @cached_property
    def _variance_from_others(self) -> Floats:
        return np.concatenate([process.variance_from_others() for _, process in self._processes])

    def for_error_bars(self, t: int) -> Fit:
        """Step t's fit with the offsets' own uncertainty in its prior.

        It counts only what each row's own meter sees at other steps, and so errs on the wide side.
        """
        step = self._steps[t]
        fit = step.fit
        variance, of_prior = step.spread(fit.variance, self._variance_from_others[self._own[t], t])
        prior = fit.prior._replace(variance=of_prior)
        wide = fit.wide_set_points.copy()
        wide[step.rows[step.rows < fit.equations.height] - fit.equations.set_points.start] = 0
        return replace(fit, variance=variance, prior=prior, wide_set_points=wide)
