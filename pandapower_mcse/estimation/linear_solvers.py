"""The two solvers of a fit's linear problem, their common interface, and the choice between them.

A solver is made for one problem and never takes on another, so it may be shared and kept freely.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..linalg.arrays import Floats, Ints
from ..linalg.least_squares import LeastSquares, Minimiser
from .gaussian import GaussianModel
from .radial import SweepPlan
from .sweep_arrays import SweepArrays
from .sweeps import LinearProblem, sweep
from .swept_variances import Covariances, fill_variances

_NO_SHIFT = np.empty(0)


class LinearSolver(Protocol):
    """A solver of one linear problem. Its rows are the equations', then the prior's."""

    @property
    def system(self) -> LeastSquares:
        """The problem's sparse LU, for questions that no other method here answers."""

    def response(self, target: Floats) -> Minimiser:
        """Return the solution that the problem would have with these targets for all rows."""

    def factor_covariance(self) -> Floats:
        """Return the covariance of the class factors, as (islands, factors, factors)."""

    def source_variances(self, rows: Ints) -> Floats:
        """Return the variance of what each of these set points of the sources is about."""

    def multiplier_variances(self, rows: Ints | slice) -> Floats:
        """Return the variance of the multiplier of each of these rows, which must not be exact."""

    def multiplier_covariances(self, groups: Ints) -> Floats:
        """Return (groups, k, k) covariances among the multipliers of rows. -1 fills up a group."""

    def meter_covariances(self, rows: Ints) -> Floats:
        """Return the multipliers' covariances for injection meters: two readings,
        then two prior rows.
        """


class SparseLU:
    """The `LinearSolver` for any grid and any readings."""

    def __init__(self, model: GaussianModel, problem: LinearProblem) -> None:
        self._workspace = model.workspace
        self._jacobian = problem.linear.jacobian
        self.system, self._target = model.factorise(problem)

    def solve(self, shift: Floats | None) -> Minimiser:
        """Return the solution, with `shift` added to the targets."""
        return self.response(self._target if shift is None else self._target + shift)

    def response(self, target: Floats) -> Minimiser:
        """Solve with the factors at hand."""
        return self.system.minimiser_for(target)

    def factor_covariance(self) -> Floats:
        """Read it off the selected inverse, as all the following methods do."""
        return self.system.covariances(self._workspace.factor_rows, self._workspace.factors)

    def source_variances(self, rows: Ints) -> Floats:
        """Take the variances of these rows of the Jacobian."""
        return self.system.variances(self._jacobian.take(rows))

    def multiplier_variances(self, rows: Ints | slice) -> Floats:
        """Number the rows, and ask the system."""
        return self.system.multiplier_variances(np.arange(self._jacobian.height)[rows])

    def multiplier_covariances(self, groups: Ints) -> Floats:
        """Ask the system."""
        return self.system.multiplier_covariances(groups)

    meter_covariances = multiplier_covariances


class _SweptVariances(NamedTuple):
    of_multipliers: Floats  # by row; 0 for the exact ones
    by_vertex: Covariances


class Sweeps:
    """The `LinearSolver` of a radial grid. It passes on to a sparse LU what it cannot answer."""

    def __init__(self, model: GaussianModel, plan: SweepPlan, problem: LinearProblem) -> None:
        self._model = model
        self._equations = model.equations
        self._plan = plan
        self._problem = problem
        self._height = model.equations.height + model.prior_height
        self._arrays = SweepArrays.zeros(plan.tree)

    def solve(self, shift: Floats | None) -> Minimiser | None:
        """Run the elimination, once and before any other call.

        Return None if a reading is too precise for it.
        """
        return self._sweep(True, _NO_SHIFT if shift is None else shift)

    def _sweep(self, is_new: bool, shift: Floats) -> Minimiser | None:
        x = np.zeros(len(self._model.workspace.damping))
        multipliers = np.zeros(self._height + 1)
        if sweep(self._plan.tree, self._problem, is_new, shift, self._arrays, x, multipliers):
            return Minimiser(x, multipliers[:-1])
        return None

    @cached_property
    def system(self) -> LeastSquares:
        """The sparse LU factorisation of this problem."""
        return self._model.factorise(self._problem).system

    def response(self, target: Floats) -> Minimiser:
        """Return the solution for other targets, by sweeping the targets alone."""
        solution = self._sweep(False, target)
        assert solution is not None
        return solution

    def factor_covariance(self) -> Floats:
        """Copy it from the top of each tree."""
        factors = slice(1, 1 + self._model.workspace.factors.shape[1])
        return self._arrays.top[:, factors, factors].copy()

    def source_variances(self, rows: Ints) -> Floats:
        """Take them from the top too. A radial island's source has a set point for |v| alone."""
        equations = self._equations
        node = equations.set_point_list.node[rows - equations.set_points.start]
        return self._arrays.top[equations.grid.island[node], 0, 0]

    @cached_property
    def _variances(self) -> _SweptVariances:
        tree = self._plan.tree
        of_multipliers = np.zeros(self._height + 1)
        by_vertex = Covariances.empty(tree)
        fill_variances(tree, self._problem, self._arrays, by_vertex, of_multipliers)
        return _SweptVariances(of_multipliers, by_vertex)

    def multiplier_variances(self, rows: Ints | slice) -> Floats:
        """Return the multipliers' variances, which a second forward sweep finds for all rows."""
        return self._variances.of_multipliers[rows]

    def multiplier_covariances(self, groups: Ints) -> Floats:
        """Return the multipliers' covariances,
        for groups that each hold one row of the equations.
        """
        first = groups[:, 0]
        has_partners = np.count_nonzero(groups[:, 1:] >= 0)
        if has_partners or np.count_nonzero(first >= self._equations.height):
            return self.system.multiplier_covariances(groups)
        covariance = np.zeros((*groups.shape, groups.shape[1]))
        covariance[:, 0, 0] = self.multiplier_variances(first)
        return covariance

    def meter_covariances(self, rows: Ints) -> Floats:
        """Return the meters' covariances, where the injections have no other rows.

        Each meter's first reading must be in use.
        """
        quantities = self._equations.functions.quantities
        readings = rows[:, :2]
        injection = quantities.first[rows[:, 0]]
        on_injection = quantities.terminal < 0
        count = np.bincount(quantities.first[on_injection], quantities.summed[on_injection])
        if not np.array_equal(count[injection], np.sum(readings >= 0, axis=1)):
            return self.system.multiplier_covariances(rows)
        kept = self._variances.by_vertex.kept
        slot = self._arrays.links["slot"][self._plan.vertex_of_injection[injection]]
        kinds = np.where(readings >= 0, quantities.kind[readings], -1)
        pick = np.zeros((len(injection), 4, 4))
        pick[:, :2, :2] = -1.0 * (kinds[..., None] == (0, 1))
        pick[:, 2:, 2:] = np.eye(2)
        return -pick @ kept[slot, :, :4] @ pick.swapaxes(1, 2)


class Solved(NamedTuple):
    """The solution of a linear problem, and the solver that has found it."""

    solution: Minimiser
    solver: LinearSolver


def solve_linear(
    model: GaussianModel, problem: LinearProblem, shift: Floats | None = None
) -> Solved:
    """Solve by sweeps where they apply, else by the sparse LU. `shift` adds to all targets."""
    if plan := model.workspace.sweep_plan:
        sweeps = Sweeps(model, plan, problem)
        if solution := sweeps.solve(shift):
            return Solved(solution, sweeps)
    general = SparseLU(model, problem)
    return Solved(general.solve(shift), general)
