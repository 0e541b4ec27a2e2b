"""Runs a .dss script line by line, as far as it builds and solves a circuit.

The engine never sees a command that reports, saves or starts anything. Files are found here, so
that scripts from Windows work whatever their slashes and their case.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from ..decoding import decoded
from ..errors import InputError, listing, warn
from .engine import Engine
from .syntax import Parameter, full_name, in_quotes, statements, unquoted
from .vetting import NOT_REDUCED, Vetting

_MOST_BYTES = 2**28  # of all files of one script
_MOST_FILES = 20_000
_EDITING = {"new", "edit", "batchedit"}
_CONTINUING = {"more", "m", "~"}
_SELECTING = {"select", "enable", "disable", "open", "close"}
_ON_OPTIONS = {"set", "solve"}
_OF_COORDINATES = {"buscoords", "latlongcoords"}
# Reconductor and Remove pass properties on unvetted, but only to lines and loads.
_HARMLESS = {
    *_SELECTING,
    *("clear", "clearall", "calcvoltagebases", "setkvbase", "setloadandgenkv", "setbusxy"),
    *("interpolate", "rotate", "makebuslist", "reprocessbuses", "buildy", "init"),
    *("allocateloads", "reconductor", "remove", "makeposseq", "sample", "var"),
}
_WARNINGS = {"doscmd": "the script's DOScmd is not run", "reduce": NOT_REDUCED}
_FILE_OF_ARRAY = re.compile(r"""(\w*file\s*=\s*)("[^"]*"|'[^']*'|\([^)]*\)|[^\s,]+)""", re.I)
_FREQUENCY = re.compile(r"^set .*\bdefaultbasefrequency=([\d.]+)")


class _Line(NamedTuple):
    place: str  # its file and number
    command: str  # as the engine gets it


def _joined(command: str, parameters: Iterable[Parameter]) -> str:
    return " ".join([command, *map(str, parameters)])


def _located(folder: Path, name: str) -> Path:
    """Return the path that this name means on Windows if there is one,
    and else the name as spelled.
    """
    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        alike = () if (path / part).exists() or not path.is_dir() else sorted(path.iterdir())
        path = next((other for other in alike if other.name.lower() == part.lower()), path / part)
    return path


