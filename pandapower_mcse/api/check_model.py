"""`check_model`: what is wrong with the grid model."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.bad_data import goodness_of_fit
from ..diagnosis.averaging import common_signals, mean_readings, parts
from ..diagnosis.equipment import changed, read_equipment, read_taps
from ..diagnosis.findings import Findings
from ..diagnosis.hypotheses import METER, TAP, BlindSpot, Hypothesis, Trial
from ..diagnosis.mending import Names, apply_changes, edited
from ..diagnosis.phase_check import PhaseCheck
from ..diagnosis.search import Finding, ModelSearch, changes_of
from ..errors import InputError, muted
from ..estimation.gaussian import GaussianModel
from ..estimation.options import Options
from ..grid.configuration import Readings
from ..grid.equipment import Change
from ..grid.quantities import ANGLE, CURRENT_ANGLE
from ..linalg.arrays import Bools, Ints
from ..nets.power_flow_case import Net, require_net
from ..prior.customers import Expectation
from ..progress import progress_bar
from ..readings.cells import columns_of
from ..readings.expected import Expected
from ..readings.measurements import TABLES, Measurements, read_table
from ..readings.plausibility import report_skipped
from ..readings.reader import Reader
from ..readings.series_table import by_sensor, read_series
from ..series.meter_history import History, frozen
from ..series.series import Series, series_of
from .options import network_for, read_some_options

_MOST_MOMENTS = 200


class _Moment:
    """Each sensor's mean, as one table, and the trials of changes on it."""

    def __init__(self, net: Net, sensors: Measurements, mean: Readings, options: Options) -> None:
        self._net, self._options = net, options
        self._read = replace(sensors, value=mean.value, std_dev=np.sqrt(mean.variance))
        # As branches, couplers can be opened like lines.
        couplers = frozenset(net["switch"].index[net["switch"]["et"] == "b"])
        self._read_net = partial(network_for, options=options, metered=couplers)

    def trial(self, changes: tuple[Change, ...]) -> Trial | None:
        read, net = edited(self._read, changes), changed(self._net, changes)
        try:
            with muted():
                network = self._read_net(net)
                reader = Reader(network, read, self._options.zero_injection)
        except InputError:
            return None
        model = GaussianModel(
            reader.configuration,
            reader.ratings_with(self._options.prior),
            self._options.assumptions,
        )
        dead = read.std_dev < np.inf
        dead[reader.configuration.rows] = False
        places = [(TABLES[table], int(element)) for table, element in zip(read.table, read.element)]
        equipment, taps = (
            partial(read_equipment, net, network),
            partial(read_taps, net, network, self._read_net),
        )
        on_dead = Readings(read.value[dead], read.std_dev[dead] ** 2 + 1e-16)
        return Trial(model, reader.values(read), on_dead, equipment, taps, places)


def _read(
    net: Net, readings: pd.DataFrame | None, align: Any
) -> tuple[Measurements, Ints, pd.Index]:
    table = net.get("measurement") if readings is None else readings
    if isinstance(table, pd.DataFrame) and columns_of(table, ("time",)):
        return read_series(table, align)
    if align is not None:
        raise InputError("align needs readings with the column 'time'")
    read = read_table(table)
    return read, np.zeros(len(read.kind), np.int64), pd.Index([0])


