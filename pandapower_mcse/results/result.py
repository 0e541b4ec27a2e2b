"""What an estimate returns."""

import time
from collections.abc import Callable
from functools import cached_property
from os import PathLike
from typing import Any, NamedTuple, Protocol

import pandas as pd

from ..analysis.fit_test import GoodnessOfFit
from ..analysis.snapshot import Snapshot
from ..analysis.taps import Taps
from ..completion.problem import Bounds
from ..errors import InputError
from ..linalg.arrays import Ints
from ..nets.net import Net
from ..readings.measurements import Measurements
from .balanced import COLUMNS
from .error_bars import ErrorBars, std_columns_for
from .limits import (
    BranchTable,
    Uncertain,
    overload_risk,
    voltage_risk,
)
from .matrices import completed_matrix, known_matrix
from .predictions import Predictor
from .residuals import blank_residuals, residual_table, rows_with_estimates
from .tables import Tables, columns_for, result_values, row_labels, tap_frame

# Takes a `Result` or a `SeriesResult`, and the arguments of its `to_html`. The report builds on
# the results, so it is handed to them.
ReportWriter = Callable[[Any, str | PathLike[str], object, object], None]


class ModelFindings(Protocol):
    """The type of `check_model`'s result.

    It stands for `Findings`, which this room cannot import.
    """

    def apply(self, net: Net) -> object:
        """Correct the net."""


class Validation(Protocol):
    """The type of `cross_validate`'s result.

    It stands for `CrossValidation`, for the same reason.
    """

    predictions: pd.DataFrame


class Origin(NamedTuple):
    """The net, readings and tap positions that an estimate was made from."""

    net: Net
    measurements: Measurements
    rows: Ints  # each reading's position in that table, or -1
    taps: Taps
    tap_offsets: Ints


