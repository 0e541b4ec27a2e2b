"""A first list of meters, from what the tags themselves suggest. A person has to finish it."""

import re
from collections.abc import Iterable, Mapping
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd

from ..nets.net import Net
from ..readings.cells import spelling
from .columns import QUALITY_OF_TAG, named_columns, quality_columns, role_of, time_columns
from .meter_list import METER_COLUMNS
from .reading import sheets_of
from .sheets import Sheet
from .spellings import Spellings
from .units import UNITS

_QUANTITIES = {
    "u": "v",
    "v": "v",
    "voltage": "v",
    "i": "i",
    "current": "i",
    "p": "p",
    "q": "q",
    "import": "import",
    "export": "export",
}
_TABLES = "bus", "line", "trafo", "load", "sgen"


def _words(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W\d_]+|\d+", text.casefold()))


_ByName = dict[tuple[str, ...], list[tuple[str, str]]]  # each name's words, and its (table, name)s


def _tags_of(sheet: Sheet, chosen: Mapping[str, Any]) -> dict[str, str]:
    """Each tag, with the unit that the sheet gives it, if any."""
    times = time_columns(sheet, chosen.get("time"))
    has_values = "value" in {*map(role_of, sheet.header), *chosen}
    if has_values and "tag" in (columns := named_columns(sheet, chosen)):
        rows = sheet.cells.drop_duplicates(columns["tag"])
        units = rows[columns["unit"]] if "unit" in columns else [""] * len(rows)
        return {
            spelling(tag): spelling(unit)
            for tag, unit in zip(rows[columns["tag"]], units)
            if spelling(tag)
        }
    names = {column: sheet.header[column] for column in sheet.columns_but(*times)}
    names = {column: name for column, name in names.items() if name and role_of(name) != "quality"}
    tags = [column for column, name in names.items() if not QUALITY_OF_TAG.fullmatch(name)]
    flags = quality_columns(sheet, tags)
    return {name: "" for column, name in names.items() if column not in flags}


def _elements_by_name(net: Net) -> _ByName:
    by_name: _ByName = {}
    for table in _TABLES:
        for name in map(spelling, net[table].get("name", ())):
            if name and not name.isdigit():
                by_name.setdefault(_words(name), []).append((table, name))
    return by_name


def _row(tag: str, unit: str, by_name: _ByName) -> dict[str, str]:
    """An element is filled in where its whole name, and no other as long, stands in the tag."""
    words = _words(tag)
    spans = (words[first:last] for first, last in combinations(range(len(words) + 1), 2))
    names = [span for span in spans if span in by_name]
    longest = [name for name in names if len(name) == max(map(len, names))]
    places = [place for name in longest for place in by_name[name]]
    table, element = places[0] if len(places) == 1 else ("", "")

    units = [word for word in re.findall(r"[^\W\d_]{2,}", tag) if word.casefold() in UNITS]
    unit = unit or next(iter(units), "")
    rest = [word for word in words if not longest or word not in longest[0]]
    quantity = next((_QUANTITIES[word] for word in rest[::-1] if word in _QUANTITIES), "")
    if not quantity and unit.casefold() in UNITS and not unit.endswith("h"):
        quantity = UNITS[unit.casefold()].quantity
    return {
        "tag": tag,
        "element_type": table,
        "element": element,
        "quantity": quantity,
        "unit": unit,
    }


def draft_meters(net: Net, files: Iterable[Path], spellings: Spellings) -> pd.DataFrame:
    """A list of meters with a row for each tag of these files, and blanks for what is not known."""
    tags: dict[str, str] = {}
    for path in files:
        for sheet in sheets_of(path, None, spellings):
            tags |= _tags_of(sheet, spellings.columns)
    by_name = _elements_by_name(net)
    rows = [_row(tag, unit, by_name) for tag, unit in tags.items()]
    return pd.DataFrame(rows, columns=METER_COLUMNS).fillna("")
