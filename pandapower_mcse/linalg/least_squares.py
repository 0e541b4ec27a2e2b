"""Sparse weighted least squares with exact rows, on a pattern that is analysed once."""

import logging
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from . import frontal
from .arrays import Bools, Floats, Ints, marked
from .compiling import compiled
from .frontal import SaddlePoint
from .fronts import analyse, fronts_of_rows
from .inverse import Inverse, Probes
from .sparse import SparseRows

logger = logging.getLogger(__name__)

_ACCURACY = 1e-7  # of a solution, as a share of its largest entry
_MOST_REFINEMENTS = 7
_LARGEST_KEPT_INVERSE = 2**25  # entries


class Minimiser(NamedTuple):
    """The solution of a least-squares problem."""

    x: Floats
    multipliers: Floats  # (target - a x) / variance. `solve` leaves those of soft rows at 0


class EliminationOrder(NamedTuple):
    """The order in which a system is eliminated.

    Arrays are by row, but for `variable_front` and `fragile`.
    """

    augmented: Bools
    row_front: Ints  # -1 for the first front of its variables; or `NO_FRONT`
    variable_front: Ints
    ill_conditioned: Floats  # solutions are refined if any row's variance is below this
    fragile: Bools  # the selected inverse cancels to noise in these variables' fronts, and below

    def with_own_fronts(self, pattern: SparseRows, is_apart: Bools) -> "EliminationOrder":
        """Return an order with these variables just before their fronts.

        Soft rows must determine them.
        """
        row_front = fronts_of_rows(pattern, self.row_front, self.variable_front)
        row_front = np.where(row_front >= 0, 2 * row_front + 1, row_front)
        return self._replace(
            row_front=np.where(self.augmented, row_front, -1),
            variable_front=2 * self.variable_front + ~is_apart,
        )

    def repeated(self, count: int, shared_front: Ints) -> "EliminationOrder":
        """Return the order of `count` such systems in one,
        with shared variables after all of theirs.
        """
        return EliminationOrder(
            augmented=np.tile(self.augmented, count),
            row_front=np.tile(self.row_front, count),
            variable_front=np.append(np.tile(self.variable_front, count), shared_front),
            ill_conditioned=np.tile(self.ill_conditioned, count),
            fragile=np.append(np.tile(self.fragile, count), np.zeros(len(shared_front), bool)),
        )


@compiled
def _defect(matrix: SaddlePoint, target: Floats, x: Floats, defect: Floats) -> None:
    """Compute the residual of the saddle-point system at `x`. An empty `x` counts as 0.

    `defect` comes as zeros.
    """
    indptr, columns, values = matrix.rows
    variance = matrix.variance
    n = len(matrix.damping)
    at = np.uint64
    for j in range(n if len(x) else 0):
        defect[j] = -matrix.damping[j] * x[j]
    for r in range(len(target)):
        if variance[r] == np.inf:
            continue
        residual = target[r]
        multiplier = 0.0
        if len(x):
            multiplier = -x[n + r]
            for e in range(indptr[r], indptr[r + 1]):
                residual -= values[at(e)] * x[at(columns[at(e)])]
        if matrix.is_augmented[r]:
            defect[n + r] = residual - variance[r] * multiplier
        else:
            multiplier = residual / variance[r]
        if multiplier != 0.0:
            for e in range(indptr[r], indptr[r + 1]):
                defect[at(columns[at(e)])] += values[at(e)] * multiplier


class Sparsity:
    """The analysed pattern of a least-squares problem, which serves for any values."""

    def __init__(self, pattern: SparseRows, layout: EliminationOrder) -> None:
        self.indptr = pattern.indptr
        self.columns = pattern.columns
        self.layout = layout
        self.fronts = analyse(pattern, layout.augmented, layout.row_front, layout.variable_front)

    @cached_property
    def fragile_unknowns(self) -> Bools | None:
        """The mask of unknowns in the fronts of fragile variables and below,
        or None without any.
        """
        if not np.count_nonzero(self.layout.fragile):
            return None
        fronts = self.fronts
        # The last entry is that of no front.
        is_fragile = marked(len(fronts.parent) + 1, fronts.home[self.layout.fragile.nonzero()[0]])
        is_fragile[-1] = False
        for front in reversed(range(len(fronts.parent))):
            is_fragile[front] |= is_fragile[fronts.parent[front]]
        return is_fragile[fronts.home]


