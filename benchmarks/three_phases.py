"""The IEEE European LV feeder by phase, beside power-grid-model's asymmetric estimator."""

import copy
import itertools
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import power_grid_model as pgm
from cases import as_built
from peers import PeerInput
from report import duration, in_turns, seconds, table

from pandapower_mcse import Estimator, estimate_mc, estimate_mc_3ph, simulation
from pandapower_mcse.nets.pandas_internals import frame

P, Q, VM, CURRENT = (
    [form.format(x) for x in "abc"] for form in ("p_{}_mw", "q_{}_mvar", "vm_{}_pu", "i_{}_ka")
)
SEEDS, SHARE, SPREAD = range(6), 0.3, 0.7


def rated_feeder():
    """Each house is rated 1.2 kW on its phase."""
    net = pandapower.networks.ieee_european_lv_asymmetric()
    on = np.eye(3)[net.asymmetric_load[P].abs().to_numpy().argmax(axis=1)]
    net.asymmetric_load[P], net.asymmetric_load[Q] = 1.2e-3 * on, 0.3e-3 * on
    return net


def case(rated, seed):
    generator = np.random.default_rng(seed)
    true = as_built(rated, generator)
    factor = generator.lognormal(0, SPREAD, (len(true.asymmetric_load), 1)) * generator.uniform(
        0.5, 1.5
    )
    true.asymmetric_load[P] *= factor
    true.asymmetric_load[Q] *= factor * generator.lognormal(0, 0.2, factor.shape)
    pp.runpp_3ph(true, numba=False, max_iteration=100)
    readings = simulation.readings_by_share(true, SHARE, three_phase=True, seed=generator)
    return simulation.operator_view(rated, readings, ratings=rated), true


class AsymmetricPeer:
    """An unread house gets the mean of the read ones on its own phase, and zero on the others.

    It keeps its model, and fills tables by the same means as we do.
    """

    def __init__(self, net, method):
        self._net = net
        self._method = method
        self._per_ka = 100 / net.line[["max_i_ka"]].to_numpy()
        self._input = PeerInput()
        line, loads = net.line, net.asymmetric_load
        volts = 1e3 * net.bus.vn_kv.to_numpy()
        self._input.add("node", u_rated=volts)
        closed = {"from_status": 1, "to_status": 1}
        ohms = {
            f"{p}{s}": line[f"{p}{own}_ohm_per_km"] * line.length_km
            for p in "rx"
            for s, own in ((1, ""), (0, 0))
        }
        self._input.add(
            "line",
            from_node=line.from_bus,
            to_node=line.to_bus,
            c1=0,
            tan1=0,
            c0=0,
            tan0=0,
            **ohms,
            **closed,
        )
        # It cannot find the zero sequence behind a delta winding, so its grid starts at the busbar.
        source = self._input.add("source", node=[1], status=1, u_ref=1.05, sk=1e10)
        houses = self._input.add("asym_load", node=loads.bus, status=1, type=0)

        read = net.measurement.set_index(["measurement_type", "element_type", "element", "phase"])
        by_phase = {
            name: read[name].unstack().reindex(columns=list("abc")) for name in ("value", "std_dev")
        }
        fields = {}
        for kind, columns in ("p", P), ("q", Q):
            value, std = (
                1e6 * by_phase[n].loc[kind, "bus"].reindex(loads.bus).to_numpy() for n in by_phase
            )
            on = loads[columns].to_numpy() != 0
            guess, spread = np.nanmean(value) * on, np.nanstd(value) * on + 1
            head, head_std = (1e6 * by_phase[n].loc[kind, "trafo"].to_numpy() for n in by_phase)
            fields[f"{kind}_measured"] = np.vstack((np.where(np.isnan(value), guess, value), -head))
            fields[f"{kind}_sigma"] = np.vstack((np.where(np.isnan(value), spread, std), head_std))
        kinds = [4] * len(houses) + [2]
        self._input.add(
            "asym_power_sensor",
            measured_object=np.append(houses, source),
            measured_terminal_type=kinds,
            **fields,
        )
        # Its voltage sensors read all three phases, so it cannot take those of the houses.
        busbar = by_phase["value"].loc["v", "bus", 1].to_numpy() * volts[1] / np.sqrt(3)
        self._input.add(
            "asym_voltage_sensor",
            measured_object=[1],
            u_measured=busbar,
            u_sigma=0.001 * busbar.mean(),
        )
        self._model = pgm.PowerGridModel(self._input)
        self._updates = itertools.cycle([self._update(factor) for factor in (1.0, 1.05)])

    def _update(self, factor):
        """The power sensors with their values times this factor, ready in its own arrays."""
        sensors = self._input["asym_power_sensor"]
        update = pgm.initialize_array("update", "asym_power_sensor", len(sensors))
        update["id"] = sensors["id"]
        for name in "p_measured", "q_measured":
            update[name] = factor * sensors[name]
        return {"asym_power_sensor": update}

    def results(self):
        """The voltages and currents of the last call."""
        bus, line = self._net.res_bus_3ph_est, self._net.res_line_3ph_est
        return bus.to_numpy()[:, :3], line.to_numpy()[:, -6:-3]

    def __call__(self):
        self._model.update(update_data=next(self._updates))
        output = self._model.calculate_state_estimation(
            symmetric=False,
            output_component_types=["node", "line"],
            error_tolerance=1e-6,
            max_iterations=100,
            calculation_method=self._method,
        )
        node, line = output["node"], output["line"]
        current = np.maximum(line["i_from"], line["i_to"]) / 1e3
        at_buses = node["u_pu"], np.degrees(node["u_angle"]), node["p"] / -1e6, node["q"] / -1e6
        flows = [line[f"{x}_{side}"] / 1e6 for side in ("from", "to") for x in "pq"]
        losses = flows[0] + flows[2], flows[1] + flows[3]
        in_lines = *flows, *losses, line["i_from"] / 1e3, line["i_to"] / 1e3, current
        for name, parts in ("bus", at_buses), ("line", (*in_lines, current * self._per_ka)):
            values = np.hstack(parts)
            columns = pd.RangeIndex(values.shape[1])
            self._net[f"res_{name}_3ph_est"] = frame(values, self._net[name].index, columns)


