"""Models (3) and (4) as a family of least-squares problems.

Each of rho, R_k and |tolerance| is the minimum over a weight of a quadratic. Fixing the weights
leaves sparse least squares; fixing x gives the weights in closed form. The least-squares
multipliers are dual feasible once scaled, so every step also yields a lower bound.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats
from ..linalg.least_squares import LeastSquares, Sparsity
from .matrix import LEAST_MISFIT
from .problem import Problem, entries, matrix_rows, shares, spectrum, turned

_LEAST_SHARE = 1e-10
OFF_RANK = 1e-12  # the share of Ups that S2 leaves to the directions outside the rank


class QuadraticWeights(NamedTuple):
    """The weights that make the objective quadratic. `misfit` weighs rho, and Ups weighs Z."""

    misfit: float
    vectors: Floats  # Ups = vectors diag(shares) vectors'
    shares: Floats
    tolerances: Floats


class Point(NamedTuple):
    """An x, with all that follows from it."""

    x: Floats
    misfit: float
    z: Floats
    weights: QuadraticWeights  # the best ones for this x
    objective: float
    smooth_objective: float
    rounding: float  # of the singular values


class Reweighting:
    """The two steps: from an x to its weights with `at`, and back with `minimise`."""

    def __init__(self, problem: Problem, careful: bool) -> None:
        """Unless `careful`, the rows of Z enter the normal equations,
        which needs similar weights.
        """
        self.problem = problem
        self.smoothing = 0.0
        self.k = problem.objective.k
        self.lam = problem.objective.lam
        self.omega = problem.objective.omega
        self.loss = problem.objective.loss
        equations = problem.equations
        extra = problem.tolerance_node
        self._careful = careful
        self._damping = np.concatenate((equations.damping, np.zeros(len(extra))))
        if self.lam == 0:
            # Readings need not tell apart the injections of one node; they stay as they start.
            self._damping[equations.injection_columns] = equations.damping.max()

    @cached_property
    def _sparsity(self) -> Sparsity:
        problem = self.problem
        equations = problem.equations
        pattern = problem.rows.above(matrix_rows(problem.matrix))
        tolerance_fronts = equations.grid.front[problem.tolerance_node]
        return Sparsity(pattern, equations.layout(pattern, tolerance_fronts, self._careful))

    def at(self, x: Floats) -> Point:
        """Return the point at x.

        Each kink is rounded off, by about `smoothing` in the objective.
        """
        problem = self.problem
        smoothing = self.smoothing
        residual = problem.misfit(x)
        z = entries(problem.matrix, x)
        misfit = math.sqrt(residual @ residual)
        singular, vectors = spectrum(z)
        rounding = 0.0
        if smoothing and self.lam:
            slope = self.lam * len(singular) * singular.sum() + math.sqrt(self.lam * smoothing)
            rounding = smoothing / slope
        rounded = np.hypot(singular, rounding)
        share = np.maximum(shares(rounded, self.k or 1), _LEAST_SHARE)
        tolerances = problem.tolerances(x)
        rounded_cost = problem.power_flow_cost(x)
        total = misfit + self.lam * float(singular**2 @ (1 / share)) + rounded_cost
        if len(tolerances) and self.omega > 0 and self.loss == "l1":
            tolerances = np.hypot(tolerances, smoothing / (self.omega * len(tolerances)) + 1e-15)
            rounded_cost = self.omega * tolerances.sum()
        weights = QuadraticWeights(
            math.hypot(misfit, LEAST_MISFIT + smoothing), vectors, share, tolerances
        )
        smooth = weights.misfit + self.lam * float(rounded**2 @ (1 / share)) + rounded_cost
        return Point(x, misfit, z, weights, total, smooth, rounding)

    def minimise(self, weights: QuadraticWeights) -> Point:
        """Return the point that solves the least-squares problem of these weights."""
        problem = self.problem
        matrix = turned(problem.matrix, weights.vectors)
        spread = np.full(matrix.offset.shape, np.inf)
        if self.lam > 0:
            spread[:] = weights.shares / (2 * weights.misfit * self.lam)
        if len(weights.tolerances):
            self._damping[problem.equations.width :] = weights.misfit * self._curvature(weights)
        values = np.concatenate((problem.rows.values, matrix.slope.ravel()))
        variance = np.concatenate((problem.variance, spread.ravel()))
        self._system = LeastSquares(self._sparsity, values, variance, self._damping.copy())
        return self.at(self.response(problem.target, -matrix.offset))

    def response(self, target: Floats, matrix_target: Floats) -> Floats:
        """Return the solution x of the last least-squares problem for other targets."""
        x = self._system.solve(np.concatenate((target, matrix_target.ravel()))).x
        if not np.isfinite(x).all():
            raise np.linalg.LinAlgError
        return x

    def _curvature(self, weights: QuadraticWeights) -> Floats | float:
        if self.omega == 0:
            return 1e-12  # for tolerances that nothing reads
        return self.omega / weights.tolerances if self.loss == "l1" else 2 * self.omega

    def lower_bound(self, weights: QuadraticWeights, point: Point) -> float:
        """Return a bound on the optimum,
        from the multipliers of the solve that led to the point.
        """
        gradient = point.z @ (weights.vectors / weights.shares)
        gram = gradient.T @ gradient
        linear = point.misfit**2 / weights.misfit + 2 * self.lam * gram.diagonal() @ weights.shares
        conjugate = self.lam * np.linalg.eigvalsh(gram)[-(self.k or 1) :].sum()
        excess = point.misfit / weights.misfit
        if len(weights.tolerances) and self.omega > 0:
            tolerances = self.problem.tolerances(point.x)
            linear += (self._curvature(weights) * tolerances) @ tolerances
            if self.loss == "l1":
                excess = max(excess, np.abs(tolerances / weights.tolerances).max())
            else:
                conjugate += self.omega * tolerances @ tolerances
        scale = min(1 / max(excess, 1e-300), linear / (2 * conjugate + 1e-300))
        return float(scale * linear - scale**2 * conjugate)
