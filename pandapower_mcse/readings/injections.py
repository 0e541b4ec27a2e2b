"""Decides which buses and elements are injections, each with a P and a Q in the state."""

from typing import NamedTuple

import numpy as np

from ..assumptions.customers import EMPTY_PHASE_SPREAD
from ..estimation.options import ZeroInjection
from ..grid.network import Elements, Network
from ..grid.quantities import CURRENT, REACTIVE
from ..grid.state import WYE, Injections, Triples, possible_phases
from ..linalg.arrays import Bools, Complexes, Ints, distinct, marked
from ..nets.elements import INJECTING
from ..prior.ratings import (
    CONTROLLED_CATEGORY,
    IDLE_CATEGORY,
    LOAD,
    SLACK,
    Ratings,
    Surroundings,
    Units,
    build_ratings,
    unbalance_spread,
)
from .measurements import BUS, TABLES, Measurements
from .sensors import Sensors, locate

_NOT_ZERO = 5.0  # standard deviations at which a reading proves that a bus is no junction
# Elements share an injection only if their style is the same: twice their connection, plus this.
_KNOWN_PHASES = 1
_STYLES = 6
_ABSENT_SPREAD = 1e-6  # as `EMPTY_PHASE_SPREAD`, of a phase that is not there


class Rated(NamedTuple):
    """The injections, and the elements behind them."""

    network: Network
    injections: Injections
    key: Ints  # by non-slack injection: tells the same one in another switching state
    injection_of: Ints  # by element: its first injection, or -1
    units: Units  # elements, then one of unknown size for each bus that injects without any
    element: Ints  # by unit, or -1
    disconnected: Units

    def ratings(self, expected: Complexes | None = None) -> Ratings:
        """Return the injections' ratings. `expected` replaces the elements' rated powers."""
        grid = self.network.grid
        units = self.units
        if expected is not None:
            units = units._replace(expected=np.append(expected, 0)[self.element])
        node = self.injections.node[self.injections.non_slack]
        surroundings = Surroundings(
            level=grid.level[node],
            island=grid.island[node],
            islands=grid.islands,
            typical_power=lambda: grid.strength.typical_power,
        )
        load_spread = self.network.assumptions.load_spread
        return build_ratings(units, self.disconnected, surroundings, load_spread)


def shows_injection(measurements: Measurements) -> Bools:
    """Return the rows that would be at odds with a junction."""
    is_not_zero = np.abs(measurements.value) > _NOT_ZERO * measurements.std_dev
    return (measurements.table == BUS) & is_not_zero


def element_of(network: Network, sensors: Sensors) -> Ints:
    """Return the position in the network's elements that each sensor reads, or -1."""
    first = np.array([network.elements.first.get(name, -1) for name in TABLES] + [-1])
    return np.where(first[sensors.table] >= 0, first[sensors.table] + sensors.position, -1)


def _injecting_buses(
    network: Network, sensors: Sensors, shows_power: Bools, rule: ZeroInjection
) -> tuple[Bools, Bools]:
    """Mark the buses whose elements count,
    and the buses without any that have an unknown injection.
    """
    elements = network.elements
    live = network.live_elements
    count = len(network.bus_node)
    at_bus = (sensors.table == BUS) & ((sensors.kind <= REACTIVE) | (sensors.kind == CURRENT))
    metered = marked(count, sensors.bus[at_bus])
    equipped = marked(count, elements.bus[live])
    has_loads = any(INJECTING[name].role == LOAD for name in elements.first)
    counted: Bools = np.ones(count, bool)
    unknown = marked(count, sensors.bus[at_bus & shows_power])
    if rule == "zero_pwr_bus":
        is_running = (elements.expected != 0) & (elements.category < IDLE_CATEGORY)
        powered = live & (is_running | ~np.isnan(elements.vm_pu))
        counted = metered | marked(count, elements.bus[powered])
    elif rule == "auto" and not has_loads:
        # Without any load in the net, the lack of one says nothing.
        equipped = marked(count, elements.bus[live & (elements.role == SLACK)])
        unknown[:] = True
    elif rule not in ("auto", "no_inj_bus"):
        site_is_equipped = marked(network.grid.sites + 1, network.bus_node[equipped])
        unknown = metered | ~(has_loads & site_is_equipped[network.bus_node])
        if isinstance(rule, tuple):
            counted[network.bus_labels.get_indexer(np.array(rule, np.int64))] = False
    return counted, unknown & counted & ~equipped & (network.bus_node >= 0)


