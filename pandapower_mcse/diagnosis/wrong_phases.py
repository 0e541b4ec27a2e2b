"""The phase that each single-phase meter is really on.

Its voltage follows that phase from step to step, and its power shows in that phase's flows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..analysis.bad_data import normalized_residuals
from ..analysis.parameters import Parameters
from ..estimation.gaussian import GaussianModel
from ..estimation.optima import best_fit
from ..grid.admittances import Grid, accumulate
from ..grid.configuration import Configuration, Readings
from ..grid.newton import Iteration
from ..grid.quantities import MAGNITUDE, REACTIVE
from ..grid.tree import Tree
from ..linalg.arrays import Complexes, Floats, Ints
from ..linalg.sparse import Rows

_MOST_ROUNDS, _BLIND_ROUNDS = (
    8,
    2,
)  # at first, wrong labels must not bend the voltages they are held to
_TEMPER = 0.5  # of the evidence, since steps are not independent
_WRONG = np.log(0.05 / 0.9)  # the prior odds of each other phase
_LIMITS = Iteration(3e-3, 20, True)


class Houses(NamedTuple):
    """The buses whose own readings are all of one phase."""

    bus: Ints  # position in net.bus
    phase: Ints


def houses_of(configuration: Configuration) -> Houses:
    quantities, bus = configuration.quantities, configuration.bus
    own = (quantities.summed > 0) | (configuration.on_bus & (quantities.kind == MAGNITUDE))
    count = np.zeros((len(configuration.network.bus_labels), 4), bool)
    count[bus[own], configuration.phase[own]] = True
    count[configuration.injections.bus[configuration.injections.is_slack], 3] = True
    single = np.flatnonzero((count.sum(axis=1) == 1) & ~count[:, 3])
    return Houses(single, np.argmax(count[single], axis=1))


def _path_impedances(grid: Grid) -> Complexes:
    """(sites, 3, 3), from the transformer or source above: what a house does to its own voltage."""
    tree, total = Tree(grid), np.zeros((grid.sites + 1, 3, 3), complex)
    first = grid.terminals.indptr[grid.size]
    blocks = grid.terminals.admittance[first : first + 36 * len(grid.ends)].reshape(-1, 2, 3, 2, 3)
    own = np.linalg.pinv(blocks[np.arange(len(blocks)), tree.child_side, :, tree.child_side])
    for site in np.argsort(tree.rank)[1:].tolist():
        if (branch := tree.above[site]) >= 0:
            same_level = grid.level[3 * site] == grid.level[3 * tree.parent[site]]
            total[site] = own[branch] + total[tree.parent[site]] * same_level
    return total


def _evidence(model: GaussianModel, steps: list[Readings], houses: Houses, blind: bool) -> Floats:
    """(houses, 3): the log evidence of each phase, over that of the present one."""
    configuration, grid = model.configuration, model.equations.grid
    every, site = np.arange(len(houses.bus)), configuration.network.site_of(houses.bus)
    nodes, impedance = grid.nodes_at(site), _path_impedances(grid)[site]
    house = np.full(len(configuration.network.bus_labels), -1)
    house[houses.bus] = every
    house, kind = house[configuration.bus], configuration.quantities.kind
    voltages = (house >= 0) & configuration.on_bus & (kind == MAGNITUDE)
    powers = (house >= 0) & (configuration.quantities.summed > 0)
    of_power, (squares, noise), count = (
        np.zeros(nodes.shape),
        np.zeros((2, *nodes.shape)),
        np.zeros(len(every)),
    )
    balances = 2 * nodes[..., None] + np.arange(2)
    for readings in steps:
        fit = best_fit(model, readings.without(voltages & blind), _LIMITS)
        if fit.failure:
            continue
        used = readings.variance < np.inf
        drawn = accumulate(
            house[powers], (readings.value * used * 1j ** (kind == REACTIVE))[powers], len(every)
        )
        moved = np.eye(3) - np.eye(3)[houses.phase, None]  # [house, to, phase]
        values = (moved * drawn[:, None, None]).view(float).reshape(-1, 3, 3, 2)
        directions = Rows.even(
            np.broadcast_to(balances[:, None], values.shape).reshape(-1, 6), values.reshape(-1, 6)
        )
        parameters = Parameters(fit)
        gain = parameters.score(directions) - parameters.information(directions) / 2
        of_power += np.clip(gain, -3, 3).reshape(-1, 3)

        voltage = parameters.voltage[nodes]
        drop = np.einsum(
            "hpq,hpq->hp", impedance, moved * (drawn[:, None] / voltage).conj()[:, None]
        )
        rows = np.flatnonzero(voltages & used)
        error = readings.value[rows, None] - np.abs(voltage - drop)[house[rows]]
        if not blind:  # the reading has pulled its own phase towards itself
            normalized, precision = normalized_residuals(fit)
            error[np.arange(len(rows)), houses.phase[house[rows]]] = normalized[rows] / np.sqrt(
                precision[rows] + 1e-100
            )
        np.add.at(squares, house[rows], np.minimum(error**2, 0.05**2))
        np.add.at(noise, house[rows], readings.variance[rows, None] + 1e-3**2)
        np.add.at(count, house[rows], 1)
    variance = np.maximum(squares.min(axis=1), noise[:, 0]) / np.maximum(count, 1) + 1e-100
    of_voltage = (squares[every, houses.phase, None] - squares) / variance[:, None] / 2
    return (of_voltage + of_power * _TEMPER) * (_TEMPER if len(steps) > 1 else 1)


def real_phases(
    steps_with: Callable[[Houses], tuple[GaussianModel, list[Readings]]], labelled: Houses
) -> Floats:
    """(houses, 3) log probabilities. `steps_with` moves the houses and their readings."""
    now, odds = labelled, np.zeros((len(labelled.bus), 3))
    prior = _WRONG * (np.arange(3) != labelled.phase[:, None])
    for turn in range(_MOST_ROUNDS * bool(len(odds))):
        odds = _evidence(*steps_with(now), now, turn < _BLIND_ROUNDS) + prior
        gain = odds.max(axis=1) - odds[np.arange(len(odds)), now.phase]
        # The clearest first, since wrong houses make their neighbours look wrong.
        moves = (gain > 0) & (gain >= 0.15 * gain.max())
        if not moves.any() and turn >= _BLIND_ROUNDS:
            break
        now = now._replace(phase=np.where(moves, np.argmax(odds, axis=1), now.phase))
    return odds - np.logaddexp.reduce(odds, axis=1, keepdims=True)
