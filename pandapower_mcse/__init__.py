"""State estimation by matrix completion for pandapower grids with too few meters."""

import importlib
import logging
from types import ModuleType

import pandapower.estimation

from .api.analyze_observability import analyze_observability
from .api.check_model import check_model
from .api.create_pseudo_measurements import create_pseudo_measurements
from .api.cross_validate import cross_validate
from .api.estimate_mc import estimate_mc
from .api.estimate_mc_3ph import estimate_mc_3ph
from .api.estimate_mc_series import estimate_mc_series
from .api.estimate_mc_to_parquet import estimate_mc_to_parquet
from .api.estimator import Estimator
from .api.from_opendss import from_opendss
from .api.hosting_capacity import hosting_capacity
from .api.learn_prior import learn_prior
from .api.load_prior import load_prior
from .api.operating_envelopes import operating_envelopes
from .api.read_measurements import read_measurements
from .api.set_assumptions import set_assumptions
from .api.suggest_meters import suggest_meters
from .diagnosis.findings import Findings
from .errors import EstimationWarning, InputError
from .history.learned_prior import LearnedPrior
from .operation.envelope_tables import Envelopes
from .results.observability import Observability
from .results.result import Result
from .series.result import SeriesResult
from .validation.result import CrossValidation

__version__ = "0.3.7"
__all__ = [
    "CrossValidation",
    "Envelopes",
    "EstimationWarning",
    "Estimator",
    "Findings",
    "InputError",
    "LearnedPrior",
    "Observability",
    "Result",
    "SeriesResult",
    "analyze_observability",
    "check_model",
    "create_pseudo_measurements",
    "cross_validate",
    "estimate_mc",
    "estimate_mc_3ph",
    "estimate_mc_series",
    "estimate_mc_to_parquet",
    "from_opendss",
    "hosting_capacity",
    "learn_prior",
    "load_prior",
    "operating_envelopes",
    "read_measurements",
    "set_assumptions",
    "suggest_meters",
]

pandapower.estimation.estimate_mc = estimate_mc
logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> ModuleType:
    if name in ("networks", "plotting", "simulation"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
