"""What `check_model` returns."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..nets.net import Net
from ..readings.measurements import Measurements
from .corrections import apply_changes
from .hypotheses import (
    SWITCHING,
    CheckOutcome,
    Finding,
    changes_of,
)
from .wording import Names, describe_blind_spot, describe_finding, describe_suspicion, words_of


class _FindingRow(NamedTuple):
    """A row of `Findings.table`."""

    kind: str
    element_type: str
    element: Hashable
    elements: list[tuple[str, Hashable]]
    model: str
    readings: str
    probability: float
    alternatives: list[str]
    text: str


def _row(finding: Finding, name: Names) -> _FindingRow:
    flaw = finding.hypothesis
    words = words_of(flaw, name)
    # Of a moved open point, the place where it is now.
    _, element = flaw.places[-1 if flaw.kind == SWITCHING else 0]
    return _FindingRow(
        kind=flaw.kind,
        element_type=flaw.table,
        element=element,
        elements=list(flaw.places),
        model=words.model,
        readings=words.readings,
        probability=finding.probability,
        alternatives=[words_of(other.hypothesis, name).sentence for other in finding.alternatives],
        text=describe_finding(finding, name),
    )


class _Spot(NamedTuple):
    """A row of `Findings.blind_spots`."""

    kind: str
    element_type: str
    elements: list[Hashable]
    text: str
    suspected: bool


def _spots(outcome: CheckOutcome, name: Names) -> list[_Spot]:
    spots = []
    for suspicion in outcome.suspicions:
        flaw = suspicion.hypothesis
        elements = [index for table, index in flaw.places if table == flaw.table]
        spots.append(
            _Spot(flaw.kind, flaw.table, elements, describe_suspicion(suspicion, name), True)
        )
    for spot in outcome.blind_spots:
        text = describe_blind_spot(spot, name)
        spots.append(_Spot(spot.kind, spot.table, list(spot.elements), text, False))
    return spots


class Findings:
    """False if there are none. It prints as sentences, with what could not have shown.

    Attributes:
        table: A row for each finding. docs/model-check.md has the columns.
        blind_spots: A row for each flaw that is suspected but not shown. Then one for each kind of
            flaw and table, with the elements where it would hide.
    """

    def __init__(self, outcome: CheckOutcome, name: Names, sensors: Measurements) -> None:
        """Not for users. `sensors` are the rows that changes to "measurement" speak of."""
        self._hypotheses = [finding.hypothesis for finding in outcome.findings]
        self._remarks = outcome.remarks
        self._sensors = sensors
        rows = [_row(finding, name) for finding in outcome.findings]
        self.table = pd.DataFrame(rows, columns=_FindingRow._fields)
        spots = pd.DataFrame(_spots(outcome, name), columns=_Spot._fields)
        self.blind_spots = spots.astype({"suspected": bool})

    def __len__(self) -> int:
        return len(self._hypotheses)

    def __repr__(self) -> str:
        spots = self.blind_spots
        suspected = spots["suspected"]
        lines = [f"{row}. {text}" for row, text in self.table["text"].items()]
        if not lines and not suspected.any():
            lines.append("Nothing in these readings contradicts the model.")
        lines += self._remarks
        for heading, texts in (
            ("These readings cannot decide, so nothing is changed for:", spots["text"][suspected]),
            ("These readings could not have shown:", spots["text"][~suspected]),
        ):
            if len(texts):
                lines += [heading, *(f"- {text}" for text in texts)]
        return "\n".join(lines)

    def apply(
        self, net: Net, which: Iterable[int] | None = None, *, readings: pd.DataFrame | None = None
    ) -> None:
        """Make the changes of all findings, or of these rows of `table`.

        Those to meters are made in `net.measurement`, and in the long table `readings` if given.
        """
        valid = range(len(self))
        rows: list[Any] = list(valid)
        if which is not None:
            rows = list(np.atleast_1d(np.array(which if np.isscalar(which) else list(which))))
        if absent := [row for row in rows if isinstance(row, bool | np.bool_) or row not in valid]:
            raise InputError(f"which={listing(absent)} names no row of findings.table")
        changes = changes_of(self._hypotheses[int(row)] for row in sorted(set(rows)))
        apply_changes(net, readings, self._sensors, changes)
