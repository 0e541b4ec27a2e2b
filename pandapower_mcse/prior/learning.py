"""What is expected of the injections before the power flow is consulted: M0 and the scaling.

Injection i is mean_i + basis_i g + L_i z_i. The class factors g of its island and its deviation
z_i have unit variance and heavy tails. L_i is lower triangular: its expected size (D_row) times
the P, Q covariance (D_col) that the metered injections of the island show.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..linalg.arrays import Bools, Floats, Ints, compiled
from .ratings import Ratings
from .tails import DEVIATION, posterior

# How many metered injections the default spreads count for: along P, in the tilt, and across.
_WEIGHT_ALONG, _WEIGHT_TILT, _WEIGHT_ACROSS = 4.0, 1.0, 1.0
_TRUST_IN_HISTORY = 10.0  # times those, for spreads that were measured
_LARGEST_SQUARE = 100.0  # that one metered deviation counts for in the error bars of the others
SHAPE_ROUNDS = (
    2  # in which the P, Q covariance and the metered units' own variances follow each other
)
SUMS = 11  # the columns of `fit_to_meters`' scratch space
_LAW: Any = np.int64(DEVIATION)  # numba would compile `posterior` again for a plain constant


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


class Spreads(NamedTuple):
    """What the loops below need of the `Ratings`."""

    class_moments: Floats
    fixed_moments: Floats
    mixing: Floats
    teaches: Bools
    trust: float

    @classmethod
    def of(cls, ratings: Ratings) -> "Spreads":
        trust = 1.0 if ratings.learned is None else _TRUST_IN_HISTORY
        return cls(
            ratings.class_moments, ratings.fixed_moments, ratings.mixing, ratings.teaches, trust
        )


@compiled
def follow_factors(
    mixing: Floats, first_size: Floats, factors: Floats, covariance: Floats,
    variance: Floats, size: Floats, unsure: Floats,
) -> float:  # fmt: skip
    """Fills each class's `size` and the variance of that. Updates the factors' `variance`, and
    returns the most that one has grown.
    """
    (classes, count), growth = mixing.shape, 0.0
    for k in range(len(size)):
        floor = 1e-3  # a class that seems idle may be so only on balance
        for c in range(classes):
            level, spread = 1.0, 0.0
            for f in range(count):
                level += mixing[c, f] * factors[k * count + f]
                for other in range(count):
                    spread += mixing[c, f] * covariance[k, f, other] * mixing[c, other]
            size[k, c], floor = level * level, floor + 0.04 * level * level / classes
            unsure[k, c] = first_size[k, c] * first_size[k, c] * spread if spread > 0 else 0.0
        for c in range(classes):
            size[k, c] = first_size[k, c] * math.sqrt(size[k, c] + floor)
        for f in range(count):
            now, left = variance[k * count + f], covariance[k, f, f]
            spread = (now - left) / (now * now) if left > 0 else 1 / now
            rows = (
                (factors[k * count + f] / now, 0.0, spread, 0.0)
                if spread > 0
                else (0.0, 0.0, 0.0, 0.0)
            )
            variance[k * count + f] = posterior(_LAW, now, rows)[0]
            if variance[k * count + f] > growth * now:
                growth = variance[k * count + f] / now
    return growth


@compiled
def whiten(
    class_moments: Floats, fixed_moments: Floats, island: Ints, size: Floats, unsure: Floats,
    whitening: Floats, doubt: Floats,
) -> None:  # fmt: skip
    """Fills the last two, from the classes' sizes alone."""
    for i in range(len(island)):
        pp, pq, qq, more = fixed_moments[i, 0], fixed_moments[i, 1], fixed_moments[i, 2], 0.0
        for c in range(size.shape[1]):
            square = size[island[i], c] * size[island[i], c]
            pp += class_moments[i, 0, c] * square
            pq += class_moments[i, 1, c] * square
            qq += class_moments[i, 2, c] * square
            more += class_moments[i, 0, c] * unsure[island[i], c]
        slope, across = pq / pp, 1 / math.sqrt(qq - pq * pq / pp)
        whitening[i, 0, 0], whitening[i, 0, 1] = 1 / math.sqrt(pp), 0.0
        whitening[i, 1, 0], whitening[i, 1, 1] = -slope * across, across
        # A class may be larger than its factor's best guess. Half of that calibrates best.
        doubt[i] = 1 + 0.5 * more / pp


