"""The Gaussian fit's linear problem on a radial grid, in a backward and a forward sweep.

Each vertex of the tree has two unknowns x. A node's are its angle less its parent's, and its
magnitude; an injection's and a slack's are P and Q. With z = (the parent's magnitude, the class
factors), all that lies below a vertex says x = T z + t + noise of covariance W. Its rows update
that one by one, as in a Kalman filter. What they say of z goes to the parent as one row
R z + r = noise, and the rest, which is about the factors alone, to the top of the tree. Nothing
is squared before the large admittances of a short line have cancelled.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..grid.equations import Linearised
from ..linalg.arrays import Floats, Ints
from ..linalg.compiling import compiled, fields, inlined, record_type, subroutine
from ..prior.learning import Prior

INJECTION, NODE, SLACK = range(3)
VERTEX = record_type(
    fields(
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
LINK = record_type(
    fields(
        float,
        "w00 w01 w11",  # W before the updates
        "i00 i01 i10 i11",  # the inverse of the own equations' slope in x
        "l00 l01 l10 l11",  # the slope in x of the parent's balance
        "t0 t1 r",  # t before the updates, and r; all 0 between two solves
    )
    + fields(
        np.uint32,
        "first last",  # its span of updates
        "is_read",  # whether rows are in use here or below
        "slot",  # its place among the covariances that are kept
    )
)
UPDATE = record_type(
    fields(
        float,
        "slope0 slope1",  # h, of the row h x + u z
        "gain0 gain1",
        "weight root",  # one over the innovation's variance, and over its standard deviation
        "cos sin",  # of the rotation that adds it to the parent's R
        "innovation",  # at z = 0, times the weight
    )
    + fields(np.int64, "row")  # or -1 for the vertex's R
)
Record = Any  # one element of an array of those
_MOST_GAIN = 1e10  # of precision by one reading. Beyond it, W would be rounding noise


class Tree(NamedTuple):
    """The order of the sweeps."""

    vertices: np.ndarray  # a VERTEX each, leaves first
    rows: Ints  # of the readings and set points, by vertex
    first_angle: int  # the row of the first island's angle


class SweepArrays(NamedTuple):
    """What the sweeps leave for each other. The last axes are as long as z."""

    links: np.ndarray  # a LINK by vertex
    slopes: Floats  # (vertices, 3, .): T, then R
    updates: np.ndarray  # an UPDATE for each row that is applied, and each R
    # (updates, 2, .): the innovation's slope in z times its weight; and what the rotation leaves.
    innovations: Floats
    # (islands, . + 1, .): normal equations in z and their right side; then the covariance and z.
    top: Floats
    filtered: Floats  # (3, .): one vertex's T as it is updated; then u

    @classmethod
    def zeros(cls, tree: Tree, islands: int, factors: int) -> "SweepArrays":
        """Make room for a new problem, with so many class factors in each island."""
        vertices = len(tree.vertices)
        most_updates = len(tree.rows) + tree.first_angle // 2  # each node may have an R
        k = factors + 1
        return cls(
            links=np.zeros(vertices, LINK),
            slopes=np.zeros((vertices, 3, k)),
            updates=np.empty(most_updates, UPDATE),
            innovations=np.empty((most_updates, 2, k)),
            top=np.zeros((islands, k + 1, k)),
            filtered=np.empty((3, k)),
        )


class LinearProblem(NamedTuple):
    """One linear problem. Its rows are the equations', then the prior's."""

    linear: Linearised
    variance: Floats  # of the equations' rows
    prior: Prior
    scale: float = 1.0  # a factor on the prior's variances


class _Covariance(NamedTuple):
    """The upper triangle of a 2 x 2 one."""

    w00: float
    w01: float
    w11: float


@compiled
def sweep(
    tree: Tree,
    problem: LinearProblem,
    is_new: bool,
    shift: Floats,
    arrays: SweepArrays,
    solution: Floats,
    multipliers: Floats,
) -> bool:
    """Fills the last two, which come as zeros. False if a reading is too precise for this method.

    A problem that `is_new` is solved with `shift` added to its targets, unless that is empty.
    Links, slopes and top then come as zeros. Else the targets are `shift` alone.
    `multipliers` has a spare last place.
    """
    count = 0
    for island in range(len(arrays.top)):
        for c in range(arrays.top.shape[2]):
            arrays.top[island, -1, c] = 0.0
    for vertex in range(len(tree.vertices)):
        v = tree.vertices[np.uint64(vertex)]
        link = arrays.links[np.uint64(vertex)]
        if is_new:
            slopes = arrays.slopes[np.uint64(vertex)]
            if v.kind == INJECTION:
                _start_from_prior(v, problem, link, slopes)
            else:
                _start_from_balance(v, problem.linear, link, slopes)
            link.first = count
            if not _filter(v, tree.rows, problem, link, slopes, arrays):
                return False
            count = link.last
        _carry_targets(v, problem.linear, is_new, shift, link, arrays)
    for vertex in range(len(tree.vertices) - 1, -1, -1):
        v = tree.vertices[np.uint64(vertex)]
        link = arrays.links[np.uint64(vertex)]
        slopes = arrays.slopes[np.uint64(vertex)]
        if v.kind == SLACK:
            top = arrays.top[v.island]
            # Entry c of z is this far from the end of the unknowns, and of the rows, less c.
            before = (int(v.island) - len(arrays.top)) * (len(top) - 2) - 1
            if is_new:
                _invert_top(slopes[2], problem, before, top)
            _solve_top(link.r, slopes[2], problem, shift, before, top, solution, multipliers)
            angle_row = tree.first_angle + v.island
            solution[2 * v.parent] = _target(problem.linear, is_new, shift, angle_row)
            solution[2 * v.parent + 1] = top[-1, 0]
        _substitute(v, link, slopes, arrays, solution, multipliers)
    return True


@inlined
def _start_from_prior(v: Record, problem: LinearProblem, link: Record, slopes: Floats) -> None:
    """An injection's T, t and link. W is still that of its two rows."""
    linear, _, prior, scale = problem
    row = v.pair - len(linear.residual)
    i = np.uint64(row >> 1)
    link.w00 = scale * prior.variance[row]
    link.w11 = scale * prior.variance[row + 1]
    link.l00 = link.l11 = -1.0
    link.i00 = 1 / prior.whitening[i, 0, 0]
    link.i11 = 1 / prior.whitening[i, 1, 1]
    link.i10 = -prior.whitening[i, 1, 0] * link.i00 * link.i11
    link.t0 = prior.mean[i, 0] - linear.state[2 * v.number]
    link.t1 = prior.mean[i, 1] - linear.state[2 * v.number + 1]
    for factor in range(prior.basis.shape[2]):
        slopes[0, factor + 1] = prior.basis[i, 0, factor]
        slopes[1, factor + 1] = prior.basis[i, 1, factor]


