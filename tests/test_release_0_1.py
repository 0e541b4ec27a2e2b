"""Every public name, option, attribute and column of release 0.1.0.

Programs were written against these. Add to this file, and never take anything out of it.
"""

import copy
import inspect
import pickle

import matplotlib.pyplot as plt
import pandapower as pp
import pandapower.estimation
import pandas as pd
import pytest
from support import day, feeder, solved, sparse_case

import pandapower_mcse as mcse

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_mcse.EstimationWarning")

AS_PANDAPOWER = {
    "tolerance": 1e-6, "maximum_iterations": 50, "zero_injection": "auto",
    "fuse_buses_with_bb_switch": "all", "calculate_voltage_angles": True,
}  # fmt: skip
DEFAULTS = {
    "algorithm": "pfpcmc-s1", "k": None, "lam": None, "delta": None, "omega": None, "loss": None,
    "d": None, "n_d": None, "cone": "exact", "prior": "auto", "refine": True, "solver": "auto",
    "bad_data": "keep", "gap": None, "time_limit": None, "node_limit": None, "init": "flat",
    "debug_mode": False, **AS_PANDAPOWER,
}  # fmt: skip
OPTIONS = [
    {"algorithm": "mc"},
    {"algorithm": "mcse", "delta": 5.0, "omega": 1e6},
    {"algorithm": "pcmc", "k": 2, "lam": 0.1},
    {"algorithm": "pfpcmc", "cone": "full", "solver": "CLARABEL"},
    {"algorithm": "pfpcmc-s2", "gap": 0.1, "node_limit": 2, "time_limit": 30},
    {"d": 3, "n_d": 700, "loss": "l1"},
    {"prior": None, "refine": False, "loss": "l2", "solver": "native"},
    {"bad_data": "reject", "debug_mode": True, "calculate_voltage_angles": False},
    {"tolerance": 1e-7, "maximum_iterations": 20},
    *({"init": init} for init in ("flat", "slack", "results")),
    *({"zero_injection": z} for z in (None, "aux_bus", "no_inj_bus", "zero_pwr_bus", [3])),
    *({"fuse_buses_with_bb_switch": fuse} for fuse in (None, [1])),
]
BUS = {"vm_pu", "va_degree", "p_mw", "q_mvar"}
STD = {
    "bus": BUS,
    "line": {"i_ka", "loading_percent"},
    "trafo": {"i_hv_ka", "i_lv_ka", "loading_percent"},
    "trafo3w": {"i_hv_ka", "i_mv_ka", "i_lv_ka", "loading_percent"},
}
RESIDUALS = {"estimate", "residual", "normalized", "bad", "used", "checkable"}


@pytest.fixture
def net():
    return sparse_case(feeder(), share=0.6)[0]


def test_names_and_defaults():
    assert set(mcse.__all__) >= {
        "EstimationWarning", "Estimator", "InputError", "Observability", "Result", "SeriesResult",
        "analyze_observability", "create_pseudo_measurements", "estimate_mc", "estimate_mc_series",
        "suggest_meters",
    }  # fmt: skip
    assert pandapower.estimation.estimate_mc is mcse.estimate_mc and mcse.__version__
    parameters = inspect.signature(mcse.estimate_mc).parameters
    assert list(parameters)[:2] == ["net", "algorithm"]
    assert {name: parameters[name].default for name in DEFAULTS} == DEFAULTS
    assert issubclass(mcse.EstimationWarning, UserWarning)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_options(net, options):
    assert mcse.estimate_mc(net=net, **options)
    assert net.res_bus_est.vm_pu.between(0.9, 1.1).all()
    assert mcse.Estimator(net=net, **options).estimate()


def test_result():
    true = solved("example_multivoltage")
    readings = mcse.simulation.readings_by_share(true, 0.5)
    net = mcse.simulation.operator_view(true, readings, ratings=true)
    result = mcse.estimate_mc(net)
    for name in "bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt":
        assert set(net[f"res_{name}_est"].columns) >= set(true[f"res_{name}"].columns)
        assert net[f"res_{name}_est"].index.equals(net[name].index)
    assert isinstance(result, mcse.Result) and isinstance(result, dict)
    assert set(result) >= {"success", "num_iterations", "objective_function_value", "time"}
    assert (result.success, result.status, result.message) == (True, "optimal", "")
    assert (result.algorithm, result.solver) == ("pfpcmc-s1", "native")
    assert result.objective > 0 and set(result.parameters) >= {"k", "lam", "omega", "loss"}
    assert set(result.timings) >= {"read", "build", "solve", "write", "total"}
    for frame in result.M, result.mask, result.X:
        assert list(frame.columns) == ["v_re_pu", "v_im_pu", "vm_pu", "p_pu", "q_pu"]
    assert 0 < result.fad < 1 and (result.bounds, result.gap, result.nodes) == (None,) * 3
    for name, columns in STD.items():
        assert set(getattr(result, f"{name}_std").columns) >= columns
    assert result.voltage_violation_probability(min_vm_pu=1.5, max_vm_pu=2).min() > 1 - 1e-6
    assert result.overload_probability(element_type="trafo", max_loading_percent=1e4).max() < 1e-6
    assert result.overload_probability().index.equals(net.line.index)
    assert set(result.residuals.columns) >= RESIDUALS
    chi2, degrees_of_freedom, p_value, passed = fit = result.goodness_of_fit
    assert (fit.chi2, fit.degrees_of_freedom) == (chi2, degrees_of_freedom)
    assert fit.passed == passed == (fit.p_value >= 0.01) and p_value == fit.p_value


