"""Solves the Gaussian fit's linear problems by sweeps, where the grid and its readings allow it."""

import numpy as np

from ..grid.equations import Equations, Linearised
from ..grid.quantities import MAGNITUDE
from ..grid.set_points import REFERENCE_ANGLE
from ..linalg.arrays import Floats, Ints
from ..prior.learning import Prior
from .sweeps import INJECTION, NODE, SLACK, VERTEX, backward, covariances, forward


def is_radial(equations: Equations) -> bool:
    """A balanced tree from each slack, with readings of single voltages, flows and injections."""
    grid, quantities = equations.grid, equations.quantities
    return (
        grid.phases == 1
        and not grid.has_loops
        and np.count_nonzero(equations.injections.is_slack) == grid.islands
        and quantities.kind.max(initial=0) <= MAGNITUDE
        and quantities.summed.max(initial=0) <= 1
    )


def _vertices(equations: Equations) -> np.ndarray:
    """In the state's order: by node, then by injection. A slack stands for its node's balance."""
    grid, injections, indptr = equations.grid, equations.injections, equations.functions.indptr
    vertices = np.zeros(grid.size + injections.size, VERTEX)
    nodes, fed = vertices[: grid.size], vertices[grid.size :]
    bounds = grid.terminals.indptr[: grid.size + 1]
    row, node = (
        np.arange(grid.size).repeat(bounds[1:] - bounds[:-1]),
        grid.terminals.node[: bounds[-1]],
    )
    entry = (indptr[: 2 * grid.size : 2] - 2 * bounds[:-1])[row] + 2 * np.arange(len(row))
    later = grid.front[node] - grid.front[row]
    up, down = later > 0, later < 0
    nodes["kind"], nodes["itself"], nodes["pair"] = (
        NODE,
        entry[later == 0],
        2 * np.arange(grid.size),
    )
    nodes["parent"][row[up]], nodes["up"][row[up]] = node[up], entry[up]
    nodes["down"][node[down]], nodes["island"] = entry[down], grid.island
    fed["kind"], fed["island"] = INJECTION, grid.island[injections.node]
    fed["pair"][injections.non_slack] = equations.height + 2 * np.arange(len(injections.non_slack))
    fed[injections.is_slack] = nodes[injections.node[injections.is_slack]]
    fed["kind"][injections.is_slack], fed["parent"] = SLACK, injections.node
    vertices["own"] = np.arange(len(vertices))
    return vertices


def _tree(equations: Equations, spare: int) -> tuple[np.ndarray, Ints]:
    """The vertices, leaves first; and the rows of each, after a place that holds `spare`."""
    grid, injections, functions = equations.grid, equations.injections, equations.functions
    roots, slacks = (
        injections.node[injections.is_slack],
        grid.size + injections.is_slack.nonzero()[0],
    )
    rank = np.concatenate(
        (2 * grid.front + 1, 2 * grid.front[injections.node] + injections.is_slack)
    )
    rank[roots] = -1
    order = rank.argsort(kind="stable")[len(roots) :]
    position = np.empty(len(rank), np.int64)
    position[order] = np.arange(len(order))
    position[roots] = position[slacks]
    rows = np.arange(equations.readings.start, equations.set_points.stop)
    rows = np.append(
        rows[: len(equations.quantities.kind)],
        rows[len(equations.quantities.kind) :][equations.held.kind != REFERENCE_ANGLE],
    )
    # A row belongs to the lower end of its branch. An empty one may go anywhere.
    start, stop = functions.indptr[rows], functions.indptr[rows + 1]
    at = np.minimum(*position[functions.columns[np.array((start, stop - 1))] // 2])
    at[start == stop] = len(order) - 1
    vertices, count = _vertices(equations)[order], np.bincount(at, minlength=len(order)) + 1
    vertices["last"] = last = count.cumsum()
    vertices["first"], listed = last - count, np.full(last[-1], spare, np.uint32)
    by_vertex = at.argsort(kind="stable")
    listed[at[by_vertex] + 1 + np.arange(len(at))] = rows[by_vertex]
    return vertices, listed


class Sweeps:
    """Shared by all fits of a model: it holds the one whose `multipliers` it has."""

    def __init__(self, equations: Equations, factors: int) -> None:
        """`factors` is their number in each island."""
        islands, k = equations.grid.islands, factors + 2
        pairs = equations.grid.size + equations.injections.size
        self.width = equations.width + islands * factors
        self.height = equations.height + equations.injection_columns.size + islands * factors
        self.tree = _tree(equations, self.height)
        self.space = (
            np.empty((pairs, 3, k + 5)), np.empty((len(self.tree[1]), k + 5)),
            np.empty((islands, k, k)), np.empty((3, k)),
        )  # fmt: skip
        self.scratch, self.joint = (
            (np.empty((k + 3, k + 3)), np.zeros((2, k + 3))),
            np.empty((pairs, 4, k + 1)),
        )
        self.multipliers: Floats | None = None
        self.spread: Floats | None = None
        self._nodes, self._equations = equations.grid.size, equations.height

    def solve(
        self, linear: Linearised, variance: Floats, prior: Prior, scale: float
    ) -> tuple[Floats, Floats] | None:
        """The step of the state, then the factors; and all multipliers. None if a reading is too precise."""
        self.multipliers = self.spread = None
        self.space[0].fill(0)
        self.space[2].fill(0)
        problem = *linear.jacobian, linear.residual, variance, linear.state
        if not backward(self.tree, problem, (*prior[:3], prior.variance), scale, self.space):
            return None
        solution, multipliers = np.zeros(self.width), np.zeros(self.height + 1)
        given = linear.residual[2 * self._nodes :], prior.variance[prior.mean.size :], scale
        forward(self.tree, *given, self.space, solution, multipliers)
        self.multipliers = multipliers[:-1]
        return solution, self.multipliers

    def factor_covariance(self) -> Floats:
        return self.space[2][:, 1:-1, 1:-1].copy()

    def multiplier_variances(self) -> Floats:
        """By row of the readings and set points."""
        if self.spread is None:
            self.spread = np.zeros(self.height + 1)
            covariances(self.tree, self.space, self.scratch, self.joint, self.spread)
        return self.spread

    def meter_covariances(self, injection: Ints, kinds: Ints) -> Floats:
        """(meters, 4, 4), of the multipliers of two readings and of their injection's prior rows.

        `kinds` tells P from Q, with -1 for no reading. The injection must have no other rows.
        """
        self.multiplier_variances()
        pick = np.zeros((len(injection), 4, 4))
        pick[:, :2, 2:], pick[:, 2:, :2] = -1.0 * (kinds[..., None] == (0, 1)), np.eye(2)
        return -pick @ self.joint[self._nodes + injection, :, :4] @ pick.swapaxes(1, 2)
