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
from ..operation.posteriors import with_present_limits
from ..operation.units import has_controllable_units, read_controlled
from ..readings.cells import spelling
from ..results.result import Result
from ..series.result import SeriesResult
from .districts import Districts, district_of_branches, districts_of
from .risks import Estimates, Risk, rank_risks, risk_of
from .shown_readings import ShownReadings
from .subjects import Subject, subject_of

_SUGGESTED = 5
ENVELOPE_RISK = 0.01


class Drawing(NamedTuple):
    """By position in net.bus."""

    place: Floats  # (buses, 2)
    is_map: bool
    distance: Floats
    parent: Ints
    ends: dict[str, Ints]  # (rows, 2) by table of branches
    districts: Districts
    district: dict[str, Ints]  # of each row, by table


class ShownEnvelopes(NamedTuple):
    """Those of one step, the most limited units first."""

    step: int
    table: pd.DataFrame
    remarks: list[str]


class Report(NamedTuple):
    """The contents of the page and of the command's tables. Texts are not escaped yet."""

    title: str
    estimates: Estimates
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


def _names_in(net: Net, table: str) -> list[str]:
    return list(map(spelling, net[table].get("name", [None] * len(net[table]))))


def with_names(net: Net, rows: pd.DataFrame) -> pd.DataFrame:
    """A copy of these rows with the column "name" after "element"."""
    places = zip(rows["element_type"], rows["element"])
    names = [spelling(net[table].get("name", {}).get(element)) for table, element in places]
    rows = rows.copy()
    rows.insert(rows.columns.get_loc("element") + 1, "name", names)
    return rows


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


def _plain_options(subject: Subject) -> Options:
    """Of the estimate's options, those that say what the grid is."""
    return Options(
        zero_injection=subject.options.zero_injection, three_phase=subject.options.three_phase
    )


def _suggested(subject: Subject, step: int) -> pd.DataFrame | str:
    net = copy.copy(subject.net)
    net["measurement"], prior = subject.moment(step)
    try:
        with muted():
            meters = plan_meters(
                net, replace(_plain_options(subject), prior=prior), MeterRequest(_SUGGESTED)
            )
    except InputError as error:
        return f"Not known: {error}"
    shown = with_names(net, meters)[["element_type", "element", "name", "side"]].copy()
    shown["reads"] = meters["measurement_types"]
    shown["less uncertainty in voltage"] = meters["gain_percent"].map("{:.0f} %".format)
    return shown


def _envelopes(result: Result | SeriesResult, net: Net, step: int) -> ShownEnvelopes | str | None:
    if not has_controllable_units(net):
        return None
    try:
        with muted():
            network = with_present_limits(net, result)
            units = read_controlled(net, network, None, None)
            envelopes = envelopes_of(result, network, units, ENVELOPE_RISK, only=step)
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
    """The model's flaws, or why it cannot be checked. The estimate has given all warnings."""
    try:
        with muted():
            return find_flaws(net, readings, options, prior)
    except InputError as error:
        return str(error)


def _lines_on_the_model(findings: Findings | bool | str) -> list[str]:
    if isinstance(findings, Findings):
        return repr(findings).splitlines()
    return ["It was not checked." if findings is False else f"It could not be checked: {findings}"]


def _remarks(subject: Subject, findings: Findings | bool | str) -> list[str]:
    remarks = list(subject.failures)
    if not subject.fits:
        remarks.append("The readings do not fit the grid model, so the bands may be too narrow.")
    if len(subject.suspects):
        are_kept = subject.options.bad_data == "keep"
        fate = "are used all the same, and widen the bands" if are_kept else "are left out"
        remarks.append(f"Some readings are suspect, and {fate}: see the suspect meters below.")
    if isinstance(findings, Findings) and (findings.table["kind"] != METER).any():
        remarks.append("The grid model seems to be wrong: see below.")
    return remarks


def gather(result: Result | SeriesResult, findings: Findings | bool | str) -> Report:
    """The report on a result. `findings` is as for `to_html`, or why there are none."""
    subject = subject_of(result)
    net = subject.net
    estimates = subject.estimates
    names = {table: _names_in(net, table) for table in estimates.tables}
    risks = {table: risk_of(estimates, table) for table in estimates.tables}
    drawing = _drawing(net, estimates.tables)
    ranking = rank_risks(estimates, risks, names)
    places = zip(ranking["element_type"], ranking["position"])
    ranking["district"] = [drawing.district[table][position] for table, position in places]
    worst_step = int(ranking["step"].iloc[0])
    if findings is True:
        findings = findings_or_reason(net, subject.readings, _plain_options(subject), subject.prior)
    return Report(
        title=spelling(net.get("name")) or "State estimate",
        estimates=estimates,
        names=names,
        risks=risks,
        ranking=ranking,
        drawing=drawing,
        remarks=_remarks(subject, findings),
        suspects=with_names(net, subject.suspects),
        findings=_lines_on_the_model(findings),
        suggested=_suggested(subject, worst_step),
        shown=subject.shown,
        envelopes=_envelopes(result, net, worst_step),
    )
