"""The course of reading: the list of meters, each sheet of each file, and one long table of all."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import pandas as pd

from ..errors import InputError, quoted, warn_of
from ..nets.net import Net
from .channels import settle_channels
from .columns import as_list, role_of
from .guessing import Guess, not_understood
from .layout import SheetLayout
from .long_table import by_meter, long_table
from .meter_list import MeterList
from .revisions import void_rows
from .sheet_values import SheetReader, Values
from .sheets import MOST_READINGS, Notes, Sheet, SheetOptions, TooManyError, require_room
from .sources import Source, read_sheets
from .spellings import Spellings
from .stamps import at_the_ends

_MOST_PROBLEMS = 30


class Understood(NamedTuple):
    """A sheet, with the way in which it was read."""

    sheet: Sheet
    layout: SheetLayout
    parts: list[Values]


class Exports:
    """Reads the files of one call.

    Attributes:
        notes: What is wrong with them so far, and what was left out.
        understood: Their sheets.
    """

    def __init__(
        self,
        net: Net,
        meter_list: Source | None,
        spellings: Spellings,
        *,
        takes_any: bool = False,
        by_file: bool = False,
    ) -> None:
        """With `takes_any` in place of a list of meters, every tag is read,
        and nothing is known of it.

        With `by_file`, those tags begin with their file's name.
        """
        self.spellings = spellings
        self.notes = Notes()
        self.meters = MeterList(net, spellings.elements, spellings.units, self.notes, takes_any)
        self.understood: list[Understood] = []
        self._room = MOST_READINGS
        self._by_file = by_file
        self._withdrawn: set[str] = set()
        if meter_list is not None:
            self.meters.read(meter_list, spellings.encoding)

    @property
    def parts(self) -> list[Values]:
        """The values of all sheets that have any."""
        return [part for sheet in self.understood for part in sheet.parts if len(part.value)]

    def _options(self) -> SheetOptions:
        """Return the listed tags help to find the header."""
        spellings = self.spellings
        chosen = {role: as_list(names) for role, names in spellings.columns.items()}
        names = {str(name) for of_role in chosen.values() for name in of_role}
        labels = {str(name) for role in ("tag", "quality") for name in chosen.get(role, ())}

        def is_tag(name: str) -> bool:
            return self.meters.is_given and self.meters.of_tag(name) >= 0

        def is_text(name: str) -> bool:
            is_label = role_of(name) not in (None, "value", "std_dev") or name in labels
            return is_label and not is_tag(name)

        return SheetOptions(
            is_known=lambda name: role_of(name) is not None or name in names or is_tag(name),
            is_text=is_text,
            encoding=spellings.encoding,
            separator=spellings.separator,
            header=spellings.header,
            decimal=spellings.decimal,
            room=self._room,
        )

    def _layout_of(self, sheet: Sheet) -> SheetLayout | None:
        if sheet.cells.empty:
            return None
        guess = Guess(sheet, self.spellings)
        if self.meters.is_given:
            return guess.by_the_list(self.meters)
        return guess.by_its_rows() or (
            guess.by_itself(self._by_file) if self.meters.takes_any else None
        )

    def _why_not(self, sheet: Sheet) -> str:
        if self.meters.is_given or self.meters.takes_any or sheet.cells.empty:
            return not_understood(sheet, self.meters.tags if self.meters.is_given else None)
        return (
            f"{sheet.name} has the columns {quoted(sheet.header, 8)}. Pass the list of meters, or "
            "add value, element_type, element, quantity and unit"
        )

    def _read_sheets(self, source: Source) -> Iterator[str | None]:
        """Yield for each sheet the reason why it is not understood, or None."""
        for sheet in read_sheets(source, self._options(), self.notes.remarks):
            self._withdrawn |= sheet.withdrawn
            if (layout := self._layout_of(sheet)) is None:
                yield None if sheet.withdrawn else self._why_not(sheet)
                continue
            require_room(sheet.name, len(sheet.cells) * len(layout.values), self._room)
            parts = SheetReader(sheet, layout, self.meters, self.spellings, self.notes).read()
            parts = [
                at_the_ends(part, self.meters.meters, self.spellings, self.notes) for part in parts
            ]
            self.understood.append(Understood(sheet, layout, parts))
            self._room -= sum(len(part.value) for part in parts)
            yield None

    def read(self, readings: Source | Iterable[Source]) -> None:
        """Take in these files. One in which no sheet is understood is a problem."""
        are_several = isinstance(readings, Iterable) and not isinstance(
            readings, str | pd.DataFrame
        )
        sources: Any = readings if are_several else [readings]
        for source in sources:
            try:
                outcomes = list(self._read_sheets(source))
            except TooManyError:
                raise
            except InputError as error:
                self.notes.problems += error.problems
                continue
            except MemoryError:
                raise InputError(
                    f"{source} does not fit into the memory: read it in parts"
                ) from None
            reasons = [reason for reason in outcomes if reason]
            if None in outcomes:
                self.notes.remarks += reasons
            elif self.meters.meters or not self.meters.is_given:  # else the list is the cause
                self.notes.problems += reasons or [f"{source} is empty"]
        self._apply_trade_rules()

    def _apply_trade_rules(self) -> None:
        """Let later files withdraw or replace the values of earlier ones, as their format says."""
        in_trade = [each for each in self.understood if each.sheet.trade_format]
        is_void = void_rows([each.sheet for each in in_trade], self._withdrawn, self.notes)
        for each, void in zip(in_trade, is_void):
            each.parts[:] = [part.take(~void[part.row]) for part in each.parts]
        settle_channels([part for each in in_trade for part in each.parts], self.meters, self.notes)

    def problems(self) -> list[str]:
        """Return the problems, each once and up to a limit."""
        problems = list(dict.fromkeys(self.notes.problems))
        more = len(problems) - _MOST_PROBLEMS
        return [*problems[:_MOST_PROBLEMS], f"and {more} more"] if more > 0 else problems

    def raise_problems(self) -> None:
        """Raise one `InputError` with all problems, if there are any."""
        if problems := self.problems():
            raise InputError(*problems)

    @property
    def skipped(self) -> dict[str, int]:
        """The number of values that were left out, by reason."""
        return {reason: int(count) for reason, count in self.notes.skipped.items() if count}

    def sentences(self) -> list[str]:
        """Return sentences on all that was left out or assumed."""
        sentences = list(dict.fromkeys(self.notes.remarks))
        if self.skipped:
            counts = ", ".join(f"{count} {reason}" for reason, count in self.skipped.items())
            sentences.insert(0, f"skipped {counts}")
        if count := self.meters.without_accuracy:
            sentences.append(f"{count} meters have no accuracy, and get the default")
        return sentences


def read_exports(
    net: Net, readings: Source | Iterable[Source], meter_list: Source | None, spellings: Spellings
) -> pd.DataFrame:
    """Read the exports into the long table that `read_measurements` returns."""
    exports = Exports(net, meter_list, spellings)
    exports.read(readings)
    exports.raise_problems()
    table = pd.DataFrame()
    if exports.parts:
        series = by_meter(net, exports.parts, exports.meters.meters, spellings, exports.notes)
        exports.raise_problems()
        table = long_table(series, spellings, exports.notes)
    if table.empty:
        raise InputError(". ".join(["there is no reading", *exports.sentences()]))
    warn_of(exports.sentences())
    table.attrs["skipped"] = exports.skipped
    return table
