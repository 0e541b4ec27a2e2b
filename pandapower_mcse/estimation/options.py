"""The algorithms, and the options of an estimate once they are checked."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

from ..completion.problem import Objective
from ..grid.newton import Iteration
from .set_point_trust import FitTerms

AlgorithmName = Literal[
    "mc",
    "mcse",
    "pcmc",
    "pfpcmc",
    "pfpcmc-s1",
    "pfpcmc-s2",
    "wls",
    "wls_with_zero_constraint",
    "irwls",
    "lp",
    "opt",
    "af-wls",
]
Loss = Literal["l1", "l2"]
Cone = Literal["exact", "full"]
Init = Literal["flat", "slack", "results"]
BadData = Literal["keep", "reject"]
JunctionRule = Literal["auto", "aux_bus", "no_inj_bus", "zero_pwr_bus"]
ZeroInjection = JunctionRule | Iterable[int] | None  # a rule's name, or the junctions
Fusing = Literal["all"] | Iterable[int] | None


class Algorithm(NamedTuple):
    """The paper's model that an algorithm solves, and the options that it takes."""

    projection: bool  # (3) and (4), rather than the nuclear norm
    power_flow: bool
    parameters: tuple[str, ...]


_POWER_FLOW = "omega", "loss"
_PFPCMC = "k", "lam", *_POWER_FLOW
# pandapower's names: those that are (4) at lam = 0, and those that its own code runs.
WLS = ("wls", "wls_with_zero_constraint")
HANDED_OVER = ("irwls", "lp", "opt", "af-wls")
BUS_LISTS = ("zero_injection", "fuse_buses_with_bb_switch")  # the options that may list buses
HANDOVER_OPTIONS = "estimator", "a", "opt_method"
_SUBMATRICES = ("d", "n_d")
ALGORITHMS = {
    "mc": Algorithm(projection=False, power_flow=False, parameters=("cone",)),
    "mcse": Algorithm(
        projection=False, power_flow=True, parameters=("cone", "delta", *_POWER_FLOW)
    ),
    "pcmc": Algorithm(projection=True, power_flow=False, parameters=("cone", "k", "lam")),
    "pfpcmc": Algorithm(projection=True, power_flow=True, parameters=("cone", *_PFPCMC)),
    "pfpcmc-s1": Algorithm(
        projection=True, power_flow=True, parameters=("cone", *_PFPCMC, *_SUBMATRICES)
    ),
    "pfpcmc-s2": Algorithm(
        projection=True,
        power_flow=True,
        parameters=("cone", *_PFPCMC, *_SUBMATRICES, "gap", "node_limit"),
    ),
    **dict.fromkeys(WLS, Algorithm(projection=True, power_flow=True, parameters=())),
    **dict.fromkeys(
        HANDED_OVER, Algorithm(projection=True, power_flow=True, parameters=HANDOVER_OPTIONS)
    ),
}
_OMEGA_OF_LOSS = {"l1": 1e4, "l2": 1e8}  # either makes 1e-4 p.u. cost one standard deviation


@dataclass(frozen=True)
class Options:
    """The options of `estimate_mc`, checked.

    None stands for a value that is chosen from the data.
    """

    algorithm: AlgorithmName = "pfpcmc-s1"
    k: int | None = None
    lam: float | None = None
    delta: float | None = None
    omega: float | None = None
    loss: Loss | None = None
    d: int | None = None
    n_d: int | None = None
    cone: Cone = "exact"
    prior: Any = "auto"  # None, or what history expects
    refine: bool = True
    solver: str = "auto"
    bad_data: BadData = "keep"
    gap: float | None = None
    time_limit: float | None = None
    node_limit: int | None = None
    init: Init = "flat"
    tolerance: float = 1e-6
    maximum_iterations: int = 50
    zero_injection: ZeroInjection = "auto"
    fuse_buses_with_bb_switch: Fusing = "all"
    calculate_voltage_angles: bool = True
    debug_mode: bool = False
    exact_slack: bool | None = None
    three_phase: bool = False
    unknown_taps: Any = None  # a flag, or (table, index) pairs
    estimator: str | None = None
    a: float | None = None
    opt_method: str | None = None

    @property
    def kind(self) -> Algorithm:
        """The entry of `ALGORITHMS`."""
        return ALGORITHMS[self.algorithm]

    @property
    def is_s2(self) -> bool:
        """Whether the algorithm searches for a matrix of rank k by branch and bound."""
        return self.algorithm == "pfpcmc-s2"

    @property
    def chooses_blocks(self) -> bool:
        """Whether S1's submatrices are given, rather than the exact ones."""
        return bool(self.d or self.n_d)

    @property
    def terms(self) -> FitTerms:
        """The terms that the Gaussian fit uses beside the readings and the power flow."""
        as_stated = self.prior is None or self.lam == 0
        return FitTerms(
            prior=self.lam != 0,
            set_points=True,
            uncertain=self.exact_slack is False or not as_stated,
            exact_slack=bool(self.exact_slack),
        )

    @property
    def allows_model_errors(self) -> bool:
        """Whether impedances and ratios are estimated, as WLS and the literal models do not."""
        as_stated = self.prior is None or self.lam == 0 or not self.refine
        return self.kind.power_flow and not as_stated and self.algorithm not in HANDED_OVER

    @cached_property
    def is_calibrated(self) -> bool:
        """Whether (4) is to be solved natively, prepared so that its optimum is the fit's mean."""
        native = self.solver in ("auto", "native") and self.cone == "exact"
        from_data = self.lam is None and self.prior is not None and not self.is_s2
        return native and from_data and self.objective.k == 1 and self.objective.omega == math.inf

    @cached_property
    def iteration(self) -> Iteration:
        """The limits at which re-linearising stops."""
        return Iteration(self.tolerance, self.maximum_iterations, self.refine)

    @property
    def objective(self) -> Objective:
        """The model's parameters, with NaN for a lam or delta that the data have to give."""
        k = None
        lam = 1.0
        if self.kind.projection:
            k = self.k or 1
            lam = math.nan if self.lam is None else self.lam
        delta = None
        if "delta" in self.kind.parameters:
            delta = math.nan if self.delta is None else self.delta
        return Objective(k=k, lam=lam, delta=delta, omega=self._omega, loss=self.loss or "l2")

    @property
    def _omega(self) -> float:
        if not self.kind.power_flow:
            return 0.0
        if self.omega:
            return self.omega
        if self.loss:
            return _OMEGA_OF_LOSS[self.loss]
        if self.is_s2 and self.prior is None:
            # A raw matrix of low rank can hardly meet the power flow exactly.
            return _OMEGA_OF_LOSS["l2"]
        return math.inf
