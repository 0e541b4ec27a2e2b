"""Limits as an engineer means them, and one law of risk behind all of them."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.stats
from support import at, exact, four_wire, solve, solve_3ph, table, with_rows

import pandapower_mcse as mcse
from pandapower_mcse.operation import districts

CHARGER = {"controllable": True, "min_p_mw": 0.0, "max_p_mw": 0.1}


def _cable(houses=4, km=0.06):
    """All is read of these houses."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, houses + 1, 0.4, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, buses[:-1], buses[1:], km, 0.2, 0.08, 0, 0.27)
    pp.create_loads(net, buses[1:], 0.002, 0.0, controllable=False)
    rows = [(k, "load", i, 0.002 * (k == "p"), 1e-5, None) for i in net.load.index for k in "pq"]
    net.measurement = table([("v", "bus", 0, 1.0, 1e-4, None), *rows])
    return net


def _with_load(net, bus, p_mw):
    true = copy.deepcopy(net)
    pp.create_load(true, bus, p_mw)
    return solve(true)


def test_probabilities_and_room_follow_one_law():
    net = _cable()
    std = mcse.estimate_mc(net).bus_std.vm_pu[4]
    voltage = net.res_bus_est.vm_pu[4]
    law = scipy.stats.t(5, scale=1.96 / scipy.stats.t.ppf(0.975, 5))
    for tail, has_room in (0.025, False), (0.006, False), (0.004, True):
        net.bus.loc[4, "min_vm_pu"] = voltage - law.isf(tail) * std
        result = mcse.estimate_mc(net)
        assert result.voltage_violation_probability()[4] == pytest.approx(tail, rel=1e-3)
        if tail > 0.01 or has_room:  # the room has draws of the error, which are 5 % off
            risk = 0.01 if tail > 0.01 else 0.012
            assert (mcse.hosting_capacity(net, result, risk).load_mw[4] > 0) == has_room


@pytest.mark.parametrize("is_envelope", [False, True])
def test_room_is_left_for_cables_that_are_warmer_than_their_records(is_envelope):
    net = _cable(km=0.15)
    pp.create_load(net, 4, 0.0, **CHARGER)
    idle = table([(kind, "load", 4, 0.0, 1e-5, None) for kind in "pq"])
    net.measurement = pd.concat((net.measurement, idle), ignore_index=True)

    def lowest_voltage(warmer):
        result = mcse.estimate_mc(net)
        if is_envelope:
            p_mw = mcse.operating_envelopes(net, result).table.max_p_mw.iloc[0]
        else:
            p_mw = mcse.hosting_capacity(net, result).load_mw[4]
        true = copy.deepcopy(net)
        true.line["r_ohm_per_km"] *= warmer
        return _with_load(true, 4, p_mw).res_bus.vm_pu.min()

    assert 0.95 < lowest_voltage(1.16) < 0.956
    exact(net)
    assert lowest_voltage(1.16) < 0.95 < lowest_voltage(1.0) < 0.951


def test_every_load_may_be_controllable():
    net = _cable()
    net.load = net.load.assign(controllable=True, min_p_mw=0.0, max_p_mw=0.011)
    envelopes = mcse.operating_envelopes(net, mcse.estimate_mc(net))
    assert envelopes and (envelopes.table.max_p_mw == 0.011).all()


def test_a_rating_counts_as_it_stands_at_the_call():
    result = mcse.estimate_mc(net := _cable())
    net.line["max_i_ka"] = 0.05
    p_mw = mcse.hosting_capacity(net, result).load_mw[4]
    assert 99 < _with_load(net, 4, p_mw).res_line.loading_percent.max() <= 100


@pytest.mark.parametrize("column", ["max_loading_percent", "max_i_ka"])
def test_an_infinite_limit_is_no_limit(column):
    net = exact(_cable(km=0.01))
    net.line[column] = np.inf
    result = mcse.estimate_mc(net)
    room = mcse.hosting_capacity(net, result)
    assert room.load_limited_by[4] == "bus 4" and result.overload_probability().max() < 1e-12
    assert 0.95 < _with_load(net, 4, room.load_mw[4]).res_bus.vm_pu.min() < 0.951


@pytest.mark.parametrize("rating", [0.0, np.nan])
def test_a_line_without_a_rating_is_named(rating):
    net = _cable()
    net.line.loc[2, "max_i_ka"] = rating
    result = mcse.estimate_mc(net)
    with pytest.warns(mcse.EstimationWarning, match="no loading limit is checked at line 2,"):
        mcse.hosting_capacity(net, result)
    with pytest.warns(mcse.EstimationWarning, match="at line 2,"):
        assert result.overload_probability().isna().tolist() == [False, False, True, False]


