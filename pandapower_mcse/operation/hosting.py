"""The further load or generation that each bus could take alone, at one moment."""

from typing import NamedTuple

import numpy as np

from ..analysis.snapshot import Snapshot
from ..grid.current_flow import Outlets
from ..grid.network import Network
from ..grid.state import DELTA, WYE
from ..linalg.arrays import Bools, Complexes, Floats, Ints
from .background import Background, background_of
from .margins import deviations

_CELLS = 2**20  # nodes times cases, of one chunk
_MOST_SWEEPS = 30
_TOLERANCE = 1e-3
_NEGLIGIBLE = 0.02  # of its margin: by so much may a limit that is broken already get worse


class Capacity(NamedTuple):
    """Arrays are (load and then generation, buses)."""

    mw: Floats  # NaN at a dead bus
    limited_by: np.ndarray


class _Bounds(NamedTuple):
    """Arrays are (watched, 1). The voltages come first."""

    base: Complexes  # the phasors without the new connection
    to_low: Floats  # from their magnitudes to the limits with margins; below 0 if one is broken
    to_high: Floats
    leeway: Floats  # by how much a broken one may get worse
    voltages: int


def _bounds(background: Background, risk: float) -> _Bounds:
    watched = background.watched
    # One connection meets one voltage and one loading first, whose errors may be unrelated.
    margin = deviations(risk / 2) * background.errors.std[:, None]
    base = watched.phasors(background.voltage[:, None])
    return _Bounds(
        base=base,
        to_low=np.abs(base) - watched.low[:, None] - margin,
        to_high=watched.high[:, None] - margin - np.abs(base),
        leeway=_NEGLIGIBLE * margin + 1e-9,
        voltages=int(watched.is_voltage.sum()),
    )


class _Reach(NamedTuple):
    """Arrays are (watched, cases)."""

    multiple: Floats  # of the change, at which a limit is reached
    worsens: Bools  # whether that limit is broken already


def _reach_of_voltages(bounds: _Bounds, change: Complexes) -> _Reach:
    rows = slice(bounds.voltages)
    rise = np.abs(bounds.base[rows] + change[rows]) - np.abs(bounds.base[rows])
    room = np.where(rise > 0, bounds.to_high[rows], bounds.to_low[rows])
    return _Reach(np.maximum(room, bounds.leeway[rows]) / (np.abs(rise) + 1e-30), room < 0)


def _reach_of_currents(bounds: _Bounds, change: Complexes) -> _Reach:
    """A current may first shrink, so this is the larger root of |base + x change| = limit."""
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


def _of_sites(
    background: Background, network: Network, bounds: _Bounds, site: Ints, per_mw: complex
) -> tuple[Floats, Ints]:
    """Each site's MW, and the watched value that limits it. The power is even on its phases."""
    grid = network.grid
    flow = background.flow
    watched = background.watched
    node = grid.nodes_at(site)
    connection = np.where(np.isin(node, grid.floating), DELTA, WYE)
    outlets = Outlets.at(grid, node.ravel(), connection.ravel())
    feeds = np.abs(outlets.current).sum(axis=0).reshape(node.shape) > 0
    case = np.arange(len(site)).repeat(grid.phases)
    share = np.zeros((node.size, len(site)), complex)
    share[np.arange(node.size), case] = (per_mw * feeds / feeds.sum(axis=1)[:, None]).ravel()

    base = background.voltage[:, None]
    cases = np.arange(len(site))
    mw = np.full(len(site), 1e-4)
    voltage = base
    for _ in range(_MOST_SWEEPS):
        current = flow.outlets.currents(background.power[:, None], voltage)
        voltage = flow.swept(current + outlets.currents(share * mw, voltage))
        change = watched.phasors(voltage) - bounds.base
        parts = _reach_of_voltages(bounds, change), _reach_of_currents(bounds, change)
        reach = _Reach(*map(np.vstack, zip(*parts)))
        limit = np.argmin(reach.multiple, axis=0)
        factor = reach.multiple[limit, cases]
        is_unlimited = mw * factor > 1e6
        factor[is_unlimited] = 1
        mw = mw * factor
        voltage = base + (voltage - base) * factor
        if np.abs(factor - 1).max() < _TOLERANCE:
            break
    mw[reach.worsens[limit, cases]] = 0
    return np.where(is_unlimited, np.inf, mw), np.where(is_unlimited, -1, limit)


def capacity_at(
    snapshot: Snapshot, buses: Ints, limits_of: Network, risk: float, tangent: float
) -> Capacity:
    """That of these positions in net.bus. Both load and generation draw `tangent` times their P."""
    network = snapshot.configuration.network
    background = background_of(snapshot, limits_of, np.zeros(0, np.int64))
    bounds = _bounds(background, risk)
    sites, of_bus = np.unique(network.site_of(buses), return_inverse=True)
    mw = np.full((2, len(sites)), np.nan)
    names = np.full(mw.shape, "not energised", object)
    live = np.flatnonzero(sites >= 0)
    for chunk in np.array_split(live, len(live) * network.grid.size // _CELLS + 1):
        for row, sign in enumerate((-1, 1) if len(chunk) else ()):
            per_mw = complex(sign, -tangent)
            mw[row, chunk], limit = _of_sites(background, network, bounds, sites[chunk], per_mw)
            names[row, chunk] = list(map(background.watched.name, limit.tolist()))
    return Capacity(mw[:, of_bus], names[:, of_bus])
