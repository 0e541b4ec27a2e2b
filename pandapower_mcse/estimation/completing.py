"""From a Gaussian fit to the completed matrix: picks the solver, and re-linearises around it."""

import logging
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..completion import angle_search, backends, branch_and_bound, conic, native
from ..completion.blocks import Blocks, choose_blocks
from ..completion.matrix import Completion, Preparation
from ..completion.problem import Objective, Problem, Progress, Search, Solver
from ..completion.search import Limits
from ..errors import InputError, warn
from ..grid.newton import Stepper
from ..grid.set_points import INFEED_ANGLE, REFERENCE_ANGLE, SOURCE
from ..grid.state import Estimate, physical_estimate
from ..linalg.arrays import Bools, Floats
from ..prior.learning import expected
from .fit import Fit
from .fitting import with_currents
from .optimality import Optimum, optimum_at
from .options import Options

logger = logging.getLogger(__name__)

# p.u.; smaller steps drown in a conic solver's own error, and leave a mismatch of their square.
_CONIC_TOLERANCE = {"native": 0.0, "SCS": 1e-3}
_FAR_OFF = 0.05  # p.u.
_S2_GAP, _S2_SECONDS = 0.01, 60.0
_RANK_ONE = (
    "voltages are up to their whole drop too flat: in a raw matrix of rank 1 each bus's power is "
    "in proportion to its voltage, so one bus without load forces all to zero. Use the default "
    "prior; a raw matrix needs at least k=3"
)


@dataclass
class Completed:
    status: str
    message: str
    iterations: int
    solver: str = "native"
    parameters: dict[str, Any] = field(default_factory=dict)
    objective: float = np.nan
    squared_misfit: float = np.nan
    residual: Floats | None = None  # reading less estimate
    estimate: Estimate | None = None  # None if the run failed
    build_seconds: float = 0.0
    search: Search | None = None
    lost: Bools | None = None  # the islands without an estimate, where others have one


def _chosen_blocks(options: Options, n: int, m: int) -> Blocks | None:
    """Those that `d` and `n_d` ask for; None if neither is given."""
    if not (options.d or options.n_d):
        return None
    blocks = choose_blocks(n, m, options.d, options.n_d)
    if len(blocks.rows) < (options.n_d or 0):
        logger.info("the %d x %d matrix has only %d such submatrices", n, m, len(blocks.rows))
    if blocks.uncovered:
        warn(
            f"{len(blocks.rows)} submatrices of size {blocks.size} leave {blocks.uncovered} of the "
            f"{n} x {m} entries unconstrained by the cone. Raise n_d or d"
        )
    return blocks


def _pick_solver(
    options: Options, n: int, m: int, blocks: Blocks | None, deadline: float, progress: Progress
) -> tuple[str, Solver]:
    searching = options.algorithm == "pfpcmc-s2" and n > 0
    exact = options.cone == "exact" and (blocks is None or blocks.exact)
    if options.solver in ("auto", "native") and options.kind.projection and exact and not searching:
        return "native", partial(
            native.solve, near_optimum=options.is_calibrated, deadline=deadline
        )
    limits = Limits(
        _S2_GAP if options.gap is None else options.gap, deadline, options.node_limit or np.inf
    )
    if (
        options.solver in ("auto", "native")
        and searching
        and exact
        and (options.k or 1, m) == (1, 2)
    ):
        return "native", partial(angle_search.solve, limits=limits, progress=progress)
    if options.solver == "native":
        raise InputError(
            "solver='native' solves 'pcmc', 'pfpcmc' and 'pfpcmc-s1' with their exact blocks, "
            "and 'pfpcmc-s2' at its defaults. Use solver='auto'"
        )
    name = backends.backend(options.solver)
    if options.cone == "full":
        backends.refuse_large_cones(name, n + m, 3 if options.kind.projection else 1)
    else:
        blocks = blocks or choose_blocks(n, m, None, None)
        backends.refuse_large_cones(name, blocks.size, len(blocks.rows))
    if not searching:
        return name, lambda problem: conic.Program(problem, blocks, name).solve(deadline)
    return name, lambda problem: branch_and_bound.solve(
        conic.Program(problem, blocks, name), limits, progress
    )


def _choose_parameters(completion: Completion, problem: Problem) -> Objective:
    objective = problem.objective
    if objective.delta is not None and np.isnan(objective.delta):
        return objective._replace(delta=completion.supported_misfit)
    if not np.isnan(objective.lam):
        return objective
    lam = completion.calibrated_lam or native.lam_for_misfit(problem, completion.supported_misfit)
    return objective._replace(lam=lam)


def _expected_state(fit: Fit) -> Floats:
    equations, residual = fit.equations, fit.linear.residual.copy()
    variance, held = np.where(fit.variance > 0, np.inf, 0), equations.set_points
    variance[held][np.isin(equations.held.kind, (SOURCE, INFEED_ANGLE, REFERENCE_ANGLE))] = 0
    residual[held] -= fit.residual()[held]
    prior = fit.prior._replace(mean=expected(fit.prior, fit.factors), basis=0 * fit.prior.basis)
    system = fit.model.system()
    target = fit.model.load(system, fit.linear._replace(residual=residual), variance, prior)
    return fit.linear.state + system.solve(target)[0][: equations.width]


