"""Error bars of all that can be read, and the estimates of readings that are switched off."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import exact, feeder, solve, solve_3ph, sparse_case, street, table, varied

import pandapower_mcse as mcse
from pandapower_mcse import simulation

OFF = np.inf


def _with_rows(net, rows):
    net = copy.deepcopy(net)
    net.measurement = pd.concat((net.measurement, rows), ignore_index=True)
    return net


@pytest.mark.parametrize(
    "options",
    [{}, {"algorithm": "mcse"}, {"prior": None, "refine": False}, {"omega": 1e6}],
    ids=str,
)
def test_a_reading_that_is_switched_off_gets_the_estimate_of_the_result_tables(options):
    net = sparse_case(feeder(12))[0]
    mcse.estimate_mc(net, **options)
    before = net.res_bus_est
    cells = [
        ("bus", 5, "vm_pu", "v", None),
        ("bus", 5, "va_degree", "va", None),
        ("bus", 7, "q_mvar", "q", None),
        ("line", 3, "p_to_mw", "p", "to"),
        ("line", 4, "q_from_mvar", "q", "from"),
    ]
    rows = table([(kind, name, index, 0.5, OFF, side) for name, index, _, kind, side in cells])
    net = _with_rows(net, rows)
    result = mcse.estimate_mc(net, **options)
    pd.testing.assert_frame_equal(net.res_bus_est, before)
    off = result.residuals.tail(len(cells))
    values = [net[f"res_{name}_est"].at[index, column] for name, index, column, *_ in cells]
    stds = [getattr(result, f"{name}_std").at[index, column] for name, index, column, *_ in cells]
    np.testing.assert_allclose(off.estimate, values, rtol=1e-6)
    np.testing.assert_allclose(off.residual, 0.5 - off.estimate)
    np.testing.assert_allclose(off.estimate_std, stds, rtol=1e-4)
    assert not off.used.any() and not off.bad.any()


def _live(net):
    estimator = mcse.Estimator(net, window=2)
    estimator.estimate()
    return estimator.estimate().residuals


ESTIMATES = {
    "a snapshot": lambda net: mcse.estimate_mc(net).residuals,
    "a series": lambda net: mcse.estimate_mc_series(net, net.measurement.assign(time=0)).residuals,
    "a live call": _live,
}


@pytest.mark.parametrize("estimate", ESTIMATES.values(), ids=ESTIMATES)
def test_units_that_share_a_bus_and_a_coupler_get_estimates_of_their_own(estimate):
    rated = feeder(8)
    busbar = pp.create_bus(rated, 20.0)
    coupler = pp.create_switch(rated, 4, busbar, "b")
    behind = pp.create_load(rated, busbar, 0.3, 0.1)
    net = sparse_case(solve(rated))[0]
    load = net.load.index[net.load.bus == 7][0]
    places = ("load", load, None), ("sgen", 0, None), ("bus", 7, None)
    places += ("switch", coupler, "from"), ("load", behind, None)
    rows = table([("p", name, index, np.nan, OFF, side) for name, index, side in places])
    off = estimate(_with_rows(net, rows)).tail(5)
    drawn, fed, at_bus, through, beyond = off.estimate
    assert drawn - fed == pytest.approx(at_bus) and 0 < fed < 0.05
    assert through == pytest.approx(beyond, rel=1e-4) and (off.estimate_std > 0).all()


@pytest.mark.parametrize("estimate", ESTIMATES.values(), ids=ESTIMATES)
def test_a_faulty_row_that_is_switched_off_stays_harmless(estimate):
    net = sparse_case(feeder(8))[0]
    faulty = [
        ("v", "bus", 99, 1.0, OFF, None),
        ("p", "line", 2, 1.0, OFF, "hv"),
        ("i", "load", 0, 1.0, OFF, None),
        ("x", "nothing", 0, 1.0, OFF, None),
        ("p", "switch", 5, 1.0, OFF, "from"),
    ]
    off = estimate(_with_rows(net, table([*faulty, ("v", "bus", 2, 0.0, OFF, None)]))).tail(6)
    assert off.estimate.isna().tolist() == [True] * 5 + [False]


def test_a_meter_that_is_switched_off_leaves_plain_wls_and_listed_junctions_as_they_were():
    true = feeder(8)
    net = simulation.operator_view(true, simulation.readings_at(true, range(1, 8)), ratings=true)
    off = table([("p", "sgen", 0, 1.0, OFF, None), ("p", "load", 0, 1.0, OFF, None)])
    for options in {"lam": 0}, {"zero_injection": [1]}:
        if "zero_injection" in options:
            net.measurement = net.measurement.query("element == 0")
        other = _with_rows(net, off)
        assert mcse.estimate_mc(net, **options) and mcse.estimate_mc(other, **options)
        np.testing.assert_allclose(other.res_bus_est, net.res_bus_est, atol=1e-4)


@pytest.mark.filterwarnings("ignore::pandapower_mcse.EstimationWarning")
@pytest.mark.parametrize("bad_data", ["keep", "reject"])
def test_a_series_predicts_what_its_tables_say_also_beside_a_suspect(bad_data):
    net = sparse_case(feeder(12), share=0.8)[0]
    rows = table([("v", "bus", 9, 1.0, OFF, None), ("p", "line", 0, 0.0, OFF, "from")])
    readings = pd.concat([_with_rows(net, rows).measurement.assign(time=t) for t in range(4)])
    readings = readings.reset_index(drop=True)
    wrong = readings.query("measurement_type == 'v' and time == 2").index[3]
    readings.loc[wrong, "value"] += 0.04
    result = mcse.estimate_mc_series(net, readings, bad_data=bad_data)
    residuals = result.residuals
    assert residuals.bad[wrong] and abs(residuals.residual[wrong]) > 0.02
    off = residuals[readings.std_dev == OFF]
    for rows, name, cell in (off[::2], "bus", ("vm_pu", 9)), (off[1::2], "line", ("p_from_mw", 0)):
        np.testing.assert_allclose(rows.estimate, getattr(result, f"res_{name}")[cell], 1e-6)
        np.testing.assert_allclose(rows.estimate_std, getattr(result, f"{name}_std")[cell], 1e-3)


def test_the_bands_of_branch_powers_hold():
    rated = exact(feeder(20))
    columns = ["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"]
    distances = []
    for seed in range(30):
        true = varied(rated, seed, spread=0.35)
        readings = simulation.readings_by_share(true, 0.3, seed=seed)
        net = simulation.operator_view(true, readings, ratings=rated)
        std = mcse.estimate_mc(net).line_std[columns]
        error = (net.res_line_est - true.res_line)[columns].abs()
        distances.append((error / std)[true.res_line.i_ka > 1e-3])
    distance = pd.concat(distances)
    assert (distance < 1.96).mean().between(0.9, 0.995).all()
    assert (distance < 0.674).mean().between(0.4, 0.75).all()


def test_three_phases_give_voltages_between_lines_and_sums_with_error_bars():
    true = solve_3ph(street())
    readings = simulation.readings_by_share(true, 0.5, three_phase=True)
    rows = table([("v", "bus", 9, 1.0, OFF, None), ("p", "line", 2, 0.0, OFF, "from")] * 2)
    rows["phase"] = ["ab", None, None, "b"]
    net = _with_rows(simulation.operator_view(true, readings, ratings=true), rows)
    result = mcse.estimate_mc_3ph(net)
    bus, line = true.res_bus_3ph.loc[9], true.res_line_3ph.loc[2]
    a, b, c = (bus[f"vm_{x}_pu"] * np.exp(1j * np.radians(bus[f"va_{x}_degree"])) for x in "abc")
    total = sum(line[f"p_{x}_from_mw"] for x in "abc")
    truth = [abs(a - b) / 3**0.5, total, np.mean(np.abs([a, b, c])), line["p_b_from_mw"]]
    off = result.residuals.tail(4)
    assert ((off.estimate - truth).abs() < 2 * off.estimate_std).all()
    assert (off.estimate_std < 0.005).all()
    assert result.line_std.p_b_from_mw[2] == pytest.approx(off.estimate_std.iloc[3], rel=1e-3)


def test_the_bands_of_voltages_between_lines_hold():
    rated = street(houses=12)
    rows = table([("v", "bus", bus, np.nan, OFF, None) for bus in range(1, 14)]).assign(phase="bc")
    generator = np.random.default_rng(0)
    distances = []
    for seed in range(25):
        true = copy.deepcopy(rated)
        true.asymmetric_load["scaling"] = generator.lognormal(0, 0.5, 12)
        readings = simulation.readings_by_share(solve_3ph(true), 0.3, three_phase=True, seed=seed)
        net = _with_rows(simulation.operator_view(true, readings, ratings=rated), rows)
        off = mcse.estimate_mc_3ph(net).residuals.tail(13)
        buses = true.res_bus_3ph[1:]
        b, c = (
            buses[f"vm_{x}_pu"] * np.exp(1j * np.radians(buses[f"va_{x}_degree"])) for x in "bc"
        )
        distances += list((off.estimate - np.abs(b - c).values / 3**0.5).abs() / off.estimate_std)
    assert np.mean(np.less(distances, 1.96)) > 0.9 and np.mean(np.less(distances, 0.674)) < 0.8
