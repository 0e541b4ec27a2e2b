"""Ratios that are off by no whole number of taps."""

import copy

import numpy as np
import pandapower as pp
import pytest
from support import exact, recording

import pandapower_mcse as mcse

pytestmark = pytest.mark.filterwarnings("ignore:the readings put")


def _stations(count):
    net = pp.create_empty_network()
    buses = pp.create_buses(net, count + 1, 11.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, buses[:-1], buses[1:], 0.4, 0.2, 0.1, 300.0, 0.3)
    for bus in buses[1:]:
        low, far = pp.create_buses(net, 2, 0.4)
        pp.create_transformer_from_parameters(
            net, bus, low, 0.5, 11, 0.4, 1, 5, 0, 0, tap_side="hv", tap_neutral=0, tap_pos=0,
            tap_min=-2, tap_max=2, tap_step_percent=2.5, tap_changer_type="Ratio",
        )  # fmt: skip
        pp.create_line_from_parameters(net, low, far, 0.05, 0.2, 0.08, 0, 0.4)
        pp.create_loads(net, [low, far], 0.06, 0.02)
    return net


def _findings(rated, errors):
    actual = copy.deepcopy(rated)
    actual.trafo["vn_lv_kv"] *= 1 + errors
    return mcse.check_model(rated, recording(actual, steps=12, share=1.0, lasting=0.9))


@pytest.mark.parametrize("error", [0.0375, -0.0375])
def test_one_ratio_between_two_taps_is_named_and_corrected(error):
    rated = _stations(6)
    findings = _findings(rated, error * (np.arange(6) == 2))
    assert findings.table[["kind", "element"]].values.tolist() == [["ratio", 2]]
    findings.apply(rated)
    np.testing.assert_allclose(rated.trafo.vn_lv_kv[2], 0.4 * (1 + error), 0.006)


def test_a_whole_step_is_still_a_tap_and_right_ratios_are_no_finding():
    rated = _stations(6)
    findings = _findings(rated, (1 / 0.975 - 1) * (np.arange(6) == 2))
    assert findings.table[["kind", "element", "readings"]].values.tolist() == [["tap", 2, "tap -1"]]
    assert not _findings(rated, np.zeros(6))


def test_badly_recorded_ratios_are_one_finding_that_blames_no_meter():
    rated, errors = _stations(10), np.random.default_rng(0).normal(0.03, 0.02, 10)
    findings = _findings(rated, errors)
    assert findings.table.kind.tolist() == ["ratio"] and "10 transformers" in str(findings)
    findings.apply(rated)
    np.testing.assert_allclose(rated.trafo.vn_lv_kv / 0.4 - 1, errors, atol=0.007)


def test_ratios_that_are_said_to_be_exact_are_not_named():
    findings = _findings(exact(_stations(6)), 0.0375 * (np.arange(6) == 2))
    assert "ratio" not in {*findings.table.kind, *findings.blind_spots.kind}
