"""How a meter can be wrong, and the odds that it is.

A meter has one reading, or a P and a Q. It may be reversed, have a wrong ratio, or be grossly off
in either reading. If it reads one injection, that may be unusual instead, or as well.
"""

from typing import NamedTuple

import numpy as np

from ..assumptions.customers import OTHER_SIGN
from ..assumptions.meters import (
    BEYOND_ANY_RATING,
    GROSS_ERROR,
    GROSS_SIZES,
    RATIO_EXPONENTS,
    REVERSED_METER,
    WRONG_RATING,
    WRONG_RATIO,
)
from ..linalg.arrays import Bools, Floats, Ints
from ..prior.tails import DEVIATION, LAWS, uncorrelated

_RATIOS = 2.0 ** np.array(RATIO_EXPONENTS)
_RATIO_WEIGHTS = np.abs(np.log2(_RATIOS)) ** -1 + 0.3 * (np.abs(np.log2(_RATIOS)) == 10)
_GROSS_SIZES = np.geomspace(*GROSS_SIZES, 7)
_SPOILT = np.array([[True, True], [True, False], [False, True]])  # which readings a fault spoils
_GAINS = np.concatenate(([1.0, -1.0], _RATIOS))  # of a sound meter, a reversed one, and so on


class Meters(NamedTuple):
    """Meters with one or two readings each.

    Arrays are (meters, 2), with value 0 and variance 1 where there is no second reading.
    """

    value: Floats
    variance: Floats
    present: Bools
    is_power: Bools  # (meters,), and so are the rest
    scales: Bools  # whether a ratio can spoil it
    unit_variance: Floats  # the present factor of the injection that it reads, or NaN
    unit_mean: Floats  # (meters, 2), what its prior expects the meter to read
    unit_spread: Floats  # (meters, 2, 2), and the covariance of that
    other_sign: Floats  # where it shows the other sign, the symmetric law's odds on that; else 0

    def take(self, which: Ints) -> "Meters":
        """Return the meters at these positions."""
        return Meters(*(field[which] for field in self))


class Odds(NamedTuple):
    """The log odds that each meter is faulty, and which of its readings the fault spoils."""

    log_odds: Floats  # that it is wrong
    spoilt: Bools  # (meters, 2): which of its readings would be


class _Faults(NamedTuple):
    """The faults that each meter may have. Arrays are (meters, faults, ...)."""

    true_value: Floats  # (…, 2)
    further_covariance: Floats  # (…, 2, 2)
    log_prior: Floats
    spoilt: Ints  # by fault alone: its row of `_SPOILT`


class _Prediction(NamedTuple):
    """The prediction of each meter from all other data, for each variance of its injection."""

    error: Floats  # (meters, factors, 2): the reading less the prediction
    covariance: Floats  # (meters, factors, 2, 2)
    log_evidence: Floats  # (meters, factors): of that factor


def _wrong_gains(meters: Meters) -> _Faults:
    """Return a fault for each of the `_GAINS`. The first gain is 1, which is no fault."""
    true = meters.value[:, None] / _GAINS[:, None]
    noise = np.where(meters.present, meters.variance, 0)[:, None, :, None] * np.eye(2)
    # A ratio stands for those around it.
    spread = np.where(np.abs(_GAINS) == 1, 0, 0.09)
    further = spread[:, None, None] * true[..., None] * true[..., None, :]
    further = further + noise * (np.minimum(_GAINS**-2, 1) - 1)[:, None, None]

    of_ratios = WRONG_RATIO * _RATIO_WEIGHTS / _RATIO_WEIGHTS.sum()
    weight = np.concatenate(([1.0, REVERSED_METER], of_ratios))
    log_prior = np.log(weight) - meters.present.sum(axis=1)[:, None] * np.log(np.abs(_GAINS))
    log_prior[~meters.is_power, 1] = -np.inf
    log_prior[~meters.scales, 2:] = -np.inf
    # Real loads are skewed: the other sign is rarer than a symmetric law has it.
    log_prior[:, _GAINS > 0] -= np.log(np.maximum(meters.other_sign / OTHER_SIGN, 1))[:, None]
    return _Faults(true, further, log_prior, np.zeros(len(_GAINS), np.int64))


def _gross_errors(meters: Meters) -> _Faults:
    """Return a fault for each of the `_GROSS_SIZES`, in both readings or in either."""
    spoilt = np.arange(len(_SPOILT)).repeat(len(_GROSS_SIZES))
    sizes = np.tile(_GROSS_SIZES, len(_SPOILT))
    least = 1e-6 * np.sum(meters.value**2, axis=1, keepdims=True)
    unit = np.where(meters.present, np.maximum(meters.variance, least), 0)
    variance = np.where(_SPOILT[spoilt], unit[:, None], 0) * sizes[:, None] ** 2
    # A meter with one reading has only the first kind, which gets the others' probability.
    of_single = np.where(spoilt == 0, np.log(3 * GROSS_ERROR / len(spoilt)), -np.inf)
    return _Faults(
        true_value=np.broadcast_to(meters.value[:, None], variance.shape),
        further_covariance=variance[..., None] * np.eye(2),
        log_prior=np.where(meters.present[:, 1:], np.log(GROSS_ERROR / len(spoilt)), of_single),
        spoilt=spoilt,
    )


