"""Ways in which the model may be wrong."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..grid.equipment import Change

TAP = "tap"
SWITCHING = "switching"
IMPEDANCE = "impedance"
INJECTION = "injection"
METER = "meter"
PHASE = "phase"


class Hypothesis(NamedTuple):
    """One flaw, and the changes that would mend it. `wording.py` reads the last two fields."""

    kind: str
    table: str
    elements: tuple[Any, ...]  # indices in that table; for switching, `ElementName`s
    changes: tuple[Change, ...]  # in "measurement" they name rows of the mean moment
    odds: float  # log, against the model that it was found on
    model: Any  # what that says, and
    readings: Any  # what the readings say

    @property
    def key(self) -> Hashable:
        """Equal for the same flaw. Each position of a tap and each fault of a meter differs."""
        variant = str(self.readings) if self.kind in (TAP, METER) else ""
        return self.kind, self.table, self.elements, variant


class Finding(NamedTuple):
    """A hypothesis that is accepted."""

    hypothesis: Hypothesis
    probability: float
    alternatives: list[Hypothesis]


class BlindSpot(NamedTuple):
    """A kind of flaw that would not have shown at these elements."""

    kind: str
    table: str
    elements: tuple[Hashable, ...]
    size: float = np.nan  # up to which, where there is such a thing


# The log evidence of some changes, over that of the model that they are made to.
Gain = Callable[[tuple[Change, ...]], float]


def log_prior(candidates: int) -> float:
    """The log odds that a given one of so many candidates is true. One model in 50 has any."""
    return float(np.log(0.02 / max(candidates, 1)))


def changes_of(hypotheses: Iterable[Hypothesis]) -> tuple[Change, ...]:
    """All their changes, in order."""
    return tuple(change for hypothesis in hypotheses for change in hypothesis.changes)


def mending(findings: Iterable[Finding]) -> tuple[Change, ...]:
    """All changes that these findings call for."""
    return changes_of(finding.hypothesis for finding in findings)


def each_once(hypotheses: Iterable[Hypothesis]) -> list[Hypothesis]:
    """Of those with the same key, the last stays."""
    return list({hypothesis.key: hypothesis for hypothesis in hypotheses}.values())


def blind_spots_at(kind: str, places: Iterable[tuple[str, Any]]) -> list[BlindSpot]:
    """One for each table among these (table, index) pairs."""
    by_table = defaultdict(set)
    for table, index in places:
        by_table[table].add(index)
    return [BlindSpot(kind, table, tuple(sorted(rows))) for table, rows in by_table.items()]
