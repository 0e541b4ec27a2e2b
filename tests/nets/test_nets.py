"""Whatever `runpp` solves: the estimate from exact readings is the power flow."""

import copy

import numpy as np
import pandapower as pp
import pytest
from support import (
    assert_matches_power_flow,
    assert_unchanged,
    blind,
    exact_readings,
    feeder,
    solve,
    solved,
    sparse_case,
    table,
    voltage_error,
)

from pandapower_mcse import InputError, estimate_mc

NETS = [
    "create_cigre_network_lv", "create_cigre_network_mv", "cigre_mv_der", "create_cigre_network_hv",
    "create_kerber_dorfnetz", "kb_extrem_landnetz_freileitung_trafo", "mv_oberrhein",
    "example_multivoltage", "case9", "case14", "case30", "case39", "case57", "case118", "case300",
    "case89pegase", "case1354pegase", "case141", "case533mt",
    "1-LV-rural1--0-sw", "1-MV-urban--2-sw", "1-HV-mixed--0-sw",
]  # fmt: skip


@pytest.mark.parametrize("name", NETS)
def test_exact_readings_give_the_power_flow_and_a_third_of_them_come_close(name):
    true = solved(name)
    readings = exact_readings(true)
    net = blind(true, readings)
    assert estimate_mc(net)
    assert_matches_power_flow(net, true)
    for seed in range(3):
        net = blind(true, readings.sample(frac=1 / 3, random_state=seed), seed)
        assert estimate_mc(net)
        assert voltage_error(net, true) < 0.01


def _second_slack(net):
    pp.create_ext_grid(net, 7, vm_pu=1.01, va_degree=-0.3)


def _slack_gen(net):
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, 0.0, vm_pu=1.03, slack=True)


def _island(net):
    first, second = pp.create_buses(net, 2, 10.0)
    pp.create_ext_grid(net, first, 0.99, va_degree=30)
    pp.create_line(net, first, second, 2.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, second, 0.5, 0.1)


def _injecting_elements(net):
    pp.create_gen(net, 4, 0.4, vm_pu=1.015)
    pp.create_storage(net, 3, -0.2, 1.0)
    pp.create_motor(net, 6, 0.2, 0.85, efficiency_percent=90)
    pp.create_asymmetric_load(net, 5, 0.05, 0.02, 0.01)
    pp.create_ward(net, 2, 0.1, 0.05, 0.2, -0.1)


def _xward(net):
    pp.create_xward(net, 3, 0.1, 0.05, 0.1, 0.02, r_ohm=2.0, x_ohm=20.0, vm_pu=1.01)


def _shunts(net):
    pp.create_shunt(net, 2, -0.3, 0.01, step=2, max_step=3)
    pp.create_shunt(net, 2, 0.1, vn_kv=21.0)
    pp.create_shunt(net, 4, -5.0, in_service=False)


def _impedance(net):
    pp.create_impedance(net, 2, 7, 0.02, 0.05, 5.0, rtf_pu=0.03, xtf_pu=0.04)


def _trafo(net):
    low = pp.create_bus(net, 0.4)
    trafo = pp.create_transformer(net, 3, low, "0.4 MVA 20/0.4 kV", tap_pos=2)
    pp.create_switch(net, low, trafo, "t")
    pp.create_load(net, low, 0.2, 0.05)


def _trafo3w(net):
    middle, low = pp.create_bus(net, 10.0), pp.create_bus(net, 0.4)
    pp.create_transformer3w_from_parameters(
        net, 3, middle, low, 20, 10, 0.4, 2, 1.5, 0.6, 6, 6, 6, 0.5, 0.5, 0.5, 2, 0.1,
        shift_mv_degree=150, shift_lv_degree=150, tap_side="hv", tap_step_percent=1.5,
        tap_neutral=0, tap_pos=-2, tap_min=-5, tap_max=5, tap_changer_type="Ratio",
    )  # fmt: skip
    pp.create_loads(net, [middle, low], [0.5, 0.2], [0.1, 0.05])


def _trafo3w_with_a_dead_winding(net):
    _trafo3w(net)
    net.bus.loc[net.bus.index[-1], "in_service"] = False