class _Script:
    """Follows a script through its files."""

    def __init__(self, engine: Engine, master: Path, encoding: str | None) -> None:
        executive = engine.Executive
        self.vetting = Vetting(self._resolved)
        self._commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
        self._encoding = encoding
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
        text = decoded(path.read_bytes(), self._encoding, path.name)
        if "\0" in text and re.search("[\1-\7]", text):
            raise InputError(f"{path.name} is no text file")
        return text

    def _resolved(self, value: str) -> str:
        """Return a value without its quotes, and with the variable at its start replaced."""
        variable, dot, rest = unquoted(value).partition(".")
        return self._variables.get(variable.lower(), variable) + dot + rest

    def _path(self, value: str) -> Path:
        return _located(self._folder, self._resolved(value))

    def _file(self, value: str) -> Path:
        for path in self._path(value), self._path(f"{unquoted(value)}.dss"):
            if path.is_file():
                return path.resolve()
        raise InputError(f"there is no file {unquoted(value)!r}")

    def _with_path(self, parameter: Parameter) -> Parameter:
        """Give the file that a property or an array names by its absolute path."""
        name, value = parameter
        if name.endswith("file"):
            return Parameter(name, in_quotes(str(self._file(value))))
        if "=" in value and (match := _FILE_OF_ARRAY.match(unquoted(value))):
            array = match[1] + in_quotes(str(self._file(match[2]))) + match.string[match.end() :]
            return Parameter(name, in_quotes(array))
        return parameter

    def _properties(self, parameters: list[Parameter]) -> list[Parameter]:
        return list(map(self._with_path, self.vetting.properties(parameters)))

    def _options(self, parameters: list[Parameter]) -> Iterator[Parameter]:
        for option in self.vetting.options(parameters):
            if option.name == "datapath":
                self._folder = self._path(option.value)
            else:
                yield self._with_path(option)

    def _commands_for(self, name: str, parameters: list[Parameter]) -> Iterator[str]:
        """Yield what the engine is given for one command of the script, which may be nothing."""
        first_value = parameters[0].value if parameters else ""
        if name in _EDITING | _SELECTING:
            self.vetting.activate(first_value)
        if name in _EDITING:
            yield _joined(name, [*parameters[:1], *self._properties(parameters[1:])])
        elif name in _CONTINUING:
            yield _joined(name, self._properties(parameters))
        elif name in _ON_OPTIONS:
            yield _joined(name, self._options(parameters))
        elif name in _OF_COORDINATES and self._path(first_value).is_file():
            yield "makebuslist"  # coordinates are lost for buses that are not listed yet
            yield f"{name} {in_quotes(str(self._path(first_value)))}"
        elif name in _OF_COORDINATES:
            warn(f"there is no file {unquoted(first_value)!r}, so its coordinates are left out")
        elif name == "cd":
            self._folder = self._path(first_value)
        elif name in _WARNINGS:
            warn(_WARNINGS[name])
        elif name in _HARMLESS:
            yield _joined(name, parameters)
        if name == "var":
            self._variables |= {
                key.lower(): self._resolved(text) for key, text in parameters if key
            }

    def _commands_for_property(self, first: Parameter, rest: list[Parameter]) -> Iterator[str]:
        """Return the commands for a line that begins with a property,
        as "load.mill.kw=5" or "kw=5" does.
        """
        element, _, name = unquoted(first.name).rpartition(".")
        if element:
            yield from self._commands_for("select", [Parameter("", in_quotes(element))])
        yield from self._commands_for("more", [Parameter(name, first.value), *rest])

    def _lines_of(self, parameters: list[Parameter], place: str) -> Iterator[_Line]:
        first, *rest = parameters
        if first.name:
            commands = self._commands_for_property(first, rest)
        elif (name := full_name(first.value, self._commands)) is None:
            raise InputError(f"the command {first.value[:40]!r} is unknown")
        elif name in ("redirect", "compile"):
            folder = self._folder
            yield from self.lines(self._file(rest[0].value if rest else ""))
            if name == "redirect":
                self._folder = folder
            return
        else:
            commands = self._commands_for(name, rest)
        yield from (_Line(place, command) for command in commands)

    def lines(self, path: Path) -> Iterator[_Line]:
        """Return a file's commands, with the commands of each file that it names in that place."""
        text = self._text(path)
        self._open.append(path)
        self._folder = path.parent
        for number, parameters in statements(text):
            place = f"{path.name}, line {number}"
            try:
                yield from self._lines_of(parameters, place)
            except (InputError, OSError) as error:
                raise InputError(f"{place}: {error}") from error
        self._open.pop()


def cause_of(error: Exception) -> str:
    """Return the engine's message on one line."""
    return " ".join(str(error.args[-1]).split())[:400]


def run_script(engine: Engine, master: Path, encoding: str | None) -> None:
    """Build the circuit of this file in the engine.

    Raises:
        InputError: With the file and the line at fault.
    """
    script = _Script(engine, master, encoding)
    lines = list(script.lines(master))
    if elements := sorted(script.vetting.with_user_model):
        warn(f"read without their user models, whose code is never run: {listing(elements)}")
    # Set only after `New Circuit`, the frequency would leave the source at 0 V.
    hertz = next((match[1] for line in lines if (match := _FREQUENCY.match(line.command))), "60")
    for place, command in _Line(master.name, f"set defaultbasefrequency={hertz}"), *lines:
        try:
            engine.Text.Command(command)
        except engine.DSSException as error:
            # A solution that is only short of iterations is tried again with more.
            if not (command.startswith("solve") and "max control iter" in cause_of(error).lower()):
                raise InputError(f"{place}: {cause_of(error)}") from error
