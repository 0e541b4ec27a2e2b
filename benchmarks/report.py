"""Timing, and tables in Markdown."""

import time
from collections.abc import Callable, Iterable


def seconds(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def duration(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.9995 else f"{1e3 * value:.3g} ms"


def table(title: str, header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    """Each row is printed as soon as it is measured."""
    header = list(header)
    print(f"\n### {title}\n")
    print("| " + " | ".join(map(str, header)) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
