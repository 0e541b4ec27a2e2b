"""The Gaussian fit's linear problem on a radial grid, in a backward and a forward sweep.

Each vertex of the tree has two unknowns x. A node's are its angle less its parent's, and its
magnitude; an injection's and a slack's are P and Q. With z = (the parent's magnitude, the class
factors, 1), all that lies below a vertex says x = T z + noise of covariance W. Its readings update
that one by one, as in a Kalman filter, and pass on what they say of z. Nothing is squared before
the large admittances of a short line have cancelled.
"""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats
from ..linalg.compiling import compiled, record, subroutine

INJECTION, NODE, SLACK = range(3)
VERTEX = np.dtype(
    record(
        np.uint32,
        "kind",
        "own",  # half the column of its x in the state
        "parent",  # the same of the parent node; for a slack, of the node that it feeds
        "above",  # the parent's vertex. A slack stands for its node, and is above itself
        "island",
        "pair",  # the first of its own two equations: a balance, or the prior's
        "itself",  # where the Jacobian has that balance's slope in its own node,
        "up",  # in the parent,
        "down",  # and the slope of the parent's balance in this node
        "first last",  # its span in the list of rows
    )
)
LINK = np.dtype(
    record(
        float,
        "w00 w01 w11",  # W before the updates
        "i00 i01 i10 i11",  # the inverse of the own equations' slope in x
        "l00 l01 l10 l11",  # the slope in x of the parent's balance
    )
    + record(
        np.uint32,
        "first last",  # its span of updates
        "is_read",  # whether there are rows here or below
        "slot",  # its place in `joint`
    )
)
UPDATE = np.dtype(record(float, "gain0 gain1 slope0 slope1 weight") + record(np.int64, "row"))
_MOST_GAIN = 1e10  # of precision by one reading. Beyond it, W would be rounding noise


class Space(NamedTuple):
    """What the sweeps leave for each other. The last axes are as long as z."""

    links: np.ndarray  # a LINK by vertex
    slopes: (
        Floats  # (vertices, 3, .): T, then R, with R z what rows below say of a node's magnitude
    )
    updates: np.ndarray  # an UPDATE for each row that is applied, and each R
    innovations: Floats  # (updates, .), each over its variance
    top: Floats  # (islands, ., .): the normal equations at the source, then their inverse


@subroutine
def _congruent(
    a: float, b: float, c: float, d: float, s00: float, s01: float, s11: float
) -> tuple[float, float, float]:
    """The upper triangle of [[a, b], [c, d]] S [[a, b], [c, d]]'."""
    p, q = a * s00 + b * s01, a * s01 + b * s11
    return p * a + q * b, p * c + q * d, (c * s00 + d * s01) * c + (c * s01 + d * s11) * d


