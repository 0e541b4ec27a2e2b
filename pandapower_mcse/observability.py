"""`analyze_observability`: what the readings determine, and what rests on the prior."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .adapter.network import Network
from .adapter.power_flow_case import Net
from .adapter.wiring import bus_probes
from .analysis.observability import NullSpace
from .errors import listing
from .metering import Metering, survey
from .model.probes import ACTIVE, ANGLE, MAGNITUDE, REACTIVE, Probes
from .options import Options, read_options


@dataclass(frozen=True, repr=False, eq=False)
class Observability:
    """Frames are indexed like the net's tables, and True where the readings alone give the value.

    Attributes:
        observable: Whether the readings and junctions determine all voltages, as WLS needs.
        needs_junctions: Whether WLS has to be told the `junctions`, as its `zero_injection`.
        junctions: The buses that are taken to have no injection.
        bus: Columns energised, vm_pu, va_degree, p_mw and q_mvar.
        line, trafo, trafo3w: Columns energised and flow.
    """

    observable: bool
    needs_junctions: bool
    readings: int
    junctions: pd.Index
    bus: pd.DataFrame
    line: pd.DataFrame
    trafo: pd.DataFrame
    trafo3w: pd.DataFrame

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
        return "\n".join(lines)


def _branch_frame(network: Network, unseen: NullSpace, name: str) -> pd.DataFrame:
    if (table := network.branches.get(name)) is None:
        return pd.DataFrame(columns=["energised", "flow"], dtype=bool)
    live = table.terminal >= 0
    known = np.zeros(live.shape, bool)
    probes = (Probes.at(kind, table.terminal[live]) for kind in (ACTIVE, REACTIVE))
    known[live] = np.logical_and(*map(unseen.determines, probes))
    # Where one end is known, the others differ by losses only; a star needs two.
    flow = known.sum(axis=1) >= live.shape[1] - 1
    return pd.DataFrame({"energised": live.any(axis=1), "flow": flow}, table.labels)


def analyze_observability(
    net: Net, *, zero_injection: str | Iterable[int] | None = Options.zero_injection
) -> Observability:
    """Which quantities `net.measurement` determines, by the rank of its Jacobian at no load.

    Ratings and set points do not count. The net is left as it is.
    """
    options = read_options({"zero_injection": zero_injection})
    metering, read, readings = survey(net, options)
    network, wiring = metering.network, metering.wiring
    unseen = NullSpace(metering.model, readings)
    live = np.flatnonzero(network.bus_node >= 0)
    bus = pd.DataFrame({"energised": network.bus_node >= 0}, network.bus_labels)
    for name, probes in (
        ("vm_pu", Probes.at(MAGNITUDE, network.bus_node[live])),
        ("va_degree", Probes.at(ANGLE, network.bus_node[live])),
        ("p_mw", bus_probes(network, wiring.ports, ACTIVE, live)),
        ("q_mvar", bus_probes(network, wiring.ports, REACTIVE, live)),
    ):
        known = np.zeros(len(bus), bool)
        known[live] = unseen.determines(probes)
        bus[name] = known
    observable = unseen.is_observable
    needs_junctions = False
    if observable and len(wiring.junctions):
        without = Metering(network, read, replace(options, zero_injection="aux_bus"))
        needs_junctions = not without.null_space(read).is_observable
    return Observability(
        observable,
        needs_junctions,
        len(wiring.rows),
        network.bus_labels[wiring.junctions],
        bus,
        *(_branch_frame(network, unseen, name) for name in ("line", "trafo", "trafo3w")),
    )
