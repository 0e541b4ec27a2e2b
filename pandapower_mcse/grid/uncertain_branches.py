"""Gives the lines and transformers of a network their model errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..assumptions.equipment import SHARED_LINE_ERROR, SHARED_RATIO_ERROR
from ..linalg.arrays import Bools, Complexes, Floats, Ints, accumulate, distinct
from ..linalg.sparse import SparseRows
from .admittances import Grid
from .model_errors import LINE, RATIO, TRANSFORMER, ErrorParameters, ModelErrors, SeriesCurrents
from .network import Network
from .three_phases import neutral_terminals

_SHARED = np.array([SHARED_LINE_ERROR, 0.0, SHARED_RATIO_ERROR])  # by kind
# Each table with the sides whose branches have an error of a kind. A trafo3w has three branches.
_UNCERTAIN = (
    (LINE, "line", slice(1)),
    (TRANSFORMER, "trafo", slice(1)),
    (TRANSFORMER, "trafo3w", slice(3)),
    (RATIO, "trafo", slice(1)),
    (RATIO, "trafo3w", slice(1, 3)),
)


class _UncertainBranches(NamedTuple):
    """A list of branches, each with one kind of error."""

    branch: Ints
    kind: Ints
    key: Ints


def branches_of(network: Network, table: str) -> Ints:
    """Return the grid's branch at each row and side of a table. It is negative if that is dead."""
    return (network.branches[table].terminal - network.grid.sites) // 2


def _uncertain(network: Network, is_exact: Bools) -> _UncertainBranches:
    """List the errors of the live branches, but for the kinds that are exact."""
    lists = [_UncertainBranches(*np.zeros((3, 0), np.int64))]
    for number, (kind, table, sides) in enumerate(_UNCERTAIN):
        if table in network.branches and not is_exact[kind]:
            branch = branches_of(network, table)[:, sides].ravel()
            live = (branch >= 0).nonzero()[0]
            key = live * len(_UNCERTAIN) + number
            lists.append(_UncertainBranches(branch[live], np.full(len(live), kind), key))
    return _UncertainBranches(*map(np.concatenate, zip(*lists)))


def _first_of_parallel(grid: Grid, uncertain: _UncertainBranches) -> Ints:
    """Return for each error the position of the error that it shares its parameter with.

    Transformers in parallel are matched in ratio, or a current would circulate between them.
    Single-phase units side by side are not parallel.
    """
    first = np.arange(len(uncertain.branch))
    ratios = (uncertain.kind == RATIO).nonzero()[0]
    if len(ratios) > 1:
        branch = uncertain.branch[ratios]
        phases = grid.exists[grid.terminals_of(branch)].reshape(len(branch), -1)
        places = 64 * (grid.ends[branch] @ (grid.sites, 1)) + phases @ 2 ** np.arange(
            2 * grid.phases
        )
        _, first_at_place, place = np.unique(places, return_index=True, return_inverse=True)
        first[ratios] = ratios[first_at_place[place]]
    return first


def _parameters(grid: Grid, uncertain: _UncertainBranches, spreads: Floats) -> ErrorParameters:
    """Make a parameter of each of these errors, and add the shared ones. `spreads` is by kind."""
    ends = grid.phases * grid.ends[uncertain.branch]
    island = grid.island[ends[:, 0]]
    shared_kinds = distinct(uncertain.kind[_SHARED[uncertain.kind] > 0])
    shared = len(island) + island * len(shared_kinds) + shared_kinds.searchsorted(uncertain.kind)
    of_shared = np.tile(shared_kinds, grid.islands)
    shared_island = np.arange(grid.islands).repeat(len(shared_kinds))
    absent = np.full(len(of_shared), -1)
    variance_share = np.append(1 - _SHARED[uncertain.kind], _SHARED[of_shared])
    kind = np.append(uncertain.kind, of_shared)
    return ErrorParameters(
        kind=kind,
        island=np.append(island, shared_island),
        spread=spreads[kind] * np.sqrt(variance_share),
        shared=np.append(np.where(_SHARED[uncertain.kind] > 0, shared, -1), absent),
        front=np.append(np.minimum(*grid.front[ends].T), grid.size + shared_island),
        key=np.append(uncertain.key, absent),
    )


