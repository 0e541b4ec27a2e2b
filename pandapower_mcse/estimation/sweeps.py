"""The Gaussian fit's linear problem on a radial grid, in a backward and a forward sweep.

Each vertex of the tree has two unknowns x. A node's are its angle less its parent's, and its
magnitude; an injection's and a slack's are P and Q. With z = (the parent's magnitude, the class
factors, 1), all that lies below a vertex says x = T z + noise of covariance W. Its readings update
that one by one, as in a Kalman filter, and pass on what they say of z. Nothing is squared before
the large admittances of a short line have cancelled.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..grid.equations import Linearised
from ..linalg.arrays import Floats, Ints
from ..linalg.compiling import compiled, inlined, record
from ..prior.learning import Prior

INJECTION, NODE, SLACK = range(3)
VERTEX = np.dtype(
    record(
        np.uint32,
        "kind",
        "number",  # half the column of its x in the state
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
        "slot",  # its place among the covariances that are kept
    )
)
UPDATE = np.dtype(record(float, "gain0 gain1 slope0 slope1 weight") + record(np.int64, "row"))
Record = Any  # one element of an array of those
_MOST_GAIN = 1e10  # of precision by one reading. Beyond it, W would be rounding noise


class Tree(NamedTuple):
    """The order of the sweeps."""

    vertices: np.ndarray  # a VERTEX each, leaves first
    rows: Ints  # of the readings and set points, by vertex
    first_angle: int  # the row of the first island's angle


class Workspace(NamedTuple):
    """What the sweeps leave for each other. The last axes are as long as z."""

    links: np.ndarray  # a LINK by vertex
    slopes: Floats  # (vertices, 3, .): T; then R, with R z what rows below say of its magnitude
    updates: np.ndarray  # an UPDATE for each row that is applied, and each R
    innovations: Floats  # (updates, .), each over its variance
    top: Floats  # (islands, ., .): the normal equations at the source, then their inverse
    filtered: Floats  # (3, .): one vertex's T as it is updated; then u of its row h x + u z


class _Covariance(NamedTuple):
    """The upper triangle of a 2 x 2 one."""

    w00: float
    w01: float
    w11: float


@compiled
def sweep(
    tree: Tree,
    linear: Linearised,
    variance: Floats,
    prior: Prior,
    scale: float,
    workspace: Workspace,
    solution: Floats,
    multipliers: Floats,
) -> bool:
    """Fills the last two, with the prior's variances times `scale`. False if a reading is too
    precise for this method.

    The last two, and links, slopes and top, come as zeros. `multipliers` has a spare last place.
    """
    count = 0
    for vertex in range(len(tree.vertices)):
        v = tree.vertices[np.uint64(vertex)]
        link = workspace.links[np.uint64(vertex)]
        slopes = workspace.slopes[np.uint64(vertex)]
        if v.kind == INJECTION:
            _start_from_prior(v, linear, prior, scale, link, slopes)
        else:
            _start_from_balance(v, linear, link, slopes)
        link.first = count
        if not _filter(v, tree.rows, linear, variance, link, slopes, workspace):
            return False
        count = link.last
    for vertex in range(len(tree.vertices) - 1, -1, -1):
        v = tree.vertices[np.uint64(vertex)]
        link = workspace.links[np.uint64(vertex)]
        slopes = workspace.slopes[np.uint64(vertex)]
        if v.kind == SLACK:
            solution[2 * v.parent] = linear.residual[tree.first_angle + v.island]
            _solve_top(v, slopes, prior.variance, scale, workspace.top, solution, multipliers)
        _substitute(v, link, slopes, workspace, solution, multipliers)
    return True


@inlined
def _start_from_prior(
    v: Record, linear: Linearised, prior: Prior, scale: float, link: Record, slopes: Floats
) -> None:
    """An injection's T and link. W is still that of its two rows."""
    _, k = slopes.shape
    row = v.pair - len(linear.residual)
    i = np.uint64(row >> 1)
    link.w00 = scale * prior.variance[row]
    link.w11 = scale * prior.variance[row + 1]
    link.l00 = link.l11 = -1.0
    link.i00 = 1 / prior.whitening[i, 0, 0]
    link.i11 = 1 / prior.whitening[i, 1, 1]
    link.i10 = -prior.whitening[i, 1, 0] * link.i00 * link.i11
    for a in range(2):
        slopes[a, k - 1] = prior.mean[i, a] - linear.state[2 * v.number + a]
        for factor in range(k - 2):
            slopes[a, factor + 1] = prior.basis[i, a, factor]