def _with_power_sensors(network: Network, sensors: Sensors) -> Bools:
    """Mark the elements whose own P or Q is read by one of these sensors."""
    element = element_of(network, sensors)
    return marked(len(network.elements.bus), element[(element >= 0) & (sensors.kind <= REACTIVE)])


def _with_sensors_off(network: Network, measurements: Measurements) -> Bools:
    """Mark the elements whose power sensor is switched off. It needs an estimate of its own."""
    rows = measurements.switched_off.nonzero()[0]
    if not len(rows):
        return np.zeros(len(network.elements.bus), bool)
    return _with_power_sensors(network, locate(measurements.sensors_in(rows), network))


def _stand_alone(network: Network, sensors: Sensors) -> Bools:
    """Mark the elements with an injection of their own: slack, metered, limited or controlled."""
    elements = network.elements
    metered = _with_power_sensors(network, sensors)
    limited = np.isfinite(elements.mvar_limits[:, 0]) | np.isfinite(elements.mvar_limits[:, 1])
    is_controlled = elements.category == CONTROLLED_CATEGORY
    return metered | limited | is_controlled | (elements.role == SLACK)


def _shares_by_phase(network: Network, element: Ints, bus: Ints) -> Complexes:
    """Return the shares (members, 3), as in `Elements.by_phase`.

    A bus without elements, at -1, draws on the phases that it has.
    """
    assert network.elements.by_phase is not None
    has_phase = network.bus_phases[bus]
    count = has_phase.sum(axis=1, keepdims=True)
    of_bare_buses = np.where(count < 3, has_phase / count, 0)
    return np.where(element[:, None] < 0, of_bare_buses, network.elements.by_phase[element])


def _styles(network: Network, element: Ints, bus: Ints) -> Ints | int:
    connection = network.elements.connection
    if connection is None:
        return 0
    is_known = _shares_by_phase(network, element, bus).any(axis=1)
    return 2 * np.append(connection, WYE)[element] + _KNOWN_PHASES * is_known


def _units(elements: Elements, element: Ints, injection: Ints) -> Units:
    """Return these elements as units. An element of -1 is a load of unknown size."""
    fields = {
        name: getattr(elements, name)[element]
        for name in ("role", "category", "expected", "nominal", "inverter_mvar")
    }
    if len(element) and element[-1] < 0:  # such units come last
        for values in fields.values():
            values[element < 0] = 0
    return Units(injection, **fields)


