"""Reads a measurement table, and gathers all that is wrong with it into one error."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, hint, listing
from ..grid.network import METERED_SIDES, SIDES, Network
from ..grid.quantities import ACTIVE, ANGLE, CURRENT, CURRENT_ANGLE, MAGNITUDE, REACTIVE
from ..linalg.arrays import Bools, Floats, Ints, distinct
from ..nets.elements import INJECTING
from ..nets.power_flow_case import positions
from .cells import BLANK, UNKNOWN, codes, columns_of, numbers, text

PSEUDO_NAME = "mcse_pseudo"
USUAL_DEVIATION = 0.25  # p.u., of a voltage from 1
KINDS = {
    "p": ACTIVE, "q": REACTIVE, "v": MAGNITUDE, "va": ANGLE, "i": CURRENT, "ia": CURRENT_ANGLE,
}  # fmt: skip
# pandapower's CIM converter writes "angle". "ia_local" counts from the voltage's angle there.
_LOCAL_ANGLE = 99
_TYPES = KINDS | {"angle": ANGLE, "ia_local": _LOCAL_ANGLE}
TABLES = ("bus", *SIDES, "shunt", *INJECTING, "switch")
_TABLE_CODES = {name: code for code, name in enumerate(TABLES)}
SIDE_NAMES = "from", "to", "hv", "mv", "lv"
_SIDE_CODES: dict[str | None, int] = {
    None: BLANK,
    **{name: code for code, name in enumerate(SIDE_NAMES)},
}
# Phases, then pairs of them, then the neutral.
PHASES = "a", "b", "c", "ab", "bc", "ca", "n"
NEUTRAL = PHASES.index("n")
PHASE_CODES: dict[Any, int] = {None: BLANK, "n": NEUTRAL, "neutral": NEUTRAL}
PHASE_CODES |= dict.fromkeys(("abc", "total", "sum", "mean"), BLANK)
for _names in "abc", "123", ("l1", "l2", "l3"), ("1.0", "2.0", "3.0"):
    for _p, _one in enumerate(_names):
        _next = _names[(_p + 1) % 3]
        PHASE_CODES |= dict.fromkeys((_one, f"{_one}n", f"{_one}-n"), _p)
        PHASE_CODES |= {
            a + tie + b: 3 + _p for a, b in ((_one, _next), (_next, _one)) for tie in ("", "-")
        }
PHASE_CODES |= {"l12": 3, "l23": 4, "l31": 5, "12.0": 3, "23.0": 4, "31.0": 5}
_REQUIRED = "measurement_type", "element_type", "element", "value", "std_dev"
_ARRAYS = (
    "kind",
    "table",
    "element",
    "side",
    "side_bus",
    "value",
    "std_dev",
    "present",
    "is_local",
    "phase",
)


class Sensors(NamedTuple):
    """What each row measures, and where. `table` is -1 in rows that are not to be used."""

    kind: Ints
    table: Ints  # in TABLES
    position: Ints  # row of that table
    side: Ints  # of a branch
    bus: Ints  # position in net.bus


@dataclass
class Measurements:
    """The table's cells as arrays, in its own units, and the faults found so far."""

    labels: pd.Index
    cells: dict[str, Any]
    kind: Ints
    table: Ints
    element: Floats
    side: Ints
    side_bus: Floats  # where the side is given as a bus
    value: Floats
    std_dev: Floats
    present: Bools
    is_local: Bools
    phase: Ints  # in PHASES, or -1
    missing: int = 0  # rows that name a sensor but lack a value or std_dev
    problems: list[str] = field(default_factory=list)

    def fault(self, rows: Any, name: str, complaint: str) -> None:
        """Note a fault in these rows (a mask or positions) of a column."""
        faulty = rows.nonzero()[0] if rows.dtype == bool else rows
        if len(faulty):
            cells = self.cells.get(name, np.full(len(self.labels), None))
            shown = [_plain(cells[position]) for position in faulty[:10]]
            where = listing([f"{self.labels[p]} ({cell!r})" for p, cell in zip(faulty, shown)])
            more = f" and {len(faulty) - 10} more" if len(faulty) > 10 else ""
            self.problems.append(f"measurement column {name!r}, rows {where}{more}: {complaint}")

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.present))

    def take(self, rows: Ints) -> "Measurements":
        """These rows, labelled by their positions here."""
        arrays: Any = (getattr(self, name)[rows] for name in _ARRAYS)
        return Measurements(pd.Index(rows), {}, *arrays)

    def with_values(
        self, labels: pd.Index, cells: dict[str, Any], value: Floats, std_dev: Floats
    ) -> "Measurements":
        """Of another table with the same sensors. It keeps what has been found out about those."""
        other = object.__new__(Measurements)
        other.__dict__.update(
            self.__dict__, labels=labels, cells=cells, value=value, std_dev=std_dev, problems=[]
        )
        return other

    def without(self, rows: Bools) -> "Measurements":
        """These stay sensors, but have no weight."""
        return replace(self, std_dev=np.where(rows, np.inf, self.std_dev))

    def describe(self, row: int) -> str:
        kind = next(name for name, code in KINDS.items() if code == self.kind[row])
        kind += f" of phase {PHASES[self.phase[row]]}" * bool(self.phase[row] >= 0)
        return f"{kind} at {TABLES[self.table[row]]} {self.element[row]:.0f}"

    def side_names(self, rows: Ints) -> list[Any]:
        sides = zip(self.side[rows].tolist(), self.side_bus[rows].tolist())
        return [
            SIDE_NAMES[s] if s >= 0 else None if np.isnan(bus) else int(bus) for s, bus in sides
        ]

    @cached_property
    def switches(self) -> frozenset[int]:
        """Those that are read."""
        elements = self.element[self.present & (self.table == _TABLE_CODES["switch"])]
        return frozenset(map(int, elements[np.isfinite(elements)].tolist()))

    @cached_property
    def sensor_key(self) -> bytes:
        """Equal for two tables only if they have the same sensors in the same rows."""
        parts = (
            self.kind,
            self.table,
            self.element,
            self.side,
            self.side_bus,
            self.present,
            self.is_local,
            self.phase,
        )
        return b"".join(part.tobytes() for part in parts)


