import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import day, sparse_case, table

from pandapower_mcse import (
    EstimationWarning,
    Estimator,
    InputError,
    estimate_mc,
    estimate_mc_series,
)
from pandapower_mcse.api import estimator as live


def _set(name, column, value, row=0):
    def change(net):
        net[name].at[net[name].index[row], column] = value

    return change


CHANGES = {
    "value": _set("measurement", "value", 1.01),
    "std_dev": _set("measurement", "std_dev", 0.1),
    "sensor": _set("measurement", "element", 5),
    "fewer sensors": lambda net: net.measurement.drop([2, 3], inplace=True),
    "length": _set("line", "length_km", 9.0),
    "switch": _set("switch", "closed", True, 1),
    "shift": _set("trafo", "shift_degree", 150.0),
    "rating": _set("load", "p_mw", 3.0, 3),
    "type": _set("load", "type", "factory", 3),
    "set point": _set("ext_grid", "va_degree", 10.0),
    "new shunt": lambda net: pp.create_shunt(net, 5, -1.0),
    "new bus": lambda net: pp.create_line(net, 5, pp.create_bus(net, 20.0), 1.0, "NAYY 4x50 SE"),
    "options": lambda net: pp.set_user_pf_options(net, calculate_voltage_angles=False),
    "frequency": lambda net: net.update(f_hz=60.0),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.filterwarnings("ignore:the readings do not fit|suspect readings|the readings put")
def test_every_change_is_noticed(change):
    net = sparse_case("create_cigre_network_mv")[0]
    estimator = Estimator(net)
    first, before = estimator.estimate(), net.res_bus_est
    fresh = estimate_mc(copy.deepcopy(net))
    CHANGES[change](net)
    other = copy.deepcopy(net)
    assert estimator.estimate() and estimate_mc(other)
    pd.testing.assert_frame_equal(net.res_bus_est, other.res_bus_est, atol=1e-5)
    assert not net.res_bus_est.round(7).equals(before.round(7))
    pd.testing.assert_frame_equal(first.bus_std, fresh.bus_std)


def test_it_keeps_the_model_and_starts_from_the_last_state(monkeypatch):
    estimator = Estimator(sparse_case("mv_oberrhein")[0])
    first = estimator.estimate()
    monkeypatch.delattr(live, "TappedNetworks")
    second = estimator.estimate()
    assert second._snapshot.fit.model is first._snapshot.fit.model
    assert second["num_iterations"] < first["num_iterations"]


@pytest.mark.parametrize("window", [1, 4])
@pytest.mark.slow
def test_it_recovers_from_bad_input_and_from_failure(window):
    net, readings, truth = day()
    estimator = Estimator(net, window=window)
    with pytest.raises(InputError, match="in kV"):
        estimator.estimate(table([("v", "bus", 0, 20.0, 0.01, None)]))
    with pytest.warns(EstimationWarning):
        assert not estimator.estimate(table([("p", "bus", 29, 5000.0, 0.0, None)]))
    assert estimator.estimate(readings[readings.time == 0])
    assert (net.res_bus_est.vm_pu - truth["vm_pu"].loc[0]).abs().max() < 0.01


@pytest.mark.slow
def test_a_trailing_window_is_the_series_of_the_past_and_gains():
    net, readings, truth = day()
    errors = {}
    for window in 1, 12:
        estimator, errors[window] = Estimator(net, window=window), 0
        for step, now in readings.groupby("time"):
            result = estimator.estimate(
                now, time=pd.Timestamp("2026-03-02") + step * pd.Timedelta("15min")
            )
            errors[window] += (net.res_line_est.i_ka - truth["i_ka"].loc[step]).abs().sum()
    assert errors[12] < 0.85 * errors[1]
    series = estimate_mc_series(net, readings[readings.time >= 12])
    np.testing.assert_allclose(net.res_bus_est.vm_pu, series.res_bus["vm_pu"].loc[23], atol=1e-7)
    np.testing.assert_allclose(result.bus_std.vm_pu, series.bus_std["vm_pu"].loc[23], 1e-4)
    assert result.residuals.used.all() and result.goodness_of_fit.passed and result.fad > 0
    with pytest.raises(InputError, match="does not come after"):
        estimator.estimate(now, time="2026-03-02")


def test_a_changed_characteristic_is_noticed_and_array_options_do_no_harm():
    net = sparse_case("create_cigre_network_mv", share=0)[0]
    net.measurement = net.measurement[:1]
    net.trafo = net.trafo.drop(columns="tap_dependency_table")
    net.trafo = net.trafo.assign(tap_pos=0.0, tap_dependent_impedance=True)
    curve = pp.control.Characteristic(net, [-1, 1], [12.0, 12.0])
    net.trafo["vk_percent_characteristic"] = curve.index
    estimator = Estimator(net)
    estimator.estimate()
    before, curve.y_vals = net.res_bus_est.vm_pu[1], [20.0, 20.0]
    for level in 1.0, 1.01:
        pp.set_user_pf_options(net, init_vm_pu=np.full(len(net.bus), level))
        estimator.estimate()
    assert net.res_bus_est.vm_pu[1] < before - 0.01


@pytest.mark.parametrize("bad_data", ["keep", "reject"])
def test_a_window_notices_a_frozen_meter(bad_data, recwarn):
    net, readings, _ = day()
    head = readings.query("element == 0 and measurement_type != 'v' and 8 <= time < 16")
    readings.loc[head.index, "value"] = head.groupby("measurement_type").value.transform("first")
    estimator = Estimator(net, window=16, bad_data=bad_data)
    for _, now in readings[readings.time < 16].groupby("time"):
        residuals = estimator.estimate(now).residuals
    frozen = residuals.loc[head.index[-2:]]
    assert frozen.bad.all() and frozen.used.all() == bool(recwarn) == (bad_data == "keep")
