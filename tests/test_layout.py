"""The package is laid out as docs/architecture.md says."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "pandapower_mcse"
BELOW_ANALYSIS = {"estimation", "completion", "prior", "grid"}
MAY_IMPORT = {
    "api": {"readers", "results", "analysis", *BELOW_ANALYSIS},
    "readers": {"grid", "prior"},
    "results": {"analysis", "grid"},
    "analysis": BELOW_ANALYSIS,
    "estimation": {"completion", "prior", "grid"},
    "completion": {"grid"},
    "prior": set(),
    "grid": set(),
    "linalg": set(),
}
LIBRARIES = {"pandas": {"api", "readers", "results"}, "pandapower": {"api", "readers"}}


def test_the_top_level_holds_the_rooms_and_the_public_modules():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(MAY_IMPORT)
    public = {"__init__", "__main__", "errors", "networks", "simulation", "plotting"}
    assert {path.stem for path in PACKAGE.glob("*.py")} <= public


@pytest.mark.parametrize("room", MAY_IMPORT)
def test_imports_point_one_way(room):
    for path in (PACKAGE / room).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                assert node.module.split(".")[0] in {*MAY_IMPORT[room], "linalg", "errors"}, path
            elif isinstance(node, ast.Import | ast.ImportFrom):
                library = re.match(r"\w+ ([\w]*)", ast.unparse(node))[1]
                assert room in LIBRARIES.get(library, {room}), path


@pytest.mark.parametrize("room", ["analysis", "estimation", "completion", "prior", "linalg"])
def test_the_mathematics_knows_no_net_and_no_voltage_by_bus(room):
    for path in (PACKAGE / room).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            assert getattr(node, "id", getattr(node, "attr", "")) not in ("net", "bus_node"), path
