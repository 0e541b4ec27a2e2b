"""The meters that `suggest_meters` may choose from, and what they are to make surer."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, hint, listing
from ..grid.configuration import Configuration, at_terminals, bus_quantities, each_phase
from ..grid.network import SIDES, Network, loading_percent
from ..grid.quantities import CURRENT, MAGNITUDE, Quantities
from ..linalg.arrays import Bools, Floats, Ints
from ..readings.measurements import KINDS

_TABLES = "bus", "line", "trafo"


def _positions(network: Network, candidates: Any) -> dict[str, Ints]:
    labels = {"bus": network.bus_labels}
    labels |= {name: network.branches[name].labels for name in _TABLES if name in network.branches}
    if candidates is None:
        candidates = labels
    elif not isinstance(candidates, Mapping):
        candidates = {"bus": candidates}
    positions, problems = {}, []
    for name, rows in candidates.items():
        if name not in _TABLES:
            problems.append(f"candidates has the unknown table {name!r}; {hint(name, _TABLES)}")
        elif isinstance(rows, str) or not isinstance(rows, Iterable):
            problems.append(f"candidates for {name!r} must be a list of indices")
        elif len(rows := pd.Index(list(rows)).unique()):
            positions[name] = labels.get(name, pd.Index([])).get_indexer(rows)
            if (absent := positions[name] < 0).any():
                problems.append(f"candidates are not in net.{name}: {listing(rows[absent])}")
    if problems:
        raise InputError(*problems)
    return positions


def _offers(
    configuration: Configuration, positions: dict[str, Ints], kinds: list[str]
) -> list[tuple]:
    """Groups of like meters: kind, table, positions, side, and their readings by type."""
    network, injections = configuration.network, configuration.injections
    offers: list[tuple] = []
    for name, rows in positions.items():
        if name == "bus":
            rows = rows[network.bus_node[rows] >= 0]
            full = np.isin(rows, injections.bus) & ("bus" in kinds)
            for kind, own, types in ("bus", rows[full], "vpq"), ("voltage", rows[~full], "v"):
                quantities = {
                    one: each_phase(
                        network.grid, bus_quantities(network, injections, KINDS[one], own)
                    )
                    for one in types[1:]
                }
                voltage = at_terminals(network.grid, MAGNITUDE, network.bus_node[own])
                offers.append(
                    (kind, name, network.bus_labels[own], None, {"v": voltage, **quantities})
                )
        else:
            table, side = network.branches[name], int(name == "trafo")
            rows = rows[table.terminal[rows, side] >= 0]
            quantities = {
                one: at_terminals(network.grid, KINDS[one], table.terminal[rows, side])
                for one in "pq"
            }
            offers.append(("flow", name, table.labels[rows], SIDES[name][side], quantities))
    return [offer for offer in offers if offer[0] in kinds and len(offer[2])]


def read_targets(network: Network, objective: str) -> tuple[Quantities, Floats]:
    if objective == "voltage":
        node, buses = np.unique(network.bus_nodes, return_counts=True)
        return Quantities.at(MAGNITUDE, node), np.sqrt(buses / buses.mean())
    tables = list(network.branches.values())
    terminal = np.concatenate([np.zeros(0, np.int64), *(table.terminal[:, 0] for table in tables)])
    per_mva = (loading_percent(table.ka_per_mva, table.rated_ka)[:, 0] for table in tables)
    weight = np.concatenate([np.zeros(0), *per_mva])
    if not (rated := (terminal >= 0) & np.isfinite(weight)).any():
        raise InputError("objective='loading' needs a line or transformer with a rating")
    phases = network.grid.phases
    return at_terminals(network.grid, CURRENT, terminal[rated]), phases * weight[rated].repeat(
        phases
    )


def _identity(quantities: Quantities) -> Quantities:
    return quantities._replace(first=quantities.first * (quantities.summed > 0))


def read_candidates(
    configuration: Configuration, candidates: Any, kinds: list[str]
) -> tuple[list[tuple], Quantities, Ints, Bools]:
    """Each meter's description; their readings, whose each is, and which meters would be new."""
    offers = _offers(configuration, _positions(configuration.network, candidates), kinds)
    if not offers:
        raise InputError("no candidate is energised and takes one of these kinds of meter")
    meters: list[tuple] = []
    parts, owners = [], []
    for kind, name, labels, side, by_type in offers:
        parts += by_type.values()
        owners += [
            len(meters) + np.arange(len(labels)).repeat(configuration.network.grid.phases)
        ] * len(by_type)
        meters += [(kind, name, label, side, ", ".join(by_type)) for label in labels]
    quantities, owner = Quantities.join(*parts), np.concatenate(owners)
    # A place that has all of a meter's readings already gets no second one.
    existing = set(zip(*(field.tolist() for field in _identity(configuration.quantities))))
    new = [key not in existing for key in zip(*(field.tolist() for field in _identity(quantities)))]
    return meters, quantities, owner, np.bincount(owner, new) > 0
