"""A three-phase grid without its passive buses: the sites with no injection, meter or fork.

No current leaves a passive bus, so its voltages are linear in those of the one or two nearest sites
that remain. Eliminating it from the admittance matrix (Kron's reduction) is exact. The European LV
feeder keeps an eighth of its sites.

A phase that a remaining site lacks is eliminated too. Its node is idle: it keeps its number, but is
in no equation, and its voltage in the state means nothing.

The lines along a run of passive buses share one impedance error, since only a common factor leaves
those buses' voltages as they are. Its variance is that of the run's summed impedance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..linalg.arrays import Bools, Complexes, Floats, Ints, distinct, marked
from .admittances import Grid, Terminals
from .configuration import Configuration
from .merged_errors import ends_that_remain, merged_errors
from .no_load import components
from .quantities import by_phases
from .state import WYE, Estimate, state_of, voltage_of

# With fewer passive buses, eliminating them costs more than one estimate gains.
_LEAST_PASSIVE_BUSES = 40
_LEAST_SHARE = 0.25


class PassiveBusReduction(NamedTuple):
    """A configuration on the smaller grid, and the way back to the whole one.

    Its network has only the buses that remain, and no branches.
    """

    configuration: Configuration
    nodes: Ints  # of the whole grid, those that remain
    is_idle: Bools  # beside them
    spreading: scipy.sparse.csr_array  # from their voltages to those of all nodes
    errors: Ints  # by model error of the whole grid, the one that stands for it

    def narrowed(self, voltages: Floats) -> Floats:
        """Return the part that remains of the voltages of the whole grid's state."""
        return voltages.reshape(-1, 2)[self.nodes].ravel()

    def whole_state(self, state: Floats) -> Floats:
        """Extend a state of the reduced grid to the whole grid."""
        kept = len(self.nodes)
        voltages = state_of(self.spreading @ voltage_of(state, kept), 0)
        is_solved = ~self.is_idle
        voltages.reshape(-1, 2)[self.nodes[is_solved]] = state[: 2 * kept].reshape(-1, 2)[is_solved]
        first_error = len(state) - self.configuration.network.grid.model_errors.size
        errors = state[first_error:][self.errors]
        return np.concatenate((voltages, state[2 * kept : first_error], errors))

    def whole_estimate(self, estimate: Estimate) -> Estimate:
        """Extend an estimate of the reduced grid to the whole grid.

        Its power flow must hold exactly.
        """
        voltage = self.spreading @ estimate.voltage
        errors = estimate.model_errors[self.errors]
        return Estimate(voltage, voltage, estimate.injection, np.abs(voltage), errors)


def _rows_of(terminals: Terminals, nodes: int) -> scipy.sparse.csr_array:
    arrays = terminals.admittance, terminals.node, terminals.indptr
    return scipy.sparse.csr_array(arrays, shape=(len(terminals.at), nodes))


def _remaining_sites(grid: Grid, needed: Bools) -> Bools:
    """Return the `needed` sites, and the forks of the paths that join them."""
    rank = grid.front[grid.nodes_at(np.arange(grid.sites))[:, 0]]
    is_downward = rank[grid.ends[:, 0]] > rank[grid.ends[:, 1]]
    ends = np.where(is_downward[:, None], grid.ends[:, ::-1], grid.ends)
    above = np.bincount(ends[:, 0], minlength=grid.sites)
    is_on_a_path = (needed | (above > 1)).tolist()
    below = [0] * grid.sites
    for site, parent in ends[rank[ends[:, 0]].argsort()].tolist():
        if is_on_a_path[site]:
            is_on_a_path[parent] = True
            below[parent] += 1
    return needed | (above + below > 2)


def _needed_nodes(grid: Grid, read: Ints) -> Ints:
    """Mark the nodes that hold a voltage, have no earth, or have a terminal that is `read`."""
    parts = (
        grid.regulated.node,
        grid.sources.node,
        grid.floating,  # rounding would swamp the faint admittance that earths them
        grid.terminals.at[read[read >= 0]],
    )
    return np.concatenate(parts)


def _idle_nodes(configuration: Configuration, needed: Ints) -> Bools:
    """Mark the phases that sites lack,
    unless they are `needed` or may carry a source or a delta.
    """
    grid = configuration.network.grid
    injections = configuration.injections
    spans_phases = injections.is_slack | (injections.connection != WYE)
    is_whole = marked(grid.sites, grid.site[injections.node[spans_phases]])
    return ~(grid.exists[: grid.size] | marked(grid.size, needed) | is_whole[grid.site])


def _spreading(nodal: scipy.sparse.csr_array, remains: Bools) -> scipy.sparse.csr_array:
    """Return the matrix (nodes, nodes) that maps the remaining nodes' voltages to all voltages.

    Each run of passive buses has few neighbours, so all runs are solved at once: first for their
    first neighbour, then for their second, and so on.
    """
    removed = np.flatnonzero(~remains)
    kept = np.flatnonzero(remains)
    their_rows = nodal[removed]
    their_rows.eliminate_zeros()  # else idle nodes would join the runs on all sides of their site
    inner = their_rows[:, removed].tocoo()
    border = their_rows[:, kept].tocoo()
    run = components(np.column_stack((inner.row, inner.col)).astype(np.int64), len(removed))
    pairs, pair = np.unique(run[border.row] * len(kept) + border.col, return_inverse=True)
    run_of_pair, neighbour = np.divmod(pairs, len(kept))
    turn = np.arange(len(pairs)) - run_of_pair.searchsorted(run_of_pair)
    neighbours = np.zeros((len(removed), turn.max() + 1), np.int64)
    neighbours[run_of_pair, turn] = neighbour
    currents = np.zeros(neighbours.shape, complex)
    currents[border.row, turn[pair]] = -border.data
    weights = scipy.sparse.linalg.splu(inner.tocsc()).solve(currents)
    passive, turn = weights.nonzero()
    values = np.append(weights[passive, turn], np.ones(len(kept)))
    rows = np.append(removed[passive], kept)
    columns = np.append(kept[neighbours[run[passive], turn]], kept)
    return scipy.sparse.csr_array((values, (rows, columns)), shape=nodal.shape)