@inlined
def _start_from_balance(v: Record, linear: Linearised, link: Record, slopes: Floats) -> None:
    """The same for a node or a slack. So far T and W hold what the children add to its balance."""
    indptr, _, values = linear.jacobian
    _, k = slopes.shape
    to_q = indptr[v.pair + 1] - indptr[v.pair]  # from an entry of P's row to that of Q's
    p = slopes[0, 0] + values[v.itself + 1]
    q = slopes[1, 0] + values[v.itself + to_q + 1]
    link.i00 = link.i11 = -1.0
    if v.kind == NODE:
        p_by_angle = -values[v.up]
        q_by_angle = -values[v.up + to_q]
        inverse = 1 / (p_by_angle * q - p * q_by_angle)
        link.i00 = q * inverse
        link.i01 = -p * inverse
        link.i10 = -q_by_angle * inverse
        link.i11 = p_by_angle * inverse
        p = values[v.up + 1]
        q = values[v.up + to_q + 1]
        of_parents_q = v.down + indptr[2 * v.parent + 1] - indptr[2 * v.parent]
        link.l00 = values[v.down]
        link.l01 = values[v.down + 1]
        link.l10 = values[of_parents_q]
        link.l11 = values[of_parents_q + 1]
    slopes[0, 0] = p
    slopes[1, 0] = q
    slopes[0, k - 1] -= linear.residual[v.pair]
    slopes[1, k - 1] -= linear.residual[v.pair + 1]
    for c in range(k):
        p = slopes[0, c]
        q = slopes[1, c]
        slopes[0, c] = -link.i00 * p - link.i01 * q
        slopes[1, c] = -link.i10 * p - link.i11 * q


@inlined
def _congruent(a: float, b: float, c: float, d: float, w: _Covariance) -> _Covariance:
    """[[a, b], [c, d]] W [[a, b], [c, d]]'."""
    p = a * w.w00 + b * w.w01
    q = a * w.w01 + b * w.w11
    last = (c * w.w00 + d * w.w01) * c + (c * w.w01 + d * w.w11) * d
    return _Covariance(p * a + q * b, p * c + q * d, last)


@inlined
def _filter(
    v: Record,
    rows: Ints,
    linear: Linearised,
    variance: Floats,
    link: Record,
    slopes: Floats,
    workspace: Workspace,
) -> bool:
    """Updates one vertex by its R and its rows, and adds it to its parent's balance."""
    filtered = workspace.filtered
    parent = workspace.links[v.above]
    above = workspace.slopes[v.above]
    _, k = filtered.shape
    w = _Covariance(link.w00, link.w01, link.w11)
    w = _congruent(link.i00, link.i01, link.i10, link.i11, w)
    link.w00, link.w01, link.w11 = w
    for c in range(k):
        filtered[0, c] = slopes[0, c]
        filtered[1, c] = slopes[1, c]

    link.last = link.first
    has_r = v.kind == NODE and slopes[2, 0] != 0.0
    for place in range(v.first - has_r, v.last):
        update = workspace.updates[link.last]
        update.row = rows[place] if place >= v.first else -1
        _take_row(v, linear, slopes, update, filtered)
        noise = variance[update.row] if update.row >= 0 else 1.0
        first = w.w00 * update.slope0 + w.w01 * update.slope1
        second = w.w01 * update.slope0 + w.w11 * update.slope1
        expected = update.slope0 * first + update.slope1 * second
        if not expected < _MOST_GAIN * noise:
            return False
        update.weight = 1 / (expected + noise)
        update.gain0 = first * update.weight
        update.gain1 = second * update.weight
        w = _Covariance(
            w.w00 - first * update.gain0,
            w.w01 - first * update.gain1,
            w.w11 - second * update.gain1,
        )
        _innovate(
            update, filtered, workspace.innovations[link.last], above, workspace.top[v.island]
        )
        link.last += 1
        link.is_read = 1

    for c in range(k):
        p = filtered[0, c]
        q = filtered[1, c]
        above[0, c] += link.l00 * p + link.l01 * q
        above[1, c] += link.l10 * p + link.l11 * q
    w = _congruent(link.l00, link.l01, link.l10, link.l11, w)
    parent.w00 += w.w00
    parent.w01 += w.w01
    parent.w11 += w.w11
    parent.is_read |= link.is_read
    return True


