"""The list that says what each tag measures, where, and in which unit."""

import difflib
import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from ..errors import hint, listing
from ..grid.network import METERED_SIDES
from ..linalg.arrays import Ints
from ..nets.power_flow_case import Net
from ..readings.measurements import PHASE_CODES, PHASES, TABLES
from .sheets import Notes, Sheet, loosely, spelling
from .spelled_numbers import marks_shown, number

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
QUANTITIES = "v", "i", "p", "q", "va", "import", "export", "ia"
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
# What a unit measures, and its size in kV, kA, MW, Mvar or degrees, or in those times hours.
UNITS = {
    **{
        prefix + name: (kind, size / 1e6)
        for prefix, size in _PREFIXES.items()
        for name, kind in (("w", "p"), ("var", "q"), ("wh", "p"), ("varh", "q"))
    },
    "v": ("v", 1e-3), "kv": ("v", 1.0), "a": ("i", 1e-3), "ka": ("i", 1.0),
    **dict.fromkeys(("pu", "p.u.", "p.u"), ("v", 1.0)), "%": ("v", 0.01),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), ("va", 1.0)), "rad": ("va", 180 / np.pi),
}  # fmt: skip
_OWN_UNITS = {"v": "pu", "i": "ka", "p": "mw", "q": "mvar", "va": "deg", "ia": "deg"}
_YES = dict.fromkeys(("yes", "y", "true", "1", "x", "ja", "wahr"), True)
_YES |= dict.fromkeys(("no", "n", "false", "0", "", "-", "nein", "falsch"), False)
_DEFAULT_ACCURACY = {"v": "0.5 %", "va": "0.1 deg", "ia": "1 deg"}
_ACCURACY = re.compile(
    r"(?:±|\+-|\+/-)? ?(?P<rank>class |cl\.? ?)?(?P<size>[\d.,]+(?:e-?\d+)?) ?(?P<unit>.*)"
)


class Meter(NamedTuple):
    tag: str
    kind: str  # pandapower's measurement_type
    element_type: str
    element: int
    side: str | None
    phase: str | None
    unit: str
    scale: float  # to pandapower's unit and sign; for a voltage in volts, to kV
    kilovolts: float  # nominal, where the voltage is in volts; else 0
    is_energy: bool
    is_cumulative: bool
    is_part: bool  # an import or export, to be summed with the others of its place
    relative: float  # accuracy
    absolute: float  # in the unit that `scale` leads to
    repeat: int = 0  # among equal rows of pandapower's table


class _Wrong(Exception):
    """Its arguments are a column and a complaint."""


def nearest(word: str, known: Any) -> str:
    found = difflib.get_close_matches(word, list(known)[:50_000], 1, 0.4)
    return f". The nearest is {found[0]!r}" if found else ""


def column_name(name: str) -> str:
    return re.sub(r"[ -]", "_", name.casefold())


