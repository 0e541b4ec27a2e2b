"""`estimate_mc_series`: many steps, cut into windows that may run in parallel."""

from collections.abc import Iterable

import pandas as pd
from typing_extensions import Unpack

from ..errors import InputError
from ..history.learned_prior import SeriesPrior
from ..nets.net import Net
from ..readings.series_table import read_series, read_series_at
from ..readings.timeline import Alignment, Time
from ..report.page import write_report
from ..series.profiles import Profiles
from ..series.result import SeriesResult
from ..series.series import Series
from ..series.warning import warn_about
from .option_types import SeriesOptions
from .options import read_schedule, read_series_options


def estimate_mc_series(
    net: Net,
    measurements: pd.DataFrame | None = None,
    *,
    times: Iterable[Time] | None = None,
    profiles: Profiles | None = None,
    align: Alignment = None,
    window: int = 96,
    n_jobs: int | None = None,
    prior: SeriesPrior = "auto",
    **options: Unpack[SeriesOptions],
) -> SeriesResult:
    """Estimate every step of a table of readings, each with the help of the others in its window.

    The net is left as it is. `result.write(net, time)` puts one step into its `res_*_est` tables.

    Args:
        measurements: The columns of `net.measurement`, and `time`: timestamps, ISO 8601 text or
            whole step numbers. Any order, and any sensors at any step.
        times: Further steps, which need no readings: tomorrow, from a learned prior or from
            `profiles` of forecasts.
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
    schedule = read_schedule(window, n_jobs)
    if times is not None:
        table = read_series_at(measurements, times, align)
    elif measurements is None:
        raise InputError("a series needs measurements, or times at which it is to have none")
    else:
        table = read_series(measurements, align)
    is_silent = not len(table.step)
    series = Series(net, table, checked, prior, profiles, schedule, may_be_silent=is_silent)
    return estimated(series, for_error_bars=True)


def estimated(series: Series, for_error_bars: bool) -> SeriesResult:
    """Run the series, and warn of what does not fit."""
    steps = series.estimate(for_error_bars)
    result = SeriesResult(series, steps, write_report)
    warn_about(result, series, steps)
    return result