class Result(dict[str, Any]):
    """True only on success. As a dict it has the keys of pandapower's WLS result.

    Frames are computed on first use, and describe the net as it was at the time of the call.

    Attributes:
        status: "optimal"; for S2 also the limit that ended the search; else why the run failed.
        message: The reason for a failure, or the solver's own word.
        objective: The value of the algorithm's objective.
        parameters: Those of the algorithm, as given or as chosen from the data.
        timings: Seconds to "read" the net, to "build" a conic program, to "solve", to "write"
            the tables, and their "total".
    """

    def __init__(
        self,
        snapshot: Snapshot,
        origin: Origin,
        timings: dict[str, float],
        write_report: ReportWriter,
    ) -> None:
        """Not for users."""
        completed = snapshot.completed
        self.success = completed.estimate is not None and completed.lost is None
        super().__init__(
            success=self.success,
            num_iterations=completed.iterations,
            objective_function_value=float(completed.squared_misfit),
            time=time.strftime("%Y-%m-%d %H:%M:%S"),
        )
        self.status = completed.status
        self.message = completed.message
        self.solver = completed.solver
        self.algorithm = snapshot.options.algorithm
        self.objective = float(completed.objective)
        self.parameters = completed.parameters
        self.timings = timings
        self._snapshot = snapshot
        self._origin = origin
        self._write_report = write_report

    def to_html(
        self,
        path: str | PathLike[str],
        *,
        findings: ModelFindings | bool = True,
        validation: Validation | None = None,
    ) -> None:
        """Write the report: one file that works offline. Names and places are the net's of now.

        `findings` is what `check_model` returned; True runs it, and False leaves it out.
        `validation` is what `cross_validate` returned, if the report is to show that.
        """
        self._write_report(self, path, findings, validation)

    @cached_property
    def _values(self) -> Tables:
        """The result tables, computed again since the arrays in the net are the user's to change."""
        return result_values(self._snapshot.configuration, self._snapshot.completed.estimate)

    @cached_property
    def tap_pos(self) -> pd.Series:
        """The estimated positions of the `unknown_taps`, by element_type and element."""
        offsets = self._origin.tap_offsets[None]
        return tap_frame(self._origin.taps, offsets, pd.Index(["tap_pos"])).iloc[0]

    def __bool__(self) -> bool:
        return self.success

    def __repr__(self) -> str:
        outcome = self.status if self.success else f"{self.status}: {self.message}"
        return (
            f"<Result of {self.algorithm} ({self.solver}): {outcome}, "
            f"FAD {self.fad:.2f}, {1e3 * self.timings['total']:.1f} ms>"
        )

    @property
    def _solved(self) -> Snapshot:
        if self._snapshot.completed.estimate is None:
            raise InputError(f"this run has no estimate: {self.message}")
        return self._snapshot

    @cached_property
    def M(self) -> pd.DataFrame:
        """The known entries, in per unit and injection-positive. NaN elsewhere."""
        return known_matrix(self._snapshot.configuration, self._snapshot.fit.readings)

    @property
    def mask(self) -> pd.DataFrame:
        """Which entries of M are known."""
        return self.M.notna()

    @property
    def fad(self) -> float:
        """The fraction of available data: known entries of M over all its entries."""
        return float(self.mask.values.sum() / max(self.M.size, 1))

    @cached_property
    def X(self) -> pd.DataFrame:
        """The completed matrix."""
        estimate = self._solved.completed.estimate
        assert estimate is not None
        return completed_matrix(self._solved.configuration, estimate)

    @cached_property
    def bounds(self) -> pd.DataFrame | None:
        """S2's bounds on the rank-k optimum after each node. None for other algorithms."""
        if (search := self._snapshot.completed.search) is None:
            return None
        return pd.DataFrame(search.history, columns=Bounds._fields)

    @property
    def gap(self) -> float | None:
        """S2's final (upper - lower) / upper."""
        if self.bounds is None:
            return None
        last = self.bounds.iloc[-1]
        return float((last.upper - last.lower) / max(last.upper, 1e-300))

    @property
    def nodes(self) -> int | None:
        """How many nodes S2 has searched."""
        return None if self.bounds is None else int(self.bounds["nodes"].iloc[-1])

    @cached_property
    def _error_bars(self) -> ErrorBars:
        return ErrorBars(self._solved, self._values)

    def _std(self, table: str) -> pd.DataFrame:
        network = self._solved.configuration.network
        labels = row_labels(network)
        columns = std_columns_for(network)[table].view()
        if table not in labels:
            return pd.DataFrame(columns=columns, dtype=float)
        return pd.DataFrame(self._error_bars.of(table), labels[table].view(), columns)

    @cached_property
    def bus_std(self) -> pd.DataFrame:
        """The standard deviations of the buses' estimates."""
        return self._std("bus")

    @cached_property
    def line_std(self) -> pd.DataFrame:
        """The standard deviations of the lines' currents, loadings and powers."""
        return self._std("line")

    @cached_property
    def trafo_std(self) -> pd.DataFrame:
        """The same for the transformers."""
        return self._std("trafo")

    @cached_property
    def trafo3w_std(self) -> pd.DataFrame:
        """The same for the three-winding transformers."""
        return self._std("trafo3w")

    def _column(self, table: str, name: str) -> Uncertain:
        return Uncertain(self._frame(table)[name].to_numpy(), self._std_of(table)[name].to_numpy())

    def _std_of(self, table: str) -> pd.DataFrame:
        return getattr(self, f"{table}_std")

    def voltage_violation_probability(
        self, *, min_vm_pu: float | None = None, max_vm_pu: float | None = None
    ) -> pd.Series:
        """That each bus is outside these limits: by default its own, else 0.9 and 1.1 p.u."""
        network = self._solved.configuration.network
        risk = voltage_risk(network, self._column, min_vm_pu, max_vm_pu)
        return pd.Series(risk, self.bus_std.index, name="probability")

    def _frame(self, table: str) -> pd.DataFrame:
        network = self._solved.configuration.network
        labels = row_labels(network).get(table, network.bus_labels[:0])
        return pd.DataFrame(
            self._values.get(table),
            labels,
            columns_for(network).get(table, COLUMNS[table]),
            dtype=float,
        )

    def overload_probability(
        self, element_type: BranchTable = "line", *, max_loading_percent: float | None = None
    ) -> pd.Series:
        """That each branch is above this loading: by default its own limit, else 100 %."""
        network = self._solved.configuration.network
        risk = overload_risk(network, self._column, element_type, max_loading_percent)
        return pd.Series(risk, self._std_of(element_type).index, name="probability")

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """A row for each row of the measurement table. Also of a failed run, to find its cause."""
        measurements = self._origin.measurements
        rows = self._origin.rows
        columns = blank_residuals(len(measurements.labels))
        for name, values in self._snapshot.residuals().items():
            columns[name][rows[rows >= 0]] = values[rows >= 0]
        predict = Predictor(measurements, rows_with_estimates(measurements))
        return residual_table(measurements, columns, predict(self._snapshot))

    @cached_property
    def goodness_of_fit(self) -> GoodnessOfFit:
        """The chi-square test of the readings that were used."""
        return self._solved.screened.test
