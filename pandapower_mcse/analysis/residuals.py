"""Each reading against what all else predicts of it."""

from typing import NamedTuple

import numpy as np

from ..assumptions.sources import SOURCE_RANGE
from ..estimation.fit import Fit
from ..grid.configuration import Readings
from ..grid.set_points import REGULATOR
from ..linalg.arrays import Bools, Floats
from .uncertainty import Posterior

_TELLING = 1e-10  # the least share of a reading's variance that its residual must have


class Residuals(NamedTuple):
    """The normalised residual of each reading.

    Both fields are 0 for a reading that is too precise or too isolated to be tested.
    """

    normalized: Floats  # its distance from the prediction, in standard deviations
    precision: Floats  # one over that distance's variance


def normalized_residuals(fit: Fit) -> Residuals:
    """Return the normalised residuals of the used readings, from their Lagrange multipliers."""
    rows = fit.equations.readings
    spread = fit.solver.multiplier_variances(rows)
    variance = fit.variance[rows]
    is_telling = (variance < np.inf) & (spread > _TELLING / variance)
    normalized = fit.multipliers[rows] / np.sqrt(np.where(is_telling, spread, np.inf))
    return Residuals(normalized, np.where(is_telling, spread, 0))


def against_the_rest(fit: Fit, readings: Readings, left_out: Bools) -> Floats:
    """Return the normalised residuals of readings that the fit has left out."""
    equations = fit.equations
    residual = fit.reading_residual()[left_out]
    variance = Posterior(fit).variance(equations.quantities.take(left_out))
    return residual / np.sqrt(variance + equations.variance(readings)[equations.readings][left_out])


def checkable(fit: Fit) -> Bools:
    """Return the readings that others predict: without the prior's help,
    or for a voltage with it.
    """
    equations = fit.equations
    rows = np.arange(equations.height)[equations.readings]
    variance = fit.variance.copy()
    variance[equations.set_points][equations.set_point_list.kind == REGULATOR] = np.inf
    variance[equations.slack_rows] = SOURCE_RANGE**2

    def precision(prior_scale: float) -> Floats:
        problem = fit.problem(variance)._replace(scale=prior_scale)
        system = fit.model.factorise(problem, all_augmented=True).system
        return np.maximum(system.multiplier_variances(rows), 0)

    with_prior = precision(1.0)
    without_prior = precision(1e4)
    noise = variance[rows]
    is_bounded = equations.is_voltage & (with_prior * (np.minimum(noise, 1) + 0.02**2) > 1)
    is_independent = ~equations.is_voltage & (without_prior > 0.05 * with_prior)
    return (noise < np.inf) & (is_bounded | is_independent)


def predictions(fit: Fit, residuals: Residuals, readings: Readings, left_out: Bools) -> Readings:
    """Predict each reading from all other data.

    A meter on one injection is held against its prior.
    """
    equations = fit.equations
    variance = 1 / np.maximum(residuals.precision, 1e-100)
    value = readings.value - residuals.normalized * np.sqrt(variance)
    if left_out.any():
        value[left_out] = (readings.value - fit.reading_residual())[left_out]
        rows = fit.linear.jacobian.take(equations.readings.start + np.flatnonzero(left_out))
        variance[left_out] = fit.solver.system.variances(rows) + readings.variance[left_out]
    direct = equations.direct
    value[direct.reading] = -fit.expected_injections().ravel()[direct.cell]
    variance[direct.reading] = fit.prior.whitening[direct.cell // 2, 0, 0] ** -2
    return Readings(value, variance)
