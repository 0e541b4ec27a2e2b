"""Sparse weighted least squares with exact rows, on a pattern that is analysed once."""

import copy
import logging
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from . import frontal
from .arrays import Bools, Floats, Ints
from .compiling import compiled
from .fronts import analyse
from .sparse import Rows

logger = logging.getLogger(__name__)

_LARGEST_KEPT_INVERSE = 2**25  # entries


@compiled
def _defect(
    system: tuple[Ints, Ints, Floats, Bools, Floats, Floats],
    target: Floats,
    x: Floats,
    defect: Floats,
) -> None:
    """What `x` leaves of the saddle-point system's right-hand side. `defect` comes as zeros."""
    indptr, columns, values, augmented, variance, damping = system
    n, at = len(damping), np.uint64
    for j in range(n):
        defect[j] = -damping[j] * x[j]
    for r in range(len(target)):
        if variance[r] == np.inf:
            continue
        residual = target[r]
        for e in range(indptr[r], indptr[r + 1]):
            residual -= values[at(e)] * x[at(columns[at(e)])]
        if augmented[r]:
            defect[n + r] = residual + variance[r] * x[n + r]
        multipliers = -x[n + r] if augmented[r] else residual / variance[r]
        if multipliers != 0.0:
            for e in range(indptr[r], indptr[r + 1]):
                defect[at(columns[at(e)])] += values[at(e)] * multipliers


class LeastSquares:
    """Minimises sum_r (a_r x - target_r)^2 / variance_r + sum_j damping_j x_j^2.

    An augmented row gets a multiplier and is never squared, so its variance may be 0 and its
    entries huge. The others enter as normal equations. Infinite variance switches a row off.
    """

    def __init__(
        self,
        pattern: Rows,
        augmented: Bools,
        row_front: Ints,
        variable_front: Ints,
        ill_conditioned: Floats,
    ) -> None:
        """Solutions are refined if any row's variance is below its `ill_conditioned`."""
        self.width, self._augmented = len(variable_front), augmented
        self._pattern, self._ill_conditioned = pattern, ill_conditioned
        self._fronts = analyse(pattern, augmented, row_front, variable_front)
        self._lu = np.empty(self._fronts.offset[-1])
        self._pivots = np.empty(self._fronts.start[-1], np.int32)

    def twin(self) -> "LeastSquares":
        """The same pattern, with room for a factorisation of its own."""
        twin = copy.copy(self)
        twin._lu, twin._pivots = np.empty_like(self._lu), np.empty_like(self._pivots)
        return twin

    def factorise(self, values: Floats, variance: Floats, damping: Floats) -> None:
        self.rows = Rows(self._pattern.indptr, self._pattern.columns, values)
        self.variance, self._damping = variance, damping
        frontal.factorise(self._fronts, values, variance, damping, self._lu, self._pivots)
        self._careful = bool((variance < self._ill_conditioned).any())
        self._inverse: Floats | None = None
        self._pivoted: Any = None

    def solve(self, target: Floats) -> tuple[Floats, Floats]:
        """The minimiser, and for augmented rows the multipliers (target - a x) / variance."""
        solution = np.zeros(self.width + len(target))
        system = *self.rows, self._augmented, self.variance, self._damping
        for attempt in range(8):
            _defect(system, target, solution, correction := np.zeros(len(solution)))
            self._substitute(correction)
            solution += correction
            if not self._careful:
                break
            size = np.abs(solution[: self.width]).max()
            if np.abs(correction[: self.width]).max() <= 1e-7 * size + 1e-13 < np.inf:
                break
            if attempt == 3 and self._pivoted is None and self._pivot_across_fronts():
                solution[:] = 0
        return solution[: self.width], -solution[self.width :]

    def covariance_times(self, vector: Floats) -> Floats:
        """The covariance of the minimiser, applied to a vector."""
        padded = np.concatenate((vector, np.zeros(len(self._augmented))))
        self._substitute(padded)
        return padded[: self.width]

    def multipliers(self, target: Floats, x: Floats, augmented: Floats) -> Floats:
        """Of all rows, from what `solve` returned for this target."""
        soft = (target - self.rows.times(x)) * self._soft_weight()
        return np.where(self._augmented, augmented, soft)

    def _soft_weight(self) -> Floats:
        return 1 / np.where(self._augmented, np.inf, self.variance)

    def variances(self, rows: Rows) -> Floats:
        """The variance of h x for each row h, which may span one node and its neighbours."""
        return np.maximum(self.covariances(rows, np.arange(rows.height)[:, None]).ravel(), 0)

    def covariances(self, rows: Rows, groups: Ints, last: bool = False) -> Floats:
        """Among the rows of each group. Variables that are eliminated `last` need no inverse."""
        return self._forms(rows, groups, np.ones(rows.height), np.full(rows.height, -1), last)

    def multiplier_covariances(self, groups: Ints) -> Floats:
        """(groups, k, k), among the system's own rows. Row -1 fills up a group."""
        weight, own = self._soft_weight(), self.width + np.arange(len(self.variance))
        scale = np.where(self._augmented, self.variance < np.inf, weight)
        forms = self._forms(self.rows, groups, scale, np.where(self._augmented, own, -1), False)
        return np.append(weight, 0)[groups][:, None] * np.eye(groups.shape[1]) - forms

    def _forms(
        self, rows: Rows, groups: Ints, weight: Floats, multiplier: Ints, last: bool
    ) -> Floats:
        if self._inverse is None and not last:
            self._inverse = frontal.invert(self._fronts, self._lu, self._pivots)
        inverse = np.empty(0) if self._inverse is None else self._inverse
        if len(self._lu) > _LARGEST_KEPT_INVERSE:
            self._inverse = None
        factors = self._lu, self._pivots, inverse
        return frontal.bilinear_forms(self._fronts, factors, (*rows, weight, multiplier), groups)

    def log_determinant(self) -> float:
        """Of the saddle-point matrix, as if every row that is in use were augmented."""
        start, owned = self._fronts.start, self._fronts.owned
        front = np.arange(len(owned)).repeat(owned)
        k = np.arange(len(front)) - (np.cumsum(owned) - owned)[front]
        inverse = np.abs(self._lu[self._fronts.offset[front] + k * (np.diff(start)[front] + 1)])
        soft = self.variance[~self._augmented & (self.variance < np.inf)]
        return float(np.log(soft).sum() - np.log(inverse[inverse > 0]).sum())

    def _substitute(self, vector: Floats) -> None:
        if self._pivoted is None:
            frontal.substitute(self._fronts, self._lu, self._pivots, vector)
        else:
            vector[:] = self._pivoted.solve(vector)

    def _pivot_across_fronts(self) -> bool:
        """Near-exact flow readings in a loop can need pivots that no single front holds."""
        logger.debug("refinement stalls; factorising with SuperLU")
        diagonal = scipy.sparse.diags_array
        matrix = self.rows.matrix(self.width)
        active = self._augmented & np.isfinite(self.variance)
        weight = 1 / np.where(self._augmented, np.inf, self.variance)
        augmented = diagonal(active.astype(float)) @ matrix
        gain = matrix.T @ diagonal(weight) @ matrix + diagonal(self._damping)
        corner = diagonal(np.where(active, -self.variance, -1.0))
        try:
            self._pivoted = scipy.sparse.linalg.splu(
                scipy.sparse.block_array([[gain, augmented.T], [augmented, corner]], format="csc")
            )
        except RuntimeError:  # exactly singular; the caller sees that the solution is not finite
            return False
        return True
