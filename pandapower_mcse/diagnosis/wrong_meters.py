"""Meters that are wrong for good, or belong to another bus."""

import numpy as np
import pandas as pd

from ..analysis.residuals import checkable
from ..analysis.suspects import Suspect, Suspects
from ..grid.quantities import ACTIVE, MAGNITUDE
from ..linalg.arrays import Ints
from .hypotheses import METER, BlindSpot, Gain, Hypothesis, blind_spots_at, each_once, log_prior
from .mending import changes_to_sensors
from .trials import Trial

_MOST_SUSPECTS = 4
_MOST_PLACES = 3
_THRESHOLD = 3.5


def _other_places(trial: Trial, readings: Ints) -> Ints:
    """The buses at which these readings of one bus meter would be likeliest."""
    fit = trial.fit
    configuration = trial.configuration
    injections = configuration.injections
    expected_p = fit.expected_injections()[:, 0]
    cost = np.zeros(len(injections.non_slack))
    for i in readings:
        value = fit.readings.value[i]
        kind = configuration.quantities.kind[i]
        if kind == MAGNITUDE:
            voltage = fit.magnitudes[injections.node[injections.non_slack]]
            cost += (value - voltage) ** 2 / (fit.readings.variance[i] + 0.001**2)
        elif kind == ACTIVE:  # Student's t with eight degrees of freedom
            weight = fit.prior.whitening[:, 0, 0]
            cost += 9 * np.log1p(((value + expected_p) * weight) ** 2 / 8) - 2 * np.log(weight)
    buses = injections.bus[injections.non_slack[np.argsort(cost)]]
    likeliest_buses = buses[buses != configuration.bus[readings[0]]][: 9 * _MOST_PLACES]
    return pd.unique(likeliest_buses)[:_MOST_PLACES]


def _bus_meter(trial: Trial, bus: int) -> Ints:
    """The readings that are listed at this bus itself, and used."""
    configuration = trial.configuration
    return np.flatnonzero(
        trial.fit.readings.used & configuration.on_bus & (configuration.bus == bus)
    )


def _faulty(trial: Trial, suspect: Suspect) -> Hypothesis:
    table, element = trial.place_of(suspect.readings[0])
    changes = changes_to_sensors(trial.configuration.rows[suspect.readings], "std_dev", np.inf)
    kinds = tuple(trial.configuration.quantities.kind[suspect.readings].tolist())
    return Hypothesis(
        METER, table, (element,), changes, suspect.log_odds, model=None, readings=kinds
    )


def _misplaced(trial: Trial, bus: int, other_bus: int, gain: Gain) -> Hypothesis:
    """That a bus's meter is at the other; and that one's, if it has any, at this."""
    rows = trial.configuration.rows
    labels = trial.network.bus_labels
    listed = int(labels[bus])
    real = labels[other_bus]
    theirs = _bus_meter(trial, other_bus)
    changes = changes_to_sensors(rows[_bus_meter(trial, bus)], "element", real)
    changes += changes_to_sensors(rows[theirs], "element", listed)
    return Hypothesis(
        kind=METER,
        table="bus",
        elements=tuple(sorted((listed, real))) if len(theirs) else (listed,),
        changes=changes,
        odds=gain(changes) + log_prior(len(labels) * trial.fit.readings.used.sum() // 3) + 2,
        model=listed,
        readings="swapped" if len(theirs) else real,
    )


def wrong_meters(trial: Trial, gain: Gain) -> list[Hypothesis]:
    """That each suspect meter is faulty; and for the worst at buses, that it is elsewhere."""
    configuration = trial.configuration
    suspects = Suspects(trial.fit).weighed(_THRESHOLD)
    worst = [suspect.readings[0] for suspect in suspects[:_MOST_SUSPECTS]]
    suspect_buses = {configuration.bus[i] for i in worst if configuration.on_bus[i]}
    hypotheses = []
    moved: set[int] = set()
    for suspect in suspects[: 3 * _MOST_SUSPECTS]:
        hypotheses.append(_faulty(trial, suspect))
        bus = configuration.bus[suspect.readings[0]]
        could_move = configuration.on_bus[suspect.readings[0]] and not suspect.log_odds < -3
        if could_move and bus not in moved and len(moved) < _MOST_SUSPECTS:
            moved.add(bus)
            others = {*_other_places(trial, _bus_meter(trial, bus)), *suspect_buses} - {bus}
            hypotheses += [_misplaced(trial, bus, other, gain) for other in others]
    return each_once(hypotheses)


def unseen_meters(trial: Trial) -> list[BlindSpot]:
    """The meters that nothing else checks."""
    unchecked = np.flatnonzero(~checkable(trial.fit) & trial.fit.readings.used)
    return blind_spots_at(METER, map(trial.place_of, unchecked.tolist()))