@compiled
def fit_to_meters(
    metered: Metered, teaches: Bools, trust: float, factors: Floats, rounds: int, prior: Prior,
    sums: Floats,
) -> None:  # fmt: skip
    """Gives each metered injection its variance. With `rounds`, the precise meters also shape the
    prior's whitening and doubt: along P, in the tilt of Q, and across.

    `sums` has by island what those meters show, then the shape and how many meters it rests on.
    """
    (value, noise), (mean, basis, whitening, island, _, variance, doubt) = metered, prior
    count = basis.shape[2]
    for turn in range(rounds + 1):
        for k in range(len(sums)):
            some = 1.0 if turn else 0.0
            singles, pairs = sums[k, 0] * some, sums[k, 2] * some
            # One degree of freedom went into the class factor.
            sums[k, 10] = trust * _WEIGHT_ALONG + (singles - 1 if singles > 1 else 0.0)
            sums[k, 7] = math.sqrt((trust * _WEIGHT_ALONG + sums[k, 1] * some) / sums[k, 10])
            sums[k, 8] = sums[k, 4] * some / (sums[k, 3] + trust * _WEIGHT_TILT)
            across = trust * _WEIGHT_ACROSS + (sums[k, 5] - sums[k, 8] * sums[k, 4]) * some
            sums[k, 9] = math.sqrt(
                across / (trust * _WEIGHT_ACROSS + (pairs - 1 if pairs > 1 else 0.0))
            )
            for j in range(7):
                sums[k, j] = 0.0
        for i in range(len(island)):
            variance[2 * i] = variance[2 * i + 1] = 1.0
            if noise[i, 0] == math.inf:
                continue
            k, p, q = island[i], value[i, 0] - mean[i, 0], value[i, 1] - mean[i, 1]
            for f in range(count):
                p -= basis[i, 0, f] * factors[k * count + f]
                q -= basis[i, 1, f] * factors[k * count + f]
            a, b, c = whitening[i, 0, 0], whitening[i, 1, 0], whitening[i, 1, 1]
            along, tilted, across = (
                a / sums[k, 7],
                (b - sums[k, 8] * a) / sums[k, 9],
                c / sums[k, 9],
            )
            first = 1 / (1 + along * along * noise[i, 0])
            second = 1 / (1 + tilted * tilted * noise[i, 0] + across * across * noise[i, 1])
            rows = along * p * first, (tilted * p + across * q) * second, first, second
            own, mean_variance, _ = posterior(_LAW, 1.0, rows)
            # The second holds the meter's own doubt until the end.
            variance[2 * i], variance[2 * i + 1] = own, mean_variance / own
            if not teaches[i]:
                continue
            if first > 0.5:
                square = along * along * p * p
                sums[k, 6] += square if square < _LARGEST_SQUARE else _LARGEST_SQUARE
            if a * a * noise[i, 0] < 1:
                p, q = a * p, b * p + c * q
                sums[k, 0] += 1
                sums[k, 1] += p * p / own
                if b * b * noise[i, 0] + c * c * noise[i, 1] < 1:
                    sums[k, 2] += 1
                    sums[k, 3] += p * p / own
                    sums[k, 4] += p * q / own
                    sums[k, 5] += q * q / own
    for i in range(len(island)):
        k, own = island[i], variance[2 * i + 1]
        variance[2 * i + 1] = variance[2 * i]
        if rounds:
            whitening[i, 1, 0] = (whitening[i, 1, 0] - sums[k, 8] * whitening[i, 0, 0]) / sums[k, 9]
            whitening[i, 0, 0] /= sums[k, 7]
            whitening[i, 1, 1] /= sums[k, 9]
            # Sums of many unread injections feel the tails that the spread was made robust against.
            tails = trust * _WEIGHT_ALONG + sums[k, 6]
            doubt[i] *= (tails if tails > sums[k, 10] else sums[k, 10]) / (sums[k, 10] - 1)
            if own > doubt[i]:
                doubt[i] = own


