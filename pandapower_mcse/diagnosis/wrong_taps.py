"""Taps that stand elsewhere than the model says."""

import math

import numpy as np

from ..analysis.taps import log_prior_of_offset, parallel_groups, tap_directions
from ..assumptions.equipment import TAP_BEYOND_LIMITS, TAP_SPREAD
from ..grid.equipment import TapChanger
from ..linalg.arrays import Floats, Ints
from ..linalg.sparse import SparseRows
from .hypotheses import TAP, BlindSpot, Hypothesis, Weigh, blind_spots_at, log_prior
from .score_tests import ScoreTests

_MOST_TRIED = 4
_MOST_TOGETHER = 60
_LEAST_PROMISE = 2.0  # of log evidence


class _Groups:
    """The groups of taps that move as one, with the linearised fits' evidence.

    Arrays are by group.
    """

    def __init__(self, score_tests: ScoreTests, group: Ints) -> None:
        taps = score_tests.trial.taps
        self._score_tests = score_tests
        self._group = group
        self.directions: SparseRows = score_tests.in_all(
            lambda moment: tap_directions(moment, taps, group)
        )
        self.score = score_tests.score(self.directions)
        self.information = score_tests.information(self.directions)
        self.steps = self.score / (self.information + 1 / TAP_SPREAD**2)
        self.promise = self.score * self.steps / 2

    def moved(self, group: int, steps: int) -> Hypothesis:
        """Return the hypothesis that this group stands `steps` positions higher."""
        all_taps = self._score_tests.trial.taps
        taps: list[TapChanger] = [all_taps[i] for i in np.flatnonzero(self._group == group)]
        is_beyond = any(not tap.lowest <= tap.position + steps <= tap.highest for tap in taps)
        return Hypothesis(
            kind=TAP,
            table=taps[0].table,
            elements=tuple(tap.index for tap in taps),
            changes=tuple(tap.moved(steps) for tap in taps),
            log_prior=log_prior(len(all_taps))
            + float(log_prior_of_offset(steps))
            + TAP_BEYOND_LIMITS * is_beyond,
            model=taps[0].position,
            readings=taps[0].position + steps,
            variant=steps,
        )


def _each_alone(groups: _Groups, weigh: Weigh) -> None:
    """Weigh for the most promising groups the whole steps on both sides of their best position."""
    for group in np.argsort(-groups.promise)[:_MOST_TRIED].tolist():
        steps = groups.steps[group]
        if groups.promise[group] > _LEAST_PROMISE and abs(steps) > 0.3:
            nearest = {math.floor(steps), math.ceil(steps)} - {0}
            odds = {whole: weigh([groups.moved(group, whole)]) for whole in nearest}
            # A long move is not linear, so it may go further than it seemed.
            further = max(nearest, key=abs)
            if odds[further] == max(odds.values()) > 0:
                weigh([groups.moved(group, further + int(np.sign(further)))])


def _descended(start: Floats, score: Floats, information: Floats, price: float) -> Ints:
    """Search whole steps near the start,
    changing one at a time while that gains more than `price`.
    """
    steps = np.round(start).astype(np.int64)
    diagonal = information.diagonal() + 1 / TAP_SPREAD**2
    for _ in range(4 * len(steps)):
        slope = score - information @ steps + information.diagonal() * steps  # with each at 0

        def gain(at: Ints, slope: Floats = slope) -> Floats:
            return slope * at - diagonal * at**2 / 2 + price * (at != 0)

        wanted = np.round(slope / diagonal).astype(np.int64)
        wanted[gain(wanted) < 0] = 0
        best = int(np.argmax(gain(wanted) - gain(steps)))
        if wanted[best] == steps[best]:
            break
        steps[best] = wanted[best]
    return steps


def _all_together(score_tests: ScoreTests, groups: _Groups, weigh: Weigh) -> None:
    """Weigh moves of all taps together.

    Several wrong taps hide each other, and one upstream may stand in for those below.
    """
    chosen = np.argsort(-groups.promise)[:_MOST_TOGETHER]
    if len(chosen) < 2 or groups.promise[chosen[0]] < _LEAST_PROMISE:
        return
    directions = groups.directions.take(chosen)
    score = groups.score[chosen]
    information = np.array(
        [score_tests.fall_of_scores(directions, unit) for unit in np.eye(len(chosen))]
    )
    unrounded = np.linalg.solve(information + np.eye(len(chosen)), score)
    for start in np.zeros(len(chosen)), unrounded:
        steps = _descended(start, score, information, log_prior(len(score_tests.trial.taps)))
        if np.count_nonzero(steps) > 1:
            weigh([groups.moved(chosen[i], int(steps[i])) for i in np.flatnonzero(steps)])


def wrong_taps(score_tests: ScoreTests, weigh: Weigh) -> None:
    """Weigh wrong taps: each by itself, with those in parallel, and then all at once."""
    taps = score_tests.trial.taps
    if not taps:
        return
    parallel = _Groups(score_tests, parallel_groups(taps, score_tests.trial.network))
    _each_alone(parallel, weigh)
    _all_together(score_tests, parallel, weigh)
    if len(parallel.score) < len(taps):
        _each_alone(_Groups(score_tests, np.arange(len(taps))), weigh)


def unseen_taps(score_tests: ScoreTests) -> list[BlindSpot]:
    """Return the taps that could be one step off."""
    taps = score_tests.trial.taps
    if not taps:
        return []
    is_unseen = _Groups(score_tests, np.arange(len(taps))).information / 2 < -log_prior(len(taps))
    return blind_spots_at(TAP, [(taps[i].table, taps[i].index) for i in np.flatnonzero(is_unseen)])
