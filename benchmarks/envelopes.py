"""Ranges for chargers and roofs, from an estimate and then tried on the true grid.

python benchmarks/envelopes.py [risk] [speed]
"""

import copy
import sys
import warnings
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandapower as pp
import pandas as pd
from cases import grid
from report import duration, seconds, table

import pandapower_mcse as mcse
from pandapower_mcse import simulation
from pandapower_mcse.operation import envelopes

CHARGER = 0.011
ROOF = 0.015
HOUSE = 0.0008  # MW, the mean
APPLIANCE = 0.002
LIMITS = 0.96, 1.05
RISKS = 0.05, 0.01
STREETS = 25
STEPS = 8


class Setting(NamedTuple):
    grid: str
    three_phase: bool
    reporting: bool  # whether the units report their own power


SETTINGS = {
    "LV semi-urban": Setting("1-LV-semiurb4--0-sw", False, True),
    "the same, silent units": Setting("1-LV-semiurb4--0-sw", False, False),
    "LV rural": Setting("1-LV-rural3--0-sw", False, True),
    "LV semi-urban, three phases": Setting("1-LV-semiurb4--0-sw", True, True),
}


def street(setting, generator):
    """Houses, of which half have a charger and half a roof. In three phases, houses and roofs have
    one phase each.
    """
    net = copy.deepcopy(grid(setting.grid))
    buses = net.load.bus.unique()
    net.load = net.load.iloc[:0]
    net.sgen = net.sgen.iloc[:0]
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = LIMITS
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    net.ext_grid["vm_pu"] = 1.01
    chargers, roofs = (generator.permutation(buses)[: len(buses) // 2] for _ in range(2))
    size = HOUSE * generator.lognormal(0, 0.5, len(buses))
    control = {"controllable": True, "min_p_mw": 0.0}
    pp.create_loads(net, chargers, CHARGER, max_p_mw=CHARGER, **control)
    if not setting.three_phase:
        pp.create_loads(net, buses, size, 0.25 * size, controllable=False)
        pp.create_sgens(net, roofs, ROOF, max_p_mw=ROOF, **control)
        return net
    net.ext_grid = net.ext_grid.assign(s_sc_max_mva=200.0, rx_max=0.1, r0x0_max=0.1, x0x_max=1.0)
    for part in "r{}_ohm_per_km", "x{}_ohm_per_km", "c{}_nf_per_km":
        net.line[part.format(0)] = 3 * net.line[part.format("")]
    net.trafo = net.trafo.assign(
        vector_group="Dyn",
        vk0_percent=net.trafo.vk_percent,
        vkr0_percent=net.trafo.vkr_percent,
        mag0_percent=100.0,
        mag0_rx=0.0,
        si0_hv_partial=0.9,
    )
    net.load["type"] = "wye"
    for bus, mw, x in zip(buses, size, generator.choice(list("abc"), len(buses))):
        pp.create_asymmetric_load(net, bus, **{f"p_{x}_mw": mw, f"q_{x}_mvar": mw / 4})
    for bus, x in zip(roofs, generator.choice(list("abc"), len(roofs))):
        pp.create_asymmetric_sgen(net, bus, **{f"p_{x}_mw": ROOF}, max_p_mw=ROOF, **control)
    return net


def units_of(net):
    names = [name for name in ("load", "sgen", "asymmetric_sgen") if len(net[name])]
    return [(name, i) for name in names for i in net[name].index[net[name].controllable.eq(True)]]


def set_powers(net, rated, powers):
    for name, of_table in powers.groupby(level=0):
        rows = of_table.index.get_level_values(1)
        columns = rated[name].filter(regex="^p_._mw|^p_mw").columns
        shape = rated[name].loc[rows, columns]
        net[name].loc[rows, columns] = shape.mul(of_table.values / shape.sum(axis=1), axis=0)


def solved(net, setting):
    if not setting.three_phase:
        pp.runpp(net)
        return net.res_bus.vm_pu.values, [net.res_line, net.res_trafo]
    pp.runpp_3ph(net, max_iteration=100)
    return net.res_bus_3ph.filter(like="vm_").values, [net.res_line_3ph, net.res_trafo_3ph]


def moment(rated, setting, generator):
    """Each house draws a sum of appliances, whose sizes vary. So its tail is far from Gaussian."""
    true = copy.deepcopy(rated)
    name = "asymmetric_load" if setting.three_phase else "load"
    houses = true[name].index[~true[name].get("controllable", true[name].bus < 0).eq(True)]
    mean = true[name].filter(regex="^p_._mw|^p_mw").loc[houses].sum(axis=1)
    mean_now = mean * generator.uniform(0.5, 1.8)
    running = generator.poisson(0.8 * mean_now / (APPLIANCE / 2))
    drawn = 0.2 * mean_now + generator.gamma(running, APPLIANCE / 2)
    columns = true[name].filter(regex="^[pq]_.?_?m").columns
    true[name].loc[houses, columns] = true[name].loc[houses, columns].mul(drawn / mean, axis=0)
    units = pd.MultiIndex.from_tuples(units_of(rated))
    is_charger = units.get_level_values(0) == "load"
    charging = CHARGER * (generator.random(len(units)) < 0.2)
    powers = pd.Series(np.where(is_charger, charging, ROOF * generator.uniform(0, 0.2)), units)
    set_powers(true, rated, powers)
    true.ext_grid["vm_pu"] += generator.normal(0, 0.004)
    solved(true, setting)
    return true, powers


def operator_net(rated, true, powers, setting, meters, seeds):
    readings = simulation.readings_at(
        true, meters, three_phase=setting.three_phase, lasting=0.9, **seeds
    )
    if setting.reporting:
        gain = np.random.default_rng(seeds["meter_seed"]).standard_normal(len(powers))
        reported = powers.index.to_frame(index=False, name=["element_type", "element"]).assign(
            measurement_type="p",
            value=powers.values * (1 + 0.02 * gain),
            std_dev=0.02 * powers.values + 1e-5,
        )
        readings = pd.concat([readings, reported], ignore_index=True)
    return simulation.operator_view(true, readings, ratings=rated)


def corners(rated, granted, setting):
    """All chargers, and all roofs. In three phases also the roofs of each one or two phases."""
    is_charger = granted.index.get_level_values(0) == "load"
    masks = [is_charger, ~is_charger]
    if setting.three_phase:
        for x in "abc":
            on_it = np.append(
                np.zeros(is_charger.sum(), bool), rated.asymmetric_sgen[f"p_{x}_mw"] > 0
            )
            masks += [on_it, ~on_it]
    return [granted * mask for mask in masks]


def breaks(true, rated, granted, setting):
    for powers in corners(rated, granted, setting):
        set_powers(true, rated, powers)
        voltage, branches = solved(true, setting)
        is_overloaded = any(table.loading_percent.max() > 100 for table in branches)
        if is_overloaded or voltage.min() < LIMITS[0] or voltage.max() > LIMITS[1]:
            return True
    return False


def trial(rated, setting, meters, generator, meter_seed):
    """By variant: whether it breaks a limit, and each unit's share. None if it is called unsafe."""
    true, powers = moment(rated, setting, generator)
    net = operator_net(
        rated, true, powers, setting, meters, {"seed": generator, "meter_seed": meter_seed}
    )
    result = mcse.estimate_mc_3ph(net) if setting.three_phase else mcse.estimate_mc(net)
    variants = {risk: mcse.operating_envelopes(net, result, risk) for risk in RISKS}
    no_margin = {"deviations": lambda _: 0.0, "joint_deviations": lambda *_: 0.0}
    with patch.multiple(envelopes, **no_margin):
        variants["no margin"] = mcse.operating_envelopes(net, result)
    size = np.where(powers.index.get_level_values(0) == "load", CHARGER, ROOF)
    return {
        name: (
            bool(ranges) and breaks(true, rated, ranges.table.max_p_mw, setting),
            ranges.table.max_p_mw.values / size,
            bool(ranges),
        )
        for name, ranges in variants.items()
    }


def risk_row(name):
    setting = SETTINGS[name]
    runs = []
    fixed = []
    for seed in range(STREETS):
        generator = np.random.default_rng(seed)
        rated = street(setting, generator)
        buses = np.union1d(rated.load.bus, rated.asymmetric_load.bus)
        meters = generator.choice(buses, round(0.15 * len(buses)), replace=False)
        trials = [trial(rated, setting, meters, generator, seed) for _ in range(STEPS)]
        runs += trials
        # The best fixed limits: for each unit, the least that it gets at any of the moments.
        fixed.append(np.min([run[RISKS[-1]][1] for run in trials], axis=0).mean())
    cells = [
        f"{100 * np.mean([run[key][0] for run in runs]):.1f} % broken, "
        f"{100 * np.mean([run[key][1].mean() for run in runs]):.0f} % granted"
        for key in (*RISKS, "no margin")
    ]
    unsafe = np.mean([not run[RISKS[-1]][2] for run in runs])
    return name, *cells, f"{100 * np.mean(fixed):.0f} % granted", f"{100 * unsafe:.1f} %"


def risk():
    header = ["", *(f"risk {risk}" for risk in RISKS), "no margin", "fixed", "called unsafe"]
    table(f"{STREETS * STEPS} trials each", header, map(risk_row, SETTINGS))


def town(streets=40):
    """SimBench's rural LV grid, so many times below one MV cable."""
    street_net = grid("1-LV-rural3--0-sw")
    net = pp.create_empty_network()
    along = pp.create_buses(net, streets + 1, 20.0)
    pp.create_ext_grid(net, along[0], 1.02)
    pp.create_lines_from_parameters(net, along[:-1], along[1:], 0.2, 0.12, 0.11, 300, 0.42)
    high = street_net.trafo.hv_bus.iloc[0]
    for at in along[1:]:
        low = street_net.bus.index.drop(high)
        new = pd.Series(pp.create_buses(net, len(low), 0.4, min_vm_pu=0.95, max_vm_pu=1.05), low)
        lines = street_net.line
        ohms = lines.r_ohm_per_km.values, lines.x_ohm_per_km.values
        ends = new[lines.from_bus].values, new[lines.to_bus].values
        pp.create_lines_from_parameters(net, *ends, lines.length_km.values, *ohms, 0, 0.27)
        busbar = new[street_net.trafo.lv_bus.iloc[0]]
        pp.create_transformer(net, at, busbar, "0.4 MVA 20/0.4 kV")
        pp.create_loads(net, new[street_net.load.bus].values, HOUSE, HOUSE / 4, controllable=False)
    return net


def speed():
    generator = np.random.default_rng(0)
    rated = town()
    buses = rated.load.bus.values
    control = {"controllable": True, "min_p_mw": 0.0}
    pp.create_loads(rated, generator.choice(buses, 500), 0.004, max_p_mw=0.05, **control)
    pp.create_sgens(rated, generator.choice(buses, 500), 0.004, max_p_mw=0.05, **control)
    true = copy.deepcopy(rated)
    true.load["p_mw"] *= generator.lognormal(0, 0.4, len(true.load))
    pp.runpp(true)
    net = simulation.operator_view(true, simulation.readings_by_share(true, 0.15), ratings=rated)
    result = mcse.estimate_mc(net)
    ranges = mcse.operating_envelopes(net, result)
    calls = {
        f"operating_envelopes: {ranges}": lambda: mcse.operating_envelopes(net, result),
        "hosting_capacity, 100 buses": lambda: mcse.hosting_capacity(
            net, result, buses=buses[::47]
        ),
        "hosting_capacity, all": lambda: mcse.hosting_capacity(net, result),
    }
    rows = ((name, duration(seconds(call))) for name, call in calls.items())
    table(f"{len(net.bus)} buses", ["", "time"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ("risk", "speed"):
        {"risk": risk, "speed": speed}[name]()
