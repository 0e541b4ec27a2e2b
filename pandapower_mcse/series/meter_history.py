"""Faults that show only across time: meters that are frozen, drifting, swapped or always off."""

from typing import NamedTuple

import numpy as np
import scipy.special

from ..analysis.bad_data import GoodnessOfFit
from ..grid.quantities import ACTIVE, MAGNITUDE
from ..linalg.arrays import Bools, Floats, Ints

VERDICTS = "ok", "outliers", "wrong", "drifting", "swapped", "frozen"
OK, OUTLIERS, WRONG, DRIFTING, SWAPPED, FROZEN = range(len(VERDICTS))
_LEAST_READINGS = 8
_CHANCE_OF_RUN = 1e-6  # below which equal values in a row are no accident
_DRIFT, _DRIFT_SIGNIFICANCE = 2.0, 6.0  # in standard deviations of a reading, and of the trend
_MOST_SUSPECTS = 300  # meters that are tried in pairs


class History(NamedTuple):
    """The readings of a series, sorted by sensor and then by time."""

    sensor: Ints  # numbered from 0
    meter: Ints  # the same for all sensors of one place
    kind: Ints
    step: Ints
    value: Floats
    noise: Floats  # the variance


class Predictions(NamedTuple):
    """Beside a `History`: what all else says of each reading, and how far off that may be."""

    value: Floats
    variance: Floats  # infinite where nothing does
    direct: Bools  # whether it is the power of one injection, which only its prior predicts
    bad: Bools  # flagged at its own step


def frozen(history: History) -> Bools:
    """Runs of equal values, too long for how often the sensor repeats itself otherwise.

    Zero is no such value, since that is what PV shows at night.
    """
    sensor, value = history.sensor, history.value
    follows = np.append(False, sensor[1:] == sensor[:-1])[: len(sensor)]
    counts = follows & (value**2 > 9 * history.noise)
    repeats = counts & (value == np.roll(value, 1))
    run = np.cumsum(~repeats) - 1
    length = np.bincount(run, repeats)[run]
    others, same = (np.bincount(sensor, x)[sensor] - length for x in (counts, repeats))
    chance = np.log((same + 0.3) / (others + 1))
    # A sensor that never moves is at rest or stuck, and only the residuals can tell which.
    moves = others - same >= 2
    return repeats & moves & (length >= 3) & (length * chance < np.log(_CHANCE_OF_RUN))


def _mean(sensor: Ints, weight: Floats, value: Floats) -> Floats:
    return np.bincount(sensor, weight * value) / np.maximum(np.bincount(sensor, weight), 1e-100)


def drifting(history: History, said: Predictions) -> Bools:
    """From where a residual starts to grow. Only the clearest cases, which may cause the others."""
    sensor, used = history.sensor, (said.variance < np.inf) & ~said.direct
    z = np.clip((history.value - said.value) / np.sqrt(said.variance), -12, 12)
    count, time = np.bincount(sensor, used), history.step / max(history.step.max(), 1)
    level, follows = _mean(sensor, used, z), used & (sensor == np.roll(sensor, 1))
    best, onset = np.zeros((2, len(count)))
    for start in 0.0, 0.25, 0.5, 0.75:
        ramp = np.maximum(time - start, 0) / (1 - start)
        middle = _mean(sensor, used, ramp)
        ramp -= middle[sensor]
        width = _mean(sensor, used, ramp**2) + 1e-9
        slope = _mean(sensor, used, ramp * z) / width
        rest = (z - level[sensor] - slope[sensor] * ramp) * used
        scatter = _mean(sensor, used, rest**2) + 0.01
        # Unread loads make residuals alike from step to step.
        alike = np.clip(
            _mean(sensor, follows, rest * np.roll(rest, 1)) / scatter + 4 / (count + 1), 0, 0.98
        )
        score = np.abs(slope) * np.sqrt(count * width / scatter * (1 - alike) / (1 + alike))
        first, last = level - slope * middle, level + slope * (1 - middle)
        score *= (np.abs(last) - np.abs(first) > _DRIFT) & (count >= 2 * _LEAST_READINGS)
        size = np.abs(slope) * np.sqrt(width)
        better = (score > _DRIFT_SIGNIFICANCE) & (size > best)
        best[better], onset[better] = size[better], start
    found = (best > 0) & (best >= 0.8 * best.max())
    return found[sensor] & (time > onset[sensor])


def always_off(history: History, said: Predictions) -> Bools:
    """All readings of a sensor that is flagged at a third of its steps, and off at the others."""
    sensor, used = history.sensor, said.variance < np.inf
    z = (history.value - said.value) / np.sqrt(said.variance)
    often = (_mean(sensor, used, said.bad) > 1 / 3) & (np.bincount(sensor, used) >= _LEAST_READINGS)
    return (often & (np.abs(_mean(sensor, used & ~said.bad, z)) > 2))[sensor]


