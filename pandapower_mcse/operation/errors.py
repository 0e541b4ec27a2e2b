"""The errors of the monitored quantities, as draws from the estimate's posterior."""

from typing import NamedTuple

import numpy as np

from ..analysis.uncertainty import Posterior
from ..grid.current_flow import CurrentFlow
from ..grid.state import voltage_of
from ..linalg.arrays import Complexes, Floats, Ints, accumulate
from .monitored import NEUTRAL, MonitoredQuantities

_DRAWS = 256


class Growth(NamedTuple):
    """The variance of some values, once further power has moved each by a `change`.

    A further voltage drop is only as sure as the impedances that cause it.
    """

    variance: Floats  # without any change
    covariance: Floats  # of that error with the next
    relative: Floats  # the variance of the change's own error, over the square of the change

    @classmethod
    def of(cls, std: Floats, draws: Floats, relative_draws: Floats) -> "Growth":
        """Sum it up from the draws of the two errors."""
        products = (np.einsum("wd,wd->w", of, relative_draws) for of in (draws, relative_draws))
        return cls(std**2, *products)

    def std(self, change: Floats) -> Floats:
        """Return the standard deviation after this change."""
        variance = self.variance + change * (2 * self.covariance + change * self.relative)
        return np.sqrt(np.maximum(variance, 0))

    def slope(self, change: Floats) -> Floats:
        """Return the derivative of `std`."""
        return (self.covariance + change * self.relative) / (self.std(change) + 1e-300)


def _state_errors(posterior: Posterior) -> Floats:
    """Return draws of the estimate's error (state, draws), followed by the rival explanations."""
    system = posterior.system
    width = posterior.fit.equations.width
    spread = np.sqrt(np.where(system.variance < np.inf, system.variance, 0) / _DRAWS)
    generator = np.random.default_rng(0)
    draws = [
        system.solve(spread * generator.choice([-1.0, 1.0], len(spread))).x[:width]
        for _ in range(_DRAWS)
    ]
    others = [np.sqrt(other.probability) * other.change for other in posterior.alternatives]
    return np.column_stack(draws + others)


class Errors:
    """The errors in a grid from which some injections are removed, and their errors with them.

    Attributes:
        draws: (monitored, draws). The products of two rows sum to their covariance.
        std: By monitored quantity.
    """

    def __init__(
        self,
        posterior: Posterior,
        flow: CurrentFlow,
        monitored: MonitoredQuantities,
        removed: Ints,
        voltage: Complexes,
    ) -> None:
        """`voltage` is the grid's voltage without the `removed` injections."""
        fit = posterior.fit
        grid = self._grid = fit.equations.grid
        self._flow = flow
        self._monitored = monitored
        state = _state_errors(posterior)
        self._model_errors = grid.model_errors.in_state(fit.state)
        self._model_draws = grid.model_errors.in_state(state).copy()

        present = voltage_of(fit.state, grid.size)
        of_nodes = state[: 2 * grid.size]
        change = present[:, None] * (of_nodes[1::2] / np.abs(present)[:, None] + 1j * of_nodes[::2])
        if len(removed):
            power = np.zeros((fit.equations.injections.size, state.shape[1]), complex)
            column = 2 * (grid.size + removed)
            power[removed] = state[column] + 1j * state[column + 1]
            change -= flow.response(flow.outlets.currents(power, present[:, None]))
        currents = self._currents_at(present)
        self._add_other_taps(posterior, present, currents)
        phasors = monitored.of_nodes @ change + monitored.of_currents(currents)
        if len(removed):
            phasors += self._of_change(voltage - present)
        self.draws = phasors.real.astype(np.float32)
        # A phase's current may come to flow in any direction.
        is_real = monitored.is_voltage | (monitored.places.kind == NEUTRAL)
        phasors.imag[is_real] = 0
        self.std = np.linalg.norm(phasors, axis=1)

    def _currents_at(self, voltage: Complexes) -> Complexes:
        """Return the model errors' effect (terminals, draws) on the currents at these voltages."""
        errors = self._grid.model_errors
        slopes = self._grid.perturbed(self._model_errors, voltage).slopes
        return errors.pattern._replace(values=slopes).matrix(errors.size) @ self._model_draws

    def _add_other_taps(
        self, posterior: Posterior, voltage: Complexes, currents: Complexes
    ) -> None:
        """Add to the currents what the explanations with another tap position change."""
        terminals = self._grid.terminals
        terminal_of_entry = np.arange(len(terminals.at)).repeat(np.diff(terminals.indptr))
        for draw, other in enumerate(posterior.alternatives, _DRAWS):
            if other.admittance is not None:
                entries = other.admittance.entries
                terms = other.admittance.change * voltage[terminals.node[entries]]
                change = accumulate(terminal_of_entry[entries], terms, len(terminals.at))
                currents[:, draw] += np.sqrt(other.probability) * change

    def _of_change(self, change: Complexes) -> Complexes:
        """Return the phasors' errors (monitored, draws) where further currents change
        the voltages so.
        """
        currents = self._currents_at(change)
        voltage = -self._flow.response(currents[: self._grid.size])
        return self._monitored.of_nodes @ voltage + self._monitored.of_currents(currents)

    def relative(self, change: Complexes) -> Floats:
        """Return the errors (monitored, draws) as shares of the effect of this change of voltages.

        Where its effects on a value cancel, the share is held to that of the worst impedance.
        """
        moved = (self._monitored.of_nodes @ change).real
        draws = self._of_change(change).real
        worst = np.linalg.norm(self._model_draws, axis=1).max(initial=1e-9)
        size = np.maximum(np.abs(moved), np.linalg.norm(draws, axis=1) / worst + 1e-300)
        return (draws / np.copysign(size, moved)[:, None]).astype(np.float32)
