"""`best_fit` of a radial grid as one compiled function, for calls that are repeated.

It takes the same steps with the same loops, and gives up wherever `best_fit` has a choice to make:
on a heavily loaded grid, and at a step that would be shortened.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..grid.configuration import Readings
from ..grid.newton import COLLAPSED, LONGEST_STEP, has_settled
from ..grid.quantities import Functions, evaluate
from ..linalg.arrays import Floats, Ints
from ..linalg.compiling import subroutine
from ..prior.learning import (
    SHAPE,
    SHAPE_ROUNDS,
    Metered,
    Prior,
    Spreads,
    fit_to_meters,
    follow_factors,
    whiten,
)
from ..prior.tails import posterior
from .fitting import FAR, LESSONS, SURPRISING, first_errors
from .gaussian import GaussianModel
from .heavy_tails import MOST_UPDATES, NEGLIGIBLE, unsure_set_points
from .radial import Sweeps
from .sweeps import Space, backward, covariances, forward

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
    wide_set_point_variance: Floats
    state: Floats
    solution: Floats
    multipliers: Floats
    spread: Floats  # their variances


class _Solver(NamedTuple):
    """The Jacobian's pattern, and the arrays of the model's `Sweeps`."""

    indptr: Ints
    columns: Ints
    nodes: int
    vertices: np.ndarray
    rows: Ints
    space: Space
    sums: Floats
    row_scratch: Floats
    scratch: tuple
    joint: Floats


class _Setup(NamedTuple):
    """Of the first linearisation."""

    first: int  # the first reading's row
    target: Floats  # by row, and so is the next; the readings' part changes
    stated: Floats
    least: (
        Floats  # by reading: its least variance, its place in `Metered` or -1, and `first_errors`
    )
    cell: Ints
    error: Floats
    share: Floats
    state: Floats
    value: Floats
    slopes: Floats


class _Held(NamedTuple):
    """The set points that are reweighted."""

    first: int  # the first set point's row
    which: Ints
    law: Ints
    wide: Floats  # of all set points, before any evidence
    proposed: Floats


class _Learning(NamedTuple):
    """Scratch space."""

    metered: Metered
    covariance: Floats
    unsure: Floats
    shapes: np.ndarray


class Fixed(NamedTuple):
    """All that stays while only the readings' values change."""

    solver: _Solver
    functions: Functions
    phase: Floats
    setup: _Setup
    held: _Held
    learning: _Learning

    @classmethod
    def of(cls, model: GaussianModel, sweeps: Sweeps, readings: Readings) -> "Fixed":
        equations, (islands, count), ratings = model.equations, model.factors.shape, model.ratings
        set_points, wide = model.set_point_variances(readings)
        held, (state, value, jacobian) = unsure_set_points(model, set_points), equations.at_start
        cell, law = np.full(len(readings.value), -1), equations.set_point_list.kind[held]
        cell[equations.direct.reading] = equations.direct.cell
        solver = _Solver(
            *jacobian[:2], equations.grid.size, *sweeps.tree,
            sweeps.space, sweeps.sums, sweeps.row_scratch, sweeps.scratch, sweeps.joint,
        )  # fmt: skip
        setup = _Setup(
            equations.readings.start, equations.target.copy(),
            equations.variance(readings, set_points), equations.least_variance, cell,
            *first_errors(model), state, value, jacobian.values,
        )  # fmt: skip
        learning = _Learning(
            Metered(*np.empty((2, len(ratings.island), 2))), np.empty((islands, count, count)),
            np.empty((islands, len(ratings.rated))), np.zeros(islands, SHAPE),
        )  # fmt: skip
        return cls(
            solver, equations.functions.arrays, np.empty((equations.grid.size, 2)), setup,
            _Held(equations.set_points.start, held, law, wide, np.empty(len(held))), learning,
        )  # fmt: skip


class Priors(NamedTuple):
    spreads: Spreads
    all_rated: bool
    first: Prior  # from the ratings. Its variances are scratch space


@subroutine
def clear(array: Floats) -> None:
    for i in range(len(array)):
        array[i] = 0.0


@subroutine
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@subroutine
def linear_problem(solver: _Solver, found: Found) -> tuple:
    """As `backward` and `conditions` take it."""
    return solver.indptr, solver.columns, found.slopes, found.residual, found.variance, found.anchor


@subroutine
def _solve(solver: _Solver, prior: Prior, found: Found) -> float:
    """As `Fit.solve`. Returns the largest step of a voltage, or NaN if there is no solution."""
    clear(solver.sums)
    clear(found.solution)
    clear(found.multipliers)
    problem = linear_problem(solver, found)
    tree, expected = (
        (solver.vertices, solver.rows),
        (prior.mean, prior.basis, prior.whitening, prior.variance),
    )
    if not backward(tree, problem, expected, 1.0, solver.space, solver.row_scratch):
        return math.nan
    angles, of_factors = found.residual[2 * solver.nodes :], prior.variance[prior.mean.size :]
    forward(
        solver.vertices, angles, of_factors, 1.0, solver.space, found.solution, found.multipliers
    )
    size = total = 0.0
    for j in range(len(found.state)):
        found.state[j], total = found.anchor[j] + found.solution[j], total + found.solution[j]
        if j < 2 * solver.nodes and abs(found.solution[j]) > size:
            size = abs(found.solution[j])
    return size if math.isfinite(total) else math.nan


