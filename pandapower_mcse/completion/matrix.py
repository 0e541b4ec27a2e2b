"""Builds the completion problem: which matrix is completed, and how it is centred and scaled.

The matrix has a row for each non-slack injection, and the five-column forms one more for each
other node. Its columns are [Re v, Im v, |v|, P, Q]. Each voltage entry is the power flow's plus a
tolerance (tau_Re, tau_Im, gamma), and the slack's power likewise (alpha_Re, alpha_Im).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..grid.equations import Equations, Linearised
from ..grid.quantities import ANGLE, MAGNITUDE
from ..grid.state import Estimate, anchored_voltage, physical_estimate
from ..linalg.arrays import Complexes, Floats, Ints
from ..linalg.sparse import Rows
from .problem import Matrix, Objective, Problem, entries, spectrum, turned

WEAKEST_COLUMN = 1e-3  # share of the variance below which a direction is centred, and not scaled
_LEAST_VOLTAGE_SPREAD = 1e-4
LEAST_MISFIT = 1e-6


def lam_of_fit(misfit: float, variance_factor: float) -> float:
    """With this lam and k = 1, the gradient of (4) vanishes at the Gaussian fit's optimum."""
    return 1 / (2 * math.hypot(misfit, LEAST_MISFIT) * variance_factor)


def _column_scaling(y: Floats) -> tuple[Floats, Floats]:
    """The root of the columns' covariance at trace 1, and what of y to count to M0.

    That root makes R_1(y root) equal |y|^2. A direction that is too weak for it would be left
    almost free. It is centred instead, and the kink of R_1 there holds it.
    """
    singular, vectors = spectrum(y)
    share = singular**2 + 1e-300
    share /= share.sum()
    weak = vectors[:, share < WEAKEST_COLUMN]
    if weak.size:
        share = np.array([WEAKEST_COLUMN / (1 - WEAKEST_COLUMN), 1])
    return vectors * np.sqrt(share) @ vectors.T, y @ weak @ weak.T


class Preparation(NamedTuple):
    """What a Gaussian fit has learned for the completion, and where that fit ended."""

    equations: Equations
    linear: Linearised
    state: Floats
    misfit: float  # what the noise in these readings explains
    variance_factor: float
    centre: Floats  # M0's columns P and Q
    whitening: Floats  # D_row^-1
    expected_state: Callable[[], Floats]  # that M0's injections cause


