"""The problem's rows in variables of like size, which general conic solvers need.

A short branch has an admittance of 1e7 times the loads beside it, so its end voltages would
have to be right to fifteen digits. Here each branch has variables of its own for the differences
across it, in units that carry a typical flow, and rows use those.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..grid.admittances import Grid
from ..grid.three_phases import source_terminals
from ..linalg.arrays import Floats, Ints, side_by_side
from ..linalg.sparse import SparseRows
from .native import closest_fit
from .problem import Problem, entries

_VOLTAGE = 0.01  # p.u. and radians


def _source_balances(grid: Grid) -> Ints:
    """Return each three-phase source's 8 balance rows, which its large admittance dominates."""
    if grid.phases == 1:
        return np.zeros((0, 8), np.int64)
    nodes = np.column_stack((grid.nodes_at(grid.slack_sites), grid.slack.node))
    return (2 * nodes[..., None] + np.arange(2)).reshape(-1, 8)


def _orthonormal(
    rows: scipy.sparse.csr_array, target: Floats, groups: Ints
) -> tuple[scipy.sparse.csr_array, Floats]:
    """Return equivalent equations in which the nearly parallel rows of a group are orthonormal."""
    mixing = scipy.sparse.eye_array(len(target), format="lil")
    for group in groups:
        triangle = np.linalg.qr(rows[group].toarray().T)[1]
        mixing[np.ix_(group, group)] = np.linalg.inv(triangle.T)
    return mixing.tocsr() @ rows, mixing @ target


def _source_flows(problem: Problem) -> Ints:
    """Return the readings of a three-phase source's powers,
    which its stiff sequence dominates too.
    """
    equations = problem.equations
    grid = equations.grid
    if grid.phases == 1:
        return np.zeros(0, np.int64)
    of_sources = grid.terminals_at(source_terminals(grid))
    return equations.readings.start + np.flatnonzero(
        np.isin(equations.quantities.terminal, of_sources)
    )


def _less_their_projection(
    rows: scipy.sparse.csr_array, target: Floats, chosen: Ints, onto: Ints
) -> tuple[scipy.sparse.csr_array, Floats]:
    """Return equivalent equations whose `chosen` rows are orthogonal to the exact rows `onto`."""
    pick = scipy.sparse.eye_array(len(target), format="csr")
    shares = pick[chosen].T @ (rows[chosen] @ rows[onto].T) @ pick[onto]
    return rows - shares @ rows, target - shares @ target


def _variable_sizes(problem: Problem, flow: float) -> Floats:
    """Return the usual size of each entry of x, where a slack feeds in about `flow`."""
    injections = problem.equations.injections
    voltages = 2 * problem.equations.grid.size
    size = np.full(len(problem.start), _VOLTAGE)
    of_powers = size[voltages : voltages + 2 * injections.size]
    of_powers[:] = injections.scale / max(len(injections.non_slack), 1)
    of_powers[injections.is_slack.repeat(2)] = flow
    equations = problem.equations
    size[equations.first_error : equations.width] = equations.grid.model_errors.parameters.spread
    return size


class _Differences(NamedTuple):
    """The further variables, each x[high] - x[low] of an angle or magnitude across a branch."""

    low: Ints
    high: Ints
    size: Floats
    rows: SparseRows  # the problem's, in terms of them


