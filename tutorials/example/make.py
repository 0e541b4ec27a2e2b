"""Writes the example: an invented 20 kV grid, a simulated sunny day of its SCADA, and the meters.

Run it with the oldest pandapower that the project supports, so that every version reads the grid.
"""

import copy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

FOLDER, RANDOM = Path(__file__).parent, np.random.default_rng(7)
TIMES = pd.date_range("2026-06-16", periods=96, freq="15min")
# Each feeder's bearing, buses, and km between them.
FEEDERS = {"Mill": (0.4, 22, 1.5), "Harbour": (2.7, 14, 0.6), "Forest": (4.6, 24, 1.6)}


def grid():
    net = pp.create_empty_network("Example grid")
    limits = {"min_vm_pu": 0.95, "max_vm_pu": 1.05}
    pp.create_ext_grid(net, pp.create_bus(net, 20, "Substation", geodata=(0, 0), **limits), 1.02)
    for name, (bearing, count, km) in FEEDERS.items():
        stops = [(0, 0j, bearing)]
        for number in range(1, count + 1):
            branches = number > 4 and number % 5 == 0
            start, place, heading = stops[number // 2 if branches else -1]
            heading += RANDOM.normal(0, 0.2) + branches * (-1) ** number
            place += km * np.exp(1j * heading)
            bus = pp.create_bus(
                net,
                20,
                f"{name} {number}",
                geodata=(round(place.real, 2), round(place.imag, 2)),
                **limits,
            )
            pp.create_line(net, start, bus, km, "48-AL1/8-ST1A 20.0", name=f"{name} line {number}")
            rated = round(RANDOM.uniform(0.1, 0.3) * (2.6 if name == "Harbour" else 0.9), 2)
            pp.create_load(net, bus, rated, round(0.3 * rated, 3))
            if name == "Mill" and number % 3 == 0:
                pp.create_sgen(net, bus, 1.0, type="PV")
            stops.append((bus, place, heading))
    return net


def meters():
    rows = [("SUB.U", "bus", "Substation", "", "v", "kV", "0.2 %")]
    for name in FEEDERS:
        rows += [
            (f"SUB.{name}.{x}", "line", f"{name} line 1", "from", x.lower(), unit, "1 %")
            for x, unit in (("P", "kW"), ("Q", "kvar"))
        ]
    for name in "Mill 6", "Mill 15", "Mill 21", "Harbour 9", "Forest 4", "Forest 12", "Forest 19":
        kinds = ("U", "v", "kV", "0.3 %"), ("P", "p", "kW", "2 %"), ("Q", "q", "kvar", "2 %")
        rows += [(f"{name}.{x}", "bus", name, "", *rest) for x, *rest in kinds]
    return pd.DataFrame(
        rows, columns=["tag", "element_type", "element", "side", "quantity", "unit", "accuracy"]
    )


def day(net, listed):
    true, lasting = copy.deepcopy(net), RANDOM.lognormal(0, 0.3, len(net.load))
    # Nine tenths of a meter's error variance is a gain that stays, as with real meters.
    gains = dict(zip(listed.tag, np.random.default_rng(0).normal(0, 0.9**0.5, len(listed))))
    for hour in TIMES.hour + TIMES.minute / 60:
        demand = (
            0.35
            + 0.3 * np.exp(-(((hour - 9) / 3) ** 2))
            + 0.6 * np.exp(-(((hour - 19) / 2.5) ** 2))
        )
        true.load["scaling"] = demand * lasting * RANDOM.lognormal(0, 0.1, len(lasting))
        true.sgen["scaling"] = (
            0.9
            * max(np.sin((hour - 6) * np.pi / 14), 0) ** 2
            * RANDOM.normal(1, 0.03, len(net.sgen))
        )
        pp.runpp(true, numba=False)
        values = {}
        for tag, table, name, side, quantity, _, accuracy in listed.itertuples(index=False):
            result = true[f"res_{table}"][net[table].name == name].iloc[0]
            value = (
                20 * result.vm_pu
                if quantity == "v"
                else 1e3 * result.filter(regex=f"^{quantity}_({side}_)?m").iloc[0]
            )
            error = RANDOM.normal(gains[tag], 0.1**0.5) * float(accuracy[:-2]) / 100
            values[tag] = round(value * (1 + error), 2)
        yield values


if __name__ == "__main__":
    listed = meters()
    net = grid()
    export = pd.DataFrame(day(net, listed), TIMES)
    export.iloc[50:, -6:-3] = export.iloc[50, -6:-3].to_numpy()  # a meter freezes
    export.iloc[20:23, -3:] = np.nan
    text = export.to_csv(
        sep=";",
        decimal=",",
        na_rep="I/O Timeout",
        index_label="Time",
        date_format="%d.%m.%Y %H:%M",
        lineterminator="\n",
    )
    (FOLDER / "scada.csv").write_text("SCADA archive (simulated)\n\n" + text, "utf-8")
    listed.to_csv(FOLDER / "meters.csv", index=False, lineterminator="\n")
    pp.to_json(net, str(FOLDER / "grid.json"))
