"""What is expected of the injections before the power flow is consulted: M0 and the scaling.

Injection i is mean_i + basis_i g + L_i z_i. The class factors g of its island and its deviation
z_i have unit variance and heavy tails. L_i is lower triangular: its expected size (D_row) times
the P, Q covariance (D_col) that the metered injections of the island show.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..assumptions.customers import (
    HISTORY_WEIGHT,
    POWER_FACTOR_WEIGHT,
    SPREAD_WEIGHT,
)
from ..linalg.arrays import Bools, Floats, Ints
from ..linalg.compiling import compiled, fields, record_type, subroutine
from .households import household_spreads
from .ratings import Ratings
from .tails import DEVIATION, posterior

_LARGEST_SQUARE = 100.0  # that one metered deviation counts for in the error bars of the others
# Rounds in which the P, Q covariance and the metered units' own variances follow each other.
_SHAPE_ROUNDS = 2
_SHAPE = record_type(
    fields(
        float,
        "along tilt across",  # of an island's P, Q covariance, against that of the ratings
        "count",  # how many meters it rests on
        "singles pp_all squares",  # sums over the meters that are precise in P,
        "pairs pp pq qq",  # and in Q too
    )
)
_LAW: Any = np.int64(DEVIATION)  # numba would compile `posterior` again for a plain constant


class Metered(NamedTuple):
    """The P and Q (injections, 2) of each non-slack injection,
    where a reading gives them directly.
    """

    value: Floats
    variance: Floats  # infinite where there is none

    @property
    def is_idle(self) -> Bools:
        """The mask of injections whose P is read as 0. They say nothing of the others' spread."""
        return (self.value[:, 0] ** 2 <= 4 * self.variance[:, 0]) & (self.variance[:, 0] < np.inf)

    @property
    def is_running(self) -> Bools:
        """The mask of injections whose P is read, and is not 0."""
        return self.value[:, 0] ** 2 > 4 * self.variance[:, 0]


class Prior(NamedTuple):
    """The prior of the injections.

    It has two rows for each, then one for each island and factor.
    """

    mean: Floats  # (injections, 2)
    basis: Floats  # (injections, 2, factors)
    whitening: Floats  # (injections, 2, 2): the inverse of L_i
    island: Ints
    class_size: Floats  # (islands, classes): the multiple of the ratings that spreads are based on
    variance: Floats  # by row: that of the Gaussian that stands in for its heavy tails
    inflation: (
        Floats  # by injection, a factor on the variance for the error bars: few meters taught it
    )

    @property
    def injection_variance(self) -> Floats:
        """The entry of `variance` for each injection's two rows, as a view."""
        return self.variance[: self.mean.size : 2]

    @property
    def factor_variance(self) -> Floats:
        """The entries of `variance` for the class factors' rows, as a view."""
        return self.variance[self.mean.size :]

    def fixed_at(self, factors: Floats) -> "Prior":
        """Return the prior with the class factors taken into the mean,
        so that a fit cannot move them.
        """
        return self._replace(mean=expected(self, factors), basis=0 * self.basis)


@compiled
def _follow_factors(
    mixing: Floats,
    first_size: Floats,
    factors: Floats,
    covariance: Floats,
    variance: Floats,
    size: Floats,
    unsure: Floats,
) -> None:
    """Fill each class's `size` and the variance of that, and update the factors' `variance`."""
    classes, count = mixing.shape
    for k in range(len(size)):  # by island
        floor = 1e-3  # a class that seems idle may be so only on balance
        for c in range(classes):
            level = 1.0
            spread = 0.0
            for f in range(count):
                level += mixing[c, f] * factors[k * count + f]
                for other in range(count):
                    spread += mixing[c, f] * covariance[k, f, other] * mixing[c, other]
            size[k, c] = level * level
            floor += 0.04 * level * level / classes
            unsure[k, c] = first_size[k, c] * first_size[k, c] * spread if spread > 0 else 0.0
        for c in range(classes):
            size[k, c] = first_size[k, c] * math.sqrt(size[k, c] + floor)
        for f in range(count):
            row = k * count + f
            now = variance[row]
            left = covariance[k, f, f]
            spread = (now - left) / (now * now) if left > 0 else 1 / now
            rows = (factors[row] / now, 0.0, spread, 0.0) if spread > 0 else (0.0, 0.0, 0.0, 0.0)
            variance[row], _, _ = posterior(_LAW, now, rows)


