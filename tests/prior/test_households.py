"""Houses with appliances, ratings that say little, and meters that say nothing of either."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from support import at, chain, solve, table, with_rows

import pandapower_mcse as mcse


def _village(rating_mw=0.0006):
    net = pandapower.networks.create_kerber_dorfnetz()
    net.load["p_mw"], net.load["q_mvar"] = rating_mw, rating_mw / 4
    return net


def _with_appliances(rated, generator):
    """0.3 kW of base load, and one house in seven runs 2 kW more."""
    true = copy.deepcopy(rated)
    p_mw = 3e-4 * generator.lognormal(0, 0.5, 57) + 2e-3 * (generator.random(57) < 1 / 7)
    true.load.loc[:56, "p_mw"], true.load.loc[:56, "q_mvar"] = p_mw, p_mw / 4
    return solve(true)


def _substation(true):
    flow = true.res_trafo.iloc[0]
    flows = [("p", flow.p_lv_mw), ("q", flow.q_lv_mvar)]
    return at(true, [1], v=1e-3) + [(kind, "trafo", 0, x, -0.01 * x, "lv") for kind, x in flows]


def test_a_house_without_a_meter_has_the_variance_of_its_appliances():
    rated = _village()
    net = with_rows(rated, _substation(solve(copy.deepcopy(rated))))
    std = mcse.estimate_mc(net).bus_std.p_mw[net.load.bus[20]]
    # Error bars are wider, since no house's meter has confirmed the level or the spread.
    assert 1 < std / np.sqrt(0.002 * 0.0006 + (0.4 * 0.0006) ** 2) < 1.5
    series = mcse.estimate_mc_series(
        net, pd.concat([net.measurement.assign(time=t) for t in (0, 1)])
    )
    assert series.bus_std["p_mw"].loc[0, net.load.bus[20]] / std == pytest.approx(1.0, abs=0.05)


@pytest.mark.parametrize("rating_mw", [0.0006, 0.0145])
def test_bands_hold_with_the_substation_alone(rating_mw):
    generator, rated, inside = np.random.default_rng(0), _village(rating_mw), []
    for _ in range(6):
        true = _with_appliances(rated, generator)
        result = mcse.estimate_mc(net := with_rows(rated, _substation(true)))
        inside.append(
            (net.res_line_est.i_ka - true.res_line.i_ka).abs() < 1.96 * result.line_std.i_ka
        )
    assert np.mean(inside) > 0.93


def test_meters_at_the_feeders_do_not_contradict_houses_with_appliances():
    generator, rated = np.random.default_rng(0), _village()
    for _ in range(8):
        true = _with_appliances(rated, generator)
        heads = true.res_line.p_from_mw[true.line.from_bus == 1].items()
        rows = _substation(true) + [("p", "line", i, p, 0.01 * p, "from") for i, p in heads]
        assert mcse.estimate_mc(with_rows(rated, rows)).goodness_of_fit.passed


def test_one_calm_house_does_not_give_the_level_of_all():
    rated = _village()
    calm = ("p", "bus", rated.load.bus[5], 1.5e-4, 1e-5, None)
    net = with_rows(rated, [("v", "bus", 0, 1.0, 1e-3, None), calm])
    result = mcse.estimate_mc(net)
    assert -net.res_bus_est.p_mw[0] + 1.96 * result.bus_std.p_mw[0] > 1.5 * rated.load.p_mw.sum()


def test_many_calm_houses_overrule_the_appliances():
    rated = _village()
    true = copy.deepcopy(rated)
    true.load[["p_mw", "q_mvar"]] *= np.random.default_rng(0).lognormal(0, 0.2, (57, 1))
    net = with_rows(rated, at(solve(true), true.load.bus[::2], p=1e-5, q=1e-5))
    assert 0.15 < mcse.estimate_mc(net).bus_std.p_mw[net.load.bus[21]] / 0.0006 < 0.35


def test_idle_chargers_say_nothing_of_the_houses():
    rated = _village()
    true = _with_appliances(rated, np.random.default_rng(0))
    net = with_rows(rated, _substation(true) + at(true, true.load.bus[:12], p=1e-5, q=1e-5))
    expected = mcse.estimate_mc(net).line_std.i_ka
    chargers = pp.create_loads(net, net.load.bus[13::2], 0.0)
    idle = table([(kind, "load", i, 0.0, 1e-5, None) for i in chargers for kind in "pq"])
    net.measurement = pd.concat((net.measurement, idle), ignore_index=True)
    np.testing.assert_allclose(mcse.estimate_mc(net).line_std.i_ka, expected, 0.1)


def test_a_load_rated_without_q_may_draw_a_quarter_of_its_p():
    rated = chain([(1.0, 0.0)] * 20, km=0.01)
    net = with_rows(rated, at(solve(copy.deepcopy(rated)), [0], v=1e-3, p=0.01, q=0.01))
    assert 1 < mcse.estimate_mc(net).bus_std.q_mvar[10] / 0.25 < 1.25


def test_a_profile_of_zero_says_as_much_as_one_of_a_watt():
    net = chain([(0.1, 0.03)] * 2)
    pp.create_sgen(net, 2, 5.0)
    readings = table([("v", "bus", 0, 1.0, 0.002, None)]).assign(time=0)

    def std(mw):
        profiles = {("sgen", "p_mw"): pd.DataFrame(mw, [0], [0])}
        return mcse.estimate_mc_series(net, readings, profiles=profiles).bus_std["p_mw"].loc[0, 2]

    assert std(0.0) == pytest.approx(std(1e-6), rel=1e-3)
