"""What is expected of the injections before the power flow is consulted: M0 and the scaling.

Injection i is mean_i + basis_i g + L_i z_i. The class factors g of its island and its deviation
z_i have unit variance and heavy tails. L_i is lower triangular: its expected size (D_row) times
the P, Q covariance (D_col) that the metered injections of the island show.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..linalg.arrays import Bools, Floats, Ints
from ..linalg.compiling import compiled, record
from .ratings import Ratings
from .tails import DEVIATION, posterior

# How many metered injections the default spreads count for: along P, in the tilt, and across.
_WEIGHT_ALONG, _WEIGHT_TILT, _WEIGHT_ACROSS = 4.0, 1.0, 1.0
_TRUST_IN_HISTORY = 10.0  # times those, for spreads that were measured
_LARGEST_SQUARE = 100.0  # that one metered deviation counts for in the error bars of the others
SHAPE_ROUNDS = (
    2  # in which the P, Q covariance and the metered units' own variances follow each other
)
SHAPE = np.dtype(
    record(
        float,
        "along tilt across",  # of an island's P, Q covariance, against that of the ratings
        "count",  # how many meters it rests on
        "singles pp_all squares",  # sums over the meters that are precise in P,
        "pairs pp pq qq",  # and in Q too
    )
)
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
            learned, _, _ = posterior(_LAW, now, rows)
            variance[k * count + f], growth = (
                learned,
                learned / now if learned > growth * now else growth,
            )
    return growth


@compiled
def whiten(
    class_moments: Floats, fixed_moments: Floats, island: Ints, size: Floats, unsure: Floats,
    whitening: Floats, doubt: Floats,
) -> None:  # fmt: skip
    """Fills the last two, from the classes' sizes alone."""
    _, classes = size.shape
    for i in range(len(island)):
        pp, pq, qq, more = fixed_moments[i, 0], fixed_moments[i, 1], fixed_moments[i, 2], 0.0
        for c in range(classes):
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
    shapes: np.ndarray,
) -> None:  # fmt: skip
    """Gives each metered injection its variance. With `rounds`, the precise meters also shape the
    prior's whitening and doubt. `shapes` is scratch space, with a SHAPE by island.
    """
    (value, noise), (mean, basis, whitening, island, _, variance, doubt) = metered, prior
    (_, _, count), along_weight, across_weight = (
        basis.shape,
        trust * _WEIGHT_ALONG,
        trust * _WEIGHT_ACROSS,
    )
    for turn in range(rounds + 1):
        for s in shapes:
            s.along, s.tilt, s.across = 1.0, 0.0, 1.0
            if turn:
                # One degree of freedom went into the class factor.
                s.count = along_weight + s.singles - (s.singles > 0)
                s.along, s.tilt = (
                    math.sqrt((along_weight + s.pp_all) / s.count),
                    s.pq / (s.pp + trust * _WEIGHT_TILT),
                )
                s.across = math.sqrt(
                    (across_weight + s.qq - s.tilt * s.pq)
                    / (across_weight + s.pairs - (s.pairs > 0))
                )
            s.singles = s.pp_all = s.squares = s.pairs = s.pp = s.pq = s.qq = 0.0
        for i in range(len(island)):
            of_p, of_q, own, mean_variance = noise[i, 0], noise[i, 1], 1.0, 1.0
            if of_p < math.inf:
                s, p, q = shapes[island[i]], value[i, 0] - mean[i, 0], value[i, 1] - mean[i, 1]
                for f in range(count):
                    factor = factors[island[i] * count + f]
                    p, q = p - basis[i, 0, f] * factor, q - basis[i, 1, f] * factor
                a, b, c = whitening[i, 0, 0], whitening[i, 1, 0], whitening[i, 1, 1]
                along, tilted, across = a / s.along, (b - s.tilt * a) / s.across, c / s.across
                first, z = 1 / (1 + along * along * of_p), along * p
                second = 1 / (1 + tilted * tilted * of_p + across * across * of_q)
                own, mean_variance, _ = posterior(
                    _LAW, 1.0, (z * first, (tilted * p + across * q) * second, first, second)
                )
                if teaches[i] and first > 0.5:
                    s.squares += z * z if z * z < _LARGEST_SQUARE else _LARGEST_SQUARE
                if teaches[i] and a * a * of_p < 1:
                    p, q = a * p, b * p + c * q
                    s.singles, s.pp_all = s.singles + 1, s.pp_all + p * p / own
                    if b * b * of_p + c * c * of_q < 1:
                        s.pairs, s.pp = s.pairs + 1, s.pp + p * p / own
                        s.pq, s.qq = s.pq + p * q / own, s.qq + q * q / own
            # With rounds, the second holds the meter's own doubt until the end.
            variance[2 * i], variance[2 * i + 1] = own, mean_variance / own if rounds else own
    for i in range(len(island) if rounds else 0):
        s, own, a = shapes[island[i]], variance[2 * i + 1], whitening[i, 0, 0]
        variance[2 * i + 1], whitening[i, 0, 0] = variance[2 * i], a / s.along
        whitening[i, 1, 0] = (whitening[i, 1, 0] - s.tilt * a) / s.across
        whitening[i, 1, 1] /= s.across
        # Sums of many unread injections feel the tails that the spread was made robust against.
        tails = along_weight + s.squares
        wider = doubt[i] * (tails if tails > s.count else s.count) / (s.count - 1)
        doubt[i] = wider if wider > own else own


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
    spreads, shapes = Spreads.of(ratings), np.zeros(ratings.islands, SHAPE)
    fit_to_meters(metered, spreads.teaches, spreads.trust, factors, rounds, prior, shapes)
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
