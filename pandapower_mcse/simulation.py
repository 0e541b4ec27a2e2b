"""Noisy readings from a solved net, for studies and tests. The same seed gives the same table."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .errors import InputError, listing
from .nets.elements import INJECTING
from .nets.network import SHUNT_LIKE
from .nets.power_flow_case import Net, require_net

__all__ = ["operator_view", "readings_at", "readings_by_fad", "readings_by_share"]

_COLUMNS = ["measurement_type", "element_type", "element", "value", "std_dev", "side"]
_POWERS = ["p_mw", "q_mvar", "pn_mech_mw", "ps_mw", "qs_mvar"]
_POWERS += [form.format(phase) for form in ("p_{}_mw", "q_{}_mvar") for phase in "abc"]
_LEAST_STD = 1e-5
_SUBSTATION_VOLTAGE_NOISE, _SUBSTATION_POWER_NOISE = 0.001, 0.01
Seed = int | np.random.Generator


def _voltages(net: Net, three_phase: bool = False) -> pd.Series:
    table = net.get("res_bus_3ph" if three_phase else "res_bus")
    if table is None or not table.index.equals(net.bus.index) or table.iloc[:, 0].isna().all():
        call = "runpp_3ph" if three_phase else "runpp"
        raise InputError(f"the net has no power flow results: call pandapower.{call}(net) first")
    return table["vm_a_pu" if three_phase else "vm_pu"]


def _check(net: Net, **shares: float) -> None:
    require_net(net)
    problems = [f"{n}={v!r} must lie between 0 and 1" for n, v in shares.items() if not 0 <= v <= 1]
    if problems:
        raise InputError(*problems)


def _slack_buses(net: Net) -> pd.Index:
    slacks = (
        pd.concat((net.ext_grid, net.gen[net.gen.slack])) if net.gen.slack.any() else net.ext_grid
    )
    return pd.Index(slacks.bus[slacks.in_service].unique())


def _other_buses(net: Net, three_phase: bool = False) -> pd.Index:
    return net.bus.index[_voltages(net, three_phase).notna()].difference(_slack_buses(net))


def _bus_rows(net: Net, buses: Any, voltage_noise: float, power_noise: float) -> list[tuple]:
    """With the relative noise in the place of std_dev."""
    true = net.res_bus[["vm_pu", "p_mw", "q_mvar"]].copy()
    for name in (name for name in SHUNT_LIKE if len(net[name])):
        # A bus's power reading leaves out shunts, and the impedance parts of wards.
        absorbed = net[f"res_{name}"][["p_mw", "q_mvar"]]
        if name != "shunt":
            absorbed = absorbed - net[name][["ps_mw", "qs_mvar"]].values
        by_bus = absorbed[net[name].in_service].groupby(net[name].bus).sum()
        true.loc[by_bus.index, by_bus.columns] -= by_bus
    noise = voltage_noise, power_noise, power_noise
    return [
        (kind, "bus", bus, value, share, None)
        for bus, values in zip(buses, true.loc[buses].values)
        for kind, value, share in zip("vpq", values, noise)
    ]


def _substation_rows(net: Net) -> list[tuple]:
    """Each slack's voltage, and the lower side of its transformers or else its own power."""
    rows, noise = [], (_SUBSTATION_VOLTAGE_NOISE, _SUBSTATION_POWER_NOISE)
    for slack in _slack_buses(net):
        own = _bus_rows(net, [slack], *noise)
        # Buses that are fused with the slack have exactly its voltage.
        fused = (net.res_bus.iloc[:, :2] == net.res_bus.loc[slack].iloc[:2]).all(axis=1)
        trafos = net.trafo[net.trafo.hv_bus.map(fused).astype(bool) & (net.res_trafo.i_lv_ka > 0)]
        rows += own[:1] if len(trafos) else own
        for index, true in net.res_trafo.loc[trafos.index].iterrows():
            rows += [
                ("v", "bus", trafos.lv_bus[index], true.vm_lv_pu, noise[0], None),
                ("p", "trafo", index, true.p_lv_mw, noise[1], "lv"),
                ("q", "trafo", index, true.q_lv_mvar, noise[1], "lv"),
            ]
    return rows


