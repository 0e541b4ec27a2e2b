"""The grid by phase, from its sequence admittances.

Site s has the nodes 3 s to 3 s + 2. Then comes a node for each source: its positive-sequence
voltage, which a huge admittance ties to its site. Last come two `unbalance_nodes` for each source.
The terminals are those of the nodes; three for each end of a branch; three for each source; a
neutral for each end of a branch; and for each site the voltages `SITE_VOLTAGES`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..linalg.arrays import Complexes, Floats, Ints, accumulate
from .admittances import Grid, SetPoints, Terminals
from .state import Injections, voltage_of

ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))
_TO_PHASES = np.stack((np.ones(3), ROTATION, ROTATION.conj()), axis=1)
# Line to line ab, bc and ca; then the negative sequence.
SITE_VOLTAGES = np.vstack(((np.eye(3) - np.roll(np.eye(3), 1, axis=1)) / np.sqrt(3), ROTATION / 3))
_STIFF = 1e7  # MW at 1 p.u., up to 20 kV
_EARTHED = 1e-9  # of a site's admittance, so that a zero sequence without earth has a solution


class Sequences(NamedTuple):
    """Admittances in MW for each phase. The last axis is zero, positive and negative."""

    two_ports: Complexes  # (branches, 2, 2, 3)
    shunt: Complexes  # (sites, 3)
    source: Complexes  # (slacks, 3); NaN where it is ideal


def _blocks(sequences: Complexes) -> Complexes:
    return np.einsum("pk,...k,qk->...pq", _TO_PHASES, sequences, _TO_PHASES.conj()) / 3


def source_terminals(grid: Grid) -> Ints:
    """The terminal of each slack's source, in the single-line numbering."""
    return grid.sites + 2 * len(grid.ends) + np.arange(len(grid.slack.node))


def unbalance_nodes(sites: int, slacks: int) -> Ints:
    """(slacks, 2): the nodes that stand for each source's zero and negative sequence.

    That sequence's voltage, behind the source's impedance, is such a node's less the positive
    sequence's. So the node lies near 1 p.u., where a polar state is regular. It carries no power.
    """
    return 3 * sites + slacks + np.arange(2 * slacks).reshape(-1, 2)


def neutral_terminals(grid: Grid, single: Ints) -> Ints:
    """The terminals of the neutral at these ends of branches."""
    return grid.size + 6 * len(grid.ends) + 3 * len(grid.slack.node) + single - grid.sites


def voltage_terminals(grid: Grid, site: Ints, which: Ints | int) -> Ints:
    """The terminals of these sites whose "current" is that row of `SITE_VOLTAGES`."""
    return grid.size + 8 * len(grid.ends) + 3 * len(grid.slack.node) + 4 * site + which


class _EvenTerminals(NamedTuple):
    """Terminals that have equally many entries."""

    at: Ints
    node: Ints  # (terminals, entries), and so is the next
    admittance: Complexes

    @classmethod
    def of(cls, at: Ints, node: Ints, admittance: Complexes) -> "_EvenTerminals":
        node = np.broadcast_to(node, admittance.shape).reshape(-1, admittance.shape[-1])
        return cls(at.ravel(), node, admittance.reshape(node.shape))


def _earthed_shunts(sequences: Sequences, ends: Ints) -> Complexes:
    """With a trace of earthing at the ends of each branch that passes no zero sequence."""
    shunt = sequences.shunt.copy()
    strength = np.abs(sequences.two_ports[:, [0, 1], [0, 1], 1])
    blocks_zero_sequence = np.abs(sequences.two_ports[:, :1, 1, 0]) < 1e-9
    np.add.at(shunt[:, 0], ends, np.where(blocks_zero_sequence, _EARTHED * strength, 0))
    return shunt


def _terminals(
    size: int, at_nodes: Sequence[_EvenTerminals], further: Sequence[_EvenTerminals]
) -> Terminals:
    """One for each node, which sums all of `at_nodes` there; and then the `further` ones."""
    row = np.concatenate([part.at.repeat(part.node.shape[1]) for part in at_nodes])
    column = np.concatenate([part.node.ravel() for part in at_nodes])
    value = np.concatenate([part.admittance.ravel() for part in at_nodes])
    matrix = scipy.sparse.csr_array((value, (row, column)), (size, size))
    lengths = [np.full(len(part.node), part.node.shape[1]) for part in further]
    return Terminals(
        at=np.concatenate([np.arange(size), *(part.at for part in further)]),
        indptr=np.append(0, np.cumsum(np.concatenate([np.diff(matrix.indptr), *lengths]))),
        node=np.concatenate(
            [matrix.indices.astype(np.int64), *(part.node.ravel() for part in further)]
        ),
        admittance=np.concatenate([matrix.data, *(part.admittance.ravel() for part in further)]),
    )


