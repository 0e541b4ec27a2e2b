"""The joint fit of a window: the snapshot's model at each step, with a prior that spans time.

Each row of a step's prior (a port's deviation along P and across it, a class factor, a slack's
magnitude) is centred on an offset u that is correlated over time, and keeps a white variance w.
For given offsets the steps are separate snapshots. Eliminating those leaves

    (K^-1 + Lambda) u = b,    Lambda = (1 - P C P' / w) / w at each step,

with P the step's prior rows and C its covariance. Conjugate gradients solve this, preconditioned
by the same problem with only what each row's own meter sees.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Ints
from .chains import Customers, Wanderers
from .equations import SLACK_HELD, SLACK_RELEASED
from .fitting import converge, with_currents
from .gaussian import Fit
from .newton import Iteration
from .prior import Prior, first_prior, sized_prior, whitened_readings

_FACTOR_PACES = np.geomspace(0.003, 0.73, 6)
_SLACK_PACES = np.geomspace(2e-5, 2e-2, 10)  # p.u.
GAIN = 0.05  # of chi-square for each step, below which further iterations are not worth it
_MOST_ITERATIONS = 300


class Moment(NamedTuple):
    """One step, fitted alone. Keys tell the same port or slack at another step."""

    fit: Fit
    time: float
    port_keys: Ints
    slack_keys: Ints
    first: Prior
    covariance: Floats  # of the factors, then the slacks' magnitudes

    @classmethod
    def of(cls, fit: Fit, time: float, port_keys: Ints, slack_keys: Ints) -> "Moment":
        equations, system = fit.equations, fit.factorised()
        columns = np.append(
            equations.width + np.arange(fit.model.factor_count), 2 * equations.grid.slack.node + 1
        )
        units = np.zeros((len(columns), system.width))
        units[np.arange(len(columns)), columns] = 1
        covariance = np.array([system.covariance_times(unit)[columns] for unit in units])
        first = first_prior(equations.ports, equations.metered(fit.readings))
        return cls(fit, time, port_keys, slack_keys, first, covariance)


class _Step:
    """A moment's least-squares problem, as a function of its offsets."""

    def __init__(self, fit: Fit, rows: Ints, white: Floats) -> None:
        """`rows` are those of the equations, then those of the prior, that have offsets."""
        self.fit, self.rows = fit, rows
        self.variance, fit.prior_variance = self.spread(fit.equations.variance(fit.readings), white)
        self._white = white * np.where(rows < fit.equations.height, 1, fit.loosening)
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

    def push(self, offset: Floats) -> Floats:
        """b - Lambda offset."""
        return self._solve(offset)[1] / self._white

    def resist(self, change: Floats) -> Floats:
        """Lambda change."""
        force = self._own.transposed_times(change / self._white, self._system.width)
        return (change - self._own.times(self._system.covariance_times(force))) / self._white

    def settle(self, offset: Floats, limits: Iteration) -> Fit:
        fit = self.fit
        fit.shift = np.zeros(len(self._target))
        fit.shift[self.rows] = offset
        step = self._solve(offset)[0][: fit.equations.width]
        converge(fit, self._start + step, self.variance, limits, last_step=step)
        return fit


