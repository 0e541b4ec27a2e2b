"""Re-linearising until the state stands still."""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats
from .admittances import Grid

_LONGEST_STEP = 0.2  # p.u.
_LONGEST_STEPS = np.array([0.7, _LONGEST_STEP])  # of angles and magnitudes
_STEADY = 5e-4  # p.u.; from such a step on, they shrink at a steady rate
_LINEAR_ERROR = 0.02  # the longest step of a model error whose square does not matter
COLLAPSED = 0.05  # p.u.


class Iteration(NamedTuple):
    """The limits at which re-linearising stops. Unless `refine`, only currents follow the state."""

    tolerance: float
    maximum: int
    refine: bool


def longest_step(step: Floats, nodes: int) -> float:
    """Return the largest change of an angle or magnitude;
    NaN if any part of the step is not finite.
    """
    return float(np.abs(step[: 2 * nodes]).max()) if np.isfinite(step).all() else math.nan


def _has_settled(size: float, before: float, tolerance: float) -> bool:
    """Tell whether the step is below the tolerance, or the next one would be well below it.

    After a long step, the rate flatters Newton's method.
    """
    if size < tolerance:
        return True
    if before < _STEADY:
        return size * size < 0.5 * tolerance * before
    return before < np.inf and size * size < 0.15 * tolerance * before


def along_tangents(state: Floats, step: Floats, nodes: int) -> Floats:
    """Return the state after a step that moves each complex voltage in a straight line.

    All that is linear in the voltages then holds exactly, as the step has meant it to. A step in
    polar form misses by its square, which drives a huge current through a stiff branch that joins
    unlike conductors.
    """
    moved = state + step
    magnitude = state[1 : 2 * nodes : 2]
    along = 1 + step[1 : 2 * nodes : 2] / magnitude
    across = step[: 2 * nodes : 2].copy()  # NumPy's quick arctan2 needs it contiguous
    moved[: 2 * nodes : 2] = state[: 2 * nodes : 2] + np.arctan2(across, along)
    moved[1 : 2 * nodes : 2] = magnitude * np.sqrt(along * along + across * across)
    return moved


class Stepper:
    """Takes Newton steps on one state, shortened where they are long or swing back and forth."""

    def __init__(self, state: Floats, grid: Grid, tolerance: float, straight: bool = False) -> None:
        """With `straight`, the steps follow `along_tangents`."""
        self.state = state
        self._straight = straight
        self._voltages = 2 * grid.size
        self._model_errors = grid.model_errors
        self._tolerance = tolerance
        self._previous: Floats | None = None
        self._share = 1.0
        self.size = np.inf

    def take(self, step: Floats) -> bool:
        """Move on by this step, and tell whether the state has settled."""
        size = longest_step(step, self._voltages // 2)
        if math.isnan(size):
            self.size = size
            return False
        voltage = step[: self._voltages]
        before = self.size
        if self._previous is not None:
            swings = size > 0.5 * before and voltage @ self._previous < 0
            self._share = self._share / 2 if swings else min(1.0, 1.5 * self._share)
        share = self._share
        if size > _LONGEST_STEP:
            share = min(share, 1 / float(np.abs(voltage.reshape(-1, 2) / _LONGEST_STEPS).max()))
        if share < 1:
            step = share * step
        is_settled = _has_settled(size, before if share == 1 else np.inf, self._tolerance)
        if is_settled and self._model_errors.size:  # precise voltages may hide a long step of those
            is_settled = np.abs(self._model_errors.in_state(step)).max() < _LINEAR_ERROR
        if self._straight and not is_settled:
            self.state = along_tangents(self.state, step, self._voltages // 2)
        else:
            self.state = self.state + step
        self._previous = voltage
        self.size = size
        return is_settled

    def breakdown(self) -> str:
        """Return why the iteration cannot go on; empty if it can."""
        if not math.isfinite(self.size):
            return "the linearised equations are singular"
        if np.count_nonzero(self.state[1 : self._voltages : 2] < COLLAPSED):
            return "the voltage collapses: no power flow fits these readings"
        return ""

    def exhausted(self) -> str:
        """Return the reason for failure when the iterations are used up."""
        return (
            f"no convergence within maximum_iterations: the last step was {self.size:.1e} p.u., "
            f"the tolerance is {self._tolerance:.1e}"
        )
