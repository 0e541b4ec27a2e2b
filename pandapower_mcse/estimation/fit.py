"""One solution of the Gaussian model, and what can be asked of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..grid.configuration import Readings
from ..grid.equations import Equations, Linearised
from ..linalg.arrays import Complexes, Floats, Ints
from ..linalg.least_squares import LeastSquares
from ..prior.learning import Prior, expected
from .gaussian import GaussianModel
from .radial import Sweeps


class Alternative(NamedTuple):
    """Another explanation of the readings."""

    probability: float
    change: Floats  # of the state
    admittance: tuple[Ints, Complexes] | None = None  # entries of the terminals', and their change


@dataclass
class Fit:
    """The posterior mean, and the linear problem whose solution it is."""

    model: GaussianModel
    readings: Readings
    prior: Prior
    set_points: Floats  # their variances, as `prior.variance` has the prior's
    wide_set_points: Floats  # the same for the error bars, where they are larger
    variance: Floats  # of the equations' rows, in the last solve
    linear: Linearised
    state: Floats
    factors: Floats
    multipliers: Floats  # of the augmented rows at least
    widening: float = 1.0  # a factor on the prior's variances
    variance_factor: float = 1.0  # another, where readings agree better than they claim
    shift: Floats | None = None  # of all rows' targets, by what other steps show
    iterations: int = 0
    failure: str = ""
    alternatives: tuple[Alternative, ...] = ()
    _loaded: Floats | None = None  # the variances that this fit last put into the shared system
    _target: Floats | None = None

    @property
    def equations(self) -> Equations:
        return self.model.equations

    @property
    def prior_scale(self) -> float:
        return self.widening * self.variance_factor

    def stated_variance(self) -> Floats:
        return self.equations.variance(self.readings, self.set_points)

    def wide_variance(self) -> Floats:
        """That of the last solve, with the set points as unsure as they may be."""
        variance = self.variance.copy()
        held = variance[self.equations.set_points]
        np.maximum(held, self.wide_set_points, out=held, where=self.wide_set_points < np.inf)
        return variance

    def residual(self) -> Floats:
        """Target less estimate, for each row of the equations."""
        return self.linear.residual - self.linear.jacobian.times(self.state - self.linear.state)

    def misfit(self) -> Floats:
        """Weighted residuals from the readings on; 0 in exact rows."""
        variance = self.variance[(first := self.equations.readings.start) :]
        return self.residual()[first:] / np.sqrt(np.where(variance > 0, variance, np.inf))

    def deviations(self) -> Floats:
        """The residuals of the prior's rows."""
        equations, prior = self.equations, self.prior
        power = np.einsum(
            "it,itk->ik", equations.prior_weights, self.state[equations.prior_columns]
        )
        own = np.einsum("ijk,ik->ij", prior.whitening, power - expected(prior, self.factors))
        return np.concatenate((own.ravel(), self.factors))

    def cost(self) -> float:
        """The weighted sum of squares that the fit minimises."""
        if self._swept():
            variance = self.all_variances()
            return float(self.multipliers**2 @ np.where(variance < np.inf, variance, 0))
        misfit, deviations = self.misfit(), self.deviations()
        of_prior = deviations @ (deviations / self.prior.variance)
        return float(misfit @ misfit + of_prior / self.prior_scale)

    def load(self, system: LeastSquares, linear: Linearised, variance: Floats) -> Floats:
        return self.model.load(system, linear, variance, self.prior, self.prior_scale)

    def factorised(self) -> LeastSquares:
        """The model's shared system, holding this fit."""
        system = self.model.system()
        if self._loaded is None or system.variance is not self._loaded:
            self._target, self._loaded = (
                self.load(system, self.linear, self.variance),
                system.variance,
            )
        return system

    def target(self) -> Floats:
        """Of the system that `factorised` returns."""
        self.factorised()
        assert self._target is not None
        return self._target

    def _swept(self) -> Sweeps | None:
        """The model's sweeps, if they still hold this fit."""
        sweeps = self.equations.systems.get("sweeps")
        return sweeps if sweeps and sweeps.multipliers is self.multipliers else None

    def all_variances(self) -> Floats:
        return np.concatenate((self.variance, self.prior.variance * self.prior_scale))

    def all_multipliers(self) -> Floats:
        if self._swept():
            return self.multipliers
        x = np.append(self.state - self.linear.state, self.factors)
        return self.factorised().multipliers(self.target(), x, self.multipliers)

    def multiplier_covariances(self, groups: Ints) -> Floats:
        """Among the rows of each group, which -1 fills up."""
        sweeps, first = self._swept(), groups[:, 0]
        if (
            sweeps
            and first.max(initial=0) < self.equations.set_points.stop
            and not (groups[:, 1:] >= 0).any()
        ):
            covariance = np.zeros((*groups.shape, groups.shape[1]))
            covariance[:, 0, 0] = sweeps.multiplier_variances()[first]
            return covariance
        return self.factorised().multiplier_covariances(groups)

    def meter_covariances(self, rows: Ints) -> Floats:
        """The same, of meters on injections: two readings, then the injection's prior rows."""
        equations, sweeps, readings = self.equations, self._swept(), rows[:, :2]
        if sweeps:
            quantities = equations.functions.quantities
            injection, on_injection = quantities.first[rows[:, 0]], quantities.terminal < 0
            count = np.bincount(quantities.first[on_injection], quantities.summed[on_injection])
            if np.array_equal(count[injection], np.sum(readings >= 0, axis=1)):
                kinds = np.where(readings >= 0, quantities.kind[readings], -1)
                return sweeps.meter_covariances(injection, kinds)
        return self.factorised().multiplier_covariances(rows)

    def factor_covariance(self) -> Floats:
        sweeps = self._swept()
        return (
            sweeps.factor_covariance()
            if sweeps
            else self.model.factor_covariance(self.factorised())
        )

    def solve(self, linear: Linearised, variance: Floats) -> Floats:
        """Move to the solution of one linear problem, and return the step."""
        sweeps, width = self.model.sweeps if self.shift is None else None, self.equations.width
        if sweeps and (found := sweeps.solve(linear, variance, self.prior, self.prior_scale)):
            (solution, self.multipliers), self._loaded = found, None
        else:
            self._target = target = self.load(system := self.model.system(), linear, variance)
            solution, self.multipliers = system.solve(
                target if self.shift is None else target + self.shift
            )
            self._loaded = system.variance
        self.linear, self.variance = linear, variance
        self.state, self.factors = linear.state + solution[:width], solution[width:]
        return solution[:width]

    def log_evidence(self) -> float:
        """The log density of the readings under the linearised model, up to a constant."""
        equations, system, sides = self.equations, self.model.system().twin(), []
        variance = self.variance.copy()
        variance[equations.quadratures] = np.inf
        variance[equations.slack_rows] = np.minimum(variance[equations.slack_rows], 1.0)
        for _ in range(2):
            target = self.load(system, self.linear, variance)
            cost = target @ system.multipliers(target, *system.solve(target))
            sides.append(cost + system.log_determinant())
            variance[equations.readings] = np.inf
        return -float(sides[0] - sides[1]) / 2
