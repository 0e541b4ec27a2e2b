"""Gaussian processes over the steps of a window, each learned from noisy observations of itself.

Both kinds are Markov, so their cost grows linearly with the window. `smooth(r)` is
(K^-1 + precision)^-1 r for the process's covariance K and the observations' precision, and `white`
is the variance of a further part that is new at each step. Arrays are (steps, rows).
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..assumptions.customers import DEVIATION_SHARES, DRIFT_MEMORY, SPREAD_WEIGHT
from ..linalg.arrays import Bools, Floats
from ..linalg.compiling import compiled

_MEMORIES = 1.5, 3.0, 6.0, 12.0, 24.0  # candidates for the drift's time constant, in steps
_LONGEST_LAG = 48
_PERSISTENT_SHARE = DEVIATION_SHARES[0]
_VARYING_SHARES = np.array(DEVIATION_SHARES[1:])
_LEAST_WHITE = 0.15  # of what varies. Less gains little, and slows the conjugate gradients


def _markov_precision(kept: Floats) -> tuple[Floats, Floats]:
    """Return the diagonal and off-diagonal of the precision,
    for unit variance and these correlations.
    """
    innovation = 1 - kept**2
    diagonal = np.ones((len(kept) + 1, *kept.shape[1:]))
    diagonal[1:] += kept**2 / innovation
    diagonal[:-1] += kept**2 / innovation
    return diagonal, -kept / innovation


@compiled
def _substitute(inverse_pivots: Floats, off: Floats, x: Floats) -> None:
    steps, rows = x.shape
    for t in range(steps):
        for row in range(rows):
            before = off[t - 1, row] * x[t - 1, row] if t else 0.0
            x[t, row] = (x[t, row] - before) * inverse_pivots[t, row]
    for t in range(steps - 2, -1, -1):
        for row in range(rows):
            x[t, row] -= off[t, row] * inverse_pivots[t, row] * x[t + 1, row]


def _pivots(diagonal: Floats, off: Floats) -> Floats:
    pivots = diagonal.copy()
    for t in range(len(off)):
        pivots[t + 1] -= off[t] ** 2 / pivots[t]
    return pivots


def _solve_tridiagonal(inverse_pivots: Floats, off: Floats, rhs: Floats) -> Floats:
    x = rhs.copy()
    _substitute(inverse_pivots, off, x)
    return x


class ProcessVariances(NamedTuple):
    """The variances of each row's persistent part, its drifting part, and its white noise."""

    persistent: Floats
    drifting: Floats
    white: Floats
    memory: float


class _Variogram(NamedTuple):
    variances: Floats  # of the drifting part, and of the white one
    memory: float
    pairs: float  # how many pairs of observations it rests on, weighted


def _variogram(times: Floats, value: Floats, noise: Floats) -> _Variogram:
    """Fit half the squared differences as white + drifting (1 - exp(-lag / memory))."""
    seen = (noise < np.inf).astype(float)
    first, second = np.triu_indices(len(times), 1)
    near = second - first <= _LONGEST_LAG
    first = first[near]
    second = second[near]
    squares = (seen * (value**2 - np.minimum(noise, 1))) @ seen.T
    total = ((squares + squares.T) / 2 - value @ value.T)[first, second]
    pairs = (seen @ seen.T)[first, second]
    lag = times[second] - times[first]
    # Near pairs say most about the next step, and far ones are many and alike.
    weight = 1 / np.maximum(lag, 1)
    best = _Variogram(_VARYING_SHARES, DRIFT_MEMORY, float(weight @ pairs))
    least_cost = np.inf
    for memory in _MEMORIES if pairs.any() else ():
        design = np.stack((-np.expm1(-lag / memory), np.ones(len(lag))))
        gram = design * (weight * pairs) @ design.T
        moment = design @ (weight * total)
        both = np.linalg.solve(gram + 1e-9 * np.trace(gram) * np.eye(2), moment)
        each_alone = np.diag(moment / gram.diagonal())
        for variances in both, *each_alone:
            cost = variances @ (gram @ variances - 2 * moment)
            if variances.min() >= 0 and cost < least_cost:
                least_cost = cost
                best = best._replace(variances=variances, memory=memory)
    return best


def _ceiling(squares: Floats, least: float) -> float:
    """Return the most that a wild row counts for,
    so that it cannot set the scale for the others.
    """
    return 25 * max(float(np.median(squares)), least) if len(squares) else np.inf


