"""The course of one check: frozen meters, phases, moving taps, and then the search on the means."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError
from ..estimation.options import Options
from ..grid.equipment import Change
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
from ..readings.series_table import TimedMeasurements, read_snapshot_or_series
from ..readings.timeline import Alignment
from ..series.meter_history import frozen
from ..series.series import Series
from .averaging import Averager, common_signals
from .corrections import edited
from .findings import Findings
from .hypotheses import CheckOutcome, corrections_for
from .judging import Judge
from .over_time import frozen_meters, moving_taps
from .phase_check import PhaseCheck
from .score_tests import ScoreTests
from .search import ModelSearch, blind_spots
from .trials import MeanReadings
from .weighing import Scales
from .wording import Names

_MOST_MOMENTS = 200  # of a learned prior, that make up its mean
_BLOCKS = 6  # of steps in a row, of which every third is held out


def _mean_prior(series: Series, during: Bools) -> Expected | None:
    steps = np.flatnonzero(during)
    stride = math.ceil(len(steps) / _MOST_MOMENTS) | 1  # odd, so that it meets all times of the day
    moments = [moment for step in steps[::stride].tolist() if (moment := series.prior_at(step))]
    if not moments:
        return None
    expectation = Expectation.mean_of([moment.expectation for moment in moments])
    return moments[0]._replace(expectation=expectation)


def _phasor_angles(series: Series) -> Bools:
    """Mark the phasor angles in the history. Their reference moves, so their mean says nothing."""
    history = series.verdicts.history
    is_angle = np.isin(history.kind, (ANGLE, CURRENT_ANGLE))
    return is_angle & ~series.measurements.is_local[history.row] & (len(series.times) > 1)


def _held_out(during: Bools) -> Bools:
    """Choose the steps that only confirm findings and never propose one, among them the latest."""
    if during.sum() < _BLOCKS:
        return np.zeros(len(during), bool)
    block = (np.cumsum(during) - 1) * _BLOCKS // during.sum()
    return during & (block % 3 == 2)


def _searched(scales_of: Callable[[Bools], Scales], during: Bools) -> CheckOutcome:
    """Search the mean readings of these steps for flaws, and judge them."""
    held_out = _held_out(during)
    scales = scales_of(during)
    suggesting = scales_of(during & ~held_out) if held_out.any() else scales
    ranked = ModelSearch(scales, suggesting).run()
    if not ranked:
        raise InputError(
            "the model cannot be checked, since no power flow fits the mean readings. "
            "The warning of estimate_mc(net) or estimate_mc_series names the suspects"
        )
    outcome = Judge(ranked, scales, scales_of(held_out) if held_out.any() else None).run()
    corrected = scales.trial(ranked[0].flaws)
    assert corrected is not None
    return outcome._replace(blind_spots=blind_spots(ScoreTests(corrected, ranked[0].error_level)))


def _with_phases(series: Series, sensors: Measurements, changes: tuple[Change, ...]) -> Series:
    """Return the series with these houses moved, in the net and in their readings' labels."""
    history = series.verdicts.history
    phase = series.measurements.phase.copy()
    phase[history.row] = edited(sensors, changes).phase[history.sensor]
    table = TimedMeasurements(replace(series.measurements, phase=phase), series.step, series.times)
    return Series(changed(series.net, changes), table, series.options, series.prior)


def find_flaws(
    net: Net, readings: pd.DataFrame, options: Options, prior: SeriesPrior, align: Alignment = None
) -> Findings:
    """Check the model against a snapshot or a series, and return the `Findings`."""
    options = replace(options, bad_data="reject")
    series = Series(net, read_snapshot_or_series(readings, align), options, prior)
    measurements = series.measurements
    # Readings on dead elements are not skipped here: they are evidence.
    report_skipped(measurements.count, measurements.count, measurements.missing)
    history = series.verdicts.history
    sensors = measurements.take(history.row[np.unique(history.sensor, return_index=True)[1]])
    signals = common_signals(history, len(series.times))

    is_frozen = frozen(history)
    outcome = CheckOutcome(frozen_meters(history, is_frozen, sensors), [], [], [])
    phasors = _phasor_angles(series)
    if phasors.any():
        outcome.remarks.append("Angles of phasor units were not used, since their reference moves.")
    history = history.without(history.sensor[is_frozen | phasors])

    given: tuple[Change, ...] = ()
    with progress_bar(None, "checking the model", "trial") as bar:
        if options.three_phase:
            check = PhaseCheck(net, sensors, options)
            averager = Averager(history, signals, series.verdicts)
            phases = check.run(averager, _held_out(np.ones(len(series.times), bool)), bar.update)
            outcome = outcome.joined(phases)
            history = history.without(check.unsure_sensors)
            if given := corrections_for(phases.findings):
                series = _with_phases(series, sensors, given)

        if len(series.times) > 1:
            # A move becomes a finding, so it needs clear evidence even of a tap that is on load.
            series.taps = series.taps._replace(unknown=np.zeros_like(series.taps.unknown))
            series.estimate()
        averager = Averager(history, signals, series.verdicts)
        moved_taps, during = moving_taps(series)
        outcome.findings.extend(moved_taps)
        given += corrections_for(moved_taps)

        def scales_of(steps: Bools) -> Scales:
            groups = averager.moments(steps)
            priors = [_mean_prior(series, group) for group in groups]
            moments = MeanReadings(net, sensors, averager.means(groups), priors, options)
            return Scales(moments, given, bar.update)

        outcome = outcome.joined(_searched(scales_of, during))
    return Findings(outcome, Names(net), sensors)
