"""From a Gaussian fit to the completed matrix: solves the model, and re-linearises around it."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..completion import native
from ..completion.blocks import Blocks
from ..completion.matrix import Completion, Preparation
from ..completion.problem import Objective, Problem, Progress, SearchHistory
from ..errors import warn
from ..grid.newton import Stepper
from ..grid.set_points import OF_SOURCE_PHASORS, SOURCE
from ..grid.state import Estimate
from ..linalg.arrays import Bools, Floats
from .fit import Fit
from .fitting import with_currents
from .optimality import Optimum, optimum_at
from .options import Options
from .solvers import ChosenSolver, chosen_blocks, deadline_of, pick_solver
from .sweeps import LinearProblem

# p.u.; smaller steps drown in a conic solver's own error, and leave a mismatch of their square.
_CONIC_TOLERANCE = {"native": 0.0, "SCS": 1e-3}
_FAR_OFF = 0.05  # p.u.
_RANK_ONE = (
    "voltages are up to their whole drop too flat. In a raw matrix of rank 1 each bus's power is "
    "in proportion to its voltage, so one bus without load forces all to zero. Use the default "
    "prior; a raw matrix needs at least k=3"
)


@dataclass
class Completed:
    """The outcome of one run, as a `Result` reports it."""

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
    search: SearchHistory | None = None
    lost: Bools | None = None  # the islands without an estimate, where others have one


def _expected_state(fit: Fit) -> Floats:
    """Return the state that M0's injections cause, with the sources and model errors of the fit."""
    equations = fit.equations
    rows = equations.set_points
    variance = np.where(fit.variance > 0, np.inf, 0)
    of_source = np.isin(equations.set_point_list.kind, (SOURCE, *OF_SOURCE_PHASORS))
    variance[rows][of_source] = 0
    residual = fit.linear.residual.copy()
    variance[equations.model_errors] = fit.model_variance
    for held in rows, equations.model_errors:
        residual[held] -= fit.residual()[held]
    linear = fit.linear._replace(residual=residual)
    problem = LinearProblem(linear, variance, fit.prior.fixed_at(fit.factors))
    system, target = fit.model.factorise(problem)
    return linear.state + system.solve(target).x[: equations.width]


def _preparation(fit: Fit) -> Preparation:
    variance = fit.prior.variance[: fit.prior.mean.size].reshape(-1, 2, 1)
    return Preparation(
        equations=fit.equations,
        linear=fit.linear,
        state=fit.state,
        misfit=float(np.linalg.norm(fit.misfit())),
        variance_factor=fit.variance_factor,
        centre=fit.expected_injections(),
        whitening=fit.prior.whitening / np.sqrt(variance),
        expected_state=partial(_expected_state, fit),
    )


def _with_parameters_from_data(completion: Completion, problem: Problem) -> Objective:
    objective = problem.objective
    if objective.delta is not None and np.isnan(objective.delta):
        return objective._replace(delta=completion.supported_misfit)
    if not np.isnan(objective.lam):
        return objective
    lam = completion.calibrated_lam or native.lam_for_misfit(problem, completion.supported_misfit)
    return objective._replace(lam=lam)


def _reported_parameters(
    objective: Objective, blocks: Blocks | None, options: Options
) -> dict[str, Any]:
    used = objective._asdict()
    if blocks is not None:
        used |= {"d": blocks.size, "n_d": len(blocks.rows)}
    return {name: value for name, value in used.items() if name in options.kind.parameters}


