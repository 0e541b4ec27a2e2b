"""What S2's two kinds of branching share: the limits, the record, and Ctrl-C."""

import heapq
import signal
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .problem import Bounds, Progress, SearchHistory, Solution


class SearchLimits(NamedTuple):
    """A search ends at whichever comes first."""

    gap: float  # between the bounds, as a share of the upper
    deadline: float  # by `time.perf_counter`
    nodes: float


class SearchTree(ABC):
    """The state of a branch and bound."""

    def __init__(self, best: Solution, root: Any, limits: SearchLimits) -> None:
        self.best = best
        self.limits = limits
        self.open: list[Any] = [root]  # a heap of nodes, each with its `bound` first
        self.closed_bound = np.inf  # of nodes that can be neither split nor discarded
        self.nodes = 0
        self.build_seconds = 0.0

    @property
    def bound(self) -> float:
        """The lower bound on the optimum."""
        waiting = self.open[0].bound if self.open else np.inf
        return min(waiting, self.closed_bound, self.best.objective)

    def reason_to_stop(self) -> str:
        """Return the status with which the search ends, or an empty text if it goes on."""
        if self.best.objective - self.bound <= self.limits.gap * self.best.objective + 1e-9:
            return "optimal"
        if not self.open:
            return "stalled"
        if self.nodes >= self.limits.nodes:
            return "node_limit"
        return "time_limit" if time.perf_counter() >= self.limits.deadline else ""

    def offer(self, solution: Solution) -> None:
        """Keep a point of rank k if it is the best so far."""
        if solution.objective < self.best.objective:
            self.best = solution

    def replace_first(self, waiting: list[Any]) -> None:
        """Replace the first open node by the `waiting` ones.

        It is one step, so Ctrl-C loses no bound.
        """
        heapq.heapify(waiting)
        self.open = waiting
        self.nodes += 1

    @abstractmethod
    def expand(self) -> None:
        """Bound the first open node, and put its children in its place."""


@contextmanager
def _deferred_interrupt() -> Iterator[list[int]]:
    """Note the first Ctrl-C in place of raising it, which compiled code would garble."""
    caught: list[int] = []
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield caught
        return

    def note(number: int, _: object) -> None:
        caught.append(number)
        signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, note)
    try:
        yield caught
    finally:
        signal.signal(signal.SIGINT, usual)


def search(plant: Callable[[], SearchTree], limits: SearchLimits, progress: Progress) -> Solution:
    """Expand the tree that `plant` makes until a limit or Ctrl-C, and return its best point."""
    started = time.perf_counter()
    history: list[Bounds] = []
    total = int(limits.nodes) if limits.nodes < np.inf else None
    with progress(total, "branch and bound", "node") as bar, _deferred_interrupt() as caught:
        tree = plant()

        def record() -> None:
            seconds = time.perf_counter() - started
            history.append(Bounds(tree.nodes, seconds, tree.bound, tree.best.objective))

        try:
            while not (reason := "interrupted" if caught else tree.reason_to_stop()):
                tree.expand()
                record()
                bounds = f"bounds {tree.bound:.5g} to {tree.best.objective:.5g}"
                bar.set_postfix_str(bounds, refresh=False)
                bar.update()
        except KeyboardInterrupt:
            reason = "interrupted"
        if not history or reason == "interrupted":
            record()
    return tree.best._replace(
        build_seconds=tree.build_seconds, search=SearchHistory(history, reason)
    )
