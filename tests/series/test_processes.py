"""Against dense Gaussian processes."""

import numpy as np
import pytest

from pandapower_mcse.series.processes import LoadProcesses, VectorAutoregression, learn_variances


def _observed(rows, steps, memory=5.0):
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.choice([1.0, 1.0, 2.0], steps))
    kernel = 0.6 + 0.5 * np.exp(-np.abs(times[:, None] - times) / memory) + 0.2 * np.eye(steps)
    noise = np.where(rng.random((rows, steps)) < 0.3, 0.01, np.inf)
    return times, rng.multivariate_normal(np.zeros(steps), kernel, rows), noise


def test_variances_are_learned_from_gappy_observed():
    variances = learn_variances(*_observed(400, 96))
    assert 3 <= variances.memory <= 6
    assert np.median(variances.lasting) == pytest.approx(0.6, abs=0.15)
    assert np.mean(variances.drifting + variances.white) == pytest.approx(0.7, abs=0.1)


def test_a_customers_chain_is_the_dense_gaussian_process():
    times, value, noise = _observed(3, 20)
    process, (lasting, drifting, white, memory) = (
        LoadProcesses(times, value, noise),
        learn_variances(times, value, noise),
    )
    kernel = lasting[0] + drifting[0] * np.exp(-np.abs(times[:, None] - times) / memory)
    precision = 1 / (noise[0] + white[0])
    posterior = np.linalg.inv(np.linalg.inv(kernel) + np.diag(precision))
    np.testing.assert_allclose(process.smooth(value)[0], posterior @ value[0])
    t = np.argmax(precision)
    others = np.linalg.inv(np.linalg.inv(kernel) + np.diag(precision * (np.arange(20) != t)))
    assert process.variance_from_others()[0, t] == pytest.approx(others[t, t] + white[0])


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_factor_is_averaged_if_steady_and_followed_if_not(noise):
    rng = np.random.default_rng(0)
    truth = 0.3 + np.cumsum(noise * rng.standard_normal(96))
    seen = rng.normal(truth, 0.03)
    information = np.full((96, 1, 1), 0.03**-2)
    process = VectorAutoregression(
        np.arange(96.0), information, seen[:, None] / 0.03**2, np.ones(1), np.geomspace(1e-4, 1, 9)
    )
    assert np.std(process.smooth(process.evidence)[0] - truth) < (0.06 if noise else 0.005)
