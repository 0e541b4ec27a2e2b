"""The report as one HTML file. Users' text is escaped here, and in `page.js` for plots."""

import base64
import json
from html import escape
from importlib.resources import files
from string import Template
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..linalg.arrays import Floats, Ints
from .limits import BAND, Estimates, Risk

_MOST_CELLS, _SHOWN = 1_500_000, 10  # of time x element in the plots; rows in a table
_LIKELY, _POSSIBLE = 0.5, 0.05


class Drawing(NamedTuple):
    """By position in net.bus."""

    place: Floats  # (buses, 2)
    is_map: bool
    distance: Floats
    parent: Ints
    ends: dict[str, Ints]  # (rows, 2) by table of branches


class Report(NamedTuple):
    title: str
    estimates: Estimates
    names: dict[str, list[str]]
    risks: dict[str, Risk]
    ranking: pd.DataFrame
    drawing: Drawing
    remarks: list[str]  # why the estimate may not be trusted
    suspects: pd.DataFrame
    findings: list[str]
    suggested: pd.DataFrame | str  # or why there are none


def _packed(values: Floats) -> dict[str, Any]:
    """As 16-bit steps, of which the last stands for no value."""
    known = np.isfinite(values)
    low, high = (float(values[known].min()), float(values[known].max())) if known.any() else (0, 0)
    step = (high - low) / 65534 or 1.0
    codes = np.where(known, np.round((values - low) / step), 65535).astype("<u2")
    return {"low": low, "step": step, "codes": base64.b64encode(codes.tobytes()).decode()}


def _table(frame: pd.DataFrame, none: str, steps: Any = None) -> str:
    if frame.empty:
        return f"<p>{none}</p>"
    head = "".join(f"<th>{escape(str(name).replace('_', ' '))}</th>" for name in frame.columns)
    rows = []
    for i, row in enumerate(frame.head(_SHOWN).itertuples(index=False)):
        cells = "".join(f"<td>{'' if pd.isna(cell) else escape(str(cell))}</td>" for cell in row)
        rows.append(f"<tr{'' if steps is None else f' data-step={steps[i]}'}>{cells}</tr>")
    more = f"<p class=note>And {len(frame) - _SHOWN} more.</p>" * (len(frame) > _SHOWN)
    return f"<div class=scroll><table><tr>{head}</tr>{''.join(rows)}</table></div>{more}"


def _time_labels(times: pd.Index) -> list[str]:
    if not isinstance(times, pd.DatetimeIndex):
        return [f"step {one}" for one in times]
    form = "%Y-%m-%d %H:%M" + ":%S" * bool(times.second.any()) + " %Z" * (times.tz is not None)
    return list(times.strftime(form))


def _percent(share: float) -> str:
    return "< 1 %" if share < 0.01 else "> 99 %" if share > 0.99 else f"{100 * share:.0f} %"


def _ranked(rows: pd.DataFrame, labels: list[str], shown: Ints, unit: str, digits: int) -> str:
    count = max(int(np.sum(rows["probability"] >= _POSSIBLE)), 3)
    rows = rows.head(count)
    cells = {
        "": [
            f"{name} ({kind} {index})" if name else f"{kind} {index}"
            for name, kind, index in zip(rows["name"], rows["element_type"], rows["element"])
        ],
        "probability": rows["probability"].map(_percent),
        f"estimate, {unit}": [
            f"{v:.{digits}f} ± {BAND * s:.{digits}f}" for v, s in zip(rows["value"], rows["std"])
        ],
        "limit": rows["limit"].map("{:g}".format),
    }
    if len(labels) > 1:
        cells |= {
            "worst at": [labels[step] for step in rows["step"]],
            "share of time": rows["share_of_time"].map(_percent),
        }
    return _table(
        pd.DataFrame(cells),
        "There are none.",
        np.searchsorted(shown, rows["step"]).clip(max=len(shown) - 1),
    )


