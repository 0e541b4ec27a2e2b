"""One solution of the Gaussian model, and what can be asked of it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..grid.configuration import Readings
from ..grid.equations import Equations, Linearised
from ..grid.state import magnitudes_of
from ..linalg.arrays import Complexes, Floats, Ints
from ..linalg.compiling import compiled
from ..linalg.least_squares import LeastSquares, Minimiser
from ..prior.learning import Prior, expected
from .chord import Chord, chord_step
from .gaussian import GaussianModel
from .radial import Sweeps
from .sweeps import Problem


class AdmittanceChange(NamedTuple):
    """What is added to these entries of the terminals' admittances."""

    entries: Ints
    change: Complexes


class Alternative(NamedTuple):
    """Another explanation of the readings."""

    probability: float
    change: Floats  # of the state
    admittance: AdmittanceChange | None = None


class _Loaded(NamedTuple):
    """What a fit has last put into the shared system."""

    variance: Floats  # the very array, by which it knows that no other fit has come since
    linear: Linearised


@compiled
def _cost(multipliers: Floats, variance: Floats, of_prior: Floats, scale: float) -> float:
    total = 0.0
    for r in range(len(multipliers)):
        of_row = variance[r] if r < len(variance) else scale * of_prior[r - len(variance)]
        if of_row < np.inf:
            total += multipliers[r] * multipliers[r] * of_row
    return total


