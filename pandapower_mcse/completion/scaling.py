"""The problem's rows in variables of like size, which general conic solvers need.

A short branch has an admittance of 1e7 times the loads beside it, so its end voltages would
have to be right to fifteen digits. Here each branch has variables of its own for the differences
across it, in units that carry a typical flow, and rows use those.
"""

import numpy as np
import scipy.sparse

from ..grid.admittances import Grid
from ..linalg.arrays import Floats, Ints
from ..linalg.sparse import Rows
from .native import closest_fit
from .problem import Problem, entries

_VOLTAGE = 0.01  # p.u. and radians


def _source_balances(grid: Grid) -> Ints:
    """(sources, 8) rows, which the stiff sequence of a three-phase source all dominates."""
    if grid.phases == 1:
        return np.zeros((0, 8), np.int64)
    nodes = np.column_stack((grid.nodes_at(grid.slack_sites), grid.slack.node))
    return (2 * nodes[..., None] + np.arange(2)).reshape(-1, 8)


def _orthonormal(
    rows: scipy.sparse.csr_array, target: Floats, groups: Ints
) -> tuple[scipy.sparse.csr_array, Floats]:
    """The same equations, with the nearly parallel ones of each group made orthonormal."""
    mixing = scipy.sparse.eye_array(len(target), format="lil")
    for group in groups:
        triangle = np.linalg.qr(rows[group].toarray().T)[1]
        mixing[np.ix_(group, group)] = np.linalg.inv(triangle.T)
    return mixing.tocsr() @ rows, mixing @ target


class Scaled:
    """x = size y. Exact rows: exact y = exact_target. rho = |fitted y - fitted_target|."""

    def __init__(self, problem: Problem) -> None:
        equations = problem.equations
        k, lam, delta, omega, _ = problem.objective
        voltages, count = 2 * equations.grid.size, len(problem.start)
        injections = equations.injections
        flow = injections.scale / np.sqrt(max(len(injections.non_slack), 1))
        size = np.full(count, _VOLTAGE)
        powers = slice(voltages, voltages + 2 * injections.size)
        size[powers] = injections.scale / max(len(injections.non_slack), 1)
        size[powers][injections.is_slack.repeat(2)] = flow

        row = np.arange(problem.rows.height).repeat(np.diff(problem.rows.indptr))
        column, value = problem.rows.columns, problem.rows.values
        terminal = equations.functions.quantities.terminal[row]
        own = 2 * equations.grid.terminals.at[terminal] + column % 2
        sources = _source_balances(equations.grid)
        far = (column < voltages) & (column != own) & ~np.isin(row, sources)
        low, high = np.minimum(column, own)[far], np.maximum(column, own)[far]
        pairs, pair = np.unique(low * voltages + high, return_inverse=True)
        strength = np.zeros(len(pairs) // 2)
        branch = np.unique(low // 2 * voltages + high // 2, return_inverse=True)[1]
        is_exact = problem.variance[row[far]] == 0
        np.maximum.at(strength, branch[is_exact], np.abs(value[far][is_exact]))
        difference = np.zeros(len(pairs))
        difference[pair] = np.minimum(flow / np.maximum(strength[branch], 1e-300), _VOLTAGE)
        self._size, self._count = np.append(size, difference), count
        self.width = len(self._size)

        # a x_far = a x_own + a (x_far - x_own)
        signed = np.where(column[far] > own[far], value[far], -value[far])
        at = np.append(row, row[far]), np.append(np.where(far, own, column), count + pair)
        rows = self._matrix(np.append(value, signed), *at, problem.rows.height)
        link = np.arange(len(pairs))
        at = np.tile(link, 3), np.concatenate((pairs % voltages, pairs // voltages, count + link))
        links = self._matrix(np.array([1.0, -1.0, -1.0]).repeat(len(pairs)), *at, len(pairs))

        held, target = problem.variance == 0, problem.target
        fitted = np.flatnonzero(problem.weight > 0)
        if k is None and delta is None:
            # (1) wants X = M, which repeated readings can only meet on average.
            held, target = problem.variance < np.inf, problem.rows.times(closest_fit(problem))
        if sources.size:
            rows, target = _orthonormal(rows, target, sources)
        exact = scipy.sparse.vstack((rows[np.flatnonzero(held)], links), format="csr")
        norm = np.sqrt(exact.power(2).sum(axis=1))
        live = np.flatnonzero(norm > 0)
        self.exact = scipy.sparse.diags_array(1 / norm[live]) @ exact[live]
        self.exact_target = np.append(target[held], np.zeros(len(pairs)))[live] / norm[live]
        self.fitted = scipy.sparse.diags_array(problem.weight[fitted]) @ rows[fitted]
        self.fitted_target = (problem.weight * target)[fitted]
        self.tolerances = self.of(Rows.unit(np.arange(equations.width, count)))
        norm = np.linalg.norm(entries(problem.matrix, problem.start))
        misfit = np.linalg.norm(problem.misfit(problem.start))
        # Solvers work best where the objective is a modest sum over the rows.
        self.cost = 1.0 if k is None else max(float(misfit + lam * norm**2), 1e-3) / 10

    def _matrix(
        self, value: Floats, row: Floats, column: Floats, height: int
    ) -> scipy.sparse.csr_array:
        scaled = value * self._size[column]
        matrix = scipy.sparse.csr_array((scaled, (row, column)), shape=(height, self.width))
        matrix.eliminate_zeros()
        return matrix

    def of(self, rows: Rows) -> scipy.sparse.csr_array:
        row = np.arange(rows.height).repeat(np.diff(rows.indptr))
        return self._matrix(rows.values, row, rows.columns, rows.height)

    def unscaled(self, y: Floats) -> Floats:
        return (y * self._size)[: self._count]
