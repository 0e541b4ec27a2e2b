"""A branch of next to no impedance gives the estimate of a closed coupler."""

import numpy as np
import pandapower as pp
import pytest
from support import blind, exact_readings, solve

from pandapower_mcse import estimate_mc
from pandapower_mcse.nets.power_flow_case import CaseOptions, read_case


def _station(kilovolts, ohms, kind):
    net = pp.create_empty_network()
    pp.create_buses(net, 4, kilovolts)
    pp.create_ext_grid(net, 0)
    for start in 0, 2:
        pp.create_line_from_parameters(net, start, start + 1, kilovolts / 4, 0.3, 0.4, 0, 0.4)
    for bus in 1, 3:
        pp.create_load(net, bus, kilovolts / 20, kilovolts / 80)
    if kind == "line":
        pp.create_line_from_parameters(net, 1, 2, 1, ohms, ohms, 0, 0.4)
    else:
        pp.create_switch(net, 1, 2, "b", z_ohm=ohms)
    return net


@pytest.mark.parametrize("kind", ["line", "switch"])
@pytest.mark.parametrize("ohms", [1e-12, 1e-10, 1e-15])
@pytest.mark.parametrize("kilovolts", [20, 0.4, 110])
def test_the_voltages_are_those_with_a_coupler(kilovolts, ohms, kind):
    true = _station(kilovolts, 0, "switch")
    solve(true)
    net = _station(kilovolts, ohms, kind)
    readings = exact_readings(true, flows=False)
    net.measurement = blind(true, readings[readings.element != 2]).measurement
    assert estimate_mc(net)
    np.testing.assert_allclose(net.res_bus_est.vm_pu, true.res_bus.vm_pu, atol=1e-5)


def test_a_busbars_warm_resistance_stays_its_own():
    """A line's matrix is scaled by that resistance over the one in its row."""
    net = _station(20, 1e-12, "line")
    net.line["temperature_degree_celsius"] = 70.0
    net.line["alpha"] = 0.004
    pp.set_user_pf_options(net, consider_line_temperature=True)
    case = read_case(net, CaseOptions(angles=True, metered_switches=frozenset()))
    np.testing.assert_allclose(case.line_ohm_per_km, 1.2 * net.line.r_ohm_per_km)
