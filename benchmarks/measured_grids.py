"""Reads two measured grids from folders of CSV files. docs/benchmarks.md has credits and columns.

Neither data set states its meters' accuracy or its source's strength, so those are assumed here.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

VOLTAGE_STD = 0.002  # p.u.
POWER_ERROR = 0.01  # as a share of the reading


class Measured(NamedTuple):
    net: pp.pandapowerNet  # whose source is at bus 0
    readings: pd.DataFrame


def _long(wide: pd.DataFrame, power_std: pd.Series) -> pd.DataFrame:
    """From a row for each meter and time, with v, p and q, to a measurement table."""
    wide = wide.assign(power_std=power_std, element_type="bus", side=None)
    kinds = ["v", "p", "q"]
    table = wide.melt(wide.columns.difference(kinds), kinds, "measurement_type")
    table["std_dev"] = table.pop("power_std").mask(table.measurement_type == "v", VOLTAGE_STD)
    return table.dropna(subset="value").reset_index(drop=True)


KEELE_HEAD = "ss13_1"
KEELE_PLANTS = ["solar", "wt", "storage"]
_TAP_STEP = 0.025


def _keele_net(folder: Path, ratios: str) -> pp.pandapowerNet:
    lines = pd.read_csv(folder / "lines.csv")
    trafos = pd.read_csv(folder / "transformers.csv")
    customers = pd.read_csv(folder / "customers.csv")
    names = pd.Index([KEELE_HEAD, *lines.bus1, *lines.bus2, *trafos.lv]).unique()
    at = names.get_indexer
    net = pp.create_empty_network()
    pp.create_buses(net, len(names), np.where(names.isin(trafos.lv), 0.4, 11.0), name=names)
    pp.create_ext_grid(net, 0)
    per_km = {"r_ohm_per_km": lines.r1, "x_ohm_per_km": lines.x1, "c_nf_per_km": lines.c1}
    pp.create_lines_from_parameters(
        net, at(lines.bus1), at(lines.bus2), lines.km, max_i_ka=lines.normamps / 1000, **per_km
    )
    # What a tap has beyond whole steps goes into the winding's voltage.
    tap = trafos[f"tap_{ratios}"]
    position = ((tap - 1) / _TAP_STEP).round()
    resistance = 0.4  # percent
    pp.create_transformers_from_parameters(
        net,
        at(trafos.hv),
        at(trafos.lv),
        sn_mva=trafos.kva / 1000,
        vn_hv_kv=11.0,
        vn_lv_kv=trafos[f"kv_{ratios}"] * tap / (1 + _TAP_STEP * position),
        vkr_percent=resistance,
        vk_percent=np.hypot(trafos.x_percent, resistance),
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=30.0,
        tap_side="lv",
        tap_changer_type="Ratio",
        tap_step_percent=100 * _TAP_STEP,
        tap_neutral=0,
        tap_min=-5,
        tap_max=3,
        tap_pos=position.to_numpy(),
    )
    for kind, create in ("load", pp.create_loads), ("sgen", pp.create_sgens):
        units = customers[customers.kind == kind]
        create(net, at(units.bus), units.kw.to_numpy() / 1000, name=units.name.to_numpy())
    return net


def keele(folder: Path, day: str, ratios: str) -> Measured:
    """One day in half-hours. `ratios` is "recorded" by the operator, or "published" as tuned.

    Plain faults of meters are corrected or left out, since a hidden meter stands for the truth.
    """
    net = _keele_net(folder, ratios)
    raw = pd.read_csv(folder / "readings.csv.gz", parse_dates=["time"])
    raw = raw[(raw.time.dt.date == pd.Timestamp(day).date()) & raw.time.dt.minute.isin([0, 30])]
    is_frozen = raw.groupby("meter").v2.transform("nunique") < 3
    raw = raw[~is_frozen & ~raw.meter.isin(["ss12", "ss17"])]  # coarse, and frozen
    units = pd.concat((net.load, net.sgen)).set_index("name")
    buses = pd.Series(net.bus.index, net.bus.name)
    bus = raw.meter.map(units.bus).fillna(raw.meter.map(buses)).astype(int)
    kv = bus.map(net.bus.vn_kv)
    # The head and the plants count feeding as positive, and t01 is wired in reverse.
    to_mw = np.where(raw.meter.isin([KEELE_HEAD, *KEELE_PLANTS, "t01"]), -1e-3, 1e-3)
    wide = pd.DataFrame({"time": raw.time, "name": raw.meter, "element": bus})
    wide["v"] = (raw.v1 + raw.v2 + raw.v3) / (3000 * kv)
    wide["p"], wide["q"] = to_mw * raw.p_kw, to_mw * raw.q_kvar
    wide.loc[raw.meter == "ss19", "v"] = np.nan  # one phase is frozen
    wide.loc[raw.meter == "ss13_2", ["p", "q"]] = np.nan  # an infeed that is switched off
    least_std = np.where(kv > 1, 3e-3, 3e-4)
    return Measured(net, _long(wide, POWER_ERROR * np.hypot(wide.p, wide.q) + least_std))


_SYSLAB_BUSES = {"head": 0, "pv": 2, "v2g": 3, "dump": 4}


def _syslab_net(folder: Path) -> pp.pandapowerNet:
    cables = pd.read_csv(folder / "cables.csv", index_col="cable").loc[["A2", "C2", "C1", "A1"]]
    km = cables.length_km.to_numpy()
    impedance = cables.z1_ohm.to_numpy() * np.exp(1j * np.radians(cables.phi_degree.to_numpy()))
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 5, 0.4)
    pp.create_ext_grid(net, 0, s_sc_max_mva=5, rx_max=0.3, x0x_max=1, r0x0_max=0.3)
    pp.create_lines_from_parameters(
        net,
        buses[:-1],
        buses[1:],
        km,
        r_ohm_per_km=impedance.real / km,
        x_ohm_per_km=impedance.imag / km,
        c_nf_per_km=1e9 * cables.b1_siemens.to_numpy() / (2 * np.pi * 50 * km),
        max_i_ka=0.2,
        r0_ohm_per_km=cables.r0_ohm.to_numpy() / km,
        x0_ohm_per_km=cables.x0_ohm.to_numpy() / km,
        c0_nf_per_km=1 / km,
    )
    pp.create_load(net, _SYSLAB_BUSES["dump"], 0.024)
    pp.create_load(net, _SYSLAB_BUSES["v2g"], 0.010)
    pp.create_sgen(net, _SYSLAB_BUSES["pv"], 0.010, type="wye")
    return net


def syslab(folder: Path, three_phase: bool) -> Measured:
    """Every thirtieth second, by phase or summed over the phases."""
    raw = pd.read_csv(folder / "readings.csv")
    raw = raw[raw.second % 30 == 0]
    wide = pd.wide_to_long(raw, list("vpq"), ["meter", "second"], "phase", "_", "[abc]")
    wide = wide[list("vpq")].reset_index().rename(columns={"meter": "name"})
    phases = 1
    if not three_phase:
        of_all = {"v": "mean", "p": "sum", "q": "sum"}
        wide = wide.groupby(["name", "second"], as_index=False).agg(of_all)
        phases = 3
    wide["time"] = pd.to_datetime(wide.pop("second"), unit="s")
    wide["element"] = wide.name.map(_SYSLAB_BUSES)
    wide["v"] /= 400 / np.sqrt(3)
    # What the head reads flows into the feeder, so its bus feeds.
    wide[["p", "q"]] = wide[["p", "q"]].mul(np.where(wide.name == "head", -1e-6, 1e-6), axis=0)
    table = _long(wide, pd.Series(5e-5 * phases, wide.index))
    table["std_dev"] += POWER_ERROR * table.value.abs() * (table.measurement_type != "v")
    return Measured(_syslab_net(folder), table)
