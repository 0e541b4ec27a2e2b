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
from ..grid.state import Estimate, anchored_voltage
from ..linalg.arrays import Complexes, Floats, Ints
from ..linalg.sparse import SparseRows
from .problem import Matrix, Objective, Problem, entries, spectrum, turned

WEAKEST_COLUMN = 1e-3  # share of the variance below which a direction is centred, and not scaled
_LEAST_VOLTAGE_SPREAD = 1e-4
LEAST_MISFIT = 1e-6


def lam_of_fit(misfit: float, variance_factor: float) -> float:
    """Return the lam at which the Gaussian fit's optimum is a stationary point of
    (4), for k = 1.
    """
    return 1 / (2 * math.hypot(misfit, LEAST_MISFIT) * variance_factor)


def _column_scaling(y: Floats) -> tuple[Floats, Floats]:
    """Return the root of the columns' covariance at trace 1, and the part of y that joins M0.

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
    """The centring and scaling that a Gaussian fit has learned, and the state at which it ended."""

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
        """With `raw`, the matrix is the paper's M in per unit, neither centred nor scaled."""
        self.fit = fit
        self.objective = objective
        self.equations = fit.equations
        self.supported_misfit = float(np.hypot(fit.misfit, LEAST_MISFIT))
        self._refine = refine
        self._raw_base = fit.equations.network.base_mva if raw else None
        self._five_columns = raw or objective.omega == 0
        self._turn: Floats | None = None
        self._choose_tolerances()
        if self._five_columns:
            self._row_node = self._nodes_of_rows()
            if not raw:
                self._voltage_centre, self._voltage_spread = self._expected_voltages()
        else:
            y = entries(self._matrix(fit.linear), self.start(fit.linear))
            self._turn, self._weak = _column_scaling(y)

    def _choose_tolerances(self) -> None:
        """Lay out the tolerances: three for each node's voltage,
        then two for each slack's power.
        """
        slacks = self.equations.grid.slack.node
        omega = self.objective.omega
        self._loose = np.zeros(0, np.int64)
        if omega < np.inf:
            self._loose = np.setdiff1d(self.equations.network.bus_nodes, slacks)
        self._slacks = slacks if 0 < omega < np.inf else slacks[:0]
        self._tolerance_node = np.append(self._loose.repeat(3), self._slacks.repeat(2))

    def _nodes_of_rows(self) -> Ints:
        """Return the node of each row of M: first of the non-slack injections,
        then of other buses.
        """
        injections = self.equations.injections
        injecting = injections.node[injections.non_slack]
        taken = np.append(injecting, self.equations.grid.slack.node)
        return np.append(injecting, np.setdiff1d(self.equations.network.bus_nodes, taken))

    @property
    def calibrated_lam(self) -> float | None:
        """The lam at which the fit's mean is the optimum, if there is one."""
        return None if self._five_columns else lam_of_fit(self.fit.misfit, self.fit.variance_factor)

    def start(self, linear: Linearised) -> Floats:
        """Return the x of the fit's state at this linearisation, without tolerances."""
        return np.concatenate((self.fit.state - linear.state, np.zeros(len(self._tolerance_node))))

    def problem(self, linear: Linearised, variance: Floats, start: Floats) -> Problem:
        """Return the problem at this linearisation, with these variances of its rows."""
        matrix = self._matrix(linear)
        if self._turn is not None:
            matrix = turned(matrix._replace(offset=matrix.offset - self._weak), self._turn)
        return Problem(
            equations=self.equations,
            rows=self._with_tolerances(linear) if len(self._tolerance_node) else linear.jacobian,
            target=linear.residual,
            variance=variance,
            matrix=matrix,
            tolerance_node=self._tolerance_node,
            objective=self.objective,
            start=start,
        )

    def estimate(self, state: Floats, tolerances: Floats) -> Estimate:
        """Return the estimate at a solution's state and tolerances."""
        estimate = self.equations.estimate(state, self._refine)
        if not len(self._loose):
            return estimate
        tau = np.zeros((self.equations.grid.size, 3))
        tau[self._loose] = tolerances[: 3 * len(self._loose)].reshape(-1, 3)
        voltage = estimate.voltage + tau[:, 0] + 1j * tau[:, 1]
        return estimate._replace(voltage=voltage, magnitude=estimate.magnitude + tau[:, 2])

    def _anchors(self, state: Floats) -> Complexes:
        """Return the voltages at which the power flow is linearised."""
        return anchored_voltage(self.equations.grid, state, self._refine)[1]

    def _expected_voltages(self) -> tuple[Floats, float]:
        """Return M0's voltage columns, and the fitted voltages' root-mean-square
        distance from them.
        """
        centre = self._voltage_columns(self.fit.expected_state())
        spread = np.sqrt(np.mean((self._voltage_columns(self.fit.state) - centre) ** 2))
        return centre, max(float(spread), _LEAST_VOLTAGE_SPREAD)

    def _voltage_columns(self, state: Floats) -> Floats:
        voltage = anchored_voltage(self.equations.grid, state, self._refine)[0][self._row_node]
        return np.stack((voltage.real, voltage.imag, state[2 * self._row_node + 1]), axis=1)

    def _tolerance_columns(self, node: Ints) -> tuple[Ints, Ints]:
        """Return the positions of these nodes that have tolerances,
        and the columns of their tau_Re.
        """
        loose = np.flatnonzero(np.isin(node, self._loose))
        return loose, self.equations.width + 3 * np.searchsorted(self._loose, node[loose])

    def _matrix(self, linear: Linearised) -> Matrix:
        """Return the matrix to complete: D_row^-1 (M - M0), or the raw M."""
        if self._raw_base is None:
            columns = self.equations.prior_columns
            weights = self.equations.prior_weights
            scale = self.fit.whitening
            centre = self.fit.centre
        else:
            columns = self.equations.injection_columns[:, None]
            weights = np.ones((len(columns), 1))
            scale = np.broadcast_to(np.eye(2) / self._raw_base, self.fit.whitening.shape)
            centre = np.zeros_like(self.fit.centre)
        power = np.einsum("it,itk->ik", weights, linear.state[columns])
        width = 2 * weights.shape[1]
        powers = Matrix(
            columns=columns.reshape(-1, width),
            slope=(scale[:, :, None] * weights[:, None, :, None]).reshape(-1, 2, width),
            offset=np.einsum("ijk,ik->ij", scale, power - centre),
        )
        return self._beside_voltages(powers, linear.state) if self._five_columns else powers

    def _beside_voltages(self, powers: Matrix, state: Floats) -> Matrix:
        """Put the three voltage columns before the powers.

        A row's variables are angle, magnitude, P, Q and three tolerances, where it has them.
        """
        node = self._row_node
        injections, power_variables = powers.columns.shape
        columns = (2 * node[:, None]).repeat(5 + power_variables, axis=1)
        slope = np.zeros((len(node), 5, 5 + power_variables))
        offset = np.zeros((len(node), 5))

        anchor = self._anchors(state)[node]
        change = np.stack((1j * anchor, anchor / np.abs(anchor)), axis=1)
        columns[:, 1] += 1
        slope[:, 0, :2] = change.real
        slope[:, 1, :2] = change.imag
        slope[:, 2, 1] = 1
        offset[:, :3] = self._voltage_columns(state)

        columns[:injections, 2:-3] = powers.columns
        slope[:injections, 3:, 2:-3] = powers.slope
        offset[:injections, 3:] = powers.offset

        loose, first = self._tolerance_columns(node)
        columns[loose, -3:] = first[:, None] + np.arange(3)
        slope[loose, :3, -3:] = np.eye(3)

        if self._raw_base is None:
            offset[:, :3] = (offset[:, :3] - self._voltage_centre) / self._voltage_spread
            slope[:, :3] /= self._voltage_spread
        return Matrix(columns, slope, offset)

    def _with_tolerances(self, linear: Linearised) -> SparseRows:
        """Return the Jacobian with the tolerances added to voltage rows and the
        slacks' balances.
        """
        equations = self.equations
        kind = equations.functions.quantities.kind
        terminal = equations.functions.quantities.terminal
        rows = np.flatnonzero((kind == MAGNITUDE) | (kind == ANGLE))
        rows = rows[rows >= equations.readings.start]
        loose, tau = self._tolerance_columns(terminal[rows])
        rows = rows[loose]
        is_angle = kind[rows] == ANGLE
        magnitudes = rows[~is_angle]
        angles = rows[is_angle]
        inverse = 1 / self._anchors(linear.state)[terminal[angles]]
        balances = (2 * self._slacks[:, None] + np.arange(2)).ravel()
        alpha = equations.width + 3 * len(self._loose) + np.arange(len(balances))
        base_mva = self._raw_base or equations.injections.scale
        return (
            linear.jacobian.with_entries(magnitudes, tau[~is_angle] + 2, np.ones(len(magnitudes)))
            .with_entries(angles, tau[is_angle], inverse.imag)
            .with_entries(angles, tau[is_angle] + 1, inverse.real)
            .with_entries(balances, alpha, np.full(len(alpha), base_mva))
        )
