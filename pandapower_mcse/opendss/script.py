"""Runs a .dss script line by line, as far as it builds and solves a circuit.

The engine never sees a command that reports, saves or starts anything. Files are found here, so
that scripts from Windows work whatever their slashes and their case.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, warn
from .engine import Engine

_MOST_BYTES = 2**28  # of all files of one script
_MOST_FILES = 20_000
_ON_ELEMENTS = {"new", "edit", "more", "m", "~", "batchedit"}
_ON_OPTIONS = {"set", "solve"}
_OF_COORDINATES = {"buscoords", "latlongcoords"}
_HARMLESS = {
    *("select", "enable", "disable", "open", "close", "clear", "clearall", "calcvoltagebases"),
    *("setkvbase", "setloadandgenkv", "setbusxy", "interpolate", "rotate", "makebuslist"),
    *("reprocessbuses", "buildy", "init", "allocateloads", "reconductor", "remove", "reduce"),
    *("makeposseq", "sample", "var"),
}
# Options that make the engine write, or run beside us.
_UNWANTED_OPTIONS = {
    *("editor", "recorder", "casename", "demandinterval", "diverbose", "tracecontrol", "log"),
    *("querylog", "showexport", "showreports", "overloadreport", "voltexceptionreport"),
    *("parallel", "activeactor", "cpu", "adiakoptics"),
}
_VALUE = r"""(?:"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|[^\s,=]+)"""
_PARAMETER = re.compile(rf"(?:([^\s,=\"'(\[{{]+)\s*=\s*)?({_VALUE})")
_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"|'[^']*'|[^!/]|/(?!/))*""")
_DATA_FILE = re.compile(r"""\b(\w*file\s*=\s*)("[^"]*"|'[^']*'|\([^)]*\)|[^\s,)\]}"']+)""", re.I)
_WRITING = re.compile(r"""\b(?:act\w*\s*=\s*["']?[dsz]\w*["']?|deb\w*\s*=\s*\S+)""", re.I)
_FREQUENCY = re.compile(r"\bdefaultb\w*\s*=\s*([\d.]+)", re.I)


class _Line(NamedTuple):
    place: str  # its file and number
    command: str  # as the engine gets it


def _bare(value: str) -> str:
    return value[1:-1].strip() if value[:1] in ('"', "'", "(", "[", "{") else value


def _full_name(word: str, names: list[str]) -> str | None:
    """OpenDSS takes the first name that begins so."""
    word = word.lower()
    return word if word in names else next((name for name in names if name.startswith(word)), None)


