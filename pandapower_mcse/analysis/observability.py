"""What the readings determine by themselves, from the null space of their Jacobian.

Random changes of all injections are projected onto the changes that no reading sees. A quantity
that still moves is not determined. The projection takes the readings as nearly exact, twice:
what shrinks along with their error is determined, however weakly.
"""

import numpy as np

from ..model.arrays import Bools, Floats
from ..model.equations import Readings
from ..model.gaussian import GaussianModel, rough_fit
from ..model.probes import ANGLE, MAGNITUDE, Functions, Probes
from ..model.sparse import Rows

_DRAWS = 3
_ERRORS = 1e-8, 1e-9  # of a reading, as shares of what the random changes do to it
_ROUNDING = 1e-9


def _movement(rows: Rows, changes: list[Floats]) -> Floats:
    return np.sqrt(sum(rows.times(change) ** 2 for change in changes))


class NullSpace:
    def __init__(self, model: GaussianModel, readings: Readings, set_points: bool = False) -> None:
        """With `set_points`, those of slacks and generators count as readings."""
        self._equations = equations = model.equations
        grid, ports = equations.grid, equations.ports
        rough = rough_fit(model, readings)
        # At no load, as WLS starts. Only currents need a loaded state to have a slope.
        self._state = equations.at_start[0]
        linear = equations.linearise(rough.state, readings, refine=grid.start is not grid.no_load)
        size = grid.typical_power[grid.level[ports.node[ports.bound]]]
        prior = rough.prior._replace(
            basis=0 * rough.prior.basis, whitening=np.eye(2) / size[:, None, None]
        )
        seen = equations.variance(readings) < np.inf
        seen[equations.set_points] &= set_points
        seen[equations.exact] = False
        free = np.full(equations.height, np.inf)
        free[equations.exact], free[equations.slack_rows] = 0, 0.01**2
        targets = np.zeros((_DRAWS, equations.height + model.prior_height))
        noise = np.random.default_rng(0).standard_normal(targets.shape)
        targets[:, equations.height :] = noise[:, equations.height :]
        targets[:, equations.slack_rows] = 0.01 * noise[:, equations.slack_rows]
        system = model.system(all_stiff=True)

        def changes(variance: Floats) -> list[Floats]:
            model.load(system, linear, variance, prior)
            return [system.solve(target)[0] for target in targets]

        self._free = changes(free)
        reach = _movement(linear.rows, self._free)
        terms = _movement(
            linear.rows._replace(values=np.abs(linear.rows.values)), np.abs(self._free)
        )
        blind = reach <= 1e-13 * terms  # such as a power reading on a dead end
        targets[:, : equations.height] *= ~seen
        self._unseen = [
            changes(np.where(seen & ~blind, (error * reach) ** 2, free)) for error in _ERRORS
        ]

    def determines(self, probes: Probes) -> Bools:
        rows = Functions(self._equations.grid, probes)(self._state)[1]
        coarse, fine = (_movement(rows, changes) for changes in self._unseen)
        terms = _movement(rows._replace(values=np.abs(rows.values)), np.abs(self._free))
        noise = _ROUNDING * _movement(rows, self._free) + 1e-13 * terms
        return (fine <= 0.3 * coarse) | (fine <= noise)

    @property
    def is_observable(self) -> bool:
        nodes = np.arange(self._equations.grid.size)
        state = Probes.join(Probes.at(MAGNITUDE, nodes), Probes.at(ANGLE, nodes))
        return bool(self.determines(state).all())