def _mean_prior(series: Series, during: Bools) -> Expected | str:
    steps = np.flatnonzero(during)
    if (first := series.prior_at(steps[0])) is None:
        return "auto"
    moments = map(series.prior_at, steps[:: -(-len(steps) // _MOST_MOMENTS) | 1].tolist())
    return first._replace(
        expectation=Expectation.mean_of([one.expectation for one in moments if one])
    )


def _moving_taps(series: Series) -> tuple[list[Finding], Bools]:
    """And the steps at which they all stand where they mostly do."""
    taps, every = series.taps, np.ones(len(series.times), bool)
    if len(every) == 1 or not taps.changers:
        return [], every
    series.estimate()
    moving = np.ptp(series.offsets, axis=0) > 0
    states, count = np.unique(series.offsets * moving, axis=0, return_counts=True)
    usual, found = states[np.argmax(count)], []
    for tap, group in zip(taps.changers, taps.group):
        if moving[group]:
            own = tap.position + series.offsets[:, group]
            words = (
                f"{own.min():g} to {own.max():g} over time, mostly {tap.position + usual[group]:g}"
            )
            one = Hypothesis(
                TAP,
                tap.table,
                (tap.index,),
                (tap.moved(usual[group]),),
                np.inf,
                tap.position,
                words,
            )
            found.append(Finding(one, 1.0, []))
    return found, (series.offsets * moving == usual).all(axis=1)


def _frozen_meters(history: History, stuck: Bools, sensors: Measurements) -> list[Finding]:
    found = []
    for meter in np.unique(history.meter[stuck]):
        own = np.unique(history.sensor[stuck & (history.meter == meter)]).tolist()
        changes = tuple(Change("measurement", sensor, "std_dev", np.inf) for sensor in own)
        place = TABLES[sensors.table[own[0]]], (int(sensors.element[own[0]]),)
        found.append(Finding(Hypothesis(METER, *place, changes, np.inf, None, "frozen"), 1.0, []))
    return found


def check_model(
    net: Net,
    readings: pd.DataFrame | None = None,
    *,
    align: Any = None,
    three_phase: bool = False,
    prior: Any = "auto",
    **options: Any,
) -> Findings:
    """Find where the grid differs from its model: taps, switching, impedances, injections, meters.

    The net is left as it is. `findings.apply(net)` makes the changes.

    Args:
        readings: One snapshot, or a series' long table. By default `net.measurement`.
        align: As for `estimate_mc_series`.
        three_phase: Check the three-phase model, and find the phase of each single-phase meter.
        prior: What `learn_prior` returned; for one snapshot, its `at(time)`.
        options: zero_injection, exact_slack and calculate_voltage_angles, as for `estimate_mc`.
    """
    require_net(net)
    checked = read_some_options(
        options | {"three_phase": three_phase},
        ("three_phase", "zero_injection", "exact_slack", "calculate_voltage_angles"),
    )
    read, step, times = _read(net, readings, align)
    series = series_of(net, read, step, times, checked, prior=prior)
    report_skipped(read.count, read.count, read.missing)  # those on dead elements are evidence
    rows, fields = by_sensor(read, step)
    history = History(*fields)
    sensors = read.take(rows[np.unique(history.sensor, return_index=True)[1]])

    findings, during = _moving_taps(series)
    given, stuck = changes_of(one.hypothesis for one in findings), frozen(history)
    findings += _frozen_meters(history, stuck, sensors)
    # The phasor units' reference moves from step to step, so their mean says nothing.
    phasors = (
        np.isin(history.kind, (ANGLE, CURRENT_ANGLE)) & ~read.is_local[rows] & (len(times) > 1)
    )
    signals = common_signals(history, len(times))
    history = history._replace(
        noise=np.where(
            np.isin(history.sensor, history.sensor[stuck]) | phasors, np.inf, history.noise
        )
    )
    means = [
        (mean_readings(history, signals, steps), _mean_prior(series, steps))
        for steps in parts(signals, during)
    ]
    with progress_bar(None, "checking the model", "trial") as bar:
        unsure: list[BlindSpot] = []
        if checked.three_phase:
            moved, unsure = PhaseCheck(
                changed(net, given), sensors, history, during, checked, bar.update
            ).run()
            findings, given = findings + moved, given + changes_of(one.hypothesis for one in moved)
        moments = [
            _Moment(net, sensors, mean, replace(checked, prior=usual)).trial
            for mean, usual in means
        ]
        search = ModelSearch(list(moments), given, bar.update)
        if search.trial(()) is None:
            raise InputError(
                "the model cannot be checked, since no power flow fits the mean readings. "
                "The warning of estimate_mc(net) or estimate_mc_series names the suspects"
            )
        found = search.run()
        blind_spots, last = search.blind_spots(found), search.trial(one.hypothesis for one in found)

    remarks = ["Angles of phasor units were not used, since their reference moves."] * bool(
        phasors.any()
    )
    if last is None or not goodness_of_fit(last.fit).passed:
        remarks.append("The readings still do not fit, so there is more than this list explains.")
    return Findings(
        findings + found, unsure + blind_spots, remarks, Names(net), partial(apply_changes, sensors)
    )
