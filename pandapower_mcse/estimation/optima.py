"""The best fit, where the likelihood may have several optima."""

from dataclasses import replace

import numpy as np

from ..assumptions.sources import KEEPS_LIMITS, SOURCE_RANGE
from ..grid.configuration import Readings
from ..grid.newton import Iteration
from ..grid.set_points import REACTIVE_LIMIT, REGULATOR, SOURCE
from ..linalg.arrays import Bools, Floats, Ints
from ..prior.tails import MEAN_VARIANCE
from .current_directions import fit_with_currents
from .evidence import likeliest
from .fit import Fit
from .fitting import (
    first_fit,
    learn,
    linear_fit,
    nonlinear_fit,
    reconverge,
    with_learned_model,
    with_variance_factor,
)
from .gaussian import GaussianModel
from .heavy_tails import log_evidence_of_tails, reweighted

_MOST_LIMIT_ROUNDS = 10
_UNUSUAL_CLASS = 1.0  # the variance of a class factor that is some 2.5 standard deviations out
_NONE = np.zeros(0, np.int64)


def _limits_passed(fit: Fit) -> Bools:
    """Mark (regulated nodes, 2) the generators that hold their voltage below or above
    their Q limit.
    """
    grid = fit.equations.grid
    generators = fit.model.configuration.reactive_limits
    mvar = fit.state[2 * (grid.size + generators.injection) + 1]
    # Generators on one node pass their limit together.
    to_lower, to_upper = (
        np.bincount(generators.regulated, limit - mvar, len(grid.regulated.node))
        for limit in generators.mvar.T
    )
    holds = fit.set_point_variance[fit.equations.set_point_list.kind == REGULATOR] < np.inf
    return np.stack((to_lower > 0, to_upper < 0), axis=1) & holds[:, None]


def _at_limits(fit: Fit, passed: Bools, limits: Iteration) -> Fit:
    """Return a new fit in which these nodes hold their reactive limit in place of their voltage."""
    kind = fit.equations.set_point_list.kind
    limit_rows = np.flatnonzero(kind == REACTIVE_LIMIT).reshape(-1, 2)
    reached = limit_rows[passed[fit.model.configuration.reactive_limits.regulated]]
    variance = fit.set_point_variance.copy()
    variance[np.flatnonzero(kind == REGULATOR)[passed.any(axis=1)]] = np.inf
    variance[reached] = MEAN_VARIANCE[REACTIVE_LIMIT] * fit.model.set_points.unit[reached]
    limited = replace(fit, set_point_variance=variance)
    reconverge(limited, limits)
    if not limited.failure:  # the set point may have distorted what was learned
        learn(limited)
        reconverge(limited, limits)
    return limited


def _within_reactive_limits(fit: Fit, limits: Iteration) -> Fit:
    """Refit until every generator that would pass a reactive limit has given up its voltage.

    Unless the net's options enforce the limits, holding the voltage stays a rival explanation.
    """
    if fit.failure or not len(fit.model.configuration.reactive_limits.injection):
        return fit
    limited = fit
    for _ in range(_MOST_LIMIT_ROUNDS):
        passed = _limits_passed(limited)
        if not passed.any():
            break
        limited = _at_limits(limited, passed, limits)
        if limited.failure:
            limited.failure = f"with the generators at their reactive limits, {limited.failure}"
            break
    if limited is fit or fit.equations.network.enforces_reactive_limits:
        return limited
    return likeliest([limited, fit], np.log([KEEPS_LIMITS, 1 - KEEPS_LIMITS]))


def _settled(initial: Fit, limits: Iteration, start: Floats | None) -> Fit:
    """Return the converged fit, within the generators' limits and with its set
    points reweighted.
    """
    converged = fit_with_currents if len(initial.equations.currents) else nonlinear_fit
    fit = with_learned_model(converged(initial, limits, start), limits)
    return reweighted(_within_reactive_limits(fit, limits), limits, injections=False)


def _possibly_far_sources(initial: Fit) -> Ints:
    """Return the positions of uncertain sources' set points,
    in islands where a class looks unusual.
    """
    model = initial.model
    is_unusual = initial.prior.factor_variance > _UNUSUAL_CLASS
    if not np.count_nonzero(is_unusual):
        return _NONE
    set_points = initial.equations.set_point_list
    unsure = model.set_points.unsure(initial.set_point_variance)
    sources = unsure[set_points.kind[unsure] == SOURCE]
    island = initial.equations.grid.island[set_points.node[sources]]
    return sources[is_unusual[model.workspace.factors[island]].any(axis=1)]


def _or_with_far_sources(fit: Fit, sources: Ints, limits: Iteration) -> Fit:
    """Return the likelier of this fit and one whose prior is learned without trusting
    these sources.

    A source that is far from its set point looks like a whole class that is far from its ratings.
    Once the class's spreads have grown to explain that, reweighting finds nothing left to explain.
    """
    trust = fit.model.set_points.variances(fit.readings)
    variance = trust.for_estimate.copy()
    variance[sources] = SOURCE_RANGE**2
    initial = linear_fit(fit.model, fit.readings, set_points=trust._replace(for_estimate=variance))
    rival = _settled(initial, limits, start=None)
    of_tails = np.array([log_evidence_of_tails(fit), log_evidence_of_tails(rival)])
    return likeliest([fit, rival], of_tails)


def _started(initial: Fit, start: Floats) -> Floats:
    """Return the linear fit's state with an earlier one's voltages, and its model errors if any."""
    equations = initial.equations
    state = initial.state.copy()
    voltages = 2 * equations.grid.size
    state[:voltages] = start[:voltages]
    if len(start) == equations.width:
        state[equations.first_error :] = start[equations.first_error :]
    return state


def best_fit(
    model: GaussianModel, readings: Readings, limits: Iteration, start: Floats | None = None
) -> Fit:
    """Return the converged Gaussian fit of these readings, or a fit whose `failure` says why not.

    `start` is the state of an earlier moment, or only its voltages.
    """
    initial = first_fit(model, readings, limits, start)
    if start is not None:
        start = _started(initial, start)
    possibly_far = _possibly_far_sources(initial)
    fit = _settled(initial, limits, start)
    if len(possibly_far):
        fit = _or_with_far_sources(fit, possibly_far, limits)
    return with_variance_factor(fit, limits)
