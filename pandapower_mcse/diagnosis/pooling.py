"""The fits of several moments as one linear problem, in which what lasts is the same in all.

Its variables are those of each moment. Then come the shared ones: the lasting part of each
reading, set point and customer, and the factors by which the lines are off. Their priors are
damping, so one analysed pattern serves every `Roughness`.
"""

from typing import NamedTuple

import numpy as np

from ..analysis.bad_data import GIVEN_WAY
from ..analysis.parameters import Parameters
from ..estimation.fit import Fit
from ..grid.set_points import SOURCE
from ..grid.state import magnitudes_of
from ..linalg.arrays import Bools, Floats, Ints
from ..linalg.least_squares import LeastSquares
from ..linalg.sparse import Rows
from ..prior.learning import whitened_readings
from .averaging import Means
from .equipment import Equipment
from .roughness import Roughness

_SOURCE_STD = 0.02  # p.u. off its set point. It counts also where the source is read
_ELSEWHERE = 0.15  # the probability that an unmetered house is on a given other phase
_OF_SET_POINTS = 0.8  # the share of their variance that lasts
# The same for a customer's deviation before any meter shows it, and that guess's weight in meters.
_OF_CUSTOMERS = 0.6
_WEIGHT = 4.0


class Solution(NamedTuple):
    """Of the pooled problem, at one roughness."""

    log_density: float  # of the readings, up to a factor that the grid's equations add
    magnitudes: Floats  # by node, the mean of all moments
    length_factors: Floats  # by line of the `Equipment`
    multipliers: Floats  # (moments, rows)


def length_directions(parameters: Parameters, equipment: Equipment) -> Rows:
    """At the same voltages, a longer line carries less and charges more, each by that share.

    Half the sum of its ends' currents, less half their difference, is the other end's current.
    """
    branch = equipment.line_branch
    current = parameters.current[parameters.grid.terminals_of(branch)]
    return parameters.of_branches(branch, current[:, ::-1])


def _of_other_phases(fit: Fit) -> Floats:
    """By injection: what an unmetered house adds to each phase, since it may be on any."""
    injections = fit.equations.injections
    variance = np.zeros(len(injections.non_slack))
    if injections.triples is None:
        return variance
    by_phase = injections.triples.injection[~injections.triples.is_even]
    is_unmetered = fit.model.metered(fit.readings).variance[:, 0] == np.inf
    unmetered = by_phase[is_unmetered[by_phase].all(axis=1)]
    weight = fit.prior.whitening[unmetered, 0, 0]
    squares = fit.expected_injections()[unmetered, 0] ** 2 + weight**-2
    variance[unmetered] = _ELSEWHERE * squares.sum(axis=1, keepdims=True) * weight**2
    return variance


def sceptical_variances(fit: Fit) -> Floats:
    """By row of a fit's system, such that nothing explains a flaw away at no cost."""
    equations = fit.equations
    variance = fit.wide_variance()
    variance[equations.quadratures] = np.inf
    if not fit.model.assumptions.exact_slack:
        variance[equations.set_points][equations.set_point_list.kind == SOURCE] = _SOURCE_STD**2
    prior = fit.prior
    of_injections = (prior.injection_variance * prior.doubt + _of_other_phases(fit)).repeat(2)
    return np.concatenate((variance, of_injections, np.minimum(prior.factor_variance, GIVEN_WAY)))


def _lasting_share_of_customers(fits: list[Fit]) -> Floats:
    """Of their two deviations, by how alike those of the metered ones are between the moments."""
    if len(fits) == 1:
        return np.full(2, _OF_CUSTOMERS)
    shown = [
        whitened_readings(fit.prior, fit.model.metered(fit.readings), fit.factors) for fit in fits
    ]
    is_precise = np.all([deviations.variance < 1 for deviations in shown], axis=0)
    z = np.clip([deviations.value for deviations in shown], -3, 3) * is_precise
    squares = np.sum(z**2, axis=(0, 1))
    products = (np.sum(z.sum(axis=0) ** 2, axis=0) - squares) / (len(fits) - 1)
    weight = _WEIGHT * len(fits)
    return np.clip((products + weight * _OF_CUSTOMERS) / (squares + weight), 0.05, 0.9)


class _Errors(NamedTuple):
    """Of the rows of a fit's system. Arrays are (moments, rows), but for `lasting`."""

    fresh: Floats  # a variance
    weight: Floats  # of the row's lasting variable,
    lasting: Floats  # and by row, that variable's variance; 0 where there is none


def _errors(fits: list[Fit], means: Means) -> _Errors:
    equations = fits[0].equations
    variance = np.array([sceptical_variances(fit) for fit in fits])
    is_soft = (variance > 0) & (variance < np.inf)
    share = np.zeros(variance.shape[1])
    share[equations.set_points] = _OF_SET_POINTS
    customers = share[equations.height :][: fits[0].prior.mean.size]
    customers.reshape(-1, 2)[:] = _lasting_share_of_customers(fits)
    fresh = (1 - share) * variance
    weight = np.sqrt(np.where(is_soft, variance, 0))
    fresh[:, equations.readings] = np.maximum(means.fresh, equations.least_variance)
    weight[:, equations.readings] = means.gain
    share[equations.readings] = means.lasting
    return _Errors(fresh, weight, np.where(is_soft.any(axis=0), share, 0))