def _headline(ranking: pd.DataFrame) -> tuple[str, str]:
    for level, word, least in ("likely", "probably", _LIKELY), ("possible", "possibly", _POSSIBLE):
        kinds = ranking["element_type"][ranking["probability"] >= least]
        counts = int(np.sum(kinds == "bus")), int(np.sum(kinds != "bus"))
        parts = [f"{n} {noun}{'es' * (n > 1)}" for n, noun in zip(counts, ("bus", "branch")) if n]
        if parts:
            return level, f"{' and '.join(parts)} {word} break{'s' * (len(kinds) == 1)} a limit"
    return "clear", "No bus or branch is likely to break a limit"


def page(report: Report) -> str:
    from plotly.offline import get_plotlyjs

    estimates, ranking, drawing = report.estimates, report.ranking, report.drawing
    labels = ["now"] if estimates.times is None else _time_labels(estimates.times)
    branches = [name for name in report.risks if name != "bus"]
    most = max(_MOST_CELLS // (len(ranking) * len(estimates.voltages)), 2)
    shown = np.linspace(0, len(labels) - 1, min(len(labels), most)).round().astype(int)
    is_bus = ranking["element_type"] == "bus"
    shown = np.union1d(
        shown, [*ranking["step"][is_bus][:_SHOWN], *ranking["step"][~is_bus][:_SHOWN]]
    )

    def of_branches(field: str) -> dict[str, Any]:
        parts = [getattr(report.risks[name], field)[shown] for name in branches]
        return _packed(np.hstack([np.zeros((len(shown), 0)), *parts]))

    data = {
        "times": [labels[step] for step in shown],
        "start": int(np.searchsorted(shown, ranking["step"].iloc[0])),
        "buses": report.names["bus"],
        "busIndex": estimates.network.bus_labels.tolist(),
        "branches": [
            f"{name} ({table})" if name else f"{table} {index}"
            for table in branches
            for name, index in zip(report.names[table], estimates.network.branches[table].labels)
        ],
        "ends": np.vstack(
            [np.zeros((0, 2), int), *(drawing.ends[name] for name in branches)]
        ).tolist(),
        "x": drawing.place[:, 0].tolist(),
        "y": drawing.place[:, 1].tolist(),
        "isMap": drawing.is_map,
        "km": np.nan_to_num(drawing.distance).round(4).tolist(),
        "parent": drawing.parent.tolist(),
        "limits": np.unique(np.clip(report.risks["bus"].limit, 0, 9)).tolist()[:6],
        "phases": [
            {
                "value": _packed(estimates.value("bus", name)[shown]),
                "std": _packed(estimates.std("bus", name)[shown]),
            }
            for name in estimates.voltages
        ],
        "loading": of_branches("value"),
        "loadingStd": of_branches("std"),
    }
    level, headline = _headline(ranking)
    span = (
        "One snapshot"
        if estimates.times is None
        else f"{labels[0]} to {labels[-1]}, {len(labels)} step{'s' * (len(labels) > 1)}"
    )
    span += f", of which the plots show {len(shown)}" * (len(shown) < len(labels))
    suggested, folder = report.suggested, files(__package__)
    return Template((folder / "page.html").read_text("utf-8")).substitute(
        title=escape(report.title),
        span=escape(span),
        level="possible" if report.remarks and level == "clear" else level,
        headline=headline,
        remarks="".join(f"<p class=remark>{escape(one)}</p>" for one in report.remarks),
        buses=_ranked(ranking[is_bus], labels, shown, "p.u.", 3),
        branches=_ranked(ranking[~is_bus], labels, shown, "%", 0),
        suspects=_table(
            report.suspects,
            "No meter is suspect. One that nothing else can check may still be wrong.",
        ),
        findings="".join(f"<p>{escape(line)}</p>" for line in report.findings),
        suggested=f"<p>{escape(suggested)}</p>"
        if isinstance(suggested, str)
        else _table(suggested, "Every place has one."),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        plotly=get_plotlyjs(),
        script=(folder / "page.js").read_text("utf-8"),
    )