def _switches(net):
    fused, behind = pp.create_buses(net, 2, 20.0)
    pp.create_switch(net, 4, fused, "b")
    pp.create_switch(net, 5, behind, "b", z_ohm=0.1, in_ka=0.4)
    pp.create_loads(net, [fused, behind], [0.3, 0.2], [0.1, 0.0])
    tie = pp.create_line(net, 1, 7, 3.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_switch(net, 7, tie, "l", closed=False)
    pp.create_switch(net, 0, 0, "l", in_ka=0.5)
    pp.create_switch(net, 2, 6, "b", closed=False)


def _dead_section(net):
    first, second = pp.create_buses(net, 2, 20.0)
    pp.create_line(net, 7, first, 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV", in_service=False)
    pp.create_line(net, first, second, 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, second, 0.3)
    net.load.loc[0, "in_service"] = False


def _odd_indices(net):
    pp.toolbox.reindex_buses(net, {bus: 1000 - 7 * bus for bus in net.bus.index})
    net.line.index = net.line.index[::-1] * 3 + 1
    net.load.index += 1


CHANGES = [
    _second_slack, _slack_gen, _island, _injecting_elements, _xward, _shunts, _impedance, _trafo,
    _trafo3w, _trafo3w_with_a_dead_winding, _switches, _dead_section, _odd_indices,
]  # fmt: skip


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("loops", [0, 2])
def test_each_kind_of_element(change, loops):
    true = feeder(loops=loops)
    change(true)
    net = blind(solve(true), exact_readings(true))
    before = copy.deepcopy(net)
    result = estimate_mc(net)
    assert_matches_power_flow(net, true)
    assert result["num_iterations"] < 11
    assert not result.residuals.bad.any()
    assert result.bus_std.vm_pu.notna().equals(true.res_bus.vm_pu.notna())
    assert_unchanged(net, before, but=[name for name in net if name.endswith("_est")])


@pytest.mark.parametrize("name", ["case141", "create_cigre_network_lv", "case14"])
@pytest.mark.parametrize("std_dev", [0, 1e-7, 1e-2])
def test_exact_readings_give_the_power_flow_whatever_their_std_dev(name, std_dev):
    true = solved(name)
    net = blind(true, exact_readings(true, std_dev))
    assert estimate_mc(net)
    assert voltage_error(net, true) < 1e-6


def test_a_net_without_loads_has_no_junctions():
    true = feeder(12)
    readings = exact_readings(true, flows=False)
    net = blind(true, readings[(readings.element != 4) | (readings.measurement_type == "v")])
    net.load, net.sgen = net.load.iloc[:0], net.sgen.iloc[:0]
    assert estimate_mc(net)
    assert net.res_bus_est.p_mw[4] == pytest.approx(true.res_bus.p_mw[4], rel=1e-3)


def test_junctions_draw_nothing_and_a_load_rated_zero_is_of_unknown_size():
    net, true = sparse_case(feeder(12), share=0)
    net.load.loc[net.load.bus == 4, ["p_mw", "q_mvar"]] = 0.0
    estimate_mc(net)
    assert (net.res_bus_est.p_mw[[3, 6, 9]] == 0).all()
    assert net.res_bus_est.p_mw[4] > 0.3 * true.res_bus.p_mw[4]


@pytest.mark.slow
def test_a_single_bus():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    net.measurement = table([("v", "bus", 0, 1.03, 0.01, None)])
    assert estimate_mc(net).bus_std.vm_pu[0] == pytest.approx(0.01)
    assert net.res_bus_est.vm_pu[0] == pytest.approx(1.03)


def test_an_element_that_cannot_be_modelled_is_refused_by_name():
    net = sparse_case(feeder())[0]
    pp.create_dcline(net, 1, 5, 0.1, 1.0, 0.0, 1.0, 1.0, index=4)
    with pytest.raises(InputError, match="net.dcline, rows 4"):
        estimate_mc(net)
    net.dcline["in_service"] = False
    assert estimate_mc(net)


def test_a_line_without_impedance_is_named():
    net = sparse_case(feeder())[0]
    net.line.loc[3, "length_km"] = np.nan
    with pytest.raises(InputError, match="net.line, rows 3"):
        estimate_mc(net)