class _RatingMoments(NamedTuple):
    """The fields of `Ratings` that these names begin."""

    classes: Floats
    appliances: Floats
    fixed: Floats


class _MomentWeights(NamedTuple):
    """The weights on each class's moments. Arrays are (islands, classes)."""

    classes: Floats
    appliances: Floats
    unsure: Floats  # the variance of the class's size


@compiled
def _whiten(
    moments: _RatingMoments,
    weights: _MomentWeights,
    island: Ints,
    whitening: Floats,
    inflation: Floats,
) -> None:
    """Fill the `whitening` and `inflation` of a `Prior`, from the classes' sizes alone."""
    for i in range(len(island)):
        pp = moments.fixed[i, 0]
        pq = moments.fixed[i, 1]
        qq = moments.fixed[i, 2]
        further_pp = if_larger = 0.0
        for c in range(weights.classes.shape[1]):
            square = weights.classes[island[i], c]
            linear = weights.appliances[island[i], c]
            pp += moments.classes[i, 0, c] * square + moments.appliances[i, 0, c] * linear
            pq += moments.classes[i, 1, c] * square + moments.appliances[i, 1, c] * linear
            qq += moments.classes[i, 2, c] * square + moments.appliances[i, 2, c] * linear
            unsure = weights.unsure[island[i], c]
            further_pp += moments.classes[i, 0, c] * unsure
            if_larger += moments.appliances[i, 0, c] * linear * math.sqrt(unsure / square)
        slope = pq / pp
        across = 1 / math.sqrt(qq - pq * pq / pp)
        whitening[i, 0, 0] = 1 / math.sqrt(pp)
        whitening[i, 0, 1] = 0.0
        whitening[i, 1, 0] = -slope * across
        whitening[i, 1, 1] = across
        # A class may be larger than its factor's best guess. Half of that calibrates best.
        inflation[i] = 1 + 0.5 * further_pp / pp
        # Limits break where the few metered houses happen to draw little. So the appliances are
        # those of a level that is two standard deviations higher.
        inflation[i] += 2 * if_larger / pp


@compiled
def _fit_to_meters(
    metered: Metered,
    teaches: Bools,
    trust: float,
    factors: Floats,
    rounds: int,
    prior: Prior,
    shapes: np.ndarray,
) -> None:
    """Give each metered injection its variance in the prior.

    With `rounds`, the precise meters also shape the prior's whitening and inflation. `shapes` is
    scratch space, with a _SHAPE by island.
    """
    for turn in range(rounds + 1):
        _next_shapes(shapes, trust, turn > 0)
        _match_variances(metered, teaches, factors, prior, shapes, rounds > 0)
    if rounds:
        _apply_shapes(shapes, trust, prior)


@subroutine
def _next_shapes(shapes: np.ndarray, trust: float, has_sums: bool) -> None:
    """Take each island's shape from its sums, or else from the ratings, and empty the sums."""
    along_weight = trust * SPREAD_WEIGHT
    across_weight = trust * POWER_FACTOR_WEIGHT
    for shape in shapes:
        shape.along = shape.across = 1.0
        shape.tilt = 0.0
        if has_sums:
            # One degree of freedom went into the class factor.
            shape.count = along_weight + shape.singles - (shape.singles > 0)
            shape.along = math.sqrt((along_weight + shape.pp_all) / shape.count)
            shape.tilt = shape.pq / (shape.pp + trust * POWER_FACTOR_WEIGHT)
            freedom = across_weight + shape.pairs - (shape.pairs > 0)
            shape.across = math.sqrt((across_weight + shape.qq - shape.tilt * shape.pq) / freedom)
        shape.singles = shape.pp_all = shape.squares = 0.0
        shape.pairs = shape.pp = shape.pq = shape.qq = 0.0


