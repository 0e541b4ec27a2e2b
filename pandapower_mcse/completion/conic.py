"""Models (1) to (4) and S1's relaxation (6) as semidefinite programs, through cvxpy."""

import time
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..linalg.arrays import Ints
from . import backends
from .blocks import Blocks
from .problem import Problem, Solution, matrix_rows
from .scaling import Scaled

# cvxpy is imported on first use, since that takes a second. So its types go by these names.
Expression = Any
Constraint = Any


class _Cones(NamedTuple):
    """The constraints that W = [Theta Z; Z' Ups], or its submatrices, are positive semidefinite."""

    row_trace: Expression  # of the corner on the side of Z's rows
    row_corner: Expression | None  # that corner itself, which only the single cone holds whole
    column_corner: Expression
    constraints: list[Constraint]


def _semidefinite(cp: ModuleType, pool: Expression, index: Ints) -> list[Constraint]:
    """Return the constraints that each matrix pool[index[b]] is positive semidefinite."""
    picks = np.ones(index.size), index.ravel(), np.arange(index.size + 1)
    select = scipy.sparse.csr_array(picks, shape=(index.size, pool.size))
    try:
        return [cp.PSD(cp.reshape(select @ pool, index.shape, order="C"))]
    except ValueError:  # cvxpy 1.7, the last for Python 3.10, takes one cone at a time
        return [cp.PSD(pool[block]) for block in index]


class Program:
    """The cones of one problem. Without blocks, the paper's single cone of size n + m."""

    def __init__(self, problem: Problem, blocks: Blocks | None, backend: str) -> None:
        import cvxpy as cp

        started = time.perf_counter()
        self.problem = problem
        self._backend = backend
        self._cp = cp
        self._scaled = Scaled(problem)
        self._y = cp.Variable(self._scaled.width)
        self._constraints: list[Constraint] = []
        cost = self._add_rows()
        objective = problem.objective
        if len(problem.matrix.offset) and (objective.k is None or objective.lam > 0):
            cost += self._add_regulariser(blocks)
        self._cost = cp.Minimize(cost / self._scaled.cost)
        self._unreported_seconds = time.perf_counter() - started

    def _add_rows(self) -> Expression:
        """Add the constraints of the readings and the power flow, and return their cost."""
        cp = self._cp
        scaled = self._scaled
        objective = self.problem.objective
        misfit = scaled.fitted @ self._y - scaled.fitted_target
        self._constraints.append(scaled.exact @ self._y == scaled.exact_target)
        cost = 0 if objective.k is None else cp.norm(misfit)
        if objective.delta is not None:
            self._constraints.append(cp.norm(misfit) <= objective.delta)
        if 0 < objective.omega < np.inf:
            loss = cp.norm1 if objective.loss == "l1" else cp.sum_squares
            cost += objective.omega * loss(scaled.tolerances @ self._y)
        return cost

    def _add_regulariser(self, blocks: Blocks | None) -> Expression:
        """Add the cones, and return twice the nuclear norm or lam R_k."""
        objective = self.problem.objective
        n, m = self.problem.matrix.offset.shape
        cones = self._cones(blocks)
        self._constraints += cones.constraints
        if objective.k is None:
            return cones.row_trace + self._cp.trace(cones.column_corner)
        if blocks is None:  # as in the paper, with the projection on the side of the rows
            self._constraints += self._projection(cones.row_corner, min(objective.k, n))
            return objective.lam * self._cp.trace(cones.column_corner)
        self._constraints += self._projection(cones.column_corner, min(objective.k, m))
        return objective.lam * cones.row_trace

    def _cones(self, blocks: Blocks | None) -> _Cones:
        """Build the paper's cone (3b), or its blocks."""
        cp = self._cp
        matrix = self.problem.matrix
        n, m = matrix.offset.shape

        def keys_among(members: Ints) -> Ints:
            """Number the entries of W's upper triangle."""
            low = np.minimum(members[..., :, None], members[..., None, :])
            high = np.maximum(members[..., :, None], members[..., None, :])
            return low * (n + m) + high

        if blocks is None:
            block_keys = keys_among(np.arange(n + m)[None])
        else:
            block_keys = keys_among(np.hstack((blocks.rows, n + blocks.columns)))
        corner_keys = keys_among(n + np.arange(m))
        keys = np.union1d(block_keys, corner_keys)
        pool = cp.Variable(len(keys))  # the entries of W that some block holds
        index = np.searchsorted(keys, block_keys)
        row, column = np.divmod(keys, n + m)

        in_z = np.flatnonzero((row < n) & (column >= n))
        entry = row[in_z] * m + column[in_z] - n
        z = self._scaled.of(matrix_rows(matrix))[entry] @ self._y + matrix.offset.ravel()[entry]
        column_corner = pool[np.searchsorted(keys, corner_keys)]
        constraints = [pool[in_z] == z, *_semidefinite(cp, pool, index)]
        if blocks is not None and not blocks.exact:
            constraints.append(cp.PSD(column_corner))
        return _Cones(
            row_trace=((row == column) & (row < n)).astype(float) @ pool,
            row_corner=pool[index[0, :n, :n]] if blocks is None else None,
            column_corner=column_corner,
            constraints=constraints,
        )

    def _projection(self, ups: Expression, k: int) -> list[Constraint]:
        """Build the paper's constraints (3c) and (3d) on the projection Ups."""
        cp = self._cp
        self.ups = ups
        self.basis = cp.Variable((ups.shape[0], k))
        return [
            cp.PSD(cp.bmat([[ups, self.basis], [self.basis.T, np.eye(k)]])),
            cp.PSD(np.eye(ups.shape[0]) - ups),
            cp.trace(ups) <= k,
        ]

    def solve(self, deadline: float = np.inf, cuts: Sequence[Constraint] = ()) -> Solution:
        """Return the optimum under these further constraints.

        Without one, x is the problem's start.
        """
        program = self._cp.Problem(self._cost, [*self._constraints, *cuts])
        status, message = backends.run(program, self._backend, deadline)
        build_seconds = self._unreported_seconds + (program.compilation_time or 0)
        self._unreported_seconds = 0.0
        if status in ("optimal", "inaccurate") and self._y.value is not None:
            objective = float(program.value * self._scaled.cost)
            x = self._scaled.unscaled(self._y.value)
            return Solution(status, x, objective, message, build_seconds)
        return Solution(status, self.problem.start, np.nan, message, build_seconds)
