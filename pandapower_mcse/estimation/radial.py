"""Lays a radial grid out as the tree that `sweeps.py` works on, where its readings allow that."""

from typing import NamedTuple

import numpy as np

from ..grid.equations import Equations
from ..grid.quantities import CURRENT, MAGNITUDE
from ..grid.set_points import REFERENCE_ANGLE
from ..linalg.arrays import Ints
from .sweep_arrays import INJECTION, NODE, SLACK, UNKNOWN, VERTEX, SweepOrder


def is_radial(equations: Equations) -> bool:
    """Tell whether the grid is a balanced tree from each slack, with only local readings.

    A local reading is of one node, one branch or one injection.
    """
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
    """Fill in the nodes' vertices. A node's parent is the neighbour that is eliminated later."""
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
    """Return the vertices in the state's order: nodes, then injections.

    A slack stands for its node's balance.
    """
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
    """The elimination order of the nodes and injections, which are numbered as in the state."""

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


def _vertex_of_errors(equations: Equations, order: _Order) -> Ints:
    """Return for each model error that is not shared the vertex at the lower end of its branch."""
    grid = equations.grid
    errors = grid.model_errors
    vertex = np.empty(np.count_nonzero(errors.parameters.key >= 0), np.int64)
    branch, kind = (errors.of_branch >= 0).nonzero()
    vertex[errors.of_branch[branch, kind]] = np.minimum(*order.vertex[grid.ends[branch]].T)
    return vertex


def _unknowns(
    equations: Equations, order: _Order, vertices: np.ndarray, of_errors: Ints, factors: int
) -> np.ndarray:
    """List the unknowns of these vertices, and fill in each one's span of them."""
    size = 2 + np.bincount(of_errors, minlength=len(vertices))
    start = size.cumsum() - size
    vertices["length"] = size
    vertices["start"] = start
    unknowns = np.zeros(size.sum(), UNKNOWN)
    for j in range(2):
        unknowns["column"][start + j] = 2 * vertices["number"] + j

    # The unknowns before an error are the earlier errors, and two of each vertex up to its own.
    error = np.arange(len(of_errors))
    place = np.empty(len(error), np.int64)
    place[of_errors.argsort(kind="stable")] = error
    place += 2 * of_errors + 2
    unknowns["column"][place] = equations.first_error + error
    unknowns["row"][place] = equations.model_errors.start + error
    grid = equations.grid
    shared = grid.model_errors.parameters.shared[error]
    per_island = max((grid.model_errors.size - len(error)) // grid.islands, 1)
    entry_of_z = 1 + factors + (shared - len(error)) % per_island
    unknowns["shared"][place] = np.where(shared >= 0, entry_of_z, 0)

    # In a balance's row, the slopes by the model errors follow those by the voltages.
    bounds = grid.model_errors.pattern.indptr[: grid.size + 1]
    node = np.arange(grid.size).repeat(bounds[1:] - bounds[:-1])
    after_voltages = equations.functions.indptr[: 2 * grid.size : 2]
    after_voltages = after_voltages + 2 * np.diff(grid.terminals.indptr[: grid.size + 1])
    in_jacobian = (after_voltages - bounds[:-1])[node] + np.arange(len(node))
    error = grid.model_errors.pattern.columns[: len(node)]
    is_lower = order.vertex[node] == of_errors[error]
    unknowns["itself"][place[error[is_lower]]] = in_jacobian[is_lower]
    unknowns["down"][place[error[~is_lower]]] = in_jacobian[~is_lower]
    return unknowns


def _entries_of_z(first_factor: int, factors: Ints, shared_errors: Ints) -> Ints:
    """Return (islands, entries of z) from the class factors' numbers and the errors' places."""
    islands = len(factors)
    of_magnitude = np.zeros((islands, 1), np.int64)
    by_island = shared_errors.reshape(islands, len(shared_errors) // islands)
    return np.concatenate((of_magnitude, first_factor + factors, by_island), axis=1)


def _tree(equations: Equations, order: _Order, factors: Ints) -> SweepOrder:
    functions = equations.functions
    of_errors = _vertex_of_errors(equations, order)
    is_swept = np.ones(equations.height, bool)
    is_swept[equations.exact] = is_swept[equations.model_errors] = False
    is_swept[equations.set_points] = equations.set_point_list.kind != REFERENCE_ANGLE
    rows = is_swept.nonzero()[0]
    # A row belongs to the lower end of its branch. An empty one may go anywhere.
    start = functions.indptr[rows]
    stop = functions.indptr[rows + 1]
    of_references = np.zeros(equations.grid.islands, np.int64)
    of_column = np.concatenate((order.vertex.repeat(2), of_references, of_errors))
    ends = (of_column[functions.columns[entry]] for entry in (start, stop - 1))
    vertex = np.minimum(*ends)
    vertex[start == stop] = len(order.leaves_first) - 1

    vertices = _vertices(equations).take(order.leaves_first)
    count = np.bincount(vertex, minlength=len(vertices))
    last = count.cumsum()
    vertices["last"] = last
    vertices["first"] = last - count
    vertices["above"] = order.vertex[vertices["parent"]]
    unknowns = _unknowns(equations, order, vertices, of_errors, factors.shape[1])
    shared = np.arange(len(of_errors), equations.grid.model_errors.size)
    first_factor_row = equations.height + equations.injection_columns.size
    return SweepOrder(
        vertices=vertices,
        unknowns=unknowns,
        rows=rows[vertex.argsort(kind="stable")],
        first_angle=2 * equations.grid.size,
        most_unknowns=int(vertices["length"].max()),
        shared_columns=_entries_of_z(equations.width, factors, equations.first_error + shared),
        shared_rows=_entries_of_z(first_factor_row, factors, equations.model_errors.start + shared),
    )


class SweepPlan(NamedTuple):
    """A radial grid and its readings, in the order in which the sweeps take them."""

    tree: SweepOrder
    vertex_of_injection: Ints


def plan_sweeps(equations: Equations, factors: Ints) -> SweepPlan:
    """Lay out the sweeps for equations that pass `is_radial`, and these class factors."""
    order = _order(equations)
    return SweepPlan(_tree(equations, order, factors), order.vertex[equations.grid.size :])
