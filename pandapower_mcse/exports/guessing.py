"""Guesses a sheet's `SheetLayout`, as far as the option `columns` leaves it open."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import combinations, permutations

import numpy as np

from ..errors import InputError, quoted
from ..readings.cells import spelling
from .columns import QUALITY_OF_TAG, as_list, either, positions, role_of
from .day_rows import slots_of
from .layout import COLUMN, FILE, SheetLayout, TagPart, meters_in, tags_of
from .meter_list import METER_COLUMNS, MeterList
from .meter_rows import column_name, nearest
from .sheets import Sheet
from .spelled_numbers import number
from .spellings import Spellings
from .time_columns import TimeColumns, kind_of_times, time_columns
from .units import is_unit

_IDENTIFIER = re.compile(r"0\d+|\d{10,}")
_LEAST_IDENTIFIER = 1e9
_MOST_SEARCHED = 24  # columns from the left
_MOST_LABELS = 6  # columns that are tried as parts of a tag
_DESCRIBING = {"element_type", "element", "quantity"}


class Guess:
    """The columns of one sheet, by what they may hold."""

    def __init__(self, sheet: Sheet, spellings: Spellings) -> None:
        self._sheet = sheet
        self._spellings = spellings
        self._blocks = time_columns(sheet, spellings)
        self._of_times = {column for times in self._blocks.values() for column in times.columns}
        self._free = [i for i, name in enumerate(sheet.header) if name and i not in self._of_times]
        self._roles = {column: self._role_of(column) for column in self._free}

    def _chosen(self, role: str) -> list[int]:
        """Return the columns that the option `columns` gives for a role."""
        if role not in self._spellings.columns:
            return []
        names = as_list(self._spellings.columns[role])
        return [column for name in names for column in positions(self._sheet, name)]

    def _named(self, role: str) -> list[int]:
        """Return the columns that the user has chosen for a role, or else that are named for it."""
        columns = [column for column in self._free if self._roles[column] == role]
        exact = [column for column in columns if column_name(self._sheet.header[column]) == role]
        return (self._chosen(role) if role in ("value", "quality") else []) or exact or columns

    def _only(self, role: str) -> dict[str, int]:
        columns = self._named(role)
        if len(columns) > 1 and role != "tag":
            raise either(self._sheet, role, columns)
        return {role: columns[0]} if columns else {}

    def _holds_numbers(self, column: int) -> bool:
        """Tell whether a column holds numbers.

        Identifiers, which are long or start with 0, do not count.
        """
        cells = self._sheet.cells[column]
        if cells.dtype.kind in "fiu":
            return bool(cells.abs().min() < _LEAST_IDENTIFIER or cells.nunique() > len(cells) / 2)
        texts = [spelling(cell).removesuffix("%") for cell in self._sheet.sample(column)]
        return any(
            np.isfinite(number(text, ".")) and not _IDENTIFIER.fullmatch(text) for text in texts
        )

    def _role_of(self, column: int) -> str | None:
        """Guess a column's role from its name, or else from its cells,
        whatever the name's language.
        """
        role = role_of(self._sheet.header[column])
        if role or column >= _MOST_SEARCHED or self._sheet.cells[column].dtype.kind in "fiu":
            return role
        texts = set(map(spelling, self._sheet.sample(column)))
        return "unit" if texts and all(len(text) > 1 and is_unit(text) for text in texts) else None

    @cached_property
    def _flag_columns(self) -> set[int]:
        header = self._sheet.header
        of_tags = {column for column in self._free if QUALITY_OF_TAG.fullmatch(header[column])}
        return (
            of_tags
            | {i for i in self._free if self._roles[i] == "quality"}
            | set(self._chosen("quality"))
        )

    @cached_property
    def _plain(self) -> list[int]:
        """The columns that may hold values or tags."""
        return [
            i
            for i in self._free
            if i not in self._flag_columns and self._roles[i] not in ("unit", "length")
        ]

    @cached_property
    def _slots(self) -> dict[int, str]:
        times, *others = self._blocks.values()
        if others or len(times.columns) != 1 or len(self._plain) < 20:
            return {}
        if kind_of_times(self._sheet, times.columns[0]) in ("stamp", "clock"):
            return {}
        return slots_of(self._sheet, self._plain, self._spellings.stamp)

    @cached_property
    def _labels(self) -> list[int]:
        """The columns that may hold tags, the likeliest first."""
        sheet = self._sheet
        taken = {*self._named("value"), *self._slots}

        def may_be_names(column: int) -> bool:
            texts = list(map(spelling, sheet.sample(column)))
            has_fractions = any(number(text, ".") % 1 > 0 for text in texts)
            return bool(texts) and not has_fractions and not kind_of_times(sheet, column)

        searched = dict.fromkeys(self._plain[:_MOST_SEARCHED] + self._plain[-3:])
        labels = [column for column in searched if column not in taken and may_be_names(column)]
        labels.sort(key=lambda i: (self._roles[i] != "tag", self._holds_numbers(i)))
        return labels[:_MOST_LABELS]

    def _flags(self, values: list[int]) -> dict[int, int]:
        """Return each value column's flags: the column named after it, one for all,
        or the next to its right.
        """
        header = self._sheet.header
        by_name = {header[column]: column for column in values}
        is_value = set(values)
        flags = {}
        unnamed = []
        for column in sorted(self._flag_columns - is_value):
            match = QUALITY_OF_TAG.fullmatch(header[column])
            if match and match[1] in by_name:
                flags[by_name[match[1]]] = column
            elif self._roles[column] == "quality" or (match and len(values) == 1):
                unnamed.append(column)
        if chosen := self._chosen("quality"):
            unnamed = [column for column in chosen if column not in flags.values()]
            flags = {value: flag for value, flag in flags.items() if flag in chosen or not unnamed}
        if len(unnamed) == 1:
            return dict.fromkeys(values, unnamed[0]) | flags
        if len(values) == 1 and unnamed and not flags and values[0] + 1 not in unnamed:
            raise either(self._sheet, "quality", unnamed)
        return {column - 1: column for column in unnamed if column - 1 in is_value} | flags

    def _units(self, values: list[int]) -> dict[int, int]:
        """Return the column of each value's unit.

        Of several, each is for the values to its left.
        """
        is_value = set(values)
        units = [column for column in self._named("unit") if column not in is_value]
        if len(units) == 1:
            return dict.fromkeys(values, units[0])
        return {column - 1: column for column in units if column - 1 in is_value}

    def _layout(
        self, values: list[int], tag: tuple[TagPart, ...], others: dict[str, int] | None = None
    ) -> SheetLayout:
        times_of = {column: times for block, times in self._blocks.items() for column in block}
        by_value = {column: times_of.get(column, TimeColumns()) for column in values}
        is_a_day_a_row = values == list(self._slots) and COLUMN not in tag
        slots = tuple(self._slots.values()) if is_a_day_a_row else ()
        return SheetLayout(
            by_value, tag, self._flags(values), self._units(values), others or {}, slots
        )

    def _values_beside(self, tag: tuple[TagPart, ...]) -> list[int]:
        """Return the columns of values, if the tag has these parts."""
        if chosen := self._chosen("value"):
            return chosen
        if COLUMN in tag:
            return [column for column in self._free if column not in tag]
        if self._slots:
            return list(self._slots)
        if named := self._only("value"):
            return list(named.values())
        rest = [column for column in self._plain if column not in tag]
        numbers = [column for column in rest if self._holds_numbers(column)]
        if len(numbers) > 1:
            raise either(self._sheet, "value", numbers)
        return numbers or rest[: len(rest) == 1]

    def _chosen_tag(self) -> tuple[TagPart, ...]:
        names = as_list(self._spellings.columns["tag"])
        return tuple(
            str(name) if name in (COLUMN, FILE) else positions(self._sheet, name)[0]
            for name in names
        )

    def _likely_tags(self) -> Iterator[tuple[TagPart, ...]]:
        """Return the simplest first."""
        if "tag" in self._spellings.columns:
            chosen = self._chosen_tag()
            yield from (chosen, (*chosen, COLUMN), (COLUMN,))[: 1 if COLUMN in chosen else 3]
            return
        yield (COLUMN,)
        parts: list[TagPart] = [*self._labels, *([FILE] if self._sheet.stem else [])]
        yield from ((part,) for part in parts)
        yield from ((part, COLUMN) for part in parts)
        yield from permutations(parts, 2)
        yield from permutations(parts[:4], 3)
        yield from ((*pair, COLUMN) for pair in combinations(sorted(self._labels[:4]), 2))
        telling = self._telling_labels()  # which `by_itself` takes, however many they are
        for tag in telling, (FILE, *telling):
            yield from (tag, (*tag, COLUMN)) if len(tag) > 1 else ()

    def by_the_list(self, meters: MeterList) -> SheetLayout | None:
        """Return the first layout in which any tag is in the list of meters."""
        sheet = self._sheet
        for tag in self._likely_tags():
            tags = tags_of(sheet, tag)
            if COLUMN in tag:
                columns = self._values_beside(tag)[: None if len(tags.stems) < 100 else 100]
                first = {
                    i: meters_in(tags, sheet.header[i], meters).max(initial=-1) for i in columns
                }
                values = sorted((i for i in columns if first[i] >= 0), key=first.__getitem__)
            elif (meters_in(tags, "", meters) >= 0).any():
                values = self._values_beside(tag)
                if not values:
                    raise InputError(
                        f"{sheet.name} has listed tags, but no column of values. "
                        "Pass columns={'value': ...}"
                    )
            else:
                values = []
            if values:
                return self._layout(values, tag)
        return None

    def by_its_rows(self) -> SheetLayout | None:
        """Return the layout in which each row has the cells of a list of meters."""
        roles = {role for role in self._roles.values() if role in (*METER_COLUMNS, "std_dev")}
        if not roles >= _DESCRIBING:
            return None
        others = {
            role: column for name in ("value", *roles) for role, column in self._only(name).items()
        }
        if "value" not in others:
            return None
        if "tag" in self._spellings.columns:
            others["tag"] = self._chosen("tag")[0]
        return self._layout([others.pop("value")], (), others)

    def _telling_labels(self) -> tuple[TagPart, ...]:
        """Return the columns that are named as tags,
        and those that distinguish the rows of one time.
        """
        sheet = self._sheet
        times = tuple(next(iter(self._blocks.values())).columns)
        named = [column for column in self._labels if self._roles[column] == "tag"]
        tag = named[:1]

        def count(columns: list[int]) -> int:
            return len(sheet.cells[[*times, *columns]].drop_duplicates()) if times or columns else 1

        # Autumn repeats an hour.
        enough = 0.8 * len(sheet.cells) - 4 if len(sheet.cells) > 30 else 0.8 * len(sheet.cells)
        texts = [column for column in self._labels if not self._holds_numbers(column)]
        while (distinct := count(tag)) < enough and len(tag) < len(self._labels):
            rest = [column for column in self._labels if column not in tag]
            best = max(
                rest, key=lambda i: (count([*tag, i]) > distinct, i in named, i in texts, -i)
            )
            if count([*tag, best]) == distinct:
                break
            tag.append(best)
        if self._sheet.trade_format:
            return tuple(sorted(named))
        return tuple(sorted(tag or (texts[:1] if self._slots else [])))

    def by_itself(self, by_file: bool) -> SheetLayout | None:
        """Guess the layout without a list of meters.

        With `by_file`, the file's name is part of the tag.
        """
        is_chosen = "tag" in self._spellings.columns
        tag = self._chosen_tag() if is_chosen else (FILE,) * by_file + self._telling_labels()
        numbers = [i for i in self._plain if i not in tag and self._holds_numbers(i)]
        named = self._named("value")
        if self._slots and COLUMN not in tag:
            return self._layout(list(self._slots), tag or (FILE,))
        if not numbers or not (self._of_times or tag or len(self._sheet.cells) == 1):
            return None
        if tag and COLUMN not in tag and (len(named) == 1 or len(numbers) == 1):
            return self._layout(named if len(named) == 1 else numbers, tag)
        if COLUMN not in tag:
            tag = (*tag, COLUMN)
        layout = self._layout(self._chosen("value") or numbers, tag)
        self._refuse_one_name_twice(layout)
        return layout

    def _refuse_one_name_twice(self, layout: SheetLayout) -> None:
        """Raise an `InputError` if two columns of values would give one tag at the same times."""
        columns = defaultdict(list)
        for column, times in layout.values.items():
            columns[self._sheet.header[column], times].append(column)
        for alike in columns.values():
            if len(alike) > 1:
                refusal = either(self._sheet, "value", alike)
                raise InputError(f"{refusal}, or header=False to tag all columns by their numbers")


def not_understood(sheet: Sheet, listed: list[str] | None) -> str:
    """Return why a sheet has no layout, and what would help.

    `listed` are the tags, if there is a list.
    """
    start = f"{sheet.name} has the columns {quoted(sheet.header, 8)}"
    if sheet.cells.empty:
        return f"{start}, and no rows below them"
    if len(sheet.header) == 1:
        return f"{start}. If it should have more, pass separator"
    if listed is None:
        return (
            f"{start}, and no numbers beside a time or a tag. "
            "Pass columns={'time': ..., 'value': ...}"
        )
    close = ""
    for cell in [*sheet.header, *map(spelling, sheet.cells.iloc[0])][1:20]:
        if tag := nearest(cell, listed):
            close = f"{tag} to {cell!r}"
            break
    return (
        f"{start}, and no listed tag is among them, or in its cells or its name{close}. "
        "Else pass encoding, or columns={'tag': ...}"
    )
