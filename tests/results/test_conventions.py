"""What other tools write, and what pandapower's power flow makes of odd nets."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import (
    assert_matches_power_flow,
    at,
    blind,
    chain,
    changed,
    exact_readings,
    feeder,
    solve,
    solved,
    table,
    with_rows,
)

from pandapower_mcse import (
    EstimationWarning,
    Estimator,
    InputError,
    analyze_observability,
    estimate_mc,
    simulation,
)


def test_an_infinite_std_dev_switches_a_reading_off_and_cims_angle_is_read():
    true = feeder()
    rows = [
        ("v", "bus", 3, 1.3, np.inf, None),
        ("angle", "bus", 7, true.res_bus.va_degree[7], 0.01, None),
    ]
    net = with_rows(true, rows)
    assert list(estimate_mc(net).residuals.used) == [False, True]
    np.testing.assert_allclose(net.res_bus_est.vm_pu, true.res_bus.vm_pu, atol=1e-3)


@pytest.fixture
def busbars():
    """Bus 1, coupled to 3, which feeds a line and is coupled to 4."""
    net = chain([(1.0, 0.3)] * 2)
    pp.create_buses(net, 2, 20.0)
    pp.create_switches(net, [1, 4], [3, 3], "b")
    net.line.loc[1, "from_bus"] = 3
    pp.create_switch(net, 3, 1, "l")
    pp.create_load(net, 4, 0.5, 0.1)
    return net


def test_the_flows_through_couplers_are_those_of_tiny_impedances(busbars):
    true = changed(busbars, switch__z_ohm=[1e-4, 1e-4, 0])
    net = blind(busbars, exact_readings(true))
    net.switch["z_ohm"] = np.nan
    estimate_mc(net)
    np.testing.assert_allclose(
        net.res_switch_est[true.res_switch.columns], true.res_switch, atol=1e-4
    )
    assert net.res_bus_est.vm_pu[4] == net.res_bus_est.vm_pu[1]


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    "switch, side, value, bus",
    [
        (1, "to", 0.2, 4),
        (1, "from", -0.2, 4),
        (1, 4, -0.2, 4),
        (2, "from", 0.2, 2),
        (2, "to", -0.2, 2),
    ],
)
def test_the_flow_through_a_switch_is_read(busbars, switch, side, value, bus, live):
    busbars.measurement = table([("p", "switch", switch, value, 1e-4, side)])
    assert Estimator(busbars).estimate() if live else estimate_mc(busbars)
    assert busbars.res_bus_est.p_mw[bus] == pytest.approx(0.2, abs=1e-3)


def test_a_ring_of_couplers_has_no_known_flows(busbars):
    pp.create_switch(busbars, 1, 4, "b")
    busbars.measurement = table([("v", "bus", 0, 1.0, 0.01, None)])
    estimate_mc(busbars)
    assert busbars.res_switch_est.p_from_mw.isna().all()
    busbars.measurement = table([("p", "switch", 0, 1.0, 0.01, "from")])
    with pytest.raises(InputError, match="bypass"):
        estimate_mc(busbars)


@pytest.mark.parametrize(
    "option",
    [
        {"trafo_loading": "power"},
        {"calculate_voltage_angles": False},
        {"consider_line_temperature": True},
    ],
)
def test_the_nets_power_flow_options_hold(option):
    true = solved("create_cigre_network_mv")
    true.line = true.line.assign(temperature_degree_celsius=80.0, alpha=0.004)
    pp.set_user_pf_options(true, **option)
    pp.runpp(true, numba=False)
    net = blind(true, exact_readings(true))
    estimate_mc(net)
    assert_matches_power_flow(net, true)


def test_temperature_dependence_is_not_ignored_in_silence():
    net = with_rows(feeder(), [("v", "bus", 0, 1.0, 0.01, None)])
    pp.set_user_pf_options(net, tdpf=True)
    with pytest.warns(EstimationWarning, match="tdpf"):
        estimate_mc(net)


@pytest.mark.skipif(pp.__version__ < "3.1", reason="its power flow fails on such a step")
def test_a_shunt_step_that_its_table_lacks_is_off():
    true = feeder()
    net = blind(true, exact_readings(true))
    steps = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.1, -0.3], "p_mw": 0.0}
    net["shunt_characteristic_table"] = pd.DataFrame(steps)
    pp.create_shunt(
        net, 2, -0.3, step=0, max_step=2, step_dependency_table=True, id_characteristic_table=0
    )
    estimate_mc(net)
    assert_matches_power_flow(net, true, ["bus", "line"])


def test_observable_islands_are_listed():
    true = changed(chain([(1.0, 0.3)] * 6))
    flows = [(kind, "line", line, 1.0, 0.01, "from") for kind in "pq" for line in (0, 1, 4)]
    found = analyze_observability(with_rows(true, flows + at(true, [0], v=0.01)))
    assert [list(island) for island in found.islands] == [[0, 1, 2], [4, 5]]
    assert "islands of 3, 2 buses" in str(found)


def test_the_operators_view_holds_no_truth():
    true = feeder()
    pp.create_motor(true, 5, 0.2, 0.85)
    pp.create_asymmetric_load(true, 6, 0.05, 0.02, 0.01)
    true.measurement = exact_readings(solve(true))
    estimate_mc(true)
    view = simulation.operator_view(true, true.measurement)
    assert view.motor.pn_mech_mw[0] == view.asymmetric_load.p_a_mw[0] == 0
    assert not any(len(view[name]) for name in view if name.startswith("res_"))
