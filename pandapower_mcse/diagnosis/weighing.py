"""Gives each set of flaws its weight: its prior times its evidence, over all levels of error."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from ..grid.equipment import Change
from ..grid.state import magnitudes_of
from ..linalg.arrays import Floats
from .error_levels import LEVELS, ModelErrorLevel
from .hypotheses import IMPEDANCE, Hypothesis, changes_of
from .trials import MeanReadings, Trial

ALL_LINES = "all lines"  # the variant of the hypothesis that their lengths are guesses
ALL_RATIOS = "all ratios"  # and that ratios are badly recorded. Its `readings` is their spread
_KEPT_TRIALS = 3
_SETTLED = 2.0  # of log evidence below the best level's, where further levels add nothing


def is_of_all_lines(hypothesis: Hypothesis) -> bool:
    """Tell whether the hypothesis is that all lengths are guesses,
    which is a level of model error.
    """
    return hypothesis.kind == IMPEDANCE and hypothesis.variant == ALL_LINES


def key_of(flaws: tuple[Hypothesis, ...]) -> frozenset[Hashable]:
    """Return a key that is equal for equal sets of flaws."""
    return frozenset(flaw.key for flaw in flaws)


class Explanation(NamedTuple):
    """A set of flaws that together explain the readings."""

    flaws: tuple[Hypothesis, ...]
    log_evidence: float
    error_level: ModelErrorLevel  # the likeliest
    voltage: Floats  # by bus; 0 if it is dead

    @property
    def log_weight(self) -> float:
        """The explanation's log probability, up to a constant."""
        return self.log_evidence + sum(flaw.log_prior for flaw in self.flaws)

    def without(self, flaw: Hypothesis) -> tuple[Hypothesis, ...]:
        """Return the explanation's flaws other than this one."""
        return tuple(other for other in self.flaws if other is not flaw)


def _by_level(trial: Trial, start: ModelErrorLevel) -> dict[ModelErrorLevel, float]:
    """Return the log evidence at the levels around the likeliest."""
    evidence = {start: trial.log_evidence(start)}
    for step in -1, 1:
        now = start
        while 0 <= now.level + step < LEVELS and evidence[now] > max(evidence.values()) - _SETTLED:
            now = now._replace(level=now.level + step)
            evidence[now] = trial.log_evidence(now)
    return evidence


class Scales:
    """Weighs explanations by the mean readings of some steps."""

    def __init__(
        self, moments: MeanReadings, given: tuple[Change, ...], tick: Callable[[], object]
    ) -> None:
        """`given` are changes that are known already. `tick` is called for each trial."""
        self._moments = moments
        self._given = given
        self._tick = tick
        self._trials: dict[str, Trial | None] = {}

    def trial(self, flaws: tuple[Hypothesis, ...]) -> Trial | None:
        """Return the fits with these flaws corrected, or None if there are no such fits."""
        changes = changes_of(flaws)
        key = repr(changes)
        if key not in self._trials:
            self._tick()
            if len(self._trials) == _KEPT_TRIALS:
                del self._trials[next(iter(self._trials))]
            self._trials[key] = self._moments.trial(self._given + changes)
        return self._trials[key]

    def weigh(
        self, flaws: tuple[Hypothesis, ...], level: int, hopeless: float = -np.inf
    ) -> Explanation | None:
        """Start at this level, and give up if the log evidence there is not above `hopeless`."""
        trial = self.trial(flaws)
        spreads = [
            flaw.readings for flaw in flaws if flaw.variant == ALL_RATIOS and not flaw.changes
        ]
        start = ModelErrorLevel(level, any(map(is_of_all_lines, flaws)), max(spreads, default=0.0))
        if trial is None or not trial.log_evidence(start) > hopeless:
            return None
        evidence = _by_level(trial, start)
        likeliest = max(evidence, key=evidence.__getitem__)
        site = trial.network.site_of()
        grid = trial.network.grid
        magnitudes = magnitudes_of(trial.solution(likeliest).state, grid.size)[grid.nodes_at(site)]
        return Explanation(
            flaws=flaws,
            log_evidence=float(np.logaddexp.reduce(list(evidence.values()))),
            error_level=likeliest,
            voltage=np.where(site >= 0, magnitudes.mean(axis=1), 0),
        )
