"""Timing, memory (on Linux), and tables in Markdown."""

import ctypes
import re
import statistics
import time
from collections.abc import Callable, Iterable
from pathlib import Path


def seconds(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def in_turns(calls: Iterable[Callable[[], object]], turns: int, each: int) -> list[float]:
    """Each call's median seconds. They take turns, so that all share any load of the machine."""
    calls = list(calls)
    times = [[] for _ in calls]
    for _ in range(turns):
        for call, taken in zip(calls, times):
            taken += [seconds(call) for _ in range(each)]
    return list(map(statistics.median, times))


def duration(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.9995 else f"{1e3 * value:.3g} ms"


def table(title: str, header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    """Each row is printed as soon as it is measured."""
    header = list(header)
    print(f"\n### {title}\n")
    print("| " + " | ".join(map(str, header)) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def _status_mib(name):
    return int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def peak_mib(call):
    """How far one call lifts the process's resident memory."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status_mib("VmRSS")
    call()
    return _status_mib("VmHWM") - before
