"""Meters that are wrong for good, or belong to another bus."""

import numpy as np
import pandas as pd

from ..analysis.misplacement import log_odds_of_place, misfit_at
from ..analysis.residuals import checkable
from ..assumptions import meters
from ..grid.quantities import ACTIVE, MAGNITUDE, REACTIVE
from ..linalg.arrays import Floats, Ints
from .corrections import REVERSED, changes_to_sensors
from .hypotheses import METER, BlindSpot, Hypothesis, Weigh, blind_spots_at
from .score_tests import ScoreTests
from .trials import Trial

_MOST_SUSPECTS = 4
_MOST_MOVED = 3
_MOST_PLACES = 3
_THRESHOLD = 3.0  # standard deviations
# The log odds that a given meter is so.
_WRONG = float(np.log(meters.WRONG_RATIO + meters.GROSS_ERROR))
_REVERSED = float(np.log(meters.REVERSED_METER))
_ONE_OF_TWO = float(np.log(meters.GROSS_ERROR / 3))  # only its P, or only its Q
_MAY_HAVE_MOVED = -2.0  # the log odds of a fault, from which other buses are tried


def _surprise(score_tests: ScoreTests) -> Floats:
    """Return each reading's distance from its prediction,
    as a constant bias or at any one moment.
    """
    rows = score_tests.trial.fits[0].equations.readings
    readings = np.arange(rows.start, rows.stop)
    systematic = score_tests.of_systematic_errors(readings)
    by_moment = score_tests.of_rows(readings)
    score = np.column_stack((systematic.score, by_moment.score))
    variance = np.column_stack((systematic.information, by_moment.information.diagonal(0, 1, 2)))
    return np.max(np.abs(score) / np.sqrt(np.where(variance > 0, variance, np.inf)), axis=1)


def _other_places(trial: Trial, readings: Ints) -> Ints:
    """Return the buses at which these readings of one bus meter would be likeliest."""
    configuration = trial.configuration
    injections = configuration.injections
    cost = np.zeros(len(injections.non_slack))
    for fit in trial.fits:
        for i in readings[fit.readings.used[readings]]:
            value = fit.readings.value[i]
            kind = configuration.quantities.kind[i]
            if kind == MAGNITUDE:
                voltage = fit.magnitudes[injections.node[injections.non_slack]]
                cost += misfit_at(value, voltage, fit.readings.variance[i] + 0.001**2)
            elif kind == ACTIVE:
                drawn = -fit.expected_injections()[:, 0]
                cost += misfit_at(value, drawn, fit.prior.whitening[:, 0, 0] ** -2)
    buses = injections.bus[injections.non_slack[np.argsort(cost)]]
    likeliest_buses = buses[buses != configuration.bus[readings[0]]][: 9 * _MOST_PLACES]
    return pd.unique(likeliest_buses)[:_MOST_PLACES]


def _bus_meter(trial: Trial, bus: int) -> Ints:
    """Return the used readings that are listed at this bus itself."""
    configuration = trial.configuration
    return np.flatnonzero(trial.is_used & configuration.on_bus & (configuration.bus == bus))


def _faulty(trial: Trial, readings: Ints, is_reversed: bool = False) -> Hypothesis:
    table, element = trial.place_of(readings[0])
    rows = trial.configuration.rows[readings]
    kinds = tuple(trial.configuration.quantities.kind[readings].tolist())
    return Hypothesis(
        kind=METER,
        table=table,
        elements=(element,),
        changes=changes_to_sensors(
            rows, *((REVERSED, True) if is_reversed else ("std_dev", np.inf))
        ),
        log_prior=_REVERSED if is_reversed else _WRONG,
        model=None,
        readings=kinds,
        variant=(max(kinds[0], REACTIVE), int(trial.configuration.phase[readings[0]])),
    )


def _misplaced(trial: Trial, bus: int, other_bus: int) -> Hypothesis:
    """Return the hypothesis that a bus's meter is at the other bus,
    or swapped with the meter there.
    """
    rows = trial.configuration.rows
    labels = trial.network.bus_labels
    listed, real = labels[[bus, other_bus]].tolist()
    theirs = _bus_meter(trial, other_bus)
    changes = changes_to_sensors(rows[_bus_meter(trial, bus)], "element", real)
    changes += changes_to_sensors(rows[theirs], "element", listed)
    return Hypothesis(
        kind=METER,
        table="bus",
        elements=tuple(sorted((listed, real))) if len(theirs) else (listed,),
        changes=changes,
        log_prior=log_odds_of_place(len(labels)),
        model=listed,
        readings="swapped" if len(theirs) else real,
        variant=frozenset((listed, real)),
    )


def _suspects(score_tests: ScoreTests) -> list[Ints]:
    """Return the readings of each suspect meter: first those unlike their customer,
    then the worst.
    """
    trial = score_tests.trial
    equations = trial.fits[0].equations
    surprise = np.append(np.where(trial.is_used, _surprise(score_tests), 0), 0)
    is_unlike = np.zeros(len(surprise), bool)
    is_unlike[equations.direct.reading] = trial.unlike[equations.direct.cell // 2]
    of_meter = surprise[equations.meters].max(axis=1, initial=0)
    order = np.argsort(-of_meter)
    unlike = order[is_unlike[equations.meters[order, 0]]][:_MOST_SUSPECTS]
    worst = order[of_meter[order] > _THRESHOLD][:_MOST_SUSPECTS]
    pairs = equations.meters[pd.unique(np.append(unlike, worst))]
    is_used = np.append(trial.is_used, False)
    return [pair[is_used[pair]] for pair in pairs if is_used[pair].any()]


def _weigh_faults(trial: Trial, readings: Ints, weigh: Weigh) -> float:
    """Weigh the ways in which one meter may be wrong.

    Return the log odds that all of it is wrong.
    """
    odds = weigh([_faulty(trial, readings)])
    if trial.configuration.quantities.kind[readings[0]] <= REACTIVE and odds > _WRONG:
        weigh([_faulty(trial, readings, is_reversed=True)])
        if len(readings) > 1:
            for alone in readings[:, None]:
                weigh([_faulty(trial, alone)._replace(log_prior=_ONE_OF_TWO)])
    return odds


def wrong_meters(score_tests: ScoreTests, weigh: Weigh) -> None:
    """Weigh that each suspect meter is faulty, that all are,
    and that the worst are at other buses.
    """
    trial = score_tests.trial
    configuration = trial.configuration
    suspects = _suspects(score_tests)
    odds = np.array([_weigh_faults(trial, readings, weigh) for readings in suspects])
    if np.count_nonzero(odds > 0) > 1:
        weigh([_faulty(trial, suspects[i]) for i in np.flatnonzero(odds > 0)])
    first = np.array([suspects[i][0] for i in np.argsort(-odds) if odds[i] > _MAY_HAVE_MOVED], int)
    worst = pd.unique(configuration.bus[first[configuration.on_bus[first]]])[:_MOST_MOVED].tolist()
    for bus in worst:
        for other in {*_other_places(trial, _bus_meter(trial, bus)).tolist(), *worst} - {bus}:
            weigh([_misplaced(trial, bus, other)])


def unseen_meters(score_tests: ScoreTests) -> list[BlindSpot]:
    """Return the meters that nothing else checks."""
    trial = score_tests.trial
    is_checked = np.any([checkable(fit) for fit in trial.fits], axis=0)
    unchecked = np.flatnonzero(~is_checked & trial.is_used)
    return blind_spots_at(METER, map(trial.place_of, unchecked.tolist()))
