"""A finding is as sure as it says: what must not be found, and what must stay undecided."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import assert_unchanged, changed, feeder, recording, solve, substation

from pandapower_mcse import check_model, simulation
from pandapower_mcse.cli.command import main

TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -2, "tap_max": 2}
TAP |= {"tap_step_percent": 2.5, "tap_changer_type": "Ratio"}


def _of(readings, kind, bus):
    is_kind = readings.measurement_type.isin(list(kind))
    return is_kind & (readings.element_type == "bus") & (readings.element == bus)


@pytest.mark.parametrize("seed", [0, *(pytest.param(i, marks=pytest.mark.slow) for i in (1, 2, 3))])
def test_gains_that_last_are_no_flaws(seed):
    readings = recording(substation(), 48, share=0.8, seed=seed, lasting=0.9)
    assert not check_model(substation(), readings)


@pytest.mark.slow
def test_a_model_that_is_a_little_wrong_everywhere_has_no_finding():
    actual = substation()
    generator = np.random.default_rng(0)
    for column in "r_ohm_per_km", "x_ohm_per_km":
        actual.line[column] *= generator.normal(1.03, 0.05, len(actual.line))
    actual.trafo["vk_percent"] *= 1.08
    assert not check_model(substation(), recording(actual, share=1))


@pytest.mark.slow
def test_unequal_parallel_transformers_are_not_blamed_on_their_meters():
    net = substation()
    net.trafo.loc[1] = net.trafo.loc[0]
    net.trafo = net.trafo.astype(substation().trafo.dtypes)
    actual = changed(net, trafo__vk_percent=[9.4, 10.6])
    assert not check_model(net, recording(actual, lasting=0.9))


@pytest.mark.slow
def test_a_vacant_house_keeps_its_meter():
    actual = substation()
    actual.load.loc[actual.load.bus == 24, ["p_mw", "q_mvar"]] *= 0.02
    assert not check_model(substation(), recording(actual, share=1, lasting=0.9))


@pytest.mark.parametrize("position", [-1.0, 2.0])
def test_a_tap_is_not_blamed_on_the_meter_that_reads_the_set_point(position):
    readings = recording(changed(substation(), trafo__tap_pos=position), 12, lasting=0.9)
    table = check_model(substation(), readings).table
    assert list(zip(table.kind, table.readings)) == [("tap", f"tap {position:g}")]
    assert table.probability[0] > 0.95


@pytest.mark.slow
def test_taps_that_hide_each_other_are_found_together():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [110, 20])
    pp.create_ext_grid(net, 0, 1.01)
    pp.create_transformer_from_parameters(net, 0, 1, 25, 110, 20, 0.3, 11, 10, 0.1, **TAP)
    for _ in range(6):
        high, low = pp.create_buses(net, 2, [20, 0.4])
        pp.create_line_from_parameters(net, 1, high, 1.0, 0.2, 0.12, 250, 0.3)
        pp.create_transformer_from_parameters(net, high, low, 0.63, 20, 0.4, 1, 4, 1, 0.2, **TAP)
        pp.create_load(net, low, 0.3, 0.1)
    positions = [0, 1, 1, 0, -1, 0, -2]
    findings = check_model(net, recording(changed(net, trafo__tap_pos=positions), share=1))
    findings.apply(net)
    assert net.trafo.tap_pos.tolist() == positions and set(findings.table.kind) == {"tap"}


@pytest.mark.slow
def test_a_meter_is_named_where_it_is_listed():
    """It is at another bus and off as well, which must not become a finding at that other bus."""
    readings = recording(substation(), share=1, lasting=0.9)
    readings = readings[~_of(readings, "vpq", 21)].copy()
    readings.loc[_of(readings, "v", 30), "value"] += 0.012
    readings.loc[_of(readings, "vpq", 30), "element"] = 21
    findings = check_model(substation(), readings)
    (text,) = [*findings.table.text, *findings.blind_spots.query("suspected").text]
    assert text.startswith("The meter at bus 21 reads a wrong voltage")


@pytest.mark.slow
def test_many_wrong_meters_are_all_found():
    readings = recording(substation(), share=1, lasting=0.9)
    wrong = [3, 7, 11, 15, 20, 26, 30]
    for bus, error in zip(wrong, [0.03, -0.03] * 4):
        readings.loc[_of(readings, "v", bus), "value"] += error
    table = check_model(substation(), readings).table
    assert sorted(table.element) == wrong and set(table.readings) == {"wrong voltage"}


def _spur():
    """Only the meter at the end sees either its own error, or that of the one cable before it."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20, name=["Station", "Mill", "Farm"])
    pp.create_ext_grid(net, 0)
    names = ["Mill Road", "Farm Lane"]
    pp.create_lines_from_parameters(net, [0, 0], [1, 2], 3.0, 0.6, 0.4, 10, 0.2, name=names)
    pp.create_loads(net, [1, 2], 1.5, 0.4)
    return net


