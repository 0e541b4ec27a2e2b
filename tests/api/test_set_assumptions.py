"""`set_assumptions`: the spread that is set is the spread that comes out, wherever it is used."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import chain, day, feeder, solve, solve_3ph, street, table, varied

import pandapower_mcse as mcse
from pandapower_mcse import simulation
from pandapower_mcse.cli.command import main


def _alike_loads(spread=None):
    """Forty loads of 100 kW, of which only the sum is read."""
    rated = chain([(0.1, 0.0)] * 40, km=0.01)
    true = solve(copy.deepcopy(rated))
    total = true.res_line.p_from_mw[0]
    rows = [
        ("v", "bus", 0, true.res_bus.vm_pu[0], 1e-3, None),
        ("p", "line", 0, total, 1e-3, "from"),
    ]
    net = simulation.operator_view(true, table(rows), ratings=rated)
    mcse.set_assumptions(net, load_spread=spread)
    return net


@pytest.mark.parametrize("spread", [0.05, 0.4, 1.5])
def test_a_loads_error_bar_is_that_share_of_its_size(spread):
    std = mcse.estimate_mc(_alike_loads(spread)).bus_std.p_mw[20]
    # Error bars are a little wider, since no meter has confirmed the spread.
    assert 1 < std / (0.1 * spread) < 1.25


def test_the_default_is_what_the_manual_says_and_none_restores_it():
    net = _alike_loads()
    expected = mcse.estimate_mc(net).bus_std
    for spread in 0.4, 0.1, None:
        mcse.set_assumptions(net, load_spread=spread)
        mcse.set_assumptions(net)
        assert mcse.estimate_mc(net).bus_std.equals(expected) == (spread != 0.1)


def test_generators_keep_their_own_spread():
    nets = _alike_loads(0.1), _alike_loads(0.05)
    for net in nets:
        pp.create_sgen(net, 20, 1.0)
        net.measurement = net.measurement[:1]
    wide, narrow = (mcse.estimate_mc(net).bus_std.p_mw[20] for net in nets)
    assert narrow == pytest.approx(wide, 0.01)


def test_bands_hold_where_the_spread_is_set_right_and_not_at_the_default():
    rated = chain([(0.2, 0.05)] * 60, km=0.005)
    generator = np.random.default_rng(0)
    inside = {None: [], 1.0: []}
    for _ in range(8):
        true = copy.deepcopy(rated)
        true.load["scaling"] = generator.gamma(1.0, 1.0, 60)
        readings = simulation.readings_at(solve(true), [], seed=generator)
        for spread, shares in inside.items():
            net = simulation.operator_view(true, readings, ratings=rated)
            mcse.set_assumptions(net, load_spread=spread)
            std = mcse.estimate_mc(net).bus_std.p_mw
            shares.append(((net.res_bus_est.p_mw - true.res_bus.p_mw).abs() < 1.96 * std).mean())
    assert np.mean(inside[None]) < 0.85 and np.mean(inside[1.0]) > 0.92


def test_it_survives_json_and_reaches_the_command(tmp_path):
    net = _alike_loads(0.05)
    expected = mcse.estimate_mc(net).bus_std
    pp.to_json(net, tmp_path / "grid.json")
    pd.testing.assert_frame_equal(
        mcse.estimate_mc(pp.from_json(tmp_path / "grid.json")).bus_std, expected
    )
    net.measurement.to_csv(tmp_path / "readings.csv", index=False)
    files = [str(tmp_path / name) for name in ("grid.json", "readings.csv")]
    assert main(["estimate", *files, "--out", str(tmp_path / "out"), "--no-check"]) == 0
    written = pd.read_csv(tmp_path / "out/bus.csv")
    np.testing.assert_allclose(written.p_mw_std, expected.p_mw, 1e-3)


def test_an_estimator_follows_a_change_and_a_result_does_not():
    net = _alike_loads()
    estimator = mcse.Estimator(net)
    before = estimator.estimate()
    shallow = copy.copy(net)
    mcse.set_assumptions(net, load_spread=0.1)
    after = estimator.estimate()
    assert after.bus_std.p_mw[20] == pytest.approx(before.bus_std.p_mw[20] / 4, 0.01)
    assert shallow.mcse_assumptions == {}


def test_a_series_with_profiles_in_workers_has_it_too():
    net = _alike_loads()
    readings = pd.concat(net.measurement.assign(time=t) for t in range(4))
    profiles = {("ext_grid", "vm_pu"): pd.DataFrame({0: [1.0, 1.001, 1.002, 1.003]})}
    options = {"profiles": profiles, "window": 2, "n_jobs": 2}
    usual = mcse.estimate_mc_series(net, readings, **options)
    mcse.set_assumptions(net, load_spread=0.1)
    narrow = mcse.estimate_mc_series(net, readings, **options)
    np.testing.assert_allclose(narrow.bus_std.p_mw[20], usual.bus_std.p_mw[20] / 4, 0.02)


def test_three_phases_and_hosting_capacity_have_it_too():
    true = solve_3ph(street())
    readings = simulation.readings_by_share(true, 0.0, three_phase=True)
    net = simulation.operator_view(true, readings, ratings=street())
    stds, rooms = [], []
    for spread in 0.4, 2.0:
        mcse.set_assumptions(net, load_spread=spread)
        result = mcse.estimate_mc_3ph(net)
        stds.append(result.line_std.loading_percent.mean())
        rooms.append(mcse.hosting_capacity(net, result).load_mw.sum())
    assert stds[1] > 2 * stds[0] and rooms[1] < rooms[0]


def test_a_parquet_folder_is_not_mixed_from_two_spreads(tmp_path):
    net, readings, _ = day(4)
    mcse.estimate_mc_to_parquet(net, readings, tmp_path)
    mcse.set_assumptions(net, load_spread=0.4)
    mcse.estimate_mc_to_parquet(net, readings, tmp_path)
    mcse.set_assumptions(net, load_spread=0.2)
    with pytest.raises(mcse.InputError, match="assumptions={} rather than {'load_spread': 0.2}"):
        mcse.estimate_mc_to_parquet(net, readings, tmp_path)


@pytest.mark.parametrize("value", [0, -0.1, 40, np.nan, np.inf, "0.4", True, [0.4], 1j])
def test_a_bad_value_is_refused_and_changes_nothing(value):
    net = _alike_loads(0.2)
    with pytest.raises(mcse.InputError, match="load_spread=.* must be a share from 0.001 to 3"):
        mcse.set_assumptions(net, load_spread=value)
    assert net.mcse_assumptions == {"load_spread": 0.2}


def test_a_misspelt_name_and_no_net_are_refused():
    with pytest.raises(mcse.InputError, match="did you mean 'load_spread'"):
        mcse.set_assumptions(feeder(), load_sprad=0.2)
    with pytest.raises(mcse.InputError, match="expected a pandapower net"):
        mcse.set_assumptions(None, load_spread=0.2)


@pytest.mark.parametrize("stored", [{"load_spread": "wide"}, {"later": 0.1}, 0.4])
def test_what_was_edited_by_hand_is_checked_when_it_is_used(stored):
    net = simulation.operator_view(true := varied(feeder()), simulation.readings_by_share(true))
    net["mcse_assumptions"] = stored
    with pytest.raises(mcse.InputError, match="net.mcse_assumptions: "):
        mcse.estimate_mc(net)
