"""The names and types of the options that the public functions share, for editors and mypy.

The docstring of `estimate_mc` explains each option, and `options.py` checks the values.
"""

from collections.abc import Iterable, Mapping
from typing import Literal, TypedDict

from ..estimation.options import BadData, Cone, Fusing, Init, Loss, ZeroInjection
from ..history.learned_prior import LearnedPrior
from ..readings.expected import Expected

SnapshotPrior = Literal["auto"] | Expected | None
SolverName = Literal["auto", "native", "CLARABEL", "SCS", "MOSEK"] | str  # or another of cvxpy's
UnknownTaps = bool | Iterable[int] | Mapping[Literal["trafo", "trafo3w"], Iterable[int]] | None


class GridOptions(TypedDict, total=False):
    """The options that say what the grid is. `check_model` takes these."""

    zero_injection: ZeroInjection
    exact_slack: bool | None
    calculate_voltage_angles: bool


class _FitOptions(GridOptions, total=False):
    bad_data: BadData
    tolerance: float
    maximum_iterations: int
    unknown_taps: UnknownTaps
    fuse_buses_with_bb_switch: Fusing


class SeriesOptions(_FitOptions, total=False):
    """The options of steps that are estimated jointly."""

    three_phase: bool


class HandoverOptions(TypedDict, total=False):
    """The options that are passed on to pandapower, where it runs the algorithm."""

    estimator: str | None
    a: float | None
    opt_method: str | None


class _CompletionOptions(_FitOptions, HandoverOptions, total=False):
    init: Init
    debug_mode: bool
    k: int | None
    lam: float | None
    delta: float | None
    omega: float | None
    loss: Loss | None
    d: int | None
    n_d: int | None
    cone: Cone
    refine: bool
    solver: SolverName
    gap: float | None
    time_limit: float | None
    node_limit: int | None


class SnapshotOptions(_CompletionOptions, total=False):
    """The options of `estimate_mc` that follow the algorithm."""

    prior: SnapshotPrior


class EstimatorOptions(_CompletionOptions, total=False):
    """The options of an `Estimator`."""

    prior: SnapshotPrior | LearnedPrior
    three_phase: bool


class AssumptionOptions(TypedDict, total=False):
    """The arguments of `set_assumptions`."""

    load_spread: float | None
    line_impedance: float | None
    transformer_impedance: float | None
    transformer_ratio: float | None
