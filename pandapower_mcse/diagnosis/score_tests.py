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
    """A quadratic model of the log evidence: parameters t add score t - t' information t / 2."""

    score: Floats  # (places, parameters)
    information: Floats  # (places, parameters, parameters)

    def at(self, places: Ints | int) -> "Evidence":
        """Return the evidence of these places."""
        return Evidence(self.score[places], self.information[places])

    def along(self, amounts: Floats) -> "Evidence":
        """Return the evidence of one parameter for each place,
        which moves the others by `amounts`.
        """
        score = np.sum(amounts * self.score, axis=-1)
        spread = amounts[..., None] * self.information * amounts[..., None, :]
        return Evidence(score, np.abs(spread.sum(axis=(-2, -1))))


class ScoreTests:
    """Score tests for flaws, from the Lagrange multipliers of a trial at one level
    of model error.
    """

    def __init__(self, trial: Trial, error_level: ModelErrorLevel) -> None:
        self.trial = trial
        self._pooled = trial.pooled
        self.error_level = error_level
        self.in_all = self._pooled.in_all
        self.moments = self._pooled.parameters
        self._system, target = self._pooled.factorised(error_level)
        self._multipliers = self._system.minimiser_for(target).multipliers

    def score(self, directions: SparseRows) -> Floats:
        """Return the slope of the log evidence along each of these pooled directions."""
        return directions.times(self._multipliers)

    def information(self, directions: SparseRows, groups: Ints | None = None) -> Floats:
        """Return the Fisher information along each direction,
        or among the directions of each group.
        """
        return curvature(self._system, directions, groups)

    def fall_of_scores(self, directions: SparseRows, amounts: Floats) -> Floats:
        """Return the fall of each score that these amounts of the parameters cause."""
        target = directions.transposed_times(amounts, len(self._multipliers))
        return directions.times(self._system.solve(target).multipliers)

    def by_moment(self, directions: Directions, pairs: Ints) -> Evidence:
        """Return the evidence for pairs of parameters that differ between moments,
        moment by moment.
        """
        rows = self._pooled.apart(directions)
        count = rows.height // len(self.moments)
        groups = np.hstack([pairs + k * count for k in range(len(self.moments))])
        return Evidence(self.score(rows)[groups], self.information(rows, groups))

    def of_rows(self, rows: Ints) -> Evidence:
        """Return the evidence for an error in each of these rows of a fit's system,
        at each moment.
        """
        groups = rows[:, None] + self._pooled.height * np.arange(len(self.moments))
        return Evidence(self._multipliers[groups], self._system.multiplier_covariances(groups))

    def of_systematic_errors(self, rows: Ints) -> Evidence:
        """Return the evidence for a constant bias in each of these rows,
        in its standard deviations.
        """
        return self.of_rows(rows).along(self._pooled.weight[:, rows].T)
