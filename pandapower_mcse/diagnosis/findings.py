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
    """The errors that `check_model` has found in a grid model. It is false if there are none.

    It prints as a sentence for each finding, followed by what is only suspected, and by what the
    readings could not have shown. `len` gives the number of findings.

    Attributes:
        table (pd.DataFrame): A row for each finding: its `kind`, the `element_type`, the main
            `element` and all `elements`, what the `model` and the `readings` say, its
            `probability`, the `alternatives` that are at least a twentieth as likely, and its
            `text`.
        blind_spots (pd.DataFrame): Rows with `kind`, `element_type`, `elements`, `text` and
            `suspected`. If `suspected` is true, the row is an error that the readings hint at but
            cannot decide. Else it lists the elements where such an error would stay hidden.
    """

    def __init__(self, outcome: CheckOutcome, name: Names, sensors: Measurements) -> None:
        """Only `check_model` makes findings. `sensors` are the rows that changes to meters name."""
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
        """Correct the net as the findings say.

        Args:
            net: The net that was checked. Meters are corrected in `net.measurement`.
            which: The rows of `table` to apply; by default all.
            readings: A further table of readings in which to correct the meters, such as the series
                that was checked.

        Raises:
            InputError: If `which` names no row, or if the net lacks an element. Nothing is changed
                then.

        Examples:
            >>> import pandapower as pp
            >>> import pandapower.networks
            >>> import pandapower_mcse as mcse
            >>> net = pandapower.networks.mv_oberrhein()
            >>> pp.runpp(net)
            >>> net.measurement = mcse.simulation.readings_by_share(net, 0.2)
            >>> net.trafo.loc[114, "tap_pos"] += 2  # the model is now wrong
            >>> mcse.check_model(net).apply(net)
            >>> print(net.trafo.tap_pos[114])
            -2.0
        """
        valid = range(len(self))
        rows: list[Any] = list(valid)
        if which is not None:
            rows = list(np.atleast_1d(np.array(which if np.isscalar(which) else list(which))))
        if absent := [row for row in rows if isinstance(row, bool | np.bool_) or row not in valid]:
            raise InputError(f"which={listing(absent)} names no row of findings.table")
        changes = changes_of(self._hypotheses[int(row)] for row in sorted(set(rows)))
        apply_changes(net, readings, self._sensors, changes)
