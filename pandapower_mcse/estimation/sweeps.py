"""The Gaussian fit's linear problem on a radial grid, in a backward and a forward sweep.

Each vertex of the tree has two unknowns x. A node's are its angle less its parent's, and its
magnitude; an injection's and a slack's are P and Q. With z = (the parent's magnitude, the class
factors, 1), all that lies below a vertex says x = T z + noise of covariance W. Its readings update
that one by one, as in a Kalman filter, and pass on what they say of z. Nothing is squared before the
large admittances of a short line have cancelled.

The arrays that the sweeps share, with K the length of z:

    link   (vertices, 3, K + 5)  two rows [T, W, B^-1], with B the slope in x of the vertex's own
                                 two equations; then [R, L, rows below], with R z what readings
                                 below say of a node's magnitude, and L the slope in x of the
                                 parent's balance
    steps  (rows, K + 5)         of each update: innovation over its variance, gain, slope in x,
                                 and the variance's inverse
    top    (islands, K, K)       the normal equations of the source's magnitude and the factors;
                                 after `forward`, their inverse and the negated solution
"""

import math

import numpy as np

from ..linalg.arrays import Floats, compiled, subroutine

INJECTION, NODE, SLACK = range(3)
VERTEX = np.dtype(
    [
        (name, np.uint32)
        for name in (
            "kind",
            "own",  # half the column of its x in the state
            "parent",  # a node; for a slack, the one that it feeds
            "island",
            "pair",  # the first of its own two equations: a balance, or the prior's
            "itself",  # where the Jacobian has that balance's slope in its own node,
            "up",  # in the parent,
            "down",  # and the slope of the parent's balance in this node
            "first",  # its span of the list of rows, which begins with a place for R
            "last",
        )
    ]
)
_MOST_GAIN = 1e10  # of precision by one reading. Beyond it, W would be rounding noise


@compiled
def backward(tree: tuple, problem: tuple, prior: tuple, scale: float, space: tuple) -> bool:
    """From the leaves to the sources. False if a reading is too precise for this method."""
    (vertices, rows), (indptr, columns, values, target, variance, state) = tree, problem
    (mean, basis, whitening, prior_variance), (link, steps, top, t) = prior, space
    k, one, at = top.shape[1], top.shape[1] - 1, np.uint64
    for vertex in range(len(vertices)):
        v = vertices[vertex]
        here, above, normal = link[v.own], link[v.parent], top[v.island]
        l00 = l01 = l10 = l11 = 0.0
        if v.kind == INJECTION:
            i, l00, l11 = at((v.pair - len(target)) >> 1), -1.0, -1.0
            i00, i01, i11 = 1 / whitening[i, 0, 0], 0.0, 1 / whitening[i, 1, 1]
            i10 = -whitening[i, 1, 0] * i00 * i11
            first = at(v.pair - len(target))
            s00, s01, s11 = (
                scale * prior_variance[first],
                0.0,
                scale * prior_variance[first + at(1)],
            )
            for a in range(2):
                for c in range(k - 2):
                    here[a, c + 1] = basis[i, a, c]
                here[a, one] = mean[i, a] - state[2 * v.own + a]
        else:
            below, stride = link[v.pair >> 1], indptr[v.pair + 1] - indptr[v.pair]
            b01 = below[0, 0] + values[v.itself + 1]
            b11 = below[1, 0] + values[at(v.itself + stride + 1)]
            i00, i01, i10, i11 = -1.0, 0.0, 0.0, -1.0
            if v.kind == NODE:
                b00, b10 = -values[v.up], -values[at(v.up + stride)]
                inverse = 1 / (b00 * b11 - b01 * b10)
                i00, i01, i10, i11 = b11 * inverse, -b01 * inverse, -b10 * inverse, b00 * inverse
                b01, b11 = values[v.up + 1], values[at(v.up + stride + 1)]
                second = v.down + indptr[2 * v.parent + 1] - indptr[2 * v.parent]
                l00, l01, l10, l11 = (
                    values[v.down],
                    values[v.down + 1],
                    values[second],
                    values[second + 1],
                )
            s00, s01, s11 = below[0, k], below[0, k + 1], below[1, k + 1]
            below[0, 0], below[1, 0] = b01, b11
            below[0, one] -= target[v.pair]
            below[1, one] -= target[v.pair + 1]
            for c in range(k):
                p, q = below[0, c], below[1, c]
                here[0, c], here[1, c] = -i00 * p - i01 * q, -i10 * p - i11 * q
        w00, w01, w11 = _congruent(i00, i01, i10, i11, s00, s01, s11)
        here[0, k], here[0, k + 1], here[0, k + 2], here[0, k + 3] = w00, w01, i00, i01
        here[1, k], here[1, k + 1], here[1, k + 2], here[1, k + 3] = w01, w11, i10, i11
        here[2, k], here[2, k + 1], here[2, k + 2], here[2, k + 3] = l00, l01, l10, l11
        above[2, k + 4] += here[2, k + 4] + (v.last - v.first - 1)
        for c in range(k):
            t[0, c], t[1, c] = here[0, c], here[1, c]

        for place in range(v.first + (here[2, 0] == 0.0), v.last):
            # The row is h x + u z, which t[2] turns into its innovation.
            h0, h1, noise, step = 0.0, here[2, 0], 1.0, steps[at(place)]
            for c in range(k):
                t[2, c] = here[2, c] if place == v.first and c else 0.0
            if place > v.first:
                r = rows[at(place)]
                h1, noise, t[2, one] = 0.0, variance[r], -target[r]
                for e in range(indptr[r], indptr[r + 1]):
                    if columns[e] == 2 * v.own:
                        h0 += values[e]
                    elif columns[e] == 2 * v.own + 1:
                        h1 += values[e]
                    elif columns[e] & 1:
                        t[2, 0] += values[e]
            g0, g1 = w00 * h0 + w01 * h1, w01 * h0 + w11 * h1
            if not h0 * g0 + h1 * g1 < _MOST_GAIN * noise:
                return False
            weight = 1 / (h0 * g0 + h1 * g1 + noise)
            w00, w01, w11 = w00 - g0 * g0 * weight, w01 - g0 * g1 * weight, w11 - g1 * g1 * weight
            step[k], step[k + 1], step[k + 2] = g0 * weight, g1 * weight, h0
            step[k + 3], step[k + 4] = h1, weight
            # A rotation adds the innovation to the parent's R. The rest is about the factors alone.
            root = math.sqrt(weight)
            p, q = above[2, 0], (t[2, 0] + h0 * t[0, 0] + h1 * t[1, 0]) * root
            size = math.sqrt(p * p + q * q)
            cos, sin = (p / size, q / size) if size > 0 else (1.0, 0.0)
            for c in range(k):
                u = t[2, c] + h0 * t[0, c] + h1 * t[1, c]
                step[c] = u * weight
                t[0, c] -= g0 * u * weight
                t[1, c] -= g1 * u * weight
                p, q = above[2, c], u * root
                above[2, c], t[2, c] = cos * p + sin * q, cos * q - sin * p
                for d in range(1, c + 1):
                    normal[d, c] += t[2, d] * t[2, c]

        for c in range(k):
            above[0, c] += l00 * t[0, c] + l01 * t[1, c]
            above[1, c] += l10 * t[0, c] + l11 * t[1, c]
        s00, s01, s11 = _congruent(l00, l01, l10, l11, w00, w01, w11)
        above[0, k] += s00
        above[0, k + 1] += s01
        above[1, k + 1] += s11
    return True