def _shunt_admittances(grid: Grid, rows: SparseRows, terminal: Ints, branch: Ints) -> Complexes:
    """Return by terminal its share of what its branch draws at no load.

    That is the charging or magnetising current, which does not follow the series impedance.
    """
    voltage = grid.start[grid.terminals.at[terminal]]
    exists = grid.exists[terminal]
    drawn = accumulate(branch, exists * voltage.conj() * rows.times(grid.start), len(grid.ends))
    weight = np.bincount(branch, exists * np.abs(voltage) ** 2, len(grid.ends))
    return exists * drawn[branch] / weight[branch]


def _parts(grid: Grid, of_branch: Ints) -> SeriesCurrents:
    """Return the series currents at the uncertain branches' ends, and again at their nodes."""
    terminals = grid.terminals
    branches = (np.maximum(*of_branch.T) >= 0).nonzero()[0]
    terminal = grid.terminals_of(branches).ravel()
    branch = branches.repeat(2 * grid.phases)
    of_phases = len(terminal)
    if grid.phases > 1:
        ends = grid.sites + 2 * branches[:, None] + np.arange(2)
        terminal = np.append(terminal, neutral_terminals(grid, ends))
        branch = np.append(branch, branches.repeat(2))

    numbered = SparseRows(terminals.indptr, terminals.node, np.arange(len(terminals.node))).take(
        terminal
    )
    indptr, node, entry = numbered
    end = numbered.row_of_entry
    at = terminals.at[terminal]
    admittance = terminals.admittance[entry]
    phases = SparseRows(indptr[: of_phases + 1], node, admittance)
    shunt = _shunt_admittances(grid, phases, terminal[:of_phases], branch[:of_phases])
    to_itself = ((node == at[end]) & (end < of_phases)).nonzero()[0]
    admittance[to_itself] -= shunt[end[to_itself]]
    high_side = grid.ends[branch, 0]
    exponent = (grid.site[node] == high_side[end]) * 1 + (grid.site[at] == high_side)[end]

    # Each phase's current is also a part of its node's. Those parts come first, in order.
    by_node = at[:of_phases].argsort(kind="stable")
    ends = np.append(by_node, np.arange(len(terminal)))
    terms = SparseRows(indptr, node, np.arange(len(node))).take(ends)
    entry = entry[terms.values]
    of_nodes = terms.values[: terms.indptr[of_phases]]
    entry[: len(of_nodes)] = grid.entries_at(at[end[of_nodes]], node[of_nodes], among=grid.size)
    return SeriesCurrents(
        terminal=np.append(at[by_node], terminal),
        impedance=of_branch[branch[ends], 0],
        ratio=of_branch[branch[ends], 1],
        indptr=terms.indptr,
        entry=entry,
        admittance=admittance[terms.values],
        exponent=exponent[terms.values],
    )


def with_model_errors(network: Network) -> Network:
    """Return the network with a parameter for each error that its assumptions allow for."""
    grid = network.grid
    spreads = np.array(network.assumptions.of_model)
    uncertain = _uncertain(network, spreads == 0)
    if not len(uncertain.branch):
        return network
    first = _first_of_parallel(grid, uncertain)
    is_first = first == np.arange(len(first))
    of_branch = np.full((len(grid.ends), 2), -1)
    of_branch[uncertain.branch, 1 * (uncertain.kind == RATIO)] = (is_first.cumsum() - 1)[first]
    parameters = _parameters(
        grid, _UncertainBranches(*(field[is_first] for field in uncertain)), spreads
    )
    errors = ModelErrors.of(parameters, _parts(grid, of_branch), of_branch, len(grid.terminals.at))
    return replace(network, grid=replace(grid, model_errors=errors))
