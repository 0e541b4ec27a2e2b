"""The spread that the margins give to a household."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import pandapower_mcse as mcse
from pandapower_mcse.operation.margins import household_growth


def _variance_over_mean(level_is_read):
    """In kW, of houses without a meter."""
    net = pandapower.networks.create_kerber_landnetz_freileitung_1()
    net.load["p_mw"] = 0.001
    pp.create_measurement(net, "v", "bus", 1.0, 0.001, 0)
    if level_is_read:
        pp.create_measurement(net, "p", "trafo", -0.013, 1e-6, 0, side="lv")
    fit = mcse.estimate_mc(net)._snapshot.fit
    prior = fit.prior
    stated = prior.injection_variance * prior.doubt / prior.whitening[:, 0, 0] ** 2
    return 1e3 * np.mean(stated * household_growth(fit) / -fit.expected_injections()[:, 0])


def test_houses_vary_as_much_as_they_would_at_the_highest_level_that_they_may_have():
    appliance_kw = 2.0
    unread_level = 1 + 1.96 * np.sqrt(0.5**2 + 0.5**2 + 0.2**2)  # by the spreads of the ratings
    assert _variance_over_mean(level_is_read=True) == pytest.approx(appliance_kw, rel=0.3)
    assert _variance_over_mean(False) == pytest.approx(appliance_kw * unread_level, rel=0.01)
