"""Planted flaws: found, missed and false findings, and what checking a day costs."""

import copy
import sys
from collections import Counter
from itertools import pairwise

import networkx
import numpy as np
import pandapower as pp
import pandapower.topology
import pandas as pd
from cases import customers, day_cases, grid, read, true_states
from report import duration, seconds, table

from pandapower_mcse import check_model, estimate_mc_series

GRID, SEEDS, STEPS, SHARES = "1-MV-rural--0-sw", range(5), 24, (0.1, 0.3, 0.6)


# Each flaw changes the true grid, and returns its kind and the elements that count as finding it.
def tap(net, generator):
    index = generator.choice(net.trafo.index)
    net.trafo.loc[index, "tap_pos"] += generator.choice([-2, -1, 1, 2])
    return "tap", {("trafo", index)}


def open_point(net, generator):
    switches = net.switch[net.switch.et == "l"]
    tie = generator.choice(switches.element[~switches.closed])
    graph = pandapower.topology.create_nxgraph(net)
    path = networkx.shortest_path(graph, *net.line.loc[tie, ["from_bus", "to_bus"]])
    lines = [i for a, b in pairwise(path) for name, i in graph[a][b] if name == "line"]
    net.switch.loc[switches.index[switches.element == tie], "closed"] = True
    net.switch.loc[switches.index[switches.element == generator.choice(lines)][0], "closed"] = False
    return "switching", {("line", tie)}


def lengths(net, generator):
    net.line["length_km"] *= generator.lognormal(generator.choice([-0.3, 0.3]), 0.2, len(net.line))
    return "impedance", {("line", index) for index in net.line.index}


def plant(net, generator):
    """1.5 MW, found if it is placed within three lines."""
    bus = generator.choice(customers(net)[3:])
    pp.create_sgen(net, bus, 1.5)
    near = networkx.ego_graph(pandapower.topology.create_nxgraph(net), bus, 3)
    return "injection", {("bus", one) for one in near}


def outcomes(flaws, seed):
    """By share of meters."""
    generator, rated = np.random.default_rng(seed), copy.deepcopy(grid(GRID)[0])
    rated.trafo["tap_changer_type"] = "Ratio"
    del rated["profiles"]
    actual = copy.deepcopy(rated)
    planted = [flaw(actual, generator) for flaw in flaws if flaw != "meter"]
    meters = generator.permutation(customers(rated))
    truth = true_states(GRID, generator, STEPS, actual)
    every = pd.concat(
        read(true, meters, generator, meter_seed=seed).assign(time=t)
        for t, true in enumerate(truth)
    ).reset_index(drop=True)
    at_customer = (every.element_type == "bus") & every.element.isin(meters[meters > 3])
    if "meter" in flaws:  # a voltage that is 1 % off
        every.loc[
            at_customer
            & (every.element == meters[meters > 3][0])
            & (every.measurement_type == "v"),
            "value",
        ] += 0.01
        planted.append(("meter", {("bus", meters[meters > 3][0])}))
    for share in SHARES:
        heard = ~at_customer | every.element.isin(meters[: round(share * len(meters))])
        found = check_model(rated, every[heard]).table
        hits = np.array(
            [
                [one.kind == kind and bool(where & set(one.elements)) for one in found.itertuples()]
                for kind, where in planted
            ],
            bool,
        ).reshape(len(planted), len(found))
        yield Counter(
            found=hits.any(axis=1).sum(),
            missed=(~hits.any(axis=1)).sum(),
            false=(~hits.any(axis=0)).sum(),
        )


def row(flaws):
    totals = [sum(one, Counter()) for one in zip(*(outcomes(flaws, seed) for seed in SEEDS))]
    name = " and ".join(getattr(flaw, "__name__", flaw) for flaw in flaws) or "none"
    return name, *(f"{one['found']} / {one['missed']} / {one['false']}" for one in totals)


def cost(name):
    """With two lines three times as long as the model says, so that there is something to find."""
    cases = day_cases(name, 0)
    readings = pd.concat(case.net.measurement.assign(time=t) for t, case in enumerate(cases))
    net = cases[0].net
    net.line.loc[net.line.index[[40, 250]], "length_km"] /= 3
    check_model(net, readings[readings.time < 2])  # loads compiled code
    checking, series = (
        seconds(lambda: check_model(net, readings)),
        seconds(lambda: estimate_mc_series(net, readings, bad_data="reject")),
    )
    return len(net.bus), duration(checking), duration(series), f"{checking / series:.1f}"


if __name__ == "__main__":
    plans = (
        (),
        (tap,),
        (open_point,),
        (lengths,),
        (plant,),
        ("meter",),
        (tap, open_point),
        (open_point, plant),
    )
    if "cost" not in sys.argv:
        table(
            "found / missed / false",
            ["flaw", *(f"{s:.0%} metered" for s in SHARES)],
            map(row, plans),
        )
    table(
        "a day",
        ["buses", "check_model", "estimate_mc_series", "ratio"],
        map(cost, ("case533mt", "case533mt x4")),
    )