def test_what_the_readings_cannot_decide_is_named_and_left_alone():
    net = _spur()
    net.measurement = simulation.readings_at(solve(changed(net)), [1, 2], voltage_noise=0.001)
    net.measurement.loc[_of(net.measurement, "v", 2), "value"] -= 0.03
    before = copy.deepcopy(net)
    findings = check_model(net)
    findings.apply(net)
    assert not findings
    assert_unchanged(net, before)
    (text,) = findings.blind_spots.query("suspected").text
    assert "line 1 (Farm Lane)" in text and "The meter at bus 2 (Farm) reads a wrong" in text
    assert text.endswith("A reading of the voltage at bus 2 (Farm) would tell most.")
    assert "cannot decide" in str(findings) and "Nothing in these" not in str(findings)


@pytest.mark.slow
def test_a_swing_of_the_load_decides_it():
    def swing(true, step):
        true.load["scaling"] = 0.4 + 1.2 * (step // 8)

    readings = recording(
        changed(_spur(), line__length_km=[3.0, 9.5]), share=1, each=swing, lasting=0.9
    )
    table = check_model(_spur(), readings).table
    assert list(zip(table.kind, table.element)) == [("impedance", 1)]
    readings = recording(_spur(), share=1, each=swing, lasting=0.9)
    readings.loc[_of(readings, "v", 2), "value"] -= 0.03
    table = check_model(_spur(), readings).table
    assert list(zip(table.kind, table.element)) == [("meter", 2)]


@pytest.mark.slow
def test_a_switching_that_was_undone_is_not_mended():
    def switch(true, step):
        is_moved = step < 20 and not 8 <= step < 12
        true.line.loc[[35, 26], "in_service"] = is_moved, not is_moved

    findings = check_model(substation(), recording(substation(), share=1, each=switch))
    assert "switching" not in set(findings.table.kind)
    assert findings.blind_spots.suspected.any()


@pytest.mark.slow
def test_while_the_readings_do_not_fit_it_claims_less():
    readings = recording(changed(substation(), trafo__tap_pos=-4.0), share=1, lasting=0.9)
    readings["std_dev"] /= 4
    findings = check_model(substation(), readings)
    assert "still do not fit" in str(findings) and findings.table.probability.max() == 0.75
    assert findings.table.readings[findings.table.kind == "tap"].tolist() == ["tap -4"]
    assert not {"impedance", "injection"} & set(findings.table.kind)


def test_a_snapshot_confirms_nothing_and_blind_spots_have_names():
    net = substation()
    net.line["name"] = [f"L{index}" for index in net.line.index]
    net.measurement = simulation.readings_by_share(changed(net, trafo__tap_pos=3.0), 0.3)
    findings = check_model(net)
    assert findings.table.probability.tolist() == [0.9]
    text = findings.blind_spots.query("kind == 'impedance' and not suspected").text.item()
    assert "line 0 (L0)" in text


def test_the_table_of_the_command_holds_plain_text(tmp_path):
    net = substation()
    true = changed(net)
    true.line.loc[[35, 6], "in_service"] = True, False
    net.measurement = simulation.readings_by_share(solve(true), 0.6)
    pp.to_json(net, str(tmp_path / "grid.json"))
    main(["check", str(tmp_path / "grid.json"), "--quiet", "--out", str(tmp_path)])
    row = pd.read_csv(tmp_path / "findings.csv", keep_default_na=False).iloc[0]
    assert row.elements == f"line 35; line {row.element}" and row.probability < 1
    assert not set("[]'") & set(row.alternatives)


@pytest.mark.parametrize("kinds", ["v", "pq", "p"])
@pytest.mark.parametrize("steps", [1, 2, 7])
@pytest.mark.slow
def test_few_readings_of_a_right_model(kinds, steps):
    readings = recording(feeder(), steps, share=0.2, lasting=0.9)
    assert not check_model(feeder(), readings[readings.measurement_type.isin(list(kinds))])
