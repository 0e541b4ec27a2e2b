"""The figures of speed and size that `scale.py` and `startup.py` leave. Memory needs Linux."""

import copy
import itertools
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from cases import FIELD_GRIDS, customers, day_cases, field_case, grid, paper_case, true_states
from peers import prepare_wls
from report import duration, in_turns, peak_mib, seconds, table

from pandapower_mcse import (
    Estimator,
    estimate_mc,
    estimate_mc_series,
    estimate_mc_to_parquet,
    simulation,
)


def against_wls(name):
    pairs = []
    estimate_mc(field_case(name, 0).net)  # loads the compiled code
    for case in (field_case(name, seed) for seed in range(30)):
        pairs.append(
            [seconds(prepare_wls(copy.deepcopy(case.net))), seconds(partial(estimate_mc, case.net))]
        )
    theirs, ours = np.median(pairs, axis=0)
    return name, duration(theirs), duration(ours), f"{theirs / ours:.1f}"


def with_currents(name):
    """A live call, without and with ammeters on the lines that leave the substation's busbars."""
    generator = np.random.default_rng(0)
    rated = grid(name)[0]
    buses = generator.permutation(customers(rated))[: round(0.1 * len(customers(rated)))]
    is_head = rated.line[["from_bus", "to_bus"]].isin(rated.trafo.lv_bus.tolist()).any(axis=1)
    tables = {False: [], True: []}
    for true in true_states(name, generator, 4):
        readings = simulation.readings_at(true, buses, seed=generator)
        ka = true.res_line.i_from_ka[is_head & (true.res_line.i_from_ka > 0)]
        currents = pd.DataFrame(
            {"element": ka.index, "value": generator.normal(ka, ka / 100), "std_dev": ka / 100}
        ).assign(measurement_type="i", element_type="line", side="from")
        tables[False].append(readings)
        tables[True].append(pd.concat((readings, currents), ignore_index=True))

    def live_call(of_moments):
        live = Estimator(copy.deepcopy(rated))
        moments = itertools.cycle(of_moments)
        return lambda: live.estimate(next(moments))

    times = in_turns(map(live_call, tables.values()), turns=10, each=12)
    return name, *map(duration, times), f"{times[1] / times[0]:.1f}"


def with_error_bars(name):
    """24 steps as a series, and one by one."""
    cases = day_cases(name, 0)[:24]
    readings = pd.concat(case.net.measurement.assign(time=t) for t, case in enumerate(cases))

    def error_bars(result):
        return result.bus_std, result.line_std

    calls = (
        lambda: error_bars(estimate_mc_series(cases[0].net, readings)),
        lambda: [error_bars(estimate_mc(case.net)) for case in cases],
    )
    jointly, alone = in_turns(calls, turns=7, each=1)
    return name, duration(jointly), duration(alone), f"{jointly / alone:.2f}"


def s2(name):
    runs = []
    for case in (paper_case(name, seed) for seed in range(10)):
        s1 = min(seconds(partial(estimate_mc, case.net)) for _ in range(2))
        first, result = case.errors_of(case.net)[0], estimate_mc(case.net, "pfpcmc-s2")
        runs.append(
            (
                s1,
                result.timings["total"],
                result.timings["total"] / s1,
                result.gap,
                first,
                case.errors_of(case.net)[0],
            )
        )
    (s1, s2, ratio, *_), worst, mean = np.median(runs, 0), np.max(runs, 0), np.mean(runs, 0)
    return (
        name,
        duration(s1),
        duration(s2),
        f"{ratio:.0f}, {worst[2]:.0f}",
        f"{worst[3]:.2%}",
        f"{mean[4]:.2f}, {mean[5]:.2f}",
    )


def copies(count):
    """Of one case of 533 buses on one slack: a power flow of a million would take too long."""
    case, net = field_case("case533mt", 0), copy.copy(grid.__wrapped__(f"case533mt x{count}")[0])
    own = case.net.measurement
    shared = (own.element_type == "bus") & (own.element == 0)
    rows = pd.concat([own[~shared]] * count, ignore_index=True)
    size = np.where(rows.element_type == "bus", 532, len(case.net.trafo))
    rows["element"] = rows.element + size * np.arange(count).repeat((~shared).sum())
    net.measurement = pd.concat(
        (own[shared & (own.measurement_type == "v")], rows), ignore_index=True
    )
    return net, np.tile(case.vm_pu[1:], count)


