"""The energised grid as admittances between nodes, and its no-load solution."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..linalg.arrays import Bools, Complexes, Floats, Ints, compiled

TYPICAL_DROP = 0.03  # p.u., what a voltage level is taken to lose under ordinary load


class Terminals(NamedTuple):
    """Places where a current I = sum(admittance * v[node]) leaves the node `at`."""

    at: Ints
    indptr: Ints
    node: Ints
    admittance: Complexes


class SetPoints(NamedTuple):
    node: Ints
    magnitude: Floats


@dataclass(frozen=True)
class Grid:
    """Admittances are in MW at 1 p.u., so nothing depends on a base power.

    Terminal i < size is all that node i feeds into the grid; terminals size + 2 b and
    size + 2 b + 1 are the ends of branch b; metered shunts and wards follow. With three
    phases there are three of each: see `three_phases.py`.
    """

    size: int
    terminals: Terminals
    ends: Ints  # (branches, 2)
    level: Ints  # each node's voltage level, numbered
    slack: SetPoints
    slack_angle: Floats
    regulated: SetPoints  # generators that hold a voltage
    sources: SetPoints  # inner nodes of extended wards: fixed magnitude, no active power
    no_load: Complexes  # w = -Y_LL^-1 Y_L0 v0
    start: Complexes  # w, or where shunts make w absurd, the same without them
    typical_power: Floats  # by level: the MW at every node that would cause TYPICAL_DROP
    front: Ints  # each node's place in the elimination order
    has_loops: bool
    island: Ints  # by node, numbered from 0
    islands: int
    sites: int  # places of the single-line diagram, which `ends` counts in
    site: Ints  # by node
    phases: int = 1

    @property
    def slack_sites(self) -> Ints:
        return self.site[self.slack.node]

    def terminals_at(self, single: Ints) -> Ints:
        """From a terminal's number in the single-line diagram, with a last axis for the phases."""
        behind = (np.asarray(single) >= self.sites) * (self.size - self.phases * self.sites)
        return self.nodes_at(single) + behind[..., None]

    def nodes_at(self, site: Ints) -> Ints:
        """With a last axis for the phases."""
        return self.phases * np.asarray(site)[..., None] + np.arange(self.phases)

    def terminals_of(self, branch: Ints) -> Ints:
        """(branches, 2, phases)"""
        return self.size + self.nodes_at(2 * branch[:, None] + np.arange(2))


@compiled
def _peel(indptr: Ints, neighbour: Ints, is_slack: Bools, degree: Ints, peeled: Ints) -> int:
    """Lists the nodes of all dead-end branches, leaves first, and counts them."""
    count = 0
    for first in range(len(degree)):
        node = first
        while degree[node] == 1 and not is_slack[node]:
            peeled[count], degree[node] = node, 0
            count += 1
            for e in range(indptr[node], indptr[node + 1]):
                if degree[neighbour[e]] > 0:
                    node = neighbour[e]
                    degree[node] -= 1
                    break
    return count


@compiled
def _join(ends: Ints, root: Ints) -> None:
    """Rem's union and find. Each node ends up with the lowest that it is connected to."""
    for b in range(len(ends)):
        one, other = ends[b, 0], ends[b, 1]
        while root[one] != root[other]:
            if root[one] < root[other]:
                one, other = other, one
            above = root[one]
            root[one] = root[other]
            one = above
    for node in range(len(root)):
        root[node] = root[root[node]]


def components(ends: Ints, size: int) -> Ints:
    """By node, the lowest one that these branches connect it to. SciPy takes longer to start."""
    _join(ends, root := np.arange(size))
    return root


def accumulate(where: Ints, value: Complexes, size: int) -> Complexes:
    return np.bincount(where, value.real, size) + 1j * np.bincount(where, value.imag, size)


def _summed(row: Ints, column: Ints, size: int) -> tuple[Ints, Ints, Ints]:
    """Compressed rows for these entries, and where each is to be added. Zeros stay in the pattern."""
    key = row * size + column
    order = key.argsort(kind="stable")
    key, is_new = key[order], np.ones(len(key), bool)
    is_new[1:] = key[1:] != key[:-1]
    entry, kept = np.empty(len(key), np.int64), order[is_new]
    entry[order] = is_new.cumsum() - 1
    return row[kept].searchsorted(np.arange(size + 1)), column[kept], entry


