"""The monitored quantities: all voltages and loadings that have limits."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..grid.current_flow import CurrentFlow
from ..grid.network import Network, loading_percent
from ..grid.three_phases import neutral_terminals, voltage_terminals
from ..linalg.arrays import Bools, Complexes, Floats, Ints
from ..results.limits import loading_limit, voltage_limits

_WIDEST = 0.7, 1.3  # p.u. pandapower fills absent limits with 0 and 2
TABLES = ("bus", "line", "trafo", "trafo3w")
VOLTAGE, LINE_TO_LINE, CURRENT, POWER, NEUTRAL = range(5)
# A neutral's current may point anywhere, so its limit is a polygon within the circle.
_NEUTRAL_AXES = np.exp(1j * np.pi * np.arange(6) / 6) / np.cos(np.pi / 12)


class Places(NamedTuple):
    """The places of the monitored quantities, and their limits. The voltages come first."""

    kind: Ints
    table: Ints  # in TABLES
    position: Ints  # the row of that table
    terminal: Ints
    scale: Complexes  # from per unit, or from MVA at 1 p.u., to p.u. or percent
    low: Floats
    high: Floats


def _places(kind: int, name: str, terminal: Ints, is_wanted: Bools, **cells: Floats) -> Places:
    """List the wanted terminals of a table, whose rows are the first axis.

    The `cells` broadcast against the terminals. Places without a rating or a limit are left out.
    """
    is_wanted = is_wanted & np.isfinite(cells["scale"]) & np.isfinite(cells["high"])
    is_wanted, terminal, *values = np.broadcast_arrays(is_wanted, terminal, *cells.values())
    position = is_wanted.nonzero()[0]
    return Places(
        kind=np.full(len(position), kind),
        table=np.full(len(position), TABLES.index(name)),
        position=position,
        terminal=terminal[is_wanted],
        **{key: value[is_wanted] for key, value in zip(cells, values)},
    )


def _of_buses(network: Network) -> list[Places]:
    grid = network.grid
    low, high = (np.clip(limit.value, *_WIDEST)[:, None] for limit in voltage_limits(network))
    cells = {"scale": np.ones(1), "low": low, "high": high}
    is_delta = network.is_delta[:, None]
    node = grid.terminals_at(network.bus_node)
    is_live = network.bus_node[:, None] >= 0
    places = [_places(VOLTAGE, "bus", node, is_live & ~is_delta & grid.exists[node], **cells)]
    if is_delta.any():
        pair = voltage_terminals(grid, network.bus_node[:, None], np.arange(3))
        places.append(_places(LINE_TO_LINE, "bus", pair, is_delta & grid.exists[pair], **cells))
    return places


def _of_branches(network: Network, name: str) -> list[Places]:
    grid = network.grid
    table = network.branches[name]
    high = loading_limit(network, name).value[:, None, None]
    limits = {"low": -high, "high": high}
    terminal = grid.terminals_at(table.terminal)
    is_live = table.terminal[..., None] >= 0
    scale = grid.phases * loading_percent(table.ka_per_mva, table.rated_ka)[..., None]
    kind = POWER if table.by_power else CURRENT
    places = [_places(kind, name, terminal, is_live & grid.exists[terminal], scale=scale, **limits)]
    if grid.phases > 1 and (neutral_ka := table.ratings.neutral_ka) is not None:
        neutral = neutral_terminals(grid, table.terminal[:, :1, None])
        scale = 3 * loading_percent(table.ka_per_mva[:, 0], neutral_ka)[:, None, None]
        scale = np.where(np.isfinite(scale), scale, np.nan) * _NEUTRAL_AXES
        # On a single-phase line, it carries just what the phase does.
        is_shared = grid.phases_at(table.terminal[:, 0]).sum(axis=1) > 1
        may_bind = (is_shared | (neutral_ka < table.rated_ka[:, 0]))[:, None, None]
        places.append(
            _places(NEUTRAL, name, neutral, is_live[:, :1] & may_bind, scale=scale, **limits)
        )
    return places


@dataclass(frozen=True)
class MonitoredQuantities:
    """The bus voltages and branch currents that have limits, as phasors in p.u. or in percent.

    Its value is its magnitude, but negative for a current that flows against the voltage there.
    A neutral's current has several values, each its component along one axis.

    Attributes:
        node: The node at each one.
        of_nodes: The sparse matrix that gives the phasors from the nodes' voltages.
    """

    network: Network
    places: Places
    node: Ints
    of_nodes: scipy.sparse.csr_array

    @classmethod
    def of(cls, network: Network, flow: CurrentFlow, voltage: Complexes) -> "MonitoredQuantities":
        """List a network's monitored quantities.

        Their phasors count their angles from these voltages.
        """
        grid = network.grid
        parts = _of_buses(network)
        for name in TABLES[1:]:
            parts += _of_branches(network, name) if name in network.branches else []
        places = Places(*map(np.concatenate, zip(*parts)))
        node = grid.terminals.at[places.terminal]
        is_nodal = places.kind == VOLTAGE
        unit = scipy.sparse.eye_array(grid.size, format="csr")
        rows = scipy.sparse.vstack(
            (unit[node[is_nodal]], flow.admittance[places.terminal[~is_nodal]])
        )
        reference = np.where(places.kind == LINE_TO_LINE, rows @ voltage, voltage[node])
        places = places._replace(scale=places.scale * np.exp(-1j * np.angle(reference)))
        return cls(network, places, node, (scipy.sparse.diags_array(places.scale) @ rows).tocsr())

    @property
    def is_voltage(self) -> Bools:
        """The mask of the quantities that are voltages."""
        return self.places.kind <= LINE_TO_LINE

    def take(self, which: Ints, nodes: Ints) -> "MonitoredQuantities":
        """Return some of them, as functions of these ascending nodes, which they must lie at."""
        return replace(
            self,
            places=Places(*(field[which] for field in self.places)),
            node=nodes.searchsorted(self.node[which]),
            of_nodes=self.of_nodes[which][:, nodes],
        )

    def phasors(self, voltage: Complexes) -> Complexes:
        """Return the phasors (monitored, cases) at these voltages of the nodes."""
        phasors = self.of_nodes @ voltage
        by_power = self.places.kind == POWER
        phasors[by_power] *= np.abs(voltage[self.node[by_power]])
        phasors.imag[self.places.kind == NEUTRAL] = 0
        return phasors

    def values(self, voltage: Complexes) -> Floats:
        """Return the values (monitored, cases) at these voltages of the nodes."""
        phasors = self.phasors(voltage)
        return np.copysign(np.abs(phasors), phasors.real)

    def of_currents(self, change: Complexes) -> Complexes:
        """Return the change of the phasors for changes (terminals, cases) of the currents alone."""
        return (self.places.scale * ~self.is_voltage)[:, None] * change[self.places.terminal]

    def place(self, monitored: int) -> tuple[str, int]:
        """Return a monitored quantity's table, and its index there."""
        name = TABLES[self.places.table[monitored]]
        network = self.network
        labels = network.bus_labels if name == "bus" else network.branches[name].labels
        return name, int(labels[self.places.position[monitored]])

    def quantity(self, monitored: int) -> str:
        """Return the name of what it is."""
        if self.is_voltage[monitored]:
            return "vm_pu"
        is_neutral = self.places.kind[monitored] == NEUTRAL
        return "neutral_loading_percent" if is_neutral else "loading_percent"

    def name(self, monitored: int) -> str:
        """Name a monitored quantity, as in "bus 7" or "line 3 (neutral)"; empty for -1."""
        if monitored < 0:
            return ""
        conductor = " (neutral)" if self.places.kind[monitored] == NEUTRAL else ""
        return "{} {}".format(*self.place(monitored)) + conductor
