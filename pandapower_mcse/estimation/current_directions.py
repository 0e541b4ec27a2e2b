"""A magnitude does not say which way a current flows, so fits are tried from several starts."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..assumptions.customers import TYPICAL_HOURS
from ..grid.configuration import Readings
from ..grid.newton import Iteration
from ..grid.quantities import terminal_currents
from ..grid.set_points import REFERENCE_ANGLE
from ..grid.state import grid_at, voltage_of
from ..linalg.arrays import Bools, Complexes, Floats
from .evidence import likeliest
from .fit import Alternative, Fit
from .fitting import converge, learn, linear_fit, nonlinear_fit, reconverge
from .gaussian import GaussianModel

_CLEAR = 4.0  # standard deviations from zero at which a current's direction is known
_KNOWN_LEVEL = 0.15  # the standard deviation of a class's level, as a share of its rating
_HOPELESS = -5.0  # log odds
_MOST_REVERSALS = 6


class _Hour(NamedTuple):
    """A typical moment, in shares of the ratings."""

    load: float
    generation: float


_NIGHT, _NOON, _DAWN = map(_Hour._make, TYPICAL_HOURS)
_UNLISTED_GENERATION = _Hour(load=-_NIGHT.load, generation=0.0)


def _state_at(fit: Fit, hour: _Hour) -> Floats:
    """Return the no-load linearisation's state, with every injection as at that hour."""
    equations = fit.equations
    ratings = fit.model.ratings
    levels = np.where(ratings.feeds, hour.generation, hour.load) - 1
    factors = np.linalg.lstsq(ratings.mixing, levels, rcond=None)[0]
    at_hour = replace(fit, prior=fit.prior.fixed_at(np.tile(factors, ratings.islands)))
    no_readings = fit.readings.without(np.ones(1, bool))
    set_points = np.where(equations.set_point_list.kind <= REFERENCE_ANGLE, 1e-6, np.inf)
    variance = equations.variance(no_readings, set_points)
    at_hour.solve(equations.linearise(None, fit.readings), variance)
    return at_hour.state


def _reversal_odds(fit: Fit) -> Floats:
    """Return by current the log odds that it alone flows the other way; -inf if it is near 0."""
    rows = fit.equations.currents
    size = fit.linear.value[rows]
    odds = 2 * size * (fit.multipliers[rows] - size * fit.solver.multiplier_variances(rows))
    return np.where(size * size > 9 * fit.variance[rows], odds, -np.inf)


def _reversed(fit: Fit, current: int) -> Floats:
    """Return the state with the current of this number reversed."""
    row = fit.equations.currents[current]
    change = np.zeros(len(fit.multipliers))
    change[row] = -2 * fit.linear.value[row]
    return fit.state + fit.response(change)


def _reversals(fit: Fit) -> list[Floats]:
    """Return states with one current reversed, for each current where that would cost little."""
    odds = _reversal_odds(fit)
    count = min(_MOST_REVERSALS, np.count_nonzero(odds > _HOPELESS))
    return [_reversed(fit, current) for current in np.argsort(-odds)[:count]]


def _knows_the_levels(initial: Fit) -> bool:
    """Tell whether the other readings fix each class's level, so that no other start could fit."""
    mixing = initial.model.ratings.mixing
    variance = np.add.reduce((mixing @ initial.solver.factor_covariance()) * mixing, axis=2)
    return not np.count_nonzero(variance > _KNOWN_LEVEL**2)


def _stands_alone(initial: Fit, fit: Fit, odds: Floats) -> bool:
    """Tell whether each current fits, and none is held by others against what the rest says."""
    rows = fit.equations.currents
    expected = fit.linear.value + fit.linear.jacobian.times(initial.state - fit.linear.state)
    is_held = (expected[rows] < 0) & (odds > -np.inf) & (odds < _HOPELESS)
    is_surprising = fit.multipliers[rows] ** 2 > _CLEAR**2 * fit.solver.multiplier_variances(rows)
    return not np.count_nonzero(is_held | is_surprising)


def _by_single_reversals(initial: Fit, fit: Fit, limits: Iteration) -> Fit | None:
    """Reverse one current at a time while that is likelier. Return None if more may be needed."""
    for _ in range(_MOST_REVERSALS):
        if fit.failure:
            break
        odds = _reversal_odds(fit)
        if not _stands_alone(initial, fit, odds):
            break
        likeliest_reversal = int(odds.argmax())
        if odds[likeliest_reversal] <= 0:
            return fit
        fit = nonlinear_fit(initial, limits, _reversed(fit, likeliest_reversal))
    return None