@inlined
def _take_row(
    v: Record, linear: Linearised, slopes: Floats, update: Record, filtered: Floats
) -> None:
    """Writes the update's row as h x + u z. Row -1 is the vertex's R."""
    indptr, columns, values = linear.jacobian
    _, k = filtered.shape
    row = update.row
    for c in range(k):
        filtered[2, c] = slopes[2, c] if row < 0 < c else 0.0
    update.slope0 = 0.0
    update.slope1 = slopes[2, 0] if row < 0 else 0.0
    if row >= 0:
        filtered[2, k - 1] = -linear.residual[row]
        for e in range(indptr[row], indptr[row + 1]):
            column = columns[e] - 2 * v.number
            if column == 0:
                update.slope0 += values[e]
            elif column == 1:
                update.slope1 += values[e]
            elif column & 1:  # the parent's magnitude. A turn of both angles changes no row
                filtered[2, 0] += values[e]


@inlined
def _innovate(
    update: Record, filtered: Floats, innovation: Floats, above: Floats, top: Floats
) -> None:
    """Updates T. A rotation adds the innovation to the parent's R, and the rest to the top."""
    root = math.sqrt(update.weight)
    cos = 1.0
    sin = 0.0
    for c in range(len(innovation)):
        u = filtered[2, c] + update.slope0 * filtered[0, c] + update.slope1 * filtered[1, c]
        filtered[0, c] -= update.gain0 * u
        filtered[1, c] -= update.gain1 * u
        innovation[c] = u * update.weight
        known = above[2, c]
        new = u * root
        if c == 0 and new * new > 0:
            size = math.sqrt(known * known + new * new)
            cos = known / size
            sin = new / size
        above[2, c] = cos * known + sin * new
        filtered[2, c] = rest = cos * new - sin * known
        for d in range(1, c + 1):
            top[d, c] += filtered[2, d] * rest


@inlined
def _solve_top(
    v: Record,
    slopes: Floats,
    prior_variance: Floats,
    scale: float,
    top: Floats,
    solution: Floats,
    multipliers: Floats,
) -> None:
    """Solves for a slack's z, by Gauss-Jordan in place. The last column of its top becomes -z."""
    islands, k, _ = top.shape
    normal = top[v.island]
    last = k - 1
    # Entry c of z is factor `before + c`, counted from the end of all unknowns or rows.
    before = (v.island - islands) * (k - 2) - 1
    for c in range(k):
        for d in range(c + 1):
            normal[c, d] = normal[d, c] = normal[d, c] + slopes[2, c] * slopes[2, d]
    for c in range(last):
        of_prior = 1 / (scale * prior_variance[before + c]) if c else 0.0
        pivot = 1 / (normal[c, c] + of_prior)
        normal[c, c] = 1.0
        for d in range(k):
            normal[c, d] *= pivot
        for row in range(last):
            if row != c:
                ratio = normal[row, c]
                normal[row, c] = 0.0
                for d in range(k):
                    normal[row, d] -= ratio * normal[c, d]
    for c in range(1, last):
        solution[before + c] = -normal[c, last]
        multipliers[before + c - 1] = normal[c, last] / (scale * prior_variance[before + c])
    solution[2 * v.parent + 1] = -normal[0, last]


@inlined
def _substitute(
    v: Record,
    link: Record,
    slopes: Floats,
    workspace: Workspace,
    solution: Floats,
    multipliers: Floats,
) -> None:
    """One vertex's x and multipliers, from its parent's."""
    normal = workspace.top[v.island]
    last = len(normal) - 1
    parent = 2 * v.parent
    magnitude = solution[parent + 1]
    # What the parent's balance and the vertex's rows pull x by.
    pull0 = link.l00 * multipliers[parent] + link.l10 * multipliers[parent + 1]
    pull1 = link.l01 * multipliers[parent] + link.l11 * multipliers[parent + 1]
    for place in range(link.last - 1, link.first - 1, -1):
        update = workspace.updates[place]
        innovation = workspace.innovations[place]
        multiplier = -innovation[0] * magnitude - innovation[last]
        for c in range(1, last):
            multiplier += innovation[c] * normal[c, last]
        multiplier -= update.gain0 * pull0 + update.gain1 * pull1
        multipliers[update.row] = multiplier
        pull0 += update.slope0 * multiplier
        pull1 += update.slope1 * multiplier
    x0 = link.w00 * pull0 + link.w01 * pull1 + slopes[0, 0] * magnitude + slopes[0, last]
    x1 = link.w01 * pull0 + link.w11 * pull1 + slopes[1, 0] * magnitude + slopes[1, last]
    for c in range(1, last):
        x0 -= slopes[0, c] * normal[c, last]
        x1 -= slopes[1, c] * normal[c, last]
    solution[2 * v.number] = x0 + solution[parent] if v.kind == NODE else x0
    solution[2 * v.number + 1] = x1
    multipliers[v.pair] = -link.i00 * pull0 - link.i10 * pull1
    multipliers[v.pair + 1] = -link.i01 * pull0 - link.i11 * pull1
