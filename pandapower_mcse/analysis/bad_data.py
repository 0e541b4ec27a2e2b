"""Finds wrong readings, and tests the fit.

A reading's normalised residual is its distance, in standard deviations, from what all else
predicts. Only where some are large do the suspects have to compete.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.special

from ..estimation.fit import Fit
from ..estimation.fitting import learn, sceptical_fit, with_currents
from ..estimation.heavy_tails import reweighted
from ..estimation.optima import best_fit
from ..grid.configuration import Readings
from ..grid.newton import Iteration
from ..grid.set_points import INFEED_ANGLE, REFERENCE_ANGLE, REGULATOR, SOURCE
from ..linalg.arrays import Bools, Floats
from ..prior.learning import expected
from .suspects import SOURCE_RANGE, Doubt, Suspects, are_merely_unusual
from .uncertainty import Posterior

_LEAST_THRESHOLD, _FALSE_ALARMS = 3.5, 0.02  # the latter for a whole table of good readings
_MOST_ROUNDS = 12  # of fitting again without the readings found
GIVEN_WAY = 4.0  # the variance of a class factor that is some four standard deviations out
TELLING = 1e-10  # the least share of a reading's variance that its residual must have
EXACT = 1e-14  # a variance below this, relative to the value, claims no noise at all
AGAINST = 3  # standard deviations that a meter may read against its injection's direction
_PASSES = 0.01


class GoodnessOfFit(NamedTuple):
    """The chi-square test of readings and prior together. It is passed if p_value >= 0.01."""

    chi2: float
    degrees_of_freedom: int
    p_value: float
    passed: bool

    @classmethod
    def of(cls, chi2: float, freedom: int, p_value: float | None = None) -> "GoodnessOfFit":
        if p_value is None:
            p_value = float(scipy.special.chdtrc(freedom, chi2)) if freedom > 0 else 1.0
        return cls(chi2, max(freedom, 0), p_value, p_value >= _PASSES)


class Screening(NamedTuple):
    bad: Bools
    normalized: Floats
    fit: Fit  # without the bad readings, and with the injections that are unusual widened
    test: GoodnessOfFit  # of that fit before the widening
    doubts: tuple[Doubt, ...] = ()


def _against_the_rest(fit: Fit, readings: Readings, which: Bools) -> Floats:
    """Normalised residuals of readings that the fit has left out."""
    equations = fit.equations
    residual = fit.residual()[equations.readings][which]
    variance = Posterior(fit).variance(equations.quantities.take(which))
    return residual / np.sqrt(variance + equations.variance(readings)[equations.readings][which])


def normalized_residuals(fit: Fit) -> tuple[Floats, Floats]:
    """And their variances' inverses. Both are 0 for a reading too precise or too lonely to tell."""
    rows = np.arange(fit.equations.readings.start, fit.equations.readings.stop)
    multipliers = fit.all_multipliers()[rows]
    spread = fit.multiplier_covariances(rows[:, None]).ravel()
    spread[~(spread * np.minimum(fit.variance[rows], 1e100) > TELLING)] = 0
    return multipliers / np.sqrt(np.where(spread > 0, spread, np.inf)), spread


def _looks_ordinary(fit: Fit, normalized: Floats, threshold: float) -> bool:
    equations, ratings = fit.equations, fit.model.ratings
    unit, reading = equations.direct_cell // 2, equations.direct
    value, variance = fit.readings.value[reading], fit.variance[equations.readings]
    surprise = np.abs(normalized)
    surprise[reading] *= np.sqrt(np.maximum(fit.prior.variance[2 * unit], 1))
    against = ratings.direction[unit] * value * (equations.direct_cell % 2 == 0)
    backwards = against > AGAINST * np.sqrt(variance[reading])
    exact = variance < EXACT * (1 + fit.readings.value**2)
    if (np.abs(normalized) > threshold).any() or backwards.any():
        return False
    odd = np.flatnonzero(surprise > threshold)
    return not exact.any() and (not len(odd) or are_merely_unusual(fit, odd))


def unscreened(fit: Fit) -> Screening:
    nothing = np.zeros(len(fit.readings.value))
    test = GoodnessOfFit.of(np.nan, 0, 1.0) if fit.failure else goodness_of_fit(fit)
    return Screening(nothing > 0, nothing, fit, test)


def _gave_way(fit: Fit) -> bool:
    """A gross error may leave no power flow, or be explained away by a whole class of loads."""
    return bool(fit.failure or (fit.prior.variance[fit.prior.mean.size :] > GIVEN_WAY).any())


def _with_all(clean: Fit, readings: Readings) -> Fit:
    """All readings, on the linearisation and with the class factors of a fit without some."""
    fit, equations = replace(clean, readings=readings, variance_factor=1.0), clean.equations
    learn(fit)
    fit.set_points = fit.model.set_point_variances(readings)[0]
    kept = equations.held.kind > SOURCE
    fit.set_points[kept] = clean.set_points[kept]
    fit.solve(clean.linear, with_currents(fit, clean.linear, fit.stated_variance()))
    return fit


