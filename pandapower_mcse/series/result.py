"""What a series returns."""

from collections.abc import Callable
from functools import cached_property
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import warn
from ..grid.network import Network
from ..linalg.arrays import Floats
from ..results.error_bars import std_columns_for
from ..results.tables import COLUMNS, columns_for, row_labels, write_tables
from .meter_history import series_test


class StepOutcome(NamedTuple):
    status: str
    message: str
    iterations: int
    readings: int
    rejected: int
    test: tuple[float, int]  # chi2 and degrees of freedom
    tables: dict[str, Floats]
    by_reading: dict[str, np.ndarray]  # with "row", the position in the series' table
    taps: Floats | None = None  # their score and information


class Steps:
    """Gathers the outcomes. A later one of the same step replaces the earlier."""

    def __init__(self, network: Network, count: int, columns: dict[str, pd.Index]) -> None:
        self.tables: dict[str, Floats] = {
            name: np.full((count, len(columns[name]), len(rows)), np.nan)
            for name, rows in row_labels(network).items()
            if name in columns
        }
        self.reports: list[tuple] = [()] * count
        self.tests = np.zeros((count, 2))

    def put(self, t: int, outcome: StepOutcome) -> None:
        self.reports[t], self.tests[t] = outcome[:5], outcome.test
        for name, values in self.tables.items():
            values[t] = outcome.tables[name].T if name in outcome.tables else np.nan


def _values_of(table: str) -> Any:
    return cached_property(
        lambda result: result._frame(
            table, result._values, COLUMNS | columns_for(result._series.network)
        )
    )


def _by_phase(table: str) -> Any:
    def frame(result: "SeriesResult") -> pd.DataFrame:
        if result._series.network.grid.phases == 1:
            raise AttributeError(f"res_{table}_3ph needs estimate_mc_series(..., three_phase=True)")
        return getattr(result, f"res_{table}")

    return property(frame)


def _std_of(table: str) -> Any:
    return cached_property(
        lambda result: result._frame(table, result._std, std_columns_for(result._series.network))
    )


class SeriesResult:
    """True only if every step succeeded.

    Frames have a row for each time, and columns (quantity, element): `res_bus["vm_pu"]` is time x
    bus. A failed step is NaN. Error bars and residuals each run the windows again on first use.

    Attributes:
        times: The steps, in order.
        status: By time: success, status, message, iterations, readings and how many were rejected.
        goodness_of_fit: Of the readings that were used, over all steps.
    """

    _write_report: Callable[..., None]

    def __init__(self, series: Any, steps: Steps) -> None:
        """Not for users. `series` holds the input, and runs the windows again."""
        self.times, self._series, self._values = series.times, series, steps.tables
        self.status = pd.DataFrame(steps.reports, self.times, StepOutcome._fields[:5])
        self.status.insert(0, "success", self.status["status"] == "optimal")
        self._success = self.status["success"].to_numpy(copy=True)
        self.goodness_of_fit = series_test(steps.tests)

    def _frame(
        self, name: str, arrays: dict[str, Floats], columns: dict[str, pd.Index]
    ) -> pd.DataFrame:
        levels = (
            columns[name],
            row_labels(self._series.network).get(name, pd.Index([], dtype=np.int64)),
        )
        header = pd.MultiIndex.from_product(levels, names=("quantity", name))
        values = arrays.get(name, np.empty(0)).reshape(len(self.times), len(header))
        return pd.DataFrame(values, self.times, header, copy=True)

    def __bool__(self) -> bool:
        return bool(self._success.all())

    def __repr__(self) -> str:
        span = f"from {self.times[0]} to {self.times[-1]}"
        return f"<SeriesResult: {self._success.sum()} of {len(self.times)} steps estimated, {span}>"

    @cached_property
    def _std(self) -> dict[str, Floats]:
        return self._series.std(self._values)

    res_bus, res_line = _values_of("bus"), _values_of("line")
    res_trafo, res_trafo3w = _values_of("trafo"), _values_of("trafo3w")
    res_bus_3ph, res_line_3ph, res_trafo_3ph = map(_by_phase, ("bus", "line", "trafo"))
    bus_std, line_std = _std_of("bus"), _std_of("line")
    trafo_std, trafo3w_std = _std_of("trafo"), _std_of("trafo3w")

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """A row for each row of the measurement table, as in `Result.residuals`."""
        return pd.DataFrame(self._series.residuals(), self._series.read.labels)

    @cached_property
    def meters(self) -> pd.DataFrame:
        """A row for each place that is read, the suspects first. See docs/time-series.md."""
        return self._series.meters()

    @cached_property
    def tap_pos(self) -> pd.DataFrame:
        """Time x (element_type, element), for the tap changers that have no profile."""
        return self._series.taps.frame(self._series.offsets, self.times)

    def write(self, net: Any, time: Any) -> None:
        """Put one step into the net's `res_*_est` tables. A failed step empties them."""
        t = self._series.step_of(net, time)
        solved = not np.isnan(self._values["bus"][t]).all()
        values = {name: one[t].T.copy() for name, one in self._values.items()} if solved else {}
        write_tables(net, self._series.network, values)
        if not self._success[t]:
            warn(f"no estimate at {time}: {self.status['message'].iloc[t]}")

    def to_html(self, path: str | PathLike[str], *, findings: Any = True) -> None:
        """Write the report: one file that works offline. Names and places are the net's of now.

        `findings` is what `check_model` returned; True runs it, and False leaves it out.
        """
        self._write_report(self, path, findings)
