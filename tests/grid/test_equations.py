"""Against finite differences and the paper's dense map."""

import numpy as np
import pytest
from support import feeder, meshed_fit, sparse_case

from pandapower_mcse import estimate_mc
from pandapower_mcse.grid.quantities import (
    CURRENT_QUADRATURE,
    Quantities,
    terminal_currents,
)
from pandapower_mcse.grid.state import voltage_of


@pytest.mark.parametrize("kind", range(CURRENT_QUADRATURE))
def test_slopes_are_the_finite_differences(kind):
    fit = meshed_fit(2)
    grid = fit.equations.grid
    terminals = np.flatnonzero(
        np.abs(terminal_currents(grid, voltage_of(fit.state, grid.size))) > 0.1
    )
    functions = fit.equations.functions_of(Quantities.at(kind, terminals))
    step = 1e-9 * np.random.default_rng(0).standard_normal(len(fit.state))
    difference = (functions(fit.state + step)[0] - functions(fit.state - step)[0]) / 2
    np.testing.assert_allclose(functions(fit.state)[1].times(step), difference, 1e-4, 1e-12)


def test_without_refinement_the_estimate_is_the_papers_linear_map():
    net = sparse_case(feeder(10))[0]
    net.measurement = net.measurement.query("element != 0")
    x = estimate_mc(net, refine=False, exact_slack=True).X
    y = np.zeros((10, 10), complex)
    for line in net.line.itertuples():
        series = 400 / net.sn_mva / (line.length_km * (0.4 + 0.35j))
        shunt = 400 / net.sn_mva * 1j * np.pi * 50 * 10e-9 * line.length_km
        ends = np.ix_(*[[line.from_bus, line.to_bus]] * 2)
        y[ends] += [[series + shunt, -series], [-series, series + shunt]]
    w = -np.linalg.solve(y[1:, 1:], y[1:, 0] * 1.02)
    change = np.linalg.solve(y[1:, 1:], (x.p_pu - 1j * x.q_pu) / w.conj())
    np.testing.assert_allclose(x.v_re_pu + 1j * x.v_im_pu, w + change, atol=1e-8)
    np.testing.assert_allclose(x.vm_pu, abs(w) + (w.conj() * change).real / abs(w), atol=1e-8)