@compiled
def backward(
    tree: tuple, problem: tuple, prior: tuple, scale: float, space: Space, t: Floats
) -> bool:
    """From the leaves to the sources. False if a reading is too precise for this method.

    Links, slopes and top come as zeros. `t` is scratch space for T and an innovation.
    """
    (vertices, rows), (indptr, columns, values, target, variance, state) = tree, problem
    (mean, basis, whitening, prior_variance), (links, slopes, updates, innovations, top) = (
        prior,
        space,
    )
    (_, k), count, at = t.shape, 0, np.uint64
    for vertex in range(len(vertices)):
        v, link, here = vertices[at(vertex)], links[at(vertex)], slopes[at(vertex)]
        parent, above = links[v.above], slopes[v.above]
        if v.kind == INJECTION:
            first = v.pair - len(target)
            link.w00, link.w11 = scale * prior_variance[first], scale * prior_variance[first + 1]
            i, link.l00, link.l11 = at(first >> 1), -1.0, -1.0
            link.i00, link.i11 = 1 / whitening[i, 0, 0], 1 / whitening[i, 1, 1]
            link.i10 = -whitening[i, 1, 0] * link.i00 * link.i11
            for a in range(2):
                here[a, k - 1] = mean[i, a] - state[2 * v.own + a]
                for c in range(k - 2):
                    here[a, c + 1] = basis[i, a, c]
        else:
            # So far T and W hold what the children add to the balance.
            stride = indptr[v.pair + 1] - indptr[v.pair]
            p, q = here[0, 0] + values[v.itself + 1], here[1, 0] + values[v.itself + stride + 1]
            link.i00 = link.i11 = -1.0
            if v.kind == NODE:
                r, s = -values[v.up], -values[v.up + stride]
                inverse = 1 / (r * q - p * s)
                link.i00, link.i01, link.i10, link.i11 = (
                    q * inverse,
                    -p * inverse,
                    -s * inverse,
                    r * inverse,
                )
                p, q = values[v.up + 1], values[v.up + stride + 1]
                second = v.down + indptr[2 * v.parent + 1] - indptr[2 * v.parent]
                link.l00, link.l01 = values[v.down], values[v.down + 1]
                link.l10, link.l11 = values[second], values[second + 1]
            for c in range(k):
                if c:
                    p, q = here[0, c], here[1, c]
                if c == k - 1:
                    p, q = p - target[v.pair], q - target[v.pair + 1]
                here[0, c], here[1, c] = -link.i00 * p - link.i01 * q, -link.i10 * p - link.i11 * q
        w00, w01, w11 = _congruent(
            link.i00, link.i01, link.i10, link.i11, link.w00, link.w01, link.w11
        )
        link.w00, link.w01, link.w11, link.first = w00, w01, w11, count
        for c in range(k):
            t[0, c], t[1, c] = here[0, c], here[1, c]

        told = here[2, 0] if v.kind == NODE else 0.0
        for place in range(v.first - (told != 0.0), v.last):
            # The row is h x + u z, and t[2] is u.
            h0, h1, noise, update, is_row = 0.0, told, 1.0, updates[count], place >= v.first
            update.row, link.is_read = -1, 1
            for c in range(k):
                t[2, c] = 0.0 if is_row or c == 0 else here[2, c]
            if is_row:
                update.row = row = rows[place]
                h1, noise, t[2, k - 1] = 0.0, variance[row], -target[row]
                for e in range(indptr[row], indptr[row + 1]):
                    column, value = columns[e] - 2 * v.own, values[e]
                    if column == 0:
                        h0 += value
                    elif column == 1:
                        h1 += value
                    elif column & 1:
                        t[2, 0] += value
            g0, g1 = w00 * h0 + w01 * h1, w01 * h0 + w11 * h1
            expected = h0 * g0 + h1 * g1
            if not expected < _MOST_GAIN * noise:
                return False
            update.weight = weight = 1 / (expected + noise)
            update.gain0, update.gain1, update.slope0, update.slope1 = (
                g0 * weight,
                g1 * weight,
                h0,
                h1,
            )
            w00, w01, w11 = (
                w00 - g0 * update.gain0,
                w01 - g0 * update.gain1,
                w11 - g1 * update.gain1,
            )
            # A rotation adds the innovation to the parent's R. The rest is about the factors alone.
            root, cos, sin = math.sqrt(weight), 1.0, 0.0
            for c in range(k):
                u = t[2, c] + h0 * t[0, c] + h1 * t[1, c]
                t[0, c] -= update.gain0 * u
                t[1, c] -= update.gain1 * u
                innovations[count, c], p, q = u * weight, above[2, c], u * root
                if c == 0 and q * q > 0:
                    size = math.sqrt(p * p + q * q)
                    cos, sin = p / size, q / size
                above[2, c], left = cos * p + sin * q, cos * q - sin * p
                t[2, c] = left
                for d in range(1, c + 1):
                    top[v.island, d, c] += t[2, d] * left
            count += 1

        for c in range(k):
            p, q = t[0, c], t[1, c]
            above[0, c] += link.l00 * p + link.l01 * q
            above[1, c] += link.l10 * p + link.l11 * q
        w00, w01, w11 = _congruent(link.l00, link.l01, link.l10, link.l11, w00, w01, w11)
        parent.w00, parent.w01, parent.w11 = parent.w00 + w00, parent.w01 + w01, parent.w11 + w11
        link.last, parent.is_read = count, parent.is_read | link.is_read
    return True


