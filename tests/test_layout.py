"""The package is laid out as docs/architecture.md says, and written as it asks."""

import ast
import re
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "pandapower_mcse"
SOURCES = sorted(PACKAGE.rglob("*.py"))

CORE = {"analysis", "estimation", "completion", "prior", "grid", "linalg", "assumptions"}
EDGE = {"results", "readings", "nets"}
FEATURES = {
    *("report", "exports", "diagnosis", "validation"),
    *("series", "history", "operation", "opendss"),
}
BELOW_FEATURES = EDGE | CORE
MAY_IMPORT = {
    "cli": {"api", *FEATURES, *BELOW_FEATURES},
    "api": FEATURES | BELOW_FEATURES,
    "report": {"diagnosis", "validation", "series", "history", "operation", *BELOW_FEATURES},
    "diagnosis": {"series", "history", *BELOW_FEATURES},
    "validation": {"series", "history", *BELOW_FEATURES},
    "series": {"history", *BELOW_FEATURES},
    "history": BELOW_FEATURES,
    "operation": {"series", *BELOW_FEATURES},
    "opendss": {"nets", *CORE},
    "exports": BELOW_FEATURES,
    "results": {"readings", "nets", *CORE},
    "readings": {"nets", *CORE},
    "nets": CORE,
    "analysis": {"estimation", "completion", "prior", "grid", "linalg", "assumptions"},
    "estimation": {"completion", "prior", "grid", "linalg", "assumptions"},
    "completion": {"grid", "linalg"},
    "prior": {"linalg", "assumptions"},
    "grid": {"linalg", "assumptions"},
    "linalg": set(),
    "assumptions": set(),
}
SHARED = {"decoding", "errors", "files", "progress"}
PUBLIC_MODULES = {"__init__", "__main__", "networks", "simulation", "plotting"}


@cache
def _tree(path):
    return list(ast.walk(ast.parse(path.read_text("utf-8"))))


def _nodes(paths, kind):
    """Each node of this kind in these files, and where it stands."""
    for path in paths:
        for node in _tree(path):
            if isinstance(node, kind):
                yield node, f"{path.relative_to(PACKAGE).as_posix()}:{node.lineno}"


def _files_of(room):
    return sorted((PACKAGE / room).glob("*.py"))


def _libraries(room):
    """The absolute imports of a room, by their dotted names."""
    names = set()
    for node, _ in _nodes(_files_of(room), ast.Import | ast.ImportFrom):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif node.level == 0:
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return names


def test_the_top_level_holds_the_rooms_and_a_few_modules():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(MAY_IMPORT)
    assert {path.stem for path in PACKAGE.glob("*.py")} == PUBLIC_MODULES | SHARED


def test_every_room_has_its_tests_alongside():
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} == set(MAY_IMPORT)


def test_the_manual_names_only_files_that_exist():
    named = set()
    for page in ROOT.glob("docs/*.md"):
        named |= set(re.findall(r"`(\w+/\w+\.py)`", page.read_text("utf-8")))
    assert len(named) > 20
    assert {
        name for name in named if not ((PACKAGE / name).exists() or (ROOT / name).exists())
    } == set()


def test_the_version_is_the_same_everywhere():
    files = "pyproject.toml", "CITATION.cff", "pandapower_mcse/__init__.py", "CHANGELOG.md"
    pattern = re.compile(r'^(?:_*version_*\W+|## )([\d.]+)', re.M)
    assert len({pattern.search((ROOT / name).read_text("utf-8"))[1] for name in files}) == 1


def test_imports_point_one_way():
    for room, below in MAY_IMPORT.items():
        for node, where in _nodes(_files_of(room), ast.ImportFrom):
            if node.level == 2:
                assert node.module.split(".")[0] in below | SHARED, where


def test_the_core_knows_neither_pandas_nor_pandapower():
    for room in CORE:
        used = {name.split(".")[0] for name in _libraries(room)}
        assert not used & {"pandas", "pandapower"}, room


def test_only_nets_reaches_into_pandapower():
    for room in set(MAY_IMPORT) - {"nets"}:
        used = {name for name in _libraries(room) if name.split(".")[0] == "pandapower"}
        assert used <= {"pandapower.estimation.estimate"}, room


def test_the_mathematics_knows_no_net_and_no_voltage_by_bus():
    for room in CORE - {"grid"}:
        for node, where in _nodes(_files_of(room), ast.Name | ast.Attribute):
            name = node.id if isinstance(node, ast.Name) else node.attr
            assert name not in ("net", "bus_node"), where


def _assigns_several(node):
    """`a, b = x, y`, unless it is a swap."""
    sides = (node.targets[0], node.value)
    if not all(isinstance(side, ast.Tuple) for side in sides):
        return False
    left, right = (set(map(ast.unparse, side.elts)) for side in sides)
    return left != right


def test_a_line_assigns_one_thing():
    packed = [where for node, where in _nodes(SOURCES, ast.Assign) if _assigns_several(node)]
    assert packed == []


def test_names_say_what_a_thing_is():
    # The public modules keep the names that were released.
    private = [path for path in SOURCES if path.stem not in PUBLIC_MODULES]
    vague = [
        where
        for node, where in _nodes(private, ast.Name | ast.arg)
        if (node.id if isinstance(node, ast.Name) else node.arg) in ("own", "one", "found", "said")
    ]
    assert vague == []


def test_other_rooms_read_no_private_field_of_a_result():
    others = [path for path in SOURCES if path.parent.name not in ("results", "series")]
    reads = [
        where
        for node, where in _nodes(others, ast.Attribute)
        if node.attr.startswith("_") and ast.unparse(node.value) == "result"
    ]
    assert reads == []
