"""Taps that stand elsewhere than the model says."""

import math
from typing import NamedTuple

import numpy as np

from ..analysis.taps import parallel_groups, tap_directions
from ..grid.equipment import TapChanger
from .hypotheses import TAP, BlindSpot, Gain, Hypothesis, log_prior
from .trials import Trial

_MOST_TRIED = 4
_BEYOND_LIMITS = -3.0  # log prior: the limits in the table may be wrong too


class _Lead(NamedTuple):
    """What the linearised fit says of moving some taps together."""

    taps: list[TapChanger]
    steps: float
    promise: float  # the log evidence that they may gain


def _leads(trial: Trial) -> list[_Lead]:
    """For each tap alone and each parallel group, where it seems to be off. The best is first."""
    taps = trial.taps
    by_members = {}
    for group in np.arange(len(taps)), parallel_groups(taps, trial.network):
        directions = tap_directions(trial.parameters, taps, group)
        scores = trial.parameters.score(directions)
        moves = scores / (trial.parameters.information(directions) + 0.05)
        for number, (score, steps) in enumerate(zip(scores, moves)):
            if abs(steps) > 0.3:
                members = tuple(np.flatnonzero(group == number))
                by_members[members] = _Lead([taps[i] for i in members], steps, score * steps / 2)
    return sorted(by_members.values(), key=lambda lead: -lead.promise)


def _moved(trial: Trial, taps: list[TapChanger], steps: int, gain: Gain) -> Hypothesis:
    changes = tuple(tap.moved(steps) for tap in taps)
    odds = gain(changes) + log_prior(len(trial.taps)) - 0.3 * abs(steps)
    if any(not tap.lowest <= tap.position + steps <= tap.highest for tap in taps):
        odds += _BEYOND_LIMITS
    return Hypothesis(
        kind=TAP,
        table=taps[0].table,
        elements=tuple(tap.index for tap in taps),
        changes=changes,
        odds=odds,
        model=taps[0].position,
        readings=taps[0].position + steps,
    )


def wrong_taps(trial: Trial, gain: Gain) -> list[Hypothesis]:
    """The whole steps to both sides of where the most promising taps seem to stand."""
    if not trial.taps:
        return []
    return [
        _moved(trial, lead.taps, steps, gain)
        for lead in _leads(trial)[:_MOST_TRIED]
        if lead.promise > 2
        for steps in {math.floor(lead.steps), math.ceil(lead.steps)} - {0}
    ]


def unseen_taps(trial: Trial) -> list[BlindSpot]:
    """The taps that could be one step off."""
    taps = trial.taps
    if not taps:
        return []
    directions = tap_directions(trial.parameters, taps, np.arange(len(taps)))
    is_unseen = trial.parameters.information(directions) / 2 < -log_prior(len(taps))
    unseen = [taps[i] for i in np.flatnonzero(is_unseen)]
    return [
        BlindSpot(TAP, table, tuple(tap.index for tap in unseen if tap.table == table))
        for table in sorted({tap.table for tap in unseen})
    ]
