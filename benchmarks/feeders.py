"""OpenDSS feeders conductor by conductor, beside load allocation. OpenDSS gives the truth.

python benchmarks/feeders.py MASTER.dss [MASTER.dss ...]
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd
import scipy.optimize
from report import duration, in_turns, peak_mib, seconds, table

from pandapower_mcse import Estimator, estimate_mc_3ph, from_opendss

SEEDS = range(100, 120)
METERED = 0.2
VOLTAGES = [f"vm_{phase}_pu" for phase in "abc"]
COLUMNS = ["measurement_type", "element_type", "element", "phase", "value", "std_dev"]


class PowerFlow:
    """OpenDSS's, with the taps where the file leaves them and the loads at constant power."""

    def __init__(self, path, net):
        opendssdirect.Basic.AllowChangeDir(False)
        opendssdirect.Basic.AllowEditor(False)
        self._dss = dss = opendssdirect.NewContext()
        dss.Text.Commands(
            f"""set defaultbasefrequency={net.f_hz}
            redirect "{path}"
            solve maxiterations=200 maxcontroliter=200
            set controlmode=off
            batchedit load..* model=1 vminpu=0.3 vmaxpu=2 vlowpu=0.2"""
        )
        self._net = net
        self.set_point = dss.Vsources.PU()
        self._place = pd.Index(dss.Circuit.AllNodeNames()).get_indexer(
            [f"{bus}.{node}" for bus in net.bus.name for node in (1, 2, 3, 4)]
        )

    def __call__(self, mva, source_pu):
        """(buses, 3) voltages to the neutral, and the source's MVA by phase."""
        dss = self._dss
        dss.Text.Command("set tolerance=1e-8 loadmult=1")
        for name, kva in zip(self._net.load.name, 1e3 * mva):
            dss.Loads.Name(name)
            dss.Loads.kW(kva.real)
            dss.Loads.kvar(kva.imag)
        dss.Vsources.Name("source")
        dss.Vsources.PU(source_pu)
        dss.Solution.Solve()
        volts = np.append(np.array(dss.Circuit.AllBusVolts()).view(complex), np.nan)
        volts = volts[self._place].reshape(-1, 4)
        base = 1e3 * self._net.bus.vn_kv.to_numpy()[:, None] / np.sqrt(3)
        voltage = np.abs(volts[:, :3] - np.nan_to_num(volts[:, 3:])) / base
        dss.Circuit.SetActiveElement("vsource.source")
        supplied = -np.array(dss.CktElement.Powers()).view(complex)[:3] / 1e3
        return np.where(voltage > 0.3, voltage, np.nan), supplied

    def repeated(self):
        """A call that solves it again, after all loads have changed by 5 %."""
        solution = self._dss.Solution
        self._dss.Text.Command("set tolerance=1e-6")
        factors = itertools.cycle((1.05, 1.0))

        def call():
            solution.LoadMult(next(factors))
            solution.Solve()

        return call


def moment(net, flow, seed, levels=(0.5, 0.9)):
    """Readings of the source by phase, and of some loads' powers and voltages; and the truth.

    The whole load is a share of its rating between these `levels`.
    """
    generator = np.random.default_rng(seed)
    count = len(net.load)
    factor = generator.uniform(*levels) * generator.lognormal(-0.1, 0.45, count)
    reactive = net.load.q_mvar.to_numpy() * generator.lognormal(0, 0.1, count)
    mva = factor * (net.load.p_mw.to_numpy() + 1j * reactive)
    voltage, supplied = flow(mva, flow.set_point + generator.normal(0, 0.005))
    source = net.ext_grid.bus[0]
    rows = []
    for k, phase in enumerate("abc"):
        rows.append(("v", "bus", source, phase, voltage[source, k], 0.001))
        rows.append(("p", "ext_grid", 0, phase, supplied[k].real, 0.01))
        rows.append(("q", "ext_grid", 0, phase, supplied[k].imag, 0.01))
    for load in generator.choice(count, max(round(METERED * count), 2), replace=False):
        bus = net.load.bus[load]
        phase = net.load.phases[load][0]
        rows.append(("p", "load", load, None, mva[load].real, 0.02))
        rows.append(("q", "load", load, None, mva[load].imag, 0.02))
        rows.append(("v", "bus", bus, phase, voltage[bus, "abc".index(phase)], 0.003))
    readings = pd.DataFrame(rows, columns=COLUMNS)
    readings["std_dev"] = np.maximum(readings.std_dev * readings.value.abs(), 1e-6)
    readings["value"] += readings.std_dev * generator.standard_normal(len(readings))
    return readings, voltage


