"""Rows that are expected to hold without being read."""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats, Ints
from .admittances import Grid
from .configuration import Configuration
from .quantities import ACTIVE, ANGLE, MAGNITUDE, NO_TERMINAL, REACTIVE, Quantities

SOURCE, REGULATOR, INFEED_ANGLE, REFERENCE_ANGLE, REACTIVE_LIMIT = range(5)
_QUANTITY = np.array([MAGNITUDE, MAGNITUDE, ANGLE, ACTIVE, REACTIVE])  # of each


class SetPointRows(NamedTuple):
    """Sorted by kind. Each generator with limits has a row for the lower, then for the upper."""

    quantities: Quantities
    target: Floats
    kind: Ints
    node: Ints  # where it is; for a reference, at the island's first slack


def first_slacks(grid: Grid) -> Ints:
    """Of each island, the slack whose angle all others count from."""
    first, backwards = np.empty(grid.islands, np.int64), np.arange(len(grid.slack.node))[::-1]
    first[grid.island[grid.slack.node[::-1]]] = backwards
    return first


def set_point_rows(configuration: Configuration) -> SetPointRows:
    grid, injections = configuration.network.grid, configuration.injections
    limits, first = configuration.reactive_limits, first_slacks(grid)
    others = (np.bincount(first, minlength=len(grid.slack.node)) == 0).nonzero()[0]
    limited = limits.injection.repeat(2)
    nodes = grid.slack.node, grid.regulated.node, grid.slack.node[others], grid.slack.node[first]
    node = np.concatenate((*nodes, injections.node[limited]))
    kind = np.arange(5).repeat([*map(len, nodes), len(limited)])
    quantities = Quantities.at(_QUANTITY[kind], np.where(kind < REFERENCE_ANGLE, node, NO_TERMINAL))
    quantities.stride[kind == REGULATOR] = grid.phases > 1
    references = 2 * (grid.size + injections.size) + np.arange(grid.islands)
    quantities.relative_to[kind == REFERENCE_ANGLE] = references
    drawn = limits.mvar.ravel()
    if len(limited):
        quantities.first[-len(limited) :], quantities.summed[-len(limited) :] = limited, 1
        drawn = np.where(np.isfinite(drawn), -drawn, 0)
    targets = grid.slack.magnitude, grid.regulated.magnitude, grid.slack_angle[others]
    target = np.concatenate((*targets, np.zeros(grid.islands), drawn))
    return SetPointRows(quantities, target, kind, node)
