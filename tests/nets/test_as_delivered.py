"""Nets with nameplate vector groups, idle equipment and impossible data."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import solve_3ph, street

from pandapower_mcse import EstimationWarning, InputError, estimate_mc, estimate_mc_3ph, simulation

VOLTAGES = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]


def _exactly_read(true):
    solve_3ph(true)
    rows = [
        (kind, "bus", bus, true.res_bus_3ph.at[bus, column.format(phase)], 1e-7, phase)
        for bus in true.bus.index
        for phase in "abc"
        for kind, column in (("v", "vm_{}_pu"), ("p", "p_{}_mw"), ("q", "q_{}_mvar"))
        if (bus == 0) == (kind == "v")
    ]
    columns = ["measurement_type", "element_type", "element", "value", "std_dev", "phase"]
    return simulation.operator_view(true, pd.DataFrame(rows, columns=columns), ratings=true)


def _assert_is_the_power_flow(net, true):
    assert estimate_mc_3ph(net)
    estimate = net.res_bus_3ph_est.loc[true.bus.index, VOLTAGES]
    np.testing.assert_allclose(estimate, true.res_bus_3ph[VOLTAGES], atol=1e-5)


@pytest.mark.parametrize("group", ["Dyn5", "dyn 5", "DYN05"])
def test_a_clock_number_is_taken(group):
    net = _exactly_read(true := street())
    net.trafo["vector_group"] = group
    _assert_is_the_power_flow(net, true)
    assert net.trafo.vector_group[0] == group


def test_a_clock_number_that_the_shift_contradicts_is_named():
    net = _exactly_read(street())
    net.trafo["vector_group"] = "Dyn11"
    with pytest.warns(EstimationWarning, match="net.trafo, rows 0: shift_degree"):
        estimate_mc_3ph(net)


def test_a_group_without_a_model_is_refused_by_row():
    net = _exactly_read(street())
    net.trafo["vector_group"] = "YNd5"
    with pytest.raises(InputError, match=r"net.trafo, rows 0: .* YNd5"):
        estimate_mc_3ph(net)


def test_equipment_that_is_out_of_service_needs_no_sound_data():
    net = _exactly_read(true := street())
    spare = pp.create_buses(net, 2, [110.0, 10.0], in_service=False)
    pp.create_transformer(net, spare[0], 0, "25 MVA 110/20 kV")  # idle through its bus
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV", in_service=False)
    net.trafo.loc[1:, ["vector_group", "vkr_percent"]] = "YNd5", 99.0
    kind = "63/25/38 MVA 110/20/10 kV"
    pp.create_transformer3w(net, spare[0], 0, spare[1], kind, in_service=False)
    pp.create_impedance(net, 2, 5, 0.1, 0.1, 1.0, in_service=False)
    pp.create_line(net, 2, 9, 0.1, "NAYY 4x50 SE", in_service=False)
    _assert_is_the_power_flow(net, true)


def test_shunts_have_their_zero_sequence():
    true = street()
    pp.create_shunt(true, 10, -0.03)
    _assert_is_the_power_flow(_exactly_read(true), true)


@pytest.mark.parametrize("group", ["Dd0", "Yd5", "Dy5", "Yy0"])
def test_a_level_without_earth_works(group):
    """Loads between phases draw no zero sequence, so the earthed twin has the same power flow."""
    true = street()
    true.asymmetric_load["type"] = "delta"
    true.trafo["shift_degree"] = 30.0 * int(group[-1])
    net = _exactly_read(true)
    net.trafo["vector_group"] = group
    _assert_is_the_power_flow(net, true)


@pytest.mark.parametrize(
    ("table", "column", "value", "estimate", "message"),
    [
        ("trafo", "vkr_percent", 9.0, estimate_mc, "rows 0: vkr_percent exceeds vk_percent"),
        ("trafo", "sn_mva", 0.0, estimate_mc, "rows 0: sn_mva must be above 0"),
        ("trafo", "sn_mva", -0.25, estimate_mc, "rows 0: sn_mva must be above 0"),
        ("line", "length_km", -0.1, estimate_mc, "rows 0: length_km must be above 0"),
        ("line", "parallel", 0, estimate_mc, "rows 0: parallel must be above 0"),
        ("trafo", "vkr0_percent", 9.0, estimate_mc_3ph, "rows 0: vkr0_percent exceeds"),
        ("trafo", "mag0_rx", "high", estimate_mc_3ph, "rows 0: pandapower cannot model this"),
    ],
)
def test_impossible_data_is_refused_with_its_table_and_row(table, column, value, estimate, message):
    net = street()
    pp.create_measurement(net, "v", "bus", 1.0, 0.002, 1)
    net[table][column] = [value, *net[table][column][1:]]
    with pytest.raises(InputError, match=f"net.{table}, {message}") as caught:
        estimate(net)
    assert "Error(" not in str(caught.value)


def test_right_powers_by_phase_are_not_called_kilowatts():
    true = street(houses=1)
    true.asymmetric_load = true.asymmetric_load.iloc[:0]
    pp.create_load(true, 1, 0.2, 0.05)
    readings = simulation.readings_at(solve_3ph(true), [1], substation=False, three_phase=True)
    net = simulation.operator_view(true, readings, ratings=true)
    net.load[["p_mw", "q_mvar"]] = 0.2, 0.05
    assert estimate_mc_3ph(net)  # a warning would be an error
    assert net.res_bus_3ph_est.p_b_mw[1] == pytest.approx(0.2 / 3, rel=0.05)
