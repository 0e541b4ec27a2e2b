"""Gathers what the report shows: the risks, the suspects, the model's flaws and the next meters."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..api.check_model import check_model
from ..api.suggest_meters import suggest_meters
from ..diagnosis.findings import Findings
from ..errors import InputError, muted
from ..estimation.options import Options
from ..exports.sheets import spelling
from ..files import replacing
from ..nets.geometry import bus_coordinates, end_buses, feeding_tree
from ..nets.power_flow_case import Net
from ..readings.measurements import TABLES, Measurements
from ..readings.series_table import table_of
from ..results.result import Result
from ..results.tables import row_labels
from ..series.result import SeriesResult
from .limits import Estimates, ranking, risk_of
from .page import Drawing, Report, page

_SUGGESTED = 5


def names_in(net: Net, table: str) -> list[str]:
    return list(map(spelling, net[table].get("name", [None] * len(net[table]))))


def with_names(net: Net, rows: pd.DataFrame) -> pd.DataFrame:
    """With the column "name" after "element"."""
    rows = rows.copy()
    places = zip(rows["element_type"], rows["element"])
    rows.insert(
        rows.columns.get_loc("element") + 1,
        "name",
        [spelling(net[t].get("name", {}).get(e)) for t, e in places],
    )
    return rows


def estimates_of(result: Result | SeriesResult) -> Estimates:
    def std(table: str, column: str) -> Any:
        return np.atleast_2d(getattr(result, f"{table}_std")[column].to_numpy())

    if isinstance(result, Result):
        network = result._solved.configuration.network
        return Estimates(
            network, None, lambda table, column: result._frame(table)[column].to_numpy()[None], std
        )
    if not result.status["success"].any() and np.isnan(result._values["bus"]).all():
        raise InputError(f"no step has an estimate: {result.status['message'].iloc[0]}")
    return Estimates(
        result._series.network,
        result.times,
        lambda table, column: getattr(result, f"res_{table}")[column].to_numpy(),
        std,
    )


def _suspect_readings(result: Result, read: Measurements) -> pd.DataFrame:
    rows = np.flatnonzero(result.residuals["bad"].to_numpy())
    own = result.residuals.iloc[rows]
    return pd.DataFrame({
        "element_type": [TABLES[code] for code in read.table[rows]],
        "element": read.element[rows].astype(np.int64),
        "reading": [read.describe(row) for row in rows.tolist()],
        "value": read.value[rows].round(6),
        "estimate": own["estimate"].round(6).to_numpy(),
        "used": own["used"].to_numpy(),
    })  # fmt: skip


def _drawing(net: Net, tables: list[str]) -> Drawing:
    ends = {
        name: end_buses(net, name, net[name].index)[: len(net[name])]
        for name in tables
        if name != "bus"
    }
    distance, parent = feeding_tree(net)
    return Drawing(*bus_coordinates(net, parent), distance, parent, ends)


def _suggested(net: Net, readings: pd.DataFrame, options: Options) -> pd.DataFrame | str:
    net = copy.copy(net)
    net["measurement"] = readings
    shared: dict[str, Any] = {
        name: getattr(options, name) for name in ("zero_injection", "three_phase", "prior")
    }
    try:
        meters = with_names(net, suggest_meters(net, _SUGGESTED, **shared))
    except InputError as error:
        return f"Not known: {error}"
    gain = meters["gain_percent"].map("{:.0f} %".format)
    reads = meters["measurement_types"].map(
        lambda kinds: kinds if isinstance(kinds, str) else ", ".join(kinds)
    )
    return meters[["element_type", "element", "name", "side"]].assign(
        **{"reads": reads, "less uncertainty in voltage": gain}
    )


def findings_or_reason(net: Net, readings: pd.DataFrame, **options: Any) -> Findings | str:
    """Without the warnings about the readings, which the estimate has given."""
    try:
        with muted():
            return check_model(net, readings, **options)
    except InputError as error:
        return str(error)


def gather(result: Result | SeriesResult, findings: Findings | bool | str) -> Report:
    estimates, remarks = estimates_of(result), []
    if isinstance(result, Result):
        (net, read), options, prior = result._input, result._snapshot.options, None
        step, suspects = np.zeros(len(read.kind), np.int64), _suspect_readings(result, read)
        remarks += [f"Part of the grid has no estimate: {result.message}"] * (not result)
    else:
        series, failed = result._series, result.status[~result.status["success"]]
        net, read, step, options, prior = (
            series.net,
            series.read,
            series.step,
            series.options,
            series.prior,
        )
        suspects = result.meters.query("verdict != 'ok'")
        if len(failed):
            remarks.append(
                f"{len(failed)} of {len(result.times)} steps have no estimate. The first, "
                f"{failed.index[0]}: {failed['message'].iloc[0]}"
            )
    labels = row_labels(estimates.network)
    if other := [name for name in estimates.tables if not net[name].index.equals(labels[name])]:
        raise InputError(f"net.{other[0]} has other rows than at the estimate: estimate again")
    if not result.goodness_of_fit.passed:
        remarks.append("The readings do not fit the grid model, so the bands may be too narrow.")
    if len(suspects):
        kept = (
            "are used all the same, and widen the bands"
            if options.bad_data == "keep"
            else "are left out"
        )
        remarks.append(f"Some readings are suspect, and {kept}: see the suspect meters below.")

    names = {table: names_in(net, table) for table in estimates.tables}
    risks = {table: risk_of(estimates, table) for table in estimates.tables}
    ranked, readings = ranking(estimates, risks, names), table_of(read, step, estimates.times)
    found: Findings | bool | str = findings
    if findings is True:
        own = (options.prior or "auto") if prior is None else prior
        shared = {"three_phase": options.three_phase, "zero_injection": options.zero_injection}
        found = findings_or_reason(net, readings, prior=own, **shared)
    lines = ["It was not checked." if found is False else f"It could not be checked: {found}"]
    if isinstance(found, Findings):
        lines = repr(found).splitlines()
        remarks += ["The grid model seems to be wrong: see below."] * bool(
            (found.table["kind"] != "meter").any()
        )
    with muted():
        worst = int(ranked["step"].iloc[0])
        if isinstance(result, SeriesResult):
            options = replace(options, prior=series.prior_at(worst) or "auto")
            readings = readings[(step == worst)[read.present] & ~series.bad[read.present]]
        suggested = _suggested(net, readings, options)
    title, drawing = spelling(net.get("name")) or "State estimate", _drawing(net, estimates.tables)
    return Report(
        title,
        estimates,
        names,
        risks,
        ranked,
        drawing,
        remarks,
        with_names(net, suspects),
        lines,
        suggested,
    )


def write_report(result: Result | SeriesResult, path: Any, findings: Any) -> None:
    if not isinstance(findings, Findings | bool):
        raise InputError(f"findings={findings!r} must be True, False, or what check_model returned")
    with replacing(path) as temporary:
        temporary.write_text(page(gather(result, findings)), "utf-8")
