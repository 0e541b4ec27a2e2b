"""S2: branch and bound towards rank Z <= k, with eigenvector cuts (Bertsimas et al., 2023).

At rank k, Ups = U U'. Where a relaxation has z' (U U' - Ups) z < 0, the range of each
v_j = U_j' z is split at its value. A child adds its ranges [l_j, u_j] and the chord
z' Ups z <= sum_j (l_j + u_j) v_j - l_j u_j, which keeps every projection and removes the point.
"""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from ..linalg.arrays import Floats
from .conic import Program
from .problem import Problem, Progress, Solution
from .reweighting import OFF_RANK, Point, Reweighting
from .search import SearchLimits, SearchTree, search

_BOUND_SLACK = 2e-6  # relative; the most that a node's solver can overstate its optimum


class Cut(NamedTuple):
    """The range of U_j' direction, for each column j."""

    direction: Floats
    low: Floats
    high: Floats


class Node(NamedTuple):
    """A node of the search: the relaxation with these cuts. `number` breaks ties of the bound."""

    bound: float
    number: int
    cuts: tuple[Cut, ...]


def low_rank_point(problem: Problem, gradually: bool = False) -> Solution:
    """Find a local optimum of rank k near the start, by shrinking the other directions.

    Each step fits x to a subspace and the subspace to x. Squeezing `gradually` lets it turn.
    """
    steps = Reweighting(problem, careful=True)
    point = steps.at(problem.start)
    k = problem.objective.k or 1

    def advance(point: Point, off_rank: float) -> Point:
        share = np.full(len(point.weights.shares), off_rank)
        share[-k:] = 1
        return steps.minimise(point.weights._replace(shares=share))

    for off_rank in np.geomspace(0.1, OFF_RANK, 23 if gradually else 6):
        for _ in range(4 if gradually else 1):
            point = advance(point, off_rank)
    for _ in range(100):
        before = point.objective
        point = advance(point, OFF_RANK)
        if abs(before - point.objective) < 1e-8 * point.objective:
            break
    return Solution("optimal", point.x, point.objective)


def _constraints(program: Program, cuts: tuple[Cut, ...]) -> list[Any]:
    """Return the cuts as cvxpy's constraints on the program's U and Ups."""
    if not cuts:
        return []
    z, low, high = map(np.array, zip(*cuts))
    basis = program.basis.flatten(order="C")
    ups = program.ups.flatten(order="C")
    v = z @ program.basis
    squares = (z[:, :, None] * z[:, None, :]).reshape(len(z), -1)
    chords = (z[:, :, None] * (low + high)[:, None, :]).reshape(len(z), -1)
    return [v >= low, v <= high, squares @ ups <= chords @ basis - np.sum(low * high, axis=1)]


def _reach(z: Floats, cuts: tuple[Cut, ...], column: int) -> float:
    """Return the largest z' U_j that the ranges so far allow. Narrow ranges make tight chords."""
    directions, low, high = map(np.array, zip(*cuts))
    ranges = scipy.optimize.LinearConstraint(directions, low[:, column], high[:, column])
    outcome = scipy.optimize.milp(-z, constraints=ranges, bounds=(-1, 1))
    return min(1e-7 - outcome.fun, 1.0) if outcome.success else 1.0


def _children(program: Program, cuts: tuple[Cut, ...]) -> list[Cut]:
    """Return the cuts that split the relaxation just solved; none if it has rank k already."""
    ups = program.ups.value
    basis = program.basis.value
    if not cuts:
        basis = 0 * basis  # feasible too, and symmetric
    values, vectors = np.linalg.eigh(basis @ basis.T - (ups + ups.T) / 2)
    if values[0] > -1e-7:
        return []
    z = vectors[:, 0]
    columns = range(basis.shape[1])
    if not cuts:
        # Flipping a column of U changes nothing, so one child of the root stands for all.
        return [Cut(z, np.zeros(len(columns)), np.ones(len(columns)))]
    low = -np.array([_reach(-z, cuts, j) for j in columns])
    high = np.array([_reach(z, cuts, j) for j in columns])
    v = np.clip(z @ basis, low, high)
    sides = itertools.product((False, True), repeat=len(columns))
    return [Cut(z, np.where(upper, v, low), np.where(upper, high, v)) for upper in sides]


class _CutTree(SearchTree):
    def __init__(self, program: Program, limits: SearchLimits) -> None:
        super().__init__(low_rank_point(program.problem, gradually=True), Node(0.0, 0, ()), limits)
        self.program = program
        self._numbers = itertools.count(1)

    def expand(self) -> None:
        node = self.open[0]
        program = self.program
        relaxed = program.solve(self.limits.deadline, _constraints(program, node.cuts))
        self.build_seconds += relaxed.build_seconds
        if relaxed.status == "time_limit":
            return
        bound = node.bound
        if relaxed.status == "optimal":
            bound = max(bound, relaxed.objective * (1 - _BOUND_SLACK))
        cuts = []
        if np.isfinite(relaxed.objective) and bound < self.best.objective:
            cuts = _children(program, node.cuts)
            self.offer(low_rank_point(replace(program.problem, start=relaxed.x)))
        if not cuts and relaxed.status != "infeasible":
            self.closed_bound = min(self.closed_bound, bound)  # a stalled solve proves nothing
        children = [Node(bound, next(self._numbers), (*node.cuts, cut)) for cut in cuts]
        self.replace_first(children + self.open[1:])


def solve(program: Program, limits: SearchLimits, progress: Progress) -> Solution:
    """Return the best matrix of rank k that is found within the limits, with its bounds."""
    return search(lambda: _CutTree(program, limits), limits, progress)
