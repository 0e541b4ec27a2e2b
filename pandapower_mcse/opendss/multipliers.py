"""The factors by which OpenDSS scales loads and generators in a snapshot."""

import re

import numpy as np

from .engine import Engine
from .syntax import in_quotes


def _numbers(engine: Engine, element: str, name: str) -> list[float]:
    engine.Text.Command(f"? {in_quotes(f'{element}.{name}')}")
    return [float(word) for word in re.findall(r"[^][\s,]+", engine.Text.Result())]


def _growth(engine: Engine, shape: str) -> float:
    """Return the growth up to the script's year, by this shape or else by the default rate."""
    year = engine.Solution.Year()
    if year == 0:
        return 1.0
    if not shape:
        return (1 + engine.Solution.PctGrowth() / 100) ** (year - 1)
    starts, rates = (_numbers(engine, f"growthshape.{shape}", name) for name in ("year", "mult"))
    # Each rate holds from its year on, and shows in the year after.
    years = np.arange(starts[0] if starts else year, year)
    return float(np.prod(np.take(rates, np.searchsorted(starts, years, side="right") - 1)))


def multiplier(engine: Engine, kind: str) -> float:
    """Return the factor of the active element, which is a "load" or a "generator"."""
    follows_the_circuit = engine.Properties.Value("status").lower() == "variable"
    if kind == "generator":
        return engine.Solution.GenMult() if follows_the_circuit else 1.0
    growth = _growth(engine, engine.Properties.Value("growth"))
    return growth * (engine.Solution.LoadMult() if follows_the_circuit else 1.0)
