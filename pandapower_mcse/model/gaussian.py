"""The Gaussian fit: readings, power flow and prior in one least-squares problem.

It learns M0, the scaling and lam for the completion, and its covariance gives the error bars.
Its variables are the step of the state, then the class factors. Its rows are the equations,
then two for each bound port and one for each factor, all of these with unit variance.
"""

import copy
from dataclasses import dataclass

import numpy as np

from .arrays import Floats, compiled
from .equations import Equations, Linearised, Readings
from .least_squares import LeastSquares
from .ports import Ports
from .prior import Prior
from .sparse import Rows


@compiled
def _prior_rows(prior: Prior) -> tuple[Floats, Floats]:
    """Entries [W, -W basis] for each port and 1 for each factor, and the rows' centres W mean."""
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
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.factor_count = count = equations.ports.mixing.shape[1]
        factors = equations.width + np.arange(count)
        columns = np.empty((len(equations.ports.bound), 2, 2 + count), np.int64)
        columns[..., :2], columns[..., 2:] = equations.bound_columns[:, None], factors
        self._pattern = Rows.even(columns, np.empty(columns.shape)).above(Rows.unit(factors))
        self._damping = np.concatenate((equations.damping, np.zeros(count)))
        self.prior_height = self._pattern.height

    def with_ports(self, ports: Ports) -> "GaussianModel":
        """The same model and systems for the same ports, with other expectations of them."""
        other = copy.copy(self)
        other.equations = copy.copy(self.equations)
        other.equations.ports, other.equations.systems = ports, self.equations.systems
        return other

    def system(self, all_stiff: bool = False) -> LeastSquares:
        """Shared by all fits: it holds the values of whichever loaded it last."""
        equations, key = self.equations, ("gaussian", all_stiff)
        if key not in equations.systems:
            pattern = equations.at_start[2].above(self._pattern)
            front = np.full(self.factor_count, equations.grid.size)
            equations.systems[key] = equations.system(pattern, front, all_stiff)
        return equations.systems[key]

    def deviations(self, prior: Prior, state: Floats, factors: Floats) -> Floats:
        """The residuals of the prior's rows."""
        values, centre = _prior_rows(prior)
        return (
            self._pattern._replace(values=values).times(np.concatenate((state, factors))) - centre
        )

    def load(
        self,
        system: LeastSquares,
        linear: Linearised,
        variance: Floats,
        prior: Prior,
        prior_variance: Floats | float = 1.0,
    ) -> Floats:
        """Factorise the system for these values, and return its target."""
        values, centre = _prior_rows(prior)
        spread = np.concatenate((variance, np.full(self.prior_height, prior_variance)))
        system.factorise(np.concatenate((linear.rows.values, values)), spread, self._damping)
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
    pull: Floats
    prior_variance: Floats | float = 1.0
    loosening: float = 1.0  # a further factor on it, for readings that are better than they claim
    shift: Floats | None = None  # of all rows' targets, by what other steps show
    iterations: int = 0
    failure: str = ""
    _loaded: Floats | None = None  # the variances that this fit last put into the shared system

    @property
    def equations(self) -> Equations:
        return self.model.equations

    def residual(self) -> Floats:
        """Target less estimate, for each row of the equations."""
        return self.linear.residual - self.linear.rows.times(self.state - self.linear.state)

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
            misfit @ misfit + deviations @ (deviations / self.prior_variance) / self.loosening
        )

    def load(self, system: LeastSquares, linear: Linearised, variance: Floats) -> Floats:
        return self.model.load(
            system, linear, variance, self.prior, self.prior_variance * self.loosening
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
        solution, self.pull = system.solve(target if self.shift is None else target + self.shift)
        self.linear, self.variance = linear, variance
        self.state, self.factors = linear.state + solution[:width], solution[width:]
        return solution[:width]
