"""The numbers that `page.js` draws."""

import base64
from typing import Any

import numpy as np
import pandas as pd

from ..linalg.arrays import Floats, Ints
from ..results.limits import judged_voltages
from ..validation.result import scatters
from .gathering import Report
from .overview import SHOWN_ROWS, by_district, worst_elements

_MOST_CELLS = 1_500_000  # of time x element
_MOST_READINGS = 500_000
_NO_VALUE = 2**16 - 1


def _packed(values: Floats) -> dict[str, Any]:
    """Pack values as 16-bit steps, of which the last stands for no value."""
    known = np.isfinite(values)
    low = float(values[known].min()) if known.any() else 0
    high = float(values[known].max()) if known.any() else 0
    step = (high - low) / (_NO_VALUE - 1) or 1.0
    steps = np.where(known, np.round((values - low) / step), _NO_VALUE).astype("<u2")
    return {"low": low, "step": step, "codes": base64.b64encode(steps.tobytes()).decode()}


def shown_steps(report: Report, count: int) -> Ints:
    """Choose as many evenly spread steps as fit, and each step that a table's row points to."""
    ranking = report.ranking
    phases = report.estimates.network.grid.phases
    most = max(_MOST_CELLS // (len(ranking) * phases), 2)
    spread = np.linspace(0, count - 1, min(count, most)).round().astype(int)
    listed = worst_elements(report, buses=True), worst_elements(report, buses=False)
    worst = pd.concat([*listed, by_district(report).head(2 * SHOWN_ROWS)])["step"]
    return np.union1d(spread, worst)


def first_branches(report: Report) -> dict[str, int]:
    """Return where each table begins in the page's one list of branches."""
    tables = [name for name in report.risks if name != "bus"]
    sizes = [len(report.names[name]) for name in tables]
    return dict(zip(tables, np.cumsum([0, *sizes]).tolist()))


def _readings(report: Report, shown: Ints) -> dict[str, Any]:
    """Return by "bus 7" or "branch 3" the readings' positions among the shown steps, and values."""
    table = report.shown.table
    table = table[table["step"].isin(shown) & (len(shown) > 1)].head(_MOST_READINGS)
    first = table["element_type"].map(first_branches(report) | {"bus": 0}).to_numpy(np.int64)
    kind = np.where(table["element_type"] == "bus", "bus", "branch")
    time = np.searchsorted(shown, table["step"])
    value = table["value"].to_numpy(float).round(4)
    groups = table.groupby([kind, first + table["position"].to_numpy(np.int64)]).indices
    return {
        f"{name} {position}": [time[rows].tolist(), value[rows].tolist()]
        for (name, position), rows in groups.items()
    }


def _scatters(report: Report) -> list[dict[str, Any]]:
    """Return the plots of a cross-validation, with arrays as lists."""
    plots = [] if report.validation is None else scatters(report.validation).values()
    return [
        {name: np.asarray(value).tolist() for name, value in plot._asdict().items()}
        for plot in plots
    ]


def plot_data(report: Report, time_labels: list[str], shown: Ints) -> dict[str, Any]:
    """Return the object `data` of the page's script, at the `shown` steps."""
    estimates = report.estimates
    network = estimates.network
    drawing = report.drawing
    tables = [name for name in report.risks if name != "bus"]

    def of_branches(by_table: list[Floats]) -> dict[str, Any]:
        return _packed(
            np.hstack([np.zeros((len(shown), 0)), *(values[shown] for values in by_table)])
        )

    phases = judged_voltages(network, estimates.of)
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
        "busDistrict": drawing.district["bus"].tolist(),
        "branchDistrict": [
            number for table in tables for number in drawing.district[table].tolist()
        ],
        "substation": drawing.districts.substation.tolist(),
        "metered": report.shown.metered_buses.tolist(),
        "readings": _readings(report, shown),
        "scatters": _scatters(report),
        "limits": np.unique(np.clip(report.risks["bus"].limit, 0, 9)).tolist()[:6],
        "phases": [
            {"value": _packed(phase.value[shown]), "std": _packed(phase.std[shown])}
            for phase in phases
        ],
        "loading": of_branches([report.risks[table].value for table in tables]),
        "loadingStd": of_branches([report.risks[table].std for table in tables]),
    }
