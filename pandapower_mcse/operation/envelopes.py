"""The ranges of the controllable units at one moment.

A unit has a claim for each direction in which it may leave its idle power. A claim loads the limits
that it moves a value towards, so the worst corner of all ranges follows from the signs. The linear
model shares the room, the AC power flow at the corners corrects it, and the two take turns.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..analysis.risk import deviations
from ..analysis.snapshot import Snapshot
from ..errors import InputError
from ..grid.configuration import Configuration
from ..grid.network import Network
from ..linalg.arrays import Bools, Floats, Ints
from .background import Background, background_of
from .errors import Growth
from .margins import joint_deviations
from .sharing import Allocation, Claims, fair_shares
from .units import Controlled

_MOST_ROUNDS = 12
_MOST_CORNERS = 16
_MOST_CELLS = 3e8  # monitored quantities times claims
_CHUNK = 128  # claims
_TOLERANCE = 0.002  # of a limit's room: how far below it the rounds aim, and may end
_NEGLIGIBLE = 0.01  # of a limit's room: claims that together load it less are not stopped by it
_NONLINEAR = 1.5  # how much more than its linear load a limit might bear


class Violation(NamedTuple):
    """A limit that the least ranges break. Values are in p.u. or percent."""

    element_type: str
    element: int
    quantity: str
    limit: float
    value: float  # with the margin for the risk
    excess: float


class Ranges(NamedTuple):
    """The range of power of each controllable unit, and the limits that are broken anyway."""

    min_p_mw: Floats
    max_p_mw: Floats
    limited_by: list[str]
    violations: list[Violation]


def _by_injection(configuration: Configuration, units: Controlled) -> scipy.sparse.csr_array:
    """Return the power (injections, units) that one MW of each unit feeds in; 0 for a dead unit."""
    first = configuration.injection_of[units.element]
    live = np.flatnonzero(first >= 0)
    injection = first[live, None]
    share = np.ones(injection.shape, complex)
    if (triples := configuration.injections.triples) is not None:
        injection = triples.injection[np.searchsorted(triples.injection[:, 0], first[live])]
        known = configuration.network.elements.by_phase
        assert known is not None
        share = known[units.element[live]].real
        share = np.where(share.any(axis=1, keepdims=True), share, 1 / 3)
    power = share * (units.sign * (1 + 1j * units.tangent))[live, None]
    cells = injection.ravel(), live.repeat(injection.shape[1])
    shape = configuration.injections.size, len(first)
    return scipy.sparse.csr_array((power.ravel(), cells), shape)


class _Reaches(NamedTuple):
    """The claims."""

    unit: Ints
    extent: Floats  # MW from the unit's idle power, at a share of 1
    claims: Claims


def _reaches(units: Controlled, idle: Floats, is_live: Bools) -> _Reaches:
    extent = np.stack((units.lowest, units.highest)) - idle
    side, unit = np.nonzero((extent != 0) & is_live)
    extent = extent[side, unit]
    floor = np.clip((units.guaranteed[unit] - np.abs(idle[unit])) / np.abs(extent), 0, 1)
    return _Reaches(unit, extent, Claims(units.weight[unit], floor))


def _slopes(background: Background, power: scipy.sparse.csc_array) -> Floats:
    """Return each claim's linear effect at a share of 1, as (monitored quantities, claims)."""
    flow = background.flow
    monitored = background.monitored
    if len(monitored.node) * power.shape[1] > _MOST_CELLS:
        raise InputError(
            f"{power.shape[1]} ranges on {len(monitored.node)} voltages and currents are over the "
            f"limit of {_MOST_CELLS:.0e} pairs. Estimate the grid in parts"
        )
    slopes = np.empty((len(monitored.node), power.shape[1]), np.float32)
    for first in range(0, power.shape[1], _CHUNK):
        part = slice(first, first + _CHUNK)
        current = flow.outlets.currents(power[:, part].toarray(), background.voltage[:, None])
        slopes[:, part] = (monitored.of_nodes @ flow.response(current)).real
    return slopes


def _without_negligible(load: Floats, room: Floats) -> Floats:
    """Drop negligible effects.

    Else one weak street would hold back a whole town for almost no gain.
    """
    ascending = np.pad(np.sort(load, axis=1), ((0, 0), (0, 1)), constant_values=np.inf)
    count = np.count_nonzero(ascending.cumsum(axis=1) <= _NEGLIGIBLE * room[:, None], axis=1)
    return load * (load >= np.take_along_axis(ascending, count[:, None], axis=1))


