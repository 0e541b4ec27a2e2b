"""Ranges and room, tried out by pandapower's power flow and by OpenDSS."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from circuits import Reference, written
from hypothesis import given
from hypothesis import strategies as st
from support import (
    assert_unchanged,
    chain,
    exact,
    exact_readings,
    four_wire,
    solve,
    solve_3ph,
    street,
)

import pandapower_mcse as mcse
from pandapower_mcse import hosting_capacity, operating_envelopes, simulation
from pandapower_mcse.cli.command import main
from pandapower_mcse.operation.sharing import Claims, fair_shares

CHARGER = {"controllable": True, "min_p_mw": 0.0, "max_p_mw": 0.05}


def _village(ring=False):
    """Two feeders of three houses, with a charger at each. The second has a thin cable."""
    net = pp.create_empty_network()
    pp.create_buses(net, 7, 0.4, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    ends = [0, 1, 2, 0, 4, 5, 3], [1, 2, 3, 4, 5, 6, 6]
    rated_ka = [0.4, 0.4, 0.4, 0.06, 0.4, 0.4, 0.4]
    pp.create_lines_from_parameters(net, *ends, 0.15, 0.2, 0.08, 0, rated_ka)
    net.line.loc[6, "in_service"] = ring
    pp.create_loads(net, range(1, 7), 0.003, 0.001, controllable=False)
    pp.create_loads(net, range(1, 7), 0.01, **CHARGER)
    return net


def _known(net):
    """The result of exact readings of the net as it stands."""
    rows = exact_readings(solve(copy.deepcopy(net)), std_dev=1e-6, flows=False)
    for name in "load", "sgen", "storage":
        for index, unit in net[name].iterrows():
            rows.loc[len(rows)] = ["p", name, index, unit.p_mw, 1e-6, None]
            rows.loc[len(rows)] = ["q", name, index, unit.q_mvar, 1e-6, None]
    net.measurement = rows
    return mcse.estimate_mc(exact(net))


def _usage(net, powers):
    """The largest share of any limit's room that these powers take, by the power flow."""
    net = copy.deepcopy(net)
    for (name, index), p_mw in powers.items():
        net[name].loc[index, "p_mw"] = p_mw
    solve(net)
    return max((net.res_bus.vm_pu - 1).abs().max() / 0.05, net.res_line.loading_percent.max() / 100)


def _worst_corner(net, table):
    corners = itertools.product(*table[["min_p_mw", "max_p_mw"]].values)
    return max(_usage(net, dict(zip(table.index, corner))) for corner in corners)


def test_each_feeder_is_filled_to_its_own_limit_in_equal_shares():
    net = _village()
    result = _known(net)
    before = copy.deepcopy(net)
    envelopes = operating_envelopes(net, result)
    assert_unchanged(net, before)
    table = envelopes.table
    assert envelopes and table.safe.all() and (table.min_p_mw == 0).all()
    assert table.limited_by.tolist() == ["bus 3"] * 3 + ["line 3"] * 3
    for _, feeder in table.groupby("limited_by"):
        assert feeder.max_p_mw.std() < 1e-9
        powers = dict.fromkeys(table.index, 0) | feeder.max_p_mw.to_dict()
        assert 0.99 < _usage(net, powers) <= 1


@pytest.mark.parametrize("ring", [False, True])
def test_every_corner_keeps_the_limits(ring):
    net = _village(ring)
    net.load.loc[[6, 7, 9, 10], "controllable"] = False
    net.load.loc[[6, 7, 9, 10], "p_mw"] = 0.002
    pp.create_sgen(net, 2, 0.01, controllable=True, min_p_mw=0.002, max_p_mw=0.2)
    pp.create_storage(net, 5, 0.0, 1.0, controllable=True, min_p_mw=-0.1, max_p_mw=0.1)
    table = operating_envelopes(net, _known(net)).table
    assert table.min_p_mw["sgen", 0] == 0.002 and table.min_p_mw["storage", 0] < 0
    assert 0.985 < _worst_corner(net, table) <= 1


