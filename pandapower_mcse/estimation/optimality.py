"""Tells whether the Gaussian fit's mean is the optimum of (4), as the calibration intends.

With Y the whitened deviations, D_col is the root of Y'Y at trace 1. Then R_1(Z) is |Y|^2, and with
lam = 1 / (2 rho) the conditions of (4) are those of the fit. They are checked here, apart from
whichever solver found the fit.
"""

import math
from typing import NamedTuple

import numpy as np

from ..completion.matrix import LEAST_MISFIT, WEAKEST_COLUMN
from ..linalg.arrays import Floats, compiled
from .gaussian import Fit

_TOLERANCE = 1e-7  # of each condition, as a share of the terms that it sums


class Optimum(NamedTuple):
    lam: float
    objective: float
    squared_misfit: float  # of the readings
    residual: Floats

    @classmethod
    def of(cls, fit: Fit, residuals: Floats, misfit: float, penalty: float) -> "Optimum":
        """From what `conditions` has found."""
        rows, rho = fit.equations.readings, math.sqrt(misfit)
        lam, residual = (
            1 / (2 * math.hypot(rho, LEAST_MISFIT) * fit.variance_factor),
            residuals[rows],
        )
        return cls(
            lam, rho + lam * penalty, float(residual @ (residual / fit.variance[rows])), residual
        )


@compiled
def conditions(
    problem: tuple,
    solved: tuple,
    layout: tuple,
    prior: tuple,
    scale: float,
    sums: Floats,
    residuals: Floats,
) -> tuple[bool, float, float]:
    """Whether each residual is its variance times its multiplier, and the gradient vanishes; then
    rho^2 and R_1(Z). `sums` is scratch space of zeros, and `residuals` is filled.
    """
    (indptr, columns, values, target, variance, start), (state, factors, multipliers) = (
        problem,
        solved,
    )
    (augmented, terms, weights, island), (mean, basis, whitening, prior_variance) = layout, prior
    holds, at, misfit, pp, pq, qq = True, np.uint64, 0.0, 0.0, 0.0, 0.0
    for r in range(len(target)):
        residual, size, multiplier = target[r], abs(target[r]), multipliers[r]
        for e in range(indptr[r], indptr[r + 1]):
            j = at(columns[at(e)])
            term = values[at(e)] * (state[j] - start[j])
            # The step is known only as well as the state is.
            residual, size = (
                residual - term,
                size + abs(term) + 1e-8 * abs(values[at(e)] * state[j]),
            )
        residuals[r] = residual
        if variance[r] == math.inf:
            continue
        if variance[r] > 0:
            misfit += residual * residual / variance[r]
            if multiplier == 0.0 and not augmented[r]:
                multiplier = residual / variance[r]
        holds &= abs(residual - variance[r] * multiplier) <= _TOLERANCE * size + 1e-12
        for e in range(indptr[r], indptr[r + 1]):
            j, term = at(columns[at(e)]), values[at(e)] * multiplier
            sums[j, 0] += term
            sums[j, 1] += abs(term)
    count = basis.shape[2]
    for i in range(len(mean)):
        p, q = -mean[i, 0], -mean[i, 1]
        for t in range(weights.shape[1]):
            p, q = (
                p + weights[i, t] * state[terms[i, t, 0]],
                q + weights[i, t] * state[terms[i, t, 1]],
            )
        for f in range(count):
            factor = factors[island[i] * count + f]
            p, q = p - basis[i, 0, f] * factor, q - basis[i, 1, f] * factor
        p, q = whitening[i, 0, 0] * p, whitening[i, 1, 0] * p + whitening[i, 1, 1] * q
        first, second = p / prior_variance[2 * i], q / prior_variance[2 * i + 1]
        pp, qq = pp + p * first, qq + q * second
        pq += p * q / math.sqrt(prior_variance[2 * i] * prior_variance[2 * i + 1])
        for t in range(weights.shape[1]):
            for c in range(2):
                term = (
                    (whitening[i, 0, c] * first + whitening[i, 1, c] * second)
                    * weights[i, t]
                    / scale
                )
                sums[terms[i, t, c], 0] -= term
                sums[terms[i, t, c], 1] += abs(term)
    for c in range(len(sums)):
        holds &= abs(sums[c, 0]) <= _TOLERANCE * (sums[c, 1] + 1.0)
    weaker = (pp + qq - math.sqrt((pp - qq) * (pp - qq) + 4 * pq * pq)) / 2
    return holds, misfit, pp + qq - (weaker if weaker < WEAKEST_COLUMN * (pp + qq) else 0.0)


def optimum_at(fit: Fit) -> Optimum | None:
    equations, linear, prior = fit.equations, fit.linear, fit.prior
    residual = np.empty(equations.height)
    holds, misfit, penalty = conditions(
        (*linear.jacobian, linear.residual, fit.variance, linear.state),
        (fit.state, fit.factors, fit.multipliers),
        (equations.augmented, equations.prior_columns, equations.prior_weights, prior.island),
        (*prior[:3], prior.variance), fit.variance_factor, np.zeros((equations.width, 2)), residual,
    )  # fmt: skip
    return Optimum.of(fit, residual, misfit, penalty) if holds else None
