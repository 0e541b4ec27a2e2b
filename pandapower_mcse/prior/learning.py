"""What is expected of the injections before the power flow is consulted: M0 and the scaling.

Injection i is mean_i + basis_i g + L_i z_i. The class factors g of its island and its deviation
z_i have unit variance and heavy tails. L_i is lower triangular: its expected size (D_row) times
the P, Q covariance (D_col) that the metered injections of the island show.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats, Ints, compiled
from .ratings import Ratings
from .tails import DEVIATION, Update, updated

# How many metered injections the default spreads count for: along P, in the tilt, and across.
_WEIGHT_ALONG, _WEIGHT_TILT, _WEIGHT_ACROSS = 4.0, 1.0, 1.0
_TRUST_IN_HISTORY = 10.0  # times those, for spreads that were measured
_LARGEST_SQUARE = 100.0  # that one metered deviation counts for in the error bars of the others


class Metered(NamedTuple):
    """P and Q of each non-slack injection, (injections, 2), where a reading gives it directly."""

    value: Floats
    variance: Floats  # infinite where there is none


class Prior(NamedTuple):
    """Its rows are two for each injection, then one for each island and factor."""

    mean: Floats  # (injections, 2)
    basis: Floats  # (injections, 2, factors)
    whitening: Floats  # (injections, 2, 2): the inverse of L_i
    island: Ints
    class_size: Floats  # (islands, classes): the multiple of the ratings that spreads are based on
    variance: Floats  # by row: that of the Gaussian that stands in for its heavy tails
    doubt: Floats  # by injection, a factor on the variance for the error bars: few meters taught it


@compiled
def _whitening(moments: Floats, island: Ints, shape: Floats) -> Floats:
    """The inverse Cholesky factors, with each island's [along, tilt, across] applied."""
    whitening = np.zeros((len(moments), 2, 2))
    for i in range(len(moments)):
        a = np.sqrt(moments[i, 0])
        b = moments[i, 1] / a
        c = np.sqrt(moments[i, 2] - b * b)
        along, tilt, across = shape[island[i], 0], shape[island[i], 1], shape[island[i], 2]
        a, b, c = a * along, (b + c * tilt) * along, c * across
        whitening[i, 0, 0], whitening[i, 1, 0], whitening[i, 1, 1] = 1 / a, -b / (a * c), 1 / c
    return whitening


