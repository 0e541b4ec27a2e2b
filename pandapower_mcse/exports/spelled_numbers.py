"""Numbers as exports spell them: either decimal mark, thousands set apart, and status words."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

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
_NUMBER_LIKE = re.compile(r"[-+(<>~=$€ .,]*\d")
_OTHER = {".": ",", ",": "."}
_LARGEST = 1e15  # beyond it, a value is a system's mark for none


def _tidy(cell: str) -> str:
    word = _SPACED.sub(
        "", cell.strip().lstrip("'").lower().replace("\u2212", "-").replace("–", "-")
    )
    return f"-{word[:-1]}" if word.endswith("-") and word[0].isdigit() else word


def is_word(cell: str) -> bool:
    """Such as "I/O Timeout". What starts like a number and is none is a fault instead."""
    return bool(cell.strip()) and not _NUMBER_LIKE.match(_tidy(cell))


def marks_shown(cells: Iterable[str]) -> tuple[set[str], str | None]:
    """The decimal marks that these cells prove, and one cell that could have either."""
    shown, ambiguous = set(), None
    for word in map(_tidy, cells):
        for mark, other in _OTHER.items():
            grouped, decimal = _GROUPED[mark].fullmatch(word), _AS_DECIMAL[mark].fullmatch(word)
            if grouped and decimal:
                ambiguous = word
            elif grouped or (decimal and len(word) > 1):
                shown.add(other if grouped else mark)
    return shown, ambiguous


def number(cell: str, mark: str) -> float:
    """NaN if it is none. `mark` decides only where the cell itself does not."""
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
    value: Floats  # NaN where there is none
    word: Bools  # a status in its place
    faulty: Bools
    ambiguous: Bools


def read_numbers(cells: Any, mark: str | None, usual: str | None, settled: bool = False) -> Numbers:
    """`mark` is what other cells of the file have shown, or the user has `settled`; `usual` is what
    holds if nothing shows it."""
    none = np.zeros(len(cells), bool)
    if cells.dtype.kind in "fiu":
        value = np.asarray(cells, float)
        word = np.abs(value) > _LARGEST
        return Numbers(np.where(word, np.nan, value) if word.any() else value, word, none, none)
    code, distinct = pd.factorize(cells)
    texts = {
        i: str(c)
        for i, c in enumerate(distinct)
        if isinstance(c, bool | np.bool_) or not isinstance(c, Real)
    }
    value = np.array(
        [np.nan if i in texts else c for i, c in enumerate(distinct)] + [np.nan], float
    )
    shown = marks_shown(texts.values())[0] | ({mark} if mark else set())
    mark = mark if settled else shown.pop() if len(shown) == 1 else None if shown else usual
    word, faulty, ambiguous = np.zeros((3, len(value)), bool)
    for i, cell in texts.items():
        value[i], word[i] = number(cell, mark or "."), is_word(cell)
        faulty[i] = np.isnan(value[i]) and not word[i] and bool(cell.strip())
        ambiguous[i] = mark is None and marks_shown([cell])[1] is not None
    word |= np.abs(value) > _LARGEST
    return Numbers(np.where(word, np.nan, value)[code], word[code], faulty[code], ambiguous[code])
