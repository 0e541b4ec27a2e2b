"""The manual's code runs."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

import pandapower_mcse

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("tutorials/*.ipynb"))


def _code(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if _code(page)], ids=lambda page: page.name
)
def test_the_code_of_a_page_runs(page):
    names = {}
    for block in _code(page):
        exec(block, names)
    voltages = names["net"].get("res_bus_3ph_est", names["net"].res_bus_est).filter(like="vm_")
    of_phases = voltages.drop(columns="vm_n_pu", errors="ignore")
    assert of_phases.size and (of_phases - 1).abs().max(axis=None) < 0.15


def test_links_lead_somewhere_and_every_public_name_is_documented():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
    api = (ROOT / "docs/api.md").read_text("utf-8")
    modules = [getattr(pandapower_mcse, name) for name in ("networks", "simulation", "plotting")]
    names = [f"{one.__name__.split('.')[-1]}.{name}" for one in modules for name in one.__all__]
    names += pandapower_mcse.__all__
    missing = [name for name in names if f"::: pandapower_mcse.{name}\n" not in api]
    assert missing == []


@pytest.mark.slow
def test_the_quickstart(tmp_path):
    command = [sys.executable, ROOT / "tutorials/quickstart.py"]
    output = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert "WLS refuses" in output
    assert float(re.search(r"error ([\d.]+) %", output)[1]) < 0.42


def _pictures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    return sum("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_runs_and_is_stored_with_its_pictures(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    fresh = runpy.run_path(ROOT / "tutorials/execute.py")["executed"](path)
    stored = nbformat.read(path, as_version=4)
    assert _pictures(stored) == _pictures(fresh) > 0
    assert not re.search(r"site-packages|/(home|tmp|root|Users)/\w+[/.]", str(stored))
