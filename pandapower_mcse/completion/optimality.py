"""Tells whether a start and its multipliers meet the optimality conditions of (4) already."""

import numpy as np

from ..linalg.arrays import Floats, compiled
from .problem import Matrix, Problem
from .reweighting import Point

_TOLERANCE = 1e-7  # of each condition, as a share of the terms that it sums


@compiled
def _conditions_hold(
    system: tuple, multipliers: Floats, matrix: Matrix, matrix_multipliers: Floats, x: Floats
) -> bool:
    """Each residual is its variance times its multiplier, and the gradient vanishes."""
    (indptr, columns, values), target, variance, augmented = system
    total, size, at = np.zeros(len(x)), np.zeros(len(x)), np.uint64
    for r in range(len(target)):
        if variance[r] == np.inf:
            continue
        residual, terms = target[r], abs(target[r])
        for e in range(indptr[r], indptr[r + 1]):
            residual -= values[at(e)] * x[at(columns[at(e)])]
            terms += abs(values[at(e)] * x[at(columns[at(e)])])
        multiplier = multipliers[r] if augmented[r] else residual / variance[r]
        if not abs(residual - variance[r] * multiplier) <= _TOLERANCE * terms + 1e-12:
            return False
        for e in range(indptr[r], indptr[r + 1]):
            total[at(columns[at(e)])] += values[at(e)] * multiplier
            size[at(columns[at(e)])] += abs(values[at(e)] * multiplier)
    for i in range(len(matrix_multipliers)):
        for j in range(matrix_multipliers.shape[1]):
            for e in range(matrix.columns.shape[1]):
                total[matrix.columns[i, e]] += matrix.slope[i, j, e] * matrix_multipliers[i, j]
                size[matrix.columns[i, e]] += abs(matrix.slope[i, j, e] * matrix_multipliers[i, j])
    for j in range(len(x)):  # noqa: SIM110, as numba compiles no generators
        if not abs(total[j]) <= _TOLERANCE * (size[j] + 1.0):
            return False
    return True


def is_optimal(problem: Problem, start: Point) -> bool:
    """For an exact power flow. The multipliers are those of 2 rho times the objective."""
    if problem.start_multipliers is None or len(problem.tolerance_node):
        return False
    misfit, vectors, shares, _ = start.weights
    inverse = vectors / shares @ vectors.T
    of_matrix = start.z @ (-2 * misfit * problem.objective.lam * inverse)
    rows = problem.rows, problem.target, problem.variance, problem.equations.augmented
    return _conditions_hold(rows, problem.start_multipliers, problem.matrix, of_matrix, start.x)
