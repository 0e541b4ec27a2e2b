"""What the readings determine by themselves, from the null space of their Jacobian.

Random changes of all injections are projected onto the changes that no reading sees. A quantity
that still moves is not determined. The projection takes the readings as nearly exact, and is
repeated: what keeps shrinking is determined, however weakly.
"""

import numpy as np

from ..estimation.fit import Fit
from ..estimation.fitting import linear_fit
from ..estimation.gaussian import GaussianModel
from ..estimation.sweeps import LinearProblem
from ..grid.configuration import Readings
from ..grid.equations import Equations
from ..grid.quantities import ANGLE, MAGNITUDE, Quantities
from ..grid.set_points import OF_SOURCE_PHASORS
from ..linalg.arrays import Bools, Floats
from ..linalg.least_squares import LeastSquares
from ..linalg.sparse import SparseRows
from ..prior.learning import Prior

_DRAWS = 3
# The rank's tolerance: a reading's error as a share of what the random changes do to it.
_ERROR = 1e-6
_SLACK_CHANGE = 0.01  # p.u.


def _movement(rows: SparseRows, changes: Floats) -> Floats:
    return np.sqrt(sum(rows.times(change) ** 2 for change in changes))


def _rounding(rows: SparseRows, changes: Floats) -> Floats:
    return 1e-13 * _movement(rows._replace(values=np.abs(rows.values)), np.abs(changes)) + 1e-13


def _free_injections(fit: Fit) -> Prior:
    """Return a prior in which each injection varies independently, by its level's typical power."""
    grid = fit.equations.grid
    injections = fit.equations.injections
    size = grid.strength.typical_power[grid.level[injections.node[injections.non_slack]]]
    variance = np.ones(len(fit.prior.variance))
    variance[: fit.prior.mean.size] = np.where(fit.model.ratings.empty.repeat(2), 0, 1)
    return fit.prior._replace(
        basis=0 * fit.prior.basis, whitening=np.eye(2) / size[:, None, None], variance=variance
    )


def _without_readings(equations: Equations) -> Floats:
    """Return row variances that keep the power flow and the slacks' angles, and nothing else."""
    variance = np.full(equations.height, np.inf)
    variance[equations.exact] = variance[equations.model_errors] = 0
    variance[equations.slack_rows] = _SLACK_CHANGE**2
    variance[equations.set_points][np.isin(equations.set_point_list.kind, OF_SOURCE_PHASORS)] = 0
    return variance


class NullSpace:
    """The null space of the readings' Jacobian, probed by projecting random changes of state."""

    def __init__(self, model: GaussianModel, readings: Readings, set_points: bool = False) -> None:
        """With `set_points`, the set points of slacks and generators count as readings."""
        self._equations = equations = model.equations
        initial = linear_fit(model, readings)
        # At no load, as WLS starts. Only currents need a loaded state to have a slope.
        jacobian = equations.around(equations.at_start, initial.state).jacobian
        linear = initial.linear._replace(jacobian=jacobian)
        prior = _free_injections(initial)

        def factorised(variance: Floats) -> LeastSquares:
            problem = LinearProblem(linear, variance, prior)
            return model.factorise(problem, all_augmented=True).system

        variance = _without_readings(equations)
        system = factorised(variance)
        spread = np.sqrt(np.where(system.variance < np.inf, system.variance, 0))
        draws = np.random.default_rng(0).standard_normal((_DRAWS, len(spread)))
        self._free = np.array([system.solve(draw * spread).x for draw in draws])

        reach = _movement(jacobian, self._free)
        sees = (initial.stated_variance() < np.inf) & (variance > 0)
        sees[equations.set_points] &= set_points
        sees &= reach > _rounding(jacobian, self._free)  # not so the flow into a dead end
        system = factorised(np.where(sees, (_ERROR * reach) ** 2, variance))
        keeps_target = spread > 0
        keeps_target[: equations.height] &= ~sees

        def projected(changes: Floats) -> Floats:
            targets = (np.where(keeps_target, system.rows.times(x), 0) for x in changes)
            return np.array([system.solve(target).x for target in targets])

        self._once = projected(self._free)
        self._thrice = projected(projected(self._once))

    def determines(self, quantities: Quantities) -> Bools:
        """Tell whether the readings alone give each of these quantities."""
        functions = self._equations.functions_of(quantities)
        rows = functions(self._equations.at_start.state).jacobian
        noise = 0.1 * _ERROR * _movement(rows, self._free) + _rounding(rows, self._free)
        return _movement(rows, self._thrice) <= 1e-3 * _movement(rows, self._once) + noise

    @property
    def is_observable(self) -> bool:
        """Whether the readings give every voltage."""
        nodes = np.arange(self._equations.grid.size)
        state = Quantities.join(Quantities.at(MAGNITUDE, nodes), Quantities.at(ANGLE, nodes))
        return bool(self.determines(state).all())


def is_observable(model: GaussianModel, readings: Readings) -> bool:
    """Tell whether the readings give every voltage; with the set points, if the model uses them."""
    return NullSpace(model, readings, model.terms.set_points).is_observable
