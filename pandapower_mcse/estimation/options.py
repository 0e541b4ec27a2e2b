"""The algorithms, and the options of an estimate once they are checked."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from ..completion.problem import Objective
from ..grid.newton import Iteration
from .gaussian import Assumptions


class Algorithm(NamedTuple):
    projection: bool  # (3) and (4), rather than the nuclear norm
    power_flow: bool
    parameters: tuple[str, ...]


_POWER_FLOW = "omega", "loss"
_PFPCMC = "k", "lam", *_POWER_FLOW
# pandapower's names: those that are (4) at lam = 0, and those that its own code runs.
WLS, HANDED_OVER = ("wls", "wls_with_zero_constraint"), ("irwls", "lp", "opt", "af-wls")
HANDOVER_OPTIONS = "estimator", "a", "opt_method"
ALGORITHMS = {
    "mc": Algorithm(False, False, ("cone",)),
    "mcse": Algorithm(False, True, ("cone", "delta", *_POWER_FLOW)),
    "pcmc": Algorithm(True, False, ("cone", "k", "lam")),
    "pfpcmc": Algorithm(True, True, ("cone", *_PFPCMC)),
    "pfpcmc-s1": Algorithm(True, True, ("cone", *_PFPCMC, "d", "n_d")),
    "pfpcmc-s2": Algorithm(True, True, ("cone", *_PFPCMC, "d", "n_d", "gap", "node_limit")),
    **dict.fromkeys(WLS, Algorithm(True, True, ())),
    **dict.fromkeys(HANDED_OVER, Algorithm(True, True, HANDOVER_OPTIONS)),
}
_OMEGA_OF_LOSS = {"l1": 1e4, "l2": 1e8}  # either makes 1e-4 p.u. cost one standard deviation


@dataclass(frozen=True)
class Options:
    """docs/api.md explains each. None stands for a value that is chosen from the data."""

    algorithm: str = "pfpcmc-s1"
    k: int | None = None
    lam: float | None = None
    delta: float | None = None
    omega: float | None = None
    loss: str | None = None
    d: int | None = None
    n_d: int | None = None
    cone: str = "exact"
    prior: Any = "auto"  # None, or what history expects
    refine: bool = True
    solver: str = "auto"
    bad_data: str = "keep"
    gap: float | None = None
    time_limit: float | None = None
    node_limit: int | None = None
    init: str = "flat"
    tolerance: float = 1e-6
    maximum_iterations: int = 50
    zero_injection: str | Iterable[int] | None = "auto"
    fuse_buses_with_bb_switch: str | Iterable[int] | None = "all"
    calculate_voltage_angles: bool = True
    debug_mode: bool = False
    exact_slack: bool | None = None
    three_phase: bool = False
    unknown_taps: Any = None  # a flag, or (table, index) pairs
    estimator: str | None = None
    a: float | None = None
    opt_method: str | None = None

    @property
    def assumptions(self) -> Assumptions:
        as_stated = self.prior is None or self.lam == 0
        uncertain = self.exact_slack is False or not as_stated
        return Assumptions(self.lam != 0, True, uncertain, bool(self.exact_slack))

    @cached_property
    def is_calibrated(self) -> bool:
        """Whether (4) is to be solved natively, prepared so that its optimum is the fit's mean."""
        native = self.solver in ("auto", "native") and self.cone == "exact"
        chosen = self.lam is None and self.prior is not None and self.algorithm != "pfpcmc-s2"
        return native and chosen and self.objective.k == 1 and self.objective.omega == math.inf

    @property
    def kind(self) -> Algorithm:
        return ALGORITHMS[self.algorithm]

    @cached_property
    def iteration(self) -> Iteration:
        return Iteration(self.tolerance, self.maximum_iterations, self.refine)

    @property
    def objective(self) -> Objective:
        """With NaN for a lam or delta that the data have to give."""
        # A raw matrix of low rank can hardly meet the power flow exactly.
        raw_search = self.algorithm == "pfpcmc-s2" and self.prior is None
        omega = self.omega or _OMEGA_OF_LOSS.get(self.loss or "l2" * raw_search, math.inf)
        delta = math.nan if self.delta is None else self.delta
        return Objective(
            k=(self.k or 1) if self.kind.projection else None,
            lam=(math.nan if self.lam is None else self.lam) if self.kind.projection else 1.0,
            delta=delta if "delta" in self.kind.parameters else None,
            omega=omega if self.kind.power_flow else 0.0,
            loss=self.loss or "l2",
        )