def sensor_numbers(read: Measurements, by_kind: bool = True) -> Ints:
    """Equal for rows that measure in the same place, and unless not `by_kind` the same thing."""
    element, side_bus = (pd.factorize(part)[0] + 1 for part in (read.element, read.side_bus))
    number = element * (side_bus.max(initial=0) + 1) + side_bus
    for code in (
        read.table,
        read.side,
        read.kind * by_kind,
        read.is_local * int(by_kind),
        read.phase * by_kind,
    ):
        number = number * (code.max(initial=0) - UNKNOWN + 1) + code - UNKNOWN
    return pd.factorize(number)[0]


def joined(reads: list[Measurements]) -> Measurements:
    arrays: Any = [np.concatenate([getattr(read, name) for read in reads]) for name in _ARRAYS]
    return Measurements(pd.RangeIndex(len(arrays[0])), {}, *arrays)


def distinct_sensors(reads: list[Measurements]) -> tuple[Measurements, Ints]:
    """A table with every sensor of these, and each one's row in each of them, or -1.

    A sensor stands as often as it does in any one table, with its clearest value.
    """
    every = joined(reads)
    lengths = np.array([len(read.kind) for read in reads])
    rows = every.present.nonzero()[0]
    table, sensor = np.arange(len(reads)).repeat(lengths)[rows], sensor_numbers(every)[rows]
    order = np.argsort(pair := sensor * len(reads) + table, kind="stable")
    repeat = np.empty(len(rows), np.int64)
    repeat[order] = np.arange(len(rows)) - np.searchsorted(pair[order], pair[order])
    slot, slots = pd.factorize(sensor * (repeat.max(initial=0) + 1) + repeat)
    found = np.full((len(reads), len(slots)), -1)
    found[table, slot] = rows - (np.cumsum(lengths) - lengths)[table]
    clearest = np.zeros(len(slots), np.int64)
    order = np.argsort(np.abs(every.value[rows]) / (every.std_dev[rows] + 1e-100))
    clearest[slot[order]] = rows[order]
    return every.take(clearest), found


