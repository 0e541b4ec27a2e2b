"""Builds the completion problem: which matrix is completed, and how it is centred and scaled.

The matrix has a row for each bound port, and the five-column forms one more for each other bus.
Its columns are [Re v, Im v, |v|, P, Q]. Each voltage entry is the power flow's voltage plus a
tolerance (tau_Re, tau_Im, gamma), and the slack's power likewise (alpha_Re, alpha_Im).
"""

from typing import NamedTuple

import numpy as np

from .arrays import Complexes, Floats, Ints
from .equations import SLACK_HELD, Linearised
from .gaussian import Fit
from .grid import Grid
from .prior import expected, whitened
from .probes import ANGLE, MAGNITUDE, voltage_of
from .problem import Matrix, Objective, Problem, entries, spectrum, turned
from .sparse import Rows

_WEAKEST_COLUMN = 1e-3  # share of the variance below which a direction is not scaled down further
_LEAST_VOLTAGE_SPREAD = 1e-4
LEAST_MISFIT = 1e-6


class Estimate(NamedTuple):
    voltage: Complexes  # by node, as the completed matrix has it
    flow_voltage: Complexes  # the same without the power flow's tolerances, for the branch flows
    injection: Complexes  # by port
    magnitude: Floats  # the column |v|, which a linearised model keeps apart from `voltage`


def _voltage(grid: Grid, state: Floats, refine: bool) -> tuple[Complexes, Complexes]:
    """The node voltages, and the voltages at which they are linearised."""
    if refine:
        voltage = voltage_of(state, grid.size)
        return voltage, voltage
    angle, magnitude = state[: 2 * grid.size].reshape(-1, 2).T
    w = grid.no_load
    return w * (magnitude / np.abs(w) + 1j * (angle - np.angle(w))), w


def physical_estimate(grid: Grid, state: Floats, refine: bool) -> Estimate:
    """Of a state whose power flow has no tolerances."""
    voltage, voltages = _voltage(grid, state, refine)[0], 2 * grid.size
    return Estimate(voltage, voltage, state[voltages:].view(complex), state[1:voltages:2])


def _column_scaling(y: Floats) -> Floats:
    """The root of the columns' covariance, at trace 1. It makes R_1(y root) equal |y|^2."""
    singular, vectors = spectrum(y)
    share = singular**2 + 1e-300
    share = np.maximum(share / share.sum(), _WEAKEST_COLUMN)
    return vectors * np.sqrt(share / share.sum()) @ vectors.T


