"""Customers' meters alone: nothing is read at the substation, which is off its set point."""

import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
from cases import customers, grid, read, solved, true_states
from report import table

from pandapower_mcse import estimate_mc, estimate_mc_series

GRIDS = "case141", "1-MV-rural--0-sw", "1-LV-semiurb4--0-sw", "1-LV-rural3--0-sw"
SEEDS = range(10)
STEPS = 32
OFFSETS = 0.0, 0.04, -0.04, 0.08, -0.08


class Meters(NamedTuple):
    count: int
    kinds: tuple[str, ...]


METERS = {
    "one voltage": Meters(1, ("v",)),
    "four voltages": Meters(4, ("v",)),
    "two meters": Meters(2, ("v", "p", "q")),
    "ten meters": Meters(10, ("v", "p", "q")),
}


class Estimates(NamedTuple):
    vm_pu: np.ndarray
    vm_std: np.ndarray
    i_ka: np.ndarray
    i_std: np.ndarray

    def figures(self, vm_pu, i_ka):
        """The errors of voltage and current, and the shares of them in the band, in percent."""
        off_voltage = np.abs(self.vm_pu - vm_pu)
        off_current = np.abs(self.i_ka - i_ka)
        return 100 * np.array(
            [
                np.mean(off_voltage / vm_pu),
                off_current.sum() / i_ka.sum(),
                np.mean(off_voltage <= 1.96 * self.vm_std),
                np.mean((off_current <= 1.96 * self.i_std)[i_ka > 1e-5]),
            ]
        )


def cells(figures):
    voltage, current, voltages_inside, currents_inside = np.mean(figures, axis=0)
    return f"{voltage:.2f} / {current:.0f}", f"{voltages_inside:.0f} / {currents_inside:.0f}"


def read_by(true, buses, meters, generator, seed):
    readings = read(true, buses[: meters.count], generator, seed, substation=False)
    return readings[readings.measurement_type.isin(meters.kinds)]


def snapshot(net, readings):
    net.measurement = readings
    result = estimate_mc(net)
    columns = (
        net.res_bus_est.vm_pu,
        result.bus_std.vm_pu,
        net.res_line_est.i_ka,
        result.line_std.i_ka,
    )
    return Estimates(*map(np.array, columns))


def series(net, tables):
    result = estimate_mc_series(net, pd.concat(one.assign(time=t) for t, one in enumerate(tables)))
    voltages = result.res_bus["vm_pu"], result.bus_std["vm_pu"]
    currents = result.res_line["i_ka"], result.line_std["i_ka"]
    return Estimates(*map(np.array, (*voltages, *currents)))


def one_day(name, seed):
    """By set of meters, the figures of the series and of its snapshots."""
    generator = np.random.default_rng(seed)
    rated = copy.deepcopy(grid(name)[0])
    actual = copy.deepcopy(rated)
    actual.ext_grid["vm_pu"] += generator.normal(0, 0.01)
    buses = generator.permutation(customers(rated))
    tables = {label: [] for label in METERS}
    voltages, currents = [], []
    for true in true_states(name, generator, STEPS, actual):
        for label, meters in METERS.items():
            tables[label].append(read_by(true, buses, meters, generator, seed))
        voltages.append(true.res_bus.vm_pu.to_numpy(copy=True))
        currents.append(true.res_line.i_ka.to_numpy(copy=True))
        true.ext_grid["vm_pu"] += generator.normal(0, 0.001)
    truth = np.array(voltages), np.array(currents)
    for of_steps in tables.values():
        alone = Estimates(*map(np.array, zip(*(snapshot(rated, one) for one in of_steps))))
        yield series(rated, of_steps).figures(*truth), alone.figures(*truth)


def over_time():
    days = np.array([list(one_day(name, seed)) for name in GRIDS for seed in SEEDS])
    for label, figures in zip(METERS, days.swapaxes(0, 1)):
        yield label, *cells(figures[:, 0]), *cells(figures[:, 1])


def one_moment(name, seed, offset):
    """The figures of each set of meters."""
    generator = np.random.default_rng(seed)
    rated = copy.deepcopy(grid(name)[0])
    true = next(true_states(name, generator, 1))
    true.ext_grid["vm_pu"] += offset
    truth = solved(true).res_bus.vm_pu.to_numpy(), true.res_line.i_ka.to_numpy()
    buses = generator.permutation(customers(rated))
    tables = (read_by(true, buses, meters, generator, seed) for meters in METERS.values())
    return [snapshot(rated, readings).figures(*truth) for readings in tables]


def far_sources():
    for offset in OFFSETS:
        moments = np.array([one_moment(name, seed, offset) for name in GRIDS for seed in SEEDS])
        yield f"{offset:+.2f}", *("; ".join(cells(one)) for one in moments.swapaxes(0, 1))


if __name__ == "__main__":
    table("over time", ["", "a series", "in the band", "step by step", "in the band"], over_time())
    table("far sources", ["the source is off by", *METERS], far_sources())
