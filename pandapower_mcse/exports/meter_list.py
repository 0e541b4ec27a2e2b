"""The list that says what each tag measures, where, and in which unit."""

import difflib
from collections import defaultdict

import numpy as np

from ..errors import listing, quoted
from ..linalg.arrays import Ints
from ..nets.net import Net
from ..readings.cells import spelling
from .meter_rows import ByName, Meter, RowReader, WrongCellError, column_name
from .sheets import Notes, Sheet, SheetOptions
from .sources import Source, read_sheets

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
    """

    def __init__(self, net: Net, elements: str | None, notes: Notes) -> None:
        self._rows = RowReader(net, elements)
        self._notes = notes
        self._position: dict[Meter, int] = {}
        self._by_tag = ByName()
        self.meters: list[Meter] = []
        self.is_given = False
        self.without_accuracy = 0

    def of_tag(self, tag: str) -> int:
        """Its position in `meters`, or -1."""
        positions = self._by_tag.find(tag)
        return positions[0] if len(positions) == 1 else -1

    @property
    def tags(self) -> list[str]:
        """All that are listed, also those of faulty rows."""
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
        """Takes in these rows, and returns their meters' positions, or -1.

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
        """Takes in the first sheet of this file that has the columns."""
        self.is_given = True
        options = SheetOptions(
            is_known=lambda name: column_name(name) in METER_COLUMNS,
            is_text=lambda name: True,
            encoding=encoding,
        )
        problems = []
        for sheet in read_sheets(source, options):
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
        """A misspelt optional column would be ignored in silence."""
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