class Completion:
    """Makes the problem at any linearisation, with the preparation learned from a Gaussian fit."""

    def __init__(
        self, fit: Fit, bus_nodes: Ints, objective: Objective, raw_base: float | None, refine: bool
    ) -> None:
        """`bus_nodes` has each bus's node, or -1.

        `raw_base` is the base power of an unprepared M, and None to prepare it.
        """
        self.fit, self.objective, self._refine, self._raw_base = fit, objective, refine, raw_base
        self.equations = equations = fit.equations
        grid, ports = equations.grid, equations.ports
        self._five_columns = raw_base is not None or objective.omega == 0
        nothing: Ints = np.zeros(0, np.int64)
        self._loose = self._slacks = self._tolerance_node = nothing
        if objective.omega < np.inf:
            self._loose = np.setdiff1d(bus_nodes[bus_nodes >= 0], grid.slack.node)
            self._slacks = grid.slack.node if objective.omega > 0 else nothing
            self._tolerance_node = np.append(self._loose.repeat(3), self._slacks.repeat(2))
        self._centre = expected(fit.prior, fit.factors)
        self._turn: Floats | None = None
        if self._five_columns:
            bound = ports.node[ports.bound]
            bare = np.setdiff1d(bus_nodes[bus_nodes >= 0], np.append(bound, grid.slack.node))
            self._row_node = np.append(bound, bare)
            if raw_base is None:
                self._voltage_centre, self._voltage_spread = self._expected_voltages()
        else:
            self._turn = _column_scaling(entries(self._matrix(fit.linear), self.start(fit.linear)))

    @property
    def supported_misfit(self) -> float:
        """The misfit that the Gaussian fit leaves: what the noise in these readings explains."""
        return float(np.hypot(np.linalg.norm(self.fit.misfit()), LEAST_MISFIT))

    @property
    def calibrated_lam(self) -> float | None:
        """With this lam and k = 1, the gradient of (4) vanishes at the Gaussian fit's optimum."""
        if self._five_columns:
            return None
        return 1 / (2 * self.supported_misfit * self.fit.loosening)

    def start(self, linear: Linearised) -> Floats:
        return np.concatenate((self.fit.state - linear.state, np.zeros(len(self._tolerance_node))))

    def problem(self, linear: Linearised, variance: Floats, start: Floats) -> Problem:
        matrix = self._matrix(linear)
        if self._turn is not None:
            matrix = turned(matrix, self._turn)
        rows = self._with_tolerances(linear) if len(self._tolerance_node) else linear.rows
        pull = self.fit.pull if linear is self.fit.linear else None
        return Problem(
            self.equations, rows, linear.residual, variance, matrix,
            self._tolerance_node, self.objective, start, pull,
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
        return _voltage(self.equations.grid, state, self._refine)

    def _expected_voltages(self) -> tuple[Floats, float]:
        """M0's voltage columns, which its injections cause, and how far voltages are from them."""
        fit, equations = self.fit, self.equations
        variance = np.where(fit.variance > 0, np.inf, 0)
        variance[equations.slack_rows] = SLACK_HELD**2
        residual = fit.linear.residual.copy()
        residual[equations.slack_rows] = fit.linear.rows.times(fit.state - fit.linear.state)[
            equations.slack_rows
        ]
        prior = fit.prior._replace(mean=self._centre, basis=0 * fit.prior.basis)
        system = fit.model.system()
        target = fit.model.load(system, fit.linear._replace(residual=residual), variance, prior)
        state = fit.linear.state + system.solve(target)[0][: equations.width]
        centre = self._voltage_columns(state)
        spread = np.sqrt(np.mean((self._voltage_columns(fit.state) - centre) ** 2))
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
        columns = self.equations.bound_columns
        scale, power = self.fit.prior.whitening, linear.state[columns]
        if self._raw_base is None:
            powers = Matrix(columns, scale, whitened(scale, power - self._centre))
        else:
            scale = np.broadcast_to(np.eye(2) / self._raw_base, scale.shape)
            powers = Matrix(columns, scale, power / self._raw_base)
        return self._beside_voltages(powers, linear.state) if self._five_columns else powers

    def _beside_voltages(self, powers: Matrix, state: Floats) -> Matrix:
        """A row's variables are angle, magnitude, P, Q and three tolerances, where it has them."""
        node, ports = self._row_node, len(powers.columns)
        columns = (2 * node[:, None]).repeat(7, axis=1)
        slope, offset = np.zeros((len(node), 5, 7)), np.zeros((len(node), 5))
        anchor = self._voltage(state)[1][node]
        change = np.stack((1j * anchor, anchor / np.abs(anchor)), axis=1)
        columns[:, 1] += 1
        slope[:, 0, :2], slope[:, 1, :2], slope[:, 2, 1] = change.real, change.imag, 1
        offset[:, :3] = self._voltage_columns(state)
        columns[:ports, 2:4], slope[:ports, 3:, 2:4], offset[:ports, 3:] = powers
        loose, first = self._tolerance_columns(node)
        columns[loose, 4:], slope[loose, :3, 4:] = first[:, None] + np.arange(3), np.eye(3)
        if self._raw_base is None:
            offset[:, :3] = (offset[:, :3] - self._voltage_centre) / self._voltage_spread
            slope[:, :3] /= self._voltage_spread
        return Matrix(columns, slope, offset)

    def _with_tolerances(self, linear: Linearised) -> Rows:
        equations = self.equations
        kind, terminal = equations.functions.probes[:2]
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
            (balances, alpha, np.full(len(alpha), self._raw_base or equations.ports.scale)),
        )
        return linear.rows.with_entries(*map(np.concatenate, (row, column, value)))
