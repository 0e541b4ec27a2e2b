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
    """Estimate a time series of states, in which each step also uses the readings of the others.

    The net is left as it is. `SeriesResult.write` puts one step into its result tables.

    Args:
        net: The grid. The powers of its loads and generators count as ratings.
        measurements: A table with the columns of `net.measurement`, and `time`: timestamps, text,
            or whole step numbers. The rows may be in any order, with any sensors at any step.
        times: Further steps to estimate, which need no readings. With a learned prior or with
            `profiles` of forecasts, they give tomorrow's states.
        profiles: Values that change over time, as frames of time by element. The keys are pairs
            such as ("load", "p_mw"), ("trafo", "tap_pos") or ("switch", "closed"). A row holds
            until the next. Powers are in MW and Mvar, and replace the ratings.
        align: A duration such as "15min". Each reading is moved to the nearest multiple of it. By
            default, each distinct time is a step.
        window: The largest number of steps that are estimated jointly, up to 2,000. It bounds the
            working memory.
        n_jobs: The number of windows to run at once, as for joblib.
        prior: "auto" for the ratings, or the result of `learn_prior`.
        **options: `three_phase=True` to estimate each phase. Also `bad_data`, `exact_slack`,
            `unknown_taps`, `zero_injection`, `tolerance`, `maximum_iterations`,
            `fuse_buses_with_bb_switch` and `calculate_voltage_angles`, as for `estimate_mc`.

    Returns:
        A `SeriesResult`, which is true only if every step has an estimate. A step that fails is
        NaN, and gives an `EstimationWarning`.

    Raises:
        InputError: If the input cannot be used, or if the results would exceed 8 GiB or 500,000
            steps.

    Examples:
        >>> import pandas as pd
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> times = pd.date_range("2026-03-02", periods=3, freq="15min")
        >>> readings = pd.DataFrame({"time": times, "value": [0.95, 0.94, 0.93]}).assign(
        ...     measurement_type="v", element_type="bus", element=80, std_dev=0.002
        ... )
        >>> series = mcse.estimate_mc_series(net, readings)
        >>> series.res_bus["vm_pu"][80].round(2).tolist()
        [0.95, 0.94, 0.93]
    """
    checked = read_series_options(options, window)
    schedule = read_schedule(window, n_jobs)
    if times is not None:
        table = read_series_at(measurements, times, align)
    elif measurements is None:
        raise InputError("a series needs measurements, or times for steps without any readings")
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
