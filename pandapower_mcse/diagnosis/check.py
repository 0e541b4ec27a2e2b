"""The course of one check: flaws over time, then phases, then the search on the mean readings."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from ..analysis.fit_test import goodness_of_fit
from ..errors import InputError
from ..estimation.options import Options
from ..grid.quantities import ANGLE, CURRENT_ANGLE
from ..history.learned_prior import SeriesPrior
from ..linalg.arrays import Bools
from ..nets.editing import changed
from ..nets.net import Net
from ..prior.customers import Expectation
from ..progress import progress_bar
from ..readings.expected import Expected
from ..readings.measurements import Measurements
from ..readings.plausibility import report_skipped
from ..readings.series_table import read_snapshot_or_series
from ..readings.timeline import Alignment
from ..series.meter_history import frozen
from ..series.sensor_history import SensorHistory
from ..series.series import Series
from .averaging import common_signals, mean_readings, parts
from .findings import Findings
from .hypotheses import BlindSpot, mending
from .over_time import frozen_meters, moving_taps
from .phase_check import PhaseCheck
from .search import ModelSearch, blind_spots
from .trials import MeanMoment
from .wording import Names

_MOST_MOMENTS = 200  # of a learned prior, that make up its mean


def _mean_prior(series: Series, during: Bools) -> Expected | str:
    steps = np.flatnonzero(during)
    stride = math.ceil(len(steps) / _MOST_MOMENTS) | 1  # odd, so that it meets all times of the day
    moments = [moment for step in steps[::stride].tolist() if (moment := series.prior_at(step))]
    if not moments:
        return "auto"
    expectation = Expectation.mean_of([moment.expectation for moment in moments])
    return moments[0]._replace(expectation=expectation)


def _phasor_angles(series: Series) -> Bools:
    """Beside the history. Their reference moves from step to step, so their mean says nothing."""
    history = series.verdicts.history
    is_angle = np.isin(history.kind, (ANGLE, CURRENT_ANGLE))
    return is_angle & ~series.measurements.is_local[history.row] & (len(series.times) > 1)


def _mean_moments(
    series: Series, sensors: Measurements, history: SensorHistory, during: Bools
) -> list[MeanMoment]:
    """`history` has infinite noise for what is to be left out of the means."""
    signals = common_signals(series.verdicts.history, len(series.times))
    return [
        MeanMoment(
            series.net,
            sensors,
            mean_readings(history, signals, steps),
            replace(series.options, prior=_mean_prior(series, steps)),
        )
        for steps in parts(signals, during)
    ]


def find_flaws(
    net: Net, readings: pd.DataFrame, options: Options, prior: SeriesPrior, align: Alignment = None
) -> Findings:
    """What `check_model` returns, for one snapshot or a series."""
    series = Series(net, read_snapshot_or_series(readings, align), options, prior)
    measurements = series.measurements
    # Readings on dead elements are not skipped here: they are evidence.
    report_skipped(measurements.count, measurements.count, measurements.missing)
    history = series.verdicts.history
    sensors = measurements.take(history.row[np.unique(history.sensor, return_index=True)[1]])

    findings, during = moving_taps(series)
    given = mending(findings)
    is_frozen = frozen(history)
    findings += frozen_meters(history, is_frozen, sensors)
    phasors = _phasor_angles(series)
    left_out = np.isin(history.sensor, history.sensor[is_frozen]) | phasors
    history = history._replace(noise=np.where(left_out, np.inf, history.noise))

    unseen: list[BlindSpot] = []
    with progress_bar(None, "checking the model", "trial") as bar:
        if options.three_phase:
            phases = PhaseCheck(changed(net, given), sensors, history, during, options, bar.update)
            moved_houses, unseen = phases.run()
            findings += moved_houses
            given += mending(moved_houses)
        search = ModelSearch(_mean_moments(series, sensors, history, during), given, bar.update)
        if search.trial(()) is None:
            raise InputError(
                "the model cannot be checked, since no power flow fits the mean readings. "
                "The warning of estimate_mc(net) or estimate_mc_series names the suspects"
            )
        searched = search.run()
        mended = search.trial(mending(searched))
        fits = mended is not None and goodness_of_fit(mended.fit).passed
        if mended is not None:
            unseen += blind_spots(mended)

    remarks = []
    if phasors.any():
        remarks.append("Angles of phasor units were not used, since their reference moves.")
    if not fits:
        remarks.append("The readings still do not fit, so there is more than this list explains.")
    return Findings(findings + searched, unseen, remarks, Names(net), sensors)
