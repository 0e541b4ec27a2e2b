"""Every kind of reading, with pandapower's conventions and without its estimator's faults."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import (
    blind,
    exact,
    exact_readings,
    feeder,
    solve,
    solved,
    table,
    varied,
    voltage_error,
)

from pandapower_mcse import EstimationWarning, estimate_mc


def _every_reading(true):
    rows = []
    for name, sides in (
        ("line", ("from", "to")),
        ("trafo", ("hv", "lv")),
        ("trafo3w", ("hv", "mv", "lv")),
    ):
        index = true[name].index[0]
        result = true[f"res_{name}"].loc[index]
        for side in sides:
            p, q, va = result[f"p_{side}_mw"], result[f"q_{side}_mvar"], result[f"va_{side}_degree"]
            values = {
                "p": p,
                "q": q,
                "v": result[f"vm_{side}_pu"],
                "va": va,
                "i": result[f"i_{side}_ka"],
            }
            values["ia"] = va - np.degrees(np.arctan2(q, p))
            rows += [(kind, name, index, value, 1e3, side) for kind, value in values.items()]
    bus = true.load.bus.iloc[-1]
    vm, va, p, q = true.res_bus.loc[bus]
    current = np.hypot(p, q) / (np.sqrt(3) * vm * true.bus.vn_kv[bus])
    values = {"va": va, "i": current, "ia": va - np.degrees(np.arctan2(q, p))}
    rows += [(kind, "bus", bus, value, 1e3, None) for kind, value in values.items()]
    for name in "load", "sgen", "gen", "shunt", "xward", "ext_grid":
        p, q = true[f"res_{name}"][["p_mw", "q_mvar"]].iloc[0]
        rows += [
            (kind, name, true[name].index[0], v, 1e3, None) for kind, v in (("p", p), ("q", q))
        ]
    return table(rows)


def test_each_reading_is_modelled_as_the_power_flow_reports_it():
    true = solved("example_multivoltage")
    weightless = _every_reading(true)
    net = blind(true, pd.concat((weightless, exact_readings(true, 1e-6)), ignore_index=True))
    residuals = estimate_mc(net).residuals.loc[weightless.index]
    assert residuals.used.all()
    separable = ~weightless.element_type.isin(
        ["load", "sgen", "gen", "xward"]
    )  # others share their bus
    np.testing.assert_allclose(
        residuals.estimate[separable], weightless.value[separable], atol=1e-3
    )


@pytest.mark.parametrize(
    "name", ["load", "sgen", "gen", "storage", "ward", "xward", "motor", "ext_grid"]
)
def test_a_reading_on_an_element_has_its_sign_and_leaves_its_neighbours_unknown(name):
    true = feeder()
    pp.create_gen(true, 4, 0.4, vm_pu=1.012)
    pp.create_storage(true, 4, -0.2, 1.0, q_mvar=0.1)
    pp.create_ward(true, 4, 0.1, 0.05, 0.2, -0.1)
    pp.create_xward(true, 5, 0.1, 0.05, 0.1, 0.02, 2.0, 20.0, 1.01)
    pp.create_motor(true, 4, 0.2, 0.85)
    pp.create_sgen(true, 4, 0.3, 0.1)
    pp.create_loads(true, [4, 4, 0], 0.25, 0.1)
    index = true[name].index[-1]
    p, q = solve(true)[f"res_{name}"].loc[index, ["p_mw", "q_mvar"]]
    own = table([("p", name, index, p, 1e-5, None), ("q", name, index, q, 1e-5, None)])
    net = blind(true, pd.concat((own, exact_readings(true)), ignore_index=True))
    result = estimate_mc(net)
    assert voltage_error(net, true) < 1e-6
    assert result.residuals.residual.abs().max() < 1e-5


def test_a_meter_on_one_load_moves_its_bus_by_that_load_alone():
    net = feeder()
    second = pp.create_load(net, 4, 0.5)
    powers = []
    for value in 0.5, 0.6:
        net.measurement = table([("p", "load", second, value, 1e-4, None)])
        estimate_mc(net)
        powers.append(net.res_bus_est.p_mw[4])
    assert powers[0] == pytest.approx(net.load.p_mw[net.load.bus == 4].sum(), rel=1e-3)
    assert 0.1 < powers[1] - powers[0] < 0.3


@pytest.mark.parametrize("kind", ["v", "va", "p", "q", "i", "ia"])
def test_one_single_reading_is_enough(kind):
    rated = feeder()
    true = varied(rated, 3)
    line = true.res_line.loc[0]
    angle = line.va_to_degree - np.degrees(np.arctan2(line.q_to_mvar, line.p_to_mw))
    value = {
        "v": line.vm_to_pu,
        "va": line.va_to_degree,
        "p": line.p_to_mw,
        "q": line.q_to_mvar,
        "i": line.i_to_ka,
        "ia": angle,
    }[kind]
    net = blind(rated, table([(kind, "line", 0, value, 1e-5, "to")]), off=0)
    result = estimate_mc(net)
    assert abs(result.residuals.residual[0]) < 1e-5
    assert voltage_error(net, true) < 0.02


@pytest.mark.parametrize("rated", [True, False])
@pytest.mark.parametrize("name", ["case141", "create_cigre_network_mv"])
def test_currents_as_the_only_flow_readings(name, rated):
    ratings = solved(name)
    true = varied(ratings, 1)
    rows = [
        ("i", "line", line, i, 0.005 * i + 1e-6, "from")
        for line, i in true.res_line.i_from_ka.items()
    ]
    net = blind(ratings, table(rows), off=0)
    net.load[["p_mw", "q_mvar"]] *= 2 if rated else 0
    if name != "case141":
        net.load = net.load[~net.load.bus.isin([1, 12])]  # upstream of every line, and so unseen
        true.load = true.load.loc[net.load.index]
        net.measurement["value"] = solve(true).res_line.i_from_ka.values
    assert estimate_mc(net if rated else exact(net))
    assert (
        net.res_line_est.i_ka - true.res_line.i_ka
    ).abs().sum() < 0.01 * true.res_line.i_ka.sum()
    assert voltage_error(net, true) < 0.02
    assert net.res_bus_est.p_mw[0] < 0


def test_a_side_may_be_a_bus():
    net = feeder()
    estimates = []
    for side in "to", int(net.line.to_bus[0]), float(net.line.to_bus[0]), str(net.line.to_bus[0]):
        net.measurement = table([("p", "line", 0, -0.9, 1e-4, side)])
        estimate_mc(net)
        estimates.append(net.res_line_est.p_to_mw[0])
    assert estimates == pytest.approx([-0.9] * 4, abs=1e-5)


def test_repeated_readings_combine_by_inverse_variance():
    net = feeder()
    net.measurement = table([("v", "bus", 0, 1.0, 0.01, None), ("v", "bus", 0, 1.05, 0.02, None)])
    estimate_mc(net)
    assert net.res_bus_est.vm_pu[0] == pytest.approx(1.01)


def test_std_dev_zero_is_exact_beside_vague_readings():
    true = feeder()
    vague = exact_readings(true, 10.0)
    exact = table([("p", "bus", 4, 0.9, 0.0, None), ("q", "line", 0, 1.5, 1e-12, "from")])
    net = blind(true, pd.concat((vague, exact), ignore_index=True))
    assert estimate_mc(net)
    assert net.res_bus_est.p_mw[4] == pytest.approx(0.9, abs=1e-8)
    assert net.res_line_est.q_from_mvar[0] == pytest.approx(1.5, abs=1e-6)


def test_an_angle_may_be_a_full_turn_off():
    true = feeder()
    angles = table([("va", "bus", 7, true.res_bus.va_degree[7] + 360, 1e-3, None)])
    net = blind(true, pd.concat((angles, exact_readings(true)), ignore_index=True))
    assert estimate_mc(net)
    assert voltage_error(net, true) < 1e-6


@pytest.mark.parametrize("fuse", ["all", None, [4]])
def test_a_meter_on_one_of_two_fused_buses_leaves_the_other_unknown(fuse):
    true = feeder()
    other = pp.create_bus(true, 20.0)
    pp.create_switch(true, 4, other, "b")
    pp.create_load(true, other, 0.7, 0.2)
    readings = exact_readings(solve(true))
    net = blind(true, readings[(readings.element_type != "bus") | (readings.element != other)])
    assert estimate_mc(net, fuse_buses_with_bb_switch=fuse)
    np.testing.assert_allclose(net.res_bus_est.p_mw, true.res_bus.p_mw, atol=1e-5)
    assert net.switch.z_ohm[0] == 0


def test_an_unread_slack_is_at_its_set_point_unless_readings_contradict_it():
    true = feeder()
    readings = exact_readings(true, flows=False).query("element != 0")
    net = blind(true, readings.query("measurement_type != 'v'"))
    net.ext_grid["vm_pu"] = 1.04
    estimate_mc(net)
    assert net.res_bus_est.vm_pu[0] == pytest.approx(1.04)
    net.measurement = readings
    estimate_mc(net)
    assert net.res_bus_est.vm_pu[0] == pytest.approx(1.02, abs=1e-5)


def test_readings_that_cannot_be_used_are_skipped_with_one_warning():
    true = feeder()
    readings = exact_readings(true)
    dead = pp.create_bus(true, 20.0)
    off = pp.create_line(true, 7, dead, 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV", in_service=False)
    idle = pp.create_load(true, 4, 1.0, in_service=False)
    rows = [("v", "bus", dead, 0.0, 0.01, None), ("p", "line", off, 5.0, 0.01, "from")]
    rows += [("p", "load", idle, 3.0, 0.01, None), ("p", "bus", 4, np.nan, 0.01, None)]
    net = blind(solve(true), pd.concat((table(rows), readings), ignore_index=True))
    with pytest.warns(
        EstimationWarning, match="skipped 4 readings: 3 on dead .* 1 without"
    ) as caught:
        result = estimate_mc(net)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert list(result.residuals.used) == [False] * 4 + [True] * len(readings)
    assert voltage_error(net, true) < 1e-6


@pytest.mark.parametrize(
    "rule, junction, idle_load",
    [
        ("auto", True, False),
        ("no_inj_bus", True, False),
        ("zero_pwr_bus", True, True),
        ("aux_bus", False, False),
        (None, False, False),
        ([4], False, True),
        (np.array([3, 4]), True, True),
    ],
)
def test_zero_injection(rule, junction, idle_load):
    net = feeder()
    pp.create_load(net, 1, 0.1)
    net.load.index += 1
    net.load.loc[net.load.bus == 4, ["p_mw", "q_mvar"]] = 0.0
    net.measurement = table([("p", "line", 0, 3.0, 0.01, "from")])
    estimate_mc(net, zero_injection=rule)
    assert (net.res_bus_est.p_mw[3] == 0, net.res_bus_est.p_mw[4] == 0) == (junction, idle_load)


def test_a_reading_overrules_a_supposed_junction():
    net = feeder()
    net.measurement = table([("p", "bus", 3, 0.4, 0.001, None)])
    estimate_mc(net)
    assert net.res_bus_est.p_mw[3] == pytest.approx(0.4, abs=1e-3)
