"""The grid without load: what is connected, its voltages, and how much power it could carry."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from ..assumptions.customers import TYPICAL_DROP
from ..linalg.arrays import Bools, Complexes, Floats, Ints
from ..linalg.compiling import compiled


def components(ends: Ints, size: int) -> Ints:
    """Return the connected component of each of `size` nodes, which these branches join."""
    links = scipy.sparse.csr_array((np.ones(len(ends)), ends.T), (size, size))
    return scipy.sparse.csgraph.connected_components(links, directed=False)[1].astype(np.int64)


@compiled
def _peel(
    matrix: "Admittances",
    transposed: Complexes,
    degree: Ints,
    diagonal: Complexes,
    voltage: Complexes,
    peeled: Ints,
    parent: Ints,
) -> int:
    """Eliminate the nodes of all dead-end branches, lists them leaves first, and count them.

    Each one's `voltage` follows from its parent's. Slacks have a `degree` that never falls to 1.
    """
    count = 0
    for first in range(len(degree)):
        node = first
        while degree[node] == 1:
            degree[node] = 0
            e = matrix.indptr[node]
            while degree[matrix.column[e]] == 0:
                e += 1
            above = matrix.column[e]
            pivot = diagonal[node]
            squared = pivot.real * pivot.real + pivot.imag * pivot.imag
            ratio = matrix.values[e] * pivot.conjugate() * (-1 / squared)
            diagonal[above] += transposed[e] * ratio
            degree[above] -= 1
            peeled[count] = node
            parent[count] = above
            voltage[node] = ratio
            count += 1
            node = above
    for i in range(count - 1, -1, -1):
        voltage[peeled[i]] *= voltage[parent[i]]
    return count


class NoLoad(NamedTuple):
    """The solution without load, and what finding it has shown of the grid."""

    voltage: Complexes
    front: Ints  # each node's place in the elimination order
    has_loops: bool


class Admittances(NamedTuple):
    """The compressed rows of an admittance matrix with a symmetric pattern."""

    indptr: Ints
    column: Ints
    values: Complexes
    is_slack: Bools

    def factorised(self) -> scipy.sparse.linalg.SuperLU:
        """Return the LU factors of the transpose, where a slack's row only states its voltage."""
        size = len(self.is_slack)
        row = np.arange(size).repeat(np.diff(self.indptr))
        fixed = np.where(self.is_slack[row], row == self.column, self.values)
        return scipy.sparse.linalg.splu(
            scipy.sparse.csc_array((fixed, self.column, self.indptr), (size, size)),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        )

    def without_load(self, slack_voltage: Complexes) -> NoLoad:
        """Solve the grid for these voltages of the slacks. Only loops need a sparse LU."""
        size = len(self.is_slack)
        row_length = self.indptr[1:] - self.indptr[:-1]
        diagonal = self.values[np.arange(size).repeat(row_length) == self.column]
        transposed = self.values[self.column.argsort(kind="stable")]
        degree = row_length - 1 + 2 * self.is_slack
        voltage = slack_voltage.copy()
        peeled, parent, front = np.empty((3, size), np.int64)
        count = _peel(self, transposed, degree, diagonal, voltage, peeled, parent)

        # Dead ends are eliminated first, then loops, then slacks.
        rank = np.where(self.is_slack, 2 * size, size).astype(np.int64, copy=False)
        has_loops = bool(count + np.count_nonzero(self.is_slack) < size)
        if has_loops:
            factors = self.factorised()
            voltage = factors.solve(slack_voltage, "T")
            rank = rank + factors.perm_c
        rank[peeled[:count]] = np.arange(count)
        front[rank.argsort(kind="stable")] = np.arange(size)
        return NoLoad(voltage, front, has_loops)


@dataclass
class Strength:
    """Gives a size to loads that have no rating."""

    admittances: Admittances
    voltage: Complexes
    level: Ints

    @cached_property
    def typical_power(self) -> Floats:
        """The power in MW at every node of each voltage level that would cause TYPICAL_DROP."""
        at_level = self.level[:, None] == np.arange(self.level.max() + 1)
        loaded = at_level & ~self.admittances.is_slack[:, None]
        current = loaded / self.voltage.conj()[:, None]
        drop = np.abs(self.admittances.factorised().solve(current, "T")).max(axis=0)
        return TYPICAL_DROP / np.where(drop > 0, drop, drop[drop > 0].min(initial=1.0))
