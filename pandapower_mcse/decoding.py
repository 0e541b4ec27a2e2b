"""The one place where the bytes of a user's file become text."""

import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, TextIO

import charset_normalizer

from .errors import InputError

# Latin-1 stands for Windows-1252 in a file that has one of the five bytes which that lacks.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1", "utf_16_le", "utf_16_be"]
_PIECE = 2**14  # bytes
_SAMPLE = 2**20  # bytes
_MOST_PIECES = 2**18  # which make 4 GiB, the most that any reader accepts


def require_encoding(encoding: str | None) -> None:
    """Raise an `InputError` unless the option `encoding` is None or names an encoding of text."""
    try:
        io.TextIOWrapper(io.BytesIO(), encoding or "utf-8")
    except (LookupError, TypeError, ValueError):
        raise InputError(f"encoding={encoding!r} is unknown") from None


def _pieces(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield a file in pieces that do not end inside a character."""
    for _ in range(_MOST_PIECES):
        piece = stream.read(_PIECE)
        while not piece[-4:].isascii() and len(piece) < 2 * _PIECE and (more := stream.read(4)):
            piece += more
        if not piece:
            return
        yield piece


def _sample(stream: IO[bytes]) -> bytes:
    """Return a file's start, and its pieces that are not ASCII, wherever they lie."""
    pieces = _pieces(stream)
    sample = next(pieces, b"")
    for piece in pieces:
        if not piece.isascii():
            sample += piece
        if len(sample) > _SAMPLE:
            break
    return sample


def _rank(match: charset_normalizer.CharsetMatch) -> tuple[float, int]:
    """Rank a guess of the encoding for mostly ASCII data.

    The library's own ranking is for prose.
    """
    text = str(match)[:_PIECE]
    share_of_others = len(re.sub(r"[\t-~]+", "", text)) / max(len(text), 1)
    return share_of_others, _ENCODINGS.index(match.encoding)


def encoding_of(stream: IO[bytes]) -> str:
    """Read a file, and return the encoding that suits it among those that the manual names."""
    matches = charset_normalizer.from_bytes(
        _sample(stream),
        cp_isolation=_ENCODINGS,
        preemptive_behaviour=False,
        # No encoding is ruled out because its text looks like no language.
        threshold=math.inf,
        language_threshold=math.inf,
    )
    return min(matches, key=_rank).encoding


@contextmanager
def as_text(stream: IO[bytes], encoding: str) -> Iterator[TextIO]:
    """Yield the stream's text, without a byte-order mark and with "\\n" for any end of a line."""
    with io.TextIOWrapper(stream, encoding) as text:
        if text.read(1) != "\ufeff":
            text.seek(0)
        yield text


def decoded(content: bytes, encoding: str | None, name: str) -> str:
    """Return the whole text of the file of this name, as `as_text` gives it."""
    try:
        with as_text(io.BytesIO(content), encoding or encoding_of(io.BytesIO(content))) as text:
            return text.read()
    except UnicodeError as error:
        raise wrong_encoding(name, error) from error


def wrong_encoding(name: str, error: UnicodeError) -> InputError:
    """Return the error for a file whose bytes could not be decoded."""
    return InputError(f"{name} is not in the expected encoding ({error}): pass encoding")
