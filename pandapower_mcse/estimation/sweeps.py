"""The Gaussian fit's linear problem on a radial grid, in a backward and a forward sweep.

Each vertex of the tree has a few unknowns x. A node's are its angle less its parent's, its
magnitude, and the model errors of the branches to its parent. An injection's and a slack's are P
and Q. With z = (the parent's magnitude, the class factors, the shared model errors), all that lies
below a vertex says x = T z + t + noise of covariance W. Its rows update that one by one, as in a
Kalman filter. What they say of z goes to the parent as one row R z + r = noise, and the rest, which
is not about that magnitude, to the top of the tree. Nothing is squared before the large admittances
of a short line have cancelled.
"""

import math
from typing import NamedTuple

import numpy as np

from ..grid.equations import Linearised
from ..linalg.arrays import Floats, Ints
from ..linalg.compiling import compiled, inlined, subroutine
from ..prior.learning import Prior
from .sweep_arrays import INJECTION, NODE, SLACK, Record, SweepArrays, SweepOrder

_MOST_GAIN = 1e10  # of precision by one reading. Beyond it, W would be rounding noise


class LinearProblem(NamedTuple):
    """A linear least-squares problem. Its rows are the equations', then the prior's."""

    linear: Linearised
    variance: Floats  # of the equations' rows
    prior: Prior
    scale: float = 1.0  # a factor on the prior's variances


class Block(NamedTuple):
    """The part of the sweeps' arrays that belongs to one vertex."""

    unknowns: np.ndarray
    columns: np.ndarray
    slopes: Floats


class _RowTargets(NamedTuple):
    """The rows' targets are the residuals, if they count, plus the shift, unless it is empty."""

    residual: Floats
    counts: bool
    shift: Floats


@inlined
def block_at(tree: SweepOrder, arrays: SweepArrays, position: int) -> Block:
    """Return the block of the vertex at this position."""
    at = np.uint64  # spares the test for negative indices
    v = tree.vertices[at(position)]
    span = slice(at(v.start), at(v.start + v.length))
    return Block(tree.unknowns[span], arrays.columns[span], arrays.slopes[at(position)])


@compiled
def sweep(
    tree: SweepOrder,
    problem: LinearProblem,
    is_new: bool,
    shift: Floats,
    arrays: SweepArrays,
    solution: Floats,
    multipliers: Floats,
) -> bool:
    """Fill `solution` and `multipliers`, which come as zeros.

    Return False if a reading is too precise for this method.

    A problem that `is_new` is solved with `shift` added to its targets, unless that is empty.
    The arrays then come as zeros. Else the targets are `shift` alone.
    `multipliers` has a spare last place.
    """
    targets = _RowTargets(problem.linear.residual, is_new, shift)
    count = 0
    for island in range(len(arrays.top)):
        for c in range(arrays.top.shape[2]):
            arrays.top[island, -1, c] = 0.0
    for position in range(len(tree.vertices)):
        v = tree.vertices[np.uint64(position)]
        link = arrays.links[np.uint64(position)]
        block = block_at(tree, arrays, position)
        parent = block_at(tree, arrays, v.above)
        if is_new:
            if v.kind == INJECTION:
                _start_from_prior(v, link, block, problem)
            else:
                _start_from_balance(v, block, problem)
            link.first = count
            if not _filter(v, link, block, tree.rows, problem, arrays):
                return False
            _add_to_parent(block, parent, arrays.links[v.above], arrays)
            arrays.links[v.above].is_read |= link.is_read
            count = link.last
        _carry_targets(v, link, block, parent, targets, arrays)
    for position in range(len(tree.vertices) - 1, -1, -1):
        v = tree.vertices[np.uint64(position)]
        link = arrays.links[np.uint64(position)]
        block = block_at(tree, arrays, position)
        if v.kind == SLACK:
            island = v.island
            top = arrays.top[island]
            rows = tree.shared_rows[island]
            if is_new:
                _invert_top(block.slopes[2], problem, rows, top)
            shared = tree.shared_columns[island]
            _solve_top(problem, targets, rows, shared, top, solution, multipliers)
            top[-1, 0] = _slack_magnitude(link.r, block.slopes[2], top[-1])
            solution[2 * v.parent] = _target(targets, tree.first_angle + island)
            solution[2 * v.parent + 1] = top[-1, 0]
        _substitute(v, link, block, arrays, solution, multipliers)
    return True