@compiled
def forward(
    vertices: np.ndarray, angles: Floats, of_factors: Floats, scale: float, space: Space,
    solution: Floats, multipliers: Floats,
) -> None:  # fmt: skip
    """From the sources to the leaves. `angles` are the steps of the sources', and `of_factors` the
    prior's variances. The last two come as zeros, `multipliers` with a spare place at its end.
    """
    links, slopes, updates, innovations, top = space
    (_, k), at = innovations.shape, np.uint64
    one = k - 1
    for vertex in range(len(vertices) - 1, -1, -1):
        v, link, here = vertices[at(vertex)], links[at(vertex)], slopes[at(vertex)]
        normal, node = top[v.island], 2 * v.parent
        if v.kind == SLACK:
            first = (
                v.island * (k - 2) - len(of_factors) - 1
            )  # of the factors, from the arrays' ends
            for c in range(k):
                for d in range(c + 1):
                    normal[c, d] = normal[d, c] = normal[d, c] + here[2, c] * here[2, d]
            for c in range(one):  # Gauss-Jordan, in place. The last column becomes -z
                pivot = 1 / (normal[c, c] + (1 / (scale * of_factors[first + c]) if c else 0.0))
                normal[c, c] = 1.0
                for a in range(c, c + one):
                    row = a % one
                    ratio = normal[row, c]
                    normal[row, c] = a == c
                    for d in range(k):
                        normal[row, d] = (
                            normal[row, d] * pivot
                            if a == c
                            else normal[row, d] - ratio * normal[c, d]
                        )
            for c in range(1, one):
                solution[first + c] = factor = -normal[c, one]
                multipliers[first + c - 1] = -factor / (scale * of_factors[first + c])
            solution[node], solution[node + 1] = angles[v.island], -normal[0, one]

        # p is what the parent's balance and the vertex's rows pull x by.
        magnitude, active, reactive = solution[node + 1], multipliers[node], multipliers[node + 1]
        p0, p1 = link.l00 * active + link.l10 * reactive, link.l01 * active + link.l11 * reactive
        for place in range(link.last - 1, link.first - 1, -1):
            update = updates[place]
            own = innovations[place, 0] * magnitude + innovations[place, one]
            for c in range(1, one):
                own -= innovations[place, c] * normal[c, one]
            multipliers[update.row] = own = -own - update.gain0 * p0 - update.gain1 * p1
            p0, p1 = p0 + update.slope0 * own, p1 + update.slope1 * own
        x0 = link.w00 * p0 + link.w01 * p1 + (solution[node] if v.kind == NODE else 0.0)
        x1 = link.w01 * p0 + link.w11 * p1
        for c in range(k):
            z = magnitude if c == 0 else 1.0 if c == one else -normal[c, one]
            x0, x1 = x0 + here[0, c] * z, x1 + here[1, c] * z
        solution[2 * v.own], solution[2 * v.own + 1] = x0, x1
        multipliers[v.pair], multipliers[v.pair + 1] = (
            -link.i00 * p0 - link.i10 * p1,
            -link.i01 * p0 - link.i11 * p1,
        )


@subroutine
def _turn(m: Floats, p: int, a: float, b: float, c: float, d: float) -> None:
    """The covariance m, once its variables p and p + 1 are multiplied by [[a, b], [c, d]]."""
    q = p + 1
    for j in range(len(m)):
        first, second = m[p, j], m[q, j]
        m[p, j], m[q, j] = a * first + b * second, c * first + d * second
    for j in range(len(m)):
        first, second = m[j, p], m[j, q]
        m[j, p], m[j, q] = a * first + b * second, c * first + d * second


@compiled
def covariances(
    vertices: np.ndarray, space: Space, scratch: tuple, joint: Floats, spread: Floats
) -> None:
    """A second forward sweep, along the paths to the rows: fills each one's multiplier's variance.

    m is the inverse of the saddle-point matrix among z less its 1, the pull p, and the part of p
    that the vertex's rows add. `joint` keeps four rows of it: for a node's magnitude, for the
    multipliers of the own equations, and for an injection's part of p.
    """
    (links, slopes, updates, innovations, top), (m, weights, image, added) = space, scratch
    size, slot = len(m), 0
    p = size - 4
    for vertex in range(len(vertices) - 1, -1, -1):
        v, link = vertices[vertex], links[vertex]
        if not link.is_read:
            continue
        above = links[v.above].slot
        for a in range(size):
            j = a - p + 1 if a else 0
            for b in range(a + 1):
                own = top[v.island, a, b] if a < p else 0.0
                if v.kind != SLACK and a < p + 2 and (b == 0 or a >= p):
                    own = joint[above, j, b] if a >= p else joint[above, 0, a]
                m[a, b] = m[b, a] = own
        _turn(m, p, link.l00, link.l10, link.l01, link.l11)
        # Each update's multiplier, and last a node's magnitude, is a sum of those variables.
        for place in range(link.last - 1, link.first - 1 - (v.kind == NODE), -1):
            update, is_update = updates[place], place >= link.first
            for a in range(p):
                weights[a] = innovations[place, a] if is_update else slopes[vertex, 1, a]
            variance, weights[p], weights[p + 1] = (
                (-update.weight, update.gain0, update.gain1)
                if is_update
                else (link.w11, link.w01, link.w11)
            )
            for a in range(size):
                total = 0.0
                for b in range(p + 2):
                    total += m[a, b] * weights[b]
                image[a], variance = total, variance + total * weights[a]
                added[a] = 0.0 if a < p else update.slope1 if (a - p) & 1 else update.slope0
            if is_update:
                spread[update.row] = -variance
                for a in range(p, size):
                    for b in range(a + 1):
                        change = added[a] * (added[b] * variance - image[b]) - image[a] * added[b]
                        m[a, b] = m[b, a] = m[a, b] + change
            else:
                for a in range(size):
                    m[0, a] = m[a, 0] = image[a] + (a == p + 1) if a else variance
        _turn(m, p, -link.i00, -link.i10, -link.i01, -link.i11)
        link.slot, shift = slot, p * (v.kind == INJECTION)
        for j in range(4):
            for b in range(4 if shift else p + 2):
                joint[slot, j, b] = m[p + j if shift else p + j - 1 if j else 0, shift + b]
        slot += 1
