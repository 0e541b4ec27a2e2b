"""Turns weighed explanations into findings that are sure enough to correct, and suspicions."""

from collections.abc import Callable

import numpy as np
import scipy.special

from ..linalg.arrays import Bools
from .deciding import deciding_meter
from .hypotheses import (
    IMPEDANCE,
    INJECTION,
    NEARLY,
    RATIO,
    SURE,
    SUREST,
    SUSPECTED,
    CheckOutcome,
    DecidingMeter,
    Finding,
    Hypothesis,
    RivalHypothesis,
)
from .missing_injections import UNMETERED, log_odds_of_odd_customer, with_size
from .score_tests import ScoreTests
from .trials import Trial
from .weighing import ALL_LINES, ALL_RATIOS, Explanation, Scales, key_of
from .wrong_impedances import with_lengths
from .wrong_ratios import with_ratios

# A size that the readings have chosen can mimic part of any flaw that is still missing.
_SIZED = (IMPEDANCE, INJECTION)
_MOST_OF_A_SIZE = 0.95  # that is claimed for those, as often as the benchmark finds them true
_UNFITTING = 0.75  # the most that is claimed while the corrected model does not fit
_HELPS = 0.7  # what an unsure change must bring the voltages' expected error down to
_NEGLIGIBLE = 1e-4


def _gain(
    scales: Scales, flaws: tuple[Hypothesis, ...], others: tuple[Hypothesis, ...], level: int
) -> float:
    """Return the log evidence of the `flaws`, relative to that of the `others`."""
    ours = scales.weigh(flaws, level)
    theirs = scales.weigh(others, level)
    if ours is None:
        return -np.inf
    return np.inf if theirs is None else ours.log_evidence - theirs.log_evidence


