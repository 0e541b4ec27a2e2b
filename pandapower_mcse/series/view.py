"""The `ResultView` of a series, and the choice of a view for any result."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import override

from ..errors import InputError
from ..linalg.arrays import Floats, Ints
from ..readings.series_table import table_of
from ..results.result import Result
from ..results.view import Moment, Question, ResultView, SnapshotView
from .result import SeriesResult
from .warning import failed_steps


class SeriesView(ResultView):
    """The view of a `SeriesResult`. Its methods are explained in the base class."""

    def __init__(self, result: SeriesResult) -> None:
        self.result = result
        self._series = series = result._series
        self.net = series.net
        self.options = series.options
        self.network = series.network
        self.measurements = series.measurements
        self.times = series.times
        self.step = series.step
        self.prior = series.prior

    @override
    def value(self, table: str, column: str) -> Floats:
        return getattr(self.result, f"res_{table}")[column].to_numpy()

    @property
    @override
    def has_estimate(self) -> bool:
        return not np.isnan(self.result._values["bus"]).all()

    @override
    def require_estimate(self, whole: bool = False) -> None:
        status = self.result.status
        if not (status["success"].any() if whole else self.has_estimate):
            raise InputError(f"no step has an estimate: {status['message'].iloc[0]}")

    @override
    def failures(self) -> list[str]:
        return failed_steps(self.result)

    @override
    def suspects(self) -> pd.DataFrame:
        return self.result.meters.query("verdict != 'ok'")

    @cached_property
    @override
    def readings(self) -> pd.DataFrame:
        times = self._series.times[self.step[self.measurements.present]]
        return table_of(self.measurements).assign(time=times)

    @override
    def moment(self, step: int) -> Moment:
        is_wanted = (self.step == step) & ~self._series.verdicts.bad
        readings = self.readings[is_wanted[self.measurements.present]]
        return Moment(readings, self._series.prior_at(step) or "auto")

    @override
    def answers(self, question: Question, steps: Ints) -> list[Any]:
        return self._series.answers(question, steps)


def view_of(result: object) -> ResultView:
    """Return the view of a result. Raise an `InputError` for anything else."""
    if isinstance(result, Result):
        return SnapshotView(result)
    if isinstance(result, SeriesResult):
        return SeriesView(result)
    raise InputError(
        "result must be what estimate_mc, estimate_mc_3ph, estimate_mc_series or an Estimator "
        f"returned, but is a {type(result).__name__}"
    )
