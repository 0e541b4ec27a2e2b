"""The course of a cross-validation: check the input, form folds, run them, and score them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..grid.network import METERED_SIDES, Network
from ..grid.quantities import REACTIVE
from ..history.learned_prior import SeriesPrior, without_history
from ..linalg.arrays import Bools, Ints
from ..nets.network import read_network
from ..readings.expected import report_changes
from ..readings.measurements import FIRST_PAIR, KIND_NAMES, TABLES, Measurements
from ..readings.reader import Reader
from ..readings.sensors import Sensors
from ..results.names import with_names
from ..results.predictions import difference
from ..series.series import Series
from .folds import NOT_HIDDEN, Keep, assign_folds, kept_rows, places_of_buses
from .hiding import Fold, Setup, run_folds
from .result import CrossValidation
from .scores import by_meter, by_quantity
from .wording import Circumstances


def _checked_network(setup: Setup) -> Network:
    """Read the net as the estimate would, with its errors and warnings."""
    net, table, options, prior, profiles, schedule = setup
    if schedule is not None:
        return Series(net, table, options, prior, profiles, schedule, may_be_silent=True).network
    network = read_network(net, options, table.measurements.switches)
    report_changes(network, prior)
    return network


def _prior_without(setup: Setup, network: Network, sensors: Sensors, hidden: Bools) -> SeriesPrior:
    """Return the prior without the history of the hidden power meters."""
    measurements = setup.table.measurements
    rows = np.flatnonzero(hidden & (measurements.kind <= REACTIVE))
    buses = np.asarray(network.bus_labels)[sensors.bus[rows]]
    meters = np.column_stack((measurements.table[rows], measurements.element[rows], buses))
    return without_history(setup.prior, np.unique(meters.astype(np.int64), axis=0))


def _descriptions(
    measurements: Measurements, network: Network, sensors: Sensors, rows: Ints
) -> pd.DataFrame:
    """Return the quantity, place and value of each of these rows."""
    tables = np.array(TABLES)[measurements.table[rows]]
    side = np.full(len(rows), None)
    for name, sides in METERED_SIDES.items():
        side[tables == name] = np.array(sides)[sensors.side[rows][tables == name]]
    phase = measurements.phase[rows]
    return pd.DataFrame(
        {
            "element_type": tables,
            "element": measurements.element[rows].astype(np.int64),
            "side": side,
            "measurement_type": pd.Series(measurements.kind[rows]).map(KIND_NAMES),
            "is_of_a_phase": (phase >= 0) & (phase < FIRST_PAIR),
            "vn_kv": network.bus_kv[sensors.bus[rows]],
            "value": measurements.value[rows],
            "meter_std": measurements.std_dev[rows],
        }
    )


def validate(setup: Setup, folds: int, keep: Keep, n_jobs: int | None) -> CrossValidation:
    """Cross-validate the estimate of this setup. Raise an `InputError` for unusable input."""
    network = _checked_network(setup)
    measurements = setup.table.measurements
    reader = Reader(network, measurements, setup.options.zero_injection)
    # A profile may bring a dead element to life, so its readings are not reported as skipped.
    is_dead = ~reader.readings(measurements, report=not setup.profiles).used
    is_reading = measurements.present.copy()
    is_reading[reader.configuration.rows[is_dead]] = False
    sensors = reader.sensors
    place = places_of_buses(network)[sensors.bus]
    is_kept = kept_rows(keep, network, sensors, measurements.labels) & is_reading
    fold = assign_folds(place, is_reading & ~is_kept, folds)
    is_hidden = fold != NOT_HIDDEN

    fold_count = int(fold.max()) + 1
    hidden_sets = [fold == number for number in range(fold_count)]
    if fold_count > 1 and is_kept.any():
        hidden_sets.append(is_hidden)  # shows what the other meters add to the kept ones
    runs = [Fold(rows, _prior_without(setup, network, sensors, rows)) for rows in hidden_sets]
    lean = setup.table._replace(measurements=replace(measurements, cells={}))
    outcomes = run_folds(setup._replace(table=lean), runs, n_jobs)

    predicted, estimate_std, from_kept = np.full((3, len(fold)), np.nan)
    for hidden, outcome in zip(hidden_sets[:fold_count], outcomes):
        predicted[hidden], estimate_std[hidden] = outcome.predicted
    if len(outcomes) > fold_count:
        from_kept[is_hidden] = outcomes[-1].predicted.value
    std_dev = np.hypot(estimate_std, np.where(is_hidden, measurements.std_dev, np.nan))

    rows = np.flatnonzero(np.isfinite(std_dev))
    value = measurements.value[rows]
    compared = _descriptions(measurements, network, sensors, rows).assign(
        place=place[rows],
        step=setup.table.step[rows],
        fold=fold[rows],
        error=difference(measurements, rows, predicted[rows], value),
        error_kept_only=difference(measurements, rows, from_kept[rows], value),
        std_dev=std_dev[rows],
    )
    # A zero at a junction is known without any estimate, so it tests none.
    compared = compared[(estimate_std[rows] > 0) | (compared["error"] != 0)]
    circumstances = Circumstances(
        folds=fold_count,
        kept_meters=len(np.unique(place[is_kept])),
        unpredicted=int(is_hidden.sum()) - len(rows),
        failure=next((outcome.failure for outcome in outcomes[:fold_count] if outcome.failure), ""),
        hides_history=any(run.prior is not setup.prior for run in runs),
    )
    return CrossValidation(
        predictions=pd.DataFrame({"predicted": predicted, "std_dev": std_dev}, measurements.labels),
        table=with_names(setup.net, by_meter(compared)),
        summary=by_quantity(compared),
        compared=compared,
        circumstances=circumstances,
    )
