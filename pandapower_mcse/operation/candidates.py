"""The meters that `suggest_meters` may choose from, and what they are to make surer."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from ..analysis.risk import deviations
from ..errors import InputError, hint, listing
from ..grid.configuration import (
    Configuration,
    at_terminals,
    bus_quantities_by_phase,
)
from ..grid.network import SIDES, Network, loading_percent
from ..grid.quantities import CURRENT, MAGNITUDE, REACTIVE, Quantities
from ..linalg.arrays import Bools, Ints
from ..readings.measurements import KINDS
from .placement import Candidates, PlacementTargets

MeterKind = Literal["bus", "voltage", "flow"]
MeterObjective = Literal["voltage", "loading"]
METER_KINDS = get_args(MeterKind)
OBJECTIVES = get_args(MeterObjective)
OBJECTIVE_OF = {"vm_pu": "voltage", "loading_percent": "loading"}  # the keys of `until`
_TABLES = ("bus", "line", "trafo")

Places = Mapping[str, Iterable[int]] | Iterable[int] | None  # the option `candidates`


@dataclass(frozen=True)
class MeterRequest:
    """The checked arguments of `suggest_meters`."""

    count: int
    objective: MeterObjective = "voltage"
    places: Places = None
    kinds: Sequence[str] = METER_KINDS
    voltage_noise: float = 0.003
    power_noise: float = 0.02
    until: Mapping[str, float] | None = None  # then `count` is the most
    confidence: float = 0.99


class NewMeter(NamedTuple):
    """A row of the table that `suggest_meters` returns."""

    kind: str
    element_type: str
    element: int
    side: str | None
    measurement_types: str


class _Offer(NamedTuple):
    """A kind of new meter, at several places."""

    kind: str
    table: str
    labels: pd.Index
    side: str | None
    readings: dict[str, Quantities]  # by measurement type, for all those places and each phase
    exists: Bools  # (places, phases)


def _positions(network: Network, candidates: Places) -> dict[str, Ints]:
    labels = {"bus": network.bus_labels}
    labels |= {name: network.branches[name].labels for name in _TABLES if name in network.branches}
    if candidates is None:
        candidates = labels
    elif not isinstance(candidates, Mapping):
        candidates = {"bus": candidates}
    positions: dict[str, Ints] = {}
    problems = []
    for name, rows in candidates.items():
        if name not in _TABLES:
            problems.append(f"candidates has the unknown table {name!r}; {hint(name, _TABLES)}")
        elif isinstance(rows, str) or not isinstance(rows, Iterable):
            problems.append(f"candidates for {name!r} must be a list of indices")
        elif len(wanted := pd.Index(list(rows)).unique()):
            positions[name] = labels.get(name, pd.Index([])).get_indexer(wanted)
            if len(absent := wanted[positions[name] < 0]):
                problems.append(f"candidates are not in net.{name}: {listing(absent)}")
    if problems:
        raise InputError(*problems)
    return positions


def _at_buses(configuration: Configuration, buses: Ints, kinds: Sequence[str]) -> list[_Offer]:
    """Offer meters at these buses. A bus without an injection can only take a voltmeter."""
    network = configuration.network
    injections = configuration.injections
    buses = buses[network.bus_node[buses] >= 0]
    takes_powers = np.isin(buses, injections.bus) & ("bus" in kinds)
    offers = []
    for kind, places, powers in (
        ("bus", buses[takes_powers], "pq"),
        ("voltage", buses[~takes_powers], ""),
    ):
        readings = {"v": at_terminals(network.grid, MAGNITUDE, network.bus_node[places])}
        for power in powers:
            readings[power] = bus_quantities_by_phase(network, injections, KINDS[power], places)
        labels = network.bus_labels[places]
        offers.append(_Offer(kind, "bus", labels, None, readings, network.bus_phases[places]))
    return offers


def _at_branches(network: Network, name: str, rows: Ints) -> _Offer:
    """Offer flow meters at each line's first end, or on each transformer's lower side."""
    table = network.branches[name]
    side = 1 if name == "trafo" else 0
    rows = rows[table.terminal[rows, side] >= 0]
    readings = {
        power: at_terminals(network.grid, KINDS[power], table.terminal[rows, side])
        for power in "pq"
    }
    exists = network.grid.phases_at(table.terminal[rows, side])
    return _Offer("flow", name, table.labels[rows], SIDES[name][side], readings, exists)


def _offers(configuration: Configuration, request: MeterRequest) -> list[_Offer]:
    offers = []
    for name, rows in _positions(configuration.network, request.places).items():
        if name == "bus":
            offers += _at_buses(configuration, rows, request.kinds)
        else:
            offers.append(_at_branches(configuration.network, name, rows))
    return [offer for offer in offers if offer.kind in request.kinds and len(offer.labels)]


def read_targets(network: Network, objective: str) -> PlacementTargets:
    """Return all buses' voltages in p.u., or all rated branches' loadings in percent."""
    if objective == "voltage":
        node, buses = np.unique(network.bus_nodes, return_counts=True)
        return PlacementTargets(Quantities.at(MAGNITUDE, node), np.sqrt(buses / buses.mean()))
    tables = list(network.branches.values())
    terminal = np.concatenate([np.zeros(0, np.int64), *(table.terminal[:, 0] for table in tables)])
    per_mva = (loading_percent(table.ka_per_mva, table.rated_ka)[:, 0] for table in tables)
    weight = np.concatenate([np.zeros(0), *per_mva])
    rated = (terminal >= 0) & np.isfinite(weight)
    if not rated.any():
        raise InputError("objective='loading' needs a line or transformer with a rating")
    phases = network.grid.phases
    currents = at_terminals(network.grid, CURRENT, terminal[rated])
    exists = np.flatnonzero(network.grid.exists[currents.terminal])
    return PlacementTargets(currents.take(exists), phases * weight[rated].repeat(phases)[exists])


def accuracy_targets(
    network: Network, until: Mapping[str, float], confidence: float
) -> PlacementTargets:
    """Return the targets, weighted so that each has a variance of 1 when it is just
    accurate enough.
    """
    band = deviations((1 - confidence) / 2)
    quantities = []
    weights = []
    for name, accuracy in until.items():
        targets = read_targets(network, OBJECTIVE_OF[name])
        to_its_unit = np.ones(len(targets.weight)) if name == "vm_pu" else targets.weight
        quantities.append(targets.quantities)
        weights.append(to_its_unit * band / accuracy)
    return PlacementTargets(Quantities.join(*quantities), np.concatenate(weights))


def _keys(quantities: Quantities) -> list[tuple[int, ...]]:
    """Return a key for each quantity, which is equal for two readings of the same thing."""
    first = np.where(quantities.summed > 0, quantities.first, 0)
    return list(zip(*(values.tolist() for values in quantities._replace(first=first))))


def read_candidates(
    configuration: Configuration, request: MeterRequest
) -> tuple[list[NewMeter], Candidates]:
    """Return the meters that the request allows: as rows to show,
    and as the quantities they read.
    """
    offers = _offers(configuration, request)
    if not offers:
        raise InputError("no candidate is energised and takes one of these kinds of meter")
    meters: list[NewMeter] = []
    parts = []
    owners = []
    for offer in offers:
        numbers = len(meters) + np.arange(len(offer.labels))
        for readings in offer.readings.values():
            parts.append(readings.take(np.flatnonzero(offer.exists)))
            owners.append(numbers.repeat(offer.exists.sum(axis=1)))
        types = ", ".join(offer.readings)
        meters += [
            NewMeter(offer.kind, offer.table, label, offer.side, types) for label in offer.labels
        ]
    quantities = Quantities.join(*parts)
    owner = np.concatenate(owners)
    # A place that has all of a meter's readings already gets no second one.
    existing = set(_keys(configuration.quantities))
    is_new = [key not in existing for key in _keys(quantities)]
    return meters, Candidates(
        quantities=quantities,
        meter=owner,
        available=np.bincount(owner, is_new) > 0,
        noise=np.where(quantities.kind <= REACTIVE, request.power_noise, request.voltage_noise),
    )