def _preparation(fit: Fit) -> Preparation:
    variance = fit.prior.variance[: fit.prior.mean.size].reshape(-1, 2, 1)
    whitening = fit.prior.whitening / np.sqrt(variance)
    return Preparation(
        fit.equations, fit.linear, fit.state, float(np.linalg.norm(fit.misfit())),
        fit.variance_factor, expected(fit.prior, fit.factors), whitening,
        partial(_expected_state, fit),
    )  # fmt: skip


def at_the_mean(fit: Fit, optimum: Optimum, options: Options) -> Completed:
    used = {"k": 1, "lam": optimum.lam, "omega": np.inf, "loss": options.loss or "l2"}
    parameters = used if "k" in options.kind.parameters else {}
    estimate = physical_estimate(fit.equations.grid, fit.state, options.refine)
    return Completed("optimal", "", fit.iterations, "native", parameters, *optimum[1:], estimate)


def complete(fit: Fit, options: Options, progress: Progress) -> Completed:
    if fit.failure:
        return Completed("not_converged", fit.failure, fit.iterations)
    if options.is_calibrated and not (options.d or options.n_d) and (optimum := optimum_at(fit)):
        return at_the_mean(fit, optimum, options)
    searching, prepared = options.algorithm == "pfpcmc-s2", options.prior is not None
    deadline = time.perf_counter() + (options.time_limit or (_S2_SECONDS if searching else np.inf))
    completion = Completion(_preparation(fit), options.objective, not prepared, options.refine)
    problem = completion.problem(fit.linear, fit.variance, completion.start(fit.linear))
    n, m = problem.matrix.offset.shape
    blocks = _chosen_blocks(options, n, m)
    name, solve = _pick_solver(options, n, m, blocks, deadline, progress)
    completion.objective = _choose_parameters(completion, problem)
    problem = problem.with_objective(completion.objective)
    solution = solve(problem)
    used = completion.objective._asdict()
    if blocks is not None:
        used |= {"d": blocks.size, "n_d": len(blocks.rows)}
    parameters = {key: value for key, value in used.items() if key in options.kind.parameters}
    done = Completed("", "", fit.iterations, name, parameters, search=solution.search)
    if solution.search is not None:
        solve = angle_search.along_start if name == "native" else branch_and_bound.low_rank_point
    _relinearise(done, fit, completion, (problem, solution), solve, options)
    if done.search is not None and done.estimate is not None:
        done.status = done.search.reason
    if done.estimate is not None and searching and not prepared and (options.k or 1) == 1:
        done.message = _RANK_ONE
        warn(_RANK_ONE)
    elif done.estimate is not None:
        supported = fit.state[1 : 2 * fit.equations.grid.size : 2]
        if (off := np.abs(done.estimate.magnitude - supported).max()) > _FAR_OFF:
            cause = "lam is too large" if options.kind.power_flow else "the model has no power flow"
            cause = "no matrix of rank k fits them" if searching else cause
            warn(f"voltages are up to {off:.2f} p.u. from what the readings support: {cause}")
    return done


def _relinearise(
    done: Completed, fit: Fit, completion: Completion, first: tuple, solve: Solver, options: Options
) -> None:
    """Solve again at the solution until it stands still, and note the outcome in `done`."""
    equations, (problem, solution) = fit.equations, first
    tolerance = max(options.tolerance, _CONIC_TOLERANCE.get(done.solver, 1e-4))
    linear, width = fit.linear, equations.width
    # The fit's own state is converged, so a solution that stays there is too.
    stepper = Stepper(fit.state, equations.grid.size, tolerance)
    is_linear = not options.refine and not len(equations.without_slope_at_no_load)
    while True:
        done.status, done.message = solution.status, solution.message
        done.build_seconds += solution.build_seconds
        if solution.status != "optimal":
            if solution.status == "infeasible" and options.delta is not None:
                done.message += ": no state comes within delta of the readings"
            return
        state = linear.state + solution.x[:width]
        if is_linear or stepper.take(state - stepper.state):
            break
        exhausted = done.iterations >= fit.iterations + options.maximum_iterations
        if failure := stepper.breakdown() or exhausted * stepper.exhausted():
            done.status, done.message = "not_converged", failure
            return
        done.iterations += 1
        linear = equations.linearise(stepper.state, fit.readings, options.refine)
        start = np.concatenate((np.zeros(width), solution.x[width:]))
        problem = completion.problem(linear, with_currents(fit, linear, fit.variance), start)
        solution = solve(problem)
    misfit = problem.misfit(solution.x)[equations.readings]
    done.objective, done.squared_misfit = solution.objective, float(misfit @ misfit)
    done.residual = (problem.target - problem.rows.times(solution.x))[equations.readings]
    done.estimate = completion.estimate(state, solution.x[width:])
