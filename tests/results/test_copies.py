"""Results survive pickling and copying after any use, and then give the same answers."""

import copy
import pickle

import pandas as pd
import pytest
from support import blind, day, exact_readings, feeder, noisy, radial_case, solve_3ph, street

import pandapower_mcse as mcse
from pandapower_mcse import simulation

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_mcse.EstimationWarning")


def _radial():
    net = radial_case("currents")[0]
    return net, mcse.estimate_mc(net)


def _meshed_with_a_suspect():
    true = feeder(15, loops=3)
    readings = noisy(exact_readings(true)).sample(frac=0.5, random_state=0)
    readings.loc[readings.index[readings.measurement_type == "v"][0], "value"] += 0.05
    net = blind(true, readings)
    return net, mcse.estimate_mc(net)


def _live_in_three_phases():
    true = solve_3ph(street())
    readings = simulation.readings_by_share(true, 0.6, three_phase=True)
    net = simulation.operator_view(true, readings, ratings=street())
    estimator = mcse.Estimator(net, three_phase=True)
    result = estimator.estimate()
    estimator.estimate(readings.iloc[:-2])
    return net, result


def _series():
    net, readings, _ = day(6)
    return net, mcse.estimate_mc_series(net, readings)


def _answers(net, result):
    return mcse.hosting_capacity(net, result), result.line_std, result.residuals


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
@pytest.mark.parametrize("case", [_radial, _meshed_with_a_suspect, _live_in_three_phases, _series])
def test_a_copy_answers_as_the_result_does(case, duplicate):
    net, result = case()
    unused = duplicate(result)
    expected = _answers(net, result)
    for other in unused, duplicate(result):
        for answer, wanted in zip(_answers(net, other), expected):
            pd.testing.assert_frame_equal(answer, wanted, rtol=1e-6)


@pytest.mark.parametrize("case", [_radial, _meshed_with_a_suspect])
def test_a_result_keeps_no_solver(case):
    snapshot = case()[1]._snapshot
    fits = snapshot.fit, snapshot.trusted, snapshot.screened.fit, snapshot.screened.screening.fit
    assert [fit._solver for fit in fits] == [None] * 4