def whitened_readings(prior: Prior, metered: Metered, factors: Floats) -> Metered:
    """The deviations z that the meters show, and their noise. The second needs both P and Q."""
    unread = np.maximum.accumulate(metered.variance == np.inf, axis=1)
    z = np.einsum("ijk,ik->ij", prior.whitening, metered.value - expected(prior, factors))
    noise = np.einsum("ijk,ik->ij", prior.whitening**2, np.where(unread, 0, metered.variance))
    return Metered(np.where(unread, 0, z), np.where(unread, np.inf, noise))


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


def _whitened(ratings: Ratings, size: Floats, unsure: Floats) -> tuple[Floats, Floats]:
    whitening, doubt = np.empty((len(ratings.island), 2, 2)), np.empty(len(ratings.island))
    whiten(
        ratings.class_moments, ratings.fixed_moments, ratings.island, size, unsure, whitening, doubt
    )
    return whitening, doubt


def rated_prior(ratings: Ratings, metered: Metered) -> Prior:
    """From the ratings alone. The meters only give a size to classes that have none."""
    size = metered_sizes(ratings, metered) if ratings.class_size is None else ratings.class_size
    scaled, reactive, factors = ratings.mean, ratings.reactive, ratings.mixing.shape[1]
    if ratings.class_size is not None or not ratings.rated.all():
        own, guess = size[ratings.island], np.abs(ratings.mean[:, 0]) + 1e-300
        scaled = scaled * own[:, None]
        reactive = reactive * (np.sum(guess * own, axis=1) / guess.sum(axis=1))[:, None]
    flat = scaled.reshape(2 * len(scaled), size.shape[1])
    mean, basis = scaled.sum(axis=2), (flat @ ratings.mixing).reshape(len(scaled), 2, factors)
    basis[:, 1] += reactive
    if ratings.learned is not None:
        mean += ratings.learned.mean
        basis[..., -ratings.learned.basis.shape[2] :] += ratings.learned.basis
    whitening, doubt = _whitened(ratings, size, np.zeros(size.shape))
    variance = np.ones(mean.size + len(size) * factors)
    return Prior(mean, basis, whitening, ratings.island, size, variance, doubt)


def _fitted(
    ratings: Ratings, metered: Metered, prior: Prior, factors: Floats, rounds: int
) -> Prior:
    spreads, sums = Spreads.of(ratings), np.zeros((ratings.islands, SUMS))
    fit_to_meters(metered, spreads.teaches, spreads.trust, factors, rounds, prior, sums)
    return prior


def first_prior(ratings: Ratings, metered: Metered) -> Prior:
    """The prior before the class factors are known."""
    factors = np.zeros(ratings.islands * ratings.mixing.shape[1])
    return _fitted(ratings, metered, rated_prior(ratings, metered), factors, 0)


def sized_prior(
    ratings: Ratings, first: Prior, now: Prior, factors: Floats, covariance: Floats
) -> Prior:
    """With spreads that follow the factors which a fit with `now` has found."""
    size, unsure = np.empty((2, *first.class_size.shape))
    variance = now.variance.copy()
    of_factors = variance[first.mean.size :]
    follow_factors(ratings.mixing, first.class_size, factors, covariance, of_factors, size, unsure)
    whitening, doubt = _whitened(ratings, size, unsure)
    return Prior(first.mean, first.basis, whitening, first.island, size, variance, doubt)


def learned_prior(
    ratings: Ratings,
    metered: Metered,
    first: Prior,
    now: Prior,
    factors: Floats,
    covariance: Floats,
) -> Prior:
    """The same, with spreads that follow the meters as well."""
    prior = sized_prior(ratings, first, now, factors, covariance)
    return _fitted(ratings, metered, prior, factors, SHAPE_ROUNDS)


def expected(prior: Prior, factors: Floats) -> Floats:
    """M0's columns P and Q."""
    own = factors.reshape(len(prior.class_size), prior.basis.shape[2])[prior.island]
    return prior.mean + np.einsum("ijf,if->ij", prior.basis, own)
