import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import day, feeder, sparse_case

from pandapower_mcse import InputError, estimate_mc, estimate_mc_series, plotting


def _labelled(artists, label):
    return next(artist for artist in artists if artist.get_label() == label)


def test_the_profile_shows_the_estimate_of_its_result_over_distance():
    net = sparse_case(feeder(12))[0]
    result, estimate = estimate_mc(net), net.res_bus_est.vm_pu
    net.res_bus_est = net.res_bus_est * 0
    ax = plt.gca()
    assert plotting.voltage_profile(net, result, ax=ax) is ax
    first = _labelled(ax.collections, "estimate").get_segments()[0]
    np.testing.assert_allclose(first, [[0, estimate[0]], [net.line.length_km[0], estimate[1]]])
    band = _labelled(ax.collections, "95 % band").get_paths()[0].vertices[:4, 1]
    assert band[2] - band[1] == pytest.approx(2 * 1.96 * result.bus_std.vm_pu[1])
    readings = net.measurement.query("measurement_type == 'v'").value
    np.testing.assert_allclose(_labelled(ax.lines, "readings").get_ydata(), readings)


@pytest.mark.parametrize("name", ["case141", "mv_oberrhein", "example_multivoltage"])
@pytest.mark.slow
def test_the_grid_is_coloured_with_and_without_geodata(name):
    net = sparse_case(name)[0]
    result = estimate_mc(net)
    for quantity, uncertainty, expected in (
        ("vm_pu", True, result.bus_std.vm_pu),
        ("loading_percent", False, net.res_line_est.loading_percent),
    ):
        ax = plotting.grid(net, result, quantity, uncertainty=uncertainty)
        coloured = next(one for one in ax.collections if one.get_array() is not None)
        np.testing.assert_allclose(coloured.get_array(), expected)
        ax.figure.canvas.draw()
    plotting.voltage_profile(net, result).figure.canvas.draw()


def test_matrix_and_bounds():
    net = sparse_case(feeder(7), share=0.6)[0]
    result = estimate_mc(net, "pfpcmc-s2", node_limit=4, gap=0)
    known, completed = (ax.images[0].get_array() for ax in plotting.matrix(result))
    assert np.array_equal(~known.mask, result.mask) and np.isfinite(completed).all()
    assert np.array_equal(plotting.bounds(result).lines[1].get_ydata(), result.bounds.lower)
    with pytest.raises(InputError, match="pfpcmc-s2"):
        plotting.bounds(estimate_mc(net))
    with pytest.raises(InputError, match="not of this net"):
        plotting.grid(feeder(9), result)


@pytest.mark.parametrize("timed", [False, True])
def test_series_plots(timed):
    net, readings, _ = day()
    if timed:
        readings["time"] = pd.date_range("2026-10-25", periods=24, freq="15min", tz="CET")[
            readings.time
        ]
    result = estimate_mc_series(net, readings)
    ax = plotting.over_time(result, "bus", 2, "p_mw")
    assert np.array_equal(_labelled(ax.lines, "estimate").get_ydata(), result.res_bus["p_mw"][2])
    own = readings.query("element == 2 and measurement_type == 'p'").value
    assert np.array_equal(_labelled(ax.lines, "readings").get_ydata(), own)
    assert plotting.over_time(result, "line", 3).get_ylabel() == "current (kA)"
    ax = plotting.heat_map(result)
    assert np.array_equal(ax.collections[0].get_array(), result.res_bus["vm_pu"].T)
    ax.figure.canvas.draw()
    with pytest.raises(InputError, match="element=99"):
        plotting.over_time(result, "bus", 99)
