"""The report as one HTML file. Users' text is escaped here, and in `page.js` for plots."""

import json
import math
from html import escape
from importlib.resources import files
from os import PathLike
from string import Template
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.uncertainty import BAND
from ..diagnosis.findings import Findings
from ..errors import InputError, counted
from ..files import replacing
from ..linalg.arrays import Ints
from ..results.result import Result
from ..series.result import SeriesResult
from ..validation.result import CrossValidation
from .gathering import ENVELOPE_RISK, Report, ShownEnvelopes, gather
from .overview import POSSIBLE, SHOWN_ROWS, by_district, worst_elements
from .plot_data import first_branches, plot_data, shown_steps

_LIKELY = 0.5
_MOST_UNITS = 2000


def _paragraphs(texts: list[str], attributes: str = "") -> str:
    return "".join(f"<p{attributes}>{escape(text)}</p>" for text in texts)


def _table(frame: pd.DataFrame, if_empty: str, attributes: list[str] | None = None) -> str:
    """Render a table.

    With `attributes` for each row it has all rows, and else only the first ones.
    """
    if frame.empty:
        return _paragraphs([if_empty])
    head = "".join(f"<th>{escape(str(name).replace('_', ' '))}</th>" for name in frame.columns)
    rows = []
    for row, of_row in zip(frame.itertuples(index=False), attributes or [""] * SHOWN_ROWS):
        cells = "".join(f"<td>{'' if pd.isna(cell) else escape(str(cell))}</td>" for cell in row)
        rows.append(f"<tr{of_row}>{cells}</tr>")
    html = f"<div class=scroll><table><tr>{head}</tr>{''.join(rows)}</table></div>"
    if len(frame) > len(rows):
        html += f"<p class=note>And {len(frame) - len(rows)} more.</p>"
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


def with_band(value: float, std: float, digits: int) -> str:
    """Write a value with its 95 % band,
    with as many more digits as the band needs not to read 0.
    """
    band = BAND * std
    if band > 0:
        digits = min(max(digits, -math.floor(math.log10(1.05 * band))), digits + 2)
    shown = f"{band:.{digits}f}"
    return f"{value:.{digits}f}" + (f" ± {shown}" if float(shown) else "")


def _name(name: str, kind: str, index: int) -> str:
    return f"{name} ({kind} {index})" if name else f"{kind} {index}"


def _risk_cells(rows: pd.DataFrame, labels: list[str], heading: str) -> dict[str, Any]:
    """Return the table cells for these rows of the ranking."""
    is_bus = rows["element_type"] == "bus"
    cells = {
        heading: list(map(_name, rows["name"], rows["element_type"], rows["element"])),
        "probability": list(map(_percent, rows["probability"])),
        "estimate": [
            f"{with_band(value, std, 3)} p.u." if of_bus else f"{with_band(value, std, 0)} %"
            for value, std, of_bus in zip(rows["value"], rows["std"], is_bus)
        ],
        "limit": list(map("{:g}".format, rows["limit"])),
    }
    if len(labels) > 1:
        cells["worst at"] = [labels[step] for step in rows["step"]]
        cells["share of time"] = list(map(_percent, rows["share_of_time"]))
    return cells


def _links(report: Report, rows: pd.DataFrame, shown: Ints) -> list[str]:
    """Return the attributes with which the script shows each row's element at its worst time."""
    first = first_branches(report)
    steps = np.searchsorted(shown, rows["step"]).clip(max=len(shown) - 1)
    elements = (
        f"bus {position}" if table == "bus" else f"branch {first[table] + position}"
        for table, position in zip(rows["element_type"], rows["position"])
    )
    return [f' data-step={step} data-element="{name}"' for step, name in zip(steps, elements)]


def _ranked(report: Report, labels: list[str], shown: Ints, buses: bool) -> str:
    rows = worst_elements(report, buses)
    cells = pd.DataFrame(_risk_cells(rows, labels, ""))
    return _table(cells, "There are none.", _links(report, rows, shown))