@subroutine
def _take_readings(setup: _Setup, readings: Readings, metered: Metered, found: Found) -> None:
    """Sets up the first linearisation, and combines what is read of each injection."""
    total, weight = metered.value, metered.variance
    for i in range(len(total)):
        total[i, 0] = total[i, 1] = weight[i, 0] = weight[i, 1] = 0.0
    _copy(setup.stated, found.variance)
    for i in range(len(setup.cell)):
        value, variance, row, cell = (
            readings.value[i],
            readings.variance[i],
            setup.first + i,
            setup.cell[i],
        )
        variance = variance if variance > setup.least[i] else setup.least[i]
        error = setup.error[i] + setup.share[i] * abs(value)
        setup.target[row], setup.stated[row], found.variance[row] = (
            value,
            variance,
            variance + error * error,
        )
        if cell >= 0:
            total[cell >> 1, cell & 1] -= value / variance
            weight[cell >> 1, cell & 1] += 1 / variance
    for i in range(len(total)):
        for j in range(2):
            total[i, j], weight[i, j] = (
                (total[i, j] / weight[i, j], 1 / weight[i, j]) if weight[i, j] else (0.0, math.inf)
            )
    for r in range(len(setup.target)):
        found.residual[r] = setup.target[r] - setup.value[r]
    _copy(setup.state, found.anchor)
    _copy(setup.slopes, found.slopes)


@subroutine
def _learn(priors: Priors, learning: _Learning, top: Floats, factors: Floats, prior: Prior) -> bool:
    """As `learned_prior`, in place. Tells whether a class factor has given way."""
    class_moments, fixed_moments, mixing, teaches, trust = priors.spreads
    metered, covariance, unsure, shapes = learning
    (_, count), size, variance = mixing.shape, prior.class_size, prior.variance[prior.mean.size :]
    for k in range(len(top)):
        for f in range(count):
            _copy(top[k, f + 1, 1 : count + 1], covariance[k, f])
    growth = follow_factors(
        mixing, priors.first.class_size, factors, covariance, variance, size, unsure
    )
    whiten(class_moments, fixed_moments, prior.island, size, unsure, prior.whitening, prior.doubt)
    fit_to_meters(metered, teaches, trust, factors, _ROUNDS, prior, shapes)
    return growth > SURPRISING


@subroutine
def _reweight(held: _Held, found: Found) -> bool:
    """As a round of `reweighted`, for the set points. Changes nothing unless it matters."""
    matters, count = False, len(held.which)
    for i in range(count):
        r = held.first + held.which[i]
        now, spread = found.variance[r], found.spread[r] if found.spread[r] > 0 else 0.0
        multiplier = found.multipliers[r] if spread > 0 else 0.0
        rows = multiplier, 0.0, spread if spread * now < 1 else 1 / now, 0.0
        wanted, found.wide_set_point_variance[held.which[i]], _ = posterior(held.law[i], now, rows)
        ratio = 1 + (wanted - now) * spread
        moved = abs(multiplier * (wanted - now) / ratio) * math.sqrt(
            spread * ratio if ratio > 1 else spread
        )
        matters |= not (moved <= NEGLIGIBLE and abs(math.log(ratio)) <= 4 * NEGLIGIBLE)
        held.proposed[i] = wanted if count == 1 else math.sqrt(wanted * now)
    for i in range(count if matters else 0):
        found.variance[held.first + held.which[i]] = held.proposed[i]
    return matters


@subroutine
def fit(
    fixed: Fixed,
    priors: Priors,
    readings: Readings,
    start: Floats,
    limits: tuple,
    prior: Prior,
    found: Found,
) -> int:
    """Fills the last two, and returns the iterations: 0 if it gives up. `start` may be empty."""
    solver, functions, phase, setup, held, learning = fixed
    (spreads, all_rated, first), (tolerance, most) = priors, limits
    factors, size = found.solution[len(found.state) :], 0.0
    _take_readings(setup, readings, learning.metered, found)
    clear(factors)
    fit_to_meters(
        learning.metered,
        spreads.teaches,
        spreads.trust,
        factors,
        _NO_ROUNDS,
        first,
        learning.shapes,
    )
    _copy(first.variance, prior.variance)
    for lesson in range(LESSONS):
        size = _solve(solver, prior if lesson else first, found)
        if not size < math.inf:
            return 0
        gave_way = _learn(priors, learning, solver.space.top, factors, prior)
        if not gave_way and (lesson > 0 or all_rated):
            break
    if size >= FAR:
        return 0
    _copy(start, found.state)
    _copy(setup.stated, found.variance)
    _copy(held.wide, found.wide_set_point_variance)

    # Converge; reweight the set points; and if that mattered, converge again.
    iterations, updates, size, reweighted = 0, 0, math.inf, False
    while True:
        iterations, before = iterations + 1, size
        _copy(found.state, found.anchor)
        evaluate(functions, found.anchor, phase, found.value, found.slopes)
        for r in range(len(setup.target)):
            found.residual[r] = setup.target[r] - found.value[r]
        size = _solve(solver, prior, found)
        if not (size <= LONGEST_STEP and size <= 0.5 * before and iterations <= most):
            return 0
        if not has_settled(size, before, tolerance):
            continue
        covariances(solver.vertices, solver.space, solver.scratch, solver.joint, found.spread)
        while not reweighted and _reweight(held, found):
            updates += 1
            if updates == MOST_UPDATES or not _solve(solver, prior, found) < math.inf:
                return 0
            covariances(solver.vertices, solver.space, solver.scratch, solver.joint, found.spread)
        if reweighted or not updates:
            break
        size, reweighted = math.inf, True
    for node in range(solver.nodes):
        if found.state[2 * node + 1] < COLLAPSED:
            return 0
    return iterations
