"""What `analyze_observability` returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse.csgraph

from ..analysis.observability import NullSpace
from ..errors import listing
from ..grid.configuration import Configuration, bus_quantities
from ..grid.network import Network
from ..grid.quantities import ACTIVE, ANGLE, MAGNITUDE, REACTIVE, Quantities


@dataclass(frozen=True, repr=False, eq=False)
class Observability:
    """Frames are indexed like the net's tables, and True where the readings alone give the value.

    Attributes:
        observable: Whether the readings and junctions determine all voltages, as WLS needs.
        needs_junctions: Whether WLS has to be told the `junctions`, as its `zero_injection`.
        junctions: The buses that are taken to have no injection.
        bus: Columns energised, vm_pu, va_degree, p_mw and q_mvar.
        line, trafo, trafo3w: Columns energised and flow.
        islands: The observable islands, largest first: buses joined by branches of known flow.
    """

    observable: bool
    needs_junctions: bool
    readings: int
    junctions: pd.Index
    bus: pd.DataFrame
    line: pd.DataFrame
    trafo: pd.DataFrame
    trafo3w: pd.DataFrame
    islands: list[pd.Index]

    def __bool__(self) -> bool:
        return self.observable

    def __repr__(self) -> str:
        verdict = "Not observable: WLS cannot solve this net, estimate_mc can."
        if self.observable:
            condition = ", given the junctions as its zero_injection" * self.needs_junctions
            verdict = f"Observable: WLS can solve this net{condition}."
        bus = self.bus[self.bus["energised"]]
        known = {
            "bus voltage magnitudes": bus["vm_pu"],
            "bus injections": bus["p_mw"] & bus["q_mvar"],
        }
        for name in "line", "trafo", "trafo3w":
            table = getattr(self, name)
            known[f"{name} flows"] = table["flow"][table["energised"]]
        counts = f"{self.readings} readings and {len(self.junctions)} junctions determine"
        lines = [verdict, counts]
        for name, flags in known.items():
            rest = flags.index[~flags]
            if len(flags):
                prior = f"; the prior gives {listing(rest, 5)}" * bool(len(rest))
                lines.append(f"  {flags.sum()} of {len(flags)} {name}{prior}")
        if self.islands and not self.observable:
            sizes = listing([len(island) for island in self.islands], 8)
            lines.append(f"  observable islands of {sizes} buses")
        return "\n".join(lines)


def _branch_frame(network: Network, unseen: NullSpace, name: str) -> pd.DataFrame:
    if (table := network.branches.get(name)) is None:
        return pd.DataFrame(columns=["energised", "flow"], dtype=bool)
    live = table.terminal >= 0
    known = np.zeros(live.shape, bool)
    quantities = (Quantities.at(kind, table.terminal[live]) for kind in (ACTIVE, REACTIVE))
    known[live] = np.logical_and(*map(unseen.determines, quantities))
    # Where one end is known, the others differ by losses only; a star needs two.
    flow = known.sum(axis=1) >= live.shape[1] - 1
    return pd.DataFrame({"energised": live.any(axis=1), "flow": flow}, table.labels)


def _islands(network: Network, unseen: NullSpace) -> list[pd.Index]:
    """Of at least two nodes."""
    grid, live = network.grid, network.bus_node >= 0
    terminal = grid.size + 2 * np.arange(len(grid.ends))
    known = np.logical_and(
        *(unseen.determines(Quantities.at(k, terminal)) for k in (ACTIVE, REACTIVE))
    )
    links = scipy.sparse.coo_array((np.ones(known.sum()), grid.ends[known].T), (grid.size,) * 2)
    island = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    large = np.bincount(island[np.unique(network.bus_nodes)], minlength=grid.size) > 1
    own = live & large[island[network.bus_node]]
    groups = network.bus_labels[own].groupby(island[network.bus_node[own]]).values()
    return sorted(groups, key=len, reverse=True)


def observability_of(
    configuration: Configuration, unseen: NullSpace, needs_junctions: bool
) -> Observability:
    network = configuration.network
    live = np.flatnonzero(network.bus_node >= 0)
    bus = pd.DataFrame({"energised": network.bus_node >= 0}, network.bus_labels)
    for name, quantities in (
        ("vm_pu", Quantities.at(MAGNITUDE, network.bus_node[live])),
        ("va_degree", Quantities.at(ANGLE, network.bus_node[live])),
        ("p_mw", bus_quantities(network, configuration.injections, ACTIVE, live)),
        ("q_mvar", bus_quantities(network, configuration.injections, REACTIVE, live)),
    ):
        known = np.zeros(len(bus), bool)
        known[live] = unseen.determines(quantities)
        bus[name] = known
    counts = len(configuration.rows), network.bus_labels[configuration.junctions]
    line, trafo, trafo3w = (
        _branch_frame(network, unseen, name) for name in ("line", "trafo", "trafo3w")
    )
    tables = bus, line, trafo, trafo3w, _islands(network, unseen)
    return Observability(unseen.is_observable, needs_junctions, *counts, *tables)