@compiled
def _whitened(whitening: Floats, deviation: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """The deviations z that the meters show, and their noise. The second needs both P and Q."""
    z, variance = np.zeros(noise.shape), np.zeros(noise.shape)
    for i in range(len(z)):
        for j in range(2):
            if max(noise[i, 0], noise[i, j]) == np.inf:
                variance[i, j] = np.inf
                continue
            for k in range(j + 1):
                z[i, j] += whitening[i, j, k] * deviation[i, k]
                variance[i, j] += whitening[i, j, k] ** 2 * noise[i, k]
    return z, variance


def whitened_readings(prior: Prior, metered: Metered, factors: Floats) -> Metered:
    deviation = metered.value - expected(prior, factors)
    return Metered(*_whitened(prior.whitening, deviation, metered.variance))


def _tails(seen: Metered) -> Update:
    """By injection, from its own meter."""
    precision, ones = 1 / (1 + seen.variance), np.ones(len(seen.value))
    return updated(np.full(len(ones), DEVIATION), ones, seen.value * precision, precision)


def _shape(
    seen: Metered, variance: Floats, island: Ints, islands: int, trust: float
) -> tuple[Floats, Floats]:
    """[along, tilt, across] by island from the precise meters, and how many of those there are."""
    (p, q), (single, pair) = seen.value.T, (seen.variance < 1).T
    pair = pair & single
    terms = (
        single,
        single * p * p / variance,
        pair,
        *(pair * x / variance for x in (p * p, p * q, q * q)),
    )
    singles, pp_all, pairs, pp, pq, qq = (np.bincount(island, x, islands) for x in terms)
    # One degree of freedom went into the class factor.
    count = trust * _WEIGHT_ALONG + np.maximum(singles - 1, 0)
    along, tilt = (
        np.sqrt((trust * _WEIGHT_ALONG + pp_all) / count),
        pq / (pp + trust * _WEIGHT_TILT),
    )
    across = (trust * _WEIGHT_ACROSS + qq - tilt * pq) / (
        trust * _WEIGHT_ACROSS + np.maximum(pairs - 1, 0)
    )
    return np.stack((along, tilt, np.sqrt(across)), axis=1), count


def metered_sizes(ratings: Ratings, metered: Metered) -> Floats:
    """By island and class, how much larger than guessed the unrated units are at their meters."""
    size = np.ones((ratings.islands, len(ratings.rated)))
    for unrated in np.flatnonzero(~ratings.rated):
        guess = np.abs(ratings.mean[:, 0])
        alone = (guess[:, unrated] > 0.9 * guess.sum(axis=1)) & (metered.variance[:, 0] < np.inf)
        ratios = np.abs(metered.value[alone, 0]) / guess[alone, unrated]
        for island in np.unique(ratings.island[alone]):
            ratio = ratios[ratings.island[alone] == island]
            if len(ratio) > 2 and ratio.max() > 0:
                upper = np.sort(ratio)[(3 * len(ratio)) // 4 - 1]
                size[island, unrated] = max(np.minimum(ratio, 10 * upper).mean(), 1e-3)
    return size


def _moments(ratings: Ratings, size: Floats) -> Floats:
    own = (size**2)[ratings.island]
    return np.einsum("imc,ic->im", ratings.class_moments, own) + ratings.fixed_moments


def _plain_whitening(ratings: Ratings, size: Floats) -> Floats:
    return _whitening(
        _moments(ratings, size), ratings.island, np.tile((1.0, 0.0, 1.0), (len(size), 1))
    )


def first_prior(ratings: Ratings, metered: Metered) -> Prior:
    """The prior before the class factors are known."""
    size = metered_sizes(ratings, metered) if ratings.class_size is None else ratings.class_size
    own, factors = size[ratings.island], ratings.mixing.shape[1]
    scaled = ratings.mean * own[:, None]
    flat = scaled.reshape(2 * len(scaled), size.shape[1])
    basis = (flat @ ratings.mixing).reshape(len(scaled), 2, factors)
    guess = np.abs(ratings.mean[:, 0]) + 1e-300
    basis[:, 1] += ratings.reactive * (np.sum(guess * own, axis=1) / guess.sum(axis=1))[:, None]
    mean, whitening = scaled.sum(axis=2), _plain_whitening(ratings, size)
    if ratings.learned is not None:
        mean += ratings.learned.mean
        basis[..., -ratings.learned.basis.shape[2] :] += ratings.learned.basis
    rows = np.flatnonzero(metered.variance[:, 0] < np.inf)
    seen = _whitened(whitening[rows], (metered.value - mean)[rows], metered.variance[rows])
    variance = np.ones(mean.size + len(size) * factors)
    variance[: mean.size].reshape(-1, 2)[rows] = _tails(Metered(*seen)).variance[:, None]
    return Prior(mean, basis, whitening, ratings.island, size, variance, np.ones(len(mean)))


def learned_prior(
    ratings: Ratings,
    metered: Metered,
    first: Prior,
    now: Prior,
    factors: Floats,
    covariance: Floats,
) -> Prior:
    """With spreads that follow the meters, and the factors that a fit with `now` has found."""
    size = class_sizes(ratings, first, factors)
    moments, rows = _moments(ratings, size), np.flatnonzero(metered.variance[:, 0] < np.inf)
    deviation, island = (metered.value - expected(first, factors))[rows], ratings.island[rows]

    def seen_with(shape: Floats) -> Metered:
        whitening = _whitening(moments[rows], island, shape)
        return Metered(*_whitened(whitening, deviation, metered.variance[rows]))

    plain = seen_with(np.tile((1.0, 0.0, 1.0), (len(size), 1)))
    own, teaches = _tails(plain), ratings.teaches[rows]
    teaching = plain._replace(variance=np.where(teaches[:, None], plain.variance, np.inf))
    trust = 1.0 if ratings.learned is None else _TRUST_IN_HISTORY
    for _ in range(2):
        shape, count = _shape(teaching, own.variance, island, len(size), trust)
        own = _tails(z := seen_with(shape))
    variance, units = np.ones(len(first.variance)), first.mean.size
    variance[:units].reshape(-1, 2)[rows] = own.variance[:, None]
    before, left = now.variance[units:], covariance.diagonal(axis1=1, axis2=2).ravel()
    of_factors = (factors / before)[:, None], ((before - left) / before**2)[:, None]
    variance[units:] = updated(np.full(len(left), DEVIATION), before, *of_factors).variance
    whitening = _whitening(moments, ratings.island, shape)
    # Sums of many unread injections feel the tails that the spread was made robust against.
    squares = np.minimum(z.value[:, 0] ** 2, _LARGEST_SQUARE) * (z.variance[:, 0] < 1) * teaches
    tails = np.maximum((trust * _WEIGHT_ALONG + np.bincount(island, squares, len(size))) / count, 1)
    # And a class may be larger than its factor's best guess. Half of that calibrates best.
    unsure = first.class_size**2 * np.sum(ratings.mixing @ covariance * ratings.mixing, axis=2)
    larger = _moments(ratings, np.sqrt(size**2 + np.maximum(unsure, 0) / 2))[:, 0] / moments[:, 0]
    doubt = (tails * count / (count - 1))[ratings.island] * larger
    doubt[rows] = np.maximum(doubt[rows], own.mean_variance / own.variance)
    return first._replace(whitening=whitening, class_size=size, variance=variance, doubt=doubt)


def sized_prior(ratings: Ratings, first: Prior, factors: Floats) -> Prior:
    """The first prior with spreads that follow the factors, and nothing else learned."""
    size = class_sizes(ratings, first, factors)
    return first._replace(whitening=_plain_whitening(ratings, size), class_size=size)


def class_sizes(ratings: Ratings, first: Prior, factors: Floats) -> Floats:
    mixing = ratings.mixing
    squared = (1 + factors.reshape(ratings.islands, mixing.shape[1]) @ mixing.T) ** 2
    # A class that seems idle may be so only on balance.
    floor = 0.04 * squared.sum(axis=1, keepdims=True) / max(len(mixing), 1) + 1e-3
    return first.class_size * np.sqrt(squared + floor)


def expected(prior: Prior, factors: Floats) -> Floats:
    """M0's columns P and Q."""
    own = factors.reshape(len(prior.class_size), prior.basis.shape[2])[prior.island]
    return prior.mean + np.einsum("ijf,if->ij", prior.basis, own)
