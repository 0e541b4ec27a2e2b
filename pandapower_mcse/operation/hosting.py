"""The further load or generation that each bus could take alone, at one moment."""

from typing import NamedTuple

import numpy as np

from ..analysis.risk import deviations
from ..analysis.snapshot import Snapshot
from ..grid.admittances import Grid
from ..grid.current_flow import Outlets
from ..grid.network import Network
from ..grid.state import DELTA, WYE
from ..linalg.arrays import Bools, Complexes, Floats, Ints, distinct, marked
from .background import Background, background_of
from .districts import District, LinearisedFlow, districts_of
from .errors import Growth
from .monitored import MonitoredQuantities

_TIGHTEST = 12  # limits outside a district that are kept for each trial at its border
_FIRST_MW = 1e-4
_MOST_SWEEPS = 30
_TOLERANCE = 1e-3
_NEGLIGIBLE = 0.02  # of its margin: by so much may a limit that is broken already get worse


class Capacity(NamedTuple):
    """The hosting capacity of some buses. Arrays are (load and then generation, buses)."""

    mw: Floats  # NaN at a dead bus
    limited_by: np.ndarray


class _Headroom(NamedTuple):
    """The room that each monitored quantity has. Arrays are (monitored, 1), with voltages first."""

    base: Complexes  # the phasors without the new connection
    to_low: Floats  # from their magnitudes to the limits with margins; below 0 if one is broken
    to_high: Floats
    leeway: Floats  # by how much a broken one may get worse
    growth: Growth
    deviations: float  # the standard deviations of a margin
    voltages: int

    def take(self, which: Ints) -> "_Headroom":
        """Return the headroom of the quantities at these ascending positions."""
        return _Headroom(
            base=self.base[which],
            to_low=self.to_low[which],
            to_high=self.to_high[which],
            leeway=self.leeway[which],
            growth=Growth(*(field[which] for field in self.growth)),
            deviations=self.deviations,
            voltages=int(which.searchsorted(self.voltages)),
        )


def _bounds(background: Background, risk: float) -> _Headroom:
    monitored = background.monitored
    errors = background.errors
    # One connection meets one voltage and one loading first, whose errors may be unrelated.
    margin = deviations(risk / 2) * errors.std[:, None]
    base = monitored.phasors(background.voltage[:, None])
    # The drop that one connection causes is about as sure as that of a load at every node.
    even_load = background.flow.response(np.exp(1j * np.angle(background.voltage))[:, None])
    growth = Growth.of(errors.std, errors.draws, errors.relative(even_load[:, 0]))
    return _Headroom(
        base=base,
        to_low=np.abs(base) - monitored.places.low[:, None] - margin,
        to_high=monitored.places.high[:, None] - margin - np.abs(base),
        leeway=_NEGLIGIBLE * margin + 1e-9,
        growth=Growth(*(field[:, None] for field in growth)),
        deviations=deviations(risk / 2),
        voltages=int(monitored.is_voltage.sum()),
    )


class _Reach(NamedTuple):
    """The multiple of a change at which each quantity meets its limit.

    Arrays are (monitored, cases).
    """

    multiple: Floats  # of the change, at which a limit is reached
    worsens: Bools  # whether that limit is broken already


def _reach_of_voltages(bounds: _Headroom, change: Complexes) -> _Reach:
    rows = slice(bounds.voltages)
    rise = np.abs(bounds.base[rows] + change[rows]) - np.abs(bounds.base[rows])
    room = np.where(rise > 0, bounds.to_high[rows], bounds.to_low[rows])
    return _Reach(np.maximum(room, bounds.leeway[rows]) / (np.abs(rise) + 1e-30), room < 0)


def _reach_of_currents(bounds: _Headroom, change: Complexes) -> _Reach:
    """Return the larger root x of |base + x change| = limit, since a current may first shrink."""
    rows = slice(bounds.voltages, None)
    size = np.abs(bounds.base[rows])
    along = (bounds.base[rows].conj() * change[rows]).real
    squared = change[rows].real ** 2 + change[rows].imag ** 2
    room = np.maximum(size + bounds.to_high[rows], 0) ** 2 - size**2
    worsens = (room <= 0) & ((along >= 0) | (along**2 + squared * room <= 0))
    room = np.where(worsens, (size + bounds.leeway[rows]) ** 2 - size**2, room)
    root = np.sqrt(along**2 + squared * room)
    return _Reach(
        np.where(along < 0, (root - along) / (squared + 1e-300), room / (along + root + 1e-30)),
        worsens,
    )


def _reach(bounds: _Headroom, phasors: Complexes) -> _Reach:
    """Return how far the change that leads to these phasors may go, allowing for its own margin."""
    change = phasors - bounds.base
    added = bounds.growth.std(change.real) - np.sqrt(bounds.growth.variance)
    change *= np.maximum(1 + bounds.deviations * added / (np.abs(change) + 1e-30), 0.5)
    parts = _reach_of_voltages(bounds, change), _reach_of_currents(bounds, change)
    return _Reach(*map(np.vstack, zip(*parts)))


