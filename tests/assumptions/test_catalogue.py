"""Each belief has a unit, is in the manual, and is in use."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

from pandapower_mcse.analysis.misplacement import misfit_at
from pandapower_mcse.assumptions import customers, sources

ROOT = Path(__file__).parents[2]
WRITER = runpy.run_path(ROOT / "docs/write_assumptions.py")


def test_the_manual_has_the_present_values():
    """If this fails, run `python docs/write_assumptions.py`."""
    assert WRITER["PAGE"].read_text("utf-8") == WRITER["page"]()


def test_a_belief_without_a_unit_is_refused():
    with pytest.raises(ValueError, match="SPREAD needs a docstring"):
        list(WRITER["_rows"]('SPREAD = 0.1\n"""Of something."""'))


def test_each_belief_is_used_and_none_is_defined_again():
    names = re.findall(r"^\| `([A-Z_]+)`", WRITER["page"](), re.M)
    paths = (ROOT / "pandapower_mcse").rglob("*.py")
    code = "\n".join(p.read_text("utf-8") for p in paths if p.parent.name != "assumptions")
    assert len(names) == len(set(names)) > 50
    users = code + (ROOT / "pandapower_mcse/assumptions/overrides.py").read_text("utf-8")
    assert [name for name in names if not re.search(rf"\b{name}\b", users)] == []
    assert [name for name in names if re.search(rf"^{name} = ", code, re.M)] == []


def test_probabilities_and_shares_sum_to_one():
    mixtures = [getattr(sources, name) for name in sources.__annotations__]
    assert len(mixtures) == 6
    totals = [sum(weight for _, weight in mixture) for mixture in mixtures]
    totals += sum(customers.DEVIATION_SHARES), sum(share for share, _ in customers.TAILS)
    np.testing.assert_allclose(totals, 1)


def test_the_misfit_of_a_place_is_that_of_a_law_with_heavy_tails_and_this_variance():
    value = np.linspace(-2000, 2000, 400_001)
    density = np.exp(-misfit_at(value, np.array(3.0), np.array(4.0))) / np.sqrt(2 * np.pi)
    assert density.sum() * 0.01 == pytest.approx(1, 1e-4)
    assert np.average((value - 3) ** 2, weights=density) == pytest.approx(4, 0.1)
    assert density[value > 3 + 4 * 2].sum() * 0.01 > 10 * scipy.stats.norm.sf(4)
    assert misfit_at(np.array(9.0), np.array(3.0), np.array(np.inf)) == 0