def own_and_kernel(call):
    """Seconds in all, and those of them in the kernel, which hands out the memory."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_stime
    return seconds(call), resource.getrusage(resource.RUSAGE_SELF).ru_stime - before


def million():
    first = None
    estimate_mc(copies(1)[0])
    for count in 100, 1880:
        net, truth = copies(count)
        memory = peak_mib(call := partial(estimate_mc, net))
        total, kernel = np.median([own_and_kernel(call) for _ in range(3)], axis=0)
        each = np.array([total, total - kernel]) / len(net.bus)
        first = each if first is None else first
        whole = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        yield (
            len(net.bus),
            duration(total),
            duration(kernel),
            *(f"{ratio:.2f}" for ratio in each / first),
            f"{memory / 1024:.2f} GiB",
            f"{whole:.1f} GiB",
            f"{100 * np.abs(net.res_bus_est.vm_pu[1:] / truth - 1).mean():.3f}",
        )


def one_day(name):
    cases = day_cases(name, 0)
    return cases[0].net, pd.concat(
        case.net.measurement.assign(time=t) for t, case in enumerate(cases)
    )


def write_year(folder):
    net, day = pd.read_pickle(Path(folder, "day.pickle"))
    days = (day.assign(time=day.time + 96 * number) for number in range(365))
    status = estimate_mc_to_parquet(net, days, Path(folder, "year"), error_bars=False)
    print(status.success.sum(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def year():
    """In a process of its own, which is killed once."""
    with tempfile.TemporaryDirectory() as folder:
        pd.to_pickle(one_day("case533mt"), Path(folder, "day.pickle"))
        command, started = [sys.executable, __file__, "--year", folder], time.perf_counter()
        with subprocess.Popen(command) as first:
            time.sleep(15)
            first.kill()
        before = len(list(Path(folder).glob("year/status/*.parquet")))
        steps, memory = subprocess.check_output(command, text=True).split()
        rows = pd.read_parquet(Path(folder, "year/bus"), columns=["time", "element"])
        whole = len(rows) == 533 * 35_040 and rows.time.value_counts().eq(533).all()
        return (
            steps,
            duration(time.perf_counter() - started),
            f"{float(memory):.2f} GiB",
            before,
            whole,
        )


def on_two_cores():
    from dask.distributed import Client

    for name, rounds in ("case141", 2000), ("case533mt", 1000), ("case533mt x10", 150):
        estimators = [Estimator(field_case(name, seed).net) for seed in (0, 2)]

        def work(estimator, rounds=rounds):
            for _ in range(rounds):
                estimator.estimate()

        with ThreadPoolExecutor(2) as pool:
            list(pool.map(work, estimators))
            one, two = (
                seconds(lambda run=run, own=estimators: list(run(work, own)))
                for run in (map, pool.map)
            )
        yield (
            f"two feeders of {len(estimators[0].net.bus)} buses",
            duration(one),
            f"{one / two:.2f}",
            "",
            "",
        )
    net, day = one_day("case533mt")
    days = pd.concat(day.assign(time=day.time + 96 * number) for number in range(6))
    call = partial(estimate_mc_series, net, days)
    call()

    def gain(backend):
        with joblib.parallel_config(backend):
            for _ in range(2):
                call(n_jobs=2)  # until every worker has started and loaded the compiled code
            times = [[seconds(partial(call, n_jobs=jobs)) for jobs in (1, 2)] for _ in range(3)]
        one, two = np.median(times, axis=0)
        return f"{one / two:.2f}"

    row = ["six days of 533 buses", duration(seconds(call)), gain("threading"), gain("loky")]
    # Last, since any later process would inherit Dask's setting of malloc.
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"):
        row.append(gain("dask"))
    yield row


TABLES = {
    "wls": (["", "WLS", "estimate_mc", "ratio"], lambda: map(against_wls, FIELD_GRIDS)),
    "currents": (
        ["", "without", "with", "ratio"],
        lambda: map(with_currents, ("case533mt", "1-MV-rural--0-sw")),
    ),
    "error-bars": (
        ["", "a series", "its steps", "ratio"],
        lambda: map(with_error_bars, ("case533mt", "case533mt x4")),
    ),
    "s2": (
        ["", "S1", "S2", "ratio: median, worst", "worst gap", "errors"],
        lambda: map(s2, FIELD_GRIDS[:2]),
    ),
    "cores": (["", "one core", "threads", "processes", "Dask"], on_two_cores),
    "year": (
        ["steps", "time", "peak memory", "parts before the kill", "all there"],
        lambda: [year()],
    ),
    "million": (
        [
            "buses",
            "time",
            "in the kernel",
            "over linear",
            "without the kernel",
            "added memory",
            "whole process",
            "error",
        ],
        million,
    ),
}

if __name__ == "__main__" and sys.argv[1:2] == ["--year"]:
    write_year(sys.argv[2])
elif __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        table(name, TABLES[name][0], TABLES[name][1]())
