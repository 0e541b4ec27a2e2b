"""Where the likelihood has several optima: tries them, and keeps the rest as alternatives."""

from dataclasses import replace

import numpy as np

from ..grid.configuration import Readings
from ..grid.newton import Iteration
from ..grid.quantities import terminal_currents
from ..grid.set_points import REACTIVE_LIMIT, REFERENCE_ANGLE
from ..grid.state import voltage_of
from ..linalg.arrays import Complexes, Floats
from ..prior.learning import expected
from ..prior.tails import MEAN_VARIANCE
from .fit import Alternative, Fit
from .fitting import converge, learn, linear_fit, nonlinear_fit, reconverge, with_variance_factor
from .gaussian import GaussianModel
from .heavy_tails import reweighted

_CLEAR = 4.0  # standard deviations from zero at which a current's direction is known
_MOST_REVERSALS = 6
_LEAST_PROBABILITY = 0.005
_OTHER_SIGN = -4.0  # log odds


def _log_evidence(fit: Fit) -> float:
    """Loads are skewed: a whole class with the other sign is rarer than a symmetric law has it."""
    ratings = fit.model.ratings
    level = 1 + fit.factors[fit.model.factors] @ ratings.mixing.T
    share = np.zeros(level.shape)
    np.add.at(share, ratings.island, np.abs(ratings.mean[:, 0]))
    share = share * np.abs(level)
    against = np.sum(share * (level < -0.1), axis=1) / (share.sum(axis=1) + 1e-300)
    return fit.log_evidence() + _OTHER_SIGN * float(np.minimum(4 * against, 1).sum())


def _likeliest(fits: list[Fit], log_prior: Floats | float = 0.0) -> Fit:
    if len(fits) == 1:
        return fits[0]
    evidence = np.array([-np.inf if fit.failure else _log_evidence(fit) for fit in fits])
    evidence = np.nan_to_num(evidence + log_prior, nan=-1e300, neginf=-1e300)
    best = fits[int(np.argmax(evidence))]
    probability = np.exp(evidence - np.logaddexp.reduce(evidence))
    others = [
        Alternative(float(p), fit.state - best.state)
        for p, fit in zip(probability, fits)
        if fit is not best and p > _LEAST_PROBABILITY and not fit.failure
    ]
    return replace(best, alternatives=(*best.alternatives, *others))


def _state_at(fit: Fit, factors: Floats) -> Floats:
    """The no-load linearisation's state, with every injection as its class factors say."""
    equations, system = fit.equations, fit.model.system()
    linear = equations.linearise(None, fit.readings)
    variance = equations.variance(
        fit.readings.without(np.ones(1, bool)),
        np.where(equations.held.kind <= REFERENCE_ANGLE, 1e-6, np.inf),
    )
    prior = fit.prior._replace(mean=expected(fit.prior, factors), basis=0 * fit.prior.basis)
    return (
        linear.state
        + system.solve(fit.model.load(system, linear, variance, prior))[0][: equations.width]
    )


def _currents(fit: Fit, state: Floats) -> Complexes:
    grid = fit.equations.grid
    terminal = fit.equations.functions.quantities.terminal[fit.equations.currents]
    return terminal_currents(grid, voltage_of(state, grid.size))[terminal]


def _from(initial: Fit, state: Floats, limits: Iteration) -> Fit:
    """The spreads follow the class factors, which only the currents may have shown."""
    fit = replace(initial, iterations=0)
    converge(
        fit, state, fit.stated_variance(), limits._replace(tolerance=max(limits.tolerance, 1e-4))
    )
    if not fit.failure:
        learn(fit)
        reconverge(fit, limits)
    return fit


def _reversals(fit: Fit) -> list[Floats]:
    """Starts with one current reversed, for those where that would cost little."""
    rows, system = fit.equations.currents, fit.factorised()
    spread = system.multiplier_covariances(rows[:, None]).ravel()
    size = fit.linear.value[rows]
    gain = 2 * size * (fit.multipliers[rows] - size * spread)
    gain[~(size**2 > 9 * fit.variance[rows])] = -np.inf
    starts = []
    for i in np.argsort(-gain)[: min(_MOST_REVERSALS, np.count_nonzero(gain > -5))]:
        target = np.zeros(len(system.variance))
        target[rows[i]] = -2 * size[i]
        starts.append(fit.state + system.solve(target)[0][: fit.equations.width])
    return starts


