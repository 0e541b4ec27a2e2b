"""Which cvxpy solver to use, how to call it, and how large a cone it can take."""

import signal
import time
from functools import cache
from typing import Any

import numpy as np

from ..errors import InputError, hint

_SCS_INTERRUPTED = -5
_MOST_BYTES = 8 * 2**30
_MOST_FIRST_ORDER_SIZE = 1000
_STATUS = {  # ours, by cvxpy's
    "optimal": "optimal",
    "infeasible": "infeasible",
    "user_limit": "inaccurate",
    "optimal_inaccurate": "inaccurate",
    "infeasible_inaccurate": "inaccurate",
}


@cache
def _mosek_problem() -> str:
    """Return why MOSEK cannot be used; empty if it can."""
    try:
        import mosek
    except ImportError:
        return "it is not installed (it comes with this package's extra 'mosek')"
    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error as error:
        return f"it has no valid licence ({error.errno})"
    return ""


def backend(name: str) -> str:
    """Return cvxpy's name of the solver that `name` asks for."""
    from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS, SOLVER_MAP_CONIC

    name = name.upper()
    if name == "AUTO":
        return "CLARABEL" if _mosek_problem() else "MOSEK"
    if name == "MOSEK" and _mosek_problem():
        raise InputError(
            f"solver='MOSEK' cannot be used: {_mosek_problem()}. Get a trial or academic licence "
            "at https://www.mosek.com/license/request/ and save it as ~/mosek/mosek.lic, "
            "or use solver='auto'"
        )

    def takes_semidefinite_cones(solver: str) -> bool:
        cones = getattr(SOLVER_MAP_CONIC.get(solver), "SUPPORTED_CONSTRAINTS", ())
        return any("PSD" in cone.__name__ for cone in cones)

    able = list(filter(takes_semidefinite_cones, INSTALLED_SOLVERS))
    if name not in able:
        choices = hint(name, ["auto", "native", *able])
        raise InputError(
            f"solver={name!r} is no installed solver of semidefinite programs; {choices}"
        )
    return name


def refuse_large_cones(name: str, size: int, count: int) -> None:
    """Raise an `InputError` if `count` cones of this size are too large for the solver.

    An interior-point solver holds several dense squares of each cone's free entries.
    """
    needed = 48 * count * (size * (size + 1) // 2) ** 2
    if size > _MOST_FIRST_ORDER_SIZE or (name != "SCS" and needed > _MOST_BYTES):
        cost = f"about {needed / 2**30:.0f} GiB" if name != "SCS" else "too much time and memory"
        raise InputError(
            f"cones of size {size} would need {cost} in {name}. Leave `cone` and `d` at their "
            "defaults: the small blocks are exact and give the same optimum"
            + (". solver='SCS' also takes this size" if size <= _MOST_FIRST_ORDER_SIZE else "")
        )


def _attempts(name: str, seconds: float) -> list[dict[str, Any]]:
    """Return the solver settings to try in turn."""
    limited = seconds < np.inf
    if name == "CLARABEL":
        accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-7)
        # Its default regularisation breaks down on feeders with very short lines.
        usual = {"static_regularization_constant": 1e-7, "time_limit": seconds, "max_iter": 300}
        return [usual | accuracy | {"equilibrate_enable": on} for on in (True, False)]
    if name == "SCS":
        return [{"eps": 1e-6, "max_iters": 500_000, "time_limit_secs": seconds if limited else 0}]
    if name == "MOSEK" and limited:
        return [{"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}}]
    return [{}]


def _solve(program: Any, name: str, settings: dict[str, Any]) -> tuple[str, str]:
    """Run the steps of `program.solve` one by one.

    The whole call would repeat the status as a warning, and hide a Ctrl-C.
    """
    data, chain, inverse = program.get_problem_data(
        name, canon_backend="SCIPY", solver_opts=settings
    )
    raw = chain.solve_via_data(program, data, warm_start=False, solver_opts=settings)
    if name == "SCS" and raw["info"]["status_val"] == _SCS_INTERRUPTED:
        signal.raise_signal(signal.SIGINT)
    solution = chain.invert(raw, inverse)
    if solution.status == "solver_error":
        return "failed", f"{name} failed with a numerical error"
    program.unpack(solution)
    return _STATUS.get(solution.status, "failed"), f"{name} reports {solution.status}"


def run(program: Any, name: str, deadline: float) -> tuple[str, str]:
    """Solve a cvxpy problem. Return one of our statuses, and the solver's own word."""
    import cvxpy

    for settings in _attempts(name, max(deadline - time.perf_counter(), 1e-3)):
        try:
            status, message = _solve(program, name, settings)
        except cvxpy.SolverError:
            status = "failed"
            message = f"{name} failed with a numerical error"
        if status in ("optimal", "infeasible"):
            break
        if time.perf_counter() >= deadline:
            return "time_limit", f"{name} reached the time limit"
    return status, message