def test_weights_and_guarantees_shift_the_shares():
    net = _village()
    result = _known(net)
    weighted = operating_envelopes(net, result, weights={("load", 9): 2}).table.max_p_mw
    assert weighted["load", 9] == pytest.approx(2 * weighted["load", 10])
    guaranteed = operating_envelopes(net, result, guaranteed_mw={("load", 11): 0.02}).table.max_p_mw
    assert guaranteed["load", 11] == pytest.approx(0.02)
    assert guaranteed["load", 9] == guaranteed["load", 10] < 0.006
    assert _usage(net, guaranteed) == pytest.approx(1, abs=0.01)


def test_guarantees_that_break_a_limit_are_not_called_safe():
    net = _village()
    result = _known(net)
    with pytest.warns(mcse.EstimationWarning, match="NOT SAFE.* line 3, whose loading_percent"):
        envelopes = operating_envelopes(net, result, guaranteed_mw=0.015)
    assert not envelopes and not envelopes.table.safe.any()
    assert envelopes.table.max_p_mw["load"].loc[9:].tolist() == pytest.approx([0.015] * 3)
    assert envelopes.violations.index.tolist() == [("line", 3)]
    true = 100 * _usage(net, envelopes.table.max_p_mw)
    assert envelopes.violations.excess.iloc[0] == pytest.approx(true - 100, abs=0.2)