def allocated(net, flow, readings):
    """Unread loads are scaled by their first phase until the source's readings are met."""
    read = readings.groupby(["element_type", "measurement_type"])
    p, q = (read.get_group(("load", kind)).set_index("element").value for kind in "pq")
    known = (p + 1j * q).reindex(net.load.index).to_numpy()
    rated = (net.load.p_mw + 1j * net.load.q_mvar).to_numpy()
    phase = net.load.phases.str[0].map("abc".index).to_numpy()
    supplied = read.get_group(("ext_grid", "p")).value.to_numpy()
    level = read.get_group(("bus", "v")).value.iloc[:3].mean()

    def solved(x):
        return flow(np.where(np.isnan(known), x[phase] * rated, known), x[3])

    def misfit(x):
        voltage, mva = solved(x)
        alike = 0.02 * (x[:3] - x[:3].mean())  # behind a delta winding, the source cannot tell all
        return *(mva.real / supplied - 1), voltage[net.ext_grid.bus[0]].mean() - level, *alike

    best = scipy.optimize.least_squares(misfit, [0.7, 0.7, 0.7, level], diff_step=1e-3, max_nfev=4)
    return solved(best.x)[0]


def live_times(net, flow, readings):
    """Seconds of a live call and of a power flow, with loads that change by 5 % between calls."""
    live = Estimator(net, three_phase=True)
    other = readings.assign(value=readings.value * np.where(readings.phase.isna(), 1.05, 1))
    tables = itertools.cycle((readings, other))
    return in_turns((lambda: live.estimate(next(tables)), flow.repeated()), turns=5, each=4)


def beside_the_power_flow(path):
    """OpenDSS takes more iterations the heavier the load, so the ratio depends on it."""
    net = from_opendss(path)
    flow = PowerFlow(path.resolve(), net)
    for levels in (1.0, 1.0), (0.5, 0.9):
        moments = (moment(net, flow, seed, levels)[0] for seed in SEEDS)
        times = np.array([live_times(net, flow, readings) for readings in moments])
        ratios = np.quantile(times[:, 0] / times[:, 1], (0.5, 0, 1))
        yield (
            path.parent.name,
            "{:.0%} to {:.0%}".format(*levels),
            *map(duration, np.median(times, axis=0)),
            "{:.1f} ({:.1f} to {:.1f})".format(*ratios),
        )


def row(path):
    net = from_opendss(path)
    reading_time = seconds(lambda: from_opendss(path))
    flow = PowerFlow(path.resolve(), net)
    runs = []
    for seed in SEEDS:
        net.measurement, truth = moment(net, flow, seed)
        result = estimate_mc_3ph(net)
        is_live = np.isfinite(truth)
        error = np.abs(net.res_bus_3ph_est[VOLTAGES].to_numpy() - truth)[is_live]
        inside = error <= 1.96 * result.bus_std[VOLTAGES].to_numpy()[is_live]
        theirs = np.abs(allocated(net, flow, net.measurement) - truth)[is_live]
        runs.append((error.mean(), theirs.mean(), inside.mean(), result.timings["total"]))
    ours, theirs, inside, _ = 100 * np.mean(runs, axis=0)
    return (
        f"{path.parent.name}, {is_live.sum()} nodes",
        f"{ours:.3f}",
        f"{theirs:.3f}",
        f"{inside:.0f} %",
        duration(reading_time),
        f"{duration(np.median(runs, axis=0)[3])}, {peak_mib(lambda: estimate_mc_3ph(net)):.0f} MiB",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("masters", nargs="+", type=Path)
    warnings.simplefilter("ignore")
    masters = parser.parse_args().masters
    header = ["", "error", "allocation's", "in band", "from_opendss", "a snapshot"]
    table("feeders", header, map(row, masters))
    header = ["", "load", "a live call", "OpenDSS's power flow", "ratio: median (least to most)"]
    table("live", header, itertools.chain.from_iterable(map(beside_the_power_flow, masters)))
