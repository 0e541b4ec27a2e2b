"""What a new process pays for each first call, with and without compiled code on disk."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from report import duration, seconds, table

EXAMPLE = Path(__file__).parents[1] / "tutorials/example"
PROGRAM = """
import time
import pandapower.networks, pandapower_mcse as mcse

net = mcse.networks.case141()
pandapower.create_measurement(net, "v", "bus", 0.95, 0.01, 80)
street = pandapower.networks.ieee_european_lv_asymmetric()
pandapower.create_measurement(street, "v", "bus", 1.04, 0.01, 80)
moments = [time.perf_counter()]
result = mcse.estimate_mc(net)
moments.append(time.perf_counter())
result.bus_std
moments.append(time.perf_counter())
pandapower.create_measurement(net, "i", "line", 0.1, 0.01, 1, side="from")
mcse.estimate_mc(net).residuals
mcse.estimate_mc_3ph(street).line_std
mcse.estimate_mc_series(net, net.measurement.assign(time=0), times=[1, 2]).bus_std
print(*moments, time.perf_counter())
"""
PARTS = "the first estimate", "then its error bars", "then currents, three phases and a series"


def first_and_later():
    runs = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"NUMBA_CACHE_DIR": folder}
            command = sys.executable, "-W", "ignore", "-c", PROGRAM
            outputs = [subprocess.check_output(command, env=environment) for _ in range(2)]
        runs.append([np.diff(list(map(float, output.split()[-4:]))) for output in outputs])
    first, later = np.median(runs, axis=0)
    return zip(PARTS, map(duration, first - later), map(duration, later))


def first_report():
    """The README's command, which checks the model too."""
    files = EXAMPLE / "grid.json", EXAMPLE / "scada.csv", "--meters", EXAMPLE / "meters.csv"
    runs = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            command = (
                sys.executable,
                "-m",
                "pandapower_mcse",
                "estimate",
                *files,
                "--out",
                "results",
            )
            environment = os.environ | {"NUMBA_CACHE_DIR": folder}
            run = partial(subprocess.check_output, command, env=environment, cwd=folder)
            runs.append([seconds(run) for _ in range(2)])
    first, later = np.median(runs, axis=0)
    return "the first report, by itself", duration(first - later), duration(later)


if __name__ == "__main__":
    rows = *first_and_later(), first_report()
    table("start-up", ["", "compiling", "in a later process"], rows)
