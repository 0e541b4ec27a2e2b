"""As few meters as it takes for each target to be sure enough.

Targets are weighted so that a variance of 1 is enough. Meters are added for what they take off the
variances above that. Then those go again that the later ones have made needless.
"""

import numpy as np

from ..analysis.uncertainty import Posterior
from ..linalg.arrays import Floats
from .placement import (
    Candidates,
    Choice,
    Covariance,
    PlacementTargets,
    best_meter,
    random_signs,
    weighted_targets,
)

_USELESS = 1e-3  # a share of the excess: a meter that takes off less ends the search


def _excess(variance: Floats) -> float:
    return float(np.sum(np.maximum(np.sqrt(np.maximum(variance, 0)) - 1, 0)))


def _added(
    posterior: Posterior, targets: PlacementTargets, candidates: Candidates, most: int
) -> list[int]:
    covariance = Covariance(posterior, candidates)
    aims, variance = weighted_targets(posterior, targets)
    signs = random_signs(len(variance))
    candidates = candidates._replace(available=candidates.available.copy())
    chosen: list[int] = []

    def after(meter: int) -> Floats:
        return variance - np.sum((aims @ covariance.effect(meter)) ** 2, axis=1)

    while (excess := _excess(variance)) and len(chosen) < most and candidates.available.any():
        sketch = covariance.sensing @ covariance.times(aims.T @ (signs * (variance > 1)[:, None]))
        best, left = best_meter(covariance, candidates, sketch, lambda m: -_excess(after(m)))
        if excess + left < _USELESS * excess:
            break
        variance = after(best)
        covariance.learn(covariance.effect(best))
        candidates.available[best] = False
        chosen.append(best)
    return chosen


class _Subsets:
    """The targets' variances with any of some meters."""

    def __init__(
        self,
        posterior: Posterior,
        targets: PlacementTargets,
        candidates: Candidates,
        meters: list[int],
    ) -> None:
        covariance = Covariance(posterior, candidates)
        aims, self._variance = weighted_targets(posterior, targets)
        rows = np.flatnonzero(np.isin(candidates.meter, meters))
        self._meter = candidates.meter[rows]
        sensing = covariance.sensing[rows]
        cross = covariance.times(sensing.toarray().T) if len(rows) else sensing.T.toarray()
        self._among_readings = sensing @ cross + np.diag(covariance.noise[rows])
        self._with_targets = (aims @ cross).T

    def variance(self, meters: list[int]) -> Floats:
        rows = np.flatnonzero(np.isin(self._meter, meters))
        shown = self._with_targets[rows]
        among = self._among_readings[np.ix_(rows, rows)]
        return np.maximum(self._variance - np.sum(shown * np.linalg.solve(among, shown), axis=0), 0)


def enough_meters(
    posterior: Posterior, targets: PlacementTargets, candidates: Candidates, most: int
) -> Choice:
    """Choose meters until all targets are met.

    The choice's `variance` is the largest of any target, and ends above 1 if no meters suffice.
    """
    chosen = _added(posterior, targets, candidates, most)
    subsets = _Subsets(posterior, targets, candidates, chosen)
    for meter in chosen[-2::-1] if subsets.variance(chosen).max() <= 1 else ():
        others = [other for other in chosen if other != meter]
        if subsets.variance(others).max() <= 1:
            chosen = others
    largest = [subsets.variance(chosen[:count]).max() for count in range(len(chosen) + 1)]
    return Choice(chosen, np.array(largest))
