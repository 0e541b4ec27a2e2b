"""The Gaussian fit: readings, power flow and prior in one least-squares problem.

It learns M0, the scaling and lam for the completion, and its covariance gives the error bars.
Its variables are the step of the state, then each island's class factors. Its rows are the
equations, then the prior's.
"""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..grid.configuration import Configuration, Readings
from ..grid.equations import Equations, Linearised
from ..grid.quantities import ANGLE
from ..grid.set_points import INFEED_ANGLE, REACTIVE_LIMIT, REFERENCE_ANGLE, REGULATOR, SOURCE
from ..linalg.arrays import Complexes, Floats, Ints, compiled
from ..linalg.least_squares import LeastSquares
from ..linalg.sparse import Rows
from ..prior.learning import Metered, Prior
from ..prior.ratings import Ratings
from ..prior.tails import MEAN_VARIANCE

_HELD = 1e-12  # the variance of a set point that is taken as exact
_VAGUE = 0.1  # p.u.; a reading with such a std_dev does not replace a set point
_NO_PRIOR = 1e6  # times the prior's variance, where lam = 0 asks for none


class Assumptions(NamedTuple):
    prior: bool = True
    set_points: bool = True  # of voltage magnitudes
    uncertain: bool = True  # rather than the textbook's exact slacks and angle reference
    exact_slack: bool = False  # even where it is read


@compiled
def _prior_rows(
    mean: Floats, basis: Floats, whitening: Floats, weights: Floats, rows: int
) -> tuple[Floats, Floats]:
    """Entries [W, -W basis] by injection and 1 by factor, and the rows' centres W mean."""
    count, factors, terms = len(mean), basis.shape[2], weights.shape[1]
    values, centre, e = np.ones(2 * count * (2 * terms + factors - 1) + rows), np.zeros(rows), 0
    for i in range(count):
        for j in range(2):
            p, q = whitening[i, j, 0], whitening[i, j, 1]
            centre[2 * i + j] = p * mean[i, 0] + q * mean[i, 1]
            for t in range(terms):
                values[e], values[e + 1] = p * weights[i, t], q * weights[i, t]
                e += 2
            for f in range(factors):
                values[e + f] = -p * basis[i, 0, f] - q * basis[i, 1, f]
            e += factors
    return values, centre


class GaussianModel:
    def __init__(
        self, configuration: Configuration, ratings: Ratings, assumptions: Assumptions | None = None
    ) -> None:
        self.configuration, self.ratings = configuration, ratings
        self.assumptions = assumptions or Assumptions()
        self.equations = equations = Equations(configuration)
        count = ratings.mixing.shape[1]
        self.factors = np.arange(ratings.islands * count).reshape(ratings.islands, count)
        self._factor_rows = Rows.unit(equations.width + self.factors.ravel())
        own = 2 * equations.prior_weights.shape[1]
        columns = np.empty((len(ratings.island), 2, own + count), np.int64)
        columns[..., :own] = equations.prior_columns.reshape(-1, 1, own)
        columns[..., own:] = equations.width + self.factors[ratings.island, None]
        self._pattern = Rows.even(columns, np.empty(columns.shape)).above(self._factor_rows)
        self.damping = np.concatenate((equations.damping, np.zeros(self.factors.size)))
        self.factor_fronts = equations.grid.size + np.arange(ratings.islands).repeat(count)
        self.prior_height = self._pattern.height
        self.widening = 1.0 if self.assumptions.prior else _NO_PRIOR
        # The laws of the set points are in units of this variance.
        self.set_point_unit = np.ones(len(equations.held.kind))
        if len(limits := configuration.reactive_limits.mvar):
            size = np.abs(np.where(np.isfinite(limits), limits, 0)).max(axis=1) + 1e-3
            self.set_point_unit[-limits.size :] = size.repeat(2) ** 2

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
        equations, assumed, used = self.equations, self.assumptions, readings.variance < np.inf
        telling = (
            equations.is_voltage
            & (equations.quantities.kind != ANGLE)
            & (readings.variance < _VAGUE**2)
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
        phasors = equations.quantities.relative_to[equations.phasors[used[equations.phasors]]]
        has_phasors = np.zeros(equations.grid.islands, bool)
        has_phasors[phasors - equations.width] = assumed.uncertain
        variance[kind == REFERENCE_ANGLE] *= has_phasors
        # Powers and currents tell nothing of the level of all voltages, but would bias it.
        island = equations.grid.island
        voltages = np.append(node[kind <= REGULATOR], at)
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

    def deviations(self, prior: Prior, state: Floats, factors: Floats) -> Floats:
        """The residuals of the prior's rows."""
        values, centre = _prior_rows(*prior[:3], self.equations.prior_weights, self.prior_height)
        return self._pattern._replace(values=values).times(np.append(state, factors)) - centre

    def load(
        self,
        into: LeastSquares,
        linear: Linearised,
        variance: Floats,
        prior: Prior,
        scale: Any = 1.0,
    ) -> Floats:
        """Factorise the system, with the prior's variances times `scale`, and return its target."""
        values, centre = _prior_rows(*prior[:3], self.equations.prior_weights, self.prior_height)
        spread = np.concatenate((variance, prior.variance * scale))
        into.factorise(np.concatenate((linear.jacobian.values, values)), spread, self.damping)
        at_state = np.concatenate((linear.state, np.zeros(self.factors.size)))
        centre -= self._pattern._replace(values=values).times(at_state)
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
    multipliers: Floats  # of the augmented rows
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
        return self.model.deviations(self.prior, self.state, self.factors)

    def cost(self) -> float:
        """The weighted sum of squares that the fit minimises."""
        misfit, deviations = self.misfit(), self.deviations()
        of_prior = deviations @ (deviations / self.prior.variance)
        return float(misfit @ misfit + of_prior / (self.widening * self.variance_factor))

    def load(self, system: LeastSquares, linear: Linearised, variance: Floats) -> Floats:
        scale = self.widening * self.variance_factor
        return self.model.load(system, linear, variance, self.prior, scale)

    def factorised(self) -> LeastSquares:
        """The model's shared system, holding this fit."""
        system = self.model.system()
        if system.variance is not self._loaded:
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

    def all_multipliers(self) -> Floats:
        x = np.append(self.state - self.linear.state, self.factors)
        return self.factorised().multipliers(self.target(), x, self.multipliers)

    def solve(self, linear: Linearised, variance: Floats) -> Floats:
        """Move to the solution of one linear problem, and return the step."""
        system, width = self.model.system(), self.equations.width
        self._target = target = self.load(system, linear, variance)
        solution, self.multipliers = system.solve(
            target if self.shift is None else target + self.shift
        )
        self.linear, self.variance, self._loaded = linear, variance, system.variance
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
