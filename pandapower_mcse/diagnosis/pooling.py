"""The fits of several moments as one linear problem, which share their systematic errors.

Its variables are those of each moment. Then come the shared ones: the systematic part of each
reading, set point, ratio and customer, and the factors by which transformers and lines are off.
Their priors are damping, so one analysed pattern serves every `ModelErrorLevel`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..analysis.parameters import ParameterSensitivity
from ..assumptions.overrides import Assumptions
from ..estimation.fit import Fit
from ..estimation.gaussian import Factorised
from ..linalg.arrays import Bools, Floats, Ints
from ..linalg.least_squares import LeastSquares, Sparsity
from ..linalg.sparse import SparseRows
from .equipment import Equipment
from .error_levels import ModelErrorLevel
from .row_errors import RowErrors

_ROUNDING = 1e-3
_LEAST_SPREAD = 1e-3  # that stands for an exact impedance
Directions = Callable[[ParameterSensitivity], SparseRows]  # of some parameters, at any one moment


class PooledSolution(NamedTuple):
    """The solution of the pooled problem at one level of model error."""

    log_density: float  # of the readings, up to a factor from the grid's equations; or NaN
    state: Floats  # the mean of all moments
    length_factors: Floats  # by line of the `Equipment`
    multipliers: Floats  # (moments, rows)


def length_directions(parameters: ParameterSensitivity, equipment: Equipment) -> SparseRows:
    """Return the direction of each line's length.

    At the same voltages, a longer line carries less current and charges more, each by that share.

    Half the sum of its ends' currents, less half their difference, is the other end's current.
    """
    branch = equipment.line_branch
    current = parameters.current[parameters.grid.terminals_of(branch)]
    return parameters.of_branches(branch, current[:, ::-1])


def _transformer_directions(parameters: ParameterSensitivity, equipment: Equipment) -> SparseRows:
    branch = equipment.trafo_branch
    return parameters.of_branches(branch, -parameters.current[parameters.grid.terminals_of(branch)])


class PooledFits:
    """Fits of one configuration, each linearised at its own state.

    Attributes:
        parameters: By moment, for the directions of parameters in its own rows.
        weight: (moments, rows): what each row is off by, for a unit of its systematic part.
    """

    def __init__(
        self, fits: list[Fit], errors: RowErrors, equipment: Equipment, assumed: Assumptions
    ) -> None:
        self._fits = fits
        self._assumed = assumed
        self._equations = fits[0].equations
        self._equipment = equipment
        self._line_type = equipment.line_type
        self._types = int(equipment.line_type.max(initial=0)) + 1
        self._errors = errors
        self._systematic_rows = np.flatnonzero(self._errors.systematic)
        self._width = len(fits[0].model.workspace.damping)  # of one moment, and so is the next
        self.height = len(self._errors.systematic)
        self._first_transformer = len(fits) * self._width + len(self._systematic_rows)
        self.weight = errors.weight
        self.parameters = [ParameterSensitivity(fit) for fit in fits]

        priors = [fit.model.prior_rows(fit.prior, fit.linear.state) for fit in fits]
        blocks = [fit.linear.jacobian.above(prior.rows) for fit, prior in zip(fits, priors)]
        self._target = np.ravel(
            [np.append(fit.linear.residual, prior.target) for fit, prior in zip(fits, priors)]
        )
        rows = self._joined(blocks)
        self._values = rows.values
        factor_fronts = fits[0].model.workspace.factor_fronts
        layout = self._equations.layout(blocks[0], factor_fronts, all_augmented=False)
        shared = self._shared_fronts(blocks[0], layout.variable_front)
        # A coupler's admittance costs digits, and evidence is a small difference of large sums.
        always_refined = layout._replace(ill_conditioned=np.full(self.height, np.inf))
        self._sparsity = Sparsity(rows, always_refined.repeated(len(fits), shared))

    def _length_columns(self) -> Ints:
        """Return the columns (3, lines) of each line's own factor, its type's,
        and the common one.
        """
        lines = len(self._line_type)
        first = self._first_transformer + len(self._equipment.trafo_branch)
        common = np.full(lines, lines + self._types)
        return first + np.stack((np.arange(lines), lines + self._line_type, common))

    def _joined(self, blocks: list[SparseRows]) -> SparseRows:
        """Join the moments' rows, each on its own variables and on the shared ones."""
        moments = np.arange(len(blocks))
        rows = SparseRows.empty(0)
        for k, block in enumerate(blocks):
            rows = rows.above(block._replace(columns=block.columns + k * self._width))
        systematic = self._systematic_rows
        rows = rows.with_entries(
            (self.height * moments[:, None] + systematic).ravel(),
            np.tile(len(blocks) * self._width + np.arange(len(systematic)), len(blocks)),
            self.weight[:, systematic].ravel(),
        )
        trafos = self.in_all(partial(_transformer_directions, equipment=self._equipment))
        rows = rows.with_entries(
            trafos.columns, self._first_transformer + trafos.row_of_entry, trafos.values
        )
        lengths = self.in_all(partial(length_directions, equipment=self._equipment))
        return rows.with_entries(
            np.tile(lengths.columns, 3),
            self._length_columns()[:, lengths.row_of_entry].ravel(),
            np.tile(lengths.values, 3),
        )

    def _shared_fronts(self, block: SparseRows, variable_front: Ints) -> Ints:
        """Return the front of each shared variable.

        It is eliminated with the first variable that it meets, or last if many lines share it.
        """
        grid = self._equations.grid
        of_row = np.full(self.height, grid.size + grid.islands)
        np.minimum.at(of_row, block.row_of_entry, variable_front[block.columns])
        empty = np.flatnonzero(np.diff(block.indptr) == 0)  # readings at junctions
        of_row[empty] = empty % grid.size
        branches = np.append(self._equipment.trafo_branch, self._equipment.line_branch)
        ends = grid.nodes_at(grid.ends[branches])
        of_branches = grid.front[ends].min(axis=(1, 2), initial=grid.size)
        last = np.full(self._types + 1, grid.size + grid.islands)
        return np.concatenate((of_row[self._systematic_rows], of_branches, last))

    def apart(self, directions: Directions) -> SparseRows:
        """Convert directions to the pooled rows,
        with separate parameters for each moment in turn.
        """
        rows = SparseRows.empty(0)
        for k, of_moment in enumerate(map(directions, self.parameters)):
            rows = rows.above(of_moment._replace(columns=of_moment.columns + k * self.height))
        return rows

    def in_all(self, directions: Directions) -> SparseRows:
        """Convert directions to the pooled rows,
        for parameters that are the same at all moments.
        """
        rows = self.apart(directions)
        count = rows.height // len(self._fits)
        return SparseRows.empty(count).with_entries(
            rows.row_of_entry % count, rows.columns, rows.values
        )

    def _shared_variances(self, error_level: ModelErrorLevel) -> Floats:
        systematic = self._errors.systematic.copy()
        systematic[self._equations.readings] += error_level.excess * self._errors.stated.any(axis=0)
        assumed = self._assumed
        if assumed.transformer_ratio:
            systematic[self._equations.model_errors] *= error_level.ratios(assumed) ** 2
        counts = len(self._line_type), self._types, 1
        of_lengths = np.repeat(error_level.lengths(assumed) ** 2, counts)
        spread = max(assumed.transformer_impedance, _LEAST_SPREAD)
        of_trafos = np.full(len(self._equipment.trafo_branch), spread**2)
        return np.concatenate((systematic[self._systematic_rows], of_trafos, of_lengths))

    def factorised(self, error_level: ModelErrorLevel, without: Bools | bool = False) -> Factorised:
        """Factorise the pooled problem at this level of model error,
        leaving out the rows `without`.
        """
        fits = self._fits
        variance = self._errors.random.copy()
        variance[:, self._equations.readings] += np.where(
            without, np.inf, error_level.random_excess * self._errors.stated
        )
        of_moments = np.tile(fits[0].model.workspace.damping, len(fits))
        damping = np.append(of_moments, 1 / self._shared_variances(error_level))
        system = LeastSquares(self._sparsity, self._values, variance.ravel(), damping)
        return Factorised(system, self._target)

    def solve(self, error_level: ModelErrorLevel, without: Bools | bool = False) -> PooledSolution:
        """Solve the problem that is `factorised` for these arguments."""
        fits = self._fits
        system, target = self.factorised(error_level, without)
        solution = system.minimiser_for(target)
        multipliers = solution.multipliers
        cost = multipliers**2 @ np.where(system.variance < np.inf, system.variance, 0)
        cost += system.damping @ solution.x**2
        # The two forms of the cost agree only where the system was solved well.
        if not abs(cost - target @ multipliers) < _ROUNDING * (100 + cost):
            cost = np.nan
        deviance = (
            cost + system.log_determinant() + np.log(self._shared_variances(error_level)).sum()
        )
        steps = solution.x[: len(fits) * self._width].reshape(len(fits), -1)
        states = [fit.linear.state + step[: len(fit.state)] for fit, step in zip(fits, steps)]
        return PooledSolution(
            log_density=-float(deviance) / 2,
            state=np.mean(states, axis=0),
            length_factors=1 + solution.x[self._length_columns()].sum(axis=0),
            multipliers=multipliers.reshape(len(fits), -1),
        )
