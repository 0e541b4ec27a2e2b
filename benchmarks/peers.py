"""The other estimators. Each `prepare_*` returns a call to be timed, which is true on success."""

import itertools
from collections.abc import Callable

import numpy as np
import pandapower as pp
import pandas as pd
from cases import customers
from pandapower.estimation import estimate

from pandapower_mcse.nets.pandas_internals import frame

SPREAD = 0.4  # of a pseudo-measurement, as a share of its value


def with_load_allocation(net: pp.pandapowerNet) -> pd.DataFrame:
    """The readings, and a guess for each customer without one: its rating, scaled to the meters."""
    readings, buses, guesses = net.measurement, customers(net), []
    at_bus = readings[readings.element_type == "bus"]
    for kind, column in ("p", "p_mw"), ("q", "q_mvar"):
        metered = at_bus[at_bus.measurement_type == kind].set_index("element").value.reindex(buses)
        known = metered.notna().to_numpy()
        by_bus = {name: net[name].groupby("bus")[column].sum() for name in ("load", "sgen")}
        ratings = pd.DataFrame(by_bus).reindex(buses).fillna(0).to_numpy() * (1, -1)
        value, std_dev = np.full(len(buses), metered.mean()), np.full(len(buses), metered.std())
        if ratings.any():
            # Ridge regression of relative values, towards a third of the rating.
            size = np.abs(ratings[known]).sum(axis=1, keepdims=True) + 1e-6
            shares, seen = ratings[known] / size, metered[known].to_numpy() / size[:, 0]
            factors = np.linalg.solve(
                shares.T @ shares + 0.1 * np.eye(2), shares.T @ seen + 0.1 / 3
            )
            value = ratings @ factors.clip(0)
            std_dev = SPREAD * np.abs(ratings) @ factors.clip(0.1)
        cells = {"element": buses, "value": value, "std_dev": std_dev.clip(1e-5)}
        guesses.append(pd.DataFrame(cells)[~known].assign(measurement_type=kind))
    slack = net.ext_grid.iloc[0]
    if not ((at_bus.measurement_type == "v") & (at_bus.element == slack.bus)).any():
        cells = {"element": [slack.bus], "value": slack.vm_pu, "std_dev": 1e-4}
        guesses.append(pd.DataFrame(cells).assign(measurement_type="v"))
    return pd.concat(
        (readings, pd.concat(guesses).assign(element_type="bus", side=None)), ignore_index=True
    )


def _prepare_pandapower(net: pp.pandapowerNet, algorithm: str) -> Callable[[], bool]:
    """It needs the junctions listed, and the lowest floor under std_dev that it converges with."""
    couplers = net.switch[(net.switch.et == "b") & net.switch.closed]
    occupied = np.concatenate((customers(net), net.ext_grid.bus, couplers.bus, couplers.element))
    junctions = net.bus.index.difference(occupied)
    readings = net.measurement
    is_power = readings.measurement_type != "v"
    readings = readings[
        ~(is_power & (readings.element_type == "bus") & readings.element.isin(junctions))
    ]
    is_power, options = is_power[readings.index], {"init": "slack", "maximum_iterations": 15}

    def run() -> bool:
        try:
            return estimate(net, algorithm, zero_injection=list(junctions), **options)["success"]
        except (UserWarning, TypeError, ValueError, IndexError):
            return False

    for floor in readings.value[is_power].abs().max() * np.array([1e-5, 1e-4, 1e-3, 1e-2]):
        net.measurement = readings.assign(std_dev=readings.std_dev.clip(floor * is_power))
        if run():
            break
    return run


def prepare_wls(net: pp.pandapowerNet) -> Callable[[], bool]:
    net.measurement = with_load_allocation(net)
    return _prepare_pandapower(net, "wls")


def prepare_af_wls(net: pp.pandapowerNet) -> Callable[[], bool]:
    for name in "load", "sgen":
        net[name]["type"] = name
    return _prepare_pandapower(net, "af-wls")