def _levels(history: History, said: Predictions, rows: Bools, start: int) -> Floats:
    """By meter, from `start` on: the mean reading, the mean that is expected, and its variance.

    Powers are taken on a scale that is logarithmic away from zero, since loads are skewed.
    """
    meter, (value, noise) = history.meter, history[4:]
    rows = rows & (said.variance < np.inf)
    expected, lasting = (
        said.value,
        np.where(rows, np.maximum(said.variance - noise, 0.1 * noise), 0),
    )
    if said.direct[rows].any():
        knee = 0.05 * np.median(np.abs(expected[rows])) + 1e-12
        lasting = np.minimum(lasting / (expected**2 + knee**2), 1)
        value, expected = np.arcsinh(value / knee), np.arcsinh(expected / knee)
    before, after = rows & (history.step < start), rows & (history.step >= start)
    residual, count = value - expected, np.bincount(meter, after)
    scatter = _mean(meter, after, (residual - _mean(meter, after, residual)[meter]) ** 2)
    offset, variance = _mean(meter, before, residual), _mean(meter, after, lasting)
    if start:
        wobble = _mean(meter, before, (residual - offset[meter]) ** 2)
        variance = np.minimum(variance, wobble + 0.05 * variance) + wobble / np.maximum(
            np.bincount(meter, before), 1
        )
        count = count * (np.bincount(meter, before) >= 4)
    variance = np.where(count >= 4, variance + scatter / np.maximum(count, 1) + 1e-12, np.inf)
    return np.stack((_mean(meter, after, value), _mean(meter, after, expected) + offset, variance))


def _jumps(history: History, said: Predictions, rows: Bools) -> list[int]:
    """The steps at which the clearest changes of level begin."""
    rows = rows & (said.variance < np.inf)
    if not rows.any():
        return []
    sensor = np.unique(history.sensor[rows], return_inverse=True)[1]
    z, ones = ((history.value - said.value) / np.sqrt(said.variance))[rows], np.ones(len(sensor))
    z -= _mean(sensor, ones, z)[sensor]
    count = np.bincount(sensor)[sensor]
    before = np.arange(len(z)) - np.searchsorted(sensor, sensor)
    # The share of a sensor's variance that a jump just before each reading explains.
    share = (np.cumsum(z) - z) ** 2 / np.maximum(before * (count - before), 1)
    share *= (np.minimum(before, count - before) >= 4) / (_mean(sensor, ones, z**2)[sensor] + 0.1)
    order = np.lexsort((-share, sensor))
    tops = order[np.searchsorted(sensor, np.arange(sensor[-1] + 1))]
    tops = tops[np.argsort(-share[tops])[:6]]
    return sorted(set(history.step[rows][tops[share[tops] > 0.6]].tolist()))


def swapped(history: History, said: Predictions) -> Ints:
    """For each reading, the meter whose place it is really from, or -1."""
    kinds = (history.kind == ACTIVE) & said.direct, history.kind == MAGNITUDE
    partner, count = np.full(len(history.meter), -1), history.meter.max() + 1
    pairs = []
    for start in {0, *_jumps(history, said, kinds[0] | kinds[1])}:
        read, expected, variance = np.stack(
            [_levels(history, said, rows, start) for rows in kinds], axis=1
        )
        surprise = np.sum((read - expected) ** 2 / variance, axis=0)
        few = np.argsort(-surprise)[: min(_MOST_SUSPECTS, np.count_nonzero(surprise > 4))]
        read, expected, variance = read[:, few], expected[:, few], variance[:, few]
        # [kind, place, whose readings]: Student's t with eight degrees of freedom.
        z2 = (read[:, None] - expected[..., None]) ** 2 / variance[..., None]
        both = (variance[:, None] < np.inf) & (variance[..., None] < np.inf)
        cost = 4.5 * np.log1p(z2 / 8)
        gain = np.sum(both * (cost.diagonal(axis1=1, axis2=2)[..., None] - cost), axis=0)
        fits = (gain > 2) & ((both * z2).max(axis=0, initial=0) < 9)
        total = np.where(fits & fits.T, gain + gain.T, 0)
        for a, b in zip(*np.nonzero(np.triu(total) > 5 + np.log(count))):
            pairs.append((total[a, b], few[a], few[b], start))
    taken: set[int] = set()
    for _, a, b, start in sorted(pairs, reverse=True):
        if not taken & {a, b}:
            taken |= {a, b}
            partner[(history.meter == a) & (history.step >= start)] = b
            partner[(history.meter == b) & (history.step >= start)] = a
    return partner


def verdicts(history: History, said: Predictions) -> tuple[Ints, Ints]:
    """For each reading, and the partner of a swapped one."""
    partner = swapped(history, said)
    said = said._replace(variance=np.where(partner < 0, said.variance, np.inf))
    found = partner >= 0, drifting(history, said), always_off(history, said)
    return np.select(found, (SWAPPED, DRIFTING, WRONG), OK), partner


def series_test(tests: Floats) -> GoodnessOfFit:
    """From each step's [chi2, degrees of freedom]. The steps are far from independent.

    So the p-value is that of the mean step, or of the worst among so many, whichever is less.
    """
    chi2, freedom = tests[np.isfinite(tests[:, 0]) & (tests[:, 1] > 0)].T
    if not len(chi2):
        return GoodnessOfFit.of(0.0, 0)
    worst = len(chi2) * scipy.special.chdtrc(freedom, chi2).min()
    p_value = min(2 * min(worst, scipy.special.chdtrc(freedom.mean(), chi2.mean())), 1.0)
    return GoodnessOfFit.of(float(chi2.sum()), int(freedom.sum()), float(p_value))
