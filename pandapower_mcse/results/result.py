"""What an estimate returns."""

import time
from collections.abc import Callable
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.bad_data import GoodnessOfFit
from ..analysis.snapshot import RESIDUAL_COLUMNS, Snapshot
from ..analysis.uncertainty import probability_above, probability_outside
from ..errors import InputError, hint
from ..linalg.arrays import Floats, Ints
from .error_bars import STD_COLUMNS, std_columns_for, std_values
from .matrices import completed_matrix, known_matrix
from .tables import COLUMNS, columns_for, result_values, row_labels

VOLTAGE_LIMITS, LOADING_LIMIT = (0.9, 1.1), 100.0  # where the net has none


def residual_frame(labels: pd.Index, rows: Ints, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    full = {name: np.full(len(labels), blank) for name, blank in RESIDUAL_COLUMNS.items()}
    for name, values in columns.items():
        full[name][rows] = values
    return pd.DataFrame(full, labels)


def limit_or(given: float | None, own: Floats, default: float) -> Floats:
    return np.where(np.isnan(own), default, own) if given is None else np.full(len(own), given)


def _std_of(table: str) -> Any:
    return cached_property(lambda result: result._std(table))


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

    def __init__(self, snapshot: Snapshot, labels: pd.Index, rows: Ints, timings: dict) -> None:
        """Not for users. `rows` has each reading's position in `labels`, or -1."""
        done = snapshot.completed
        self.success = done.estimate is not None and done.lost is None
        super().__init__(
            success=self.success,
            num_iterations=done.iterations,
            objective_function_value=float(done.squared_misfit),
            time=time.strftime("%Y-%m-%d %H:%M:%S"),
        )
        self.status, self.message, self.solver = done.status, done.message, done.solver
        self.algorithm, self.objective = snapshot.options.algorithm, float(done.objective)
        self.parameters, self.timings = done.parameters, timings
        self._snapshot, self._labels, self._rows = snapshot, labels, rows

    _positions: Callable[[], pd.Series]
    _input: tuple[Any, Any]  # the net and the readings
    _write_report: Callable[..., None]

    def to_html(self, path: str | PathLike[str], *, findings: Any = True) -> None:
        """Write the report: one file that works offline. Names and places are the net's of now.

        `findings` is what `check_model` returned; True runs it, and False leaves it out.
        """
        self._write_report(self, path, findings)

    @cached_property
    def _values(self) -> dict[str, Floats]:
        """Found again, since the arrays in the net's tables are the user's to change."""
        return result_values(self._snapshot.configuration, self._snapshot.completed.estimate)

    @cached_property
    def tap_pos(self) -> pd.Series:
        """The estimated positions of the `unknown_taps`, by element_type and element."""
        return self._positions()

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
        return pd.DataFrame(search.history, columns=["nodes", "seconds", "lower", "upper"])

    @property
    def gap(self) -> float | None:
        """S2's final (upper - lower) / upper."""
        if self.bounds is None:
            return None
        last = self.bounds.iloc[-1]
        return float((last.upper - last.lower) / max(last.upper, 1e-300))

    @property
    def nodes(self) -> int | None:
        return None if self.bounds is None else int(self.bounds["nodes"].iloc[-1])

    def _std(self, table: str) -> pd.DataFrame:
        network = self._solved.configuration.network
        labels, columns = row_labels(network), std_columns_for(network)[table].view()
        if table not in labels:
            return pd.DataFrame(columns=columns, dtype=float)
        return pd.DataFrame(
            std_values(table, self._solved, self._values), labels[table].view(), columns
        )

    bus_std, line_std = _std_of("bus"), _std_of("line")
    trafo_std, trafo3w_std = _std_of("trafo"), _std_of("trafo3w")

    def voltage_violation_probability(
        self, *, min_vm_pu: float | None = None, max_vm_pu: float | None = None
    ) -> pd.Series:
        """That each bus is outside these limits: by default its own, else 0.9 and 1.1 p.u."""
        own = self._solved.configuration.network.vm_limits.T
        low, high = map(limit_or, (min_vm_pu, max_vm_pu), own, VOLTAGE_LIMITS)
        if (low > high).any():
            raise InputError("min_vm_pu lies above max_vm_pu")
        value, std = self._frame("bus"), self.bus_std
        names = [name for name in std.columns if name.startswith("vm_")]
        phases = [(value[name].to_numpy(), std[name].to_numpy()) for name in names]
        outside = probability_outside(phases, [(low, -1), (high, 1)])
        return pd.Series(outside, std.index, name="probability")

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
        self, element_type: str = "line", *, max_loading_percent: float | None = None
    ) -> pd.Series:
        """That each branch is above this loading: by default its own limit, else 100 %."""
        if element_type not in (tables := list(STD_COLUMNS)[1:]):
            raise InputError(
                f"element_type={element_type!r} is unknown; {hint(element_type, tables)}"
            )
        std = getattr(self, f"{element_type}_std")["loading_percent"]
        if std.empty:
            return std.rename("probability")
        own = self._solved.configuration.network.branches[element_type].max_loading
        value = self._frame(element_type)["loading_percent"].to_numpy()
        above = probability_above(
            value, std.to_numpy(), limit_or(max_loading_percent, own, LOADING_LIMIT)
        )
        return pd.Series(above, std.index, name="probability")

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """A row for each row of the measurement table. Also of a failed run, to find its cause."""
        own = self._rows >= 0
        columns = {name: values[own] for name, values in self._snapshot.residuals().items()}
        return residual_frame(self._labels, self._rows[own], columns)

    @cached_property
    def goodness_of_fit(self) -> GoodnessOfFit:
        """Of the readings that were used."""
        return self._solved.screened.test
