"""Picks the solver of a completion problem from the options."""

import logging
import time
from functools import partial
from typing import NamedTuple

import numpy as np

from ..completion import angle_search, backends, branch_and_bound, conic, native
from ..completion.blocks import Blocks, choose_blocks
from ..completion.problem import Problem, Progress, Solution, Solver
from ..completion.search import SearchLimits
from ..errors import InputError, warn
from .options import Options

logger = logging.getLogger(__name__)

_S2_GAP = 0.01
_S2_SECONDS = 60.0


class ChosenSolver(NamedTuple):
    """The solver that completes one matrix."""

    name: str  # "native", or cvxpy's
    solve: Solver
    solve_again: Solver  # at a further linearisation, where S2 does not search anew


def deadline_of(options: Options) -> float:
    """Return the `time.perf_counter` by which a solve that starts now has to end."""
    default = _S2_SECONDS if options.is_s2 else np.inf
    return time.perf_counter() + (options.time_limit or default)


def chosen_blocks(options: Options, n: int, m: int) -> Blocks | None:
    """Return the submatrices that `d` and `n_d` ask for, or None if neither is given."""
    if not options.chooses_blocks:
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


def pick_solver(
    options: Options, n: int, m: int, blocks: Blocks | None, deadline: float, progress: Progress
) -> ChosenSolver:
    """Choose a native solver for an n x m matrix where there is one, and else a conic solver."""
    searches = options.is_s2 and n > 0
    gap = _S2_GAP if options.gap is None else options.gap
    limits = SearchLimits(gap, deadline, options.node_limit or np.inf)
    is_exact = options.cone == "exact" and (blocks is None or blocks.exact)
    if options.solver in ("auto", "native") and is_exact:
        if options.kind.projection and not searches:
            descend = partial(native.solve, near_optimum=options.is_calibrated, deadline=deadline)
            return ChosenSolver("native", descend, descend)
        if searches and (options.k or 1) == 1 and m == 2:
            bisect = partial(angle_search.solve, limits=limits, progress=progress)
            return ChosenSolver("native", bisect, angle_search.along_start)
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

    def relax(problem: Problem) -> Solution:
        return conic.Program(problem, blocks, name).solve(deadline)

    def branch(problem: Problem) -> Solution:
        return branch_and_bound.solve(conic.Program(problem, blocks, name), limits, progress)

    if searches:
        return ChosenSolver(name, branch, branch_and_bound.low_rank_point)
    return ChosenSolver(name, relax, relax)
