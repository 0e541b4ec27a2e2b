"""The rows of OpenDSS's loads, generators, storage units and sources."""

import math

import numpy as np

from ..errors import InputError, warn
from ..grid.conductors import ROTATION, TO_PHASES
from ..nets.three_phases import VOLTAGE_FACTOR
from .branches import Row
from .circuit import Circuit, Element
from .nodes import letters_of

TABLE_OF_CLASS = {
    **dict.fromkeys(("load", "indmach012"), "load"),
    **dict.fromkeys(("generator", "pvsystem"), "sgen"),
    "storage": "storage",
}
_PAIRS = {"ab": "ab", "bc": "bc", "ac": "ca"}
_HOLDS_ITS_VOLTAGE = 3  # a generator's model


def _coils(element: Element) -> list[str]:
    """Return the two letters that each of its phases lies between, sorted."""
    letters = letters_of(element.terminals[0])
    is_delta = element.properties["conn"] in ("delta", "ll")
    others = (letters[1:] + letters[0]) if is_delta else letters[-1] * element.phases
    return ["".join(sorted(pair)) for pair in zip(letters[: element.phases], others)]


def _connection(element: Element, has_neutral: bool) -> Row:
    """Return an element's columns `type` and `phases`."""
    coils = sorted(_coils(element))
    phases = "".join(coil[0] for coil in coils)
    if all(coil in _PAIRS for coil in coils) and len(set(coils)) == len(coils):
        pairs = "abc" if len(coils) == 3 else " ".join(_PAIRS[coil] for coil in coils)
        return {"type": "delta", "phases": pairs}
    returns = {coil[1] for coil in coils}
    if set(phases) <= set("abc") and len(set(phases)) == len(phases):
        if returns == {"e"}:
            return {"type": "earth" if has_neutral else "wye", "phases": phases}
        if returns == {"n"} and has_neutral:
            return {"type": "wye", "phases": phases}
        if returns == {"n"} and phases == "abc":  # a floating star draws what a delta does
            return {"type": "delta", "phases": phases}
    nodes = ".".join(map(str, element.terminals[0].nodes))
    raise InputError(
        f"{element.label} is on the nodes {nodes}. It has to lie between phases, or from each of "
        "its phases to earth, or to a neutral that a line or transformer has"
    )


def _power(element: Element) -> Row:
    """Return the cells for the power of a load or a generator."""
    return {
        "p_mw": element.number("kw") / 1e3,
        "q_mvar": element.number("kvar") / 1e3,
        "scaling": element.number("scaling"),
    }


def _rating(element: Element) -> Row:
    if element.kind == "load":
        return _power(element)
    if element.kind == "indmach012":
        return {"p_mw": element.number("kw") / 1e3, "q_mvar": 0.0, "scaling": 1.0}
    size = {"sn_mva": element.number("kva") / 1e3, "q_mvar": 0.0, "scaling": 1.0}
    if element.kind == "pvsystem":
        return size | {"p_mw": min(element.number("pmpp"), element.number("kva")) / 1e3}
    if element.kind == "storage":
        return size | {
            "p_mw": element.number("kwrated") / 1e3,
            "scaling": 0.0,  # it may charge, or discharge
            "max_e_mwh": element.number("kwhrated") / 1e3,
            "soc_percent": element.number("%stored"),
        }
    if element.number("model") == _HOLDS_ITS_VOLTAGE:
        warn(f"{element.label} holds a voltage. It becomes an sgen, whose Q is estimated")
    return size | _power(element)


def injecting_row(element: Element, with_neutral: set[str]) -> Row:
    """Build the row for a load, generator or the like. Its powers are ratings."""
    bus = element.terminals[0].bus
    return {"bus": bus} | _rating(element) | _connection(element, bus in with_neutral)


def _require_live_source(element: Element, hertz: float) -> None:
    """Raise an `InputError` if a source gives no positive sequence at the circuit's frequency."""
    if not math.isclose(source_hertz := element.number("frequency"), hertz, abs_tol=1e-3):
        raise InputError(
            f"{element.label} has a frequency of {source_hertz:g} Hz, and gives no voltage at the "
            f"{hertz:g} Hz that the circuit is solved at. Begin the script with "
            "'Set DefaultBaseFrequency=50' or 60, and give every other frequency that value"
        )
    if (sequence := element.properties["sequence"]) != "positive":
        raise InputError(
            f"{element.label} has sequence={sequence}, and only the positive sequence is modelled. "
            "Leave that property out, and name the phases in the order in which they follow"
        )


def source_row(element: Element, circuit: Circuit) -> Row:
    """Build the row for a source.

    An ext_grid holds its bus's voltage, so it gets the solved one.
    """
    if element.is_enabled:
        _require_live_source(element, circuit.hertz)
    first, second = element.terminals
    star = letters_of(second)
    is_on_neutral = star == "nnn" and second.bus == first.bus
    if letters_of(first) != "abc" or not (star == "eee" or is_on_neutral):
        raise InputError(
            f"{element.label}: a source needs three phases on the nodes 1.2.3, "
            "and its star point on earth or on its bus's neutral"
        )
    bus = circuit.buses[first.bus]
    volts = np.mean([bus.volts.get(node, 0) for node in first.nodes] * ROTATION.conj())
    if not (element.is_enabled and bus.volts):
        nominal = element.number("pu") * element.number("basekv") * 1e3 / math.sqrt(3)
        volts = nominal * np.exp(1j * np.radians(element.number("angle")))
    zero, _, negative = 3 / np.diag(TO_PHASES.conj().T @ element.admittance[:3, :3] @ TO_PHASES)
    x_zero, x_negative = (max(abs(ohms.imag), 1e-6 * abs(ohms)) for ohms in (zero, negative))
    return {
        "bus": first.bus,
        "vm_pu": abs(volts) * math.sqrt(3) / (1e3 * bus.kilovolts),
        "va_degree": np.angle(volts, deg=True),
        "s_sc_max_mva": VOLTAGE_FACTOR * bus.kilovolts**2 / abs(negative),
        "rx_max": max(negative.real, 0) / x_negative,
        "x0x_max": x_zero / x_negative,
        "r0x0_max": max(zero.real, 0) / x_zero,
    }
