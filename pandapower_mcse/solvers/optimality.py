"""Tells whether a start and its multipliers meet the optimality conditions of (4) already."""

import numpy as np

from ..model.arrays import Bools, Floats, compiled
from ..model.problem import Matrix, Problem
from ..model.sparse import Rows
from .reweighting import Point

_TOLERANCE = 1e-7  # of each condition, as a share of the terms that it sums


@compiled
def _conditions_hold(
    rows: Rows,
    target: Floats,
    variance: Floats,
    stiff: Bools,
    pull: Floats,
    matrix: Matrix,
    matrix_pull: Floats,
    x: Floats,
) -> bool:
    """Each row's residual is its variance times its pull, and the pulls on each variable cancel."""
    indptr, columns, values = rows
    total, size, at = np.zeros(len(x)), np.zeros(len(x)), np.uint64
    for r in range(len(target)):
        if variance[r] == np.inf:
            continue
        residual, terms = target[r], abs(target[r])
        for e in range(indptr[r], indptr[r + 1]):
            residual -= values[at(e)] * x[at(columns[at(e)])]
            terms += abs(values[at(e)] * x[at(columns[at(e)])])
        force = pull[r] if stiff[r] else residual / variance[r]
        if not abs(residual - variance[r] * force) <= _TOLERANCE * terms + 1e-12:
            return False
        for e in range(indptr[r], indptr[r + 1]):
            total[at(columns[at(e)])] += values[at(e)] * force
            size[at(columns[at(e)])] += abs(values[at(e)] * force)
    for i in range(len(matrix_pull)):
        for j in range(matrix_pull.shape[1]):
            for e in range(matrix.columns.shape[1]):
                total[matrix.columns[i, e]] += matrix.slope[i, j, e] * matrix_pull[i, j]
                size[matrix.columns[i, e]] += abs(matrix.slope[i, j, e] * matrix_pull[i, j])
    for j in range(len(x)):  # noqa: SIM110, as numba compiles no generators
        if not abs(total[j]) <= _TOLERANCE * (size[j] + 1.0):
            return False
    return True


def is_optimal(problem: Problem, start: Point) -> bool:
    """For an exact power flow. The pulls are the multipliers of 2 rho times the objective."""
    if problem.start_pull is None or len(problem.tolerance_node):
        return False
    misfit, vectors, shares, _ = start.weights
    inverse = vectors / shares @ vectors.T
    matrix_pull = start.z @ (-2 * misfit * problem.objective.lam * inverse)
    return _conditions_hold(
        problem.rows,
        problem.target,
        problem.variance,
        problem.equations.stiff,
        problem.start_pull,
        problem.matrix,
        matrix_pull,
        start.x,
    )
