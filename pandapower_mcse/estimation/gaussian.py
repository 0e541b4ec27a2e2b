"""The Gaussian fit: readings, power flow and prior in one least-squares problem.

It learns M0, the scaling and lam for the completion, and its covariance gives the error bars.
Its variables are the step of the state, then each island's class factors. Its rows are the
equations, then the prior's.
"""

import copy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..grid.configuration import Configuration, Readings
from ..grid.equations import Equations, Linearised
from ..grid.joints import WithoutJoints, without_joints
from ..grid.set_points import (
    INFEED_ANGLE,
    REACTIVE_LIMIT,
    REFERENCE_ANGLE,
    REGULATOR,
    SOURCE,
    UNBALANCE,
)
from ..linalg.arrays import Bools, Floats, Ints, marked
from ..linalg.compiling import compiled
from ..linalg.least_squares import LeastSquares
from ..linalg.sparse import Rows
from ..prior.learning import Metered, Prior, first_prior, rated_prior
from ..prior.ratings import Ratings
from ..prior.tails import MEAN_VARIANCE
from .radial import Sweeps, is_radial

EXACT_SET_POINT = 1e-12  # the variance of a set point that is taken as exact
_VAGUE = 0.1  # p.u.; a reading with such a std_dev does not replace a set point
_NO_PRIOR = 1e6  # times the prior's variance, where lam = 0 asks for none


class Assumptions(NamedTuple):
    """What a fit uses beside the readings and the power flow."""

    prior: bool = True
    set_points: bool = True  # of voltage magnitudes
    uncertain: bool = True  # rather than the textbook's exact slacks and angle reference
    exact_slack: bool = False  # even where it is read


class SetPointVariances(NamedTuple):
    """Before any evidence. They are infinite for a set point that is not used."""

    for_estimate: Floats
    for_error_bars: Floats


class PriorRows(NamedTuple):
    """The rows of a system that follow those of the equations."""

    rows: Rows
    target: Floats


@compiled
def _fill_prior_rows(
    prior: Prior, columns: Ints, weights: Floats, state: Floats, values: Floats, target: Floats
) -> None:
    """Fills the entries [W, -W basis] of the injections' rows, and their targets W (mean - s).

    The class factors' rows follow, each with a 1 and a target of 0.
    """
    e = 0
    for i in range(len(prior.mean)):
        p = prior.mean[i, 0]
        q = prior.mean[i, 1]
        for term in range(weights.shape[1]):
            p -= weights[i, term] * state[columns[i, term, 0]]
            q -= weights[i, term] * state[columns[i, term, 1]]
        for j in range(2):
            on_p = prior.whitening[i, j, 0]
            on_q = prior.whitening[i, j, 1]
            target[2 * i + j] = on_p * p + on_q * q
            for term in range(weights.shape[1]):
                values[e] = on_p * weights[i, term]
                values[e + 1] = on_q * weights[i, term]
                e += 2
            for f in range(prior.basis.shape[2]):
                values[e] = -on_p * prior.basis[i, 0, f] - on_q * prior.basis[i, 1, f]
                e += 1
    for f in range(len(values) - e):
        values[e + f] = 1.0
        target[2 * len(prior.mean) + f] = 0.0


