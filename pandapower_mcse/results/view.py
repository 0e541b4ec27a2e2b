"""The one way in which other subpackages look into a result, be it a snapshot's or a series'."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from typing_extensions import override

from ..analysis.snapshot import Snapshot, estimate_snapshot
from ..analysis.taps import with_unsure_taps
from ..errors import InputError, muted
from ..estimation.options import Options
from ..grid.network import Network
from ..linalg.arrays import Floats, Ints
from ..nets.net import Net
from ..progress import progress_bar
from ..readings.measurements import TABLES, Measurements
from ..readings.preparation import prepare
from ..readings.series_table import table_of
from .error_bars import STD_COLUMNS
from .limits import Uncertain
from .result import Result
from .tables import row_labels


class Question(NamedTuple):
    """A question that is asked of each step's posterior. Both functions are sent to the workers."""

    adapted: Callable[[Network], Network]  # the network to estimate with
    answer: Callable[[Snapshot], Any]


def as_it_is(network: Network) -> Network:
    """Adapt nothing, for a `Question` about the network as it was estimated."""
    return network


class Moment(NamedTuple):
    """The input from which one step could be estimated by itself."""

    readings: pd.DataFrame  # as a measurement table
    prior: object  # as the option of `estimate_mc`


class ResultView(ABC):
    """A result as a sequence of steps. A snapshot has one.

    Attributes:
        net: The user's net, which may have changed since.
        network: The net as it was estimated.
        times: The steps' times, or None for a snapshot.
        step: The step of each row of the `measurements`.
        prior: The option `prior`, as `check_model` would take it.
    """

    result: Any
    net: Net
    options: Options
    network: Network
    measurements: Measurements
    times: pd.Index | None
    step: Ints
    prior: Any

    @property
    def steps(self) -> int:
        """The number of steps."""
        return 1 if self.times is None else len(self.times)

    @property
    def tables(self) -> list[str]:
        """The names of the result tables that have rows and error bars."""
        return [name for name in row_labels(self.network) if name in STD_COLUMNS]

    @property
    def fits(self) -> bool:
        """Whether the chi-square test has passed."""
        return self.result.goodness_of_fit.passed

    @abstractmethod
    def value(self, table: str, column: str) -> Floats:
        """Return one column of a result table, as steps x rows."""

    def std(self, table: str, column: str) -> Floats:
        """Return the standard deviations of that column."""
        return np.atleast_2d(getattr(self.result, f"{table}_std")[column].to_numpy())

    def of(self, table: str, column: str) -> Uncertain:
        """Return a column together with its standard deviations."""
        return Uncertain(self.value(table, column), self.std(table, column))

    @property
    @abstractmethod
    def has_estimate(self) -> bool:
        """Whether any bus has an estimate, at any step."""

    @abstractmethod
    def require_estimate(self, whole: bool = False) -> None:
        """Raise an `InputError` unless some step has an estimate: with `whole`, of all islands."""

    @abstractmethod
    def failures(self) -> list[str]:
        """Return sentences on what has no estimate."""

    @abstractmethod
    def suspects(self) -> pd.DataFrame:
        """Return a row for each suspect reading or meter, with element_type and element."""

    @property
    @abstractmethod
    def readings(self) -> pd.DataFrame:
        """The readings as a measurement table, with their times in a series."""

    @abstractmethod
    def moment(self, step: int) -> Moment:
        """Return the input of one step."""

    @abstractmethod
    def answers(self, question: Question, steps: Ints) -> list[Any]:
        """Answer the question at these steps, which are in order. A failed step gives None."""


class SnapshotView(ResultView):
    """The view of a `Result`. Its methods are explained in the base class."""

    def __init__(self, result: Result) -> None:
        self.result = result
        self.snapshot = result._snapshot
        self._origin = result._origin
        self.net = self._origin.net
        self.options = self.snapshot.options
        self.network = self.snapshot.configuration.network
        self.measurements = self._origin.measurements
        self.times = None
        self.step = np.zeros(len(self.measurements.kind), np.int64)
        self.prior = self.options.prior or "auto"

    def frame(self, table: str) -> pd.DataFrame:
        """Return a whole result table as it was estimated, whatever the net holds by now."""
        return self.result._frame(table)

    @override
    def value(self, table: str, column: str) -> Floats:
        return self.frame(table)[column].to_numpy()[None]

    @property
    @override
    def has_estimate(self) -> bool:
        return self.snapshot.completed.estimate is not None

    @override
    def require_estimate(self, whole: bool = False) -> None:
        if not (self.result.success if whole else self.has_estimate):
            raise InputError(f"the result has no estimate: {self.result.message}")

    @override
    def failures(self) -> list[str]:
        return [] if self.result else [f"Part of the grid has no estimate: {self.result.message}"]

    @override
    def suspects(self) -> pd.DataFrame:
        measurements = self.measurements
        rows = np.flatnonzero(self.result.residuals["bad"].to_numpy())
        residuals = self.result.residuals.iloc[rows]
        return pd.DataFrame(
            {
                "element_type": [TABLES[code] for code in measurements.table[rows]],
                "element": measurements.element[rows].astype(np.int64),
                "reading": [measurements.describe(row) for row in rows.tolist()],
                "value": measurements.value[rows].round(6),
                "estimate": residuals["estimate"].round(6).to_numpy(),
                "used": residuals["used"].to_numpy(),
            }
        )

    @cached_property
    @override
    def readings(self) -> pd.DataFrame:
        return table_of(self.measurements)

    @override
    def moment(self, step: int) -> Moment:
        return Moment(self.readings, self.options.prior)

    @override
    def answers(self, question: Question, steps: Ints) -> list[Any]:
        adapted = question.adapted(self.network)
        return [question.answer(self.snapshot if adapted is self.network else self._on(adapted))]

    def _on(self, network: Network) -> Snapshot:
        """Estimate the same readings again on an adapted network, by the default algorithm."""
        options = Options(
            prior=self.prior,
            bad_data="reject",
            zero_injection=self.options.zero_injection,
            exact_slack=self.options.exact_slack,
            three_phase=self.options.three_phase,
        )
        with muted():  # the estimate has given all warnings
            reader, model = prepare(network, self.measurements, options)
        readings = reader.values(self.measurements)
        snapshot = estimate_snapshot(model, readings, options, None, progress_bar)
        if snapshot.completed.status != "optimal":
            raise InputError(
                f"without the controllable units, no estimate: {snapshot.completed.message}"
            )
        return with_unsure_taps(snapshot, self._origin.taps, self._origin.tap_offsets)
