"""Gathers what the report shows: the risks, the suspects, the model's flaws and the next meters."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..diagnosis.check import find_flaws
from ..diagnosis.findings import Findings
from ..diagnosis.hypotheses import METER
from ..errors import InputError, muted
from ..estimation.options import Options
from ..history.learned_prior import SeriesPrior
from ..linalg.arrays import Floats, Ints
from ..nets.geometry import bus_coordinates, end_buses, feeding_tree
from ..nets.net import Net
from ..operation.candidates import MeterRequest
from ..operation.envelope_tables import envelopes_of, unsafe_sentences
from ..operation.planning import plan_meters
from ..operation.preconditions import with_present_limits
from ..operation.units import has_controllable_units, read_controlled
from ..readings.cells import spelling
from ..results.limits import BRANCHES, warn_of_unrated
from ..results.names import with_names
from ..results.result import Result
from ..results.tables import row_labels
from ..results.view import ResultView
from ..series.result import SeriesResult
from ..series.view import view_of
from ..validation.result import CrossValidation, has_narrow_bands
from .districts import Districts, district_of_branches, districts_of
from .risks import Risk, rank_risks, risk_of
from .shown_readings import ShownReadings, shown_readings

_SUGGESTED = 5
ENVELOPE_RISK = 0.01


class Drawing(NamedTuple):
    """The layout of the grid on the page. Arrays are by position in net.bus."""

    place: Floats  # (buses, 2)
    is_map: bool
    distance: Floats
    parent: Ints
    ends: dict[str, Ints]  # (rows, 2) by table of branches
    districts: Districts
    district: dict[str, Ints]  # of each row, by table


class ShownEnvelopes(NamedTuple):
    """The envelopes of one step, with the most limited units first."""

    step: int
    table: pd.DataFrame
    remarks: list[str]


class Report(NamedTuple):
    """The contents of the page and of the command's tables. Texts are not escaped yet."""

    title: str
    estimates: ResultView
    names: dict[str, list[str]]  # by table, and so is the next
    risks: dict[str, Risk]
    ranking: pd.DataFrame
    drawing: Drawing
    remarks: list[str]  # why the estimate may not be trusted
    suspects: pd.DataFrame
    findings: list[str]
    suggested: pd.DataFrame | str  # or why there are none
    shown: ShownReadings
    envelopes: ShownEnvelopes | str | None  # or why there are none; None without units
    validation: CrossValidation | None


def _names_in(net: Net, table: str) -> list[str]:
    return list(map(spelling, net[table].get("name", [None] * len(net[table]))))


def _drawing(net: Net, tables: list[str]) -> Drawing:
    ends = {
        name: end_buses(net, name, net[name].index)[: len(net[name])]
        for name in tables
        if name != "bus"
    }
    distance, parent = feeding_tree(net)
    place, is_map = bus_coordinates(net, parent)
    transformers = [end_buses(net, name, net[name].index) for name in ("trafo", "trafo3w")]
    districts = districts_of(parent, distance, np.concatenate(transformers))
    district = {"bus": districts.of_bus}
    district |= {name: district_of_branches(districts, parent, ends[name]) for name in ends}
    return Drawing(place, is_map, distance, parent, ends, districts, district)


def _plain_options(view: ResultView) -> Options:
    """Return only those options of the estimate that describe the grid."""
    return Options(zero_injection=view.options.zero_injection, three_phase=view.options.three_phase)


def _suggested(view: ResultView, step: int) -> pd.DataFrame | str:
    net = copy.copy(view.net)
    net["measurement"], prior = view.moment(step)
    try:
        with muted():
            meters = plan_meters(
                net, replace(_plain_options(view), prior=prior), MeterRequest(_SUGGESTED)
            )
    except InputError as error:
        return f"Not known: {error}"
    shown = with_names(net, meters)[["element_type", "element", "name", "side"]].copy()
    shown["reads"] = meters["measurement_types"]
    shown["less uncertainty in voltage"] = meters["gain_percent"].map("{:.0f} %".format)
    return shown


