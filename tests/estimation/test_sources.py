"""Sources, taps and inverters as real grids have them, against pandapower's power flow."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import (
    at,
    chain,
    changed,
    exact,
    feeder,
    sigmas,
    solve,
    solve_3ph,
    solved,
    street,
    with_rows,
)

from pandapower_mcse import estimate_mc, estimate_mc_3ph, estimate_mc_series, simulation

VOLTAGES = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]


def _below_an_unbalanced_feeder():
    """The model ends at bus 0. In truth a long line and a load between two phases lie above it."""
    model = street()
    true = copy.deepcopy(model)
    true.ext_grid["bus"] = upstream = pp.create_bus(true, 20.0)
    pp.create_line_from_parameters(
        true, upstream, 0, 10, 0.3, 0.35, 10, 0.3, r0_ohm_per_km=1, x0_ohm_per_km=1, c0_nf_per_km=5
    )
    pp.create_asymmetric_load(true, 0, p_a_mw=0.6, type="delta")
    return model, solve_3ph(true)


def _read_by_phase(true, buses):
    rows = [
        ("v", "bus", bus, true.res_bus_3ph.at[bus, f"vm_{phase}_pu"], 0.001, phase)
        for bus in buses
        for phase in "abc"
    ]
    columns = ["measurement_type", "element_type", "element", "value", "std_dev", "phase"]
    return pd.DataFrame(rows, columns=columns)


def test_unbalance_from_upstream_is_estimated_and_blames_no_reading():
    net, true = _below_an_unbalanced_feeder()
    assert true.res_bus_3ph.unbalance_percent[0] > 0.7
    net.measurement = _read_by_phase(true, [1, 5, 10])
    result = estimate_mc_3ph(net, bad_data="reject")
    assert not result.residuals.bad.any() and result["num_iterations"] < 10
    error = (net.res_bus_3ph_est - true.res_bus_3ph).loc[1:10].abs()
    assert error[VOLTAGES].values.max() < 0.002 and error.unbalance_percent.max() < 0.2
    steps = pd.concat(net.measurement.assign(time=t) for t in range(4))
    series = estimate_mc_series(net, steps, three_phase=True)
    assert series.res_bus_3ph["unbalance_percent"][1].values == pytest.approx(
        true.res_bus_3ph.unbalance_percent[1], abs=0.2
    )


def test_unbalance_that_is_not_read_is_in_the_error_bars_unless_the_source_is_exact():
    net, true = _below_an_unbalanced_feeder()
    net.measurement = _read_by_phase(true, [1]).iloc[:1]

    def worst_deviations(**options):
        result = estimate_mc_3ph(net, **options)
        error = (net.res_bus_3ph_est - true.res_bus_3ph)[VOLTAGES].loc[1].abs()
        return (error / result.bus_std[VOLTAGES].loc[1]).max()

    assert worst_deviations() < 3  # pandapower 3.0 solves the delta load to another unbalance
    net.ext_grid["vm_pu"] = true.res_bus_3ph[VOLTAGES].loc[0].mean()
    exact(net).measurement["std_dev"] = 0.1
    assert worst_deviations(exact_slack=True) > 4


@pytest.mark.parametrize("mw, vm_pu", [(0.1, 1.08), (0.1, 0.92), (0.02, 1.08), (0.02, 0.92)])
def test_a_source_far_from_its_set_point_is_not_taken_for_absurd_loads(mw, vm_pu):
    rated = chain([(mw, 0.3 * mw)] * 5)
    true = changed(rated, ext_grid__vm_pu=vm_pu)
    net = with_rows(rated, at(true, [5], v=0.001))
    assert estimate_mc(net)
    np.testing.assert_allclose(net.res_bus_est.vm_pu, true.res_bus.vm_pu, atol=0.002)
    assert net.res_bus_est.p_mw[0] == pytest.approx(true.res_bus.p_mw[0], rel=0.3)


def test_a_far_source_is_found_in_three_phases():
    net = street()
    true = copy.deepcopy(net)
    true.ext_grid["vm_pu"] = 0.92
    net.measurement = _read_by_phase(solve_3ph(true), [10])
    std = estimate_mc_3ph(net).bus_std[VOLTAGES]
    error = (net.res_bus_3ph_est - true.res_bus_3ph)[VOLTAGES].abs()
    assert (error < std).values.all() and std.values.max() < 0.025


def test_the_error_bars_hold_both_a_low_source_and_heavy_loads_if_either_would_do():
    rated = chain([(0.5, 0.15)] * 5)
    low_source = changed(rated, ext_grid__vm_pu=0.9)
    heavy_loads = changed(rated, load__scaling=5.42)
    assert heavy_loads.res_bus.vm_pu[5] == pytest.approx(low_source.res_bus.vm_pu[5], abs=0.001)
    net = with_rows(rated, at(low_source, [5], v=0.001))
    result = estimate_mc(net)
    for true in low_source, heavy_loads:
        assert max(sigmas(net, result, true, 0, column) for column in ("vm_pu", "p_mw")) < 2.5


def test_loads_far_above_their_ratings_are_not_taken_for_a_far_source():
    rated = chain([(0.3, 0.09)] * 5)
    true = changed(rated, load__scaling=4.0)
    net = exact(with_rows(rated, at(true, [2, 5], v=0.001)))
    assert estimate_mc(net)
    assert net.res_bus_est.vm_pu[0] == pytest.approx(1.0, abs=0.003)
    assert net.res_bus_est.p_mw[0] == pytest.approx(true.res_bus.p_mw[0], rel=0.1)


def test_a_far_source_leaves_another_island_as_it_was():
    rated = chain([(0.1, 0.03)] * 5, net=chain([(0.1, 0.03)] * 5))
    nets = []
    for vm_pu in 1.0, 1.08:
        true = changed(rated, ext_grid__vm_pu=[1.01, vm_pu])
        nets.append(with_rows(rated, at(true, [5, 11], v=0.001)))
    usual, far = map(estimate_mc, nets)
    assert nets[1].res_bus_est.vm_pu[6] == pytest.approx(1.08, abs=0.002)
    assert (
        ((nets[1].res_bus_est - nets[0].res_bus_est)[:6].abs() <= 0.1 * usual.bus_std[:6])
        .all()
        .all()
    )
    np.testing.assert_allclose(far.bus_std[:6], usual.bus_std[:6], 0.1, 1e-9)


def _primary_substation(tap, source):
    """The model has tap 0 and 1.02 p.u. A step is 1.5 %, and the source's voltage is not read."""
    model = pp.create_empty_network()
    pp.create_ext_grid(model, pp.create_bus(model, 110.0), 1.02)
    buses = pp.create_buses(model, 4, 20.0)
    pp.create_transformer(model, 0, 1, "40 MVA 110/20 kV")
    model.trafo["tap_changer_type"] = "Ratio"
    pp.create_lines(model, buses[:-1], buses[1:], 2.0, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_loads(model, buses[1:], 1.2, 0.4)
    true = copy.deepcopy(model)
    true.trafo["tap_pos"] = tap
    true.ext_grid["vm_pu"] = source
    readings = simulation.readings_at(solve(true), buses[1:], seed=3).iloc[1:]
    flows = true.res_trafo.loc[0, ["p_hv_mw", "q_hv_mvar"]].values
    readings.loc[readings.element_type == "trafo", ["side", "value"]] = np.c_[["hv"] * 2, flows]
    model.measurement = readings
    return model


@pytest.mark.parametrize("tap", [-8, -5, 3, 6])
def test_an_unknown_tap_is_found_anywhere_in_its_range(tap):
    net = _primary_substation(tap, 1.02)
    result = estimate_mc(net, unknown_taps=True)
    assert result.tap_pos.iloc[0] == tap
    assert net.res_bus_est.vm_pu[0] == pytest.approx(1.02, abs=0.002)


def test_a_tap_and_an_unread_source_stay_uncertain_together():
    net = _primary_substation(tap=1, source=1.035)  # the busbar is as at tap 0 and 1.02
    std = estimate_mc(net, unknown_taps=True).bus_std.vm_pu
    assert abs(net.res_bus_est.vm_pu[0] - 1.035) < 3 * std[0]
    assert std[1] < 0.002


@pytest.mark.parametrize("limits", [{}, {"min_q_mvar": -0.9, "max_q_mvar": 0.9}])
def test_an_unread_inverter_may_feed_q_without_p(limits):
    rated = feeder()
    rated.load[["p_mw", "q_mvar"]] *= 0.2
    pp.create_sgen(rated, 6, 1.0, sn_mva=1.0, **limits)
    true = copy.deepcopy(rated)
    q_mvar = limits.get("max_q_mvar", 0.4)
    true.sgen.loc[1, ["p_mw", "q_mvar"]] = 0.0, q_mvar
    readings = simulation.readings_at(solve(true), true.load.bus)
    net = simulation.operator_view(true, readings, ratings=rated)
    result = estimate_mc(net)
    assert result.goodness_of_fit.passed and not result.residuals.bad.any()
    assert net.res_bus_est.q_mvar[6] == pytest.approx(-q_mvar, abs=0.03)


def test_a_large_load_of_which_only_q_is_read_is_no_misfit():
    true = solved("case533mt")
    largest = true.load.bus[true.load.q_mvar.idxmax()]
    readings = simulation.readings_by_fad(true, 0.32).query("element != @largest")
    only_q = simulation.readings_at(true, [largest], substation=False).iloc[2:]
    net = simulation.operator_view(true, pd.concat((readings, only_q), ignore_index=True))
    assert estimate_mc(net).goodness_of_fit.passed
