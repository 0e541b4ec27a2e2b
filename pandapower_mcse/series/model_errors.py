"""The errors of the grid model through a window: each has one value for all steps."""

from typing import NamedTuple

import numpy as np

from ..assumptions.equipment import DRIFT_BEHIND_TRANSFORMERS, VARYING_MODEL_ERROR
from ..estimation.fit import Fit
from ..grid.model_errors import KINDS, RATIO
from ..grid.set_points import first_slacks
from ..linalg.arrays import Floats, Ints


class ErrorRows(NamedTuple):
    """The evidence of one step on each model error, relative to the shared error around it."""

    key: Ints  # identifies the same error at another step
    value: Floats
    variance: Floats  # before any reading, at the spread that this step has learned
    assumed: Floats  # that variance without the learning
    kind: Ints
    information: Floats  # the precision of what the readings say

    @classmethod
    def of(cls, fit: Fit) -> "ErrorRows":
        """Read them off a fit of that step."""
        grid = fit.equations.grid
        rows = fit.equations.model_errors
        parameters = grid.model_errors.parameters
        of_island = fit.model.configuration.slack_key[first_slacks(grid)][parameters.island]
        of_shared = -1 - len(KINDS) * of_island - parameters.kind
        variance = fit.model_variance
        spread = fit.solver.multiplier_variances(rows).clip(0) if len(variance) else variance
        return cls(
            key=np.where(parameters.key >= 0, parameters.key, of_shared),
            value=variance * -fit.multipliers[rows],
            variance=variance,
            assumed=parameters.spread**2,
            kind=parameters.kind,
            information=spread / np.maximum(1 - variance * spread, 1e-6),
        )


class ModelErrorProcess:
    """The model errors, as a process of the joint fit.

    Attributes:
        positions: By step, the place of each of its errors in the process.
        white: By error, the variance of what is new at each step.
        evidence: What makes `smooth` give the mean of the steps' own estimates.
    """

    def __init__(self, steps: list[ErrorRows], systematic: float) -> None:
        """`systematic` is the systematic share of the voltage meters' variance."""
        rows = ErrorRows(*map(np.concatenate, zip(*steps)))
        _, position, count = np.unique(rows.key, return_inverse=True, return_counts=True)
        self.positions = np.split(position, np.cumsum([len(step.key) for step in steps[:-1]]))
        self._variance = np.exp(
            np.bincount(position, np.log(np.maximum(rows.variance, rows.assumed))) / count
        )
        mean = np.bincount(position, rows.value) / count

        # An error that the steps disagree on, as with a tap that moves unseen, does not last.
        shown = rows.information * rows.variance / (1 + rows.information * rows.variance)
        by_chance = rows.variance * shown * (1 - shown)
        scatter = np.bincount(position, (rows.value - mean[position]) ** 2 - by_chance) / count
        share = VARYING_MODEL_ERROR + DRIFT_BEHIND_TRANSFORMERS * systematic**2 * (
            rows.kind == RATIO
        )
        self.white = np.maximum(scatter, np.bincount(position, share * rows.assumed) / count)
        blurred = rows.information / (1 + rows.information * self.white[position])
        self._precision = np.bincount(position, blurred)
        self.evidence = mean * (1 / self._variance + self._precision)

    def smooth(self, rhs: Floats) -> Floats:
        """Return (K^-1 + precision)^-1 rhs."""
        return rhs / (1 / self._variance + self._precision)

    def precision_times(self, x: Floats) -> Floats:
        """Return the precision of what the steps say, each by itself, times x."""
        return self._precision * x

    def variance_for_error_bars(self) -> Floats:
        """Return the variances before any reading.

        Meters have systematic errors too, so many steps show a model error little better than one.
        """
        return self._variance
