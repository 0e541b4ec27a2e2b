"""Numbers as exports spell them: either decimal mark, thousands set apart, and status words."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..linalg.arrays import Bools, Floats

_AS_DECIMAL = {
    mark: re.compile(rf"[+-]?((\d*|[1-9]\d{{0,2}}(\{other}\d{{3}})+)\{mark}\d*)(e[+-]?\d+)?")
    for mark, other in (".,", ",.")
}
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_WHOLE = re.compile(r"[+-]?\d+(e[+-]?\d+)?")
_SPACED = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}\b)")
_NUMBER_LIKE = re.compile(r"=|[-+(<>~$€ .,]*\d")
_OTHER = {".": ",", ",": "."}
_LARGEST = 1e15  # beyond it, a value is a system's mark for none


def _tidy(cell: str) -> str:
    word = _SPACED.sub(
        "", cell.strip().lstrip("'").lower().replace("\u2212", "-").replace("–", "-")
    )
    return f"-{word[:-1]}" if word.endswith("-") and word[0].isdigit() else word


def is_word(cell: str) -> bool:
    """Tell whether a cell is a status such as "I/O Timeout". A garbled number is no status."""
    return bool(cell.strip()) and not _NUMBER_LIKE.match(_tidy(cell))


class Marks(NamedTuple):
    """The evidence that some cells give of their decimal mark."""

    proved: set[str]
    is_ambiguous: bool  # whether one could have either, as 1,020 could

    @property
    def only(self) -> str | None:
        """The mark, if just one is proved."""
        return next(iter(self.proved)) if len(self.proved) == 1 else None


def marks_shown(cells: Iterable[str]) -> Marks:
    """Look at each cell for a point or comma that can only be for decimals, or for thousands."""
    proved = set()
    is_ambiguous = False
    for word in map(_tidy, cells):
        for mark, other in _OTHER.items():
            as_thousands = _GROUPED[mark].fullmatch(word)
            as_decimal = _AS_DECIMAL[mark].fullmatch(word)
            if as_thousands and as_decimal:
                is_ambiguous = True
            elif as_thousands:
                proved.add(other)
            elif as_decimal and len(word) > 1:
                proved.add(mark)
    return Marks(proved, is_ambiguous)


def number(cell: str, mark: str) -> float:
    """Return the cell's number, or NaN. `mark` decides only where the cell itself does not."""
    word = _tidy(cell)
    for decimal in mark, _OTHER[mark]:
        if (
            _WHOLE.fullmatch(word)
            or _GROUPED[_OTHER[decimal]].fullmatch(word)
            or _AS_DECIMAL[decimal].fullmatch(word)
        ):
            try:
                return float(word.replace(_OTHER[decimal], "").replace(decimal, "."))
            except ValueError:
                break
    return np.nan


class Numbers(NamedTuple):
    """A column, by cell."""

    value: Floats  # NaN where there is none
    word: Bools  # a status in its place
    faulty: Bools
    ambiguous: Bools
    percent: Bools  # whether the cell ends in that sign


def _decimal_mark(texts: Iterable[str], elsewhere: str | None, usual: str | None) -> str | None:
    """Return the decimal mark, or None if the cells contradict each other or nothing shows it."""
    marks = marks_shown(texts)
    if elsewhere:
        marks.proved.add(elsewhere)
    return marks.only if marks.proved else usual


def read_numbers(
    cells: pd.Series, mark: str | None, usual: str | None, is_settled: bool
) -> Numbers:
    """Read a column, each distinct cell once.

    `mark` is what other cells of the file have shown, or what the user has settled. `usual` is what
    holds if nothing shows it.
    """
    if cells.dtype.kind in "fiu":
        value = np.asarray(cells, float)
        word = np.abs(value) > _LARGEST
        none = np.zeros(len(cells), bool)
        return Numbers(
            np.where(word, np.nan, value) if word.any() else value, word, none, none, none
        )
    which, distinct = pd.factorize(cells)
    value = np.full(len(distinct) + 1, np.nan)  # the last is for blank cells
    texts = {}
    for i, cell in enumerate(distinct):
        if isinstance(cell, bool | np.bool_) or not isinstance(cell, Real):
            texts[i] = str(cell)
        else:
            value[i] = cell
    if not is_settled:
        mark = _decimal_mark(texts.values(), mark, usual)
    word, faulty, ambiguous, percent = np.zeros((4, len(value)), bool)
    for i, text in texts.items():
        cell = text.strip().removesuffix("%")
        percent[i] = cell != text.strip()
        value[i] = number(cell, mark or ".")
        word[i] = is_word(cell)
        faulty[i] = np.isnan(value[i]) and not word[i] and bool(cell.strip())
        ambiguous[i] = mark is None and marks_shown([cell]).is_ambiguous
    word |= np.abs(value) > _LARGEST
    percent &= ~word
    return Numbers(
        np.where(word, np.nan, value)[which],
        word[which],
        faulty[which],
        ambiguous[which],
        percent[which],
    )
