"""Branches and shunts as primitive admittance matrices among the conductors a, b, c and n.

The state does not hold a neutral's voltage, which is near zero, where a polar form is singular.
A site's three nodes are its phases' voltages *to the neutral*. Where that is not earth, a fourth
node is its first phase's voltage *to earth*, and that node's balance is the current into earth.
So a load between phase and neutral is the same injection with or without such a node.

A phase that a site lacks keeps its node, which only follows the first phase.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..linalg.arrays import Bools, Complexes, Floats, Ints
from .admittances import BranchModels

N = 3  # the neutral's place among the conductors
ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))
TO_PHASES = np.stack((np.ones(3), ROTATION, ROTATION.conj()), axis=1)
_TO_THE_STAR = np.hstack((np.eye(3), -np.ones((3, 1))))  # each phase's voltage less the neutral's
_FLOATING = 500.0  # the zero sequence's impedance over the positive one's
_EARTHED = 1e-9  # of a site's admittance, so that a zero sequence without earth has a solution


class Conductors(NamedTuple):
    """The branches and shunts of a grid, conductor by conductor.

    Admittances are in MW at 1 p.u., from voltages against earth to currents into the element.

    At a site without a neutral, n is earth.
    """

    ends: Ints  # (branches, 2) sites
    branch: Complexes  # (branches, 2, 4, 2, 4)
    shunt: Complexes  # (sites, 4, 4)
    at_end: Bools  # (branches, 2, 4): the conductors that each end has
    at_site: Bools  # (sites, 4)


def phase_blocks(sequences: Complexes) -> Complexes:
    """Convert a last axis of zero, positive and negative sequence to (..., 3, 3) phase matrices."""
    return np.einsum("pk,...k,qk->...pq", TO_PHASES, sequences, TO_PHASES.conj()) / 3


def _around_the_star(sequences: Complexes) -> Complexes:
    """Convert sequence values to (..., 4, 4) matrices,
    with the zero sequence returning through n.
    """
    return _TO_THE_STAR.T @ phase_blocks(sequences) @ _TO_THE_STAR


def from_sequences(ends: Ints, two_ports: Complexes, shunt: Complexes) -> Conductors:
    """Build symmetrical three-phase elements.

    The last axes are zero, positive and negative sequence.

    The ends of each branch that passes no zero sequence get a trace of earthing.
    """
    shunt = shunt.copy()
    strength = np.abs(two_ports[:, [0, 1], [0, 1], 1])
    blocks_zero_sequence = np.abs(two_ports[:, :1, 1, 0]) < 1e-9
    np.add.at(shunt[:, 0], ends, np.where(blocks_zero_sequence, _EARTHED * strength, 0))
    is_phase = np.arange(4) < N
    return Conductors(
        ends=ends,
        branch=_around_the_star(two_ports).transpose(0, 1, 3, 2, 4),
        shunt=_around_the_star(shunt),
        at_end=np.tile(is_phase, (len(ends), 2, 1)),
        at_site=np.tile(is_phase, (len(shunt), 1)),
    )


def first_phase(at_site: Bools) -> Ints:
    """Return the first phase that each site has."""
    return np.argmax(at_site[..., :N], axis=-1)


def node_numbers(at_site: Bools, first_neutral: int) -> Ints:
    """Return each site's nodes, as (sites, 4), with -1 where it has no neutral."""
    has_neutral = at_site[:, N]
    neutral = np.where(has_neutral, first_neutral + np.cumsum(has_neutral) - 1, -1)
    return np.column_stack((np.arange(3 * len(at_site)).reshape(-1, 3), neutral))


def _on_nodes(admittance: Complexes, at_site: Bools) -> Complexes:
    """Convert an admittance's last axis from conductors to nodes.

    `at_site` broadcasts against it.
    """
    of_neutral = np.where(at_site[..., N:], admittance.sum(axis=-1, keepdims=True), 0)
    is_first = np.arange(3) == first_phase(at_site)[..., None]
    return np.concatenate((admittance[..., :N] - is_first * of_neutral, of_neutral), axis=-1)


def _with_earth_current(currents: Complexes, axis: int) -> Complexes:
    """Replace the neutral's current by the sum over all four conductors."""
    phases = np.take(currents, np.arange(N), axis)
    return np.concatenate((phases, currents.sum(axis=axis, keepdims=True)), axis=axis)


class NodeBlocks(NamedTuple):
    """The admittances from the nodes' voltages to the currents in the nodes' balances."""

    branch: Complexes  # (branches, 2, 4, 2, 4)
    neutral: Complexes  # (branches, 2, 2, 4): what returns at each end, in n or else in earth
    shunt: Complexes  # (sites, 4, 4)


def node_blocks(conductors: Conductors) -> NodeBlocks:
    """Convert the conductors' admittances to admittances among the nodes."""
    at_site = conductors.at_site
    branch = _on_nodes(conductors.branch, at_site[conductors.ends][:, None, None])
    has_neutral = conductors.at_end[:, :, N, None, None]
    neutral = np.where(has_neutral, -branch[:, :, N], branch[:, :, :N].sum(axis=2))
    shunt = _with_earth_current(_on_nodes(conductors.shunt, at_site[:, None]), axis=1)
    site, absent = np.nonzero(~at_site[:, :N])
    first = first_phase(at_site)[site]
    shunt[site, absent, absent] = 1
    shunt[site, absent, first] = -ROTATION[absent] / ROTATION[first]
    return NodeBlocks(_with_earth_current(branch, axis=2), neutral, shunt)


