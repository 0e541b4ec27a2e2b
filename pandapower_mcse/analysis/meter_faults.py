"""How a meter can be wrong, and the odds that it is.

A meter has one reading, or a P and a Q. It may be reversed, have a wrong ratio, or be grossly off
in either reading. If it reads one injection, that may be unusual instead, or as well.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Bools, Floats, Ints
from ..prior.tails import DEVIATION, LAWS, uncorrelated

_REVERSED, _WRONG_RATIO, _GROSS = 3e-3, 1e-3, 1e-3  # prior probabilities
_RATIOS = 2.0 ** np.array([-10, -6, -4, -3, -2, -1, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11])
_RATIO_WEIGHTS = np.abs(np.log2(_RATIOS)) ** -1 + 0.3 * (np.abs(np.log2(_RATIOS)) == 10)
_GROSS_SIZES = 4.0 ** np.arange(1, 8)  # in standard deviations
_OTHER_SIGN = 0.003  # the probability that a unit feeds where it should draw, or the reverse
_WRONG_RATING, _BEYOND_ANY_RATING = 20.0, 200.0  # its odds against a wrong meter, up to this ratio
_SPOILT = np.array([[True, True], [True, False], [False, True]])


class Meters(NamedTuple):
    """Arrays are (meters, 2), with value 0 and variance 1 where there is no second reading."""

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
        return Meters(*(field[which] for field in self))


def _faults(meters: Meters) -> tuple[Floats, Floats, Floats, Ints]:
    """By meter and fault: the true value, its further covariance, the log prior; and `_SPOILT`."""
    value, count = meters.value[:, None], len(meters.value)
    gain = np.concatenate(([1.0, -1.0], _RATIOS))
    true = value / gain[:, None]
    noise = meters.variance[:, None, :, None] * np.eye(2) * meters.present[:, None, :, None]
    # A ratio stands for those around it.
    extra = (0.09 * (np.abs(gain) != 1))[:, None, None] * true[..., None] * true[..., None, :]
    extra = extra + noise * (np.minimum(gain**-2, 1) - 1)[:, None, None]
    weight = np.concatenate(
        ([1.0, _REVERSED], _WRONG_RATIO * _RATIO_WEIGHTS / _RATIO_WEIGHTS.sum())
    )
    prior = np.log(weight) - meters.present.sum(axis=1)[:, None] * np.log(np.abs(gain))
    prior[~meters.is_power, 1] = prior[~meters.scales, 2:] = -np.inf
    # Real loads are skewed: the other sign is rarer than a symmetric law has it.
    prior[:, gain > 0] -= np.log(np.maximum(meters.other_sign / _OTHER_SIGN, 1))[:, None]

    spoilt = np.arange(len(_SPOILT)).repeat(len(_GROSS_SIZES))
    least = 1e-6 * np.sum(meters.value**2, axis=1, keepdims=True)
    size = np.maximum(meters.variance, least) * meters.present
    gross = size[:, None] * _SPOILT[spoilt] * np.tile(_GROSS_SIZES, len(_SPOILT))[:, None] ** 2
    paired = meters.present[:, 1:]
    of_gross = np.where(paired, np.log(_GROSS / len(spoilt)), np.log(3 * _GROSS / len(spoilt)))
    return (
        np.concatenate((true, np.broadcast_to(value, (count, len(spoilt), 2))), axis=1),
        np.concatenate((extra, gross[..., None] * np.eye(2)), axis=1),
        np.hstack((prior, np.where(paired | (spoilt == 0), of_gross, -np.inf))),
        np.append(np.zeros(len(gain), np.int64), spoilt),
    )


def _log_sum(terms: Floats) -> Floats:
    return np.logaddexp.reduce(terms, axis=1)


def _by_fault(
    meters: Meters, faults: tuple, innovation: Floats, predicted: Floats, of_unit: Floats
) -> Floats:
    """Log evidence, from the reading less its prediction at each factor of the injection.

    `of_unit` is each factor's log evidence without this meter.
    """
    true, extra, prior, _ = faults
    p, q = np.moveaxis(innovation[:, :, None] + (true - meters.value[:, None])[:, None], -1, 0)
    a, b, c = (
        predicted[:, :, None, i, j] + extra[:, None, :, i, j] for i, j in ((0, 0), (0, 1), (1, 1))
    )
    determinant = np.maximum(a * c - b * b, 1e-14 * np.abs(a * c) + 1e-300)
    density = (
        -(np.log(determinant) + np.abs(c * p * p - 2 * b * p * q + a * q * q) / determinant) / 2
    )
    weight = LAWS.log_weight[DEVIATION] + of_unit
    joint = weight[..., None] + density
    largest = joint.max(axis=1)
    return largest + np.log(np.exp(joint - largest[:, None]).sum(axis=1)) + prior


def log_odds(meters: Meters, multipliers: Floats, covariance: Floats) -> tuple[Floats, Bools]:
    """That each meter is wrong, and which of its readings would be.

    The multipliers are (meters, 4): of its readings, then of its injection's prior rows.
    """
    direct = ~np.isnan(meters.unit_variance)
    change = (
        np.nan_to_num(LAWS.variance[DEVIATION] - meters.unit_variance[:, None]) * direct[:, None]
    )
    # Without the meter: what all else predicts of it, and says of its injection.
    floor = np.where(meters.present, 1e-6 / (meters.value**2 + meters.variance), 1.0)
    values, vectors = np.linalg.eigh(covariance[:, :2, :2] + floor[:, :, None] * np.eye(2))
    now = (
        vectors
        / np.maximum(values, floor.min(axis=1)[:, None] / 2)[:, None]
        @ vectors.swapaxes(1, 2)
    )
    error, cross = np.einsum("mij,mj->mi", now, multipliers[:, :2]), now @ covariance[:, :2, 2:]
    own = multipliers[:, 2:] - np.einsum("mij,mj->mi", covariance[:, 2:, :2], error)
    own, spread, axes = uncorrelated(own, covariance[:, 2:, 2:] - covariance[:, 2:, :2] @ cross)

    # The same at each factor that the injection's variance may have.
    ratio = np.maximum(1 + change[..., None] * spread[:, None], 1e-12)
    gain, cross = change[..., None] / ratio, cross @ axes
    of_unit = np.sum(own[:, None] ** 2 * gain - np.log(ratio), axis=2) / 2
    innovation = error[:, None] - np.einsum("mij,msj,mj->msi", cross, gain, own)
    predicted = now[:, None] + np.einsum("mij,msj,mkj->msik", cross, gain, cross)
    faults = _faults(meters)
    by_fault = _by_fault(meters, faults, innovation, predicted, of_unit)

    # What a wrong meter would show, a wrong rating would too. Only other readings tell them apart.
    spread = LAWS.variance[DEVIATION][:, None, None] * meters.unit_spread[:, None]
    alone = spread + meters.variance[:, None, :, None] * np.eye(2)
    deviation = (meters.value - meters.unit_mean)[:, None]
    by_prior = _by_fault(meters, faults, deviation, alone, 0 * of_unit)
    ordinary = np.ones(by_fault.shape[1], bool)
    ordinary[: 2 + len(_RATIOS)] = False, False, *(_RATIOS < _BEYOND_ANY_RATING)
    as_rating = _log_sum(by_prior[:, ordinary]) - by_prior[:, 0] + np.log(_WRONG_RATING)
    sound = by_fault[:, 0] + np.where(direct, np.logaddexp(0, as_rating), 0)

    spoilt = faults[3][1:]
    by_rows = np.stack([_log_sum(by_fault[:, 1:][:, spoilt == i]) for i in range(len(_SPOILT))], 1)
    return _log_sum(by_rows) - sound, _SPOILT[np.argmax(by_rows, axis=1)] & meters.present
