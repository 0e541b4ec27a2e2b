"""What may be other than the model says: the open points, the lines, the houses' phases."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..grid.equipment import Change
from ..grid.network import Network
from ..linalg.arrays import Floats, Ints
from ..nets.columns import column, in_service
from ..nets.conductor_cells import spelled
from ..nets.elements import INJECTING
from ..nets.net import Net

_SWITCH_TYPES = {"line": "l", "trafo": "t"}
_BY_PHASE = [form.format(x) for x in "abc" for form in ("p_{}_mw", "q_{}_mvar")]
_MOST_TYPES = 8

_SwitchesAt = Mapping[tuple[str, Hashable], list[Hashable]]  # by the columns `et` and `element`


class ElementName(NamedTuple):
    """A row of one of the net's tables."""

    table: str
    label: Any


class Switchable(NamedTuple):
    """A line, transformer or coupler, and how to switch it over."""

    name: ElementName
    changes: tuple[Change, ...]


class Tie(NamedTuple):
    """A branch that is open."""

    link: Switchable
    sites: tuple[int, ...]  # at its two ends; -1 if dead
    impedance: complex  # in p.u. for each MVA


class Equipment(NamedTuple):
    """The switches, lines and taps that may be wrong, in the numbering of one `Network`.

    The arrays cover the lines that carry current.
    """

    ties: list[Tie]
    opening: Callable[[int], Switchable | None]  # by branch of the grid, if that can be opened
    line_rows: Ints
    line_branch: Ints
    line_type: Ints  # numbered by `std_type`
    length_km: Floats
    trafo_branch: Ints  # of the transformers' windings that carry current


def _sites(network: Network, buses: Iterable[int]) -> tuple[int, ...]:
    return tuple(network.bus_node[network.bus_labels.get_indexer(tuple(buses))].tolist())


def _open_couplers(net: Net, network: Network) -> Iterator[Tie]:
    switches = net["switch"]
    for row in switches[(switches["et"] == "b") & ~switches["closed"].astype(bool)].itertuples():
        link = Switchable(
            ElementName("switch", row.Index), (Change("switch", row.Index, "closed", True),)
        )
        yield Tie(link, _sites(network, (row.bus, row.element)), 0j)


def _open_branches(
    net: Net, name: str, network: Network, switches_at: _SwitchesAt
) -> Iterator[Tie]:
    """Return the lines or transformers that are out of service, or have an open switch."""
    table = net[name]
    branches = network.branches[name]
    switches = net["switch"]
    closed = switches["closed"]
    at_open_switch = switches["element"][
        (switches["et"] == _SWITCH_TYPES[name]) & ~closed.astype(bool)
    ]
    is_off = ~in_service(table)
    if name == "line":
        ohms = column(table, "r_ohm_per_km") + 1j * column(table, "x_ohm_per_km")
        impedance = ohms * column(table, "length_km") * 3 * branches.ka_per_mva[:, 0] ** 2
    else:
        impedance = 0.01j * column(table, "vk_percent") / column(table, "sn_mva")
    for row in np.flatnonzero(is_off | table.index.isin(at_open_switch)):
        index = table.index[row]
        changes = [Change(name, index, "in_service", True)] if is_off[row] else []
        changes += [
            Change("switch", switch, "closed", True)
            for switch in switches_at[_SWITCH_TYPES[name], index]
            if not closed[switch]
        ]
        link = Switchable(ElementName(name, index), tuple(changes))
        yield Tie(link, _sites(network, branches.bus[row]), impedance[row])


def _names_by_branch(network: Network) -> dict[int, ElementName]:
    """Return the table and index of each grid branch that is a line, transformer or switch."""
    names = {}
    for name in "line", "trafo", "switch":
        if table := network.sided(name):
            is_branch = table.terminal[:, 0] >= 0
            if name == "switch" and network.switches:
                is_branch &= network.switches.has_impedance
            branches = (table.terminal[is_branch, 0] - network.grid.sites) // 2
            for branch, label in zip(branches.tolist(), table.labels[is_branch]):
                names[branch] = ElementName(name, label)
    return names


