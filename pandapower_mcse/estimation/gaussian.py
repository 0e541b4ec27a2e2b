"""The Gaussian fit: readings, power flow and prior in one least-squares problem.

It learns M0, the scaling and lam for the completion, and its covariance gives the error bars.
Its variables are the step of the state, then each island's class factors. Its rows are the
equations, then the prior's.
"""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..grid.configuration import Configuration, Readings
from ..grid.equations import Equations, Linearised
from ..grid.quantities import ANGLE
from ..grid.set_points import INFEED_ANGLE, REACTIVE_LIMIT, REFERENCE_ANGLE, REGULATOR, SOURCE
from ..linalg.arrays import Floats, Ints
from ..linalg.compiling import compiled
from ..linalg.least_squares import LeastSquares
from ..linalg.sparse import Rows
from ..prior.learning import Metered, Prior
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
