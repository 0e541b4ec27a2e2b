"""What the readings say of parameters of the grid, from the Lagrange multipliers of a fit.

A parameter t adds d t to some rows. The log evidence then changes by score t - information t^2 / 2,
with score = d' multipliers and information = d' cov(multipliers) d (Zhu and Abur, 2006).
"""

import numpy as np

from ..estimation.fit import Fit
from ..grid.quantities import ACTIVE, CURRENT, CURRENT_ANGLE, REACTIVE, by_phases, terminal_currents
from ..grid.state import voltage_of
from ..grid.three_phases import neutral_terminals
from ..linalg.arrays import Complexes, Floats, Ints
from ..linalg.sparse import Rows


class Parameters:
    """Directions d are sparse rows whose columns are rows of the fit's system."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.grid = fit, fit.equations.grid
        self.voltage = voltage_of(fit.state, self.grid.size)
        self.current = terminal_currents(self.grid, self.voltage)

    def of_currents(self, terminal: Ints, change: Complexes, owner: Ints, count: int) -> Rows:
        """Parameter `owner` changes the current at `terminal`. No terminal may stand twice."""
        equations, node = self.fit.equations, self.grid.terminals.at[terminal]
        power = self.voltage[node] * change.conj()
        parts, start = by_phases(equations.quantities)
        reading = np.searchsorted(start, np.arange(len(parts.kind)), side="right") - 1
        moved, whose = np.zeros(len(self.current) + 1, complex), np.full(len(self.current) + 1, -1)
        moved[terminal], whose[terminal] = change, owner
        if self.grid.phases > 1:
            end = neutral_terminals(self.grid, self.grid.sites + (terminal - self.grid.size) // 3)
            np.add.at(moved, end, change)
            whose[end] = owner
        used = (self.fit.variance[equations.readings] < np.inf) & ~equations.is_voltage
        parts, reading = (
            parts.take(own := (whose[parts.terminal] >= 0) & used[reading]),
            reading[own],
        )
        current, moved = self.current[parts.terminal], moved[parts.terminal]
        flow, relative = (
            self.voltage[self.grid.terminals.at[parts.terminal]] * moved.conj(),
            moved / (current + 1e-30),
        )
        size = relative.real * np.abs(current) / np.where(parts.stride > 0, 3, 1)
        kinds = [parts.kind == kind for kind in (ACTIVE, REACTIVE, CURRENT, CURRENT_ANGLE)]
        value = np.select(kinds, (flow.real, flow.imag, size, relative.imag))
        rows = np.concatenate((2 * node, 2 * node + 1, equations.readings.start + reading))
        values = np.concatenate((power.real, power.imag, value))
        return Rows.empty(count).with_entries(
            np.concatenate((owner, owner, whose[parts.terminal])), rows, values
        )

    def of_branches(self, branch: Ints, change: Complexes, owner: Ints | None = None) -> Rows:
        """`change` is (branches, 2, phases). By default each branch has a parameter."""
        owner = np.arange(len(branch)) if owner is None else owner
        terminal, each = self.grid.terminals_of(branch).ravel(), owner.repeat(2 * self.grid.phases)
        return self.of_currents(terminal, change.ravel(), each, int(owner.max(initial=-1)) + 1)

    def of_injections(self) -> Rows:
        """For each site, a P and then a Q that it draws evenly from its phases."""
        rows = 2 * self.grid.nodes_at(np.arange(self.grid.sites))[:, None] + np.arange(2)[:, None]
        return Rows.even(rows, np.full(rows.shape, 1 / self.grid.phases))

    def score(self, directions: Rows) -> Floats:
        return directions.times(self.fit.multipliers)

    def information(self, directions: Rows, groups: Ints | None = None) -> Floats:
        """Of each direction, or among those of each group. They must lie along one branch."""
        system = self.fit.factorised()
        rows = directions._replace(columns=directions.columns + system.width)
        if groups is None:
            return np.fmax(-system.covariances(rows, np.arange(rows.height)[:, None]).ravel(), 0)
        return np.nan_to_num(-system.covariances(rows, groups))

    def response(self, directions: Rows, amounts: Floats) -> tuple[Floats, Floats]:
        """How the state moves with these amounts of parameters, and how the multipliers fall."""
        system = self.fit.factorised()
        step, multipliers = system.solve(directions.transposed_times(amounts, len(system.variance)))
        return -step[: self.fit.equations.width], multipliers


def log_evidence(score: Floats, information: Floats, variances: Floats) -> Floats:
    """Of independent parameters (last axis) whose common variance is any one of these."""
    ratio = 1 + variances[:, None] * np.maximum(information, 0)[..., None, :]
    each = (
        np.sum(variances[:, None] * score[..., None, :] ** 2 / ratio - np.log(ratio), axis=-1) / 2
    )
    return np.logaddexp.reduce(each, axis=-1) - np.log(len(variances))
