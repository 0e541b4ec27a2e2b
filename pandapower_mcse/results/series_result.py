"""What a series returns."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import warn
from ..grid.network import Network
from ..linalg.arrays import Floats, Ints
from .error_bars import STD_COLUMNS
from .result import residual_frame
from .tables import COLUMNS, row_labels, write_tables


class StepOutcome(NamedTuple):
    status: str
    message: str
    iterations: int
    readings: int
    rejected: int
    arrays: dict[str, np.ndarray]  # by table, or by column of the residuals


def _std_of(table: str) -> Any:
    return property(lambda result: result._frame(table, result._std, STD_COLUMNS))


class SeriesResult:
    """True only if every step succeeded.

    Frames have a row for each time, and columns (quantity, element): `res_bus["vm_pu"]` is time x
    bus. A failed step is NaN. Error bars and residuals each run the windows again on first use.

    Attributes:
        times: The steps, in order.
        status: By time: success, status, message, iterations, readings and how many were rejected.
    """

    def __init__(
        self,
        network: Network,
        times: pd.Index,
        read: Any,
        step: Ints,
        step_of: Callable[[Any, Any], int],
        run: Callable[[str], Iterator[StepOutcome]],
    ) -> None:
        """Not for users. `step` has each reading's position in `times`.

        `step_of` checks a net and a time, and gives the time's position.
        """
        self.times, self._rows, self._run = times, row_labels(network), run
        self._read, self._step = read, step
        self._step_of = step_of
        self._values, reports = self._gather(run("values"), COLUMNS)
        self.status = pd.DataFrame(reports, times, StepOutcome._fields[:-1])
        self.status.insert(0, "success", self.status["status"] == "optimal")
        self._success = self.status["success"].to_numpy(copy=True)
        self.res_bus, self.res_line, self.res_trafo, self.res_trafo3w = (
            self._frame(name, self._values, COLUMNS) for name in STD_COLUMNS
        )

    def _gather(
        self, outcomes: Iterable[StepOutcome], columns: dict[str, pd.Index]
    ) -> tuple[dict[str, Floats], list[tuple]]:
        arrays: dict[str, Floats] = {
            name: np.full((len(self.times), len(columns[name]), len(rows)), np.nan)
            for name, rows in self._rows.items()
            if name in columns
        }
        reports = []
        for t, outcome in enumerate(outcomes):
            reports.append(outcome[:-1])
            for name, values in outcome.arrays.items():
                arrays[name][t] = values.T
        return arrays, reports

    def _frame(
        self, name: str, arrays: dict[str, Floats], columns: dict[str, pd.Index]
    ) -> pd.DataFrame:
        levels = columns[name], self._rows.get(name, pd.Index([], dtype=np.int64))
        header = pd.MultiIndex.from_product(levels, names=("quantity", name))
        values = arrays.get(name, np.empty(0)).reshape(len(self.times), len(header))
        return pd.DataFrame(values, self.times, header, copy=False)

    def __bool__(self) -> bool:
        return bool(self._success.all())

    def __repr__(self) -> str:
        span = f"from {self.times[0]} to {self.times[-1]}"
        return f"<SeriesResult: {self._success.sum()} of {len(self.times)} steps estimated, {span}>"

    @cached_property
    def _std(self) -> dict[str, Floats]:
        return self._gather(self._run("std"), STD_COLUMNS)[0]

    bus_std, line_std = _std_of("bus"), _std_of("line")
    trafo_std, trafo3w_std = _std_of("trafo"), _std_of("trafo3w")

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """A row for each row of the measurement table, as in `Result.residuals`."""
        steps = [outcome.arrays for outcome in self._run("residuals") if outcome.arrays]
        steps = steps or [{"row": np.zeros(0, np.int64)}]
        columns = {name: np.concatenate([one[name] for one in steps]) for name in steps[0]}
        return residual_frame(self._read.labels, columns.pop("row"), columns)

    def write(self, net: Any, time: Any) -> None:
        """Put one step into the net's `res_*_est` tables. A failed step empties them."""
        t = self._step_of(net, time)
        values = {name: one[t].T for name, one in self._values.items()} if self._success[t] else {}
        write_tables(net, self._rows, values)
        if not values:
            warn(f"no estimate at {time}: {self.status['message'].iloc[t]}")