class Unloaded(NamedTuple):
    """The grid without load."""

    voltage: Complexes  # (sites, 4), by node; NaN if there is no solution
    is_floating: Bools  # by site: no current can return from there through earth or a neutral


def _node_matrix(conductors: Conductors, node: Ints, held: Ints) -> scipy.sparse.csc_array:
    """Return the balances of these (sites, 4) nodes.

    The row of one that is `held` states its voltage.
    """
    blocks = node_blocks(conductors)
    ends = node[conductors.ends]
    of_branches = np.broadcast_arrays(ends[..., None, None], ends[:, None, None], blocks.branch)
    of_shunts = np.broadcast_arrays(node[..., None], node[:, None], blocks.shunt)
    row, column, value = (np.append(*parts) for parts in zip(of_branches, of_shunts))
    is_kept = (row >= 0) & (column >= 0) & (value != 0) & ~np.isin(row, held)
    cells = np.append(row[is_kept], held), np.append(column[is_kept], held)
    values = np.append(value[is_kept], np.ones(len(held)))
    return scipy.sparse.csc_array((values, cells), (node.max() + 1,) * 2)


def without_load(conductors: Conductors, slacks: Ints, slack_voltage: Complexes) -> Unloaded:
    """Solve the grid, where these sites are held at symmetrical voltages."""
    has_phase = conductors.at_site[:, :N]
    node = node_numbers(conductors.at_site, has_phase.size)
    held = node[slacks, :N].ravel()
    try:
        factors = scipy.sparse.linalg.splu(_node_matrix(conductors, node, held))
    except RuntimeError:  # exactly singular
        return Unloaded(np.full(node.shape, np.nan, complex), np.zeros(len(node), bool))

    def solved(currents: Complexes, at_slacks: Complexes | float) -> Complexes:
        target = np.zeros(node.max() + 1, complex)
        target[: has_phase.size] = (has_phase * currents).ravel()
        target[held] = at_slacks
        return np.append(factors.solve(target), 0)[node]

    voltage = solved(np.zeros(3, complex), (slack_voltage[:, None] * ROTATION).ravel())
    # Like currents in all phases meet a far higher impedance than a load's, if they cannot return.
    phases = np.where(has_phase, voltage[:, :N], 0)
    of_loads = phases - phases.sum(axis=1, keepdims=True) / has_phase.sum(axis=1, keepdims=True)
    common = np.abs(solved(np.ones(3, complex), 0)[:, :N]).max(axis=1)
    between = np.abs(solved(np.where(has_phase.sum(axis=1)[:, None] > 1, of_loads, phases), 0))
    return Unloaded(voltage, common > _FLOATING * between[:, :N].max(axis=1) + 1e-12)


class Balanced(NamedTuple):
    """A balanced grid that stands for one with conductors of its own."""

    branches: BranchModels
    shunt: Complexes  # by site
    share: Floats  # (branches, 2): the power that a current carries, over that in three phases


def _power_shares(conductors: Conductors, shape: Complexes, is_winding: Bools) -> Floats:
    """Return each branch end's power at a given current, as a share of three phases' power.

    A winding between two phases carries its current at the voltage between them.
    """
    has_phase = conductors.at_end[..., :N]
    count = has_phase.sum(axis=2)
    sign = has_phase * (-1) ** has_phase.cumsum(axis=2)
    across = np.abs(np.sum(sign * shape[conductors.ends][..., :N], axis=2))
    return np.where((count == 2) & is_winding[:, None], across, np.maximum(count, 1)) / 3


def _without_earth_return(conductors: Conductors) -> Complexes:
    """Return the branches (branches, 2, 3, 2, 3) among the phases,
    if only the neutral returns current.

    All four voltages of one end then move together, until no current is left for earth.
    """
    branch = conductors.branch
    rows = np.arange(len(branch))
    end = np.argmax(conductors.at_end[:, :, N], axis=1)
    driven = branch[rows, :, :, end].sum(axis=3)
    to_earth = branch[rows, end].sum(axis=1)
    pivot = driven[rows, end].sum(axis=1)
    is_free = conductors.at_end[rows, end, N] & (pivot != 0)
    inverse = np.divide(1, pivot, out=np.zeros_like(pivot), where=is_free)
    coupled = np.einsum("bip,b,bjq->bipjq", driven, inverse, to_earth)
    return (branch - coupled)[:, :, :N, :, :N]


def as_balanced(conductors: Conductors, no_load: Complexes, is_winding: Bools) -> Balanced:
    """Build a balanced equivalent, in which each site's voltages keep their no-load proportions.

    So regulators at unlike taps, open deltas and centre taps drive no current that is not there.
    """
    has_phase = conductors.at_site[:, :N]
    first = first_phase(conductors.at_site)
    size = np.sqrt(np.mean(np.abs(no_load[:, :N]) ** 2, axis=1, where=has_phase))
    voltage = size * np.exp(1j * np.angle(no_load[np.arange(len(first)), first] / ROTATION[first]))
    shape = np.where(has_phase, no_load[:, :N] / voltage[:, None], 0)
    at_ends = shape[conductors.ends]
    two_ports = np.einsum(
        "bip,bipjq,bjq->bij", at_ends.conj(), _without_earth_return(conductors), at_ends
    )
    shunt = np.einsum("sp,spq,sq->s", shape.conj(), conductors.shunt[:, :N, :N], shape)
    ratio = voltage[conductors.ends[:, 0]] / voltage[conductors.ends[:, 1]]
    return Balanced(
        BranchModels(conductors.ends, two_ports, ratio),
        shunt,
        _power_shares(conductors, shape, is_winding),
    )
