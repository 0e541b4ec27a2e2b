"""Nets and exact readings for the tests. The truth always comes from pandapower's power flow."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from pandapower.results import reset_results

from pandapower_mcse import estimate_mc, networks, set_assumptions, simulation

COLUMNS = ["measurement_type", "element_type", "element", "value", "std_dev", "side"]
SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
RADIAL = (
    "plain", "two islands", "a generator holds its voltage", "a very short line", "no ratings",
    "a load at the slack, and a shunt", "an unread source", "currents", "1-MV-rural--0-sw",
)  # fmt: skip
TABLES = "bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt"


def solve(net):
    pp.runpp(net, calculate_voltage_angles=True, numba=False, tolerance_mva=1e-7, max_iteration=30)
    return net


def exact(net):
    """The net, which now says that its lines and transformers are exact."""
    set_assumptions(net, line_impedance=0, transformer_impedance=0, transformer_ratio=0)
    return net


def table(rows):
    return pd.DataFrame(rows, columns=COLUMNS)


@cache
def _named(name):
    if name[0].isdigit():
        import simbench

        net = simbench.get_simbench_net(name)
        del net["profiles"]
    elif name == "cigre_mv_der":
        net = pn.create_cigre_network_mv(with_der="all")
    else:
        net = getattr(networks if hasattr(networks, name) else pn, name)()
    return solve(net)


def solved(name):
    return copy.deepcopy(_named(name))


def feeder(buses=8, seed=0, loops=0, sn_mva=1.0):
    """A random 20 kV feeder. Every third bus is a junction, and one has a generator."""
    rng = np.random.default_rng(seed)
    net = pp.create_empty_network(sn_mva=sn_mva)
    pp.create_buses(net, buses, 20.0)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    ends = [(rng.integers(max(0, bus - 3), bus), bus) for bus in range(1, buses)]
    ends += [rng.choice(buses, 2, replace=False) for _ in range(loops)]
    start, end = np.array(ends).T
    length = rng.uniform(0.5, 3, len(ends))
    pp.create_lines_from_parameters(net, start, end, length, 0.4, 0.35, 10.0, 0.3)
    loaded = [bus for bus in range(1, buses) if bus % 3 or bus == buses - 1]
    p_mw = rng.uniform(2, 6, len(loaded)) / len(loaded)
    pp.create_loads(net, loaded, p_mw, p_mw * rng.uniform(0.2, 0.5, len(loaded)))
    pp.create_sgen(net, loaded[-1], 0.05)
    return solve(net)


def varied(rated, seed=0, spread=0.3):
    """The solved net whose loads and generators are off their ratings."""
    rng, true = np.random.default_rng(seed), copy.deepcopy(rated)
    for name in "load", "sgen":
        factor = rng.lognormal(0, spread, len(true[name]))
        true[name]["p_mw"] *= factor
        true[name]["q_mvar"] *= factor * rng.lognormal(0, spread / 3, len(factor))
    return solve(true)


def exact_readings(true, std_dev=1e-4, flows=True):
    """v, p and q at every live bus, and p and q at every branch end."""
    live = true.bus.index[true.res_bus.vm_pu.notna()]
    noiseless = simulation._bus_rows(true, live, simulation._MeterAccuracy(std_dev, std_dev))
    rows = [(*row[:4], std_dev, None) for row in noiseless]
    for name, sides in SIDES.items() if flows else ():
        result = true[f"res_{name}"]
        for side in sides:
            for index in result.index[result[f"i_{side}_ka"] > 1e-9]:
                rows.append(("p", name, index, result.at[index, f"p_{side}_mw"], std_dev, side))
                rows.append(("q", name, index, result.at[index, f"q_{side}_mvar"], std_dev, side))
    return table(rows)


def noisy(readings, seed=0, voltage=0.003, power=0.02):
    rng = np.random.default_rng(seed)
    std_dev = np.where(
        readings.measurement_type == "v", voltage, power * readings.value.abs() + 2e-3
    )
    return readings.assign(value=rng.normal(readings.value, std_dev), std_dev=std_dev)


def blind(true, readings, seed=0, off=0.5):
    """A net without results, whose ratings are each `off` too high or too low."""
    rng, net = np.random.default_rng(seed), copy.deepcopy(true)
    reset_results(net)
    for name in "load", "sgen", "gen", "storage":
        factor = 1 + off * rng.choice([-1, 1], len(net[name]))
        for column in {"p_mw", "q_mvar"} & set(net[name].columns):
            net[name][column] *= factor
    net.measurement = readings.copy()
    return net


def sparse_case(name="case141", seed=0, share=0.3):
    """The operator's net with meters at a share of its customers, and the truth."""
    rated = solved(name) if isinstance(name, str) else name
    true = varied(rated, seed)
    readings = simulation.readings_by_share(true, share, seed=seed)
    return simulation.operator_view(true, readings, ratings=rated), true


