"""`best_fit` of a radial grid as one compiled function, for calls that are repeated.

It takes the same steps with the same loops, and gives up wherever `best_fit` has a choice to make:
on a heavily loaded grid, and at a step that would be shortened.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..grid.configuration import Readings
from ..grid.newton import COLLAPSED, LONGEST_STEP, has_settled
from ..grid.quantities import evaluate
from ..linalg.arrays import Floats
from ..linalg.compiling import subroutine
from ..prior.learning import (
    SHAPE,
    SHAPE_ROUNDS,
    Metered,
    Prior,
    fit_to_meters,
    follow_factors,
    whiten,
)
from ..prior.tails import posterior
from .fitting import FAR, LESSONS, SURPRISING, first_errors
from .gaussian import GaussianModel
from .heavy_tails import MOST_UPDATES, NEGLIGIBLE, unsure_set_points
from .sweeps import backward, covariances, forward

# As plain constants, each would have numba compile `fit_to_meters` again.
_NO_ROUNDS: Any = np.int64(0)
_ROUNDS: Any = np.int64(SHAPE_ROUNDS)


class Found(NamedTuple):
    """The arrays of a `Fit`, which are new at each call."""

    anchor: Floats  # the state of the last linearisation, whose next three fields follow
    slopes: Floats
    residual: Floats
    value: Floats
    variance: Floats
    wide_set_points: Floats
    state: Floats
    solution: Floats
    multipliers: Floats
    spread: Floats  # their variances


def fixed_arrays(model: GaussianModel, readings: Readings) -> tuple:
    """For `fit`: all that stays while only the readings' values change, and scratch space."""
    equations, sweeps, (islands, count) = model.equations, model.sweeps, model.factors.shape
    assert sweeps is not None
    set_points, wide = model.set_point_variances(readings)
    held, (start, value, jacobian) = unsure_set_points(model, set_points), equations.at_start
    cell = np.full(len(readings.value), -1)
    cell[equations.direct] = equations.direct_cell
    stated = equations.variance(readings, set_points)
    rows = equations.readings.start, equations.target.copy(), stated, equations.least_variance, cell
    metered = Metered(*np.empty((2, len(model.ratings.island), 2)))
    scratch = np.empty((islands, count, count)), np.empty((islands, len(model.ratings.rated)))
    return (
        (sweeps.tree, sweeps.space, sweeps.sums, sweeps.row_scratch, sweeps.scratch, sweeps.joint),
        (equations.functions.arrays, np.empty((equations.grid.size, 2))),
        (*rows, *first_errors(model), start, value, jacobian.values),
        (equations.set_points.start, held, equations.held.kind[held], wide, np.empty(len(held))),
        (metered, *scratch, np.zeros(islands, SHAPE)),
    )


@subroutine
def clear(array: Floats) -> None:
    flat = array.reshape(array.size)
    for i in range(len(flat)):
        flat[i] = 0.0


@subroutine
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@subroutine
def _solve(sweeps: tuple, functions: tuple, prior: Prior, found: Found) -> float:
    """As `Fit.solve`. Returns the largest step of a voltage, which is NaN if there is no solution."""
    (tree, space, sums, scratch, _, _), (arrays, phase) = sweeps, functions
    _, _, indptr, columns, _, _, _, _ = arrays
    vertices, _ = tree
    clear(sums)
    clear(found.solution)
    clear(found.multipliers)
    problem = indptr, columns, found.slopes, found.residual, found.variance, found.anchor
    if not backward(
        tree,
        problem,
        (prior.mean, prior.basis, prior.whitening, prior.variance),
        1.0,
        space,
        scratch,
    ):
        return math.nan
    angles, of_factors = found.residual[2 * len(phase) :], prior.variance[prior.mean.size :]
    forward(vertices, angles, of_factors, 1.0, space, found.solution, found.multipliers)
    size = total = 0.0
    for j in range(len(found.state)):
        found.state[j], total = found.anchor[j] + found.solution[j], total + found.solution[j]
        if j < 2 * len(phase) and abs(found.solution[j]) > size:
            size = abs(found.solution[j])
    return size + 0 * total


@subroutine
def _take_readings(rows: tuple, readings: Readings, metered: Metered, found: Found) -> None:
    """Sets up the first linearisation, and combines what is read of each injection."""
    first, target, stated, least, cell, error, share, start, value, slopes = rows
    total, weight = (
        metered.value.reshape(metered.value.size),
        metered.variance.reshape(metered.value.size),
    )
    clear(total)
    clear(weight)
    _copy(stated, found.variance)
    for i in range(len(cell)):
        own = readings.variance[i] if readings.variance[i] > least[i] else least[i]
        target[first + i], stated[first + i] = readings.value[i], own
        off = error[i] + share[i] * abs(readings.value[i])
        found.variance[first + i] = own + off * off
        if cell[i] >= 0:
            total[cell[i]] -= readings.value[i] / own
            weight[cell[i]] += 1 / own
    for i in range(len(total)):
        total[i], weight[i] = total[i] / (weight[i] + 1e-300), 1 / weight[i]
    for r in range(len(target)):
        found.residual[r] = target[r] - value[r]
    _copy(start, found.anchor)
    _copy(slopes, found.slopes)


