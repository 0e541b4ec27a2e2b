"""What the readings determine by themselves, from the null space of their Jacobian.

Random changes of all injections are projected onto the changes that no reading sees. A quantity
that still moves is not determined. The projection takes the readings as nearly exact, and is
repeated: what keeps shrinking is determined, however weakly.
"""

import numpy as np

from ..estimation.fitting import linear_fit
from ..estimation.gaussian import GaussianModel
from ..grid.configuration import Readings
from ..grid.quantities import ANGLE, MAGNITUDE, MeasurementFunctions, Quantities
from ..grid.set_points import INFEED_ANGLE, REFERENCE_ANGLE
from ..linalg.arrays import Bools, Floats
from ..linalg.sparse import Rows

_DRAWS = 3
# The rank's tolerance: a reading's error as a share of what the random changes do to it.
_ERROR = 1e-6
_SLACK_CHANGE = 0.01  # p.u.


def _movement(rows: Rows, changes: Floats) -> Floats:
    return np.sqrt(sum(rows.times(change) ** 2 for change in changes))


def _rounding(rows: Rows, changes: Floats) -> Floats:
    return 1e-13 * _movement(rows._replace(values=np.abs(rows.values)), np.abs(changes)) + 1e-13


class NullSpace:
    def __init__(self, model: GaussianModel, readings: Readings, set_points: bool = False) -> None:
        """With `set_points`, those of slacks and generators count as readings."""
        self._equations = equations = model.equations
        grid, injections, height = equations.grid, equations.injections, equations.height
        initial = linear_fit(model, readings)
        # At no load, as WLS starts. Only currents need a loaded state to have a slope.
        rows = equations.around(equations.at_start, initial.state)[1]
        linear = initial.linear._replace(jacobian=rows)
        size = grid.strength.typical_power[grid.level[injections.node[injections.non_slack]]]
        whitening = np.eye(2) / size[:, None, None]
        prior = initial.prior._replace(basis=0 * initial.prior.basis, whitening=whitening)
        prior = prior._replace(variance=np.ones(len(prior.variance)))
        prior.variance[: prior.mean.size] = ~model.ratings.empty.repeat(2)
        system = model.system(all_augmented=True)

        variance = np.full(height, np.inf)
        variance[equations.exact], variance[equations.slack_rows] = 0, _SLACK_CHANGE**2
        variance[equations.set_points][
            np.isin(equations.held.kind, (INFEED_ANGLE, REFERENCE_ANGLE))
        ] = 0
        model.load(system, linear, variance, prior)
        spread = np.sqrt(np.where(system.variance < np.inf, system.variance, 0))
        draws = np.random.default_rng(0).standard_normal((_DRAWS, len(spread)))
        self._free = np.array([system.solve(draw * spread)[0] for draw in draws])

        reach = _movement(linear.jacobian, self._free)
        seen = (initial.stated_variance() < np.inf) & (variance > 0)
        seen[equations.set_points] &= set_points
        seen &= reach > _rounding(linear.jacobian, self._free)  # not so the flow into a dead end
        model.load(system, linear, np.where(seen, (_ERROR * reach) ** 2, variance), prior)
        kept = spread > 0
        kept[:height] &= ~seen

        def projected(changes: Floats) -> Floats:
            return np.array([system.solve(kept * system.rows.times(x))[0] for x in changes])

        self._once = projected(self._free)
        self._thrice = projected(projected(self._once))

    def determines(self, quantities: Quantities) -> Bools:
        rows = MeasurementFunctions(self._equations.grid, quantities)(self._equations.at_start[0])[
            1
        ]
        noise = 0.1 * _ERROR * _movement(rows, self._free) + _rounding(rows, self._free)
        return _movement(rows, self._thrice) <= 1e-3 * _movement(rows, self._once) + noise

    @property
    def is_observable(self) -> bool:
        nodes = np.arange(self._equations.grid.size)
        state = Quantities.join(Quantities.at(MAGNITUDE, nodes), Quantities.at(ANGLE, nodes))
        return bool(self.determines(state).all())


def is_observable(model: GaussianModel, readings: Readings) -> bool:
    """With the set points, if the model uses them."""
    return NullSpace(model, readings, model.assumptions.set_points).is_observable
