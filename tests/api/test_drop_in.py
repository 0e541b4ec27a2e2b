"""Beside pandapower's own estimator, and inside its workflows."""

import copy
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.estimation import estimate
from support import (
    assert_unchanged,
    blind,
    exact,
    exact_readings,
    feeder,
    noisy,
    solve,
    solved,
    sparse_case,
    table,
    varied,
)

from pandapower_mcse import EstimationWarning, InputError, estimate_mc


def _observable(name, seed):
    rated = feeder(12, loops=2) if name == "meshed" else solved(name)
    true = varied(rated, seed, spread=0.1)
    return blind(rated, noisy(exact_readings(true), seed), off=0), true


@pytest.mark.parametrize("name", ["meshed", "case33bw", "create_cigre_network_mv", "case14"])
@pytest.mark.slow
def test_lam_zero_is_pandapowers_wls(name):
    net = _observable(name, 0)[0]
    theirs = copy.deepcopy(net)
    assert estimate(theirs, init="slack", tolerance=1e-9, zero_injection="aux_bus")
    assert estimate_mc(net, lam=0)
    np.testing.assert_allclose(net.res_bus_est.vm_pu, theirs.res_bus_est.vm_pu, atol=1e-6)
    np.testing.assert_allclose(net.res_bus_est.va_degree, theirs.res_bus_est.va_degree, atol=1e-4)


@pytest.mark.parametrize("name", ["meshed", "case33bw"])
@pytest.mark.slow
def test_the_default_is_no_further_from_the_truth_than_wls(name):
    errors = np.zeros((2, 2))
    for seed in range(12):
        net, true = _observable(name, seed)
        for total, estimator in zip(errors, (estimate_mc, estimate)):
            estimator(exact(net))
            total += (net.res_bus_est - true.res_bus)[["vm_pu", "p_mw"]].abs().mean()
    assert (errors[0] <= 1.01 * errors[1]).all()


def test_lam_zero_on_unobservable_input_fails_with_the_reason():
    net = sparse_case()[0]
    with pytest.warns(EstimationWarning, match="do not determine"):
        assert estimate_mc(net, lam=0).status == "unobservable"


def test_the_result_has_the_keys_of_wls():
    net = sparse_case()[0]
    result = estimate_mc(net, init="slack", tolerance=1e-7, maximum_iterations=10, debug_mode=True)
    assert set(result) == {"success", "num_iterations", "objective_function_value", "time"}
    assert result and result["success"] is True
    weighted = result.residuals.residual / net.measurement.std_dev
    assert result["objective_function_value"] == pytest.approx((weighted**2).sum())
    assert pickle.loads(pickle.dumps(result)).bus_std.equals(result.bus_std)


@pytest.mark.parametrize(
    "options, rows, reason",
    [
        ({"maximum_iterations": 1}, [], "maximum_iterations"),
        (
            {},
            [("p", "bus", 80, 900.0, 0.0, None), ("v", "bus", 0, 1.0, 0.0, None)],
            "collapses|no conv",
        ),
    ],
)
def test_a_failed_run_is_false_warns_and_leaves_no_stale_estimate(options, rows, reason, capsys):
    net = exact(sparse_case()[0])
    assert estimate_mc(net)
    if rows:
        net.measurement = pd.concat((net.measurement, table(rows)), ignore_index=True)
    with pytest.warns(EstimationWarning, match=reason):
        result = estimate_mc(net, **options)
    assert not result and not result["success"] and result.status == "not_converged"
    assert net.res_bus_est.empty and net.res_line_est.empty
    with pytest.raises(InputError, match="no estimate"):
        _ = result.bus_std
    assert capsys.readouterr() == ("", "")


def test_the_truth_in_the_net_is_never_read():
    net, true = sparse_case()
    estimate_mc(net, init="results")
    without = net.res_bus_est
    net.res_bus, net.res_line, net.res_load = true.res_bus, true.res_line, true.res_load
    net.res_bus_est = without.iloc[:0]
    estimate_mc(net, init="results")
    pd.testing.assert_frame_equal(net.res_bus_est, without, check_exact=True)


def test_init_results_starts_from_the_last_estimate():
    net = exact(sparse_case("mv_oberrhein")[0])
    cold, first = estimate_mc(net), net.res_bus_est
    assert estimate_mc(net, init="results")["num_iterations"] < cold["num_iterations"]
    np.testing.assert_allclose(net.res_bus_est, first, atol=1e-5)


def test_angles_may_be_left_out_as_in_the_power_flow():
    true = solved("create_cigre_network_mv")
    pp.runpp(true, calculate_voltage_angles=False, numba=False)
    net = blind(true, exact_readings(true))
    estimate_mc(net, calculate_voltage_angles=False)
    np.testing.assert_allclose(net.res_bus_est.va_degree, true.res_bus.va_degree, atol=1e-4)


