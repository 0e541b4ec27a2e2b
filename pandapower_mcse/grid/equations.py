"""The power flow and the readings of one moment, as rows to be linearised.

In polar form a node's balance is s = v conj(Y v). Linearised at the no-load voltage w, where
Y w = 0, it is Y_LL (v - w) = conj(s) / conj(w) with |v| = |w| + Re(conj(w) (v - w)) / |w|: the
paper's (2d), without its dense matrices A and C.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Complexes, Floats, Ints, accumulate, marked
from ..linalg.fronts import NO_FRONT
from ..linalg.least_squares import EliminationOrder
from ..linalg.sparse import SparseRows
from . import quantities as h
from .admittances import Grid
from .configuration import Configuration, Readings
from .connections import WithConnections
from .direct_readings import DirectReadings
from .floating import balance_currents, entries_at_own_node, is_read_against_earth
from .quantities import Evaluated, MeasurementFunctions, Quantities, wrapped
from .set_points import INFEED_ANGLE, REFERENCE_ANGLE, first_slacks, set_point_rows
from .state import WYE, Estimate, Injections, physical_estimate, state_of
from .three_phases import with_sources_in_step

_EXACT = 1e-8  # the std_dev of an exact reading, in p.u. or as a share of the grid's power


class Linearised(NamedTuple):
    """The equations linearised at a state: jacobian (x - state) = residual,
    for x near that state.
    """

    state: Floats
    jacobian: SparseRows
    residual: Floats
    value: Floats


class Expansion(NamedTuple):
    """The values and slopes of all rows at one state."""

    state: Floats
    value: Floats
    jacobian: SparseRows


def _exact_rows(grid: Grid, injections: Injections) -> tuple[Quantities, Floats]:
    """Return each node's balance of P and of Q, then the angle of each island's first slack.

    Returns the quantities and their targets.
    """
    rows = np.arange(2 * grid.size)
    slacks = first_slacks(grid)
    quantities = Quantities.at(h.ANGLE, np.concatenate((rows >> 1, grid.slack.node[slacks])))
    target = np.concatenate((np.zeros(len(rows)), grid.slack_angle[slacks]))
    count = np.bincount(injections.node, minlength=grid.size)
    balances = slice(len(rows))
    quantities.kind[balances] = rows & 1  # ACTIVE, then REACTIVE
    quantities.first[balances] = (count.cumsum() - count).repeat(2)
    quantities.summed[balances] = (count * grid.has_balance).repeat(2)
    if len(grid.sources.node):  # an extended ward's inner node holds its voltage with any Q
        reactive_rows = 2 * grid.sources.node + 1
        quantities.kind[reactive_rows] = h.MAGNITUDE
        target[reactive_rows] = grid.sources.magnitude
    return quantities, target


def _following(rows: slice, count: int) -> slice:
    return slice(rows.stop, rows.stop + count)


class Equations:
    """The rows of one moment's problem.

    Their order is `exact`, `readings`, `set_points`, `quadratures` and `model_errors`.

    There is a quadrature row for each current magnitude. It carries the curvature of |I|, without
    which a small current is thrown about from one linearisation to the next. The rows of the
    model errors are their prior.
    """

    def __init__(self, configuration: Configuration) -> None:
        self.network = configuration.network
        self.grid = self.network.grid
        self.injections = configuration.injections
        self.quantities = configuration.quantities  # those that are read
        self.set_point_list = set_point_rows(configuration)
        self._lay_out_columns()
        self._lay_out_rows()
        self._classify_rows()
        self.direct = DirectReadings(self.quantities, self.injections, self.least_variance)

    def _lay_out_columns(self) -> None:
        grid = self.grid
        injections = self.injections
        self.first_reference = 2 * (grid.size + injections.size)
        self.first_error = self.first_reference + grid.islands
        self.width = self.first_error + grid.model_errors.size
        self.injection_columns = 2 * (grid.size + injections.non_slack[:, None]) + np.arange(2)
        # The prior's rows: (non-slack, terms, 2) columns of P and Q, and each term's weight.
        terms, self.prior_weights = injections.of_prior()
        self.prior_columns = 2 * (grid.size + terms[..., None]) + np.arange(2)

    def _lay_out_rows(self) -> None:
        exact, exact_target = _exact_rows(self.grid, self.injections)
        set_points = self.set_point_list
        currents = (self.quantities.kind == h.CURRENT).nonzero()[0]
        self.exact = slice(0, len(exact.kind))
        self.readings = _following(self.exact, len(self.quantities.kind))
        self.set_points = _following(self.readings, len(set_points.kind))
        self.quadratures = _following(self.set_points, len(currents))
        errors = self.grid.model_errors
        self.model_errors = _following(self.quadratures, errors.size)
        self._error_rows = errors.prior_rows(self.first_error)
        self.height = self.model_errors.stop
        self.currents = self.readings.start + currents
        self.slack_rows = self.set_points.start + np.arange(len(self.grid.slack.node))
        of_phasors = (set_points.kind >= INFEED_ANGLE) & (set_points.kind <= REFERENCE_ANGLE)
        self.source_phasor_rows = self.set_points.start + of_phasors.nonzero()[0]
        self._unused = np.zeros(self.height)  # the variances without any reading or set point
        self._unused[self.exact.stop :] = np.inf
        self._unused[self.model_errors] = errors.parameters.spread**2
        self.target = np.zeros(self.height)
        self.target[self.exact] = exact_target
        self.target[self.set_points] = set_points.target

        parts = [exact, self.quantities, set_points.quantities]
        if len(currents):
            kind = np.full(len(currents), h.CURRENT_QUADRATURE)
            parts.append(self.quantities.take(currents)._replace(kind=kind))
        rows = Quantities.join(*parts)
        triples = self.injections.triples
        self.functions: MeasurementFunctions
        if triples is not None and (triples.connection != WYE).any():
            self.functions = WithConnections(self.grid, rows, self.width, self.injections)
        else:
            self.functions = self.functions_of(rows)

    def _classify_rows(self) -> None:
        # Among all rows:
        kind = self.functions.quantities.kind
        self._angles = ((kind == h.ANGLE) | (kind == h.CURRENT_ANGLE)).nonzero()[0]
        self.current_angles = (kind == h.CURRENT_ANGLE).nonzero()[0]
        self.without_slope_at_no_load = (kind >= h.CURRENT).nonzero()[0]
        # Only a row of one variable is safe to square.
        lengths = self.functions.indptr[1:] - self.functions.indptr[:-1]
        self.augmented = np.append(lengths > 1, np.zeros(self.grid.model_errors.size, bool))
        self.augmented[self.exact] = self.augmented[self.set_points] = True

        # Among the readings:
        read = self.quantities
        self.phasors = (read.relative_to >= self.first_reference).nonzero()[0]
        self.is_voltage = (read.kind >= h.MAGNITUDE) & (read.kind <= h.LINE_TO_LINE)
        self.is_voltage_magnitude = self.is_voltage & (read.kind != h.ANGLE)
        self.is_per_unit = self.is_voltage | (read.kind == h.CURRENT_ANGLE)
        unit = np.where(self.is_per_unit, 1, max(self.injections.scale, 1))
        self.least_variance = (_EXACT * unit) ** 2

    @cached_property
    def damping(self) -> Floats:
        """Settles what nothing else does, such as the shares of two slacks on one bus.

        It acts on the step, so a converged state does not feel it.
        """
        damping = np.zeros(self.width)
        injections = self.injections
        of_slack = (1e-4 / injections.scale) ** 2
        damping[2 * self.grid.size : self.first_reference] = np.where(
            injections.is_slack.repeat(2), of_slack, 0
        )
        return damping

    def functions_of(self, quantities: Quantities) -> MeasurementFunctions:
        """Prepare the evaluation of any quantities at a state of these equations."""
        return MeasurementFunctions(self.grid, quantities, self.width)

    @cached_property
    def _pattern(self) -> SparseRows:
        measured = SparseRows(self.functions.indptr, self.functions.columns, np.zeros(0))
        return measured.above(self._error_rows)

    def evaluated(self, state: Floats) -> Evaluated:
        """Return the values and slopes of all rows."""
        value, rows = self.functions(state)
        indptr, columns, of_errors = self._pattern
        return Evaluated(
            np.concatenate((value, self._error_rows.times(state))),
            SparseRows(indptr, columns, np.concatenate((rows.values, of_errors))),
        )

    def _expansion(self, voltage: Complexes) -> Expansion:
        state = state_of(voltage, self.width - 2 * self.grid.size)
        return Expansion(state, *self.evaluated(state))

    @cached_property
    def at_start(self) -> Expansion:
        """The linearisation at which the iteration begins: at no load,
        unless that state is absurd.
        """
        return self._expansion(self.grid.start)

    @cached_property
    def at_no_load(self) -> Expansion:
        """The paper's linearisation."""
        return self._expansion(self.grid.no_load)

    @cached_property
    def _floating_entries(self) -> Ints:
        return entries_at_own_node(self.at_start.jacobian, self.grid.floating, self.grid.size)

    def linearise(
        self, state: Floats | None, readings: Readings, refine: bool = True
    ) -> Linearised:
        """Return the linear problem at this state, or with None at the start.

        Unless `refine`, it is the one at no load, and only the currents follow the state.
        """
        if state is None:
            state, value, rows = self.at_start
        elif refine:
            if self.grid.phases > 1:
                state = with_sources_in_step(self.grid, self.injections, state)
            value, rows = self.evaluated(state)
            if len(self.grid.floating):
                balance_currents(self._floating_entries, state, value, rows)
        else:
            value, rows = self.around(self.at_no_load, state)
        residual = self.target - value
        residual[self.readings] += readings.value
        residual[self._angles] = wrapped(residual[self._angles])
        if len(self.phasors):
            self._wrap_alike(residual[self.readings], readings)
        return Linearised(state, rows, residual, value)

    def _wrap_alike(self, residual: Floats, readings: Readings) -> None:
        """Wrap all angle residuals alike,
        so that a reference half a turn away does not split them.
        """
        rows = self.phasors
        island = self.quantities.relative_to[rows] - self.first_reference
        weight = np.where(readings.used[rows], np.where(self.is_voltage[rows], 1, 1e-6), 0)
        mean = accumulate(island, weight * np.exp(1j * residual[rows]), self.grid.islands)
        centre = np.angle(mean)[island]
        residual[rows] = centre + wrapped(residual[rows] - centre)

    def around(self, fixed: Expansion, state: Floats) -> Evaluated:
        """Return the values and slopes of a fixed linearisation.

        Only currents, which have no slope at no load, follow the state.
        """
        anchor, value, rows = fixed
        true_value, true_rows = self.evaluated(state)
        follows = marked(self.height, self.without_slope_at_no_load)
        slope = np.where(follows.repeat(np.diff(rows.indptr)), true_rows.values, rows.values)
        value = np.where(follows, true_value, value + rows.times(state - anchor))
        return Evaluated(value, rows._replace(values=slope))

    def estimate(self, state: Floats, refine: bool) -> Estimate:
        """Return the estimate at a solved state.

        Sources are put in step first, or their power by phase would show the last step's square.
        """
        if refine and self.grid.phases > 1:
            state = with_sources_in_step(self.grid, self.injections, state)
        return physical_estimate(self.grid, state, refine)

    def current_sizes(self, state: Floats) -> Floats:
        """Return |I| at each reading of a current's angle."""
        terminal = self.functions.quantities.terminal[self.current_angles]
        return self.functions_of(Quantities.at(h.CURRENT, terminal))(state).value

    def variance(self, readings: Readings, set_points: Floats | float = np.inf) -> Floats:
        """Return every row's variance, given the set points'.

        It is 0 if exact, and infinite if unused.
        """
        variance = self._unused.copy()
        np.maximum(readings.variance, self.least_variance, out=variance[self.readings])
        variance[self.set_points] = set_points
        return variance

    @cached_property
    def meters(self) -> Ints:
        """The readings of each meter, as (meters, 2).

        P and Q of one place form a pair, and any other reading stands beside -1.
        """
        read = self.quantities
        count = len(read.kind)
        first_injection = np.where(read.summed > 0, read.first, 0)
        place = (read.terminal + 1) * self.width + first_injection
        place = 4 * place + np.minimum(read.summed, 3)
        place = 2 * place + (read.stride > 0)
        # The keys of a place's P and Q differ in their last bit. All others are even and distinct.
        key = np.where(read.kind <= h.REACTIVE, 2 * place + read.kind, -2 * np.arange(1, count + 1))
        order = np.argsort(key, kind="stable")
        key = key[order]
        # The k-th P of a place goes with its k-th Q.
        repeat = np.arange(count) - np.searchsorted(key, key)
        other = np.minimum(np.searchsorted(key, key ^ 1) + repeat, count)
        paired = (np.append(key, 0)[other] == key ^ 1) & (other < count)
        partner = np.where(paired, np.append(order, -1)[other], -1)
        return np.stack((order, partner), axis=1)[(partner < 0) | (key % 2 == 0)]

    def layout(
        self, pattern: SparseRows, extra_front: Ints, all_augmented: bool
    ) -> EliminationOrder:
        """Return the elimination order of a system that begins with these rows.

        It may add rows, and variables that are eliminated in the fronts `extra_front`.
        """
        grid = self.grid
        added_rows = pattern.height - self.height
        augmented = np.concatenate((self.augmented, np.zeros(added_rows, bool))) | all_augmented
        # Loops and near-exact flow readings can need pivots that no single front holds.
        always_refine = grid.has_loops or all_augmented
        ill_conditioned = np.full(pattern.height, np.inf if always_refine else 0.0)
        small = 0.01 * self.injections.scale / self.injections.size
        ill_conditioned[self.readings] += np.where(self.augmented[self.readings], small**2, 0)
        row_front = np.full(pattern.height, -1)
        row_front[: 2 * grid.size] = np.where(grid.has_balance, grid.front, NO_FRONT).repeat(2)
        # A site's injections stay together, in its last front.
        of_injections = grid.front[grid.nodes_at(grid.site[self.injections.node])].max(axis=1)
        at_nodes = np.append(grid.front, of_injections).repeat(2)
        of_references = grid.size + np.arange(grid.islands)
        of_errors = grid.model_errors.parameters.front
        variable_front = np.concatenate((at_nodes, of_references, of_errors, extra_front))
        fragile = np.zeros(len(variable_front), bool)
        fragile[2 * grid.floating] = is_read_against_earth(grid, self.quantities)
        return EliminationOrder(augmented, row_front, variable_front, ill_conditioned, fragile)
