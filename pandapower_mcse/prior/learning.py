"""What is expected of the injections before the power flow is consulted: M0 and the scaling.

Injection i injects mean_i + basis_i g + L_i z_i, with the class factors g and the deviations z_i
standard normal. L_i is lower triangular: the injection's expected size (D_row) times the P, Q
covariance (D_col) that the metered injections show.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats, compiled
from .ratings import Ratings

# How many metered injections the default spreads count for: along P, in the tilt, and across.
_WEIGHT_ALONG, _WEIGHT_TILT, _WEIGHT_ACROSS = 4.0, 1.0, 1.0
# An injection metered further from its class than this many deviations is a case of its own.
_OUTLYING = 4.0
# A factor found further out than this shows that its spread was set too narrow.
_SURPRISING_FACTOR = 2.0


class Metered(NamedTuple):
    """P and Q of each non-slack injection, (injections, 2), where a reading gives it directly."""

    value: Floats
    variance: Floats  # infinite where there is none


class Prior(NamedTuple):
    mean: Floats  # (injections, 2)
    basis: Floats  # (injections, 2, factors)
    whitening: Floats  # (injections, 2, 2): the inverse of L_i
    class_size: Floats  # the multiple of its ratings that each class's spread is based on
    stretch: Floats  # by factor, how much wider it is than in the first prior


@compiled
def _whitening(moments: Floats, deviation: Floats, noise: Floats, learn: bool) -> Floats:
    """Invert the Cholesky factor of each injection's moments, fitted to the deviations."""
    count = len(moments)
    root, z = np.zeros((count, 3)), np.zeros((count, 2))
    seen = np.zeros(count, np.int64)  # 1: P is metered, 2: Q as well
    singles, sum_of_roots = 0, 0.0
    for i in range(count):
        root[i, 0] = np.sqrt(moments[i, 0])
        root[i, 1] = moments[i, 1] / root[i, 0]
        root[i, 2] = np.sqrt(moments[i, 2] - root[i, 1] ** 2)
        if noise[i, 0] < moments[i, 0]:
            seen[i] = 2 if noise[i, 1] < root[i, 2] ** 2 else 1
            z[i, 0] = deviation[i, 0] / root[i, 0]
            z[i, 1] = (deviation[i, 1] - root[i, 1] * z[i, 0]) / root[i, 2] if seen[i] == 2 else 0
            singles += 1
            sum_of_roots += np.log(1 + z[i, 0] ** 2 + z[i, 1] ** 2)
    along, tilt, across = 1.0, 0.0, 1.0
    if learn and singles:
        # Capped at a multiple of the geometric mean, so that one gross error cannot hide itself.
        cap = 2 * _OUTLYING**2 * np.exp(sum_of_roots / singles)
        pairs, pp_all, pp, pq, qq = 0, 0.0, 0.0, 0.0, 0.0
        for i in range(count):
            weight = min(1.0, cap / (z[i, 0] ** 2 + z[i, 1] ** 2))
            pp_all += weight * z[i, 0] ** 2
            if seen[i] == 2:
                pairs += 1
                pp += weight * z[i, 0] ** 2
                pq += weight * z[i, 0] * z[i, 1]
                qq += weight * z[i, 1] ** 2
        # One degree of freedom went into the class factor.
        along = np.sqrt((_WEIGHT_ALONG + pp_all) / (_WEIGHT_ALONG + singles - 1))
        tilt = pq / (pp + _WEIGHT_TILT)
        across = np.sqrt((_WEIGHT_ACROSS + qq - tilt * pq) / (_WEIGHT_ACROSS + max(pairs - 1, 0)))
    whitening = np.zeros((count, 2, 2))
    for i in range(count):
        a, c = root[i, 0] * along, root[i, 2] * across
        b = (root[i, 1] + root[i, 2] * tilt) * along
        far = deviation[i, 0] ** 2 / (a * a + noise[i, 0])
        far = max(far, deviation[i, 1] ** 2 / (b * b + c * c + noise[i, 1]))
        # Outlier inflation: else one unusual unit would drag its whole class along.
        shrink = min(1.0, _OUTLYING / np.sqrt(far))
        whitening[i, 0, 0], whitening[i, 1, 1] = shrink / a, shrink / c
        whitening[i, 1, 0] = -shrink * b / (a * c)
    return whitening


