"""Reads a measurement table, and gathers all that is wrong with it into one error."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, and_more, hint, listing
from ..grid.network import SIDES
from ..grid.quantities import ACTIVE, ANGLE, CURRENT, CURRENT_ANGLE, MAGNITUDE, REACTIVE
from ..linalg.arrays import Bools, Floats, Ints
from ..nets.elements import INJECTING
from .cells import BLANK, UNKNOWN, Cells, codes, columns_of, numbers, text

PSEUDO_NAME = "mcse_pseudo"
KINDS = {
    "p": ACTIVE,
    "q": REACTIVE,
    "v": MAGNITUDE,
    "va": ANGLE,
    "i": CURRENT,
    "ia": CURRENT_ANGLE,
}
KIND_NAMES = {code: name for name, code in KINDS.items()}
# pandapower's CIM converter writes "angle". "ia_local" counts from the voltage's angle there.
_LOCAL_ANGLE = 99
_TYPES = KINDS | {"angle": ANGLE, "ia_local": _LOCAL_ANGLE}
TABLES = ("bus", *SIDES, "shunt", *INJECTING, "switch")
TABLE_CODES = {name: code for code, name in enumerate(TABLES)}
BUS = TABLE_CODES["bus"]
SIDE_NAMES = ("from", "to", "hv", "mv", "lv")
SIDE_CODES: dict[str | None, int] = {name: code for code, name in enumerate(SIDE_NAMES)}
SIDE_CODES[None] = BLANK
# Phases, then pairs of them, then the neutral.
PHASES = ("a", "b", "c", "ab", "bc", "ca", "n")
FIRST_PAIR = PHASES.index("ab")
NEUTRAL = PHASES.index("n")


def _phase_codes() -> dict[str | None, int]:
    """Return the position in PHASES of each spelling."""
    known: dict[str | None, int] = dict.fromkeys((None, "abc", "total", "sum", "mean"), BLANK)
    known |= dict.fromkeys(("n", "neutral"), NEUTRAL)
    for names in ("abc", "123", ("l1", "l2", "l3"), ("1.0", "2.0", "3.0")):
        for phase, name in enumerate(names):
            after = names[(phase + 1) % 3]
            pairs = (name + after, after + name, f"{name}-{after}", f"{after}-{name}")
            known |= dict.fromkeys((name, f"{name}n", f"{name}-n"), phase)
            known |= dict.fromkeys(pairs, FIRST_PAIR + phase)
    for phase, digits in enumerate(("12", "23", "31")):
        known |= dict.fromkeys((f"l{digits}", f"{digits}.0"), FIRST_PAIR + phase)
    return known


PHASE_CODES = _phase_codes()
_REQUIRED = "measurement_type", "element_type", "element", "value", "std_dev"
# The arrays of `Measurements` that say which sensor a row is from; and all of them, in their order.
_OF_SENSOR = ("kind", "table", "element", "side", "side_bus", "present", "is_local", "phase")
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
    faulty_rows: list[Ints] = field(default_factory=list)  # those of each problem

    def fault(self, rows: Bools | Ints, name: str, complaint: str) -> None:
        """Note a fault in these rows of a column."""
        faulty = rows.nonzero()[0] if rows.dtype == bool else rows
        if len(faulty):
            cells = self.cells.get(name, np.full(len(self.labels), None))
            shown = [f"{self.labels[row]} ({_plain(cells[row])!r})" for row in faulty[:10]]
            where = listing(shown) + and_more(len(faulty) - len(shown))
            self.problems.append(f"measurement column {name!r}, rows {where}: {complaint}")
            self.faulty_rows.append(faulty)

    def raise_problems(self) -> None:
        """Raise one `InputError` with all faults that were noted, if there are any."""
        if self.problems:
            raise InputError(*self.problems)

    @property
    def count(self) -> int:
        """The number of rows that are readings."""
        return int(np.count_nonzero(self.present))

    @property
    def switched_off(self) -> Bools:
        """The rows that an infinite `std_dev` takes out of the fit. They still get an estimate."""
        return ~self.present & (self.std_dev == np.inf)

    @property
    def is_sensor(self) -> Bools:
        """The rows that get an estimate: the readings, and the rows that are switched off."""
        return self.present | self.switched_off

    def take(self, rows: Ints) -> "Measurements":
        """Return these rows, labelled by their positions in this table."""
        arrays: Any = (getattr(self, name)[rows] for name in _ARRAYS)
        return Measurements(pd.Index(rows), {}, *arrays)

    def with_values(
        self, labels: pd.Index, cells: dict[str, Any], value: Floats, std_dev: Floats
    ) -> "Measurements":
        """Return another table with the same sensors, which keeps what is cached about them."""
        other = object.__new__(Measurements)
        other.__dict__.update(
            self.__dict__, labels=labels, cells=cells, value=value, std_dev=std_dev, problems=[]
        )
        return other

    def without(self, rows: Bools) -> "Measurements":
        """Return a copy in which these rows stay sensors, but have no weight."""
        return replace(self, std_dev=np.where(rows, np.inf, self.std_dev))

    def hiding(self, rows: Bools) -> "Measurements":
        """Return a copy in which these rows are switched off, and have lost their values."""
        return replace(
            self,
            present=self.present & ~rows,
            value=np.where(rows, np.nan, self.value),
            std_dev=np.where(rows, np.inf, self.std_dev),
        )

    def sensors_in(self, rows: Ints) -> "Measurements":
        """Return these rows as a table that can be located, even if they are switched off."""
        return replace(self.take(rows), present=np.ones(len(rows), bool))

    def describe(self, row: int) -> str:
        """Return a reading in words, such as "p of phase a at bus 7"."""
        what = KIND_NAMES[self.kind[row]]
        if self.phase[row] >= 0:
            what += f" of phase {PHASES[self.phase[row]]}"
        return f"{what} at {TABLES[self.table[row]]} {self.element[row]:.0f}"

    def side_names(self, rows: Ints) -> list[str | int | None]:
        """Return the column `side` of these rows: a name, a bus, or None."""
        names: list[str | int | None] = []
        for side, bus in zip(self.side[rows].tolist(), self.side_bus[rows].tolist()):
            if side >= 0:
                names.append(SIDE_NAMES[side])
            else:
                names.append(None if np.isnan(bus) else int(bus))
        return names

    @cached_property
    def switches(self) -> frozenset[int]:
        """The switches that have a sensor, even one that is switched off."""
        elements = self.element[self.is_sensor & (self.table == TABLE_CODES["switch"])]
        return frozenset(map(int, elements[np.isfinite(elements)].tolist()))

    @cached_property
    def sensor_key(self) -> bytes:
        """A key that is equal for two tables only if they have the same sensors in
        the same rows.
        """
        return b"".join(getattr(self, name).tobytes() for name in (*_OF_SENSOR, "switched_off"))


def _numbered(measurements: Measurements, further: tuple[Ints, ...]) -> Ints:
    """Number the rows from 0, with one number for rows of one place that agree in
    `further` codes.
    """
    element = pd.factorize(measurements.element)[0] + 1
    side_bus = pd.factorize(measurements.side_bus)[0] + 1
    number = element * (side_bus.max(initial=0) + 1) + side_bus
    for code in (measurements.table, measurements.side, *further):
        number = number * (code.max(initial=0) - UNKNOWN + 1) + code - UNKNOWN
    return pd.factorize(number)[0]


def place_numbers(measurements: Measurements) -> Ints:
    """Return a number for each row, which is equal for rows that measure in the same place."""
    return _numbered(measurements, ())


def sensor_numbers(measurements: Measurements) -> Ints:
    """Return a number for each row, which is equal for rows that measure one thing in one place."""
    is_local = measurements.is_local.astype(np.int64)
    return _numbered(measurements, (measurements.kind, is_local, measurements.phase))


def joined(tables: list[Measurements]) -> Measurements:
    """Return the rows of these tables, one after another."""
    arrays: Any = [np.concatenate([getattr(table, name) for table in tables]) for name in _ARRAYS]
    return Measurements(pd.RangeIndex(len(arrays[0])), {}, *arrays)


def distinct_sensors(tables: list[Measurements]) -> tuple[Measurements, Ints]:
    """Return a table of all sensors in these tables, and each sensor's row in each table, or -1.

    A sensor stands as often as it does in any one table, with its clearest value.
    """
    every = joined(tables)
    lengths = np.array([len(table.kind) for table in tables])
    rows = every.present.nonzero()[0]
    source = np.arange(len(tables)).repeat(lengths)[rows]
    sensor = sensor_numbers(every)[rows]
    # How often the same sensor has stood before in the same table.
    pair = sensor * len(tables) + source
    order = np.argsort(pair, kind="stable")
    repeat = np.empty(len(rows), np.int64)
    repeat[order] = np.arange(len(rows)) - np.searchsorted(pair[order], pair[order])
    slot, slots = pd.factorize(sensor * (repeat.max(initial=0) + 1) + repeat)

    row_in_table = np.full((len(tables), len(slots)), -1)
    row_in_table[source, slot] = rows - (np.cumsum(lengths) - lengths)[source]
    clearest = np.zeros(len(slots), np.int64)
    order = np.argsort(np.abs(every.value[rows]) / (every.std_dev[rows] + 1e-100))
    clearest[slot[order]] = rows[order]  # the last one stays
    return every.take(clearest), row_in_table


def switched_off_sensors(tables: list[Measurements]) -> Measurements:
    """Return a table with one row for each sensor that is switched off in any of these tables."""
    every = joined(tables)
    every = every.take(np.flatnonzero(every.switched_off))
    return every.take(np.unique(sensor_numbers(every), return_index=True)[1])


def _plain(cell: Any) -> Any:
    return cell.item() if isinstance(cell, np.generic) else cell


def find_columns(table: Any, also: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return a measurement table's columns by their tidy names.

    `also` names further required ones.
    """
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


