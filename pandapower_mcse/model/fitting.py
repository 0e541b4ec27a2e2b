"""Finds the Gaussian fit: learns the prior, then re-linearises until the AC equations hold."""

from dataclasses import replace

import numpy as np
import scipy.special

from .arrays import Floats
from .equations import SLACK_HELD, SLACK_RELEASED, Equations, Linearised, Readings
from .gaussian import Fit, GaussianModel
from .newton import Iteration, iterate
from .prior import first_prior, learned_prior

# What the no-load linearisation may be off by: in voltage, and as a share of a branch flow.
_VOLTAGE_ERROR, _FLOW_ERROR = 0.002, 0.03
_CONTRADICTED = 3.5  # standard deviations at which readings overrule the slack's set point
_FAR = 0.15  # p.u. or radians from no load, beyond which its linearisation misleads
_BLURS = 0.1 * 0.2 ** np.arange(8)


def _blurred(equations: Equations, readings: Readings, voltage: float, power: Floats) -> Floats:
    """Row variances with these errors added to the readings'."""
    variance = equations.variance(readings)
    variance[equations.readings] += np.where(equations.is_per_unit, voltage, power) ** 2
    return variance


def rough_fit(model: GaussianModel, readings: Readings, prior_variance: float = 1.0) -> Fit:
    """Learn the prior on the first linearisation, so that it does not depend on where we start."""
    equations = model.equations
    ports, metered = equations.ports, equations.metered(readings)
    error = _FLOW_ERROR * np.abs(readings.value) * (equations.probes.terminal >= 0)
    variance = _blurred(equations, readings, _VOLTAGE_ERROR, error + 1e-6 * ports.scale)
    variance[equations.without_slope_at_no_load] = np.inf
    linear, first, nothing = (
        equations.linearise(None, readings),
        first_prior(ports, metered),
        np.empty(0),
    )
    fit = Fit(model, readings, first, variance, linear, linear.state, nothing, nothing)
    for _ in range(1 if ports.rated.all() else 2):
        fit.solve(linear, variance)
        fit.prior = learned_prior(ports, metered, first, fit.factors * fit.prior.stretch)
    fit.prior_variance = prior_variance
    return fit


def with_currents(fit: Fit, linear: Linearised, variance: Floats) -> Floats:
    """Row variances with what depends on the present currents."""
    equations = fit.equations
    if not len(equations.without_slope_at_no_load):
        return variance
    variance = variance.copy()
    # The Hessian of |I| is 1 / |I| across the current, times the reading's multiplier.
    size, push = linear.value[equations.currents], -fit.pull[equations.currents]
    across = np.divide(size, push, out=np.full(len(size), np.inf), where=push > 0)
    variance[equations.turns] = np.maximum(across, variance[equations.currents])
    # The angle of a vanishing current is rounding noise.
    size = equations.current_sizes(linear.state)
    faint = size < 1e-7 * equations.ports.scale
    variance[equations.current_angles[faint]] = np.inf
    return variance


def converge(
    fit: Fit, state: Floats, variance: Floats, limits: Iteration, last_step: Floats | None = None
) -> None:
    """`last_step` is the Newton step that led to the state, if one did."""
    equations = fit.equations

    def step_at(state: Floats) -> Floats:
        linear = equations.linearise(state, fit.readings, limits.refine)
        return fit.solve(linear, with_currents(fit, linear, variance))

    left = limits._replace(maximum=limits.maximum - fit.iterations)
    _, count, fit.failure = iterate(step_at, state, equations.grid.size, left, last_step)
    fit.iterations += count


