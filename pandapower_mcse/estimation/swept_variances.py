"""The multipliers' variances on a radial grid: a second forward sweep, along the paths to the rows.

At each vertex, m is the inverse of the saddle-point matrix among these variables: z, as
`sweeps.py` has it; the part of the first two pulls on x that the vertex's own rows add; and from
`pull` on, the pulls on x, which at last become the multipliers of its own equations.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats
from ..linalg.compiling import compiled, inlined
from .sweep_arrays import INJECTION, NODE, SLACK, Record, SweepArrays, SweepOrder
from .sweeps import Block, LinearProblem, block_at


class Covariances(NamedTuple):
    """The covariances that are kept of each vertex's m, and scratch space."""

    # (slots, 4, .). For a node: the rows of its magnitude and of its balance's two multipliers.
    # For an injection: all among its rows' part of the pulls and its prior's multipliers.
    kept: Floats
    m: Floats
    weights: Floats  # of a sum of the variables,
    image: Floats  # and m times those

    @classmethod
    def empty(cls, tree: SweepOrder) -> "Covariances":
        """Make room for this tree."""
        z = tree.shared_rows.shape[1]
        size = z + 2 + tree.most_unknowns
        kept = np.empty((len(tree.vertices), 4, z + 4))
        return cls(kept, np.zeros((size, size)), *np.zeros((2, size)))


@compiled
def fill_variances(
    tree: SweepOrder,
    problem: LinearProblem,
    arrays: SweepArrays,
    covariances: Covariances,
    variances: Floats,
) -> None:
    """Fill in the variance of each row's multiplier. `variances` has a spare last place."""
    kept, m, _, _ = covariances
    pull = arrays.top.shape[2] + 2
    slot = 0
    for position in range(len(tree.vertices) - 1, -1, -1):
        v = tree.vertices[position]
        link = arrays.links[position]
        if not link.is_read:
            continue
        block = block_at(tree, arrays, position)
        top = arrays.top[v.island]
        _inherit(top, kept[arrays.links[v.above].slot], v.kind == SLACK, m)
        _turn(block, m, pull, False)
        for place in range(int(link.last) - 1, int(link.first) - 1, -1):
            variances[arrays.updates[place].row] = _add_update(block, place, arrays, covariances)
        _turn(block, m, pull, True)
        for j in range(2, len(block.columns)):
            variances[block.unknowns[j].row] = -m[pull + j, pull + j]
        if v.kind == NODE:
            _take_magnitude(link, block, pull, covariances)
        _keep(m, pull, v.kind == INJECTION, kept[slot])
        link.slot = slot
        slot += 1
    for island in range(len(arrays.top)):
        for c in range(1, pull - 2):
            row = tree.shared_rows[island, c]
            if row < len(problem.variance):
                precision = 1 / problem.variance[row]
                variances[row] = precision * (1 - precision * arrays.top[island, c, c])


@inlined
def _inherit(top: Floats, of_parent: Floats, is_slack: bool, m: Floats) -> None:
    """Start m with the multipliers of the parent's balance in the place of the first pulls."""
    z = top.shape[1]
    for a in range(z + 4):
        for b in range(a + 1):
            m[a, b] = m[b, a] = top[a, b] if a < z else 0.0
    for b in range(0 if is_slack else z + 4):
        if not z <= b < z + 2:
            m[0, b] = m[b, 0] = of_parent[0, b]
            m[z + 2, b] = m[b, z + 2] = of_parent[1, b]
            m[z + 3, b] = m[b, z + 3] = of_parent[2, b]


@inlined
def _turn(block: Block, m: Floats, pull: int, to_own: bool) -> None:
    """Map the parent's multipliers to the pulls, or with `to_own` the pulls to the vertex's own."""
    end = pull + len(block.columns)
    for a in range(end if to_own else pull + 2):
        _turn_row(block, m[a], pull, to_own)
    for a in range(pull, end):  # m stays symmetric, and its last rows are turned a second time
        for b in range(end):
            if b < pull:
                m[a, b] = m[b, a]
            elif b > a:
                upper = m[a, b]
                m[a, b] = m[b, a]
                m[b, a] = upper
        _turn_row(block, m[a], pull, to_own)


@inlined
def _turn_row(block: Block, row: Floats, pull: int, to_own: bool) -> None:
    first = row[pull]
    second = row[pull + 1]
    for j in range(len(block.columns)):
        column = block.columns[j]
        if to_own:
            itself = row[pull + j] if j >= 2 else 0.0
            row[pull + j] = -column.i0 * first - column.i1 * second - itself
        else:
            row[pull + j] = column.l0 * first + column.l1 * second


@inlined
def _of_sum(end: int, covariances: Covariances) -> float:
    """Return the variance of the sum weighted by `weights[:end]`, and fill its `image`."""
    _, m, weights, image = covariances
    variance = 0.0
    for a in range(end):
        total = 0.0
        for b in range(end):
            total += m[a, b] * weights[b]
        image[a] = total
        variance += total * weights[a]
    return variance


@inlined
def _add_update(block: Block, place: int, arrays: SweepArrays, covariances: Covariances) -> float:
    """Add an update's multiplier, times its slopes, to the pulls. Return its variance."""
    _, m, weights, image = covariances
    z = arrays.top.shape[2]
    end = z + 2 + len(block.columns)
    for c in range(z):
        weights[c] = arrays.innovations[place, 0, c]
    weights[z] = weights[z + 1] = 0.0
    for j in range(len(block.columns)):
        weights[z + 2 + j] = arrays.gains[place, 1, j]
    entry = _of_sum(end, covariances) - arrays.updates[place].weight

    added = weights
    for c in range(z):
        added[c] = 0.0
    for j in range(len(block.columns)):
        added[z + 2 + j] = arrays.gains[place, 0, j]
    added[z] = added[z + 2]
    added[z + 1] = added[z + 3]
    for a in range(z, end):
        for b in range(a + 1):
            change = added[a] * (added[b] * entry - image[b]) - image[a] * added[b]
            m[a, b] = m[b, a] = m[a, b] + change
    return -entry


@inlined
def _take_magnitude(link: Record, block: Block, pull: int, covariances: Covariances) -> None:
    """Put a node's magnitude in the place of its parent's."""
    _, m, weights, image = covariances
    for c in range(pull):
        weights[c] = block.slopes[1, c] if c < pull - 2 else 0.0
    weights[pull] = -block.columns[0].i1 * link.w00 - block.columns[1].i1 * link.w01
    weights[pull + 1] = -block.columns[0].i1 * link.w01 - block.columns[1].i1 * link.w11
    for j in range(2, len(block.columns)):
        weights[pull + j] = -block.columns[j].i1 * block.columns[j].variance
    variance = _of_sum(pull + len(block.columns), covariances)
    for j in range(len(block.columns)):
        variance -= weights[pull + j] * block.columns[j].i1
        image[pull + j] -= block.columns[j].i1
    image[0] = variance
    for a in range(pull + 2):
        m[0, a] = m[a, 0] = image[a]


@inlined
def _keep(m: Floats, pull: int, is_injection: bool, kept: Floats) -> None:
    if is_injection:
        for a in range(4):
            for b in range(4):
                kept[a, b] = m[pull - 2 + a, pull - 2 + b]
    else:
        for b in range(pull + 2):
            kept[0, b] = m[0, b]
            kept[1, b] = m[pull, b]
            kept[2, b] = m[pull + 1, b]
