"""A transformer among three buses, as three between those and its star point."""

from itertools import product

import numpy as np
import scipy.linalg

from ..errors import InputError
from ..linalg.arrays import Complexes, Floats
from .circuit import Bus, Circuit, DssWinding, Element, Terminal

_LEAST_IMPEDANCE = 1e-8  # p.u., of a leg
_TOLERANCE = 1e-5


def _turns(phases: int, winding: DssWinding, way_round: int) -> Floats:
    """Return the matrix (phases, phases + 1) from a terminal's volts to each
    coil's, in per unit.
    """
    coil = np.arange(phases)
    is_ring = winding.is_delta and phases > 1
    incidence = np.eye(phases, phases + 1)
    incidence[coil, (coil + way_round) % phases if is_ring else phases] -= 1
    volts = 1e3 * winding.kilovolts / (1 if is_ring or phases == 1 else np.sqrt(3))
    return incidence / (volts * winding.tap)


def _leg_admittances(element: Element) -> Complexes:
    """Return each leg's volt-amperes per phase at 1 p.u."""
    pairs = np.array([element.number(name) for name in ("xhl", "xht", "xlt")])
    resistance = np.array([winding.r_percent for winding in element.windings])
    impedance = (resistance + 1j * (pairs.sum() / 2 - pairs[::-1])) / 100
    impedance[np.abs(impedance) < _LEAST_IMPEDANCE] = _LEAST_IMPEDANCE
    return 1e3 * element.windings[0].kva / element.phases / impedance


def _explained(element: Element, legs: Complexes) -> tuple[list[Floats], Complexes]:
    """Return the windings' `_turns`, and each terminal's other admittances: its core and earthing.

    Which way round each delta is joined, the element's own matrix tells.
    """
    among_windings = np.diag(legs) - np.outer(legs, legs) / legs.sum()
    among_coils = np.kron(among_windings, np.eye(element.phases))
    is_across = np.kron(1 - np.eye(3), np.ones((element.phases + 1,) * 2)) > 0
    for ways in product((-1, 1), repeat=3):
        turns = [_turns(element.phases, *pair) for pair in zip(element.windings, ways)]
        of_all = scipy.linalg.block_diag(*turns)
        rest = element.admittance - of_all.T @ among_coils @ of_all
        if np.abs(rest[is_across]).max() < _TOLERANCE * np.abs(element.admittance[is_across]).max():
            return turns, rest
    raise InputError(
        f"{element.label}: its three windings are joined in a way that is not modelled"
    )


def _split(element: Element, kilovolts: float) -> list[Element]:
    """Split a three-winding transformer into legs to a star point of this voltage base."""
    legs = _leg_admittances(element)
    turns, rest = _explained(element, legs)
    width = element.phases + 1
    star = Terminal(f"{element.name}_star", [*range(1, width), 0], np.zeros(width, bool))
    star_kv = kilovolts / (np.sqrt(3) if element.phases == 1 else 1)
    at_star = np.eye(element.phases, width) * np.sqrt(3) / (1e3 * kilovolts)
    parts = []
    for number, winding in enumerate(element.windings):
        across = np.hstack((turns[number], -at_star))
        admittance = legs[number] * across.T @ across
        block = slice(number * width, (number + 1) * width)
        admittance[:width, :width] += rest[block, block]
        percent = 1e5 * winding.kva / element.phases / legs[number]
        of_star = DssWinding(
            star_kv, winding.kva, 0, 1, 1, 1, 0, is_delta=False, is_regulated=False
        )
        parts.append(
            element._replace(
                name=f"{element.name}_{number + 1}",
                terminals=[element.terminals[number], star],
                admittance=admittance,
                properties=element.properties | {"xhl": repr(float(percent.imag))},
                windings=[winding._replace(r_percent=percent.real), of_star],
            )
        )
    return parts


def with_star_points(circuit: Circuit) -> Circuit:
    """Return the circuit with star points, so that no transformer has more than two buses."""
    buses = dict(circuit.buses)
    elements = []
    for element in circuit.elements:
        if len(element.windings) < 3 or len({end.bus for end in element.terminals}) < 3:
            elements.append(element)
            continue
        if len(element.windings) > 3:
            raise InputError(f"{element.label}: four windings among three buses are not modelled")
        first = buses[element.terminals[0].bus]
        buses[f"{element.name}_star"] = Bus(first.kilovolts, {}, first.place)
        elements += _split(element, first.kilovolts)
    return circuit._replace(buses=buses, elements=elements)
