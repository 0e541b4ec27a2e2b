"""One sheet of an export, as values by meter and time."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..linalg.arrays import Bools, Floats, Ints
from .clock_changes import localised
from .columns import QUALITY_OF_TAG, named_columns, quality_columns, role_of, time_columns
from .meter_list import METER_COLUMNS, UNITS, MeterList, nearest
from .sheets import MOST_READINGS, Notes, Sheet, spelling
from .spelled_numbers import marks_shown, read_numbers
from .spelled_times import DAY, NO_TIME, read_clocks, read_stamps

_GOOD = re.compile(
    r"|good.*|ok|valid|true|yes|actual|measured|normal|gut|gültig|wahr|w|a|g|19[2-9]|2[01]\d|220"
)
_BAD = re.compile(
    r"(bad|uncertain|invalid|question|suspect|estimat|substitut|interpol|error|fail|missing|"
    r"stale|not |no data"
    r"|timeout|offline|comm|ungültig|schlecht|ersatz|gestört|fehl|vorläufig).*|false|no|nok|e|"
    r"s|f|b|67"
)
_TOO_MANY_CELLS = "more cells than the header has. Is the separator also the decimal mark?"


@dataclass
class Spellings:
    """The options of `read_measurements` that settle how a file is to be read."""

    timezone: str | None = None
    dayfirst: bool | None = None
    time_format: str | None = None
    decimal: str | None = None
    good: frozenset[str] | None = None
    columns: dict[str, Any] = field(default_factory=dict)


class Values(NamedTuple):
    """Arrays by value. It is NaN where a status or a flag stands in its place."""

    sheet: Sheet
    meter: Ints
    step: Ints  # in `ticks`
    value: Floats
    std_dev: Floats | None
    row: Ints  # of the sheet
    ticks: Ints
    kind: str  # of the times: "zoned", "naive", "steps" or "none"


class SheetReader:
    def __init__(self, sheet: Sheet, meters: MeterList, spellings: Spellings, notes: Notes) -> None:
        self._sheet, self._meters, self._spellings, self._notes = sheet, meters, spellings, notes
        self._times = time_columns(sheet, spellings.columns.get("time"))
        self._decimal = spellings.decimal or sheet.decimal

    def _fault(self, rows: Any, column: int, complaint: str) -> None:
        if np.any(rows) if np.asarray(rows).dtype == bool else len(rows):
            self._notes.problems.append(self._sheet.about(rows, column, complaint))

    def _ticks(self, column: int, is_clock: bool, used: Bools) -> tuple[Ints, Bools]:
        code, cells = pd.factorize(self._sheet.cells[column])
        if (
            not is_clock
            and len(cells)
            and cells.dtype.kind != "M"
            and all(re.fullmatch(r"\d{1,4}", spelling(c)) for c in cells)
        ):
            self._kind = "steps"
            return np.array([*(int(spelling(cell)) for cell in cells), NO_TIME])[code], ~used
        cells = pd.Index(np.asarray(cells)) if cells.dtype == "category" else cells
        stamps = (
            read_clocks(cells)
            if is_clock
            else read_stamps(cells, self._spellings.dayfirst, self._spellings.time_format)
        )
        for complaint, faulty in stamps.complaints.items():
            # Text in place of a time marks a sum, a footer or a second header.
            is_text = {one: not re.match(r"\W*\d", spelling(cells[one])) for one in faulty}
            everywhere = len(faulty) == len(cells)
            self._fault(
                used & np.isin(code, [one for one in faulty if everywhere or not is_text[one]]),
                column,
                complaint,
            )
        self._fault(used & (code < 0), column, "no time")
        in_utc = bool(
            re.search(r"(?<![a-z])(utc|gmt)(?![a-z]|\s*[+-])", self._sheet.header[column], re.I)
        )
        return np.append(stamps.ticks, NO_TIME)[code], np.append(stamps.zoned | in_utc, False)[code]

    def _read_times(self, meter: Ints, used: Bools) -> Ints:
        """By row. Sets the kind of the times."""
        self._kind, zone = "naive" if self._times else "none", self._spellings.timezone
        if not self._times:
            return np.zeros(len(used), np.int64)
        ticks, zoned = self._ticks(self._times[0], False, used)
        clocks = [
            self._ticks(column, True, used & (ticks != NO_TIME)) for column in self._times[1:]
        ]
        if clocks:
            (end, zoned), lacking = clocks[0], (ticks == NO_TIME) | (clocks[0][0] == NO_TIME)
            ticks = (
                ticks // DAY * DAY
                + end
                + DAY * (len(clocks) > 1) * (end <= clocks[-1][0]) * (end < DAY // 24)
            )
            ticks[lacking] = NO_TIME
        local = ~zoned & (ticks != NO_TIME)
        self._notes.skipped["rows with text in place of a time"] += int(
            np.sum(used & (ticks == NO_TIME))
        )
        if self._kind == "steps" or (zone is None and not zoned.any()):
            return ticks
        self._kind = "zoned"
        if zone is None:
            self._fault(
                local & used, self._times[0], "no zone, though other times have one. Pass timezone"
            )
        elif local.any():
            rows = np.flatnonzero(local)
            ticks[rows], skipped, is_open = localised(ticks[rows], meter[rows], zone)
            complaint = (
                f"the clocks of {zone} skip this time. For a logger without summer time, pass "
                "timezone='Etc/GMT-1' (for UTC+1) or the like"
            )
            self._fault(rows[skipped & used[rows]], self._times[0], complaint)
            self._notes.skipped[
                "rows in the repeated hour of autumn, whose order does not tell the pass"
            ] += int(np.sum(is_open & used[rows]))
        return ticks

    def _numbers(self, column: int) -> tuple[Floats, Bools, Bools]:
        """Also the status words, and the cells that are at fault."""
        settled = self._spellings.decimal is not None
        found = read_numbers(
            self._sheet.cells[column], self._decimal, self._sheet.usual_decimal, settled
        )
        self._fault(
            found.ambiguous,
            column,
            "the mark may be for decimals or for thousands. Pass decimal=',' or '.'",
        )
        return found.value, found.word, found.faulty

    def _settle_decimal(self, columns: list[int]) -> None:
        """One column may show the mark for all."""
        texts = [self._sheet.cells[c] for c in columns if self._sheet.cells[c].dtype.kind == "O"]
        if self._decimal is None and texts:
            shown = marks_shown(
                cell for cells in texts for cell in cells.unique() if isinstance(cell, str)
            )[0]
            self._decimal = shown.pop() if len(shown) == 1 else None

    def _flagged(self, column: int) -> Bools:
        code, cells = pd.factorize(self._sheet.cells[column])
        words, good = [spelling(cell).casefold() for cell in cells], self._spellings.good
        is_good = np.array(
            [word in good if good is not None else bool(_GOOD.fullmatch(word)) for word in words]
            + [True]
        )
        if good is None:
            # Beside OPC's 192, its lower codes are bad. Alone, 0 and 1 may mean either.
            has_opc = "192" in words
            known = [
                bool(_BAD.fullmatch(word))
                or (has_opc and word.isdigit())
                or role_of(word) == "quality"
                for word in words
            ]
            self._fault(
                ~(is_good | [*known, True])[code],
                column,
                "an unknown flag. Pass good=[...] with those that mark a good value",
            )
        return ~is_good[code]

    def _tell_unknown(self, tags: list[str], count: int) -> None:
        if tags:
            self._notes.skipped["values of tags that are not in the list of meters"] += count
            self._notes.remarks.append(
                f"{self._sheet.name} has the unlisted tags {listing(list(map(repr, tags)), 5)}"
                f"{nearest(tags[0], self._meters.tags)}"
            )

    def _check_units(self, units: Iterable[tuple[int, Any]]) -> None:
        """By meter, where the sheet gives them as well as the list."""
        for position, cell in units:
            meter, unit = self._meters.meters[position], spelling(cell).strip("[]()")
            if position >= 0 and unit.casefold() in UNITS and unit.casefold() != meter.unit:
                self._notes.problems.append(
                    f"{self._sheet.name} has {meter.tag!r} in {unit}, and the list of meters "
                    "in another unit"
                )

    def _described(self, columns: dict[str, int]) -> Ints:
        """Each row's meter, from the row's own cells."""
        cells = self._sheet.cells
        own = [column for name, column in columns.items() if name in METER_COLUMNS]
        repeat = None
        keys = [cells[column] for column in own]
        if "std_dev" in columns:
            repeat = cells.groupby(
                own + self._times, dropna=False, observed=True, sort=False
            ).cumcount()
            keys.append(repeat)
        code = cells.groupby(keys, dropna=False, observed=True, sort=False).ngroup().to_numpy()
        first = np.unique(code, return_index=True)[1]
        return self._meters.add(
            self._sheet, columns, first, None if repeat is None else repeat.to_numpy()[first]
        )[code]

    def _long(self, columns: dict[str, int], meter: Ints) -> Values:
        self._settle_decimal([columns[name] for name in ("value", "std_dev") if name in columns])
        value, word, faulty = self._numbers(columns["value"])
        std_dev = self._numbers(columns["std_dev"])[0] if "std_dev" in columns else None
        ticks = self._read_times(meter, (meter >= 0) & ~np.isnan(value))
        kept = (meter >= 0) & (ticks != NO_TIME)
        self._fault(faulty & kept, columns["value"], "no number")
        flagged = (
            self._flagged(columns["quality"]) & ~np.isnan(value)
            if "quality" in columns
            else word & False
        )
        self._count(word & kept, flagged & kept, np.isnan(value) & ~word & kept)
        rows = np.flatnonzero(kept)
        step, distinct = pd.factorize(ticks[rows])
        value = np.where(flagged, np.nan, value)[rows]
        return Values(
            self._sheet,
            meter[rows],
            step,
            value,
            None if std_dev is None else std_dev[rows],
            rows,
            distinct,
            self._kind,
        )

    def _count(self, word: Bools, flagged: Bools, blank: Bools) -> None:
        for reason, which in (
            ("status words", word),
            ("values flagged as bad", flagged),
            ("blanks", blank),
        ):
            self._notes.skipped[reason] += int(np.count_nonzero(which))

    def _wide(self, tags: dict[int, int]) -> Values:
        sheet, columns = self._sheet, sorted(tags, key=tags.__getitem__)
        if len(columns) * len(sheet.cells) > MOST_READINGS:
            raise InputError(
                f"{sheet.name} has over {MOST_READINGS} values, which is the limit: split it"
            )
        self._settle_decimal(columns)
        self._check_units((tags[c], cell) for c, cell in enumerate(sheet.below_header) if c in tags)
        value, word, faulty = (np.array(part) for part in zip(*map(self._numbers, columns)))
        present = ~np.isnan(value)
        ticks = self._read_times(np.zeros(value.shape[1], np.int64), present.any(axis=0))
        timed, flagged = ticks != NO_TIME, np.zeros(value.shape, bool)
        for i in np.flatnonzero((faulty & timed).any(axis=1))[:20].tolist():
            self._fault(faulty[i] & timed, columns[i], "no number")
        flags = quality_columns(sheet, columns)
        for column, own in flags.items():
            flagged[np.isin(columns, own)] |= self._flagged(column)
        value[flagged] = np.nan
        self._count(word & timed, flagged & present & timed, ~(present | word) & timed)
        others = [
            c
            for c in range(len(sheet.header))
            if c not in tags and c not in flags and c not in self._times
        ]
        filled = {c: count for c in others if (count := int(sheet.cells[c].notna().sum()))}
        for column in (c for c in filled if not sheet.header[c] and c > max(tags)):
            self._fault(sheet.cells[column].notna().to_numpy() & timed, column, _TOO_MANY_CELLS)
        self._tell_unknown(
            [sheet.header[c] for c in filled if sheet.header[c]], sum(filled.values())
        )
        kept = ((present | word) & timed).T
        meter = np.broadcast_to(np.array([tags[c] for c in columns], np.int32), kept.shape)[kept]
        row = np.arange(len(ticks), dtype=np.int32).repeat(kept.sum(axis=1))
        return Values(sheet, meter, row, value.T[kept], None, row, ticks, self._kind)

    def read(self, has_list: bool) -> Values | None:
        """None if the sheet has nothing of the kind."""
        sheet, meters = self._sheet, self._meters
        tags = {
            c: m
            for c, name in enumerate(sheet.header)
            if c not in self._times and name and (m := meters.of_tag(name)) >= 0
        }
        if tags and has_list:
            return self._wide(tags)
        columns = named_columns(sheet, self._spellings.columns)
        if "value" not in columns and has_list:  # then it is the only column of numbers
            rest = [
                c
                for c in range(len(sheet.header))
                if c not in (*self._times, *columns.values()) and sheet.header[c]
            ]
            columns |= {"value": rest[0]} if len(rest) == 1 else {}
        if "value" not in columns:
            return None
        if not has_list:
            return (
                self._long(columns, self._described(columns))
                if {"element_type", "element", "quantity"} <= columns.keys()
                else None
            )
        for column in (
            c for c, name in enumerate(sheet.header) if not name and c > columns["value"]
        ):
            self._fault(sheet.cells[column].notna().to_numpy(), column, _TOO_MANY_CELLS)
        others = [c for c in range(len(sheet.header)) if c not in (*self._times, *columns.values())]
        for column in [columns["tag"], *others] if "tag" in columns else others:
            code, cells = pd.factorize(sheet.cells[column])
            names = [spelling(cell) for cell in cells]
            found = np.array([*map(meters.of_tag, names), -1], np.int32)
            if (found >= 0).any():
                unknown = [
                    name
                    for name, one in zip(names, found)
                    if one < 0 and name and name != sheet.header[column]
                ]
                self._tell_unknown(unknown, int(np.sum((found[code] < 0) & (code >= 0))))
                blank = np.flatnonzero(code < 0)
                filled = (
                    sheet.cells.iloc[blank, [*self._times, columns["value"]]].notna().all(axis=1)
                )
                self._fault(blank[filled.to_numpy()], column, "no tag")
                if "unit" in columns:
                    pairs = pd.DataFrame(
                        {"meter": found[code], "unit": sheet.cells[columns["unit"]].to_numpy()}
                    )
                    self._check_units(pairs.drop_duplicates().itertuples(index=False))
                return self._long(columns, found[code])
        return None


def tags_of(sheet: Sheet, chosen: dict[str, Any]) -> dict[str, str]:
    """Each tag, with the unit that the sheet gives it, if any."""
    times = time_columns(sheet, chosen.get("time"))
    if "value" in {*map(role_of, sheet.header), *chosen} and "tag" in (
        columns := named_columns(sheet, chosen)
    ):
        rows = sheet.cells.drop_duplicates(columns["tag"])
        units = rows[columns["unit"]] if "unit" in columns else [""] * len(rows)
        return {
            spelling(tag): spelling(unit)
            for tag, unit in zip(rows[columns["tag"]], units)
            if spelling(tag)
        }
    own = [
        c
        for c, name in enumerate(sheet.header)
        if name and c not in times and role_of(name) != "quality"
    ]
    flags = quality_columns(
        sheet, [c for c in own if not QUALITY_OF_TAG.fullmatch(sheet.header[c])]
    )
    return {sheet.header[c]: "" for c in own if c not in flags}