def _rows_by_phase(
    net: Net, buses: Any, noise: tuple[float, float], substation: bool
) -> list[tuple]:
    places: list[tuple] = []  # table, index, side, voltage's bus, phases, noise
    for slack in _slack_buses(net) if substation else ():
        own = _SUBSTATION_VOLTAGE_NOISE, _SUBSTATION_POWER_NOISE
        trafos = net.trafo.lv_bus[(net.trafo.hv_bus == slack) & net.trafo.in_service]
        fed: list[tuple] = [
            ("trafo", index, "lv", bus, "abc", own) for index, bus in trafos.items()
        ]
        places += fed or [("bus", slack, None, slack, "abc", own)]
    for bus in buses:
        loaded = [x for x in "abc" if net.res_bus_3ph.loc[bus, [f"p_{x}_mw", f"q_{x}_mvar"]].any()]
        places.append(
            ("bus", bus, None, bus, "".join(loaded) if len(loaded) == 1 else "abc", noise)
        )
    rows: list[tuple] = []
    for name, index, side, bus, phases, (of_voltage, of_power) in places:
        for x in phases:
            rows.append(
                ("v", "bus", bus, net.res_bus_3ph.at[bus, f"vm_{x}_pu"], of_voltage, None, x)
            )
            for kind, unit in ("p", "mw"), ("q", "mvar"):
                value = net[f"res_{name}_3ph"].at[
                    index, "_".join(filter(None, (kind, x, side, unit)))
                ]
                rows.append((kind, name, index, value, of_power, side, x))
    return rows


def _noisy(rows: list[tuple], generator: np.random.Generator) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=[*_COLUMNS, "phase"][: len(rows[0]) if rows else 6]).astype(
        {"element": "uint32", "side": object}
    )
    table["std_dev"] = np.maximum(table.std_dev * table.value.abs(), _LEAST_STD)
    table["value"] += table.std_dev * generator.standard_normal(len(table))
    table.insert(0, "name", None)
    return table


def readings_by_fad(
    net: Net, fad: float = 0.32, *, noise: float = 0.01, seed: Seed = 0
) -> pd.DataFrame:
    """The paper's setting: `fad` of M's 5 n entries, from |v|, P and Q, with relative noise."""
    _check(net, fad=fad, noise=noise)
    if fad > 0.6:
        raise InputError(f"fad={fad} is above 0.6: only three of M's five columns are metered")
    generator, buses = np.random.default_rng(seed), _other_buses(net)
    rows = _bus_rows(net, buses, noise, noise)
    chosen = generator.choice(len(rows), round(fad * 5 * len(buses)), replace=False)
    return _noisy([rows[i] for i in sorted(chosen)], generator)


def readings_at(
    net: Net,
    buses: Iterable[int],
    *,
    voltage_noise: float = 0.003,
    power_noise: float = 0.02,
    substation: bool = True,
    three_phase: bool = False,
    seed: Seed = 0,
) -> pd.DataFrame:
    """|v|, P and Q at these buses. The substation reads voltage to 0.1 % and power to 1 %.

    With `three_phase`, by phase after `runpp_3ph`. A single-phase house reads its own phase only.
    """
    _check(net, voltage_noise=voltage_noise, power_noise=power_noise)
    buses = list(buses)
    if absent := sorted(set(buses) - set(_voltages(net, three_phase).dropna().index)):
        raise InputError(f"these buses are dead or not in net.bus: {listing(absent)}")
    if three_phase:
        rows = _rows_by_phase(net, buses, (voltage_noise, power_noise), substation)
        return _noisy(rows, np.random.default_rng(seed))
    rows = _substation_rows(net) if substation else []
    rows += _bus_rows(net, buses, voltage_noise, power_noise)
    return _noisy(rows, np.random.default_rng(seed))


def readings_by_share(
    net: Net, share: float = 0.1, *, seed: Seed = 0, **options: Any
) -> pd.DataFrame:
    """`readings_at` a random share of the buses that have a load or generator."""
    _check(net, share=share)
    generator = np.random.default_rng(seed)
    connected = np.concatenate([net[name].bus[net[name].in_service] for name in INJECTING])
    customers = (
        _other_buses(net, options.get("three_phase", False))
        .intersection(pd.Index(connected.astype(int)))
        .sort_values()
    )
    count = max(round(share * len(customers)), int(share > 0 and len(customers) > 0))
    buses = np.sort(generator.choice(customers, count, replace=False))
    return readings_at(net, buses, seed=generator, **options)


def operator_view(net: Net, measurements: pd.DataFrame, *, ratings: Net | None = None) -> Net:
    """A copy with these readings and without the truth: no results, and no true powers.

    All that draws or feeds power is of unknown size, or as in the net `ratings`.
    """
    require_net(net)
    view = copy.deepcopy(net)
    for name, table in view.items():
        if name.startswith("res_") and isinstance(table, pd.DataFrame):
            view[name] = table.iloc[:0].copy()
    view["_ppc"] = None
    for name in (name for name in INJECTING if name != "ext_grid"):
        if ratings is None:
            view[name][view[name].columns.intersection(_POWERS)] = 0.0
        else:
            view[name] = ratings[name].copy()
    view.measurement = measurements.copy()
    return view
