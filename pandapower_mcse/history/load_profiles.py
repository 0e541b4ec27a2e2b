"""All that history has taught, and how a day adds to it."""

from dataclasses import dataclass, field

import numpy as np

from ..assumptions.customers import HISTORY_LEVEL_SPREADS, STALE_DAYS
from ..linalg.arrays import Bools, Floats, Ints
from ..prior.customers import Expectation
from . import common_factors, shapes
from .common_factors import Sketch
from .nesting import Nesting
from .shapes import Forecast, Tallies

_CHANGED = 0.1  # share of a customer's rating that may get meters of its own before it starts anew


def _weekday(day: int) -> int:
    """Return the day of the week, with 0 for Monday. Day 0 of Unix time was a Thursday."""
    return (day + 3) % 7


@dataclass
class LoadProfiles:
    """The customers, and the running sums of each. Days count from 1970-01-01."""

    sizes: Floats  # by element: its rating
    chosen_rank: int | None = None
    last_day: int | None = None
    spans: Ints = field(default_factory=lambda: np.zeros((0, 3), np.int64))
    first_size: Floats = field(default_factory=lambda: np.zeros(0))  # when its sums began
    tallies: Tallies = field(default_factory=lambda: Tallies.empty(0))
    sketch: Sketch = field(default_factory=lambda: Sketch.empty(0))

    def __post_init__(self) -> None:
        self.nesting = Nesting(self.spans, len(self.sizes))
        self.size = self.nesting.summed(self.sizes) * self.nesting.used

    @property
    def rank(self) -> int:
        """The number of common factors in use."""
        return self.sketch.best_rank if self.chosen_rank is None else self.chosen_rank

    @property
    def known(self) -> Bools:
        """The customers that have enough history."""
        return self.tallies.known & (self.size > 0)

    def rearrange(self, spans: Ints, source: Ints) -> None:
        """Change to these customers, each of which continues that earlier one, or with -1 none."""

        def moved(array: Floats) -> Floats:
            return np.concatenate((array, np.zeros((1, *array.shape[1:]))))[source]

        self.spans = spans
        self.__post_init__()
        same = np.abs(self.size - moved(self.first_size)) <= _CHANGED * self.size
        source = np.where(same, source, -1)
        self.first_size = np.where(same, moved(self.first_size), self.size)
        self.tallies = Tallies(*map(moved, self.tallies))
        sketch = self.sketch
        self.sketch = Sketch(
            moved(sketch.vectors), moved(sketch.steps), moved(sketch.squares), sketch.scores
        )

    def take_in(self, day: int, p: Floats, q: Floats) -> Bools:
        """Learn from (customers, slots) of drawn power as the meters read it.

        Returns the outliers in P, which it leaves out.
        """
        ahead = 0 if self.last_day is None else day - self.last_day
        before = shapes.forecast(self.tallies, _weekday(day), abs(ahead))
        if ahead >= 0:
            self.last_day = day
            self.tallies.forget(ahead)
            self.sketch.forget(shapes.kept(ahead))
        rated = np.diff(np.append(0, np.cumsum(self.sizes))[self.spans[:, :2]])[:, 0]
        is_wild = shapes.outliers(self.tallies, p, rated)
        p = np.where(is_wild, np.nan, p)
        larger = np.where(np.isnan(q), q, np.fmax(np.abs(q), np.abs(p)))
        q = np.where(shapes.outliers(self.tallies, larger, rated), np.nan, q)
        if not self.nesting.is_leaf.all():
            p, q = self._less_inner_meters(p, q, before)
        p[self.size == 0] = np.nan
        errors = np.where(self.tallies.known[:, None], (p - before.mean) / before.std, np.nan)
        shapes.take_in(self.tallies, before, p, q, _weekday(day), max(-ahead, 0))
        if ahead >= 0:  # readings that come late lack the others of their step
            common_factors.take_in(self.sketch, self.rank, errors)
        return is_wild

    def _less_inner_meters(self, p: Floats, q: Floats, forecast: Forecast) -> tuple[Floats, Floats]:
        """Subtract the inner meters.

        A silent one counts as its forecast, adjusted by the others of that step.
        """
        nesting = self.nesting
        known = self.tallies.known[:, None]
        errors = np.where(
            known & nesting.is_leaf[:, None], (p - forecast.mean) / forecast.std, np.nan
        )
        errors = common_factors.completed(self.sketch, self.rank, errors)
        expected_p = np.where(known, forecast.mean + forecast.std * errors, np.nan)
        expected_q = shapes.reactive(self.tallies, expected_p).mean
        return nesting.own_powers(p, expected_p, self.size), nesting.own_powers(
            q, expected_q, self.size
        )

    def day(self, day: int) -> "Day":
        """Return the forecast of this day."""
        assert self.last_day is not None
        return Day(self, day, abs(day - self.last_day))


class Day:
    """The forecast of one day, for the customers that are known. Arrays are (customers, slots)."""

    def __init__(self, profiles: LoadProfiles, day: int, age: int) -> None:
        self.customers = known = np.flatnonzero(profiles.known)
        tallies = Tallies(*(sums[known] for sums in profiles.tallies))
        forecast = shapes.forecast(tallies, _weekday(day), age)
        std = forecast.std
        self.p = forecast.mean
        self.q, self._slope, self._left = shapes.reactive(tallies, self.p)
        self.std = std * np.sqrt(1 + min(age / STALE_DAYS, 2))
        self.skew = shapes.skewness(tallies)
        self._loadings = profiles.sketch.loadings(profiles.rank)[known]
        at_first, per_day, at_most = HISTORY_LEVEL_SPREADS
        self._level = min(at_first + per_day * age, at_most)
        self._place = profiles.nesting.place[known]
        self._phase = profiles.nesting.phase[known]
        squares = self.p**2 + std**2
        self._size = 0.2 + 0.8 * squares / squares.mean(axis=1, keepdims=True)

    def at(self, slot: int) -> Expectation:
        """Return the expected powers in this quarter-hour."""
        p = self.p[:, slot]
        std = self.std[:, slot]
        return Expectation(
            mean=np.column_stack((-p, -self.q[:, slot])).view(complex)[
                :, 0
            ],  # keeps a NaN out of P
            loadings=-np.column_stack((std[:, None] * self._loadings, self._level * p)),
            variance=std**2 * (1 - np.sum(self._loadings**2, axis=1)),
            slope=self._slope,
            reactive_variance=self._left * self._size[:, slot],
            place=self._place,
            phase=self._phase,
        )
