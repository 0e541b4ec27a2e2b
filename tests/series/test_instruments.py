"""Meters as they are made: gains that last, rounded values and late clocks."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import exact, feeder, solve

from pandapower_mcse import Estimator, estimate_mc, estimate_mc_series, simulation
from pandapower_mcse.series.rounding import rounding_variance
from pandapower_mcse.series.traces import Traces

STEPS = 48
METERS = [2, 4, 7, 10, 13, 16, 19, 22]


@cache
def _truth():
    """The rated net, exact readings with their std_dev, and the true voltages and currents."""
    generator = np.random.default_rng(1)
    rated = feeder(24)
    true = copy.deepcopy(rated)
    lasting = generator.lognormal(0, 0.3, len(true.load))
    level = 0.6
    tables, voltages, currents = [], [], []
    for t in range(STEPS):
        level = 0.6 + 0.7 * (level - 0.6) + generator.normal(0, 0.1)
        true.load["scaling"] = level * lasting * generator.lognormal(0, 0.1, len(lasting))
        solve(true)
        rows = simulation._substation_rows(true)
        rows += simulation._bus_rows(true, METERS, simulation._MeterAccuracy(0.003, 0.02))
        table = pd.DataFrame(rows).drop(columns="phase").assign(time=t)
        tables.append(table.assign(std_dev=table.std_dev * table.value.abs(), sensor=table.index))
        voltages.append(true.res_bus.vm_pu.to_numpy(copy=True))
        currents.append(true.res_line.i_ka.to_numpy(copy=True))
    net = simulation.operator_view(true, tables[0], ratings=rated)
    return net, pd.concat(tables, ignore_index=True), np.array(voltages), np.array(currents)


def _read(seed, lasting=0.9, gains=None):
    """The readings, and each sensor's gain in standard deviations."""
    generator = np.random.default_rng(seed)
    table = _truth()[1].copy()
    if gains is None:
        gains = np.sqrt(lasting) * generator.standard_normal(table.sensor.max() + 1)
    error = gains[table.sensor] + np.sqrt(1 - lasting) * generator.standard_normal(len(table))
    table["value"] += np.sign(table.value) * table.std_dev * error
    return table, gains


def _inside(series):
    _, _, voltages, _ = _truth()
    error = np.abs(series.res_bus["vm_pu"].values - voltages)
    return np.mean(error <= 1.96 * series.bus_std["vm_pu"].values)


@pytest.mark.slow
@pytest.mark.parametrize("lasting", [0.9, 0.0])
def test_a_series_is_no_worse_than_its_snapshots_and_its_bands_hold(lasting):
    net, _, _, currents = _truth()
    net = exact(copy.deepcopy(net))
    jointly, alone, inside, currents_inside = [], [], [], []
    for seed in range(8):
        readings, _ = _read(seed, lasting)
        series = estimate_mc_series(net, readings)
        error = np.abs(series.res_line["i_ka"].values - currents)
        jointly.append(error[::6].mean())
        inside.append(_inside(series))
        currents_inside.append(np.mean(error <= 1.96 * series.line_std["i_ka"].values))
        assert (series.meters.steps_late == 0).all()
        for t in range(0, STEPS, 6):
            net.measurement = readings[readings.time == t]
            estimate_mc(net)
            alone.append(np.abs(net.res_line_est.i_ka - currents[t]).mean())
    assert np.mean(jointly) < 1.02 * np.mean(alone)
    assert np.mean(inside) > 0.9 and np.mean(currents_inside) > 0.9


def test_each_voltage_meter_is_calibrated_within_its_error_bar():
    net, exact, _, _ = _truth()
    readings, gains = _read(0)
    meters = estimate_mc_series(net, readings).meters.set_index("element")
    sensors = exact.query("time == 0 and measurement_type == 'v' and element > 0")
    true_percent = 0.3 * gains[sensors.sensor]
    meters = meters.loc[sensors.element]
    error = meters.v_error_percent.values - true_percent
    assert (np.abs(error) < 2.5 * meters.v_error_percent_std).all()
    assert np.abs(error).mean() < 0.5 * np.abs(true_percent).mean()
    # Nothing checks a customer's power, so its gain stays as open as its class says.
    np.testing.assert_allclose(meters.p_error_percent_std, 1.8, atol=0.2)
    assert meters.i_error_percent.isna().all()


def test_a_meter_at_the_edge_of_its_class_is_no_suspect():
    net, exact, _, _ = _truth()
    sensors = exact.query("time == 0")
    gains = np.select([sensors.element == 7, sensors.element == 19], [2.5, -2.5], 0.0)
    series = estimate_mc_series(net, _read(0, gains=gains)[0])
    assert (series.meters.verdict == "ok").all() and series.goodness_of_fit.passed


