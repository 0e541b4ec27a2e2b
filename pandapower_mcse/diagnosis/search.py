"""Changes the model by the likeliest hypothesis, again and again, while the evidence grows."""

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..grid.equipment import Change
from .hypotheses import IMPEDANCE, INJECTION, METER, SWITCHING, TAP, BlindSpot, Hypothesis, Trial
from .missing_injections import missing_injections, unseen_injections
from .wrong_impedances import unseen_impedances, wrong_impedances
from .wrong_meters import unseen_meters, wrong_meters
from .wrong_switching import unseen_switching, wrong_switching
from .wrong_taps import unseen_taps, wrong_taps

SEARCHES = {
    TAP: wrong_taps,
    SWITCHING: wrong_switching,
    IMPEDANCE: wrong_impedances,
    INJECTION: missing_injections,
    METER: wrong_meters,
}
_VARYING = SWITCHING, IMPEDANCE, INJECTION  # whose effect may vanish in the mean of all steps
_OF_A_PART = -1.0  # log odds, for having looked at several parts of the series
MOST_FINDINGS, _MOST_CONFIRMED = 12, 8
_NEARLY = np.log(20)  # of the odds, within which an alternative is named

Trials = Callable[[tuple[Change, ...]], Trial | None]  # None if the changes leave no usable net


class Finding(NamedTuple):
    hypothesis: Hypothesis
    probability: float
    alternatives: list[Hypothesis]


def changes_of(hypotheses: Iterable[Hypothesis]) -> tuple[Change, ...]:
    return tuple(change for one in hypotheses for change in one.changes)


class ModelSearch:
    def __init__(
        self, moments: list[Trials], given: tuple[Change, ...], tick: Callable[[], Any]
    ) -> None:
        """The first moment is the mean of all steps. `given` are changes that are known already."""
        self._moments, self._given, self._tick = moments, given, tick

    def trial(
        self, accepted: Iterable[Hypothesis], more: tuple[Change, ...] = (), moment: int = 0
    ) -> Trial | None:
        self._tick()
        trial = self._moments[moment](self._given + changes_of(accepted) + more)
        return None if trial is None or trial.fit.failure else trial

    def _ranked(self, accepted: list[Hypothesis]) -> list[Hypothesis]:
        trials = [self.trial(accepted, (), moment) for moment in range(len(self._moments))]
        bases = {moment: trial for moment, trial in enumerate(trials) if trial}

        @cache
        def gain(moment: int, changes: tuple[Change, ...]) -> float:
            other = self.trial(accepted, changes, moment)
            return -np.inf if other is None else other.log_evidence - bases[moment].log_evidence

        found = [
            one._replace(odds=one.odds + _OF_A_PART * bool(moment))
            for moment, trial in bases.items()
            for kind in (_VARYING if moment else SEARCHES)
            for one in SEARCHES[kind](trial, partial(gain, moment))
        ]
        found = sorted(
            {one.key: one for one in sorted(found, key=_odds)}.values(), key=_odds, reverse=True
        )
        # Switching holds at all times, so the other moments have a say on the best.
        for i, one in enumerate(found[:_MOST_CONFIRMED]):
            if one.kind == SWITCHING and one.odds > -_NEARLY:
                found[i] = one._replace(
                    odds=one.odds + min(0, *(gain(m, one.changes) for m in bases))
                )
        known = {one.key for one in accepted}
        return sorted(
            (one for one in found if one.key not in known and one.odds > -np.inf),
            key=_odds,
            reverse=True,
        )

    def run(self) -> list[Finding]:
        accepted: list[Hypothesis] = []
        rounds = [self._ranked(accepted)]
        while rounds[-1] and _is_finding(rounds[-1]) and len(accepted) < MOST_FINDINGS:
            accepted.append(rounds[-1][0])
            rounds.append(self._ranked(accepted))
        rest, rivals = rounds.pop(), dict(zip((one.key for one in accepted), rounds))
        # An early choice may have stood in for part of a later one, so each is made once more.
        for old in accepted[:-1]:
            others = [one for one in accepted if one is not old]
            again = self._ranked(others)
            accepted = others + again[: _is_finding(again)]
            rivals |= {one.key: again for one in again[:1]}
        apart = {one.key for one in (*accepted, *(one for one in rest if one.odds > -_NEARLY))}
        return [
            _finding(one, [r for r in rivals[one.key] if r.key not in apart]) for one in accepted
        ]

    def blind_spots(self, findings: list[Finding]) -> list[BlindSpot]:
        trial = self.trial([one.hypothesis for one in findings])
        if trial is None:
            return []
        asks = unseen_taps, unseen_switching, unseen_impedances, unseen_injections, unseen_meters
        return [spot for ask in asks for spot in ask(trial)]


def _odds(hypothesis: Hypothesis) -> float:
    return hypothesis.odds


def _is_finding(ranked: list[Hypothesis]) -> bool:
    """Hypotheses of one kind may share the evidence, as the buses of a stretch do."""
    alike = [one.odds for one in ranked if one.kind == ranked[0].kind]
    return bool(ranked) and bool(np.logaddexp.reduce(alike) > 1)


def _finding(best: Hypothesis, rivals: list[Hypothesis]) -> Finding:
    total = np.logaddexp.reduce([0.0, best.odds, *(one.odds for one in rivals)])
    return Finding(
        best,
        float(np.exp(best.odds - total)),
        [one for one in rivals if one.odds > best.odds - _NEARLY],
    )