def _balanced(
    network: Network, measurements: Measurements, sensors: Sensors, rule: ZeroInjection
) -> Rated:
    elements = network.elements
    count = len(elements.bus)
    counted, unknown = _injecting_buses(network, sensors, shows_injection(measurements), rule)
    alone = _stand_alone(network, sensors)
    is_active = network.live_elements & (counted[elements.bus] | alone)
    active = is_active.nonzero()[0]
    bare_buses = unknown.nonzero()[0]

    # The members are the active elements, then the bare buses. Those of one key are one injection.
    bus = np.concatenate((elements.bus[active], bare_buses))
    element = np.concatenate((active, np.full(len(bare_buses), -1)))
    is_apart = alone | _with_sensors_off(network, measurements)
    apart = np.where(np.append(is_apart, False)[element], element + 1, 0)
    key = _STYLES * (bus * (count + 1) + apart) + _styles(network, element, bus)
    keys_per_bus = _STYLES * (count + 1)
    keys = distinct(key)
    by_node = network.bus_node[keys // keys_per_bus].argsort(kind="stable")
    injection = by_node.argsort()[keys.searchsorted(key)]
    keys = keys[by_node]

    of_active = injection[: len(active)]
    is_slack = marked(len(keys), of_active[elements.role[active] == SLACK])
    injections = Injections(
        node=network.bus_node[keys // keys_per_bus],
        bus=keys // keys_per_bus,
        is_slack=is_slack,
        non_slack=(~is_slack).nonzero()[0],
        scale=np.nan,  # the ratings tell it
    )
    injection_of = np.full(count, -1)
    injection_of[active] = of_active
    has_prior = ~is_slack[injection]
    among_non_slack = ((~is_slack).cumsum() - 1)[injection[has_prior]]
    return Rated(
        network=network,
        injections=injections,
        key=keys[~is_slack],
        injection_of=injection_of,
        units=_units(elements, element[has_prior], among_non_slack),
        element=element[has_prior],
        disconnected=_units(elements, (~is_active).nonzero()[0], among_non_slack[:0]),
    )


def _triples(balanced: Rated) -> Triples:
    """Number the injections by node: a site's injections on phase a, then on b, then on c."""
    site = balanced.injections.node[balanced.injections.non_slack]
    first_of_site = np.searchsorted(site, site)
    at_site = np.bincount(site)[site]
    of_phase_a = 2 * first_of_site + np.arange(len(site))
    return Triples(
        injection=of_phase_a[:, None] + np.arange(3) * at_site[:, None],
        connection=balanced.key % _STYLES // 2,
        is_even=(balanced.key & _KNOWN_PHASES) == 0,
    )


def _units_by_phase(balanced: Rated, triples: Triples) -> Units:
    """Split each unit in three: its phases if they are known,
    and else their sum and two contrasts.
    """
    network = balanced.network
    units = balanced.units
    bus = balanced.injections.bus[balanced.injections.non_slack][units.injection]
    share = _shares_by_phase(network, balanced.element, bus)
    possible = possible_phases(network.bus_phases[bus], triples.connection[units.injection])
    spread = np.where(share == 0, np.where(possible, EMPTY_PHASE_SPREAD, _ABSENT_SPREAD), share)
    is_even = triples.is_even[units.injection]
    is_low_voltage = network.bus_kv[bus] <= 1
    share[is_even, 0] = spread[is_even, 0] = 1
    of_contrasts = unbalance_spread(units, is_low_voltage, network.assumptions.load_spread)
    spread[is_even, 1:] = of_contrasts[is_even, None]
    return Units(
        injection=triples.injection[units.injection].ravel(),
        role=units.role.repeat(3),
        category=units.category.repeat(3),
        expected=units.expected.repeat(3),
        nominal=units.nominal.repeat(3),
        inverter_mvar=units.inverter_mvar.repeat(3),
        share=share.ravel(),
        spread=spread.ravel(),
    )


def _by_phase(balanced: Rated) -> Rated:
    """Split each injection into three. A slack's moves to its source's inner node instead."""
    grid = balanced.network.grid
    single = balanced.injections
    triples = _triples(balanced)
    count = triples.injection.size
    node, bus, key = np.zeros((3, count), np.int64)
    node[triples.injection] = grid.nodes_at(single.node[single.non_slack])
    bus[triples.injection] = single.bus[single.non_slack, None]
    key[triples.injection] = 3 * balanced.key[:, None] + np.arange(3)

    slacks = single.is_slack.nonzero()[0]
    inner = grid.slack.node[np.searchsorted(grid.slack_sites, single.node[slacks])]
    injections = Injections(
        node=np.append(node, inner),
        bus=np.append(bus, single.bus[slacks]),
        is_slack=np.arange(count + len(slacks)) >= count,
        non_slack=np.arange(count),
        scale=single.scale,
        triples=triples,
    )
    first = np.full(single.size + 1, -1)
    first[single.non_slack] = triples.injection[:, 0]
    first[slacks] = count + np.arange(len(slacks))
    return balanced._replace(
        injections=injections,
        key=key,
        injection_of=first[balanced.injection_of],
        units=_units_by_phase(balanced, triples),
        element=balanced.element.repeat(3),
    )


def read_injections(
    network: Network, measurements: Measurements, sensors: Sensors, zero_injection: ZeroInjection
) -> Rated:
    """Return the injections that this net and these sensors call for."""
    balanced = _balanced(network, measurements, sensors, zero_injection)
    return balanced if network.grid.phases == 1 else _by_phase(balanced)