class PowerGridModel:
    """For nets of one slack, lines, loads, and transformers at their nominal ratio."""

    def __init__(self, net: pp.pandapowerNet, method: str) -> None:
        self._net = net
        self._method = method
        self._input = PeerInput()
        volts, lines = 1e3 * net.bus.vn_kv.to_numpy(), net.line[net.line.in_service]
        self._lines = lines.index
        self._input.add("node", u_rated=volts)
        closed = {"from_status": 1, "to_status": 1}
        r, x = (lines[f"{part}_ohm_per_km"] * lines.length_km for part in "rx")
        self._input.add(
            "line",
            from_node=lines.from_bus,
            to_node=lines.to_bus,
            r1=r,
            x1=x,
            c1=0,
            tan1=0,
            **closed,
        )
        trafo = net.trafo
        ohms = trafo.vn_lv_kv**2 / trafo.sn_mva / 100
        r, x = trafo.vkr_percent * ohms, np.sqrt(trafo.vk_percent**2 - trafo.vkr_percent**2) * ohms
        trafos = self._input.add(
            "generic_branch",
            from_node=trafo.hv_bus,
            to_node=trafo.lv_bus,
            r1=r,
            x1=x,
            g1=0,
            b1=0,
            **closed,
        )
        source = self._input.add("source", node=net.ext_grid.bus, status=1, u_ref=1)
        loads = self._input.add("sym_load", node=customers(net), status=1, type=0)
        readings = with_load_allocation(net)
        v = readings[readings.measurement_type == "v"]
        scale = volts[v.element]
        self._input.add(
            "sym_voltage_sensor",
            measured_object=v.element,
            u_measured=v.value * scale,
            u_sigma=v.std_dev * scale,
        )
        # Each place's id, terminal type (1 branch end, 2 source, 4 load) and sign.
        places = {("bus", bus): (load, 4, 1) for bus, load in zip(customers(net), loads)}
        places["bus", net.ext_grid.bus.iloc[0]] = source[0], 2, -1
        places |= {("trafo", index): (one, 1, 1) for index, one in zip(trafo.index, trafos)}
        powers = readings[readings.measurement_type != "v"]
        powers = 1e6 * powers.pivot(
            index=["element_type", "element"],
            columns="measurement_type",
            values=["value", "std_dev"],
        )
        ids, terminal, sign = np.array([places[place] for place in powers.index]).T
        self._input.add(
            "sym_power_sensor",
            measured_object=ids,
            measured_terminal_type=terminal,
            p_measured=sign * powers["value", "p"],
            q_measured=sign * powers["value", "q"],
            p_sigma=powers["std_dev", "p"],
            q_sigma=powers["std_dev", "q"],
        )

    def repeated(self, others: list["PowerGridModel"]) -> Callable[[], bool]:
        """Keeps its model, takes values ready in its own arrays, and fills tables as we do."""
        from power_grid_model import PowerGridModel, initialize_array

        def update(peer: PowerGridModel) -> dict:
            arrays = {}
            for name in "sym_voltage_sensor", "sym_power_sensor":
                arrays[name] = initialize_array("update", name, len(peer._input[name]))
                for field in arrays[name].dtype.names:
                    arrays[name][field] = peer._input[name][field]
            return arrays

        model, updates = (
            PowerGridModel(self._input),
            itertools.cycle([*map(update, (self, *others))]),
        )
        net, ends = self._net, self._net.line.loc[self._lines, ["from_bus", "to_bus"]].to_numpy()
        columns = pd.Index(["vm_pu", "va_degree", "p_mw", "q_mvar"]), net.res_line.columns
        rated = net.line.max_i_ka[self._lines].to_numpy()

        def call() -> bool:
            model.update(update_data=next(updates))
            output = model.calculate_state_estimation(
                error_tolerance=1e-6, max_iterations=50, calculation_method=self._method,
                output_component_types=["node", "line"],
            )  # fmt: skip
            node, line = output["node"], output["line"]
            bus = np.column_stack(
                (node["u_pu"], np.degrees(node["u_angle"]), node["p"] / -1e6, node["q"] / -1e6)
            )
            power = (
                np.column_stack([line[f"{x}_{side}"] for side in ("from", "to") for x in "pq"])
                / 1e6
            )
            current = (
                np.column_stack(
                    (line["i_from"], line["i_to"], np.maximum(line["i_from"], line["i_to"]))
                )
                / 1e3
            )
            cells = (
                power,
                power[:, :2] + power[:, 2:],
                current,
                bus[ends, :2].reshape(-1, 4),
                100 * current[:, 2] / rated,
            )
            net["res_bus_est"] = frame(bus, net.bus.index, columns[0])
            net["res_line_est"] = frame(np.column_stack(cells), self._lines, columns[1])
            return True

        return call


class PeerInput(dict):
    """power-grid-model's input, whose components get consecutive ids."""

    def add(self, component, **fields):
        """As many as the first field has values. Returns their ids."""
        from power_grid_model import initialize_array

        array = initialize_array("input", component, len(next(iter(fields.values()))))
        array["id"] = sum(map(len, self.values())) + np.arange(len(array))
        for name, values in fields.items():
            array[name] = values
        self[component] = array
        return array["id"]
