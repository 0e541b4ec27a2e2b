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
import pandapower.toolbox
import pandas as pd
import power_grid_model as pgm
from cases import as_built, grid
from peers import PeerInput
from report import duration, seconds, table

import pandapower_mcse as mcse
from pandapower_mcse import simulation
from pandapower_mcse.operation import envelopes

CHARGER = 0.022
ROOF = 0.03
HOUSE = 0.0008  # MW, the mean
APPLIANCE = 0.002
LIMITS = 0.96, 1.05
RISKS = 0.05, 0.01
STREETS = 20
STEPS = 12
SOURCE = {"rx_max": 0.1, "r0x0_max": 0.1, "x0x_max": 1.0}
TRANSFORMER = {
    "vector_group": "Dyn",
    "shift_degree": 150.0,
    "tap_pos": 0,
    "pfe_kw": 0.0,
    "i0_percent": 0.0,
    "mag0_percent": 1e4,
    "mag0_rx": 0.0,
    "si0_hv_partial": 0.9,
    "max_loading_percent": 100.0,
}
COLUMNS = ["measurement_type", "element_type", "element", "side", "phase", "value", "std_dev"]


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


class Street(NamedTuple):
    """The loads are the houses and then the chargers. The roofs come after them."""

    net: pp.pandapowerNet
    houses: int
    bus: np.ndarray  # by customer, and so are the next
    share: np.ndarray  # (customers, phases): of its power that is drawn on each
    rating: np.ndarray