class _ReachableLimits:
    """The limits that the claims might reach. Each is an upper one of `side` times its value."""

    def __init__(
        self, background: Background, power: scipy.sparse.csc_array, margin: float
    ) -> None:
        self._background = background
        self._power = power
        monitored = background.monitored
        slopes = _slopes(background, power)
        base = monitored.values(background.voltage[:, None])[:, 0]
        reach = np.stack((np.maximum(slopes, 0).sum(axis=1), -np.minimum(slopes, 0).sum(axis=1)))
        low = monitored.places.low
        high = monitored.places.high
        room = np.stack((high - base, base - low))
        # The far side of a current's limit is near too, if most of the current is reactive.
        nearest = np.where(monitored.is_voltage, room, room.min(axis=0))
        is_lower, self.monitored = np.nonzero(
            _NONLINEAR * reach + 4 * margin * background.errors.std >= nearest
        )
        self.side = 1 - 2 * is_lower
        self.bound = np.where(is_lower, -low[self.monitored], high[self.monitored])
        std = background.errors.std[self.monitored]
        self._draws = (
            self.side[:, None].astype(np.float32) * background.errors.draws[self.monitored]
        )
        self._relative = self._relative_errors()
        self.growth = Growth.of(std, self._draws, self._relative)
        self.base = self.side * base[self.monitored]
        self._slopes = self.side[:, None].astype(np.float32) * slopes[self.monitored]
        self._whole_load = np.maximum(self._slopes, 0)
        self.scale = np.maximum(self.bound - self.base, margin * std) + 1e-9
        self.load = _without_negligible(self._whole_load, self.scale).astype(float)
        self._corners = np.zeros((0, power.shape[1]), bool)

    def _relative_errors(self) -> Floats:
        """Return draws of each limit's error, as a share of the load that the claims put on it.

        They are those of all claims that draw, or of all that feed, whichever loads it more.
        """
        background = self._background
        flow = background.flow
        feeds = self._power.real.sum(axis=0) > 0
        power = self._power @ np.column_stack((feeds, ~feeds)).astype(float)
        changes = flow.response(flow.outlets.currents(power, background.voltage[:, None]))
        loads = self.side[:, None] * (background.monitored.of_nodes @ changes).real[self.monitored]
        fed, drawn = (background.errors.relative(change)[self.monitored] for change in changes.T)
        return np.where(loads[:, :1] > loads[:, 1:], fed, drawn)

    def errors_at(self, load: Floats) -> Floats:
        """Return draws of each limit's error, where the claims put this load on it."""
        return self._draws + load[:, None].astype(np.float32) * self._relative

    def _add_corners(self, share: Floats, urgent: Ints) -> None:
        """Add the worst corner of each of these limits,
        unless a corner at hand is nearly as bad.
        """
        for limit in urgent.tolist():
            moves = self._slopes[limit] * share
            missed = np.maximum(moves, 0).sum() - self._corners @ moves
            if len(self._corners) < _MOST_CORNERS and not (missed < 0.05 * self.scale[limit]).any():
                self._corners = np.vstack((self._corners, moves > 0))

    def worst(self, share: Floats, urgent: Ints) -> Floats:
        """Return each limit's value at its worst corner; NaN if some corner has no power flow.

        That is the AC value at the nearest corner that is solved, and the linear rest of the way.
        """
        background = self._background
        self._add_corners(share, urgent)
        shares = (np.vstack((self._corners, np.zeros(len(share)))) * share).T
        voltage = background.flow.solved(background.power[:, None] + self._power @ shares)
        if np.isnan(voltage).any():
            return np.full(len(self.bound), np.nan)
        values = self.side[:, None] * background.monitored.values(voltage)[self.monitored]
        linear = self._slopes @ shares.astype(np.float32)
        rest = (self._whole_load @ share.astype(np.float32))[:, None] - linear
        nearest = np.argmin(rest, axis=1)[:, None]
        return np.take_along_axis(values + rest, nearest, axis=1)[:, 0]


class _Sharing(NamedTuple):
    shares: Allocation
    value: Floats  # by limit: at its worst corner, with the margin
    is_broken: Bools


def _urgent(limits: _ReachableLimits, shares: Allocation, excess: Floats) -> Ints:
    """Return the limits that stop a claim, followed by the tightest of the others."""
    tightest = np.argsort(-excess / limits.scale)[: 20 * _MOST_CORNERS]
    return np.append(np.unique(shares.limit[shares.limit >= 0]), tightest)


