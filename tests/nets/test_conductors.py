"""Conductors as a pandapower user gives them, against OpenDSS and `runpp_3ph`."""

import copy

import numpy as np
import pandapower as pp
import pytest
from circuits import Reference, by_name, written

from pandapower_mcse import EstimationWarning, Estimator, InputError, estimate_mc_3ph, simulation

R = [[0.37], [0.05, 0.37], [0.05, 0.05, 0.37], [0.05, 0.05, 0.05, 0.5]]
X = [[0.75], [0.68, 0.75], [0.66, 0.68, 0.75], [0.68, 0.66, 0.68, 0.76]]
SCRIPT = """set defaultbasefrequency=50
new circuit.lv basekv=0.4 bus1=lv bus2=lv.4.4.4 r1=0 x1=1e-6 r0=0 x0=1e-6
new reactor.station phases=1 bus1=lv.4 bus2=lv.0 r=2 x=0
new reactor.rod phases=1 bus1=pole.4 bus2=pole.0 r=10 x=0
new line.main bus1=lv.1.2.3.4 bus2=pole.1.2.3.4 phases=4 length=0.3
~ rmatrix=[0.37 | 0.05 0.37 | 0.05 0.05 0.37 | 0.05 0.05 0.05 0.5]
~ xmatrix=[0.75 | 0.68 0.75 | 0.66 0.68 0.75 | 0.68 0.66 0.68 0.76] cmatrix=[0|0 0|0 0 0|0 0 0 0]
new line.drop bus1=pole.2.4 bus2=house.2.4 phases=2 length=0.03
~ rmatrix=[1.2 | 0.05 1.2] xmatrix=[0.8 | 0.72 0.8] cmatrix=[0|0 0]
new load.house bus1=house.2.4 phases=1 kv=0.23 kw=8 kvar=2
new load.shop bus1=pole.1.2.3.4 kv=0.4 kw=10 kvar=3
new capacitor.c bus1=pole.1 bus2=pole.4 phases=1 kv=0.23094 kvar=2
set voltagebases=[0.4]
calcv
solve
"""
SOURCE = {"s_sc_max_mva": 1e5, "rx_max": 0.1, "r0x0_max": 0.1, "x0x_max": 1.0}


def _street():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 0.4, name=["lv", "pole", "house"])
    pp.create_ext_grid(net, 0, **SOURCE)
    pp.create_line_from_parameters(net, 0, 1, 0.3, 0.32, 0.08, 0, 0.2)
    pp.create_line_from_parameters(net, 1, 2, 0.03, 1.2, 0.08, 0, 0.06)
    net.line["phases"] = ["abcn", "bn"]
    net.line["r_matrix_ohm_per_km"] = [R, np.array([[1.2, 0.05], [0.05, 1.2]])]
    net.line["x_matrix_ohm_per_km"] = [X, "[[0.8], [0.72, 0.8]]"]
    net.bus["earthing_ohm"] = [2.0, 10.0, np.nan]
    pp.create_load(net, 2, 0.003, name="house")
    pp.create_load(net, 1, 0.02, name="shop")
    pp.create_shunt(net, 1, q_mvar=-0.002, phases="a")
    return net


def test_a_four_wire_street_needs_no_zero_sequence_data(tmp_path):
    net = pp.from_json_string(pp.to_json(_street()))
    reference = Reference(written(tmp_path, SCRIPT))
    net.measurement = reference.readings(net).query("element_type != 'ext_grid'")
    estimate_mc_3ph(net)
    truth = reference.voltages()
    estimate = by_name(net, net.res_bus_3ph_est, truth)
    assert estimate.isna().equals(truth.isna())
    assert truth.vm_n_pu.max() > 0.01
    assert (estimate - truth).abs().max(axis=None) < 1e-5


