"""Splits a script into statements and parameters, where OpenDSS's own parser does."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..errors import InputError

_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_EMPTY = {"", *map("".join, _QUOTES.items())}
_QUOTED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_PLAIN = r"(?:[^ \t,=!/]+|/(?!/))*"
_PARAMETER = re.compile(
    rf"({_QUOTED}|{_PLAIN})[ \t]*(?:=[ \t]*(?:({_QUOTED})|({_PLAIN})[ \t]*))?[,=]?[ \t]*"
)


class Parameter(NamedTuple):
    """A value as it is written, with its quotes, and the name before it if it has one."""

    name: str
    value: str

    def __str__(self) -> str:
        return f"{self.name}={self.value}" if self.name else self.value


def unquoted(token: str) -> str:
    """Return a name or value without its quotes or brackets."""
    closing = _QUOTES.get(token[:1])
    return token[1:].removesuffix(closing).strip() if closing else token


def in_quotes(text: str) -> str:
    """Return this text as one token, between marks that it cannot close itself."""
    for opening, closing in _QUOTES.items():
        if closing not in text:
            return opening + text + closing
    raise InputError(f"OpenDSS cannot read a name with all kinds of quotes and brackets: {text}")


def full_name(word: str, names: Sequence[str]) -> str | None:
    """Return the name that a word stands for: itself, or else the first that begins with it."""
    word = unquoted(word).lower()
    return word if word in names else next((name for name in names if name.startswith(word)), None)


def _parameters(line: str) -> Iterator[Parameter]:
    """Split a line's parameters. The engine stops at a comment, and at the first empty value."""
    for match in _PARAMETER.finditer(line):
        value = match[2] or match[3]
        parameter = Parameter("", match[1]) if value is None else Parameter(match[1], value)
        if parameter.value in _EMPTY:
            return
        yield parameter


def statements(text: str) -> Iterator[tuple[int, list[Parameter]]]:
    """Yield the number and the parameters of each line that has any. The first is its command."""
    is_in_comment = False
    # Some editors leave a NUL or an end-of-file mark, which OpenDSS accepts.
    for number, line in enumerate(re.sub("[\0\x1a]", " ", text).split("\n"), 1):
        line = line.strip()
        is_in_comment |= line.startswith("/*")
        if is_in_comment:
            is_in_comment = "*/" not in line
        elif parameters := list(_parameters(f"~ {line[1:]}" if line.startswith("~") else line)):
            yield number, parameters
