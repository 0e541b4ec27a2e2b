"""`estimate_mc_to_parquet`: a series of any length, in parts that a later run goes on from."""

import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
from typing_extensions import Unpack

from ..errors import warn
from ..history.learned_prior import SeriesPrior
from ..nets.net import Net, require_net
from ..readings.series_table import read_series
from ..readings.timeline import Alignment
from ..report.page import write_report
from ..series.parquet import Estimators, write_in_parts
from ..series.parquet_identity import Run
from ..series.profiles import Profiles
from ..series.result import SeriesResult
from ..series.series import Series
from .estimate_mc_series import estimated
from .option_types import SeriesOptions
from .options import read_schedule, read_series_options


def estimate_mc_to_parquet(
    net: Net,
    measurements: pd.DataFrame | Iterable[pd.DataFrame],
    folder: str | os.PathLike[str],
    *,
    error_bars: bool = True,
    profiles: Profiles | None = None,
    align: Alignment = None,
    window: int = 96,
    n_jobs: int | None = None,
    prior: SeriesPrior = "auto",
    **options: Unpack[SeriesOptions],
) -> pd.DataFrame:
    """As `estimate_mc_series`, but the results go to Parquet files as they come.

    Called again on the same folder, it skips each whole part whose input is the same.

    Args:
        measurements: The long table, or chunks of it in order of time.
        folder: Gets the datasets "bus", "line", "trafo", "meters" and "status", for `read_parquet`.
        error_bars: Whether to add the columns "..._std", which takes half as long again.

    Returns:
        The status of each step.
    """
    require_net(net)
    checked = read_series_options(options, window)
    run = Run(net, prior, profiles, checked, error_bars, align, window)
    schedule = read_schedule(window, n_jobs)

    def estimate(readings: pd.DataFrame) -> SeriesResult:
        series = Series(net, read_series(readings), checked, prior, profiles, schedule)
        return estimated(series, error_bars)

    def of_outage(readings: pd.DataFrame) -> SeriesResult:
        table = read_series(readings)
        series = Series(net, table, checked, prior, profiles, schedule, may_be_silent=True)
        warn(f"no reading from {series.times[0]} to {series.times[-1]} can be used")
        return SeriesResult(series, series.estimate(error_bars), write_report)

    return write_in_parts(Path(folder), run, measurements, Estimators(estimate, of_outage))
