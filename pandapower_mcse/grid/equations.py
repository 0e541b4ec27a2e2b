"""The power flow and the readings of one moment, as rows to be linearised.

In polar form a node's balance is s = v conj(Y v). Linearised at the no-load voltage w, where
Y w = 0, it is Y_LL (v - w) = conj(s) / conj(w) with |v| = |w| + Re(conj(w) (v - w)) / |w|: the
paper's (2d), without its dense matrices A and C.
"""

import itertools
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..linalg.arrays import Floats, Ints
from ..linalg.least_squares import LeastSquares
from ..linalg.sparse import Rows
from . import quantities as h
from .admittances import Grid, accumulate
from .configuration import Configuration, Readings
from .delta import WithDeltas
from .quantities import MeasurementFunctions, Quantities, wrapped
from .set_points import first_slacks, set_point_rows
from .state import COMPONENTS, Injections, state_of

_EXACT = 1e-8  # the std_dev of an exact reading, in p.u. or as a share of the grid's power


class Linearised(NamedTuple):
    """jacobian (x - state) = residual, for x near the state."""

    state: Floats
    jacobian: Rows
    residual: Floats
    value: Floats


def _exact_rows(grid: Grid, injections: Injections) -> tuple[Quantities, Floats]:
    """Each node's balance of P and of Q, then the angle of each island's first slack."""
    rows, slacks = np.arange(2 * grid.size), first_slacks(grid)
    quantities = Quantities.at(h.ANGLE, np.concatenate((rows >> 1, grid.slack.node[slacks])))
    target = np.concatenate((np.zeros(len(rows)), grid.slack_angle[slacks]))
    count, balances = np.bincount(injections.node, minlength=grid.size), slice(len(rows))
    quantities.kind[balances] = rows & 1  # ACTIVE, then REACTIVE
    quantities.first[balances], quantities.summed[balances] = (
        (count.cumsum() - count).repeat(2),
        count.repeat(2),
    )
    if len(inner := grid.sources.node):
        quantities.kind[2 * inner + 1], target[2 * inner + 1] = h.MAGNITUDE, grid.sources.magnitude
    return quantities, target


