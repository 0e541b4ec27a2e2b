"""The sparse machinery against dense algebra and finite differences."""

import numpy as np
import pytest
from support import blind, exact_readings, feeder, noisy, sparse_case

from pandapower_mcse import estimate_mc
from pandapower_mcse.model import probes
from pandapower_mcse.model.chains import Customers, Wanderers, learn_habits


def _fit(loops):
    true = feeder(15, loops=loops)
    net = blind(true, noisy(exact_readings(true)).sample(frac=0.3, random_state=0))
    return estimate_mc(net)._snapshot.fit


@pytest.mark.parametrize("kind", range(probes.CURRENT_TURN))
def test_slopes_are_the_finite_differences(kind):
    fit = _fit(2)
    grid = fit.equations.grid
    terminals = np.flatnonzero(
        np.abs(probes.terminal_currents(grid, probes.voltage_of(fit.state, grid.size))) > 0.1
    )
    functions = probes.Functions(grid, probes.Probes.at(kind, terminals))
    step = 1e-9 * np.random.default_rng(0).standard_normal(len(fit.state))
    difference = (functions(fit.state + step)[0] - functions(fit.state - step)[0]) / 2
    np.testing.assert_allclose(functions(fit.state)[1].times(step), difference, 1e-4, 1e-12)


@pytest.mark.parametrize("loops", [0, 3])
@pytest.mark.parametrize("way", ["mixed", "all stiff", "SuperLU"])
def test_solutions_and_variances_are_those_of_the_dense_system(loops, way):
    fit = _fit(loops)
    system = fit.model.system(all_stiff=way == "all stiff")
    target = fit.load(system, fit.linear, fit.variance) + 1e-3
    if way == "SuperLU":
        assert system._pivot_across_fronts()
    used, width = system.variance < np.inf, system.width
    rows = system.rows.matrix(width).toarray()[used]
    inverse = np.linalg.inv(
        np.block([[np.zeros((width, width)), rows.T], [rows, -np.diag(system.variance[used])]])
    )
    np.testing.assert_allclose(
        system.solve(target)[0], inverse[:width, width:] @ target[used], 1e-5, 1e-8
    )
    flows = fit.linear.rows.take(np.arange(fit.equations.height)[fit.equations.readings])
    dense = flows.matrix(width).toarray()
    expected = np.diag(dense @ inverse[:width, :width] @ dense.T)
    np.testing.assert_allclose(system.variances(flows), expected, 1e-4, 1e-10)


def test_without_refinement_the_estimate_is_the_papers_linear_map():
    net = sparse_case(feeder(10))[0]
    net.measurement = net.measurement.query("element != 0")
    x = estimate_mc(net, refine=False).X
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


def _sightings(rows, steps, memory=5.0):
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.choice([1.0, 1.0, 2.0], steps))
    kernel = 0.6 + 0.5 * np.exp(-np.abs(times[:, None] - times) / memory) + 0.2 * np.eye(steps)
    noise = np.where(rng.random((rows, steps)) < 0.3, 0.01, np.inf)
    return times, rng.multivariate_normal(np.zeros(steps), kernel, rows), noise


def test_habits_are_learned_from_gappy_sightings():
    habits = learn_habits(*_sightings(400, 96))
    assert 3 <= habits.memory <= 6
    assert np.median(habits.lasting) == pytest.approx(0.6, abs=0.15)
    assert np.mean(habits.drifting + habits.white) == pytest.approx(0.7, abs=0.1)


def test_a_customers_chain_is_the_dense_gaussian_process():
    times, value, noise = _sightings(3, 20)
    chain, (lasting, drifting, white, memory) = (
        Customers(times, value, noise),
        learn_habits(times, value, noise),
    )
    kernel = lasting[0] + drifting[0] * np.exp(-np.abs(times[:, None] - times) / memory)
    precision = 1 / (noise[0] + white[0])
    posterior = np.linalg.inv(np.linalg.inv(kernel) + np.diag(precision))
    np.testing.assert_allclose(chain.smooth(value)[0], posterior @ value[0])
    t = np.argmax(precision)
    others = np.linalg.inv(np.linalg.inv(kernel) + np.diag(precision * (np.arange(20) != t)))
    assert chain.variance_from_others()[0, t] == pytest.approx(others[t, t] + white[0])


@pytest.mark.parametrize("pace", [0.0, 0.1])
def test_a_wanderer_is_averaged_if_steady_and_followed_if_not(pace):
    rng = np.random.default_rng(0)
    truth = 0.3 + np.cumsum(pace * rng.standard_normal(96))
    seen = rng.normal(truth, 0.03)
    information = np.full((96, 1, 1), 0.03**-2)
    chain = Wanderers(
        np.arange(96.0), information, seen[:, None] / 0.03**2, np.ones(1), np.geomspace(1e-4, 1, 9)
    )
    assert np.std(chain.smooth(chain.evidence)[0] - truth) < (0.06 if pace else 0.005)