def _plain(cell: Any) -> Any:
    return cell.item() if isinstance(cell, np.generic) else cell


def find_columns(table: Any, also: tuple[str, ...] = ()) -> dict[str, Any]:
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"measurements must be a DataFrame, got {type(table).__name__}")
    cells = columns_of(table, (*_REQUIRED, "side", "name", "phase", *also))
    problems = [f"the measurement table has two columns {n!r}" for n in cells if cells[n] is None]
    problems += [
        f"the measurement table has no column {name!r}; it has {listing(table.columns)}"
        for name in (*_REQUIRED, *also)
        if name not in cells
    ]
    if problems:
        raise InputError(*problems)
    return cells


def read_table(
    table: pd.DataFrame, also: tuple[str, ...] = (), may_be_empty: bool = False
) -> Measurements:
    """`also` names further columns that must be there."""
    if isinstance(table, pd.DataFrame) and not len(table) and not may_be_empty:
        raise InputError("the measurement table is empty: an estimate needs at least one reading")
    cells = find_columns(table, also)
    count = len(table)
    kind = codes(cells["measurement_type"], _TYPES)
    kind[is_local := kind == _LOCAL_ANGLE] = CURRENT_ANGLE
    tables = codes(cells["element_type"], _TABLE_CODES)
    (value, odd_value), (std_dev, odd_std) = numbers(cells["value"]), numbers(cells["std_dev"])
    side = codes(cells["side"], _SIDE_CODES) if "side" in cells else np.full(count, BLANK)
    side_bus = (
        numbers(cells["side"])[0] if np.count_nonzero(side == UNKNOWN) else np.full(count, np.nan)
    )
    present = ~(np.isnan(value) | np.isnan(std_dev))
    missing = np.count_nonzero(~present & ((kind != BLANK) | ~np.isnan(value)))
    present &= std_dev != np.inf  # switched off
    if "name" in cells:
        present &= ~is_pseudo(cells["name"])
    phase = codes(cells["phase"], PHASE_CODES) if "phase" in cells else np.full(count, BLANK)
    element = numbers(cells["element"])[0]
    read = Measurements(
        table.index, cells, kind, tables, element, side, side_bus, value, std_dev,
        present, is_local, phase, int(missing),
    )  # fmt: skip
    faulty = odd_value | odd_std | (np.isinf(value) & present) | (std_dev < 0)
    if np.count_nonzero(faulty | (present & ((kind < 0) | (tables < 0)))):
        unreadable = "not a number, or ambiguous. Write it as in 1234.5"
        read.fault(odd_value, "value", unreadable)
        read.fault(odd_std, "std_dev", unreadable)
        read.fault(np.isinf(value) & present, "value", "infinite")
        read.fault(std_dev < 0, "std_dev", "negative")
        for name, code, known in (
            ("measurement_type", kind, _TYPES),
            ("element_type", tables, TABLES),
        ):
            if (unknown := present & (code < 0)).any():
                first = text(cells[name][np.argmax(unknown)])
                read.fault(unknown, name, f"unknown; {hint(first, known)}")
    return read


def is_pseudo(names: Any) -> Bools:
    if isinstance(names, pd.Categorical):
        return np.asarray(names == PSEUDO_NAME)
    return np.array([type(name) is str and name == PSEUDO_NAME for name in names.tolist()], bool)


def _labels(network: Network, name: str) -> pd.Index:
    if name == "bus":
        return network.bus_labels
    table = network.sided(name) or network.shunts.get(name)
    return table.labels if table else network.element_labels.get(name, network.bus_labels[:0])


def _sides(read: Measurements, rows: Ints, name: str, buses: Ints) -> Ints:
    named = np.array([_SIDE_CODES[side] for side in METERED_SIDES[name]])
    matches = (read.side[rows, None] == named) | (read.side_bus[rows, None] == buses)
    choices = ", ".join(map(repr, METERED_SIDES[name]))
    complaint = f"a reading on a {name} needs the side {choices}, or the index of the bus there"
    read.fault(rows[~matches.any(axis=1)], "side", complaint)
    return matches.argmax(axis=1)


