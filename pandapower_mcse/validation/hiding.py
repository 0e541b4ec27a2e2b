"""Estimates the grid with some readings hidden, and predicts those readings."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..analysis.taps import with_unsure_taps
from ..errors import NoReadingsError, muted
from ..estimation.options import Options
from ..history.learned_prior import SeriesPrior, is_learned
from ..linalg.arrays import Bools, Ints
from ..nets.net import Net
from ..progress import progress_bar
from ..readings.series_table import TimedMeasurements
from ..results.delivery import Stopwatch
from ..results.estimating import estimate_moment
from ..results.limits import Uncertain
from ..results.predictions import Predictor
from ..series.profiles import Profiles
from ..series.scheduling import Schedule, in_parallel
from ..series.series import Series


class Setup(NamedTuple):
    """The input of the estimate that is to be tested."""

    net: Net
    table: TimedMeasurements
    options: Options
    prior: SeriesPrior  # for a snapshot, it is among the options too
    profiles: Profiles | None
    schedule: Schedule | None  # None for a snapshot


class Fold(NamedTuple):
    """The readings that one estimate hides, and the prior that it uses."""

    hidden: Bools  # by row of the table
    prior: SeriesPrior  # without the history of those readings


class FoldOutcome(NamedTuple):
    """The predictions of one fold for its hidden rows, in their order."""

    predicted: Uncertain
    failure: str  # why some step has no estimate; empty if all have one


def _of_snapshot(setup: Setup, rows: Ints) -> FoldOutcome:
    measurements = setup.table.measurements
    options = setup.options
    if is_learned(options.prior):
        options = replace(options, prior=setup.prior)
    try:
        snapshot, origin = estimate_moment(setup.net, measurements, options, Stopwatch())
    except NoReadingsError:
        return FoldOutcome(Uncertain(*np.full((2, len(rows)), np.nan)), "no other reading is left")
    snapshot = with_unsure_taps(snapshot, origin.taps, origin.tap_offsets)
    completed = snapshot.completed
    has_failed = completed.estimate is None or completed.lost is not None
    return FoldOutcome(
        Predictor(measurements, rows)(snapshot), completed.message if has_failed else ""
    )


def _of_series(setup: Setup, schedule: Schedule, rows: Ints) -> FoldOutcome:
    net, table, options, prior, profiles, _ = setup
    series = Series(net, table, options, prior, profiles, schedule, may_be_silent=True)
    statuses = series.estimate(for_error_bars=True).statuses
    failures = (status.message for status in statuses if status.status != "optimal")
    return FoldOutcome(series.predictions(rows), next(failures, ""))


def run_fold(setup: Setup, fold: Fold) -> FoldOutcome:
    """Estimate from a table that has lost the hidden values, so that none of them can leak."""
    table = setup.table._replace(measurements=setup.table.measurements.hiding(fold.hidden))
    setup = setup._replace(table=table, prior=fold.prior)
    rows = np.flatnonzero(fold.hidden)
    with muted():  # the input was checked once, and misfits are what is being measured
        if setup.schedule is None:
            return _of_snapshot(setup, rows)
        return _of_series(setup, setup.schedule._replace(n_jobs=1), rows)


def run_folds(setup: Setup, folds: list[Fold], n_jobs: int | None) -> list[FoldOutcome]:
    """Run these folds through joblib, with a progress bar."""
    outcomes = []
    with progress_bar(len(folds), "cross-validating", "fold") as bar:
        for outcome in in_parallel(run_fold, ((setup, fold) for fold in folds), n_jobs):
            outcomes.append(outcome)
            bar.update()
    return outcomes
