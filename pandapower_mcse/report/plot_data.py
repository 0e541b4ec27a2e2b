"""The numbers that `page.js` draws."""

import base64
from typing import Any

import numpy as np

from ..linalg.arrays import Floats, Ints
from ..results.tables import voltage_columns
from .gathering import Report

_MOST_CELLS = 1_500_000  # of time x element
SHOWN_ROWS = 10  # of a table on the page
_NO_VALUE = 2**16 - 1


def _packed(values: Floats) -> dict[str, Any]:
    """As 16-bit steps, of which the last stands for no value."""
    known = np.isfinite(values)
    low = float(values[known].min()) if known.any() else 0
    high = float(values[known].max()) if known.any() else 0
    step = (high - low) / (_NO_VALUE - 1) or 1.0
    steps = np.where(known, np.round((values - low) / step), _NO_VALUE).astype("<u2")
    return {"low": low, "step": step, "codes": base64.b64encode(steps.tobytes()).decode()}


def shown_steps(report: Report, count: int) -> Ints:
    """As many of the steps as fit, evenly spread, and each that a table's row points to."""
    ranking = report.ranking
    phases = report.estimates.network.grid.phases
    most = max(_MOST_CELLS // (len(ranking) * phases), 2)
    spread = np.linspace(0, count - 1, min(count, most)).round().astype(int)
    is_bus = ranking["element_type"] == "bus"
    worst = [*ranking["step"][is_bus][:SHOWN_ROWS], *ranking["step"][~is_bus][:SHOWN_ROWS]]
    return np.union1d(spread, worst)


def plot_data(report: Report, time_labels: list[str], shown: Ints) -> dict[str, Any]:
    """The object `data` of the page's script, at the `shown` steps."""
    estimates = report.estimates
    network = estimates.network
    drawing = report.drawing
    tables = [name for name in report.risks if name != "bus"]

    def of_branches(by_table: list[Floats]) -> dict[str, Any]:
        return _packed(
            np.hstack([np.zeros((len(shown), 0)), *(values[shown] for values in by_table)])
        )

    phases = [estimates.of("bus", name) for name in voltage_columns(network)]
    return {
        "times": [time_labels[step] for step in shown],
        "start": int(np.searchsorted(shown, report.ranking["step"].iloc[0])),
        "buses": report.names["bus"],
        "busIndex": network.bus_labels.tolist(),
        "branches": [
            f"{name} ({table})" if name else f"{table} {index}"
            for table in tables
            for name, index in zip(report.names[table], network.branches[table].labels)
        ],
        "ends": [pair for table in tables for pair in drawing.ends[table].tolist()],
        "x": drawing.place[:, 0].tolist(),
        "y": drawing.place[:, 1].tolist(),
        "isMap": drawing.is_map,
        "km": np.nan_to_num(drawing.distance).round(4).tolist(),
        "parent": drawing.parent.tolist(),
        "limits": np.unique(np.clip(report.risks["bus"].limit, 0, 9)).tolist()[:6],
        "phases": [
            {"value": _packed(phase.value[shown]), "std": _packed(phase.std[shown])}
            for phase in phases
        ],
        "loading": of_branches([report.risks[table].value for table in tables]),
        "loadingStd": of_branches([report.risks[table].std for table in tables]),
    }