@subroutine
def _learn(
    spreads: tuple, learning: tuple, top: Floats, factors: Floats, first: Prior, prior: Prior
) -> bool:
    """As `learned_prior`, in place. Tells whether a class factor has given way."""
    (class_moments, fixed_moments, mixing, teaches, trust), (metered, covariance, unsure, sums) = (
        spreads,
        learning,
    )
    count, of_factors = mixing.shape[1], prior.variance[prior.mean.size :]
    for k in range(len(top)):
        for f in range(count):
            _copy(top[k, f + 1, 1 : count + 1], covariance[k, f])
    growth = follow_factors(
        mixing, first.class_size, factors, covariance, of_factors, prior.class_size, unsure
    )
    whiten(
        class_moments,
        fixed_moments,
        prior.island,
        prior.class_size,
        unsure,
        prior.whitening,
        prior.doubt,
    )
    fit_to_meters(metered, teaches, trust, factors, _ROUNDS, prior, sums)
    return growth > SURPRISING


@subroutine
def _reweight(held: tuple, found: Found) -> bool:
    """As a round of `reweighted`, for the set points. Changes nothing unless it matters."""
    (first, rows, law, _, proposed), matters = held, False
    for i in range(len(rows)):
        r = first + rows[i]
        now, spread = found.variance[r], found.spread[r] if found.spread[r] > 0 else 0.0
        multiplier = found.multipliers[r] if spread > 0 else 0.0
        wanted, mean, _ = posterior(
            law[i], now, (multiplier, 0.0, spread if spread * now < 1 else 1 / now, 0.0)
        )
        ratio = 1 + (wanted - now) * spread
        moved = abs(multiplier * (wanted - now) / ratio) * math.sqrt(
            spread * (ratio if ratio > 1 else 1.0)
        )
        matters |= not (moved <= NEGLIGIBLE and abs(math.log(ratio)) <= 4 * NEGLIGIBLE)
        found.wide_set_points[rows[i]] = mean
        proposed[i] = wanted if len(rows) == 1 else math.sqrt(wanted * now)
    for i in range(len(rows) * matters):
        found.variance[first + rows[i]] = proposed[i]
    return matters


@subroutine
def fit(
    fixed: tuple, priors: tuple, readings: Readings, start: Floats, limits: tuple, found: Found
) -> int:
    """Fills `found` and the last of the priors, and returns the iterations: 0 if it gives up."""
    (sweeps, functions, rows, held, learning), (spreads, rated, first, prior) = fixed, priors
    ((vertices, _), space, _, _, scratch, joint), (arrays, phase), (tolerance, most) = (
        sweeps,
        functions,
        limits,
    )
    (_, target, stated, _, _, _, _, _, _, _), (_, _, _, wide, _) = rows, held
    metered, _, _, sums = learning
    factors, voltages = found.solution[len(found.state) :], 2 * len(phase)
    _take_readings(rows, readings, metered, found)
    clear(factors)
    fit_to_meters(metered, spreads.teaches, spreads.trust, factors, _NO_ROUNDS, first, sums)
    _copy(first.variance, prior.variance)
    size = 0.0
    for lesson in range(LESSONS):
        size = _solve(sweeps, functions, prior if lesson else first, found)
        if not size < math.inf:
            return 0
        if not _learn(spreads, learning, space.top, factors, first, prior) and (
            lesson > 0 or rated
        ):
            break
    if size >= FAR:
        return 0
    _copy(start, found.state)
    _copy(stated, found.variance)
    _copy(wide, found.wide_set_points)

    iterations, updates, size, reweighted = 0, 0, math.inf, False
    while True:
        iterations, before = iterations + 1, size
        _copy(found.state, found.anchor)
        evaluate(arrays, found.anchor, phase, found.value, found.slopes)
        for r in range(len(target)):
            found.residual[r] = target[r] - found.value[r]
        size = _solve(sweeps, functions, prior, found)
        if not (size <= LONGEST_STEP and size <= 0.5 * before and iterations <= most):
            return 0
        if not has_settled(size, before, tolerance):
            continue
        covariances(vertices, space, scratch, joint, found.spread)
        while not reweighted and updates < MOST_UPDATES and _reweight(held, found):
            _solve(sweeps, functions, prior, found)
            covariances(vertices, space, scratch, joint, found.spread)
            updates += 1
        if reweighted or not updates:
            break
        size, reweighted = math.inf, True
    for j in range(1, voltages, 2):
        if found.state[j] < COLLAPSED:
            return 0
    return iterations if updates < MOST_UPDATES else 0
