"""Reads the tap changers, open points and lines of a net, and makes changes to it."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from pandapower.control.controller.trafo_control import TrafoController

from ..errors import InputError, listing
from ..grid.equipment import Change, Equipment, Link, TapChanger, Tie, branch_entries
from ..grid.network import Network
from ..linalg.arrays import Bools
from ..nets.power_flow_case import Net, column

_SWITCH_TYPES = {"line": "l", "trafo": "t"}
_TRAFOS = "trafo", "trafo3w"
_BY_PHASE = [form.format(x) for x in "abc" for form in ("p_{}_mw", "q_{}_mvar")]
_MOST_TYPES = 8
_USUAL_RANGE = 10  # steps to each side, where the table gives no limits


def make_changes(net: Net, changes: Iterable[Change]) -> None:
    """Replaces the tables that it changes, so a shallow copy leaves the original as it is."""
    cells: dict[tuple, dict] = defaultdict(dict)
    for table, index, name, value in changes:
        if index is None:
            net[table] = net[table].copy()
            getattr(pandapower, f"create_{table}")(net, **value)
        else:
            cells[table, name][index] = value
    for (table, name), values in cells.items():
        own = net[table][name].copy()
        own.iloc[own.index.get_indexer(list(values))] = np.array(list(values.values())).astype(
            own.dtype.type
        )
        net[table] = net[table].assign(**{name: own})


def changed(net: Net, changes: Iterable[Change]) -> Net:
    """A copy. Changes to "measurement" name rows by position, and are left to `edited`."""
    make_changes(other := copy.copy(net), (one for one in changes if one.table != "measurement"))
    return other


def _controlled(net: Net, name: str) -> list[Any]:
    controllers = net["controller"]["object"] if "controller" in net else ()
    own = (one for one in controllers if isinstance(one, TrafoController) and one.element == name)
    return [index for one in own for index in np.atleast_1d(one.element_index)]


def read_taps(net: Net, network: Network, read: Callable[[Net], Network]) -> list[TapChanger]:
    """Those that work. What a step does is left to pandapower, whatever the kind of changer."""
    position = {name: column(net[name], "tap_pos") for name in _TRAFOS if len(net[name])}
    if all(np.isnan(one).all() for one in position.values()):
        return []
    other, up = copy.copy(net), {}
    for name, own in position.items():
        up[name] = np.where(own >= column(net[name], "tap_max"), -1, 1)
        other[name] = net[name].assign(tap_pos=own + up[name])
    grid, taps = network.grid, []
    step = read(other).grid.terminals.admittance - grid.terminals.admittance
    for name, own in position.items():
        table = net[name]
        low, high = (column(table, f"tap_{end}") for end in ("min", "max"))
        on_load = column(table, "oltc", False, bool) | table.index.isin(_controlled(net, name))
        for row in np.flatnonzero(~np.isnan(own)).tolist():
            terminals = network.branches[name].terminal[row]
            steps = [
                step[branch_entries(grid, (t - grid.sites) // 2)] if t >= 0 else step[:0]
                for t in terminals
            ]
            side = int(np.argmax([np.abs(one).max(initial=0) for one in steps]))
            if steps[side].any():
                limits = (
                    np.fmin(low[row], own[row] - _USUAL_RANGE * np.isnan(low[row])),
                    np.fmax(high[row], own[row] + _USUAL_RANGE * np.isnan(high[row])),
                )
                taps.append(
                    TapChanger(
                        name,
                        table.index[row],
                        row,
                        side,
                        own[row],
                        *limits,
                        up[name][row] * steps[side],
                        bool(on_load[row]),
                    )
                )
    return taps


def unknown_among(taps: list[TapChanger], unknown: Any) -> Bools:
    """`unknown` is the option `unknown_taps`, checked: a flag, or (table, index) pairs."""
    if isinstance(unknown, bool):
        return np.full(len(taps), unknown)
    if unknown is None:
        return np.array([tap.on_load for tap in taps], bool)
    if absent := [f"{t} {i}" for t, i in unknown if (t, i) not in [tap[:2] for tap in taps]]:
        raise InputError(
            f"unknown_taps names {listing(absent)}, with no tap changer at work. That needs "
            "tap_pos, tap_neutral, tap_side, tap_step_percent and tap_changer_type, "
            "and to be in service"
        )
    return np.array([tap[:2] in unknown for tap in taps], bool)


def _ties(net: Net, network: Network, switches: dict[tuple, list[Any]]) -> list[Tie]:
    def sites(*buses: Any) -> Any:
        return tuple(network.bus_node[network.bus_labels.get_indexer(buses)].tolist())

    ties, closed = [], net["switch"]["closed"]
    for row in net["switch"][(net["switch"]["et"] == "b") & ~closed.astype(bool)].itertuples():
        link = Link("switch", row.Index, (Change("switch", row.Index, "closed", True),))
        ties.append(Tie(link, sites(row.bus, row.element), 0j))
    for name in _SWITCH_TYPES.keys() & network.branches.keys():
        table, branches = net[name], network.branches[name]
        at_open = net["switch"]["element"][
            (net["switch"]["et"] == _SWITCH_TYPES[name]) & ~closed.astype(bool)
        ]
        off = ~column(table, "in_service", True, bool)
        if name == "line":
            ohms = column(table, "r_ohm_per_km") + 1j * column(table, "x_ohm_per_km")
            impedance = ohms * column(table, "length_km") * 3 * branches.ka_per_mva[:, 0] ** 2
        else:
            impedance = 0.01j * column(table, "vk_percent") / column(table, "sn_mva")
        for row in np.flatnonzero(off | table.index.isin(at_open)):
            index = table.index[row]
            changes = [Change(name, index, "in_service", True)] * bool(off[row])
            changes += [
                Change("switch", one, "closed", True)
                for one in switches[_SWITCH_TYPES[name], index]
                if not closed[one]
            ]
            ties.append(
                Tie(Link(name, index, tuple(changes)), sites(*branches.bus[row]), impedance[row])
            )
    return sorted(ties, key=lambda tie: (tie.link.table, tie.sites))


def read_equipment(net: Net, network: Network) -> Equipment:
    switches, sites = defaultdict(list), network.grid.sites
    for index, kind, element in zip(
        net["switch"].index, net["switch"]["et"], net["switch"]["element"]
    ):
        switches[kind, element].append(index)
    ties = _ties(net, network, switches)
    is_open = {tie.link[:2] for tie in ties}
    rows: dict[int, tuple] = {}
    for name in "line", "trafo", "switch":
        if table := network.sided(name):
            own = network.switches.has_impedance if name == "switch" and network.switches else True
            on = np.flatnonzero((table.terminal[:, 0] >= 0) & own)
            rows.update(
                zip(
                    ((table.terminal[on, 0] - sites) // 2).tolist(),
                    ((name, i) for i in table.labels[on]),
                )
            )

    def closed(branch: int) -> Link | None:
        if branch not in rows or rows[branch] in is_open:
            return None
        name, index = rows[branch]
        own = [index] if name == "switch" else switches[_SWITCH_TYPES[name], index]
        change = (
            Change("switch", own[0], "closed", False)
            if own
            else Change(name, index, "in_service", False)
        )
        return Link(name, index, (change,))

    lines = net["line"]
    terminal = network.branches["line"].terminal[:, 0] if len(lines) else np.zeros(0, np.int64)
    live = np.flatnonzero(terminal >= 0)
    code = pd.factorize(lines["std_type"].values[live], use_na_sentinel=False)[0]
    rank = np.argsort(np.argsort(-np.bincount(code), kind="stable"))
    length = column(lines, "length_km")[live]
    return Equipment(
        ties,
        closed,
        live,
        (terminal[live] - sites) // 2,
        np.minimum(rank[code], _MOST_TYPES),
        length,
    )


def rephasing(net: Net, bus: Any, label: int, phase: int) -> tuple[list[Change], int]:
    """Moves the single-phase elements of a bus; and the phase that the model had them on.

    Where they are on several phases, only those on the meter's `label` are its own.
    """
    found = []
    for name in "asymmetric_load", "asymmetric_sgen":
        table = net[name][net[name]["bus"] == bus]
        for index, powers in zip(table.index, table[_BY_PHASE].to_numpy(float).reshape(-1, 3, 2)):
            if np.count_nonzero(on := powers.any(axis=1)) == 1:
                found.append((name, index, powers, int(np.argmax(on))))
    if len({one[3] for one in found}) > 1:
        found = [one for one in found if one[3] == label]
    changes = [
        Change(name, index, column_name, value)
        for name, index, powers, before in found
        if before != phase
        for column_name, value in zip(
            _BY_PHASE, np.roll(powers, phase - before, axis=0).ravel().tolist()
        )
    ]
    return changes, found[0][3] if found else label