@inlined
def _start_from_prior(v: Record, link: Record, block: Block, problem: LinearProblem) -> None:
    """Set an injection's T, t, link and columns."""
    linear, _, prior, scale = problem
    row = v.pair - len(linear.residual)
    i = np.uint64(row >> 1)
    p = block.columns[0]
    q = block.columns[1]
    link.w00 = scale * prior.variance[row]
    link.w11 = scale * prior.variance[row + 1]
    p.l0 = q.l1 = -1.0
    p.i0 = 1 / prior.whitening[i, 0, 0]
    q.i1 = 1 / prior.whitening[i, 1, 1]
    p.i1 = -prior.whitening[i, 1, 0] * p.i0 * q.i1
    p.t = prior.mean[i, 0] - linear.state[2 * v.number]
    q.t = prior.mean[i, 1] - linear.state[2 * v.number + 1]
    for factor in range(prior.basis.shape[2]):
        block.slopes[0, factor + 1] = prior.basis[i, 0, factor]
        block.slopes[1, factor + 1] = prior.basis[i, 1, factor]


@inlined
def _start_from_balance(v: Record, block: Block, problem: LinearProblem) -> None:
    """Set a node's or a slack's T and columns. So far T has what children add to its balance."""
    indptr, _, values = problem.linear.jacobian
    slopes = block.slopes
    first = block.columns[0]
    second = block.columns[1]
    to_q = indptr[v.pair + 1] - indptr[v.pair]  # from an entry of P's row to that of Q's
    to_parents_q = indptr[2 * v.parent + 1] - indptr[2 * v.parent]
    p = slopes[0, 0] + values[v.itself + 1]
    q = slopes[1, 0] + values[v.itself + to_q + 1]
    first.i0 = second.i1 = -1.0
    if v.kind == NODE:
        p_by_angle = -values[v.up]
        q_by_angle = -values[v.up + to_q]
        inverse = 1 / (p_by_angle * q - p * q_by_angle)
        first.i0 = q * inverse
        second.i0 = -p * inverse
        first.i1 = -q_by_angle * inverse
        second.i1 = p_by_angle * inverse
        p = values[v.up + 1]
        q = values[v.up + to_q + 1]
        first.l0 = values[v.down]
        second.l0 = values[v.down + 1]
        first.l1 = values[v.down + to_parents_q]
        second.l1 = values[v.down + to_parents_q + 1]
    slopes[0, 0] = p
    slopes[1, 0] = q
    for c in range(slopes.shape[1]):
        p = slopes[0, c]
        q = slopes[1, c]
        slopes[0, c] = -first.i0 * p - second.i0 * q
        slopes[1, c] = -first.i1 * p - second.i1 * q
    for j in range(2, len(block.columns)):
        error = block.unknowns[j]
        column = block.columns[j]
        p = values[error.itself]
        q = values[error.itself + to_q]
        column.i0 = -first.i0 * p - second.i0 * q
        column.i1 = -first.i1 * p - second.i1 * q
        column.l0 = values[error.down]
        column.l1 = values[error.down + to_parents_q]
        column.variance = problem.variance[error.row]
        if error.shared:
            slopes[0, error.shared] += column.i0
            slopes[1, error.shared] += column.i1