def _directly(rough: Fit, limits: Iteration, start: Floats | None) -> Fit:
    fit = replace(rough)
    if start is None and len(fit.equations.without_slope_at_no_load):
        # Magnitudes cannot tell which way a current flows, so the other readings go first.
        converge(fit, fit.state, fit.variance, Iteration(1e-3, limits.maximum // 2, limits.refine))
    converge(
        fit, fit.state if start is None else start, fit.equations.variance(fit.readings), limits
    )
    return fit


def _gradually(rough: Fit, limits: Iteration) -> Fit:
    """From blurred readings to sharp ones, learning the prior on the way.

    Sharp readings would blame a linearisation's error on whatever they determine least, and so
    lead to a wrong minimum or to none.
    """
    equations, readings = rough.equations, rough.readings
    ports, metered = equations.ports, equations.metered(readings)
    first, sharp = first_prior(ports, metered), equations.variance(readings)
    fit = replace(rough, prior=first, state=rough.linear.state, prior_variance=1.0)
    size = np.hypot(readings.value, ports.scale / np.sqrt(ports.count))
    for stage, blur in enumerate(_BLURS):
        variance = _blurred(equations, readings, 0.2 * blur, blur * size)
        if stage == 0:
            variance[equations.without_slope_at_no_load] = np.inf
        elif stage > 2 and (variance <= 4 * sharp).all():
            break
        before = replace(fit)
        converge(
            fit,
            fit.state,
            variance,
            Iteration(0.01, min(fit.iterations + 4, limits.maximum - 1), True),
        )
        if not (
            np.isfinite(fit.state).all() and fit.state[1 : 2 * equations.grid.size : 2].min() > 0.05
        ):
            fit = before
            break
        if stage < 3:
            fit.prior = learned_prior(ports, metered, first, fit.factors * fit.prior.stretch)
    fit.prior_variance = rough.prior_variance
    converge(fit, fit.state, sharp, limits)
    return fit


def _release_slacks(fit: Fit, limits: Iteration) -> None:
    """Let go of the set points that the readings contradict."""
    equations = fit.equations
    rows = equations.slack_rows[fit.variance[equations.slack_rows] == SLACK_HELD**2]
    if not len(rows) or (len(equations.slack_rows) == 1 and not equations.is_voltage.any()):
        return
    wrong = fit.pull[rows] ** 2 > _CONTRADICTED**2 * fit.factorised().pull_variances(rows)
    if wrong.any() and fit.iterations < limits.maximum:
        variance = equations.variance(fit.readings)
        variance[rows[wrong]] = SLACK_RELEASED**2
        converge(fit, fit.state, variance, limits)


def _loosened(fit: Fit, limits: Iteration) -> Fit:
    """Trust readings more if they agree far better than their std_dev claims."""
    equations = fit.equations
    unknowns = equations.bound_columns.size + len(equations.slack_rows)
    spare = np.count_nonzero(fit.readings.variance < np.inf) - unknowns
    if spare < 4 or fit.failure:
        return fit
    squared = float(np.sum(fit.misfit()[: len(fit.readings.value)] ** 2))
    if not 1e-10 < squared < scipy.special.chdtri(spare, 1 - 1e-5):
        return fit
    loose = replace(fit, loosening=min(100 * spare / squared, 1e6))
    converge(loose, fit.state, fit.variance, limits)
    return fit if loose.failure else loose


def settle(rough: Fit, limits: Iteration, start: Floats | None = None) -> Fit:
    """Carry a rough fit on to convergence, from its own state unless `start` is given.

    If one way there fails, or ends at an implausible cost, the other is tried as well.
    """
    voltages, fits = 2 * rough.equations.grid.size, []
    ways = [lambda: _directly(rough, limits, start), lambda: _gradually(rough, limits)]
    if not limits.refine:
        del ways[1]
    elif not np.abs(rough.state[:voltages] - rough.linear.state[:voltages]).max() < _FAR:
        ways.reverse()
    for way in ways:
        fits.append(fit := way())
        _release_slacks(fit, limits)
        if not fit.failure and fit.cost() < 50 + 4 * len(rough.readings.value):
            return _loosened(fit, limits)
    return _loosened(min(fits, key=lambda one: np.inf if one.failure else one.cost()), limits)