class Completion:
    """Makes the problem at any linearisation."""

    def __init__(self, fit: Preparation, objective: Objective, raw: bool, refine: bool) -> None:
        network = fit.equations.network
        bus_nodes, raw_base = network.bus_nodes, network.base_mva if raw else None
        self.fit, self.objective, self._refine, self._raw_base = fit, objective, refine, raw_base
        self.equations = equations = fit.equations
        grid, injections = equations.grid, equations.injections
        self.supported_misfit = float(np.hypot(fit.misfit, LEAST_MISFIT))
        self._five_columns = raw_base is not None or objective.omega == 0
        nothing: Ints = np.zeros(0, np.int64)
        self._loose = self._slacks = self._tolerance_node = nothing
        if objective.omega < np.inf:
            self._loose = np.setdiff1d(bus_nodes, grid.slack.node)
            self._slacks = grid.slack.node if objective.omega > 0 else nothing
            self._tolerance_node = np.append(self._loose.repeat(3), self._slacks.repeat(2))
        self._turn: Floats | None = None
        if self._five_columns:
            bound = injections.node[injections.non_slack]
            bare = np.setdiff1d(bus_nodes, np.append(bound, grid.slack.node))
            self._row_node = np.append(bound, bare)
            if raw_base is None:
                self._voltage_centre, self._voltage_spread = self._expected_voltages()
        else:
            y = entries(self._matrix(fit.linear), self.start(fit.linear))
            self._turn, self._weak = _column_scaling(y)

    @property
    def calibrated_lam(self) -> float | None:
        return None if self._five_columns else lam_of_fit(self.fit.misfit, self.fit.variance_factor)

    def start(self, linear: Linearised) -> Floats:
        return np.concatenate((self.fit.state - linear.state, np.zeros(len(self._tolerance_node))))

    def problem(self, linear: Linearised, variance: Floats, start: Floats) -> Problem:
        matrix = self._matrix(linear)
        if self._turn is not None:
            matrix = turned(matrix._replace(offset=matrix.offset - self._weak), self._turn)
        rows = self._with_tolerances(linear) if len(self._tolerance_node) else linear.jacobian
        return Problem(
            self.equations, rows, linear.residual, variance, matrix,
            self._tolerance_node, self.objective, start,
        )  # fmt: skip

    def estimate(self, state: Floats, tolerances: Floats) -> Estimate:
        estimate = physical_estimate(self.equations.grid, state, self._refine)
        if not len(self._loose):
            return estimate
        tau = np.zeros((self.equations.grid.size, 3))
        tau[self._loose] = tolerances[: 3 * len(self._loose)].reshape(-1, 3)
        voltage = estimate.voltage + tau[:, 0] + 1j * tau[:, 1]
        return estimate._replace(voltage=voltage, magnitude=estimate.magnitude + tau[:, 2])

    def _voltage(self, state: Floats) -> tuple[Complexes, Complexes]:
        return anchored_voltage(self.equations.grid, state, self._refine)

    def _expected_voltages(self) -> tuple[Floats, float]:
        """M0's voltage columns, which its injections cause, and how far voltages are from them."""
        centre = self._voltage_columns(self.fit.expected_state())
        spread = np.sqrt(np.mean((self._voltage_columns(self.fit.state) - centre) ** 2))
        return centre, max(float(spread), _LEAST_VOLTAGE_SPREAD)

    def _voltage_columns(self, state: Floats) -> Floats:
        voltage = self._voltage(state)[0][self._row_node]
        return np.stack((voltage.real, voltage.imag, state[2 * self._row_node + 1]), axis=1)

    def _tolerance_columns(self, node: Ints) -> tuple[Ints, Ints]:
        """Which of these nodes have tolerances, and the columns of their tau_Re."""
        found = np.flatnonzero(np.isin(node, self._loose))
        return found, self.equations.width + 3 * np.searchsorted(self._loose, node[found])

    def _matrix(self, linear: Linearised) -> Matrix:
        """D_row^-1 (M - M0), or the raw M."""
        columns, weights = self.equations.prior_columns, self.equations.prior_weights
        scale, centre = self.fit.whitening, self.fit.centre
        if self._raw_base is not None:
            columns, weights = self.equations.injection_columns[:, None], np.ones((len(scale), 1))
            scale, centre = np.broadcast_to(np.eye(2) / self._raw_base, scale.shape), 0 * centre
        power, width = np.einsum("it,itk->ik", weights, linear.state[columns]), 2 * weights.shape[1]
        slope = (scale[:, :, None] * weights[:, None, :, None]).reshape(-1, 2, width)
        powers = Matrix(
            columns.reshape(-1, width), slope, np.einsum("ijk,ik->ij", scale, power - centre)
        )
        return self._beside_voltages(powers, linear.state) if self._five_columns else powers

    def _beside_voltages(self, powers: Matrix, state: Floats) -> Matrix:
        """A row's variables are angle, magnitude, P, Q and three tolerances, where it has them."""
        node, (injections, own) = self._row_node, powers.columns.shape
        columns = (2 * node[:, None]).repeat(5 + own, axis=1)
        slope, offset = np.zeros((len(node), 5, 5 + own)), np.zeros((len(node), 5))
        anchor = self._voltage(state)[1][node]
        change = np.stack((1j * anchor, anchor / np.abs(anchor)), axis=1)
        columns[:, 1] += 1
        slope[:, 0, :2], slope[:, 1, :2], slope[:, 2, 1] = change.real, change.imag, 1
        offset[:, :3] = self._voltage_columns(state)
        columns[:injections, 2:-3], slope[:injections, 3:, 2:-3], offset[:injections, 3:] = powers
        loose, first = self._tolerance_columns(node)
        columns[loose, -3:], slope[loose, :3, -3:] = first[:, None] + np.arange(3), np.eye(3)
        if self._raw_base is None:
            offset[:, :3] = (offset[:, :3] - self._voltage_centre) / self._voltage_spread
            slope[:, :3] /= self._voltage_spread
        return Matrix(columns, slope, offset)

    def _with_tolerances(self, linear: Linearised) -> Rows:
        equations = self.equations
        kind, terminal = equations.functions.quantities[:2]
        reads = np.flatnonzero((kind == MAGNITUDE) | (kind == ANGLE))
        reads = reads[reads >= equations.readings.start]
        found, first = self._tolerance_columns(terminal[reads])
        reads = reads[found]
        is_angle = kind[reads] == ANGLE
        inverse = 1 / self._voltage(linear.state)[1][terminal[reads[is_angle]]]
        balances = (2 * self._slacks[:, None] + np.arange(2)).ravel()
        alpha = equations.width + 3 * len(self._loose) + np.arange(len(balances))
        row, column, value = zip(
            (reads[~is_angle], first[~is_angle] + 2, np.ones(len(reads) - len(inverse))),
            (reads[is_angle], first[is_angle], inverse.imag),
            (reads[is_angle], first[is_angle] + 1, inverse.real),
            (balances, alpha, np.full(len(alpha), self._raw_base or equations.injections.scale)),
        )
        return linear.jacobian.with_entries(*map(np.concatenate, (row, column, value)))
