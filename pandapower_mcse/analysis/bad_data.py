"""Finds wrong readings by their normalised residuals, with the prior as a rival suspect.

A reading's normalised residual is its distance, in standard deviations, from what all else
predicts. The prior's rows have such residuals too. Where one of them explains a conflict as well
as the reading does, the load is taken to be unusual, and the reading to be right.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from ..estimation.fitting import linear_fit, nonlinear_fit
from ..estimation.gaussian import Fit
from ..grid.configuration import Readings
from ..grid.equations import SLACK_RELEASED
from ..grid.newton import Iteration
from ..grid.quantities import ACTIVE
from ..linalg.arrays import Bools, Floats, Ints
from .uncertainty import Posterior

_LEAST_THRESHOLD, _FALSE_ALARMS = 3.5, 0.02  # the latter for a whole table of good readings
# By how much a squared residual must exceed the prior's best for the reading to take the blame.
_MARGIN_POWER, _MARGIN_VOLTAGE, _MARGIN_REVERSED = 6.0, -2.0, -6.0
_UPDATES, _ROUNDS = 30, 100  # removals between two fits, and fits


class Screening(NamedTuple):
    bad: Bools
    normalized: Floats
    fit: Fit  # without the bad readings


class GoodnessOfFit(NamedTuple):
    """The chi-square test of readings and prior together. It is passed if p_value >= 0.01."""

    chi2: float
    degrees_of_freedom: int
    p_value: float
    passed: bool


def _margins(fit: Fit) -> Floats:
    equations = fit.equations
    injections, quantities = equations.injections, equations.quantities
    direction = np.zeros(injections.size + 1)
    direction[injections.non_slack] = fit.model.ratings.direction
    direct = (quantities.kind == ACTIVE) & (quantities.terminal < 0) & (quantities.summed == 1)
    reversed_ = direct & (direction[quantities.first] * fit.readings.value > 0)
    margin = np.where(reversed_, _MARGIN_REVERSED, _MARGIN_POWER)
    return np.where(equations.is_voltage, _MARGIN_VOLTAGE, margin)


class _Suspects:
    """The readings, then the prior's rows. Leaving one out is a rank-1 update of the others."""

    def __init__(self, fit: Fit) -> None:
        equations = fit.equations
        self._system = system = fit.model.system(all_augmented=True)
        # Of two voltages that disagree, the one nearer to the set point is the likelier.
        variance, slacks = fit.variance.copy(), equations.slack_rows
        variance[slacks] = np.minimum(variance[slacks], SLACK_RELEASED**2)
        target = fit.load(system, fit.linear, variance)
        self._count, self._height = len(fit.readings.value), len(target)
        every = np.arange(len(target))
        self._rows = np.concatenate((every[equations.readings], every[equations.height :]))
        self._multipliers = system.solve(target)[1][self._rows]
        self._spread = system.multiplier_variances(self._rows)
        self._spread[system.variance[self._rows] == np.inf] = 0
        # Below this, what is left of a spread is rounding noise.
        self._floor = 1e-6 * self._spread
        self._margin = _margins(fit)
        self._updates: list[Floats] = []

    def _all_normalized(self) -> Floats:
        return self._multipliers / np.sqrt(
            np.where(self._spread > self._floor, self._spread, np.inf)
        )

    @property
    def normalized(self) -> Floats:
        return self._all_normalized()[: self._count]

    def _leave_out(self, suspect: int) -> None:
        target = np.zeros(self._height)
        target[self._rows[suspect]] = 1
        column = self._system.solve(target)[1][self._rows]
        for update in self._updates:
            column -= update * update[suspect]
        if column[suspect] > 0:
            update = column / np.sqrt(column[suspect])
            self._multipliers -= update * self._multipliers[suspect] / update[suspect]
            self._spread -= update**2
            self._updates.append(update)
        self._spread[suspect] = 0

    def identify(self, threshold: float, most: int) -> Ints:
        found: list[int] = []
        while len(found) < most and len(self._updates) < 10 * _UPDATES:
            squared = self._all_normalized() ** 2
            worst = int(np.argmax(squared[: self._count]))
            if not squared[worst] > threshold**2:
                break
            rival = np.append(squared[self._count :], 0)
            if rival.max() > max(squared[worst] - self._margin[worst], 0):
                self._leave_out(self._count + int(np.argmax(rival)))
            else:
                self._leave_out(worst)
                found.append(worst)
        return np.array(found, np.int64)


def _against_the_rest(fit: Fit, readings: Readings, which: Bools) -> Floats:
    """Normalised residuals of readings that the fit has left out."""
    equations = fit.equations
    residual = fit.residual()[equations.readings][which]
    variance = Posterior(fit).variance(equations.quantities.take(which))
    return residual / np.sqrt(variance + equations.variance(readings)[equations.readings][which])


def screen(fit: Fit, limits: Iteration) -> Screening:
    readings = fit.readings
    used = readings.variance < np.inf
    threshold = max(_LEAST_THRESHOLD, -scipy.special.ndtri(_FALSE_ALARMS / 2 / max(used.sum(), 1)))
    bad, readmitted = np.zeros((2, len(used)), bool)
    for _ in range(_ROUNDS):
        # Where a gross error leaves no power flow, the first linearisation has to find it.
        suspects = _Suspects(linear_fit(fit.model, fit.readings) if fit.failure else fit)
        found = suspects.identify(threshold, 1 if fit.failure else _UPDATES)
        normalized = suspects.normalized
        bad[found] = True
        if not len(found):
            if fit.failure or not bad.any():
                break
            normalized[bad] = _against_the_rest(fit, readings, bad)
            consistent = bad & ~readmitted & (np.abs(normalized) < threshold)
            if not consistent.any():
                break
            bad, readmitted = bad & ~consistent, readmitted | consistent
        fit = nonlinear_fit(
            linear_fit(fit.model, readings.without(bad), float(fit.prior_variance)), limits
        )
    return Screening(bad, normalized, fit)


def checkable(fit: Fit) -> Bools:
    """The readings that others predict: without the prior's help, or for a voltage with it."""
    equations, system = fit.equations, fit.model.system(all_augmented=True)
    rows = np.arange(equations.height)[equations.readings]
    variance = fit.variance.copy()
    variance[equations.set_points] = np.inf
    variance[equations.slack_rows] = SLACK_RELEASED**2
    precision = []
    for widening in 1.0, 1e4:
        fit.model.load(system, fit.linear, variance, fit.prior, widening)
        precision.append(system.multiplier_variances(rows))
    own = variance[rows]
    bounded = equations.is_voltage & (precision[0] * (np.minimum(own, 1) + 0.02**2) > 1)
    independent = ~equations.is_voltage & (precision[1] > 0.05 * precision[0])
    return (own < np.inf) & (bounded | independent)


def goodness_of_fit(fit: Fit) -> GoodnessOfFit:
    equations, chi2 = fit.equations, fit.cost()
    # The prior's rows and the power flow settle all variables but the slacks' magnitudes.
    counted = fit.variance[equations.readings.start : equations.set_points.stop] < np.inf
    freedom = int(np.count_nonzero(counted)) - len(equations.slack_rows)
    p_value = float(scipy.special.chdtrc(freedom, chi2)) if freedom > 0 else 1.0
    return GoodnessOfFit(chi2, max(freedom, 0), p_value, p_value >= 0.01)
