"""The package works without pandas' private parts."""

import ast
import copy
import importlib.util
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import TABLES, day, sparse_case

import pandapower_mcse as mcse
from pandapower_mcse.nets import pandas_internals
from pandapower_mcse.nets.changes import NetWatch

PRIVATE = {"_mgr", "_from_mgr", "_view", "_libs", "_mask", "mgr_locs"}


def test_they_are_in_use_with_this_pandas():
    assert pandas_internals.USES_PRIVATE_PARTS


def test_no_other_file_names_them():
    for path in Path(mcse.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        names = {node.attr for node in nodes if isinstance(node, ast.Attribute)} & PRIVATE
        modules = (node.module or "" for node in nodes if isinstance(node, ast.ImportFrom))
        names |= {name for name in modules if name.startswith(("pandas._", "pandas.core"))}
        assert bool(names) == (path.stem == "pandas_internals"), path.name


FAULTS = {
    "a module is gone": lambda patch: patch.setitem(sys.modules, "pandas.core.arrays.masked", None),
    "a class is renamed": lambda patch: patch.delattr("pandas._libs.internals.BlockPlacement"),
    "a method is gone": lambda patch: patch.delattr(pd.Index, "_view"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_public_way_takes_over_where_one_is_missing(fault, monkeypatch):
    spec = importlib.util.find_spec(pandas_internals.__name__)
    module = importlib.util.module_from_spec(spec)
    FAULTS[fault](monkeypatch)
    spec.loader.exec_module(module)
    assert module.USES_PRIVATE_PARTS is False


@pytest.mark.parametrize("name", ["case141", "1-MV-rural--0-sw"])
def test_the_public_way_gives_the_same_tables(name, monkeypatch):
    other = copy.deepcopy(net := sparse_case(name)[0])
    private = mcse.estimate_mc(net)
    monkeypatch.setattr(pandas_internals, "USES_PRIVATE_PARTS", False)
    for part in "_private_frame", "_private_arrays":
        monkeypatch.delattr(pandas_internals, part)
    estimator = mcse.Estimator(other)
    public = estimator.estimate()
    for table in TABLES:
        pd.testing.assert_frame_equal(other[f"res_{table}_est"], net[f"res_{table}_est"])
    pd.testing.assert_frame_equal(public.bus_std, private.bus_std)
    other.res_bus_est.index.name = "renamed"
    assert estimator.estimate() and other.bus.index.name is None


def test_the_public_way_reads_a_series_with_times(monkeypatch):
    net, readings, _ = day(4)
    readings = readings.assign(time=pd.to_datetime(readings.time, unit="h", utc=True))
    private = mcse.estimate_mc_series(net, readings)
    monkeypatch.setattr(pandas_internals, "USES_PRIVATE_PARTS", False)
    pd.testing.assert_frame_equal(mcse.estimate_mc_series(net, readings).res_bus, private.res_bus)


@pytest.mark.parametrize("is_private", [True, False])
def test_a_table_with_a_multi_index_is_watched(is_private, monkeypatch):
    monkeypatch.setattr(pandas_internals, "USES_PRIVATE_PARTS", is_private)
    net = sparse_case()[0]
    steps = pd.MultiIndex.from_tuples([(0, 0), (0, 1)])
    net["trafo_characteristic_table"] = pd.DataFrame({"voltage_ratio": [1.0, 1.1]}, steps)
    assert mcse.Estimator(net).estimate()
    watch = NetWatch(net)
    assert watch.is_unchanged(net)
    net.trafo_characteristic_table.iloc[0, 0] = 0.9
    assert not watch.is_unchanged(net)
