"""Tells whether the Gaussian fit's mean is the optimum of (4), as the calibration intends.

With Y the whitened deviations, D_col is the root of Y'Y at trace 1. Then R_1(Z) is |Y|^2, and with
lam = 1 / (2 rho) the conditions of (4) are those of the fit. They are checked here, apart from
whichever solver found the fit.
"""

import math
from typing import NamedTuple

import numpy as np

from ..completion.matrix import WEAKEST_COLUMN, lam_of_fit
from ..grid.equations import Equations
from ..linalg.arrays import Bools, Floats, Ints
from ..linalg.compiling import compiled
from .fit import Fit

_TOLERANCE = 1e-7  # of each condition, as a share of the terms that it sums


class Optimum(NamedTuple):
    """Model (4) at the fit's mean."""

    lam: float
    objective: float
    squared_misfit: float  # of the readings
    residual: Floats

    @classmethod
    def of(
        cls, fit: Fit, residuals: Floats, misfit: float, gram: tuple[float, float, float]
    ) -> "Optimum":
        """From all rows' residuals, rho^2, and the upper triangle of Y'Y."""
        pp, pq, qq = gram
        rho = math.sqrt(misfit)
        penalty = pp + qq
        weaker = (pp + qq - math.hypot(pp - qq, 2 * pq)) / 2
        if weaker < WEAKEST_COLUMN * penalty:  # that direction is counted to M0
            penalty -= weaker
        lam = lam_of_fit(rho, fit.variance_factor)
        rows = fit.equations.readings
        residual = residuals[rows]
        squared_misfit = float(residual @ (residual / fit.variance[rows]))
        return cls(lam, rho + lam * penalty, squared_misfit, residual)


@compiled
def conditions(
    problem: tuple[Ints, Ints, Floats, Floats, Floats, Floats],
    solved: tuple[Floats, Floats, Bools],
    gradient: Floats,
    size: Floats,
    residuals: Floats,
) -> tuple[bool, float]:
    """Whether each residual is its variance times its multiplier, and the gradient vanishes.

    Also returns rho^2, and fills `residuals`. `gradient` comes with the penalty's part, and `size`
    with the size of that one's terms. `problem` has the form that the sweeps take.
    """
    indptr, columns, values, target, variances, start = problem
    state, multipliers, augmented = solved
    at = np.uint64  # spares the test for negative indices
    holds = True
    misfit = 0.0
    for r in range(len(target)):
        entries = range(indptr[r], indptr[r + 1])
        residual = target[r]
        terms = abs(residual)
        for e in entries:
            j = at(columns[at(e)])
            term = values[at(e)] * (state[j] - start[j])
            residual -= term
            # The step is known only as well as the state is.
            terms = terms + abs(term) + 1e-8 * abs(values[at(e)] * state[j])
        residuals[r] = residual
        variance = variances[r]
        multiplier = multipliers[r]
        if variance == math.inf:
            continue
        if variance > 0:
            misfit += residual * residual / variance
            if multiplier == 0.0 and not augmented[r]:
                multiplier = residual / variance
        holds &= abs(residual - variance * multiplier) <= _TOLERANCE * terms + 1e-12
        for e in entries:
            j = at(columns[at(e)])
            term = values[at(e)] * multiplier
            gradient[j] += term
            size[j] += abs(term)
    for column in range(len(size)):
        holds &= abs(gradient[column]) <= _TOLERANCE * (size[column] + 1.0)
    return holds, misfit


def _by_column(equations: Equations, weights: Floats, terms: Floats) -> Floats:
    """Adds the terms of each injection's two prior rows into the columns of the state."""
    values = weights[..., None] * (terms[:, :1] + terms[:, 1:])
    summed = np.bincount(equations.prior_columns.ravel(), values.ravel(), equations.width)
    return summed.astype(float, copy=False)  # without any injection, NumPy counts in integers


def optimum_at(fit: Fit) -> Optimum | None:
    """The value of (4) at the fit's mean, or None if that is not its optimum."""
    equations = fit.equations
    linear = fit.linear
    prior = fit.prior
    std = np.sqrt(prior.variance[: prior.mean.size]).reshape(-1, 2)
    y = fit.deviations()[: std.size].reshape(-1, 2) / std
    terms = (y / (-fit.variance_factor * std))[..., None] * prior.whitening
    gradient = _by_column(equations, equations.prior_weights, terms)
    size = _by_column(equations, np.abs(equations.prior_weights), np.abs(terms))
    problem = (*linear.jacobian, linear.residual, fit.variance, linear.state)
    solved = (fit.state, fit.multipliers, equations.augmented)
    residuals = np.empty(equations.height)
    holds, misfit = conditions(problem, solved, gradient, size, residuals)
    if not holds:
        return None
    (pp, pq), (_, qq) = (y.T @ y).tolist()
    return Optimum.of(fit, residuals, misfit, (pp, pq, qq))
