"""Houses on other phases than their records say. The truth is pandapower's `runpp_3ph`."""

import copy

import numpy as np
import pandas as pd
import pytest
from support import solve_3ph, street

from pandapower_mcse import check_model, simulation

P, Q = ([form.format(x) for x in "abc"] for form in ("p_{}_mw", "q_{}_mvar"))
HOUSES = 15
WRONG = [1, 5, 8, 12]
QUIET = 10


def _phases(net):
    return net.asymmetric_load[P].to_numpy().argmax(axis=1)


def _day(km, steps, unmetered=(3, 7, 14)):
    """The model, the true phases, and readings that carry the model's labels."""
    generator = np.random.default_rng(0)
    net = street(houses=HOUSES)
    net.line["length_km"] = km
    net.asymmetric_load.loc[QUIET, P + Q] *= 0.01
    real = _phases(net)
    real[[*WRONG, QUIET]] = (real[[*WRONG, QUIET]] + 1) % 3
    rating = net.asymmetric_load[P].sum(axis=1).to_numpy()
    meters = np.delete(net.asymmetric_load.bus.to_numpy(), unmetered)
    true = copy.deepcopy(net)
    tables = []
    for t in range(steps):
        power = (rating * generator.lognormal(-0.3, 0.7, HOUSES))[:, None] * np.eye(3)[real]
        true.asymmetric_load[P] = power
        true.asymmetric_load[Q] = power * generator.normal(0.25, 0.05, (HOUSES, 1))
        read = simulation.readings_at(
            solve_3ph(true), meters, three_phase=True, lasting=0.9, seed=generator
        )
        tables.append(read.assign(time=t))
    readings = pd.concat(tables, ignore_index=True)
    label = pd.Series(np.array(list("abc"))[_phases(net)], net.asymmetric_load.bus)
    of_house = (readings.element_type == "bus") & readings.element.isin(meters)
    readings.loc[of_house, "phase"] = readings.element[of_house].map(label)
    return net, real, readings


@pytest.fixture(scope="module")
def in_town():
    """Cables of a metre, so that the voltages hardly differ."""
    net, real, readings = _day(km=0.001, steps=30)
    return net, real, readings[(readings.measurement_type != "v") | (readings.element < 2)]


@pytest.mark.slow
def test_powers_alone_show_the_phase_and_a_quiet_house_is_left_alone(in_town):
    net, real, readings = copy.deepcopy(in_town)
    before = _phases(net)
    findings = check_model(net, readings, three_phase=True)
    findings.apply(net)
    assert list(findings.table.kind) == ["phase"] * len(WRONG)
    assert np.flatnonzero(_phases(net) != real).tolist() == [QUIET]
    assert _phases(net)[QUIET] == before[QUIET]
    unsure = findings.blind_spots.query("kind == 'phase' and not suspected").elements.item()
    assert QUIET + 2 in unsure and len(unsure) <= 3


@pytest.mark.slow
def test_meters_that_are_seldom_heard_move_no_right_house():
    net, real, readings = _day(km=0.03, steps=36)
    is_heard = np.random.default_rng(1).random((36, HOUSES + 2)) < 0.4
    of_house = (readings.element_type == "bus") & (readings.element > 1)
    readings = readings[~of_house | is_heard[readings.time, readings.element]]
    check_model(net, readings, three_phase=True).apply(net)
    assert np.flatnonzero(_phases(net) != real).tolist() in ([], [QUIET])


@pytest.mark.slow
def test_one_snapshot_moves_no_right_house():
    net, real, readings = _day(km=0.05, steps=1)
    before = _phases(net)
    findings = check_model(net, readings, three_phase=True)
    findings.apply(net)
    assert (_phases(net) == real)[before == real].all()
    assert "phase" in set(findings.blind_spots.kind)