@pytest.mark.parametrize("neutral_ka", [np.nan, 0.05])
def test_the_neutral_has_a_rating(neutral_ka):
    """A charger on phase a and a roof on phase b add up in it."""
    net = four_wire(_cable(houses=1, km=0.01))
    net.ext_grid["s_sc_max_mva"] = 1e4
    net.load["in_service"] = False
    net.measurement = net.measurement[:1]
    net.line = net.line.assign(max_i_ka=0.1, max_i_n_ka=neutral_ka)
    pp.create_asymmetric_load(net, 1, p_a_mw=1e-3, **CHARGER)
    pp.create_asymmetric_sgen(net, 1, p_b_mw=1e-3, **CHARGER)
    names = "asymmetric_load", "asymmetric_sgen"
    units = [(kind, name, 0, 1e-3 * (kind == "p"), 1e-5, None) for name in names for kind in "pq"]
    net.measurement = pd.concat((net.measurement, table(units)), ignore_index=True)
    result = mcse.estimate_mc_3ph(net)
    ranges = mcse.operating_envelopes(net, result).table
    assert ranges.limited_by.tolist() == ["line 0 (neutral)"] * 2

    net.asymmetric_load["p_a_mw"], net.asymmetric_sgen["p_b_mw"] = ranges.max_p_mw
    rated_ka = 0.1 if np.isnan(neutral_ka) else neutral_ka
    assert 0.95 < solve_3ph(net).res_line_3ph.i_n_ka[0] / rated_ka < 1
    percent = 100 * net.res_line_3ph_est.i_n_ka[0] / rated_ka
    assert result.overload_probability(max_loading_percent=percent)[0] == pytest.approx(0.5)


def test_an_unearthed_delta_is_judged_between_lines(tmp_path):
    script = """
        New Circuit.village basekv=11 pu=1.0 bus1=head mvasc3=200 mvasc1=180
        New Transformer.one phases=1 buses=[head.1.2 pump.1.2] kvs=[11 0.4] kvas=[50 50] xhl=3
        New Transformer.two phases=1 buses=[head.2.3 pump.2.3] kvs=[11 0.4] kvas=[25 25] xhl=3
        New Load.pump bus1=pump conn=delta kv=0.4 kw=12 pf=0.9
        Set VoltageBases=[11 0.4]
        CalcVoltageBases
        Solve
    """
    (path := tmp_path / "pump.dss").write_text(script)
    net = mcse.from_opendss(path)
    pump = net.bus.index[net.bus.name == "pump"][0]
    between = {"ab": 0.997, "bc": 0.988, "ca": 0.99}
    rows = [("v", "bus", pump, value, 0.003, None) for value in between.values()]
    rows += [("p", "load", 0, 0.012, 1e-4, None), ("q", "load", 0, 0.0058, 1e-4, None)]
    net.measurement = table(rows).assign(phase=[*between, None, None])
    result = mcse.estimate_mc_3ph(net)
    estimate = net.res_bus_3ph_est.loc[pump]
    assert estimate[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].min() < 0.9
    columns = [f"vm_{pair}_pu" for pair in between]
    np.testing.assert_allclose(estimate[columns], list(between.values()), atol=0.005)
    assert result.bus_std.loc[pump, columns].max() < 0.004
    assert result.voltage_violation_probability()[pump] < 1e-4
    assert result.voltage_violation_probability(min_vm_pu=1.0, max_vm_pu=1.1)[pump] > 0.99
    assert mcse.hosting_capacity(net, result).load_limited_by[pump] == "trafo 1"


@pytest.mark.parametrize("name", ["radial", "meshed", "three phases"])
def test_districts_give_the_capacities_of_the_whole_grid(name, monkeypatch):
    rated = pp.networks.create_kerber_dorfnetz()
    rated.load["p_mw"], rated.bus["min_vm_pu"] = 0.002, 0.93
    if name == "meshed":
        ends = (
            rated.load.bus.to_numpy()[[8, 17, 33, 45]],
            rated.load.bus.to_numpy()[[56, 40, 2, 25]],
        )
        pp.create_lines(rated, *ends, 0.1, "NAYY 4x50 SE")
    true = solve(copy.deepcopy(rated))
    net = with_rows(rated, at(true, [1], v=1e-3) + at(true, true.load.bus[::2], p=1e-4, q=1e-4))
    if name == "three phases":
        four_wire(net).trafo = net.trafo.assign(
            vector_group="Dyn", vk0_percent=4, vkr0_percent=1, mag0_percent=100, mag0_rx=0,
            si0_hv_partial=0.9,
        )  # fmt: skip
    result = (mcse.estimate_mc_3ph if name == "three phases" else mcse.estimate_mc)(net)
    monkeypatch.setattr(districts, "_NODES", 1000)
    whole = mcse.hosting_capacity(net, result, power_factor=0.95)
    monkeypatch.setattr(districts, "_NODES", 20)
    in_parts = mcse.hosting_capacity(net, result, power_factor=0.95)
    for column in "load_mw", "generation_mw":
        np.testing.assert_allclose(in_parts[column], whole[column], 0.01)
