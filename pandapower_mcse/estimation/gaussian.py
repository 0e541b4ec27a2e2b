"""The Gaussian fit: readings, power flow and prior in one least-squares problem.

It learns M0, the scaling and lam for the completion, and its covariance gives the error bars.
Its variables are the step of the state, then each island's class factors. Its rows are the
equations, then the prior's.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..grid.configuration import Configuration, Readings
from ..grid.equations import Equations, Linearised
from ..grid.quantities import ANGLE
from ..grid.set_points import INFEED_ANGLE, REACTIVE_LIMIT, REFERENCE_ANGLE, REGULATOR, SOURCE
from ..linalg.arrays import Complexes, Floats, Ints
from ..linalg.compiling import compiled
from ..linalg.least_squares import LeastSquares
from ..linalg.sparse import Rows
from ..prior.learning import Metered, Prior, expected
from ..prior.ratings import Ratings
from ..prior.tails import MEAN_VARIANCE
from .radial import Sweeps, is_radial

_HELD = 1e-12  # the variance of a set point that is taken as exact
VAGUE = 0.1  # p.u.; a reading with such a std_dev does not replace a set point
_NO_PRIOR = 1e6  # times the prior's variance, where lam = 0 asks for none


class Assumptions(NamedTuple):
    prior: bool = True
    set_points: bool = True  # of voltage magnitudes
    uncertain: bool = True  # rather than the textbook's exact slacks and angle reference
    exact_slack: bool = False  # even where it is read


@compiled
def _prior_rows(prior: tuple, weights: Floats, values: Floats, centre: Floats) -> None:
    """Fills the entries [W, -W basis] of the injections' rows, and their centres W mean."""
    (mean, basis, whitening), e = prior, 0
    for i in range(len(mean)):
        for j in range(2):
            p, q = whitening[i, j, 0], whitening[i, j, 1]
            centre[2 * i + j] = p * mean[i, 0] + q * mean[i, 1]
            for t in range(weights.shape[1]):
                values[e], values[e + 1] = p * weights[i, t], q * weights[i, t]
                e += 2
            for f in range(basis.shape[2]):
                values[e] = -p * basis[i, 0, f] - q * basis[i, 1, f]
                e += 1


