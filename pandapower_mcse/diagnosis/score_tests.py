"""What pooled fits say of small changes, from their Lagrange multipliers: where to look next."""

from typing import NamedTuple

import numpy as np

from ..analysis.parameters import curvature
from ..linalg.arrays import Floats, Ints
from ..linalg.sparse import SparseRows
from .error_levels import ModelErrorLevel
from .pooling import Directions
from .trials import Trial


class Evidence(NamedTuple):
    """Amounts t of a place's parameters add score t - t' information t / 2 to the log evidence."""

    score: Floats  # (places, parameters)
    information: Floats  # (places, parameters, parameters)

    def at(self, places: Ints | int) -> "Evidence":
        """That of these places."""
        return Evidence(self.score[places], self.information[places])

    def along(self, amounts: Floats) -> "Evidence":
        """That of one parameter a place, which moves the others by these amounts."""
        score = np.sum(amounts * self.score, axis=-1)
        spread = amounts[..., None] * self.information * amounts[..., None, :]
        return Evidence(score, np.abs(spread.sum(axis=(-2, -1))))


class ScoreTests:
    """A trial's multipliers at one roughness."""

    def __init__(self, trial: Trial, error_level: ModelErrorLevel) -> None:
        self.trial = trial
        self._pooled = trial.pooled
        self.error_level = error_level
        self.in_all = self._pooled.in_all
        self.moments = self._pooled.parameters
        self._system, target = self._pooled.factorised(error_level)
        self._multipliers = self._system.minimiser_for(target).multipliers

    def score(self, directions: SparseRows) -> Floats:
        """The slope of the log evidence along each of these pooled directions."""
        return directions.times(self._multipliers)

    def information(self, directions: SparseRows, groups: Ints | None = None) -> Floats:
        """Its curvature along each, or among those of each group."""
        return curvature(self._system, directions, groups)

    def fall_of_scores(self, directions: SparseRows, amounts: Floats) -> Floats:
        """By how much each score falls with these amounts of the parameters."""
        target = directions.transposed_times(amounts, len(self._multipliers))
        return directions.times(self._system.solve(target).multipliers)

    def by_moment(self, directions: Directions, pairs: Ints) -> Evidence:
        """Of pairs of parameters that differ between moments, one moment after another."""
        rows = self._pooled.apart(directions)
        count = rows.height // len(self.moments)
        groups = np.hstack([pairs + k * count for k in range(len(self.moments))])
        return Evidence(self.score(rows)[groups], self.information(rows, groups))

    def of_rows(self, rows: Ints) -> Evidence:
        """Of an error in each of these rows of a fit's system, at each moment."""
        groups = rows[:, None] + self._pooled.height * np.arange(len(self.moments))
        return Evidence(self._multipliers[groups], self._system.multiplier_covariances(groups))

    def of_systematic_errors(self, rows: Ints) -> Evidence:
        """Of one that lasts, in units of the row's own."""
        return self.of_rows(rows).along(self._pooled.weight[:, rows].T)
