"""What moves together: the low-rank part of the customer-by-time matrix of standardised errors.

Only the matrix's leading left singular vectors are kept. Each new day is first held out to score
every rank, then completed at the best one, and then joins them.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Floats

RANKS = 0, 1, 2, 3, 5, 8
_SKETCHED = 24
_LARGEST = 4.0  # standard deviations
_MOST_SHARED = 0.97  # of a customer's variance


class Sketch(NamedTuple):
    """A low-rank summary of the matrix of forecast errors."""

    vectors: Floats  # (customers, _SKETCHED), each times its singular value
    steps: Floats  # by customer: how many its row stands for
    squares: Floats  # and the sum of its squares over those
    scores: Floats  # by rank: the held-out days' log likelihood

    @classmethod
    def empty(cls, count: int) -> "Sketch":
        """Return the sketch of `count` customers without any history."""
        return cls(
            np.zeros((count, _SKETCHED)), np.zeros(count), np.zeros(count), np.zeros(len(RANKS))
        )

    def forget(self, kept: float) -> None:
        """Scale all sums down to this share, in place."""
        self.vectors[:] *= np.sqrt(kept)
        for sums in (self.steps, self.squares, self.scores):
            sums *= kept

    @property
    def best_rank(self) -> int:
        """The rank that has predicted the held-out days best."""
        return RANKS[int(np.argmax(self.scores))]

    def loadings(self, rank: int) -> Floats:
        """Return the loadings (customers, rank).

        A row's squares sum to the common share of its variance.
        """
        most = self.steps.max(initial=0) + 1e-30
        # A customer who came late has been seen in only a part of the singular vectors.
        seen_steps = self.steps + 0.1 * (most - self.steps) + 1e-30
        scale = np.sqrt(most * (self.steps + 1) / (self.squares + 1)) / seen_steps
        loadings = self.vectors[:, :rank] * scale[:, None]
        power = np.sum(loadings**2, axis=0)
        noise = max(1 - power.sum() / max(np.count_nonzero(self.steps), 1), 0)
        loadings *= np.sqrt(np.maximum(1 - noise / (power + 1e-30), 0))
        shared = np.sum(loadings**2, axis=1, keepdims=True)
        return loadings * np.sqrt(_MOST_SHARED / np.maximum(shared, _MOST_SHARED))


def _factors(loadings: Floats, errors: Floats) -> tuple[Floats, float]:
    """Fit the factors (rank, steps) to the known entries. Return them and the log likelihood."""
    seen = np.isfinite(errors)
    count, rank = loadings.shape
    errors = np.where(seen, np.clip(errors, -_LARGEST, _LARGEST), 0)
    unshared = 1 - np.sum(loadings**2, axis=1)
    weighted = loadings / unshared[:, None]
    outer = (weighted[:, :, None] * loadings[:, None]).reshape(count, rank * rank)
    gram = (seen.T @ outer).reshape(errors.shape[1], rank, rank) + np.eye(rank)
    moment = errors.T @ weighted
    factors = np.linalg.solve(gram, moment[..., None])[..., 0]
    cost = np.sum(errors**2, axis=1) @ (1 / unshared) + seen.sum(axis=1) @ np.log(unshared)
    cost += np.linalg.slogdet(gram)[1].sum() - np.sum(factors * moment)
    return factors.T, -cost / 2


def completed(sketch: Sketch, rank: int, errors: Floats) -> Floats:
    """Return the errors, with each gap filled from the other customers of its step."""
    loadings = sketch.loadings(rank)
    return np.where(np.isfinite(errors), errors, loadings @ _factors(loadings, errors)[0])


def take_in(sketch: Sketch, rank: int, errors: Floats) -> None:
    """Score every rank on one day's errors, and then add that day to the sketch."""
    errors = np.clip(errors[:, np.isfinite(errors).any(axis=0)], -_LARGEST, _LARGEST)
    if not errors.size:
        return
    sketch.scores[:] += [_factors(sketch.loadings(tried), errors)[1] for tried in RANKS]
    seen = np.isfinite(errors)
    full = completed(sketch, rank, errors)
    joined = (sketch.steps > 0) | seen.any(axis=1)
    shared = np.sum(sketch.loadings(rank) ** 2, axis=1)
    unseen = (1 - shared) * (~seen).sum(axis=1) * (sketch.squares + 1) / (sketch.steps + 1)
    sketch.squares[joined] += (np.sum(full**2, axis=1) + unseen)[joined]
    sketch.steps[joined] += errors.shape[1]
    matrix = np.hstack((sketch.vectors, full))
    sketch.vectors[:] = matrix @ np.linalg.eigh(matrix.T @ matrix)[1][:, : -_SKETCHED - 1 : -1]
