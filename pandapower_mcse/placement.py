"""`suggest_meters`: where the next meters should go."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .adapter.measurements import KINDS
from .adapter.network import SIDES, Network
from .adapter.power_flow_case import Net
from .adapter.tables import loading_percent
from .adapter.wiring import bus_probes
from .analysis.placement import Candidates, choose_meters
from .analysis.uncertainty import Posterior
from .errors import InputError, hint, listing, warn
from .metering import Metering, survey
from .model.arrays import Floats, Ints
from .model.probes import CURRENT, MAGNITUDE, REACTIVE, Probes
from .options import Options, read_options, require_positive, require_whole
from .snapshot import fit_readings

_KINDS = "bus", "voltage", "flow"
_TABLES = "bus", "line", "trafo"
_UNITS = {"voltage": "vm_pu", "loading": "loading_percent"}
_MOST_METERS = 200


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


def _offers(metering: Metering, positions: dict[str, Ints], kinds: list[str]) -> list[tuple]:
    """Groups of like meters: kind, table, positions, side, and their probes by type of reading."""
    network, ports = metering.network, metering.wiring.ports
    offers: list[tuple] = []
    for name, rows in positions.items():
        if name == "bus":
            rows = rows[network.bus_node[rows] >= 0]
            full = np.isin(rows, ports.bus) & ("bus" in kinds)
            for kind, own, types in ("bus", rows[full], "vpq"), ("voltage", rows[~full], "v"):
                probes = {one: bus_probes(network, ports, KINDS[one], own) for one in types[1:]}
                voltage = Probes.at(MAGNITUDE, network.bus_node[own])
                offers.append((kind, name, network.bus_labels[own], None, {"v": voltage, **probes}))
        else:
            table, side = network.branches[name], int(name == "trafo")
            rows = rows[table.terminal[rows, side] >= 0]
            probes = {one: Probes.at(KINDS[one], table.terminal[rows, side]) for one in "pq"}
            offers.append(("flow", name, table.labels[rows], SIDES[name][side], probes))
    return [offer for offer in offers if offer[0] in kinds and len(offer[2])]


def _targets(network: Network, objective: str) -> tuple[Probes, Floats]:
    if objective == "voltage":
        node, buses = np.unique(network.bus_node[network.bus_node >= 0], return_counts=True)
        return Probes.at(MAGNITUDE, node), np.sqrt(buses / buses.mean())
    tables = list(network.branches.values())
    terminal = np.concatenate([np.zeros(0, np.int64), *(table.terminal[:, 0] for table in tables)])
    per_mva = (loading_percent(table.ka_per_mva, table.rated_ka)[:, 0] for table in tables)
    weight = np.concatenate([np.zeros(0), *per_mva])
    if not (rated := (terminal >= 0) & np.isfinite(weight)).any():
        raise InputError("objective='loading' needs a line or transformer with a rating")
    return Probes.at(CURRENT, terminal[rated]), weight[rated]


def suggest_meters(
    net: Net,
    count: int = 1,
    *,
    objective: str = "voltage",
    candidates: Mapping[str, Iterable[int]] | Iterable[int] | None = None,
    kinds: Iterable[str] = _KINDS,
    voltage_noise: float = 0.003,
    power_noise: float = 0.02,
    zero_injection: str | Iterable[int] | None = Options.zero_injection,
) -> pd.DataFrame:
    """The meters that most reduce the uncertainty, best first, each given those before it.

    Args:
        objective: "voltage" or "loading": whose root-mean-square standard deviation to reduce.
        candidates: The places to choose from: buses, or {"bus": ..., "line": ..., "trafo": ...}.
        kinds: Any of "bus" (v, p and q at a bus), "voltage" (v), and "flow" (p and q in a branch).
        voltage_noise, power_noise: A new meter's std_dev, as a share of what it reads.

    Returns:
        A row for each meter: kind, element_type, element, side, measurement_types, std_before and
        std_after (in p.u. or loading percent), and gain_percent. The net is left as it is.
    """
    require_whole("count", count, 1, _MOST_METERS)
    require_positive(voltage_noise=voltage_noise, power_noise=power_noise)
    kinds = [kinds] if isinstance(kinds, str) else list(kinds)
    problems = [
        f"kind {one!r} is unknown; {hint(one, _KINDS)}" for one in kinds if one not in _KINDS
    ]
    if objective not in list(_UNITS):
        problems.append(f"objective={objective!r} is unknown; {hint(objective, _UNITS)}")
    if problems:
        raise InputError(*problems)
    options = read_options({"zero_injection": zero_injection})
    metering, _, readings = survey(net, options)
    offers = _offers(metering, _positions(metering.network, candidates), kinds)
    if not offers:
        raise InputError("no candidate is energised and takes one of these kinds of meter")
    fit = fit_readings(metering.model, readings, options)[0]
    if fit.failure:
        raise InputError(f"meters cannot be placed without an estimate: {fit.failure}")

    meters: list[tuple] = []
    parts, owners = [], []
    for kind, name, labels, side, by_type in offers:
        parts += by_type.values()
        owners += [len(meters) + np.arange(len(labels))] * len(by_type)
        meters += [(kind, name, label, side, ", ".join(by_type)) for label in labels]
    probes, owner = Probes.join(*parts), np.concatenate(owners)
    noise = np.where(probes.kind <= REACTIVE, power_noise, voltage_noise)
    # A place that has all of a meter's readings already gets no second one.
    existing = set(zip(*(field.tolist() for field in _identity(metering.wiring.probes))))
    new = [key not in existing for key in zip(*(field.tolist() for field in _identity(probes)))]
    offered = Candidates(probes, owner, np.bincount(owner, new) > 0, noise)
    targets = _targets(metering.network, objective)
    chosen, variance = choose_meters(Posterior(fit), *targets, offered, int(count))
    if len(chosen) < count:
        warn(f"only {len(chosen)} of the candidates can take a new meter, not {count}")
    columns = ["kind", "element_type", "element", "side", "measurement_types"]
    table = pd.DataFrame([meters[i] for i in chosen], pd.RangeIndex(1, len(chosen) + 1), columns)
    std = np.sqrt(variance)
    gain = 100 * (1 - std[1:] / np.maximum(std[:-1], 1e-300))
    return table.assign(std_before=std[:-1], std_after=std[1:], gain_percent=gain)


def _identity(probes: Probes) -> Probes:
    return probes._replace(first=probes.first * (probes.ports > 0))