def _terminals_by_phase(single: Grid, sequences: Sequences, kilovolts: Floats) -> Terminals:
    slacks = single.slack.node
    ends = single.ends
    nodes = np.arange(3 * single.size).reshape(-1, 3)
    inner = nodes.size + np.arange(len(slacks))

    both_ends = nodes[ends].reshape(-1, 6)
    blocks = _blocks(sequences.two_ports).transpose(0, 1, 3, 2, 4).reshape(-1, 2, 3, 6)
    branches = _EvenTerminals.of(nodes[ends], both_ends[:, None, None], blocks)
    neutrals = _EvenTerminals.of(nodes[ends][..., 0], both_ends[:, None], blocks.sum(axis=2))

    stiff = -1j * _STIFF * np.maximum(kilovolts[slacks] / 20, 1) ** 2
    source = np.where(np.isnan(sequences.source), stiff[:, None], sequences.source)
    at_source = np.hstack((nodes[slacks], inner[:, None]))
    unbalance = unbalance_nodes(single.size, len(slacks))
    to_unbalance = -source[:, None, ::2] * _TO_PHASES[:, ::2]
    to_inner = -stiff[:, None, None] * ROTATION[:, None] - to_unbalance.sum(axis=2, keepdims=True)
    sources = _EvenTerminals.of(
        nodes[slacks],
        np.hstack((at_source, unbalance))[:, None],
        np.dstack((_blocks(source), to_inner, to_unbalance)),
    )
    inner_nodes = _EvenTerminals.of(
        inner, at_source, stiff[:, None] * np.append(-ROTATION.conj(), 3)
    )

    shunts = _EvenTerminals.of(nodes, nodes[:, None], _blocks(_earthed_shunts(sequences, ends)))
    voltages = _EvenTerminals.of(
        nodes[:, [0, 1, 2, 0]], nodes[:, None], np.broadcast_to(SITE_VOLTAGES, (single.size, 4, 3))
    )
    return _terminals(
        nodes.size + len(slacks) + unbalance.size,
        at_nodes=(branches, sources, shunts, inner_nodes),
        further=(branches, sources, neutrals, voltages),
    )


def by_phase(single: Grid, sequences: Sequences, kilovolts: Floats) -> Grid:
    """The three-phase grid of a balanced one. `kilovolts` is by site."""
    slacks = single.slack.node
    behind_sources = np.append(slacks, slacks.repeat(2))
    site = np.append(np.arange(single.size).repeat(3), behind_sources)
    inner = 3 * single.size + np.arange(len(slacks))
    wards = (3 * single.sources.node[:, None] + np.arange(3)).ravel()

    def symmetrical(voltage: Complexes) -> Complexes:
        return np.append(voltage[:, None] * ROTATION, voltage[behind_sources])

    return replace(
        single,
        size=len(site),
        terminals=_terminals_by_phase(single, sequences, kilovolts),
        level=single.level[site],
        slack=single.slack._replace(node=inner),
        regulated=single.regulated._replace(node=3 * single.regulated.node),
        sources=SetPoints(wards, single.sources.magnitude.repeat(3)),
        no_load=symmetrical(single.no_load),
        start=symmetrical(single.start),
        front=single.front[site],
        island=single.island[site],
        site=site,
        phases=3,
    )


def with_sources_in_step(grid: Grid, injections: Injections, state: Floats) -> Floats:
    """The state with each source's positive sequence at the voltage that feeds its injection.

    A Newton step in polar form misses that by its square. Across the huge admittance, even so
    little would drive a current that spoils the next linearisation.
    """
    inner = grid.slack.node
    voltage = voltage_of(state, grid.size)
    powers = state[2 * grid.size : -grid.islands].view(complex)
    fed = accumulate(injections.node, powers, grid.size)[inner]
    # An inner node's entries are the three phases of its site, and then itself.
    entries = grid.terminals.indptr[inner, None] + np.arange(4)
    admittance = grid.terminals.admittance[entries]
    current = np.sum(admittance * voltage[grid.terminals.node[entries]], axis=1)
    excess = (current - np.conj(fed / voltage[inner])) / admittance[:, 3]
    ratio = 1 - excess / voltage[inner]
    state = state.copy()
    state[2 * inner] += np.angle(ratio)
    state[2 * inner + 1] *= np.abs(ratio)
    return state
