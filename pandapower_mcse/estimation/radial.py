"""Solves the Gaussian fit's linear problems by sweeps, where the grid and its readings allow it."""

import copy
from typing import NamedTuple

import numpy as np

from ..grid.equations import Equations
from ..grid.quantities import CURRENT, MAGNITUDE
from ..grid.set_points import REFERENCE_ANGLE
from ..linalg.arrays import Floats, Ints
from ..linalg.least_squares import Minimiser
from .sweeps import INJECTION, LINK, NODE, SLACK, UPDATE, VERTEX, Problem, Tree, Workspace, sweep
from .swept_variances import Covariances, fill_variances

_NO_SHIFT = np.empty(0)


def is_radial(equations: Equations) -> bool:
    """A balanced tree from each slack, whose readings are each of one node, branch or injection."""
    grid = equations.grid
    read = equations.quantities
    is_branch_current = (read.kind == CURRENT) & (read.terminal >= grid.size)
    return bool(
        grid.phases == 1
        and not grid.has_loops
        and np.count_nonzero(equations.injections.is_slack) == grid.islands
        and (((read.kind <= MAGNITUDE) | is_branch_current) & (read.summed <= 1)).all()
    )


def _describe_nodes(equations: Equations, nodes: np.ndarray) -> None:
    """Fills in their vertices. A node's parent is the neighbour that is eliminated later."""
    grid = equations.grid
    bounds = grid.terminals.indptr[: grid.size + 1]
    # By entry of the admittance matrix:
    row = np.arange(grid.size).repeat(bounds[1:] - bounds[:-1])
    column = grid.terminals.node[: bounds[-1]]
    shift = equations.functions.indptr[: 2 * grid.size : 2] - 2 * bounds[:-1]
    in_jacobian = shift[row] + 2 * np.arange(len(row))
    later = grid.front[column] - grid.front[row]
    up = later > 0
    down = later < 0

    nodes["kind"] = NODE
    nodes["island"] = grid.island
    nodes["pair"] = 2 * np.arange(grid.size)
    nodes["itself"] = in_jacobian[later == 0]
    nodes["parent"][row[up]] = column[up]
    nodes["up"][row[up]] = in_jacobian[up]
    nodes["down"][column[down]] = in_jacobian[down]


def _vertices(equations: Equations) -> np.ndarray:
    """In the state's order: by node, then by injection. A slack stands for its node's balance."""
    grid = equations.grid
    injections = equations.injections
    vertices = np.zeros(grid.size + injections.size, VERTEX)
    _describe_nodes(equations, vertices[: grid.size])
    fed = vertices[grid.size :]
    fed["kind"] = INJECTION
    fed["island"] = grid.island[injections.node]
    fed["pair"][injections.non_slack] = equations.height + 2 * np.arange(len(injections.non_slack))
    fed[injections.is_slack] = vertices[injections.node[injections.is_slack]]
    fed["kind"][injections.is_slack] = SLACK
    fed["parent"] = injections.node
    vertices["number"] = np.arange(len(vertices))
    return vertices


class _Order(NamedTuple):
    """Of the nodes and injections, which are numbered as in the state."""

    leaves_first: Ints  # without the slacks' nodes
    vertex: Ints  # each one's place in that order. A slack's node has the slack's


def _order(equations: Equations) -> _Order:
    grid = equations.grid
    injections = equations.injections
    roots = injections.node[injections.is_slack]
    of_injections = 2 * grid.front[injections.node] + injections.is_slack
    rank = np.concatenate((2 * grid.front + 1, of_injections))
    rank[roots] = -1
    leaves_first = rank.argsort(kind="stable")[len(roots) :]
    vertex = np.empty(len(rank), np.int64)
    vertex[leaves_first] = np.arange(len(leaves_first))
    vertex[roots] = vertex[grid.size :][injections.is_slack]
    return _Order(leaves_first, vertex)


