"""The values of all sheets as one set of rows, in order of time and meter."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..linalg.arrays import Bools, Floats, Ints
from ..readings.spelled_times import NO_TIME
from .periods import HOUR
from .sheet_values import Values
from .sheets import Notes

_BLOCK = 50_000  # rows, which stay in the processor's cache
_CURES = {  # for two values at one time, by the kind of times
    "naive": ". If the clocks go back then, pass timezone",
    "none": ". No column of times was found: pass columns={'time': ...}",
}
_TELL_APART = (
    ". If another column or the file's name tells them apart, add it to the list's tags; "
    "or if it has their times, pass columns={'time': ...}"
)


class ExportRows(NamedTuple):
    """The rows that were read from exports.

    `std_dev` and `hours` are empty while no row has any.
    """

    meter: Ints
    step: Ints
    value: Floats
    std_dev: Floats
    hours: Floats  # of its interval, where the file says; else NaN

    def take(self, rows: Ints | Bools) -> "ExportRows":
        """Return the rows at these positions."""
        return ExportRows(*(values[rows] if len(values) else values for values in self))


def joined(parts: list[Values]) -> tuple[ExportRows, Ints]:
    """Return the rows of all sheets, and the ticks of their steps."""
    kinds = {part.kind for part in parts}
    if len(kinds) > 1:
        each = listing([f"{part.sheet.name} has {part.kind}" for part in parts])
        cure = ". Pass timezone" if kinds == {"naive", "zoned"} else ""
        raise InputError(f"the times are of different kinds: {each}{cure}")
    ticks = np.unique(np.concatenate([part.ticks for part in parts]))
    ticks = ticks[ticks != NO_TIME]
    any_std_dev = any(part.std_dev is not None for part in parts)
    any_length = any(part.length is not None for part in parts)

    def rows_of(part: Values) -> ExportRows:
        step = np.searchsorted(ticks, part.ticks).astype(np.int32)[part.step]
        std_dev = part.std_dev
        if std_dev is None:
            std_dev = np.full(len(step) * any_std_dev, np.nan)
        hours = np.full(len(step) * any_length, np.nan)
        if part.length is not None:
            hours = np.where(part.length > 0, part.length / HOUR, np.nan)
        return ExportRows(part.meter, step, part.value, std_dev, hours)

    if len(parts) == 1:  # spares a copy
        return rows_of(parts[0]), ticks
    return ExportRows(*map(np.concatenate, zip(*map(rows_of, parts)))), ticks


def _contradiction(parts: list[Values], pair: Ints, tag: str, count: int) -> InputError:
    """Describe rows that contradict each other. `pair` is the first of `count` such pairs."""
    sheets = [
        parts[i].sheet
        for i in np.searchsorted(np.cumsum([len(part.row) for part in parts]), pair, "right")
    ]
    rows = np.concatenate([part.row for part in parts])[pair]
    where = " and ".join(
        f"{sheet.name}, row {sheet.row_number(row)}" for sheet, row in zip(sheets, rows)
    )
    others = f", and so do {count - 1} more" if count > 1 else ""
    cure = _CURES.get(parts[0].kind, "")
    if sheets[0] is sheets[1] and rows[0] == rows[1]:
        cure = ". Two columns have that name. Pass columns={'value': ...} with the number of one"
    elif parts[0].kind != "none" and (
        not cure or count > max(sum(len(part.row) for part in parts) / 5, 4)
    ):
        cure = _TELL_APART
    return InputError(f"{where} give {tag!r} two values at one time{others}{cure}")


def in_order(
    rows: ExportRows, parts: list[Values], meters: pd.DataFrame, notes: Notes
) -> ExportRows:
    """Sort the rows by time and then by meter, and drop repetitions."""
    key = rows.step.astype(np.int64) * len(meters) + rows.meter
    if (key[1:] > key[:-1]).all():
        return rows
    if key.max() < 4 * len(key):  # quicker than sorting
        order = np.full(key.max() + 1, -1, np.int32)
        order[key] = np.arange(len(key), dtype=np.int32)
        order = order[order >= 0]
        if len(order) == len(key):
            return rows.take(order)
    order = np.lexsort((np.isnan(rows.value), key))
    again = np.append(False, np.diff(key[order]) == 0)
    value = rows.value[order]
    differs = np.flatnonzero(again & (np.abs(np.diff(value, prepend=0)) > 1e-9 * np.abs(value)))
    if len(differs):
        pair = order[[differs[0] - 1, differs[0]]]
        raise _contradiction(parts, pair, meters.tag[rows.meter[pair[0]]], len(differs))
    notes.skipped["values that stand twice"] += int(again.sum())
    return rows.take(order[~again])


def blocks(meter: Ints, chosen: Bools) -> list[Ints]:
    """Yield the rows of the chosen meters in order of meter and time, in blocks of whole meters."""
    if not chosen.any():
        return []
    count = len(chosen)
    # In the smallest type, which NumPy sorts in linear time.
    rank = np.where(chosen, np.arange(count), count).astype(np.min_scalar_type(count))
    order = np.argsort(rank[meter], kind="stable")
    ends = np.cumsum(np.bincount(meter, minlength=count)[chosen])
    cuts = ends[np.diff(ends // _BLOCK, append=-1) != 0]
    return [block for block in np.split(order, cuts)[:-1] if len(block)]
