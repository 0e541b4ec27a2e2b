"""Heavy tails: a Gaussian whose variance has a random factor of its own.

A law is that factor's distribution on a grid. What all else says of a row comes as the row's
Lagrange multiplier and the multiplier's variance, at the factor that the row has now.
"""

import math
from typing import NamedTuple

import numpy as np

from ..assumptions import sources
from ..assumptions.customers import TAILS
from ..linalg.arrays import Floats, Ints, side_by_side
from ..linalg.compiling import compiled, subroutine

_POINTS = 14


class Laws(NamedTuple):
    """The possible factors on the variance under each law, and their log probabilities."""

    variance: Floats  # (laws, points)
    log_weight: Floats


def _student() -> tuple[Floats, Floats]:
    """Return the variances and log weights of the customers' `TAILS`, scaled to a variance of 1."""
    variance = 0.3 * 3.0 ** np.arange(_POINTS)
    variance[-3:] *= 10.0, 1e3, 1e5
    weight = np.zeros(_POINTS)
    for share, freedom in TAILS:
        density = variance ** (-freedom / 2) * np.exp(-0.42 * freedom / variance)
        weight += share * density / density.sum()
    return variance / np.dot(weight, variance), np.log(weight)


def _set_point_law(mixture: sources.Mixture) -> tuple[Floats, Floats]:
    """Return the variances and log weights of a mixture, filled up to the laws' common length."""
    std, weight = np.transpose(mixture)
    rest = _POINTS - len(std)
    return np.pad(std**2, (0, rest), "edge"), np.append(np.log(weight), [-np.inf] * rest)


_SET_POINTS = (  # in the order of the grid's kinds of them
    sources.SOURCE_VOLTAGE,
    sources.GENERATOR_VOLTAGE,
    sources.INFEED_ANGLES,
    sources.SOURCE_UNBALANCE,
    sources.PHASOR_REFERENCE,
    sources.GENERATOR_LIMIT,
)
DEVIATION = len(_SET_POINTS)  # the law of an injection's deviation, and of a class factor
LAWS = Laws(*map(np.array, zip(*map(_set_point_law, _SET_POINTS), _student())))
MEAN_VARIANCE = np.sum(LAWS.variance * np.exp(LAWS.log_weight), axis=1)


def log_density(squared: Floats) -> Floats:
    """Return the log density of a deviation, up to a constant,
    from its square in standard deviations.
    """
    variance = LAWS.variance[DEVIATION]
    terms = LAWS.log_weight[DEVIATION] - (np.log(variance) + squared[..., None] / variance) / 2
    return np.logaddexp.reduce(terms, axis=-1)


class Update(NamedTuple):
    """The posterior of one random factor on a variance."""

    variance: Floats  # at which a Gaussian has the posterior's mean
    mean_variance: Floats  # the factor's own posterior mean, which is what error bars need
    log_evidence: Floats  # of the law, over that of the present factor
    effect: Floats  # standard deviations that the change moves a row by, or the log of its spread


_VARIANCE = LAWS.variance
_WEIGHT = np.exp(LAWS.log_weight)


@subroutine
def posterior(law: int, now: float, rows: tuple[float, float, float, float]) -> tuple[float, ...]:
    """Return an `Update` of one factor.

    `rows` are two uncorrelated multipliers, then their variances.
    """
    first, second, first_spread, second_spread = rows
    total = mean = sized = matched = largest = 0.0
    for k in range(_POINTS - 1, -1, -1):
        variance = _VARIANCE[law, k]
        change = variance - now
        a = 1 + change * first_spread
        b = 1 + change * second_spread
        a = 1 / a if a > 1e-12 else 1e12
        b = 1 / b if b > 1e-12 else 1e12
        exponent = 0.5 * change * (first * first * a + second * second * b)
        if k == _POINTS - 1:  # it grows with the variance
            largest = exponent
        weight = _WEIGHT[law, k] * math.exp(exponent - largest) * math.sqrt(a * b)
        total += weight
        mean += weight * variance
        a *= a * (first * first + 1e-6 * first_spread + 1e-100)
        b *= b * (second * second + 1e-6 * second_spread + 1e-100)
        weight *= math.sqrt(a + b)
        sized += weight
        matched += weight * variance
    return matched / sized, mean / total, largest + math.log(total)


@compiled
def _update(law: Ints, now: Floats, multiplier: Floats, spread: Floats, updates: Floats) -> None:
    for i in range(len(law)):
        first, first_spread = _admissible(multiplier[i, 0], spread[i, 0], now[i])
        second, second_spread = _admissible(multiplier[i, 1], spread[i, 1], now[i])
        rows = first, second, first_spread, second_spread
        updates[0, i], updates[1, i], updates[2, i] = posterior(law[i], now[i], rows)
        change = updates[0, i] - now[i]
        of_first = _effect(first, first_spread, change)
        of_second = _effect(second, second_spread, change)
        updates[3, i] = of_second if of_second > of_first else of_first


@subroutine
def _admissible(multiplier: float, spread: float, now: float) -> tuple[float, float]:
    """Clip a multiplier's variance, which rounding may leave below 0 or above the
    row's precision.
    """
    if spread <= 0:
        return 0.0, 0.0
    return multiplier, 1 / now if spread * now > 1 else spread


@subroutine
def _effect(multiplier: float, spread: float, change: float) -> float:
    ratio = 1 + change * spread if change * spread > 1e-12 - 1 else 1e-12
    moved = abs(multiplier * change / ratio) * math.sqrt(spread * ratio if ratio > 1 else spread)
    widened = abs(math.log(ratio)) / 4
    return widened if widened > moved else moved


def updated(law: Ints, now: Floats, multiplier: Floats, spread: Floats) -> Update:
    """Return the `Update` of each pair of rows that share a factor, whose present value is `now`.

    `multiplier` and its variance `spread` are (pairs, 2), uncorrelated.
    """
    updates = np.empty((4, len(law)))
    law, now, multiplier, spread = map(np.ascontiguousarray, (law, now, multiplier, spread))
    _update(law, now, multiplier, spread, updates)
    return Update(updates[0], updates[1], updates[2], updates[3])


class Uncorrelated(NamedTuple):
    """Pairs of multipliers, expressed along their principal axes."""

    value: Floats  # (pairs, 2), and so is the next
    variance: Floats
    axes: Floats  # (pairs, 2, 2)


def uncorrelated(multiplier: Floats, covariance: Floats) -> Uncorrelated:
    """Turn each pair so that its covariance becomes diagonal."""
    first, second = covariance.diagonal(axis1=1, axis2=2).T
    mixed = covariance[:, 0, 1]
    angle = np.arctan2(2 * mixed, first - second) / 2
    radius = np.hypot((first - second) / 2, mixed)
    axes = side_by_side(np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle))
    axes = axes.reshape(-1, 2, 2)
    variance = (first + second)[:, None] / 2 + radius[:, None] * (1, -1)
    return Uncorrelated(np.einsum("pi,pij->pj", multiplier, axes), variance, axes)
