"""`estimate_mc_series`: many steps, cut into windows that may run in parallel."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import pandas as pd

from ..errors import InputError, listing, warn
from ..nets.power_flow_case import Net
from ..readings.plausibility import report_skipped
from ..readings.series_table import read_series
from ..report.gathering import write_report
from ..results.suspicions import describe_series, describe_taps
from ..series.result import SeriesResult
from ..series.series import series_of
from .options import read_series_options


def estimate_mc_series(
    net: Net,
    measurements: pd.DataFrame,
    *,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    align: str | pd.Timedelta | int | None = None,
    window: int = 96,
    n_jobs: int | None = None,
    prior: Any = "auto",
    **options: Any,
) -> SeriesResult:
    """Estimate every step of a table of readings, each with the help of the others in its window.

    The net is left as it is. `result.write(net, time)` puts one step into its `res_*_est` tables.

    Args:
        measurements: The columns of `net.measurement`, and `time`: timestamps, ISO 8601 text or
            whole step numbers. Any order, and any sensors at any step.
        profiles: Frames of time x element, keyed like ("load", "p_mw"), ("trafo", "tap_pos") or
            ("switch", "closed"). A row holds until the next. Powers serve as the prior.
        align: Move each reading to the nearest multiple of this, such as "15min".
        window: The most steps that are estimated jointly. It bounds the working memory.
        n_jobs: Windows to run at once, as for joblib.
        prior: What `learn_prior` returned.
        options: bad_data, zero_injection, tolerance and the like, as for `estimate_mc`.

    Raises:
        InputError: With all that is wrong in the input. A step that fails is only reported.
    """
    checked = read_series_options(options, window)
    if not isinstance(n_jobs, Integral | None) or n_jobs == 0:
        raise InputError(f"n_jobs={n_jobs!r} must be a number of processes, or -1 for all cores")
    read, step, times = read_series(measurements, align)
    series = series_of(net, read, step, times, checked, profiles, int(window), n_jobs, prior)
    result = SeriesResult(series, series.estimate())
    result._write_report = write_report

    status = result.status
    # The readings of a step without a usable net are reported with that step.
    unplaced = (status["status"] == "invalid").to_numpy()[step[read.present]].sum()
    report_skipped(read.count, int(status["readings"].sum() + unplaced), read.missing)
    said = describe_series(result, checked.bad_data == "keep" and bool(series.bad.any()))
    said += describe_taps(series.taps, series.offsets)
    if not result:
        failed = status[~status["success"]]
        said.insert(
            0,
            f"{len(failed)} of {len(times)} steps have no estimate: {listing(failed.index, 3)}. "
            f"The first: {failed['message'].iloc[0]}",
        )
    if said:
        warn(". ".join(said))
    return result
