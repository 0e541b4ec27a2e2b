"""The energised grid as admittances between nodes, and its no-load solution."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Bools, Complexes, Floats, Ints, accumulate, distinct, marked
from .model_errors import ModelErrors, apply_errors
from .no_load import Admittances, Strength, components


class Terminals(NamedTuple):
    """Places where a current I = sum(admittance * v[node]) leaves the node `at`."""

    at: Ints
    indptr: Ints
    node: Ints
    admittance: Complexes


class Perturbed(NamedTuple):
    """A grid's terminals at some values of its model errors."""

    terminals: Terminals
    slopes: Complexes  # of their currents by the errors, in the order of `ModelErrors.pattern`


class SetPoints(NamedTuple):
    """The nodes whose voltage is held, each once and in ascending order,
    and their set points in p.u.
    """

    node: Ints
    magnitude: Floats


@dataclass(frozen=True)
class Grid:
    """The nodes and admittances of a grid.

    Admittances are in MW at 1 p.u., so nothing depends on a base power.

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
    neutral_node: Ints  # by site: the node that a neutral adds, or -1
    exists: Bools  # by terminal: false for a phase that is not there
    floating: Ints  # the nodes of the parts without earth
    model_errors: ModelErrors
    phases: int = 1

    @property
    def slack_sites(self) -> Ints:
        """The site of each slack."""
        return self.site[self.slack.node]

    @property
    def has_balance(self) -> Bools:
        """The mask of nodes that have a power balance.

        Idle nodes and `unbalance_nodes` have none.
        """
        bounds = self.terminals.indptr
        return bounds[1 : self.size + 1] > bounds[: self.size]

    @property
    def has_neutrals(self) -> bool:
        """Whether any site has a neutral that is not earth."""
        return self.phases > 1 and bool(self.neutral_node.max() >= 0)

    def terminals_at(self, single: Ints) -> Ints:
        """Return the terminals of these places of the single-line diagram,
        with an axis for the phases.
        """
        further_nodes = self.size - self.phases * self.sites
        behind = np.where(np.asarray(single) >= self.sites, further_nodes, 0)
        return self.nodes_at(single) + behind[..., None]

    def nodes_at(self, site: Ints) -> Ints:
        """Return the nodes of these sites, with a last axis for the phases."""
        return self.phases * np.asarray(site)[..., None] + np.arange(self.phases)

    def phases_at(self, single: Ints) -> Bools:
        """Mark the phases that these sites or branch ends have. A dead one, at -1, has all."""
        return self.exists[self.terminals_at(single)] | (np.asarray(single)[..., None] < 0)

    def terminals_of(self, branch: Ints) -> Ints:
        """Return the terminals of these branches: (branches, 2, phases)."""
        return self.size + self.nodes_at(2 * branch[:, None] + np.arange(2))

    def entries_of(self, branch: int) -> slice:
        """Return where the admittances of this branch's terminals lie in `terminals`."""
        terminals = self.terminals_of(np.array([branch]))
        indptr = self.terminals.indptr
        return slice(indptr[terminals.min()], indptr[terminals.max() + 1])

    def entries_at(self, terminal: Ints, node: Ints, among: int) -> Ints:
        """Return where these terminals have their admittances to these nodes; -1 for nowhere.

        They are `among` the first so many terminals, whose nodes must be in ascending order.
        """
        indptr = self.terminals.indptr[: among + 1]
        places = (self.size * np.arange(among)).repeat(indptr[1:] - indptr[:-1])
        places += self.terminals.node[: indptr[-1]]
        wanted = self.size * terminal + node
        entry = places[:-1].searchsorted(wanted)
        return np.where(places[entry] == wanted, entry, -1)

    def perturbed(self, errors: Floats, voltage: Complexes) -> Perturbed:
        """Return the admittances with these model errors, and their effect at these voltages."""
        model = self.model_errors
        terminals = self.terminals
        slopes = np.zeros(len(model.pattern.columns), complex)
        if model.size:
            terminals = terminals._replace(admittance=terminals.admittance.copy())
            apply_errors(model, terminals.node, errors, voltage, terminals.admittance, slopes)
        return Perturbed(terminals, slopes)

    def corrected(self, errors: Floats) -> "Grid":
        """Return the exact grid whose admittances include these model errors."""
        if not len(errors):
            return self
        terminals = self.perturbed(errors, self.start).terminals
        return replace(self, terminals=terminals, model_errors=ModelErrors.none(len(terminals.at)))


class BranchModels(NamedTuple):
    """The energised branches."""

    ends: Ints  # (branches, 2) nodes
    two_ports: Complexes  # (branches, 2, 2), from end voltages to end currents
    ratio: Complexes  # of the turns


class VoltageControl(NamedTuple):
    """The sources and generators that hold a voltage. The fields are those of `Grid`."""

    slack: SetPoints
    slack_angle: Floats
    regulated: SetPoints
    sources: SetPoints


