"""Compiled code on disk. Each run is a process of its own, on a copy of the package's loops."""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest

import pandapower_mcse
from pandapower_mcse.linalg import numba_internals

RECORDS = """
from typing import NamedTuple

ADDED = {added}

class {name}(NamedTuple):
    x: float

Record = {name}
"""
LOOPS = """
from .linalg.compiling import compiled
from .records import ADDED

@compiled
def doubled(record):
    return 2 * (record.x + ADDED)
"""
PROGRAM = """
{before_the_import}
from pandapower_mcse.loops import doubled
from pandapower_mcse.records import Record
{before_the_call}
print(doubled(Record(1.0)), doubled(Record(2)))
"""


class Run(NamedTuple):
    values: str
    compiled: bool
    kept: bool = True


class Installation:
    def __init__(self, folder):
        self.folder = folder
        self.package = folder / "pandapower_mcse"
        self.cache = folder / "cache"
        source = Path(pandapower_mcse.__file__).parent
        shutil.copytree(source, self.package, ignore=shutil.ignore_patterns("__pycache__"))
        (self.package / "__init__.py").write_text("")  # spares the import of pandapower
        (self.package / "loops.py").write_text(LOOPS)
        self.write_records()

    def write_records(self, added=1, name="Point"):
        (self.package / "records.py").write_text(RECORDS.format(added=added, name=name))

    def run(self, before_the_call="", before_the_import="", **variables):
        program = PROGRAM.format(
            before_the_import=before_the_import, before_the_call=before_the_call
        )
        done = subprocess.run(
            [sys.executable, "-B", "-c", program],
            cwd=self.folder,
            env=os.environ | {"NUMBA_CACHE_DIR": str(self.cache)} | variables,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        assert done.stderr.count("is compiling") <= 1
        assert done.stderr.count("cannot keep its") <= 1
        kept = "cannot keep" not in done.stderr
        return Run(done.stdout.strip(), "is compiling" in done.stderr, kept)

    def stored(self):
        return sorted(self.cache.glob("pandapower-mcse/*/*"))


@pytest.fixture
def installation(tmp_path):
    return Installation(tmp_path)


def test_code_is_compiled_once_and_kept_outside_the_package(installation):
    files = set(installation.package.rglob("*"))
    assert installation.run() == Run("4.0 6", compiled=True)
    assert installation.run() == Run("4.0 6", compiled=False)
    assert len(installation.stored()) == 2
    assert set(installation.package.rglob("*")) == files


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is a convention of Linux")
@pytest.mark.slow
def test_without_numba_cache_dir_it_is_in_the_users_cache_folder(installation):
    installation.run(NUMBA_CACHE_DIR="", XDG_CACHE_HOME=str(installation.cache))
    assert len(installation.stored()) == 2


@pytest.mark.slow
def test_an_edited_constant_of_another_file_takes_effect(installation):
    installation.run()
    installation.write_records(added=10)
    assert installation.run() == Run("22.0 24", compiled=True)


@pytest.mark.slow
def test_an_edit_while_a_process_runs_does_not_get_that_ones_code(installation):
    edited = RECORDS.format(added=10, name="Point")
    edit = f"open('pandapower_mcse/records.py', 'w').write({edited!r})"
    assert installation.run(edit).values == "4.0 6"
    assert installation.run().values == "22.0 24"


@pytest.mark.slow
def test_a_renamed_record_is_compiled_anew(installation):
    installation.run()
    installation.write_records(name="Place")
    assert installation.run() == Run("4.0 6", compiled=True)


@pytest.mark.parametrize("variables", [{"NUMBA_BOUNDSCHECK": "1"}, {"NUMBA_CPU_NAME": "generic"}])
@pytest.mark.slow
def test_other_settings_get_other_code(installation, variables):
    installation.run()
    assert installation.run(**variables) == Run("4.0 6", compiled=True)


def _flip_a_bit(stored):
    middle = len(stored) // 2
    return stored[:middle] + bytes([stored[middle] ^ 1]) + stored[middle + 1 :]


@pytest.mark.parametrize(
    "damage",
    [lambda stored: b"", lambda stored: stored[:-100], _flip_a_bit],
    ids=["empty", "cut short", "one bit"],
)
@pytest.mark.slow
def test_a_damaged_file_is_a_miss_and_is_replaced(installation, damage):
    installation.run()
    for path in installation.stored():
        path.write_bytes(damage(path.read_bytes()))
    assert installation.run() == Run("4.0 6", compiled=True)
    assert installation.run() == Run("4.0 6", compiled=False)


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_said_and_is_no_error(installation):
    installation.cache.write_text("a file in the folder's place")
    assert installation.run() == Run("4.0 6", compiled=True, kept=False)


@pytest.mark.slow
def test_only_the_oldest_builds_are_removed(installation):
    root = installation.cache / "pandapower-mcse"
    for age, name in enumerate([*(f"build-{number}" for number in range(9)), "other"]):
        (root / name).mkdir(parents=True)
        os.utime(root / name, (1000 - age, 1000 - age))
    installation.run()
    left = {path.name for path in root.iterdir()} - {installation.stored()[0].parent.name}
    assert left == {"other", *(f"build-{number}" for number in range(7))}


OTHER_NUMBAS = {
    "a name has moved": (
        "import sys; sys.modules['pandapower_mcse.linalg.code_cache'] = None  # as an ImportError"
    ),
    "a method has changed": (
        "import numba.core.caching as c; c.NullCache.load_overload = lambda *_: None"
    ),
}


@pytest.mark.parametrize("change", OTHER_NUMBAS)
@pytest.mark.slow
def test_a_numba_with_another_cache_compiles_anew_and_that_is_said(installation, change):
    assert installation.run(before_the_import=OTHER_NUMBAS[change]) == Run("4.0 6", False, False)
    assert installation.stored() == []


def test_the_private_parts_are_in_use_with_this_numba():
    assert numba_internals.WITHOUT_REFERENCE_COUNTS
    assert numba_internals.KEEPS_CODE or numba.config.DISABLE_JIT


def test_a_numba_without_the_option_for_its_runtime_is_noticed(monkeypatch):
    monkeypatch.setattr("numba.core.cpu.CPUTargetOptions._nrt", None)
    assert not numba_internals._can_omit_reference_counts()


@pytest.mark.slow
def test_without_compiling_all_is_estimated_alike(tmp_path):
    program = """
import pickle, sys, warnings
import pandapower_mcse as mcse
from support import day, radial_case, solve_3ph, street, meshed_fit
warnings.simplefilter("error", RuntimeWarning)
net = radial_case("currents")[0]
results = [mcse.estimate_mc(net).line_std, net.res_bus_est, meshed_fit(3).state]
true = solve_3ph(street())
readings = mcse.simulation.readings_by_share(true, 0.6, three_phase=True)
results.append(mcse.estimate_mc_3ph(mcse.simulation.operator_view(true, readings)).bus_std)
results.append(mcse.estimate_mc_series(*day(4)[:2]).bus_std)
pickle.dump(results, open(sys.argv[1], "wb"))
"""
    outputs = []
    for disabled in "01":
        environment = os.environ | {"NUMBA_DISABLE_JIT": disabled}
        command = sys.executable, "-c", program, tmp_path / disabled
        subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, check=True)
        outputs.append(pickle.loads((tmp_path / disabled).read_bytes()))
    for compiled, plain in zip(*outputs):
        np.testing.assert_allclose(plain, compiled, rtol=1e-4, atol=1e-8)