class Equations:
    """Rows in this order: `exact`, `readings`, `set_points`, and `quadratures`.

    There is a quadrature row for each current magnitude. It carries the curvature of |I|, without
    which a small current is thrown about from one linearisation to the next.
    """

    def __init__(self, configuration: Configuration) -> None:
        self.network = configuration.network
        self.grid = grid = self.network.grid
        self.injections = injections = configuration.injections
        self.quantities = quantities = configuration.quantities
        self.width = 2 * (grid.size + injections.size) + grid.islands
        exact, exact_target = _exact_rows(grid, injections)
        self.held = set_point_rows(configuration)
        currents = (quantities.kind == h.CURRENT).nonzero()[0]
        parts = [exact, quantities, self.held.quantities]
        ends = [*itertools.accumulate((len(part.kind) for part in parts), initial=0)]
        ends.append(ends[-1] + len(currents))
        if len(currents):
            parts.append(
                quantities.take(currents)._replace(
                    kind=np.full(len(currents), h.CURRENT_QUADRATURE)
                )
            )
        self.exact, self.readings, self.set_points, self.quadratures = map(slice, ends, ends[1:])
        self.slack_rows = self.set_points.start + np.arange(len(grid.slack.node))
        self.height = ends[-1]
        self.functions = MeasurementFunctions(grid, Quantities.join(*parts))
        if injections.triples is not None and injections.triples.is_delta.any():
            self.functions = WithDeltas(grid, self.functions.quantities, injections)
        kind = self.functions.quantities.kind
        self.target = np.zeros(self.height)
        self.target[self.exact] = exact_target
        self.target[self.set_points] = self.held.target
        self._angles = ((kind == h.ANGLE) | (kind == h.CURRENT_ANGLE)).nonzero()[0]
        self.phasors = (quantities.relative_to >= self.width - grid.islands).nonzero()[0]
        self.currents = self.readings.start + currents
        self.current_angles = (kind == h.CURRENT_ANGLE).nonzero()[0]
        self.without_slope_at_no_load = (kind >= h.CURRENT).nonzero()[0]

        # Only a row of one variable is safe to square.
        self.augmented = self.functions.indptr[1:] - self.functions.indptr[:-1] > 1
        self.augmented[self.exact] = self.augmented[self.set_points] = True
        self.injection_columns = 2 * (grid.size + injections.non_slack[:, None]) + np.arange(2)
        # The prior's rows: (non-slack, terms, 2) columns of P and Q, and each term's weight.
        terms, self.prior_weights = injections.of_prior()
        self.prior_columns = 2 * (grid.size + terms[..., None]) + np.arange(2)
        self.is_voltage = (quantities.kind >= h.MAGNITUDE) & (quantities.kind <= h.LINE_TO_LINE)
        self.is_per_unit = per_unit = self.is_voltage | (quantities.kind == h.CURRENT_ANGLE)
        self.least_variance = (_EXACT * np.where(per_unit, 1, max(injections.scale, 1))) ** 2
        direct = (quantities.terminal < 0) & (quantities.summed == 1)
        direct[direct] = ~injections.is_slack[quantities.first[direct]]
        cell = 2 * ((~injections.is_slack).cumsum() - 1)[quantities.first] + quantities.kind
        self._of_one_phase = np.zeros(0, np.int64)
        if injections.triples is not None:
            even = np.zeros(injections.size, bool)
            even[injections.triples.injection[injections.triples.is_even]] = True
            is_sum, even = quantities.stride > 0, even[quantities.first]
            self._of_one_phase = (direct & even & ~is_sum).nonzero()[0]
            direct &= even == is_sum
        self.direct, self._cell = direct.nonzero()[0], cell
        self.direct_cell = cell[self.direct]
        self.systems: dict[object, Any] = {}  # analysed patterns, for the next call

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "systems": {}}

    @cached_property
    def damping(self) -> Floats:
        """Settles what nothing else does, such as the shares of two slacks on one bus.

        It acts on the step, so a converged state does not feel it.
        """
        damping, injections = np.zeros(self.width), self.injections
        damping[2 * self.grid.size : -self.grid.islands] = (
            injections.is_slack.repeat(2) * (1e-4 / injections.scale) ** 2
        )
        return damping

    @cached_property
    def at_start(self) -> tuple[Floats, Floats, Rows]:
        state = state_of(self.grid.start, self.width - 2 * self.grid.size)
        return state, *self.functions(state)

    @cached_property
    def at_no_load(self) -> tuple[Floats, Floats, Rows]:
        state = state_of(self.grid.no_load, self.width - 2 * self.grid.size)
        return state, *self.functions(state)

    def linearise(
        self, state: Floats | None, readings: Readings, refine: bool = True
    ) -> Linearised:
        """At the state, or with None at the start. Unless `refine`, only currents follow it."""
        if state is None:
            state, value, rows = self.at_start
        elif refine:
            value, rows = self.functions(state)
        else:
            value, rows = self.around(self.at_no_load, state)
        residual = self.target - value
        residual[self.readings] += readings.value
        residual[self._angles] = wrapped(residual[self._angles])
        if len(self.phasors):
            self._wrap_alike(residual[self.readings], readings)
        return Linearised(state, rows, residual, value)

    def _wrap_alike(self, residual: Floats, readings: Readings) -> None:
        """A reference half a turn away must not split the phasors into two groups."""
        rows = self.phasors
        island = self.quantities.relative_to[rows] - (self.width - self.grid.islands)
        weight = (readings.variance[rows] < np.inf) * np.where(self.is_voltage[rows], 1, 1e-6)
        mean = accumulate(island, weight * np.exp(1j * residual[rows]), self.grid.islands)
        centre = np.angle(mean)[island]
        residual[rows] = centre + wrapped(residual[rows] - centre)

    def around(self, fixed: tuple[Floats, Floats, Rows], state: Floats) -> tuple[Floats, Rows]:
        """Values and slopes of a fixed linearisation, but for the currents, which have none."""
        anchor, value, rows = fixed
        true_value, true_rows = self.functions(state)
        follows = self.functions.quantities.kind >= h.CURRENT
        slope = np.where(follows.repeat(np.diff(rows.indptr)), true_rows.values, rows.values)
        value = np.where(follows, true_value, value + rows.times(state - anchor))
        return value, rows._replace(values=slope)

    def current_sizes(self, state: Floats) -> Floats:
        """|I| at each reading of a current's angle."""
        terminal = self.functions.quantities.terminal[self.current_angles]
        return MeasurementFunctions(self.grid, Quantities.at(h.CURRENT, terminal))(state)[0]

    def variance(self, readings: Readings, set_points: Floats | float = np.inf) -> Floats:
        """Of every row: 0 if exact, infinite if unused."""
        variance = np.zeros(self.height)
        variance[self.readings] = np.maximum(readings.variance, self.least_variance)
        variance[self.set_points], variance[self.quadratures] = set_points, np.inf
        return variance

    @cached_property
    def meters(self) -> Ints:
        """(meters, 2) readings: P and Q of one place fail together. Others stand beside -1."""
        kind, terminal, first, summed = self.quantities[:4]
        place = ((terminal + 1) * self.width + first * (summed > 0)) * 4 + np.minimum(summed, 3)
        place = 2 * place + (self.quantities.stride > 0)
        key = np.where(kind <= h.REACTIVE, 2 * place + kind, -2 * np.arange(1, len(kind) + 1))
        order = np.argsort(key, kind="stable")
        key = key[order]
        # The k-th P of a place goes with its k-th Q.
        other = np.searchsorted(key, key ^ 1) + np.arange(len(key)) - np.searchsorted(key, key)
        paired = np.append(key, 0)[np.minimum(other, len(key))] == key ^ 1
        partner = np.where(
            paired & (other < len(key)), np.append(order, -1)[np.minimum(other, len(key))], -1
        )
        return np.stack((order, partner), axis=1)[(partner < 0) | (key % 2 == 0)]

    def metered(self, readings: Readings) -> Readings:
        """P and Q by non-slack injection, where read directly. Repeated readings combine."""
        value, variance = self._combined(readings, self.direct)
        if len(self._of_one_phase) and (triples := self.injections.triples):
            phases = Readings(
                *(part[triples.injection] for part in self._combined(readings, self._of_one_phase))
            )
            own = triples.injection[whole := (phases.variance < np.inf).all(axis=(1, 2))]
            value[own], variance[own] = (
                COMPONENTS @ phases.value[whole],
                COMPONENTS**2 @ phases.variance[whole],
            )
        return Readings(value, variance)

    def _combined(self, readings: Readings, rows: Ints) -> Readings:
        weight = 1 / np.maximum(readings.variance[rows], self.least_variance[rows])
        cell, cells = self._cell[rows], self.injection_columns.size
        total = np.bincount(cell, weight, cells)
        weighted = np.bincount(cell, weight * readings.value[rows], cells)
        variance = np.divide(1, total, out=np.full(cells, np.inf), where=total > 0)
        return Readings((-weighted / (total + 1e-300)).reshape(-1, 2), variance.reshape(-1, 2))

    def system(self, pattern: Rows, extra_front: Ints, all_augmented: bool) -> LeastSquares:
        """Analyse a system that begins with these rows. It may add rows and variables."""
        below = pattern.height - self.height
        # Loops and near-exact flow readings can need pivots that no single front holds.
        ill_conditioned = np.full(
            pattern.height, np.inf if self.grid.has_loops or all_augmented else 0.0
        )
        small = 0.01 * self.injections.scale / self.injections.size
        ill_conditioned[self.readings] += self.augmented[self.readings] * small**2
        grid, row_front = self.grid, np.full(pattern.height, -1)
        row_front[: 2 * grid.size] = grid.front.repeat(2)
        at_nodes = np.append(grid.front, grid.front[self.injections.node]).repeat(2)
        return LeastSquares(
            pattern,
            np.concatenate((self.augmented, np.zeros(below, bool))) | all_augmented,
            row_front,
            np.concatenate((at_nodes, grid.size + np.arange(grid.islands), extra_front)),
            ill_conditioned,
        )
