"""Finds a net's tap changers, and what a step of each does."""

import copy
from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower.control.controller.trafo_control import TrafoController

from ..assumptions.equipment import TAP_RANGE
from ..grid.equipment import TapChanger
from ..grid.network import Network
from ..linalg.arrays import Complexes, Ints
from .columns import column
from .net import Net
from .network import NetworkReader

_TRAFOS = ("trafo", "trafo3w")


def _controlled(net: Net, name: str) -> list[int]:
    """Return the transformers of this table that one of pandapower's controllers moves."""
    controllers = net["controller"]["object"] if "controller" in net else ()
    return [
        index
        for controller in controllers
        if isinstance(controller, TrafoController) and controller.element == name
        for index in np.atleast_1d(controller.element_index)
    ]


def _direction(table: pd.DataFrame) -> Ints:
    """Return a direction in which each tap can move by one step."""
    return np.where(column(table, "tap_pos") >= column(table, "tap_max"), -1, 1)


def _changers_of(net: Net, name: str, network: Network, change: Complexes) -> Iterator[TapChanger]:
    """List one table's tap changers.

    `change` is the log of the factor that a step of each in its `_direction` causes.
    """
    table = net[name]
    grid = network.grid
    position = column(table, "tap_pos")
    low = column(table, "tap_min")
    high = column(table, "tap_max")
    lowest = np.where(np.isnan(low), position - TAP_RANGE, np.minimum(low, position))
    highest = np.where(np.isnan(high), position + TAP_RANGE, np.maximum(high, position))
    direction = _direction(table)
    on_load = column(table, "oltc", default=False, dtype=bool) | table.index.isin(
        _controlled(net, name)
    )
    for row in np.flatnonzero(~np.isnan(position)).tolist():
        by_side = [
            change[grid.entries_of((terminal - grid.sites) // 2)] if terminal >= 0 else change[:0]
            for terminal in network.branches[name].terminal[row]
        ]
        side = int(np.argmax([np.abs(step).max(initial=0) for step in by_side]))
        if by_side[side].any():
            yield TapChanger(
                table=name,
                index=table.index[row],
                row=row,
                side=side,
                position=position[row],
                lowest=lowest[row],
                highest=highest[row],
                growth=direction[row] * by_side[side],
                on_load=bool(on_load[row]),
            )


def read_tap_changers(net: Net, network: Network, read: NetworkReader) -> list[TapChanger]:
    """List the tap changers that have an effect.

    What a step of each kind does is left to pandapower.
    """
    if network.has_conductors and network.grid.phases == 1:
        return []  # a step on one phase is no change of one balanced branch
    position = {name: column(net[name], "tap_pos") for name in _TRAFOS if len(net[name])}
    if all(np.isnan(taps).all() for taps in position.values()):
        return []
    stepped = copy.copy(net)
    for name, tap_pos in position.items():
        stepped[name] = net[name].assign(tap_pos=tap_pos + _direction(net[name]))
    before = network.grid.terminals.admittance
    after = read(stepped).grid.terminals.admittance
    has_changed = (before != after) & (before != 0) & (after != 0)
    change = np.log(np.divide(after, before, out=np.ones_like(before), where=has_changed))
    return [tap for name in position for tap in _changers_of(net, name, network, change)]