def _check_phases(read: Measurements, network: Network, table: Ints) -> None:
    phase = np.where(table >= 0, read.phase, BLANK)
    if network.grid.phases == 1:
        complaint = "readings of single phases need estimate_mc_3ph(net), or three_phase=True"
        read.fault(phase != BLANK, "phase", complaint)
        return
    read.fault(phase == UNKNOWN, "phase", f"unknown; {hint('', PHASES)}, or L1 and 1 for a")
    is_pair, on_branch = (
        (phase >= 3) & (phase < NEUTRAL),
        np.isin(table, [_TABLE_CODES[name] for name in METERED_SIDES]),
    )
    read.fault(is_pair & (read.kind != MAGNITUDE), "phase", "only a 'v' can be between two phases")
    read.fault(
        (phase == NEUTRAL) & ~(on_branch & (read.kind == CURRENT)),
        "phase",
        "the neutral takes an 'i' on a branch only",
    )
    read.fault(
        table == _TABLE_CODES["shunt"], "element_type", "shunts are not read in three phases"
    )


def locate(read: Measurements, network: Network) -> Sensors:
    """Find each row's element. Faults are noted in `read`."""
    table = np.where(read.present & (read.kind >= 0) & (read.table >= 0), read.table, -1)
    position, side, bus = np.zeros((3, len(table)), np.int64)
    whole = (read.element == np.floor(read.element)) & (np.abs(read.element) < 2**62)
    element = np.where(whole, read.element, -(2**62)).astype(np.int64)
    for code in distinct(table[table >= 0]):
        name, rows = TABLES[code], (table == code).nonzero()[0]
        found = positions(_labels(network, name), element[rows])
        if np.count_nonzero(absent := found < 0):
            read.fault(rows[absent], "element", f"not in the index of net.{name}")
            table[rows[absent]] = -1
            rows, found = rows[~absent], found[~absent]
        position[rows] = found
        if not len(rows):
            continue
        if branches := network.sided(name):
            ends = branches.bus[found]
            side[rows] = _sides(read, rows, name, ends)
            bus[rows] = positions(network.bus_labels, ends[np.arange(len(rows)), side[rows]])
            continue
        if name == "bus":
            bus[rows] = found
        else:
            bus[rows] = (
                network.shunts[name].bus[found]
                if name == "shunt"
                else network.elements.bus[network.elements.first[name] + found]
            )
            currents = rows[read.kind[rows] >= CURRENT]
            read.fault(currents, "measurement_type", f"a {name} takes 'p', 'q', 'v' and 'va' only")
        own_bus = read.side_bus[rows] == network.bus_labels.values[bus[rows]]
        read.fault(rows[(read.side[rows] != BLANK) & ~own_bus], "side", f"a {name} has no sides")
    _check_phases(read, network, table)
    return Sensors(read.kind, table, position, side, bus)


def check_values(read: Measurements, sensors: Sensors, network: Network) -> None:
    """Raise everything noted so far, along with magnitudes that cannot be right."""
    located = sensors.table >= 0
    voltage = located & (sensors.kind == MAGNITUDE)
    if np.count_nonzero(odd := voltage & (np.abs(read.value - 1) > USUAL_DEVIATION)):
        of_nominal = read.value / network.bus_kv[sensors.bus]
        like_nominal = (np.abs(of_nominal - 1) < 0.2) | (np.abs(of_nominal * np.sqrt(3) - 1) < 0.1)
        complaint = "a voltage in kV or V. Give it in per unit of the bus's vn_kv"
        read.fault(odd & ((read.value > 2) | like_nominal), "value", complaint)
    magnitude = voltage | (located & (sensors.kind == CURRENT))
    read.fault(magnitude & (read.value < -6 * read.std_dev), "value", "a negative magnitude")
    if read.problems:
        raise InputError(*read.problems)
