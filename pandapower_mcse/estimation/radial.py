"""Solves the Gaussian fit's linear problems by sweeps, where the grid and its readings allow it."""

import numpy as np

from ..grid.equations import Equations, Linearised
from ..grid.quantities import MAGNITUDE
from ..grid.set_points import REFERENCE_ANGLE
from ..linalg.arrays import Floats, Ints
from ..prior.learning import Prior
from .sweeps import (
    INJECTION,
    LINK,
    NODE,
    SLACK,
    UPDATE,
    VERTEX,
    Space,
    backward,
    covariances,
    forward,
)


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


def _tree(equations: Equations) -> tuple[np.ndarray, Ints, Ints]:
    """The vertices, leaves first; their rows; and the vertex of each node and injection."""
    grid, injections, functions = equations.grid, equations.injections, equations.functions
    roots = injections.node[injections.is_slack]
    rank = np.concatenate(
        (2 * grid.front + 1, 2 * grid.front[injections.node] + injections.is_slack)
    )
    rank[roots] = -1
    order = rank.argsort(kind="stable")[len(roots) :]
    position = np.empty(len(rank), np.int64)
    position[order] = np.arange(len(order))
    position[roots] = position[grid.size :][injections.is_slack]
    is_used = np.concatenate(
        (equations.quantities.kind >= 0, equations.set_point_list.kind != REFERENCE_ANGLE)
    )
    rows = equations.readings.start + is_used.nonzero()[0]
    # A row belongs to the lower end of its branch. An empty one may go anywhere.
    start, stop, columns = functions.indptr[rows], functions.indptr[rows + 1], functions.columns
    at = np.minimum(position[columns[start] // 2], position[columns[stop - 1] // 2])
    at[start == stop] = len(order) - 1
    vertices, count = _vertices(equations).take(order), np.bincount(at, minlength=len(order))
    vertices["last"] = last = count.cumsum()
    vertices["first"], vertices["above"] = last - count, position[vertices["parent"]]
    return vertices, rows[at.argsort(kind="stable")], position


class Sweeps:
    """Shared by all fits of a model: it holds the one whose `multipliers` it has."""

    def __init__(self, equations: Equations, factors: int) -> None:
        """`factors` is their number in each island."""
        islands, k = equations.grid.islands, factors + 2
        self.width = equations.width + islands * factors
        self.height = equations.height + equations.injection_columns.size + islands * factors
        vertices, rows, position = _tree(equations)
        count, updates = len(vertices), len(rows) + equations.grid.size
        self.tree, self._of_injection = (vertices, rows), position[equations.grid.size :]
        # One buffer, so that it is cleared at once.
        sizes = count * LINK.itemsize // 8, count * 3 * k
        self.sums = np.empty(sum(sizes) + islands * k * k)
        self.space = Space(
            self.sums[: sizes[0]].view(LINK), self.sums[sizes[0] : sum(sizes)].reshape(count, 3, k),
            np.empty(updates, UPDATE), np.empty((updates, k)),
            self.sums[sum(sizes) :].reshape(islands, k, k),
        )  # fmt: skip
        self.row_scratch, self.joint = np.empty((3, k)), np.empty((count, 4, max(k + 1, 4)))
        self.scratch = np.empty((k + 3, k + 3)), *np.zeros((3, k + 3))
        self.multipliers: Floats | None = None
        self.spread: Floats | None = None
        self._nodes = equations.grid.size

    def solve(
        self, linear: Linearised, variance: Floats, prior: Prior, scale: float
    ) -> tuple[Floats, Floats] | None:
        """The step and the factors; and all multipliers. None if a reading is too precise."""
        self.multipliers = self.spread = None
        self.sums.fill(0)
        problem = *linear.jacobian, linear.residual, variance, linear.state
        if not backward(
            self.tree, problem, (*prior[:3], prior.variance), scale, self.space, self.row_scratch
        ):
            return None
        solution, multipliers = np.zeros(self.width), np.zeros(self.height + 1)
        given = linear.residual[2 * self._nodes :], prior.variance[prior.mean.size :], scale
        forward(self.tree[0], *given, self.space, solution, multipliers)
        self.multipliers = multipliers[:-1]
        return solution, self.multipliers

    def factor_covariance(self) -> Floats:
        return self.space.top[:, 1:-1, 1:-1].copy()

    def multiplier_variances(self) -> Floats:
        """By row of the readings and set points."""
        if self.spread is None:
            self.spread = np.zeros(self.height + 1)
            covariances(self.tree[0], self.space, self.scratch, self.joint, self.spread)
        return self.spread

    def meter_covariances(self, injection: Ints, kinds: Ints) -> Floats:
        """(meters, 4, 4), of the multipliers of two readings and of their injection's prior rows.

        `kinds` tells P from Q, with -1 for no reading. The injection must have no other rows.
        """
        self.multiplier_variances()
        pick = np.zeros((len(injection), 4, 4))
        pick[:, :2, 2:], pick[:, 2:, :2] = -1.0 * (kinds[..., None] == (0, 1)), np.eye(2)
        return (
            -pick
            @ self.joint[self.space.links["slot"][self._of_injection[injection]], :, :4]
            @ pick.swapaxes(1, 2)
        )
