"""Finds a Gaussian fit: learns the prior, then re-linearises until the AC equations hold."""

from dataclasses import replace

import numpy as np
import scipy.special

from ..grid.configuration import Readings
from ..grid.equations import Equations, Linearised
from ..grid.newton import COLLAPSED, Iteration, Stepper
from ..linalg.arrays import Floats
from ..prior.learning import Metered, Prior, first_prior, learned_prior
from .fit import Fit
from .gaussian import GaussianModel

# What the no-load linearisation may be off by: in voltage, and as a share of a branch flow.
_VOLTAGE_ERROR, _FLOW_ERROR = 0.002, 0.03
FAR = 0.15  # p.u. or radians from no load, beyond which its linearisation misleads
LESSONS = 3
_INFLATIONS = 0.1 * 0.2 ** np.arange(8)
SURPRISING = 4.0  # the growth of a class factor's variance after which it is fitted again


def _inflated(equations: Equations, stated: Floats, error: Floats) -> Floats:
    """Row variances with these errors added to the readings'."""
    variance = stated.copy()
    variance[equations.readings] += error**2
    return variance


def first_errors(model: GaussianModel) -> tuple[Floats, Floats]:
    """What the first linearisation may be off by at each reading: at least, and as a share."""
    per_unit, flows = model.equations.is_per_unit, model.equations.quantities.terminal >= 0
    return np.where(per_unit, _VOLTAGE_ERROR, 1e-6 * model.ratings.scale), _FLOW_ERROR * (
        flows & ~per_unit
    )


def learn(fit: Fit, first: Prior | None = None, metered: Metered | None = None) -> None:
    """Let the prior's spreads follow the meters and this fit's class factors."""
    model, metered = fit.model, metered or fit.model.metered(fit.readings)
    covariance = fit.factor_covariance()
    first = first or first_prior(model.ratings, metered)
    fit.prior = learned_prior(model.ratings, metered, first, fit.prior, fit.factors, covariance)


def linear_fit(model: GaussianModel, readings: Readings) -> Fit:
    """Learn the prior on the first linearisation, so that it does not depend on where we start."""
    equations, ratings = model.equations, model.ratings
    least, share = first_errors(model)
    set_points, wide = model.set_point_variances(readings)
    stated = equations.variance(readings, set_points)
    variance = _inflated(equations, stated, least + share * np.abs(readings.value))
    variance[equations.without_slope_at_no_load] = np.inf
    linear, metered = equations.linearise(None, readings), model.metered(readings)
    first = first_prior(ratings, metered)
    fit = Fit(
        model,
        readings,
        first,
        set_points,
        wide,
        variance,
        linear,
        linear.state,
        np.empty(0),
        np.empty(0),
    )
    for lesson in range(LESSONS):
        fit.solve(linear, variance)
        before = fit.prior.variance[first.mean.size :]
        learn(fit, first, metered)
        changed = (fit.prior.variance[first.mean.size :] > SURPRISING * before).any()
        if not changed and (lesson or ratings.rated.all()):
            break
    fit.widening = model.widening
    return fit


def sceptical_fit(fit: Fit) -> Fit:
    """With class factors that have not given way, so that they can be suspects.

    Where a gross error leaves no power flow, the first linearisation has to do.
    """
    model, readings = fit.model, fit.readings
    fit = linear_fit(model, readings) if fit.failure else replace(fit)
    first = first_prior(model.ratings, model.metered(readings))
    fit.factors = np.clip(fit.factors, -2, 2)
    learn(fit, first)
    fit.prior.variance[first.mean.size :] = 1
    fit.solve(fit.linear, fit.variance)
    return fit


def with_currents(fit: Fit, linear: Linearised, variance: Floats) -> Floats:
    """Row variances with what depends on the present currents."""
    equations = fit.equations
    if not len(equations.without_slope_at_no_load):
        return variance
    variance = variance.copy()
    # The Hessian of |I| is 1 / |I| across the current, times the reading's multiplier.
    size, multiplier = linear.value[equations.currents], -fit.multipliers[equations.currents]
    across = np.divide(size, multiplier, out=np.full(len(size), np.inf), where=multiplier > 0)
    variance[equations.quadratures] = np.maximum(across, variance[equations.currents])
    # The angle of a vanishing current is rounding noise.
    size = equations.current_sizes(linear.state)
    faint = size < 1e-7 * equations.injections.scale
    variance[equations.current_angles[faint]] = np.inf
    return variance