class _Connections(NamedTuple):
    """A new connection at each of some sites of a district, even on the site's phases."""

    outlets: Outlets
    share: Floats  # (outlets, sites)

    @classmethod
    def at(cls, grid: Grid, district: District, site: Ints) -> "_Connections":
        node = grid.nodes_at(site)
        connection = np.where(np.isin(node, grid.floating), DELTA, WYE)
        outlets = Outlets.at(grid, node.ravel(), connection.ravel()).within(district.nodes)
        feeds = np.abs(outlets.current).sum(axis=0).reshape(node.shape) > 0
        share = np.zeros((node.size, len(site)))
        case = np.arange(len(site)).repeat(grid.phases)
        share[np.arange(node.size), case] = (feeds / feeds.sum(axis=1)[:, None]).ravel()
        return cls(outlets, share)


class _CapacitySearch:
    """Finds the capacities in one district, against its own limits and the tightest beyond it."""

    def __init__(
        self, whole: LinearisedFlow, grid: Grid, bounds: _Headroom, sites: Ints, per_mw: Complexes
    ) -> None:
        """`per_mw` has the power that one MW of each kind of connection feeds in."""
        self._grid = grid
        self._district = District(whole, grid, sites)
        monitored = whole.background.monitored
        voltage = whole.background.voltage[:, None]
        is_inside = marked(grid.size, self._district.nodes)
        is_near = abs(monitored.of_nodes) @ is_inside > 0
        tightest = self._tightest(monitored, bounds, voltage, per_mw, is_near)
        self._rows = distinct(np.append(np.flatnonzero(is_near), tightest))
        touched = monitored.of_nodes[self._rows].indices
        self._nodes = distinct(np.append(touched, monitored.node[self._rows]))
        self._monitored = monitored.take(self._rows, self._nodes)
        self._bounds = bounds.take(self._rows)
        self._voltage = voltage[self._nodes]

    def _tightest(
        self,
        monitored: MonitoredQuantities,
        bounds: _Headroom,
        voltage: Complexes,
        per_mw: Complexes,
        near: Bools,
    ) -> Ints:
        """Return the limits that are not `near` and that connections at the border meet first."""
        district = self._district
        site = self._grid.site[district.nodes]
        border = distinct(site[district.border])
        if not len(border):
            return border
        trials = _Connections.at(self._grid, district, border)
        kept = []
        for power in _FIRST_MW * per_mw:
            current = trials.outlets.currents(power * trials.share, voltage[district.nodes])
            change = district.response(current)
            # Each part of the rest is also tried alone, since a tighter part would hide it.
            change = np.hstack((change, change * (site[:, None] == border)))
            moved = voltage + district.spread(change, np.arange(self._grid.size))
            multiple = _reach(bounds, monitored.phasors(moved)).multiple
            multiple[near] = np.inf
            count = min(_TIGHTEST, len(multiple) - 1)
            kept.append(np.argpartition(multiple, count, axis=0)[: count + 1].ravel())
        return np.concatenate(kept)

    def capacities(self, site: Ints, per_mw: complex) -> tuple[Floats, Ints]:
        """Return each site's capacity in MW, and the monitored quantity that limits it."""
        district = self._district
        outlets, share = _Connections.at(self._grid, district, site)
        cases = np.arange(len(site))
        mw = np.full(len(site), _FIRST_MW)
        change = np.zeros((len(district.nodes), len(site)), complex)
        for _ in range(_MOST_SWEEPS):
            change = district.swept(outlets, per_mw * share * mw, change)
            voltage = self._voltage + district.spread(change, self._nodes)
            reach = _reach(self._bounds, self._monitored.phasors(voltage))
            limit = np.argmin(reach.multiple, axis=0)
            factor = reach.multiple[limit, cases]
            is_unlimited = mw * factor > 1e6
            factor[is_unlimited] = 1
            mw = mw * factor
            change *= factor
            if np.abs(factor - 1).max() < _TOLERANCE:
                break
        mw[reach.worsens[limit, cases]] = 0
        return np.where(is_unlimited, np.inf, mw), np.where(is_unlimited, -1, self._rows[limit])


def capacity_at(
    snapshot: Snapshot, buses: Ints, limits_of: Network, risk: float, tangent: float
) -> Capacity:
    """Return the capacity of these positions in net.bus.

    Load and generation both draw `tangent` times their P as Q.
    """
    network = snapshot.configuration.network
    background = background_of(snapshot, limits_of, np.zeros(0, np.int64), np.zeros(0))
    bounds = _bounds(background, risk)
    sites, of_bus = np.unique(network.site_of(buses), return_inverse=True)
    mw = np.full((2, len(sites)), np.nan)
    names = np.full(mw.shape, "not energised", object)
    whole = LinearisedFlow(background)
    per_mw = np.array([-1, 1]) - 1j * tangent
    for district in districts_of(network.grid):
        asked = np.flatnonzero(np.isin(sites, district))
        if not len(asked):
            continue
        search = _CapacitySearch(whole, network.grid, bounds, district, per_mw)
        for row, power in enumerate(per_mw):
            mw[row, asked], limit = search.capacities(sites[asked], power)
            names[row, asked] = list(map(background.monitored.name, limit.tolist()))
    return Capacity(mw[:, of_bus], names[:, of_bus])
