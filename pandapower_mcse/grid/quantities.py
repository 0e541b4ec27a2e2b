"""Measurement functions h(x) and their Jacobian H, of all that is read, fixed or reported."""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Complexes, Floats, Ints
from ..linalg.compiling import compiled, subroutine
from ..linalg.sparse import SparseRows
from .admittances import Grid, Perturbed, Terminals
from .state import voltage_of

ACTIVE, REACTIVE, MAGNITUDE, ANGLE, LINE_TO_LINE = range(5)
CURRENT, CURRENT_ANGLE, CURRENT_QUADRATURE = range(5, 8)
NO_TERMINAL = -1


class Quantities(NamedTuple):
    """A power is the power into `terminal` less `summed` injections from `first` on.

    So a node's balance is zero, and a quantity without a terminal is consumption-positive.
    CURRENT_QUADRATURE is the current's component at right angles to where it points now, in a
    frame that turns with the terminal's voltage.
    """

    kind: Ints
    terminal: Ints
    first: Ints
    summed: Ints
    relative_to: Ints  # a column of the state that is subtracted too, or -1
    # Above 0 for a power summed over the phases, or a magnitude's mean. The other phases have the
    # next terminals, and injections this far apart.
    stride: Ints

    @classmethod
    def at(cls, kind: int | Ints, terminal: Ints) -> "Quantities":
        """Build quantities of these kinds at these terminals, without any injection subtracted."""
        fields = np.zeros((6, len(terminal)), np.int64)
        fields[0] = kind
        fields[1] = terminal
        fields[4] = -1
        return cls(*fields)

    @classmethod
    def join(cls, *parts: "Quantities") -> "Quantities":
        """Concatenate these lists of quantities."""
        return cls(*map(np.concatenate, zip(*parts)))

    def take(self, which: Ints) -> "Quantities":
        """Return the quantities at these positions."""
        return Quantities(*(field[which] for field in self))


class Evaluated(NamedTuple):
    """The values h(x) of some quantities at one state, and their Jacobian H."""

    value: Floats
    jacobian: SparseRows


class Phases(NamedTuple):
    """A list of quantities with each sum or mean in its three parts."""

    quantities: Quantities
    start: Ints  # where the parts of each original quantity begin


class Functions(NamedTuple):
    """The arrays that `evaluate` needs for some quantities, with the pattern of their Jacobian."""

    kind: Ints
    terminal: Ints
    indptr: Ints
    columns: Ints
    error_bounds: Ints  # where each terminal's slopes by the model errors begin


def _functions_of(quantities: Quantities, grid: Grid, width: int) -> Functions:
    terminals = grid.terminals
    errors = grid.model_errors.pattern
    kind = quantities.kind
    terminal = quantities.terminal
    bounds = 2 * terminals.indptr + errors.indptr
    at_terminal = np.where(terminal >= 0, bounds[terminal + 1] - bounds[terminal], 0)
    length = np.where((kind == MAGNITUDE) | (kind == ANGLE), 1, at_terminal)
    indptr = np.zeros(len(kind) + 1, np.int64)
    (length + quantities.summed + (quantities.relative_to >= 0)).cumsum(out=indptr[1:])
    columns = np.empty(indptr[-1], np.int64)
    _fill_columns(quantities, terminals, errors, grid.size, width - grid.model_errors.size, columns)
    return Functions(kind, terminal, indptr, columns, errors.indptr)


@compiled
def _fill_columns(
    quantities: Quantities,
    terminals: Terminals,
    errors: SparseRows,
    nodes: int,
    first_error: int,
    columns: Ints,
) -> None:
    """Fill in each row's columns: its voltages, model errors, injections and angle reference."""
    e = 0
    for r in range(len(quantities.kind)):
        kind = quantities.kind[r]
        t = quantities.terminal[r]
        if MAGNITUDE <= kind <= ANGLE:
            columns[e] = 2 * terminals.at[t] + (kind == MAGNITUDE)
            e += 1
        elif t >= 0:
            for i in range(2 * terminals.indptr[t], 2 * terminals.indptr[t + 1]):
                columns[e] = 2 * terminals.node[i >> 1] + (i & 1)
                e += 1
            for i in range(errors.indptr[t], errors.indptr[t + 1]):
                columns[e] = first_error + errors.columns[i]
                e += 1
        for i in range(quantities.summed[r]):
            columns[e] = 2 * (nodes + quantities.first[r] + i) + kind
            e += 1
        if quantities.relative_to[r] >= 0:
            columns[e] = quantities.relative_to[r]
            e += 1


