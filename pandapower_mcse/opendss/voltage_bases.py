"""Holds the voltage bases of a script against what its windings and sources are rated for."""

from collections import defaultdict
from typing import NamedTuple

from ..errors import listing, warn
from .circuit import Circuit, Element, between_lines

# Usual pairs lie within it, as 433 and 400 V or 13.8 and 12.47 kV do. 240 and 208 V do not.
_MOST_RATIO = 1.12


class Rating(NamedTuple):
    """The voltage between lines that a winding or a source gives its bus."""

    bus: str
    kilovolts: float


def ratings_of(element: Element) -> list[Rating]:
    """Return a rated voltage for each winding of a transformer, or for a source, and else none."""
    if element.kind == "vsource":
        return [Rating(element.terminals[0].bus, element.number("basekv"))]
    return [
        Rating(terminal.bus, between_lines(winding.kilovolts, element.phases, terminal.nodes))
        for terminal, winding in zip(element.terminals, element.windings)
    ]


def warn_of_wrong_bases(circuit: Circuit) -> None:
    """Warn of the buses whose base suits none of the windings and sources there."""
    rated = defaultdict(list)
    for element in circuit.elements:
        for bus, kilovolts in ratings_of(element):
            rated[bus].append(kilovolts)
    wrong = {}
    for bus, levels in rated.items():
        base = circuit.buses[bus].kilovolts
        if base > 0 and not any(1 / _MOST_RATIO < level / base < _MOST_RATIO for level in levels):
            wrong[f"{bus} has {base:.4g} kV for {max(levels):.4g}"] = f"{max(levels):.4g}"
    if wrong:
        warn(
            "some voltage bases contradict the windings or sources at their buses, so vn_kv and "
            f"all voltages in per unit are wrong there: {listing(list(wrong), 5)}. A base is a "
            "voltage between lines, also on a single phase. "
            f"Add {listing(sorted(set(wrong.values())))} to 'Set VoltageBases'"
        )
