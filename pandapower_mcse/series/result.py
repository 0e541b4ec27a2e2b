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
    """The estimates of a time series. It is true only if every step has an estimate.

    Its frames have a row for each time, and columns (quantity, element). So `res_bus["vm_pu"]` has
    a column for each bus. Quantities and units are those of pandapower's result tables. A failed
    step is NaN. Error bars and residuals are computed on first use.

    Attributes:
        times (pd.Index): The times of the steps, in order.
        status (pd.DataFrame): For each time: `success`, `status`, `message`, `iterations`, and the
            number of `readings` and of `rejected` ones.
        goodness_of_fit (GoodnessOfFit): The chi-square test, summed over the steps. It fails if the
            steps fit badly on average, or if one fits worse than chance explains among so many.
    """

    def __init__(self, series: Series, steps: Steps, write_report: ReportWriter) -> None:
        """Only the estimates make a result. Its arguments are not public."""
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

    @cached_property
    def res_bus(self) -> pd.DataFrame:
        """The estimates of the buses, with the columns of `res_bus_est`."""
        return self._estimates("bus")

    @cached_property
    def res_line(self) -> pd.DataFrame:
        """The estimates of the lines, with the columns of `res_line_est`."""
        return self._estimates("line")

    @cached_property
    def res_trafo(self) -> pd.DataFrame:
        """The estimates of the transformers, with the columns of `res_trafo_est`."""
        return self._estimates("trafo")

    @cached_property
    def res_trafo3w(self) -> pd.DataFrame:
        """The estimates of three-winding transformers, with the columns of `res_trafo3w_est`."""
        return self._estimates("trafo3w")

    @property
    def res_bus_3ph(self) -> pd.DataFrame:
        """The estimates of the buses by phase. It needs `three_phase=True`."""
        return self._by_phase("bus")

    @property
    def res_line_3ph(self) -> pd.DataFrame:
        """The estimates of the lines by phase. It needs `three_phase=True`."""
        return self._by_phase("line")

    @property
    def res_trafo_3ph(self) -> pd.DataFrame:
        """The estimates of the transformers by phase. It needs `three_phase=True`."""
        return self._by_phase("trafo")

    @cached_property
    def bus_std(self) -> pd.DataFrame:
        """The standard deviations of `res_bus`, with the quantities of `Result.bus_std`."""
        return self._error_bars("bus")

    @cached_property
    def line_std(self) -> pd.DataFrame:
        """The standard deviations of `res_line`, with the quantities of `Result.line_std`."""
        return self._error_bars("line")

    @cached_property
    def trafo_std(self) -> pd.DataFrame:
        """The standard deviations of `res_trafo`, with the quantities of `Result.trafo_std`."""
        return self._error_bars("trafo")

    @cached_property
    def trafo3w_std(self) -> pd.DataFrame:
        """The standard deviations of `res_trafo3w`, with the quantities of `Result.trafo3w_std`."""
        return self._error_bars("trafo3w")

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """A row for each row of the measurement table, with the columns of `Result.residuals`.

        Its first use estimates the windows again.
        """
        return self._series.residuals()

    @cached_property
    def meters(self) -> pd.DataFrame:
        """A row for each metered place, with the suspect ones first.

        - `element_type`, `element`, `side`: the place.
        - `verdict`: "ok", "outliers", "wrong", "drifting", "swapped", "frozen" or "dead".
        - `since`: the time from which the fault shows.
        - `swapped_with`: the other place, for a swapped meter.
        - `readings`, `flagged`: the number of its readings, and of the suspect ones.
        - `v_error_percent`, and likewise for `p`, `q` and `i`: the share by which the meter reads
          too much. The columns with `_std` at the end have its standard deviation.
        - `steps_late`: the number of steps by which it lags behind the substation's meters.
        """
        return self._series.verdicts.meters()

    @cached_property
    def tap_pos(self) -> pd.DataFrame:
        """The estimated position of each tap that has no profile.

        It has a row for each time, and columns (element_type, element).
        """
        return tap_frame(self._series.taps, self._series.tap_offsets, self.times)

    @cached_property
    def ratio_errors(self) -> pd.DataFrame:
        """The estimated error of each transformer's ratio, over all steps.

        It is indexed by element_type, element and side. `error_percent` says how far that winding's
        voltage is above the value that the net's ratio gives at the estimated tap. `std_percent` is
        its standard deviation.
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
        """Return the probability that each bus's voltage is outside its limits, at each time.

        Args:
            min_vm_pu: The lower limit in p.u.; by default each bus's own, or else 0.9.
            max_vm_pu: The upper limit in p.u.; by default each bus's own, or else 1.1.

        Returns:
            A frame with a row for each time, and a column for each bus.

        Raises:
            InputError: If the lower limit is above the upper.

        Examples:
            >>> import pandas as pd
            >>> import pandapower_mcse as mcse
            >>> net = mcse.networks.case141()
            >>> times = pd.date_range("2026-03-02", periods=3, freq="15min")
            >>> readings = pd.DataFrame({"time": times, "value": [0.95, 0.94, 0.93]}).assign(
            ...     measurement_type="v", element_type="bus", element=80, std_dev=0.002
            ... )
            >>> series = mcse.estimate_mc_series(net, readings)
            >>> series.voltage_violation_probability(min_vm_pu=0.94)[80].round(1).tolist()
            [0.0, 0.5, 1.0]
        """
        network = self._series.network
        risk = voltage_risk(network, self._column, min_vm_pu, max_vm_pu)
        return pd.DataFrame(risk, self.times, network.bus_labels)

    def overload_probability(
        self, element_type: BranchTable = "line", *, max_loading_percent: float | None = None
    ) -> pd.DataFrame:
        """Return the probability that each branch is loaded above its limit, at each time.

        Args:
            element_type: The table of branches: "line", "trafo" or "trafo3w".
            max_loading_percent: The limit; by default each branch's own, or else 100.

        Returns:
            A frame with a row for each time, and a column for each branch.

        Raises:
            InputError: If the table is unknown.

        Examples:
            >>> import pandas as pd
            >>> import pandapower_mcse as mcse
            >>> net = mcse.networks.case141()
            >>> times = pd.date_range("2026-03-02", periods=3, freq="15min")
            >>> readings = pd.DataFrame({"time": times, "value": [0.95, 0.94, 0.93]}).assign(
            ...     measurement_type="v", element_type="bus", element=80, std_dev=0.002
            ... )
            >>> series = mcse.estimate_mc_series(net, readings)
            >>> series.overload_probability("line").shape == (3, len(net.line))
            True
        """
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
        """Put the estimate of one step into the net's `res_*_est` tables.

        A failed step empties them, and gives an `EstimationWarning`.

        Args:
            net: The net that was estimated, or a copy of it.
            time: One of `times`.

        Raises:
            InputError: If the time is not a step of the series, or if the net has other rows.

        Examples:
            >>> import pandas as pd
            >>> import pandapower_mcse as mcse
            >>> net = mcse.networks.case141()
            >>> times = pd.date_range("2026-03-02", periods=3, freq="15min")
            >>> readings = pd.DataFrame({"time": times, "value": [0.95, 0.94, 0.93]}).assign(
            ...     measurement_type="v", element_type="bus", element=80, std_dev=0.002
            ... )
            >>> series = mcse.estimate_mc_series(net, readings)
            >>> series.write(net, "2026-03-02 00:30")
            >>> print(round(net.res_bus_est.vm_pu[80], 2))
            0.93
        """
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
        """Write the report: one HTML file that needs no network, with a slider for the time.

        Names and coordinates are taken from the net as it is now.

        Args:
            path: The file to write. A failure leaves an earlier file as it was.
            findings: The result of `check_model`. True runs that check, and False leaves it out.
            validation: The result of `cross_validate`, if the report is to show it.

        Raises:
            InputError: If no step has an estimate, or if the net's rows have changed since.

        Examples:
            >>> import pandas as pd
            >>> import pandapower_mcse as mcse
            >>> net = mcse.networks.case141()
            >>> times = pd.date_range("2026-03-02", periods=3, freq="15min")
            >>> readings = pd.DataFrame({"time": times, "value": [0.95, 0.94, 0.93]}).assign(
            ...     measurement_type="v", element_type="bus", element=80, std_dev=0.002
            ... )
            >>> series = mcse.estimate_mc_series(net, readings)
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     series.to_html(f"{folder}/report.html", findings=False)
        """
        self._write_report(self, path, findings, validation)