def _envelopes(view: ResultView, step: int) -> ShownEnvelopes | str | None:
    net = view.net
    if not has_controllable_units(net):
        return None
    try:
        with muted():
            network = with_present_limits(net, view)
            units = read_controlled(net, network, None, None)
            envelopes = envelopes_of(view, network, units, ENVELOPE_RISK, only=step)
    except InputError as error:
        return f"Not known: {error}"
    table = with_names(net, envelopes.table.reset_index())
    share = (table["max_p_mw"] - table["min_p_mw"]) / (units.highest - units.lowest + 1e-12)
    return ShownEnvelopes(
        step, table.iloc[np.argsort(share, kind="stable")], unsafe_sentences(envelopes)
    )


def findings_or_reason(
    net: Net, readings: pd.DataFrame, options: Options, prior: SeriesPrior
) -> Findings | str:
    """Return the model's flaws, or why it cannot be checked.

    The estimate has given all warnings.
    """
    try:
        with muted():
            return find_flaws(net, readings, options, prior)
    except InputError as error:
        return str(error)


def _lines_on_the_model(findings: Findings | bool | str) -> list[str]:
    if isinstance(findings, Findings):
        return repr(findings).splitlines()
    return ["It was not checked." if findings is False else f"It could not be checked: {findings}"]


def _remarks(
    view: ResultView, findings: Findings | bool | str, validation: CrossValidation | None
) -> list[str]:
    remarks = view.failures()
    if not view.fits:
        remarks.append("The readings do not fit the grid model, so the bands may be too narrow.")
    if len(view.suspects()):
        are_kept = view.options.bad_data == "keep"
        fate = "are used all the same, and widen the bands" if are_kept else "are left out"
        remarks.append(f"Some readings are suspect, and {fate}: see the suspect meters below.")
    if isinstance(findings, Findings) and (findings.table["kind"] != METER).any():
        remarks.append("The grid model seems to be wrong: see below.")
    if validation is not None and has_narrow_bands(validation):
        remarks.append(
            "The bands are too narrow for hidden meters: see the cross-validation below."
        )
    return remarks


def _require_the_same_rows(view: ResultView) -> None:
    labels = row_labels(view.network)
    for name in view.tables:
        if not view.net[name].index.equals(labels[name]):
            raise InputError(f"net.{name} has other rows than at the estimate: estimate again")


def gather(
    result: Result | SeriesResult,
    findings: Findings | bool | str,
    validation: CrossValidation | None = None,
) -> Report:
    """Return the report on a result. `findings` is as for `to_html`, or why there are none."""
    view = view_of(result)
    view.require_estimate()
    _require_the_same_rows(view)
    net = view.net
    names = {table: _names_in(net, table) for table in view.tables}
    warn_of_unrated(view.network, BRANCHES)
    risks = {table: risk_of(view, table) for table in view.tables}
    drawing = _drawing(net, view.tables)
    ranking = rank_risks(view, risks, names)
    places = zip(ranking["element_type"], ranking["position"])
    ranking["district"] = [drawing.district[table][position] for table, position in places]
    worst_step = int(ranking["step"].iloc[0])
    if findings is True:
        findings = findings_or_reason(net, view.readings, _plain_options(view), view.prior)
    return Report(
        title=spelling(net.get("name")) or "State estimate",
        estimates=view,
        names=names,
        risks=risks,
        ranking=ranking,
        drawing=drawing,
        remarks=_remarks(view, findings, validation),
        suspects=with_names(net, view.suspects()),
        findings=_lines_on_the_model(findings),
        suggested=_suggested(view, worst_step),
        shown=shown_readings(view.network, view.measurements, view.step),
        envelopes=_envelopes(view, worst_step),
        validation=validation,
    )
