"""The grid by phase, from the admittances among its conductors.

Site s has the nodes 3 s to 3 s + 2. Then comes a node for each source: its positive-sequence
voltage, which a huge admittance ties to its site. Then come two `unbalance_nodes` for each source,
and last a node for each site with a neutral. The terminals are those of the nodes; three for each
end of a branch; three for each source; a neutral for each end of a branch; for each site the
voltages `SITE_VOLTAGES`; and the voltage of each neutral.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..linalg.arrays import Bools, Complexes, Floats, Ints, side_by_side
from ..linalg.compiling import compiled, subroutine
from .admittances import Grid, SetPoints, Terminals
from .conductors import (
    ROTATION,
    TO_PHASES,
    Conductors,
    N,
    Unloaded,
    first_phase,
    node_blocks,
    node_numbers,
    phase_blocks,
)
from .model_errors import ModelErrors
from .state import Injections

# Line to line ab, bc and ca; then the negative sequence.
SITE_VOLTAGES = np.vstack(((np.eye(3) - np.roll(np.eye(3), 1, axis=1)) / np.sqrt(3), ROTATION / 3))
_STIFF = 1e7  # MW at 1 p.u., up to 20 kV


def source_terminals(grid: Grid) -> Ints:
    """Return the terminal of each slack's source, in the single-line numbering."""
    return grid.sites + 2 * len(grid.ends) + np.arange(len(grid.slack.node))


def unbalance_nodes(sites: int, slacks: int) -> Ints:
    """Return the nodes (slacks, 2) that stand for each source's zero and negative sequence.

    That sequence's voltage, behind the source's impedance, is such a node's less the positive
    sequence's. So the node lies near 1 p.u., where a polar state is regular. It carries no power.
    """
    return 3 * sites + slacks + np.arange(2 * slacks).reshape(-1, 2)


def neutral_terminals(grid: Grid, single: Ints) -> Ints:
    """Return the terminals of the neutral at these ends of branches."""
    return grid.size + 6 * len(grid.ends) + 3 * len(grid.slack.node) + single - grid.sites


def voltage_terminals(grid: Grid, site: Ints, which: Ints | int) -> Ints:
    """Return these sites' terminals whose "current" is the row `which` of `SITE_VOLTAGES`."""
    return grid.size + 8 * len(grid.ends) + 3 * len(grid.slack.node) + 4 * site + which


def neutral_voltage_terminals(grid: Grid, site: Ints) -> Ints:
    """Return these sites' terminals whose "current" is the neutral's voltage against earth."""
    return len(grid.terminals.at) - grid.size + grid.neutral_node[site]


class _EvenTerminals(NamedTuple):
    """Terminals that each have room for the same number of entries. A node of -1 is no entry."""

    at: Ints
    node: Ints  # (terminals, entries), and so is the next
    admittance: Complexes

    @classmethod
    def of(cls, at: Ints, node: Ints, admittance: Complexes) -> "_EvenTerminals":
        node = np.broadcast_to(node, admittance.shape).reshape(-1, admittance.shape[-1])
        is_there = at.ravel() >= 0
        return cls(at.ravel()[is_there], node[is_there], admittance.reshape(node.shape)[is_there])

    @property
    def lengths(self) -> Ints:
        """The number of entries of each terminal."""
        return np.count_nonzero(self.node >= 0, axis=1)


def _entries(parts: Sequence[_EvenTerminals]) -> tuple[Ints, Complexes]:
    """Return the nodes and admittances of all their entries, one after another."""
    node = np.concatenate([part.node.ravel() for part in parts])
    admittance = np.concatenate([part.admittance.ravel() for part in parts])
    return node[node >= 0], admittance[node >= 0]


