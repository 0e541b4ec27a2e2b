"""What a worker returns of each step, and the arrays in which a series gathers that."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from ..analysis.fit_test import GoodnessOfFit
from ..analysis.snapshot import Snapshot
from ..errors import InputError
from ..grid.network import Network
from ..linalg.arrays import Floats, Ints
from ..results.tables import Tables, row_labels


class StepStatus(NamedTuple):
    """A row of `SeriesResult.status`."""

    status: str
    message: str
    iterations: int = 0
    readings: int = 0
    rejected: int = 0


class StepOutcome(NamedTuple):
    """The estimate, error bars or residuals of one step."""

    status: StepStatus
    test: GoodnessOfFit
    tables: Tables
    rows: Ints  # the positions of its readings in the series' table
    by_reading: dict[str, np.ndarray]  # beside those
    tap_evidence: Floats | None = None
    model_errors: Sequence[str] = ()  # sentences on those that are far off
    answer: Any = None  # to a `Question`
    snapshot: Snapshot | None = None  # where it is kept for its error bars

    @classmethod
    def invalid(cls, error: InputError) -> "StepOutcome":
        """Return the outcome of a step whose net or readings cannot be used."""
        status = StepStatus("invalid", str(error))
        return cls(
            status, GoodnessOfFit.of(0.0, 0), tables={}, rows=np.zeros(0, np.int64), by_reading={}
        )


class Steps:
    """Gathers the steps' outcomes. A later outcome of a step replaces the earlier one."""

    def __init__(self, network: Network, count: int, columns: dict[str, pd.Index]) -> None:
        self._shapes = {
            name: (count, len(columns[name]), len(rows))
            for name, rows in row_labels(network).items()
            if name in columns
        }
        self.statuses = [StepStatus("", "")] * count
        self.model_errors: list[Sequence[str]] = [()] * count
        self._chi2 = np.zeros(count)
        self._freedom = np.zeros(count)

    @cached_property
    def tables(self) -> dict[str, Floats]:
        """The arrays (steps, columns, rows) by name.

        They are made late, to reuse the first window's memory.
        """
        return {name: np.full(shape, np.nan) for name, shape in self._shapes.items()}

    def put(self, t: int, outcome: StepOutcome) -> None:
        """Take in the outcome of step t."""
        self.statuses[t] = outcome.status
        self.model_errors[t] = outcome.model_errors
        self._chi2[t] = outcome.test.chi2
        self._freedom[t] = outcome.test.degrees_of_freedom
        self.put_tables(t, outcome.tables)

    def put_tables(self, t: int, tables: Tables) -> None:
        """Take in the tables of step t. A table that the step lacks becomes NaN."""
        for name, values in self.tables.items():
            values[t] = tables[name].T if name in tables else np.nan

    def goodness_of_fit(self) -> GoodnessOfFit:
        """Return the test of all steps together, which are far from independent.

        So the p-value is that of the mean step, or of the worst among so many, whichever is less.
        """
        is_tested = np.isfinite(self._chi2) & (self._freedom > 0)
        chi2 = self._chi2[is_tested]
        freedom = self._freedom[is_tested]
        if not len(chi2):
            return GoodnessOfFit.of(0.0, 0)
        of_worst = len(chi2) * scipy.special.chdtrc(freedom, chi2).min()
        of_mean = scipy.special.chdtrc(freedom.mean(), chi2.mean())
        p_value = min(2 * min(of_worst, of_mean), 1.0)
        return GoodnessOfFit.of(float(chi2.sum()), int(freedom.sum()), float(p_value))
