"""What `analyze_observability` returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..analysis.observability import NullSpace
from ..errors import listing
from ..grid.admittances import Grid
from ..grid.configuration import (
    Configuration,
    at_terminals,
    bus_quantities_by_phase,
)
from ..grid.network import Network
from ..grid.no_load import components
from ..grid.quantities import ACTIVE, ANGLE, MAGNITUDE, REACTIVE
from ..linalg.arrays import Bools, Ints


@dataclass(frozen=True, repr=False, eq=False)
class Observability:
    """The quantities that the readings determine alone. It is true if they give all voltages.

    Its frames are indexed like the net's tables. They are true where the readings alone give the
    value, and false where the estimate needs the prior.

    Attributes:
        observable: Whether the readings and the junctions determine all voltages, as weighted least
            squares needs.
        needs_junctions: Whether pandapower's estimator has to be given the `junctions` as its
            `zero_injection`.
        readings: The number of readings.
        junctions: The buses that are taken to have no load and no generation.
        bus: The columns `energised`, `vm_pu`, `va_degree`, `p_mw` and `q_mvar`. In three phases
            there is a column for each phase, which is true for a phase that the bus lacks.
        line: The columns `energised` and `flow`.
        trafo: The columns `energised` and `flow`.
        trafo3w: The columns `energised` and `flow`.
        islands: The observable islands, largest first. Each is the buses that branches of known
            flow join.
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
            condition = (
                ", given the junctions as its zero_injection" if self.needs_junctions else ""
            )
            verdict = f"Observable: WLS can solve this net{condition}."
        bus = self.bus[self.bus["energised"]]
        known = {
            "bus voltage magnitudes": bus.filter(regex="^vm_").all(axis=1),
            "bus injections": bus.filter(regex="^[pq]_").all(axis=1),
        }
        for name in "line", "trafo", "trafo3w":
            table = getattr(self, name)
            known[f"{name} flows"] = table["flow"][table["energised"]]
        counts = f"{self.readings} readings and {len(self.junctions)} junctions determine"
        lines = [verdict, counts]
        for name, flags in known.items():
            rest = flags.index[~flags]
            if len(flags):
                prior = f"; the prior gives {listing(rest, 5)}" if len(rest) else ""
                lines.append(f"  {flags.sum()} of {len(flags)} {name}{prior}")
        if self.islands and not self.observable:
            sizes = listing([len(island) for island in self.islands], 8)
            lines.append(f"  observable islands of {sizes} buses")
        return "\n".join(lines)


def _flows_known(grid: Grid, unseen: NullSpace, terminal: Ints) -> Bools:
    active = unseen.determines(at_terminals(grid, ACTIVE, terminal))
    reactive = unseen.determines(at_terminals(grid, REACTIVE, terminal))
    return np.logical_and.reduce((active & reactive).reshape(-1, grid.phases), axis=1)


def _branch_frame(network: Network, unseen: NullSpace, name: str) -> pd.DataFrame:
    if (table := network.branches.get(name)) is None:
        return pd.DataFrame(columns=["energised", "flow"], dtype=bool)
    live = table.terminal >= 0
    known = np.zeros(live.shape, bool)
    known[live] = _flows_known(network.grid, unseen, table.terminal[live])
    # Where one end is known, the others differ by losses only; a star needs two.
    flow = known.sum(axis=1) >= live.shape[1] - 1
    return pd.DataFrame({"energised": live.any(axis=1), "flow": flow}, table.labels)


def _islands(network: Network, unseen: NullSpace) -> list[pd.Index]:
    """Return the buses that branches of known flow join, where they make at least two nodes."""
    grid = network.grid
    live = network.bus_node >= 0
    terminal = grid.sites + 2 * np.arange(len(grid.ends))
    known = _flows_known(grid, unseen, terminal)
    island = components(grid.ends[known], grid.sites)
    large = np.bincount(island[np.unique(network.bus_node[live])], minlength=grid.sites) > 1
    shown = live & large[island[network.bus_node]]
    groups = network.bus_labels[shown].groupby(island[network.bus_node[shown]]).values()
    return sorted(groups, key=len, reverse=True)


def _bus_frame(configuration: Configuration, unseen: NullSpace) -> pd.DataFrame:
    network = configuration.network
    grid = network.grid
    injections = configuration.injections
    live = np.flatnonzero(network.bus_node >= 0)
    phases = [""] if grid.phases == 1 else ["_a", "_b", "_c"]
    bus = pd.DataFrame({"energised": network.bus_node >= 0}, network.bus_labels)
    for form, quantities in (
        ("vm{}_pu", at_terminals(grid, MAGNITUDE, network.bus_node[live])),
        ("va{}_degree", at_terminals(grid, ANGLE, network.bus_node[live])),
        ("p{}_mw", bus_quantities_by_phase(network, injections, ACTIVE, live)),
        ("q{}_mvar", bus_quantities_by_phase(network, injections, REACTIVE, live)),
    ):
        known = np.zeros((len(bus), grid.phases), bool)
        known[live] = unseen.determines(quantities).reshape(-1, grid.phases)
        bus[[form.format(phase) for phase in phases]] = known | ~network.bus_phases
    return bus


def observability_of(
    configuration: Configuration, unseen: NullSpace, needs_junctions: bool
) -> Observability:
    """Ask the null space about every bus and branch."""
    network = configuration.network
    return Observability(
        observable=unseen.is_observable,
        needs_junctions=needs_junctions,
        readings=len(configuration.rows),
        junctions=network.bus_labels[configuration.junctions],
        bus=_bus_frame(configuration, unseen),
        line=_branch_frame(network, unseen, "line"),
        trafo=_branch_frame(network, unseen, "trafo"),
        trafo3w=_branch_frame(network, unseen, "trafo3w"),
        islands=_islands(network, unseen),
    )
