"""Lays a radial grid out as the tree that `sweeps.py` works on, where its readings allow that."""

from typing import NamedTuple

import numpy as np

from ..grid.equations import Equations
from ..grid.quantities import CURRENT, MAGNITUDE
from ..grid.set_points import REFERENCE_ANGLE
from ..linalg.arrays import Ints
from .sweeps import INJECTION, NODE, SLACK, VERTEX, Tree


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


class SweepPlan(NamedTuple):
    """A radial grid and its readings, in the order in which the sweeps take them."""

    tree: Tree
    vertex_of_injection: Ints


def plan_sweeps(equations: Equations) -> SweepPlan:
    """Lay out the sweeps for equations that pass `is_radial`."""
    order = _order(equations)
    return SweepPlan(_tree(equations, order), order.vertex[equations.grid.size :])