@subroutine
def _match_variances(
    metered: Metered,
    teaches: Bools,
    factors: Floats,
    prior: Prior,
    shapes: np.ndarray,
    keeps_inflation: bool,
) -> None:
    """Fill in each injection's variance at its island's shape, and add to the shape's sums.

    With `keeps_inflation`, the second row's variance holds the inflation until `_apply_shapes`.
    """
    value, noise = metered
    mean, basis, whitening, island, _, variance, _ = prior
    _, _, count = basis.shape
    for i in range(len(island)):
        p_noise = noise[i, 0]
        q_noise = noise[i, 1]
        matched = mean_variance = 1.0
        if p_noise < math.inf or q_noise < math.inf:
            shape = shapes[island[i]]
            p = value[i, 0] - mean[i, 0]
            q = value[i, 1] - mean[i, 1]
            for f in range(count):
                p -= basis[i, 0, f] * factors[island[i] * count + f]
                q -= basis[i, 1, f] * factors[island[i] * count + f]
            # The whitening is [[a, 0], [b, c]] by the ratings, and these three by the shape.
            a = whitening[i, 0, 0]
            b = whitening[i, 1, 0]
            c = whitening[i, 1, 1]
            along = a / shape.along
            tilted = (b - shape.tilt * a) / shape.across
            across = c / shape.across
            z = along * p
            if p_noise < math.inf:
                first = 1 / (1 + along * along * p_noise)
                second = 1 / (1 + tilted * tilted * p_noise + across * across * q_noise)
                rows = (z * first, (tilted * p + across * q) * second, first, second)
            else:  # Q alone is one row, in units of its own spread
                per_mvar = along * across / math.sqrt(along * along + tilted * tilted)
                first = 0.0
                second = 1 / (1 + per_mvar * per_mvar * q_noise)
                rows = (0.0, per_mvar * q * second, first, second)
            matched, mean_variance, _ = posterior(_LAW, 1.0, rows)
            if teaches[i] and first > 0.5:
                shape.squares += z * z if z * z < _LARGEST_SQUARE else _LARGEST_SQUARE
            if teaches[i] and a * a * p_noise < 1:
                white_p = a * p
                white_q = b * p + c * q
                shape.singles += 1
                shape.pp_all += white_p * white_p / matched
                if b * b * p_noise + c * c * q_noise < 1:
                    shape.pairs += 1
                    shape.pp += white_p * white_p / matched
                    shape.pq += white_p * white_q / matched
                    shape.qq += white_q * white_q / matched
        variance[2 * i] = matched
        variance[2 * i + 1] = mean_variance / matched if keeps_inflation else matched


@subroutine
def _apply_shapes(shapes: np.ndarray, trust: float, prior: Prior) -> None:
    """Put each island's P, Q covariance into the prior's whitening and variance inflation."""
    _, _, whitening, island, _, variance, inflation = prior
    for i in range(len(island)):
        shape = shapes[island[i]]
        meter_inflation = variance[2 * i + 1]
        variance[2 * i + 1] = variance[2 * i]
        a = whitening[i, 0, 0]
        whitening[i, 0, 0] = a / shape.along
        whitening[i, 1, 0] = (whitening[i, 1, 0] - shape.tilt * a) / shape.across
        whitening[i, 1, 1] /= shape.across
        # Sums of many unread injections feel the tails that the spread was made robust against.
        tails = trust * SPREAD_WEIGHT + shape.squares
        wider = inflation[i] * (tails if tails > shape.count else shape.count) / (shape.count - 1)
        inflation[i] = wider if wider > meter_inflation else meter_inflation


def whitened_readings(prior: Prior, metered: Metered, factors: Floats) -> Metered:
    """Return the deviations z that the meters show, and their noise.

    The second needs both P and Q.
    """
    unread = np.maximum.accumulate(metered.variance == np.inf, axis=1)
    z = np.einsum("ijk,ik->ij", prior.whitening, metered.value - expected(prior, factors))
    noise = np.einsum("ijk,ik->ij", prior.whitening**2, np.where(unread, 0, metered.variance))
    return Metered(np.where(unread, 0, z), np.where(unread, np.inf, noise))


def metered_sizes(ratings: Ratings, metered: Metered) -> Floats:
    """Return by island and class how much larger than guessed the unrated units are
    at their meters.
    """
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


def _whitened(ratings: Ratings, weights: _MomentWeights) -> tuple[Floats, Floats]:
    whitening = np.empty((len(ratings.island), 2, 2))
    inflation = np.empty(len(ratings.island))
    moments = _RatingMoments(
        ratings.class_moments, ratings.appliance_moments, ratings.fixed_moments
    )
    _whiten(moments, weights, ratings.island, whitening, inflation)
    return whitening, inflation


class RatedPrior(NamedTuple):
    """The fields of a `Prior` that follow from the ratings alone."""

    mean: Floats
    basis: Floats
    class_size: Floats


