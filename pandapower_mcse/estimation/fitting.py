"""Finds a Gaussian fit: learns the prior, then re-linearises until the AC equations hold."""

from dataclasses import replace

import numpy as np
import scipy.special

from ..grid.configuration import Readings
from ..grid.equations import Linearised
from ..grid.model_errors import RATIO
from ..grid.newton import COLLAPSED, Iteration, Stepper, along_tangents, longest_step
from ..grid.quantities import CURRENT
from ..linalg.arrays import Floats
from ..prior.learning import Metered, Prior, learned_prior
from .fit import Fit
from .gaussian import GaussianModel
from .model_spreads import learn_model_spreads
from .set_point_trust import EXACT_SET_POINT, SetPointVariances

# What the no-load linearisation may be off by: in voltage, and as a share of a branch flow.
_VOLTAGE_ERROR = 0.002
_FLOW_ERROR = 0.03
_FAR = 0.15  # p.u. or radians from no load, beyond which its linearisation misleads
_NEARBY = 0.1  # from an earlier state, within which it matters little what state that was
_LARGE = 1000  # nodes, from which a solve takes a millisecond
_OUTER_ITERATIONS = 3
_CREEPING = 0.5  # of the step before
_MOST_CREEPING = 3
_HELD = 0.01  # a factor on the model errors' variances
_INFLATIONS = 0.1 * 0.2 ** np.arange(8)
_NOTHING = np.empty(0)
_SURPRISING = 4.0  # the growth of a class factor's variance after which it is fitted again


def _first_errors(model: GaussianModel, readings: Readings, reach: float) -> Floats:
    """Return the error of each reading's linearisation,
    within the distance `reach` of its state.
    """
    equations = model.equations
    is_flow = (equations.quantities.terminal >= 0) & ~equations.is_per_unit
    error = np.where(equations.is_per_unit, _VOLTAGE_ERROR, 1e-6 * model.ratings.scale)
    error += np.where(is_flow, _FLOW_ERROR * np.abs(readings.value), 0)
    error[equations.quantities.kind >= CURRENT] = np.inf  # they have no slope at no load
    return (reach / _FAR) ** 2 * error


def learn(fit: Fit, first: Prior | None = None, metered: Metered | None = None) -> None:
    """Let the prior's spreads follow the meters and this fit's class factors.

    `first` and `metered` spare their computation where the caller has them.
    """
    model = fit.model
    metered = metered or model.metered(fit.readings)
    covariance = fit.solver.factor_covariance()
    first = first or model.first_prior(metered)
    fit.prior = learned_prior(model.ratings, metered, first, fit.prior, fit.factors, covariance)


def linear_fit(
    model: GaussianModel,
    readings: Readings,
    anchor: Floats | None = None,
    set_points: SetPointVariances | None = None,
) -> Fit:
    """Return the fit on the first linearisation, at `anchor` or at no load.

    The prior is learned there.

    `set_points` replaces the model's trust in them.
    """
    equations = model.equations
    reach = _FAR if anchor is None else _NEARBY
    set_points = set_points or model.set_points.variances(readings)
    variance = equations.variance(readings, set_points.for_estimate)
    variance[equations.readings] += _first_errors(model, readings, reach) ** 2
    model_variance = variance[equations.model_errors].copy()
    if anchor is None:  # without load, impedances could only make up for the linearisation
        is_impedance = equations.grid.model_errors.parameters.kind != RATIO
        variance[equations.model_errors][is_impedance] = EXACT_SET_POINT
    linear = equations.linearise(anchor, readings)
    metered = model.metered(readings)
    first = model.first_prior(metered)
    fit = Fit(
        model=model,
        readings=readings,
        prior=first,
        set_point_variance=set_points.for_estimate,
        wide_set_point_variance=set_points.for_error_bars,
        model_variance=model_variance,
        variance=variance,
        linear=linear,
        state=linear.state,
        factors=_NOTHING,
        multipliers=_NOTHING,
    )
    for outer_iteration in range(_OUTER_ITERATIONS):
        fit.solve(linear, fit.variance)
        # Else the loads would have to explain what wrong ratios do to the voltages.
        for _ in range(_OUTER_ITERATIONS):
            if not learn_model_spreads(fit):
                break
            fit.solve(linear, fit.variance)
        before = fit.prior.factor_variance
        learn(fit, first, metered)
        gave_way = np.count_nonzero(fit.prior.factor_variance > _SURPRISING * before)
        # Classes without a rating always get a second outer iteration.
        if not gave_way and (outer_iteration > 0 or model.ratings.are_all_rated):
            break
    fit.widening = model.widening
    return fit


