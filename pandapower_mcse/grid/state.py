"""The state: [angle, magnitude] by node, then [P, Q] by injection, feeding positive.

Then comes, for each island, the angle from which its phasor units count. The model errors are last.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg

from ..linalg.arrays import Bools, Complexes, Floats, Ints
from .admittances import Grid

# What an injection lies between: a phase and the neutral, two phases, or a phase and earth.
WYE, DELTA, EARTH = range(3)


class Triples(NamedTuple):
    """The injections of a three-phase grid, three to each group of elements."""

    injection: Ints  # (groups, 3)
    connection: Ints
    is_even: Bools  # whether nothing is known of the phases. The prior is then about `COMPONENTS`


def possible_phases(has_phase: Bools, connection: Ints) -> Bools:
    """Mark the injections (groups, 3) that are possible where a site has these phases."""
    has_pair = has_phase & np.roll(has_phase, -1, axis=1)
    return np.where((connection == DELTA)[:, None], has_pair, has_phase)


# The sum over the phases, and two contrasts that say how it is shared.
COMPONENTS = np.array([[1, 1, 1], [2, -1, -1], [0, 1, -1]]) / np.sqrt([[1], [6], [2]])


class Injections(NamedTuple):
    """The power injections.

    The elements of a bus share one, but a slack or a metered element has its own.
    """

    node: Ints  # ascending
    bus: Ints  # a position in the bus table, the same for neighbours that share it
    is_slack: Bools
    non_slack: Ints  # those that have a prior
    scale: float  # MVA, of the whole grid
    triples: Triples | None = None

    @property
    def size(self) -> int:
        """The number of injections."""
        return len(self.node)

    @property
    def connection(self) -> Ints:
        """The connection of each injection: WYE, DELTA or EARTH."""
        connection = np.full(self.size, WYE)
        if self.triples is not None:
            connection[self.triples.injection] = self.triples.connection[:, None]
        return connection

    def of_prior(self) -> tuple[Ints, Floats]:
        """Return the injections (non-slack, terms) in each row of the prior, and their weights."""
        terms = self.non_slack[:, None]
        if self.triples is None or not self.triples.is_even.any():
            return terms, np.ones(terms.shape)
        terms = terms.repeat(3, axis=1)
        weight = np.zeros(terms.shape)
        terms[self.triples.injection] = self.triples.injection[:, None]
        weight[self.triples.injection] = np.where(
            self.triples.is_even[:, None, None], COMPONENTS, np.eye(3)
        )
        return terms, weight


def state_of(voltage: Complexes, others: int) -> Floats:
    """Return a state with these voltages, followed by `others` zeros."""
    state = np.zeros(2 * len(voltage) + others)
    end = 2 * len(voltage)
    state[:end:2] = np.arctan2(voltage.imag, voltage.real)
    state[1:end:2] = np.abs(voltage)
    return state


def voltage_of(state: Floats, nodes: int) -> Complexes:
    """Return the complex voltage of each node."""
    return magnitudes_of(state, nodes) * np.exp(1j * state[: 2 * nodes : 2])


def magnitudes_of(state: Floats, nodes: int) -> Floats:
    """Return the voltage magnitude of each node, as a view of the state."""
    return state[1 : 2 * nodes : 2]


def powers_of(grid: Grid, state: Floats) -> Complexes:
    """Return the complex power of each injection, as a view of the state."""
    return state[2 * grid.size : -grid.islands - grid.model_errors.size].view(complex)


def grid_at(grid: Grid, state: Floats) -> Grid:
    """Return the grid with its admittances corrected by the model errors of this state."""
    return grid.corrected(grid.model_errors.in_state(state))


class Estimate(NamedTuple):
    """The estimated voltages, injections and model errors, from which the result tables follow."""

    voltage: Complexes  # by node, as the completed matrix has it
    flow_voltage: Complexes  # the same without the power flow's tolerances, for the branch flows
    injection: Complexes  # by injection
    magnitude: Floats  # the column |v|, which a linearised model keeps apart from `voltage`
    model_errors: Floats


def anchored_voltage(grid: Grid, state: Floats, refine: bool) -> tuple[Complexes, Complexes]:
    """Return the node voltages, and the voltages at which they are linearised."""
    if refine:
        voltage = voltage_of(state, grid.size)
        return voltage, voltage
    angle, magnitude = state[: 2 * grid.size].reshape(-1, 2).T
    w = grid.no_load
    return w * (magnitude / np.abs(w) + 1j * (angle - np.angle(w))), w


def physical_estimate(grid: Grid, state: Floats, refine: bool) -> Estimate:
    """Return the estimate at a state whose power flow has no tolerances."""
    voltage, _ = anchored_voltage(grid, state, refine)
    return Estimate(
        voltage=voltage,
        flow_voltage=voltage,
        injection=powers_of(grid, state),
        magnitude=magnitudes_of(state, grid.size),
        model_errors=grid.model_errors.in_state(state),
    )


def with_inner_nodes(grid: Grid, voltage: Complexes, known: Ints) -> Complexes:
    """Fill in the voltages that are not `known`, such as star points', from their balances."""
    inner = np.setdiff1d(np.arange(grid.size), np.append(known, grid.sources.node))
    if len(inner):
        _, indptr, node, admittance = grid.terminals
        rows = scipy.sparse.csr_array((admittance, node, indptr), copy=True)[inner]
        voltage[inner] -= scipy.sparse.linalg.spsolve(rows[:, inner].tocsc(), rows @ voltage)
    return voltage
