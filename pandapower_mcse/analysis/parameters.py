"""What the readings say of parameters of the grid, from the Lagrange multipliers of a fit.

A parameter t adds d t to some rows. The log evidence then changes by score t - information t^2 / 2,
with score = d' multipliers and information = d' cov(multipliers) d (Zhu and Abur, 2006).
"""

import numpy as np

from ..estimation.gaussian import Fit
from ..grid.quantities import ACTIVE, CURRENT, CURRENT_ANGLE, REACTIVE, terminal_currents
from ..grid.state import voltage_of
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
        position = np.full(len(self.current) + 1, -1)
        position[terminal] = np.arange(len(terminal))
        kind, at = equations.quantities[:2]
        reading = np.flatnonzero((position[at] >= 0) & ~equations.is_voltage)
        own = position[at[reading]]
        relative = change[own] / (self.current[at[reading]] + 1e-30)
        by_kind = {
            ACTIVE: power[own].real,
            REACTIVE: power[own].imag,
            CURRENT: relative.real * np.abs(self.current[at[reading]]),
            CURRENT_ANGLE: relative.imag,
        }
        value = np.select([kind[reading] == one for one in by_kind], list(by_kind.values()))
        value = value * (self.fit.variance[equations.readings][reading] < np.inf)
        rows = np.concatenate((2 * node, 2 * node + 1, equations.readings.start + reading))
        values = np.concatenate((power.real, power.imag, value))
        return Rows.empty(count).with_entries(
            np.concatenate((owner, owner, owner[own])), rows, values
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
        """How the state moves with these amounts of the parameters, and how the multipliers fall."""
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