def voltage_error(net, true):
    return (net.res_bus_est.vm_pu - true.res_bus.vm_pu).abs().max()


def assert_matches_power_flow(net, true, tables=TABLES):
    tolerances = {"vm": 1e-6, "va": 1e-4, "i": 1e-5, "loading": 1e-2}
    for name in tables:
        estimate, truth = net[f"res_{name}_est"], true[f"res_{name}"]
        assert list(estimate.index) == list(truth.index), name
        assert set(truth.columns) <= set(estimate.columns), name
        for column in truth.columns:
            atol = tolerances.get(column.split("_")[0], 1e-4)
            expected = truth[column].astype(float)
            if name == "bus" and column in ("p_mw", "q_mvar"):
                expected = expected.fillna(0)  # as pandapower's estimator has it for dead buses
            if name == "switch":  # the power flow has none for couplers
                expected = expected.fillna(estimate[column].where(true.switch.et == "b"))
            np.testing.assert_allclose(
                estimate[column], expected, 1e-6, atol, err_msg=f"{name} {column}"
            )


def assert_unchanged(net, before, but=()):
    assert set(net) - set(but) == set(before) - set(but)
    for name, value in before.items():
        if name not in but and isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(net[name], value, obj=name)


def states(rated, steps, seed=0):
    """Solved nets whose loads are off their ratings for good, and drift."""
    rng, true = np.random.default_rng(seed), copy.deepcopy(rated)
    lasting, drift = rng.normal(0, 0.3, len(rated.load)), rng.normal(0, 0.15, len(rated.load))
    for step in range(steps):
        drift = 0.9 * drift + rng.normal(0, 0.065, len(drift))
        factor = np.exp(lasting + drift) * (0.6 + 0.2 * np.sin(step / 10))
        true.load[["p_mw", "q_mvar"]] = rated.load[["p_mw", "q_mvar"]].mul(factor, axis=0)
        yield true


@cache
def _day(steps):
    rng, rated = np.random.default_rng(0), feeder(30)
    reset_results(rated)
    tables, truth, meters = [], [], rated.load.bus.values[::4]
    meters = np.setdiff1d(rated.load.bus, meters)
    for step, true in enumerate(states(rated, steps)):
        heard = meters[rng.random(len(meters)) < 0.25]
        tables.append(simulation.readings_at(solve(true), heard, seed=rng).assign(time=step))
        truth.append(pd.concat({"vm_pu": true.res_bus.vm_pu, "i_ka": true.res_line.i_ka}))
    return rated, pd.concat(tables, ignore_index=True), pd.DataFrame(truth)


def day(steps=24):
    """The rated net, gappy readings at whole steps, and the true "vm_pu" and "i_ka" by step."""
    return copy.deepcopy(_day(steps))


def radial_case(kind, seed=0):
    """The operator's net and the truth, for each kind of radial grid and of readings."""
    rng, rated = np.random.default_rng(seed), feeder(25, seed)
    if kind == "two islands":
        chain([(0.3, 0.1), (0.5, 0.1), (0.2, 0.0)], net=rated)
    if kind == "a generator holds its voltage":
        pp.create_gen(rated, 12, 0.4, rated.res_bus.vm_pu[12])
    if kind == "a very short line":
        rated.line.loc[[2, 9], "length_km"] = 1e-4
    if kind == "a load at the slack, and a shunt":
        pp.create_load(rated, 0, 0.5, 0.1), pp.create_shunt(rated, 5, -0.2)
    rated = solved(kind) if kind[0].isdigit() else solve(rated)
    true = varied(rated, seed, 0.2)
    readings = noisy(exact_readings(true), seed)
    at_source = (readings.element_type == "bus") & readings.element.isin(true.ext_grid.bus)
    is_voltage, heard = readings.measurement_type == "v", rng.random(len(readings)) < 0.15
    heard[at_source & is_voltage] = kind != "an unread source"
    heard[at_source & ~is_voltage] = kind != "a load at the slack, and a shunt"
    if kind == "an unread source":
        rated.ext_grid["vm_pu"] += 0.01
    readings = readings[heard]
    if kind == "currents":
        currents = true.res_line.i_to_ka[::4].items()
        rows = [("i", "line", line, ka, 0.01 * ka + 1e-5, "to") for line, ka in currents]
        readings = pd.concat((readings, table(rows)), ignore_index=True)
    ratings = None if kind == "no ratings" else rated
    return simulation.operator_view(true, readings, ratings=ratings), true


def meshed_fit(loops):
    true = feeder(15, loops=loops)
    net = blind(true, noisy(exact_readings(true)).sample(frac=0.3, random_state=0))
    return estimate_mc(net)._snapshot.fit


