"""Taps that stand elsewhere than the model says."""

import numpy as np

from ..analysis.taps import parallel_groups, tap_directions
from ..linalg.arrays import Floats, Ints
from .hypotheses import TAP, BlindSpot, Gain, Hypothesis, Trial, log_prior

_MOST_TRIED = 4
_BEYOND_LIMITS = -3.0  # log prior: the limits in the table may be wrong too


def _evidence(trial: Trial, group: Ints) -> tuple[Floats, Floats]:
    directions = tap_directions(trial.parameters, trial.taps, group)
    return trial.parameters.score(directions), trial.parameters.information(directions)


def wrong_taps(trial: Trial, gain: Gain) -> list[Hypothesis]:
    if not (taps := trial.taps):
        return []
    ranked = {}
    for group in np.arange(len(taps)), parallel_groups(taps, trial.fit.equations.network):
        for g, (score, information) in enumerate(zip(*_evidence(trial, group))):
            steps = score / (information + 0.05)
            if abs(steps) > 0.3:
                ranked[tuple(np.flatnonzero(group == g))] = score * steps / 2, steps
    found = []
    for members in sorted(ranked, key=lambda one: -ranked[one][0])[:_MOST_TRIED]:
        promise, guess = ranked[members]
        own = [taps[i] for i in members]
        for steps in {int(np.floor(guess)), int(np.ceil(guess))} - {0} if promise > 2 else ():
            changes = tuple(tap.moved(steps) for tap in own)
            beyond = any(not tap.lowest <= tap.position + steps <= tap.highest for tap in own)
            odds = gain(changes) + log_prior(len(taps)) - 0.3 * abs(steps) + _BEYOND_LIMITS * beyond
            elements = tuple(tap.index for tap in own)
            found.append(
                Hypothesis(
                    TAP,
                    own[0].table,
                    elements,
                    changes,
                    odds,
                    own[0].position,
                    own[0].position + steps,
                )
            )
    return found


def unseen_taps(trial: Trial) -> list[BlindSpot]:
    if not (taps := trial.taps):
        return []
    unseen = _evidence(trial, np.arange(len(taps)))[1] / 2 < -log_prior(len(taps))
    tables = {tap.table for tap, own in zip(taps, unseen) if own}
    return [
        BlindSpot(
            TAP, name, tuple(t.index for t, own in zip(taps, unseen) if own and t.table == name)
        )
        for name in sorted(tables)
    ]
