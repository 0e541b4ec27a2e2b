"""Heavy tails: a Gaussian whose variance has a random factor of its own.

A law is that factor's distribution on a grid. What all else says of a row comes as the row's
Lagrange multiplier and the multiplier's variance, at the factor that the row has now.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats, Ints, compiled

_POINTS = 14


class Laws(NamedTuple):
    variance: Floats  # (laws, points)
    log_weight: Floats


def _student() -> tuple[Floats, Floats]:
    """Of unit variance. Twelve degrees of freedom as a rule; one unit in twenty has only two."""
    variance = 0.3 * 3.0 ** np.arange(_POINTS)
    variance[-3:] *= 10.0, 1e3, 1e5
    weight = sum(
        share
        * (density := variance ** (-freedom / 2) * np.exp(-0.42 * freedom / variance))
        / density.sum()
        for share, freedom in ((0.95, 12), (0.05, 2))
    )
    return variance / np.dot(weight, variance), np.log(weight)


def _held(std: list[float], weight: list[float]) -> tuple[Floats, Floats]:
    rest = _POINTS - len(std)
    return np.pad(np.square(std), (0, rest), "edge"), np.append(np.log(weight), [-np.inf] * rest)


# A set point is met, or missed by a little or a lot. In the order of the grid's kinds of them:
_SET_POINTS = (
    _held([2e-4, 0.003, 0.008, 0.016, 0.04, 0.15], [0.45, 0.15, 0.2, 0.15, 0.049, 0.001]),  # p.u.
    _held([0.001, 0.004, 0.01, 0.04], [0.5, 0.4, 0.095, 0.005]),  # a generator's voltage
    _held([1e-4, 0.005, 0.02, 0.06, 0.5], [0.3, 0.25, 0.3, 0.149, 0.001]),  # radians
    _held([1e-6, 0.01, 0.1, 2.0], [0.6, 0.03, 0.07, 0.3]),  # the phasor units' reference
    _held([0.003, 0.03, 0.3, 3.0], [0.6, 0.39, 0.0095, 0.0005]),  # as a share of the limit
)
DEVIATION = len(_SET_POINTS)  # the law of an injection's deviation, and of a class factor
LAWS = Laws(*map(np.array, zip(*_SET_POINTS, _student())))
MEAN_VARIANCE = np.sum(LAWS.variance * np.exp(LAWS.log_weight), axis=1)


class Update(NamedTuple):
    variance: Floats  # at which a Gaussian has the posterior's mean
    mean_variance: Floats  # the factor's own posterior mean, which is what error bars need
    log_evidence: Floats  # of the law, over that of the present factor


@compiled
def _update(laws: Laws, law: Ints, now: Floats, multiplier: Floats, spread: Floats) -> Floats:
    found, log_weight = np.zeros((3, len(law))), np.zeros(_POINTS)
    size = np.zeros(_POINTS)
    for i in range(len(law)):
        largest = -np.inf
        for k in range(_POINTS):
            change = laws.variance[law[i], k] - now[i]
            log_weight[k], size[k], volume = laws.log_weight[law[i], k], 0.0, 1.0
            for j in range(multiplier.shape[1]):
                ratio = max(1 + change * spread[i, j], 1e-12)
                log_weight[k] += 0.5 * multiplier[i, j] ** 2 * change / ratio
                size[k] += (multiplier[i, j] ** 2 + 1e-6 * spread[i, j] + 1e-100) / ratio**2
                volume *= ratio
            log_weight[k] -= 0.5 * np.log(volume)
            largest = max(largest, log_weight[k])
        total = sized = 0.0
        for k in range(_POINTS):
            weight = np.exp(log_weight[k] - largest)
            total += weight
            found[1, i] += weight * laws.variance[law[i], k]
            weight *= np.sqrt(size[k])
            sized += weight
            found[0, i] += weight * laws.variance[law[i], k]
        found[0, i] /= sized
        found[1, i] /= total
        found[2, i] = largest + np.log(total)
    return found


def updated(law: Ints, now: Floats, multiplier: Floats, spread: Floats) -> Update:
    """For groups of rows that share a factor. The last two are (groups, rows), uncorrelated."""
    spread = np.clip(spread, 0, 1 / now[:, None])
    return Update(*_update(LAWS, law, now, np.where(spread > 0, multiplier, 0), spread))


def uncorrelated(multiplier: Floats, covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """Pairs of multipliers along their principal axes: values, variances, and the axes."""
    a, b, c = covariance[:, 0, 0], covariance[:, 0, 1], covariance[:, 1, 1]
    angle, radius = np.arctan2(2 * b, a - c) / 2, np.hypot((a - c) / 2, b)
    cos, sin = np.cos(angle), np.sin(angle)
    axes = np.stack((cos, -sin, sin, cos), axis=1).reshape(-1, 2, 2)
    variance = (a + c)[:, None] / 2 + radius[:, None] * (1, -1)
    return np.einsum("gi,gij->gj", multiplier, axes), variance, axes