def converge(
    fit: Fit, state: Floats, variance: Floats, limits: Iteration, last_step: Floats | None = None
) -> None:
    """`last_step` is the Newton step that led to the state, if one did."""
    equations = fit.equations
    stepper = Stepper(state, equations.grid.size, limits.tolerance)
    if last_step is not None:
        stepper.size = float(np.abs(last_step[: 2 * equations.grid.size]).max())
    while fit.iterations < limits.maximum:
        fit.iterations += 1
        linear = equations.linearise(stepper.state, fit.readings, limits.refine)
        settled = stepper.take(fit.solve(linear, with_currents(fit, linear, variance)))
        if (failure := stepper.breakdown()) or settled:
            fit.failure = failure
            return
    fit.failure = stepper.exhausted()


def reconverge(fit: Fit, limits: Iteration, start: Floats | None = None) -> None:
    """After a change of variances, with as many iterations again."""
    further = limits._replace(maximum=fit.iterations + limits.maximum)
    converge(fit, fit.state if start is None else start, fit.stated_variance(), further)


def _directly(initial: Fit, limits: Iteration, start: Floats | None) -> Fit:
    fit = replace(initial)
    if start is None and len(fit.equations.without_slope_at_no_load):
        # Magnitudes cannot tell which way a current flows, so the other readings go first.
        converge(fit, fit.state, fit.variance, Iteration(1e-3, limits.maximum // 2, limits.refine))
    converge(fit, fit.state if start is None else start, fit.stated_variance(), limits)
    return fit


def _by_continuation(initial: Fit, limits: Iteration) -> Fit:
    """From inflated variances down to the stated ones, learning the prior on the way.

    Precise readings would blame a linearisation's error on whatever they determine least, and so
    lead to a wrong minimum or to none.
    """
    equations, readings, ratings = initial.equations, initial.readings, initial.model.ratings
    first, stated = first_prior(ratings, initial.model.metered(readings)), initial.stated_variance()
    fit = replace(initial, prior=first, state=initial.linear.state, widening=1.0)
    size = np.hypot(readings.value, ratings.scale / np.sqrt(equations.injections.size))
    size[equations.is_per_unit] = 0.2
    for stage, error in enumerate(_INFLATIONS):
        variance = _inflated(equations, stated, error * size)
        if stage == 0:
            variance[equations.without_slope_at_no_load] = np.inf
        elif stage > 2 and (variance <= 4 * stated).all():
            break
        before = replace(fit)
        few = Iteration(0.01, min(fit.iterations + 4, limits.maximum - 1), True)
        converge(fit, fit.state, variance, few)
        lowest = fit.state[1 : 2 * equations.grid.size : 2].min()
        if not (np.isfinite(fit.state).all() and lowest > COLLAPSED):
            fit = before
            break
        if stage < 3:
            learn(fit, first)
    fit.widening = initial.widening
    converge(fit, fit.state, stated, limits)
    return fit


def too_good(equations: Equations, readings: Readings) -> tuple[int, float]:
    """The readings beyond the unknowns; and a squared misfit that they would hardly stay below."""
    unknowns = equations.injection_columns.size + len(equations.slack_rows)
    spare = int(np.count_nonzero(readings.variance < np.inf)) - unknowns
    return spare, float(scipy.special.chdtri(spare, 1 - 1e-5)) if spare >= 4 else 0.0


def with_variance_factor(fit: Fit, limits: Iteration) -> Fit:
    """Trust readings more if they agree far better than their std_dev claims.

    Else exact readings with a nominal std_dev would be biased towards the ratings.
    """
    spare, least = too_good(fit.equations, fit.readings)
    if not least or fit.failure:
        return fit
    squared = float(np.sum(fit.misfit()[: len(fit.readings.value)] ** 2))
    if not 1e-10 < squared < least:
        return fit
    loose = replace(fit, variance_factor=min(100 * spare / squared, 1e6))
    reconverge(loose, limits)
    return fit if loose.failure else loose


def plausible_cost(readings: Readings) -> float:
    return 50.0 + 4 * len(readings.value)


def nonlinear_fit(initial: Fit, limits: Iteration, start: Floats | None = None) -> Fit:
    """Carry a linear fit on to convergence, from its own state unless `start` is given.

    If one way there fails, or ends at an implausible cost, the other is tried as well.
    """
    voltages, fits = 2 * initial.equations.grid.size, []
    ways = [lambda: _directly(initial, limits, start), lambda: _by_continuation(initial, limits)]
    if not limits.refine:
        del ways[1]
    elif not np.abs(initial.state[:voltages] - initial.linear.state[:voltages]).max() < FAR:
        ways.reverse()
    for way in ways:
        fits.append(fit := way())
        if not fit.failure and fit.cost() < plausible_cost(initial.readings):
            return fit
    return min(fits, key=lambda one: np.inf if one.failure else one.cost())
