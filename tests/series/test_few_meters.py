"""A series without the substation's readings, against pandapower's power flow."""

import numpy as np
import pandas as pd
import pytest
from support import at, chain, changed, feeder, recording, table

from pandapower_mcse import estimate_mc, estimate_mc_series
from pandapower_mcse.series import window
from pandapower_mcse.series.joint import JointFit


def _repeated(rows, steps):
    return pd.concat(table(rows).assign(time=t) for t in range(steps))


def _standard_deviations_off(series, true):
    error = series.res_bus["p_mw"][0] - true.res_bus.p_mw[0]
    return (error.abs() / series.bus_std["p_mw"][0]).max()


def test_one_house_does_not_give_the_level_of_all_however_often_it_is_read():
    """It draws its rating, and the others 60 % more: 1.5 times the spread of one house."""
    rated = chain([(0.1, 0.03)] * 30, km=0.2)
    true = changed(rated, load__scaling=[1.0] + [1.6] * 29)
    series = estimate_mc_series(rated, _repeated(at(true, [1], p=0.002, q=0.001), 48))
    assert _standard_deviations_off(series, true) < 3


def test_one_voltage_does_not_tell_the_loads_from_the_source_however_often_it_is_read():
    rated = chain([(0.3, 0.09)] * 5)
    true = changed(rated, ext_grid__vm_pu=1.015)
    series = estimate_mc_series(rated, _repeated(at(true, [5], v=0.002), 48))
    assert _standard_deviations_off(series, true) < 1.5
    rated.measurement = table(at(true, [5], v=0.002))
    assert series.bus_std["p_mw"][0].min() > 0.9 * estimate_mc(rated).bus_std.p_mw[0]


@pytest.mark.parametrize("seed", range(3))
def test_the_iterations_go_on_to_the_optimum_with_one_voltage_meter(seed, monkeypatch):
    rated = feeder(30, seed)
    readings = recording(rated, 32, share=1, seed=seed)
    readings = readings.query("measurement_type == 'v' and element == 29")
    series = estimate_mc_series(rated, readings)
    monkeypatch.setattr(window, "JointFit", lambda *given: JointFit(*given, progress=1e-9))
    optimum = estimate_mc_series(rated, readings)
    apart = (series.res_bus["p_mw"][0] - optimum.res_bus["p_mw"][0]) / optimum.bus_std["p_mw"][0]
    assert np.abs(apart).max() < 0.1
