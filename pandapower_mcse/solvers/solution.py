"""What every solver returns. A solver is a function from a `Problem` to a `Solution`."""

from collections.abc import Callable
from typing import NamedTuple

from ..model.arrays import Floats
from ..model.problem import Problem


class Search(NamedTuple):
    """The course of a branch and bound."""

    history: list[tuple[int, float, float, float]]  # nodes, seconds, lower and upper bound
    reason: str  # "optimal", or the limit that stopped it


class Solution(NamedTuple):
    status: str  # "optimal", "inaccurate", "infeasible", "time_limit" or "failed"
    x: Floats
    objective: float
    message: str = ""
    build_seconds: float = 0.0  # of the time taken, what went into handing the problem over
    search: Search | None = None


Solver = Callable[[Problem], Solution]