def _differences(problem: Problem, sources: Ints, flow: float) -> _Differences:
    """Write each entry at a neighbour's voltage as a x_far = a x_near + a (x_far - x_near)."""
    equations = problem.equations
    voltages = 2 * equations.grid.size
    row = problem.rows.row_of_entry
    column = problem.rows.columns
    value = problem.rows.values
    of_errors = np.zeros(equations.grid.model_errors.size, np.int64)  # whose rows have no voltage
    terminal = np.append(equations.functions.quantities.terminal, of_errors)[row]
    near = 2 * equations.grid.terminals.at[terminal] + column % 2
    is_far = (column < voltages) & (column != near) & ~np.isin(row, sources)
    low = np.minimum(column, near)[is_far]
    high = np.maximum(column, near)[is_far]
    pairs, pair = np.unique(low * voltages + high, return_inverse=True)

    # A difference is in units that carry a typical flow through its branch.
    branch = np.unique(low // 2 * voltages + high // 2, return_inverse=True)[1]
    is_exact = problem.variance[row[is_far]] == 0
    strength = np.zeros(len(pairs) // 2)
    np.maximum.at(strength, branch[is_exact], np.abs(value[is_far][is_exact]))
    size = np.zeros(len(pairs))
    size[pair] = np.minimum(flow / np.maximum(strength[branch], 1e-300), _VOLTAGE)

    signed = np.where(column[is_far] > near[is_far], value[is_far], -value[is_far])
    at_near = problem.rows._replace(columns=np.where(is_far, near, column))
    rows = at_near.with_entries(row[is_far], len(problem.start) + pair, signed)
    return _Differences(pairs // voltages, pairs % voltages, size, rows)


def _typical_cost(problem: Problem) -> float:
    """Return the objective's usual size, since solvers work best where it is a modest sum."""
    if problem.objective.k is None:
        return 1.0
    norm = np.linalg.norm(entries(problem.matrix, problem.start))
    misfit = np.linalg.norm(problem.misfit(problem.start))
    return max(float(misfit + problem.objective.lam * norm**2), 1e-3) / 10


class Scaled:
    """The problem in scaled variables y, with x = size y.

    The exact rows are exact y = exact_target, and rho = |fitted y - fitted_target|.
    """

    def __init__(self, problem: Problem) -> None:
        equations = problem.equations
        injections = equations.injections
        flow = injections.scale / np.sqrt(max(len(injections.non_slack), 1))
        sources = _source_balances(equations.grid)
        source_flows = _source_flows(problem)
        differences = _differences(problem, np.append(sources, source_flows), flow)
        self._count = len(problem.start)
        self._size = np.append(_variable_sizes(problem, flow), differences.size)
        self.width = len(self._size)

        rows = self.of(differences.rows)
        is_exact = problem.variance == 0
        target = problem.target
        if problem.objective.k is None and problem.objective.delta is None:
            # (1) wants X = M, which repeated readings can only meet on average.
            is_exact = problem.variance < np.inf
            target = problem.rows.times(closest_fit(problem))
        if sources.size:
            rows, target = _orthonormal(rows, target, sources)
            rows, target = _less_their_projection(rows, target, source_flows, sources.ravel())
        self._set_exact(rows[np.flatnonzero(is_exact)], target[is_exact], differences)

        fitted = np.flatnonzero(problem.weight > 0)
        self.fitted = scipy.sparse.diags_array(problem.weight[fitted]) @ rows[fitted]
        self.fitted_target = (problem.weight * target)[fitted]
        self.tolerances = self.of(SparseRows.unit(np.arange(equations.width, self._count)))
        self.cost = _typical_cost(problem)

    def _set_exact(
        self, rows: scipy.sparse.csr_array, target: Floats, differences: _Differences
    ) -> None:
        """Set the exact rows and the definitions of the differences, each scaled to length 1."""
        count = len(differences.size)
        columns = side_by_side(differences.high, differences.low, self._count + np.arange(count))
        definitions = self.of(SparseRows.even(columns, np.tile([1.0, -1.0, -1.0], (count, 1))))
        exact = scipy.sparse.vstack((rows, definitions), format="csr")
        norm = np.sqrt(exact.power(2).sum(axis=1))
        live = np.flatnonzero(norm > 0)
        self.exact = scipy.sparse.diags_array(1 / norm[live]) @ exact[live]
        self.exact_target = np.append(target, np.zeros(count))[live] / norm[live]

    def of(self, rows: SparseRows) -> scipy.sparse.csr_array:
        """Convert rows in x to a matrix in y."""
        values = rows.values * self._size[rows.columns]
        cells = (rows.row_of_entry, rows.columns)
        matrix = scipy.sparse.csr_array((values, cells), shape=(rows.height, self.width))
        matrix.eliminate_zeros()
        return matrix

    def unscaled(self, y: Floats) -> Floats:
        """Return the x of this y."""
        return (y * self._size)[: self._count]
