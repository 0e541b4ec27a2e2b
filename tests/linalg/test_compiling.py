"""In processes of their own, with loops in files that the test writes."""

import os
import subprocess
import sys

INNER = """
from pandapower_mcse.linalg.compiling import subroutine

@subroutine
def inner(x):
    return x + {}
"""
PROGRAM = """
import gc, numba
from inner import inner
from pandapower_mcse.linalg.compiling import compiled

@compiled
def outer(x):
    return 2 * inner(x)

print(outer(1.0), gc.isenabled(), numba.config.LOOP_VECTORIZE)
"""


def test_compiling_is_announced_and_kept_until_a_called_file_changes(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    environment, outcomes = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}, []
    for added in 1, None, 10:
        if added:
            (tmp_path / "inner.py").write_text(INNER.format(added))
        command = sys.executable, tmp_path / "program.py"
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        outcomes.append((done.stdout.split(), done.stderr.count("is compiling")))
    assert outcomes == [
        ([value, "True", "1"], told) for value, told in (("4.0", 1), ("4.0", 0), ("22.0", 1))
    ]