class _Pattern(NamedTuple):
    """The compressed rows of the admittance matrix, and the entry that each term is added to."""

    indptr: Ints
    column: Ints
    entry: Ints


def _pattern_of(row: Ints, column: Ints, size: int) -> _Pattern:
    """Build the pattern for terms at these rows and columns. Zeros keep their place.

    One sort gives all three arrays. `distinct` and a search take twice as long on a large grid.
    """
    key = row * size + column
    order = key.argsort(kind="stable")
    key = key[order]
    is_new = np.ones(len(key), bool)
    is_new[1:] = key[1:] != key[:-1]
    entry = np.empty(len(key), np.int64)
    entry[order] = is_new.cumsum() - 1
    kept = order[is_new]
    return _Pattern(row[kept].searchsorted(np.arange(size + 1)), column[kept], entry)


def _series_parts(branches: BranchModels) -> Complexes:
    """Return the two-ports with nothing but a real series admittance and their phase shift."""
    turn = branches.ratio / np.abs(branches.ratio)
    ones = np.ones_like(turn)
    strength = np.abs(branches.two_ports[:, :1, 1])
    return strength * np.stack((ones, -turn, -turn.conj(), ones), axis=1)


def _all_terminals(
    nodes: Admittances, branches: BranchModels, far_and_near: Ints, extra: Terminals
) -> Terminals:
    """Build the terminals of the nodes and of the branches' ends, followed by the `extra` ones."""
    ends = branches.ends
    branch_indptr = nodes.indptr[-1] + 2 * np.arange(1, ends.size + 1)
    extra_indptr = nodes.indptr[-1] + 2 * ends.size + extra.indptr[1:]
    return Terminals(
        at=np.concatenate((np.arange(len(nodes.is_slack)), ends.ravel(), extra.at)),
        indptr=np.concatenate((nodes.indptr, branch_indptr, extra_indptr)),
        node=np.concatenate((nodes.column, far_and_near, extra.node)),
        admittance=np.concatenate((nodes.values, branches.two_ports.ravel(), extra.admittance)),
    )


def _islands(ends: Ints, size: int, slacks: int) -> tuple[int, Ints]:
    """Return the number of islands, and each node's island."""
    if slacks == 1:
        return 1, np.zeros(size, np.int64)
    island = components(ends, size)
    return int(island.max()) + 1, island


def build_grid(
    branches: BranchModels,
    shunt: Complexes,
    kilovolts: Floats,
    control: VoltageControl,
    extra: Terminals,
) -> Grid:
    """Return the balanced grid with its no-load solution. `shunt` and `kilovolts` are by node."""
    ends = branches.ends
    slack = control.slack
    size = len(shunt)
    nodes = np.arange(size)
    far_and_near = np.concatenate((ends, ends), axis=1).ravel()
    indptr, column, entry = _pattern_of(
        np.concatenate((ends.repeat(2), nodes)), np.concatenate((far_and_near, nodes)), size
    )
    summed = accumulate(entry, np.concatenate((branches.two_ports.ravel(), shunt)), len(column))
    matrix = Admittances(indptr, column, summed, marked(size, slack.node))
    slack_voltage = np.zeros(size, complex)
    slack_voltage[slack.node] = slack.magnitude * np.exp(1j * control.slack_angle)
    no_load = matrix.without_load(slack_voltage)
    terminals = _all_terminals(matrix, branches, far_and_near, extra)

    start = no_load.voltage
    if np.abs(np.abs(start) - 1).max() <= 0.15:
        # The terminals begin with the same rows, so one copy of them is enough.
        shared = slice(len(column))
        matrix = matrix._replace(column=terminals.node[shared], values=terminals.admittance[shared])
    else:
        # Unloaded transmission grids resonate. Keep only the phase shifts.
        series = np.append(_series_parts(branches), np.zeros_like(shunt))
        matrix = matrix._replace(values=accumulate(entry, series, len(column)))
        start = matrix.without_load(slack_voltage).voltage
        start = np.where(matrix.is_slack, slack_voltage, start / np.abs(start))

    level = distinct(kilovolts).searchsorted(kilovolts)
    islands, island = _islands(ends, size, len(slack.node))
    return Grid(
        size=size,
        terminals=terminals,
        ends=ends,
        level=level,
        slack=slack,
        slack_angle=control.slack_angle,
        regulated=control.regulated,
        sources=control.sources,
        no_load=no_load.voltage,
        start=start,
        strength=Strength(matrix, start, level),
        front=no_load.front,
        has_loops=no_load.has_loops or len(control.sources.node) > 0,
        island=island,
        islands=islands,
        sites=size,
        site=nodes,
        floating=nodes[:0],
        neutral_node=np.broadcast_to(-1, size),
        exists=np.broadcast_to(True, len(terminals.at)),
        model_errors=ModelErrors.none(len(terminals.at)),
    )
