"""What a new process pays for each first call, with and without compiled code on disk."""

import os
import subprocess
import sys
import tempfile

import numpy as np
from report import duration, table

PROGRAM = """
import sys, time
import pandapower, pandapower_mcse as mcse

net = mcse.networks.case141()
pandapower.create_measurement(net, "v", "bus", 0.95, 0.01, 80)
if sys.argv[1] == "meshed":
    pandapower.create_line(net, 80, 120, 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
moments = [time.perf_counter()]
result = mcse.estimate_mc(net)
moments.append(time.perf_counter())
result.bus_std
moments.append(time.perf_counter())
estimator = mcse.Estimator(net)
estimator.estimate(), estimator.estimate()
print(*moments, time.perf_counter())
"""


def first_and_later(kind):
    runs = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"NUMBA_CACHE_DIR": folder}
            command = sys.executable, "-c", PROGRAM, kind
            outputs = [subprocess.check_output(command, env=environment) for _ in range(2)]
        runs.append([np.diff(list(map(float, output.split()[-4:]))) for output in outputs])
    first, later = np.median(runs, axis=0)
    return kind, *(
        f"{duration(more)} more than {duration(own)}" for more, own in zip(first - later, later)
    )


if __name__ == "__main__":
    header = ["", "the first estimate", "then its error bars", "then two calls of an Estimator"]
    table("start-up", header, map(first_and_later, ("radial", "meshed")))
