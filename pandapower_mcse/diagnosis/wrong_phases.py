"""The phase that each single-phase meter is really on.

Its voltage follows that phase from step to step, and its power shows in that phase's flows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..analysis.parameters import Parameters
from ..analysis.residuals import normalized_residuals
from ..estimation.gaussian import GaussianModel
from ..estimation.optima import best_fit
from ..grid.admittances import Grid
from ..grid.configuration import Configuration, Readings
from ..grid.newton import Iteration
from ..grid.quantities import MAGNITUDE, REACTIVE
from ..grid.tree import Tree
from ..linalg.arrays import Complexes, Floats, Ints, accumulate
from ..linalg.sparse import Rows

_MOST_ROUNDS = 8
_BLIND_ROUNDS = 2  # at first, wrong labels must not bend the voltages that they are held to
_TEMPER = 0.5  # of the evidence, since steps are not independent
_WRONG = np.log(0.05 / 0.9)  # the prior odds of each other phase
_LIMITS = Iteration(tolerance=3e-3, maximum=20, refine=True)


class Houses(NamedTuple):
    """The buses whose own readings are all of one phase."""

    bus: Ints  # position in net.bus
    phase: Ints


def houses_of(configuration: Configuration) -> Houses:
    """Those of a configuration, with the phase that their readings are labelled with."""
    quantities = configuration.quantities
    injections = configuration.injections
    is_of_bus = (quantities.summed > 0) | (configuration.on_bus & (quantities.kind == MAGNITUDE))
    is_read = np.zeros((len(configuration.network.bus_labels), 4), bool)  # on a, b, c, or in sum
    is_read[configuration.bus[is_of_bus], configuration.phase[is_of_bus]] = True
    is_read[injections.bus[injections.is_slack], 3] = True
    single = np.flatnonzero((is_read.sum(axis=1) == 1) & ~is_read[:, 3])
    return Houses(single, np.argmax(is_read[single], axis=1))


def _path_impedances(grid: Grid) -> Complexes:
    """(sites, 3, 3), from the transformer or source above: what a house does to its own voltage."""
    tree = Tree(grid)
    total = np.zeros((grid.sites + 1, 3, 3), complex)
    first = grid.terminals.indptr[grid.size]
    blocks = grid.terminals.admittance[first : first + 36 * len(grid.ends)].reshape(-1, 2, 3, 2, 3)
    of_branch = np.linalg.pinv(blocks[np.arange(len(blocks)), tree.child_side, :, tree.child_side])
    for site in np.argsort(tree.rank)[1:].tolist():
        parent = tree.parent[site]
        if tree.above[site] >= 0:
            total[site] = of_branch[tree.above[site]]
            if grid.level[3 * site] == grid.level[3 * parent]:
                total[site] += total[parent]
    return total


class _PhaseEvidence:
    """Sums what each step says of each house's phase. Arrays are (houses, 3)."""

    def __init__(self, model: GaussianModel, houses: Houses, blind: bool) -> None:
        """If `blind`, the fits leave out the houses' own voltages."""
        configuration = model.configuration
        grid = model.equations.grid
        self._model = model
        self._houses = houses
        self._blind = blind
        site = configuration.network.site_of(houses.bus)
        self._nodes = grid.nodes_at(site)
        self._impedance = _path_impedances(grid)[site]
        self._moved = np.eye(3) - np.eye(3)[houses.phase, None]  # [house, to, phase]

        house_of_bus = np.full(len(configuration.network.bus_labels), -1)
        house_of_bus[houses.bus] = np.arange(len(houses.bus))
        self._house = house_of_bus[configuration.bus]  # by reading, and so are the next two
        quantities = configuration.quantities
        self._is_voltage = (
            (self._house >= 0) & configuration.on_bus & (quantities.kind == MAGNITUDE)
        )
        self._is_power = (self._house >= 0) & (quantities.summed > 0)

        self._of_power = np.zeros(self._nodes.shape)
        self._squared_errors = np.zeros(self._nodes.shape)
        self._noise = np.zeros(len(houses.bus))
        self._count = np.zeros(len(houses.bus))

    def add(self, readings: Readings) -> None:
        fit = best_fit(self._model, readings.without(self._is_voltage & self._blind), _LIMITS)
        if fit.failure:
            return
        unit = np.where(fit.equations.quantities.kind == REACTIVE, 1j, 1)
        power = np.where(readings.used, readings.value * unit, 0)
        drawn = accumulate(self._house[self._is_power], power[self._is_power], len(self._count))
        parameters = Parameters(fit)
        self._add_power(parameters, drawn)
        self._add_voltages(parameters, drawn, readings)

    def _add_power(self, parameters: Parameters, drawn: Complexes) -> None:
        """What moving each house's power to each phase would gain."""
        values = (self._moved * drawn[:, None, None]).view(float).reshape(-1, 3, 3, 2)
        balances = np.broadcast_to(
            (2 * self._nodes[..., None] + np.arange(2))[:, None], values.shape
        )
        directions = Rows.even(balances.reshape(-1, 6), values.reshape(-1, 6))
        gain = parameters.score(directions) - parameters.information(directions) / 2
        self._of_power += np.clip(gain, -3, 3).reshape(-1, 3)

    def _add_voltages(self, parameters: Parameters, drawn: Complexes, readings: Readings) -> None:
        """How far each house's voltage is from each phase's, were the house on that."""
        voltage = parameters.voltage[self._nodes]
        current = self._moved * (drawn[:, None] / voltage).conj()[:, None]
        drop = np.einsum("hpq,hpq->hp", self._impedance, current)
        rows = np.flatnonzero(self._is_voltage & readings.used)
        house = self._house[rows]
        error = readings.value[rows, None] - np.abs(voltage - drop)[house]
        if not self._blind:  # the reading has pulled its own phase towards itself
            residuals = normalized_residuals(parameters.fit)
            from_others = residuals.normalized[rows] / np.sqrt(residuals.precision[rows] + 1e-100)
            error[np.arange(len(rows)), self._houses.phase[house]] = from_others
        np.add.at(self._squared_errors, house, np.minimum(error**2, 0.05**2))
        np.add.at(self._noise, house, readings.variance[rows] + 1e-3**2)
        np.add.at(self._count, house, 1)

    def total(self) -> Floats:
        """The log evidence of each phase, over that of the present one."""
        squares = self._squared_errors
        variance = (
            np.maximum(squares.min(axis=1), self._noise) / np.maximum(self._count, 1) + 1e-100
        )
        present = squares[np.arange(len(squares)), self._houses.phase, None]
        return (present - squares) / variance[:, None] / 2 + self._of_power * _TEMPER


