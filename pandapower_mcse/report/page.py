"""The report as one HTML file. Users' text is escaped here, and in `page.js` for plots."""

import json
from html import escape
from importlib.resources import files
from os import PathLike
from string import Template

import numpy as np
import pandas as pd

from ..analysis.uncertainty import BAND
from ..diagnosis.findings import Findings
from ..errors import InputError, counted
from ..files import replacing
from ..linalg.arrays import Ints
from ..results.result import Result
from ..series.result import SeriesResult
from .gathering import Report, gather
from .plot_data import SHOWN_ROWS, plot_data, shown_steps

_LIKELY = 0.5
_POSSIBLE = 0.05


def _paragraphs(texts: list[str], attributes: str = "") -> str:
    return "".join(f"<p{attributes}>{escape(text)}</p>" for text in texts)


def _table(frame: pd.DataFrame, if_empty: str, steps: Ints | None = None) -> str:
    """Its first rows. With `steps`, a click on each moves the plots to that of the shown steps."""
    if frame.empty:
        return _paragraphs([if_empty])
    head = "".join(f"<th>{escape(str(name).replace('_', ' '))}</th>" for name in frame.columns)
    rows = []
    for i, row in enumerate(frame.head(SHOWN_ROWS).itertuples(index=False)):
        cells = "".join(f"<td>{'' if pd.isna(cell) else escape(str(cell))}</td>" for cell in row)
        link = "" if steps is None else f" data-step={steps[i]}"
        rows.append(f"<tr{link}>{cells}</tr>")
    html = f"<div class=scroll><table><tr>{head}</tr>{''.join(rows)}</table></div>"
    if len(frame) > SHOWN_ROWS:
        html += f"<p class=note>And {len(frame) - SHOWN_ROWS} more.</p>"
    return html


def _time_labels(times: pd.Index | None) -> list[str]:
    if times is None:
        return ["now"]
    if not isinstance(times, pd.DatetimeIndex):
        return [f"step {step}" for step in times]
    form = "%Y-%m-%d %H:%M"
    if times.second.any():
        form += ":%S"
    if times.tz is not None:
        form += " %Z"
    return list(times.strftime(form))


def _percent(share: float) -> str:
    if share < 0.01:
        return "< 1 %"
    if share > 0.99:
        return "> 99 %"
    return f"{100 * share:.0f} %"


def _ranked(rows: pd.DataFrame, labels: list[str], shown: Ints, unit: str, digits: int) -> str:
    """The rows of the ranking that may break a limit, and at least three."""
    rows = rows.head(max(int(np.sum(rows["probability"] >= _POSSIBLE)), 3))
    cells = {
        "": [
            f"{name} ({kind} {index})" if name else f"{kind} {index}"
            for name, kind, index in zip(rows["name"], rows["element_type"], rows["element"])
        ],
        "probability": rows["probability"].map(_percent),
        f"estimate, {unit}": [
            f"{value:.{digits}f} ± {BAND * std:.{digits}f}"
            for value, std in zip(rows["value"], rows["std"])
        ],
        "limit": rows["limit"].map("{:g}".format),
    }
    if len(labels) > 1:
        cells["worst at"] = [labels[step] for step in rows["step"]]
        cells["share of time"] = rows["share_of_time"].map(_percent)
    steps = np.searchsorted(shown, rows["step"]).clip(max=len(shown) - 1)
    return _table(pd.DataFrame(cells), "There are none.", steps)


def _headline(report: Report) -> tuple[str, str]:
    """The style sheet's class for the level of alarm, and the text."""
    ranking = report.ranking
    for level, word, least in ("likely", "probably", _LIKELY), ("possible", "possibly", _POSSIBLE):
        is_bus = ranking["element_type"][ranking["probability"] >= least] == "bus"
        counts = {"bus": int(is_bus.sum()), "branch": int((~is_bus).sum())}
        parts = [counted(count, noun, "es") for noun, count in counts.items() if count]
        if parts:
            verb = "breaks" if len(is_bus) == 1 else "break"
            return level, f"{' and '.join(parts)} {word} {verb} a limit"
    return "possible" if report.remarks else "clear", "No bus or branch is likely to break a limit"


def _span(report: Report, labels: list[str], shown: Ints) -> str:
    if report.estimates.times is None:
        return "One snapshot"
    span = f"{labels[0]} to {labels[-1]}, {counted(len(labels), 'step')}"
    return f"{span}, of which the plots show {len(shown)}" if len(shown) < len(labels) else span


def _suggested(meters: pd.DataFrame | str) -> str:
    return (
        _paragraphs([meters]) if isinstance(meters, str) else _table(meters, "Every place has one.")
    )


def page(report: Report) -> str:
    """The whole page, with its script and plotly's. Each panel fills a name of `page.html`."""
    from plotly.offline import get_plotlyjs

    labels = _time_labels(report.estimates.times)
    shown = shown_steps(report, len(labels))
    is_bus = report.ranking["element_type"] == "bus"
    level, headline = _headline(report)
    data = json.dumps(plot_data(report, labels, shown), separators=(",", ":"))
    folder = files(__package__)
    return Template((folder / "page.html").read_text("utf-8")).substitute(
        title=escape(report.title),
        span=escape(_span(report, labels, shown)),
        level=level,
        headline=headline,
        remarks=_paragraphs(report.remarks, " class=remark"),
        buses=_ranked(report.ranking[is_bus], labels, shown, "p.u.", digits=3),
        branches=_ranked(report.ranking[~is_bus], labels, shown, "%", digits=0),
        suspects=_table(
            report.suspects,
            "No meter is suspect. One that nothing else can check may still be wrong.",
        ),
        findings=_paragraphs(report.findings),
        suggested=_suggested(report.suggested),
        data=data.replace("<", "\\u003c"),  # no name may end the script
        plotly=get_plotlyjs(),
        script=(folder / "page.js").read_text("utf-8"),
    )


def write_report(
    result: Result | SeriesResult, path: str | PathLike[str], findings: object
) -> None:
    """What `to_html` does. A failure leaves an earlier file as it was."""
    if not isinstance(findings, Findings | bool):
        raise InputError(f"findings={findings!r} must be True, False, or what check_model returned")
    with replacing(path) as temporary:
        temporary.write_text(page(gather(result, findings)), "utf-8")