def learn_variances(
    times: Floats, value: Floats, noise: Floats, teaches: Bools | bool = True
) -> ProcessVariances:
    """Learn the variances of like processes, from the rows that teach.

    `noise` is infinite where there is no observation.
    """
    seen = noise < np.inf
    count = seen.sum(axis=0)
    value = np.where(seen, value, 0)
    mean = value.sum(axis=0) / np.maximum(count, 1)
    scatter = np.sum(np.where(seen, (value - mean) ** 2, 0), axis=0)
    freedom = np.maximum(count - 1, 0)
    metered = (count > 0) & teaches
    repeated = metered & (count > 1)
    ceiling = _ceiling(scatter[repeated] / freedom[repeated], 0.1)
    tamed = np.sqrt(np.minimum(1, ceiling * (freedom + 1) / (scatter + 1e-100)))

    varying, memory, pairs = _variogram(times, (value * tamed)[:, metered], noise[:, metered])
    trust = pairs / (pairs + SPREAD_WEIGHT)
    drifting, white = trust * varying + (1 - trust) * _VARYING_SHARES + 1e-3
    white = max(white, _LEAST_WHITE * (drifting + white))
    pooled = (np.sum((scatter * tamed**2)[metered]) + 1e-3) / (freedom[metered].sum() + 1e-3)
    volatility = (scatter / pooled + 2 * SPREAD_WEIGHT) / (freedom + 2 * SPREAD_WEIGHT)

    # A row's mean is its persistent part, plus what the other two have not averaged out.
    means = mean[metered] ** 2
    observations = count[metered]
    independent = np.minimum(observations, 1 + np.ptp(times) / (2 * memory))
    remainder = white / observations + drifting / independent
    total = np.sum(np.minimum(means, 25 + _ceiling(means, 0)) - remainder)
    persistent = (total + SPREAD_WEIGHT * _PERSISTENT_SHARE) / (len(means) + SPREAD_WEIGHT)
    own_persistent = np.maximum(mean**2 / 4, max(persistent, 0.02))
    return ProcessVariances(own_persistent, drifting * volatility, white * volatility, memory)


class LoadProcesses:
    """Independent random processes, each a persistent offset plus a drift that forgets."""

    def __init__(
        self,
        times: Floats,
        value: Floats,
        noise: Floats,
        unusual: Floats | float = 0.0,
        teaches: Bools | bool = True,
    ) -> None:
        """`unusual` is a persistent variance that readings other than the rows' own have shown."""
        persistent, drifting, self.white, memory = learn_variances(times, value, noise, teaches)
        persistent = np.maximum(persistent, unusual)
        self._before = persistent + drifting  # the variance without any observation
        self._precision = precision = 1 / (noise + self.white)
        self.evidence = precision * np.where(precision > 0, value, 0)
        diagonal, off = _markov_precision(np.exp(-np.diff(times) / memory))
        self._diagonal = diagonal[:, None] / drifting + precision
        self._off = off[:, None] / drifting
        self._inverse_pivots = 1 / _pivots(self._diagonal, self._off)
        # The share of the persistent offset that the drift does not make up for.
        self._exposed = 1 - _solve_tridiagonal(self._inverse_pivots, self._off, precision)
        self._persistent = 1 / (1 / persistent + np.sum(precision * self._exposed, axis=0))

    def smooth(self, rhs: Floats) -> Floats:
        """Return (K^-1 + precision)^-1 rhs."""
        offset = self._persistent * np.einsum("tr,tr->r", self._exposed, rhs)
        smoothed = _solve_tridiagonal(self._inverse_pivots, self._off, rhs)
        smoothed += self._exposed * offset
        return smoothed

    def precision_times(self, x: Floats) -> Floats:
        """Return the observations' precision times x."""
        return self._precision * x

    def variance_from_others(self) -> Floats:
        """Return the variance at each step, given the observations at all others."""
        backward = _pivots(self._diagonal[::-1], self._off[::-1])[::-1]
        drift = 1 / (1 / self._inverse_pivots + backward - self._diagonal)
        posterior = drift + self._exposed**2 * self._persistent
        return 1 / (1 / posterior - self._precision)

    def variance_for_error_bars(self) -> Floats:
        """Return each step's variance, where a row that is observed takes nothing from other steps.

        They know a deviation only as well as the class factor that it counts from. Were it taken as
        known, one meter would seem to give the level of the whole class.
        """
        return np.where(self._precision > 0, self._before, self.variance_from_others())