def rated_prior(ratings: Ratings, size: Floats | None) -> RatedPrior:
    """Return them, with any `metered_sizes` for classes that have no ratings."""
    scaled = ratings.mean
    reactive = ratings.reactive
    factors = ratings.mixing.shape[1]
    if size is None:
        size = np.ones((ratings.islands, len(ratings.rated)))
    else:
        of_injection = size[ratings.island]
        guess = np.abs(ratings.mean[:, 0]) + 1e-300
        scaled = scaled * of_injection[:, None]
        reactive = reactive * (np.sum(guess * of_injection, axis=1) / guess.sum(axis=1))[:, None]
    flat = scaled.reshape(2 * len(scaled), size.shape[1])
    mean = scaled.sum(axis=2)
    basis = (flat @ ratings.mixing).reshape(len(scaled), 2, factors)
    basis[:, 1] += reactive
    if ratings.learned is not None:
        mean += ratings.learned.mean
        basis[..., -ratings.learned.basis.shape[2] :] += ratings.learned.basis
    return RatedPrior(mean, basis, size)


def _fitted(
    ratings: Ratings, metered: Metered, prior: Prior, factors: Floats, rounds: int
) -> Prior:
    trust = 1.0 if ratings.learned is None else HISTORY_WEIGHT
    shapes = np.zeros(ratings.islands, _SHAPE)
    teaches = ratings.teaches & ~metered.is_idle
    _fit_to_meters(metered, teaches, trust, factors, rounds, prior, shapes)
    return prior


def first_prior(ratings: Ratings, rated: RatedPrior, metered: Metered) -> Prior:
    """Return the `rated` prior with what these meters say before the factors are known."""
    mean, basis, size = rated
    # Without their appliances, a few calm houses would seem to give the level of all.
    households = household_spreads(ratings, size, metered.is_running, deviation=None)
    whitening, inflation = _whitened(ratings, _MomentWeights(*households, np.zeros(size.shape)))
    factors = np.zeros(len(size) * basis.shape[2])
    variance = np.ones(mean.size + len(factors))
    prior = Prior(mean, basis, whitening, ratings.island, size, variance, inflation)
    return _fitted(ratings, metered, prior, factors, 0)


def sized_prior(
    ratings: Ratings,
    is_running: Bools,
    first: Prior,
    now: Prior,
    factors: Floats,
    covariance: Floats,
    deviation: Floats | None = None,
) -> Prior:
    """Return the prior with spreads that follow the factors which a fit with `now` has found.

    `is_running` marks the injections that a meter shows to draw or feed, and `deviation` has
    by how much their P is off what those factors expect.
    """
    size = np.empty(first.class_size.shape)
    unsure = np.empty(size.shape)
    variance = now.variance.copy()
    of_factors = variance[first.mean.size :]
    _follow_factors(ratings.mixing, first.class_size, factors, covariance, of_factors, size, unsure)
    households = household_spreads(ratings, size, is_running, deviation)
    whitening, inflation = _whitened(ratings, _MomentWeights(*households, unsure))
    return Prior(first.mean, first.basis, whitening, first.island, size, variance, inflation)


def learned_prior(
    ratings: Ratings,
    metered: Metered,
    first: Prior,
    now: Prior,
    factors: Floats,
    covariance: Floats,
) -> Prior:
    """Return a `sized_prior` whose spreads follow the meters as well."""
    deviation = metered.value[:, 0] - expected(first, factors)[:, 0]
    prior = sized_prior(ratings, metered.is_running, first, now, factors, covariance, deviation)
    return _fitted(ratings, metered, prior, factors, _SHAPE_ROUNDS)


def with_few_meters(ratings: Ratings, prior: Prior, is_running: Bools) -> Prior:
    """Inflate the variances of a `sized_prior`, for a spread that only these meters have shown."""
    trust = 1.0 if ratings.learned is None else HISTORY_WEIGHT
    meters = np.bincount(ratings.island, is_running & ratings.teaches, ratings.islands)
    count = (trust * SPREAD_WEIGHT + np.maximum(meters - 1, 0))[ratings.island]
    return prior._replace(inflation=prior.inflation * count / (count - 1))


def expected(prior: Prior, factors: Floats, which: Ints | slice = slice(None)) -> Floats:
    """Return the expected P and Q (injections, 2) at these class factors, which make M0."""
    by_island = factors.reshape(len(prior.class_size), prior.basis.shape[2])
    by_injection = by_island[prior.island[which]]
    return prior.mean[which] + np.einsum("ijf,if->ij", prior.basis[which], by_injection)