@inlined
def _before_updates(link: Record, block: Block, filtered: Floats, w: Floats) -> None:
    """Write out the vertex's T and W."""
    first = block.columns[0]
    second = block.columns[1]
    p = first.i0 * link.w00 + second.i0 * link.w01
    q = first.i0 * link.w01 + second.i0 * link.w11
    w00 = p * first.i0 + q * second.i0
    w01 = p * first.i1 + q * second.i1
    w11 = (first.i1 * link.w00 + 2 * second.i1 * link.w01) * first.i1
    w11 += second.i1 * link.w11 * second.i1
    for c in range(filtered.shape[1]):
        filtered[0, c] = block.slopes[0, c]
        filtered[1, c] = block.slopes[1, c]
    for j in range(2, len(block.columns)):
        column = block.columns[j]
        w[0, j] = w[j, 0] = p = column.variance * column.i0
        w[1, j] = w[j, 1] = q = column.variance * column.i1
        w00 += p * column.i0
        w01 += p * column.i1
        w11 += q * column.i1
        for other in range(2, len(block.columns)):
            w[j, other] = column.variance if other == j else 0.0
        for c in range(filtered.shape[1]):
            filtered[j, c] = 1.0 if 0 < c == block.unknowns[j].shared else 0.0
    w[0, 0] = w00
    w[0, 1] = w[1, 0] = w01
    w[1, 1] = w11


@inlined
def _filter(
    v: Record, link: Record, block: Block, rows: Ints, problem: LinearProblem, arrays: SweepArrays
) -> bool:
    """Update one vertex by its R and its rows. False if one of them is too precise."""
    w = arrays.covariance
    size = len(block.columns)
    _before_updates(link, block, arrays.filtered, w)
    link.last = link.first
    has_r = v.kind == NODE and block.slopes[2, 0] != 0.0
    for place in range(int(v.first) - int(has_r), v.last):
        update = arrays.updates[link.last]
        update.row = rows[place] if place >= v.first else -1
        noise = problem.variance[update.row] if update.row >= 0 else 1.0
        if noise == np.inf:  # as most sensors of a series are at any one step
            continue
        slope = arrays.gains[link.last, 0]
        gain = arrays.gains[link.last, 1]
        _take_row(v, block, problem.linear, update.row, slope, arrays.filtered[-1])
        expected = 0.0
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += w[i, j] * slope[j]
            w[-1, i] = total
            expected += total * slope[i]
        if not expected < _MOST_GAIN * noise:
            return False
        update.weight = 1 / (expected + noise)
        for i in range(size):
            gain[i] = w[-1, i] * update.weight
            for j in range(i + 1):
                w[i, j] = w[j, i] = w[i, j] - gain[i] * w[-1, j]
        _innovate(v, link.last, arrays)
        link.last += 1
        link.is_read = 1
    return True


@inlined
def _add_to_parent(block: Block, parent: Block, above: Record, arrays: SweepArrays) -> None:
    """Add the vertex's updated T and W to its parent's balance."""
    filtered = arrays.filtered
    w = arrays.covariance
    w00 = w01 = w11 = 0.0
    for i in range(len(block.columns)):
        l0 = block.columns[i].l0
        l1 = block.columns[i].l1
        for c in range(filtered.shape[1]):
            parent.slopes[0, c] += l0 * filtered[i, c]
            parent.slopes[1, c] += l1 * filtered[i, c]
        p = q = 0.0
        for j in range(len(block.columns)):
            p += w[i, j] * block.columns[j].l0
            q += w[i, j] * block.columns[j].l1
        w00 += l0 * p
        w01 += l0 * q
        w11 += l1 * q
    above.w00 += w00
    above.w01 += w01
    above.w11 += w11


