"""Sound meters that look odd, dead ones, and swings that are real."""

import copy

import numpy as np
import pandapower.networks
import pandas as pd
import pytest
from support import at, chain, solve, table, with_rows

import pandapower_mcse as mcse


def test_two_houses_that_take_turns_are_not_swapped():
    generator, net = np.random.default_rng(1), pandapower.networks.create_kerber_dorfnetz()
    net.load["p_mw"] = 0.0004
    steps = np.arange(24)
    rows = [
        ("p", "bus", net.load.bus[load], mw * generator.lognormal(0, 0.2), mw / 100, None)
        for step in steps
        for load, mw in zip((3, 30), (7e-4, 1.6e-4) if step < 9 else (1.6e-4, 7e-4))
    ]
    result = mcse.estimate_mc_series(net, table(rows).assign(time=steps.repeat(2)))
    assert (result.meters.verdict == "ok").all()


@pytest.mark.parametrize(("noise", "most"), [(0.0, 3.5e-4), (0.002, 0.0016)])
def test_a_series_follows_the_swings_that_a_meter_shows_and_smooths_its_noise(noise, most):
    generator = np.random.default_rng(1)
    true = 1 + np.cumsum(generator.normal(0, 0.001, 96))
    read = generator.normal(true + 0.001, noise)
    readings = table([("v", "bus", 0, value, 0.002, None) for value in read]).assign(time=range(96))
    estimate = mcse.estimate_mc_series(chain([(1.0, 0.3)] * 3), readings).res_bus["vm_pu"][0]
    assert np.std(estimate - true) < most


def test_a_dead_voltage_meter_is_left_out_and_named():
    rated = chain([(1.0, 0.3)] * 4)
    true = solve(copy.deepcopy(rated))
    net = with_rows(rated, at(true, range(5), v=0.002))
    net.measurement.loc[[3, 4], "value"] = 0.0, 0.01
    with pytest.warns(mcse.EstimationWarning, match="left out 2 voltages near 0 .* rows 3, 4"):
        result = mcse.estimate_mc(net)
    assert result.residuals.used.tolist() == [True] * 3 + [False] * 2
    np.testing.assert_allclose(net.res_bus_est.vm_pu, true.res_bus.vm_pu, atol=1e-4)

    readings = pd.concat([net.measurement.assign(time=t) for t in range(3)], ignore_index=True)
    with pytest.warns(mcse.EstimationWarning, match="left out 6 voltages"):
        series = mcse.estimate_mc_series(net, readings)
    assert series and series.meters.query("verdict == 'dead'").element.tolist() == [3, 4]
    np.testing.assert_allclose(series.res_bus["vm_pu"].loc[1], true.res_bus.vm_pu, atol=1e-4)