def test_result_of_a_search(net):
    result = mcse.estimate_mc(net, "pfpcmc-s2", node_limit=2, gap=0)
    assert list(result.bounds.columns) == ["nodes", "seconds", "lower", "upper"]
    assert result.status == "node_limit" and result.nodes == 2 and result.gap >= 0
    assert mcse.plotting.bounds(result=result, ax=None).lines


def test_errors(net):
    with pytest.raises(ValueError) as caught:
        mcse.estimate_mc(net, k=0, lam=-1)
    assert isinstance(caught.value, mcse.InputError) and len(caught.value.problems) == 2
    assert mcse.estimate_mc(net, lam=0).status == "unobservable"
    assert mcse.estimate_mc(net, maximum_iterations=1).status == "not_converged"


def test_planning(net):
    found = mcse.analyze_observability(net=net, zero_injection="auto")
    assert isinstance(found, mcse.Observability) and not found and not found.observable
    assert not found.needs_junctions and list(found.junctions) == [3, 6]
    assert found.readings == len(net.measurement)
    assert set(found.bus.columns) >= {"energised", *BUS}
    for frame in found.line, found.trafo, found.trafo3w:
        assert set(frame.columns) >= {"energised", "flow"}
    meters = mcse.suggest_meters(
        net=net, count=2, objective="loading", kinds=["bus", "voltage", "flow"],
        candidates={"bus": [3], "line": range(5), "trafo": []}, voltage_noise=0.002,
        power_noise=0.01, zero_injection="auto",
    )  # fmt: skip
    assert list(meters.index) == [1, 2] and set(meters.columns) >= {
        "kind", "element_type", "element", "side", "measurement_types",
        "std_before", "std_after", "gain_percent",
    }  # fmt: skip
    assert len(mcse.suggest_meters(net, 1, objective="voltage", candidates=[3, 6])) == 1
    added = mcse.create_pseudo_measurements(net, "pfpcmc-s1", bad_data="reject")
    assert set(net.measurement.name[added]) == {"mcse_pseudo"}


def test_series():
    net, readings, _ = day()
    result = mcse.estimate_mc_series(
        net=net, measurements=readings[readings.time < 6], align=2, window=2, n_jobs=1,
        profiles={("load", "p_mw"): pd.DataFrame({0: 0.2}, range(8))}, bad_data="reject",
        **AS_PANDAPOWER,
    )  # fmt: skip
    assert isinstance(result, mcse.SeriesResult) and result and list(result.times) == [0, 2, 4, 6]
    assert set(result.status.columns) >= {
        "success", "status", "message", "iterations", "readings", "rejected",
    }  # fmt: skip
    for name, columns in STD.items():
        for frame in getattr(result, f"res_{name}"), getattr(result, f"{name}_std"):
            assert frame.index.equals(result.times) and set(frame.columns.levels[0]) >= columns
    assert set(result.residuals.columns) >= RESIDUALS
    result.write(net=net, time=2)
    assert net.res_bus_est.vm_pu.equals(result.res_bus["vm_pu"].loc[2])
    ax = plt.subplots()[1]
    over_time = {"element_type": "line", "element": 0, "quantity": "i_ka"}
    assert mcse.plotting.over_time(result=result, **over_time, ax=ax) is ax
    assert mcse.plotting.heat_map(result=result, quantity="vm_pu", uncertainty=True, ax=ax) is ax


def test_every_kind_of_profile():
    true = solved("example_multivoltage")
    pp.create_storage(true, true.load.bus.iloc[0], 0.0, 1.0)
    keys = [(name, part) for name in ("load", "sgen", "storage") for part in ("p_mw", "q_mvar")]
    keys += [("gen", "p_mw"), ("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("switch", "closed")]
    keys += [("shunt", "step"), ("ext_grid", "vm_pu"), ("gen", "vm_pu"), ("line", "in_service")]
    profiles = {key: pd.DataFrame([true[key[0]][key[1]]], [0]) for key in keys}
    readings = mcse.simulation.readings_by_share(true, 0.5).assign(time=0)
    assert mcse.estimate_mc_series(true, readings, profiles=profiles)


def test_live():
    net, readings, _ = day()
    estimator = mcse.Estimator(net, "pfpcmc-s1", window=2, bad_data="keep")
    for time in range(2):
        result = estimator.estimate(measurements=readings[readings.time == time], time=time)
        assert isinstance(result, mcse.Result) and result
    assert estimator.net is net and len(net.res_bus_est) == len(net.bus)


@pytest.mark.slow
def test_networks_simulation_and_plots():
    assert len(mcse.networks.case141().bus) == 141
    assert [len(mcse.networks.case533mt(load=load).bus) for load in ("high", "low")] == [533] * 2
    true, simulation = feeder(), mcse.simulation
    noise = {"voltage_noise": 0.002, "power_noise": 0.01, "substation": False, "seed": 1}
    assert len(simulation.readings_by_fad(net=true, fad=0.2, noise=0.01, seed=1)) == 7
    assert len(simulation.readings_at(net=true, buses=[1, 2], **noise)) == 6
    readings = simulation.readings_by_share(net=true, share=0.4, **noise)
    net = simulation.operator_view(net=true, measurements=readings, ratings=copy.deepcopy(true))
    result, (ax, other) = mcse.estimate_mc(net), plt.subplots(1, 2)[1]
    assert mcse.plotting.voltage_profile(net=net, result=result, ax=ax) is ax
    assert mcse.plotting.grid(net, result, quantity="i_ka", uncertainty=True, ax=ax) is ax
    assert mcse.plotting.matrix(result=result, axes=(ax, other)) == (ax, other)


def test_results_can_be_pickled(net):
    series = mcse.estimate_mc_series(net, net.measurement.assign(time=0))
    for result in mcse.estimate_mc(net), series:
        assert pickle.loads(pickle.dumps(result)).bus_std.equals(result.bus_std)
