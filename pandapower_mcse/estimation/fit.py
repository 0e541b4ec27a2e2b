"""One solution of the Gaussian model, and what can be asked of it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..assumptions.sources import SOURCE_RANGE
from ..grid.configuration import Readings
from ..grid.equations import Equations, Linearised
from ..grid.set_points import SOURCE
from ..grid.state import magnitudes_of
from ..linalg.arrays import Complexes, Floats, Ints
from ..prior.learning import Prior, expected
from .gaussian import GaussianModel
from .linear_solvers import LinearSolver, solve_linear
from .sweeps import LinearProblem


class AdmittanceChange(NamedTuple):
    """A change to some entries of the terminals' admittances."""

    entries: Ints
    change: Complexes


class Alternative(NamedTuple):
    """A rival state that also explains the readings, as its change from the fit's state."""

    probability: float
    change: Floats  # of the state
    admittance: AdmittanceChange | None = None


@dataclass
class Fit:
    """The posterior mean, and the linear problem whose solution it is."""

    model: GaussianModel
    readings: Readings
    prior: Prior
    set_point_variance: Floats  # as `prior.variance` has the prior's
    wide_set_point_variance: Floats  # the same for the error bars, where they are larger
    model_variance: Floats  # of the model errors, as far as it has been learned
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
    failure: str = ""
    alternatives: tuple[Alternative, ...] = ()
    rivals: Callable[[], Iterable[Alternative]] = tuple  # further ones, which take a search
    _solved: LinearProblem | None = None  # the last one, whatever has been learned since
    _solver: LinearSolver | None = None  # of that problem

    def __post_init__(self) -> None:
        self.equations: Equations = self.model.equations

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_solver": None}

    def copy(self) -> "Fit":
        """Return a copy that can be solved again while this fit stays.

        `replace` would take longer.
        """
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
        """Return the prior's expected P and Q (injections, 2) at this fit's class factors."""
        return expected(self.prior, self.factors)

    def stated_variance(self) -> Floats:
        """Return the rows' variances as the readings state them.

        A solve may have used larger ones.
        """
        variance = self.equations.variance(self.readings, self.set_point_variance)
        variance[self.equations.model_errors] = self.model_variance
        return variance

    def wide_variance(self) -> Floats:
        """Return the last solve's row variances,
        with the widest ones for set points and model errors.
        """
        variance = self.variance.copy()
        of_set_points = variance[self.equations.set_points]
        wide = self.wide_set_point_variance
        np.maximum(of_set_points, wide, out=of_set_points, where=wide < np.inf)
        of_model = variance[self.equations.model_errors]
        np.maximum(of_model, self.equations.grid.model_errors.parameters.spread**2, out=of_model)
        return variance

    def residual(self) -> Floats:
        """Return the target less the estimate, for each row of the equations."""
        return self.linear.residual - self.linear.jacobian.times(self.state - self.linear.state)

    def reading_residual(self) -> Floats:
        """Return each reading less its estimate."""
        return self.residual()[self.equations.readings]

    def misfit(self) -> Floats:
        """Return the weighted residuals from the readings on; 0 in exact rows."""
        first = self.equations.readings.start
        variance = self.variance[first:]
        return self.residual()[first:] / np.sqrt(np.where(variance > 0, variance, np.inf))

    def cost(self) -> float:
        """Return the weighted sum of squares that the last solve has minimised."""
        variance = self.all_variances()
        variance[variance == np.inf] = 0
        return float(np.einsum("r,r,r", self.multipliers, self.multipliers, variance))

    def all_variances(self) -> Floats:
        """Return the variances of the equations' rows, and then of the prior's."""
        return np.concatenate((self.variance, self.prior.variance * self.prior_scale))

    def problem(self, variance: Floats) -> LinearProblem:
        """Return the problem of this linearisation and prior, with these variances of the rows."""
        return LinearProblem(self.linear, variance, self.prior, self.prior_scale)

    def solve(self, linear: Linearised, variance: Floats) -> Floats:
        """Move to the solution of one linear problem, and return the step of the state."""
        self.release_solver()
        self.linear = linear
        self.variance = variance
        self._solved = self.problem(variance)
        solution, self._solver = solve_linear(self.model, self._solved, self.shift)
        step = solution.x[: self.equations.width]
        self.state = linear.state + step
        self.factors = solution.x[self.equations.width :]
        self.multipliers = solution.multipliers
        return step

    @property
    def solver(self) -> LinearSolver:
        """The solver of the last problem that was solved, which knows its covariances."""
        if self._solver is None:
            assert self._solved is not None
            self._solver = solve_linear(self.model, self._solved).solver
        return self._solver

    def release_solver(self) -> None:
        """Free the solver's memory. That changes no answer, since it is made again if needed."""
        self._solver = None

    def unread_sources(self) -> Ints:
        """Return the rows of the sources' set points that the readings can move."""
        unsure = self.model.set_points.unsure(self.set_point_variance)
        is_source = self.equations.set_point_list.kind[unsure] == SOURCE
        return self.equations.set_points.start + unsure[is_source]

    def with_free_sources(self) -> "Fit":
        """Return the solution of the last linear problem if unread sources could
        have any voltage.
        """
        rows = self.unread_sources()
        if not len(rows):
            return self
        variance = self.variance.copy()
        variance[rows] = np.maximum(variance[rows], SOURCE_RANGE**2)
        free = self.copy()
        free.solve(self.linear, variance)
        return free

    def response(self, change: Floats) -> Floats:
        """Return how the state moves as the targets of all rows change."""
        return self.solver.response(change).x[: self.equations.width]

    def log_evidence(self) -> float:
        """Return the log density of the readings under the linearised model, up to a constant."""
        equations = self.equations

        def deviance(variance: Floats) -> float:
            system, target = self.model.factorise(self.problem(variance))
            return system.deviance(target)

        variance = self.variance.copy()
        variance[equations.quadratures] = np.inf
        variance[equations.slack_rows] = np.minimum(variance[equations.slack_rows], 1.0)
        with_readings = deviance(variance)
        variance[equations.readings] = np.inf
        return -float(with_readings - deviance(variance)) / 2
