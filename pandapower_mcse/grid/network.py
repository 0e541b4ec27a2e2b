"""The grid, and where each row of the net's tables sits in it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..assumptions.overrides import Assumptions
from ..linalg.arrays import Bools, Complexes, Floats, Ints
from .admittances import Grid

SIDES = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
    "impedance": ("from", "to"),
}
METERED_SIDES = SIDES | {"switch": ("from", "to")}
NEUTRAL_COLUMN = "vm_n_pu"
LINE_TO_LINE_COLUMNS = ("vm_ab_pu", "vm_bc_pu", "vm_ca_pu")
Labels = Any  # the index of a table, which only the readers and the results look into


@dataclass(frozen=True)
class Elements:
    """The rows of all injecting tables, one table after another."""

    first: dict[str, int]  # where each table that has rows begins
    bus: Ints  # position in net.bus
    in_service: Bools
    role: Ints
    category: Ints
    expected: Complexes  # injection-positive
    nominal: Floats
    inverter_mvar: Floats  # how far an inverter's Q can go whatever its P; 0 for other elements
    vm_pu: Floats  # set points, else NaN
    va_degree: Floats
    mvar_limits: Floats  # (elements, 2), infinite but for generators that have them
    by_phase: Complexes | None = None  # (elements, 3) shares of `expected`; 0 if they are even
    connection: Ints | None = None
    only_phase: Ints | None = None  # the one that its table says it is on, else -1


class BranchRatings(NamedTuple):
    """The ratings of a table of branches. They may change after an estimate."""

    nameplate_ka: Floats  # (rows, sides)
    max_loading: Floats  # by row, NaN where the table has none
    neutral_ka: Floats | None  # by row, for lines alone


class Branches(NamedTuple):
    """A table of branches on the grid.

    Arrays are (rows, sides). Node and terminal are -1 where there is no voltage or no flow.
    """

    labels: Labels
    bus: Ints  # index in net.bus
    node: Ints
    terminal: Ints
    ka_per_mva: Floats  # at 1 p.u.
    ratings: BranchRatings
    rating_factor: Floats | float = 1.0  # from the nameplate to the current at 100 % loading
    by_power: bool = False  # whether the loading is the current's times the voltage
    share: Floats | None = None  # of three phases' power that its conductors carry at one current

    @property
    def rated_ka(self) -> Floats:
        """The current at each side at a loading of 100 %."""
        return self.ratings.nameplate_ka * self.rating_factor


class Shunts(NamedTuple):
    """The shunts, and the impedance parts of wards."""

    labels: Labels
    bus: Ints  # position in net.bus
    terminal: Ints


class Coupler(NamedTuple):
    """A closed switch between fused buses, as a link of a tree. Buses are positions in net.bus."""

    switch: int
    leaf: int
    next_bus: int
    leaf_side: int


class Couplers(NamedTuple):
    """The closed switches between fused buses. Their flows follow from the buses' balances."""

    order: list[Coupler]  # leaves first
    bus: Ints  # with `terminal`, all that leaves a bus through a branch
    terminal: Ints


class Switches(NamedTuple):
    """The rows of net.switch, and where the flow through each is found."""

    labels: Labels
    closed: Bools
    rated_ka: Floats
    line: Ints  # position of the line that it sits on, else -1
    trafo_side: Ints  # 2 * position + side of the transformer that it sits on, else -1
    branches: Branches  # where a switch's flow is read: in its own impedance, or at its branch
    has_impedance: Bools
    couplers: Couplers


@dataclass(frozen=True)
class Network:
    """A net at one moment, as arrays. It shares nothing with the net's tables."""

    grid: Grid
    bus_labels: Labels
    bus_node: Ints  # -1 if dead. This and all below are in the single-line numbering
    bus_kv: Floats
    vm_limits: Floats  # (buses, 2), NaN where the table has none
    elements: Elements
    element_labels: dict[str, Labels]
    branches: dict[str, Branches]  # tables without rows are absent, here and below
    shunts: dict[str, Shunts]
    star_node: Ints
    switches: Switches | None
    base_mva: float
    enforces_reactive_limits: bool
    line_ohm_per_km: Floats | None  # at the lines' temperatures, where the net asks for that
    assumptions: Assumptions
    has_conductors: bool  # whether the net describes any element conductor by conductor
    further_voltages: tuple[str, ...] = ()  # the columns that a bus has beyond `runpp_3ph`'s

    def sided(self, name: str) -> Branches | None:
        """Return the table of this name if its readings have sides, and else None."""
        if name == "switch" and self.switches:
            return self.switches.branches
        return self.branches.get(name)

    def site_of(self, bus: Ints | slice = slice(None)) -> Ints:
        """Return the site of each of these positions in net.bus; -1 if it is dead."""
        return self.bus_node[bus]

    @property
    def live_elements(self) -> Bools:
        """The elements that are in service at an energised bus."""
        return self.elements.in_service & (self.bus_node[self.elements.bus] >= 0)

    @property
    def bus_nodes(self) -> Ints:
        """The nodes that belong to a bus, once for each."""
        nodes = self.grid.nodes_at(self.bus_node[self.bus_node >= 0]).ravel()
        return nodes[self.grid.exists[nodes]]

    @cached_property
    def bus_phases(self) -> Bools:
        """The mask (buses, phases) of the phases that each bus has."""
        return self.grid.phases_at(self.bus_node)

    @cached_property
    def is_delta(self) -> Bools:
        """The mask of buses whose voltages have a meaning only between lines.

        That is so without earth and neutral, and where a delta is earthed off its centre.
        """
        grid = self.grid
        if grid.phases == 1 or not self.has_conductors:
            return np.zeros(len(self.bus_node), bool)
        nodes = grid.nodes_at(self.bus_node)
        voltage = grid.start[nodes]
        to_earth = np.abs(voltage)
        between = np.abs(voltage - np.roll(voltage, 1, axis=1)) / np.sqrt(3)
        is_off_centre = (np.ptp(to_earth, axis=1) > 0.2) & (np.ptp(between, axis=1) < 0.1)
        is_unearthed = np.isin(nodes[:, 0], grid.floating) & (grid.neutral_node[self.bus_node] < 0)
        phases = self.bus_phases.sum(axis=1)
        is_delta = (is_unearthed & (phases > 1)) | (is_off_centre & (phases == 3))
        return is_delta & (self.bus_node >= 0)


def loading_percent(current_ka: Floats, rated_ka: Floats) -> Floats:
    """Return the currents as a percentage of their ratings; infinite where a rating is 0."""
    if np.count_nonzero(rated_ka) == rated_ka.size:
        return 100 * (current_ka / rated_ka)
    unrated = np.full(current_ka.shape, np.inf)
    return 100 * np.divide(current_ka, rated_ka, out=unrated, where=rated_ka != 0)