class Observations(NamedTuple):
    """The evidence that each step by itself gives on a few rows."""

    times: Floats
    information: Floats  # (steps, rows, rows)
    weighted: Floats  # (steps, rows): that times the value seen

    def sharpened(self, factor: Floats | float) -> "Observations":
        """Return the observations with `factor` times the information, at all steps or by step."""
        by_step = np.reshape(factor, (-1, 1))
        return Observations(
            self.times, by_step[..., None] * self.information, by_step * self.weighted
        )


class VectorAutoregression:
    """A few rows that are observed jointly. Each drifts within a spread, at its own rate.

    Attributes:
        deviance: -2 log likelihood of the observations, up to a constant.
    """

    def __init__(self, seen: Observations, spread: Floats, noise: Floats) -> None:
        """`spread` is each row's standard deviation, and `noise` that from step to step."""
        size = len(noise)
        self._spread = spread
        self.white = noise**2 / 2
        inflation = np.eye(size) + seen.information * self.white
        solved = np.linalg.solve(inflation, np.dstack((seen.information, seen.weighted)))
        self._precision = solved[..., :-1]
        self.evidence = solved[..., -1]
        volume = self._factorise(seen.times, noise) + np.linalg.slogdet(inflation)[1].sum()

        explained = self.smooth(self.evidence) + self.white * seen.weighted
        self.deviance = float(volume - np.sum(self.evidence * explained))

    def _factorise(self, times: Floats, noise: Floats) -> float:
        """Factorise K^-1 + precision, and return log det of K times that."""
        steps, size, _ = self._precision.shape
        variance = self._spread**2
        rate = np.minimum(noise**2 / variance, 1) / 2
        kept = np.exp(-np.maximum(rate * np.diff(times)[:, None], 1e-12))
        diagonal, off = (part / variance for part in _markov_precision(kept))
        bands = np.zeros((size + 1, steps, size))
        for below in range(size):
            bands[below, :, : size - below] = self._precision.diagonal(-below, 1, 2)
        bands[0] += diagonal
        bands[size, :-1] = off
        self._factor = scipy.linalg.cholesky_banded(bands.reshape(size + 1, -1), lower=True)
        return 2 * np.log(self._factor[0]).sum() + np.log(1 - kept**2).sum()

    def _solve(self, rhs: Floats) -> Floats:
        """Run `smooth` on rows that are ordered step by step."""
        return scipy.linalg.cho_solve_banded((self._factor, True), rhs, check_finite=False)

    def smooth(self, rhs: Floats) -> Floats:
        """Return (K^-1 + precision)^-1 rhs."""
        return self._solve(rhs.ravel()).reshape(rhs.shape)

    def precision_times(self, x: Floats) -> Floats:
        """Return the observations' precision times x."""
        return np.einsum("tij,tj->ti", self._precision, x)

    def variance_from_others(self) -> Floats:
        """Return the variance at each step, given the observations at all others."""
        steps, size = self.evidence.shape
        variance = np.zeros((steps, size))
        for t in range(steps):
            columns = self._solve(np.eye(size * steps, size, -t * size))
            posterior = columns[t * size : (t + 1) * size]
            variance[t] = np.linalg.inv(np.linalg.inv(posterior) - self._precision[t]).diagonal()
        return np.clip(variance, 0, self._spread**2)


def likeliest_noise(seen: Observations, spread: Floats, candidates: Floats) -> Floats:
    """Return the `noise` of a `VectorAutoregression`.

    First one for all rows. Only clear evidence then moves a row away from that.
    """

    def deviance(noise: Floats) -> float:
        return VectorAutoregression(seen, spread, noise).deviance

    rows = len(spread)
    noise = min((np.full(rows, common) for common in candidates), key=deviance)
    if rows == 1:
        return noise
    cost = deviance(noise)
    for row, change in itertools.product(range(rows), (3.0, 1 / 3)):
        while candidates[0] <= noise[row] * change <= candidates[-1]:
            other = noise.copy()
            other[row] *= change
            other_cost = deviance(other)
            if other_cost > cost - 2:
                break
            noise = other
            cost = other_cost
    return noise