@inlined
def _take_row(v: Record, block: Block, linear: Linearised, row: int, h: Floats, u: Floats) -> None:
    """Write a row as h x + u z. Row -1 is the vertex's R."""
    indptr, columns, values = linear.jacobian
    for c in range(len(u)):
        u[c] = block.slopes[2, c] if row < 0 < c else 0.0
    for j in range(len(block.columns)):
        h[j] = 0.0
    if row < 0:
        h[1] = block.slopes[2, 0]
        return
    for e in range(indptr[row], indptr[row + 1]):
        # The parent's angle is left out, since a turn of both angles changes no row.
        if columns[e] == 2 * v.parent + 1:
            u[0] += values[e]
        for j in range(len(block.columns)):
            if columns[e] == block.unknowns[j].column:
                h[j] += values[e]


@inlined
def _innovate(v: Record, place: int, arrays: SweepArrays) -> None:
    """Update T. A rotation adds the innovation to the parent's R, and the rest to the top."""
    update = arrays.updates[place]
    gains = arrays.gains[place]
    innovation = arrays.innovations[place]
    above = arrays.slopes[v.above, 2]
    top = arrays.top[v.island]
    filtered = arrays.filtered
    update.root = math.sqrt(update.weight)
    update.cos = 1.0
    update.sin = 0.0
    for c in range(filtered.shape[1]):
        u = filtered[-1, c]
        for j in range(v.length):
            u += gains[0, j] * filtered[j, c]
        for j in range(v.length):
            filtered[j, c] -= gains[1, j] * u
        innovation[0, c] = u * update.weight
        known = above[c]
        new = u * update.root
        if c == 0 and new * new > 0:
            size = math.sqrt(known * known + new * new)
            update.cos = known / size
            update.sin = new / size
        above[c] = update.cos * known + update.sin * new
        innovation[1, c] = update.cos * new - update.sin * known
        for d in range(1, c + 1):
            top[d, c] += innovation[1, d] * innovation[1, c]


@inlined
def _target(targets: _RowTargets, row: int) -> float:
    """Return the target of any row. The residuals of the prior's rows are in T and t already."""
    residual, counts, shift = targets
    stated = residual[row] if counts and row < len(residual) else 0.0
    return stated + (shift[row] if len(shift) else 0.0)


@inlined
def _carry_targets(
    v: Record, link: Record, block: Block, parent: Block, targets: _RowTargets, arrays: SweepArrays
) -> None:
    """Do to t and r what was done to T and R."""
    above = arrays.links[v.above]
    right_side = arrays.top[v.island, -1]
    size = len(block.columns)
    first = block.columns[0]
    second = block.columns[1]
    p = _target(targets, v.pair)
    q = _target(targets, v.pair + 1)
    if v.kind != INJECTION:  # so far t has what the children add to the balance
        p -= first.t
        q -= second.t
        first.t = second.t = 0.0
    first.t += first.i0 * p + second.i0 * q
    second.t += first.i1 * p + second.i1 * q
    t = arrays.covariance[-1]
    for j in range(2, size):
        column = block.columns[j]
        t[j] = column.t = _target(targets, block.unknowns[j].row)
        first.t += column.i0 * column.t
        second.t += column.i1 * column.t
    t[0] = first.t
    t[1] = second.t
    for place in range(link.first, link.last):
        update = arrays.updates[place]
        u = link.r if update.row < 0 else -_target(targets, update.row)
        for j in range(size):
            u += arrays.gains[place, 0, j] * t[j]
        for j in range(size):
            t[j] -= arrays.gains[place, 1, j] * u
        update.innovation = u * update.weight
        rest = update.cos * u * update.root - update.sin * above.r
        above.r = update.cos * above.r + update.sin * u * update.root
        for c in range(1, len(right_side)):
            right_side[c] -= arrays.innovations[place, 1, c] * rest
    for j in range(size):
        parent.columns[0].t += block.columns[j].l0 * t[j]
        parent.columns[1].t += block.columns[j].l1 * t[j]


@inlined
def _variance(problem: LinearProblem, row: int) -> float:
    """Return the variance of any row."""
    of_prior = row - len(problem.variance)
    if of_prior < 0:
        return problem.variance[row]
    return problem.scale * problem.prior.variance[of_prior]