def _located(folder: Path, name: str) -> Path:
    """The path that this name means on Windows, if there is one; else as it is spelled."""
    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        alike = () if (path / part).exists() or not path.is_dir() else sorted(path.iterdir())
        path = next((other for other in alike if other.name.lower() == part.lower()), path / part)
    return path


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines without their comments."""
    is_in_comment = False
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        is_in_comment |= line.lstrip().startswith("/*")
        if is_in_comment:
            is_in_comment = "*/" not in line
        elif (code := _BEFORE_COMMENT.match(line)) and code[0].strip(" \t\x1a"):
            yield number, code[0].strip()


class _Script:
    """Follows a script through its files."""

    def __init__(self, engine: Engine, master: Path) -> None:
        executive = engine.Executive
        self._commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
        self._options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions())]
        self._folder = master.parent
        self._open: list[Path] = []
        self._variables: dict[str, str] = {}
        self._bytes = 0
        self._files = 0

    def _text(self, path: Path) -> str:
        if path in self._open:
            raise InputError(f"{path.name} redirects to itself")
        self._bytes += path.stat().st_size
        self._files += 1
        if self._bytes > _MOST_BYTES or self._files > _MOST_FILES:
            raise InputError(f"over the limit of {_MOST_BYTES >> 20} MiB or {_MOST_FILES} files")
        raw = path.read_bytes()
        if raw[:2] in (b"\xff\xfe", b"\xfe\xff"):
            return raw.decode("utf-16", "replace")
        if b"\0" in raw:
            raise InputError(f"{path.name} is no text file")
        try:
            return raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            return raw.decode("cp1252", "replace")

    def _path(self, value: str) -> Path:
        name = _bare(value)
        return _located(self._folder, self._variables.get(name.lower(), name))

    def _file(self, value: str) -> Path:
        for path in self._path(value), self._path(f"{_bare(value)}.dss"):
            if path.is_file():
                return path.resolve()
        raise InputError(f"there is no file {_bare(value)!r}")

    def _of_elements(self, text: str) -> str:
        if re.search(r"\.\.[/\\]", _DATA_FILE.sub("", text)):
            raise InputError("a name must not contain '../'")

        def absolute(match: re.Match[str]) -> str:
            return f'{match[1]}"{self._file(match[2])}"'

        return _DATA_FILE.sub(absolute, _WRITING.sub("", text))

    def _of_options(self, text: str) -> str:
        """Each with its full name. One without a name is the next in OpenDSS's list."""
        kept = []
        position = -1
        for word, value in _PARAMETER.findall(text):
            name = _full_name(word, self._options) if word else self._options[position + 1]
            if name is None:
                raise InputError(f"the option {word!r} is unknown")
            position = self._options.index(name) % (len(self._options) - 1)
            if name == "datapath":
                self._folder = self._path(value)
            elif name not in _UNWANTED_OPTIONS:
                kept.append(f"{name}={value}")
        return " ".join(kept)

    def _command(self, name: str, rest: str, first_value: str) -> str:
        """What the engine is to get, if anything."""
        if name in _ON_ELEMENTS:
            return f"{name} {self._of_elements(rest)}"
        if name in _ON_OPTIONS:
            return f"{name} {self._of_options(rest)}"
        if name in _OF_COORDINATES:
            if self._path(first_value).is_file():
                return f'{name} "{self._path(first_value)}"'
            warn(f"there is no file {_bare(first_value)!r}, so its coordinates are left out")
        elif name == "cd":
            self._folder = self._path(first_value)
        elif name == "doscmd":
            warn("the script's DOScmd is not run")
        elif name == "var":
            self._variables |= {key.lower(): _bare(text) for key, text in _PARAMETER.findall(rest)}
        return f"{name} {rest}" if name in _HARMLESS else ""

    def _lines_of(self, statement: str, place: str) -> Iterator[_Line]:
        if re.match(r"[^\s=~]+\s*=", statement):  # sets a property
            yield _Line(place, self._of_elements(statement))
            return
        word, rest = re.split(r"(?<=^~)|[\s,]+|$", statement, maxsplit=1)
        name = _full_name(word, self._commands)
        if name is None:
            raise InputError(f"the command {word[:40]!r} is unknown")
        first_value = match[2] if (match := _PARAMETER.search(rest)) else ""
        if name in ("redirect", "compile"):
            folder = self._folder
            yield from self.lines(self._file(first_value))
            if name == "redirect":
                self._folder = folder
        elif command := self._command(name, rest, first_value):
            if name in _OF_COORDINATES:  # they are lost for buses that are not listed yet
                yield _Line(place, "makebuslist")
            yield _Line(place, command)

    def lines(self, path: Path) -> Iterator[_Line]:
        """The commands of a file, with those of the files that it names in their places."""
        text = self._text(path)
        self._open.append(path)
        self._folder = path.parent
        for number, statement in _statements(text):
            place = f"{path.name}, line {number}"
            try:
                yield from self._lines_of(statement, place)
            except (InputError, OSError) as error:
                raise InputError(f"{place}: {error}") from error
        self._open.pop()


def cause_of(error: Exception) -> str:
    """The engine's message on one line."""
    return " ".join(str(error.args[-1]).split())[:400]


def run_script(engine: Engine, master: Path) -> None:
    """Builds the circuit of this file in the engine.

    Raises:
        InputError: With the file and the line at fault.
    """
    lines = list(_Script(engine, master).lines(master))
    # Set only after `New Circuit`, the frequency would leave the source at 0 V.
    options = (line.command for line in lines if line.command.startswith("set "))
    hertz = next((match[1] for text in options if (match := _FREQUENCY.search(text))), "60")
    for place, command in _Line(master.name, f"set defaultbasefrequency={hertz}"), *lines:
        try:
            engine.Text.Command(command)
        except engine.DSSException as error:
            # A solution that is only short of iterations is tried again with more.
            if not (command.startswith("solve") and "max control iter" in cause_of(error).lower()):
                raise InputError(f"{place}: {cause_of(error)}") from error
