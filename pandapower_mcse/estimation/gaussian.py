"""The Gaussian fit: readings, power flow and prior in one least-squares problem.

It learns M0, the scaling and lam for the completion, and its covariance gives the error bars.
Its variables are the step of the state, then the class factors. Its rows are the equations,
then two for each non-slack injection and one for each factor, all of these with unit variance.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..grid.configuration import Configuration, Readings
from ..grid.equations import Equations, Linearised
from ..linalg.arrays import Floats, compiled
from ..linalg.least_squares import LeastSquares
from ..linalg.sparse import Rows
from ..prior.learning import Metered, Prior
from ..prior.ratings import Ratings


@compiled
def _prior_rows(prior: Prior) -> tuple[Floats, Floats]:
    """Entries [W, -W basis] by injection and 1 by factor, and the rows' centres W mean."""
    mean, basis, whitening = prior.mean, prior.basis, prior.whitening
    count, factors = len(mean), basis.shape[2]
    values, centre = np.zeros(2 * count * (2 + factors) + factors), np.zeros(2 * count + factors)
    e = 0
    for i in range(count):
        for j in range(2):
            p, q = whitening[i, j, 0], whitening[i, j, 1]
            centre[2 * i + j], values[e], values[e + 1] = p * mean[i, 0] + q * mean[i, 1], p, q
            for f in range(factors):
                values[e + 2 + f] = -p * basis[i, 0, f] - q * basis[i, 1, f]
            e += 2 + factors
    for f in range(factors):
        values[e + f] = 1.0
    return values, centre


class GaussianModel:
    def __init__(
        self, configuration: Configuration, ratings: Ratings, set_points: bool = True
    ) -> None:
        self.configuration, self.ratings = configuration, ratings
        self.equations = equations = Equations(configuration, set_points)
        self.factor_count = count = ratings.mixing.shape[1]
        factors = equations.width + np.arange(count)
        columns = np.empty((len(equations.injections.non_slack), 2, 2 + count), np.int64)
        columns[..., :2], columns[..., 2:] = equations.injection_columns[:, None], factors
        self._pattern = Rows.even(columns, np.empty(columns.shape)).above(Rows.unit(factors))
        self._damping = np.concatenate((equations.damping, np.zeros(count)))
        self.prior_height = self._pattern.height

    def with_ratings(self, ratings: Ratings) -> "GaussianModel":
        """The same equations and systems, with other expectations of the injections."""
        other = copy.copy(self)
        other.ratings = ratings
        return other

    def metered(self, readings: Readings) -> Metered:
        return Metered(*self.equations.metered(readings))

    def system(self, all_augmented: bool = False) -> LeastSquares:
        """Shared by all fits: it holds the values of whichever loaded it last."""
        equations, key = self.equations, ("gaussian", all_augmented)
        if key not in equations.systems:
            pattern = equations.at_start[2].above(self._pattern)
            front = np.full(self.factor_count, equations.grid.size)
            equations.systems[key] = equations.system(pattern, front, all_augmented)
        return equations.systems[key]

    def deviations(self, prior: Prior, state: Floats, factors: Floats) -> Floats:
        """The residuals of the prior's rows."""
        values, centre = _prior_rows(prior)
        return (
            self._pattern._replace(values=values).times(np.concatenate((state, factors))) - centre
        )

    def load(
        self,
        into: LeastSquares,
        linear: Linearised,
        variance: Floats,
        prior: Prior,
        scale: Any = 1.0,
    ) -> Floats:
        """Factorise the system for these values, and return its target."""
        values, centre = _prior_rows(prior)
        spread = np.concatenate((variance, np.full(self.prior_height, scale)))
        into.factorise(np.concatenate((linear.jacobian.values, values)), spread, self._damping)
        at_state = np.concatenate((linear.state, np.zeros(self.factor_count)))
        centre -= self._pattern._replace(values=values).times(at_state)
        return np.concatenate((linear.residual, centre))


@dataclass
class Fit:
    """The posterior mean, and the linear problem whose solution it is."""

    model: GaussianModel
    readings: Readings
    prior: Prior
    variance: Floats  # of the equations' rows
    linear: Linearised
    state: Floats
    factors: Floats
    multipliers: Floats  # of the augmented rows
    prior_variance: Floats | float = 1.0
    variance_factor: float = 1.0  # on it too, where readings agree better than they claim
    shift: Floats | None = None  # of all rows' targets, by what other steps show
    iterations: int = 0
    failure: str = ""
    _loaded: Floats | None = None  # the variances that this fit last put into the shared system

    @property
    def equations(self) -> Equations:
        return self.model.equations

    def residual(self) -> Floats:
        """Target less estimate, for each row of the equations."""
        return self.linear.residual - self.linear.jacobian.times(self.state - self.linear.state)

    def misfit(self) -> Floats:
        """Weighted residuals of the rows that are not exact."""
        first = self.equations.readings.start
        return self.residual()[first:] / np.sqrt(self.variance[first:])

    def deviations(self) -> Floats:
        return self.model.deviations(self.prior, self.state, self.factors)

    def cost(self) -> float:
        """The weighted sum of squares that the fit minimises."""
        misfit, deviations = self.misfit(), self.deviations()
        return float(
            misfit @ misfit + deviations @ (deviations / self.prior_variance) / self.variance_factor
        )

    def load(self, system: LeastSquares, linear: Linearised, variance: Floats) -> Floats:
        return self.model.load(
            system, linear, variance, self.prior, self.prior_variance * self.variance_factor
        )

    def factorised(self) -> LeastSquares:
        """The model's shared system, holding this fit."""
        system = self.model.system()
        if system.variance is not self._loaded:
            self.load(system, self.linear, self.variance)
        return system

    def solve(self, linear: Linearised, variance: Floats) -> Floats:
        """Move to the solution of one linear problem, and return the step."""
        system, width = self.model.system(), self.equations.width
        target, self._loaded = self.load(system, linear, variance), system.variance
        solution, self.multipliers = system.solve(
            target if self.shift is None else target + self.shift
        )
        self.linear, self.variance = linear, variance
        self.state, self.factors = linear.state + solution[:width], solution[width:]
        return solution[:width]