def _solve_until_settled(
    fit: Fit, completion: Completion, problem: Problem, solver: ChosenSolver, options: Options
) -> Completed:
    """Solve the problem, and again at each solution until that stands still."""
    equations = fit.equations
    width = equations.width
    linear = fit.linear
    solution = solver.solve(problem)
    completed = Completed("", "", fit.iterations, solver.name, search=solution.search)
    tolerance = max(options.tolerance, _CONIC_TOLERANCE.get(solver.name, 1e-4))
    # The fit's own state is converged, so a solution that stays there is too.
    stepper = Stepper(fit.state, equations.grid, tolerance)
    is_linear = not options.refine and not len(equations.without_slope_at_no_load)
    while True:
        completed.status = solution.status
        completed.message = solution.message
        completed.build_seconds += solution.build_seconds
        if solution.status != "optimal":
            if solution.status == "infeasible" and options.delta is not None:
                completed.message += ": no state comes within delta of the readings"
            return completed
        state = linear.state + solution.x[:width]
        if is_linear or stepper.take(state - stepper.state):
            break
        failure = stepper.breakdown()
        if not failure and completed.iterations >= fit.iterations + options.maximum_iterations:
            failure = stepper.exhausted()
        if failure:
            return replace(completed, status="not_converged", message=failure)
        completed.iterations += 1
        linear = equations.linearise(stepper.state, fit.readings, options.refine)
        start = np.concatenate((np.zeros(width), solution.x[width:]))
        problem = completion.problem(linear, with_currents(fit, linear, fit.variance), start)
        solution = solver.solve_again(problem)

    misfit = problem.misfit(solution.x)[equations.readings]
    completed.objective = solution.objective
    completed.squared_misfit = float(misfit @ misfit)
    completed.residual = (problem.target - problem.rows.times(solution.x))[equations.readings]
    completed.estimate = completion.estimate(state, solution.x[width:])
    if completed.search is not None:
        completed.status = completed.search.reason
    return completed


def _warn_if_unsupported(completed: Completed, fit: Fit, options: Options) -> None:
    """Warn if the settings of the paper's model give voltages that the readings contradict."""
    if completed.estimate is None:
        return
    if options.is_s2 and options.prior is None and (options.k or 1) == 1:
        completed.message = _RANK_ONE
        warn(_RANK_ONE)
        return
    distance = np.abs(completed.estimate.magnitude - fit.magnitudes).max()
    if distance > _FAR_OFF:
        if options.is_s2:
            cause = "no matrix of rank k fits them"
        elif options.kind.power_flow:
            cause = "lam is too large"
        else:
            cause = "the model has no power flow"
        warn(f"voltages are up to {distance:.2f} p.u. from what the readings support: {cause}")


def _at_the_mean(fit: Fit, optimum: Optimum, options: Options) -> Completed:
    """Return the outcome where the fit's mean has proved to be the optimum of (4)."""
    parameters: dict[str, Any] = {}
    if "k" in options.kind.parameters:
        parameters = {"k": 1, "lam": optimum.lam, "omega": np.inf, "loss": options.loss or "l2"}
    return Completed(
        status="optimal",
        message="",
        iterations=fit.iterations,
        parameters=parameters,
        objective=optimum.objective,
        squared_misfit=optimum.squared_misfit,
        residual=optimum.residual,
        estimate=fit.equations.estimate(fit.state, options.refine),
    )


def complete(fit: Fit, options: Options, progress: Progress) -> Completed:
    """Complete the matrix by the algorithm of the options, centred and scaled as the fit says."""
    if fit.failure:
        return Completed("not_converged", fit.failure, fit.iterations)
    if options.is_calibrated and not options.chooses_blocks and (optimum := optimum_at(fit)):
        return _at_the_mean(fit, optimum, options)

    deadline = deadline_of(options)
    completion = Completion(
        _preparation(fit), options.objective, raw=options.prior is None, refine=options.refine
    )
    problem = completion.problem(fit.linear, fit.variance, completion.start(fit.linear))
    n, m = problem.matrix.offset.shape
    blocks = chosen_blocks(options, n, m)
    solver = pick_solver(options, n, m, blocks, deadline, progress)
    completion.objective = _with_parameters_from_data(completion, problem)
    problem = problem.with_objective(completion.objective)
    completed = _solve_until_settled(fit, completion, problem, solver, options)
    completed.parameters = _reported_parameters(completion.objective, blocks, options)
    _warn_if_unsupported(completed, fit, options)
    return completed
