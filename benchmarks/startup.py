"""What a new process pays: the import, and a first call with and without compiled code."""

import os
import subprocess
import sys
import tempfile

import numpy as np
from report import duration, table

PROGRAM = """
import time
started = time.perf_counter()
import pandapower
middle = time.perf_counter()
import pandapower_mcse as mcse
ended = time.perf_counter()
net = mcse.networks.case141()
pandapower.create_measurement(net, "v", "bus", 0.95, 0.01, 80)
print(middle - started, ended - middle, mcse.estimate_mc(net).timings["total"])
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        outputs = [
            subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment)
            for _ in range(6)
        ]
    first, *later = (list(map(float, output.split()[-3:])) for output in outputs)
    theirs, ours, call = np.median(later, axis=0)
    header = [
        "import pandapower",
        "import pandapower_mcse",
        "first call ever",
        "first call of a later process",
    ]
    row = duration(theirs), f"+{ours / theirs:.1%}", duration(first[2]), duration(call)
    table("start-up", header, [row])
