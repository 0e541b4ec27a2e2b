"""Error bars and bad data, against simulated truth."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import (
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
    voltage_error,
)

from pandapower_mcse import EstimationWarning, InputError, estimate_mc, simulation


@pytest.mark.slow
def test_bands_cover_the_truth_and_good_readings_pass():
    inside, alarms, passed = [], [], []
    for seed in range(25):
        net, true = sparse_case("mv_oberrhein", seed)
        result = estimate_mc(net)
        shares = []
        for name in "bus", "line", "trafo":
            std = getattr(result, f"{name}_std")
            error = (net[f"res_{name}_est"] - true[f"res_{name}"])[std.columns].abs()
            shares += list((error <= 1.96 * std)[std > 1e-7].astype(float).mean())
        inside.append(shares)
        alarms.append(result.residuals.bad.mean())
        passed.append(result.goodness_of_fit.passed)
    assert np.all((np.mean(inside, axis=0) > 0.85) & (np.mean(inside) < 0.99))
    assert np.mean(alarms) < 0.005 and np.mean(passed) > 0.9


@pytest.mark.filterwarnings("ignore:the readings do not fit|suspect readings")
@pytest.mark.slow
def test_error_bars_are_the_scatter_of_repeated_estimates():
    true = feeder(10, loops=1)
    readings, estimates = exact_readings(true), []
    net = exact(blind(true, readings))
    for seed in range(150):
        net.measurement = noisy(readings, seed)
        result = estimate_mc(net)
        estimates.append(np.append(net.res_bus_est.vm_pu, net.res_line_est.i_ka))
    claimed = np.append(result.bus_std.vm_pu, result.line_std.i_ka)
    np.testing.assert_allclose(np.std(estimates, axis=0), claimed, 0.2, 1e-7)


@pytest.mark.filterwarnings("ignore:the readings do not fit|suspect readings|the readings put")
def test_analyses_describe_the_time_of_the_call():
    net = sparse_case()[0]
    reference, result = estimate_mc(copy.deepcopy(net)), estimate_mc(net)
    net.line["length_km"] *= 3
    net.bus["min_vm_pu"] = 0.999
    net.measurement["std_dev"] *= 10
    estimate_mc(net)
    for name in "bus_std", "line_std", "residuals", "M", "X":
        pd.testing.assert_frame_equal(getattr(result, name), getattr(reference, name))
    assert result.voltage_violation_probability().equals(reference.voltage_violation_probability())


def test_probabilities_follow_the_limits():
    net = sparse_case("create_cigre_network_mv")[0]
    result = estimate_mc(net)
    vm, std = net.res_bus_est.vm_pu[9], result.bus_std.vm_pu[9]
    outside = result.voltage_violation_probability(
        min_vm_pu=vm - 1.96 * std, max_vm_pu=vm + 1.96 * std
    )
    assert outside[9] == pytest.approx(0.05, abs=1e-3)
    net.bus["min_vm_pu"], net.line["max_loading_percent"] = vm, net.res_line_est.loading_percent
    result = estimate_mc(net)
    assert result.voltage_violation_probability()[9] == pytest.approx(0.5)
    assert result.overload_probability()[0] == pytest.approx(0.5)
    assert (result.overload_probability("trafo", max_loading_percent=5) > 0.999).all()
    assert result.overload_probability("trafo3w").empty
    with pytest.raises(InputError, match="did you mean 'trafo'"):
        result.overload_probability("trafos")


@pytest.mark.parametrize("seed", range(4))
def test_several_wrong_readings_are_flagged_and_rejected(seed):
    net, _true = sparse_case(seed=seed)
    readings = net.measurement
    voltages = readings.query("measurement_type == 'v'").index
    power = readings.query("measurement_type == 'p' and element > 0").value.idxmax()
    wrong = sorted([voltages[3], voltages[4], voltages[-1], power])
    readings.loc[voltages[[3, 4, -1]], "value"] += [0.05, 0.04, -0.06]
    readings.loc[power, "value"] *= 30
    before = readings.copy()
    with pytest.warns(EstimationWarning, match=f"suspect readings: .*row {power} ") as caught:
        kept = estimate_mc(net)
    assert len(caught) == 1
    # That meter's Q may go with its P.
    wrong = sorted(wrong + [power + 1] * bool(kept.residuals.bad[power + 1]))
    assert list(kept.residuals.query("bad").index) == wrong and kept.residuals.used.all()
    assert not kept.goodness_of_fit.passed
    rejected, estimate = estimate_mc(net, bad_data="reject"), net.res_bus_est
    assert list(rejected.residuals.query("not used").index) == wrong
    assert rejected.goodness_of_fit.passed and rejected.residuals.normalized[voltages[-1]] < -10
    assert rejected.residuals.residual[voltages[-1]] == pytest.approx(-0.06, abs=0.012)
    pd.testing.assert_frame_equal(net.measurement, before)
    net.measurement = before.drop(wrong)
    estimate_mc(net)
    np.testing.assert_allclose(estimate, net.res_bus_est, atol=1e-5)


def test_a_reading_that_leaves_no_power_flow_is_found():
    true = feeder(12)
    net = blind(true, noisy(exact_readings(true)))
    row = net.measurement.query(
        "measurement_type == 'p' and element_type == 'bus' and element == 7"
    ).index[0]
    net.measurement.loc[row, ["value", "std_dev"]] = 5000.0, 1e-3
    with pytest.warns(EstimationWarning):
        failed = estimate_mc(net)
    assert not failed and failed.residuals.bad[row]
    assert estimate_mc(net, bad_data="reject").residuals.bad[row]
    assert voltage_error(net, true) < 0.003


@pytest.mark.parametrize("metered", [True, False])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:the readings do not fit|suspect readings")
def test_a_charging_park_is_not_rejected(seed, metered):
    rated = solved("case141")
    true = varied(rated, seed)
    park = true.load.index[30]
    true.load.loc[park, ["p_mw", "q_mvar"]] = 2.5, 0.2
    buses = {*true.load.bus[::4], true.load.bus[park]} - (
        {true.load.bus[park]} if not metered else set()
    )
    readings = simulation.readings_at(solve(true), sorted(buses), seed=seed)
    net = simulation.operator_view(true, readings, ratings=rated)
    assert not estimate_mc(net, bad_data="reject").residuals.bad.any()
    if metered:
        assert net.res_bus_est.p_mw[true.load.bus[park]] == pytest.approx(2.5, rel=0.06)


def test_a_reading_that_nothing_can_check_is_marked():
    net = feeder()
    pp.create_load(net, 3, 0.2)
    rows = [("v", "bus", 0, 1.02, 0.002, None), ("p", "bus", 1, 1.0, 0.01, None)]
    rows += [("p", "bus", 4, 1.1, 0.01, None), ("p", "bus", 4, 1.11, 0.01, None)]
    net.measurement = table(rows)
    assert list(estimate_mc(net).residuals.checkable) == [False, False, True, True]
