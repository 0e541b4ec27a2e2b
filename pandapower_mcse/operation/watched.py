"""The voltages and loadings that have limits, and how unsure each is."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..analysis.uncertainty import Posterior
from ..grid.current_flow import CurrentFlow
from ..grid.network import Network, loading_percent
from ..grid.state import voltage_of
from ..linalg.arrays import Bools, Complexes, Floats, Ints, accumulate
from ..results.limits import loading_limit, voltage_limits
from .margins import household_growth

_DRAWS = 256
_WIDEST = 0.7, 1.3  # p.u. pandapower fills absent limits with 0 and 2
TABLES = ("bus", "line", "trafo", "trafo3w")


class _Part(NamedTuple):
    table: Ints  # in TABLES
    position: Ints  # the row of that table
    terminal: Ints
    scale: Floats  # from per unit, or from MVA at 1 p.u., to p.u. or percent
    by_power: Bools
    low: Floats
    high: Floats


def _by_phase(network: Network, name: str, single: Ints, **by_row: Floats) -> _Part:
    """`single` and the arrays are (rows, sides). Dead and unrated places are left out."""
    grid = network.grid
    terminal = grid.terminals_at(single)
    is_rated = (single >= 0) & np.isfinite(by_row["scale"])
    position, side, phase = np.nonzero(is_rated[..., None] & grid.exists[terminal])
    cells = {
        key: np.broadcast_to(value, single.shape)[position, side] for key, value in by_row.items()
    }
    by_power = name != "bus" and network.branches[name].by_power
    return _Part(
        table=np.full(len(position), TABLES.index(name)),
        position=position,
        terminal=terminal[position, side, phase],
        by_power=np.full(len(position), by_power),
        **cells,
    )


def _parts(network: Network) -> list[_Part]:
    low, high = (np.clip(limit.value, *_WIDEST)[:, None] for limit in voltage_limits(network))
    site = network.bus_node[:, None]
    parts = [_by_phase(network, "bus", site, scale=np.ones(1), low=low, high=high)]
    for name in TABLES[1:]:
        if table := network.branches.get(name):
            scale = network.grid.phases * loading_percent(table.ka_per_mva, table.rated_ka)
            high = loading_limit(network, name).value[:, None]
            parts.append(
                _by_phase(network, name, table.terminal, scale=scale, low=-high, high=high)
            )
    return parts


class Watched:
    """Each is a phasor in p.u. or in percent: a bus's voltage, or the current at a branch's end.

    Its value is its magnitude, but negative for a current that flows against the voltage there.

    Attributes:
        table, position, low, high: Of each, as in a `_Part`.
        of_nodes: The sparse matrix that gives the phasors from the nodes' voltages.
    """

    def __init__(self, network: Network, flow: CurrentFlow, voltage: Complexes) -> None:
        """`voltage` is that of the state around which they are watched."""
        grid = network.grid
        whole = _Part(*map(np.concatenate, zip(*_parts(network))))
        self.table = whole.table
        self.position = whole.position
        self.low = whole.low
        self.high = whole.high
        self.is_voltage = whole.table == 0
        self._labels = {"bus": network.bus_labels}
        self._labels |= {name: table.labels for name, table in network.branches.items()}
        self._node = grid.terminals.at[whole.terminal]
        self._by_power = np.flatnonzero(whole.by_power)
        self._terminal = whole.terminal
        at_node = voltage[self._node]
        self._scale = whole.scale * np.abs(at_node) / at_node
        unit = scipy.sparse.eye_array(grid.size, format="csr")
        rows = unit[self._node[self.is_voltage]], flow.admittance[whole.terminal[~self.is_voltage]]
        self.of_nodes = (scipy.sparse.diags_array(self._scale) @ scipy.sparse.vstack(rows)).tocsr()

    def phasors(self, voltage: Complexes) -> Complexes:
        """(watched, cases), at these voltages of the nodes."""
        phasors = self.of_nodes @ voltage
        phasors[self._by_power] *= np.abs(voltage[self._node[self._by_power]])
        return phasors

    def values(self, voltage: Complexes) -> Floats:
        """(watched, cases), at these voltages of the nodes."""
        phasors = self.phasors(voltage)
        return np.copysign(np.abs(phasors), phasors.real)

    def of_currents(self, change: Complexes) -> Complexes:
        """What a change of the terminals' currents alone adds to the phasors."""
        return np.where(self.is_voltage, 0, self._scale * change[self._terminal])

    def place(self, watched: int) -> tuple[str, int]:
        """Its table and its index there."""
        name = TABLES[self.table[watched]]
        return name, int(self._labels[name][self.position[watched]])

    def name(self, watched: int) -> str:
        """As in "bus 7"; empty for -1."""
        return "{} {}".format(*self.place(watched)) if watched >= 0 else ""


class Errors(NamedTuple):
    """Of the watched values. The products of two rows of `root` sum to their covariance."""

    std: Floats
    root: Floats  # (watched, draws), with each row scaled to a length of 1


def _state_errors(posterior: Posterior) -> Floats:
    """(state, draws): draws of the estimate's error, and then the other explanations."""
    system = posterior.system
    equations = posterior.fit.equations
    spread = np.sqrt(np.where(system.variance < np.inf, system.variance, 0) / _DRAWS)
    growth = household_growth(posterior.fit)
    spread[equations.height :][: 2 * len(growth) : 2] *= np.sqrt(growth)
    generator = np.random.default_rng(0)
    draws = [
        system.solve(spread * generator.choice([-1.0, 1.0], len(spread))).x[: equations.width]
        for _ in range(_DRAWS)
    ]
    others = [np.sqrt(other.probability) * other.change for other in posterior.alternatives]
    return np.column_stack(draws + others)


def errors_of(posterior: Posterior, flow: CurrentFlow, watched: Watched, removed: Ints) -> Errors:
    """Those of the grid without these injections, whose own errors then do not count."""
    fit = posterior.fit
    grid = fit.equations.grid
    state = _state_errors(posterior)
    voltage = voltage_of(fit.state, grid.size)[:, None]
    of_nodes = state[: 2 * grid.size]
    change = voltage * (of_nodes[1::2] / np.abs(voltage) + 1j * of_nodes[::2])
    if len(removed):
        power = np.zeros((fit.equations.injections.size, state.shape[1]), complex)
        column = 2 * (grid.size + removed)
        power[removed] = state[column] + 1j * state[column + 1]
        change -= flow.response(flow.outlets.currents(power, voltage))
    phasors = watched.of_nodes @ change
    terminal_of_entry = np.arange(len(grid.terminals.at)).repeat(np.diff(grid.terminals.indptr))
    for draw, other in enumerate(posterior.alternatives, _DRAWS):
        if other.admittance is not None:  # another tap
            entries = other.admittance.entries
            terms = other.admittance.change * voltage[grid.terminals.node[entries], 0]
            currents = accumulate(terminal_of_entry[entries], terms, len(grid.terminals.at))
            phasors[:, draw] += np.sqrt(other.probability) * watched.of_currents(currents)
    along = np.linalg.norm(phasors.real, axis=1)
    # A current may come to flow in any direction.
    std = np.where(watched.is_voltage, along, np.linalg.norm(phasors, axis=1))
    return Errors(std, (phasors.real / (along[:, None] + 1e-300)).astype(np.float32))
