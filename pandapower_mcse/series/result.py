"""What a series returns."""

from functools import cached_property
from os import PathLike

import numpy as np
import pandas as pd

from ..analysis.ratios import Ratios, Winding, ratio_errors
from ..errors import InputError, warn
from ..linalg.arrays import Floats
from ..nets.net import Net, require_net
from ..readings.timeline import Time, read_time, same_kind
from ..results.balanced import COLUMNS
from ..results.error_bars import std_columns_for
from ..results.limits import BranchTable, Uncertain, overload_risk, voltage_risk
from ..results.result import ModelFindings, ReportWriter, Validation
from ..results.tables import columns_for, row_labels, tap_frame, write_tables
from ..results.view import Question, as_it_is
from .outcomes import Steps, StepStatus
from .series import Series


class SeriesResult:
    """True only if every step succeeded.

    Frames have a row for each time, and columns (quantity, element): `res_bus["vm_pu"]` is time x
    bus. A failed step is NaN. Error bars and residuals are computed on first use.

    Attributes:
        times: The steps, in order.
        status: By time: success, status, message, iterations, readings and how many were rejected.
        goodness_of_fit: Of the readings that were used, over all steps.
    """

    def __init__(self, series: Series, steps: Steps, write_report: ReportWriter) -> None:
        """Not for users."""
        self.times = series.times
        self.status = pd.DataFrame(steps.statuses, self.times, StepStatus._fields)
        self.status.insert(0, "success", self.status["status"] == "optimal")
        self.goodness_of_fit = steps.goodness_of_fit()
        self._series = series
        self._values = steps.tables
        self._success = self.status["success"].to_numpy(copy=True)
        self._write_report = write_report

    def _frame(self, table: str, arrays: dict[str, Floats], columns: pd.Index) -> pd.DataFrame:
        rows = row_labels(self._series.network).get(table, pd.Index([], dtype=np.int64))
        header = pd.MultiIndex.from_product((columns, rows), names=("quantity", table))
        values = arrays.get(table, np.empty(0)).reshape(len(self.times), len(header))
        return pd.DataFrame(values, self.times, header, copy=True)

    def _estimates(self, table: str) -> pd.DataFrame:
        columns = COLUMNS | columns_for(self._series.network)
        return self._frame(table, self._values, columns[table])

    def _by_phase(self, table: str) -> pd.DataFrame:
        if self._series.network.grid.phases == 1:
            raise AttributeError(f"res_{table}_3ph needs estimate_mc_series(..., three_phase=True)")
        return getattr(self, f"res_{table}")

    def _error_bars(self, table: str) -> pd.DataFrame:
        return self._frame(table, self._std, std_columns_for(self._series.network)[table])

    def __bool__(self) -> bool:
        return bool(self._success.all())

    def __repr__(self) -> str:
        span = f"from {self.times[0]} to {self.times[-1]}"
        return f"<SeriesResult: {self._success.sum()} of {len(self.times)} steps estimated, {span}>"

    @cached_property
    def _std(self) -> dict[str, Floats]:
        return self._series.std(self._values)

    res_bus = cached_property(lambda self: self._estimates("bus"))
    res_line = cached_property(lambda self: self._estimates("line"))
    res_trafo = cached_property(lambda self: self._estimates("trafo"))
    res_trafo3w = cached_property(lambda self: self._estimates("trafo3w"))

    res_bus_3ph = property(lambda self: self._by_phase("bus"))
    res_line_3ph = property(lambda self: self._by_phase("line"))
    res_trafo_3ph = property(lambda self: self._by_phase("trafo"))

    bus_std = cached_property(lambda self: self._error_bars("bus"))
    line_std = cached_property(lambda self: self._error_bars("line"))
    trafo_std = cached_property(lambda self: self._error_bars("trafo"))
    trafo3w_std = cached_property(lambda self: self._error_bars("trafo3w"))

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """A row for each row of the measurement table, as in `Result.residuals`."""
        return self._series.residuals()

    @cached_property
    def meters(self) -> pd.DataFrame:
        """A row for each place that is read, the suspects first. See docs/time-series.md."""
        return self._series.verdicts.meters()

    @cached_property
    def tap_pos(self) -> pd.DataFrame:
        """Time x (element_type, element), for the tap changers that have no profile."""
        return tap_frame(self._series.taps, self._series.tap_offsets, self.times)

    @cached_property
    def ratio_errors(self) -> pd.DataFrame:
        """By transformer winding, how far its voltage is above what the net's ratio gives.

        The columns are error_percent and std_percent, over all steps and at the estimated taps.
        """
        series = self._series
        windings = pd.DataFrame(Ratios.of(series.network).windings, columns=Winding._fields)
        by_step = series.answers(Question(as_it_is, ratio_errors), np.arange(len(self.times)))
        known = [answer for answer in by_step if answer is not None]
        error, variance = (pd.DataFrame([answer[i] for answer in known]) for i in range(2))
        std = np.sqrt(variance.mean() + error.var(ddof=0))
        table = windings.assign(error_percent=100 * error.mean(), std_percent=100 * std)
        return table.set_index(list(Winding._fields))

    def _column(self, table: str, name: str) -> Uncertain:
        if table not in row_labels(self._series.network):
            return Uncertain(*np.zeros((2, len(self.times), 0)))
        frames = getattr(self, f"res_{table}"), getattr(self, f"{table}_std")
        return Uncertain(*(frame[name].to_numpy() for frame in frames))

    def voltage_violation_probability(
        self, *, min_vm_pu: float | None = None, max_vm_pu: float | None = None
    ) -> pd.DataFrame:
        """Time x bus, as for a `Result`."""
        network = self._series.network
        risk = voltage_risk(network, self._column, min_vm_pu, max_vm_pu)
        return pd.DataFrame(risk, self.times, network.bus_labels)

    def overload_probability(
        self, element_type: BranchTable = "line", *, max_loading_percent: float | None = None
    ) -> pd.DataFrame:
        """Time x branch, as for a `Result`."""
        network = self._series.network
        risk = overload_risk(network, self._column, element_type, max_loading_percent)
        return pd.DataFrame(risk, self.times, row_labels(network).get(element_type))

    def _step_of(self, time: object) -> int:
        times = self.times
        asked = read_time(time)
        step = times.get_indexer(asked)[0] if same_kind(asked, times) else -1
        if step < 0:
            raise InputError(
                f"time={time!r} is no step of the series from {times[0]} to {times[-1]}"
            )
        return int(step)

    def write(self, net: Net, time: Time) -> None:
        """Put one step into the net's `res_*_est` tables. A failed step empties them."""
        require_net(net)
        labels = row_labels(self._series.network)
        if other := [name for name, rows in labels.items() if not net[name].index.equals(rows)]:
            raise InputError(f"this is not the net of the series: it differs in {', '.join(other)}")
        t = self._step_of(time)
        values = {}
        if not np.isnan(self._values["bus"][t]).all():
            values = {name: table[t].T.copy() for name, table in self._values.items()}
        write_tables(net, self._series.network, values)
        if not self._success[t]:
            warn(f"no estimate at {time}: {self.status['message'].iloc[t]}")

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
