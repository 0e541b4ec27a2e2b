"""A grid without its joints, against the whole grid and the power flow."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from circuits import Reference, written
from support import exact, four_wire, solve_3ph, street

import pandapower_mcse as mcse
from pandapower_mcse import simulation
from pandapower_mcse.estimation import workspace
from pandapower_mcse.grid import passive_buses

VOLTAGES = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]
pytestmark = pytest.mark.filterwarnings("ignore:the readings do not fit|suspect readings")


def _jointed(seed, loops):
    """A street with runs of joints, some very short, which lead to houses, nowhere, or around."""
    generator, net = np.random.default_rng(seed), street()

    def run(start, end):
        buses = [start, *pp.create_buses(net, generator.integers(2, 7), 0.4), end]
        km = 10 ** generator.uniform(-4, -1.5, len(buses) - 1)
        pp.create_lines_from_parameters(net, buses[:-1], buses[1:], km, 0.32, 0.08, 260.0, 0.2)

    for number in range(20):
        run(generator.choice(net.bus.index[1:]), end := pp.create_bus(net, 0.4))
        if number % 2:
            pp.create_asymmetric_load(net, end, **{f"p_{'abc'[number % 3]}_mw": 0.002})
    for _ in range(loops):
        run(*generator.choice(net.bus.index[1:], 2, replace=False))
    return four_wire(net)


def _case(seed=0, loops=0):
    rated = _jointed(seed, loops)
    true = copy.deepcopy(rated)
    true.asymmetric_load["scaling"] = np.random.default_rng(seed).uniform(0.5, 1.5, 19)
    solve_3ph(true)
    readings = simulation.readings_by_share(true, 0.4, three_phase=True, seed=seed)
    line, bus, flows = 30, 50, true.res_line_3ph
    at_joints = [
        ("v", "bus", bus, None, "b", true.res_bus_3ph.vm_b_pu[bus], 0.002),
        ("p", "line", line, "to", "a", flows.p_a_to_mw[line], 1e-4),
        ("i", "line", 2, "from", "a", flows.i_a_from_ka[2], 1e-4),
    ]
    columns = ["measurement_type", "element_type", "element", "side", "phase", "value", "std_dev"]
    readings = pd.concat((readings, pd.DataFrame(at_joints, columns=columns)), ignore_index=True)
    return simulation.operator_view(true, readings, ratings=rated), true


def _assert_as_on_the_whole_grid(net, monkeypatch, **options):
    other = copy.deepcopy(exact(net))
    smaller = mcse.estimate_mc_3ph(net, **options)
    assert smaller._snapshot.fit.model.whole is not None
    frames = smaller.bus_std, smaller.line_std, smaller.residuals
    monkeypatch.setattr(workspace, "without_passive_buses", lambda _: None)
    whole = mcse.estimate_mc_3ph(other, **options)
    assert whole._snapshot.fit.model.whole is None
    for name in "res_bus_3ph_est", "res_line_3ph_est":
        pd.testing.assert_frame_equal(net[name], other[name], rtol=1e-3, atol=2e-5)
    for frame, expected in zip(frames, (whole.bus_std, whole.line_std, whole.residuals)):
        pd.testing.assert_frame_equal(frame, expected, rtol=1e-2, atol=1e-3)
    pd.testing.assert_frame_equal(frames[0][VOLTAGES], whole.bus_std[VOLTAGES], rtol=1e-3)
    assert smaller.goodness_of_fit == pytest.approx(whole.goodness_of_fit, 1e-3)
    return smaller


@pytest.mark.parametrize("loops", [0, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_and_its_error_bars_are_those_of_the_whole_grid(seed, loops, monkeypatch):
    net, true = _case(seed, loops)
    result = _assert_as_on_the_whole_grid(net, monkeypatch)
    assert result._snapshot.fit.equations.grid.sites < len(net.bus) / 2
    error = (net.res_bus_3ph_est[VOLTAGES] - true.res_bus_3ph[VOLTAGES]).abs()
    assert (error < 4 * result.bus_std[VOLTAGES]).values.all()


@pytest.mark.parametrize("loops", [0, 3])
def test_one_error_for_each_run_of_lines_gives_nearly_the_same(loops, monkeypatch):
    net, _ = _case(0, loops)
    net.line["length_km"] /= 1.15
    other = copy.deepcopy(net)
    smaller = mcse.estimate_mc_3ph(net)
    errors = smaller._snapshot.fit.equations.grid.model_errors
    assert errors.size < len(net.line) / 2
    std = smaller.bus_std[VOLTAGES]
    monkeypatch.setattr(workspace, "without_passive_buses", lambda _: None)
    pd.testing.assert_frame_equal(std, mcse.estimate_mc_3ph(other).bus_std[VOLTAGES], rtol=0.01)
    distance = (net.res_bus_3ph_est - other.res_bus_3ph_est)[VOLTAGES].abs()
    assert (distance < 0.05 * std).values.all()
    np.testing.assert_allclose(
        net.res_line_3ph_est.i_a_ka, other.res_line_3ph_est.i_a_ka, 0.02, 1e-4
    )


def test_also_with_a_wrong_reading_and_an_unknown_tap(monkeypatch):
    net, _ = _case()
    row = net.measurement.query("measurement_type == 'v'").index[-2]
    net.measurement.loc[row, "value"] += 0.05
    result = _assert_as_on_the_whole_grid(net, monkeypatch, bad_data="reject", unknown_taps=True)
    assert result.residuals.bad[row]


def _feeder(name, folder, monkeypatch):
    """A small OpenDSS circuit with a third of its loads, whose joints are eliminated too."""
    monkeypatch.setattr(passive_buses, "_LEAST_PASSIVE_BUSES", 1)
    monkeypatch.setattr(passive_buses, "_LEAST_SHARE", 0)
    path = written(folder, name)
    net = mcse.from_opendss(path)
    factors = np.arange(len(net.load)) % 3 == 0
    truth = Reference(path).solve(factors)
    net.load = net.load[factors]
    net.measurement = truth.readings(net, loads=(), rng=np.random.default_rng(0))
    return net


@pytest.mark.parametrize("name", ["laterals", "four wires", "centre taps", "odd branches"])
def test_also_with_neutrals_and_laterals(name, tmp_path, monkeypatch):
    _assert_as_on_the_whole_grid(_feeder(name, tmp_path, monkeypatch), monkeypatch)


def test_a_phase_that_a_site_lacks_is_in_no_equation(tmp_path, monkeypatch):
    fit = mcse.estimate_mc_3ph(_feeder("laterals", tmp_path, monkeypatch))._snapshot.fit
    idle = np.flatnonzero(fit.model.applied_reduction.is_idle)
    assert len(idle) and not fit.equations.grid.exists[idle].any()
    assert not np.isin(fit.linear.jacobian.columns // 2, idle).any()
    system, target = fit.model.factorise(fit.problem(fit.variance))
    target[fit.equations.readings] += 1e-3
    by_fronts = system.solve(target).x
    assert system._pivot_across_fronts()
    np.testing.assert_allclose(by_fronts, system.solve(target).x, atol=1e-7)


@pytest.mark.filterwarnings("ignore:suspect meters")
@pytest.mark.parametrize("name", [None, "laterals", "centre taps"])
def test_a_series_and_a_window_are_those_of_the_whole_grid(name, tmp_path, monkeypatch):
    net = exact(_feeder(name, tmp_path, monkeypatch) if name else _case()[0])
    is_power = net.measurement.measurement_type != "v"
    tables = [
        net.measurement.assign(time=t, value=net.measurement.value * np.where(is_power, factor, 1))
        for t, factor in enumerate((1.0, 1.1, 0.9, 1.2))
    ]

    def frames(has_joints):
        series = mcse.estimate_mc_series(net, pd.concat(tables), three_phase=True)
        estimator = mcse.Estimator(net, three_phase=True, window=3)
        *_, last = (estimator.estimate(table.drop(columns="time")) for table in tables)
        assert (last._snapshot.fit.model.whole is None) == has_joints
        return series.res_bus, series.bus_std, series.line_std, net.res_bus_3ph_est, last.bus_std

    smaller = frames(has_joints=False)
    monkeypatch.setattr(workspace, "without_passive_buses", lambda _: None)
    for frame, expected in zip(smaller, frames(has_joints=True)):
        pd.testing.assert_frame_equal(frame, expected, rtol=1e-2, atol=2e-5)


def test_the_power_of_a_stiff_source_is_known_as_well_as_the_transformers(monkeypatch):
    monkeypatch.setattr(workspace, "without_passive_buses", lambda _: None)
    result = mcse.estimate_mc_3ph(_case()[0])
    assert result.bus_std.p_a_mw[0] == pytest.approx(result.trafo_std.p_a_hv_mw[0], 0.01)


def test_an_estimator_goes_on_from_its_last_state_with_other_sensors():
    net, _ = _case()
    estimator = mcse.Estimator(net, three_phase=True)
    for readings in net.measurement, net.measurement.iloc[:-3], net.measurement:
        assert estimator.estimate(readings)
        other = copy.deepcopy(net)
        other.measurement = readings
        mcse.estimate_mc_3ph(other, init="results")
        pd.testing.assert_frame_equal(net.res_bus_3ph_est, other.res_bus_3ph_est, atol=1e-4)


@pytest.mark.parametrize("name", ["laterals", "four wires", "centre taps"])
def test_the_sources_power_by_phase_is_what_its_branches_carry(name, tmp_path):
    path = written(tmp_path, name)
    net = mcse.from_opendss(path)
    generator = np.random.default_rng(0)
    truth = Reference(path).solve(generator.uniform(0.5, 1.2, len(net.load)))
    net.measurement = truth.readings(net, loads=net.load.index[::3], rng=generator)
    mcse.estimate_mc_3ph(net)
    bus = net.ext_grid.bus[0]
    for phase in "abc":
        carried = net.res_line_3ph_est[f"p_{phase}_from_mw"][net.line.from_bus == bus].sum()
        carried += net.res_trafo_3ph_est[f"p_{phase}_hv_mw"][net.trafo.hv_bus == bus].sum()
        assert net.res_bus_3ph_est[f"p_{phase}_mw"][bus] == pytest.approx(-carried, abs=1e-7)
