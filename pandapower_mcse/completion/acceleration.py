"""Two short cuts for reweighting, which crawls where the optimum sits on a kink."""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats, Ints
from .problem import entries, shares
from .reweighting import Point, QuadraticWeights, Reweighting


def extrapolated(steps: Reweighting, first: Point, second: Point, third: Point) -> Point:
    """Extrapolate from three successive points. Return the third if that gains nothing.

    This is squared extrapolation (Varadhan and Roland, 2008), shortened until it gains.
    """
    slope = second.z - first.z
    bend = third.z - 2 * second.z + first.z
    length = min(float(np.linalg.norm(slope) / (np.linalg.norm(bend) + 1e-300)), 1e3)
    while length > 1.5:
        x = first.x + 2 * length * (second.x - first.x)
        x += length**2 * (third.x - 2 * second.x + first.x)
        candidate = steps.minimise(steps.at(x).weights)
        if candidate.smooth_objective < third.smooth_objective:
            return candidate
        length /= 3
    return third


class _Directions(NamedTuple):
    """A basis of symmetric changes of Ups = diag(share), one for each pair of rows low <= high."""

    changes: Floats
    low: Ints
    high: Ints


def _directions(share: Floats) -> _Directions:
    """Return the changes that keep the trace of Ups, and its eigenvalues that are at 1."""
    size = len(share)
    free = np.flatnonzero(share < 1)
    turns = [(i, j) for j in range(size) for i in free if i < j]
    stretches = [(i, i) for i in free[:-1]]
    low, high = np.array(turns + stretches, int).reshape(-1, 2).T
    number = np.arange(len(low))
    changes = np.zeros((len(low), size, size))
    changes[number, low, high] = changes[number, high, low] = np.sqrt(share[low] * share[high])
    if len(free):
        changes[:, free[-1], free[-1]] = -np.trace(changes, axis1=1, axis2=2)
    return _Directions(changes, low, high)


def _descent(gradient: Floats, hessian: Floats) -> Floats:
    """Return Newton's step, with the Hessian's eigenvalues made positive."""
    scale = 1 / np.sqrt(np.abs(hessian.diagonal()) + 1e-300)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(scale, scale))
    return -scale * (vectors @ (vectors.T @ (scale * gradient) / np.maximum(np.abs(values), 1e-10)))


def _newton_direction(
    steps: Reweighting, weights: QuadraticWeights, point: Point
) -> tuple[Floats, float]:
    """Return the changes of Ups and of r that lower the smoothed

    f(Ups, r) = min over x of (rho^2 / r + r) / 2 + lam tr Z' Z Ups^-1 + PF.
    """
    problem = steps.problem
    lam = steps.lam
    share = weights.shares
    r = weights.misfit
    changes, low, high = _directions(share)
    z = point.z @ weights.vectors
    gram = z.T @ z + point.rounding**2 * np.eye(len(share))
    inverse_changes = changes / share[:, None] / share
    squared = point.weights.misfit**2
    by_ups = -lam * np.sum(inverse_changes * gram, axis=(1, 2))
    gradient = np.append(by_ups, (1 - squared / r**2) / 2)

    # The Hessian at a fixed x.
    hessian = np.zeros((len(gradient), len(gradient)))
    hessian[:-1, :-1] = (
        2 * lam * np.einsum("aij,bjk,ki->ab", inverse_changes, changes / share, gram)
    )
    hessian[-1, -1] = squared / r**3

    # Turning a direction that is at 1 would lift it above 1, which the cap takes back.
    pressure = lam * gram.diagonal() / share**2
    capped = np.flatnonzero(share[high] == 1)
    excess = np.maximum(pressure[high[capped]] - pressure[low.max(initial=0)], 0)
    hessian[capped, capped] += 2 * excess * share[low[capped]] / (1 - share[low[capped]])

    # Less what x gains by following each change.
    residual = problem.misfit(point.x)
    unweighted = np.where(problem.weight > 0, problem.rows.times(point.x) - problem.target, 0)
    responses = [
        steps.response(np.zeros_like(unweighted), z / share @ change) for change in changes
    ]
    responses.append(steps.response(unweighted / r, np.zeros_like(z)))
    for column, step in enumerate(responses):
        moved = (entries(problem.matrix, step) - problem.matrix.offset) @ weights.vectors
        hessian[:-1, column] -= 2 * lam * np.sum(inverse_changes * (z.T @ moved), axis=(1, 2))
        hessian[-1, column] -= residual @ (problem.weight * problem.rows.times(step)) / r**2
    move = _descent(gradient, hessian)
    return np.tensordot(move[:-1], changes, 1), move[-1]


def newton_step(steps: Reweighting, start: Point) -> Point:
    """Return a better point, by Newton's method on Ups and the weight of rho.

    Reweighting alone hardly turns a matrix of low rank.
    """
    weights = start.weights
    point = steps.minimise(weights)
    change, misfit_change = _newton_direction(steps, weights, point)
    relative = change / np.sqrt(np.outer(weights.shares, weights.shares))
    steepest = min(np.linalg.eigvalsh(relative)[0], misfit_change / weights.misfit)
    length = 0.9 / max(-steepest, 0.9)  # stay positive definite
    for _ in range(5):
        values, vectors = np.linalg.eigh(np.diag(weights.shares) + length * change)
        candidate = steps.minimise(
            weights._replace(
                misfit=weights.misfit + length * misfit_change,
                vectors=weights.vectors @ vectors,
                shares=shares(np.abs(values), steps.k or 1),
            )
        )
        if candidate.smooth_objective < point.smooth_objective:
            return candidate
        length /= 3
    return point
