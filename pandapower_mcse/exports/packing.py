"""Files as they are packed: plain, gzipped, or as the members of a zip archive."""

import gzip
import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple, TextIO

from ..decoding import as_text
from ..errors import InputError

MOST_BYTES = 4 * 2**30  # of a file, unpacked
MOST_IN_MEMORY = 2**29  # of one that is not read in pieces
_DEEPEST = 3  # archives in archives
_PIECE = 2**24


class File(NamedTuple):
    """A file that has been unpacked, if it was in an archive."""

    name: str  # for messages
    stem: str  # without its folder and endings, as a tag may have it
    open: Callable[[], IO[bytes]]
    size: int | None  # in bytes, if that is known without unpacking it

    def start(self, count: int = 2000) -> bytes:
        """Return the file's first `count` bytes."""
        with self.open() as stream:
            return stream.read(count)

    def open_text(self, encoding: str) -> AbstractContextManager[TextIO]:
        """Open the file as a stream of text."""
        return as_text(self.open(), encoding)

    def pieces(self) -> Iterator[bytes]:
        """Yield all the file's bytes in pieces, unless it is too large."""
        total = 0
        with self.open() as stream:
            while piece := stream.read(_PIECE):
                total += len(piece)
                require_size(self.name, total, MOST_BYTES)
                yield piece

    def whole(self) -> bytes:
        """Return all the file's bytes at once, for a library that needs them so."""
        require_size(self.name, self.size or 0, MOST_IN_MEMORY)
        content = self.start(MOST_IN_MEMORY + 1 if self.size is None else self.size + 1)
        require_size(self.name, len(content), MOST_IN_MEMORY)
        return content


def require_size(name: str, size: int, most: int) -> None:
    """Raise an `InputError` if a file has more bytes than the most."""
    if size > most:
        raise InputError(f"{name} is over the limit of {most >> 20} MiB, unpacked: split it")


def file_at(path: Path) -> File:
    """Return the file at this path, without unpacking it."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    return File(str(path), _stem(path.name), lambda: path.open("rb"), path.stat().st_size)


def _stem(name: str) -> str:
    return PurePosixPath(name.removesuffix(".gz").removesuffix(".GZ")).stem


class _Gunzipped(gzip.GzipFile):
    """A gzip stream that also closes the file that it reads from."""

    def __init__(self, packed: File) -> None:
        self._packed = packed.open()
        super().__init__(fileobj=self._packed, mode="rb")

    def close(self) -> None:
        super().close()
        self._packed.close()


def _is_clutter(member: zipfile.ZipInfo) -> bool:
    parts = PurePosixPath(member.filename).parts
    return member.is_dir() or any(part.startswith((".", "__MACOSX")) for part in parts)


def unpacked(file: File, depth: int = 0) -> Iterator[File]:
    """Yield the file itself, or the files in it. Each can be opened until the next is asked for."""
    require_size(file.name, file.size or 0, MOST_BYTES)
    if depth > _DEEPEST:
        raise InputError(f"{file.name} is packed too many times over: unpack it")
    start = file.start(4)
    if start.startswith(b"\x1f\x8b"):
        gunzipped: Any = partial(_Gunzipped, file)
        yield from unpacked(file._replace(open=gunzipped, size=None), depth + 1)
    elif start == b"PK\3\4":
        yield from _members(file, depth)
    else:
        yield file


def _members(file: File, depth: int) -> Iterator[File]:
    with (
        io.BytesIO(file.whole()) if depth else file.open() as stream,
        zipfile.ZipFile(stream) as archive,
    ):
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):  # an office's document
            yield file
            return
        members = [member for member in archive.infolist() if not _is_clutter(member)]
        require_size(file.name, sum(member.file_size for member in members), MOST_BYTES)
        for member in members:
            name = f"{file.name}, {member.filename}"
            if member.flag_bits & 1:
                raise InputError(f"{name} is encrypted: unpack it")
            inner = File(
                name, _stem(member.filename), partial(archive.open, member), member.file_size
            )
            yield from unpacked(inner, depth + 1)
