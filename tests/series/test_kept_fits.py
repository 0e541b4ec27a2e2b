"""A series' error bars from the fits that it has kept, against a further run."""

import pickle

import pandas as pd
import pytest
from support import day

from pandapower_mcse import estimate_mc_series
from pandapower_mcse.series import scheduling, series

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_mcse.EstimationWarning")


@pytest.mark.parametrize("bad_data", ["keep", "reject"])
def test_they_are_the_same(bad_data, monkeypatch):
    net, readings, _ = day()
    voltages = readings.index[readings.measurement_type == "v"]
    readings.loc[voltages[-3], "value"] += 0.06
    kept = estimate_mc_series(net, readings, window=8, bad_data=bad_data)
    stored = pickle.loads(pickle.dumps(kept))
    with monkeypatch.context() as patch:
        patch.delattr(scheduling, "estimate_window")
        bus_std = kept.bus_std
    assert not kept._series._snapshots
    monkeypatch.setattr(series, "_MOST_KEPT", 0)
    again = estimate_mc_series(net, readings, window=8, bad_data=bad_data)
    assert not again._series._snapshots and again.residuals.bad[voltages[-3]]
    pd.testing.assert_frame_equal(bus_std, again.bus_std, rtol=1e-6)
    pd.testing.assert_frame_equal(kept.line_std, again.line_std, rtol=1e-6)
    pd.testing.assert_frame_equal(stored.bus_std, again.bus_std, rtol=1e-6)
