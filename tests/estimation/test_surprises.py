"""The truth is not what ratings and set points say: the estimate follows, or its band widens."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from support import at, chain, changed, sigmas, solve, solved, varied, with_rows

from pandapower_mcse import EstimationWarning, estimate_mc, simulation


@pytest.mark.parametrize("column, value", [("q_mvar", -0.25), ("p_mw", -0.9), ("p_mw", 4.0)])
def test_consistent_readings_beat_a_rating(column, value):
    rated = chain([(0.3, 0.09)] * 3)
    true = changed(rated, **{f"load__{column}": [*rated.load[column][:2], value]})
    net = with_rows(rated, at(true, [0], v=0.002) + at(true, range(4), p=0.05, q=0.05))
    assert sigmas(net, estimate_mc(net), true, 3, column) < 1.5


def test_an_unread_charging_park_widens_the_bands_and_is_named():
    rated = solved("case33bw")
    true = varied(rated)
    true.load.loc[true.load.bus == 21, "p_mw"] = 2.0
    readings = simulation.readings_at(solve(true), [3, 5, 8, 12, 17, 18, 20, 23, 24, 28, 30, 32])
    net = simulation.operator_view(true, readings, ratings=rated)
    with pytest.warns(EstimationWarning, match=r"unusual load or generator at bus [\d, ]*21"):
        result = estimate_mc(net)
    assert not result.residuals.bad.any() and sigmas(net, result, true, 21, "p_mw") < 3


@pytest.mark.parametrize("off", ["scaling", "p_mw"])
@pytest.mark.slow
def test_generators_that_are_off_in_the_study_case_can_run(off):
    rated = pn.mv_oberrhein()
    true = changed(rated, sgen__scaling=0.8)
    rated.sgen["scaling"] = 1.0
    rated.sgen[off] = 0.0
    net = simulation.operator_view(true, simulation.readings_at(true, []), ratings=rated)
    std = estimate_mc(net).line_std.i_ka
    assert ((net.res_line_est.i_ka - true.res_line.i_ka).abs() <= 1.96 * std).mean() > 0.8


@pytest.mark.parametrize("enforced", [True, False])
@pytest.mark.parametrize("load", [2.0, -2.0])
def test_a_generator_gives_up_its_voltage_at_either_limit(load, enforced):
    rated = chain([(load, 0.3 * load)] * 5)
    pp.create_gen(rated, 5, 0.5, vm_pu=1.0, min_q_mvar=-0.2, max_q_mvar=0.2)
    pp.runpp(true := changed(rated), enforce_q_lims=True, numba=False)
    if enforced:
        pp.set_user_pf_options(rated, enforce_q_lims=True)
    net = with_rows(rated, at(true, [0], v=0.001, p=0.1))
    result = estimate_mc(net)
    assert abs(true.res_bus.vm_pu[5] - 1) > 0.04 and sigmas(net, result, true, 5, "vm_pu") < 1
    assert net.res_bus_est.vm_pu[5] == pytest.approx(true.res_bus.vm_pu[5], abs=0.005)


@pytest.mark.parametrize("vm_pu", [1.01, 0.98])
@pytest.mark.slow
def test_an_unread_source_has_a_spread_unless_it_is_said_to_be_exact(vm_pu):
    rated = chain([(1.5, 0.4)] * 5)
    true = changed(rated, ext_grid__vm_pu=vm_pu)
    net = with_rows(rated, at(true, [5], v=0.001))
    result = estimate_mc(net)
    assert max(sigmas(net, result, true, 0, column) for column in ("vm_pu", "p_mw")) < 2
    for options in {"exact_slack": True}, {"prior": None}:
        assert estimate_mc(net, **options).bus_std.vm_pu[0] < 1e-5
    net.measurement = with_rows(rated, at(true, [0], p=0.01)).measurement
    assert estimate_mc(net).bus_std.vm_pu[0] > 0.005


def test_the_angle_between_two_infeeds_has_a_spread():
    rated = chain([(1.0, 0.3)] * 5)
    pp.create_ext_grid(rated, 5)
    true = changed(rated, ext_grid__va_degree=[0, 1.5])
    net = with_rows(rated, at(true, [0, 5], v=0.001))
    assert sigmas(net, estimate_mc(net), true, 0, "q_mvar") < 2
    assert sigmas(net, estimate_mc(net, exact_slack=True), true, 0, "q_mvar") > 3


@pytest.mark.parametrize("offset", [0.0, 5.0, 179.8, -120.0])
def test_phasor_units_may_count_from_any_reference(offset):
    rated = solved("case33bw")
    true = changed(rated, load__scaling=0.8)
    net = with_rows(rated, at(true, [5, 17, 24, 32], v=0.001, va=0.01))
    net.measurement.loc[net.measurement.measurement_type == "va", "value"] += offset
    assert sigmas(net, estimate_mc(net), true, 0, "p_mw") < 2
    np.testing.assert_allclose(net.res_bus_est.va_degree, true.res_bus.va_degree, atol=0.06)


def test_a_current_angle_may_count_from_the_local_voltage():
    rated = solved("create_cigre_network_mv")
    true = varied(rated)
    p, q, i = true.res_line.loc[0, ["p_from_mw", "q_from_mvar", "i_from_ka"]]
    rows = [("i", "line", 0, i, 1e-4, "from")]
    net = with_rows(
        rated, [*rows, ("ia_local", "line", 0, -np.degrees(np.arctan2(q, p)), 0.01, "from")]
    )
    estimate_mc(net)
    assert net.res_line_est.q_from_mvar[0] == pytest.approx(q, rel=0.03)


@pytest.mark.parametrize("load, sun", [(0.15, 0.0), (0.15, 0.9), (0.9, 0.1)])
@pytest.mark.slow
def test_ammeters_alone_find_the_direction_or_doubt_it(load, sun):
    rated = changed(pn.mv_oberrhein(), load__scaling=1.0, sgen__scaling=1.0)
    true = changed(rated, load__scaling=load, sgen__scaling=sun)
    heads = true.line[["from_bus", "to_bus"]].isin(true.trafo.lv_bus.values).any(axis=1)
    currents = true.res_line.i_from_ka[heads].items()
    rows = [("i", "line", line, i, 0.01 * i + 1e-4, "from") for line, i in currents]
    net = with_rows(rated, rows + at(true, true.ext_grid.bus, v=0.001))
    result = estimate_mc(net)
    assert max(sigmas(net, result, true, bus, "p_mw") for bus in true.ext_grid.bus) < 3


@pytest.mark.filterwarnings("ignore::pandapower_mcse.EstimationWarning")
@pytest.mark.parametrize("wrong", [7.0, 700.0])
def test_a_fault_in_one_island_spoils_no_other(wrong):
    rated = chain([(1.0, 0.3)] * 4, net=chain([(1.0, 0.3)] * 4))
    true = changed(rated, load__scaling=0.7)
    rows = at(true, [0, 5], v=0.001) + at(true, [2], p=0.02, q=0.02)
    clean, spoilt = (
        with_rows(rated, rows),
        with_rows(rated, [*rows, ("p", "bus", 7, wrong, 0.02, None)]),
    )
    first, second = estimate_mc(clean), estimate_mc(spoilt)
    np.testing.assert_allclose(spoilt.res_bus_est[:5], clean.res_bus_est[:5], atol=2e-3)
    np.testing.assert_allclose(second.bus_std[:5], first.bus_std[:5], 0.02, 1e-9)
    assert bool(second) == spoilt.res_bus_est.vm_pu[5:].notna().all() == (wrong < 10)
    assert second or "slack at bus 5" in second.message


def test_without_ratings_many_loads_that_feed_in_are_believed():
    true = solved("case533mt")
    net = simulation.operator_view(true, simulation.readings_by_fad(true, 0.32, seed=0))
    bad = estimate_mc(net).residuals.bad
    feeding = net.measurement.query("measurement_type == 'p' and value < -3 * std_dev")
    assert len(feeding) >= 5 and not bad[feeding.index].any()