def _all_faults(meters: Meters) -> _Faults:
    gains = _wrong_gains(meters)
    gross = _gross_errors(meters)
    return _Faults(
        true_value=np.concatenate((gains.true_value, gross.true_value), axis=1),
        further_covariance=np.concatenate(
            (gains.further_covariance, gross.further_covariance), axis=1
        ),
        log_prior=np.hstack((gains.log_prior, gross.log_prior)),
        spoilt=np.append(gains.spoilt, gross.spoilt),
    )


def _from_all_else(meters: Meters, multipliers: Floats, covariance: Floats) -> _Prediction:
    # At the present factor: what all else predicts of the meter, and says of its injection.
    floor = np.where(meters.present, 1e-6 / (meters.value**2 + meters.variance), 1.0)
    values, vectors = np.linalg.eigh(covariance[:, :2, :2] + floor[:, :, None] * np.eye(2))
    values = np.maximum(values, floor.min(axis=1)[:, None] / 2)
    predicted = vectors / values[:, None] @ vectors.swapaxes(1, 2)
    error = np.einsum("mij,mj->mi", predicted, multipliers[:, :2])
    cross = predicted @ covariance[:, :2, 2:]
    unit = uncorrelated(
        multipliers[:, 2:] - np.einsum("mij,mj->mi", covariance[:, 2:, :2], error),
        covariance[:, 2:, 2:] - covariance[:, 2:, :2] @ cross,
    )

    # The same at each other factor. Nothing changes for a meter that reads no injection.
    change = np.nan_to_num(LAWS.variance[DEVIATION] - meters.unit_variance[:, None])
    ratio = np.maximum(1 + change[..., None] * unit.variance[:, None], 1e-12)
    gain = change[..., None] / ratio
    cross = cross @ unit.axes
    return _Prediction(
        error=error[:, None] - np.einsum("mij,msj,mj->msi", cross, gain, unit.value),
        covariance=predicted[:, None] + np.einsum("mij,msj,mkj->msik", cross, gain, cross),
        log_evidence=np.sum(unit.value[:, None] ** 2 * gain - np.log(ratio), axis=2) / 2,
    )


def _from_the_prior(meters: Meters) -> _Prediction:
    spread = LAWS.variance[DEVIATION][:, None, None] * meters.unit_spread[:, None]
    return _Prediction(
        error=(meters.value - meters.unit_mean)[:, None],
        covariance=spread + meters.variance[:, None, :, None] * np.eye(2),
        log_evidence=np.zeros(spread.shape[:2]),
    )


def _log_sum(terms: Floats) -> Floats:
    return np.logaddexp.reduce(terms, axis=1)


def _log_evidence(meters: Meters, faults: _Faults, prediction: _Prediction) -> Floats:
    """Return the log evidence by meter and fault, summed over the injection's variance factors.

    The error [p, q] has the covariance [[a, b], [b, c]].
    """
    correction = faults.true_value - meters.value[:, None]
    p, q = np.moveaxis(prediction.error[:, :, None] + correction[:, None], -1, 0)
    a, b, c = (
        prediction.covariance[:, :, None, i, j] + faults.further_covariance[:, None, :, i, j]
        for i, j in ((0, 0), (0, 1), (1, 1))
    )
    determinant = np.maximum(a * c - b * b, 1e-14 * np.abs(a * c) + 1e-300)
    distance = np.abs(c * p * p - 2 * b * p * q + a * q * q) / determinant
    density = -(np.log(determinant) + distance) / 2
    joint = (LAWS.log_weight[DEVIATION] + prediction.log_evidence)[..., None] + density
    largest = joint.max(axis=1)
    return largest + np.log(np.exp(joint - largest[:, None]).sum(axis=1)) + faults.log_prior


def _odds_of_wrong_rating(meters: Meters, faults: _Faults) -> Floats:
    """Return the log odds of a wrong rating, which looks like a wrong meter to that meter alone.

    Only other readings tell them apart.

    These are the log odds against a right rating.
    """
    evidence = _log_evidence(meters, faults, _from_the_prior(meters))
    could_be_rating = np.ones(len(faults.spoilt), bool)
    could_be_rating[: len(_GAINS)] = (False, False, *(_RATIOS < BEYOND_ANY_RATING))
    return _log_sum(evidence[:, could_be_rating]) - evidence[:, 0] + np.log(WRONG_RATING)


def odds_of_fault(meters: Meters, multipliers: Floats, covariance: Floats) -> Odds:
    """Return the odds that each meter is wrong, given all other data.

    The multipliers are (meters, 4): of its readings, then of its injection's prior rows.
    """
    faults = _all_faults(meters)
    evidence = _log_evidence(meters, faults, _from_all_else(meters, multipliers, covariance))
    any_rating = np.logaddexp(0, _odds_of_wrong_rating(meters, faults))
    sound = evidence[:, 0] + np.where(np.isnan(meters.unit_variance), 0, any_rating)
    by_readings = np.stack(
        [_log_sum(evidence[:, 1:][:, faults.spoilt[1:] == kind]) for kind in range(len(_SPOILT))],
        axis=1,
    )
    spoilt = _SPOILT[np.argmax(by_readings, axis=1)] & meters.present
    return Odds(_log_sum(by_readings) - sound, spoilt)