def _distance(initial: Fit) -> float:
    """Return how far a linear fit lies from the state at which it is linearised."""
    return longest_step(initial.state - initial.linear.state, initial.equations.grid.size)


def first_fit(
    model: GaussianModel, readings: Readings, limits: Iteration, start: Floats | None
) -> Fit:
    """Return the linear fit at no load or, where that would mislead, at a loaded state nearby.

    The latter spares the continuation, but lets the start bear a little on the prior. So it is
    only for grids on which that saves more than some milliseconds.
    """
    equations = model.equations
    nodes = equations.grid.size
    may_anchor = limits.refine and nodes >= _LARGE
    if may_anchor and start is not None and len(start) == equations.width:
        is_far = longest_step(start - equations.at_start.state, nodes) > _FAR
        if is_far and _distance(fit := linear_fit(model, readings, start)) < _NEARBY:
            return fit
    return linear_fit(model, readings)


def sceptical_fit(fit: Fit) -> Fit:
    """Return a fit whose class factors have not absorbed a gross error,
    so that they can be suspects.

    Where a gross error leaves no power flow, the first linearisation has to do.
    """
    model = fit.model
    readings = fit.readings
    fit = linear_fit(model, readings) if fit.failure else replace(fit)
    first = model.first_prior(model.metered(readings))
    fit.factors = np.clip(fit.factors, -2, 2)
    learn(fit, first)
    fit.prior.factor_variance[:] = 1
    fit.solve(fit.linear, fit.variance)
    return fit


def with_currents(fit: Fit, linear: Linearised, variance: Floats) -> Floats:
    """Return the row variances, including those that depend on the present currents."""
    equations = fit.equations
    if not len(equations.without_slope_at_no_load):
        return variance
    variance = variance.copy()
    # The Hessian of |I| is 1 / |I| across the current, times the reading's multiplier.
    rows = equations.currents
    pull = -fit.multipliers[rows]
    across = np.divide(linear.value[rows], pull, out=np.full(len(rows), np.inf), where=pull > 0)
    variance[equations.quadratures] = np.fmax(across, variance[rows])
    if len(equations.current_angles):
        # The angle of a vanishing current is rounding noise.
        faint = equations.current_sizes(linear.state) < 1e-7 * equations.injections.scale
        variance[equations.current_angles[faint]] = np.inf
    return variance


def _with_held_model(fit: Fit, variance: Floats) -> Floats:
    """Narrow the fit's model errors, and return the rows' variances with that.

    They cannot explain a gross conflict, but would creep towards it for hundreds of iterations.
    """
    fit.model_variance = _HELD * fit.model_variance
    variance = variance.copy()
    variance[fit.equations.model_errors] *= _HELD
    return variance


def converge(
    fit: Fit, state: Floats, variance: Floats, limits: Iteration, last_step: Floats | None = None
) -> None:
    """Re-linearise from this state until the fit stands still, or else sets its `failure`.

    `last_step` is the Newton step that led to the state, if one did.
    """
    equations = fit.equations
    fit.is_refined = limits.refine
    straight = limits.refine and equations.grid.phases > 1 and equations.network.has_conductors
    if straight and state is fit.state:
        state = along_tangents(fit.linear.state, state - fit.linear.state, equations.grid.size)
    stepper = Stepper(state, equations.grid, limits.tolerance, straight)
    if last_step is not None:
        stepper.size = longest_step(last_step, equations.grid.size)
    creeping = 0
    while fit.iterations < limits.maximum:
        fit.iterations += 1
        linear = equations.linearise(stepper.state, fit.readings, limits.refine)
        step = fit.solve(linear, with_currents(fit, linear, variance))
        before = stepper.size
        settled = stepper.take(step)
        fit.failure = stepper.breakdown()
        if fit.failure or settled:
            return
        creeping += stepper.size > _CREEPING * before
        if creeping == _MOST_CREEPING and fit.cost() > _plausible_cost(fit.readings):
            variance = _with_held_model(fit, variance)
            creeping = 0
    fit.failure = stepper.exhausted()


def reconverge(fit: Fit, limits: Iteration, step: Floats | None = None) -> None:
    """Converge after a change of variances, with as many iterations again.

    `step` is the first, where the caller has found it.
    """
    further = limits._replace(maximum=fit.iterations + limits.maximum)
    if step is not None:
        fit.state = fit.state + step
        step = fit.state - fit.linear.state
    converge(fit, fit.state, fit.stated_variance(), further, last_step=step)