def _tree(equations: Equations, order: _Order) -> Tree:
    functions = equations.functions
    is_swept = np.ones(equations.height, bool)
    is_swept[equations.exact] = False
    is_swept[equations.set_points] = equations.set_point_list.kind != REFERENCE_ANGLE
    rows = is_swept.nonzero()[0]
    # A row belongs to the lower end of its branch. An empty one may go anywhere.
    start = functions.indptr[rows]
    stop = functions.indptr[rows + 1]
    ends = (order.vertex[functions.columns[entry] // 2] for entry in (start, stop - 1))
    vertex = np.minimum(*ends)
    vertex[start == stop] = len(order.leaves_first) - 1

    vertices = _vertices(equations).take(order.leaves_first)
    count = np.bincount(vertex, minlength=len(vertices))
    last = count.cumsum()
    vertices["last"] = last
    vertices["first"] = last - count
    vertices["above"] = order.vertex[vertices["parent"]]
    return Tree(vertices, rows[vertex.argsort(kind="stable")], 2 * equations.grid.size)


class Sweeps:
    """Shared by all fits of a model: it holds the one whose `multipliers` it has."""

    def __init__(self, equations: Equations, factors: int) -> None:
        """`factors` is their number in each island."""
        self._islands = equations.grid.islands
        self._z_size = factors + 1
        all_factors = self._islands * factors
        self._width = equations.width + all_factors
        self._height = equations.height + equations.injection_columns.size + all_factors
        order = _order(equations)
        self._tree = _tree(equations, order)
        self._vertex_of_injection = order.vertex[equations.grid.size :]
        self._most_updates = len(self._tree.rows) + equations.grid.size
        self._make_room()

    def _make_room(self) -> None:
        count = len(self._tree.vertices)
        k = self._z_size
        # One buffer for all that is summed, so that it is cleared at once.
        after_links = count * LINK.itemsize // 8
        after_slopes = after_links + count * 3 * k
        self._sums = np.empty(after_slopes + self._islands * (k + 1) * k)
        self._workspace = Workspace(
            links=self._sums[:after_links].view(LINK),
            slopes=self._sums[after_links:after_slopes].reshape(count, 3, k),
            updates=np.empty(self._most_updates, UPDATE),
            innovations=np.empty((self._most_updates, 2, k)),
            top=self._sums[after_slopes:].reshape(self._islands, k + 1, k),
            filtered=np.empty((3, k)),
        )
        self._covariances: Covariances | None = None
        self._variances: Floats | None = None
        self.multipliers: Floats | None = None

    def twin(self) -> "Sweeps":
        """The same tree, with room for a problem of its own."""
        twin = copy.copy(self)
        twin._make_room()
        return twin

    def solve(self, problem: Problem, shift: Floats | None = None) -> Minimiser | None:
        """The step and the factors, and all multipliers. None if a reading is too precise.

        `shift` is added to the targets of all rows.
        """
        self._problem = problem
        self._variances = None
        self._sums.fill(0)
        solution = self._sweep(True, _NO_SHIFT if shift is None else shift)
        self.multipliers = None if solution is None else solution.multipliers
        return solution

    def minimiser_for(self, target: Floats) -> Minimiser:
        """The solution of the last problem with these targets for all rows."""
        solution = self._sweep(False, target)
        assert solution is not None
        return solution

    def _sweep(self, is_new: bool, shift: Floats) -> Minimiser | None:
        x = np.zeros(self._width)
        multipliers = np.zeros(self._height + 1)
        if sweep(self._tree, self._problem, is_new, shift, self._workspace, x, multipliers):
            return Minimiser(x, multipliers[:-1])
        return None

    def factor_covariance(self) -> Floats:
        """(islands, factors, factors): that of the class factors."""
        return self._workspace.top[:, 1:-1, 1:].copy()

    def source_variances(self) -> Floats:
        """By island, the variance of its source's voltage magnitude."""
        return self._workspace.top[:, 0, 0]

    def multiplier_variances(self) -> Floats:
        """By row of the equations; 0 for the exact ones."""
        if self._variances is None:
            self._variances = np.zeros(self._height + 1)
            if self._covariances is None:
                self._covariances = Covariances.empty(len(self._tree.vertices), self._z_size)
            fill_variances(self._tree.vertices, self._workspace, self._covariances, self._variances)
        return self._variances

    def meter_covariances(self, injection: Ints, kinds: Ints) -> Floats:
        """(meters, 4, 4), of the multipliers of two readings and of their injection's prior rows.

        `kinds` tells P from Q, with -1 for no reading. The injection must have no other rows,
        and the first reading must be in use.
        """
        self.multiplier_variances()
        assert self._covariances is not None
        slot = self._workspace.links["slot"][self._vertex_of_injection[injection]]
        pick = np.zeros((len(injection), 4, 4))
        pick[:, :2, 2:] = -1.0 * (kinds[..., None] == (0, 1))
        pick[:, 2:, :2] = np.eye(2)
        return -pick @ self._covariances.kept[slot, :, :4] @ pick.swapaxes(1, 2)
