"""The rounds in which wrong readings are left out."""

from unittest import mock

import numpy as np
from support import feeder

from pandapower_mcse import estimate_mc, simulation
from pandapower_mcse.analysis import bad_data
from pandapower_mcse.estimation.options import Options


def test_normalized_residuals_are_those_of_the_last_fit():
    """Where the last look at the suspects clears one, and the fit is made once more."""
    true = feeder(12)
    readings = simulation.readings_at(true, true.load.bus)
    net = simulation.operator_view(true, readings, ratings=true)
    fit = estimate_mc(net)._snapshot.fit
    expected = bad_data.Suspects(fit).identify(3.5)
    answers = iter([expected._replace(wrong=np.array([3]))])
    identify = bad_data.Suspects.identify
    with mock.patch.object(
        bad_data.Suspects, "identify", lambda *given: next(answers, None) or identify(*given)
    ):
        screening = bad_data._without_wrong_readings(fit, Options().iteration, 3.5)
    assert not screening.bad.any()
    np.testing.assert_allclose(screening.normalized, expected.normalized, atol=1e-4)
