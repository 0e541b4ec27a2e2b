"""All that history has taught, and how a day adds to it."""

from dataclasses import dataclass, field

import numpy as np

from ..linalg.arrays import Bools, Floats, Ints
from ..prior.customers import Expectation, Nesting
from . import common_factors, shapes
from .common_factors import Sketch
from .shapes import Tallies

_CHANGED = 0.1  # share of a customer's rating that may get meters of its own before it starts anew
# The spread of the level of all customers, and what each day since the last one adds.
_LEVEL, _LEVEL_PER_DAY, _LARGEST_LEVEL = 0.08, 0.005, 0.6
_STALE_DAYS = 60.0  # after which a customer's own variance has doubled


@dataclass
class LoadProfiles:
    """Days count from 1970-01-01."""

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
        return self.sketch.best_rank if self.chosen_rank is None else self.chosen_rank

    @property
    def known(self) -> Bools:
        return self.tallies.known & (self.size > 0)

    def rearrange(self, spans: Ints, source: Ints) -> None:
        """To these customers, each of which continues that earlier one, or with -1 none."""

        def moved(array: Floats) -> Floats:
            return np.concatenate((array, np.zeros((1, *array.shape[1:]))))[source]

        self.spans = spans
        self.__post_init__()
        same = np.abs(self.size - moved(self.first_size)) <= _CHANGED * self.size
        source = np.where(same, source, -1)
        self.first_size = np.where(same, moved(self.first_size), self.size)
        self.tallies = Tallies(*map(moved, self.tallies))
        self.sketch = Sketch(*map(moved, self.sketch[:3]), self.sketch.scores)  # type: ignore[call-arg]

    def take_in(self, day: int, p: Floats, q: Floats) -> Bools:
        """(customers, slots) of drawn power as the meters read it. Returns the outliers in P."""
        ahead, weekday = day - (day if self.last_day is None else self.last_day), (day + 3) % 7
        before = shapes.forecast(self.tallies, weekday, abs(ahead))
        if ahead >= 0:
            self.last_day = day
            self.tallies.forget(ahead)
            self.sketch.forget(shapes.kept(ahead))
        known, nesting = self.tallies.known[:, None], self.nesting
        covered = np.diff(np.append(0, np.cumsum(self.sizes))[self.spans[:, :2]])[:, 0]
        wild = shapes.outliers(self.tallies, p, covered)
        p = np.where(wild, np.nan, p)
        q = np.where(
            shapes.outliers(
                self.tallies, np.where(np.isnan(q), q, np.fmax(np.abs(q), np.abs(p))), covered
            ),
            np.nan,
            q,
        )
        if not nesting.is_leaf.all():
            errors = np.where(
                known & nesting.is_leaf[:, None], (p - before.mean) / before.std, np.nan
            )
            filled = before.mean + before.std * common_factors.completed(
                self.sketch, self.rank, errors
            )
            filled = np.where(known, filled, np.nan)
            q = nesting.own_powers(q, shapes.reactive(self.tallies, filled)[0], self.size)
            p = nesting.own_powers(p, filled, self.size)
        p[self.size == 0] = np.nan
        errors = np.where(known, (p - before.mean) / before.std, np.nan)
        shapes.take_in(self.tallies, before, p, q, weekday, max(-ahead, 0))
        if ahead >= 0:  # readings that come late lack the others of their step
            common_factors.take_in(self.sketch, self.rank, errors)
        return wild

    def day(self, day: int) -> "Day":
        assert self.last_day is not None
        return Day(self, day, abs(day - self.last_day))


class Day:
    """The forecast of one day, for the customers that are known. Arrays are (customers, slots)."""

    def __init__(self, profiles: LoadProfiles, day: int, age: int) -> None:
        self.customers = own = np.flatnonzero(profiles.known)
        tallies = Tallies(*(sums[own] for sums in profiles.tallies))
        self.p, std = shapes.forecast(tallies, (day + 3) % 7, age)[:2]
        self.q, self._slope, self._left = shapes.reactive(tallies, self.p)
        self.std, self.skew = std * np.sqrt(1 + min(age / _STALE_DAYS, 2)), shapes.skewness(tallies)
        self._loadings = profiles.sketch.loadings(profiles.rank)[own]
        self._level = min(_LEVEL + _LEVEL_PER_DAY * age, _LARGEST_LEVEL)
        self._place, self._phase = profiles.nesting.place[own], profiles.nesting.phase[own]
        squares = self.p**2 + std**2
        self._size = 0.2 + 0.8 * squares / squares.mean(axis=1, keepdims=True)

    def at(self, slot: int) -> Expectation:
        p, std = self.p[:, slot], self.std[:, slot]
        loadings = np.column_stack((std[:, None] * self._loadings, self._level * p))
        mean = np.column_stack((-p, -self.q[:, slot])).view(complex)[:, 0]
        own = std**2 * (1 - np.sum(self._loadings**2, axis=1))
        left = self._left * self._size[:, slot]
        return Expectation(mean, -loadings, own, self._slope, left, self._place, self._phase)
