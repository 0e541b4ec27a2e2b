"""The Gaussian fit: readings, power flow and prior in one least-squares problem.

It learns M0, the scaling and lam for the completion, and its covariance gives the error bars.
Its variables are the step of the state, then each island's class factors. Its rows are the
equations, then the prior's.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..grid.configuration import Configuration, Readings
from ..grid.passive_buses import PassiveBusReduction
from ..linalg.arrays import Floats, Ints
from ..linalg.compiling import compiled
from ..linalg.least_squares import LeastSquares
from ..linalg.sparse import SparseRows
from ..prior.learning import Metered, Prior, RatedPrior, first_prior, metered_sizes, rated_prior
from ..prior.ratings import Ratings
from .set_point_trust import FitTerms
from .sweeps import LinearProblem
from .workspace import Workspace

_NO_PRIOR = 1e6  # times the prior's variance, where lam = 0 asks for none


class Factorised(NamedTuple):
    """A linear problem as a sparse LU."""

    system: LeastSquares
    target: Floats


class PriorRows(NamedTuple):
    """The prior's rows of a system, which follow the rows of the equations."""

    rows: SparseRows
    target: Floats


@compiled
def _fill_prior_rows(
    prior: Prior, columns: Ints, weights: Floats, state: Floats, values: Floats, target: Floats
) -> None:
    """Fill the entries [W, -W basis] of the injections' rows, and their targets W (mean - s).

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
    """The part of the estimation problem that does not depend on the readings' values.

    Attributes:
        prior_height: How many rows the prior has.
        whole: For a model without passive buses, that of the whole grid.
    """

    def __init__(
        self, workspace: Workspace, ratings: Ratings, whole: "GaussianModel | None" = None
    ) -> None:
        self.workspace = workspace
        self.ratings = ratings
        self.whole = whole
        self.configuration = workspace.configuration
        self.equations = workspace.equations
        self.terms = workspace.terms
        self.set_points = workspace.set_points
        self.prior_height = self.equations.injection_columns.size + workspace.factors.size
        self.widening = 1.0 if self.terms.prior else _NO_PRIOR

    @classmethod
    def of(
        cls, configuration: Configuration, ratings: Ratings, terms: FitTerms | None = None
    ) -> "GaussianModel":
        """Set up the model of a new configuration, with a workspace of its own."""
        factors = ratings.mixing.shape[1]
        return cls(Workspace(configuration, factors, terms or FitTerms()), ratings)

    @property
    def applied_reduction(self) -> PassiveBusReduction | None:
        """The reduction that has removed this model's passive buses, or None if it has them all."""
        return self.whole.workspace.reduction if self.whole else None

    def without_passive_buses(self) -> "GaussianModel":
        """Return the model without its passive buses, or this model where that does not pay."""
        reduced = self.workspace.reduced
        return GaussianModel(reduced, self.ratings, whole=self) if reduced else self

    def suits(self, ratings: Ratings) -> bool:
        """Tell whether these ratings have the same class factors, as `with_ratings` needs."""
        return ratings.mixing.shape == self.ratings.mixing.shape

    def with_ratings(self, ratings: Ratings) -> "GaussianModel":
        """Return a model with the same workspace, and other expectations of the injections."""
        return GaussianModel(self.workspace, ratings, self.whole)

    def metered(self, readings: Readings) -> Metered:
        """Return the P and Q of each injection, as far as readings give them directly."""
        return Metered(*self.equations.direct.by_injection(readings))

    @cached_property
    def _rated_prior(self) -> RatedPrior:
        return rated_prior(self.ratings, self.ratings.class_size)

    def first_prior(self, metered: Metered) -> Prior:
        """Return the prior before the class factors are known."""
        ratings = self.ratings
        if ratings.class_size is None and not ratings.are_all_rated:  # the meters size it
            rated = rated_prior(ratings, metered_sizes(ratings, metered))
        else:
            rated = (self.whole or self)._rated_prior
        return first_prior(ratings, rated, metered)

    def prior_rows(self, prior: Prior, state: Floats) -> PriorRows:
        """Return the prior's rows, for a step from this state."""
        equations = self.equations
        pattern = self.workspace.prior_pattern
        values = np.empty(len(pattern.values))
        target = np.empty(self.prior_height)
        _fill_prior_rows(
            prior, equations.prior_columns, equations.prior_weights, state, values, target
        )
        return PriorRows(SparseRows(pattern.indptr, pattern.columns, values), target)

    def factorise(self, problem: LinearProblem, all_augmented: bool = False) -> Factorised:
        """Factorise a linear problem anew. With `all_augmented`, no row of it is squared."""
        workspace = self.workspace
        linear = problem.linear
        of_prior = self.prior_rows(problem.prior, linear.state)
        system = LeastSquares(
            workspace.augmented_sparsity if all_augmented else workspace.sparsity,
            values=np.concatenate((linear.jacobian.values, of_prior.rows.values)),
            variance=np.concatenate((problem.variance, problem.prior.variance * problem.scale)),
            damping=workspace.damping,
        )
        return Factorised(system, np.concatenate((linear.residual, of_prior.target)))
