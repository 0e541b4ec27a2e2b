"""The errors of the grid model, as parameters that are estimated together with the state.

A parameter is the share by which a branch's series impedance, or a transformer's ratio, exceeds
the net's. These are the physical causes of the tolerances in the paper's (2d).
A positive ratio error raises the voltage on the low-voltage side.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Complexes, Floats, Ints, side_by_side
from ..linalg.compiling import compiled, inlined
from ..linalg.sparse import SparseRows

LINE, TRANSFORMER, RATIO = KINDS = range(3)
_KNEE = 0.5  # the factor below which an error acts ever less, so that no impedance reaches 0


class ErrorParameters(NamedTuple):
    """The unknown errors of the model: first of single branches,
    then those that an island shares.
    """

    kind: Ints
    island: Ints
    spread: Floats  # the standard deviation around the shared parameter, or around 0
    shared: Ints  # the position of that shared parameter, or -1
    front: Ints  # where it is eliminated
    key: Ints  # identifies a branch's parameter in another switching state; -1 if it is shared


class SeriesCurrents(NamedTuple):
    """The series currents of branches, each as a part of one terminal's current.

    Parts are sorted by terminal. A term of a part is an admittance times a node's voltage.
    """

    terminal: Ints
    impedance: Ints  # the position of the parameter, or -1; and so is the next
    ratio: Ints
    indptr: Ints  # where each part's terms begin
    entry: Ints  # by term: its place among the terminals' admittances,
    admittance: Complexes
    exponent: Ints  # and the power of the ratio in it, from 0 to 2


@compiled
def _number_slots(terminal: Ints, columns: Ints, latest: Ints, slots: Ints, counts: Ints) -> None:
    """Give each pair of a terminal and a parameter one slot, and count them by terminal.

    `columns` comes with the two parameters of each part, and leaves with that of each slot.
    `latest` is scratch space for each parameter's last slot.
    """
    count = first_of_terminal = 0
    for i in range(len(columns)):
        t = terminal[i >> 1]
        if counts[t + 1] == 0:
            first_of_terminal = count
        parameter = columns[i]
        if parameter >= 0:
            if latest[parameter] < first_of_terminal:
                latest[parameter] = count
                columns[count] = parameter
                counts[t + 1] += 1
                count += 1
            slots[i] = latest[parameter]


class ModelErrors(NamedTuple):
    """The parameters of one grid, and how they act on its terminals."""

    parameters: ErrorParameters
    parts: SeriesCurrents
    pattern: SparseRows  # (terminals, parameters): which of them each terminal's current depends on
    slots: Ints  # (parts, 2): the entries of that pattern for each one's impedance and ratio
    of_branch: Ints  # (branches, 2): the parameters of its impedance and its ratio, or -1

    @classmethod
    def of(
        cls, parameters: ErrorParameters, parts: SeriesCurrents, of_branch: Ints, terminals: int
    ) -> "ModelErrors":
        """Work out the pattern of the errors' slopes, for a grid with this number of terminals."""
        columns = side_by_side(parts.impedance, parts.ratio).ravel()
        indptr = np.zeros(terminals + 1, np.int64)
        slots = np.empty(len(columns), np.int64)
        _number_slots(parts.terminal, columns, np.full(len(parameters.kind), -1), slots, indptr)
        columns = columns[: indptr.cumsum(out=indptr)[-1]]
        pattern = SparseRows(indptr, columns, np.ones(len(columns)))
        return cls(parameters, parts, pattern, slots.reshape(-1, 2), of_branch)

    @classmethod
    def none(cls, terminals: int) -> "ModelErrors":
        """Describe an exact model with this number of terminals."""
        none = np.zeros(0, np.int64)
        parameters = ErrorParameters(none, none, np.zeros(0), none, none, none)
        parts = SeriesCurrents(
            none, none, none, np.zeros(1, np.int64), none, np.zeros(0, complex), none
        )
        return cls(parameters, parts, SparseRows.empty(terminals), *[none.reshape(0, 2)] * 2)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.parameters.kind)

    def in_state(self, state: Floats) -> Floats:
        """Return the parameters' values, which end the state, as a view."""
        return state[len(state) - self.size :]

    def prior_rows(self, first_column: int) -> SparseRows:
        """Return a row for each parameter, less the shared one that it scatters around."""
        shared = self.parameters.shared
        columns = side_by_side(np.arange(self.size), shared).ravel()
        is_there = columns >= 0
        indptr = np.append(0, np.cumsum(1 + (shared >= 0)))
        signs = np.tile([1.0, -1.0], self.size)
        return SparseRows(indptr, first_column + columns[is_there], signs[is_there])


@inlined
def _factor(error: float) -> tuple[float, float]:
    """Return the factor that an error stands for, and the slope of its logarithm.

    A voltage drop is linear in this form of the error, so the iteration converges quickly.
    """
    factor = 1 + error
    if factor > _KNEE:
        return factor, 1 / factor
    inverse = 1 / (2 * _KNEE - factor)
    return _KNEE * _KNEE * inverse, inverse


@compiled
def apply_errors(
    model: ModelErrors,
    node: Ints,
    errors: Floats,
    voltage: Complexes,
    admittance: Complexes,
    slopes: Complexes,
) -> None:
    """Add the effect of these errors to the terminals' `admittance`, whose columns are `node`.

    It also sums up the `slopes` of the terminals' currents, in the order of `ModelErrors.pattern`.
    """
    at = np.uint64  # spares the test for negative indices
    parts = model.parts
    for part in range(len(parts.terminal)):
        impedance = parts.impedance[part]
        ratio = parts.ratio[part]
        length, per_impedance = _factor(errors[at(impedance)] if impedance >= 0 else 0.0)
        turns, per_ratio = _factor(errors[at(ratio)] if ratio >= 0 else 0.0)
        scale = 1 / length
        current = by_ratio = 0j
        for term in range(parts.indptr[part], parts.indptr[part + 1]):
            exponent = parts.exponent[at(term)]
            factor = scale
            for _ in range(exponent):
                factor *= turns
            entry = at(parts.entry[at(term)])
            admittance[entry] += (factor - 1) * parts.admittance[at(term)]
            through = factor * parts.admittance[at(term)] * voltage[at(node[entry])]
            current += through
            by_ratio += exponent * through
        if impedance >= 0:
            slopes[at(model.slots[part, 0])] -= per_impedance * current
        if ratio >= 0:
            slopes[at(model.slots[part, 1])] += per_ratio * by_ratio
