"""What `check_model` returns."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..nets.net import Net
from ..readings.measurements import Measurements
from .hypotheses import (
    SWITCHING,
    BlindSpot,
    Finding,
    changes_of,
)
from .mending import apply_changes
from .wording import Names, describe_blind_spot, describe_finding, words_of


class _Row(NamedTuple):
    """Of `Findings.table`."""

    kind: str
    element_type: str
    element: Hashable
    elements: list[tuple[str, Hashable]]
    model: str
    readings: str
    probability: float
    alternatives: list[str]
    text: str


def _row(finding: Finding, name: Names) -> _Row:
    flaw = finding.hypothesis
    words = words_of(flaw, name)
    if flaw.kind == SWITCHING:
        elements = [(table, index) for table, index in flaw.elements]
        _, element = elements[-1]  # where the open point is now
    else:
        elements = [(flaw.table, index) for index in flaw.elements]
        element = flaw.elements[0]
    return _Row(
        kind=flaw.kind,
        element_type=flaw.table,
        element=element,
        elements=elements,
        model=words.model,
        readings=words.readings,
        probability=finding.probability,
        alternatives=[words_of(other, name).sentence for other in finding.alternatives],
        text=describe_finding(finding, name),
    )


class Findings:
    """False if there are none. It prints as sentences, with what could not have shown.

    Attributes:
        table: A row for each finding. docs/model-check.md has the columns.
        blind_spots: A row for each kind of flaw and table, with the elements where it would hide.
    """

    def __init__(
        self,
        findings: list[Finding],
        blind_spots: list[BlindSpot],
        remarks: list[str],
        name: Names,
        sensors: Measurements,
    ) -> None:
        """Not for users. `sensors` are the rows that changes to "measurement" speak of."""
        self._hypotheses = [finding.hypothesis for finding in findings]
        self._remarks = remarks
        self._sensors = sensors
        self.table = pd.DataFrame(
            [_row(finding, name) for finding in findings], columns=_Row._fields
        )
        self.blind_spots = pd.DataFrame(
            [
                (spot.kind, spot.table, list(spot.elements), describe_blind_spot(spot))
                for spot in blind_spots
            ],
            columns=["kind", "element_type", "elements", "text"],
        )

    def __len__(self) -> int:
        return len(self._hypotheses)

    def __repr__(self) -> str:
        lines = [f"{row}. {text}" for row, text in self.table["text"].items()]
        lines = [*(lines or ["Nothing in these readings contradicts the model."]), *self._remarks]
        if len(self.blind_spots):
            lines += [
                "These readings could not have shown:",
                *(f"- {text}" for text in self.blind_spots["text"]),
            ]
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
