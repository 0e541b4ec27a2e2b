"""The true error with five suggested meters, against random sets of five."""

import copy

import numpy as np
import pandas as pd
from cases import customers, grid, handed_over, true_states
from report import table

from pandapower_mcse import Estimator, simulation, suggest_meters

GRIDS = "case141", "case533mt", "1-MV-rural--0-sw"
STATES, RANDOM_SETS, METERS = 60, 50, 5


def _world(name, seed, metered):
    """A true state with the existing readings, and what any further meter would read in it."""
    generator = np.random.default_rng(seed)
    true = next(true_states(name, generator, 1))
    case = handed_over(true, simulation.readings_at(true, metered, seed=generator), grid(name)[0])
    offers = [simulation.readings_at(true, true.bus.index, substation=False, seed=generator)]
    for element_type, side in ("line", "from"), ("trafo", "lv"):
        for kind, unit in ("p", "mw"), ("q", "mvar"):
            value = true[f"res_{element_type}"][f"{kind}_{side}_{unit}"]
            std_dev = 0.02 * value.abs() + 1e-5
            cells = {
                "element": value.index,
                "value": generator.normal(value, std_dev),
                "std_dev": std_dev,
            }
            offers.append(
                pd.DataFrame(cells).assign(
                    measurement_type=kind, element_type=element_type, side=side
                )
            )
    return case, pd.concat(offers, ignore_index=True)


def _errors(worlds, estimator, places):
    offers = worlds[0][1]
    chosen = pd.MultiIndex.from_frame(offers[["element_type", "element"]]).isin(places)
    errors = []
    for case, offers in worlds:
        estimator.estimate(pd.concat((case.net.measurement, offers[chosen])))
        errors.append(case.errors_of(estimator.net))
    return np.mean(errors, axis=0)


def compare(name):
    generator, rated = np.random.default_rng(0), grid(name)[0]
    metered = generator.permutation(customers(rated))[: len(customers(rated)) // 10]
    worlds = [_world(name, seed, metered) for seed in range(1, STATES + 1)]
    planning = _world(name, 0, metered)[0].net  # a state that is not among those scored
    estimator = Estimator(copy.deepcopy(planning))
    everywhere = [("bus", bus) for bus in customers(rated).difference(metered)]
    everywhere += [("line", line) for line in rated.line.index[rated.line.in_service]]
    draws = (generator.choice(len(everywhere), METERS, replace=False) for _ in range(RANDOM_SETS))
    random = np.array([_errors(worlds, estimator, [everywhere[i] for i in draw]) for draw in draws])
    none = _errors(worlds, estimator, [("bus", -1)])
    for column, objective in enumerate(("voltage", "loading")):
        meters = suggest_meters(planning, METERS, objective=objective)
        error = _errors(worlds, estimator, list(zip(meters.element_type, meters.element)))[column]
        figures = none[column], np.median(random[:, column]), error
        yield (
            name,
            objective,
            *(f"{one:.3g}" for one in figures),
            f"{np.mean(error < random[:, column]):.0%}",
        )


if __name__ == "__main__":
    header = [
        "",
        "objective",
        "no new meter",
        "median random set",
        "suggested",
        "random sets beaten",
    ]
    table("placement", header, (row for name in GRIDS for row in compare(name)))