def _log_evidence(
    model: GaussianModel, steps: list[Readings], houses: Houses, blind: bool
) -> Floats:
    evidence = _PhaseEvidence(model, houses, blind)
    for readings in steps:
        evidence.add(readings)
    return evidence.total() * (_TEMPER if len(steps) > 1 else 1)


def real_phases(
    steps_with: Callable[[Houses], tuple[GaussianModel, list[Readings]]], labelled: Houses
) -> Floats:
    """(houses, 3): the log probability of each phase. `steps_with` moves houses and readings."""
    now = labelled
    odds = np.zeros((len(labelled.bus), 3))
    if not len(odds):
        return odds
    prior = np.where(np.arange(3) == labelled.phase[:, None], 0, _WRONG)
    for turn in range(_MOST_ROUNDS):
        model, steps = steps_with(now)
        odds = _log_evidence(model, steps, now, blind=turn < _BLIND_ROUNDS) + prior
        gain = odds.max(axis=1) - odds[np.arange(len(odds)), now.phase]
        # The clearest first, since wrong houses make their neighbours look wrong.
        moves = (gain > 0) & (gain >= 0.15 * gain.max())
        if not moves.any() and turn >= _BLIND_ROUNDS:
            break
        now = now._replace(phase=np.where(moves, np.argmax(odds, axis=1), now.phase))
    return odds - np.logaddexp.reduce(odds, axis=1, keepdims=True)
