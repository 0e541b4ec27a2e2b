"""Flaws are planted in the true grid, and have to be found from its readings."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import assert_unchanged, changed, exact, feeder, recording, solve, substation

from pandapower_mcse import (
    EstimationWarning,
    Estimator,
    InputError,
    check_model,
    estimate_mc,
    estimate_mc_series,
    plotting,
    simulation,
)


def _tap(net):
    net.trafo["tap_pos"] = -2.0


def _open_point(net):
    net.line.loc[[33, 9], "in_service"] = True, False


def _ring(net):
    net.line.loc[32, "in_service"] = True


def _cable(net):
    net.line.loc[26, "length_km"] = 4.0


def _lengths(net):
    net.line["length_km"] *= 1.3 * np.random.default_rng(0).lognormal(0, 0.15, len(net.line))


def _plant(net):
    pp.create_sgen(net, 16, 0.6)


def _error(model, actual):
    true = changed(actual, load__scaling=0.7)
    readings = simulation.readings_at(true, [5, 24, 30])
    net = simulation.operator_view(true, readings, ratings=model)
    for name in "line", "trafo", "switch":
        net[name] = model[name]
    estimate_mc(exact(net))
    return (net.res_bus_est.vm_pu - true.res_bus.vm_pu).abs().mean()


@pytest.mark.filterwarnings("ignore:the readings do not fit|suspect readings|the readings put")
@pytest.mark.parametrize(
    "flaws, kinds, words",
    [
        ([_tap], ["tap"], "tap of trafo 0 stands at -2, not at 0"),
        ([_open_point], ["switching"], "moved from line 33 to line (?:8|9|10)"),
        ([_ring], ["switching"], "ine 32 is closed, not open"),
        ([_cable], ["impedance"], r"line 26.* is [234]\.\d+ times"),
        ([_lengths], ["impedance"], r"typically by a factor of 1\.[123]"),
        ([_plant], ["injection"], r"lacks [56]\d\d kW of generation.*bus 1[4-7]"),
        ([_tap, _open_point], ["switching", "tap"], "stands at -2"),
    ],
)
def test_flaws_are_found_and_mended(flaws, kinds, words):
    net, actual = substation(), substation()
    for flaw in flaws:
        flaw(actual)
    readings, before = recording(actual), copy.deepcopy(net)
    findings = check_model(net, readings)
    assert_unchanged(net, before)
    assert sorted(findings.table.kind) == kinds and findings.table.text.str.contains(words).any()
    assert len(plotting.findings(net, findings).texts) == len(kinds)
    findings.apply(net)
    assert not check_model(net, readings) and _error(net, actual) < 0.7 * _error(before, actual)
    assert pp.from_json_string(pp.to_json(net)).line.in_service.dtype == bool


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_right_model_has_no_finding_also_with_gaps(seed):
    readings = recording(substation(), seed=seed).sample(frac=0.5, random_state=seed)
    findings = check_model(substation(), readings)
    assert len(findings) == 0 and "Nothing in these readings contradicts" in str(findings)


def test_it_says_what_could_not_have_shown():
    net = substation()
    net.measurement = recording(net, steps=1, share=0)[1:].drop(columns="time")
    findings = check_model(net)
    unseen = findings.blind_spots.set_index("kind").elements
    assert unseen["tap"] == [0] and unseen["switching"] == [32, 33, 34, 35, 36]
    assert "could not have shown" in str(findings) and len(unseen["impedance"]) == 32


def test_one_snapshot_shows_a_tap_and_its_warning_points_here():
    net, true = substation(), changed(substation(), trafo__tap_pos=2.0)
    net.measurement = simulation.readings_by_share(true, 0.3)
    with pytest.warns(EstimationWarning, match="check_model"):
        estimate_mc(net)
    found = check_model(net).table.iloc[0]
    assert (found.kind, found.element, found.model, found.readings) == ("tap", 0, "tap 0", "tap 2")


@pytest.mark.slow
def test_the_tap_of_three_windings():
    net = feeder()
    middle, low = pp.create_bus(net, 10.0), pp.create_bus(net, 0.4)
    pp.create_transformer3w_from_parameters(
        net, 1, middle, low, 20, 10, 0.4, 2, 1.5, 0.6, 6, 6, 6, 0.5, 0.5, 0.5, 2, 0.1,
        tap_side="mv", tap_step_percent=1.5, tap_neutral=0, tap_pos=1, tap_min=-5, tap_max=5,
        tap_changer_type="Ratio",
    )  # fmt: skip
    pp.create_loads(net, [middle, low], [0.5, 0.2], [0.1, 0.05])
    check_model(net, recording(changed(net, trafo3w__tap_pos=-1.0), 8, share=1)).apply(net)
    assert net.trafo3w.tap_pos[0] == -1


@pytest.mark.parametrize("closed, seed", [(True, 0), (False, 0), (False, 3), (False, 5)])
@pytest.mark.slow
def test_a_coupler_in_the_wrong_state(closed, seed):
    net = substation()
    pp.create_switch(net, 17, 21, "b", closed=closed)
    actual = changed(net, switch__closed=not closed)
    findings = check_model(net, recording(actual, share=0.8, seed=seed, lasting=0.9 if seed else 0))
    findings.apply(net)
    assert len(findings) == 1 and net.switch.closed[0] != closed


def test_a_section_that_is_alive_though_the_model_has_it_dead():
    net = substation()
    net.line.loc[17, "in_service"] = False
    check_model(net, recording(substation(), 8, share=0.8)).apply(net)
    assert net.line.in_service[17] and net.line.in_service.sum() == 32


@pytest.mark.parametrize("fault", ["offset", "reversed", "bus", "swap", "frozen"])
@pytest.mark.slow
def test_a_wrong_meter_is_no_flaw_of_the_grid(fault):
    net = substation()
    readings = recording(net, share=0.8).query("element != 21 or element_type != 'bus'").copy()
    good, at_bus = readings.copy(), readings.element_type == "bus"
    own, is_voltage = at_bus & (readings.element == 30), readings.measurement_type == "v"
    assert own.any()
    if fault == "offset":
        readings.loc[own & is_voltage, "value"] += 0.01
    elif fault == "reversed":
        readings.loc[own & ~is_voltage, "value"] *= -1
    elif fault == "frozen":
        readings.loc[own & is_voltage & (readings.time > 9), "value"] = 0.95
    else:
        other = 21 if fault == "bus" else 2
        readings.loc[at_bus, "element"] = readings.element[at_bus].replace({30: other, other: 30})
    findings = check_model(net, readings)
    assert list(findings.table.kind) == ["meter"]
    findings.apply(net, readings=readings)
    if fault in ("bus", "swap"):
        assert list(readings.element) == list(good.element)
    else:
        assert np.isinf(readings.std_dev).equals(own & (is_voltage != (fault == "reversed")))


@pytest.mark.slow
def test_pv_behind_a_meter_is_found_by_its_sign():
    net = substation()
    actual = copy.deepcopy(net)
    pp.create_sgen(actual, 9, 0.2)
    found = check_model(net, recording(actual, share=1)).table
    assert list(zip(found.kind, found.element)) == [("injection", 9)]


@pytest.mark.slow
def test_chosen_findings_are_applied_and_wrong_input_changes_nothing():
    net, actual = substation(), substation()
    _tap(actual), _ring(actual)
    findings, before = check_model(net, recording(actual)), copy.deepcopy(net)
    with pytest.raises(InputError, match="names no row"):
        findings.apply(net, [0, 7])
    with pytest.raises(InputError, match="not the net"):
        findings.apply(feeder())
    with pytest.raises(InputError, match="unknown option"):
        check_model(net, lam=1)
    assert_unchanged(net, before)
    findings.apply(net, findings.table.query("kind == 'tap'").index)
    assert_unchanged(net, before, but=["trafo"])
    assert net.trafo.tap_pos[0] == -2


POSITIONS = [0] * 6 + [-1] * 5 + [-3] * 7 + [1] * 6


@pytest.fixture(scope="module")
def moving():
    def move(true, step):
        true.trafo["tap_pos"] = float(POSITIONS[step])

    return recording(substation(), each=move)


@pytest.mark.slow
def test_a_series_follows_a_tap_and_says_so_unless_told(moving):
    net = substation()
    with pytest.warns(EstimationWarning, match="tap of trafo 0 off the model"):
        result = estimate_mc_series(net, moving, window=10)
    assert list(result.tap_pos["trafo", 0]) == POSITIONS and set(result.meters.verdict) == {"ok"}
    given = estimate_mc_series(
        net, moving, window=10, profiles={("trafo", "tap_pos"): pd.DataFrame(POSITIONS)}
    )
    assert given.tap_pos.empty
    np.testing.assert_allclose(result.res_bus, given.res_bus, atol=1e-6)
    net.trafo["oltc"] = True
    assert estimate_mc_series(net, moving).tap_pos.equals(result.tap_pos)
    with pytest.warns(EstimationWarning, match="put the ratio of trafo 0"):
        unfollowed = estimate_mc_series(net, moving, unknown_taps=False)
    assert unfollowed.tap_pos.empty
    np.testing.assert_allclose(unfollowed.res_bus["vm_pu"], given.res_bus["vm_pu"], atol=0.004)
    assert "-3 to 1 over time" in str(check_model(net, moving))


@pytest.mark.parametrize("window", [1, 3])
@pytest.mark.slow
def test_snapshots_follow_a_tap_that_is_unknown(moving, window):
    net = substation()
    estimator = Estimator(net, window=window, unknown_taps=[0])
    found = [estimator.estimate(now).tap_pos["trafo", 0] for _, now in moving.groupby("time")]
    assert found == POSITIONS and net.trafo.tap_pos[0] == 0


def test_an_unknown_tap_that_nothing_shows_widens_the_bands():
    net, true = exact(substation()), solve(changed(substation(), trafo__tap_pos=3.0))
    net.measurement = simulation.readings_at(true, []).drop(1)
    sure, unsure = estimate_mc(net), estimate_mc(net, unknown_taps=True)
    off = (net.res_bus_est.vm_pu - true.res_bus.vm_pu).abs()[:33]
    assert (off > 5 * sure.bus_std.vm_pu[:33]).all() and (off < 2 * unsure.bus_std.vm_pu[:33]).all()
    assert unsure.trafo_std.loading_percent[0] < 1.5
    with pytest.raises(InputError, match="trafo 4, with no tap changer"):
        estimate_mc(net, unknown_taps=[4])
