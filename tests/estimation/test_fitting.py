"""Each of the fit's heuristics, on input that fails without it."""

import numpy as np
import pytest
from support import blind, exact_readings, solved, sparse_case, voltage_error

from pandapower_mcse import estimate_mc


@pytest.mark.slow
def test_continuation_finds_the_state_of_a_heavily_loaded_grid():
    true = solved("case300")
    net = blind(true, exact_readings(true).sample(frac=1 / 3, random_state=1), seed=1)
    assert estimate_mc(net) and voltage_error(net, true) < 0.01


def test_the_variance_factor_keeps_ratings_from_biasing_exact_readings():
    true = solved("case141")
    net = blind(true, exact_readings(true, 1e-2))
    assert estimate_mc(net) and voltage_error(net, true) < 1e-6


@pytest.mark.filterwarnings("ignore:the readings do not fit|suspect readings")
def test_one_unusual_unit_does_not_drag_its_class_along():
    net = sparse_case(share=0.1)[0]
    net.measurement = readings = net.measurement.query("element != 0").copy()
    readings.drop(readings.query("measurement_type == 'v'").index, inplace=True)
    others, totals = net.load.bus[~net.load.bus.isin(readings.element)], []
    for factor in 1, 30:
        readings.loc[readings.element == readings.element.iloc[0], "value"] *= factor
        estimate_mc(net)
        totals.append(net.res_bus_est.p_mw[others].sum())
    np.testing.assert_allclose(*totals, rtol=0.2)
