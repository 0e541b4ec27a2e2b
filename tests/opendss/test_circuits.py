"""Estimates of OpenDSS circuits, against OpenDSS's own power flow."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from circuits import CIRCUITS, Reference, by_name, written

from pandapower_mcse import InputError, estimate_mc, estimate_mc_3ph, from_opendss


def _read(tmp_path, name):
    path = written(tmp_path, name)
    return pp.from_json_string(pp.to_json(from_opendss(path))), Reference(path)


def _worst_error(net, reference):
    net.measurement = reference.readings(net)
    assert estimate_mc_3ph(net)
    truth = reference.voltages()
    estimate = by_name(net, net.res_bus_3ph_est, truth)
    assert estimate.isna().equals(truth.isna())
    return (estimate - truth).abs().max(axis=None)


def _index(table, name):
    return table.index[table.name == name][0]


@pytest.mark.parametrize("name", CIRCUITS)
def test_exact_powers_give_the_voltage_of_every_conductor(tmp_path, name):
    net, reference = _read(tmp_path, name)
    reference.solve(np.random.default_rng(0).uniform(0.4, 1.3, len(net.load)))
    assert _worst_error(net, reference) < 2e-5


@pytest.mark.parametrize("name", ["four wires", "laterals", "centre taps", "delta"])
def test_currents_are_those_of_the_conductors(tmp_path, name):
    net, reference = _read(tmp_path, name)
    _worst_error(net, reference)
    for index, line in net.line[net.line.name != "tie"].iterrows():
        true = reference.kiloamperes(f"line.{line['name']}")
        estimate = net.res_line_3ph_est.loc[index]
        for x in "abc" + "n" * ("n" in true):
            expected = pytest.approx(true.get(x, np.nan), rel=2e-3, abs=2e-5, nan_ok=True)
            assert estimate[f"i_{x}_from_ka"] == expected


def test_a_single_phase_transformer_is_loaded_by_its_own_rating(tmp_path):
    net, reference = _read(tmp_path, "centre taps")
    _worst_error(net, reference)
    amperes = 1e3 * reference.kiloamperes("transformer.power")["b"]
    loading = net.res_trafo_3ph_est.loading_percent[_index(net.trafo, "power")]
    assert loading == pytest.approx(100 * amperes / (25 / 7.2), rel=0.15)


@pytest.mark.parametrize(
    ("table", "name", "column", "value", "command"),
    [
        ("line", "on", "length_km", 5.0, "edit line.on length=5"),
        ("trafo", "regb", "tap_pos", -4.0, "edit transformer.regb wdg=2 tap=0.975"),
        ("shunt", "out", "step", 1, "edit capacitor.out states=[1]"),
        ("shunt", "bank", "in_service", False, "disable capacitor.bank"),
        ("switch", "tie", "closed", True, "close line.tie 2"),
    ],
)
def test_the_usual_columns_keep_their_effect(tmp_path, table, name, column, value, command):
    net, reference = _read(tmp_path, "laterals")
    before = reference.voltages()
    net[table].loc[_index(net[table], name), column] = value
    reference.run(command)
    assert (reference.solve().voltages() - before).abs().max(axis=None) > 1e-3
    assert _worst_error(net, reference) < 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["four wires", "laterals", "delta", "centre taps"])
def test_the_bands_hold_with_few_meters(tmp_path, name):
    net, reference = _read(tmp_path, name)
    rng = np.random.default_rng(1)
    inside = []
    for _ in range(25):
        reference.solve(rng.uniform(0.5, 0.9) * rng.lognormal(-0.05, 0.35, len(net.load)))
        metered = rng.choice(net.load.name, len(net.load) // 4, replace=False)
        net.measurement = reference.readings(net, metered, voltages=True, rng=rng)
        result = estimate_mc_3ph(net)
        truth = reference.voltages()
        error = (by_name(net, net.res_bus_3ph_est, truth) - truth).stack().abs()
        inside += list(error <= 1.96 * by_name(net, result.bus_std, truth).stack())
    assert 0.88 < np.mean(inside) < 0.998


@pytest.mark.parametrize("name", ["street", "laterals", "delta", "three windings"])
def test_the_balanced_estimate_is_near_the_mean_of_the_phases(tmp_path, name):
    net, reference = _read(tmp_path, name)
    readings = reference.readings(net)
    of_source = readings[readings.phase.notna()].groupby("measurement_type", as_index=False).first()
    truth = reference.voltages().filter(regex="vm_[abc]").mean(axis=1)
    of_source = of_source.assign(phase=None, value=truth["source"]).query("measurement_type == 'v'")
    net.measurement = pd.concat((readings[readings.phase.isna()], of_source), ignore_index=True)
    assert estimate_mc(net)
    error = (net.res_bus_est.vm_pu.set_axis(net.bus.name) - truth).abs()
    assert error.mean() < 0.005
    assert error.max() < 0.012
    supplied = readings.query("element_type == 'ext_grid' and measurement_type == 'p'").value.sum()
    assert -net.res_bus_est.p_mw[net.ext_grid.bus[0]] == pytest.approx(supplied, rel=0.01)


def test_the_balanced_current_of_a_lateral_is_that_of_its_conductor(tmp_path):
    net, reference = _read(tmp_path, "laterals")
    line = _index(net.line, "single")
    true = reference.kiloamperes("line.single")["c"]
    readings = reference.readings(net)
    readings = readings[readings.phase.isna() & (readings.element != _index(net.load, "single"))]
    net.measurement = readings.reset_index(drop=True)
    net.measurement.loc[len(readings)] = ["i", "line", line, 0.7 * true, 1e-5, None, "from"]
    estimate_mc(net)
    assert net.res_line_est.loading_percent[line] == pytest.approx(700 * true, rel=0.01)
    drawn = net.res_bus_est.p_mw[_index(net.bus, "single")]
    assert drawn == pytest.approx(0.7 * 0.25, rel=0.05)
    with pytest.raises(InputError, match="unknown_taps needs estimate_mc_3ph"):
        estimate_mc(net, unknown_taps=True)


def test_a_star_without_earth_draws_what_a_delta_does(tmp_path):
    net, reference = _read(tmp_path, "delta")
    net.load.loc[_index(net.load, "low"), "type"] = "wye"
    assert _worst_error(net, reference) < 2e-5


@pytest.mark.parametrize("name", CIRCUITS)
def test_noisy_readings_converge_and_fit(tmp_path, name):
    net, reference = _read(tmp_path, name)
    rng = np.random.default_rng(0)
    net.measurement = reference.readings(net, net.load.name[::2].tolist(), voltages=True, rng=rng)
    assert estimate_mc_3ph(net).goodness_of_fit.passed
