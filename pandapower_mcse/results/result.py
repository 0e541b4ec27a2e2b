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

    It stands for `Findings`, which this subpackage cannot import.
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
    """The outcome of one estimate, with its error bars and residuals. It is true only on success.

    It is also a dict with the keys of pandapower's WLS result. Its frames are computed on first
    use, and describe the net as it was at the time of the call. It can be pickled and copied.

    If only some islands of the grid fail, the result is false, but the other islands keep their
    values and error bars. Asking a result without any estimate for error bars raises an
    `InputError`.

    Attributes:
        success (bool): Whether the whole grid has an estimate.
        status (str): "optimal" on success. S2 may also succeed with "time_limit", "node_limit",
            "interrupted" or "stalled" (some nodes could not be solved), and then has the best
            rank-k estimate so far. A failure is "not_converged" (no AC state fits), "unobservable"
            (with `lam=0`), or the solver's "inaccurate", "infeasible", "failed" or "time_limit".
        message (str): The reason for a failure, or the solver's own message.
        algorithm (str): The algorithm that ran.
        solver (str): The solver that ran it.
        objective (float): The value of the algorithm's objective.
        parameters (dict): The algorithm's parameters, as given or as chosen from the data.
        timings (dict): The seconds taken to "read" the net, to "build" a conic program, to "solve"
            and to "write" the tables, and their "total".
    """

    def __init__(
        self,
        snapshot: Snapshot,
        origin: Origin,
        timings: dict[str, float],
        write_report: ReportWriter,
    ) -> None:
        """Only the estimates make a result. Its arguments are not public."""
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
        """Write the report: one HTML file that needs no network.

        Names and coordinates are taken from the net as it is now.

        Args:
            path: The file to write. A failure leaves an earlier file as it was.
            findings: The result of `check_model`. True runs that check, and False leaves it out.
            validation: The result of `cross_validate`, if the report is to show it.

        Raises:
            InputError: If there is no estimate, or if the net's rows have changed since.

        Examples:
            >>> import pandapower as pp
            >>> import pandapower_mcse as mcse
            >>> net = mcse.networks.case141()
            >>> _ = pp.create_measurement(net, "v", "bus", 0.94, 0.002, element=80)
            >>> result = mcse.estimate_mc(net)
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     result.to_html(f"{folder}/report.html", findings=False)
        """
        self._write_report(self, path, findings, validation)

    @cached_property
    def _values(self) -> Tables:
        """The result tables, computed again since the arrays in the net are the
        user's to change.
        """
        return result_values(self._snapshot.configuration, self._snapshot.completed.estimate)

    @cached_property
    def tap_pos(self) -> pd.Series:
        """The estimated positions of the `unknown_taps`, indexed by element_type and element."""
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
        """The paper's matrix M: the entries that are read, and NaN elsewhere.

        It has a row for each live bus without a slack (and for each phase), and the columns
        `v_re_pu`, `v_im_pu`, `vm_pu`, `p_pu` and `q_pu`. Powers are in per unit of `net.sn_mva`,
        with feeding positive.
        """
        return known_matrix(self._snapshot.configuration, self._snapshot.fit.readings)

    @property
    def mask(self) -> pd.DataFrame:
        """A frame like `M` that is true where an entry is known."""
        return self.M.notna()

    @property
    def fad(self) -> float:
        """The fraction of available data: the known entries of `M` over all its entries."""
        return float(self.mask.values.sum() / max(self.M.size, 1))

    @cached_property
    def X(self) -> pd.DataFrame:
        """The completed matrix, with the rows, columns and units of `M`."""
        estimate = self._solved.completed.estimate
        assert estimate is not None
        return completed_matrix(self._solved.configuration, estimate)

    @cached_property
    def bounds(self) -> pd.DataFrame | None:
        """The lower and upper bound on the optimum after each node of S2; else None."""
        if (search := self._snapshot.completed.search) is None:
            return None
        return pd.DataFrame(search.history, columns=Bounds._fields)

    @property
    def gap(self) -> float | None:
        """The final relative gap of S2, (upper - lower) / upper; else None."""
        if self.bounds is None:
            return None
        last = self.bounds.iloc[-1]
        return float((last.upper - last.lower) / max(last.upper, 1e-300))

    @property
    def nodes(self) -> int | None:
        """The number of nodes that S2 has searched; else None."""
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
        """The standard deviation of every column of the buses' result table, in its units."""
        return self._std("bus")

    @cached_property
    def line_std(self) -> pd.DataFrame:
        """The standard deviations of the lines' currents, loadings and powers.

        The columns are `i_ka`, `loading_percent`, and P and Q at each end in MW and Mvar. In three
        phases, every column of the result table has one.
        """
        return self._std("line")

    @cached_property
    def trafo_std(self) -> pd.DataFrame:
        """The standard deviations of the transformers' currents, loadings and powers.

        The columns and units are those of `res_trafo_est`, for each side.
        """
        return self._std("trafo")

    @cached_property
    def trafo3w_std(self) -> pd.DataFrame:
        """The standard deviations for the three-winding transformers, as in `trafo_std`."""
        return self._std("trafo3w")

    def _column(self, table: str, name: str) -> Uncertain:
        return Uncertain(self._frame(table)[name].to_numpy(), self._std_of(table)[name].to_numpy())

    def _std_of(self, table: str) -> pd.DataFrame:
        return getattr(self, f"{table}_std")

    def voltage_violation_probability(
        self, *, min_vm_pu: float | None = None, max_vm_pu: float | None = None
    ) -> pd.Series:
        """Return the probability that each bus's voltage is outside its limits.

        The law has heavier tails than a Gaussian. In three phases it is the probability for any
        phase, and an unearthed delta is judged between lines.

        Args:
            min_vm_pu: The lower limit in p.u.; by default each bus's own, or else 0.9.
            max_vm_pu: The upper limit in p.u.; by default each bus's own, or else 1.1.

        Returns:
            The probabilities, indexed like `net.bus`.

        Raises:
            InputError: If there is no estimate, or if the lower limit is above the upper.

        Examples:
            >>> import pandapower as pp
            >>> import pandapower_mcse as mcse
            >>> net = mcse.networks.case141()
            >>> _ = pp.create_measurement(net, "v", "bus", 0.94, 0.002, element=80)
            >>> result = mcse.estimate_mc(net)
            >>> print(result.voltage_violation_probability(min_vm_pu=0.94)[80].round(1))
            0.5
        """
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
        """Return the probability that each branch is loaded above its limit.

        In three phases, a line's neutral counts too.

        Args:
            element_type: The table of branches: "line", "trafo" or "trafo3w".
            max_loading_percent: The limit; by default each branch's own, or else 100.

        Returns:
            The probabilities, indexed like that table. A branch without a rating is NaN, and gives
            an `EstimationWarning`.

        Raises:
            InputError: If there is no estimate, or if the table is unknown.

        Examples:
            >>> import pandapower as pp
            >>> import pandapower_mcse as mcse
            >>> net = mcse.networks.case141()
            >>> _ = pp.create_measurement(net, "v", "bus", 0.94, 0.002, element=80)
            >>> result = mcse.estimate_mc(net)
            >>> print(result.overload_probability("line", max_loading_percent=20)[0] > 0.9)
            True
        """
        network = self._solved.configuration.network
        risk = overload_risk(network, self._column, element_type, max_loading_percent)
        return pd.Series(risk, self._std_of(element_type).index, name="probability")

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """The comparison of each reading with the estimate, indexed like the measurement table.

        A failed run has it too, to help find the cause. Values are in each reading's own unit.

        - `estimate`: the estimated value, also for a reading that is rejected or switched off.
        - `estimate_std`: its standard deviation, without the meter's own error.
        - `residual`: the reading less the estimate.
        - `normalized`: the distance, in standard deviations, between the reading and its
          prediction from the prior and the other good readings.
        - `bad`: whether the reading is flagged as wrong. This does not depend on `bad_data`.
        - `used`: false for a reading that is skipped, rejected or switched off, for a
          pseudo-measurement, and for a voltage below 0.3 p.u. at a live bus.
        - `checkable`: false if nothing else can check the reading, so that an error in it may
          pass. The only power meter of a feeder is an example.
        """
        measurements = self._origin.measurements
        rows = self._origin.rows
        columns = blank_residuals(len(measurements.labels))
        for name, values in self._snapshot.residuals().items():
            columns[name][rows[rows >= 0]] = values[rows >= 0]
        predict = Predictor(measurements, rows_with_estimates(measurements))
        return residual_table(measurements, columns, predict(self._snapshot))

    @cached_property
    def goodness_of_fit(self) -> GoodnessOfFit:
        """The chi-square test of the readings that were used, together with the prior.

        It has `chi2`, `degrees_of_freedom` and `p_value`. `passed` is true if the p-value is at
        least 0.01, so sound data fails about once in a hundred calls.
        """
        return self._solved.screened.test
