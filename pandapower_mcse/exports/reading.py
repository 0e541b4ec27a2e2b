"""The course of reading: the list of meters, each sheet of each file, and one long table of all."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from ..errors import InputError, quoted, warn_of
from ..nets.net import Net
from ..readings.cells import spelling
from .columns import role_of
from .long_table import long_table
from .meter_list import MeterList
from .meter_rows import nearest
from .sheet_reader import SheetReader, Values
from .sheets import MOST_READINGS, Notes, Sheet, SheetOptions
from .sources import Source, read_sheets
from .spellings import Spellings

_MOST_PROBLEMS = 30


def _not_understood(sheet: Sheet, meters: MeterList) -> str:
    start = f"{sheet.name} has the columns {quoted(sheet.header, 8)}"
    if sheet.cells.empty:
        return f"{start}, and no rows below them"
    if not meters.is_given:
        return (
            f"{start}. Pass the list of meters, or add value, element_type, element, quantity and "
            "unit"
        )
    close = ""
    for cell in [*sheet.header, *map(spelling, sheet.cells.iloc[0])][1:20]:
        if tag := nearest(cell, meters.tags):
            close = f"{tag} to {cell!r}"
            break
    return (
        f"{start}, and no listed tag is among them, or in a column beside the values{close}. "
        "Else pass encoding, or columns={'tag': ..., 'value': ...}"
    )


def sheets_of(source: Source, meters: MeterList | None, spellings: Spellings) -> list[Sheet]:
    """The sheets of a file of readings. With `meters`, their tags help to find the header."""

    def is_tag(name: str) -> bool:
        return meters is not None and meters.of_tag(name) >= 0

    def is_known(name: str) -> bool:
        return role_of(name) is not None or is_tag(name)

    def is_text(name: str) -> bool:
        if spellings.decimal is not None:  # pandas must not guess what the user has settled
            return True
        is_label = role_of(name) not in (None, "value", "std_dev") or name == spellings.columns.get(
            "tag"
        )
        return is_label and not is_tag(name)

    return read_sheets(source, SheetOptions(is_known, is_text, spellings.encoding))


def _values_of(
    source: Source, meters: MeterList, spellings: Spellings, notes: Notes
) -> list[Values]:
    """Those of each sheet that is understood. A source without any is a problem."""
    try:
        sheets = sheets_of(source, meters, spellings)
        by_sheet = [SheetReader(sheet, meters, spellings, notes).read() for sheet in sheets]
    except InputError as error:
        notes.problems += error.problems
        return []
    understood = [values for values in by_sheet if values is not None]
    others = [
        _not_understood(sheet, meters) for sheet, values in zip(sheets, by_sheet) if values is None
    ]
    if understood:
        notes.remarks += others
    elif meters.meters or not meters.is_given:  # else the list's own faults are the cause
        notes.problems += others or [f"{source} is empty"]
    return understood


def _conclude(table: pd.DataFrame, meters: MeterList, notes: Notes) -> None:
    """Raises the problems; or else warns of all that was left out, and notes that in the table."""
    problems = notes.problems
    if len(problems) > _MOST_PROBLEMS:
        problems = [*problems[:_MOST_PROBLEMS], f"and {len(problems) - _MOST_PROBLEMS} more"]
    if problems:
        raise InputError(*problems)
    skipped = {reason: int(count) for reason, count in notes.skipped.items() if count}
    sentences = list(notes.remarks)
    if skipped:
        sentences.insert(
            0, "skipped " + ", ".join(f"{count} {reason}" for reason, count in skipped.items())
        )
    if meters.without_accuracy:
        sentences.append(f"{meters.without_accuracy} meters have no accuracy, and get the default")
    if table.empty:
        raise InputError(". ".join(["there is no reading", *sentences]))
    warn_of(sentences)
    table.attrs["skipped"] = skipped


def read_exports(
    net: Net, readings: Source | Iterable[Source], meter_list: Source | None, spellings: Spellings
) -> pd.DataFrame:
    """What `read_measurements` returns."""
    notes = Notes()
    meters = MeterList(net, spellings.elements, notes)
    if meter_list is not None:
        meters.read(meter_list, spellings.encoding)
    are_several = isinstance(readings, Iterable) and not isinstance(readings, str | pd.DataFrame)
    sources: Any = readings if are_several else [readings]
    parts: list[Values] = []
    for source in sources:
        parts += [
            values for values in _values_of(source, meters, spellings, notes) if len(values.value)
        ]
        if sum(len(values.value) for values in parts) > MOST_READINGS:
            raise InputError(
                f"there are over {MOST_READINGS} readings, which is the limit: read them in parts"
            )
    table = pd.DataFrame()
    if parts and not notes.problems:
        table = long_table(parts, meters.meters, spellings, notes)
    _conclude(table, meters, notes)
    return table
