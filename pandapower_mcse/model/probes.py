"""Measurement functions and their derivatives.

A state is [angle, magnitude] for each node, then [P, Q] for each port, injection-positive.
Every quantity that is read, constrained or reported is a probe of that state.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Complexes, Floats, Ints, compiled
from .grid import Grid, Terminals
from .sparse import Rows

ACTIVE, REACTIVE, MAGNITUDE, ANGLE, CURRENT, CURRENT_ANGLE, CURRENT_TURN = range(7)
NO_TERMINAL = -1


class Probes(NamedTuple):
    """Power probes give the power into `terminal` less that of `ports` ports from `first` on.

    So a node's balance is zero, and a probe without a terminal is consumption-positive.
    CURRENT_TURN is the current's component at right angles to where it points now.
    """

    kind: Ints
    terminal: Ints
    first: Ints
    ports: Ints

    @classmethod
    def at(cls, kind: int | Ints, terminal: Ints) -> "Probes":
        none = np.zeros(len(terminal), np.int64)
        return cls(none + kind, none + terminal, none, none)

    @classmethod
    def join(cls, *parts: "Probes") -> "Probes":
        return cls(*map(np.concatenate, zip(*parts)))

    def take(self, which: Ints) -> "Probes":
        return Probes(*(field[which] for field in self))


@compiled
def _pattern(probes: Probes, terminals: Terminals, nodes: int) -> tuple[Ints, Ints]:
    kind, terminal, first, ports = probes
    indptr = np.zeros(len(kind) + 1, np.int64)
    for r in range(len(kind)):
        t, length = terminal[r], ports[r]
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
        for i in range(ports[r]):
            columns[e + i] = 2 * (nodes + first[r] + i) + kind[r]
    return indptr, columns


@compiled
def _evaluate(
    probes: Probes, terminals: Terminals, indptr: Ints, columns: Ints, x: Floats, phase: Complexes
) -> tuple[Floats, Floats]:
    kinds, terminal, _, ports = probes
    at, bounds, node, admittance = terminals
    value, slope = np.zeros(len(kinds)), np.zeros(len(columns))
    for r in range(len(kinds)):
        kind, t, e = kinds[r], terminal[r], indptr[r]
        if MAGNITUDE <= kind <= ANGLE:
            value[r], slope[e] = x[columns[e]], 1.0
        elif t >= 0:
            current = 0j
            for i in range(bounds[t], bounds[t + 1]):
                current += admittance[i] * phase[node[i]] * x[2 * node[i] + 1]
            # Each quantity changes by Re(lever * dI), and power with its own voltage too.
            own = 0j
            if kind <= REACTIVE:
                lever = phase[at[t]].conjugate() * (1.0 + 0j if kind == ACTIVE else 1j)
                own = lever * current
                lever *= x[2 * at[t] + 1]
                value[r] = (lever * current).real
            else:
                size = abs(current)
                lever = current.conjugate() * (1 / size) if size > 0 else 0j
                if kind == CURRENT:
                    value[r] = size
                elif kind == CURRENT_ANGLE:
                    value[r] = np.arctan2(current.imag, current.real)
                    lever *= -1j * (1 / max(size, 1e-12))
                else:
                    lever *= -1j
            for i in range(bounds[t], bounds[t + 1]):
                change = lever * admittance[i] * phase[node[i]]
                slope[e], slope[e + 1] = -change.imag * x[2 * node[i] + 1], change.real
                if node[i] == at[t]:
                    slope[e] += own.imag * x[2 * node[i] + 1]
                    slope[e + 1] += own.real
                    own = 0j
                e += 2
        for i in range(e, e + ports[r]):
            value[r] -= x[columns[i]]
            slope[i] = -1.0
    return value, slope


class Functions:
    """A list of probes on a grid, ready to be evaluated at any state."""

    def __init__(self, grid: Grid, probes: Probes) -> None:
        self.grid, self.probes = grid, probes
        self.indptr, self.columns = _pattern(probes, grid.terminals, grid.size)

    def __call__(self, state: Floats) -> tuple[Floats, Rows]:
        """The values and their Jacobian."""
        phase = np.exp(1j * state[: 2 * self.grid.size : 2])
        value, slope = _evaluate(
            self.probes, self.grid.terminals, self.indptr, self.columns, state, phase
        )
        return value, Rows(self.indptr, self.columns, slope)


def state_of(voltage: Complexes, ports: int) -> Floats:
    """The state with these voltages and no injections."""
    state = np.zeros(2 * (len(voltage) + ports))
    state[: 2 * len(voltage) : 2] = np.angle(voltage)
    state[1 : 2 * len(voltage) : 2] = np.abs(voltage)
    return state


def voltage_of(state: Floats, nodes: int) -> Complexes:
    return state[1 : 2 * nodes : 2] * np.exp(1j * state[: 2 * nodes : 2])


def wrapped(angle: Floats) -> Floats:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def terminal_currents(grid: Grid, voltage: Complexes) -> Complexes:
    terminals = grid.terminals
    return np.add.reduceat(terminals.admittance * voltage[terminals.node], terminals.indptr[:-1])
