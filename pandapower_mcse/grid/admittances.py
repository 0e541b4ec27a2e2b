"""The energised grid as admittances between nodes, and its no-load solution."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Complexes, Floats, Ints, distinct
from .no_load import Admittances, Strength, components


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
    strength: Strength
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


def accumulate(where: Ints, value: Complexes, size: int) -> Complexes:
    return np.bincount(where, value.real, size) + 1j * np.bincount(where, value.imag, size)


def _summed(row: Ints, column: Ints, size: int) -> tuple[Ints, Ints, Ints]:
    """Compressed rows for these entries, and where each is to be added. Zeros keep a place.

    One sort gives all three. `distinct` and a search take twice as long on a large grid.
    """
    key = row * size + column
    order = key.argsort(kind="stable")
    key, is_new = key[order], np.ones(len(key), bool)
    is_new[1:] = key[1:] != key[:-1]
    entry, kept = np.empty(len(key), np.int64), order[is_new]
    entry[order] = is_new.cumsum() - 1
    return row[kept].searchsorted(np.arange(size + 1)), column[kept], entry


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
    matrix = Admittances(indptr, column, summed, is_slack)
    no_load, front, has_loops = matrix.without_load(slack_voltage)
    start = no_load
    if not np.abs(np.abs(no_load) - 1).max() <= 0.15:
        # Unloaded transmission grids resonate. Keep only the phase shifts.
        turn = ratio / np.abs(ratio)
        strength = np.abs(two_ports[:, :1, 1])
        series = strength * np.stack((turn**0, -turn, -turn.conj(), turn**0), axis=1)
        matrix = matrix._replace(
            values=accumulate(entry, np.append(series, 0 * shunt), len(column))
        )
        start = matrix.without_load(slack_voltage)[0]
        start = np.where(is_slack, slack_voltage, start / np.abs(start))

    level = distinct(kilovolts).searchsorted(kilovolts)
    branch_indptr = indptr[-1] + 2 * np.arange(1, ends.size + 1)
    terminals = Terminals(
        np.concatenate((nodes, ends.ravel(), extra.at)),
        np.concatenate((indptr, branch_indptr, indptr[-1] + 2 * ends.size + extra.indptr[1:])),
        np.concatenate((column, pairs, extra.node)),
        np.concatenate((summed, two_ports.ravel(), extra.admittance)),
    )
    if start is no_load:  # the terminals begin with the same rows
        matrix = matrix._replace(
            column=terminals.node[: len(column)], values=terminals.admittance[: len(column)]
        )
    has_loops |= len(sources.node) > 0
    islands, island = 1, np.zeros(size, np.int64)
    if len(slack.node) > 1:
        lowest, island = np.unique(components(ends, size), return_inverse=True)
        islands = len(lowest)
    return Grid(
        size, terminals, ends, level, slack, slack_angle, regulated, sources,
        no_load, start, Strength(matrix, start, level), front, has_loops,
        island, islands, size, nodes,
    )  # fmt: skip
