"""Each customer's daily and weekly shape, from running sums that forget.

Several forecasts of a day compete: sharp and smooth, recent and old, its own and everybody's. Each
new day is first held out to weigh them and to measure the error, and only then taken in.
Powers are drawn MW, and arrays are (customers, slots).
"""

from typing import NamedTuple

import numpy as np

from ..assumptions.customers import HISTORY_HALF_LIFE, RECENT_HALF_LIFE
from ..linalg.arrays import Bools, Floats

SLOTS = 96
_KIND_OF_DAY = 0, 0, 0, 0, 0, 1, 2  # from Monday on
# The rivals' weights before any held-out day, in the order of `_rivals`.
_FIRST_WEIGHTS = np.array([0.2, 0.2, 0.5, 0.1, 0.7, 0.2, 0.3])
_WEEKLY = [2, 4]  # among them
_POOLING = 1.0  # what the others' days count beside a customer's own
_LARGEST_ERROR = 4.0  # standard deviations, in the weighing
_OUTLIER = 10.0  # times the usual daily peak
_LEAST_READINGS = 8.0  # after forgetting; with fewer, a customer counts as without history


def _kernel(width: float) -> Floats:
    lag = (np.arange(SLOTS)[:, None] - np.arange(SLOTS) + SLOTS // 2) % SLOTS - SLOTS // 2
    return np.exp(-0.5 * (lag / width) ** 2) + 1e-4 / (1 + lag**2)


_SHARP, _PLAIN, _SMOOTH, _LEVEL = map(_kernel, (0.2, 1.5, 5.0, 16.0))


class Tallies(NamedTuple):
    """The weighted sums that are kept of each customer's history."""

    by_kind: Floats  # (2, kinds of day, slots): of 1 and P
    recent: Floats  # (2, slots): the same less what the kind of day adds, forgotten sooner
    errors: Floats  # (2, slots): of 1 and the held-out error's square
    cubes: Floats  # (3,): of 1, and the square and cube of the standardised error
    weighing: Floats  # (rivals, rivals + 1): normal equations
    reactive: Floats  # (3, slots): of 1, P and Q, where both are read
    products: Floats  # (4,): of PP, PQ and QQ there, and of the squared weights
    peaks: Floats  # (2,): of 1 and the day's largest |P|

    @classmethod
    def empty(cls, count: int) -> "Tallies":
        """Return the tallies of `count` customers without any history."""
        rivals = len(_FIRST_WEIGHTS)
        return cls(
            by_kind=np.zeros((count, 2, 3, SLOTS)),
            recent=np.zeros((count, 2, SLOTS)),
            errors=np.zeros((count, 2, SLOTS)),
            cubes=np.zeros((count, 3)),
            weighing=np.zeros((count, rivals, rivals + 1)),
            reactive=np.zeros((count, 3, SLOTS)),
            products=np.zeros((count, 4)),
            peaks=np.zeros((count, 2)),
        )

    @property
    def known(self) -> Bools:
        """The customers with enough readings to count."""
        return self.by_kind[:, 0].sum(axis=(1, 2)) >= _LEAST_READINGS

    def forget(self, days: float) -> None:
        """Let the tallies fade by this number of days, in place."""
        for name, sums in zip(self._fields, self):
            sums *= kept(days, RECENT_HALF_LIFE if name == "recent" else HISTORY_HALF_LIFE)
        self.products[:, 3] *= kept(days)


def kept(days: float, half_life: float = HISTORY_HALF_LIFE) -> float:
    """Return the weight that a reading still has after this number of days."""
    return 0.5 ** (days / half_life)


class Forecast(NamedTuple):
    """The forecast of one day's power, and the parts that it is made of."""

    mean: Floats
    std: Floats
    base: Floats
    weekly: Floats  # what the kind of day adds
    rivals: Floats  # (customers, rivals, slots), as differences from `base`


def _mean(weight: Floats, total: Floats, kernel: Floats, prior_weight: float = 1e-30) -> Floats:
    return (total @ kernel) / (weight @ kernel + prior_weight)


def _rivals(tallies: Tallies, kind: int, age: float) -> tuple[Floats, Floats]:
    weight, total = tallies.by_kind.sum(axis=2).transpose(1, 0, 2)
    base = _mean(weight, total, _PLAIN)
    sharp = _mean(weight, total, _SHARP)

    def departure(sums: Floats, kernel: Floats, prior_weight: float) -> Floats:
        return _mean(sums[:, 0], sums[:, 1] - sums[:, 0] * sharp, kernel, prior_weight)

    weekly = departure(tallies.by_kind[:, :, kind], _PLAIN, 4.0)
    # Consumers share one shape, and producers another. Who does both has none to borrow.
    level = base.mean(axis=1, keepdims=True)
    size = np.abs(base).mean(axis=1, keepdims=True) + 1e-30
    groups = np.hstack((level > 0.9 * size, level < -0.9 * size)).astype(float)
    share = (groups / size).T / np.maximum(groups.sum(axis=0), 1)[:, None]
    common = share @ base
    common_weekly = share @ weekly / (np.abs(share @ base) + 0.05)
    recent = tallies.recent * kept(age, RECENT_HALF_LIFE)
    recent_level = np.abs(base) * departure(recent, _LEVEL, 20.0)
    usual_level = _mean(weight, weight * np.abs(base), _LEVEL) + 1e-9
    rivals = (
        sharp - base,
        _mean(weight, total, _SMOOTH) - base,
        weekly,
        size * (groups @ common) - base * groups.sum(axis=1, keepdims=True),  # everybody's shape
        np.abs(base) * (groups @ common_weekly),  # everybody's week
        departure(recent, _PLAIN, 2.0),
        recent_level / usual_level,
    )
    return base, np.stack(rivals, axis=1)


def _weights(weighing: Floats) -> Floats:
    unit = np.eye(len(_FIRST_WEIGHTS))
    pooled = weighing.mean(axis=0) + 100 / len(weighing) * np.column_stack((unit, _FIRST_WEIGHTS))
    equations = weighing + _POOLING * pooled
    return np.linalg.solve(equations[..., :-1], equations[..., -1:])[..., 0]


def _spread(tallies: Tallies, mean: Floats) -> Floats:
    """Return the held-out errors', drawn towards a variance that grows with the mean."""
    weight, squares = tallies.errors.transpose(1, 0, 2)
    size = np.abs(mean).mean(axis=1, keepdims=True) + 1e-7
    law = (np.abs(mean) + 0.05 * size) * size
    unit = squares.sum(axis=1, keepdims=True) + 0.5 * SLOTS * 0.3 * size**2
    unit /= np.sum(weight * law, axis=1, keepdims=True) + SLOTS * 0.3 * size**2
    return np.sqrt((squares @ _PLAIN + 12 * unit * law) / (weight @ _PLAIN + 12))


def forecast(tallies: Tallies, weekday: int, age: float) -> Forecast:
    """Return the forecast for a day that lies `age` days after the last one that was learned."""
    base, rivals = _rivals(tallies, _KIND_OF_DAY[weekday], age)
    weights = _weights(tallies.weighing)[:, None]
    mean = base + (weights @ rivals)[:, 0]
    weekly = (weights[..., _WEEKLY] @ rivals[:, _WEEKLY])[:, 0]
    low = base.min(axis=1, keepdims=True)
    high = base.max(axis=1, keepdims=True)
    # Who has always drawn keeps drawing, and who has always fed in keeps feeding.
    floor = np.where(low >= 0, 0.1 * low, -np.inf)
    ceiling = np.where(high <= 0, 0.1 * high, np.inf)
    mean = np.clip(mean, floor, ceiling)
    return Forecast(mean, _spread(tallies, mean), base, weekly, rivals)


def skewness(tallies: Tallies) -> Floats:
    """Return the skewness of each customer's held-out errors, shrunk towards 0."""
    count, squares, cubes = tallies.cubes.T
    return cubes / (count + SLOTS) / ((squares + SLOTS) / (count + SLOTS)) ** 1.5


def quantile(mean: Floats, std: Floats, skew: Floats, normal: float) -> Floats:
    """Return a quantile of the shifted lognormal law with these moments.

    `normal` is the same quantile of the standard normal law.
    """
    size = np.maximum(np.abs(skew), 1e-6)
    variation = 2 * np.sinh(np.arcsinh(size / 2) / 3)
    sigma = np.sqrt(np.log1p(variation**2))
    sign = np.where(skew < 0, -1, 1)
    return mean + sign * std * np.expm1(sign * sigma * normal - sigma**2 / 2) / variation


class Reactive(NamedTuple):
    """The way in which a customer's Q follows its P."""

    mean: Floats  # NaN without readings of Q
    slope: Floats  # by customer, and so is the next
    variance: Floats  # that P leaves


def reactive(tallies: Tallies, power: Floats) -> Reactive:
    """Return the expected Q at this P."""
    weight, p, q = tallies.reactive.transpose(1, 0, 2)
    p_mean = _mean(weight, p, _PLAIN)
    q_mean = _mean(weight, q, _PLAIN)
    count = weight.sum(axis=1)
    pp = tallies.products[:, 0] + np.sum(p_mean * (weight * p_mean - 2 * p), axis=1)
    pq = tallies.products[:, 1] + np.sum(weight * p_mean * q_mean - p * q_mean - q * p_mean, axis=1)
    qq = tallies.products[:, 2] + np.sum(q_mean * (weight * q_mean - 2 * q), axis=1)
    slope = pq / (np.maximum(pp, 0) + 1e-6 * tallies.products[:, 0] + 1e-30)
    # The slots' means have used up a share of the readings.
    used = SLOTS / _PLAIN[0].sum() * tallies.products[:, 3] / (count + 1e-30)
    left = np.maximum(qq - slope * pq, 0) / np.maximum(count - used, 0.1 * count + 1e-30)
    mean = q_mean + slope[:, None] * (power - p_mean)
    mean[count < _LEAST_READINGS] = np.nan
    return Reactive(mean, slope, left)


def outliers(tallies: Tallies, power: Floats, rated: Floats) -> Bools:
    """Mark the values far beyond a customer's rating, its usual peak,
    and the usual peak of others.
    """
    size = np.sort(np.abs(np.nan_to_num(power)), axis=1)
    count = np.isfinite(power).sum(axis=1)
    usual = np.maximum(tallies.peaks[:, 1] / (tallies.peaks[:, 0] + 1e-30), rated)
    today = size[np.arange(len(size)), -1 - count // 8]
    usual = np.maximum(usual, 2 * np.median(today[count > 0]) if count.any() else 0)
    usual = np.where(usual > 0, np.clip(today, usual, 10 * usual), today)
    return np.abs(power) > _OUTLIER * usual[:, None]


def take_in(
    tallies: Tallies, before: Forecast, p: Floats, q: Floats, weekday: int, age: float
) -> None:
    """Add one day, with NaN in its gaps, that lies `age` days before the latest.

    `before` is its forecast, which is weighed first.
    """
    seen = np.isfinite(p)
    recency = kept(age)
    tested = seen & tallies.known[:, None]
    both = seen & np.isfinite(q)
    p = np.where(seen, p, 0)
    error = np.where(tested, p - before.mean, 0)
    standard = error / before.std
    tallies.errors[:] += recency * np.stack((tested, error**2), axis=1)
    tame = np.clip(standard, -10, 10)
    tallies.cubes[:] += recency * np.stack((tested, tame**2, tame**2 * tame), axis=1).sum(axis=2)
    target = (
        before.mean - before.base + np.clip(standard, -_LARGEST_ERROR, _LARGEST_ERROR) * before.std
    )
    scale = np.where(tested, 1 / np.sqrt(np.mean(before.std**2, axis=1, keepdims=True)), 0)
    columns = np.concatenate((before.rivals, target[:, None]), axis=1) * scale[:, None]
    tallies.weighing[:] += recency * columns[:, :-1] @ columns.transpose(0, 2, 1)

    tallies.by_kind[:, :, _KIND_OF_DAY[weekday]] += recency * np.stack((seen, p), axis=1)
    recent = np.stack((seen, np.where(seen, p - before.weekly, 0)), axis=1)
    tallies.recent[:] += kept(age, RECENT_HALF_LIFE) * recent
    tallies.peaks[:] += recency * np.column_stack((seen.any(axis=1), np.abs(p).max(axis=1)))
    p = np.where(both, p, 0)
    q = np.where(both, q, 0)
    tallies.reactive[:] += recency * np.stack((both, p, q), axis=1)
    tallies.products[:] += recency * np.stack((p * p, p * q, q * q, recency * both), axis=1).sum(
        axis=2
    )