@pytest.mark.slow
def test_json_and_a_later_power_flow_are_unaffected():
    true = solved("example_multivoltage")
    net = copy.deepcopy(true)
    net.measurement = exact_readings(true)
    estimate_mc(net)
    loaded = pp.from_json_string(pp.to_json(net))
    for name in (name for name in net if name.endswith("_est") and len(net[name])):
        pd.testing.assert_frame_equal(loaded[name], net[name], atol=1e-9, check_index_type=False)
    pd.testing.assert_frame_equal(solve(net).res_bus, true.res_bus, atol=1e-7)
    assert estimate_mc(loaded)


def test_pandapowers_plots_take_the_estimate():
    from pandapower import plotting

    net = sparse_case("mv_oberrhein")[0]
    estimate_mc(net)
    cmap, norm = plotting.cmap_continuous([(0.95, "blue"), (1.05, "red")])
    buses = plotting.create_bus_collection(net, cmap=cmap, norm=norm, z=net.res_bus_est.vm_pu)
    assert np.array_equal(
        plotting.draw_collections([buses]).collections[0].get_array(), net.res_bus_est.vm_pu
    )
    net.res_bus, net.res_line = net.res_bus_est, net.res_line_est
    assert plotting.plot_voltage_profile(net).lines


@pytest.mark.slow
def test_importing_adds_one_name_to_pandapower_and_loads_no_solver():
    program = """
import sys, pandapower, pandapower.estimation
before = {m: dict(vars(m)) for m in (pandapower, pandapower.estimation)}
import pandapower_mcse
print([k for m, old in before.items() for k, v in vars(m).items() if old.get(k, old) is not v])
print(pandapower.estimation.estimate_mc is pandapower_mcse.estimate_mc, "cvxpy" in sys.modules)
"""
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert output.splitlines()[-2:] == ["['estimate_mc']", "True False"]


NEWER = pytest.mark.skipif(pp.__version__.startswith("3.0."), reason="its own call fails")


@pytest.mark.parametrize(
    "arguments, options, solver",
    [
        pytest.param(("wls", "flat", 1e-8, 10, "aux_bus", "all", False), {}, "native", marks=NEWER),
        (("wls_with_zero_constraint",), {"zero_injection": [3, 6, 9]}, "native"),
        pytest.param(("irwls",), {"estimator": "shgm", "a": 3}, "pandapower", marks=NEWER),
        (("lp",), {}, "pandapower"),
        (("opt", "slack"), {"estimator": "wls"}, "pandapower"),
    ],
)
def test_a_call_written_for_pandapower_gives_its_result(arguments, options, solver):
    true = feeder(12)
    readings = noisy(exact_readings(true))
    net = blind(
        true, readings[~(readings.element.isin([3, 6, 9]) & (readings.element_type == "bus"))]
    )
    theirs, before = copy.deepcopy(net), copy.deepcopy(net)
    result = estimate_mc(net, *arguments, **options)
    assert result and (result.algorithm, result.solver) == (arguments[0], solver)
    assert_unchanged(net, before, but=[name for name in net if name.endswith("_est")])
    estimate(theirs, *arguments, **options)
    np.testing.assert_allclose(net.res_bus_est.vm_pu, theirs.res_bus_est.vm_pu, atol=2e-5)
    np.testing.assert_allclose(net.res_line_est.p_from_mw, theirs.res_line_est.p_from_mw, atol=2e-3)
    assert result.residuals.used.all() and (result.bus_std.vm_pu > 0).all()


def test_af_wls_is_handed_over():
    net = sparse_case(feeder(12))[0]
    net.load["type"], net.sgen["type"] = "load", "sgen"
    theirs = copy.deepcopy(net)
    estimate(theirs, "af-wls", zero_injection=[3, 6, 9])
    assert estimate_mc(net, "af-wls", zero_injection=[3, 6, 9]).solver == "pandapower"
    np.testing.assert_allclose(net.res_bus_est.vm_pu, theirs.res_bus_est.vm_pu, atol=1e-7)


def test_wrong_input_is_caught_as_for_pandapower():
    with pytest.raises(UserWarning, match="unknown"):
        estimate_mc(feeder(), "gauss")


@pytest.mark.slow
def test_threads_leave_the_warning_filters_alone():
    nets = [sparse_case(feeder())[0] for _ in range(7)]
    estimate_mc(nets.pop(), "mcse")  # cvxpy adds filters as it is imported
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        assert all(pool.map(lambda net: estimate_mc(net, "mcse"), nets))
    assert warnings.filters == before
