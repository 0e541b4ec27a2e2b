"""What the readings say of parameters of the grid, from the Lagrange multipliers of a fit.

A parameter t adds d t to some rows. The log evidence then changes by score t - information t^2 / 2,
with score = d' multipliers and information = d' cov(multipliers) d (Zhu and Abur, 2006).
"""

import numpy as np

from ..estimation.fit import Fit
from ..grid.quantities import (
    ACTIVE,
    CURRENT,
    CURRENT_ANGLE,
    REACTIVE,
    Quantities,
    by_phases,
    terminal_currents,
)
from ..grid.state import grid_at, voltage_of
from ..grid.three_phases import neutral_terminals
from ..linalg.arrays import Bools, Complexes, Floats, Ints
from ..linalg.least_squares import LeastSquares
from ..linalg.sparse import SparseRows


class ParameterSensitivity:
    """The sensitivity of a fit to parameters of the grid model.

    A parameter's direction is a sparse row whose columns are rows of the fit's system.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.grid = grid_at(fit.equations.grid, fit.state)
        self.voltage = voltage_of(fit.state, self.grid.size)
        self.current = terminal_currents(self.grid, self.voltage)
        # The balances' slopes are at these. Without earth, currents must cancel to the last digit.
        self._linearised_at = voltage_of(fit.linear.state, self.grid.size)

    def of_currents(self, terminal: Ints, change: Complexes, owner: Ints, count: int) -> SparseRows:
        """Return the directions of `count` parameters, each of which changes the currents it owns.

        No terminal may stand twice.
        """
        node = self.grid.terminals.at[terminal]
        power = self._linearised_at[node] * change.conj()
        of_balances = SparseRows.empty(count).with_entries(
            np.concatenate((owner, owner)),
            np.concatenate((2 * node, 2 * node + 1)),
            np.concatenate((power.real, power.imag)),
        )
        # By terminal, and a last one for the readings that have none.
        changes = np.zeros(len(self.current) + 1, complex)
        owners = np.full(len(self.current) + 1, -1)
        changes[terminal] = change
        owners[terminal] = owner
        if self.grid.phases > 1:
            end = self.grid.sites + (terminal - self.grid.size) // 3
            neutral = neutral_terminals(self.grid, end)
            np.add.at(changes, neutral, change)
            owners[neutral] = owner
        rows, parts = self._flow_readings(owners >= 0)
        effect = self._effect_on(parts, changes[parts.terminal])
        return of_balances.with_entries(owners[parts.terminal], rows, effect)

    def _flow_readings(self, at_terminal: Bools) -> tuple[Ints, Quantities]:
        """Return the used readings of power and current at these terminals by phase,
        and their rows.
        """
        equations = self.fit.equations
        parts, start = by_phases(equations.quantities)
        reading = np.searchsorted(start, np.arange(len(parts.kind)), side="right") - 1
        is_used = (self.fit.variance[equations.readings] < np.inf) & ~equations.is_voltage
        wanted = at_terminal[parts.terminal] & is_used[reading]
        return equations.readings.start + reading[wanted], parts.take(wanted)

    def _effect_on(self, parts: Quantities, change: Complexes) -> Floats:
        """Return the change of each quantity that these changes of terminal currents cause."""
        current = self.current[parts.terminal]
        flow = self.voltage[self.grid.terminals.at[parts.terminal]] * change.conj()
        relative = change / (current + 1e-30)
        size = relative.real * np.abs(current) / np.where(parts.stride > 0, 3, 1)
        kinds = [parts.kind == kind for kind in (ACTIVE, REACTIVE, CURRENT, CURRENT_ANGLE)]
        return np.select(kinds, (flow.real, flow.imag, size, relative.imag))

    def of_branches(self, branch: Ints, change: Complexes, owner: Ints | None = None) -> SparseRows:
        """Return the directions for current changes of shape (branches, 2, phases) at both ends.

        By default, one a branch.
        """
        owner = np.arange(len(branch)) if owner is None else owner
        terminal = self.grid.terminals_of(branch).ravel()
        owner_of_terminal = owner.repeat(2 * self.grid.phases)
        return self.of_currents(
            terminal, change.ravel(), owner_of_terminal, int(owner.max(initial=-1)) + 1
        )

    def of_injections(self) -> SparseRows:
        """Return the directions of a P and then a Q for each site, drawn evenly from its phases."""
        sites = np.arange(self.grid.sites)
        rows = 2 * self.grid.nodes_at(sites)[:, None] + np.arange(2)[:, None]
        has_phase = self.grid.phases_at(sites)[:, None].repeat(2, axis=1)
        return SparseRows.even(rows, has_phase / has_phase.sum(axis=2, keepdims=True))

    def score(self, directions: SparseRows) -> Floats:
        """Return the slope of the log evidence along each direction."""
        return directions.times(self.fit.multipliers)

    def information(self, directions: SparseRows) -> Floats:
        """Return the curvature along each direction.

        Where a part of the grid has no earth, the entries of the inverse would cancel to noise.
        """
        if not len(self.grid.floating):
            return curvature(self.fit.solver.system, directions)
        falls = [self.response(directions, unit)[1] for unit in np.eye(directions.height)]
        return np.array([directions.times(fall)[i] for i, fall in enumerate(falls)]).clip(0)

    def response(self, directions: SparseRows, amounts: Floats) -> tuple[Floats, Floats]:
        """Return the change of state and the fall of the multipliers for these parameter values."""
        system = self.fit.solver.system
        step, multipliers = system.solve(directions.transposed_times(amounts, len(system.variance)))
        return -step[: self.fit.equations.width], multipliers


def curvature(system: LeastSquares, directions: SparseRows, groups: Ints | None = None) -> Floats:
    """Return the curvature of the log evidence along each direction, or within each group.

    Directions name augmented rows only, and a group must lie along one branch.
    """
    rows = directions._replace(columns=directions.columns + system.width)
    if groups is None:
        return np.fmax(-system.covariances(rows, np.arange(rows.height)[:, None]).ravel(), 0)
    return np.nan_to_num(-system.covariances(rows, groups))


def log_evidence(score: Floats, information: Floats, variances: Floats) -> Floats:
    """Return the log evidence of independent parameters (last axis) with one unknown variance.

    That variance is any one of `variances`.
    """
    ratio = 1 + variances[:, None] * np.maximum(information, 0)[..., None, :]
    terms = variances[:, None] * score[..., None, :] ** 2 / ratio - np.log(ratio)
    return np.logaddexp.reduce(np.sum(terms, axis=-1) / 2, axis=-1) - np.log(len(variances))
