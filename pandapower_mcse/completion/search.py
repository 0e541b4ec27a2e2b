"""What S2's two kinds of branching share: the limits, the record, and Ctrl-C."""

import signal
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .problem import Progress, Search, Solution


class Limits(NamedTuple):
    gap: float
    deadline: float
    nodes: float


class Tree(ABC):
    def __init__(self, best: Solution, root: Any, limits: Limits) -> None:
        self.best, self.limits = best, limits
        self.open = [root]  # a heap of nodes, each with its `bound` first
        self.closed_bound = np.inf  # of nodes that can be neither split nor discarded
        self.nodes, self.building = 0, 0.0

    @property
    def bound(self) -> float:
        waiting = self.open[0].bound if self.open else np.inf
        return min(waiting, self.closed_bound, self.best.objective)

    def reason_to_stop(self) -> str:
        if self.best.objective - self.bound <= self.limits.gap * self.best.objective + 1e-9:
            return "optimal"
        if not self.open:
            return "stalled"
        if self.nodes >= self.limits.nodes:
            return "node_limit"
        return "time_limit" if time.perf_counter() >= self.limits.deadline else ""

    @abstractmethod
    def expand(self) -> None:
        """Bound the first open node, and put its children in its place."""


@contextmanager
def _deferred_interrupt() -> Iterator[list[int]]:
    """Notes the first Ctrl-C in place of raising it, which compiled code would garble."""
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


def search(plant: Callable[[], Tree], limits: Limits, progress: Progress) -> Solution:
    started, history = time.perf_counter(), []
    total = int(limits.nodes) if limits.nodes < np.inf else None
    with progress(total, "branch and bound", "node") as bar, _deferred_interrupt() as caught:
        tree = plant()

        def record() -> None:
            history.append(
                (tree.nodes, time.perf_counter() - started, tree.bound, tree.best.objective)
            )

        try:
            while not (reason := "interrupted" if caught else tree.reason_to_stop()):
                tree.expand()
                record()
                bar.set_postfix_str(f"bounds {tree.bound:.5g} to {tree.best.objective:.5g}", False)
                bar.update()
        except KeyboardInterrupt:
            reason = "interrupted"
        if not history or reason == "interrupted":
            record()
    return tree.best._replace(build_seconds=tree.building, search=Search(history, reason))