@subroutine
def _congruent(
    a: float, b: float, c: float, d: float, s00: float, s01: float, s11: float
) -> tuple[float, float, float]:
    """The upper triangle of [[a, b], [c, d]] S [[a, b], [c, d]]'."""
    p, q = a * s00 + b * s01, a * s01 + b * s11
    return p * a + q * b, p * c + q * d, (c * s00 + d * s01) * c + (c * s01 + d * s11) * d


@compiled
def forward(
    tree: tuple, angles: Floats, of_factors: Floats, scale: float, space: tuple,
    solution: Floats, multipliers: Floats,
) -> None:  # fmt: skip
    """From the sources to the leaves. `angles` are the steps of the sources', and `of_factors` the
    prior's variances. The last two come as zeros, `multipliers` with a spare place at its end.
    """
    (vertices, rows), (link, steps, top, _) = tree, space
    k, one, at = top.shape[1], top.shape[1] - 1, np.uint64
    for vertex in range(len(vertices) - 1, -1, -1):
        v = vertices[at(vertex)]
        here, normal = link[v.own], top[v.island]
        if v.kind == SLACK:
            first, said = v.island * (k - 2) - 1, link[v.parent, 2]
            for c in range(k):
                for d in range(c + 1):
                    normal[c, d] = normal[d, c] = normal[d, c] + said[c] * said[d]
                if 0 < c < one:
                    normal[c, c] += 1 / (scale * of_factors[first + c])
            for c in range(one):  # Gauss-Jordan, in place
                pivot, normal[c, c] = 1 / normal[c, c], 1.0
                for d in range(k):
                    normal[c, d] *= pivot
                for a in range(one):
                    if a != c:
                        ratio, normal[a, c] = normal[a, c], 0.0
                        for d in range(k):
                            normal[a, d] -= ratio * normal[c, d]
            for c in range(1, one):
                back = len(of_factors) - first - c
                solution[len(solution) - back] = -normal[c, one]
                multipliers[len(multipliers) - 1 - back] = normal[c, one] / (
                    scale * of_factors[first + c]
                )
            solution[2 * v.parent], solution[2 * v.parent + 1] = angles[v.island], -normal[0, one]

        # p is what the parent's balance and the vertex's rows pull x by.
        magnitude, a, b = (
            solution[2 * v.parent + 1],
            multipliers[2 * v.parent],
            multipliers[2 * v.parent + 1],
        )
        p0, p1 = here[2, k] * a + here[2, k + 2] * b, here[2, k + 1] * a + here[2, k + 3] * b
        for place in range(v.last - 1, v.first - (here[2, 0] != 0.0), -1):
            step = steps[at(place)]
            own = -step[0] * magnitude - step[one] - step[k] * p0 - step[k + 1] * p1
            for c in range(1, one):
                own += step[c] * normal[c, one]
            multipliers[rows[at(place)]] = own
            p0, p1 = p0 + step[k + 2] * own, p1 + step[k + 3] * own
        for j in range(2):
            x = here[j, 0] * magnitude + here[j, one] + here[j, k] * p0 + here[j, k + 1] * p1
            for c in range(1, one):
                x -= here[j, c] * normal[c, one]
            solution[2 * v.own + j] = x
            multipliers[v.pair + j] = -here[0, k + 2 + j] * p0 - here[1, k + 2 + j] * p1
        if v.kind == NODE:
            solution[2 * v.own] += solution[2 * v.parent]


