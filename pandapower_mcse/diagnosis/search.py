"""Looks for the sets of flaws that explain the readings, and keeps all that it has weighed.

Some steps suggest flaws, and all steps weigh them. From the best explanation the search adds
flaws, and then tries each of them replaced, so that no first mistake is final.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .error_levels import ModelErrorLevel
from .hypotheses import BlindSpot, Hypothesis, Weigh
from .missing_injections import missing_injections, unseen_injections
from .score_tests import ScoreTests
from .weighing import Explanation, Scales, is_of_all_lines, key_of
from .wrong_impedances import guessed_lengths, unseen_impedances, wrong_impedances
from .wrong_meters import unseen_meters, wrong_meters
from .wrong_ratios import unseen_ratios, wrong_ratios
from .wrong_switching import unseen_switching, wrong_switching
from .wrong_taps import unseen_taps, wrong_taps


class Flaw(NamedTuple):
    """A kind of flaw that the search knows."""

    propose: Callable[[ScoreTests, Weigh], None]  # has its likeliest hypotheses weighed
    unseen: Callable[[ScoreTests], list[BlindSpot]]


FLAWS = (
    Flaw(wrong_taps, unseen_taps),
    Flaw(wrong_ratios, unseen_ratios),
    Flaw(wrong_switching, unseen_switching),
    Flaw(wrong_impedances, unseen_impedances),
    Flaw(missing_injections, unseen_injections),
    Flaw(wrong_meters, unseen_meters),
)
_MOST_ROUNDS = 30
_RUNNERS_UP = 2  # explanations of other kinds than the best, to which flaws are added too
_HOPELESS = 6.0  # the fall in log evidence from which a hypothesis is not looked into
_HIGHEST_SCORED_LEVEL = 2  # a level. At higher ones, many flaws would hide each other


def _named(flaws: tuple[Hypothesis, ...]) -> tuple[Hypothesis, ...]:
    """Return the flaws that change the net."""
    return tuple(flaw for flaw in flaws if not is_of_all_lines(flaw))


def _touch_the_same(flaws: tuple[Hypothesis, ...]) -> bool:
    """Tell whether two flaws change the same thing.

    Each finding must describe the net as the user has it, not as another would leave it.
    """
    touched = Counter(
        row
        for flaw in flaws
        for row in {(change.table, change.index) for change in flaw.changes}
        if row[1] is not None
    )
    return max(touched.values(), default=0) > 1


class ModelSearch:
    """A search for the model's flaws, on the readings of one series."""

    def __init__(self, scales: Scales, suggesting: Scales) -> None:
        """`scales` weigh with all steps, and `suggesting` with the steps that may propose flaws."""
        self._scales = scales
        self._suggesting = suggesting
        as_modelled = scales.trial(())
        self._guessed = guessed_lengths(as_modelled) if as_modelled else ()
        self.explanations: dict[Hashable, Explanation] = {}  # by `key_of` their flaws
        self._weighed: set[Hashable] = set()
        self._expanded: set[Hashable] = set()

    def ranked(self) -> list[Explanation]:
        """Return the explanations so far, the likeliest first."""
        return sorted(self.explanations.values(), key=lambda explanation: -explanation.log_weight)

    def _best_with(self, named: tuple[Hypothesis, ...]) -> Explanation | None:
        """Return the better explanation with these flaws: with or without guessed line lengths."""
        keys = key_of(named), key_of(named + self._guessed)
        known = [self.explanations[key] for key in keys if key in self.explanations]
        return max(known, key=lambda explanation: explanation.log_weight, default=None)

    def _weigh(
        self, named: tuple[Hypothesis, ...], start: ModelErrorLevel, hopeless: float
    ) -> None:
        """Weigh these flaws with both kinds of lengths, unless that was done."""
        sizes = frozenset(repr(flaw.changes) for flaw in named)
        if sizes in self._weighed:
            return

        variants = [named, named + self._guessed] if self._guessed else [named]
        level = start.level
        for flaws in variants[:: -1 if start.guessed else 1]:
            explanation = self._scales.weigh(flaws, level, hopeless)
            if explanation is None:
                return
            self._weighed.add(sizes)
            before = self.explanations.get(key_of(flaws))
            if before is None or explanation.log_weight > before.log_weight:
                self.explanations[key_of(flaws)] = explanation

            level = explanation.error_level.level
            hopeless = -np.inf

    def _added_to(self, base: Explanation, added: Sequence[Hypothesis]) -> float:
        named = (*_named(base.flaws), *added)
        if _touch_the_same(named) or len(key_of(named)) < len(named):
            return -np.inf
        self._weigh(named, base.error_level, base.log_evidence - _HOPELESS)
        explanation = self._best_with(named)
        return -np.inf if explanation is None else explanation.log_weight - base.log_weight

    def _expand(self, named: tuple[Hypothesis, ...], start: ModelErrorLevel) -> None:
        """Weigh these flaws, and add the likeliest further flaws of each kind."""
        self._expanded.add(key_of(named))
        self._weigh(named, start, -np.inf)
        base = self._best_with(named)
        if base is None or not (trial := self._suggesting.trial(named)):
            return
        level = min(base.error_level.level, _HIGHEST_SCORED_LEVEL)
        score_tests = ScoreTests(trial, base.error_level._replace(level=level))
        for flaw in FLAWS:
            flaw.propose(score_tests, partial(self._added_to, base))

    def _worth_expanding(self) -> Iterator[tuple[Hypothesis, ...]]:
        """Return the best set of flaws, its subsets with one less,
        and the best sets of other kinds.
        """
        best, *others = self.ranked()
        named = _named(best.flaws)
        yield named
        for flaw in named:
            yield _named(best.without(flaw))
        as_modelled = self.explanations[key_of(())]
        by_kinds = {frozenset(flaw.kind for flaw in named): named}
        for explanation in others:
            if explanation.log_weight > as_modelled.log_weight - 2:
                flaws = _named(explanation.flaws)
                by_kinds.setdefault(frozenset(flaw.kind for flaw in flaws), flaws)
        yield from list(by_kinds.values())[1 : 1 + _RUNNERS_UP]

    def run(self) -> list[Explanation]:
        """Return the explanations, the likeliest first.

        They include that one less each of its flaws.
        """
        self._expand((), ModelErrorLevel(0, guessed=False))
        if key_of(()) not in self.explanations:
            return []
        for _ in range(_MOST_ROUNDS):
            untried = (
                flaws for flaws in self._worth_expanding() if key_of(flaws) not in self._expanded
            )
            flaws = next(untried, None)
            if flaws is None:
                break
            self._expand(flaws, self.ranked()[0].error_level)
        best = None
        while best is not self.ranked()[0]:
            best = self.ranked()[0]
            for flaw in _named(best.flaws):
                self._weigh(_named(best.without(flaw)), best.error_level, -np.inf)
        return self.ranked()


def blind_spots(score_tests: ScoreTests) -> list[BlindSpot]:
    """Return the flaws that would not show in these fits."""
    return [spot for flaw in FLAWS for spot in flaw.unseen(score_tests)]
