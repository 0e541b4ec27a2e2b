"""Rows that are expected to hold without being read."""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats, Ints, marked
from .admittances import Grid
from .configuration import Configuration, ReactiveLimits
from .quantities import ACTIVE, ANGLE, MAGNITUDE, NO_TERMINAL, REACTIVE, Quantities
from .three_phases import unbalance_nodes

SOURCE, REGULATOR, INFEED_ANGLE, UNBALANCE, REFERENCE_ANGLE, REACTIVE_LIMIT = range(6)
# All that settles the sources' phasors beside their magnitudes. The textbook takes these as exact.
OF_SOURCE_PHASORS = (INFEED_ANGLE, UNBALANCE, REFERENCE_ANGLE)
_QUANTITY = np.array([MAGNITUDE, MAGNITUDE, ANGLE, ANGLE, ACTIVE, REACTIVE])  # of each


class SetPointRows(NamedTuple):
    """The rows of the set points, sorted by kind.

    A generator with limits has a row for the lower, then for the upper.

    In three phases a source has four rows of UNBALANCE: the two components of its zero sequence,
    then of its negative one.
    """

    quantities: Quantities
    target: Floats
    kind: Ints
    node: Ints  # where it is; for a reference, at the island's first slack


def first_slacks(grid: Grid) -> Ints:
    """Return for each island the slack whose angle is the reference of all others."""
    first = np.empty(grid.islands, np.int64)
    backwards = np.arange(len(grid.slack.node))[::-1]
    first[grid.island[grid.slack.node[::-1]]] = backwards
    return first


def _reactive_limit_rows(limits: ReactiveLimits, quantities: Quantities) -> Floats:
    """Point the last quantities at the limited generators, and return the Mvar drawn there."""
    limited = limits.injection.repeat(2)
    if not len(limited):
        return np.zeros(0)
    quantities.first[-len(limited) :] = limited
    quantities.summed[-len(limited) :] = 1
    mvar = limits.mvar.ravel()
    return np.where(np.isfinite(mvar), -mvar, 0)


def _unbalance_rows(grid: Grid, quantities: Quantities, rows: Ints) -> None:
    """Make these rows the angle and magnitude of their nodes, less the positive sequence's."""
    quantities.kind[rows[1::2]] = MAGNITUDE
    quantities.relative_to[rows] = 2 * grid.slack.node.repeat(4) + np.arange(len(rows)) % 2


def set_point_rows(configuration: Configuration) -> SetPointRows:
    """Return the rows for all set points and reactive limits of a configuration."""
    grid = configuration.network.grid
    injections = configuration.injections
    limits = configuration.reactive_limits
    first = first_slacks(grid)
    others = (~marked(len(grid.slack.node), first)).nonzero()[0]
    unbalance = unbalance_nodes(grid.sites, len(grid.slack.node) if grid.phases > 1 else 0)
    nodes_by_kind = (
        grid.slack.node,
        grid.regulated.node,
        grid.slack.node[others],
        unbalance.repeat(2),
        grid.slack.node[first],
        injections.node[limits.injection.repeat(2)],
    )
    node = np.concatenate(nodes_by_kind)
    kind = np.arange(len(nodes_by_kind)).repeat([len(nodes) for nodes in nodes_by_kind])
    quantities = Quantities.at(_QUANTITY[kind], np.where(kind < REFERENCE_ANGLE, node, NO_TERMINAL))
    if grid.phases > 1:
        quantities.stride[kind == REGULATOR] = 1  # it holds the mean of the phases
        _unbalance_rows(grid, quantities, np.flatnonzero(kind == UNBALANCE))
    references = 2 * (grid.size + injections.size) + np.arange(grid.islands)
    quantities.relative_to[kind == REFERENCE_ANGLE] = references
    targets_by_kind = (
        grid.slack.magnitude,
        grid.regulated.magnitude,
        grid.slack_angle[others],
        np.zeros(2 * unbalance.size),
        np.zeros(grid.islands),
        _reactive_limit_rows(limits, quantities),
    )
    return SetPointRows(quantities, np.concatenate(targets_by_kind), kind, node)