class GaussianModel:
    """All of the problem that does not depend on the readings' values.

    Attributes:
        factors: (islands, factors), each class factor's number.
        prior_height: How many rows the prior has.
        set_point_unit: By set point, the variance that its law is in units of.
        whole: For a model without joints, that of the whole grid.
        exact_set_points: By set point, the variance up to which it has no heavy tails.
    """

    def __init__(
        self, configuration: Configuration, ratings: Ratings, assumptions: Assumptions | None = None
    ) -> None:
        self.configuration = configuration
        self.ratings = ratings
        self.assumptions = assumptions or Assumptions()
        self.equations = Equations(configuration)
        count = ratings.mixing.shape[1]
        self.factors = np.arange(ratings.islands * count).reshape(ratings.islands, count)
        self.prior_height = self.equations.injection_columns.size + self.factors.size
        self.widening = 1.0 if self.assumptions.prior else _NO_PRIOR
        self.whole: GaussianModel | None = None
        # By reading, the variance below which it bears on the set points.
        self._telling_variance = np.where(self.equations.is_voltage_magnitude, _VAGUE**2, 0)
        self._telling_variance[self.equations.phasors] = np.inf
        kind = self.equations.set_point_list.kind
        self.exact_set_points = np.where(kind == SOURCE, EXACT_SET_POINT, 0)
        if not self.assumptions.prior:
            self.exact_set_points[:] = np.inf
        self.set_point_unit = np.ones(len(kind))
        limits = configuration.reactive_limits.mvar
        if len(limits):
            size = np.abs(np.where(np.isfinite(limits), limits, 0)).max(axis=1) + 1e-3
            self.set_point_unit[-limits.size :] = size.repeat(2) ** 2

    @cached_property
    def _factor_rows(self) -> Rows:
        return Rows.unit(self.equations.width + self.factors.ravel())

    @property
    def _prior_pattern(self) -> Rows:
        equations = self.equations
        if "prior" not in equations.systems:
            island = self.ratings.island
            powers = 2 * equations.prior_weights.shape[1]
            columns = np.empty((len(island), 2, powers + self.factors.shape[1]), np.int64)
            columns[..., :powers] = equations.prior_columns.reshape(-1, 1, powers)
            columns[..., powers:] = equations.width + self.factors[island, None]
            of_injections = Rows.even(columns, np.ones(columns.shape))
            equations.systems["prior"] = of_injections.above(self._factor_rows)
        return equations.systems["prior"]

    @cached_property
    def damping(self) -> Floats:
        """That of the equations, and none for the class factors."""
        return np.concatenate((self.equations.damping, np.zeros(self.factors.size)))

    @property
    def factor_fronts(self) -> Ints:
        """The front in which each class factor is eliminated: its island's last."""
        islands, count = self.factors.shape
        return self.equations.grid.size + np.arange(islands).repeat(count)

    @property
    def sweeps(self) -> Sweeps | None:
        """The quicker solver of a radial grid. It is shared like `system`."""
        systems = self.equations.systems
        if "sweeps" not in systems:
            suits = self.assumptions.prior and is_radial(self.equations)
            systems["sweeps"] = Sweeps(self.equations, self.factors.shape[1]) if suits else None
        return systems["sweeps"]

    def free_sweeps(self) -> None:
        """Lets go of the sweeps, which take a third of the memory, when no further fit is due."""
        self.equations.systems.pop("sweeps", None)

    @property
    def joints(self) -> WithoutJoints | None:
        """The grid without its joints, where that pays."""
        return self.equations.kept("joints", None, lambda: without_joints(self.configuration))

    @property
    def eliminated_joints(self) -> WithoutJoints | None:
        """For a model without joints, the way back to the whole grid."""
        return self.whole.joints if self.whole else None

    def without_joints(self) -> "GaussianModel":
        """The model of that smaller grid; else this one."""
        if (joints := self.joints) is None:
            return self
        make = partial(GaussianModel, joints.configuration, self.ratings, self.assumptions)
        # A copy, since a cycle through `whole` would keep both models from being freed.
        model = self.equations.kept("without joints", None, make).with_ratings(self.ratings)
        model.whole = self
        return model

    def system(self, all_augmented: bool = False) -> LeastSquares:
        """The general solver. All fits share it, so it holds the values of the last to load it."""
        equations = self.equations
        key = ("gaussian", all_augmented)
        if key not in equations.systems:
            pattern = equations.at_start.jacobian.above(self._prior_pattern)
            layout = equations.layout(pattern, self.factor_fronts, all_augmented)
            if self.whole and not all_augmented:
                layout = layout.with_own_fronts(pattern, self._of_absent_phases())
            equations.systems[key] = LeastSquares(pattern, layout)
        return equations.systems[key]

    def _of_absent_phases(self) -> Bools:
        """The variables of injections at idle nodes, which would only widen their sites' fronts."""
        equations = self.equations
        node = equations.injections.node[equations.injections.non_slack]
        columns = equations.injection_columns[~equations.grid.has_balance[node]]
        return marked(equations.width + self.factors.size, columns)

    def suits(self, ratings: Ratings) -> bool:
        """Whether these ratings have the same factors, as `with_ratings` needs."""
        return ratings.mixing.shape == self.ratings.mixing.shape

    def with_ratings(self, ratings: Ratings) -> "GaussianModel":
        """The same equations and systems, with other expectations of the injections."""
        other = copy.copy(self)
        other.ratings = ratings
        return other

    def metered(self, readings: Readings) -> Metered:
        """What the readings say directly of each injection."""
        return Metered(*self.equations.direct.by_injection(readings))

    def first_prior(self, metered: Metered) -> Prior:
        """The prior before the class factors are known."""
        ratings = self.ratings
        if ratings.class_size is None and not ratings.are_all_rated:  # the meters size it
            return first_prior(ratings, rated_prior(ratings, metered), metered)
        rated = self.equations.kept("rated prior", ratings, lambda: rated_prior(ratings, metered))
        return first_prior(ratings, rated, metered)

    def set_point_variances(self, readings: Readings) -> SetPointVariances:
        """How far to trust each set point. A magnitude's counts only where no reading gives it.

        Calls share the arrays.
        """
        tells = readings.variance < self._telling_variance
        return self.equations.kept("set points", tells.tobytes(), lambda: self._trust(tells))

    def _trust(self, tells: Bools) -> SetPointVariances:
        grid = self.equations.grid
        assumed = self.assumptions
        kind = self.equations.set_point_list.kind
        node = self.equations.set_point_list.node
        variance = MEAN_VARIANCE[kind]
        if assumed.exact_slack or not assumed.uncertain:
            variance[kind == SOURCE] = EXACT_SET_POINT
            variance[(kind == INFEED_ANGLE) | (kind == UNBALANCE)] = 0

        is_read_voltage = tells & self.equations.is_voltage_magnitude
        read_nodes = grid.terminals.at[self.equations.quantities.terminal[is_read_voltage]]
        is_read = np.full(grid.size, not assumed.set_points)
        is_read[grid.site[read_nodes]] = True
        replaceable = kind == REGULATOR if assumed.exact_slack else kind <= REGULATOR
        replaced = is_read[grid.site[node]] & replaceable
        variance[replaced | (kind == REACTIVE_LIMIT)] = np.inf
        references = kind == REFERENCE_ANGLE
        variance[references] = np.where(self._has_open_reference(tells), variance[references], 0)

        # Powers and currents tell nothing of the level of all voltages, but would bias it.
        voltages = np.concatenate((node[kind <= REGULATOR], read_nodes))
        alone = (kind == SOURCE) & (np.bincount(grid.island[voltages])[grid.island[node]] == 1)
        return SetPointVariances(np.where(alone & ~replaced, EXACT_SET_POINT, variance), variance)

    def _has_open_reference(self, tells: Bools) -> Bools:
        """By island, whether phasor units are in use whose reference has to be estimated."""
        equations = self.equations
        is_open = np.zeros(equations.grid.islands, bool)
        if len(equations.phasors) and self.assumptions.uncertain:
            used = equations.phasors[tells[equations.phasors]]
            # The references are the last columns, so this counts from the end.
            is_open[equations.quantities.relative_to[used] - equations.width] = True
        return is_open

    def factor_covariance(self, system: LeastSquares) -> Floats:
        """(islands, factors, factors): the class factors' covariance in a factorised system."""
        return system.covariances(self._factor_rows, self.factors)

    def prior_rows(self, prior: Prior, state: Floats) -> PriorRows:
        """The prior's rows, for a step from this state."""
        pattern = self._prior_pattern
        values = np.empty(len(pattern.values))
        target = np.empty(self.prior_height)
        self._fill_prior(prior, state, values, target)
        return PriorRows(Rows(pattern.indptr, pattern.columns, values), target)

    def _fill_prior(self, prior: Prior, state: Floats, values: Floats, target: Floats) -> None:
        equations = self.equations
        _fill_prior_rows(
            prior, equations.prior_columns, equations.prior_weights, state, values, target
        )

    def load(
        self,
        into: LeastSquares,
        linear: Linearised,
        variance: Floats,
        prior: Prior,
        scale: Floats | float = 1.0,
    ) -> Floats:
        """Factorises the system, with the prior's variances times `scale`. Returns its target."""
        slopes = linear.jacobian.values
        values = np.empty(len(slopes) + len(self._prior_pattern.values))
        values[: len(slopes)] = slopes
        target = np.empty(len(variance) + self.prior_height)
        target[: len(variance)] = linear.residual
        self._fill_prior(prior, linear.state, values[len(slopes) :], target[len(variance) :])
        into.factorise(values, np.concatenate((variance, prior.variance * scale)), self.damping)
        return target

    def solved_state(self, linear: Linearised, variance: Floats, prior: Prior) -> Floats:
        """The state that solves one linear problem."""
        system = self.system()
        target = self.load(system, linear, variance, prior)
        return linear.state + system.solve(target).x[: self.equations.width]
