"""The chord method, here on small grids too, against Newton's and the power flow."""

import copy

import numpy as np
import pandas as pd
import pytest
from circuits import Reference, written
from support import blind, exact_readings, feeder, noisy

import pandapower_mcse as mcse
from pandapower_mcse.estimation import optima
from pandapower_mcse.estimation.fit import Fit
from pandapower_mcse.estimation.optimality import optimum_at

pytestmark = pytest.mark.filterwarnings("ignore:the readings do not fit|suspect readings")
CASES = ["loops", "laterals", "four wires", "centre taps"]


def _case(name, folder):
    """The net, how it is estimated, and its tables of buses and of lines."""
    if name == "loops":
        true = feeder(25, loops=3)
        readings = noisy(exact_readings(true)).query("measurement_type != 'v' or element != 0")
        net = blind(true, readings.sample(frac=0.3, random_state=0))
        return net, mcse.estimate_mc, ("res_bus_est", "res_line_est")
    path = written(folder, name)
    net = mcse.from_opendss(path)
    generator = np.random.default_rng(0)
    truth = Reference(path).solve(generator.uniform(0.5, 1.2, len(net.load)))
    net.measurement = truth.readings(net, loads=net.load.index[::3], rng=generator)
    return net, mcse.estimate_mc_3ph, ("res_bus_3ph_est", "res_line_3ph_est")


@pytest.mark.parametrize("name", CASES)
def test_it_ends_where_newtons_method_does(name, tmp_path, monkeypatch):
    net, estimate, tables = _case(name, tmp_path)
    other = copy.deepcopy(net)
    newton = estimate(other, tolerance=1e-8)
    monkeypatch.setattr(optima, "LARGE", 0)
    chord = estimate(net)
    fit = chord._snapshot.fit
    assert fit.chord and not newton._snapshot.fit.chord
    assert optimum_at(fit).objective == pytest.approx(newton.objective, 1e-3)
    for table in tables:  # with the source's power by phase, which a stiff branch carries
        for columns, atol in ("^vm_", 2e-6), ("^[pq]_", 1e-5):
            found, expected = (one[table].filter(regex=columns) for one in (net, other))
            pd.testing.assert_frame_equal(found, expected, rtol=0, atol=atol)
    pd.testing.assert_frame_equal(chord.bus_std, newton.bus_std, rtol=1e-2, atol=1e-6)
    np.testing.assert_allclose(
        chord.residuals.normalized, newton.residuals.normalized, 1e-2, atol=1e-2
    )


def test_other_questions_get_the_factors_of_the_last_linearisation(tmp_path, monkeypatch):
    net, estimate, _ = _case("four wires", tmp_path)
    monkeypatch.setattr(optima, "LARGE", 0)
    fit = estimate(net)._snapshot.fit
    slopes = fit.linear.jacobian.values
    assert not np.array_equal(fit.chord.linear.jacobian.values, slopes)
    np.testing.assert_array_equal(fit.factorised().rows.values[: len(slopes)], slopes)


def test_chords_that_do_not_close_in_give_way_to_newtons_steps(tmp_path, monkeypatch):
    net, estimate, (table, _) = _case("laterals", tmp_path)
    estimate(net)
    expected = net[table].filter(like="vm_")
    monkeypatch.setattr(optima, "LARGE", 0)
    solve = Fit.solve_by_chord

    def astray(fit, linear, variance):
        step = solve(fit, linear, variance) + 3e-3
        fit.state = linear.state + step
        return step

    monkeypatch.setattr(Fit, "solve_by_chord", astray)
    assert estimate(net)
    pd.testing.assert_frame_equal(net[table].filter(like="vm_"), expected, rtol=0, atol=2e-6)


@pytest.mark.parametrize("name", CASES[1:])
def test_the_sources_power_by_phase_is_what_its_branches_carry(name, tmp_path):
    net, estimate, _ = _case(name, tmp_path)
    estimate(net)
    bus = net.ext_grid.bus[0]
    for phase in "abc":
        carried = net.res_line_3ph_est[f"p_{phase}_from_mw"][net.line.from_bus == bus].sum()
        carried += net.res_trafo_3ph_est[f"p_{phase}_hv_mw"][net.trafo.hv_bus == bus].sum()
        assert net.res_bus_3ph_est[f"p_{phase}_mw"][bus] == pytest.approx(-carried, abs=1e-7)
