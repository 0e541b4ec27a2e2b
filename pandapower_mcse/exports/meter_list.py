"""The list that says what each tag measures, where, and in which unit."""

import difflib
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ..errors import listing, quoted
from ..linalg.arrays import Ints
from ..nets.net import Net
from ..readings.cells import spelling
from .meter_rows import ByName, Meter, RowReader, WrongCellError, column_name
from .sheets import Notes, Sheet, SheetOptions
from .sources import Source, read_sheets
from .units import UNITS, are_convertible, unit_key

METER_COLUMNS = (
    "tag",
    "element_type",
    "element",
    "side",
    "quantity",
    "unit",
    "accuracy",
    "phase",
    "factor",
    "cumulative",
)
_NEEDED_COLUMNS = ("tag", "element_type", "element", "quantity", "unit")
_MOST_FAULTS = 100


class MeterList:
    """The meters of a list, or else those that the readings' own rows describe.

    Attributes:
        is_given: Whether there is a list.
        without_accuracy: How many of its rows get the default.
        units_in_files: By position, as they are spelled there.
    """

    def __init__(
        self,
        net: Net,
        elements: str | None,
        units: Mapping[str, str],
        notes: Notes,
        takes_any: bool = False,
    ) -> None:
        """`elements` and `units` are the options of `read_measurements` with these names.

        With `takes_any`, each tag that is asked for becomes a meter with nothing but that.
        """
        self.takes_any = takes_any
        self.units_in_files: dict[int, str] = {}
        self._rows = RowReader(net, elements)
        self._meanings = units
        self._notes = notes
        self._position: dict[Meter, int] = {}
        self._by_tag = ByName()
        self.meters: list[Meter] = []
        self.is_given = False
        self.without_accuracy = 0

    def of_tag(self, tag: str, is_joined: bool = False) -> int:
        """Return a tag's position in `meters`, or -1.

        A tag that `is_joined` may be listed with other separators.
        """
        if self.takes_any:
            return self._position_of(Meter(tag))
        positions = self._by_tag.find_joined(tag) if is_joined else self._by_tag.find(tag)
        return positions[0] if len(positions) == 1 else -1

    def note_unit(self, position: int, unit: str, sheet: Sheet, is_certain: bool) -> float:
        """Take in the unit that a sheet gives a meter, and return the factor to the list's.

        Only a trade's format may differ. A unit of another quantity counts if it `is_certain`,
        since "Phase (A)" names none.
        """
        key = unit_key(unit)
        theirs = self._meanings.get(key, key)
        if position < 0 or not theirs:
            return 1.0
        meter = self.meters[position]
        self.units_in_files.setdefault(position, unit if theirs == unit.casefold() else theirs)
        if not meter.unit:
            return 1.0
        if theirs not in UNITS:
            # Beside a voltage, VA is that of phase a.
            if is_certain or theirs != "va" or meter.kind not in ("v", "va"):
                self._notes.problems.append(
                    f"{sheet.name} has {meter.tag!r} in {unit!r}, which is no unit that a meter "
                    "can have. Take that tag off the list of meters; or if another unit is meant, "
                    f"pass units={{{unit!r}: ...}}"
                )
            return 1.0
        if are_convertible(theirs, meter.unit):
            factor = UNITS[theirs].size / UNITS[meter.unit].size
            if sheet.trade_format or factor == 1:
                return factor
            if np.isclose(abs(meter.scale), UNITS[theirs].size):  # the list's factor converts it
                return 1.0
        elif not is_certain and UNITS[theirs].quantity != UNITS[meter.unit].quantity:
            return 1.0
        self._notes.problems.append(
            f"{sheet.name} has {meter.tag!r} in {unit}, and the list of meters in another unit. "
            f"Correct the list; or if the file is wrong, pass units={{{unit!r}: ...}}"
        )
        return 1.0

    def note_accumulation(self, position: int, is_total: bool) -> None:
        """Take in whether a trade's format marks a meter's energy as a running total."""
        meter = self.meters[position]._replace(is_total_in_file=is_total)
        if is_total and meter.is_cumulative is None and meter.is_energy:
            meter = meter._replace(is_cumulative=True)
        self.meters[position] = meter

    @property
    def tags(self) -> list[str]:
        """The listed tags, including those of faulty rows."""
        return list(self._by_tag.exact)

    def _position_of(self, meter: Meter) -> int:
        if meter not in self._position:
            self._position[meter] = len(self.meters)
            self._by_tag.add(meter.tag, len(self.meters))
            self.meters.append(meter)
        return self._position[meter]

    def add(
        self, sheet: Sheet, columns: dict[str, int], rows: Ints, repeats: Ints | None = None
    ) -> Ints:
        """Take in these rows, and return their meters' positions, or -1.

        `repeats` marks pandapower's own table, and counts the equal rows before each.
        """
        words = {
            name: list(map(spelling, sheet.cells[column].iloc[rows]))
            for name, column in columns.items()
            if name in METER_COLUMNS
        }
        positions = np.full(len(rows), -1)
        faults = defaultdict(list)
        for i, row in enumerate(rows):
            cells = {name: words[name][i] if name in words else "" for name in METER_COLUMNS}
            if not any(cells.values()):
                continue
            try:
                meter = self._rows.meter(cells, None if repeats is None else int(repeats[i]))
            except WrongCellError as wrong:
                faults[wrong.args].append(row)
                self._by_tag.exact.setdefault(cells["tag"], [])
                if len(faults) > _MOST_FAULTS:
                    break
                continue
            positions[i] = self._position_of(meter)
            if repeats is None and not cells["accuracy"]:
                self.without_accuracy += 1
        for (name, complaint), faulty in faults.items():
            if name in columns:
                self._notes.fault(sheet, faulty, columns[name], complaint)
            else:
                self._notes.fault(
                    sheet, faulty, columns["element"], f"no column {name!r}: {complaint}"
                )
        return positions

    def read(self, source: Source, encoding: str | None) -> None:
        """Take in the first sheet of this file that has the columns."""
        self.is_given = True
        options = SheetOptions(
            is_known=lambda name: column_name(name) in METER_COLUMNS,
            is_text=lambda name: True,
            encoding=encoding,
            header=True,
        )
        problems = []
        for sheet in read_sheets(source, options, self._notes.remarks):
            names = [column_name(name) for name in sheet.header]
            missing = [name for name in _NEEDED_COLUMNS if name not in names]
            if not missing:
                self._check_header(sheet, names)
                self._read_rows(
                    sheet, {name: names.index(name) for name in METER_COLUMNS if name in names}
                )
                return
            problems.append(
                f"{sheet.name} has no column {quoted(missing)}; it has {listing(sheet.header)}"
            )
        self._notes.problems += problems or ["the list of meters is empty"]

    def _check_header(self, sheet: Sheet, names: list[str]) -> None:
        """Check the column names, since a misspelt optional column would be ignored in silence."""
        problems = self._notes.problems
        absent = set(METER_COLUMNS) - set(names)
        for name in set(names) - {*METER_COLUMNS, ""}:
            if close := difflib.get_close_matches(name, absent, 1, 0.75):
                problems.append(f"{sheet.name} has the column {name!r}: did you mean {close[0]!r}?")
        problems += [
            f"{sheet.name} has two columns {name!r}"
            for name in METER_COLUMNS
            if names.count(name) > 1
        ]

    def _read_rows(self, sheet: Sheet, columns: dict[str, int]) -> None:
        tags = np.array(list(map(spelling, sheet.cells[columns["tag"]])), object)
        quantities = sheet.cells[columns["quantity"]]
        is_comment = [
            tag.startswith("#") and not spelling(cell) for tag, cell in zip(tags, quantities)
        ]
        self.add(sheet, columns, np.flatnonzero(~np.array(is_comment, bool)))
        shared = [tag for tag, meters in self._by_tag.exact.items() if len(meters) > 1 or not tag]
        self._notes.fault(
            sheet, np.isin(tags, shared), columns["tag"], "each meter needs a tag of its own"
        )
        if not any(tags):
            self._notes.problems.append(f"{sheet.name} has no tags below its header")