@pytest.mark.slow
def test_a_live_window_does_not_take_gains_for_knowledge():
    net, _, voltages, _ = _truth()
    net = copy.deepcopy(net)
    inside = []
    for seed in range(8):
        readings, _ = _read(seed)
        estimator = Estimator(net, window=12)
        for t in range(12):
            result = estimator.estimate(readings[readings.time == t])
        inside.append(np.abs(net.res_bus_est.vm_pu - voltages[t]) <= 1.96 * result.bus_std.vm_pu)
    assert np.mean(inside) > 0.9


@pytest.mark.parametrize("steps", [1, 3, -1])
def test_a_clock_that_is_off_is_named_and_widens_the_bands(steps):
    net, _, _, _ = _truth()
    readings, _ = _read(0)
    readings.loc[readings.element == 22, "time"] += steps
    series = estimate_mc_series(net, readings[readings.time.between(0, STEPS - 1)])
    late = series.meters.set_index("element").steps_late
    assert late[22] == pytest.approx(steps, abs=0.25) and (late.drop(22) == 0).all()
    assert _inside(series) > 0.9 and (series.meters.verdict == "ok").all()


def test_means_over_the_interval_before_the_stamp_count_as_half_a_step_late():
    net, _, _, _ = _truth()
    readings, _ = _read(0)
    before = readings.groupby("sensor").value.shift().fillna(readings.value)
    readings["value"] = readings.value.mask(readings.element > 0, (readings.value + before) / 2)
    series = estimate_mc_series(net, readings)
    late = series.meters.set_index("element").steps_late
    np.testing.assert_allclose(late[METERS], 0.5, atol=0.25)
    assert _inside(series) > 0.9


@pytest.mark.slow
def test_many_late_voltages_do_not_outvote_the_substation():
    generator = np.random.default_rng(0)
    net = feeder(40)
    true = copy.deepcopy(net)
    tables, voltages = [], []
    for t in range(STEPS):
        true.ext_grid["vm_pu"] = net.ext_grid.vm_pu + generator.normal(0, 0.003)
        read = simulation.readings_at(solve(true), true.load.bus, lasting=0.9, seed=generator)
        tables.append(read.assign(time=t + (read.element > 0)))
        voltages.append(true.res_bus.vm_pu.to_numpy(copy=True))
    series = estimate_mc_series(net, pd.concat(tables).query("time < @STEPS"))
    error = np.abs(series.res_bus["vm_pu"].values - voltages)
    assert np.mean(error <= 1.96 * series.bus_std["vm_pu"].values) > 0.9


def test_rounding_is_found_in_the_values_and_lent_to_a_steady_sensor():
    step = 1 / 230
    value = 1 + 0.005 * np.random.default_rng(0).standard_normal((STEPS, 5))
    value[:, :3] = np.round(value[:, :3] / step) * step
    value[:, 2] = value[0, 2]  # steady
    value[:, 4] = np.arange(STEPS) % 3  # a load of another kind that is switched in stages
    zeros = np.zeros(5, np.int64)
    kind = np.array([2, 2, 2, 2, 0])
    traces = Traces(np.arange(STEPS), value, np.full(value.shape, 1e-6), kind, zeros, zeros, zeros)
    np.testing.assert_allclose(rounding_variance(traces), np.array([1, 1, 1, 0, 0]) * step**2 / 12)


def test_coarsely_rounded_voltages_fit():
    net, _, _, _ = _truth()
    readings, _ = _read(0)
    is_rounded = (readings.measurement_type == "v") & (readings.element > 0)
    readings.loc[is_rounded, "value"] = readings.value[is_rounded].round(2)
    readings.loc[is_rounded, "std_dev"] = 0.003
    series = estimate_mc_series(net, readings)
    assert series.goodness_of_fit.passed and _inside(series) > 0.9


def test_simulated_gains_follow_the_meter_seed():
    true = feeder(60)

    def errors(**options):
        table = simulation.readings_at(true, true.load.bus, substation=False, **options)
        exact = simulation.readings_at(
            true, true.load.bus, substation=False, voltage_noise=0, power_noise=0
        )
        return (table.value - exact.value) / table.std_dev

    first = errors(lasting=0.9, seed=1)
    assert first.std() == pytest.approx(1, abs=0.2)
    assert first.corr(errors(lasting=0.9, seed=2)) == pytest.approx(0.9, abs=0.05)
    assert abs(first.corr(errors(lasting=0.9, seed=2, meter_seed=1))) < 0.25