@dataclass
class Fit:
    """The posterior mean, and the linear problem whose solution it is."""

    model: GaussianModel
    readings: Readings
    prior: Prior
    set_point_variance: Floats  # as `prior.variance` has the prior's
    wide_set_point_variance: Floats  # the same for the error bars, where they are larger
    variance: Floats  # of the equations' rows, in the last solve
    linear: Linearised
    state: Floats
    factors: Floats
    multipliers: Floats  # Lagrange's: of the equations' rows, then of the prior's
    widening: float = 1.0  # a factor on the prior's variances
    variance_factor: float = 1.0  # another, where readings agree better than they claim
    shift: Floats | None = None  # of all rows' targets, by what other steps show
    iterations: int = 0
    is_refined: bool = False  # whether the linearisation has followed the state
    is_paused: bool = False  # whether it has stopped shortly before it would have settled
    failure: str = ""
    alternatives: tuple[Alternative, ...] = ()
    rivals: Callable[[], Iterable[Alternative]] = tuple  # further ones, which take a search
    chord: Chord | None = None  # if the last solve was by that method
    _loaded: _Loaded | None = None

    def __post_init__(self) -> None:
        self.equations: Equations = self.model.equations

    def copy(self) -> "Fit":
        """One that can be solved again while this one stays. `replace` takes longer."""
        other = object.__new__(Fit)
        other.__dict__.update(self.__dict__)
        return other

    @property
    def prior_scale(self) -> float:
        """The factor on all of the prior's variances."""
        return self.widening * self.variance_factor

    @property
    def magnitudes(self) -> Floats:
        """The voltage magnitude of each node."""
        return magnitudes_of(self.state, self.equations.grid.size)

    def expected_injections(self) -> Floats:
        """(injections, 2): what the prior expects at this fit's class factors."""
        return expected(self.prior, self.factors)

    def stated_variance(self) -> Floats:
        """The rows' variances as the readings state them, which a solve may have inflated."""
        return self.equations.variance(self.readings, self.set_point_variance)

    def wide_variance(self) -> Floats:
        """The rows' variances of the last solve, with the set points as unsure as they may be."""
        variance = self.variance.copy()
        of_set_points = variance[self.equations.set_points]
        wide = self.wide_set_point_variance
        np.maximum(of_set_points, wide, out=of_set_points, where=wide < np.inf)
        return variance

    def residual(self) -> Floats:
        """Target less estimate, for each row of the equations."""
        return self.linear.residual - self.linear.jacobian.times(self.state - self.linear.state)

    def reading_residual(self) -> Floats:
        """Each reading less its estimate."""
        return self.residual()[self.equations.readings]

    def misfit(self) -> Floats:
        """The weighted residuals from the readings on; 0 in exact rows."""
        first = self.equations.readings.start
        variance = self.variance[first:]
        return self.residual()[first:] / np.sqrt(np.where(variance > 0, variance, np.inf))

    def cost(self) -> float:
        """The weighted sum of squares that the last solve has minimised."""
        return _cost(self.multipliers, self.variance, self.prior.variance, self.prior_scale)

    def load(self, system: LeastSquares, linear: Linearised, variance: Floats) -> Floats:
        """Factorises a system with this fit's prior, and returns its target."""
        return self.model.load(system, linear, variance, self.prior, self.prior_scale)

    def factorised(self) -> LeastSquares:
        """The model's shared system, holding this fit."""
        if self._loaded and self._loaded.linear is not self.linear:
            self._loaded = None
        return self._nearly_factorised()

    def _nearly_factorised(self) -> LeastSquares:
        """The same, with any slopes that the chord method has kept. Only flows need others."""
        system = self.model.system()
        if self._loaded is None or system.variance is not self._loaded.variance:
            self.load(system, self.linear, self.variance)
            self._loaded = _Loaded(system.variance, self.linear)
        return system

    def _swept(self) -> Sweeps | None:
        """The model's sweeps, if they still hold this fit."""
        sweeps = self.equations.systems.get("sweeps")
        return sweeps if sweeps and sweeps.multipliers is self.multipliers else None

    def all_variances(self) -> Floats:
        """Those of the equations' rows, then of the prior's."""
        return np.concatenate((self.variance, self.prior.variance * self.prior_scale))

    def multiplier_variances(self, rows: Ints | slice) -> Floats:
        """The variance of the multiplier of each of these readings or set points."""
        if sweeps := self._swept():
            return sweeps.multiplier_variances()[rows]
        numbers = np.arange(self.equations.height)[rows]
        return self._nearly_factorised().multiplier_variances(numbers)

    def multiplier_covariances(self, groups: Ints) -> Floats:
        """(groups, k, k): among the multipliers of each group's rows, which -1 fills up."""
        first = groups[:, 0]
        if np.count_nonzero(groups[:, 1:] >= 0) or np.count_nonzero(first >= self.equations.height):
            return self._nearly_factorised().multiplier_covariances(groups)
        covariance = np.zeros((*groups.shape, groups.shape[1]))
        covariance[:, 0, 0] = self.multiplier_variances(first)
        return covariance

    def meter_covariances(self, rows: Ints) -> Floats:
        """The same, for meters on injections: two readings, then the injection's prior rows."""
        if sweeps := self._swept():
            quantities = self.equations.functions.quantities
            readings = rows[:, :2]
            injection = quantities.first[rows[:, 0]]
            on_injection = quantities.terminal < 0
            count = np.bincount(quantities.first[on_injection], quantities.summed[on_injection])
            has_no_other_rows = np.array_equal(count[injection], np.sum(readings >= 0, axis=1))
            if has_no_other_rows:
                kinds = np.where(readings >= 0, quantities.kind[readings], -1)
                return sweeps.meter_covariances(injection, kinds)
        return self._nearly_factorised().multiplier_covariances(rows)

    def factor_covariance(self) -> Floats:
        """(islands, factors, factors): the covariance of the class factors."""
        if sweeps := self._swept():
            return sweeps.factor_covariance()
        return self.model.factor_covariance(self._nearly_factorised())

    def source_variances(self, rows: Ints) -> Floats:
        """The variances of what these set points of the sources are about."""
        if sweeps := self._swept():
            equations = self.equations
            node = equations.set_point_list.node[rows - equations.set_points.start]
            return sweeps.source_variances()[equations.grid.island[node]]
        return self.factorised().variances(self.linear.jacobian.take(rows))

    def solve(self, linear: Linearised, variance: Floats) -> Floats:
        """Moves to the solution of one linear problem, and returns the step of the state."""
        self.chord = None
        solution = self._by_sweeps(linear, variance) or self._by_factorisation(linear, variance)
        return self._move_to(solution, linear, variance)

    def solve_by_chord(self, linear: Linearised, variance: Floats) -> Floats:
        """Nearly the same, with the factors of the last problem, whose prior must still hold."""
        system = self._nearly_factorised()
        assert self._loaded is not None
        old = self._loaded.linear
        if variance is not self.variance:
            system.reweight(np.concatenate((variance, self.prior.variance * self.prior_scale)))
            self._loaded = _Loaded(system.variance, old)
        target = np.append(linear.residual, self.model.prior_rows(self.prior, linear.state).target)
        solution, self.chord = chord_step(
            system, old, linear, self._shifted(target), self.multipliers, self.equations.grid.size
        )
        return self._move_to(solution, linear, variance)

    def _move_to(self, solution: Minimiser, linear: Linearised, variance: Floats) -> Floats:
        x, self.multipliers = solution
        step = x[: self.equations.width]
        self.linear = linear
        self.variance = variance
        self.state = linear.state + step
        self.factors = x[self.equations.width :]
        return step

    def response(self, change: Floats) -> Floats:
        """How the state moves as the targets of all rows change."""
        solver = self._swept() or self._nearly_factorised()
        return solver.minimiser_for(change).x[: self.equations.width]

    def solved_apart(self, variance: Floats) -> tuple[Minimiser, Sweeps | LeastSquares]:
        """The solution with these variances, and a solver that holds it whatever other fits do."""
        linear = self.linear
        if sweeps := self.model.sweeps:
            sweeps = sweeps.twin()
            if solution := sweeps.solve(Problem(linear, variance, self.prior, self.prior_scale)):
                return solution, sweeps
        system = self.model.system().twin()
        return system.minimiser_for(self.load(system, linear, variance), is_typical=True), system

    def _by_sweeps(self, linear: Linearised, variance: Floats) -> Minimiser | None:
        if not (sweeps := self.model.sweeps):
            return None
        self._loaded = None
        return sweeps.solve(Problem(linear, variance, self.prior, self.prior_scale), self.shift)

    def _by_factorisation(self, linear: Linearised, variance: Floats) -> Minimiser:
        system = self.model.system()
        target = self.load(system, linear, variance)
        self._loaded = _Loaded(system.variance, linear)
        return system.minimiser_for(self._shifted(target), is_typical=True)

    def _shifted(self, target: Floats) -> Floats:
        return target if self.shift is None else target + self.shift

    def log_evidence(self) -> float:
        """The log density of the readings under the linearised model, up to a constant."""
        equations = self.equations
        system = self.model.system().twin()

        def deviance(variance: Floats) -> float:
            return system.deviance(self.load(system, self.linear, variance))

        variance = self.variance.copy()
        variance[equations.quadratures] = np.inf
        variance[equations.slack_rows] = np.minimum(variance[equations.slack_rows], 1.0)
        with_readings = deviance(variance)
        variance[equations.readings] = np.inf
        return -float(with_readings - deviance(variance)) / 2
