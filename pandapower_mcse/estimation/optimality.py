"""Tells whether the Gaussian fit's mean is the optimum of (4), as the calibration intends.

With Y the whitened deviations, D_col is the root of Y'Y at trace 1. Then R_1(Z) is |Y|^2, and with
lam = 1 / (2 rho) the conditions of (4) are those of the fit. They are checked here, apart from
whichever solver found the fit.
"""

import math
from typing import NamedTuple

import numpy as np

from ..completion.matrix import WEAKEST_COLUMN, lam_of_fit
from ..grid.equations import Linearised
from ..linalg.arrays import Floats, Ints
from ..linalg.compiling import compiled
from ..prior.learning import Prior
from .fit import Fit

_TOLERANCE = 1e-7  # of each condition, as a share of the terms that it sums


class Optimum(NamedTuple):
    """The value of the paper's model (4) at the fit's mean."""

    lam: float
    objective: float
    squared_misfit: float  # of the readings
    residual: Floats


@compiled
def _add_penalty(
    prior: Prior,
    columns: Ints,
    weights: Floats,
    state: Floats,
    factors: Floats,
    variance_factor: float,
    gradient: Floats,
) -> tuple[float, float, float]:
    """Return the upper triangle of Y'Y.

    `gradient` is (state, 2): each entry, and the summed sizes of its terms.
    """
    count = prior.basis.shape[2]
    pp = pq = qq = 0.0
    for i in range(len(columns)):
        p = -prior.mean[i, 0]
        q = -prior.mean[i, 1]
        for f in range(count):
            p -= prior.basis[i, 0, f] * factors[prior.island[i] * count + f]
            q -= prior.basis[i, 1, f] * factors[prior.island[i] * count + f]
        for term in range(weights.shape[1]):
            p += weights[i, term] * state[columns[i, term, 0]]
            q += weights[i, term] * state[columns[i, term, 1]]
        whitening = prior.whitening[i]
        along = whitening[0, 0] * p
        across = whitening[1, 0] * p + whitening[1, 1] * q
        first = along / prior.variance[2 * i]
        second = across / prior.variance[2 * i + 1]
        pp += along * first
        pq += along * across / math.sqrt(prior.variance[2 * i] * prior.variance[2 * i + 1])
        qq += across * second
        for term in range(weights.shape[1]):
            weight = -weights[i, term] / variance_factor
            for j in range(2):
                a = weight * first * whitening[0, j]
                b = weight * second * whitening[1, j]
                gradient[columns[i, term, j], 0] += a + b
                gradient[columns[i, term, j], 1] += abs(a) + abs(b)
    return pp, pq, qq


@compiled
def _misfit_if_optimal(
    linear: Linearised,
    variances: Floats,
    state: Floats,
    multipliers: Floats,
    gradient: Floats,
    residuals: Floats,
) -> float:
    """Return rho^2, if each residual is its variance times its multiplier and the gradient is 0.

    Else -1. It fills `residuals`. `gradient` comes with the penalty's part.
    """
    indptr, columns, values = linear.jacobian
    at = np.uint64  # spares the test for negative indices
    holds = True
    misfit = 0.0
    for r in range(len(residuals)):
        variance = variances[r]
        multiplier = multipliers[r] if variance < math.inf else 0.0
        residual = linear.residual[r]
        terms = abs(residual)
        for e in range(indptr[r], indptr[r + 1]):
            j = at(columns[at(e)])
            slope = values[at(e)]
            term = slope * (state[j] - linear.state[j])
            residual -= term
            # The step is known only as well as the state is.
            terms = terms + abs(term) + 1e-8 * abs(slope * state[j])
            gradient[j, 0] += slope * multiplier
            gradient[j, 1] += abs(slope * multiplier)
        residuals[r] = residual
        if variance < math.inf:
            misfit += residual * residual / variance if variance > 0 else 0.0
            holds &= abs(residual - variance * multiplier) <= _TOLERANCE * terms + 1e-12
    for column in range(len(gradient)):
        holds &= abs(gradient[column, 0]) <= _TOLERANCE * (gradient[column, 1] + 1.0)
    return misfit if holds else -1.0


def optimum_at(fit: Fit) -> Optimum | None:
    """Return the value of (4) at the fit's mean, or None if that mean is not its optimum."""
    equations = fit.equations
    gradient = np.zeros((equations.width, 2))
    pp, pq, qq = _add_penalty(
        fit.prior,
        equations.prior_columns,
        equations.prior_weights,
        fit.state,
        fit.factors,
        fit.variance_factor,
        gradient,
    )
    residuals = np.empty(equations.height)
    misfit = _misfit_if_optimal(
        fit.linear, fit.variance, fit.state, fit.multipliers, gradient, residuals
    )
    if misfit < 0:
        return None
    rho = math.sqrt(misfit)
    penalty = pp + qq
    weaker = (pp + qq - math.hypot(pp - qq, 2 * pq)) / 2
    if weaker < WEAKEST_COLUMN * penalty:  # that direction is counted to M0
        penalty -= weaker
    lam = lam_of_fit(rho, fit.variance_factor)
    residual = residuals[equations.readings]
    squared_misfit = float(residual.dot(residual / fit.variance[equations.readings]))
    return Optimum(lam, rho + lam * penalty, squared_misfit, residual)