def test_a_dead_unit_gets_nothing_and_an_unhindered_one_all():
    net = _village()
    net.load.loc[6:, "max_p_mw"] = 0.004
    result = _known(net)
    assert (operating_envelopes(net, result).table.limited_by == "").all()
    net.load.loc[11, "in_service"] = False
    net.measurement = net.measurement.iloc[:1]
    table = operating_envelopes(net, mcse.estimate_mc(net), 0.1).table
    assert table.loc[("load", 11), ["max_p_mw", "limited_by"]].tolist() == [0, "not energised"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the readings do not fit", "ignore:suspect")
@pytest.mark.parametrize("reporting", [True, False])
def test_the_risk_holds_whether_or_not_the_units_report(reporting):
    rated = _village()
    generator = np.random.default_rng(0)
    usage = []
    for _ in range(40):
        true = copy.deepcopy(rated)
        true.load.loc[:5, "p_mw"] *= generator.gamma(2, 0.5, 6)
        true.load.loc[6:, "p_mw"] = 0.011 * (generator.random(6) < 0.4)
        readings = simulation.readings_at(solve(true), [3], seed=generator)
        net = simulation.operator_view(true, readings, ratings=rated)
        for index in range(6, 12) if reporting else ():
            pp.create_measurement(net, "p", "load", true.load.p_mw[index], 1e-4, index)
        table = operating_envelopes(net, mcse.estimate_mc(net), 0.1).table
        usage.append(_usage(true, table.max_p_mw))
    assert np.mean(np.array(usage) > 1) <= 0.16
    assert np.median(usage) > 0.8


def test_in_three_phases_a_load_that_lifts_another_phase_counts():
    net = exact(street(houses=4))
    net.bus["max_vm_pu"] = np.where(net.bus.vn_kv < 1, 1.004, 1.1)
    for phase in "ab":
        pp.create_asymmetric_load(net, 5, **{f"p_{phase}_mw": 0.001}, **CHARGER)
    true = solve_3ph(copy.deepcopy(net))
    noise = {"voltage_noise": 1e-5, "power_noise": 1e-4}
    readings = simulation.readings_at(true, range(2, 6), three_phase=True, **noise)
    units = net.asymmetric_load.index[-2:]
    net.measurement = pd.concat(
        [readings.query("element_type == 'bus' and not (element == 1 and measurement_type == 'v')")]
        + [
            readings.iloc[:1].assign(
                measurement_type=kind,
                element_type="asymmetric_load",
                element=unit,
                phase=phase,
                value=0.001 * (kind == "p" and phase == on),
                std_dev=1e-6,
            )
            for unit, on in zip(units, "ab")
            for phase in "abc"
            for kind in "pq"
        ],
        ignore_index=True,
    )
    table = operating_envelopes(net, mcse.estimate_mc_3ph(net, exact_slack=True)).table
    highest = []
    for on_a, on_b in itertools.product(*table[["min_p_mw", "max_p_mw"]].values):
        true.asymmetric_load.loc[units[0], "p_a_mw"] = on_a
        true.asymmetric_load.loc[units[1], "p_b_mw"] = on_b
        highest.append(solve_3ph(true).res_bus_3ph.filter(like="vm_")[1:].max(axis=None))
    assert 1.0037 < max(highest) <= 1.004
    assert table.max_p_mw.max() < 0.05


def test_on_a_four_wire_street_the_ranges_hold_in_opendss(tmp_path):
    path = written(tmp_path, "street")
    net = exact(mcse.from_opendss(path))
    reference = Reference(path)
    net.measurement = reference.readings(net)
    units = [6, 10, 11]
    net.load["controllable"] = net.load.index.isin(units)
    net.load["max_p_mw"] = 0.03
    net.bus["min_vm_pu"] = 0.92
    table = operating_envelopes(net, mcse.estimate_mc_3ph(net, exact_slack=True)).table
    lowest = []
    for corner in itertools.product(*table[["min_p_mw", "max_p_mw"]].values):
        factors = np.ones(len(net.load))
        factors[units] = corner / net.load.p_mw[units].to_numpy()
        lowest.append(reference.solve(factors).voltages().filter(regex="vm_[abc]").min(axis=None))
    assert 0.92 <= min(lowest) < 0.922


@given(st.integers(0, 10**6))
def test_no_share_can_grow_but_at_the_cost_of_one_that_is_no_better_off(seed):
    generator = np.random.default_rng(seed)
    load = generator.random((40, 12)) * (generator.random((40, 12)) < 0.15)
    claims = Claims(generator.choice([1, 1, 2, 0.5], 12), generator.choice([0, 0, 0.3], 12))
    room = load @ claims.floor + generator.uniform(0.05, 1.5, 40)
    share, limit = fair_shares(load, room, claims)
    assert (load @ share <= room + 1e-6).all() and (share >= claims.floor).all()
    level = share / claims.weight
    for claim in np.flatnonzero(share < 1):
        row = limit[claim]
        assert load[row, claim] > 0 and load[row] @ share == pytest.approx(room[row], abs=1e-5)
        could_give = (load[row] > 0) & (share > claims.floor + 1e-9)
        assert (level[could_give] <= level[claim] + 1e-6).all()


def _day(net, factors):
    tables = []
    for step, factor in enumerate(factors):
        now = copy.deepcopy(net)
        now.load.loc[:5, ["p_mw", "q_mvar"]] *= factor
        _known(now)
        tables.append(now.measurement.assign(time=step))
    return pd.concat(tables, ignore_index=True)


@pytest.mark.parametrize("n_jobs", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_series_has_ranges_and_room_at_each_step(n_jobs):
    net = _village()
    factors = 1, 2.5, 0.3
    series = mcse.estimate_mc_series(net, _day(net, factors), window=2, n_jobs=n_jobs)
    table = operating_envelopes(net, series).table
    assert table.index.names == ["time", "element_type", "element"]
    for step, factor in enumerate(factors):
        true = copy.deepcopy(net)
        true.load.loc[:5, ["p_mw", "q_mvar"]] *= factor
        assert 0.98 < _usage(true, table.max_p_mw[step]) <= 1
    room = hosting_capacity(net, series, buses=[3])
    assert room[["load_time", "generation_time"]].values.tolist() == [[1, 2]]


@pytest.mark.parametrize("power_factor", [1.0, 0.9])
def test_a_bus_can_take_what_is_said_and_no_more(power_factor):
    net = _village()
    net.load.loc[6:, "p_mw"] = 0.002
    room = hosting_capacity(net, _known(net), power_factor=power_factor)
    assert np.isinf(room.load_mw[0]) and room.load_limited_by[6] == "line 3"
    for bus in 1, 3, 6:
        for kind, sign in ("load", 1), ("generation", -1):
            larger = copy.deepcopy(net)
            p_mw = room[f"{kind}_mw"][bus]
            pp.create_load(larger, bus, sign * p_mw, p_mw * np.tan(np.arccos(power_factor)))
            assert _usage(larger, {}) == pytest.approx(0.998, abs=0.003)


def test_a_bus_has_no_room_where_a_limit_is_broken_already():
    net = _village()
    net.load.loc[9:, "p_mw"] = 0.015
    room = hosting_capacity(net, _known(net))
    assert room.load_mw[5] == 0 and room.load_limited_by[5] == "line 3"
    assert room.load_mw[2] > 0.01 and room.generation_mw[5] > 0.05


def test_room_on_a_lateral_holds_in_opendss(tmp_path):
    path = written(tmp_path, "laterals")
    net = exact(mcse.from_opendss(path))
    reference = Reference(path)
    net.measurement = reference.readings(net)
    bus = net.bus.index[net.bus.name == "single"][0]
    room = hosting_capacity(net, mcse.estimate_mc_3ph(net), buses=[bus]).loc[bus]
    reference.run(
        f"new load.new bus1=single.3 phases=1 kv=7.2 kw={1e3 * room.load_mw} kvar=0 vminpu=0.5"
    )
    assert room.load_limited_by == f"line {net.line.index[net.line.name == 'single'][0]}"
    assert reference.solve().kiloamperes("line.single")["c"] == pytest.approx(0.1, rel=0.01)


def test_tomorrow_follows_the_forecast_and_has_risks_and_ranges():
    net = _village()
    times = pd.date_range("2026-06-02", periods=3, freq="h")
    forecast = pd.DataFrame(np.outer([0.5, 1, 9], np.full(6, 0.002)), times)
    net.load.loc[6:, "p_mw"] = 1e-5
    series = mcse.estimate_mc_series(net, times=times, profiles={("load", "p_mw"): forecast})
    assert series and (series.status.readings == 0).all()
    true = copy.deepcopy(net)
    true.load.loc[:5, ["p_mw", "q_mvar"]] = [0.018, 0.006]
    assert series.res_bus["vm_pu"].iloc[2].values == pytest.approx(
        solve(true).res_bus.vm_pu.values, abs=1e-4
    )
    risk = series.overload_probability()[3]
    assert risk.iloc[0] < 0.01 and risk.iloc[2] > 0.6
    assert series.voltage_violation_probability(min_vm_pu=0.99)[3].is_monotonic_increasing
    with pytest.warns(mcse.EstimationWarning, match="NOT SAFE.*at 2026-06-02 02:00"):
        table = operating_envelopes(net, series, 0.05).table
    assert table.safe.groupby("time").all().tolist() == [True, True, False]


def test_times_without_readings_may_follow_those_with_some():
    net = _village()
    series = mcse.estimate_mc_series(net, _day(net, (1, 1.2)), times=[1, 2, 5])
    assert series.times.tolist() == [0, 1, 2, 5] and series
    assert series.bus_std["vm_pu"][3].iloc[1] < series.bus_std["vm_pu"][3].iloc[3]
    for times, message in (
        ("x", "list of times"),
        ([], "times is empty"),
        (["2026-01-01"], "times is"),
    ):
        with pytest.raises(mcse.InputError, match=message):
            mcse.estimate_mc_series(net, _day(net, (1,)), times=times)
    with pytest.raises(mcse.InputError, match="needs measurements, or times"):
        mcse.estimate_mc_series(net)


def _band(net, meters, true):
    """The widest 99 % band of a loading, with exact values for these new meters."""
    net = copy.deepcopy(net)
    for meter in meters.itertuples():
        for kind, unit in ("p", "mw"), ("q", "mvar"):
            side = f"_{meter.side}" if meter.side else ""
            value = true[f"res_{meter.element_type}"].at[meter.element, f"{kind}{side}_{unit}"]
            place = meter.element_type, value, 0.02 * abs(value), meter.element, meter.side
            pp.create_measurement(net, kind, *place)
    return 3.07 * mcse.estimate_mc(net).line_std.loading_percent.max()


def test_as_few_meters_as_it_takes():
    net = chain([(1.0, 0.3)] * 6, km=0.5)
    true = solve(copy.deepcopy(net))
    pp.create_measurement(net, "v", "bus", 1.0, 0.001, 0)
    none = mcse.suggest_meters(net, until={"loading_percent": 1000, "vm_pu": 0.1})
    assert none.empty and none.attrs["reached"]
    wanted = 0.1 * _band(net, none, true)
    meters = mcse.suggest_meters(net, until={"loading_percent": wanted}, kinds="flow")
    assert meters.attrs["reached"] and len(meters) > 1
    assert meters.band_after.iloc[-1] <= 1 < meters.band_after.iloc[-2]
    assert _band(net, meters, true) < 1.1 * wanted
    assert all(_band(net, meters.drop(row), true) > 0.9 * wanted for row in meters.index)
    with pytest.warns(mcse.EstimationWarning, match="not reached.*no other candidate helps"):
        assert not mcse.suggest_meters(net, until={"vm_pu": 1e-5}).attrs["reached"]
    with pytest.raises(mcse.InputError, match="did you mean 'vm_pu'"):
        mcse.suggest_meters(net, until={"vm": 0.1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": 5}, "must be a probability"),
        ({"weights": 0}, "above 0"),
        ({"weights": {"sgen": 2}}, "neither a table with controllable units"),
        ({"guaranteed_mw": {("load", 0): 1}}, r"the key \('load', 0\)"),
        ({"guaranteed_mw": "4.2"}, "finite numbers"),
    ],
)
def test_wrong_options_are_refused(options, message):
    net = _village()
    with pytest.raises(mcse.InputError, match=message):
        operating_envelopes(net, _known(net), **options)


def test_wrong_nets_and_results_are_refused():
    net = _village()
    result = _known(net)
    with pytest.raises(mcse.InputError, match="result must be what estimate_mc"):
        operating_envelopes(net, net.res_bus_est)
    with pytest.raises(mcse.InputError, match="of another net: they differ in bus"):
        hosting_capacity(four_wire(chain([(1, 0)])), result)
    net.load.loc[7, "max_p_mw"] = np.nan
    with pytest.raises(mcse.InputError, match=r"net\.load, rows 7: a controllable unit needs"):
        operating_envelopes(net, result)
    net.load["controllable"] = False
    with pytest.raises(mcse.InputError, match="no unit is controllable"):
        operating_envelopes(net, result)
    net.load.loc[7, "bus"] = 5
    with pytest.raises(mcse.InputError, match="of another net: they differ in load"):
        operating_envelopes(net, result)


@pytest.mark.parametrize(("kilowatts", "code"), [(4.2, 0), (15, 4)])
def test_the_command_writes_the_ranges(tmp_path, kilowatts, code):
    net = _village()
    net.load["name"] = "=charger"
    result = _known(net)
    pp.to_json(net, str(tmp_path / "grid.json"))
    words = ["envelopes", tmp_path / "grid.json", "--out", tmp_path, "--guaranteed-kw", kilowatts]
    assert main(list(map(str, words))) == code
    table = pd.read_csv(tmp_path / "envelopes.csv")
    assert table.name[0] == "'=charger" and table.safe.all() == (code == 0)
    assert len(pd.read_csv(tmp_path / "violations.csv")) == (code > 0)
    if not code:
        expected = operating_envelopes(net, result).table.max_p_mw.values
        assert table.max_p_mw.values == pytest.approx(expected, rel=1e-4)
