"""Lines that are longer or shorter than the model says: all a little, or a few a lot."""

import numpy as np

from ..analysis.parameters import log_evidence
from ..assumptions.equipment import GUESSED_LENGTHS, WRONG_LINE_SPREADS
from ..grid.equipment import Change
from ..linalg.arrays import Bools, Floats, Ints
from ..linalg.sparse import SparseRows
from .error_levels import ModelErrorLevel
from .hypotheses import IMPEDANCE, BlindSpot, Hypothesis, Weigh, log_prior
from .pooling import length_directions
from .score_tests import ScoreTests
from .trials import Trial
from .weighing import ALL_LINES

_GROSS = np.square(WRONG_LINE_SPREADS)  # variances of one line's factor
_ALIKE = 0.97  # the correlation from which the readings cannot tell two lines apart
_LEAST_PROMISE = 3.0  # of log evidence
_MOST_TRIED = 3


def _directions(score_tests: ScoreTests) -> SparseRows:
    return score_tests.in_all(lambda moment: length_directions(moment, score_tests.trial.equipment))


def _scaled(trial: Trial, lines: Ints, factor: Floats | float, odds: float) -> Hypothesis:
    equipment = trial.equipment
    labels = trial.network.branches["line"].labels[equipment.line_rows[lines]].tolist()
    before = equipment.length_km[lines]
    after = before * np.maximum(factor, 0.05)
    changes = tuple(
        Change("line", index, "length_km", km) for index, km in zip(labels, after.tolist())
    )
    return Hypothesis(IMPEDANCE, "line", tuple(labels), changes, odds, model=before, readings=after)


def guessed_lengths(trial: Trial) -> tuple[Hypothesis, ...]:
    """Return the hypothesis that all lengths are guesses, if there are lines.

    It has no changes yet.
    """
    lines = np.arange(len(trial.equipment.line_rows))
    if not len(lines):
        return ()
    return (_scaled(trial, lines, 1.0, GUESSED_LENGTHS)._replace(changes=(), variant=ALL_LINES),)


def with_lengths(guessed: Hypothesis, trial: Trial, error_level: ModelErrorLevel) -> Hypothesis:
    """Return the hypothesis of guessed lengths, with the lengths that the readings give."""
    factors = trial.solution(error_level).length_factors
    sized = _scaled(trial, np.arange(len(factors)), factors, guessed.log_prior)
    return sized._replace(variant=ALL_LINES)


def _some_lines(
    score_tests: ScoreTests, directions: SparseRows, lines: Bools, score: Floats, weigh: Weigh
) -> None:
    """Weigh that these lines, which the readings cannot tell apart, are off by one factor."""
    information = score_tests.fall_of_scores(directions, lines.astype(float))[lines].sum()
    change = score[lines].sum() / (information + 1 / _GROSS[-1])
    price = np.log1p(information * max(change**2, _GROSS[0])) / 2 + 1
    price += np.log1p(change**2 / _GROSS[-1])  # few lines are ten times as long as is thought
    odds = float(log_prior(len(score)) + np.log(lines.sum()) - price)
    # The flaw has distorted the flows, and with them this factor.
    for stretch in 1, 1.5:
        if (
            weigh([_scaled(score_tests.trial, np.flatnonzero(lines), 1 + stretch * change, odds)])
            < odds
        ):
            break


def wrong_impedances(score_tests: ScoreTests, weigh: Weigh) -> None:
    """Weigh the likeliest hypotheses that a few lines are far off."""
    if not len(score_tests.trial.equipment.line_rows):
        return
    directions = _directions(score_tests)
    score = score_tests.score(directions)
    information = score_tests.information(directions)
    # No line is shorter than nothing.
    impossible = np.minimum(score + information, 0) ** 2 / (information + 1e-100) / 2
    evidence = log_evidence(score[:, None], information[:, None], _GROSS) - impossible
    for _ in range(_MOST_TRIED):
        best = int(np.argmax(evidence))
        if evidence[best] < _LEAST_PROMISE:
            break
        fall = score_tests.fall_of_scores(directions, np.eye(1, len(score), best)[0])
        alike = fall >= _ALIKE * np.sqrt(information * information[best]) + 1e-100
        alike[best] = True
        _some_lines(score_tests, directions, alike, score, weigh)
        evidence[alike] = -np.inf


def unseen_impedances(score_tests: ScoreTests) -> list[BlindSpot]:
    """Return the lines that could be twice as long."""
    rows = score_tests.trial.equipment.line_rows
    if not len(rows):
        return []
    is_unseen = score_tests.information(_directions(score_tests)) / 2 < -log_prior(len(rows))
    labels = score_tests.trial.network.branches["line"].labels[rows[is_unseen]]
    return [BlindSpot(IMPEDANCE, "line", tuple(labels.tolist()))] if len(labels) else []