class PooledFits:
    """Fits of one configuration, each linearised at its own state.

    Attributes:
        parameters: By moment, for the directions of parameters in its own rows.
        weight: (moments, rows): what each row is off by, for a unit of its lasting part.
    """

    def __init__(self, fits: list[Fit], means: Means, equipment: Equipment) -> None:
        """`means` are in the model's units, and by reading."""
        self._fits = fits
        self._equations = fits[0].equations
        self._stated = means.stated
        self._line_type = equipment.line_type
        self._types = int(equipment.line_type.max(initial=0)) + 1
        self._errors = _errors(fits, means)
        self._lasting_rows = np.flatnonzero(self._errors.lasting)
        self._width = len(fits[0].model.damping)  # of one moment, and so is the next
        self.height = len(self._errors.lasting)
        self.weight = self._errors.weight
        self.parameters = [Parameters(fit) for fit in fits]

        priors = [fit.model.prior_rows(fit.prior, fit.linear.state) for fit in fits]
        blocks = [fit.linear.jacobian.above(prior.rows) for fit, prior in zip(fits, priors)]
        self._target = np.ravel(
            [np.append(fit.linear.residual, prior.target) for fit, prior in zip(fits, priors)]
        )
        rows = self._joined(blocks, equipment)
        self._values = rows.values
        layout = self._equations.layout(blocks[0], fits[0].model.factor_fronts, all_augmented=False)
        shared = self._shared_fronts(blocks[0], layout.variable_front, equipment)
        self.system = LeastSquares(rows, layout.repeated(len(fits), shared))

    def _length_columns(self) -> Ints:
        """(3, lines): the variables of each line's own factor, its type's, and the common one."""
        lines = len(self._line_type)
        first = len(self._fits) * self._width + len(self._lasting_rows)
        common = np.full(lines, lines + self._types)
        return first + np.stack((np.arange(lines), lines + self._line_type, common))

    def _joined(self, blocks: list[Rows], equipment: Equipment) -> Rows:
        """Each moment's rows on its own variables, and on the shared ones."""
        moments = np.arange(len(blocks))
        rows = Rows.empty(0)
        for k, block in enumerate(blocks):
            rows = rows.above(block._replace(columns=block.columns + k * self._width))
        lasting = self._lasting_rows
        rows = rows.with_entries(
            (self.height * moments[:, None] + lasting).ravel(),
            np.tile(len(blocks) * self._width + np.arange(len(lasting)), len(blocks)),
            self.weight[:, lasting].ravel(),
        )
        lengths = self.in_all([length_directions(moment, equipment) for moment in self.parameters])
        return rows.with_entries(
            np.tile(lengths.columns, 3),
            self._length_columns()[:, lengths.row_of_entry].ravel(),
            np.tile(lengths.values, 3),
        )

    def _shared_fronts(self, block: Rows, variable_front: Ints, equipment: Equipment) -> Ints:
        """Each is eliminated with the first variable that it meets; those of many lines, last."""
        grid = self._equations.grid
        of_row = np.full(self.height, grid.size + grid.islands)
        np.minimum.at(of_row, block.row_of_entry, variable_front[block.columns])
        empty = np.flatnonzero(np.diff(block.indptr) == 0)  # readings at junctions
        of_row[empty] = empty % grid.size
        ends = grid.nodes_at(grid.ends[equipment.line_branch])
        of_lines = grid.front[ends].min(axis=(1, 2), initial=grid.size)
        last = np.full(self._types + 1, grid.size + grid.islands)
        return np.concatenate((of_row[self._lasting_rows], of_lines, last))

    def apart(self, by_moment: list[Rows]) -> Rows:
        """The directions of each moment in the pooled rows, one list after another."""
        rows = Rows.empty(0)
        for k, directions in enumerate(by_moment):
            rows = rows.above(directions._replace(columns=directions.columns + k * self.height))
        return rows

    def in_all(self, by_moment: list[Rows]) -> Rows:
        """The directions of parameters that are the same at all moments."""
        count = by_moment[0].height
        rows = self.apart(by_moment)
        return Rows.empty(count).with_entries(rows.row_of_entry % count, rows.columns, rows.values)

    def _shared_variances(self, roughness: Roughness) -> Floats:
        lasting = self._errors.lasting.copy()
        lasting[self._equations.readings] += roughness.excess
        of_lengths = np.repeat(np.square(roughness.lengths), (len(self._line_type), self._types, 1))
        return np.append(lasting[self._lasting_rows], of_lengths)

    def solve(self, roughness: Roughness, without: Bools | bool = False) -> Solution:
        """Leaves `system` factorised. The readings `without` are left out."""
        fits = self._fits
        readings = self._equations.readings
        variance = self._errors.fresh.copy()
        variance[:, readings] += np.where(without, np.inf, roughness.fresh_excess * self._stated)
        shared = self._shared_variances(roughness)
        damping = np.append(np.tile(fits[0].model.damping, len(fits)), 1 / shared)
        self.system.factorise(self._values, variance.ravel(), damping)
        solution = self.system.solve(self._target)
        deviance = self.system.deviance(self._target, solution) + np.log(shared).sum()
        steps = solution.x[: len(fits) * self._width].reshape(len(fits), -1)
        states = [fit.linear.state + step[: len(fit.state)] for fit, step in zip(fits, steps)]
        return Solution(
            log_density=-float(deviance) / 2,
            magnitudes=magnitudes_of(np.mean(states, axis=0), self._equations.grid.size),
            length_factors=1 + solution.x[self._length_columns()].sum(axis=0),
            multipliers=self.system.all_multipliers(self._target, solution).reshape(len(fits), -1),
        )