class Ours:
    """Calls alternate between two tables, as in live use."""

    def __init__(self, net, readings=None):
        readings = net.measurement if readings is None else readings
        other = readings.assign(
            value=readings.value * np.where(readings.measurement_type == "v", 1, 1.05)
        )
        self._estimator = Estimator(net, three_phase=True)
        self._tables = itertools.cycle((readings, other))

    def results(self):
        net = self._estimator.net
        return net.res_bus_3ph_est[VM].to_numpy(), net.res_line_3ph_est[CURRENT].to_numpy()

    def __call__(self):
        self._estimator.estimate(next(self._tables))


class Balanced:
    def __init__(self, net):
        self._net = net
        sum_over_phases(net)

    def results(self):
        net = self._net
        return net.res_bus_est[["vm_pu"]].to_numpy(), net.res_line_est[["i_ka"]].to_numpy()

    def __call__(self):
        estimate_mc(self._net)


def sum_over_phases(net):
    """Leaves the net with the same meters, but balanced."""
    powers = net.measurement.assign(variance=net.measurement.std_dev**2)
    keys = ["measurement_type", "element_type", "element", "side"]
    net.measurement = (
        powers.groupby(keys, dropna=False)
        .agg(total=("value", "sum"), mean=("value", "mean"), variance=("variance", "sum"))
        .reset_index()
    )
    table = net.measurement
    net.measurement = table.assign(
        value=table["mean"].where(table.measurement_type == "v", table.total),
        std_dev=table.variance**0.5,
    )


ESTIMATORS = {
    "Estimator(three_phase=True)": Ours,
    "the same without the houses' voltages": lambda net: Ours(
        net, net.measurement.query("measurement_type != 'v' or element == 1")
    ),
    "power-grid-model, iterative linear": lambda net: AsymmetricPeer(net, "iterative_linear"),
    "power-grid-model, Newton": lambda net: AsymmetricPeer(net, "newton_raphson"),
    "estimate_mc, balanced": Balanced,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rated, found, once = rated_feeder(), {name: [] for name in ESTIMATORS}, []
    for seed in SEEDS:
        net, true = case(rated, seed)
        calls, errors = {}, {}
        for name, prepare in ESTIMATORS.items():
            try:
                (call := prepare(copy.deepcopy(net)))()
            except pgm.errors.PowerGridError:
                continue
            voltage, current = call.results()
            truth = true.res_line_3ph[CURRENT].to_numpy()
            calls[name] = call
            errors[name] = (
                100 * np.abs(voltage / true.res_bus_3ph[VM].to_numpy() - 1)[1:].mean(),
                100 * np.abs(current - truth).sum() / truth.sum(),
            )
        for name, taken in zip(calls, in_turns(calls.values(), turns=5, each=10)):
            found[name].append((*errors[name], taken))
        once.append(seconds(lambda net=net: estimate_mc_3ph(net)))
    rows = [
        (
            name,
            "{:.3f} / {:.1f}".format(*np.mean(runs, axis=0)),
            duration(np.median(runs, axis=0)[2]),
            len(runs),
        )
        if runs
        else (name, "fails", "", 0)
        for name, runs in found.items()
    ]
    table(
        "European LV feeder",
        ["", "errors", "repeated call", "solved"],
        [*rows, ("estimate_mc_3ph", "", duration(np.median(once)), len(once))],
    )