class MeterList:
    def __init__(self, net: Net, elements: str | None, notes: Notes) -> None:
        """`elements` is "name" or "index", where a number could be either."""
        self._net, self._by, self._notes = net, elements, notes
        self._names: dict[str, tuple[dict[str, list[int]], dict[str, list[int]]]] = {}
        self.meters: list[Meter] = []
        self._position: dict[Meter, int] = {}
        self._exact: dict[str, list[int]] = defaultdict(list)
        self._loose: dict[str, list[int]] = defaultdict(list)
        self.without_accuracy = 0

    def of_tag(self, tag: str) -> int:
        """Its position, or -1."""
        found = self._exact.get(tag) or self._loose.get(loosely(tag), [])
        return found[0] if len(found) == 1 else -1

    @property
    def tags(self) -> list[str]:
        return list(self._exact)

    def _element(self, table: str, word: str, by: str | None) -> int:
        rows = self._net[table]
        if table not in self._names:
            self._names[table] = defaultdict(list), defaultdict(list)
            exact, loose = self._names[table]
            for index, name in zip(rows.index, map(spelling, rows.get("name", ()))):
                exact[name].append(index)
                loose[loosely(name)].append(index)
        exact, loose = self._names[table]
        named = (exact.get(word) or loose.get(loosely(word), [])) if word and by != "index" else []
        is_number = re.fullmatch(r"\d{1,18}(\.0+)?", word) and by != "name"
        indexed = [int(float(word))] if is_number and int(float(word)) in rows.index else []
        if len(found := {*named, *indexed}) == 1:
            return int(found.pop())
        if not found:
            raise _Wrong("element", f"no name or index in net.{table}{nearest(word, exact)}")
        if indexed:
            raise _Wrong(
                "element",
                f"the name of one {table} and the index of another. Pass elements='name' or "
                "'index'",
            )
        raise _Wrong("element", f"the name of net.{table}'s rows {listing(named)}: give the index")

    def _side(self, table: str, element: int, word: str) -> tuple[str | None, int]:
        """Also the bus that the meter is at."""
        rows = self._net[table]
        if table not in METERED_SIDES:
            if word not in ("", "-"):
                raise _Wrong("side", f"a {table} has no sides")
            return None, element if table == "bus" else rows.at[element, "bus"]
        sides = METERED_SIDES[table]
        buses = [rows.at[element, "bus" if table == "switch" else f"{one}_bus"] for one in sides]
        for side, bus in zip(sides, buses):
            if word.casefold() == side or (
                table != "switch"
                and word
                and word in (str(bus), spelling(self._net["bus"].at[bus, "name"]))
            ):
                return side, bus
        raise _Wrong("side", f"a {table} needs one of {listing(sides)}, or the bus there")

    def _accuracy(self, word: str, kind: str, unit: str) -> tuple[float, float]:
        if not word:
            self.without_accuracy += 1
        found = _ACCURACY.fullmatch((word or _DEFAULT_ACCURACY.get(kind, "2 %")).casefold())
        size = float(number(found["size"].replace(",", "."), ".")) if found else np.nan
        if (
            found
            and size > 0
            and (found["unit"] in ("%", "s") or found["rank"])
            and kind not in ("va", "ia")
        ):
            return size / 100, 0.0
        if (
            found
            and size > 0
            and found["unit"] in UNITS
            and _family(found["unit"]) == _family(unit)
        ):
            return 0.0, size * UNITS[found["unit"]][1]
        raise _Wrong("accuracy", f"write a share such as '1 %', or an amount such as '0.5 {unit}'")

    def _meter(self, cells: dict[str, str], is_pandapowers: bool) -> Meter:
        table = column_name(cells["element_type"])
        table = {"transformer": "trafo", "external_grid": "ext_grid"}.get(table, table)
        if table not in TABLES:
            raise _Wrong("element_type", f"unknown; {hint(table, TABLES)}")
        quantity = {"u": "v"}.get(word := cells["quantity"].casefold(), word)
        if quantity not in QUANTITIES:
            raise _Wrong("quantity", f"unknown; {hint(quantity, QUANTITIES)}")
        element = self._element(
            table,
            cells["element"],
            self._by or ("index" if is_pandapowers and cells["element"].isdigit() else None),
        )
        side, bus = self._side(table, element, cells["side"])
        unit = (
            cells["unit"].casefold().replace(" ", "")
            or _OWN_UNITS.get(quantity, "") * is_pandapowers
        )
        is_part = quantity in ("import", "export")
        fitting = [
            name
            for name, (kind, _) in UNITS.items()
            if kind in (("p", "q") if is_part else (quantity.replace("ia", "va"),))
        ]
        if unit not in fitting:
            raise _Wrong("unit", f"no unit of {quantity!r}; {hint(unit, fitting)}")
        kind, scale = UNITS[unit][0] if is_part else quantity, UNITS[unit][1]
        if is_part:  # generators count what they feed in as positive
            scale *= 1 if (quantity == "import") != table.endswith("gen") else -1
        factor = number(cells["factor"] or "1", ".")
        if not abs(factor) > 0 or marks_shown([cells["factor"]])[1]:
            raise _Wrong(
                "factor",
                "no number other than 0, or one whose mark may be for thousands. Write 1000 "
                "or 1.0250",
            )
        if (phase := PHASE_CODES.get(cells["phase"].casefold() or None)) is None:
            raise _Wrong("phase", f"unknown; {hint(cells['phase'], PHASES)}, or L1 and 1 for a")
        is_cumulative, is_energy = _YES.get(cells["cumulative"].casefold()), unit.endswith("h")
        if is_cumulative is None or is_cumulative > is_energy:
            raise _Wrong("cumulative", "write yes or no; and yes only for energy")
        kilovolts = float(self._net["bus"].at[bus, "vn_kv"]) * _in_volts(unit)
        accuracy = (0.0, 0.0) if is_pandapowers else self._accuracy(cells["accuracy"], kind, unit)
        place = table, element, side, PHASES[phase] if phase >= 0 else None
        return Meter(
            cells["tag"],
            kind,
            *place,
            unit,
            scale * factor,
            kilovolts,
            is_energy,
            is_cumulative,
            is_part,
            *accuracy,
            int(cells.get("repeat", 0)),
        )

    def add(
        self, sheet: Sheet, columns: dict[str, int], rows: Ints, repeats: Ints | None = None
    ) -> Ints:
        """The position of each of these rows' meters, or -1. `repeats` marks pandapower's table."""
        words = {
            name: list(map(spelling, sheet.cells[c].iloc[rows]))
            for name, c in columns.items()
            if name in METER_COLUMNS
        }
        positions, faults = np.full(len(rows), -1), defaultdict(list)
        for i, row in enumerate(rows):
            cells = dict.fromkeys(METER_COLUMNS, "") | {name: own[i] for name, own in words.items()}
            if not any(cells.values()):
                continue
            try:
                meter = self._meter(
                    cells | {"repeat": str(0 if repeats is None else repeats[i])},
                    repeats is not None,
                )
            except _Wrong as wrong:
                faults[wrong.args].append(row)
                self._exact[cells["tag"]] += []
                if len(faults) > 100:
                    break
                continue
            if meter not in self._position:
                self._position[meter] = len(self.meters)
                self._exact[meter.tag].append(len(self.meters))
                self._loose[loosely(meter.tag)].append(len(self.meters))
                self.meters.append(meter)
            positions[i] = self._position[meter]
        for (name, complaint), faulty in faults.items():
            column = columns.get(name, columns["element"])
            self._notes.problems.append(
                sheet.about(
                    faulty,
                    column,
                    complaint if name in columns else f"no column {name!r}: {complaint}",
                )
            )
        return positions

    def read(self, sheets: list[Sheet]) -> None:
        """The first sheet that has the columns."""
        needed, problems = ("tag", "element_type", "element", "quantity", "unit"), []
        for sheet in sheets:
            names = [column_name(name) for name in sheet.header]
            columns = {name: names.index(name) for name in METER_COLUMNS if name in names}
            if missing := [name for name in needed if name not in columns]:
                problems.append(
                    f"{sheet.name} has no column {listing(list(map(repr, missing)))}; it has "
                    f"{listing(sheet.header)}"
                )
                continue
            for name in set(names) - {*METER_COLUMNS, ""}:
                if close := difflib.get_close_matches(
                    name, set(METER_COLUMNS) - set(columns), 1, 0.75
                ):
                    self._notes.problems.append(
                        f"{sheet.name} has the column {name!r}: did you mean {close[0]!r}?"
                    )
            self._notes.problems += [
                f"{sheet.name} has two columns {name!r}"
                for name in columns
                if names.count(name) > 1
            ]
            tags = np.array(list(map(spelling, sheet.cells[columns["tag"]])), object)
            self.add(
                sheet,
                columns,
                np.flatnonzero(
                    [
                        not tag.startswith("#") or bool(spelling(kind))
                        for tag, kind in zip(tags, sheet.cells[columns["quantity"]])
                    ]
                ),
            )
            if twice := [tag for tag, own in self._exact.items() if len(own) > 1 or not tag]:
                self._notes.problems.append(
                    sheet.about(
                        np.isin(tags, twice), columns["tag"], "each meter needs a tag of its own"
                    )
                )
            if not any(tags):
                self._notes.problems.append(f"{sheet.name} has no tags below its header")
            return
        self._notes.problems += problems or ["the list of meters is empty"]


def _in_volts(unit: str) -> bool:
    return unit in ("v", "kv")


def _family(unit: str) -> tuple[str, bool, bool]:
    return UNITS[unit][0], _in_volts(unit), unit.endswith("h")
