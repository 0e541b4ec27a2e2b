"""OpenDSS's node numbers, as the letters of conductors."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..errors import InputError, listing
from ..linalg.arrays import Complexes
from .circuit import PASSIVE, Circuit, Element, Terminal

_OF_NODE = {0: "e", 1: "a", 2: "b", 3: "c"}  # any other is the neutral


def letters_of(terminal: Terminal) -> str:
    """Return a letter for each of a terminal's conductors."""
    return "".join(_OF_NODE.get(node, "n") for node in terminal.nodes)


def buses_with_a_neutral(circuit: Circuit) -> set[str]:
    """Return the buses at which a line, transformer or the like has a node beyond 3."""
    neutrals: dict[str, dict[int, str]] = defaultdict(dict)
    for element in circuit.elements:
        for terminal in element.terminals if element.kind in PASSIVE else ():
            for node in set(terminal.nodes) - set(_OF_NODE):
                neutrals[terminal.bus].setdefault(node, element.label)
    problems = [
        f"bus {bus} has the nodes {listing(sorted(nodes))}, of {listing(list(nodes.values()), 3)}: "
        "only one neutral beside three phases is modelled"
        for bus, nodes in neutrals.items()
        if len(nodes) > 1
    ]
    if problems:
        raise InputError(*problems[:10])
    return set(neutrals)


class Ports(NamedTuple):
    """An element's matrix among the nodes of its buses, without earth."""

    letters: dict[str, str]  # by bus, in the order of the matrix
    admittance: Complexes


def live_buses(element: Element) -> list[str]:
    """Return the buses at which an element touches more than earth."""
    return list(dict.fromkeys(end.bus for end in element.terminals if any(end.nodes)))


def ports_of(element: Element, buses: list[str]) -> Ports:
    """Return an element's ports at these buses, in this order.

    Conductors on one node are joined.
    """
    of_conductor = [(end.bus, letter) for end in element.terminals for letter in letters_of(end)]
    letters = {bus: "".join(x for x in "abcn" if (bus, x) in of_conductor) for bus in buses}
    nodes = [(bus, letter) for bus in buses for letter in letters[bus]]
    incidence = np.array([[place == node for node in nodes] for place in of_conductor], float)
    return Ports(letters, incidence.T @ element.admittance @ incidence)


def is_wholly_open(element: Element, terminal: Terminal) -> bool:
    """Tell whether all phases of this terminal are open."""
    return bool(terminal.is_open[: element.phases].all())
