"""A snapshot's or a series' result, in the one form that the report needs."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..estimation.options import Options
from ..history.learned_prior import SeriesPrior
from ..linalg.arrays import Floats
from ..nets.net import Net
from ..readings.measurements import TABLES
from ..readings.series_table import table_of
from ..results.result import Result
from ..results.tables import row_labels
from ..series.result import SeriesResult
from ..series.warning import failed_steps
from .risks import Estimates
from .shown_readings import ShownReadings, shown_readings


class Subject(NamedTuple):
    """What is reported on."""

    net: Net
    options: Options
    estimates: Estimates
    readings: pd.DataFrame  # as a measurement table, with times for a series
    shown: ShownReadings
    prior: SeriesPrior  # to check the model with
    suspects: pd.DataFrame
    fits: bool  # whether the fit test has passed
    failures: list[str]  # sentences on what has no estimate
    moment: Callable[[int], tuple[pd.DataFrame, object]]  # a step's sound readings, and its prior


def _std_of(result: Result | SeriesResult, table: str, column: str) -> Floats:
    return np.atleast_2d(getattr(result, f"{table}_std")[column].to_numpy())


def _suspect_readings(result: Result) -> pd.DataFrame:
    measurements = result._origin.measurements
    rows = np.flatnonzero(result.residuals["bad"].to_numpy())
    residuals = result.residuals.iloc[rows]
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


def _of_snapshot(result: Result) -> Subject:
    snapshot = result._solved
    network = snapshot.configuration.network
    measurements = result._origin.measurements
    readings = table_of(measurements)
    return Subject(
        net=result._origin.net,
        options=snapshot.options,
        estimates=Estimates(
            network=network,
            times=None,
            value=lambda table, column: result._frame(table)[column].to_numpy()[None],
            std=partial(_std_of, result),
        ),
        readings=readings,
        shown=shown_readings(network, measurements, np.zeros(len(measurements.kind), np.int64)),
        prior=snapshot.options.prior or "auto",
        suspects=_suspect_readings(result),
        fits=result.goodness_of_fit.passed,
        failures=[] if result else [f"Part of the grid has no estimate: {result.message}"],
        moment=lambda step: (readings, snapshot.options.prior),
    )


def _of_series(result: SeriesResult) -> Subject:
    if not has_estimate(result):
        raise InputError(f"no step has an estimate: {result.status['message'].iloc[0]}")
    series = result._series
    present = series.measurements.present
    step_of_row = series.step[present]
    readings = table_of(series.measurements).assign(time=series.times[step_of_row])

    def moment(step: int) -> tuple[pd.DataFrame, object]:
        is_sound = ~series.verdicts.bad[present]
        return readings[(step_of_row == step) & is_sound], series.prior_at(step) or "auto"

    return Subject(
        net=series.net,
        options=series.options,
        estimates=Estimates(
            network=series.network,
            times=result.times,
            value=lambda table, column: getattr(result, f"res_{table}")[column].to_numpy(),
            std=partial(_std_of, result),
        ),
        readings=readings,
        shown=shown_readings(series.network, series.measurements, series.step),
        prior=series.prior,
        suspects=result.meters.query("verdict != 'ok'"),
        fits=result.goodness_of_fit.passed,
        failures=failed_steps(result),
        moment=moment,
    )


def has_estimate(result: Result | SeriesResult) -> bool:
    """Whether any bus has one, at any time."""
    return "bus" in result._values and not np.isnan(result._values["bus"]).all()


def subject_of(result: Result | SeriesResult) -> Subject:
    """Raises an `InputError` if there is no estimate, or if the net has other rows by now."""
    subject = _of_snapshot(result) if isinstance(result, Result) else _of_series(result)
    labels = row_labels(subject.estimates.network)
    for name in subject.estimates.tables:
        if not subject.net[name].index.equals(labels[name]):
            raise InputError(f"net.{name} has other rows than at the estimate: estimate again")
    return subject
