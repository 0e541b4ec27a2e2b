"""The grid by phase, from its sequence admittances.

Site s has the nodes 3 s to 3 s + 2. Then comes a node for each source: its positive-sequence
voltage, which a huge admittance ties to its site. The terminals are those of the nodes; three for
each end of a branch; three for each source; a neutral for each end of a branch; and for each site
the voltages `SITE_VOLTAGES`.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..linalg.arrays import Complexes, Floats, Ints
from .admittances import Grid, SetPoints, Terminals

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
    """By slack, in the single-line numbering."""
    return grid.sites + 2 * len(grid.ends) + np.arange(len(grid.slack.node))


def neutral_terminals(grid: Grid, single: Ints) -> Ints:
    """Of these ends of branches."""
    return grid.size + 6 * len(grid.ends) + 3 * len(grid.slack.node) + single - grid.sites


def voltage_terminals(grid: Grid, site: Ints, which: Any) -> Ints:
    """Whose "current" is that row of `SITE_VOLTAGES`."""
    return grid.size + 8 * len(grid.ends) + 3 * len(grid.slack.node) + 4 * site + which


def by_phase(single: Grid, sequences: Sequences, kilovolts: Floats) -> Grid:
    sites, slacks, ends = single.size, single.slack.node, single.ends
    size, inner = 3 * sites + len(slacks), 3 * sites + np.arange(len(slacks))
    nodes = np.arange(3 * sites).reshape(-1, 3)
    stiff = -1j * _STIFF * np.maximum(kilovolts[slacks] / 20, 1) ** 2
    source = np.where(np.isnan(sequences.source), stiff[:, None], sequences.source)
    shunt = sequences.shunt.copy()
    np.add.at(
        shunt[:, 0],
        ends,
        _EARTHED
        * np.abs(sequences.two_ports[:, [0, 1], [0, 1], 1])
        * (np.abs(sequences.two_ports[:, :1, 1, 0]) < 1e-9),
    )

    def rows(at: Ints, node: Ints, admittance: Complexes) -> tuple[Ints, Ints, Complexes]:
        """Terminals of equal length."""
        node = np.broadcast_to(node, admittance.shape).reshape(-1, admittance.shape[-1])
        return at.ravel(), node, admittance.reshape(node.shape)

    both = nodes[ends].reshape(-1, 6)
    blocks = _blocks(sequences.two_ports).transpose(0, 1, 3, 2, 4).reshape(-1, 2, 3, 6)
    at_source = np.hstack((nodes[slacks], inner[:, None]))
    to_inner = -stiff[:, None, None] * ROTATION[:, None]
    branches = rows(nodes[ends], both[:, None, None], blocks)
    sources = rows(nodes[slacks], at_source[:, None], np.dstack((_blocks(source), to_inner)))
    summed = (
        branches,
        sources,
        rows(nodes, nodes[:, None], _blocks(shunt)),
        rows(inner, at_source, stiff[:, None] * np.append(-ROTATION.conj(), 3)),
    )
    row = np.concatenate([at.repeat(node.shape[1]) for at, node, _ in summed])
    column, value = (np.concatenate([part[i].ravel() for part in summed]) for i in (1, 2))
    matrix = scipy.sparse.csr_array((value, (row, column)), (size, size))
    parts = (
        branches,
        sources,
        rows(nodes[ends][..., 0], both[:, None], blocks.sum(axis=2)),
        rows(nodes[:, [0, 1, 2, 0]], nodes[:, None], np.broadcast_to(SITE_VOLTAGES, (sites, 4, 3))),
    )
    length = np.concatenate(
        [np.diff(matrix.indptr), *(np.full(*node.shape) for _, node, _ in parts)]
    )
    terminals = Terminals(
        np.concatenate([np.arange(size), *(part[0] for part in parts)]),
        np.append(0, np.cumsum(length)),
        np.concatenate([matrix.indices.astype(np.int64), *(part[1].ravel() for part in parts)]),
        np.concatenate([matrix.data, *(part[2].ravel() for part in parts)]),
    )
    site = np.append(np.arange(sites).repeat(3), slacks)
    no_load, start = (
        np.append(v[:, None] * ROTATION, v[slacks]) for v in (single.no_load, single.start)
    )
    return replace(
        single,
        size=size,
        terminals=terminals,
        level=single.level[site],
        slack=single.slack._replace(node=inner),
        regulated=single.regulated._replace(node=3 * single.regulated.node),
        sources=SetPoints(nodes[single.sources.node].ravel(), single.sources.magnitude.repeat(3)),
        no_load=no_load,
        start=start,
        front=single.front[site],
        island=single.island[site],
        site=site,
        phases=3,
    )
