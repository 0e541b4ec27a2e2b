"""Every public function has a full docstring, and its example gives what it shows."""

import ast
import doctest
import inspect
import re
from collections import Counter
from functools import cached_property
from pathlib import Path

import pytest

import pandapower_mcse as mcse

MODULES = mcse, mcse.networks, mcse.simulation, mcse.plotting
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]
CLASSES = list(filter(inspect.isclass, PUBLIC))
MEMBERS = [
    member for cls in CLASSES for name, member in vars(cls).items() if not name.startswith("_")
]
FUNCTIONS = [*filter(inspect.isfunction, PUBLIC + MEMBERS), mcse.Estimator]


def _name(function):
    return function.__qualname__


@pytest.mark.parametrize("function", FUNCTIONS, ids=_name)
def test_each_argument_and_the_result_are_described(function):
    text = inspect.getdoc(function)
    signature = inspect.signature(function)
    described = re.findall(r"^    \**(\w+): ", text.partition("Args:")[2], re.M)
    arguments = [name for name in signature.parameters if name != "self"]
    assert described[: len(arguments)] == arguments
    assert ("Returns:" in text) == (signature.return_annotation is not None)


@pytest.mark.parametrize("function", FUNCTIONS, ids=_name)
def test_the_example_gives_what_it_shows(function):
    example = doctest.DocTestParser().get_doctest(function.__doc__, {}, _name(function), None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0 and failed == 0


def test_each_public_class_and_attribute_is_described():
    properties = [member for member in MEMBERS if isinstance(member, property | cached_property)]
    assert len(properties) > 25
    assert [thing for thing in CLASSES + properties if len(inspect.getdoc(thing) or "") < 30] == []


def _definitions():
    for path in Path(mcse.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                yield node, f"{path.name}:{node.lineno}"


def test_no_docstring_opens_with_a_pronoun_or_a_fragment():
    opening = re.compile(r"(Those|That|These|They|It|Its|Of|By|What|The same|Arrays are)\b")
    vague = [
        where for node, where in _definitions() if opening.match(ast.get_docstring(node) or "")
    ]
    assert vague == []


def test_no_two_classes_share_a_name():
    names = (node.name.lstrip("_") for node, _ in _definitions() if isinstance(node, ast.ClassDef))
    assert [name for name, count in Counter(names).items() if count > 1] == []
