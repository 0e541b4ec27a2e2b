"""Greedy choice of the meters that most reduce the summed variance of some targets.

A meter with rows H and noise R gains tr (H C H' + R)^-1 H C G' G C H', for covariance C and
targets G. Random sketches of G rank all candidates at once; the best are then computed exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..analysis.uncertainty import Posterior
from ..grid.quantities import Quantities
from ..linalg.arrays import Bools, Floats, Ints

_SKETCHES = 48
_SHORTLIST = 24
_LEAST_STD = 1e-5


class Candidates(NamedTuple):
    """The meters to choose from, by what they would read."""

    quantities: Quantities
    meter: Ints  # which candidate each quantity belongs to
    available: Bools  # by candidate
    noise: Floats  # by quantity, as a share of its value


class PlacementTargets(NamedTuple):
    """The quantities that are to become surer, each times its weight."""

    quantities: Quantities
    weight: Floats


class Choice(NamedTuple):
    """The outcome."""

    meters: list[int]  # the candidates, in order
    variance: Floats  # the targets' mean, before the first and after each


class Covariance:
    """The state's covariance C as meters are added. It is C - learned learned'."""

    def __init__(self, posterior: Posterior, candidates: Candidates) -> None:
        self._system = posterior.system
        self._meter = candidates.meter
        value, rows = posterior.linearised(candidates.quantities)
        self.sensing = rows.matrix(self._system.width)  # H of all candidates
        self.variance = self._system.variances(rows)  # of their quantities
        self.noise = candidates.noise**2 * (value**2 + self.variance) + _LEAST_STD**2
        self._learned: Floats = np.zeros((self._system.width, 0))

    def times(self, columns: Floats) -> Floats:
        """Multiply these columns by the covariance C."""
        product = np.stack([self._system.covariance_times(vector) for vector in columns.T], axis=1)
        return product - self._learned @ (self._learned.T @ columns)

    def effect(self, meter: int) -> Floats:
        """Return the columns that this meter would add to `learned`."""
        rows = np.flatnonzero(self._meter == meter)
        cross = self.times(self.sensing[rows].toarray().T)
        values, vectors = np.linalg.eigh(self.sensing[rows] @ cross + np.diag(self.noise[rows]))
        return cross @ (vectors / np.sqrt(np.maximum(values, self.noise[rows].min())))

    def learn(self, effect: Floats) -> None:
        """Add a meter, by its `effect`."""
        self.variance = np.maximum(self.variance - np.sum((self.sensing @ effect) ** 2, axis=1), 0)
        self._learned = np.hstack((self._learned, effect))


def best_meter(
    covariance: Covariance, candidates: Candidates, sketch: Floats, gain: Callable[[int], float]
) -> tuple[int, float]:
    """Return the best available meter, and its gain. `sketch` is H C G' times random signs."""
    of_quantities = np.sum(sketch**2, axis=1) / (covariance.variance + covariance.noise)
    ranking = np.argsort(-np.bincount(candidates.meter, of_quantities), kind="stable")
    shortlist = ranking[candidates.available[ranking]][:_SHORTLIST]
    gains = list(map(gain, shortlist))
    return int(shortlist[np.argmax(gains)]), float(max(gains))


def random_signs(count: int) -> Floats:
    """Return random signs for a sketch of `count` targets."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, _SKETCHES))


def weighted_targets(
    posterior: Posterior, targets: PlacementTargets
) -> tuple[scipy.sparse.csr_array, Floats]:
    """Return the weighted targets' Jacobian G, and the variance of each of its rows."""
    rows = posterior.linearised(targets.quantities).jacobian
    aims = rows.matrix(posterior.system.width).multiply(targets.weight[:, None]).tocsr()
    return aims, posterior.system.variances(rows) * targets.weight**2


def choose_meters(
    posterior: Posterior, targets: PlacementTargets, candidates: Candidates, count: int
) -> Choice:
    """Choose up to `count` of the available candidates, each the best given those before it."""
    covariance = Covariance(posterior, candidates)
    aims, variance = weighted_targets(posterior, targets)
    total = [float(variance.sum())]
    sketched_aims = aims.T @ random_signs(len(variance))
    sketch = covariance.sensing @ covariance.times(sketched_aims)
    chosen: list[int] = []
    candidates = candidates._replace(available=candidates.available.copy())

    def gain(meter: int) -> float:
        return float(np.sum((aims @ covariance.effect(meter)) ** 2))

    while len(chosen) < count and candidates.available.any():
        best, gained = best_meter(covariance, candidates, sketch, gain)
        effect = covariance.effect(best)
        sketch -= (covariance.sensing @ effect) @ (effect.T @ sketched_aims)
        covariance.learn(effect)
        candidates.available[best] = False
        chosen.append(best)
        total.append(max(total[-1] - gained, 0.0))
    return Choice(chosen, np.array(total) / len(variance))
