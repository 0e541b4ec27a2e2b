"""The chord method: a Newton step with the factors of an earlier, nearby linear problem.

It takes the new residuals and the old slopes. A pull makes up for what the slopes have changed by,
times the last multipliers, so that the steps end where Newton's would.

A step counts as a move of the complex voltages, not of their angles and magnitudes. In those terms
a branch's slopes hardly change. In polar ones, the error across a stiff branch between unlike
conductors, such as a source's, would be a huge current.
"""

from typing import NamedTuple

import numpy as np

from ..grid.equations import Linearised
from ..grid.state import magnitudes_of
from ..linalg.arrays import Complexes, Floats
from ..linalg.least_squares import LeastSquares, Minimiser


class Chord(NamedTuple):
    """The problem that a step has solved exactly."""

    linear: Linearised  # with the old slopes, from where that step leads to the new state
    pull: Floats  # by variable, as `LeastSquares.solve` takes it


def _turned(vector: Floats, before: Floats, turn: Complexes, after: Floats) -> Floats:
    """Turns each node's pair [angle, magnitude], whose angle is scaled `before` and `after`."""
    vector = vector.copy()
    pairs = vector[: 2 * len(turn)].view(complex)
    pairs.real *= before
    pairs *= turn
    pairs.real *= after
    return vector


class _Tangents:
    """Translates between small changes of the state at an old and at a new one."""

    def __init__(self, old: Floats, new: Floats, nodes: int) -> None:
        angle = new[: 2 * nodes : 2] - old[: 2 * nodes : 2]
        self._turn = np.cos(angle) + 1j * np.sin(angle)
        self._old_magnitude = magnitudes_of(old, nodes)
        self._by_new_magnitude = 1 / magnitudes_of(new, nodes)

    def step_at_new(self, step: Floats) -> Floats:
        """The one that moves each complex voltage as this one does at the old state."""
        return _turned(step, self._old_magnitude, self._turn, self._by_new_magnitude)

    def gradient_at_old(self, gradient: Floats) -> Floats:
        """The transpose of that."""
        return _turned(gradient, self._by_new_magnitude, self._turn.conj(), self._old_magnitude)


def chord_step(
    system: LeastSquares,
    old: Linearised,
    new: Linearised,
    target: Floats,
    multipliers: Floats,
    nodes: int,
) -> tuple[Minimiser, Chord]:
    """Nearly the solution of the new problem, which has this target, by a system with the old."""
    tangents = _Tangents(old.state, new.state, nodes)
    multipliers = multipliers[: len(new.residual)]
    pull = tangents.gradient_at_old(new.jacobian.transposed_times(multipliers, system.width))
    pull -= old.jacobian.transposed_times(multipliers, system.width)
    solution = system.minimiser_for(target, pull=pull)
    x = tangents.step_at_new(solution.x)
    origin = new.state + (x - solution.x)[: len(new.state)]
    solved = new._replace(state=origin, jacobian=old.jacobian)
    return solution._replace(x=x), Chord(solved, pull)
