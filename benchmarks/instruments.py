"""Series from meters as they are made: with gains that last, rounded, averaged or late."""

import copy
import warnings

import numpy as np
import pandas as pd
from cases import customers, grid, read, true_states
from report import table

from pandapower_mcse import estimate_mc, estimate_mc_series

GRIDS = "case141", "1-MV-rural--0-sw", "1-LV-semiurb4--0-sw"
SEEDS = range(6)
STEPS = 48
SENSOR = ["measurement_type", "element_type", "element"]


def day(name, seed):
    """Half of the customers are heard at every step, and the source's voltage wanders."""
    generator = np.random.default_rng(seed)
    rated = grid(name)[0]
    buses = customers(rated).difference(rated.trafo.lv_bus)
    meters = generator.choice(buses, len(buses) // 2, replace=False)
    wander = 0.0
    tables, voltages, currents = [], [], []
    for t, true in enumerate(true_states(name, generator, STEPS)):
        tables.append(read(true, meters, generator, meter_seed=seed).assign(time=t))
        voltages.append(true.res_bus.vm_pu.to_numpy(copy=True))
        currents.append(true.res_line.i_ka.to_numpy(copy=True))
        wander = 0.9 * wander + generator.normal(0, 0.003)
        true.ext_grid["vm_pu"] = rated.ext_grid.vm_pu + wander
    readings = pd.concat(tables, ignore_index=True)
    of_voltage = readings.query("measurement_type == 'v' and std_dev > 0.002").element
    readings["of_customer"] = (readings.element_type == "bus") & readings.element.isin(of_voltage)
    return readings, np.array(voltages), np.array(currents)


def lasting_gains(readings):
    return readings.value


def rounded_to_two_volts(readings):
    step = 2 / 230
    is_rounded = readings.of_customer & (readings.measurement_type == "v")
    return readings.value.mask(is_rounded, (readings.value / step).round() * step)


def a_step_late(readings):
    before = readings.groupby(SENSOR).value.shift().fillna(readings.value)
    return readings.value.mask(readings.of_customer, before)


def means_of_two_steps(readings):
    return (readings.value + a_step_late(readings)) / 2


def figures(net, readings, voltages, currents):
    series = estimate_mc_series(net, readings)
    off_voltage = np.abs(series.res_bus["vm_pu"].values - voltages)
    off_current = np.abs(series.res_line["i_ka"].values - currents)
    alone = []
    for t in range(0, STEPS, 4):
        net.measurement = readings[readings.time == t]
        estimate_mc(net)
        voltage = (net.res_bus_est.vm_pu - voltages[t]).abs().mean()
        alone.append((voltage, (net.res_line_est.i_ka - currents[t]).abs().mean()))
    return (
        np.nanmean(off_voltage[::4]),
        np.nanmean(off_current[::4]),
        *np.mean(alone, axis=0),
        np.mean(off_voltage <= 1.96 * series.bus_std["vm_pu"].values),
        np.mean((off_current <= 1.96 * series.line_std["i_ka"].values)[currents > 1e-5]),
        np.mean(series.meters.verdict != "ok"),
    )


def all_rows():
    for name in GRIDS:
        days = [day(name, seed) for seed in SEEDS]
        net = copy.deepcopy(grid(name)[0])
        for meters in lasting_gains, rounded_to_two_volts, means_of_two_steps, a_step_late:
            runs = [figures(net, rows.assign(value=meters(rows)), *truth) for rows, *truth in days]
            voltage, current, voltage_alone, current_alone, *shares = np.mean(runs, axis=0)
            ratios = f"{voltage / voltage_alone:.2f} / {current / current_alone:.2f}"
            yield name, meters.__name__.replace("_", " "), ratios, *(f"{x:.1%}" for x in shares)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # single snapshots do not fit a late meter
    header = ["", "meters", "errors over snapshots'", "voltages in band", "currents in band"]
    table("instruments", [*header, "meters blamed"], all_rows())