def _has_open_direction(initial: Fit, first: Fit, used: Bools) -> bool:
    """Tell whether a current is clearly there, and the other readings do not tell its direction."""
    equations = initial.equations
    rows = equations.currents
    value, jacobian = equations.functions(initial.state)
    variance = initial.solver.system.variances(jacobian.take(rows))
    is_unclear = used & (value[rows] ** 2 < _CLEAR**2 * variance)
    reading = initial.readings.value[rows - equations.readings.start]
    return bool((is_unclear & (reading**2 > 9 * first.variance[rows])).any())


class _Optima:
    """Gathers fits whose metered currents differ."""

    def __init__(self, initial: Fit, used: Bools, limits: Iteration) -> None:
        equations = initial.equations
        self._initial = initial
        self._terminals = equations.functions.quantities.terminal[equations.currents][used]
        self._limits = limits
        self._known_currents: list[Complexes] = []
        self.fits: list[Fit] = []

    def try_from(self, state: Floats) -> None:
        if self._is_known(state):
            return
        fit = self._converged(state)
        if fit.failure:
            self.fits.append(fit)
        elif not self._is_known(fit.state):
            self.fits.append(fit)
            self._known_currents.append(self._currents(fit.state))

    def _converged(self, state: Floats) -> Fit:
        """Converge from this state.

        The spreads follow the class factors, which only the currents may have shown.

        A start is followed to its end: one that passes near a known optimum may reach another.
        """
        fit = replace(self._initial, iterations=0)
        roughly = self._limits._replace(tolerance=max(self._limits.tolerance, 1e-4))
        converge(fit, state, fit.stated_variance(), roughly)
        if not fit.failure:
            learn(fit)
            reconverge(fit, self._limits)
        return fit

    def _currents(self, state: Floats) -> Complexes:
        grid = self._initial.equations.grid
        return terminal_currents(grid_at(grid, state), voltage_of(state, grid.size))[
            self._terminals
        ]

    def _is_known(self, state: Floats) -> bool:
        if not self._known_currents:
            return False
        currents = self._currents(state)
        size = np.abs(currents)
        near = 0.5 * size + 1e-3 * size.max()
        return any((np.abs(currents - known) <= near).all() for known in self._known_currents)


def _searched(initial: Fit, first: Fit, limits: Iteration) -> Fit:
    """Return the likeliest of the fits from several starts.

    `first` has gone on from the linear fit.
    """
    used = initial.stated_variance()[initial.equations.currents] < np.inf
    if not used.any() or not (first.failure or _has_open_direction(initial, first, used)):
        return first
    optima = _Optima(initial, used, limits)
    if not first.failure:
        optima.try_from(first.state)
    has_generation = initial.model.ratings.feeds.any()
    for hour in (_NIGHT, _NOON, _DAWN) if has_generation else (_NIGHT, _UNLISTED_GENERATION):
        optima.try_from(_state_at(initial, hour))
    best = likeliest(optima.fits)
    count = len(optima.fits)
    if not best.failure:
        for state in _reversals(best):
            optima.try_from(state)
    if len(optima.fits) > count:
        best = likeliest(optima.fits)
    return first if best.failure else best


def _rivals(
    model: GaussianModel, readings: Readings, state: Floats, limits: Iteration
) -> list[Alternative]:
    """Return the other optima that the search finds, relative to the optimum at this state."""
    initial = linear_fit(model, readings)
    first = nonlinear_fit(initial, limits, state)
    best = _searched(initial, first, limits)
    if best is first or first.failure:
        return []
    change = best.state - first.state
    others = [other._replace(change=other.change + change) for other in best.alternatives]
    return [Alternative(1 - sum(other.probability for other in others), change), *others]


def fit_with_currents(initial: Fit, limits: Iteration, start: Floats | None) -> Fit:
    """Run `nonlinear_fit`, and return the likeliest fit over the directions of the currents.

    Where single reversals lead there, the full search waits until error bars ask for its rivals.
    """
    knows_the_levels = _knows_the_levels(initial)
    first = nonlinear_fit(initial, limits, start)
    if not initial.model.terms.prior:
        return first
    fit = _by_single_reversals(initial, first, limits) if knows_the_levels else None
    if fit is None:
        return _searched(initial, first, limits)
    fit.rivals = partial(_rivals, fit.model, fit.readings, fit.state, limits)
    return fit
