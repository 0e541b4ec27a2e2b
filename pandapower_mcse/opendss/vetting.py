"""Decides which properties and options of a script the engine may see.

OpenDSS accepts a property by any abbreviation, or by its position alone. So each is passed on under
its full name, and only if properties.txt lists it. A dangerous name is left out in every class, so
the engine is safe even where it takes another element for the active one than we do.
"""

import re
from collections.abc import Callable, Iterator
from functools import cache
from importlib.resources import files

from ..errors import InputError, warn
from .syntax import Parameter, full_name, unquoted

_OPTIONS = "set"  # in properties.txt
# Each names a shared library, whose code the engine would run.
_USER_MODELS = {"usermodel", "shaftmodel", "dynadll"}
_UNWANTED_PROPERTIES = {
    *("userdata", "shaftdata", "dynadata", "dynamiceq", "dynout"),  # these serve the user's models
    *("debugtrace", "phasevoltagereport"),  # these write files
}
_UNWANTED_OPTIONS = {
    *("recorder", "casename", "demandinterval", "diverbose", "tracecontrol", "log", "querylog"),
    *("overloadreport", "voltexceptionreport", "registryupdate"),  # these all write
    *("editor", "showexport", "showreports", "dssvisualizationtool"),  # these start programs
    *("parallel", "activeactor", "cpu"),  # these start threads
}
# The first letters of the choices that are kept. The other actions save to files or reduce the
# circuit, and the modes of harmonics and AutoAdd write files.
_HARMLESS_ACTIONS = tuple("acnopt")
_HARMLESS_MODES = tuple("dflmpsty")
# The value of the property `model` that asks for the user's, and that for constant power.
_NUMBER_OF_USER_MODEL = {"generator": "6", "pvsystem": "3", "storage": "3"}
_CONSTANT_POWER = "1"
# The engine reduces and adds by commands that it builds from buses' names, past this vetting.
NOT_REDUCED = "the script's Reduce is not run, so the net keeps all its buses"
_NOT_ADDED = "the script's AutoAdd is not run, so it adds no generator or capacitor"


@cache
def judged_properties() -> dict[str, list[str]]:
    """Return the properties of each class in the engine's order, all in lower case."""
    text = files(__package__).joinpath("properties.txt").read_text("ascii").lower()
    classes = map(str.split, re.split(r"\n(?=\S)", text))
    return {name: properties for name, *properties in classes if name != "#"}


@cache
def _position(word: str, kind: str) -> int | None:
    names = judged_properties()[kind]
    name = full_name(word, names)
    return None if name is None else names.index(name)


class Vetting:
    """Follows a script's commands, and returns the parameters that are safe.

    Attributes:
        with_user_model: The elements so far whose user model was left out.
    """

    def __init__(self, resolved: Callable[[str], str]) -> None:
        """`resolved` returns a value without its quotes, and with any variable replaced."""
        self.with_user_model: set[str] = set()
        self._resolved = resolved
        self._kind = ""  # the active class
        self._name = ""  # the active element's
        self._dynamic_variables: set[str] = set()

    def activate(self, token: str) -> None:
        """Note the element that a command names, as "class.name" or within the active class."""
        kind, dot, name = self._resolved(token).lower().partition(".")
        self._kind = kind if dot else self._kind
        self._name = name if dot else kind

    def _named(self, parameters: list[Parameter], kind: str, last: int = -1) -> Iterator[Parameter]:
        """Give each parameter its full name. An unnamed one is the next in the class's order."""
        names = judged_properties()[kind]
        for word, value in parameters:
            position = _position(word, kind) if word else last + 1
            if position is not None and position < len(names):
                last = position
                yield Parameter(names[position], value)
            elif word.lower() not in self._dynamic_variables:
                unknown = (word or value)[:40]
                raise InputError(
                    f"the option {unknown!r} is unknown"
                    if kind == _OPTIONS
                    else f"{kind}.{self._name} has no property for {unknown!r}"
                )

    def properties(self, parameters: list[Parameter]) -> Iterator[Parameter]:
        """Yield the parameters that the active element may be given."""
        if self._kind == "circuit":  # what follows a new circuit's name describes its source
            self.activate("vsource.source")
            named = self._named(parameters, "vsource", last=0)
        elif self._kind != _OPTIONS and self._kind in judged_properties():
            named = self._named(parameters, self._kind)
        else:
            raise InputError(f"the class {self._kind[:40]!r} is unknown")
        for name, value in named:
            if vetted := self._property_value(name, value):
                yield Parameter(name, vetted)

    def _property_value(self, name: str, value: str) -> str | None:
        """Return the value that the engine is given for a property, or None if that is left out."""
        if name == "action":
            action = self._resolved(value).lower()
            if self._kind == "energymeter" and action.startswith("r"):
                warn(NOT_REDUCED)
            return action if action.isalpha() and action.startswith(_HARMLESS_ACTIONS) else None
        if name == "varnames":
            self._dynamic_variables |= set(re.findall(r"\w+", unquoted(value).lower()))
        if name == "model" and self._resolved(value) == _NUMBER_OF_USER_MODEL.get(self._kind):
            self.with_user_model.add(f"{self._kind}.{self._name}")
            return _CONSTANT_POWER
        if name in _USER_MODELS:
            self.with_user_model.add(f"{self._kind}.{self._name}")
            return None
        return None if name in _UNWANTED_PROPERTIES else value

    def options(self, parameters: list[Parameter]) -> Iterator[Parameter]:
        """Yield the parameters of Set or Solve that may be passed on."""
        for name, value in self._named(parameters, _OPTIONS):
            if name in ("type", "class"):
                self._kind = self._resolved(value).lower()
            elif name in ("element", "object"):
                self.activate(value)
            if name == "mode":
                mode = self._resolved(value).lower()
                if mode.startswith("a"):
                    warn(_NOT_ADDED)
                if mode.isalnum() and mode.startswith(_HARMLESS_MODES):
                    yield Parameter(name, mode)
            elif name not in _UNWANTED_OPTIONS:
                yield Parameter(name, value)
