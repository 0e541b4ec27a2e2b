"""The native solver of (3) and (4): sparse least squares and a small eigenproblem, in turns.

Each of rho, R_k and |tolerance| is the minimum over a weight of a quadratic. Fixing the weights
leaves least squares; fixing x gives the weights in closed form. The least-squares multipliers
are dual feasible once scaled, so every step also yields a lower bound, and the gap ends the run.
"""

import time
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ..model.arrays import Floats
from ..model.completion import LEAST_MISFIT
from ..model.least_squares import LeastSquares
from ..model.problem import Problem, entries, matrix_rows, shares, spectrum, turned
from .solution import Solution

GAP = 1e-7  # relative
_ACCEPTED_GAP, _PATIENCE, _MOST_CYCLES = 2e-5, 100, 2000
_LEAST_SHARE = 1e-9


class Weights(NamedTuple):
    misfit: float
    vectors: Floats  # Ups = vectors diag(shares) vectors'
    shares: Floats
    tolerances: Floats


class Point(NamedTuple):
    x: Floats
    misfit: float
    z: Floats
    weights: Weights  # the best ones for this x
    objective: float


class Reweighting:
    def __init__(self, problem: Problem, careful: bool) -> None:
        """Unless `careful`, the rows of Z are squared, which needs weights of a like size."""
        self.problem = problem
        self.k, self.lam, _, self.omega, self.loss = problem.objective
        equations, extra = problem.equations, problem.tolerance_node
        key = problem.matrix.slope.shape, len(extra), careful
        if key not in equations.systems:
            pattern = problem.rows.above(matrix_rows(problem.matrix))
            equations.systems[key] = equations.system(pattern, equations.grid.front[extra], careful)
        self._system: LeastSquares = equations.systems[key]
        self._damping = np.concatenate((equations.damping, np.zeros(len(extra))))
        if self.lam == 0:
            # Readings need not tell apart the ports of one node; they stay as they start.
            self._damping[equations.bound_columns] = equations.damping.max()

    def at(self, x: Floats) -> Point:
        problem = self.problem
        residual, z = problem.misfit(x), entries(problem.matrix, x)
        misfit = float(np.sqrt(residual @ residual))
        singular, vectors = spectrum(z)
        share = np.maximum(shares(singular, self.k or 1), _LEAST_SHARE)
        total = misfit + self.lam * float(singular**2 @ (1 / share)) + problem.power_flow_cost(x)
        tolerances = problem.tolerances(x)
        if len(tolerances) and self.omega > 0:
            tolerances = np.abs(tolerances) + 1e-8 * (1 + total) / (self.omega * len(tolerances))
        weights = Weights(float(np.hypot(misfit, LEAST_MISFIT)), vectors, share, tolerances)
        return Point(x, misfit, z, weights, total)

    def minimise(self, weights: Weights) -> Point:
        problem = self.problem
        matrix = turned(problem.matrix, weights.vectors)
        spread = np.full(matrix.offset.shape, np.inf)
        if self.lam > 0:
            spread[:] = weights.shares / (2 * weights.misfit * self.lam)
        if len(weights.tolerances):
            self._damping[problem.equations.width :] = weights.misfit * self._curvature(weights)
        values = np.concatenate((problem.rows.values, matrix.slope.ravel()))
        variance = np.concatenate((problem.variance, spread.ravel()))
        self._system.factorise(values, variance, self._damping)
        x = self._system.solve(np.concatenate((problem.target, -matrix.offset.ravel())))[0]
        if not np.isfinite(x).all():
            raise np.linalg.LinAlgError
        return self.at(x)

    def _curvature(self, weights: Weights) -> Floats | float:
        if self.omega == 0:
            return 1e-12  # for tolerances that nothing reads
        return self.omega / weights.tolerances if self.loss == "l1" else 2 * self.omega

    def lower_bound(self, weights: Weights, point: Point) -> float:
        """From the multipliers of the least-squares problem that led to the point."""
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


def _generous(weights: Weights) -> Weights:
    """A weight that starts near 0 takes many steps to grow, and one that starts large few."""
    share = np.maximum(weights.shares, 1e-3)
    return Weights(max(weights.misfit, 1), weights.vectors, share, weights.tolerances + 1e-3)


def solve(
    problem: Problem, near_optimum: bool = False, gap: float = GAP, deadline: float = np.inf
) -> Solution:
    try:
        return _descend(Reweighting(problem, careful=not near_optimum), near_optimum, gap, deadline)
    except np.linalg.LinAlgError:
        return Solution("failed", problem.start, np.nan, "the linearised equations are singular")


def _descend(steps: Reweighting, near_optimum: bool, gap: float, deadline: float) -> Solution:
    point, bound = steps.at(steps.problem.start), -np.inf
    if not near_optimum:
        point = steps.minimise(_generous(point.weights))
    for cycle in range(_MOST_CYCLES):
        trail = [point]
        for _ in range(2):
            point = steps.minimise(weights := point.weights)
            bound = max(bound, steps.lower_bound(weights, point))
            wanted = gap if cycle < _PATIENCE else max(gap, _ACCEPTED_GAP)
            if point.objective - bound <= wanted * point.objective + 2 * LEAST_MISFIT:
                return Solution("optimal", point.x, point.objective)
            trail.append(point)
        if time.perf_counter() > deadline:
            return Solution("time_limit", point.x, point.objective, "the time limit was reached")
        point = _extrapolated(steps, *trail)
    message = f"the native solver stalls at a relative gap of {1 - bound / point.objective:.1e}"
    return Solution("inaccurate", point.x, point.objective, message + "; try solver='CLARABEL'")


def _extrapolated(steps: Reweighting, first: Point, second: Point, third: Point) -> Point:
    """Squared extrapolation (Varadhan and Roland, 2008), shortened until it gains."""
    slope, bend = second.z - first.z, third.z - 2 * second.z + first.z
    length = min(np.linalg.norm(slope) / (np.linalg.norm(bend) + 1e-300), 1e3)
    while length > 1.5:
        x = first.x + 2 * length * (second.x - first.x)
        x += length**2 * (third.x - 2 * second.x + first.x)
        candidate = steps.minimise(steps.at(x).weights)
        if candidate.objective < third.objective:
            return candidate
        length /= 3
    return third


def closest_fit(problem: Problem) -> Floats:
    """An x that meets the exact rows, with the least rho."""
    unweighted = problem.objective._replace(k=1, lam=0.0)
    steps = Reweighting(problem.with_objective(unweighted), careful=True)
    return steps.minimise(steps.at(problem.start).weights._replace(misfit=1.0)).x


def lam_for_misfit(problem: Problem, misfit: float) -> float:
    """The lam at which rho comes out as `misfit`: the discrepancy principle."""
    start = problem.start

    @cache
    def excess(exponent: float) -> float:
        nonlocal start
        objective = problem.objective._replace(lam=10.0**exponent)
        start = solve(replace(problem, objective=objective, start=start), gap=1e-5).x
        return float(np.linalg.norm(problem.misfit(start))) - misfit

    exponent = -2.0
    step = -1.0 if excess(exponent) > 0 else 1.0
    while excess(exponent) * excess(exponent + step) > 0:
        exponent += step
        if not -8 < exponent < 4:
            return 10.0**exponent
    return 10.0 ** scipy.optimize.brentq(excess, exponent, exponent + step, xtol=0.02)
