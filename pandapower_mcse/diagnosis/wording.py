"""Findings and blind spots in words."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import and_more, listing
from ..grid.quantities import ACTIVE, CURRENT, MAGNITUDE, REACTIVE
from ..nets.net import Net
from ..readings.measurements import TABLES
from .hypotheses import (
    IMPEDANCE,
    INJECTION,
    METER,
    PHASE,
    RATIO,
    SWITCHING,
    TAP,
    BlindSpot,
    Finding,
    Hypothesis,
)

_READ = {ACTIVE: "P", REACTIVE: "Q", MAGNITUDE: "voltage", CURRENT: "current"}
_UNSEEN = {
    TAP: "a tap one step off at {where}",
    RATIO: "a ratio that is some percent off at {where}",
    SWITCHING: "the open point at {where} closed, or moved to a neighbouring branch",
    IMPEDANCE: "twice the length of {where}",
    INJECTION: (
        "up to {size:.2g} MW more or less at a typical one of the {count} buses "
        "without a power meter"
    ),
    METER: "an error in some readings at {where}, which nothing else checks",
    PHASE: "the phase of the house at {where}",
}


class Names:
    """Calls elements as a field crew knows them, such as "line 3 (Mill Road)"."""

    def __init__(self, net: Net) -> None:
        tables = [name for name in TABLES if "name" in net.get(name, ())]
        self._names = {name: net[name]["name"].copy() for name in tables}

    def __call__(self, table: str, index: Hashable) -> str:
        """Return an element's table and index as text, with its name if it has one."""
        name = self._names[table].get(index) if table in self._names else None
        return f"{table} {index}" + (f" ({name})" if isinstance(name, str) and name else "")

    def some(self, table: str, indices: Sequence[Hashable], most: int = 5) -> str:
        """Name the first `most` of these elements, and count the rest."""
        named = [self(table, index) for index in indices[:most]]
        return listing(named, most) + and_more(len(indices) - len(named))


class Words(NamedTuple):
    """The wording of one hypothesis."""

    model: str  # what that says, and
    readings: str  # what the readings say
    sentence: str


def _where(flaw: Hypothesis, name: Names) -> str:
    return name.some(flaw.table, flaw.elements)


def _switching(flaw: Hypothesis, name: Names) -> Words:
    """Word a switching flaw.

    `model` is the element that is really closed, and `readings` the one that is really open.
    """
    closed = flaw.model and name(*flaw.model)
    opened = flaw.readings and name(*flaw.readings)
    if not opened:
        return Words(f"{closed} open", f"{closed} closed", f"{closed} is closed, not open")
    if not closed:
        return Words(f"{opened} closed", f"{opened} open", f"{opened} is open, not closed")
    return Words(
        f"{closed} open, {opened} closed",
        f"{closed} closed, {opened} open",
        f"The open point has moved from {closed} to {opened}",
    )


def _tap(flaw: Hypothesis, name: Names) -> Words:
    """Word a wrong tap.

    `model` and `readings` are positions, or already text for a tap that moves.
    """
    real = flaw.readings if isinstance(flaw.readings, str) else f"{flaw.readings:g}"
    sentence = f"The tap of {_where(flaw, name)} stands at {real}, not at {flaw.model:g}"
    return Words(f"tap {flaw.model:g}", f"tap {real}", sentence)


def _ratio(flaw: Hypothesis, name: Names) -> Words:
    """Word a wrong ratio.

    `model` and `readings` are the windings' rated kV, one for each change.
    """
    error = flaw.readings / flaw.model - 1
    if np.ptp(error) < 1e-9:
        model = f"{flaw.model[0]:.4g} kV"
        real = f"{flaw.readings[0]:.4g} kV"
        sentence = (
            f"The ratio of {_where(flaw, name)} is off by {error[0]:+.1%}, "
            f"as if the winding had {real} in place of {model}"
        )
        return Words(model, real, sentence)
    worst = np.argsort(-np.abs(error))[:3]
    most = ", ".join(f"{name(*flaw.changes[i][:2])} by {error[i]:+.1%}" for i in worst)
    sentence = (
        f"The ratios of {len(error)} transformers are off: {most}. Those that no reading shows "
        "may be as wrong, which set_assumptions can allow for"
    )
    return Words("as rated", f"{error.min():+.1%} to {error.max():+.1%}", sentence)


