"""State estimation by matrix completion for pandapower grids with too few meters."""

import importlib
import logging
from types import ModuleType

import pandapower.estimation

from .errors import EstimationWarning, InputError
from .estimator import estimate_mc
from .live import Estimator
from .observability import Observability, analyze_observability
from .placement import suggest_meters
from .pseudo import create_pseudo_measurements
from .result import Result
from .series import estimate_mc_series
from .series_result import SeriesResult

__version__ = "0.1.0"
__all__ = [
    "EstimationWarning",
    "Estimator",
    "InputError",
    "Observability",
    "Result",
    "SeriesResult",
    "analyze_observability",
    "create_pseudo_measurements",
    "estimate_mc",
    "estimate_mc_series",
    "suggest_meters",
]

pandapower.estimation.estimate_mc = estimate_mc
logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> ModuleType:
    if name in ("networks", "plotting", "simulation"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
