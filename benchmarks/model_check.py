"""Planted flaws: what is found, whether a finding is as sure as it says, and what a check costs.

Each run has meters whose errors last, and two flaws at once unless its row says otherwise.
"""

import copy
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import networkx
import numpy as np
import pandapower as pp
import pandapower.topology
import pandas as pd
from cases import customers, day_cases, grid, read, true_states
from report import duration, seconds, table

from pandapower_mcse import check_model, estimate_mc_series

GRIDS = "case33bw", "case141", "1-MV-rural--0-sw", "1-LV-rural3--0-sw"
STREET = "1-LV-urban6--0-sw"
PHASES = np.array(list("abc"))
P, Q = ([form.format(x) for x in PHASES] for form in ("p_{}_mw", "q_{}_mvar"))
RUNS = 35  # a grid
STEPS = 24
SHARES = 0.3, 0.6  # of the customers with a meter
BINS = 0.0, 0.6, 0.9, 0.98, 1.0


class Planted(NamedTuple):
    """A flaw, and how its findings are judged. They are rows of `Findings.table`."""

    kind: str
    is_true: Callable  # whether one says exactly this
    is_near: Callable  # whether it sends a crew to the right place
    spoil: Callable = lambda readings: None


def _at(place):
    return lambda row: place in row.elements


# Each flaw changes the true grid or its readings. It returns None on a grid that cannot have it.
def tap(net, generator, meters):
    if not len(net.trafo):
        return None
    index = generator.choice(net.trafo.index)
    net.trafo.loc[index, "tap_pos"] += generator.choice([-2, -1, 1, 2])
    words = f"tap {net.trafo.tap_pos[index]:g}"
    place = "trafo", index
    return Planted("tap", lambda row: row.elements == [place] and row.readings == words, _at(place))


def open_point(net, generator, meters):
    switches = net.switch[net.switch.et == "l"]
    ties = net.line.index[~net.line.in_service].union(switches.element[~switches.closed].unique())
    if not len(ties):
        return None
    tie = generator.choice(ties)
    graph = pandapower.topology.create_nxgraph(net)
    path = networkx.shortest_path(graph, *net.line.loc[tie, ["from_bus", "to_bus"]])
    lines = [i for a, b in pairwise(path) for name, i in graph[a][b] if name == "line"]
    opened = generator.choice(lines)
    net.switch.loc[switches.index[switches.element == tie], "closed"] = True
    net.line.loc[[tie, opened], "in_service"] = True, False
    move = [("line", tie), ("line", opened)]
    return Planted("switching", lambda row: row.elements == move, _at(move[0]))


def lengths(net, generator, meters):
    """Each line is 20 % off, and all together 30 %."""
    net.line["length_km"] *= generator.lognormal(generator.choice([-0.3, 0.3]), 0.2, len(net.line))

    def is_of_all(row):
        return "typically" in row.text.split("% sure")[0]

    return Planted("impedance", is_of_all, lambda row: True)


