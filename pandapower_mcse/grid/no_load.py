"""The grid without load: what is connected, its voltages, and how much power it could carry."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..linalg.arrays import Bools, Complexes, Floats, Ints
from ..linalg.compiling import compiled

TYPICAL_DROP = 0.03  # p.u., what a voltage level is taken to lose under ordinary load


@compiled
def _join(ends: Ints, root: Ints) -> None:
    """Rem's union and find. Each node ends up with the lowest that it is connected to."""
    for b in range(len(ends)):
        one, other = ends[b, 0], ends[b, 1]
        while root[one] != root[other]:
            if root[one] < root[other]:
                one, other = other, one
            above = root[one]
            root[one] = root[other]
            one = above
    for node in range(len(root)):
        root[node] = root[root[node]]


def components(ends: Ints, size: int) -> Ints:
    """By node, the lowest one that these branches connect it to. SciPy takes longer to start."""
    _join(ends, root := np.arange(size))
    return root


@compiled
def _peel(
    matrix: tuple, degree: Ints, diagonal: Complexes, voltage: Complexes, peeled: Ints, parent: Ints
) -> int:
    """Eliminates the nodes of all dead-end branches, lists them leaves first, and counts them.

    Each one's `voltage` follows from its parent's. Slacks have a `degree` that never falls to 1.
    """
    (indptr, neighbour, admittance, transposed), count = matrix, 0
    for first in range(len(degree)):
        node = first
        while degree[node] == 1:
            degree[node], e = 0, indptr[node]
            while degree[neighbour[e]] == 0:
                e += 1
            up, own = neighbour[e], diagonal[node]
            ratio = (
                admittance[e] * own.conjugate() * (-1 / (own.real * own.real + own.imag * own.imag))
            )
            diagonal[up] += transposed[e] * ratio
            degree[up] -= 1
            peeled[count], parent[count], voltage[node], node, count = (
                node,
                up,
                ratio,
                up,
                count + 1,
            )
    for i in range(count - 1, -1, -1):
        voltage[peeled[i]] *= voltage[parent[i]]
    return count


class Admittances(NamedTuple):
    """Compressed rows of a matrix with a symmetric pattern."""

    indptr: Ints
    column: Ints
    values: Complexes
    is_slack: Bools

    def factorised(self) -> scipy.sparse.linalg.SuperLU:
        """Of the transpose, with the slacks' rows saying only what their voltage is."""
        row = np.arange(size := len(self.is_slack)).repeat(np.diff(self.indptr))
        fixed = np.where(self.is_slack[row], row == self.column, self.values)
        return scipy.sparse.linalg.splu(
            scipy.sparse.csc_array((fixed, self.column, self.indptr), (size, size)),
            "MMD_AT_PLUS_A", 0.01, relax=1, panel_size=1, options={"SymmetricMode": True},
        )  # fmt: skip

    def without_load(self, slack_voltage: Complexes) -> tuple[Complexes, Ints, bool]:
        """The voltages; each node's place in the elimination; and whether there are loops."""
        size, degree = len(self.is_slack), self.indptr[1:] - self.indptr[:-1]
        diagonal = self.values[np.arange(size).repeat(degree) == self.column]
        matrix = *self[:3], self.values[self.column.argsort(kind="stable")]
        voltage, (peeled, parent, front) = slack_voltage.copy(), np.empty((3, size), np.int64)
        count = _peel(matrix, degree - 1 + 2 * self.is_slack, diagonal, voltage, peeled, parent)
        rank = size * (1 + self.is_slack.astype(np.int64))
        if has_loops := count + np.count_nonzero(self.is_slack) < size:
            factor = self.factorised()
            voltage, rank = factor.solve(slack_voltage, "T"), rank + factor.perm_c
        rank[peeled[:count]] = np.arange(count)
        front[rank.argsort(kind="stable")] = np.arange(size)
        return voltage, front, bool(has_loops)


@dataclass
class Strength:
    """Gives a size to loads that have no rating."""

    admittances: Admittances
    voltage: Complexes
    level: Ints

    @cached_property
    def typical_power(self) -> Floats:
        """By level: the MW at every node that would cause TYPICAL_DROP."""
        loaded = (
            self.level[:, None] == np.arange(self.level.max() + 1)
        ) & ~self.admittances.is_slack[:, None]
        drop = np.abs(
            self.admittances.factorised().solve(loaded / self.voltage.conj()[:, None], "T")
        ).max(axis=0)
        return TYPICAL_DROP / np.where(drop > 0, drop, drop[drop > 0].min(initial=1.0))
