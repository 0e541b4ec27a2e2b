"""`estimate_mc_series`: many steps, cut into windows that may run in parallel."""

from collections.abc import Iterator, Mapping
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .adapter.measurements import (
    Measurements,
    check_values,
    locate,
    read_measurements,
    sensor_numbers,
)
from .adapter.plausibility import Plausibility, report_skipped
from .adapter.power_flow_case import Net
from .adapter.profiles import Scenery
from .adapter.timeline import elapsed, read_times, refuse_repeated_hour
from .adapter.wiring import wire
from .errors import InputError, listing, warn
from .metering import network_for
from .model.arrays import Floats, Ints
from .options import Options, read_series_options
from .progress import progress_bar
from .series_result import SeriesResult, StepOutcome
from .window import Step, Window


def _estimate_window(
    scenery: Scenery, times: Floats, reads: list[Measurements], options: Options, wanted: str
) -> list[StepOutcome]:
    """`wanted` is "values", "std" or "residuals". This is what a worker runs."""
    networks = scenery.networks(len(times))
    steps = [Step(*step, scenery.expected(t)) for t, step in enumerate(zip(times, networks, reads))]
    window, outcomes = Window(steps, options), []
    for t, read in enumerate(reads):
        if t in window.refusals:
            outcomes.append(StepOutcome("invalid", window.refusals[t], 0, 0, 0, {}))
            continue
        snapshot, rows = window.snapshot(t, error_bars=wanted == "std")
        arrays = snapshot.values
        if wanted == "std":
            arrays = {name: snapshot.std(name) for name in SeriesResult.WITH_STD if name in arrays}
        elif wanted == "residuals":
            arrays = {name: values[rows >= 0] for name, values in snapshot.residuals().items()}
            arrays["row"] = read.labels.to_numpy()[rows[rows >= 0]]
        done, offered = snapshot.completed, int(np.sum(rows >= 0))
        rejected = int(snapshot.rejection.bad.sum()) if snapshot.rejection else 0
        outcomes.append(
            StepOutcome(done.status, done.message, done.iterations, offered, rejected, arrays)
        )
    return outcomes


def _run(
    scenery: Scenery,
    read: Measurements,
    step: Ints,
    times: pd.Index,
    options: Options,
    window: int,
    n_jobs: int | None,
    wanted: str,
) -> Iterator[StepOutcome]:
    import joblib

    order = np.flatnonzero(read.present)
    order = order[np.argsort(step[order], kind="stable")]
    bounds, clock = np.searchsorted(step[order], np.arange(len(times) + 1)), elapsed(times)
    edges = np.linspace(0, len(times), -(-len(times) // window) + 1).round().astype(int)
    jobs = (
        joblib.delayed(_estimate_window)(
            scenery.during(slice(first, last)),
            clock[first:last],
            [read.take(order[bounds[t] : bounds[t + 1]]) for t in range(first, last)],
            options,
            wanted,
        )
        for first, last in zip(edges, edges[1:])
    )
    with progress_bar(len(times), f"estimating {wanted}", "step") as bar:
        for outcomes in joblib.Parallel(n_jobs, return_as="generator", max_nbytes=None)(jobs):
            bar.update(len(outcomes))
            yield from outcomes


def estimate_mc_series(
    net: Net,
    measurements: pd.DataFrame,
    *,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    align: str | pd.Timedelta | int | None = None,
    window: int = 96,
    n_jobs: int | None = None,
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
        options: bad_data, zero_injection, tolerance and the like, as for `estimate_mc`.

    Raises:
        InputError: With all that is wrong in the input. A step that fails is only reported.
    """
    checked = read_series_options(options, window)
    if not isinstance(n_jobs, Integral | None) or n_jobs == 0:
        raise InputError(f"n_jobs={n_jobs!r} must be a number of processes, or -1 for all cores")
    read = read_measurements(measurements, also=("time",))
    step, times = read_times(read.cells["time"], "measurement column 'time'", align)
    read.cells["time"] = read.cells["time"].to_numpy(object) if (step < 0).any() else None
    read.fault(read.present & (step < 0), "time", "missing")
    scenery = Scenery(net, partial(network_for, options=checked), profiles, times)
    sensors = locate(read, scenery.network)
    check_values(read, sensors, scenery.network)
    present = read.count
    if align is None and present:
        refuse_repeated_hour(times, step[read.present], sensor_numbers(read)[read.present])
    wiring = wire(read, sensors, scenery.network, checked.zero_injection)
    if not present or not (len(wiring.rows) or profiles):
        report_skipped(present, 0, read.missing)
    Plausibility(wiring).check(wiring.readings(read))

    read.cells = {}
    run = partial(_run, scenery, read, step, times, checked, int(window), n_jobs)
    result = SeriesResult(scenery.network, times, read, step, run)
    status = result.status
    # The readings of a step without a usable net are reported with that step.
    unplaced = (status["status"] == "invalid").to_numpy()[step[read.present]].sum()
    report_skipped(present, int(status["readings"].sum() + unplaced), read.missing)
    if not result:
        failed = status[~status["success"]]
        warn(
            f"{len(failed)} of {len(times)} steps have no estimate: {listing(failed.index, 3)}. "
            f"The first: {failed['message'].iloc[0]}"
        )
    return result