def with_current_directions(initial: Fit, first: Fit, limits: Iteration) -> Fit:
    """A magnitude does not say which way a current flows. `first` followed the other readings."""
    equations, ratings = initial.equations, initial.model.ratings
    used = initial.stated_variance()[equations.currents] < np.inf
    if not used.any() or not initial.model.assumptions.prior:
        return first
    value, rows = equations.functions(initial.state)
    spread = initial.factorised().variances(rows.take(equations.currents))
    read = initial.readings.value[equations.currents - equations.readings.start]
    doubtful = used & (value[equations.currents] ** 2 < _CLEAR**2 * spread)
    if (
        not first.failure
        and not (doubtful & (read**2 > 9 * first.variance[equations.currents])).any()
    ):
        return first
    fits: list[Fit] = []

    def consider(state: Floats) -> None:
        def is_known(state: Floats) -> bool:
            own = _currents(initial, state)[used]
            others = (_currents(initial, one.state)[used] for one in fits if not one.failure)
            return any(
                np.all(np.abs(own - other) <= 0.5 * np.abs(own) + 1e-3 * np.abs(own).max())
                for other in others
            )

        if not is_known(state) and (
            (fit := _from(initial, state, limits)).failure or not is_known(fit.state)
        ):
            fits.append(fit)

    if not first.failure:
        consider(first.state)
    # Night; then noon and dawn, or else generation that the model lacks.
    sunny = [(0.1, 0.7), (0.15, 0.3)] if ratings.feeds.any() else [(-0.5, 0.0)]
    for load, generation in (0.5, 0.0), *sunny:
        wanted = np.where(ratings.feeds, generation, load) - 1
        consider(
            _state_at(
                initial,
                np.tile(np.linalg.lstsq(ratings.mixing, wanted, rcond=None)[0], ratings.islands),
            )
        )
    if not (best := _likeliest(fits)).failure:
        for start in _reversals(best):
            consider(start)
    best = _likeliest(fits)
    return first if best.failure else best


def within_reactive_limits(fit: Fit, limits: Iteration) -> Fit:
    """Generators that would pass a limit give up their voltage.

    Unless the net's options enforce the limits, holding the voltage stays a rival explanation.
    """
    equations, generators = fit.equations, fit.model.configuration.reactive_limits
    if fit.failure or not len(generators.injection):
        return fit
    held, count = len(equations.grid.slack.node), len(equations.grid.regulated.node)
    rows = np.flatnonzero(equations.held.kind == REACTIVE_LIMIT).reshape(-1, 2)
    limited = fit
    for _ in range(10):
        mvar = limited.state[2 * (equations.grid.size + generators.injection) + 1]
        # Generators on one node pass their limit together.
        low, high = (np.bincount(generators.regulated, x - mvar, count) for x in generators.mvar.T)
        beyond = (
            np.stack((low > 0, high < 0), axis=1)
            & (limited.set_points[held : held + count] < np.inf)[:, None]
        )
        if not beyond.any():
            break
        variance, reached = limited.set_points.copy(), rows[beyond[generators.regulated]]
        variance[held : held + count][beyond.any(axis=1)] = np.inf
        variance[reached] = MEAN_VARIANCE[REACTIVE_LIMIT] * fit.model.set_point_unit[reached]
        reconverge(limited := replace(limited, set_points=variance), limits)
        if not limited.failure:  # the set point may have distorted what was learned
            learn(limited)
            reconverge(limited, limits)
        if limited.failure:
            return fit
    if limited is fit or equations.network.enforces_reactive_limits:
        return limited
    return _likeliest([limited, fit], np.log([0.75, 0.25]))


def best_fit(
    model: GaussianModel, readings: Readings, limits: Iteration, voltages: Floats | None = None
) -> Fit:
    """`voltages` is the first part of a state to start from."""
    initial = linear_fit(model, readings)
    start = None if voltages is None else np.append(voltages, initial.state[len(voltages) :])
    fit = with_current_directions(initial, nonlinear_fit(initial, limits, start), limits)
    fit = reweighted(within_reactive_limits(fit, limits), limits, injections=False)
    return with_variance_factor(fit, limits)
