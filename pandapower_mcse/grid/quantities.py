"""Measurement functions h(x) and their Jacobian H, of all that is read, fixed or reported."""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Complexes, Floats, Ints
from ..linalg.compiling import compiled
from ..linalg.sparse import Rows
from .admittances import Grid, Terminals

ACTIVE, REACTIVE, MAGNITUDE, ANGLE, LINE_TO_LINE = range(5)
CURRENT, CURRENT_ANGLE, CURRENT_QUADRATURE = range(5, 8)
NO_TERMINAL = -1


class Quantities(NamedTuple):
    """A power is the power into `terminal` less `summed` injections from `first` on.

    So a node's balance is zero, and a quantity without a terminal is consumption-positive.
    CURRENT_QUADRATURE is the current's component at right angles to where it points now.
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
        fields = np.zeros((6, len(terminal)), np.int64)
        fields[0], fields[1], fields[4] = kind, terminal, -1
        return cls(*fields)

    @classmethod
    def join(cls, *parts: "Quantities") -> "Quantities":
        return cls(*map(np.concatenate, zip(*parts)))

    def take(self, which: Ints) -> "Quantities":
        return Quantities(*(field[which] for field in self))


def _pattern(quantities: Quantities, terminals: Terminals, nodes: int) -> tuple[Ints, Ints]:
    kind, terminal, _, summed, relative_to, _ = quantities
    touched = (terminals.indptr[terminal + 1] - terminals.indptr[terminal]) * (terminal >= 0)
    length = np.where((kind == MAGNITUDE) | (kind == ANGLE), 1, 2 * touched)
    indptr = np.zeros(len(kind) + 1, np.int64)
    (length + summed + (relative_to >= 0)).cumsum(out=indptr[1:])
    _fill_columns(quantities[:5], terminals[:3], nodes, columns := np.empty(indptr[-1], np.int64))
    return indptr, columns


@compiled
def _fill_columns(quantities: tuple, terminals: tuple, nodes: int, columns: Ints) -> None:
    (kind, terminal, first, summed, relative_to), (at, bounds, node), e = quantities, terminals, 0
    for r in range(len(kind)):
        t = terminal[r]
        if MAGNITUDE <= kind[r] <= ANGLE:
            columns[e] = 2 * at[t] + (kind[r] == MAGNITUDE)
            e += 1
        elif t >= 0:
            for i in range(2 * bounds[t], 2 * bounds[t + 1]):
                columns[e] = 2 * node[i >> 1] + (i & 1)
                e += 1
        for i in range(summed[r]):
            columns[e] = 2 * (nodes + first[r] + i) + kind[r]
            e += 1
        if relative_to[r] >= 0:
            columns[e] = relative_to[r]
            e += 1


@compiled
def evaluate(functions: tuple, x: Floats, phase: Floats, value: Floats, slope: Floats) -> None:
    """Fills the last three: each node's cosine and sine, h(x), and the entries of H."""
    kinds, terminal, indptr, columns, at, bounds, node, admittance = functions
    index = np.uint64  # spares the test for negative ones
    for i in range(len(phase)):
        phase[i, 0], phase[i, 1] = math.cos(x[2 * i]), math.sin(x[2 * i])
    for r in range(len(kinds)):
        kind, t, e, total = kinds[r], terminal[r], indptr[r], 0.0
        if MAGNITUDE <= kind <= ANGLE:
            total, slope[e] = x[columns[e]], 1.0
            e += 1
        elif t >= 0:
            # The current is a + jb. Until the slopes are known, their place holds dI / d|v|.
            first, last, here, a, b = bounds[index(t)], bounds[index(t + 1)], at[index(t)], 0.0, 0.0
            for i in range(last - first):
                y, j = admittance[index(first + i)], index(node[index(first + i)])
                real = slope[index(e + 2 * i)] = y.real * phase[j, 0] - y.imag * phase[j, 1]
                imag = slope[index(e + 2 * i + 1)] = y.real * phase[j, 1] + y.imag * phase[j, 0]
                magnitude = x[index(columns[index(e + 2 * i + 1)])]
                a, b = a + real * magnitude, b + imag * magnitude
            # Each quantity changes by Re((c + jd) dI), and power with its own voltage too.
            by_angle = by_magnitude = 0.0
            if kind <= REACTIVE:
                c, d = phase[index(here), 0], -phase[index(here), 1]
                if kind == REACTIVE:
                    c, d = -d, c
                magnitude, by_magnitude = x[index(2 * here + 1)], c * a - d * b
                c, d = c * magnitude, d * magnitude
                total, by_angle = by_magnitude * magnitude, c * b + d * a
            else:
                size = math.hypot(a, b)
                c, d = (a / size, -b / size) if size > 0 else (0.0, 0.0)
                if kind <= CURRENT:
                    total = size
                elif kind == CURRENT_ANGLE:
                    size = size if size > 1e-12 else 1e-12
                    total, c, d = math.atan2(b, a), d / size, -c / size
                else:
                    c, d = d, -c
            for i in range(first, last):
                real, imag, j = slope[index(e)], slope[index(e + 1)], node[index(i)]
                turning, growing = -(c * imag + d * real) * x[index(2 * j + 1)], c * real - d * imag
                if j == here:
                    turning, growing = turning + by_angle, growing + by_magnitude
                    by_angle = by_magnitude = 0.0
                slope[index(e)], slope[index(e + 1)] = turning, growing
                e += 2
        for i in range(e, indptr[r + 1]):
            total -= x[index(columns[index(i)])]
            slope[index(i)] = -1.0
        value[r] = total


