"""What all fits of one measurement configuration share, whatever their readings and ratings."""

from functools import cached_property

import numpy as np

from ..grid.configuration import Configuration
from ..grid.equations import Equations
from ..grid.passive_buses import PassiveBusReduction, without_passive_buses
from ..linalg.arrays import Bools, Floats, Ints, marked
from ..linalg.least_squares import Sparsity
from ..linalg.sparse import SparseRows
from .radial import SweepPlan, is_radial, plan_sweeps
from .set_point_trust import FitTerms, SetPointTrust


class Workspace:
    """The patterns of the Gaussian fit. Each is worked out on first use, and then never changes.

    It holds no value of any fit, so fits cannot disturb each other through it.

    Attributes:
        factors: (islands, factors), each class factor's number.
    """

    def __init__(
        self, configuration: Configuration, factors: int, terms: FitTerms, is_reduced: bool = False
    ) -> None:
        """`factors` is the number of class factors in each island.

        A grid that `is_reduced` lacks its passive buses.
        """
        self.configuration = configuration
        self.terms = terms
        self.equations = Equations(configuration)
        islands = self.equations.grid.islands
        self.factors = np.arange(islands * factors).reshape(islands, factors)
        self.set_points = SetPointTrust(self.equations, configuration.reactive_limits, terms)
        self._is_reduced = is_reduced

    @cached_property
    def factor_rows(self) -> SparseRows:
        """The prior's rows for the class factors."""
        return SparseRows.unit(self.equations.width + self.factors.ravel())

    @cached_property
    def prior_pattern(self) -> SparseRows:
        """The pattern of the prior's rows: two for each injection, then the `factor_rows`."""
        equations = self.equations
        injections = equations.injections
        island = equations.grid.island[injections.node[injections.non_slack]]
        powers = 2 * equations.prior_weights.shape[1]
        columns = np.empty((len(island), 2, powers + self.factors.shape[1]), np.int64)
        columns[..., :powers] = equations.prior_columns.reshape(-1, 1, powers)
        columns[..., powers:] = equations.width + self.factors[island, None]
        return SparseRows.even(columns, np.ones(columns.shape)).above(self.factor_rows)

    @cached_property
    def damping(self) -> Floats:
        """The damping of the equations' variables, and none for the class factors."""
        return np.concatenate((self.equations.damping, np.zeros(self.factors.size)))

    @property
    def factor_fronts(self) -> Ints:
        """The front in which each class factor is eliminated, which is its island's last."""
        islands, count = self.factors.shape
        return self.equations.grid.size + np.arange(islands).repeat(count)

    @cached_property
    def sweep_plan(self) -> SweepPlan | None:
        """The order of the sweeps, or None if they cannot solve this configuration."""
        suits = self.terms.prior and is_radial(self.equations)
        return plan_sweeps(self.equations, self.factors) if suits else None

    @cached_property
    def sparsity(self) -> Sparsity:
        """The analysed pattern for the sparse LU, with rows squared where that is safe."""
        pattern = self._pattern()
        layout = self.equations.layout(pattern, self.factor_fronts, all_augmented=False)
        if self._is_reduced:
            layout = layout.with_own_fronts(pattern, self._of_absent_phases())
        return Sparsity(pattern, layout)

    @cached_property
    def augmented_sparsity(self) -> Sparsity:
        """The analysed pattern in which no row is squared, which is slower and more accurate."""
        pattern = self._pattern()
        layout = self.equations.layout(pattern, self.factor_fronts, all_augmented=True)
        return Sparsity(pattern, layout)

    def _pattern(self) -> SparseRows:
        return self.equations.at_start.jacobian.above(self.prior_pattern)

    def _of_absent_phases(self) -> Bools:
        """Mark the variables of injections at idle nodes, which would only widen their fronts."""
        equations = self.equations
        node = equations.injections.node[equations.injections.non_slack]
        columns = equations.injection_columns[~equations.grid.has_balance[node]]
        return marked(equations.width + self.factors.size, columns)

    @cached_property
    def reduction(self) -> PassiveBusReduction | None:
        """The reduction that removes the passive buses, or None where that does not pay."""
        return without_passive_buses(self.configuration)

    @cached_property
    def reduced(self) -> "Workspace | None":
        """The workspace of the grid without its passive buses, if there is one."""
        if self.reduction is None:
            return None
        factors = self.factors.shape[1]
        return Workspace(self.reduction.configuration, factors, self.terms, is_reduced=True)
