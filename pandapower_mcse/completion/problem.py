"""The completion problem at one linearisation: the paper's models (1) to (4) in one form.

The unknown x is the step of the state, then the power flow's tolerances. With rho the norm of
the weighted residuals, Z the prepared matrix and PF = sum omega L(tolerance):

    (1) mc       min 2 |Z|_*            with rho as small as it can be
    (2) mcse     min 2 |Z|_* + PF       with rho <= delta
    (3) pcmc     min rho + lam R_k(Z)
    (4) pfpcmc   min rho + lam R_k(Z) + PF

R_k(Z) = min tr Z Ups^-1 Z' over 0 <= Ups <= I, tr Ups <= k is the least tr Theta that (3b) to
(3d) allow. Models without the power flow have free tolerances: omega = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..grid.equations import Equations
from ..linalg.arrays import Floats, Ints
from ..linalg.sparse import SparseRows


class Objective(NamedTuple):
    """The choice among the paper's models (1) to (4), with its parameters."""

    k: int | None  # None for the nuclear norm of (1) and (2)
    lam: float
    delta: float | None  # of (2)
    omega: float  # infinite where the power flow holds exactly
    loss: str


class Matrix(NamedTuple):
    """The matrix Z as an affine function of x: row i is offset[i] + slope[i] x[columns[i]]."""

    columns: Ints  # (n, variables)
    slope: Floats  # (n, m, variables)
    offset: Floats  # (n, m)


def entries(matrix: Matrix, x: Floats) -> Floats:
    """Return the matrix Z at this x."""
    return matrix.offset + np.einsum("ije,ie->ij", matrix.slope, x[matrix.columns])


def turned(matrix: Matrix, turn: Floats) -> Matrix:
    """Return the matrix Z turn."""
    slope = np.tensordot(matrix.slope, turn, (1, 0)).swapaxes(1, 2)
    return Matrix(matrix.columns, np.ascontiguousarray(slope), matrix.offset @ turn)


def matrix_rows(matrix: Matrix) -> SparseRows:
    """Return one sparse row for each entry of Z, row by row."""
    return SparseRows.even(matrix.columns.repeat(matrix.offset.shape[1], axis=0), matrix.slope)


def spectrum(z: Floats) -> tuple[Floats, Floats]:
    """Return the m singular values, ascending, and the right singular vectors."""
    squares, vectors = np.linalg.eigh(z.T @ z)
    return np.sqrt(np.maximum(squares, 0)), vectors


def shares(singular: Floats, k: int) -> Floats:
    """Return the best Ups's eigenvalues: proportional to the ascending singular values, up to 1."""
    for capped in range(min(k, len(singular))):
        free = len(singular) - capped
        level = singular[:free].sum() / (k - capped)
        if singular[free - 1] <= level and level > 0:
            return np.minimum(singular / level, 1)
    return np.ones(len(singular))


@dataclass(frozen=True)
class Problem:
    """A model at one linearisation. The readings and the power flow are rows x = target."""

    equations: Equations
    rows: SparseRows
    target: Floats
    variance: Floats  # 0 for exact rows, infinite for unused ones
    matrix: Matrix
    tolerance_node: Ints
    objective: Objective
    start: Floats  # an x that meets the exact rows, or nearly

    @cached_property
    def weight(self) -> Floats:
        """The reciprocal of each row's standard deviation; 0 for exact and for unused rows."""
        return 1 / np.sqrt(np.where(self.variance > 0, self.variance, np.inf))

    def with_objective(self, objective: Objective) -> "Problem":
        """Return the problem with the same rows and matrix, and another objective."""
        return replace(self, objective=objective)

    def misfit(self, x: Floats) -> Floats:
        """Return the weighted residuals, whose norm is rho."""
        return self.weight * (self.rows.times(x) - self.target)

    def tolerances(self, x: Floats) -> Floats:
        """Return the part of x that holds the power flow's tolerances."""
        return x[self.equations.width :]

    def power_flow_cost(self, x: Floats) -> float:
        """Return the objective's term PF."""
        if not len(self.tolerance_node):
            return 0.0
        power = 1 if self.objective.loss == "l1" else 2
        return self.objective.omega * float(np.sum(np.abs(self.tolerances(x)) ** power))


class Bounds(NamedTuple):
    """The bounds on the rank-k optimum, after a number of nodes and seconds."""

    nodes: int
    seconds: float
    lower: float
    upper: float


class SearchHistory(NamedTuple):
    """The course of a branch and bound."""

    history: list[Bounds]
    reason: str  # "optimal", or the limit that stopped it


class Solution(NamedTuple):
    """The outcome of one call of a completion solver."""

    status: str  # "optimal", "inaccurate", "infeasible", "time_limit" or "failed"
    x: Floats
    objective: float
    message: str = ""
    build_seconds: float = 0.0  # of the time taken, what went into handing the problem over
    search: SearchHistory | None = None


Solver = Callable[[Problem], Solution]
Progress = Callable[[int | None, str, str], Any]  # from total, description and unit to a tqdm bar
