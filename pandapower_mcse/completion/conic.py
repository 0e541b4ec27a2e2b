"""Models (1) to (4) and S1's relaxation (6) as semidefinite programs, through cvxpy."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..linalg.arrays import Floats, Ints
from . import backends
from .blocks import Blocks
from .problem import Problem, Solution, matrix_rows
from .scaling import Scaled


def _semidefinite(cp: Any, pool: Any, index: Ints) -> list[Any]:
    """The constraints that each matrix pool[index[b]] is positive semidefinite."""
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
        self.problem, self._backend, self._cp = problem, backend, cp
        k, lam, delta, omega, loss = problem.objective
        n, m = problem.matrix.offset.shape
        self._scaled = scaled = Scaled(problem)
        self._y = y = cp.Variable(scaled.width)
        misfit = scaled.fitted @ y - scaled.fitted_target
        constraints = [scaled.exact @ y == scaled.exact_target]
        cost = 0 if k is None else cp.norm(misfit)
        if delta is not None:
            constraints.append(cp.norm(misfit) <= delta)
        if 0 < omega < np.inf:
            tolerances = scaled.tolerances @ y
            cost += omega * (cp.norm1(tolerances) if loss == "l1" else cp.sum_squares(tolerances))
        if n and (k is None or lam > 0):
            by_rows, by_columns, cones = self._cones(blocks)
            constraints += cones
            if k is None:
                cost += by_rows + cp.trace(by_columns)
            elif blocks is None:
                cost += lam * cp.trace(by_columns)
                constraints += self._projection(self._row_side, min(k, n))
            else:
                cost += lam * by_rows
                constraints += self._projection(by_columns, min(k, m))
        self._cost, self._constraints = cp.Minimize(cost / scaled.cost), constraints
        self._unreported = time.perf_counter() - started

    def _cones(self, blocks: Blocks | None) -> tuple[Any, Any, list[Any]]:
        """The trace of W's row-side corner, its column-side corner, and (3b) or its blocks."""
        cp, matrix = self._cp, self.problem.matrix
        n, m = matrix.offset.shape
        rows, columns = (np.arange(n)[None], np.arange(m)[None]) if blocks is None else blocks[:2]
        members = np.hstack((rows, n + columns))
        low = np.minimum(members[:, :, None], members[:, None, :])
        high = np.maximum(members[:, :, None], members[:, None, :])
        corner = n + np.arange(m)
        corner_keys = np.minimum.outer(corner, corner) * (n + m) + np.maximum.outer(corner, corner)
        keys = np.union1d(low * (n + m) + high, corner_keys)
        pool = cp.Variable(len(keys))  # the entries of W that some block holds
        index = np.searchsorted(keys, low * (n + m) + high)
        row, column = np.divmod(keys, n + m)
        in_z = np.flatnonzero((row < n) & (column >= n))
        entry = row[in_z] * m + column[in_z] - n
        z = self._scaled.of(matrix_rows(matrix))[entry] @ self._y + matrix.offset.ravel()[entry]
        if blocks is None:
            self._row_side = pool[index[0, :n, :n]]
        trace = ((row == column) & (row < n)).astype(float) @ pool
        by_columns = pool[np.searchsorted(keys, corner_keys)]
        cones = [pool[in_z] == z, *_semidefinite(cp, pool, index)]
        if blocks is not None and not blocks.exact:
            cones.append(cp.PSD(by_columns))
        return trace, by_columns, cones

    def _projection(self, ups: Any, k: int) -> list[Any]:
        """(3c) and (3d)."""
        cp = self._cp
        self.ups, self.basis = ups, cp.Variable((ups.shape[0], k))
        return [
            cp.PSD(cp.bmat([[ups, self.basis], [self.basis.T, np.eye(k)]])),
            cp.PSD(np.eye(ups.shape[0]) - ups),
            cp.trace(ups) <= k,
        ]

    def solve(self, deadline: float = np.inf, cuts: Sequence[Any] = ()) -> Solution:
        program = self._cp.Problem(self._cost, [*self._constraints, *cuts])
        status, message = backends.run(program, self._backend, deadline)
        building, self._unreported = self._unreported + (program.compilation_time or 0), 0.0
        x: Floats = self.problem.start
        value = np.nan
        if status in ("optimal", "inaccurate") and self._y.value is not None:
            x, value = self._scaled.unscaled(self._y.value), program.value * self._scaled.cost
        return Solution(status, x, float(value), message, building)