@subroutine
def _turn(m: Floats, p: int, a: float, b: float, c: float, d: float) -> None:
    """The covariance m, once variables p and p + 1 are multiplied by [[a, b], [c, d]]."""
    s00, s01, s11 = _congruent(a, b, c, d, m[p, p], m[p, p + 1], m[p + 1, p + 1])
    for j in range(len(m)):
        first, second = m[p, j], m[p + 1, j]
        m[p, j] = m[j, p] = a * first + b * second
        m[p + 1, j] = m[j, p + 1] = c * first + d * second
    m[p, p], m[p, p + 1], m[p + 1, p], m[p + 1, p + 1] = s00, s01, s01, s11


@compiled
def covariances(tree: tuple, space: tuple, scratch: tuple, joint: Floats, spread: Floats) -> None:
    """A second forward sweep, along the paths to the rows: fills each one's multiplier's variance.

    m is the inverse of the saddle-point matrix among z less its 1, the pull p, and the part of p
    that the vertex's rows add. `joint` keeps it for a node's magnitude and balance, and for an
    injection's prior rows and that part.
    """
    (vertices, rows), (link, steps, top, _), (m, vectors) = tree, space, scratch
    k, p, size = top.shape[1], top.shape[1] - 1, len(m)
    for vertex in range(len(vertices) - 1, -1, -1):
        v = vertices[vertex]
        here, above = link[v.own], joint[v.parent]
        if v.kind != SLACK and v.last == v.first + 1 and here[2, k + 4] == 0.0:
            continue
        for a in range(size):
            for b in range(size):
                m[a, b] = top[v.island, a, b] if a < p and b < p else 0.0
        if v.kind != SLACK:
            for j in range(3):
                a = p + j - 1 if j else 0
                for b in range(p + 2):
                    m[a, b] = m[b, a] = above[j, b]
            _turn(m, p, here[2, k], here[2, k + 2], here[2, k + 1], here[2, k + 3])
        # Each row's multiplier, and last a node's magnitude, is a sum of those variables.
        stop = v.first - (here[2, 0] != 0.0)
        for place in range(v.last - 1, stop - (v.kind == NODE), -1):
            step = steps[place] if place > stop else here[1]
            variance = -step[k + 4] if place > stop else step[k + 1]
            for a in range(size):
                total = m[a, p] * step[k] + m[a, p + 1] * step[k + 1]
                for b in range(p):
                    total += m[a, b] * step[b]
                vectors[0, a] = total
                if a < p + 2:
                    variance += total * step[a + (a >= p)]
                if a >= p:
                    vectors[1, a] = step[k + 2 + ((a - p) & 1)]
            if place == stop:
                vectors[0, 0] = variance
                vectors[0, p + 1] += 1.0
                for a in range(size):
                    m[0, a] = m[a, 0] = vectors[0, a]
                break
            spread[rows[place]] = -variance
            for a in range(p, size):
                h = vectors[1, a]
                for b in range(a + 1):
                    change = (
                        h * (vectors[1, b] * variance - vectors[0, b])
                        - vectors[0, a] * vectors[1, b]
                    )
                    m[a, b] = m[b, a] = m[a, b] + change
        _turn(m, p, -here[0, k + 2], -here[1, k + 2], -here[0, k + 3], -here[1, k + 3])
        own = joint[v.own if v.kind == INJECTION else v.pair >> 1]
        for j in range(4):
            for b in range(p + 2):
                if v.kind != INJECTION:
                    own[j, b] = m[p + j - 1 if j else 0, b]
                elif b < 4:
                    own[j, b] = m[p + j, p + b]