def _of_sequences():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0, **SOURCE)
    pp.create_transformer_from_parameters(
        net, 0, 1, 0.4, 20, 0.4, 1, 4, 0, 0, shift_degree=150, vector_group="Dyn", vk0_percent=4,
        vkr0_percent=1, mag0_percent=100, mag0_rx=0, si0_hv_partial=0.9,
    )  # fmt: skip
    zero = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 100}
    for bus in 1, 2:
        pp.create_line_from_parameters(net, bus, bus + 1, 0.2, 0.2, 0.08, 250, 0.2, **zero)
    pp.create_asymmetric_load(net, 2, p_a_mw=0.01, p_c_mw=0.02)
    pp.create_asymmetric_load(net, 3, p_b_mw=0.015, q_b_mvar=0.004)
    pp.runpp_3ph(net, tolerance_mva=1e-10)
    return net


def _exactly_read(true):
    readings = simulation.readings_at(
        true, [2, 3], three_phase=True, voltage_noise=0, power_noise=0
    )
    source = readings.iloc[:1].assign(element=0, value=1.0, std_dev=1e-6, phase=None)
    return source._append(readings.iloc[9:].query("measurement_type != 'v'"), ignore_index=True)


@pytest.mark.parametrize("phases", ["abc", "ab", "b"])
def test_some_phases_of_a_symmetrical_line_give_runpp_3phs_voltages(phases):
    true = _of_sequences()
    net = copy.deepcopy(true)
    net.line["phases"] = [None, phases]
    net.measurement = _exactly_read(true)
    estimate_mc_3ph(net, exact_slack=True)
    for x in "abc":
        expected = true.res_bus_3ph[f"vm_{x}_pu"].where((net.bus.index < 3) | (x in phases))
        assert net.res_bus_3ph_est[f"vm_{x}_pu"].values == pytest.approx(
            expected.values, abs=1e-4, nan_ok=True
        )


def test_a_live_estimator_notices_a_new_matrix(tmp_path):
    net = _street()
    net.measurement = Reference(written(tmp_path, SCRIPT)).readings(net).iloc[[0, 9, 10, 11, 12]]
    live = Estimator(net, three_phase=True)
    live.estimate()
    before = net.res_bus_3ph_est.vm_b_pu.diff()[2]
    net.line.at[1, "r_matrix_ohm_per_km"] = "[[2.35], [0.05, 2.35]]"
    live.estimate()
    assert net.res_bus_3ph_est.vm_b_pu.diff()[2] == pytest.approx(2 * before, rel=0.05)


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "message"),
    [
        ("line", 1, "phases", "bx", "net.line, rows 1: phases must be up to four of the letters"),
        ("line", 1, "phases", "abn", "rows 1: r_matrix_ohm_per_km must be a square matrix"),
        ("line", 0, "x_matrix_ohm_per_km", "[[1, 2", "rows 0: x_matrix_ohm_per_km must be"),
        ("line", 0, "x_matrix_ohm_per_km", None, "rows 0: a neutral or a matrix needs both"),
        ("line", 1, "to_phases", "b", "to_phases must have as many letters"),
        ("line", 1, "length_km", 0.0, "length_km must be above 0"),
        ("bus", 1, "earthing_ohm", -1.0, r"rows 1 \(pole\): earthing_ohm must be a number"),
        ("load", 0, "phases", "ab", r"rows 0 \(house\): its bus lacks one of its phases"),
        ("load", 1, "phases", "L1", "phases must be some of a, b and c"),
    ],
)
def test_wrong_cells_are_refused_by_row(table, row, column, value, message):
    net = _street()
    pp.create_measurement(net, "v", "bus", 1.0, 0.01, 0)
    if column not in net[table]:
        net[table][column] = None
    net[table].at[row, column] = value
    with pytest.raises(InputError, match=message):
        estimate_mc_3ph(net)


def test_a_load_on_a_dead_phase_is_named_and_left_out():
    net = _street()
    net.load["phases"] = ["a", None]
    pp.create_measurement(net, "v", "bus", 1.0, 0.01, 0)
    with pytest.warns(EstimationWarning, match="net.load, rows 0: left out"):
        estimate_mc_3ph(net)
    assert net.res_bus_3ph_est.p_b_mw[2] == 0


def test_a_three_phase_line_behind_a_lateral_is_refused():
    net = _of_sequences()
    net.line["phases"] = ["b", None]
    pp.create_measurement(net, "v", "bus", 1.0, 0.01, 0)
    with pytest.raises(InputError, match="net.line, rows 1: it has three phases, but not all"):
        estimate_mc_3ph(net)