@subroutine
def _invert_top(of_magnitude: Floats, problem: LinearProblem, rows: Ints, top: Floats) -> None:
    """Compute the covariance of z from the normal equations,
    the prior's `rows` and the slack's R.
    """
    k = len(of_magnitude)
    for c in range(1, k):
        top[c, c] += 1 / _variance(problem, rows[c])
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
    problem: LinearProblem,
    targets: _RowTargets,
    rows: Ints,
    columns: Ints,
    top: Floats,
    solution: Floats,
    multipliers: Floats,
) -> None:
    """Turn the right side into the shared entries of z, and fill in them and their multipliers."""
    k = len(rows)
    z = top[k]
    for c in range(1, k):
        z[c] += _target(targets, rows[c]) / _variance(problem, rows[c])
    for c in range(1, k):
        for d in range(1, k):
            solution[columns[c]] += top[c, d] * z[d]
    for c in range(1, k):
        z[c] = solution[columns[c]]
        multipliers[rows[c]] = (_target(targets, rows[c]) - z[c]) / _variance(problem, rows[c])


@inlined
def _slack_magnitude(r: float, of_magnitude: Floats, z: Floats) -> float:
    """Solve a slack's R z + r = 0 for the first entry of z."""
    for c in range(1, len(z)):
        r += of_magnitude[c] * z[c]
    return -r / of_magnitude[0]


@inlined
def _substitute(
    v: Record,
    link: Record,
    block: Block,
    arrays: SweepArrays,
    solution: Floats,
    multipliers: Floats,
) -> None:
    """Compute one vertex's x and multipliers from its parent's."""
    z = arrays.top[v.island, -1]
    size = len(block.columns)
    parent = 2 * v.parent
    magnitude = solution[parent + 1]
    pull = arrays.covariance[-1]  # what the parent's balance and the vertex's rows pull x by
    for j in range(size):
        pull[j] = (
            block.columns[j].l0 * multipliers[parent]
            + block.columns[j].l1 * multipliers[parent + 1]
        )
    for place in range(int(link.last) - 1, int(link.first) - 1, -1):
        update = arrays.updates[place]
        multiplier = -update.innovation - arrays.innovations[place, 0, 0] * magnitude
        for c in range(1, len(z)):
            multiplier -= arrays.innovations[place, 0, c] * z[c]
        for j in range(size):
            multiplier -= arrays.gains[place, 1, j] * pull[j]
        multipliers[update.row] = multiplier
        for j in range(size):
            pull[j] += arrays.gains[place, 0, j] * multiplier

    # The noise in the own equations is their covariance times their multipliers, negated.
    first = block.columns[0]
    second = block.columns[1]
    multipliers[v.pair] = of_p = -first.i0 * pull[0] - first.i1 * pull[1]
    multipliers[v.pair + 1] = of_q = -second.i0 * pull[0] - second.i1 * pull[1]
    p = -link.w00 * of_p - link.w01 * of_q
    q = -link.w01 * of_p - link.w11 * of_q
    x0 = first.i0 * p + second.i0 * q + block.slopes[0, 0] * magnitude + first.t
    x1 = first.i1 * p + second.i1 * q + block.slopes[1, 0] * magnitude + second.t
    for c in range(1, len(z)):
        x0 += block.slopes[0, c] * z[c]
        x1 += block.slopes[1, c] * z[c]
    for j in range(2, size):
        error = block.unknowns[j]
        column = block.columns[j]
        multipliers[error.row] = of_error = -column.i0 * pull[0] - column.i1 * pull[1] - pull[j]
        noise = -column.variance * of_error
        solution[error.column] = noise + column.t + (z[error.shared] if error.shared else 0.0)
        x0 += column.i0 * noise
        x1 += column.i1 * noise
    solution[2 * v.number] = x0 + solution[parent] if v.kind == NODE else x0
    solution[2 * v.number + 1] = x1
    first.t = second.t = link.r = 0.0
