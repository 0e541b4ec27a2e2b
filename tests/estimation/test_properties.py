"""On random feeders, the estimate does not depend on how the same facts are written down."""

import copy

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import blind, exact_readings, feeder, noisy, varied

from pandapower_mcse import estimate_mc

pytestmark = pytest.mark.filterwarnings("ignore:the readings do not fit")


@st.composite
def nets(draw):
    seed = draw(st.integers(0, 10**6))
    rated = feeder(draw(st.integers(3, 25)), seed, loops=draw(st.integers(0, 2)))
    readings = noisy(exact_readings(varied(rated, seed)), seed)
    net = blind(rated, readings.sample(frac=draw(st.floats(0.1, 0.8)), random_state=seed), off=0)
    net.load[["p_mw", "q_mvar"]] *= draw(st.booleans())
    return net


def _assert_alike(net, other, buses):
    spreads = [estimate_mc(one, tolerance=1e-9).bus_std for one in (net, other)]
    np.testing.assert_allclose(other.res_bus_est.loc[buses], net.res_bus_est, atol=1e-6)
    np.testing.assert_allclose(spreads[1].loc[buses], spreads[0], 1e-4, 1e-7)


@given(nets(), st.integers(0, 10**6))
@pytest.mark.slow
def test_bus_numbering_does_not_matter(net, seed):
    numbers = np.random.default_rng(seed).choice(500, len(net.bus), replace=False)
    other = copy.deepcopy(net)
    other.bus = other.bus.set_axis(numbers).sort_index()
    for name, column in pp.toolbox.element_bus_tuples():
        if len(other.get(name, ())):
            other[name][column] = numbers[other[name][column]]
    at_bus = other.measurement.element_type == "bus"
    other.measurement.loc[at_bus, "element"] = numbers[other.measurement.element[at_bus]]
    _assert_alike(net, other, numbers)


@given(nets(), st.integers(0, 10**6))
@pytest.mark.slow
def test_row_order_does_not_matter(net, seed):
    other = copy.deepcopy(net)
    for name in "measurement", "line", "load":
        other[name] = other[name].sample(frac=1, random_state=seed)
    _assert_alike(net, other, net.bus.index)


@given(nets(), st.sampled_from([0.001, 0.4, 100.0, 5000.0]))
@pytest.mark.slow
def test_base_power_does_not_matter(net, sn_mva):
    other = copy.deepcopy(net)
    other.sn_mva = sn_mva
    _assert_alike(net, other, net.bus.index)
