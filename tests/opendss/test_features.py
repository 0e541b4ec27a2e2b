"""All that works in three phases works conductor by conductor."""

import copy

import numpy as np
import pandas as pd
import pytest
from circuits import Reference, by_name, written

import pandapower_mcse as mcse
from pandapower_mcse import plotting
from pandapower_mcse.cli.command import main


def _read(tmp_path, name):
    path = written(tmp_path, name)
    return mcse.from_opendss(path), Reference(path)


def _estimated(tmp_path, name):
    net, reference = _read(tmp_path, name)
    net.measurement = reference.readings(
        net, net.load.name[::2].tolist(), voltages=True, rng=np.random.default_rng(0)
    )
    return net, mcse.estimate_mc_3ph(net)


@pytest.mark.parametrize("name", ["delta", "three windings"])
def test_error_bars_stay_right_where_a_part_without_earth_is_read_against_earth(tmp_path, name):
    net, reference = _read(tmp_path, name)
    net.measurement = reference.readings(net, voltages=True).drop_duplicates(
        ["measurement_type", "element_type", "element", "phase"]
    )
    net.measurement["std_dev"] *= 500
    std = mcse.estimate_mc_3ph(net).bus_std
    before = net.res_bus_3ph_est
    for row in net.measurement.query("measurement_type == 'v'").itertuples():
        nudged = copy.deepcopy(net)
        nudged.measurement.loc[row.Index, "value"] += 0.1 * row.std_dev
        mcse.estimate_mc_3ph(nudged, tolerance=1e-8)
        cell = row.element, f"vm_{row.phase}_pu"
        # An estimate follows its reading by the ratio of their variances.
        followed = (nudged.res_bus_3ph_est.loc[cell] - before.loc[cell]) / (0.1 * row.std_dev)
        assert (std.loc[cell] / row.std_dev) ** 2 == pytest.approx(followed, abs=0.05)


def test_a_wrong_voltage_on_a_service_line_is_named(tmp_path):
    net, reference = _read(tmp_path, "street")
    net.measurement = reference.readings(net, voltages=True, rng=np.random.default_rng(0))
    wrong = net.measurement.query("measurement_type == 'v'").index[8]
    net.measurement.loc[wrong, "value"] += 0.04
    result = mcse.estimate_mc_3ph(net, bad_data="reject")
    assert result.residuals.index[result.residuals.bad].tolist() == [wrong]


def test_a_reading_of_a_phase_that_is_not_there_is_refused(tmp_path):
    net, reference = _read(tmp_path, "laterals")
    net.measurement = reference.readings(net)
    bus = net.bus.index[net.bus.name == "single"][0]
    net.measurement.loc[99] = ["v", "bus", bus, 1.0, 0.01, "a", None]
    with pytest.raises(mcse.InputError, match="does not have this phase"):
        mcse.estimate_mc_3ph(net)


def test_a_voltage_without_a_phase_is_the_mean_of_those_there(tmp_path):
    net, reference = _read(tmp_path, "laterals")
    net.measurement = reference.readings(net)
    truth = reference.voltages().mean(axis=1)
    for name in "pair", "single":
        bus = net.bus.index[net.bus.name == name][0]
        net.measurement.loc[100 + bus] = ["v", "bus", bus, truth[name], 1e-4, None, None]
    assert mcse.estimate_mc_3ph(net).residuals.residual.iloc[-2:].abs().max() < 1e-5


def test_a_current_in_the_neutral_is_read(tmp_path):
    net, reference = _read(tmp_path, "four wires")
    net.measurement = reference.readings(net)
    true = reference.kiloamperes("line.main1")["n"]
    line = net.line.index[net.line.name == "main1"][0]
    net.measurement.loc[99] = ["i", "line", line, true, 1e-5, "n", "from"]
    assert mcse.estimate_mc_3ph(net).residuals.estimate[99] == pytest.approx(true, rel=1e-4)


@pytest.mark.parametrize("name", ["four wires", "laterals"])
def test_a_series_and_a_live_estimator_follow_the_day(tmp_path, name):
    net, reference = _read(tmp_path, name)
    readings, truths = reference.day(net, 8, voltages=True)
    series = mcse.estimate_mc_series(net, readings, three_phase=True)
    live = mcse.Estimator(net, three_phase=True)
    for (time, table), truth in zip(readings.groupby("time"), truths):
        estimate = by_name(net, series.res_bus_3ph.loc[time].unstack(0), truth)
        std = by_name(net, series.bus_std.loc[time].unstack(0), truth)
        assert estimate.isna().equals(truth.isna())
        assert ((estimate - truth).abs() / std).max(axis=None) < 4.5
        assert live.estimate(table.drop(columns="time"))
        assert (by_name(net, net.res_bus_3ph_est, truth) - truth).abs().max(axis=None) < 0.004


@pytest.mark.parametrize(
    ("name", "moves"), [("laterals", {"rega": -3, "regc": 2}), ("delta", {"regc": 3})]
)
def test_each_single_phase_regulator_has_its_own_tap(tmp_path, name, moves):
    net, reference = _read(tmp_path, name)
    net.measurement = reference.readings(net, voltages=True)
    regulators = net.trafo.index[net.trafo.name.str.startswith("reg")]
    true = net.trafo.tap_pos[regulators].tolist()
    net.trafo.tap_pos += net.trafo.name.map(moves).fillna(0)
    net.measurement["std_dev"] *= 500
    result = mcse.estimate_mc_3ph(net, unknown_taps=regulators.tolist())
    assert result.tap_pos.tolist() == true