def _no_load(
    admittance: tuple[Complexes, Ints, Ints], is_slack: Bools, slack_voltage: Complexes
) -> tuple[Complexes, scipy.sparse.linalg.SuperLU]:
    values, column, indptr = admittance
    row = np.arange(size := len(is_slack)).repeat(indptr[1:] - indptr[:-1])
    fixed = np.where(is_slack[row], row == column, values)
    transposed = scipy.sparse.csc_array(
        (fixed, column.astype(np.int32), indptr.astype(np.int32)), (size, size)
    )
    factor = scipy.sparse.linalg.splu(
        transposed, "MMD_AT_PLUS_A", 0.01, relax=1, panel_size=1, options={"SymmetricMode": True}
    )
    return factor.solve(slack_voltage, "T"), factor


def build_grid(
    ends: Ints,
    two_ports: Complexes,
    ratio: Complexes,
    shunt: Complexes,
    kilovolts: Floats,
    slack: SetPoints,
    slack_angle: Floats,
    regulated: SetPoints,
    sources: SetPoints,
    extra: Terminals,
) -> Grid:
    """`two_ports` is (branches, 2, 2), from end voltages to end currents; `ratio` is the turns."""
    size = len(shunt)
    nodes = np.arange(size)
    pairs = np.concatenate((ends, ends), axis=1).ravel()
    indptr, column, entry = _summed(
        np.concatenate((ends.repeat(2), nodes)), np.concatenate((pairs, nodes)), size
    )
    summed = accumulate(entry, np.concatenate((two_ports.ravel(), shunt)), len(column))
    is_slack = np.zeros(size, bool)
    is_slack[slack.node] = True
    slack_voltage = np.zeros(size, complex)
    slack_voltage[slack.node] = slack.magnitude * np.exp(1j * slack_angle)
    no_load, factor = _no_load((summed, column, indptr), is_slack, slack_voltage)
    start = no_load
    if np.abs(np.abs(no_load) - 1).max() > 0.15:
        # Unloaded transmission grids resonate. Keep only the phase shifts.
        turn = ratio / np.abs(ratio)
        strength = np.abs(two_ports[:, :1, 1])
        series = strength * np.stack((turn**0, -turn, -turn.conj(), turn**0), axis=1)
        bare = accumulate(entry, np.append(series, 0 * shunt), len(column))
        start, factor = _no_load((bare, column, indptr), is_slack, slack_voltage)
        start = np.where(is_slack, slack_voltage, start / np.abs(start))

    levels, level = np.unique(kilovolts, return_inverse=True)
    loaded = (level[:, None] == np.arange(len(levels))) & ~is_slack[:, None]
    drop = np.abs(factor.solve(loaded / start.conj()[:, None], "T")).max(axis=0)
    typical = TYPICAL_DROP / np.where(drop > 0, drop, drop[drop > 0].min(initial=1.0))

    peeled = np.empty(size, np.int64)
    peeled = peeled[: _peel(indptr, column, is_slack, indptr[1:] - indptr[:-1] - 1, peeled)]
    rank = factor.perm_c + size * (1 + is_slack.astype(np.int64))
    rank[peeled] = np.arange(len(peeled))
    front = np.empty(size, np.int64)
    front[np.argsort(rank)] = nodes
    branch_indptr = indptr[-1] + 2 * np.arange(1, ends.size + 1)
    terminals = Terminals(
        np.concatenate((nodes, ends.ravel(), extra.at)),
        np.concatenate((indptr, branch_indptr, indptr[-1] + 2 * ends.size + extra.indptr[1:])),
        np.concatenate((column, pairs, extra.node)),
        np.concatenate((summed, two_ports.ravel(), extra.admittance)),
    )
    has_loops = len(peeled) + len(slack.node) < size or len(sources.node) > 0
    islands, island = 1, np.zeros(size, np.int64)
    if len(slack.node) > 1:
        lowest, island = np.unique(components(ends, size), return_inverse=True)
        islands = len(lowest)
    return Grid(
        size, terminals, ends, level, slack, slack_angle, regulated, sources,
        no_load, start, typical, front, has_loops, island, islands, size, nodes,
    )  # fmt: skip
