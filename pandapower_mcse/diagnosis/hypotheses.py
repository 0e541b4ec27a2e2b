"""Ways in which the model may be wrong."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..assumptions.equipment import FLAWED_MODEL
from ..grid.equipment import Change

TAP = "tap"
RATIO = "ratio"
SWITCHING = "switching"
IMPEDANCE = "impedance"
INJECTION = "injection"
METER = "meter"
PHASE = "phase"
SURE = 0.9  # the probability from which a flaw is corrected
SUSPECTED = 0.25  # and from which it is named
NEARLY = 20.0  # times less likely, an alternative is still named
_CONTRADICTING = -2.0  # of log evidence
SUREST = 0.99  # the most that is ever stated, since no list of hypotheses is complete


class Hypothesis(NamedTuple):
    """A flaw of the model, with the changes that correct it.

    `wording.py` turns `model` and `readings` into sentences.
    """

    kind: str
    table: str
    elements: tuple[Any, ...]  # indices in that table; for switching, `ElementName`s
    changes: tuple[Change, ...]  # in "measurement" they name rows of the table of sensors
    log_prior: float  # its odds before the readings, less the price of any size that they chose
    model: Any  # what that says, and
    readings: Any  # what the readings say
    variant: Hashable = None  # tells flaws of the same elements apart, such as a tap's positions

    @property
    def key(self) -> Hashable:
        """A key that is equal for hypotheses of the same flaw."""
        return self.kind, self.table, self.elements, self.variant

    @property
    def places(self) -> tuple[tuple[str, Hashable], ...]:
        """The table and index of each element."""
        if self.kind == SWITCHING:
            return tuple(map(tuple, self.elements))
        return tuple((self.table, index) for index in self.elements)

    def is_like(self, other: "Hypothesis") -> bool:
        """Tell whether both would send a crew to the same place, for the same kind of flaw."""
        return self.kind == other.kind and not set(self.places).isdisjoint(other.places)

    def agrees_with(self, other: "Hypothesis") -> bool:
        """Tell whether both hypotheses are alike, and also claim the same value for that place."""
        return self.variant == other.variant and self.is_like(other)


class RivalHypothesis(NamedTuple):
    """A hypothesis that may be true in place of a finding, with its probability."""

    hypothesis: Hypothesis
    probability: float


class DecidingMeter(NamedTuple):
    """A reading that would tell two explanations apart."""

    kind: int
    table: str
    element: Hashable


class Finding(NamedTuple):
    """A hypothesis, and how it stands."""

    hypothesis: Hypothesis
    probability: float
    alternatives: tuple[RivalHypothesis, ...] = ()
    deciding: DecidingMeter | None = None  # where it is not sure
    is_contradicted: bool = False  # by the steps that did not suggest it

    def after_holding_out(self, log_evidence: float) -> "Finding":
        """Return the finding updated by the held-out steps.

        If unconfirmed, its probability is lower.
        """
        return self._replace(
            probability=min(self.probability, SUREST if log_evidence > 0 else SURE),
            is_contradicted=log_evidence < _CONTRADICTING,
        )

    @property
    def is_open(self) -> bool:
        """Whether a further reading is called for."""
        return self.probability < SURE or self.is_contradicted


class BlindSpot(NamedTuple):
    """A kind of flaw that would not have shown at these elements."""

    kind: str
    table: str
    elements: tuple[Hashable, ...]
    size: float = np.nan  # up to which, where there is such a thing


class CheckOutcome(NamedTuple):
    """The findings, suspicions and blind spots of a check, or of a part of it."""

    findings: list[Finding]
    suspicions: list[Finding]  # that are named, but not corrected
    blind_spots: list[BlindSpot]
    remarks: list[str]

    def joined(self, other: "CheckOutcome") -> "CheckOutcome":
        """Return this outcome together with the outcome of a further part."""
        return CheckOutcome(
            findings=self.findings + other.findings,
            suspicions=self.suspicions + other.suspicions,
            blind_spots=self.blind_spots + other.blind_spots,
            remarks=self.remarks + other.remarks,
        )

    def names(self, flaw: Hypothesis) -> bool:
        """Tell whether such a flaw is among the findings, the suspicions or their alternatives."""
        findings = self.findings + self.suspicions
        named = [finding.hypothesis for finding in findings]
        named += [other.hypothesis for finding in findings for other in finding.alternatives]
        return any(map(flaw.is_like, named))


# Returns the log odds of these flaws together, against the model that they are added to.
Weigh = Callable[[Sequence[Hypothesis]], float]


def log_prior(candidates: int) -> float:
    """Return the log odds that a given one of these `candidates` is true."""
    return float(np.log(FLAWED_MODEL / max(candidates, 1)))


def changes_of(hypotheses: Iterable[Hypothesis]) -> tuple[Change, ...]:
    """Return the changes of all these hypotheses, in order."""
    return tuple(change for hypothesis in hypotheses for change in hypothesis.changes)


def corrections_for(findings: Iterable[Finding]) -> tuple[Change, ...]:
    """Return the changes that correct all these findings."""
    return changes_of(finding.hypothesis for finding in findings)


def blind_spots_at(kind: str, places: Iterable[tuple[str, Any]]) -> list[BlindSpot]:
    """Return a blind spot for each table among these (table, index) pairs."""
    by_table = defaultdict(set)
    for table, index in places:
        by_table[table].add(index)
    return [BlindSpot(kind, table, tuple(sorted(rows))) for table, rows in by_table.items()]
