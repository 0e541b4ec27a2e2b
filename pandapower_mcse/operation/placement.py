"""Greedy choice of the meters that most reduce the summed variance of some targets.

A meter with rows H and noise R gains tr (H C H' + R)^-1 H C G' G C H', for covariance C and
targets G. Random sketches of G rank all candidates at once; the best are then computed exactly.
"""

from typing import NamedTuple

import numpy as np

from ..analysis.uncertainty import Posterior
from ..grid.quantities import Quantities
from ..linalg.arrays import Bools, Floats, Ints

_SKETCHES, _SHORTLIST = 48, 24
_LEAST_STD = 1e-5


class Candidates(NamedTuple):
    quantities: Quantities
    meter: Ints  # which candidate each quantity belongs to
    available: Bools  # by candidate
    noise: Floats  # by quantity, as a share of its value


def choose_meters(
    posterior: Posterior, targets: Quantities, weight: Floats, candidates: Candidates, count: int
) -> tuple[list[int], list[float]]:
    """The candidates in order, and the targets' mean weighted variance before and after each."""
    system = posterior.system
    value, rows = posterior.linearised(candidates.quantities)
    variance = system.variances(rows)
    noise = candidates.noise**2 * (value**2 + variance) + _LEAST_STD**2
    sensing, target_rows = rows.matrix(system.width), posterior.linearised(targets)[1]
    aims = target_rows.matrix(system.width).multiply(weight[:, None]).tocsr()
    total = [float(system.variances(target_rows) @ weight**2)]
    learned: Floats = np.zeros((system.width, 0))  # C has become C - learned learned'

    def covariance_times(columns: Floats) -> Floats:
        product = np.stack([system.covariance_times(column) for column in columns.T], axis=1)
        return product - learned @ (learned.T @ columns)

    def effect(meter: int) -> Floats:
        own = np.flatnonzero(candidates.meter == meter)
        cross = covariance_times(sensing[own].toarray().T)
        values, vectors = np.linalg.eigh(sensing[own] @ cross + np.diag(noise[own]))
        return cross @ (vectors / np.sqrt(np.maximum(values, noise[own].min())))

    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(weight), _SKETCHES))
    mixed = aims.T @ signs
    sketch = sensing @ covariance_times(mixed)
    chosen: list[int] = []
    available = candidates.available.copy()
    while len(chosen) < count and available.any():
        promise = np.bincount(candidates.meter, np.sum(sketch**2, axis=1) / (variance + noise))
        ranking = np.argsort(-promise, kind="stable")
        shortlist = ranking[available[ranking]][:_SHORTLIST]
        gains = [np.sum((aims @ effect(meter)) ** 2) for meter in shortlist]
        best = int(shortlist[np.argmax(gains)])
        update = effect(best)
        seen = sensing @ update
        variance = np.maximum(variance - np.sum(seen**2, axis=1), 0)
        sketch -= seen @ (update.T @ mixed)
        learned = np.hstack((learned, update))
        available[best] = False
        chosen.append(best)
        total.append(max(total[-1] - float(max(gains)), 0.0))
    return chosen, [one / len(weight) for one in total]
