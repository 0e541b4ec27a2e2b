"""S2 for rank 1 and two columns: Z = a u' for a direction u on a half circle, which is bisected.

For a fixed u the problem is convex. A node solves it with the part of Z across its middle direction
made costly, the more so the narrower its arc. That solve's multipliers, G for the rows of Z, are
dual feasible for every u once scaled by s, and give f(u) >= s linear - s^2 |G u|^2 / (4 lam).
The least of that over the arc is the node's bound.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats
from . import native
from .problem import Problem, Progress, Solution, spectrum
from .reweighting import OFF_RANK, Point, QuadraticWeights, Reweighting
from .search import SearchLimits, SearchTree, search

_NARROWEST = 1e-5  # radians, below which rounding spoils G


class Arc(NamedTuple):
    """A node: the directions within `half_width` of the angle `middle`."""

    bound: float
    middle: float
    half_width: float
    misfit: float  # rho nearby, which weighs the readings


def _weights_for(angle: float, across: float, misfit: float) -> QuadraticWeights:
    """Return weights in which Ups has the share 1 along this angle, and `across` normal to it."""
    vectors = np.array([[-np.sin(angle), np.cos(angle)], [np.cos(angle), np.sin(angle)]])
    return QuadraticWeights(misfit, vectors, np.array([across, 1.0]), np.empty(0))


def _angle_of(z: Floats) -> float:
    u = spectrum(z)[1][:, -1]
    return float(np.arctan2(u[1], u[0]))


def _along(steps: Reweighting, angle: float, misfit: float, tolerance: float) -> Solution:
    """Return the optimum for this direction."""
    for _ in range(100):
        point = steps.minimise(_weights_for(angle, OFF_RANK, misfit))
        if abs(point.weights.misfit - misfit) <= tolerance * misfit:
            break
        misfit = point.weights.misfit
    return Solution("optimal", point.x, point.misfit + steps.lam * float(np.sum(point.z**2)))


def along_start(problem: Problem) -> Solution:
    """Solve a further linearisation, along the direction that the search has found."""
    steps = Reweighting(problem, careful=True)
    start = steps.at(problem.start)
    return _along(steps, _angle_of(start.z), start.weights.misfit, 1e-5)


def _bound(lam: float, weights: QuadraticWeights, point: Point, half_width: float) -> float:
    """Return a lower bound over an arc, from the solve at its middle."""
    gradient = point.z @ (weights.vectors / weights.shares)  # G / (2 lam): across, and along
    (across, mixed), (_, along) = gradient.T @ gradient
    linear = point.misfit**2 / weights.misfit + 2 * lam * (across * weights.shares[0] + along)
    # |G u|^2 is a sinusoid in twice the angle from the middle.
    peak = abs(np.arctan2(2 * mixed, along - across))
    amplitude = np.hypot((along - across) / 2, mixed)
    largest = (along + across) / 2 + amplitude * np.cos(max(peak - 2 * half_width, 0))
    scale = min(weights.misfit / max(point.misfit, 1e-300), linear / (2 * lam * largest + 1e-300))
    return float(scale * linear - scale**2 * lam * largest)


class _AngleTree(SearchTree):
    def __init__(self, problem: Problem, limits: SearchLimits) -> None:
        self._steps = steps = Reweighting(problem, careful=True)
        self._relaxed = native.solve(problem)
        start = steps.at(self._relaxed.x)
        root = Arc(0.0, _angle_of(start.z), np.pi / 2, start.weights.misfit)
        super().__init__(_along(steps, root.middle, root.misfit, 0.01), root, limits)

    def expand(self) -> None:
        arc = self.open[0]
        arc = self._bounded(arc) if self.nodes else arc._replace(bound=self._root_bound())
        halves = []
        if arc.half_width > _NARROWEST:
            halves = [
                arc._replace(
                    middle=arc.middle + side * arc.half_width, half_width=arc.half_width / 2
                )
                for side in (-0.5, 0.5)
            ]
        else:
            self.closed_bound = min(self.closed_bound, arc.bound)
        self.replace_first(self.open[1:] + halves)

    def _root_bound(self) -> float:
        if self._relaxed.status != "optimal":
            return 0.0
        return self._relaxed.objective * (1 - native.ACCEPTED_GAP)

    def _bounded(self, arc: Arc) -> Arc:
        """Return the arc with its own bound. Its middle is tried for a better point as well."""
        steps = self._steps
        bound = arc.bound
        misfit = arc.misfit
        for _ in range(3):  # the bound is tight only at the right weight
            weights = _weights_for(arc.middle, min(arc.half_width**2, 1.0), misfit)
            point = steps.minimise(weights)
            bound = max(bound, _bound(steps.lam, weights, point, arc.half_width))
            misfit = point.weights.misfit
            if abs(misfit / weights.misfit - 1) < 0.03 or bound > self.best.objective:
                break
        penalty = np.sum((point.z @ weights.vectors) ** 2 / weights.shares)
        # That is about the least for the middle, so only then can the middle be better.
        if point.misfit + steps.lam * penalty < self.best.objective * (1 - self.limits.gap / 4):
            self.offer(_along(steps, arc.middle, misfit, 0.03))
        return arc._replace(bound=bound, misfit=misfit)


def solve(problem: Problem, limits: SearchLimits, progress: Progress) -> Solution:
    """Return the best matrix of rank 1 that is found within the limits, with its bounds."""
    return search(lambda: _AngleTree(problem, limits), limits, progress)
