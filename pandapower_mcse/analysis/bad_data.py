"""Finds wrong readings.

A reading's normalised residual is its distance, in standard deviations, from what all else
predicts. Only where some are large do the suspects have to compete.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.special

from ..estimation.fit import Fit
from ..estimation.fitting import learn, sceptical_fit, with_currents, with_learned_model
from ..estimation.heavy_tails import reweighted
from ..estimation.optima import best_fit
from ..grid.configuration import Readings
from ..grid.newton import Iteration
from ..grid.quantities import ACTIVE
from ..grid.set_points import SOURCE
from ..linalg.arrays import Bools, Floats, marked
from .fit_test import GoodnessOfFit, goodness_of_fit
from .residuals import against_the_rest, normalized_residuals
from .suspects import Ambiguity, Suspects, are_merely_unusual

_LEAST_THRESHOLD = 3.5  # standard deviations
_FALSE_ALARMS = 0.02  # the probability of one in a whole table of good readings
_MOST_ROUNDS = 12  # of fitting again without the readings found
GIVEN_WAY = 4.0  # the variance of a class factor that is some four standard deviations out
_EXACT = 1e-14  # a variance below this, relative to the value, claims no noise at all
_AGAINST = 3  # standard deviations that a meter may read against its injection's direction


class Screening(NamedTuple):
    """The outcome of the bad-data search: the flagged readings, and the fit without them."""

    bad: Bools
    normalized: Floats
    fit: Fit  # without the bad readings, and with the injections that are unusual widened
    test: GoodnessOfFit  # of that fit before the widening
    ambiguities: tuple[Ambiguity, ...] = ()


def unscreened(fit: Fit) -> Screening:
    """Return a screening that flags nothing, for a fit that has failed or is taken as it is."""
    count = len(fit.readings.value)
    test = GoodnessOfFit.of(np.nan, 0, 1.0) if fit.failure else goodness_of_fit(fit)
    return Screening(np.zeros(count, bool), np.zeros(count), fit, test)


@lru_cache
def _threshold_among(count: int) -> float:
    return max(_LEAST_THRESHOLD, -float(scipy.special.ndtri(_FALSE_ALARMS / 2 / count)))


def alarm_threshold(readings: Readings, steps: int = 1) -> float:
    """Return the normalised residual that sound readings hardly reach in `steps` such tables."""
    return _threshold_among(max(int(np.count_nonzero(readings.used)), 1) * steps)


def _stands_out(fit: Fit, normalized: Floats, threshold: float) -> bool:
    """Tell whether any reading is far off, claims no noise, or has an unexpected sign."""
    direct = fit.equations.direct
    value = fit.readings.value
    variance = fit.variance[fit.equations.readings]
    is_odd = (np.abs(normalized) > threshold) | (variance < _EXACT * (1 + value**2))
    against = fit.model.ratings.direction[direct.cell // 2] * value[direct.reading]
    is_against = against > _AGAINST * np.sqrt(variance[direct.reading])
    return bool(is_odd.any() or is_against[direct.cell % 2 == ACTIVE].any())


def _looks_ordinary(fit: Fit, normalized: Floats, threshold: float) -> bool:
    """Tell whether no reading stands out, so that no suspects need to compete."""
    direct = fit.equations.direct
    if _stands_out(fit, normalized, threshold):
        return False
    # An injection whose variance has grown would hide its meter's error.
    residual = normalized[direct.reading]
    is_surprising = residual * residual * fit.prior.variance[direct.cell] > threshold**2
    return not np.count_nonzero(is_surprising) or are_merely_unusual(
        fit, direct.reading[is_surprising]
    )


def _gave_way(fit: Fit) -> bool:
    """Tell whether a gross error may have broken the fit, or shifted a whole class of loads."""
    return bool(fit.failure or np.count_nonzero(fit.prior.factor_variance > GIVEN_WAY))


def _with_all(clean: Fit, readings: Readings) -> Fit:
    """Return a fit of all readings, at the linearisation and class factors of the `clean` fit."""
    fit = replace(clean, readings=readings, variance_factor=1.0)
    learn(fit)
    is_source = clean.equations.set_point_list.kind == SOURCE
    anew = fit.model.set_points.variances(readings).for_estimate
    fit.set_point_variance = np.where(is_source, anew, clean.set_point_variance)
    fit.solve(clean.linear, with_currents(fit, clean.linear, fit.stated_variance()))
    return fit


def _without_wrong_readings(fit: Fit, limits: Iteration, threshold: float) -> Screening:
    """Leave out the readings that prove wrong, and fit again, until no further one does."""
    readings = fit.readings
    bad = np.zeros(len(readings.value), bool)
    for _ in range(_MOST_ROUNDS):
        verdicts = Suspects(sceptical_fit(fit) if _gave_way(fit) else fit).identify(threshold)
        normalized = verdicts.normalized
        before = bad
        bad = before | marked(len(bad), verdicts.wrong)
        is_last = not len(verdicts.wrong) and bad.any() and not fit.failure
        if is_last:
            # The first verdicts came from a state that the faults had distorted.
            verdicts = Suspects(_with_all(fit, readings)).identify(threshold)
            bad = marked(len(bad), verdicts.wrong)
        if np.array_equal(bad, before):
            break
        fit = best_fit(fit.model, readings.without(bad), limits)
        if is_last:
            if not fit.failure:  # the residuals so far are those of a fit that is now discarded
                normalized = Suspects(fit).identify(threshold).normalized
            break
    if fit.failure:
        return unscreened(fit)._replace(bad=bad, normalized=normalized)
    if bad.any():
        normalized[bad] = against_the_rest(fit, readings, bad)
    return Screening(bad, normalized, fit, goodness_of_fit(fit), tuple(verdicts.ambiguities))


def screen(fit: Fit, limits: Iteration, steps: int = 1) -> Screening:
    """Flag the wrong readings of a fit, and fit the remaining ones.

    `steps` is how many tables like this one the false alarms are counted over.
    """
    threshold = alarm_threshold(fit.readings, steps)
    if not _gave_way(fit):
        normalized = normalized_residuals(fit).normalized
        test = goodness_of_fit(fit)
        if test.passed and _looks_ordinary(fit, normalized, threshold):
            return Screening(np.zeros(len(normalized), bool), normalized, fit, test)

    screening = _without_wrong_readings(fit, limits, threshold)
    clean = screening.fit
    if clean.failure:
        return screening
    # What no wrong reading explains is put down to unusual injections.
    still_surprising = (np.abs(screening.normalized[~screening.bad]) > threshold).any()
    if still_surprising or not screening.test.passed:
        clean = with_learned_model(reweighted(clean, limits, injections=True), limits)
    alternatives = (
        *clean.alternatives,
        *(ambiguity.alternative for ambiguity in screening.ambiguities),
    )
    return screening._replace(fit=replace(clean, alternatives=alternatives))
