"""Meters that are wrong for good, or belong to another bus."""

from collections import defaultdict

import numpy as np

from ..analysis.bad_data import checkable
from ..analysis.suspects import Suspects
from ..grid.equipment import Change
from ..grid.quantities import ACTIVE, MAGNITUDE
from ..linalg.arrays import Ints
from ..prior.learning import expected
from .hypotheses import METER, BlindSpot, Gain, Hypothesis, Trial, log_prior

_MOST_SUSPECTS, _MOST_PLACES = 4, 3
_THRESHOLD = 3.5


def _other_places(trial: Trial, own: Ints) -> Ints:
    """The buses at which these readings of one bus meter would be likeliest."""
    fit, configuration = trial.fit, trial.fit.model.configuration
    injections, grid = configuration.injections, trial.parameters.grid
    mean, cost = expected(fit.prior, fit.factors), np.zeros(len(injections.non_slack))
    for i in own:
        value, variance = fit.readings.value[i], fit.readings.variance[i]
        if (kind := configuration.quantities.kind[i]) == MAGNITUDE:
            voltage = fit.state[1 : 2 * grid.size : 2][injections.node[injections.non_slack]]
            cost += (value - voltage) ** 2 / (variance + 0.001**2)
        elif kind == ACTIVE:
            weight = fit.prior.whitening[:, 0, 0]
            cost += 9 * np.log1p(((value + mean[:, 0]) * weight) ** 2 / 8) - 2 * np.log(weight)
    buses = injections.bus[injections.non_slack[np.argsort(cost)]]
    return np.array(
        list(dict.fromkeys(buses[buses != configuration.bus[own[0]]][: 9 * _MOST_PLACES]))[
            :_MOST_PLACES
        ],
        np.int64,
    )


def wrong_meters(trial: Trial, gain: Gain) -> list[Hypothesis]:
    configuration, found = trial.fit.model.configuration, []
    labels, rows = configuration.network.bus_labels, configuration.rows
    used = trial.fit.readings.variance < np.inf
    suspects = Suspects(trial.fit).weighed(_THRESHOLD)
    asked: set[int] = set()
    for readings, odds in suspects[: 3 * _MOST_SUSPECTS]:
        table, element = trial.places[rows[readings[0]]]
        changes = tuple(
            Change("measurement", int(row), "std_dev", np.inf) for row in rows[readings]
        )
        kinds = tuple(configuration.quantities.kind[readings].tolist())
        found.append(Hypothesis(METER, table, (element,), changes, odds, None, kinds))

        bus = configuration.bus[readings[0]]
        if table != "bus" or bus in asked or len(asked) >= _MOST_SUSPECTS or odds < -3:
            continue
        asked.add(bus)
        own = np.flatnonzero(used & configuration.on_bus & (configuration.bus == bus))
        others = {
            configuration.bus[one[0]]
            for one, _ in suspects[:_MOST_SUSPECTS]
            if configuration.on_bus[one[0]]
        }
        for other in {*_other_places(trial, own), *others} - {bus}:
            theirs = np.flatnonzero(used & configuration.on_bus & (configuration.bus == other))
            moves = (own, labels[other]), (theirs, element)
            changes = tuple(
                Change("measurement", int(row), "element", to)
                for which, to in moves
                for row in rows[which]
            )
            elements = tuple(sorted((element, labels[other]))) if len(theirs) else (element,)
            odds = gain(changes) + log_prior(len(labels) * used.sum() // 3) + 2
            found.append(
                Hypothesis(
                    METER,
                    "bus",
                    elements,
                    changes,
                    odds,
                    element,
                    labels[other] if not len(theirs) else "swapped",
                )
            )
    return list({one.key: one for one in found}.values())


def unseen_meters(trial: Trial) -> list[BlindSpot]:
    """Those that nothing else checks."""
    rows, by_table = trial.fit.model.configuration.rows, defaultdict(set)
    unchecked = ~checkable(trial.fit) & (trial.fit.readings.variance < np.inf)
    for table, element in (trial.places[row] for row in rows[unchecked]):
        by_table[table].add(element)
    return [
        BlindSpot(METER, table, tuple(sorted(elements))) for table, elements in by_table.items()
    ]