def cable(net, generator, meters):
    """One of the longer lines near the source has four times its impedance."""
    index = generator.choice(net.line.iloc[: len(net.line) // 2].nlargest(20, "length_km").index)
    net.line.loc[index, "length_km"] *= 4
    place = "line", index
    return Planted(
        "impedance", lambda row: place in row.elements and len(row.elements) < 20, _at(place)
    )


def plant(net, generator, meters):
    """An unlisted generator of a tenth of all rated load, where no meter is."""
    bus = generator.choice(customers(net).difference(meters))
    pp.create_sgen(net, bus, 0.1 * net.load.p_mw.sum())
    near = networkx.ego_graph(pandapower.topology.create_nxgraph(net), bus, 3)
    return Planted(
        "injection", _at(("bus", bus)), lambda row: any(at in near for _, at in row.elements)
    )


def meter(net, generator, meters):
    """A voltage that is 1 to 3 % off."""
    bus = generator.choice(meters)
    error = generator.choice([-1, 1]) * generator.uniform(0.01, 0.03)

    def spoil(readings):
        at_bus = readings.eval("element_type == 'bus' and measurement_type == 'v'")
        readings.loc[at_bus & (readings.element == bus), "value"] += error

    place = "bus", bus
    return Planted(
        "meter", lambda row: row.elements == [place] and "wrong" in row.readings, _at(place), spoil
    )


def reactances(net, generator, meters):
    """A flaw of no kind that is looked for: each line's X/R and each transformer's impedance."""
    net.line["x_ohm_per_km"] *= generator.lognormal(0, 0.3, len(net.line))
    net.trafo["vk_percent"] *= generator.uniform(0.85, 1.15, len(net.trafo))
    return Planted("none", lambda row: False, lambda row: False)


FLAWS = tap, open_point, lengths, cable, plant, meter, reactances


def run(name, seed, count):
    """Yields, for each share of meters, the flaws by their names and the findings."""
    generator = np.random.default_rng(seed)
    rated = copy.deepcopy(grid(name)[0])
    rated.pop("profiles", None)
    rated.trafo["tap_changer_type"] = "Ratio"
    actual = copy.deepcopy(rated)
    order = generator.permutation(customers(rated)[3:])
    meters = order[: round(max(SHARES) * len(order))]
    planted = {}
    for flaw in generator.permutation(FLAWS):
        heard = meters if flaw is plant else order[: round(min(SHARES) * len(order))]
        if len(planted) < count and (result := flaw(actual, generator, heard)):
            planted[flaw.__name__] = result
    try:
        steps = [
            read(true, meters, generator, meter_seed=seed).assign(time=t)
            for t, true in enumerate(true_states(name, generator, STEPS, actual))
        ]
    except pp.LoadflowNotConverged:
        return
    readings = pd.concat(steps, ignore_index=True)
    for flaw in planted.values():
        flaw.spoil(readings)
    for share in SHARES:
        silent = meters[round(share * len(order)) :]
        is_heard = (readings.element_type != "bus") | ~readings.element.isin(silent)
        yield planted, check_model(rated, readings[is_heard])


def _single_phase_houses(generator):
    """SimBench's urban LV grid with one house at each load's bus, rated 1 kW."""
    net = copy.deepcopy(grid(STREET)[0])
    del net["profiles"]
    net.ext_grid = net.ext_grid.assign(s_sc_max_mva=100.0, rx_max=0.1, r0x0_max=0.1, x0x_max=1.0)
    for column, factor in ("r{}_ohm_per_km", 4), ("x{}_ohm_per_km", 4), ("c{}_nf_per_km", 0.5):
        net.line[column.format(0)] = factor * net.line[column.format("")]
    net.trafo = net.trafo.assign(
        vector_group="Dyn",
        vk0_percent=net.trafo.vk_percent,
        vkr0_percent=net.trafo.vkr_percent,
        mag0_percent=100.0,
        mag0_rx=0.0,
        si0_hv_partial=0.9,
        tap_changer_type="Ratio",
    )
    for bus in net.load.bus.unique():
        phase = generator.choice(list("abc"))
        pp.create_asymmetric_load(net, bus, **{f"p_{phase}_mw": 1e-3, f"q_{phase}_mvar": 2.5e-4})
    net.load = net.load[:0]
    net.sgen = net.sgen[:0]
    return net


def _house_days(generator, houses):
    """(steps, houses) in MW: a common daily swing, and each house's own slow and skewed one."""
    level = generator.normal(-0.3, 0.5, houses)
    drift = generator.normal(0, 0.7, houses)
    for step in range(2 * STEPS):
        drift = 0.6 * drift + generator.normal(0, 0.56, houses)
        yield 1e-3 * np.exp(level + drift + 0.4 * np.sin(np.pi * step / STEPS))


def street_run(seed):
    """A fifth of the houses are on another phase, and a tap is off. Four fifths have a meter."""
    generator = np.random.default_rng(seed)
    rated = _single_phase_houses(generator)
    true = copy.deepcopy(rated)
    planted = {"tap": tap(true, generator, None)}
    buses = rated.asymmetric_load.bus.to_numpy()
    label = rated.asymmetric_load[P].to_numpy().argmax(axis=1)
    real = (label + generator.choice(3, len(buses), p=(0.8, 0.1, 0.1))) % 3
    is_metered = generator.random(len(buses)) < 0.8
    steps = []
    for t, power in enumerate(_house_days(generator, len(buses))):
        true.asymmetric_load[P] = power[:, None] * np.eye(3)[real]
        true.asymmetric_load[Q] = true.asymmetric_load[P].values * generator.normal(
            0.25, 0.08, (len(buses), 1)
        )
        pp.runpp_3ph(true, numba=False)
        steps.append(
            read(true, buses[is_metered], generator, seed, three_phase=True).assign(time=t)
        )
    readings = pd.concat(steps, ignore_index=True)
    of_house = (readings.element_type == "bus") & readings.element.isin(buses[is_metered])
    readings.loc[of_house, "phase"] = readings.element.map(dict(zip(buses, PHASES[label])))
    for house in np.flatnonzero(is_metered & (real != label)):
        planted[f"phase {house}"] = _on_phase(buses[house], PHASES[real[house]])
    return planted, check_model(rated, readings, three_phase=True)


def _on_phase(bus, phase):
    def is_true(row):
        return row.element == bus and row.readings == f"phase {phase}"

    return Planted("phase", is_true, is_true)


class Tally:
    """Counts what became of the flaws and of the findings."""

    def __init__(self):
        self.by_flaw = defaultdict(Counter)
        self.stated = []  # kind, probability, and whether it was true

    def add(self, planted, findings):
        rows = list(findings.table.itertuples())
        suspected = findings.blind_spots.query("suspected == True")
        for name, flaw in planted.items():
            is_found = any(row.kind == flaw.kind and flaw.is_near(row) for row in rows)
            is_named = (suspected.kind == flaw.kind).any()
            outcome = "found" if is_found else "suspected" if is_named else "missed"
            self.by_flaw[name.split()[0]][outcome] += 1
        for row in rows:
            is_true = any(row.kind == flaw.kind and flaw.is_true(row) for flaw in planted.values())
            self.stated.append((row.kind, row.probability, is_true))


def calibration_rows(stated):
    findings = pd.DataFrame(stated, columns=["kind", "probability", "true"])
    findings["bin"] = pd.cut(findings.probability, BINS, right=False)
    for kind, rows in [*findings.groupby("kind"), ("all", findings)]:
        cells = [
            f"{part.probability.mean():.0%}: {part.true.sum()} of {len(part)}" if len(part) else ""
            for _, part in rows.groupby("bin", observed=False)
        ]
        yield kind, *cells


def cost(name):
    """With two lines three times as long as the model says, so that there is something to find."""
    cases = day_cases(name, 0)
    readings = pd.concat(case.net.measurement.assign(time=t) for t, case in enumerate(cases))
    net = cases[0].net
    net.line.loc[net.line.index[[40, 250]], "length_km"] /= 3
    check_model(net, readings[readings.time < 2])  # loads compiled code
    checking = seconds(lambda: check_model(net, readings))
    series = seconds(lambda: estimate_mc_series(net, readings, bad_data="reject"))
    return len(net.bus), duration(checking), duration(series), f"{checking / series:.1f}"


def planted_flaws(first_seed):
    tally = Tally()
    for name in GRIDS:
        for seed in range(first_seed, first_seed + RUNS):
            for planted, findings in run(name, seed, count=2):
                tally.add(planted, findings)
    for seed in range(first_seed, first_seed + RUNS // 5):
        tally.add(*street_run(seed))
    outcomes = "found", "suspected", "missed"
    rows = [(name, *(count[key] for key in outcomes)) for name, count in tally.by_flaw.items()]
    table("flaws", ["flaw", *outcomes], sorted(rows))
    header = ["kind", *(f"from {low:.0%}" for low in BINS[:-1])]
    table("stated probability: true findings", header, calibration_rows(tally.stated))


def right_models(first_seed):
    for name in GRIDS:
        seeds = range(first_seed, first_seed + RUNS // 5)
        checks = [findings for seed in seeds for _, findings in run(name, seed, count=0)]
        doubts = sum(findings.blind_spots.suspected.sum() for findings in checks)
        yield name, len(checks), sum(map(len, checks)), doubts


if __name__ == "__main__":
    first_seed = next((int(word) for word in sys.argv[1:] if re.fullmatch(r"\d+", word)), 100)
    if "cost" not in sys.argv:
        planted_flaws(first_seed)
        table("right models", ["", "checks", "findings", "suspected"], right_models(first_seed))
    header = ["buses", "check_model", "estimate_mc_series", "ratio"]
    table("a day", header, map(cost, ("case533mt", "case533mt x4")))
