"""`estimate_mc_series`: many steps, cut into windows that may run in parallel."""

from collections.abc import Iterator, Mapping
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.window import Window
from ..errors import InputError, listing, warn
from ..estimation.options import Options
from ..grid.network import Network
from ..linalg.arrays import Floats, Ints
from ..readers.measurements import Measurements, read_measurements, sensor_numbers
from ..readers.plausibility import report_skipped
from ..readers.power_flow_case import Net, require_net
from ..readers.profiles import NetworkStates
from ..readers.readings import Reader
from ..readers.steps import Step, read_steps
from ..readers.timeline import elapsed, read_times, refuse_repeated_hour, same_kind
from ..results.error_bars import STD_COLUMNS, std_values
from ..results.series_result import SeriesResult, StepOutcome
from ..results.tables import result_values, row_labels
from .options import network_for, read_series_options
from .progress import progress_bar


def _estimate_window(
    states: NetworkStates, times: Floats, reads: list[Measurements], options: Options, wanted: str
) -> list[StepOutcome]:
    """`wanted` is "values", "std" or "residuals". This is what a worker runs."""
    networks = states.networks(len(times))
    steps = [Step(*step, states.expected(t)) for t, step in enumerate(zip(times, networks, reads))]
    found, outcomes = read_steps(steps, options.zero_injection), []
    window = Window({t: one for t, one in enumerate(found) if isinstance(one, tuple)}, options)
    for t, (read, one) in enumerate(zip(reads, found)):
        if isinstance(one, InputError):
            outcomes.append(StepOutcome("invalid", str(one), 0, 0, 0, {}))
            continue
        snapshot, rows = window.snapshot(t, error_bars=wanted == "std"), one[0].rows
        arrays = result_values(snapshot.configuration, snapshot.completed.estimate)
        if wanted == "std":
            arrays = {n: std_values(n, snapshot, arrays) for n in STD_COLUMNS if n in arrays}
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
    states: NetworkStates,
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

    def job(first: int, last: int) -> Any:
        reads = [read.take(order[bounds[t] : bounds[t + 1]]) for t in range(first, last)]
        during = states.during(slice(first, last)), clock[first:last], reads
        return joblib.delayed(_estimate_window)(*during, options, wanted)

    jobs = map(job, edges, edges[1:])
    with progress_bar(len(times), f"estimating {wanted}", "step") as bar:
        for outcomes in joblib.Parallel(n_jobs, return_as="generator", max_nbytes=None)(jobs):
            bar.update(len(outcomes))
            yield from outcomes


def _step_of(network: Network, times: pd.Index, net: Net, time: Any) -> int:
    require_net(net)
    if other := [n for n, rows in row_labels(network).items() if not net[n].index.equals(rows)]:
        raise InputError(f"this is not the net of the series: it differs in {', '.join(other)}")
    asked = read_times(pd.Index([time]), "time")[1]
    if not same_kind(asked, times) or (t := times.get_indexer(asked)[0]) < 0:
        raise InputError(f"time={time!r} is no step of the series from {times[0]} to {times[-1]}")
    return int(t)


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
    states = NetworkStates(net, partial(network_for, options=checked), profiles, times)
    reader = Reader(states.network, read, checked.zero_injection)
    present = read.count
    if align is None and present:
        refuse_repeated_hour(times, step[read.present], sensor_numbers(read)[read.present])
    if not present or not (len(reader.configuration.rows) or profiles):
        report_skipped(present, 0, read.missing)
    reader.readings(read, report=False)

    read.cells = {}
    run = partial(_run, states, read, step, times, checked, int(window), n_jobs)
    result = SeriesResult(
        states.network, times, read, step, partial(_step_of, states.network, times), run
    )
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