def metered_sizes(ratings: Ratings, metered: Metered) -> Floats:
    """By class, how much larger than guessed the unrated units are at their meters."""
    size = np.ones(len(ratings.rated))
    guess = np.abs(ratings.mean[:, 0])
    for unrated in np.flatnonzero(~ratings.rated):
        alone = (guess[:, unrated] > 0.9 * guess.sum(axis=1)) & (metered.variance[:, 0] < np.inf)
        ratio = np.abs(metered.value[alone, 0]) / guess[alone, unrated]
        if len(ratio) > 2 and ratio.max() > 0:
            upper = np.sort(ratio)[(3 * len(ratio)) // 4 - 1]
            size[unrated] = max(np.minimum(ratio, 10 * upper).mean(), 1e-3)
    return size


def _moments(ratings: Ratings, size: Floats) -> Floats:
    flat = ratings.class_moments.reshape(ratings.fixed_moments.size, len(size))
    return (flat @ size**2).reshape(-1, 3) + ratings.fixed_moments


def first_prior(ratings: Ratings, metered: Metered) -> Prior:
    """The prior before the class factors are known."""
    size = metered_sizes(ratings, metered) if ratings.class_size is None else ratings.class_size
    scaled = ratings.mean * size
    flat = scaled.reshape(2 * len(scaled), len(size))
    basis = (flat @ ratings.mixing).reshape(len(scaled), 2, ratings.mixing.shape[1])
    guess = np.abs(ratings.mean[:, 0]) + 1e-300
    basis[:, 1] += ratings.reactive * (guess @ size / guess.sum(axis=1))[:, None]
    mean = scaled.sum(axis=2)
    whitening = _whitening(_moments(ratings, size), metered.value - mean, metered.variance, False)
    return Prior(mean, basis, whitening, size, np.ones(basis.shape[2]))


def learned_prior(ratings: Ratings, metered: Metered, first: Prior, factors: Floats) -> Prior:
    """The prior with spreads that follow the metered injections and the first prior's factors."""
    size = class_sizes(ratings, first, factors)
    deviation = metered.value - expected(first, factors)
    whitening = _whitening(_moments(ratings, size), deviation, metered.variance, True)
    stretch = np.maximum(np.abs(factors) / _SURPRISING_FACTOR, 1)
    return Prior(first.mean, first.basis * stretch, whitening, size, stretch)


def sized_prior(ratings: Ratings, first: Prior, factors: Floats) -> Prior:
    """The first prior with spreads that follow the factors, and nothing else learned."""
    size = class_sizes(ratings, first, factors)
    whitening = _whitening(_moments(ratings, size), 0 * first.mean, 0 * first.mean, False)
    return first._replace(whitening=whitening, class_size=size)


@compiled
def whitened(whitening: Floats, deviation: Floats) -> Floats:
    z = np.zeros(deviation.shape)
    for i in range(len(z)):
        for j in range(2):
            z[i, j] = whitening[i, j, 0] * deviation[i, 0] + whitening[i, j, 1] * deviation[i, 1]
    return z


def whitened_readings(prior: Prior, metered: Metered, factors: Floats) -> Metered:
    """The deviations z that the meters show. The second needs both P and Q."""
    unread = metered.variance == np.inf
    variance = whitened(prior.whitening**2, np.where(unread, 0, metered.variance))
    variance[unread], variance[unread[:, 0]] = np.inf, np.inf
    return Metered(whitened(prior.whitening, metered.value - expected(prior, factors)), variance)


def class_sizes(ratings: Ratings, first: Prior, factors: Floats) -> Floats:
    squared = (1 + ratings.mixing @ factors) ** 2
    # A class that seems idle may be so only on balance.
    return first.class_size * np.sqrt(squared + 0.04 * squared.sum() / max(len(squared), 1) + 1e-3)


def expected(prior: Prior, factors: Floats) -> Floats:
    """M0's columns P and Q."""
    flat = prior.basis.reshape(prior.mean.size, len(factors))
    return prior.mean + (flat @ factors).reshape(-1, 2)