def street(setting, generator):
    """Half of the houses have a charger, and half a roof. In three phases, each house and each
    roof has one phase.
    """
    net = copy.deepcopy(grid(setting.grid)[0])
    pandapower.toolbox.create_continuous_bus_index(net)
    buses = net.load.bus.unique()
    net.load = net.load.iloc[:0]
    net.sgen = net.sgen.iloc[:0]
    net.switch = net.switch.iloc[:0]
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = LIMITS
    net.ext_grid = net.ext_grid.assign(vm_pu=1.01, s_sc_max_mva=1e5, **SOURCE)
    net.line = net.line.assign(
        max_loading_percent=100.0,
        r0_ohm_per_km=3 * net.line.r_ohm_per_km,
        x0_ohm_per_km=3 * net.line.x_ohm_per_km,
        c_nf_per_km=0.0,
        c0_nf_per_km=0.0,
    )
    net.trafo = net.trafo.assign(
        vk0_percent=net.trafo.vk_percent, vkr0_percent=net.trafo.vkr_percent, **TRANSFORMER
    )
    chargers, roofs = (generator.permutation(buses)[: len(buses) // 2] for _ in range(2))
    size = HOUSE * generator.lognormal(0, 0.5, len(buses))
    control = {"controllable": True, "min_p_mw": 0.0}
    pp.create_loads(net, buses, size, size / 4, controllable=False)
    pp.create_loads(net, chargers, CHARGER, max_p_mw=CHARGER, **control)
    pp.create_sgens(net, roofs, ROOF, max_p_mw=ROOF, **control)
    rating = np.append(net.load.p_mw, net.sgen.p_mw)
    share = np.full((len(rating), 3), 1 / 3)
    if setting.three_phase:
        single = np.r_[: len(buses), len(net.load) : len(rating)]
        share[single] = np.eye(3)[generator.integers(3, size=len(single))]
        phases = ["".join(np.array(list("abc"))[row > 0]) for row in share]
        net.load["phases"] = phases[: len(net.load)]
        net.sgen["phases"] = phases[len(net.load) :]
    share[len(net.load) :] *= -1
    return Street(net, len(buses), np.append(net.load.bus, net.sgen.bus), share, rating)


class TrueGrid:
    """power-grid-model's power flow of a street, in three phases."""

    def __init__(self, street):
        net = street.net
        line = net.line
        trafo = net.trafo.iloc[0]
        closed = {"from_status": 1, "to_status": 1}
        ohms = {
            f"{part}{sequence}": line[f"{part}{name}_ohm_per_km"] * line.length_km
            for part in "rx"
            for sequence, name in ((1, ""), (0, 0))
        }
        self._input = data = PeerInput()
        data.add("node", u_rated=1e3 * net.bus.vn_kv.to_numpy())
        data.add(
            "line", from_node=line.from_bus, to_node=line.to_bus, c1=0, tan1=0, c0=0, tan0=0,
            i_n=1e3 * line.max_i_ka, **ohms, **closed,
        )  # fmt: skip
        data.add(
            "transformer", from_node=[trafo.hv_bus], to_node=trafo.lv_bus, u1=1e3 * trafo.vn_hv_kv,
            u2=1e3 * trafo.vn_lv_kv, sn=1e6 * trafo.sn_mva, uk=trafo.vk_percent / 100,
            pk=1e4 * trafo.vkr_percent * trafo.sn_mva, i0=0, p0=0, winding_from=2, winding_to=1,
            clock=5, tap_side=0, tap_pos=0, tap_min=0, tap_max=0, tap_nom=0, tap_size=0, **closed,
        )  # fmt: skip
        data.add("source", node=net.ext_grid.bus, status=1, u_ref=1.0, sk=1e12)
        data.add("asym_load", node=street.bus, status=1, type=0)
        self._street = street
        self._trafo = trafo

    def __call__(self, mw, source_pu):
        """The output at these powers of the customers."""
        loads = self._input["asym_load"]
        loads["p_specified"] = 1e6 * mw[:, None] * self._street.share
        loads["q_specified"] = 0
        loads["q_specified"][: self._street.houses] = (
            loads["p_specified"][: self._street.houses] / 4
        )
        self._input["source"]["u_ref"] = source_pu
        return pgm.PowerGridModel(self._input).calculate_power_flow(symmetric=False)

    def breaks_a_limit(self, mw, source_pu):
        output = self(mw, source_pu)
        trafo = self._trafo
        amperes = 1e3 * trafo.sn_mva / np.sqrt(3) / np.array([trafo.vn_hv_kv, trafo.vn_lv_kv])
        at_trafo = [output["transformer"][side].max() for side in ("i_from", "i_to")] / amperes
        voltage = output["node"]["u_pu"]
        is_overloaded = max(output["line"]["loading"].max(), at_trafo.max()) > 1
        return is_overloaded or voltage.min() < LIMITS[0] or voltage.max() > LIMITS[1]


def drawn_powers(street, generator):
    """Each house runs some appliances, whose sizes vary. So its tail is far from a Gaussian's."""
    mean = street.rating[: street.houses] * generator.uniform(0.5, 1.8)
    running = generator.poisson(0.8 * mean / (APPLIANCE / 2))
    houses = 0.2 * mean + generator.gamma(running, APPLIANCE / 2)
    chargers = CHARGER / 2 * (generator.random(len(street.net.load) - street.houses) < 0.2)
    roofs = np.full(len(street.net.sgen), ROOF * generator.uniform(0, 0.1))
    return np.concatenate((houses, chargers, roofs))


def readings(street, setting, output, mw, meters):
    """Exact ones. `std_dev` is a share of the value."""
    net = street.net
    busbar = net.trafo.lv_bus.iloc[0]
    rows = []

    def read(kind, table, element, by_phase, share, side=None, phases="abc"):
        if setting.three_phase:
            rows.extend(
                (kind, table, element, side, x, by_phase["abc".index(x)], share) for x in phases
            )
        else:
            value = by_phase.mean() if kind == "v" else by_phase.sum()
            rows.append((kind, table, element, side, None, value, share))

    read("v", "bus", busbar, output["node"]["u_pu"][busbar], 0.001)
    for kind in "pq":
        at_trafo = output["transformer"][f"{kind}_to"][0] / 1e6
        read(kind, "trafo", net.trafo.index[0], at_trafo, 0.01, side="lv")
    for bus in meters:
        read("v", "bus", bus, output["node"]["u_pu"][bus], 0.003)
        for kind in "pq":
            drawn = output["asym_load"][kind][street.bus == bus].sum(axis=0) / 1e6
            read(kind, "bus", bus, drawn, 0.02)
    units = [("load", i) for i in net.load.index[street.houses :]]
    units += [("sgen", i) for i in net.sgen.index]
    for unit, power in zip(units if setting.reporting else (), mw[street.houses :]):
        rows.append(("p", *unit, None, None, power, 0.02))
    return pd.DataFrame(rows, columns=COLUMNS)


def corners(street, setting):
    """All chargers, or all roofs. In three phases also the roofs of one phase, or all but those."""
    share = street.share[street.houses :]
    masks = [share.sum(axis=1) > 0]
    if setting.three_phase:
        masks += list((share < 0).T)
    return masks + [~mask for mask in masks]


class Outcome(NamedTuple):
    is_safe: bool  # by its own word
    breaks: bool
    share: np.ndarray  # by unit


def trials(setting, seed):
    """Some moments of one street, whose meters keep nine tenths of their errors' variance."""
    generator = np.random.default_rng(seed)
    place = street(setting, generator)
    net = place.net
    true_grid = TrueGrid(place._replace(net=as_built(net, generator)))
    meters = generator.choice(place.bus[: place.houses], round(0.15 * place.houses), replace=False)
    gains = generator.standard_normal(1000)
    for _ in range(STEPS):
        mw = drawn_powers(place, generator)
        source_pu = 1.01 + generator.normal(0, 0.004)
        rows = readings(place, setting, true_grid(mw, source_pu), mw, meters)
        rows["std_dev"] = np.maximum(rows.std_dev * rows.value.abs(), 1e-5)
        error = 0.9**0.5 * gains[: len(rows)] + 0.1**0.5 * generator.standard_normal(len(rows))
        net.measurement = rows.assign(value=rows.value + rows.std_dev * error)
        result = mcse.estimate_mc_3ph(net) if setting.three_phase else mcse.estimate_mc(net)
        variants = [mcse.operating_envelopes(net, result, risk) for risk in RISKS]
        with patch.multiple(envelopes, deviations=lambda _: 0.0, joint_deviations=lambda *_: 0.0):
            variants.append(mcse.operating_envelopes(net, result))
        outcomes = []
        for ranges in variants:
            granted = ranges.table.max_p_mw.to_numpy()
            cases = (np.append(mw[: place.houses], granted * on) for on in corners(place, setting))
            breaks = any(true_grid.breaks_a_limit(case, source_pu) for case in cases)
            outcomes.append(Outcome(bool(ranges), breaks, granted / place.rating[place.houses :]))
        yield outcomes


def risk_row(name):
    by_street = [list(trials(SETTINGS[name], seed)) for seed in range(STREETS)]
    cells = []
    for variant in zip(*(trial for of_street in by_street for trial in of_street)):
        broken = np.mean([outcome.is_safe and outcome.breaks for outcome in variant])
        granted = np.mean([outcome.share.mean() for outcome in variant])
        cells.append(f"{100 * broken:.1f} % / {100 * granted:.0f} %")
    at_least_risk = [[trial[len(RISKS) - 1] for trial in of_street] for of_street in by_street]
    # The best fixed limits: for each unit, the least that it gets at any of the moments.
    fixed = [np.min([one.share for one in of_street], axis=0).mean() for of_street in at_least_risk]
    unsafe = np.mean([not one.is_safe for of_street in at_least_risk for one in of_street])
    return name, *cells, f"{100 * np.mean(fixed):.0f} %", f"{100 * unsafe:.1f} %"


def risk():
    header = ["", *(f"risk {risk}" for risk in RISKS), "no margin", "fixed", "called unsafe"]
    table(f"{STREETS * STEPS} trials each: broken / granted", header, map(risk_row, SETTINGS))


def town(streets=40):
    """SimBench's rural LV grid, so many times below one MV cable."""
    street_net = grid("1-LV-rural3--0-sw")[0]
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