class LeastSquares:
    """Minimises sum_r (a_r x - target_r)^2 / variance_r + sum_j damping_j x_j^2.

    An augmented row gets a multiplier and is never squared, so its variance may be 0 and its
    entries huge. The others enter as normal equations. Infinite variance switches a row off.
    """

    def __init__(
        self, sparsity: Sparsity, values: Floats, variance: Floats, damping: Floats
    ) -> None:
        """Factorise with these entries of the pattern, variances by row and damping by variable."""
        layout = sparsity.layout
        self.width = len(damping)
        self.rows = SparseRows(sparsity.indptr, sparsity.columns, values)
        self.variance = variance
        self.damping = damping
        self._augmented = layout.augmented
        self._fronts = sparsity.fronts
        self._fragile = sparsity.fragile_unknowns
        self._matrix = SaddlePoint(self.rows, layout.augmented, variance, damping)
        self._factors = frontal.factorise(self._fronts, self._matrix)
        self._needs_refinement = np.count_nonzero(variance < layout.ill_conditioned) > 0
        self._inverse: Inverse | None = None
        self._pivoted: scipy.sparse.linalg.SuperLU | None = None

    def __getstate__(self) -> dict[str, object]:
        """Drop SuperLU's factors, which cannot be pickled.

        A copy makes them again when it needs them.
        """
        return self.__dict__ | {"_inverse": None, "_pivoted": None}

    def solve(self, target: Floats) -> Minimiser:
        """Solve for these targets, with iterative refinement where rows are ill-conditioned."""
        solution = self._correction(target, target[:0])
        for attempt in range(_MOST_REFINEMENTS if self._needs_refinement else 0):
            correction = self._correction(target, solution)
            solution += correction
            size = np.abs(solution[: self.width]).max()
            error = np.abs(correction[: self.width]).max()
            if error <= _ACCURACY * size + 1e-13 < np.inf:
                break
            if attempt == 2 and self._pivoted is None and self._pivot_across_fronts():
                solution[:] = 0
        return Minimiser(solution[: self.width], -solution[self.width :])

    def _correction(self, target: Floats, solution: Floats) -> Floats:
        correction = np.zeros(self.width + len(target))
        _defect(self._matrix, target, solution, correction)
        self._substitute(correction)
        return correction

    def response(self, row: int, amount: float = 1.0) -> Minimiser:
        """Return how the solution changes as this row's target grows by this amount."""
        target = np.zeros(len(self.variance))
        target[row] = amount
        return self.solve(target)

    def minimiser_for(self, target: Floats) -> Minimiser:
        """Solve for these targets, and give the multipliers of the soft rows too."""
        solution = self.solve(target)
        of_soft = (target - self.rows.times(solution.x)) * self._soft_weight()
        return Minimiser(solution.x, np.where(self._augmented, solution.multipliers, of_soft))

    def covariance_times(self, vector: Floats) -> Floats:
        """Return the covariance of the minimiser, applied to a vector."""
        padded = np.concatenate((vector, np.zeros(len(self._augmented))))
        self._substitute(padded)
        return padded[: self.width]

    def influence(self, vector: Floats) -> Floats:
        """Return the slope of the minimiser's product with this vector, by each row's target."""
        padded = np.concatenate((vector, np.zeros(len(self._augmented))))
        self._substitute(padded)
        of_soft = self.rows.times(padded[: self.width]) * self._soft_weight()
        return np.where(self._augmented, padded[self.width :], of_soft)

    def _soft_weight(self) -> Floats:
        return 1 / np.where(self._augmented, np.inf, self.variance)

    def variances(self, rows: SparseRows) -> Floats:
        """Return the variance of h x for each row h, which may span one node and its neighbours."""
        return np.maximum(self.covariances(rows, np.arange(rows.height)[:, None]).ravel(), 0)

    def covariances(self, rows: SparseRows, groups: Ints) -> Floats:
        """Return the covariances of h x among the rows h of each group, as (groups, k, k)."""
        groups = np.ascontiguousarray(groups)
        return self._forms(Probes(rows, groups, 1.0 * (groups >= 0), np.full(groups.shape, -1)))

    def multiplier_covariances(self, groups: Ints) -> Floats:
        """Return the covariances (groups, k, k) of these rows' multipliers. Row -1 pads a group."""
        probes, own_part = self._of_multipliers(groups)
        return own_part[:, None] * np.eye(groups.shape[1]) - self._forms(probes)

    def multiplier_variances(self, rows: Ints) -> Floats:
        """Return the variance of each of these rows' multipliers."""
        probes, own_part = self._of_multipliers(rows[:, None])
        return own_part.ravel() - self._forms(probes).ravel()

    def _of_multipliers(self, groups: Ints) -> tuple[Probes, Floats]:
        """Return these rows' probes, and the term that a soft row's variance adds to
        its multiplier's.
        """
        groups = np.ascontiguousarray(groups)
        variance = self.variance[groups]
        is_augmented = self._augmented[groups]
        is_used = (groups >= 0) & (variance < np.inf)
        weight = is_used / np.where(is_augmented, 1.0, variance)
        multiplier = np.where(is_augmented, self.width + groups, -1)
        return Probes(self.rows, groups, weight, multiplier), np.where(is_augmented, 0.0, weight)

    def _forms(self, probes: Probes) -> Floats:
        inverse = self._inverse or Inverse(self._fronts, self._factors)
        if len(self._factors.lu) <= _LARGEST_KEPT_INVERSE:
            self._inverse = inverse
        forms = inverse.bilinear_forms(probes)
        if self._fragile is not None:
            self._solve_for_fragile(probes, self._fragile, forms)
        return forms

    def _solve_for_fragile(self, probes: Probes, is_fragile: Bools, forms: Floats) -> None:
        """Replace the forms of the groups that touch a fragile unknown, by solving for each."""
        count, size = probes.row.shape
        vectors = probes.matrix(len(is_fragile))
        touches = (abs(vectors) @ is_fragile).reshape(count, size).any(axis=1)
        for group in np.flatnonzero(touches):
            of_group = vectors[size * group : size * (group + 1)].toarray()
            solved = of_group.copy()
            for vector in solved:
                self._substitute(vector)
            forms[group] = of_group @ solved.T

    def log_determinant(self) -> float:
        """Return the saddle-point matrix's log determinant, as if every used row were augmented."""
        fronts = self._fronts
        front = np.arange(len(fronts.owned)).repeat(fronts.owned)
        pivot = np.arange(len(front)) - (np.cumsum(fronts.owned) - fronts.owned)[front]
        diagonal = fronts.offset[front] + pivot * (np.diff(fronts.start)[front] + 1)
        inverse = np.abs(self._factors.lu[diagonal])
        soft = self.variance[~self._augmented & (self.variance < np.inf)]
        return float(np.log(soft).sum() - np.log(inverse[inverse > 0]).sum())

    def deviance(self, target: Floats) -> float:
        """Return -2 log of the targets' marginal likelihood, up to a constant."""
        return target @ self.minimiser_for(target).multipliers + self.log_determinant()

    def _substitute(self, vector: Floats) -> None:
        if self._pivoted is None:
            frontal.substitute(self._fronts, self._factors, vector)
        else:
            vector[:] = self._pivoted.solve(vector)

    def _pivot_across_fronts(self) -> bool:
        """Factorise with SuperLU.

        Near-exact flow readings in a loop can need pivots that no single front holds.
        """
        logger.debug("refinement stalls; factorising with SuperLU")
        diagonal = scipy.sparse.diags_array
        matrix = self.rows.matrix(self.width)
        active = self._augmented & np.isfinite(self.variance) & (np.diff(self.rows.indptr) > 0)
        weight = self._soft_weight()
        augmented = diagonal(active.astype(float)) @ matrix
        is_in_no_row = self._fronts.home[: self.width] < 0
        gain = matrix.T @ diagonal(weight) @ matrix + diagonal(self.damping + is_in_no_row)
        corner = diagonal(np.where(active, -self.variance, -1.0))
        try:
            self._pivoted = scipy.sparse.linalg.splu(
                scipy.sparse.block_array([[gain, augmented.T], [augmented, corner]], format="csc")
            )
        except RuntimeError:  # exactly singular; the caller sees that the solution is not finite
            return False
        return True
