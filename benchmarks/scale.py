"""From 33 to 53,201 buses, beside pandapower's WLS and power-grid-model. Memory needs Linux."""

import copy
import itertools
from functools import cache

import numpy as np
from cases import customers, field_case, grid, handed_over, true_states
from peers import PowerGridModel, prepare_wls
from power_grid_model.errors import PowerGridError
from report import duration, in_turns, peak_mib, seconds, table

from pandapower_mcse import Estimator, analyze_observability, estimate_mc, simulation

GRIDS = "case33bw", "case141", "case533mt", "case533mt x10", "case533mt x100"
COMBINED = "1-MVLV-urban-all-0-sw"
MOST_WLS_BUSES = 6000  # its dense matrices grow with the square
case_of = cache(field_case)


def two_states(name):
    """The same meters at two moments."""
    generator, rated = np.random.default_rng(0), grid(name)[0]
    buses = generator.permutation(customers(rated))[: round(0.1 * len(customers(rated)))]
    return [
        handed_over(true, simulation.readings_at(true, buses, seed=generator), rated)
        for true in true_states(name, generator, 2)
    ]


def side_by_side(name):
    case, other = two_states(name)
    nets = [copy.deepcopy(case.net) for _ in range(5)]
    estimator, tables = (
        Estimator(nets[1]),
        itertools.cycle((case.net.measurement, other.net.measurement)),
    )
    calls = {
        "estimate_mc": lambda: estimate_mc(nets[0]),
        "Estimator": lambda: estimator.estimate(next(tables)),
    }
    for net, method in zip(nets[2:], ("iterative_linear", "newton_raphson")):
        calls[method] = PowerGridModel(net, method).repeated([PowerGridModel(other.net, method)])
    if len(case.net.bus) <= MOST_WLS_BUSES:
        calls["pandapower WLS"] = prepare_wls(nets[4])
    cells = {}
    working = {}
    for net, (label, call) in zip(nets, calls.items()):
        try:
            for _ in range(3):  # the second sets up what repeated calls need
                call()
        except PowerGridError:
            cells[label] = "fails"
            continue
        voltage, current = case.errors_of(net)
        cells[label] = f"{peak_mib(call):.0f} MiB, {voltage:.3f} / {current:.1f}"
        working[label] = call
    turns, each = (10, 10) if len(case.net.bus) < 1000 else (4, 2)
    median = dict(zip(working, in_turns(working.values(), turns, each)))
    fastest = min(one for label, one in median.items() if label.startswith(("iter", "newton")))
    row = [
        f"{duration(median[label])}, {text}" if label in median else text
        for label, text in cells.items()
    ]
    return (
        len(case.net.bus),
        *row,
        *["not run"] * (5 - len(row)),
        f"{median['Estimator'] / fastest:.2f}",
    )


def analyses(name):
    case = case_of(name, 0)
    result = estimate_mc(case.net)
    calls = (
        lambda: estimate_mc(case.net),
        lambda: (result.bus_std, result.line_std),
        lambda: result.residuals,
        lambda: analyze_observability(case.net),
    )
    taken = [duration(seconds(call)) for call in calls]
    return name, len(case.net.bus), *taken, f"{case.errors_of(case.net)[0]:.3f}"


if __name__ == "__main__":
    header = ["buses", "estimate_mc", "Estimator, repeated", "power-grid-model, iterative linear"]
    header += [
        "power-grid-model, Newton",
        "pandapower WLS",
        "Estimator / power-grid-model",
    ]
    table("side by side", header, map(side_by_side, GRIDS))
    table(
        "with all ties closed", header, map(side_by_side, ("case33bw meshed", "case533mt meshed"))
    )
    analyses("case141")  # loads their compiled code
    header = ["", "buses", "estimate", "error bars", "residuals", "observability", "voltage MAPE"]
    table("analyses", header, map(analyses, (*GRIDS[-2:], COMBINED)))