class GaussianModel:
    def __init__(
        self, configuration: Configuration, ratings: Ratings, assumptions: Assumptions | None = None
    ) -> None:
        self.configuration, self.ratings = configuration, ratings
        self.assumptions = assumptions or Assumptions()
        self.equations = equations = Equations(configuration)
        count = ratings.mixing.shape[1]
        self.factors = np.arange(ratings.islands * count).reshape(ratings.islands, count)
        self.prior_height = equations.injection_columns.size + self.factors.size
        self.widening = 1.0 if self.assumptions.prior else _NO_PRIOR
        # The laws of the set points are in units of this variance.
        self.set_point_unit = np.ones(len(equations.held.kind))
        if len(limits := configuration.reactive_limits.mvar):
            size = np.abs(np.where(np.isfinite(limits), limits, 0)).max(axis=1) + 1e-3
            self.set_point_unit[-limits.size :] = size.repeat(2) ** 2

    @cached_property
    def _factor_rows(self) -> Rows:
        return Rows.unit(self.equations.width + self.factors.ravel())

    @property
    def _pattern(self) -> Rows:
        """Of the prior's rows."""
        equations, island = self.equations, self.ratings.island
        if "prior" not in equations.systems:
            own = 2 * equations.prior_weights.shape[1]
            columns = np.empty((len(island), 2, own + self.factors.shape[1]), np.int64)
            columns[..., :own] = equations.prior_columns.reshape(-1, 1, own)
            columns[..., own:] = equations.width + self.factors[island, None]
            equations.systems["prior"] = Rows.even(columns, np.ones(columns.shape)).above(
                self._factor_rows
            )
        return equations.systems["prior"]

    @property
    def damping(self) -> Floats:
        return np.concatenate((self.equations.damping, np.zeros(self.factors.size)))

    @property
    def factor_fronts(self) -> Ints:
        islands, count = self.factors.shape
        return self.equations.grid.size + np.arange(islands).repeat(count)

    @property
    def sweeps(self) -> Sweeps | None:
        """The quicker solver of a radial grid. It is shared like `system`."""
        equations = self.equations
        if "sweeps" not in equations.systems:
            suits = self.assumptions.prior and is_radial(equations)
            equations.systems["sweeps"] = (
                Sweeps(equations, self.factors.shape[1]) if suits else None
            )
        return equations.systems["sweeps"]

    def with_ratings(self, ratings: Ratings) -> "GaussianModel":
        """The same equations and systems, with other expectations of the injections."""
        other = copy.copy(self)
        other.ratings = ratings
        return other

    def metered(self, readings: Readings) -> Metered:
        return Metered(*self.equations.metered(readings))

    def set_point_variances(self, readings: Readings) -> tuple[Floats, Floats]:
        """Before any evidence: for the estimate, and for its error bars.

        A magnitude's counts only where no reading gives that voltage.
        """
        equations, assumed = self.equations, self.assumptions
        telling = (
            equations.is_voltage
            & (equations.quantities.kind != ANGLE)
            & (readings.variance < VAGUE**2)
        )
        kind, node = equations.held.kind, equations.held.node
        variance = MEAN_VARIANCE[kind]
        if assumed.exact_slack or not assumed.uncertain:
            variance[kind == SOURCE], variance[kind == INFEED_ANGLE] = _HELD, 0
        read = np.full(equations.grid.size, not assumed.set_points)
        at, site = (
            equations.grid.terminals.at[equations.quantities.terminal[telling]],
            equations.grid.site,
        )
        read[site[at]] = True
        replaced = (
            read[site[node]] & (kind <= REGULATOR) & ((kind > SOURCE) | (not assumed.exact_slack))
        )
        variance[replaced | (kind == REACTIVE_LIMIT)] = np.inf
        has_phasors = np.zeros(equations.grid.islands, bool)
        if len(equations.phasors):
            used = equations.phasors[readings.variance[equations.phasors] < np.inf]
            has_phasors[equations.quantities.relative_to[used] - equations.width] = (
                assumed.uncertain
            )
        variance[kind == REFERENCE_ANGLE] *= has_phasors
        # Powers and currents tell nothing of the level of all voltages, but would bias it.
        island = equations.grid.island
        voltages = np.concatenate((node[kind <= REGULATOR], at))
        alone = (kind == SOURCE) & (np.bincount(island[voltages])[island[node]] == 1)
        return np.where(alone & ~replaced, _HELD, variance), variance

    def system(self, all_augmented: bool = False) -> LeastSquares:
        """Shared by all fits: it holds the values of whichever loaded it last."""
        equations, key = self.equations, ("gaussian", all_augmented)
        if key not in equations.systems:
            pattern = equations.at_start[2].above(self._pattern)
            equations.systems[key] = equations.system(pattern, self.factor_fronts, all_augmented)
        return equations.systems[key]

    def factor_covariance(self, system: LeastSquares) -> Floats:
        """(islands, factors, factors)"""
        return system.covariances(self._factor_rows, self.factors, last=True)

    def load(
        self,
        into: LeastSquares,
        linear: Linearised,
        variance: Floats,
        prior: Prior,
        scale: Any = 1.0,
    ) -> Floats:
        """Factorise the system, with the prior's variances times `scale`, and return its target."""
        rows, centre = self._pattern, np.zeros(self.prior_height)
        _prior_rows(prior[:3], self.equations.prior_weights, values := rows.values.copy(), centre)
        spread = np.concatenate((variance, prior.variance * scale))
        into.factorise(np.concatenate((linear.jacobian.values, values)), spread, self.damping)
        at_state = np.concatenate((linear.state, np.zeros(self.factors.size)))
        centre -= rows._replace(values=values).times(at_state)
        return np.concatenate((linear.residual, centre))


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
        return float(misfit @ misfit + of_prior / (self.widening * self.variance_factor))

    def load(self, system: LeastSquares, linear: Linearised, variance: Floats) -> Floats:
        scale = self.widening * self.variance_factor
        return self.model.load(system, linear, variance, self.prior, scale)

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
        scale = self.widening * self.variance_factor
        return np.concatenate((self.variance, self.prior.variance * scale))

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
        scale = self.widening * self.variance_factor
        if sweeps and (found := sweeps.solve(linear, variance, self.prior, scale)):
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