def chain(loads, km=3.0, net=None):
    """A 20 kV cable with a load of (MW, Mvar) at the end of each piece; an island of `net`."""
    net = net if net is not None else pp.create_empty_network()
    buses = pp.create_buses(net, len(loads) + 1, 20.0)
    pp.create_ext_grid(net, buses[0])
    pp.create_lines_from_parameters(net, buses[:-1], buses[1:], km, 0.3, 0.2, 0.0, 0.3)
    pp.create_loads(net, buses[1:], *zip(*loads))
    return net


def changed(net, **columns):
    """A solved copy, with table__column=value."""
    true = copy.deepcopy(net)
    for key, value in columns.items():
        true[key.split("__")[0]][key.split("__")[1]] = value
    return solve(true)


def at(true, buses, **std_dev):
    """Noiseless rows of these types at these buses."""
    columns = {"v": "vm_pu", "va": "va_degree", "p": "p_mw", "q": "q_mvar"}
    return [
        (kind, "bus", bus, true.res_bus.at[bus, columns[kind]], std, None)
        for bus in buses
        for kind, std in std_dev.items()
    ]


def with_rows(rated, rows):
    return blind(rated, table(rows), off=0)


def sigmas(net, result, true, bus, column):
    """How many standard deviations the estimate is off."""
    error = net.res_bus_est.at[bus, column] - true.res_bus.at[bus, column]
    return abs(error) / result.bus_std.at[bus, column]


def recording(actual, steps=24, share=0.5, seed=0, each=None, lasting=0.0):
    """A long table from the grid as it really is. `each(true, step)` may change it on the way."""
    rng, tables = np.random.default_rng(seed), []
    meters = np.unique(actual.load.bus)
    meters = np.sort(rng.choice(meters, round(share * len(meters)), replace=False))
    for step, true in enumerate(states(actual, steps, seed)):
        if each:
            each(true, step)
        read = simulation.readings_at(
            solve(true), meters, lasting=lasting, meter_seed=seed, seed=rng
        )
        tables.append(read.assign(time=step))
    return pd.concat(tables, ignore_index=True)


def substation():
    """The 33-bus feeder with its five open ties, behind a transformer with a tap changer."""
    net = solved("case33bw")
    net.ext_grid["bus"] = high = pp.create_bus(net, 110.0)
    pp.create_transformer_from_parameters(
        net, high, 0, 25, 110, 12.66, 0.3, 10, 0, 0, tap_side="hv", tap_neutral=0, tap_pos=0,
        tap_min=-9, tap_max=9, tap_step_percent=1.5, tap_changer_type="Ratio",
    )  # fmt: skip
    reset_results(net)
    return net


def four_wire(net):
    """With the zero-sequence data that `runpp_3ph` needs."""
    net.ext_grid = net.ext_grid.assign(s_sc_max_mva=100.0, rx_max=0.2, r0x0_max=0.2, x0x_max=1.0)
    for part in "r{}_ohm_per_km", "x{}_ohm_per_km", "c{}_nf_per_km":
        net.line[part.format(0)] = 3 * net.line[part.format("")]
    return net


def street(vector_group="Dyn", houses=9):
    """Single-phase houses along a cable behind a transformer: house i is at bus 2 + i."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0), 1.02)
    buses = pp.create_buses(net, houses + 1, 0.4)
    pp.create_transformer_from_parameters(
        net, 0, 1, 0.25, 20, 0.4, 1.2, 4, 0.5, 0.3,
        shift_degree=0 if vector_group == "YNyn" else 150,
        vector_group=vector_group, vk0_percent=4, vkr0_percent=1.2, mag0_percent=100, mag0_rx=0,
        si0_hv_partial=0.9, tap_side="hv", tap_neutral=0, tap_pos=1, tap_min=-2, tap_max=2,
        tap_step_percent=2.5, tap_changer_type="Ratio",
    )  # fmt: skip
    pp.create_lines_from_parameters(net, buses[:-1], buses[1:], 0.05, 0.32, 0.08, 260.0, 0.2)
    for house, bus in enumerate(buses[1:]):
        x, kw = "abcab"[house % 5], 2 + house % 3
        pp.create_asymmetric_load(net, bus, **{f"p_{x}_mw": kw / 1e3, f"q_{x}_mvar": kw / 4e3})
    return four_wire(net)


def solve_3ph(net):
    pp.runpp_3ph(net, numba=False, max_iteration=100)
    for table in net.res_line_3ph, net.res_trafo_3ph:  # pandapower 3.0 has p_a_l_mw for pl_a_mw
        table.columns = table.columns.str.replace(r"^(.)_(.)_l_", r"\1l_\2_", regex=True)
    return net