@compiled
def evaluate(
    functions: Functions, grid: Perturbed, x: Floats, phase: Floats, value: Floats, slope: Floats
) -> None:
    """Fill `phase` with each node's cosine and sine, `value` with h(x), and `slope` with H."""
    kinds, terminal, indptr, columns, error_bounds = functions
    at, bounds, node, admittance = grid.terminals
    index = np.uint64  # spares the test for negative ones
    for i in range(len(phase)):
        phase[i, 0] = math.cos(x[2 * i])
        phase[i, 1] = math.sin(x[2 * i])
    for r in range(len(kinds)):
        kind = kinds[r]
        t = terminal[r]
        e = indptr[r]
        total = 0.0
        if MAGNITUDE <= kind <= ANGLE:
            total = x[columns[e]]
            slope[e] = 1.0
            e += 1
        elif t >= 0:
            # The current is a + jb. Until the slopes are known, their place holds dI / d|v|.
            first = bounds[index(t)]
            last = bounds[index(t + 1)]
            a = b = 0.0
            for i in range(last - first):
                y = admittance[index(first + i)]
                j = index(node[index(first + i)])
                real = slope[index(e + 2 * i)] = y.real * phase[j, 0] - y.imag * phase[j, 1]
                imag = slope[index(e + 2 * i + 1)] = y.real * phase[j, 1] + y.imag * phase[j, 0]
                magnitude = x[index(columns[index(e + 2 * i + 1)])]
                a += real * magnitude
                b += imag * magnitude
            here = at[index(t)]
            if kind <= REACTIVE:
                magnitude = x[index(2 * here + 1)]
                local = _power(kind, a, b, phase[index(here), 0], phase[index(here), 1], magnitude)
            else:
                local = _of_current(kind, a, b)
            total, c, d, by_angle, by_magnitude = local
            for i in range(first, last):
                real = slope[index(e)]
                imag = slope[index(e + 1)]
                j = node[index(i)]
                turning = -(c * imag + d * real) * x[index(2 * j + 1)]
                growing = c * real - d * imag
                if j == here:
                    turning += by_angle
                    growing += by_magnitude
                    by_angle = by_magnitude = 0.0
                slope[index(e)] = turning
                slope[index(e + 1)] = growing
                e += 2
            for i in range(error_bounds[index(t)], error_bounds[index(t + 1)]):
                slope[index(e)] = c * grid.slopes[index(i)].real - d * grid.slopes[index(i)].imag
                e += 1
        for i in range(e, indptr[r + 1]):
            total -= x[index(columns[index(i)])]
            slope[index(i)] = -1.0
        value[r] = total


class _AtTerminal(NamedTuple):
    """A quantity changes by Re((c + jd) dI), and a power with its terminal's voltage too."""

    value: float
    c: float
    d: float
    by_angle: float
    by_magnitude: float


@subroutine
def _power(kind: int, a: float, b: float, cos: float, sin: float, magnitude: float) -> _AtTerminal:
    """Return P or Q of the current a + jb, at a voltage of this angle and magnitude."""
    c = sin if kind == REACTIVE else cos
    d = cos if kind == REACTIVE else -sin
    by_magnitude = c * a - d * b
    c *= magnitude
    d *= magnitude
    return _AtTerminal(by_magnitude * magnitude, c, d, c * b + d * a, by_magnitude)


@subroutine
def _of_current(kind: int, a: float, b: float) -> _AtTerminal:
    """Return the magnitude, the angle or the quadrature component of the current a + jb."""
    size = math.hypot(a, b)
    c = a / size if size > 0 else 0.0
    d = -b / size if size > 0 else 0.0
    if kind <= CURRENT:
        return _AtTerminal(size, c, d, 0.0, 0.0)
    if kind == CURRENT_ANGLE:
        size = size if size > 1e-12 else 1e-12
        return _AtTerminal(math.atan2(b, a), d / size, -c / size, 0.0, 0.0)
    return _AtTerminal(0.0, d, -c, -size, 0.0)


class MeasurementFunctions:
    """A list of quantities on a grid, ready to be evaluated at any state."""

    def __init__(self, grid: Grid, quantities: Quantities, width: int) -> None:
        """`width` is the length of the state."""
        self.grid = grid
        self.quantities = quantities
        parts, self._first_part = by_phases(quantities)
        self._has_sums = parts is not quantities
        self.arrays = _functions_of(parts, grid, width)
        self.indptr = self.arrays.indptr
        self.columns = self.arrays.columns
        if self._has_sums:
            is_mean = (parts.stride > 0) & (parts.kind > REACTIVE)
            exists = grid.exists[parts.terminal]
            count = np.add.reduceat(exists, self._first_part, dtype=float)
            of_part = count.repeat(np.diff(self._first_part, append=len(exists)))
            self._weight = np.where(is_mean, exists / np.maximum(of_part, 1), 1)
            self._slope_weight = self._weight.repeat(np.diff(self.indptr))
            self.indptr = np.append(self.indptr[self._first_part], self.indptr[-1])

    def __call__(self, state: Floats) -> Evaluated:
        """Return the values and their Jacobian."""
        value = np.empty(len(self.arrays.kind))
        slope = np.empty(len(self.arrays.columns))
        grid = self.grid
        errors = grid.model_errors.in_state(state)
        perturbed = grid.perturbed(errors, voltage_of(state, grid.size if len(errors) else 0))
        evaluate(self.arrays, perturbed, state, np.empty((grid.size, 2)), value, slope)
        if self._has_sums:
            value = np.add.reduceat(value * self._weight, self._first_part)
            slope *= self._slope_weight
        return Evaluated(value, SparseRows(self.indptr, self.columns, slope))


def by_phases(quantities: Quantities) -> Phases:
    """Split each sum or mean into its phases.

    Without any, the quantities are returned unchanged.
    """
    if not np.count_nonzero(quantities.stride):
        return Phases(quantities, np.arange(len(quantities.kind)))
    count = np.where(quantities.stride > 0, 3, 1)
    start = np.cumsum(count) - count
    parts = quantities.take(np.arange(len(count)).repeat(count))
    phase = np.arange(len(parts.kind)) - start.repeat(count)
    terminal = np.where(parts.terminal >= 0, parts.terminal + phase, parts.terminal)
    return Phases(
        parts._replace(terminal=terminal, first=parts.first + phase * parts.stride), start
    )


def wrapped(angle: Floats) -> Floats:
    """Wrap an angle in radians into the range from -pi to pi."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def terminal_currents(grid: Grid, voltage: Complexes, which: Ints | None = None) -> Complexes:
    """Return the current into these terminals, or all, at these node voltages, in MVA at 1 p.u."""
    terminals = grid.terminals
    rows = SparseRows(terminals.indptr, terminals.node, terminals.admittance)
    if which is not None:
        rows = rows.take(which)
    return rows.times(np.ascontiguousarray(voltage))
