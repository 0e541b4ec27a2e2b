"""The native solver of (3) and (4): reweighted least squares, run until the duality gap closes."""

import time
from dataclasses import replace
from functools import cache

import numpy as np
import scipy.optimize

from ..linalg.arrays import Floats
from .acceleration import extrapolated, newton_step
from .matrix import LEAST_MISFIT
from .problem import Problem, Solution
from .reweighting import Point, Reweighting

GAP = 1e-7  # relative
ACCEPTED_GAP = 2e-5
_PATIENCE = 30
_MOST_CYCLES = 400
_PLAIN_CYCLES = 3  # before Newton steps, which cost ten times as much, join in
_SMOOTHING = 0.1  # share of the gap


def solve(
    problem: Problem, near_optimum: bool = False, gap: float = GAP, deadline: float = np.inf
) -> Solution:
    """Return the optimum to within this relative gap.

    `near_optimum` says that the start is close.
    """
    try:
        return _descend(Reweighting(problem, careful=not near_optimum), near_optimum, gap, deadline)
    except np.linalg.LinAlgError:
        return Solution("failed", problem.start, np.nan, "the linearised equations are singular")


def _descend(steps: Reweighting, near_optimum: bool, gap: float, deadline: float) -> Solution:
    point = steps.at(steps.problem.start)
    bound = 0.0
    best: Point | None = None
    if not near_optimum:
        steps.smoothing = 0.01 * point.objective
        point = steps.minimise(steps.at(point.x).weights)
    for cycle in range(_MOST_CYCLES):
        trail = [point]
        wanted = gap if cycle < _PATIENCE else max(gap, ACCEPTED_GAP)
        for _ in range(2):
            weights = point.weights
            point = steps.minimise(weights)
            bound = max(bound, steps.lower_bound(weights, point))
            if best is None or point.objective < best.objective:
                best = point
            open_gap = best.objective - bound
            if open_gap <= wanted * best.objective + 2 * LEAST_MISFIT:
                return Solution("optimal", best.x, best.objective)
            trail.append(point)
        if time.perf_counter() > deadline:
            return Solution("time_limit", point.x, point.objective, "the time limit was reached")
        point = extrapolated(steps, *trail)
        if cycle >= _PLAIN_CYCLES and steps.lam > 0:
            for _ in range(2):
                point = newton_step(steps, point)
        # Sharp kinks would pin a weight near 0 long before it is known to belong there.
        steps.smoothing = min(_SMOOTHING * open_gap, steps.smoothing or np.inf)
        point = steps.at(point.x)
    message = f"the native solver stalls at a relative gap of {1 - bound / point.objective:.1e}"
    return Solution("inaccurate", point.x, point.objective, message + "; try solver='CLARABEL'")


def closest_fit(problem: Problem) -> Floats:
    """Return an x that meets the exact rows, with the least rho."""
    unweighted = problem.objective._replace(k=1, lam=0.0)
    steps = Reweighting(problem.with_objective(unweighted), careful=True)
    return steps.minimise(steps.at(problem.start).weights._replace(misfit=1.0)).x


def lam_for_misfit(problem: Problem, misfit: float) -> float:
    """Return the lam at which rho equals `misfit`, by the discrepancy principle."""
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