def _terminals(
    size: int, at_nodes: Sequence[_EvenTerminals], further: Sequence[_EvenTerminals]
) -> Terminals:
    """Build a terminal for each node, which sums `at_nodes` there,
    followed by the `further` ones.
    """
    row = np.concatenate([part.at.repeat(part.lengths) for part in at_nodes])
    column, value = _entries(at_nodes)
    matrix = scipy.sparse.csr_array((value, (row, column)), (size, size))
    node, admittance = _entries(further)
    lengths = np.concatenate([np.diff(matrix.indptr), *(part.lengths for part in further)])
    return Terminals(
        at=np.concatenate([np.arange(size), *(part.at for part in further)]),
        indptr=np.append(0, np.cumsum(lengths)),
        node=np.concatenate([matrix.indices.astype(np.int64), node]),
        admittance=np.concatenate([matrix.data, admittance]),
    )


def _sources(
    single: Grid, admittance: Complexes, kilovolts: Floats
) -> tuple[_EvenTerminals, _EvenTerminals]:
    """Return the terminals of the sources' phases, and of their inner nodes."""
    slacks = single.slack.node
    phases = 3 * slacks[:, None] + np.arange(3)
    inner = 3 * single.size + np.arange(len(slacks))
    stiff = -1j * _STIFF * np.maximum(kilovolts[slacks] / 20, 1) ** 2
    source = np.where(np.isnan(admittance), stiff[:, None], admittance)
    at_source = np.hstack((phases, inner[:, None]))
    to_unbalance = -source[:, None, ::2] * TO_PHASES[:, ::2]
    to_inner = -stiff[:, None, None] * ROTATION[:, None] - to_unbalance.sum(axis=2, keepdims=True)
    of_phases = _EvenTerminals.of(
        phases,
        np.hstack((at_source, unbalance_nodes(single.size, len(slacks))))[:, None],
        np.dstack((phase_blocks(source), to_inner, to_unbalance)),
    )
    of_inner = _EvenTerminals.of(inner, at_source, stiff[:, None] * np.append(-ROTATION.conj(), 3))
    return of_phases, of_inner


def _terminals_by_phase(
    conductors: Conductors, nodes: Ints, size: int, sources: tuple[_EvenTerminals, _EvenTerminals]
) -> Terminals:
    """Build all terminals of a three-phase grid. `nodes` is (sites, 4)."""
    blocks = node_blocks(conductors)
    ends = nodes[conductors.ends]
    both_ends = ends.reshape(-1, 1, 1, 8)
    currents = blocks.branch.reshape(-1, 2, 4, 8)
    phases = _EvenTerminals.of(ends[..., :N], both_ends, currents[:, :, :N])
    to_earth = _EvenTerminals.of(ends[..., N:], both_ends, currents[:, :, N:])
    neutrals = _EvenTerminals.of(ends[..., 0], both_ends, blocks.neutral.reshape(-1, 2, 1, 8))
    shunts = _EvenTerminals.of(nodes, nodes[:, None], blocks.shunt)
    voltages = _EvenTerminals.of(
        nodes[:, [0, 1, 2, 0]], nodes[:, None, :N], np.tile(SITE_VOLTAGES, (len(nodes), 1, 1))
    )
    first = nodes[np.arange(len(nodes)), first_phase(conductors.at_site)]
    neutral_voltages = _EvenTerminals.of(
        nodes[:, N], side_by_side(nodes[:, N], first), np.tile([1 + 0j, -1], (len(nodes), 1))
    )
    of_phases, of_inner = sources
    return _terminals(
        size,
        at_nodes=(phases, to_earth, of_phases, shunts, of_inner),
        further=(phases, of_phases, neutrals, voltages, neutral_voltages),
    )


def _existing_terminals(conductors: Conductors, slacks: int) -> Bools:
    """Mark the terminals whose conductors exist."""
    has_phase = conductors.at_site[:, :N]
    neutrals = np.count_nonzero(conductors.at_site[:, N])
    has_pair = has_phase & np.roll(has_phase, -1, axis=1)
    parts = (
        has_phase,
        np.ones(3 * slacks + neutrals, bool),
        conductors.at_end[..., :N],
        np.ones(3 * slacks + conductors.ends.size, bool),
        np.column_stack((has_pair, has_phase.all(axis=1))),
        np.ones(neutrals, bool),
    )
    return np.concatenate([part.ravel() for part in parts])