def _note_faults(measurements: Measurements, odd_value: Bools, odd_std_dev: Bools) -> None:
    present = measurements.present
    is_infinite = np.isinf(measurements.value) & present
    is_negative = measurements.std_dev < 0
    is_unknown = present & ((measurements.kind < 0) | (measurements.table < 0))
    if not np.count_nonzero(odd_value | odd_std_dev | is_infinite | is_negative | is_unknown):
        return
    unreadable = "not a number, or ambiguous. Write it as in 1234.5"
    measurements.fault(odd_value, "value", unreadable)
    measurements.fault(odd_std_dev, "std_dev", unreadable)
    measurements.fault(is_infinite, "value", "infinite")
    measurements.fault(is_negative, "std_dev", "negative")
    for name, code, known in (
        ("measurement_type", measurements.kind, _TYPES),
        ("element_type", measurements.table, TABLES),
    ):
        unknown = present & (code < 0)
        if unknown.any():
            first = text(measurements.cells[name][np.argmax(unknown)])
            measurements.fault(unknown, name, f"unknown; {hint(first, known)}")


def read_table(
    table: pd.DataFrame, also: tuple[str, ...] = (), may_be_empty: bool = False
) -> Measurements:
    """Return a measurement table as arrays.

    Faults of cells are only noted, to be raised with later ones.

    `also` names further columns that must be there.
    """
    if isinstance(table, pd.DataFrame) and not len(table) and not may_be_empty:
        raise InputError("the measurement table is empty: an estimate needs at least one reading")
    cells = find_columns(table, also)
    count = len(table)
    kind = codes(cells["measurement_type"], _TYPES)
    is_local = kind == _LOCAL_ANGLE
    kind[is_local] = CURRENT_ANGLE
    side = codes(cells["side"], SIDE_CODES) if "side" in cells else np.full(count, BLANK)
    names_buses = np.count_nonzero(side == UNKNOWN)

    value, odd_value = numbers(cells["value"])
    std_dev, odd_std_dev = numbers(cells["std_dev"])
    present = ~(np.isnan(value) | np.isnan(std_dev))
    is_on = std_dev != np.inf
    missing = np.count_nonzero(is_on & ~present & ((kind != BLANK) | ~np.isnan(value)))
    present &= is_on
    if "name" in cells:
        present &= ~is_pseudo(cells["name"])

    measurements = Measurements(
        labels=table.index,
        cells=cells,
        kind=kind,
        table=codes(cells["element_type"], TABLE_CODES),
        element=numbers(cells["element"])[0],
        side=side,
        side_bus=numbers(cells["side"])[0] if names_buses else np.full(count, np.nan),
        value=value,
        std_dev=std_dev,
        present=present,
        is_local=is_local,
        phase=codes(cells["phase"], PHASE_CODES) if "phase" in cells else np.full(count, BLANK),
        missing=int(missing),
    )
    _note_faults(measurements, odd_value, odd_std_dev)
    return measurements


def is_pseudo(names: Cells) -> Bools:
    """Mark the names that belong to rows of `create_pseudo_measurements`."""
    if isinstance(names, pd.Categorical):
        return np.asarray(names == PSEUDO_NAME)
    return np.array([type(name) is str and name == PSEUDO_NAME for name in names.tolist()], bool)
