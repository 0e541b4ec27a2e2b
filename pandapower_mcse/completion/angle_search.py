"""S2 for rank 1 and two columns: Z = a u' for a direction u on a half circle, which is bisected.

For a fixed u the problem is convex. A node solves it with the part of Z across its middle direction
made costly, the more so the narrower its arc. That solve's multipliers, G for the rows of Z, are
dual feasible for every u once scaled by s, and give f(u) >= s linear - s^2 |G u|^2 / (4 lam).
The least of that over the arc is the node's bound.
"""

import heapq
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats
from . import native
from .problem import Problem, Progress, Solution, spectrum
from .reweighting import OFF_RANK, Point, Reweighting, Weights
from .search import Limits, Tree, search

_NARROWEST = 1e-5  # radians, below which rounding spoils G


class Arc(NamedTuple):
    bound: float
    middle: float
    half_width: float
    misfit: float  # rho nearby, which weighs the readings


def _solve(steps: Reweighting, angle: float, across: float, misfit: float) -> tuple[Weights, Point]:
    vectors = np.array([[-np.sin(angle), np.cos(angle)], [np.cos(angle), np.sin(angle)]])
    weights = Weights(misfit, vectors, np.array([across, 1.0]), np.empty(0))
    return weights, steps.minimise(weights)


def _angle_of(z: Floats) -> float:
    u = spectrum(z)[1][:, -1]
    return float(np.arctan2(u[1], u[0]))


def _along(steps: Reweighting, angle: float, misfit: float, tolerance: float) -> Solution:
    """The optimum for this direction."""
    for _ in range(100):
        point = _solve(steps, angle, OFF_RANK, misfit)[1]
        if abs(point.weights.misfit - misfit) <= tolerance * misfit:
            break
        misfit = point.weights.misfit
    return Solution("optimal", point.x, point.misfit + steps.lam * float(np.sum(point.z**2)))


def along_start(problem: Problem) -> Solution:
    """For a further linearisation: it keeps the direction that the search has found."""
    steps = Reweighting(problem, careful=True)
    start = steps.at(problem.start)
    return _along(steps, _angle_of(start.z), start.weights.misfit, 1e-5)


def _bound(lam: float, weights: Weights, point: Point, half_width: float) -> float:
    gradient = point.z @ (weights.vectors / weights.shares)  # G / (2 lam): across, and along
    (across, mixed), (_, along) = gradient.T @ gradient
    linear = point.misfit**2 / weights.misfit + 2 * lam * (across * weights.shares[0] + along)
    # |G u|^2 is a sinusoid in twice the angle from the middle.
    peak = abs(np.arctan2(2 * mixed, along - across))
    largest = (along + across) / 2 + np.hypot((along - across) / 2, mixed) * np.cos(
        max(peak - 2 * half_width, 0)
    )
    scale = min(weights.misfit / max(point.misfit, 1e-300), linear / (2 * lam * largest + 1e-300))
    return float(scale * linear - scale**2 * lam * largest)


class _AngleTree(Tree):
    def __init__(self, problem: Problem, limits: Limits) -> None:
        self._steps = steps = Reweighting(problem, careful=True)
        self._relaxed = native.solve(problem)
        start = steps.at(self._relaxed.x)
        root = Arc(0.0, _angle_of(start.z), np.pi / 2, start.weights.misfit)
        super().__init__(_along(steps, root.middle, root.misfit, 0.01), root, limits)

    def expand(self) -> None:
        (bound, middle, half_width, misfit), steps = self.open[0], self._steps
        if self.nodes == 0:
            bound = (
                self._relaxed.objective
                * (1 - native.ACCEPTED_GAP)
                * (self._relaxed.status == "optimal")
            )
        else:
            for _ in range(3):  # the bound is tight only at the right weight
                weights, point = _solve(steps, middle, min(half_width**2, 1.0), misfit)
                bound, misfit = (
                    max(bound, _bound(steps.lam, weights, point, half_width)),
                    point.weights.misfit,
                )
                if abs(misfit / weights.misfit - 1) < 0.03 or bound > self.best.objective:
                    break
            soft = point.misfit + steps.lam * np.sum(
                (point.z @ weights.vectors) ** 2 / weights.shares
            )
            # That is about the least for the middle, so only then can the middle be better.
            if soft < self.best.objective * (1 - self.limits.gap / 4):
                found = _along(steps, middle, misfit, 0.03)
                self.best = min(self.best, found, key=lambda solution: solution.objective)
        sides = (-0.5, 0.5) if half_width > _NARROWEST else ()
        self.closed_bound = self.closed_bound if sides else min(self.closed_bound, bound)
        waiting = self.open[1:] + [
            Arc(bound, middle + side * half_width, half_width / 2, misfit) for side in sides
        ]
        heapq.heapify(waiting)
        self.open = waiting
        self.nodes += 1


def solve(problem: Problem, limits: Limits, progress: Progress) -> Solution:
    return search(lambda: _AngleTree(problem, limits), limits, progress)