@inlined
def _start_from_balance(v: Record, linear: Linearised, link: Record, slopes: Floats) -> None:
    """A node's or a slack's T and link. So far T and W hold what children add to its balance."""
    indptr, _, values = linear.jacobian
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
    for c in range(slopes.shape[1]):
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
    problem: LinearProblem,
    link: Record,
    slopes: Floats,
    arrays: SweepArrays,
) -> bool:
    """Updates one vertex by its R and its rows, and adds it to its parent's balance."""
    filtered = arrays.filtered
    parent = arrays.links[v.above]
    above = arrays.slopes[v.above]
    _, k = filtered.shape
    w = _Covariance(link.w00, link.w01, link.w11)
    w = _congruent(link.i00, link.i01, link.i10, link.i11, w)
    link.w00, link.w01, link.w11 = w
    for c in range(k):
        filtered[0, c] = slopes[0, c]
        filtered[1, c] = slopes[1, c]

    link.last = link.first
    has_r = v.kind == NODE and slopes[2, 0] != 0.0
    for place in range(int(v.first) - int(has_r), v.last):
        update = arrays.updates[link.last]
        update.row = rows[place] if place >= v.first else -1
        noise = problem.variance[update.row] if update.row >= 0 else 1.0
        if noise == np.inf:  # as most sensors of a series are at any one step
            continue
        _take_row(v, problem.linear, slopes, update, filtered)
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
        _innovate(update, filtered, arrays.innovations[link.last], above, arrays.top[v.island])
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
    """Writes the update's row as h x + u z."""
    indptr, columns, values = linear.jacobian
    _, k = filtered.shape
    row = update.row
    for c in range(k):
        filtered[2, c] = slopes[2, c] if row < 0 < c else 0.0
    update.slope0 = 0.0
    update.slope1 = slopes[2, 0] if row < 0 else 0.0
    if row >= 0:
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
    update.root = math.sqrt(update.weight)
    update.cos = 1.0
    update.sin = 0.0
    for c in range(filtered.shape[1]):
        u = filtered[2, c] + update.slope0 * filtered[0, c] + update.slope1 * filtered[1, c]
        filtered[0, c] -= update.gain0 * u
        filtered[1, c] -= update.gain1 * u
        innovation[0, c] = u * update.weight
        known = above[2, c]
        new = u * update.root
        if c == 0 and new * new > 0:
            size = math.sqrt(known * known + new * new)
            update.cos = known / size
            update.sin = new / size
        above[2, c] = update.cos * known + update.sin * new
        innovation[1, c] = update.cos * new - update.sin * known
        for d in range(1, c + 1):
            top[d, c] += innovation[1, d] * innovation[1, c]


@inlined
def _target(linear: Linearised, is_new: bool, shift: Floats, row: int) -> float:
    """That of one of the equations' rows."""
    return (linear.residual[row] if is_new else 0.0) + (shift[row] if len(shift) else 0.0)


