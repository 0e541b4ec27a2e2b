"""Each shortcut of the fit, against the long way to the same result."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import chain, radial_case, solve, solve_3ph, street, table, varied

import pandapower_mcse as mcse
from pandapower_mcse import simulation
from pandapower_mcse.estimation import current_directions, heavy_tails


def _unbalanced_street():
    true = solve_3ph(street())
    readings = simulation.readings_by_share(true, 0.6, three_phase=True)
    readings.loc[(readings.measurement_type == "v") & (readings.phase == "a"), "value"] += 0.004
    return simulation.operator_view(true, readings, ratings=street()), mcse.estimate_mc_3ph


def _two_unread_sources():
    net = radial_case("two islands")[0]
    at_source = net.measurement.element.isin(net.ext_grid.bus)
    net.measurement.loc[at_source & (net.measurement.measurement_type == "v"), "element"] += 1
    net.ext_grid["vm_pu"] += 0.01
    return net, mcse.estimate_mc


@pytest.mark.parametrize("case", [_unbalanced_street, _two_unread_sources])
def test_a_source_is_reweighted_as_by_solving_each_round(case, monkeypatch):
    net, estimate = case()
    quick = estimate(net)._snapshot.fit
    assert heavy_tails._plan(quick, injections=False).sites is not None
    monkeypatch.setattr(
        heavy_tails, "_AtOneSite", lambda fit, groups, _: heavy_tails._BySolving(fit, groups)
    )
    slow = estimate(net)._snapshot.fit
    first = quick.model.set_points.variances(quick.readings).for_estimate
    assert not np.allclose(quick.set_point_variance, first, rtol=0.1, atol=0)
    np.testing.assert_allclose(quick.set_point_variance, slow.set_point_variance, 1e-4)
    np.testing.assert_allclose(quick.wide_set_point_variance, slow.wide_set_point_variance, 1e-4)
    np.testing.assert_allclose(quick.state, slow.state, atol=1e-4)


def _village(last_mw):
    """Twelve metered loads, and behind an ammeter one that may draw or feed."""
    rated = chain([(0.1, 1e-4)] * 12, km=0.2)
    pp.create_line_from_parameters(rated, 12, pp.create_bus(rated, 20.0), 0.2, 0.4, 0.35, 0, 0.4)
    pp.create_load(rated, 13, 0.1, 1e-4)
    pp.create_load(rated, 13, -0.08, 1e-4)
    true = varied(solve(rated), spread=0.2)
    true.load.loc[[12, 13], "p_mw"] = last_mw, 0.0
    true.load["q_mvar"] = 0.0
    solve(true)
    ka = true.res_line.i_from_ka[12]
    rows = [
        ("v", "bus", 0, true.res_bus.vm_pu[0], 1e-3, None),
        ("i", "line", 12, ka, ka / 100, "from"),
    ]
    rows += [("p", "bus", bus, true.res_bus.p_mw[bus], 1e-3, None) for bus in range(1, 13)]
    return simulation.operator_view(true, table(rows), ratings=rated)


def test_the_search_for_directions_waits_for_the_error_bars(monkeypatch):
    other = copy.deepcopy(net := _village(0.04))
    with monkeypatch.context() as patch:
        patch.delattr(current_directions, "_searched")
        quick = mcse.estimate_mc(net)
    monkeypatch.setattr(current_directions, "_knows_the_levels", lambda _: False)
    searched = mcse.estimate_mc(other)
    pd.testing.assert_frame_equal(net.res_bus_est, other.res_bus_est, atol=1e-3)
    # The ammeter leaves little but the sign in doubt, which then makes the error bar.
    assert quick.bus_std.p_mw[13] > 0.02
    assert quick.bus_std.p_mw[13] == pytest.approx(searched.bus_std.p_mw[13], 0.05)


def test_an_estimator_does_not_keep_a_direction_that_is_the_less_likely(monkeypatch):
    net = _village(0.04)
    estimator = mcse.Estimator(net)
    feeds_in = table([("p", "bus", 13, -0.04, 1e-3, None)])
    estimator.estimate(pd.concat((net.measurement, feeds_in), ignore_index=True))
    assert net.res_bus_est.p_mw[13] == pytest.approx(-0.04, 0.05)
    monkeypatch.delattr(current_directions, "_searched")
    estimator.estimate()
    assert net.res_bus_est.p_mw[13] == pytest.approx(0.04, 0.05)


def _heavily_loaded(level, pieces=6):
    rated = chain([(20.3 / (pieces + 1), 7.7 / (pieces + 1))] * pieces, km=18 / pieces)
    true = copy.deepcopy(rated)
    true.load[["p_mw", "q_mvar"]] *= level
    true = varied(solve(true), spread=0.1)
    readings = simulation.readings_by_share(true, 0.5)
    return simulation.operator_view(true, readings, ratings=rated), true


@pytest.mark.parametrize(("level", "is_anchored"), [(0.9, True), (1.05, True), (0.4, False)])
def test_a_large_grid_learns_its_prior_at_the_last_state(level, is_anchored):
    before, _ = _heavily_loaded(1.0, pieces=1100)
    net, true = _heavily_loaded(level, pieces=1100)
    alone = mcse.estimate_mc(net)
    estimator = mcse.Estimator(before)
    estimator.estimate()
    live = estimator.estimate(net.measurement)
    assert (live["num_iterations"] < alone["num_iterations"] - 3) == is_anchored
    std = alone.bus_std.vm_pu
    assert ((before.res_bus_est.vm_pu - net.res_bus_est.vm_pu).abs() < 0.05 * std).all()
    assert ((before.res_bus_est.vm_pu - true.res_bus.vm_pu).abs() < 3 * std).all()
    pd.testing.assert_frame_equal(live.bus_std, alone.bus_std, rtol=0.03)


def test_a_heavily_loaded_grid_gets_the_same_estimate_from_a_start():
    net, true = _heavily_loaded(1.0)
    assert true.res_bus.vm_pu.min() < 0.8
    estimator = mcse.Estimator(net)
    first = estimator.estimate()
    expected = net.res_bus_est
    assert estimator.estimate()["num_iterations"] < first["num_iterations"]
    pd.testing.assert_frame_equal(net.res_bus_est, expected, atol=1e-5)