def _shared(limits: _ReachableLimits, claims: Claims, risk: float) -> _Sharing:
    """Return the largest fair shares that the AC power flow bears out."""
    margin = deviations(risk / 2)
    beyond_linear = limits.base  # what the worst corner has beside the linear load
    linear = np.minimum(limits.load.sum(axis=1), limits.scale / 2)  # a first guess
    for rounds in range(_MOST_ROUNDS):
        # Rounds that do not settle aim ever lower.
        aim = limits.bound - _TOLERANCE * limits.scale * 2.0 ** max(rounds - 4, 0)
        # The margin grows with the load, as far as the impedances are unsure.
        slope = np.maximum(margin * limits.growth.slope(linear), -0.5)
        room = aim - beyond_linear - margin * limits.growth.std(linear) + slope * linear
        shares = fair_shares(limits.load, room / (1 + slope), claims)
        linear = limits.load @ shares.share
        urgent = _urgent(limits, shares, beyond_linear + linear - limits.bound)
        worst = limits.worst(shares.share, urgent)
        if np.isnan(worst).any():  # the voltage collapses
            beyond_linear = beyond_linear + linear / 2
            continue
        std = limits.growth.std(linear)
        value = worst + margin * std
        is_hopeless = linear <= limits.load @ claims.floor * (1 + 1e-9)
        is_hopeless &= value > limits.bound
        distance = np.where(is_hopeless, np.inf, (limits.bound - worst) / (std + 1e-300))
        wanted = joint_deviations(risk, limits.errors_at(linear), distance, margin)
        binding = shares.limit[shares.limit >= 0]
        is_tight = (aim - value)[binding] < 2 * _TOLERANCE * limits.scale[binding]
        is_safe = is_hopeless | (value <= limits.bound)
        has_settled = is_tight.all() and wanted >= 0.98 * margin
        if is_safe.all() and wanted <= 1.02 * margin and (has_settled or rounds > 4):
            return _Sharing(shares, value, is_hopeless)
        beyond_linear = worst - linear
        margin = wanted if rounds < 4 else max(wanted, margin)
    return _at_floors(limits, claims, shares, margin)


def _at_floors(
    limits: _ReachableLimits, claims: Claims, last: Allocation, margin: float
) -> _Sharing:
    """Return the allocation at the guaranteed shares, for when no larger shares proved safe."""
    worst = limits.worst(claims.floor, np.zeros(0, np.int64))
    if np.isnan(worst).any():
        worst = limits.base + _NONLINEAR * limits.load @ claims.floor
    value = worst + margin * limits.growth.std(limits.load @ claims.floor)
    limit = np.where(last.limit >= 0, last.limit, np.argmax((value - limits.bound) / limits.scale))
    return _Sharing(Allocation(claims.floor, limit), value, value > limits.bound)


def _violations(
    background: Background, limits: _ReachableLimits, sharing: _Sharing
) -> list[Violation]:
    """Return the worst of each element, the worst first."""
    excess = sharing.value - limits.bound
    by_place: dict[tuple[str, int], Violation] = {}
    broken = np.flatnonzero(sharing.is_broken)
    for i in broken[np.argsort(-excess[broken] / np.abs(limits.bound[broken]))].tolist():
        place = background.monitored.place(limits.monitored[i])
        quantity = background.monitored.quantity(limits.monitored[i])
        figures = abs(limits.bound[i]), abs(sharing.value[i]), excess[i]
        by_place.setdefault(place, Violation(*place, quantity, *figures))
    return list(by_place.values())


def ranges_at(snapshot: Snapshot, units: Controlled, limits_of: Network, risk: float) -> Ranges:
    """Return the units' ranges at one snapshot.

    That must be of a network `with_units_apart`, and `limits_of` has the limits.
    """
    per_mw = _by_injection(snapshot.configuration, units)
    is_live = snapshot.configuration.injection_of[units.element] >= 0
    idle = np.clip(0, units.lowest, units.highest) * is_live
    removed = np.unique(per_mw.tocoo().row)
    background = background_of(snapshot, limits_of, removed, (per_mw @ idle)[removed])
    reaches = _reaches(units, idle, is_live)
    power = (per_mw[:, reaches.unit] * reaches.extent).tocsc()
    limits = _ReachableLimits(background, power, deviations(risk / 2))
    sharing = _shared(limits, reaches.claims, risk)

    granted = sharing.shares.share * reaches.extent
    ends = np.stack((idle, idle))
    ends[(reaches.extent > 0).astype(int), reaches.unit] += granted
    names: list[list[str]] = [[] if is_on else ["not energised"] for is_on in is_live]
    for unit, limit in zip(reaches.unit.tolist(), sharing.shares.limit.tolist()):
        if limit >= 0:
            names[unit].append(background.monitored.name(limits.monitored[limit]))
    limited_by = [", ".join(dict.fromkeys(of_unit)) for of_unit in names]
    return Ranges(ends[0], ends[1], limited_by, _violations(background, limits, sharing))