def by_phase(
    single: Grid,
    conductors: Conductors,
    source: Complexes,
    kilovolts: Floats,
    unloaded: Unloaded | None,
) -> Grid:
    """Return the three-phase grid of a balanced one. `kilovolts` is by site.

    `source` has each slack's sequence admittances, NaN where it is ideal. `unloaded` is None if
    the whole grid is symmetrical.
    """
    slacks = single.slack.node
    behind_sources = np.append(slacks, slacks.repeat(2))
    has_neutral = conductors.at_site[:, N]
    site = np.concatenate(
        (np.arange(single.size).repeat(3), behind_sources, np.flatnonzero(has_neutral))
    )
    nodes = node_numbers(conductors.at_site, 3 * (single.size + len(slacks)))
    inner = 3 * single.size + np.arange(len(slacks))
    wards = (3 * single.sources.node[:, None] + np.arange(3)).ravel()
    sources = _sources(single, source, kilovolts)
    terminals = _terminals_by_phase(conductors, nodes, len(site), sources)

    def by_node(balanced: Complexes) -> Complexes:
        if unloaded is None:
            return np.append(balanced[:, None] * ROTATION, balanced[behind_sources])
        voltage = unloaded.voltage
        parts = voltage[:, :N].ravel(), balanced[behind_sources], voltage[has_neutral, N]
        return np.concatenate(parts)

    return replace(
        single,
        size=len(site),
        terminals=terminals,
        level=single.level[site],
        slack=single.slack._replace(node=inner),
        regulated=single.regulated._replace(node=3 * single.regulated.node),
        sources=SetPoints(wards, single.sources.magnitude.repeat(3)),
        no_load=by_node(single.no_load),
        start=by_node(single.start),
        front=single.front[site],
        island=single.island[site],
        site=site,
        phases=3,
        floating=np.flatnonzero(unloaded.is_floating[site]) if unloaded else inner[:0],
        neutral_node=nodes[:, N],
        exists=_existing_terminals(conductors, len(slacks)),
        model_errors=ModelErrors.none(len(terminals.at)),
    )


def with_sources_in_step(grid: Grid, injections: Injections, state: Floats) -> Floats:
    """Return the state with each source's positive sequence at the voltage that feeds
    its injection.

    A Newton step in polar form misses that by its square. Across the huge admittance, even so
    little would drive a current that spoils the next linearisation.
    """
    state = state.copy()
    _step_sources(grid.terminals, grid.slack.node, injections.node, state, grid.size)
    return state


@compiled
def _step_sources(
    terminals: Terminals, inner: Ints, fed_at: Ints, state: Floats, nodes: int
) -> None:
    """Update the sources' inner nodes.

    Each has entries for its site's three phases, then for itself.
    """
    i = len(fed_at) - 1  # the slacks' injections come last
    for source in range(len(inner) - 1, -1, -1):
        node = inner[source]
        fed = 0j
        while i >= 0 and fed_at[i] >= node:
            if fed_at[i] == node:
                fed += complex(state[2 * (nodes + i)], state[2 * (nodes + i) + 1])
            i -= 1
        current = voltage = admittance = 0j
        for e in range(terminals.indptr[node], terminals.indptr[node] + 4):
            angle = state[2 * terminals.node[e]]
            voltage = state[2 * terminals.node[e] + 1] * complex(math.cos(angle), math.sin(angle))
            admittance = terminals.admittance[e]
            current += admittance * voltage
        excess = current - (fed * _reciprocal(voltage)).conjugate()
        ratio = 1 - excess * _reciprocal(admittance * voltage)
        state[2 * node] += math.atan2(ratio.imag, ratio.real)
        state[2 * node + 1] *= abs(ratio)


@subroutine
def _reciprocal(z: complex) -> complex:
    """Return 1 / z.

    Compiled complex division would raise at 0, which a diverging state may reach.
    """
    return z.conjugate() * (1 / (z.real * z.real + z.imag * z.imag))