@pytest.mark.slow
def test_check_model_finds_one_regulators_tap(tmp_path):
    net, reference = _read(tmp_path, "laterals")
    readings, _ = reference.day(net, voltages=True, spread=0.3)
    assert not len(mcse.check_model(net, readings, three_phase=True))
    regulator = net.trafo.index[net.trafo.name == "regb"][0]
    true = net.trafo.tap_pos.copy()
    net.trafo.loc[regulator, "tap_pos"] += 3
    findings = mcse.check_model(net, readings, three_phase=True)
    assert findings.table.kind.tolist() == ["tap"]
    findings.apply(net, readings=readings)
    assert net.trafo.tap_pos.equals(true)


@pytest.mark.slow
def test_check_model_moves_a_house_with_its_service_line(tmp_path):
    true, reference = _read(tmp_path, "street")
    readings, _ = reference.day(true, 48, voltages=True, spread=0.7)
    net = copy.deepcopy(true)
    for house, phase in (7, "c"), (14, "a"):
        net.load.loc[house, "phases"] = phase
        net.line.loc[net.line.name == f"drop{house}", "phases"] = f"{phase}n"
        at_house = (readings.element_type == "bus") & (readings.element == net.load.bus[house])
        readings.loc[at_house, "phase"] = phase
    findings = mcse.check_model(net, readings, three_phase=True)
    assert findings.table.kind.tolist() == ["phase", "phase"]
    findings.apply(net, readings=readings)
    assert net.load.phases.equals(true.load.phases)
    assert net.line.phases.equals(true.line.phases)
    assert not len(mcse.check_model(net, readings, three_phase=True))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["street", "laterals"])
def test_history_beats_the_ratings(tmp_path, name):
    net, reference = _read(tmp_path, name)
    rng = np.random.default_rng(0)
    habit = rng.lognormal(-0.3, 0.5, len(net.load))
    times = pd.date_range("2026-03-02", periods=24 * 21, freq="h")
    factors = habit * rng.normal(1, 0.1, (len(times), len(habit)))
    history = pd.concat(
        pd.DataFrame(factors * net.load[column].to_numpy(), times.rename("time"))
        .melt(var_name="element", ignore_index=False)
        .reset_index()
        .assign(measurement_type=column[0], element_type="load", std_dev=1e-5)
        for column in ("p_mw", "q_mvar")
    )
    prior = mcse.learn_prior(net, history.sort_values("time", ignore_index=True))
    net.measurement = reference.solve(habit).readings(net, loads=[])
    truth = reference.voltages()
    errors = []
    for chosen in "auto", prior.at(times[-1] + pd.Timedelta("1h")):
        mcse.estimate_mc_3ph(net, prior=chosen)
        errors.append((by_name(net, net.res_bus_3ph_est, truth) - truth).abs().mean(axis=None))
    assert errors[1] < 0.3 * errors[0]


@pytest.mark.parametrize("objective", ["voltage", "loading"])
def test_a_suggested_meter_makes_the_estimate_surer(tmp_path, objective):
    net, reference = _read(tmp_path, "laterals")
    net.measurement = reference.readings(net, loads=[], rng=np.random.default_rng(0))
    meters = mcse.suggest_meters(net, 2, objective=objective, three_phase=True)
    assert len(meters) == 2
    assert np.isfinite(meters.select_dtypes(float)).all(axis=None)
    assert not mcse.analyze_observability(net, three_phase=True)


@pytest.mark.parametrize("name", ["four wires", "laterals"])
def test_risks_plots_and_the_report_leave_out_absent_phases(tmp_path, name):
    net, result = _estimated(tmp_path, name)
    lowest = net.res_bus_3ph_est.filter(regex="vm_[abc]").min(axis=1)
    limit = lowest.min() + 0.001
    risk = result.voltage_violation_probability(min_vm_pu=limit)
    assert risk.notna().all()
    assert risk[lowest.idxmin()] > 0.5
    assert len(result.X) == net.res_bus_3ph_est.filter(regex="vm_[abc]").count().sum() - 3
    drawn = [part for part in plotting.voltage_profile(net, result).collections if part.get_paths()]
    assert all(np.isfinite(path.vertices).all() for part in drawn for path in part.get_paths())
    plotting.grid(net, result, "vm_n_pu" if name == "four wires" else "vm_c_pu")
    net.bus["min_vm_pu"] = limit
    mcse.estimate_mc_3ph(net).to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"<td>{net.bus.name[lowest.idxmin()]}" in page


@pytest.mark.parametrize("options", [{"init": "results"}, {"solver": "CLARABEL"}])
def test_other_ways_reach_the_same_voltages(tmp_path, options):
    net, _ = _estimated(tmp_path, "four wires")
    first = net.res_bus_3ph_est.filter(like="vm_")
    assert mcse.estimate_mc_3ph(net, **options)
    assert (net.res_bus_3ph_est.filter(like="vm_") - first).abs().max(axis=None) < 2e-6


def test_the_command_takes_a_script_as_its_grid(tmp_path):
    net, reference = _read(tmp_path, "four wires")
    reference.readings(net).to_csv(tmp_path / "readings.csv", index=False)
    words = [tmp_path / "master.dss", tmp_path / "readings.csv", "--out", tmp_path / "out"]
    assert main(["estimate", *map(str, words)]) == 0
    buses = pd.read_csv(tmp_path / "out" / "bus.csv").set_index("name")
    truth = reference.voltages()
    assert (buses.reindex_like(truth) - truth).abs().max(axis=None) < 1e-4
