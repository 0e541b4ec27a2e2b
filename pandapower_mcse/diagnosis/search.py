"""Changes the model by the likeliest hypothesis, again and again, while the evidence grows."""

from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..grid.equipment import Change
from .hypotheses import SWITCHING, BlindSpot, Finding, Gain, Hypothesis, changes_of, each_once
from .missing_injections import missing_injections, unseen_injections
from .trials import MeanMoment, Trial
from .wrong_impedances import unseen_impedances, wrong_impedances
from .wrong_meters import unseen_meters, wrong_meters
from .wrong_switching import unseen_switching, wrong_switching
from .wrong_taps import unseen_taps, wrong_taps


class Flaw(NamedTuple):
    """One kind of flaw that the search knows."""

    propose: Callable[[Trial, Gain], list[Hypothesis]]
    unseen: Callable[[Trial], list[BlindSpot]]
    may_cancel: bool  # whether its effect may vanish in the mean of all steps


FLAWS = (
    Flaw(wrong_taps, unseen_taps, may_cancel=False),
    Flaw(wrong_switching, unseen_switching, may_cancel=True),
    Flaw(wrong_impedances, unseen_impedances, may_cancel=True),
    Flaw(missing_injections, unseen_injections, may_cancel=True),
    Flaw(wrong_meters, unseen_meters, may_cancel=False),
)
_OF_A_PART = -1.0  # log odds, for having looked at several parts of the series
_MOST_FINDINGS = 12
_MOST_CONFIRMED = 8
_NEARLY = np.log(20)  # of the odds, within which an alternative is named


def _odds(hypothesis: Hypothesis) -> float:
    return hypothesis.odds


def _has_a_finding(ranked: list[Hypothesis]) -> bool:
    """Hypotheses of one kind may share the evidence, as the buses of a stretch do."""
    alike = [hypothesis.odds for hypothesis in ranked if hypothesis.kind == ranked[0].kind]
    return bool(ranked) and bool(np.logaddexp.reduce(alike) > 1)


def _finding(best: Hypothesis, rivals: list[Hypothesis]) -> Finding:
    total = np.logaddexp.reduce([0.0, best.odds, *(rival.odds for rival in rivals)])
    alternatives = [rival for rival in rivals if rival.odds > best.odds - _NEARLY]
    return Finding(best, float(np.exp(best.odds - total)), alternatives)


class ModelSearch:
    """The search on some mean moments: that of all steps, then those of parts of them."""

    def __init__(
        self, moments: list[MeanMoment], given: tuple[Change, ...], tick: Callable[[], object]
    ) -> None:
        """`given` are changes that are known already. `tick` is called for each trial."""
        self._moments = moments
        self._given = given
        self._tick = tick

    def trial(self, changes: tuple[Change, ...], moment: int = 0) -> Trial | None:
        """One moment's fit with these further changes, if there is one."""
        self._tick()
        return self._moments[moment].trial(self._given + changes)

    def _ranked(self, accepted: list[Hypothesis]) -> list[Hypothesis]:
        """The further hypotheses on a model with the accepted ones, the likeliest first."""
        made = changes_of(accepted)
        trials = [self.trial(made, moment) for moment in range(len(self._moments))]
        bases = {moment: trial for moment, trial in enumerate(trials) if trial}

        @cache
        def gain(moment: int, changes: tuple[Change, ...]) -> float:
            other = self.trial(made + changes, moment)
            return -np.inf if other is None else other.log_evidence - bases[moment].log_evidence

        proposed = []
        for moment, trial in bases.items():
            price = _OF_A_PART if moment else 0.0
            for flaw in FLAWS:
                if flaw.may_cancel or not moment:
                    hypotheses = flaw.propose(trial, partial(gain, moment))
                    proposed += [
                        hypothesis._replace(odds=hypothesis.odds + price)
                        for hypothesis in hypotheses
                    ]
        ranked = sorted(each_once(sorted(proposed, key=_odds)), key=_odds, reverse=True)
        # Switching holds at all times, so the other moments have a say on the best.
        for i, hypothesis in enumerate(ranked[:_MOST_CONFIRMED]):
            if hypothesis.kind == SWITCHING and hypothesis.odds > -_NEARLY:
                worst = min(0, *(gain(moment, hypothesis.changes) for moment in bases))
                ranked[i] = hypothesis._replace(odds=hypothesis.odds + worst)
        known = {hypothesis.key for hypothesis in accepted}
        new = [
            hypothesis
            for hypothesis in ranked
            if hypothesis.key not in known and hypothesis.odds > -np.inf
        ]
        return sorted(new, key=_odds, reverse=True)

    def run(self) -> list[Finding]:
        """The findings, each with the hypotheses that it has narrowly beaten."""
        accepted: list[Hypothesis] = []
        rivals: dict[Hashable, list[Hypothesis]] = {}
        rest = self._ranked(accepted)
        while _has_a_finding(rest) and len(accepted) < _MOST_FINDINGS:
            accepted.append(rest[0])
            rivals[rest[0].key] = rest
            rest = self._ranked(accepted)
        # An early choice may have stood in for part of a later one, so each is made once more.
        for early in accepted[:-1]:
            accepted = [hypothesis for hypothesis in accepted if hypothesis is not early]
            again = self._ranked(accepted)
            if _has_a_finding(again):
                accepted.append(again[0])
            if again:
                rivals[again[0].key] = again
        # What stays likely beside all findings is no rival of any.
        apart = {hypothesis.key for hypothesis in accepted}
        apart |= {hypothesis.key for hypothesis in rest if hypothesis.odds > -_NEARLY}
        return [
            _finding(best, [rival for rival in rivals[best.key] if rival.key not in apart])
            for best in accepted
        ]


def blind_spots(trial: Trial) -> list[BlindSpot]:
    """The flaws that would not show in this fit."""
    return [spot for flaw in FLAWS for spot in flaw.unseen(trial)]
