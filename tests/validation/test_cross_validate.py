"""`cross_validate`, held against hiding meters by hand, and against known faults."""

import copy
import pickle
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import (
    assert_unchanged,
    exact_readings,
    feeder,
    recording,
    solve,
    solve_3ph,
    sparse_case,
    street,
    substation,
    table,
)

import pandapower_mcse as mcse
from pandapower_mcse import InputError, cross_validate, plotting, simulation


@cache
def _recorded():
    return recording(substation(), steps=8, share=0.6, lasting=0.9)


@pytest.fixture
def day():
    return substation(), _recorded().copy()


def _at(readings, buses):
    return (readings.element_type == "bus") & readings.element.isin(buses)


def _verdict(validation, quantity):
    return validation.summary.verdict[quantity].item()


def test_a_series_gives_what_hiding_a_fold_by_hand_gives(day):
    net, readings = day
    before = copy.deepcopy(net)
    validation = cross_validate(net, readings, folds=3)
    assert_unchanged(net, before)
    is_hidden = _at(readings, validation.table.query("fold == 1").element)
    series = mcse.estimate_mc_series(net, readings[~is_hidden])
    hidden = readings[is_hidden]
    column = hidden.measurement_type.map({"v": "vm_pu", "p": "p_mw", "q": "q_mvar"})
    cells = list(zip(hidden.time, zip(column, hidden.element)))
    value, std = ([frame.at[cell] for cell in cells] for frame in (series.res_bus, series.bus_std))
    predictions = validation.predictions[is_hidden]
    np.testing.assert_allclose(predictions.predicted, value, rtol=1e-6)
    np.testing.assert_allclose(predictions.std_dev, np.hypot(std, hidden.std_dev), rtol=1e-4)
    error = (value - hidden.value).groupby([hidden.element, hidden.measurement_type])
    by_meter = validation.table.query("fold == 1").set_index(["element", "measurement_type"])
    np.testing.assert_allclose(by_meter.sort_index().bias, error.mean(), atol=1e-7)
    assert (by_meter["count"] == 8).all()


@pytest.mark.parametrize("options", [{}, {"algorithm": "mcse", "prior": None}], ids=str)
def test_a_snapshot_gives_what_hiding_by_hand_gives(options):
    net = sparse_case(feeder(15), share=0.6)[0]
    validation = cross_validate(net, folds=2, **options)
    is_hidden = _at(net.measurement, validation.table.query("fold == 0").element)
    hidden = net.measurement[is_hidden].query("measurement_type == 'v'")
    net.measurement = net.measurement[~is_hidden]
    mcse.estimate_mc(net, **options)
    by_hand = net.res_bus_est.vm_pu[hidden.element]
    np.testing.assert_allclose(validation.predictions.predicted[hidden.index], by_hand, rtol=1e-6)


def test_no_value_of_a_hidden_meter_and_no_order_of_rows_changes_its_prediction(day):
    net, readings = day
    bus = readings.element.iloc[-1]
    # Its power is listed at the load, and its voltage at the bus.
    is_power = _at(readings, [bus]) & (readings.measurement_type != "v")
    is_meter = _at(readings, [bus])
    readings.loc[is_power, "element_type"] = "load"
    readings.loc[is_power, "element"] = net.load.index[net.load.bus == bus][0]
    changed = readings.assign(value=readings.value.mask(is_meter, 1.02 * readings.value))
    first, second = (
        cross_validate(net, rows, folds=2).predictions.sort_index()[is_meter]
        for rows in (readings, changed.sample(frac=1, random_state=0))
    )
    assert ((first.predicted - second.predicted).abs() < 0.01 * first.std_dev).all()


def test_the_substation_stays_unless_keep_says_otherwise(day):
    net, readings = day
    readings = readings[readings.time == 0].drop(columns="time")
    at_substation = (readings.element_type == "trafo") | _at(readings, [0, 33])
    is_voltage = readings.measurement_type == "v"
    bus = readings.element.iloc[-1]
    for keep, is_kept in (
        (None, at_substation),
        ([bus], _at(readings, [bus])),
        ([], at_substation & False),
        (~is_voltage, ~is_voltage),
    ):
        predictions = cross_validate(net, readings, 2, keep).predictions
        assert predictions.index.equals(readings.index)
        assert predictions.predicted.isna().equals(is_kept)
        assert predictions.std_dev.isna().equals(is_kept)


def test_a_sound_estimate_passes_and_says_how_far_off_it_is(day):
    net, readings = day
    validation = cross_validate(net, readings)
    assert validation and _verdict(validation, "voltage") == "hold"
    error = (validation.predictions.predicted - readings.value).abs()
    by_type = error.groupby(readings.measurement_type).mean()
    text = str(validation)
    assert f"voltage at 12.66 kV is off by {12660 * by_type['v']:.3g} V" in text
    assert f"active power at 12.66 kV is off by {1000 * by_type['p']:.3g} kW" in text
    assert "No hidden meter tests the currents and flows" in text
    summary = validation.summary.loc["voltage"].iloc[0]
    assert summary.meters == 19 and summary.error_kept_only > 0
    assert str(pickle.loads(pickle.dumps(validation))) == text


