"""The sweeps of a radial grid, against the sparse LU of the same problem."""

import copy

import numpy as np
import pandas as pd
import pytest
from support import RADIAL, blind, exact_readings, feeder, radial_case, table

from pandapower_mcse import estimate_mc
from pandapower_mcse.analysis.meters import meters_of
from pandapower_mcse.estimation import gaussian
from pandapower_mcse.estimation.optimality import optimum_at
from pandapower_mcse.estimation.sweeps import Problem

pytestmark = pytest.mark.filterwarnings("ignore:the readings do not fit|suspect readings")


def _assert_close(found, expected):
    np.testing.assert_allclose(found, expected, 1e-5, 1e-7 * np.abs(expected).max(initial=0))


@pytest.mark.parametrize("some_are_silent", [False, True])
@pytest.mark.parametrize("kind", RADIAL)
def test_solution_multipliers_and_covariances(kind, some_are_silent):
    fit = estimate_mc(radial_case(kind)[0])._snapshot.fit
    equations, system = fit.equations, fit.model.system()
    variance = fit.variance.copy()
    if some_are_silent:
        is_silent = ~equations.is_voltage & (np.arange(len(fit.readings.value)) % 3 > 0)
        fit.readings = fit.readings.without(is_silent)
        variance[equations.readings][is_silent] = np.inf
    fit.solve(equations.linearise(0.999 * fit.state, fit.readings), variance)
    assert fit.model.sweeps.multipliers is fit.multipliers and optimum_at(fit)
    x, multipliers = system.minimiser_for(fit.load(system, fit.linear, fit.variance))
    _assert_close(np.append(fit.state - fit.linear.state, fit.factors), x)
    _assert_close(fit.multipliers, multipliers)
    _assert_close(fit.factor_covariance(), fit.model.factor_covariance(system))
    rows = np.arange(equations.readings.start, equations.set_points.stop)
    rows = rows[fit.variance[rows] > 1e-10, None]
    np.testing.assert_allclose(
        fit.multiplier_covariances(rows), system.multiplier_covariances(rows), 1e-4, 1e-6
    )
    meters = meters_of(fit, equations.meters)[0]
    meters = meters[meters[:, 2] >= 0]
    assert len(meters)
    _assert_close(fit.meter_covariances(meters), system.multiplier_covariances(meters))


@pytest.mark.parametrize("kind", RADIAL)
def test_the_estimate_is_that_of_the_general_solver(kind, monkeypatch):
    other = copy.deepcopy(net := radial_case(kind, 1)[0])
    swept = estimate_mc(net)
    assert swept._snapshot.fit.model.sweeps
    monkeypatch.setattr(gaussian, "is_radial", lambda _: False)
    general = estimate_mc(other)
    assert not general._snapshot.fit.model.sweeps
    pd.testing.assert_frame_equal(net.res_bus_est, other.res_bus_est, atol=1e-6)
    pd.testing.assert_frame_equal(swept.residuals, general.residuals, atol=1e-4)
    pd.testing.assert_frame_equal(swept.bus_std, general.bus_std, atol=1e-7)


@pytest.mark.parametrize("kind", RADIAL)
def test_other_targets_need_no_new_elimination(kind):
    fit = estimate_mc(radial_case(kind)[0])._snapshot.fit
    system, sweeps = fit.model.system(), fit.model.sweeps
    target = fit.load(system, fit.linear, fit.variance)
    spread = np.sqrt(np.where(system.variance < np.inf, system.variance, 0))
    shift = spread * np.random.default_rng(0).standard_normal(len(target))
    problem = Problem(fit.linear, fit.variance, fit.prior, 1.0)
    pairs = (
        (sweeps.solve(problem, shift), system.minimiser_for(target + shift)),
        (sweeps.minimiser_for(shift), system.minimiser_for(shift)),
        (sweeps.minimiser_for(-shift), system.minimiser_for(-shift)),
    )
    for swept, general in pairs:
        _assert_close(swept.x, general.x)
        _assert_close(swept.multipliers, general.multipliers)
    rows = fit.equations.slack_rows
    fit.solve(fit.linear, fit.variance)
    _assert_close(fit.source_variances(rows), system.variances(fit.linear.jacobian.take(rows)))


def test_exact_readings_and_angles_are_left_to_the_general_solver():
    true = feeder(12)
    net = blind(true, exact_readings(true, 0.0))
    fit = estimate_mc(net)._snapshot.fit
    assert fit.model.sweeps.solve(Problem(fit.linear, fit.variance, fit.prior, 1.0)) is None
    np.testing.assert_allclose(net.res_bus_est.vm_pu, true.res_bus.vm_pu, atol=1e-7)
    net.measurement = table([("va", "bus", 5, true.res_bus.va_degree[5], 0.1, None)])
    assert estimate_mc(net)._snapshot.fit.model.sweeps is None