class JointFit:
    def __init__(self, moments: list[Moment], gain: float = GAIN) -> None:
        self._moments = moments
        times = np.array([moment.time for moment in moments])
        self._times = (times - times[0]) / (np.median(np.diff(times)) if len(times) > 1 else 1)
        self._chains: list[tuple[slice, Customers | Wanderers]] = []
        # For each step: which rows of the chains are its own, and which of its rows they are.
        self._links: list[list[tuple[Ints, Ints]]] = [[] for _ in moments]
        self._height = 0
        self._add_slacks()
        priors = self._add_factors()
        self._add_ports(priors)
        white = np.concatenate([np.zeros(0), *(chain.white for _, chain in self._chains)])
        self._own, self._steps = [], []
        for moment, links, prior in zip(moments, self._links, priors):
            own, rows = (np.concatenate(part) for part in zip(*links))
            fit = replace(moment.fit, prior=prior, iterations=0)
            self._own.append(own)
            self._steps.append(_Step(fit, rows, white[own]))
        self.offsets = self._conjugate_gradients(gain * len(moments))

    def _add(self, chain: Customers | Wanderers) -> Ints:
        first, self._height = self._height, self._height + len(chain.white)
        self._chains.append((slice(first, self._height), chain))
        return np.arange(first, self._height)

    def _add_slacks(self) -> None:
        """Those that some step reads or contradicts. The others stay at their set points."""
        steps = len(self._moments)
        sightings: dict[int, Floats] = {}
        for t, moment in enumerate(self._moments):
            fit, equations = moment.fit, moment.fit.equations
            own_variance = fit.variance[equations.slack_rows]
            variance = moment.covariance.diagonal()[fit.model.factor_count :]
            offset = -fit.residual()[equations.slack_rows]
            for i in np.flatnonzero(own_variance != SLACK_HELD**2):
                seen = sightings.setdefault(moment.slack_keys[i], np.zeros((2, steps)))
                blur = max(variance[i], 1e-12)
                seen[:, t] = max(1 / blur - 1 / own_variance[i], 0), offset[i] / blur
        for key, (information, pull) in sightings.items():
            spread = np.array([SLACK_RELEASED])
            row = self._add(
                Wanderers(
                    self._times, information[:, None, None], pull[:, None], spread, _SLACK_PACES
                )
            )
            for moment, links in zip(self._moments, self._links):
                own = moment.fit.equations.slack_rows[moment.slack_keys == key]
                links.append((row.repeat(len(own)), own))

    def _add_factors(self) -> list[Prior]:
        """Returns each step's prior, with spreads that follow the smoothed factors."""
        priors = [moment.first for moment in self._moments]
        counts = np.array([moment.fit.model.factor_count for moment in self._moments])
        self._factors = [np.zeros(0)] * len(counts)
        for count in np.unique(counts[counts > 0]):
            members = np.flatnonzero(counts == count)
            fits = [self._moments[t].fit for t in members]
            stretch = np.array([fit.prior.stretch for fit in fits])
            covariance = np.array([self._moments[t].covariance[:count, :count] for t in members])
            precision = np.linalg.inv(covariance + 1e-8 * np.eye(count))
            information, pull = (
                np.zeros((len(counts), count, count)),
                np.zeros((len(counts), count)),
            )
            own = np.eye(count) / np.array([fit.loosening for fit in fits])[:, None, None]
            values, vectors = np.linalg.eigh(precision - own)
            seen = vectors * np.maximum(values, 0)[:, None] @ vectors.transpose(0, 2, 1)
            information[members] = seen / stretch[:, :, None] / stretch[:, None]
            pull[members] = (
                np.einsum("tij,tj->ti", precision, [fit.factors for fit in fits]) / stretch
            )
            chain = Wanderers(
                self._times, information, pull, np.median(stretch, axis=0), _FACTOR_PACES
            )
            rows, smoothed = self._add(chain), chain.smooth(chain.evidence)
            for t, fit in zip(members, fits):
                self._factors[t] = smoothed[:, t]
                priors[t] = sized_prior(fit.equations.ports, priors[t], smoothed[:, t])
                last = fit.equations.height + fit.model.prior_height
                self._links[t].append((rows, np.arange(last - count, last)))
        return priors

    def _add_ports(self, priors: list[Prior]) -> None:
        keys = np.unique(np.concatenate([moment.port_keys for moment in self._moments]))
        value, noise = (
            np.zeros((2, len(keys), len(priors))),
            np.full((2, len(keys), len(priors)), np.inf),
        )
        positions = [np.searchsorted(keys, moment.port_keys) for moment in self._moments]
        for t, (moment, prior, own) in enumerate(zip(self._moments, priors, positions)):
            metered = moment.fit.equations.metered(moment.fit.readings)
            seen = whitened_readings(prior, metered, self._factors[t])
            value[:, own, t], noise[:, own, t] = seen.value.T, seen.variance.T
        rows = np.stack(
            [self._add(Customers(self._times, *one)) for one in zip(value, noise)], axis=1
        )
        for moment, links, own in zip(self._moments, self._links, positions):
            links.append((rows[own].ravel(), moment.fit.equations.height + np.arange(2 * len(own))))

    def _by_chain(self, method: str, x: Floats) -> Floats:
        return np.concatenate([getattr(chain, method)(x[rows]) for rows, chain in self._chains])

    def _by_step(self, method: str, x: Floats) -> Floats:
        by_time, result = x.T.copy(), np.zeros(x.T.shape)
        for t, (step, own) in enumerate(zip(self._steps, self._own)):
            result[t, own] = getattr(step, method)(by_time[t, own])
        return result.T

    def _conjugate_gradients(self, least_gain: float) -> Floats:
        """The preconditioner's matrix is K^-1 + sighted, which gives K^-1 without forming it."""
        evidence = np.concatenate([chain.evidence for _, chain in self._chains])
        offsets = self._by_chain("smooth", evidence)
        residual = self._by_step("push", offsets) - evidence + self._by_chain("sighted", offsets)
        direction, lifted, before = np.zeros(offsets.shape), np.zeros(offsets.shape), np.inf
        gains = [np.inf]
        while len(gains) < _MOST_ITERATIONS and sum(gains[-2:]) > least_gain:
            smoothed = self._by_chain("smooth", residual)
            if not (size := np.sum(residual * smoothed)) > 0:
                break
            direction, lifted = (
                smoothed + size / before * direction,
                residual + size / before * lifted,
            )
            image = (
                lifted - self._by_chain("sighted", direction) + self._by_step("resist", direction)
            )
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
        return self._steps[t].settle(self.offsets[self._own[t], t], limits)

    @cached_property
    def _variance_from_others(self) -> Floats:
        return np.concatenate([chain.variance_from_others() for _, chain in self._chains])

    def for_error_bars(self, t: int) -> Fit:
        """Step t's fit with the offsets' own uncertainty in its prior.

        It counts only what each row's own meter sees at other steps, and so errs on the wide side.
        """
        step = self._steps[t]
        fit = step.fit
        variance, of_prior = step.spread(fit.variance, self._variance_from_others[self._own[t], t])
        return replace(fit, variance=variance, prior_variance=of_prior)