class MeasurementFunctions:
    """A list of quantities on a grid, ready to be evaluated at any state."""

    def __init__(self, grid: Grid, quantities: Quantities) -> None:
        self.grid, self.quantities = grid, quantities
        self._parts, self._first_part = by_phases(quantities)
        self.indptr, self.columns = _pattern(self._parts, grid.terminals, grid.size)
        self.arrays = *self._parts[:2], self.indptr, self.columns, *grid.terminals  # for `evaluate`
        if self._parts is not quantities:
            self._weight = np.where(
                (self._parts.stride > 0) & (self._parts.kind > REACTIVE), 1 / 3, 1
            )
            self._slope_weight = self._weight.repeat(np.diff(self.indptr))
            self.indptr = np.append(self.indptr[self._first_part], self.indptr[-1])

    def __call__(self, state: Floats) -> tuple[Floats, Rows]:
        """The values and their Jacobian."""
        value, slope = np.empty(len(self._parts.kind)), np.empty(len(self.arrays[3]))
        evaluate(self.arrays, state, np.empty((self.grid.size, 2)), value, slope)
        if self._parts is not self.quantities:
            value = np.add.reduceat(value * self._weight, self._first_part)
            slope *= self._slope_weight
        return value, Rows(self.indptr, self.columns, slope)


def by_phases(quantities: Quantities) -> tuple[Quantities, Ints]:
    """With each sum or mean in its three parts; and where each quantity's parts begin."""
    if not np.count_nonzero(quantities.stride):
        return quantities, np.arange(len(quantities.kind))
    count = np.where(quantities.stride > 0, 3, 1)
    start, parts = np.cumsum(count) - count, quantities.take(np.arange(len(count)).repeat(count))
    phase = np.arange(len(parts.kind)) - start.repeat(count)
    terminal = parts.terminal + phase * (parts.terminal >= 0)
    return parts._replace(terminal=terminal, first=parts.first + phase * parts.stride), start


def wrapped(angle: Floats) -> Floats:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def terminal_currents(grid: Grid, voltage: Complexes) -> Complexes:
    terminals = grid.terminals
    terms = voltage[terminals.node]
    terms *= terminals.admittance
    return np.add.reduceat(terms, terminals.indptr[:-1])