def alarm_threshold(readings: Readings, steps: int = 1) -> float:
    count = max(int(np.count_nonzero(readings.variance < np.inf)), 1) * steps
    return max(_LEAST_THRESHOLD, -float(scipy.special.ndtri(_FALSE_ALARMS / 2 / count)))


def screen(fit: Fit, limits: Iteration, steps: int = 1) -> Screening:
    """`steps` is how many tables like this one the false alarms are counted over."""
    readings, model = fit.readings, fit.model
    threshold = alarm_threshold(readings, steps)
    bad, verified = np.zeros(len(readings.value), bool), False
    if not _gave_way(fit):
        normalized, test = normalized_residuals(fit)[0], goodness_of_fit(fit)
        if test.passed and _looks_ordinary(fit, normalized, threshold):
            return Screening(bad, normalized, fit, test)
    for _ in range(_MOST_ROUNDS):
        suspects = Suspects(sceptical_fit(fit) if _gave_way(fit) else fit)
        rest, found = suspects.identify(threshold)
        normalized, before, bad[found] = rest.normalized, bad.copy(), True
        doubts = suspects.doubts
        if not len(found) and bad.any() and not fit.failure:
            # The first verdicts came from a state that the faults had distorted.
            suspects, verified = Suspects(_with_all(fit, readings)), True
            found, doubts = suspects.identify(threshold)[1], suspects.doubts
            bad = np.isin(np.arange(len(bad)), found)
        if np.array_equal(bad, before):
            break
        fit = best_fit(model, readings.without(bad), limits)
        if verified:
            break
    if fit.failure:
        return unscreened(fit)._replace(bad=bad, normalized=normalized)
    if bad.any():
        normalized[bad] = _against_the_rest(fit, readings, bad)
    test = goodness_of_fit(fit)
    surprised = not test.passed or (np.abs(normalized[~bad]) > threshold).any()
    widened = reweighted(fit, limits, injections=True) if surprised else fit
    alternatives = (*widened.alternatives, *(one.alternative for one in doubts))
    return Screening(
        bad, normalized, replace(widened, alternatives=alternatives), test, tuple(doubts)
    )


def checkable(fit: Fit) -> Bools:
    """The readings that others predict: without the prior's help, or for a voltage with it."""
    equations, system = fit.equations, fit.model.system(all_augmented=True)
    rows = np.arange(equations.height)[equations.readings]
    variance = fit.variance.copy()
    variance[equations.set_points][equations.held.kind == REGULATOR] = np.inf
    variance[equations.slack_rows] = SOURCE_RANGE**2
    precision = []
    for widening in 1.0, 1e4:
        fit.model.load(system, fit.linear, variance, fit.prior, widening)
        precision.append(np.maximum(system.multiplier_covariances(rows[:, None]).ravel(), 0))
    own = variance[rows]
    bounded = equations.is_voltage & (precision[0] * (np.minimum(own, 1) + 0.02**2) > 1)
    independent = ~equations.is_voltage & (precision[1] > 0.05 * precision[0])
    return (own < np.inf) & (bounded | independent)


def goodness_of_fit(fit: Fit) -> GoodnessOfFit:
    equations = fit.equations
    used = fit.variance[equations.readings.start : equations.set_points.stop]
    rows = equations.readings.start + ((used > 0) & (used < np.inf)).nonzero()[0]
    if fit.model.assumptions.prior:
        # The prior's rows and the power flow settle all variables but these.
        kind, held = equations.held.kind, fit.variance[equations.set_points]
        is_angle = (kind == INFEED_ANGLE) | (kind == REFERENCE_ANGLE)
        return GoodnessOfFit.of(
            fit.cost(),
            len(rows) - int(np.count_nonzero((kind == SOURCE) | (is_angle & (held > 0)))),
        )
    # Readings less unknowns is the trace of the residuals' sensitivity matrix.
    fit.load(system := fit.model.system(all_augmented=True), fit.linear, fit.variance)
    trace = system.multiplier_covariances(rows[:, None]).ravel() @ fit.variance[rows]
    return GoodnessOfFit.of(float(np.sum(fit.misfit() ** 2)), round(float(trace)))


def predictions(screening: Screening, readings: Readings) -> Readings:
    """What all else says of each reading. A meter on one injection is held against its prior."""
    fit = screening.fit
    equations, (normalized, precision) = fit.equations, normalized_residuals(fit)
    variance = 1 / np.maximum(precision, 1e-100)
    value = readings.value - normalized * np.sqrt(variance)
    if (out := screening.bad).any():
        value[out] = (readings.value - fit.residual()[equations.readings])[out]
        rows = fit.linear.jacobian.take(equations.readings.start + np.flatnonzero(out))
        variance[out] = fit.factorised().variances(rows) + readings.variance[out]
    value[equations.direct] = -expected(fit.prior, fit.factors).ravel()[equations.direct_cell]
    variance[equations.direct] = fit.prior.whitening[equations.direct_cell // 2, 0, 0] ** -2
    return Readings(value, variance)
