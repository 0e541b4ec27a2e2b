"""Grids, true states, and the nets that an estimator is handed. Those never hold the truth."""

import copy
import logging
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks
import pandapower.topology
import pandas as pd

from pandapower_mcse import networks, simulation

LASTING = 0.9  # the share of a meter's error variance that is its gain
FIELD_GRIDS = "case141", "case533mt", "1-MV-rural--0-sw", "1-LV-semiurb4--0-sw"

warnings.simplefilter("ignore")
logging.disable(logging.CRITICAL)


@dataclass
class Case:
    net: pp.pandapowerNet
    vm_pu: pd.Series
    i_ka: pd.Series

    def errors(self, vm_pu: pd.Series, i_ka: pd.Series) -> np.ndarray:
        """Voltage MAPE, and the summed error of line currents over their sum, in percent."""
        voltage = (vm_pu / self.vm_pu - 1).abs().mean()
        return 100 * np.array([voltage, (i_ka - self.i_ka).abs().sum() / self.i_ka.sum()])

    def errors_of(self, net: pp.pandapowerNet) -> np.ndarray:
        return self.errors(net.res_bus_est.vm_pu, net.res_line_est.i_ka)


def _side_by_side(single: pp.pandapowerNet, copies: int) -> pp.pandapowerNet:
    """Copies of a feeder that share its slack, bus 0."""
    net, size = copy.deepcopy(single), len(single.bus) - 1
    net.bus = pd.concat([single.bus[:1], *[single.bus[1:]] * copies], ignore_index=True)
    for name in "line", "trafo", "load":
        table = pd.concat([single[name]] * copies, ignore_index=True)
        shift = size * np.arange(copies).repeat(len(single[name]))
        for column in table.columns[table.columns.str.endswith("bus")]:
            table[column] = np.where(table[column] > 0, table[column] + shift, 0)
        net[name] = table
    return net


@cache
def grid(name: str) -> tuple[pp.pandapowerNet, dict | None]:
    """The rated net, and SimBench's profiles if it is one of theirs. "name x10" is ten copies,
    and "name meshed" has all its lines in service.
    """
    if name.endswith(" meshed"):
        net = copy.deepcopy(grid(name.removesuffix(" meshed"))[0])
        net.line["in_service"] = True
        return net, None
    name, _, copies = name.partition(" x")
    if name[0].isdigit():
        import simbench

        net = simbench.get_simbench_net(name)
        for kind, table in net.profiles.items():
            net.profiles[kind] = table.iloc[17_000:18_500]  # two weeks in summer
        return net, simbench.get_absolute_values(net, True)
    net = getattr(networks if hasattr(networks, name) else pandapower.networks, name)()
    return _side_by_side(net, int(copies)) if copies else net, None


def solved(net: pp.pandapowerNet) -> pp.pandapowerNet:
    pp.runpp(net, calculate_voltage_angles=True, numba=False, tolerance_mva=1e-6)
    return net


def as_built(net: pp.pandapowerNet, generator: np.random.Generator) -> pp.pandapowerNet:
    """Return a copy that is a little off its records, in other ways than the estimator assumes.

    Lengths are off by 8 %, and all conductors are 0 to 50 degrees C warm where the records say 20.
    Transformers are within 7.5 % in impedance, and within 0.5 % in ratio.
    """
    generator = generator.spawn(1)[0]  # so that all other draws stay as they are
    built = copy.deepcopy(net)
    built.line["length_km"] *= generator.lognormal(0, 0.08, len(net.line))
    resistances = built.line.columns.intersection(["r_ohm_per_km", "r0_ohm_per_km"])
    built.line[resistances] *= 1 + 0.004 * (generator.uniform(0, 50) - 20)
    factor = generator.uniform(0.925, 1.075, (len(net.trafo), 1))
    built.trafo[["vk_percent", "vkr_percent"]] *= factor
    # Those at one high-voltage bus may run in parallel, and are matched.
    graph = pp.topology.create_nxgraph(net, include_lines=False, include_trafos=False)
    busbar = [min(pp.topology.connected_component(graph, bus)) for bus in net.trafo.hv_bus]
    _, station = np.unique(np.array(busbar, int), return_inverse=True)
    built.trafo["vn_lv_kv"] *= generator.uniform(0.995, 1.005, len(net.trafo))[station]
    return built


def handed_over(
    true: pp.pandapowerNet, readings: pd.DataFrame, rated: pp.pandapowerNet | None
) -> Case:
    net = simulation.operator_view(true if rated is None else rated, readings, ratings=rated)
    net.pop("profiles", None)
    return Case(net, true.res_bus.vm_pu.copy(), true.res_line.i_ka.copy())


def paper_case(name: str, seed: int, fad: float = 0.32) -> Case:
    true = solved(copy.deepcopy(grid(name)[0]))
    return handed_over(true, simulation.readings_by_fad(true, fad, seed=seed), None)


def true_states(name: str, generator: np.random.Generator, steps: int, actual=None):
    """Quarter hours. Each unit is off its profile by 30 % for good, and by a drifting 20 %."""
    rated, profiles = grid(name)
    true = as_built(rated if actual is None else actual, generator)
    true.pop("profiles", None)
    first = generator.integers(1500 - min(steps, 1400))
    kinds = [kind for kind in ("load", "sgen") if len(rated[kind])]
    lasting = {kind: generator.normal(0, 0.3, len(rated[kind])) for kind in kinds}
    drift = {kind: generator.normal(0, 0.2, len(rated[kind])) for kind in kinds}
    for step in range(first, first + steps):
        for kind in kinds:
            count = len(rated[kind])
            drift[kind] = 0.8 * drift[kind] + generator.normal(0, 0.12, count)
            for column, jitter in ("p_mw", 0.0), ("q_mvar", 0.1):
                if profiles is None:
                    base = rated[kind][column] * (0.6 - 0.2 * np.cos(2 * np.pi * step / 96))
                else:
                    base = profiles[kind, column].iloc[step] if (kind, column) in profiles else 0.0
                off = lasting[kind] + drift[kind] + generator.normal(0, jitter, count)
                true[kind].loc[rated[kind].index, column] = base * np.exp(off)
        yield solved(true)


def field_case(name: str, seed: int, share: float = 0.1) -> Case:
    """The substation, and meters at a share of the customers."""
    generator = np.random.default_rng(seed)
    true = next(true_states(name, generator, 1))
    return handed_over(
        true, simulation.readings_by_share(true, share, seed=generator), grid(name)[0]
    )


def customers(net: pp.pandapowerNet) -> pd.Index:
    return pd.Index(np.union1d(net.load.bus, net.sgen.bus).astype(int)).difference(net.ext_grid.bus)


def read(true, buses, generator, meter_seed, **options):
    """One step of a series. A single snapshot cannot tell a lasting error from a fresh one."""
    return simulation.readings_at(
        true, buses, lasting=LASTING, meter_seed=meter_seed, seed=generator, **options
    )


def day_cases(name: str, seed: int, steps: int = 96) -> list[Case]:
    """Meters at 60 % of the customers, each heard at a quarter of the steps."""
    generator, rated = np.random.default_rng(seed), grid(name)[0]
    meters = generator.permutation(customers(rated))[: round(0.6 * len(customers(rated)))]
    return [
        handed_over(true, read(true, heard, generator, meter_seed=seed), rated)
        for true in true_states(name, generator, steps)
        for heard in [meters[generator.random(len(meters)) < 0.25]]
    ]