def _transformer_branches(network: Network) -> Ints:
    tables = [network.branches[name] for name in ("trafo", "trafo3w") if name in network.branches]
    terminal = np.concatenate(
        [np.zeros(0, np.int64), *(table.terminal.ravel() for table in tables)]
    )
    return np.unique((terminal[terminal >= 0] - network.grid.sites) // 2)


def read_equipment(net: Net, network: Network) -> Equipment:
    """Return the ties and lines of a net, which `network` was read from."""
    switches = net["switch"]
    switches_at = defaultdict(list)
    for index, kind, element in zip(switches.index, switches["et"], switches["element"]):
        switches_at[kind, element].append(index)
    ties = list(_open_couplers(net, network))
    for name in _SWITCH_TYPES.keys() & network.branches.keys():
        ties += _open_branches(net, name, network, switches_at)
    ties.sort(key=lambda tie: (tie.link.name.table, tie.sites))
    open_ones = {tie.link.name for tie in ties}
    names = _names_by_branch(network)

    def opening(branch: int) -> Switchable | None:
        if branch not in names or names[branch] in open_ones:
            return None
        table, label = names[branch]
        at_branch = [label] if table == "switch" else switches_at[_SWITCH_TYPES[table], label]
        if at_branch:
            return Switchable(names[branch], (Change("switch", at_branch[0], "closed", False),))
        return Switchable(names[branch], (Change(table, label, "in_service", False),))

    lines = net["line"]
    terminal = network.branches["line"].terminal[:, 0] if len(lines) else np.zeros(0, np.int64)
    live = np.flatnonzero(terminal >= 0)
    code = pd.factorize(lines["std_type"].values[live], use_na_sentinel=False)[0]
    rank = np.argsort(np.argsort(-np.bincount(code), kind="stable"))
    return Equipment(
        ties=ties,
        opening=opening,
        line_rows=live,
        line_branch=(terminal[live] - network.grid.sites) // 2,
        line_type=np.minimum(rank[code], _MOST_TYPES),
        length_km=column(lines, "length_km")[live],
        trafo_branch=_transformer_branches(network),
    )


class _SinglePhase(NamedTuple):
    name: ElementName
    phase: int
    powers: Floats | None  # (phases, P and Q), unless its column `phases` says where it is

    def moved(self, phase: int) -> list[Change]:
        if self.powers is None:
            return [Change(*self.name, "phases", "abc"[phase])]
        powers = np.roll(self.powers, phase - self.phase, axis=0).ravel().tolist()
        return [Change(*self.name, *cell) for cell in zip(_BY_PHASE, powers)]


def _single_phase_elements(net: Net, bus: int) -> Iterator[_SinglePhase]:
    for name in INJECTING:
        table = net[name][net[name]["bus"].to_numpy() == bus] if len(net[name]) else net[name]
        for index, letters in zip(table.index, spelled(table, "phases", "")):
            if letters in ("a", "b", "c"):
                yield _SinglePhase(ElementName(name, index), "abc".index(letters), None)
        if name.startswith("asymmetric"):
            for index, cells in zip(
                table.index, table[_BY_PHASE].to_numpy(float).reshape(-1, 3, 2)
            ):
                is_loaded = cells.any(axis=1)
                if np.count_nonzero(is_loaded) == 1:
                    yield _SinglePhase(ElementName(name, index), int(np.argmax(is_loaded)), cells)


def rephasing(net: Net, bus: int, label: int, phase: int) -> tuple[list[Change], int]:
    """Return the changes that move a bus's single-phase elements to a phase, and their old phase.

    Where they are on several phases, only those on the meter's `label` are its own.
    """
    elements = list(_single_phase_elements(net, bus))
    if len({element.phase for element in elements}) > 1:
        elements = [element for element in elements if element.phase == label]
    changes = [
        change for element in elements if element.phase != phase for change in element.moved(phase)
    ]
    return changes, elements[0].phase if elements else label


def rewiring(net: Net, rows: list[int], phase: int) -> list[Change]:
    """Return the changes that put these single-phase lines on this phase."""
    lines = net["line"].iloc[rows]
    return [
        Change("line", index, label, re.sub("[abc]", "abc"[phase], letters))
        for label in ("phases", "to_phases")
        for index, letters in zip(lines.index, spelled(lines, label, ""))
        if letters
    ]