def _joined(
    rows: scipy.sparse.csr_array, spreading: scipy.sparse.csr_array, nodes: Ints, is_idle: Bools
) -> scipy.sparse.csr_array:
    """Express these terminals in terms of the remaining `nodes`, whose own terminals come first.

    Their entries of 0 keep a place.
    """
    through = (rows @ spreading).tocoo()
    direct = rows[:, nodes].tocoo()
    values: Complexes = np.append(through.data, np.zeros(direct.nnz))
    row = np.append(through.row, direct.row)
    column = np.append(through.col, direct.col)
    is_kept = ~(marked(rows.shape[0], np.flatnonzero(is_idle))[row] | is_idle[column])
    places = row[is_kept], column[is_kept]
    return scipy.sparse.csr_array((values[is_kept], places), shape=through.shape)


def _numbers(kept: Ints, count: int) -> Ints:
    """Return the new number for each old one, or -1. A further last entry keeps -1 as it is."""
    numbers = np.full(count + 1, -1)
    numbers[kept] = np.arange(len(kept))
    return numbers


def _smaller_grid(grid: Grid, sites: Ints, terminals: Ints, joined: scipy.sparse.csr_array) -> Grid:
    """Build the grid with these sites and terminals. The first terminals are the sites' nodes."""
    nodes = terminals[: joined.shape[1]]
    node = _numbers(nodes, grid.size)
    joined.sort_indices()
    return replace(
        grid,
        size=len(nodes),
        terminals=Terminals(
            at=node[grid.terminals.at[terminals]],
            indptr=joined.indptr.astype(np.int64),
            node=joined.indices.astype(np.int64),
            admittance=joined.data,
        ),
        ends=grid.ends[:0],
        level=grid.level[nodes],
        slack=grid.slack._replace(node=node[grid.slack.node]),
        regulated=grid.regulated._replace(node=node[grid.regulated.node]),
        sources=grid.sources._replace(node=node[grid.sources.node]),
        no_load=grid.no_load[nodes],
        start=grid.start[nodes],
        front=np.unique(grid.front[nodes], return_inverse=True)[1],
        island=grid.island[nodes],
        sites=len(sites),
        site=_numbers(sites, grid.sites)[grid.site[nodes]],
        neutral_node=node[grid.neutral_node[sites]],
        exists=grid.exists[terminals],
        floating=node[grid.floating],
    )


def without_passive_buses(configuration: Configuration) -> PassiveBusReduction | None:
    """Return the reduction, or None unless the grid has three phases and many passive buses."""
    network = configuration.network
    grid = network.grid
    if grid.phases == 1 or grid.sites < _LEAST_PASSIVE_BUSES:
        return None
    rows = _rows_of(grid.terminals, grid.size)
    read = by_phases(configuration.quantities).quantities.terminal
    further = distinct(read[read >= grid.size])
    needed_nodes = _needed_nodes(grid, read)
    in_use = np.concatenate((needed_nodes, configuration.injections.node, rows[further].indices))
    needed = marked(grid.sites, np.append(grid.site[in_use], ends_that_remain(grid)))
    remains = _remaining_sites(grid, needed)
    sites = np.flatnonzero(remains)
    if grid.sites - len(sites) < max(_LEAST_PASSIVE_BUSES, _LEAST_SHARE * grid.sites):
        return None

    nodes = np.flatnonzero(remains[grid.site])
    terminals = np.append(nodes, further)
    is_idle = _idle_nodes(configuration, needed_nodes)
    spreading = _spreading(rows[: grid.size], remains[grid.site] & ~is_idle)[:, nodes]
    joined = _joined(rows[terminals], spreading, nodes, is_idle[nodes])
    smaller = _smaller_grid(grid, sites, terminals, joined)
    terminal = _numbers(terminals, len(grid.terminals.at))
    merged = merged_errors(grid, smaller, remains, terminal, spreading)
    smaller = replace(smaller, model_errors=merged.model_errors)
    bus_node = _numbers(sites, grid.sites)[network.bus_node]
    node = _numbers(nodes, grid.size)
    quantities = configuration.quantities
    relative_to = quantities.relative_to
    # Those are a node's angle, or else an island's reference at the end of the state.
    is_node = relative_to < 2 * grid.size
    of_node = 2 * node[np.where(is_node, relative_to >> 1, -1)] + (relative_to & 1)
    reduced = replace(
        configuration,
        network=replace(
            network, grid=smaller, bus_node=bus_node, branches={}, shunts={}, switches=None
        ),
        injections=configuration.injections._replace(node=node[configuration.injections.node]),
        quantities=quantities._replace(
            terminal=terminal[quantities.terminal],
            relative_to=np.where(is_node, of_node, relative_to - 2 * (grid.size - len(nodes))),
        ),
    )
    return PassiveBusReduction(reduced, nodes, is_idle[nodes], spreading, merged.of_whole)
