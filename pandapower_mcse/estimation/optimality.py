"""Tells whether the Gaussian fit's mean is the optimum of (4), as the calibration intends.

With Y the whitened deviations, D_col is the root of Y'Y at trace 1. Then R_1(Z) is |Y|^2, and with
lam = 1 / (2 rho) the conditions of (4) are those of the fit. They are checked here, apart from
whichever solver found the fit.
"""

import math
from typing import NamedTuple

import numpy as np

from ..completion.matrix import WEAKEST_COLUMN, lam_of_fit
from ..linalg.arrays import Floats
from ..linalg.compiling import compiled
from .fit import Fit

_TOLERANCE = 1e-7  # of each condition, as a share of the terms that it sums


class Optimum(NamedTuple):
    lam: float
    objective: float
    squared_misfit: float  # of the readings
    residual: Floats

    @classmethod
    def of(
        cls, fit: Fit, residuals: Floats, misfit: float, gram: tuple[float, float, float]
    ) -> "Optimum":
        """From all rows' residuals, rho^2, and the upper triangle of Y'Y."""
        (pp, pq, qq), rows, rho = gram, fit.equations.readings, math.sqrt(misfit)
        weaker = (pp + qq - math.hypot(pp - qq, 2 * pq)) / 2
        penalty = pp + qq - weaker * (weaker < WEAKEST_COLUMN * (pp + qq))
        lam, residual = lam_of_fit(rho, fit.variance_factor), residuals[rows]
        return cls(
            lam, rho + lam * penalty, float(residual @ (residual / fit.variance[rows])), residual
        )


@compiled
def conditions(
    problem: tuple, solved: tuple, gradient: Floats, size: Floats, residuals: Floats
) -> tuple[bool, float]:
    """Whether each residual is its variance times its multiplier, and the gradient vanishes.

    Also returns rho^2, and fills `residuals`. `gradient` comes with the penalty's part, and `size`
    with the size of that one's terms.
    """
    (indptr, columns, values, target, variances, start), (state, multipliers, augmented) = (
        problem,
        solved,
    )
    holds, at, misfit = True, np.uint64, 0.0
    for r in range(len(target)):
        residual, variance, multiplier = target[r], variances[r], multipliers[r]
        terms, entries = abs(residual), range(indptr[r], indptr[r + 1])
        for e in entries:
            j, value = at(columns[at(e)]), values[at(e)]
            term = value * (state[j] - start[j])
            # The step is known only as well as the state is.
            residual, terms = residual - term, terms + abs(term) + 1e-8 * abs(value * state[j])
        residuals[r] = residual
        if variance == math.inf:
            continue
        if variance > 0:
            misfit += residual * residual / variance
            if multiplier == 0.0 and not augmented[r]:
                multiplier = residual / variance
        holds &= abs(residual - variance * multiplier) <= _TOLERANCE * terms + 1e-12
        for e in entries:
            j, term = at(columns[at(e)]), values[at(e)] * multiplier
            gradient[j] += term
            size[j] += abs(term)
    for column in range(len(size)):
        holds &= abs(gradient[column]) <= _TOLERANCE * (size[column] + 1.0)
    return holds, misfit


def optimum_at(fit: Fit) -> Optimum | None:
    equations, linear, prior = fit.equations, fit.linear, fit.prior
    std = np.sqrt(prior.variance[: prior.mean.size]).reshape(-1, 2)
    y = fit.deviations()[: std.size].reshape(-1, 2) / std
    terms = (y / (-fit.variance_factor * std))[..., None] * prior.whitening
    weights, columns = equations.prior_weights[..., None], equations.prior_columns.ravel()
    gradient, size = (
        np.bincount(columns, (weight * (own[:, :1] + own[:, 1:])).ravel(), equations.width).astype(
            float, copy=False
        )
        for weight, own in ((weights, terms), (np.abs(weights), np.abs(terms)))
    )
    problem, residuals = (
        (*linear.jacobian, linear.residual, fit.variance, linear.state),
        np.empty(equations.height),
    )
    holds, misfit = conditions(
        problem, (fit.state, fit.multipliers, equations.augmented), gradient, size, residuals
    )
    (pp, pq), (_, qq) = (y.T @ y).tolist()
    return Optimum.of(fit, residuals, misfit, (pp, pq, qq)) if holds else None