def _impedance(flaw: Hypothesis, name: Names) -> Words:
    """Word a wrong impedance. `model` and `readings` are the lines' lengths."""
    model = f"{flaw.model.sum():.4g} km"
    real = f"{flaw.readings.sum():.4g} km"
    factor = flaw.readings / flaw.model
    if np.ptp(factor) < 1e-9:
        sentence = (
            f"The impedance of {_where(flaw, name)} is {factor[0]:.2f} times the model's, "
            f"as if its length were {real} in place of {model}"
        )
        return Words(model, real, sentence)
    typical = np.median(factor)
    worst = np.argsort(-np.abs(factor - typical))[:3]
    most = ", ".join(f"{name('line', flaw.elements[i])} by {factor[i]:.2f}" for i in worst)
    sentence = f"The lines' impedances are off, typically by a factor of {typical:.2f}; {most}"
    return Words(model, real, sentence)


def _injection(flaw: Hypothesis, name: Names) -> Words:
    """Word an unlisted unit. `readings` is the MVA that is drawn beyond the model."""
    drawn = flaw.readings
    scale, p_unit, q_unit = (1e3, "kW", "kvar") if abs(drawn) < 1 else (1, "MW", "Mvar")
    kind = "load" if drawn.real >= 0 else "generation"
    way = "drawing" if drawn.imag >= 0 else "feeding"
    active = f"{scale * abs(drawn.real):.3g} {p_unit} of {kind}"
    power = f"{active}, {way} {scale * abs(drawn.imag):.2g} {q_unit}"
    sentence = f"The model lacks {power}, at {name('bus', flaw.elements[0])}"
    if len(flaw.elements) > 1:
        sentence += f" or on the stretch with {name.some('bus', flaw.elements[1:])}"
    return Words("none", power, sentence)


def _phase(flaw: Hypothesis, name: Names) -> Words:
    """Word a wrong phase. `model` and `readings` are the phases' letters."""
    sentence = f"The house at {_where(flaw, name)} is on phase {flaw.readings}, not {flaw.model}"
    return Words(f"phase {flaw.model}", f"phase {flaw.readings}", sentence)


def _meter(flaw: Hypothesis, name: Names) -> Words:
    """Word a wrong meter.

    `readings` is the kinds that it reads wrongly, a verdict, or its true bus.
    """
    where = _where(flaw, name)
    if isinstance(flaw.readings, tuple):
        what = " and ".join(_READ.get(kind, "angle") for kind in flaw.readings)
        return Words("sound", f"wrong {what}", f"The meter at {where} reads a wrong {what}")
    if isinstance(flaw.readings, str):
        meters = "meters" if len(flaw.elements) > 1 else "meter"
        return Words("sound", flaw.readings, f"The {meters} at {where}: {flaw.readings}")
    other = name("bus", flaw.readings)
    return Words(f"at {where}", f"at {other}", f"The meter listed at {where} belongs to {other}")


_WORDING = {
    TAP: _tap,
    RATIO: _ratio,
    SWITCHING: _switching,
    IMPEDANCE: _impedance,
    INJECTION: _injection,
    METER: _meter,
    PHASE: _phase,
}


def words_of(hypothesis: Hypothesis, name: Names) -> Words:
    """Return the wording of a hypothesis of any kind."""
    return _WORDING[hypothesis.kind](hypothesis, name)


def _with_alternatives(claim: str, finding: Finding, name: Names) -> str:
    """Add to a claim its alternatives, and the reading that would decide between them."""
    sentences = [claim]
    others = [
        f"{words_of(other.hypothesis, name).sentence} ({other.probability:.0%})"
        for other in finding.alternatives[:3]
    ]
    if others:
        sentences.append(f"Or else: {'; '.join(others)}")
    if meter := finding.deciding:
        where = name(meter.table, meter.element)
        sentences.append(f"A reading of the {_READ[meter.kind]} at {where} would tell most")
    text = ". ".join(sentences)
    return f"{text[0].upper()}{text[1:]}."


def describe_finding(finding: Finding, name: Names) -> str:
    """Describe a finding: the flaw, its probability, and its alternatives."""
    claim = f"{words_of(finding.hypothesis, name).sentence} ({finding.probability:.0%} sure)"
    return _with_alternatives(claim, finding, name)


def describe_suspicion(suspicion: Finding, name: Names) -> str:
    """Describe a flaw that is suspected, but not sure enough to correct."""
    standing = "at some steps only" if suspicion.is_contradicted else f"{suspicion.probability:.0%}"
    claim = f"{words_of(suspicion.hypothesis, name).sentence} ({standing})"
    return _with_alternatives(claim, suspicion, name)


def describe_blind_spot(spot: BlindSpot, name: Names) -> str:
    """Describe a flaw that these readings could not have shown, as part of a sentence."""
    where = name.some(spot.table, spot.elements)
    return _UNSEEN[spot.kind].format(where=where, size=spot.size, count=len(spot.elements))