class Judge:
    """Turns explanations into findings. A flaw's probability is the sum over those that have it."""

    def __init__(self, ranked: list[Explanation], scales: Scales, held_out: Scales | None) -> None:
        """`held_out` has the steps that proposed no flaw, if there are any."""
        self._scales = scales
        self._held_out = held_out
        self._best = ranked[0]
        self._by_key = {key_of(explanation.flaws): explanation for explanation in ranked}
        log_weight = np.array([explanation.log_weight for explanation in ranked])
        probability = scipy.special.softmax(log_weight + self._with_odd_customers(ranked))
        self._ranked = [ranked[i] for i in np.flatnonzero(probability > _NEGLIGIBLE)]
        self._probability = probability[probability > _NEGLIGIBLE]

    def _with_odd_customers(self, ranked: list[Explanation]) -> list[float]:
        """Return each explanation's gain if one unmetered customer may be far off its rating.

        That counts where a flaw of the best is missing. Its rivals leave as little to explain.
        """

        def gain(explanation: Explanation) -> float:
            trial = self._scales.trial(explanation.flaws)
            assert trial is not None
            return log_odds_of_odd_customer(ScoreTests(trial, explanation.error_level))

        fewer = {key_of(self._best.without(flaw)) for flaw in self._best.flaws}
        of_best = gain(self._best) if fewer else 0.0
        return [
            gain(explanation) if key_of(explanation.flaws) in fewer else of_best
            for explanation in ranked
        ]

    def _has(self, test: Callable[[Hypothesis], bool]) -> Bools:
        return np.array([any(map(test, explanation.flaws)) for explanation in self._ranked])

    def _probability_of(self, test: Callable[[Hypothesis], bool]) -> float:
        return float(self._probability[self._has(test)].sum())

    def _sized(self, flaw: Hypothesis, explanation: Explanation) -> Hypothesis:
        """Return the flaw with the lengths, ratios or power that the readings give it."""
        if flaw.variant not in (ALL_LINES, ALL_RATIOS, UNMETERED):
            return flaw
        trial = self._scales.trial(explanation.flaws)
        assert trial is not None
        if flaw.variant == ALL_LINES:
            return with_lengths(flaw, trial, explanation.error_level)
        if flaw.variant == ALL_RATIOS:
            return with_ratios(flaw, trial, explanation.error_level)
        uncorrected = self._scales.trial(explanation.without(flaw))
        return with_size(flaw, trial, explanation.error_level, uncorrected) if uncorrected else flaw

    def _corrected(self, explanation: Explanation) -> Trial | None:
        return self._scales.trial(
            tuple(self._sized(flaw, explanation) for flaw in explanation.flaws)
        )

    def _rivals(self, flaw: Hypothesis) -> list[Explanation]:
        """Return the explanations that deny a flaw, the likeliest first."""
        denying = np.flatnonzero(~self._has(flaw.agrees_with))
        return [self._ranked[i] for i in denying[np.argsort(-self._probability[denying])]]

    def _alternatives(
        self, flaw: Hypothesis, explanation: Explanation
    ) -> tuple[RivalHypothesis, ...]:
        least = self._probability_of(flaw.agrees_with) / NEARLY
        is_denied = ~self._has(flaw.agrees_with)
        named = list(explanation.flaws)
        alternatives = []
        for rival in self._rivals(flaw):
            for other in rival.flaws:
                probability = self._probability[is_denied & self._has(other.agrees_with)].sum()
                if probability > least and not any(map(other.agrees_with, named)):
                    named.append(other)
                    alternatives.append(
                        RivalHypothesis(self._sized(other, rival), float(probability))
                    )
        return tuple(sorted(alternatives, key=lambda other: -other.probability))

    def _deciding(self, flaw: Hypothesis, explanation: Explanation) -> DecidingMeter | None:
        rivals = self._rivals(flaw)
        with_it = self._corrected(explanation)
        without_it = (
            self._corrected(rivals[0]) if rivals else self._scales.trial(explanation.without(flaw))
        )
        return deciding_meter(with_it, without_it) if with_it and without_it else None

    def _held_out_evidence(self, flaw: Hypothesis) -> float:
        """Return the held-out steps' log evidence for a flaw of the best explanation."""
        if self._held_out is None:
            return 0.0
        best = self._best
        return _gain(self._held_out, best.flaws, best.without(flaw), best.error_level.level)

    def _helps(self, flaw: Hypothesis) -> bool:
        """Tell whether correcting the flaw improves the voltages, whichever explanation is true."""

        def expected_error(corrected: Explanation) -> float:
            errors = [
                np.abs(corrected.voltage - explanation.voltage).mean()
                for explanation in self._ranked
            ]
            return float(self._probability @ errors)

        uncorrected = self._by_key.get(key_of(self._best.without(flaw)))
        return uncorrected is None or expected_error(self._best) < _HELPS * expected_error(
            uncorrected
        )

    def _finding(
        self, explanation: Explanation, flaw: Hypothesis, held_out: float = 0.0
    ) -> Finding:
        probability = self._probability_of(flaw.agrees_with)
        finding = Finding(
            hypothesis=self._sized(flaw, explanation),
            probability=probability,
            alternatives=self._alternatives(flaw, explanation),
        ).after_holding_out(held_out)
        if finding.is_open:
            finding = finding._replace(deciding=self._deciding(flaw, explanation))
        most = _MOST_OF_A_SIZE if flaw.kind in (*_SIZED, RATIO) else SUREST
        if not self._best.error_level.fits:
            most = _UNFITTING
        return finding._replace(probability=min(finding.probability, most))

    def _is_worth_correcting(self, flaw: Hypothesis) -> bool:
        if flaw.kind in _SIZED and not self._best.error_level.fits:
            return False
        if self._probability_of(flaw.agrees_with) >= SURE:
            return True
        return self._probability_of(flaw.is_like) >= SURE and self._helps(flaw)

    def _stands_alone(self, finding: Finding, corrected: list[Finding]) -> bool:
        """Tell whether a finding still explains something if the suspected flaws
        stay uncorrected.
        """
        if len(corrected) == len(self._best.flaws):
            return True
        # As sized, the lengths are changes like any other.
        flaws = tuple(other.hypothesis._replace(variant=None) for other in corrected)
        others = tuple(flaw for flaw, other in zip(flaws, corrected) if other is not finding)
        return _gain(self._scales, flaws, others, self._best.error_level.level) > 0

    def run(self) -> CheckOutcome:
        """Return the findings, which come from the best explanation,
        and the suspicions, from any.
        """
        best = self._best
        outcome = CheckOutcome([], [], [], [])
        sure = [
            self._finding(best, flaw, self._held_out_evidence(flaw))
            for flaw in best.flaws
            if self._is_worth_correcting(flaw)
        ]
        corrected = [finding for finding in sure if not finding.is_contradicted]
        for finding in sure:
            is_corrected = not finding.is_contradicted and self._stands_alone(finding, corrected)
            (outcome.findings if is_corrected else outcome.suspicions).append(finding)
        for explanation in best, *self._ranked:
            for flaw in explanation.flaws:
                if not outcome.names(flaw) and self._probability_of(flaw.is_like) >= SUSPECTED:
                    outcome.suspicions.append(self._finding(explanation, flaw))
        if not best.error_level.fits:
            outcome.remarks.append(
                "The readings still do not fit, so this list does not explain everything."
            )
        return outcome