@inlined
def _carry_targets(
    v: Record, linear: Linearised, is_new: bool, shift: Floats, link: Record, arrays: SweepArrays
) -> None:
    """Does to t and r what was done to T and R."""
    parent = arrays.links[v.above]
    right_side = arrays.top[v.island, -1]
    if v.kind != INJECTION:
        p = _target(linear, is_new, shift, v.pair) - link.t0
        q = _target(linear, is_new, shift, v.pair + 1) - link.t1
        link.t0 = link.i00 * p + link.i01 * q
        link.t1 = link.i10 * p + link.i11 * q
    elif len(shift):
        link.t0 += link.i00 * shift[v.pair]
        link.t1 += link.i10 * shift[v.pair] + link.i11 * shift[v.pair + 1]
    t0 = link.t0
    t1 = link.t1
    for place in range(link.first, link.last):
        update = arrays.updates[place]
        u = link.r if update.row < 0 else -_target(linear, is_new, shift, update.row)
        u += update.slope0 * t0 + update.slope1 * t1
        t0 -= update.gain0 * u
        t1 -= update.gain1 * u
        update.innovation = u * update.weight
        rest = update.cos * u * update.root - update.sin * parent.r
        parent.r = update.cos * parent.r + update.sin * u * update.root
        for c in range(1, len(right_side)):
            right_side[c] -= arrays.innovations[place, 1, c] * rest
    parent.t0 += link.l00 * t0 + link.l01 * t1
    parent.t1 += link.l10 * t0 + link.l11 * t1


@subroutine
def _invert_top(of_magnitude: Floats, problem: LinearProblem, before: int, top: Floats) -> None:
    """From the factors' normal equations and the slack's R to the covariance of z."""
    k = len(of_magnitude)
    for c in range(1, k):
        top[c, c] += 1 / (problem.scale * problem.prior.variance[before + c])
        for d in range(1, c):
            top[c, d] = top[d, c]
    for c in range(1, k):  # Gauss-Jordan, in place
        pivot = 1 / top[c, c]
        top[c, c] = 1.0
        for d in range(1, k):
            top[c, d] *= pivot
        for row in range(1, k):
            if row != c:
                ratio = top[row, c]
                top[row, c] = 0.0
                for d in range(1, k):
                    top[row, d] -= ratio * top[c, d]
    top[0, 0] = 1 / (of_magnitude[0] * of_magnitude[0])
    for c in range(1, k):
        total = 0.0
        for d in range(1, k):
            total -= top[c, d] * of_magnitude[d] / of_magnitude[0]
        top[0, c] = top[c, 0] = total
        top[0, 0] -= total * of_magnitude[c] / of_magnitude[0]


@subroutine
def _solve_top(
    r: float,
    of_magnitude: Floats,
    problem: LinearProblem,
    shift: Floats,
    before: int,
    top: Floats,
    solution: Floats,
    multipliers: Floats,
) -> None:
    """Turns the right side into a slack's z, and fills in the factors and their multipliers."""
    k = len(of_magnitude)
    z = top[k]
    for c in range(1, k if len(shift) else 0):
        z[c] += shift[before + c] / (problem.scale * problem.prior.variance[before + c])
    for c in range(1, k):
        for d in range(1, k):
            solution[before + c] += top[c, d] * z[d]
    for c in range(1, k):
        z[c] = solution[before + c]
        r += of_magnitude[c] * z[c]
        residual = (shift[before + c] if len(shift) else 0.0) - z[c]
        multipliers[before + c - 1] = residual / (
            problem.scale * problem.prior.variance[before + c]
        )
    z[0] = -r / of_magnitude[0]


@inlined
def _substitute(
    v: Record,
    link: Record,
    slopes: Floats,
    arrays: SweepArrays,
    solution: Floats,
    multipliers: Floats,
) -> None:
    """One vertex's x and multipliers, from its parent's."""
    z = arrays.top[v.island, -1]
    parent = 2 * v.parent
    magnitude = solution[parent + 1]
    # What the parent's balance and the vertex's rows pull x by.
    pull0 = link.l00 * multipliers[parent] + link.l10 * multipliers[parent + 1]
    pull1 = link.l01 * multipliers[parent] + link.l11 * multipliers[parent + 1]
    for place in range(int(link.last) - 1, int(link.first) - 1, -1):
        update = arrays.updates[place]
        multiplier = -update.innovation - arrays.innovations[place, 0, 0] * magnitude
        for c in range(1, len(z)):
            multiplier -= arrays.innovations[place, 0, c] * z[c]
        multiplier -= update.gain0 * pull0 + update.gain1 * pull1
        multipliers[update.row] = multiplier
        pull0 += update.slope0 * multiplier
        pull1 += update.slope1 * multiplier
    x0 = link.w00 * pull0 + link.w01 * pull1 + slopes[0, 0] * magnitude + link.t0
    x1 = link.w01 * pull0 + link.w11 * pull1 + slopes[1, 0] * magnitude + link.t1
    for c in range(1, len(z)):
        x0 += slopes[0, c] * z[c]
        x1 += slopes[1, c] * z[c]
    solution[2 * v.number] = x0 + solution[parent] if v.kind == NODE else x0
    solution[2 * v.number + 1] = x1
    multipliers[v.pair] = -link.i00 * pull0 - link.i10 * pull1
    multipliers[v.pair + 1] = -link.i01 * pull0 - link.i11 * pull1
    link.t0 = link.t1 = link.r = 0.0