def test_meters_that_claim_too_much_fail_and_meters_that_claim_too_little_are_noticed(day):
    net, readings = day
    is_voltage = readings.measurement_type == "v"
    narrow, wide = (
        cross_validate(net, readings.assign(std_dev=readings.std_dev.mask(is_voltage, std_dev)))
        for std_dev in (0.0003, 0.012)
    )
    assert not narrow and _verdict(narrow, "voltage") == "too narrow"
    assert "do not hold" in str(narrow) and "check_model" in str(narrow)
    assert wide and _verdict(wide, "voltage") == "too wide" and "needlessly wide" in str(wide)


def test_one_wrong_meter_is_named_first_and_does_not_fail_the_rest(day):
    net, readings = day
    bus = readings.element.iloc[-1]
    net.bus["name"] = [f"Mill {index}" for index in net.bus.index]
    readings.loc[_at(readings, [bus]) & (readings.measurement_type == "v"), "value"] += 0.03
    validation = cross_validate(net, readings, bad_data="reject")
    worst = validation.table.iloc[0]
    assert (worst.element, worst.measurement_type, worst.inside) == (bus, "v", 0)
    assert worst.bias == pytest.approx(-0.03, abs=0.007)
    assert validation and f"- bus {bus} (Mill {bus}): its voltage" in str(validation)
    assert "check_model" in str(validation)


def test_it_says_where_more_meters_do_harm(day):
    net, readings = day
    advice = "larger with more meters"
    assert advice not in str(cross_validate(net, readings, 2))
    # Half of the voltage meters are 2 % high, and claim to be exact.
    is_high = (readings.measurement_type == "v") & readings.element.isin(range(2, 33, 2))
    readings.loc[is_high, "value"] += 0.02
    readings.loc[is_high, "std_dev"] /= 30
    assert advice in str(cross_validate(net, readings, 2))


def test_flows_and_currents_are_tested_and_zeros_at_junctions_are_not():
    rated = feeder(25)
    net, true = sparse_case(rated, share=0.0)
    flows = exact_readings(true, 0.003).query("side == 'from'")
    current = true.res_line.i_from_ka
    currents = table([("i", "line", line, ka, 1e-4, "from") for line, ka in current.items()])
    zeros = table([("p", "bus", bus, 0.0, 1e-6, None) for bus in range(3, 24, 3)])
    readings = pd.concat((net.measurement, flows, currents, zeros), ignore_index=True)
    validation = cross_validate(net, readings[~readings.element.isin([1, 5, 9])], folds=2)
    quantities = validation.summary.index.unique("quantity")
    assert quantities.tolist() == ["current", "active flow", "reactive flow"]
    assert validation and " A" in str(validation) and set(validation.table.side) == {"from"}


def test_with_too_few_meters_it_says_so():
    few, none = (cross_validate(sparse_case(feeder(8), share=share)[0]) for share in (0.4, 0.0))
    assert few and "too few meters to tell" in str(few)
    assert not none and "too few meters to tell" in str(none) and none.table.empty
    assert none.predictions.isna().all(axis=None)
    with pytest.raises(InputError, match="no prediction"):
        plotting.cross_validation(none)


def test_folds_without_an_estimate_are_named():
    net = sparse_case(feeder(8), share=0.6)[0]
    unobservable = cross_validate(net, algorithm="wls")
    assert not unobservable and "do not determine the state" in str(unobservable)
    assert "no other reading is left" in str(cross_validate(net, folds=1, keep=[]))


def test_a_dead_voltage_is_left_out_with_one_warning(day):
    net, readings = day
    dead = readings.query("measurement_type == 'v'").index[-1]
    readings.loc[dead, "value"] = 0.0
    with pytest.warns(mcse.EstimationWarning, match="near 0 at live buses") as warnings:
        validation = cross_validate(net, readings, folds=2)
    assert len(warnings) == 1 and np.isnan(validation.predictions.predicted[dead])


def test_three_phases_in_volts_of_a_phase():
    true = solve_3ph(street(houses=12))
    readings = simulation.readings_by_share(true, 0.8, three_phase=True)
    net = simulation.operator_view(true, readings, ratings=true)
    for rows in readings, readings.assign(time=0):
        validation = cross_validate(net, rows, folds=3, three_phase=True)
        error = (validation.predictions.predicted - readings.value).abs()
        volts = 400 / 3**0.5 * error[readings.measurement_type == "v"].mean()
        assert validation and f"off by {volts:.2g} V" in str(validation)


