"""Measurement functions h(x) and their Jacobian H, of all that is read, fixed or reported."""

from typing import Any, NamedTuple

import numpy as np

from ..linalg.arrays import Complexes, Floats, Ints, compiled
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
        none = np.zeros(len(terminal), np.int64)
        return cls(none + kind, none + terminal, none.copy(), none, none - 1, none.copy())

    @classmethod
    def join(cls, *parts: "Quantities") -> "Quantities":
        return cls(*map(np.concatenate, zip(*parts)))

    def take(self, which: Ints) -> "Quantities":
        return Quantities(*(field[which] for field in self))


@compiled
def _pattern(quantities: Quantities, terminals: Terminals, nodes: int) -> tuple[Ints, Ints]:
    kind, terminal, first, summed, relative_to, _ = quantities
    indptr = np.zeros(len(kind) + 1, np.int64)
    for r in range(len(kind)):
        t, length = terminal[r], summed[r] + (relative_to[r] >= 0)
        if MAGNITUDE <= kind[r] <= ANGLE:
            length += 1
        elif t >= 0:
            length += 2 * (terminals.indptr[t + 1] - terminals.indptr[t])
        indptr[r + 1] = indptr[r] + length
    columns = np.zeros(indptr[-1], np.int64)
    for r in range(len(kind)):
        t, e = terminal[r], indptr[r]
        if MAGNITUDE <= kind[r] <= ANGLE:
            columns[e] = 2 * terminals.at[t] + (kind[r] == MAGNITUDE)
        elif t >= 0:
            for i in range(terminals.indptr[t], terminals.indptr[t + 1]):
                columns[e], columns[e + 1] = 2 * terminals.node[i], 2 * terminals.node[i] + 1
                e += 2
        for i in range(summed[r]):
            columns[e + i] = 2 * (nodes + first[r] + i) + kind[r]
        if relative_to[r] >= 0:
            columns[indptr[r + 1] - 1] = relative_to[r]
    return indptr, columns


@compiled
def _evaluate(
    quantities: Quantities, terminals: Terminals, pattern: Any, x: Floats, phase: Complexes
) -> tuple[Floats, Floats]:
    indptr, columns = pattern
    kinds, terminal = quantities.kind, quantities.terminal
    at, bounds, node, admittance = terminals
    value, slope = np.zeros(len(kinds)), np.zeros(len(columns))
    for r in range(len(kinds)):
        kind, t, e = kinds[r], terminal[r], indptr[r]
        if MAGNITUDE <= kind <= ANGLE:
            value[r], slope[e] = x[columns[e]], 1.0
            e += 1
        elif t >= 0:
            current = 0j
            for i in range(bounds[t], bounds[t + 1]):
                current += admittance[i] * phase[node[i]] * x[2 * node[i] + 1]
            # Each quantity changes by Re(sensitivity * dI), and power with its own voltage too.
            own = 0j
            if kind <= REACTIVE:
                sensitivity = phase[at[t]].conjugate() * (1.0 + 0j if kind == ACTIVE else 1j)
                own = sensitivity * current
                sensitivity *= x[2 * at[t] + 1]
                value[r] = (sensitivity * current).real
            else:
                size = abs(current)
                sensitivity = current.conjugate() * (1 / size) if size > 0 else 0j
                if kind <= CURRENT:
                    value[r] = size
                elif kind == CURRENT_ANGLE:
                    value[r] = np.arctan2(current.imag, current.real)
                    sensitivity *= -1j * (1 / max(size, 1e-12))
                else:
                    sensitivity *= -1j
            for i in range(bounds[t], bounds[t + 1]):
                change = sensitivity * admittance[i] * phase[node[i]]
                slope[e], slope[e + 1] = -change.imag * x[2 * node[i] + 1], change.real
                if node[i] == at[t]:
                    slope[e] += own.imag * x[2 * node[i] + 1]
                    slope[e + 1] += own.real
                    own = 0j
                e += 2
        for i in range(e, indptr[r + 1]):
            value[r] -= x[columns[i]]
            slope[i] = -1.0
    return value, slope


class MeasurementFunctions:
    """A list of quantities on a grid, ready to be evaluated at any state."""

    def __init__(self, grid: Grid, quantities: Quantities) -> None:
        self.grid, self.quantities = grid, quantities
        self._parts, self._first_part = by_phases(quantities)
        self._pattern = self.indptr, self.columns = _pattern(self._parts, grid.terminals, grid.size)
        if self._parts is not quantities:
            self._weight = np.where(
                (self._parts.stride > 0) & (self._parts.kind > REACTIVE), 1 / 3, 1
            )
            self._slope_weight = self._weight.repeat(np.diff(self.indptr))
            self.indptr = np.append(self.indptr[self._first_part], self.indptr[-1])

    def __call__(self, state: Floats) -> tuple[Floats, Rows]:
        """The values and their Jacobian."""
        phase = np.exp(1j * state[: 2 * self.grid.size : 2])
        value, slope = _evaluate(self._parts, self.grid.terminals, self._pattern, state, phase)
        if self._parts is not self.quantities:
            value = np.add.reduceat(value * self._weight, self._first_part)
            slope *= self._slope_weight
        return value, Rows(self.indptr, self.columns, slope)


def by_phases(quantities: Quantities) -> tuple[Quantities, Ints]:
    """With each sum or mean in its three parts; and where each quantity's parts begin."""
    if not quantities.stride.any():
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
    return np.add.reduceat(terminals.admittance * voltage[terminals.node], terminals.indptr[:-1])