def _directly(initial: Fit, limits: Iteration, start: Floats | None) -> Fit:
    fit = initial.copy()
    if start is None and len(fit.equations.without_slope_at_no_load):
        # Magnitudes cannot tell which way a current flows, so the other readings go first.
        converge(fit, fit.state, fit.variance, Iteration(1e-3, limits.maximum // 2, limits.refine))
    converge(fit, fit.state if start is None else start, fit.stated_variance(), limits)
    return fit


def _by_continuation(initial: Fit, limits: Iteration, start: Floats | None) -> Fit:
    """Converge from inflated variances down to the stated ones, learning the prior on the way.

    Precise readings would blame a linearisation's error on whatever they determine least, and so
    lead to a wrong minimum or to none. With a `start`, it goes there once the prior is learned.
    """
    equations = initial.equations
    readings = initial.readings
    ratings = initial.model.ratings
    first = initial.model.first_prior(initial.model.metered(readings))
    stated = initial.stated_variance()
    fit = replace(initial, prior=first, state=initial.linear.state, widening=1.0)
    size = np.hypot(readings.value, ratings.scale / np.sqrt(equations.injections.size))
    size[equations.is_per_unit] = 0.2
    for stage, error in enumerate(_INFLATIONS):
        variance = stated.copy()
        variance[equations.readings] += (error * size) ** 2
        if stage == 0:
            variance[equations.without_slope_at_no_load] = np.inf
        elif stage > 2 and (start is not None or (variance <= 4 * stated).all()):
            break
        before = replace(fit)
        few = Iteration(0.01, min(fit.iterations + 4, limits.maximum - 1), refine=True)
        converge(fit, fit.state, variance, few)
        if not (np.isfinite(fit.state).all() and fit.magnitudes.min() > COLLAPSED):
            fit = before
            break
        if stage < 3:
            learn(fit, first)
    fit.widening = initial.widening
    converge(fit, fit.state if start is None else start, stated, limits)
    return fit


def with_learned_model(fit: Fit, limits: Iteration) -> Fit:
    """Return the converged fit with the spreads of its model errors that the readings call for."""
    for _ in range(_OUTER_ITERATIONS):
        learned = fit.copy()
        if fit.failure or not learn_model_spreads(learned):
            break
        wanted = learned.model_variance
        reconverge(learned, limits)
        if learned.failure or (learned.model_variance < wanted).any():
            break
        fit = learned
    return fit


def with_variance_factor(fit: Fit, limits: Iteration) -> Fit:
    """Return the fit, trusting the readings more if they agree far better than `std_dev` claims.

    Else exact readings with a nominal std_dev would be biased towards the ratings.
    """
    unknowns = fit.equations.injection_columns.size + len(fit.equations.slack_rows)
    spare = int(np.count_nonzero(fit.readings.used)) - unknowns
    if spare < 4 or fit.failure:
        return fit
    squared = float(np.sum(fit.misfit()[: len(fit.readings.value)] ** 2))
    if not 1e-10 < squared < scipy.special.chdtri(spare, 1 - 1e-5):
        return fit
    loose = replace(fit, variance_factor=min(100 * spare / squared, 1e6))
    reconverge(loose, limits)
    return fit if loose.failure else loose


def _plausible_cost(readings: Readings) -> float:
    """Return the cost above which a fit has probably ended in a wrong minimum."""
    return 50.0 + 4 * len(readings.value)


def nonlinear_fit(initial: Fit, limits: Iteration, start: Floats | None = None) -> Fit:
    """Return a linear fit carried on to convergence, from its own state or from `start`.

    If one way there fails, or ends at an implausible cost, the other is tried as well.
    """
    initial.release_solver()
    distance = _distance(initial)
    if not limits.refine:
        ways = [(_directly, start)]
    elif distance < _FAR:
        ways = [(_directly, start), (_by_continuation, None)]
    else:
        ways = [(_by_continuation, None), (_directly, start)]
        if start is not None:
            ways.insert(0, (_by_continuation, start))
    fits = []
    for way, state in ways:
        fit = way(initial, limits, state)
        if not fit.failure and fit.cost() < _plausible_cost(initial.readings):
            return fit
        fits.append(fit)
    return min(fits, key=lambda fit: np.inf if fit.failure else fit.cost())
