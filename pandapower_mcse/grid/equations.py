"""The power flow and the readings of one moment, as rows to be linearised.

In polar form a node's balance is s = v conj(Y v). Linearised at the no-load voltage w, where
Y w = 0, it is Y_LL (v - w) = conj(s) / conj(w) with |v| = |w| + Re(conj(w) (v - w)) / |w|: the
paper's (2d), without its dense matrices A and C.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats, Ints
from ..linalg.least_squares import LeastSquares
from ..linalg.sparse import Rows
from . import quantities as h
from .admittances import Grid
from .configuration import Configuration, Readings
from .quantities import MeasurementFunctions, Quantities, wrapped
from .state import Injections, state_of

# Standard deviations in p.u. of set points, which count only where no reading gives the voltage.
SLACK_HELD, SLACK_RELEASED, _REGULATED = 1e-6, 0.05, 0.005
_EXACT = 1e-8  # the std_dev of an exact reading, in p.u. or as a share of the grid's power


class Linearised(NamedTuple):
    """jacobian (x - state) = residual, for x near the state."""

    state: Floats
    jacobian: Rows
    residual: Floats
    value: Floats


def _exact_rows(grid: Grid, injections: Injections) -> tuple[Quantities, Floats]:
    """Each node's balance of P and of Q, then each slack's angle."""
    nodes = np.arange(grid.size)
    kind = np.tile((h.ACTIVE, h.REACTIVE), grid.size)
    count = np.bincount(injections.node, minlength=grid.size)
    target = np.zeros(2 * grid.size)
    kind[2 * grid.sources.node + 1] = h.MAGNITUDE
    target[2 * grid.sources.node + 1] = grid.sources.magnitude
    balance = Quantities(
        kind, nodes.repeat(2), (np.cumsum(count) - count).repeat(2), count.repeat(2)
    )
    quantities = Quantities.join(balance, Quantities.at(h.ANGLE, grid.slack.node))
    return quantities, np.concatenate((target, grid.slack_angle))


class Equations:
    """Rows in this order: `exact`, `readings`, `set_points`, and `quadratures`.

    There is a quadrature row for each current magnitude. It carries the curvature of |I|, without
    which a small current is thrown about from one linearisation to the next.
    """

    def __init__(self, configuration: Configuration, set_points: bool = True) -> None:
        self.uses_set_points, self.network = set_points, configuration.network
        self.grid = grid = self.network.grid
        self.injections = injections = configuration.injections
        self.quantities = quantities = configuration.quantities
        self.width = 2 * (grid.size + injections.size)
        exact, exact_target = _exact_rows(grid, injections)
        self._held = np.concatenate((grid.slack.node, grid.regulated.node))
        currents = np.flatnonzero(quantities.kind == h.CURRENT)
        quadratures = Quantities.at(h.CURRENT_QUADRATURE, quantities.terminal[currents])
        parts = exact, quantities, Quantities.at(h.MAGNITUDE, self._held), quadratures
        ends = np.cumsum([0] + [len(part.kind) for part in parts]).tolist()
        self.exact, self.readings, self.set_points, self.quadratures = map(slice, ends, ends[1:])
        self.slack_rows = self.set_points.start + np.arange(len(grid.slack.node))
        self.height = ends[-1]
        self.functions = MeasurementFunctions(grid, Quantities.join(*parts))
        kind = self.functions.quantities.kind
        self._target = np.zeros(self.height)
        self._target[self.exact] = exact_target
        self._target[self.set_points] = np.append(grid.slack.magnitude, grid.regulated.magnitude)
        self._angles = np.flatnonzero((kind == h.ANGLE) | (kind == h.CURRENT_ANGLE))
        self.currents = self.readings.start + currents
        self.current_angles = np.flatnonzero(kind == h.CURRENT_ANGLE)
        self.without_slope_at_no_load = np.flatnonzero(kind >= h.CURRENT)

        # Only a row of one variable is safe to square.
        self.augmented = np.diff(self.functions.indptr) > 1
        self.augmented[self.exact] = self.augmented[self.slack_rows] = True
        self.row_front = np.full(self.height, -1)
        self.row_front[: 2 * grid.size] = grid.front.repeat(2)
        self.variable_front = np.concatenate((grid.front, grid.front[injections.node])).repeat(2)
        self.injection_columns = 2 * (grid.size + injections.non_slack[:, None]) + np.arange(2)
        # Settles what nothing else does, such as the shares of two slacks on one bus. It acts on
        # the step, so a converged state does not feel it.
        self.damping = np.zeros(self.width)
        self.damping[2 * grid.size :] = (
            injections.is_slack.repeat(2) * (1e-4 / injections.scale) ** 2
        )
        self.is_voltage = (quantities.kind == h.MAGNITUDE) | (quantities.kind == h.ANGLE)
        self.is_per_unit = per_unit = self.is_voltage | (quantities.kind == h.CURRENT_ANGLE)
        self._least_variance = (_EXACT * np.where(per_unit, 1, max(injections.scale, 1))) ** 2
        direct = (quantities.terminal < 0) & (quantities.summed == 1)
        direct[direct] = ~injections.is_slack[quantities.first[direct]]
        self._direct = np.flatnonzero(direct)
        row = np.searchsorted(injections.non_slack, quantities.first[direct])
        self._direct_cell = 2 * row + quantities.kind[direct]
        self.systems: dict[object, LeastSquares] = {}  # analysed patterns, for the next call

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "systems": {}}

    @cached_property
    def at_start(self) -> tuple[Floats, Floats, Rows]:
        state = state_of(self.grid.start, self.injections.size)
        return state, *self.functions(state)

    @cached_property
    def at_no_load(self) -> tuple[Floats, Floats, Rows]:
        state = state_of(self.grid.no_load, self.injections.size)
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
        residual = self._target - value
        residual[self.readings] += readings.value
        residual[self._angles] = wrapped(residual[self._angles])
        return Linearised(state, rows, residual, value)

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

    def variance(self, readings: Readings) -> Floats:
        """Of every row: 0 if exact, infinite if unused."""
        variance = np.zeros(self.height)
        variance[self.readings] = np.maximum(readings.variance, self._least_variance)
        variance[self.set_points] = _REGULATED**2
        variance[self.slack_rows] = SLACK_HELD**2
        measured = np.full(self.grid.size, not self.uses_set_points)
        magnitudes = (self.quantities.kind == h.MAGNITUDE) & (readings.variance < np.inf)
        measured[self.quantities.terminal[magnitudes]] = True
        variance[self.set_points][measured[self._held]] = np.inf
        variance[self.quadratures] = np.inf
        return variance

    def metered(self, readings: Readings) -> Readings:
        """P and Q by non-slack injection, where read directly. Repeated readings combine."""
        weight = 1 / np.maximum(readings.variance, self._least_variance)[self._direct]
        cells = self.injection_columns.size
        total = np.bincount(self._direct_cell, weight, cells)
        weighted = np.bincount(self._direct_cell, weight * readings.value[self._direct], cells)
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
        return LeastSquares(
            pattern,
            np.concatenate((self.augmented, np.zeros(below, bool))) | all_augmented,
            np.concatenate((self.row_front, np.full(below, -1))),
            np.concatenate((self.variable_front, extra_front)),
            ill_conditioned,
        )