def test_profiles_reach_every_fold_and_parallel_folds_change_nothing():
    rated = feeder(12)
    powers = rated.load.p_mw * np.random.default_rng(0).uniform(0.2, 1.5, (4, len(rated.load)))[0]
    true = copy.deepcopy(rated)
    true.load["p_mw"] = powers
    read = simulation.readings_by_share(solve(true), 0.8)
    readings = pd.concat([read.assign(time=step) for step in range(2)], ignore_index=True)
    profiles = {("load", "p_mw"): pd.DataFrame([powers] * 2, [0, 1])}
    plain = cross_validate(rated, readings, 3)
    informed = cross_validate(rated, readings, 3, profiles=profiles)
    errors = [result.summary.error["active power"].item() for result in (plain, informed)]
    assert errors[1] < 0.3 * errors[0]
    import joblib

    with joblib.parallel_config("threading"):
        parallel = cross_validate(rated, readings, 3, profiles=profiles, n_jobs=2)
    pd.testing.assert_frame_equal(parallel.predictions, informed.predictions)


@pytest.mark.parametrize("is_series", [False, True])
def test_a_hidden_meter_is_hidden_from_a_learned_prior_too(is_series):
    net = feeder(10)
    times = pd.date_range("2026-03-02", periods=14 * 96, freq="15min")
    generator = np.random.default_rng(0)

    def prior_with(size_of_first):
        sizes = net.load.p_mw * np.r_[size_of_first, np.ones(len(net.load) - 1)]
        history = pd.DataFrame({"time": times.repeat(len(sizes))}).assign(
            element=np.tile(net.load.index, len(times)),
            value=np.tile(sizes, len(times)) * noise,
            measurement_type="p",
            element_type="load",
            std_dev=1e-3,
        )
        prior = mcse.learn_prior(net, history)
        return prior if is_series else prior.at(times[-1])

    noise = generator.lognormal(0, 0.1, len(times) * len(net.load))
    readings = simulation.readings_at(net, net.load.bus[:3])
    row = readings.index[_at(readings, net.load.bus[:1]) & (readings.measurement_type == "p")][0]
    readings = readings.assign(time=times[-1]) if is_series else readings
    usual, tripled = (cross_validate(net, readings, prior=prior_with(size)) for size in (1, 3))
    predicted = [result.predictions.predicted[row] for result in (usual, tripled)]
    assert predicted[1] == pytest.approx(predicted[0], rel=0.02)
    assert "their history was hidden too" in str(usual)
    without = cross_validate(net, readings).predictions.std_dev[row]
    assert usual.predictions.std_dev[row] < without  # the others' history is still in use


def test_the_plot_has_every_prediction(day):
    net, readings = day
    validation = cross_validate(net, readings, folds=2)
    ax = plotting.cross_validation(validation, "active power")
    drawn = np.vstack([container.lines[0].get_xydata() for container in ax.containers])
    rows = (readings.measurement_type == "p") & validation.predictions.predicted.notna()
    expected = 1000 * np.c_[readings.value[rows], validation.predictions.predicted[rows]]
    np.testing.assert_allclose(np.sort(drawn, axis=0), np.sort(expected, axis=0))
    assert ax.get_xlabel() == "read (kW)"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": 0}, "folds=0 must be a whole number"),
        ({"keep": [99]}, "not in net.bus: 99"),
        ({"keep": ["Mill"]}, "list of bus indices"),
        ({"keep": [True, False]}, "keep has 2 flags"),
        ({"profiles": {}}, "need readings with the column 'time'"),
        ({"align": "15min"}, "needs readings with the column 'time'"),
        ({"bad_dta": "keep"}, "did you mean 'bad_data'"),
        ({"n_jobs": 0}, "n_jobs=0"),
    ],
    ids=str,
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        cross_validate(sparse_case(feeder(8))[0], **arguments)


def test_a_faulty_reading_is_named_by_its_own_row(day):
    net, readings = day
    readings.index += 1000
    readings.loc[1020, "element"] = 999
    with pytest.raises(InputError, match=r"rows 1020 \(999\): not in the index"):
        cross_validate(net, readings)
    with pytest.raises(InputError, match="for single snapshots only"):
        cross_validate(net, readings, algorithm="mcse")


def test_buses_behind_a_closed_coupler_are_hidden_together():
    rated = feeder(8)
    busbar = pp.create_bus(rated, 20.0)
    pp.create_switch(rated, 4, busbar, "b")
    true = solve(rated)
    net = simulation.operator_view(true, simulation.readings_at(true, [2, 4, busbar]), ratings=true)
    fold = cross_validate(net).table.groupby("element").fold.first()
    assert fold[4] == fold[busbar] != fold[2]
