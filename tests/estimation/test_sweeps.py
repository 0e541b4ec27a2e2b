"""The sweeps of a radial grid, against the sparse LU of the same problem."""

import copy

import numpy as np
import pandas as pd
import pytest
from support import RADIAL, blind, exact_readings, feeder, meshed_fit, radial_case, table

from pandapower_mcse import estimate_mc
from pandapower_mcse.analysis.meters import meters_of
from pandapower_mcse.estimation import workspace
from pandapower_mcse.estimation.linear_solvers import SparseLU, Sweeps, solve_linear
from pandapower_mcse.estimation.optimality import optimum_at

pytestmark = pytest.mark.filterwarnings("ignore:the readings do not fit|suspect readings")


def _assert_close(found, expected):
    np.testing.assert_allclose(found, expected, 1e-5, 1e-7 * np.abs(expected).max(initial=0))


@pytest.mark.parametrize("some_are_silent", [False, True])
@pytest.mark.parametrize("kind", RADIAL)
def test_solution_multipliers_and_covariances(kind, some_are_silent):
    fit = estimate_mc(radial_case(kind)[0])._snapshot.fit
    equations = fit.equations
    variance = fit.variance.copy()
    if some_are_silent:
        is_silent = ~equations.is_voltage & (np.arange(len(fit.readings.value)) % 3 > 0)
        fit.readings = fit.readings.without(is_silent)
        variance[equations.readings][is_silent] = np.inf
    fit.solve(equations.linearise(0.999 * fit.state, fit.readings), variance)
    swept, general = fit.solver, SparseLU(fit.model, fit.problem(fit.variance))
    assert isinstance(swept, Sweeps) and optimum_at(fit)
    x, multipliers = general.solve(None)
    _assert_close(np.append(fit.state - fit.linear.state, fit.factors), x)
    _assert_close(fit.multipliers, multipliers)
    _assert_close(swept.factor_covariance(), general.factor_covariance())
    rows = np.arange(equations.readings.start, equations.height)
    rows = rows[(fit.variance[rows] > 1e-10) & (fit.variance[rows] < np.inf), None]
    # A line without a reading below it shows only in the losses, which the sweeps round to 0.
    variances = (solver.multiplier_covariances(rows).ravel() for solver in (swept, general))
    np.testing.assert_allclose(*(fit.variance[rows[:, 0]] * v for v in variances), 1e-4, 1e-4)
    meters = meters_of(fit, equations.meters)[0]
    meters = meters[meters[:, 2] >= 0]
    assert len(meters)
    _assert_close(swept.meter_covariances(meters), general.meter_covariances(meters))
    assert "system" not in vars(swept)  # the sweeps have answered by themselves


@pytest.mark.parametrize("kind", RADIAL)
def test_the_estimate_is_that_of_the_general_solver(kind, monkeypatch):
    other = copy.deepcopy(net := radial_case(kind, 1)[0])
    swept = estimate_mc(net)
    assert isinstance(swept._snapshot.fit.solver, Sweeps)
    monkeypatch.setattr(workspace, "is_radial", lambda _: False)
    general = estimate_mc(other)
    assert isinstance(general._snapshot.fit.solver, SparseLU)
    pd.testing.assert_frame_equal(net.res_bus_est, other.res_bus_est, atol=1e-6)
    pd.testing.assert_frame_equal(swept.residuals, general.residuals, atol=1e-4)
    pd.testing.assert_frame_equal(swept.bus_std, general.bus_std, atol=1e-7)


@pytest.mark.parametrize("kind", RADIAL)
def test_other_targets_need_no_new_elimination(kind):
    fit = estimate_mc(radial_case(kind)[0])._snapshot.fit
    problem = fit.problem(fit.variance)
    system, target = fit.model.factorise(problem)
    spread = np.sqrt(np.where(system.variance < np.inf, system.variance, 0))
    shift = spread * np.random.default_rng(0).standard_normal(len(target))
    solution, sweeps = solve_linear(fit.model, problem, shift)
    assert isinstance(sweeps, Sweeps)
    pairs = (
        (solution, system.minimiser_for(target + shift)),
        (sweeps.response(shift), system.minimiser_for(shift)),
        (sweeps.response(-shift), system.minimiser_for(-shift)),
    )
    for swept, general in pairs:
        _assert_close(swept.x, general.x)
        _assert_close(swept.multipliers, general.multipliers)
    rows = fit.equations.slack_rows
    _assert_close(sweeps.source_variances(rows), system.variances(fit.linear.jacobian.take(rows)))


def test_exact_readings_and_angles_are_left_to_the_general_solver():
    true = feeder(12)
    net = blind(true, exact_readings(true, 0.0))
    fit = estimate_mc(net)._snapshot.fit
    assert fit.model.workspace.sweep_plan and isinstance(fit.solver, SparseLU)
    np.testing.assert_allclose(net.res_bus_est.vm_pu, true.res_bus.vm_pu, atol=1e-7)
    net.measurement = table([("va", "bus", 5, true.res_bus.va_degree[5], 0.1, None)])
    assert estimate_mc(net)._snapshot.fit.model.workspace.sweep_plan is None


@pytest.mark.parametrize("loops", [0, 3])
def test_a_fits_answers_depend_on_no_other_fit_and_on_no_release(loops):
    fit = meshed_fit(loops)
    rows = fit.equations.readings
    solver = fit.solver
    expected = solver.multiplier_variances(rows).copy()
    other = fit.copy()
    other.solve(fit.linear, 9 * fit.variance)
    assert not np.allclose(other.solver.multiplier_variances(rows), expected)
    np.testing.assert_array_equal(solver.multiplier_variances(rows), expected)
    fit.release_solver()
    assert fit.solver is not solver
    np.testing.assert_array_equal(fit.solver.multiplier_variances(rows), expected)
