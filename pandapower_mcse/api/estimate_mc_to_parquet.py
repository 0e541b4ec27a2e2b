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
    """Estimate a long time series, and write the results to Parquet files part by part.

    A repeated call on the same folder skips each part that is complete and whose input is
    unchanged. So it continues an interrupted run, and extends the folder by later readings. It
    needs the extra "parquet".

    Args:
        net: The grid, as for `estimate_mc_series`.
        measurements: The table of readings with the column `time`, or chunks of it in order of
            time.
        folder: The folder for the datasets "bus", "line", "trafo", "meters" and "status", each of
            which `pandas.read_parquet` reads.
        error_bars: Whether to add the standard deviations, as columns that end in "_std". They take
            about half as long again.
        profiles: As for `estimate_mc_series`.
        align: As for `estimate_mc_series`.
        window: As for `estimate_mc_series`.
        n_jobs: As for `estimate_mc_series`.
        prior: As for `estimate_mc_series`.
        **options: As for `estimate_mc_series`.

    Returns:
        The status of each step, like `SeriesResult.status`.

    Raises:
        InputError: If the input cannot be used, or if the folder holds other files or the results
            of another net or other options.

    Examples:
        >>> import pandas as pd
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> times = pd.date_range("2026-03-02", periods=3, freq="15min")
        >>> readings = pd.DataFrame({"time": times, "value": [0.95, 0.94, 0.93]}).assign(
        ...     measurement_type="v", element_type="bus", element=80, std_dev=0.002
        ... )
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     status = mcse.estimate_mc_to_parquet(net, readings, folder)
        ...     buses = pd.read_parquet(f"{folder}/bus")
        >>> len(status), len(buses)
        (3, 423)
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
