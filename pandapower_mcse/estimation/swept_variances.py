"""The multipliers' variances on a radial grid: a second forward sweep, along the paths to the rows.

At each vertex, m is the inverse of the saddle-point matrix among these variables: z, as
`sweeps.py` has it; from `pull` on, the two pulls on x; and last the part of those that the vertex's
own rows add.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats
from ..linalg.compiling import compiled, inlined
from .sweeps import INJECTION, NODE, SLACK, Record, SweepArrays


class Covariances(NamedTuple):
    """What is kept of each vertex's m, and scratch space."""

    # (slots, 4, .). For a node: the rows of its magnitude and of its balance's two multipliers.
    # For an injection: all among its prior's multipliers and its rows' part of the pulls.
    kept: Floats
    m: Floats
    weights: Floats  # of a sum of the variables,
    image: Floats  # and m times those

    @classmethod
    def empty(cls, vertices: int, k: int) -> "Covariances":
        """For a z of k entries."""
        return cls(
            np.empty((vertices, 4, max(k + 2, 4))), np.empty((k + 4, k + 4)), *np.zeros((2, k + 4))
        )


@compiled
def fill_variances(
    vertices: np.ndarray, arrays: SweepArrays, covariances: Covariances, variances: Floats
) -> None:
    """Fills in the variance of each row's multiplier. `variances` has a spare last place."""
    kept, m, weights, image = covariances
    pull = len(m) - 4
    slot = 0
    for vertex in range(len(vertices) - 1, -1, -1):
        v = vertices[vertex]
        link = arrays.links[vertex]
        if not link.is_read:
            continue
        _inherit(arrays.top[v.island], kept[arrays.links[v.above].slot], v.kind == SLACK, m)
        _turn(m, link.l00, link.l10, link.l01, link.l11)
        for place in range(int(link.last) - 1, int(link.first) - 1, -1):
            update = arrays.updates[place]
            variance = _of_sum(
                arrays.innovations[place, 0], update.gain0, update.gain1, covariances
            )
            variance -= update.weight
            variances[update.row] = -variance
            _add_to_pulls(update, variance, image, weights, m)
        if v.kind == NODE:  # its magnitude takes the place of the parent's
            m[0, 0] = link.w11 + _of_sum(arrays.slopes[vertex, 1], link.w01, link.w11, covariances)
            image[pull + 1] += 1
            for a in range(1, len(m)):
                m[0, a] = m[a, 0] = image[a]
        _turn(m, -link.i00, -link.i10, -link.i01, -link.i11)
        _keep(m, v.kind == INJECTION, kept[slot])
        link.slot = slot
        slot += 1


@inlined
def _inherit(top: Floats, of_parent: Floats, is_slack: bool, m: Floats) -> None:
    """Starts m with the multipliers of the parent's balance in the place of the pulls."""
    pull = len(m) - 4
    for a in range(len(m)):
        for b in range(a + 1):
            entry = top[a, b] if a < pull else 0.0
            if not is_slack and a < pull + 2 and (b == 0 or a >= pull):
                entry = of_parent[a - pull + 1, b] if a >= pull else of_parent[0, a]
            m[a, b] = m[b, a] = entry


@inlined
def _turn(m: Floats, a: float, b: float, c: float, d: float) -> None:
    """Multiplies the two pulls by [[a, b], [c, d]]."""
    pull = len(m) - 4
    for j in range(len(m)):
        first = m[pull, j]
        m[pull, j] = a * first + b * m[pull + 1, j]
        m[pull + 1, j] = c * first + d * m[pull + 1, j]
    for j in range(len(m)):
        first = m[j, pull]
        m[j, pull] = a * first + b * m[j, pull + 1]
        m[j, pull + 1] = c * first + d * m[j, pull + 1]


@inlined
def _of_sum(on_z: Floats, on_pull0: float, on_pull1: float, covariances: Covariances) -> float:
    """The variance of a sum with these weights. It fills `image`."""
    _, m, weights, image = covariances
    pull = len(m) - 4
    for a in range(pull):
        weights[a] = on_z[a]
    weights[pull] = on_pull0
    weights[pull + 1] = on_pull1
    variance = 0.0
    for a in range(len(m)):
        total = 0.0
        for b in range(pull + 2):
            total += m[a, b] * weights[b]
        image[a] = total
        if a < pull + 2:
            variance += total * weights[a]
    return variance


@inlined
def _add_to_pulls(update: Record, variance: float, image: Floats, added: Floats, m: Floats) -> None:
    """Adds an update's multiplier, times its slopes, to the pulls and to the rows' part of them."""
    pull = len(m) - 4
    for a in range(pull):
        added[a] = 0.0
    added[pull] = added[pull + 2] = update.slope0
    added[pull + 1] = added[pull + 3] = update.slope1
    for a in range(pull, len(m)):
        for b in range(a + 1):
            change = added[a] * (added[b] * variance - image[b]) - image[a] * added[b]
            m[a, b] = m[b, a] = m[a, b] + change


@inlined
def _keep(m: Floats, is_injection: bool, kept: Floats) -> None:
    pull = len(m) - 4
    if is_injection:
        for a in range(4):
            for b in range(4):
                kept[a, b] = m[pull + a, pull + b]
    else:
        for b in range(pull + 2):
            kept[0, b] = m[0, b]
            kept[1, b] = m[pull, b]
            kept[2, b] = m[pull + 1, b]