def _districts(report: Report, labels: list[str], shown: Ints) -> str:
    rows = by_district(report)
    district = rows["district"].where(rows["is_feeder"], rows["substation"])
    buses = report.estimates.network.bus_labels
    places = []
    attributes = []
    for number, is_feeder, link in zip(district, rows["is_feeder"], _links(report, rows, shown)):
        head = report.drawing.districts.head[number]
        name = _name(report.names["bus"][head], "bus", buses[head])
        places.append(f"feeder to {name}" if is_feeder else name)
        attributes.append(
            f"{link} class={'feeder' if is_feeder else 'station'} data-district={number}"
        )
    cells = {"substation and feeder": places} | _risk_cells(rows, labels, "nearest to a limit")
    return _table(pd.DataFrame(cells), "There are none.", attributes)


def _envelopes(envelopes: ShownEnvelopes | str | None, labels: list[str]) -> str:
    if envelopes is None:
        return ""
    heading = "<h2>Safe power ranges of the controllable units</h2>"
    if isinstance(envelopes, str):
        return heading + _paragraphs([envelopes])
    table = envelopes.table.head(_MOST_UNITS)
    cells = {
        "": list(map(_name, table["name"], table["element_type"], table["element"])),
        "from, kW": (1e3 * table["min_p_mw"]).map("{:.1f}".format),
        "to, kW": (1e3 * table["max_p_mw"]).map("{:.1f}".format),
        "limited by": table["limited_by"],
    }
    when = f"At {labels[envelopes.step]}, the worst time. " if len(labels) > 1 else ""
    note = f"{when}The risk is {100 * ENVELOPE_RISK:g} %. The most limited units come first."
    return (
        heading
        + _paragraphs(envelopes.remarks, " class=remark")
        + _paragraphs([note], " class=note")
        + _table(pd.DataFrame(cells), "", [""] * len(table))
    )


def _validation(validation: CrossValidation | None) -> str:
    if validation is None:
        return ""
    sentences = _paragraphs(repr(validation).splitlines())
    return f"<h2>Cross-validation</h2>{sentences}<div id=scatters></div>"


def _headline(report: Report) -> tuple[str, str]:
    """Return the style sheet's class for the level of alarm, and the text."""
    ranking = report.ranking
    for level, word, least in ("likely", "probably", _LIKELY), ("possible", "possibly", POSSIBLE):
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
    """Return the whole page, with its script and plotly's.

    Each panel fills a name of `page.html`.
    """
    from plotly.offline import get_plotlyjs

    labels = _time_labels(report.estimates.times)
    shown = shown_steps(report, len(labels))
    level, headline = _headline(report)
    data = json.dumps(plot_data(report, labels, shown), separators=(",", ":"))
    folder = files(__package__)
    return Template((folder / "page.html").read_text("utf-8")).substitute(
        title=escape(report.title),
        span=escape(_span(report, labels, shown)),
        level=level,
        headline=headline,
        remarks=_paragraphs(report.remarks, " class=remark"),
        districts=_districts(report, labels, shown),
        buses=_ranked(report, labels, shown, buses=True),
        branches=_ranked(report, labels, shown, buses=False),
        envelopes=_envelopes(report.envelopes, labels),
        suspects=_table(
            report.suspects,
            "No meter is suspect. One that nothing else can check may still be wrong.",
        ),
        findings=_paragraphs(report.findings),
        validation=_validation(report.validation),
        suggested=_suggested(report.suggested),
        data=data.replace("<", "\\u003c"),  # no name may end the script
        plotly=get_plotlyjs(),
        script=(folder / "page.js").read_text("utf-8"),
    )


def write_report(
    result: Result | SeriesResult, path: str | PathLike[str], findings: object, validation: object
) -> None:
    """Write the report for `to_html`. A failure leaves an earlier file as it was."""
    if not isinstance(findings, Findings | bool):
        raise InputError(f"findings={findings!r} must be True, False, or what check_model returned")
    if not isinstance(validation, CrossValidation | None):
        raise InputError(f"validation={validation!r} must be what cross_validate returned")
    with replacing(path) as temporary:
        temporary.write_text(page(gather(result, findings, validation)), "utf-8")
