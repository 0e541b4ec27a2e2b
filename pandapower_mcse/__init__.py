"""State estimation by matrix completion for pandapower grids with too few meters."""

import importlib
import logging
from types import ModuleType

import pandapower.estimation

from .errors import EstimationWarning, InputError
from .estimator import Estimator, estimate_mc
from .result import Result
from .series import estimate_mc_series
from .series_result import SeriesResult

__version__ = "0.1.0"
__all__ = [
    "EstimationWarning",
    "Estimator",
    "InputError",
    "Result",
    "SeriesResult",
    "estimate_mc",
    "estimate_mc_series",
]

pandapower.estimation.estimate_mc = estimate_mc
logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> ModuleType:
    if name in ("networks", "plotting", "simulation"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
