"""What `check_model` returns."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..grid.equipment import Change
from ..grid.quantities import ACTIVE, CURRENT, MAGNITUDE, REACTIVE
from .hypotheses import IMPEDANCE, INJECTION, METER, PHASE, SWITCHING, TAP, BlindSpot, Hypothesis
from .search import Finding, changes_of

_COLUMNS = [
    "kind",
    "element_type",
    "element",
    "elements",
    "model",
    "readings",
    "probability",
    "alternatives",
    "text",
]
_READ = {ACTIVE: "P", REACTIVE: "Q", MAGNITUDE: "voltage", CURRENT: "current"}
_UNSEEN = {
    TAP: "a tap one step off at {where}",
    SWITCHING: "the open point at {where} closed, or moved to a neighbouring branch",
    IMPEDANCE: "twice the length of {where}",
    INJECTION: (
        "up to {size:.2g} MW more or less at a typical one of the {count} buses "
        "without a power meter"
    ),
    METER: "an error in some readings at {where}, which nothing else checks",
    PHASE: "the phase of the house at {where}",
}


def _power(drawn: complex) -> str:
    scale, p, q = (1e3, "kW", "kvar") if abs(drawn) < 1 else (1, "MW", "Mvar")
    words = "load" if drawn.real >= 0 else "generation"
    reactive = "drawing" if drawn.imag >= 0 else "feeding"
    active, rest = scale * abs(drawn.real), scale * abs(drawn.imag)
    return f"{active:.3g} {p} of {words}, {reactive} {rest:.2g} {q}"


def _words(one: Hypothesis, name: Callable[[str, Any], str]) -> tuple[str, str, str]:
    """What the model says, what the readings say, and a sentence."""
    if one.kind == SWITCHING:
        closed, opened = (link and name(*link) for link in (one.model, one.readings))
        model = ", ".join([f"{closed} open"] * bool(closed) + [f"{opened} closed"] * bool(opened))
        found = ", ".join([f"{closed} closed"] * bool(closed) + [f"{opened} open"] * bool(opened))
        if closed and opened:
            return model, found, f"The open point has moved from {closed} to {opened}"
        return (
            model,
            found,
            f"{closed} is closed, not open" if closed else f"{opened} is open, not closed",
        )
    where = listing(
        [name(one.table, element) for element in one.elements[:5]] + list(one.elements[5:]), 5
    )
    if one.kind == TAP:
        found = one.readings if isinstance(one.readings, str) else f"{one.readings:g}"
        return (
            f"tap {one.model:g}",
            f"tap {found}",
            f"The tap of {where} stands at {found}, not at {one.model:g}",
        )
    if one.kind == IMPEDANCE:
        model, found, factor = (
            f"{one.model.sum():.4g} km",
            f"{one.readings.sum():.4g} km",
            one.readings / one.model,
        )
        if np.ptp(factor) < 1e-9:
            return (
                model,
                found,
                f"The impedance of {where} is {factor[0]:.2f} times the model's, "
                f"as of {found} in place of {model}",
            )
        worst = np.argsort(-np.abs(factor - np.median(factor)))[:3]
        most = ", ".join(f"{name('line', one.elements[i])} by {factor[i]:.2f}" for i in worst)
        return (
            model,
            found,
            f"The lines' impedances are off, "
            f"typically by a factor of {np.median(factor):.2f}; {most}",
        )
    if one.kind == INJECTION:
        return "none", _power(one.readings), f"The model lacks {_power(one.readings)}, at {where}"
    if one.kind == PHASE:
        return (
            f"phase {one.model}",
            f"phase {one.readings}",
            f"The house at {where} is on phase {one.readings}, not {one.model}",
        )
    if isinstance(one.readings, tuple):
        what = " and ".join(_READ.get(kind, "angle") for kind in one.readings)
        return "sound", f"wrong {what}", f"The meter at {where} reads a wrong {what}"
    if isinstance(one.readings, str):
        return (
            "sound",
            one.readings,
            f"The meter{'s' * (len(one.elements) > 1)} at {where}: {one.readings}",
        )
    other = name("bus", one.readings)
    return f"at {where}", f"at {other}", f"The meter listed at {where} belongs to {other}"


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
        name: Callable[[str, Any], str],
        apply: Callable[[Any, Any, tuple[Change, ...]], None],
    ) -> None:
        """Not for users."""
        self._hypotheses, self._remarks, self._apply = (
            [one.hypothesis for one in findings],
            remarks,
            apply,
        )
        rows = []
        for one, probability, alternatives in findings:
            model, found, text = _words(one, name)
            elements = (
                list(one.elements)
                if one.kind == SWITCHING
                else [(one.table, e) for e in one.elements]
            )
            others = [_words(other, name)[2] for other in alternatives]
            stretch = [
                other.elements[0] for other in alternatives if other.kind == one.kind == INJECTION
            ]
            text += f" ({min(probability, 0.99):.0%} sure)"
            text += f", or on the stretch with bus {listing(stretch)}" * bool(stretch)
            rest = [
                words
                for words, other in zip(others, alternatives)
                if not other.kind == one.kind == INJECTION
            ]
            text += f". Or else: {'; '.join(rest[:3])}" * bool(rest)
            element = elements[-1 if one.kind == SWITCHING else 0][1]
            rows.append(
                (
                    one.kind,
                    one.table,
                    element,
                    elements,
                    model,
                    found,
                    probability,
                    others,
                    text[0].upper() + text[1:] + ".",
                )
            )
        self.table = pd.DataFrame(rows, columns=_COLUMNS)
        spots = []
        for kind, table, unseen, size in blind_spots:
            where = f"{table} {listing(unseen, 6)}"
            spots.append(
                (
                    kind,
                    table,
                    list(unseen),
                    _UNSEEN[kind].format(where=where, size=size, count=len(unseen)),
                )
            )
        self.blind_spots = pd.DataFrame(spots, columns=["kind", "element_type", "elements", "text"])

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
        self, net: Any, which: Iterable[int] | None = None, *, readings: pd.DataFrame | None = None
    ) -> None:
        """Make the changes of all findings, or of these rows of `table`.

        Those to meters are made in `net.measurement`, and in the long table `readings` if given.
        """
        rows = list(
            range(len(self))
            if which is None
            else np.atleast_1d(np.array(which if np.isscalar(which) else list(which)))
        )
        if absent := [
            row for row in rows if isinstance(row, bool | np.bool_) or row not in range(len(self))
        ]:
            raise InputError(f"which={listing(absent)} names no row of findings.table")
        self._apply(
            net, readings, changes_of(self._hypotheses[int(row)] for row in sorted(set(rows)))
        )
