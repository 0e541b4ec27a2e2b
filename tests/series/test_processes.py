"""Against dense Gaussian processes."""

import numpy as np
import pytest
import scipy.linalg
from scipy.stats import multivariate_normal

from pandapower_mcse.series.processes import (
    LoadProcesses,
    Observations,
    VectorAutoregression,
    learn_variances,
    likeliest_noise,
)


def _observed(rows, steps, memory=5.0):
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.choice([1.0, 1.0, 2.0], steps))
    kernel = 0.6 + 0.5 * np.exp(-np.abs(times[:, None] - times) / memory) + 0.2 * np.eye(steps)
    noise = np.where(rng.random((rows, steps)) < 0.3, 0.01, np.inf)
    return times, rng.multivariate_normal(np.zeros(steps), kernel, rows).T, noise.T


def test_variances_are_learned_from_gappy_observed():
    variances = learn_variances(*_observed(400, 96))
    assert 3 <= variances.memory <= 6
    assert np.median(variances.persistent) == pytest.approx(0.6, abs=0.15)
    assert np.mean(variances.drifting + variances.white) == pytest.approx(0.7, abs=0.1)


def test_a_customers_chain_is_the_dense_gaussian_process():
    times, value, noise = _observed(3, 20)
    process, (lasting, drifting, white, memory) = (
        LoadProcesses(times, value, noise),
        learn_variances(times, value, noise),
    )
    kernel = lasting[0] + drifting[0] * np.exp(-np.abs(times[:, None] - times) / memory)
    precision = 1 / (noise[:, 0] + white[0])
    posterior = np.linalg.inv(np.linalg.inv(kernel) + np.diag(precision))
    np.testing.assert_allclose(process.smooth(value)[:, 0], posterior @ value[:, 0])
    t = np.argmax(precision)
    others = np.linalg.inv(np.linalg.inv(kernel) + np.diag(precision * (np.arange(20) != t)))
    assert process.variance_from_others()[t, 0] == pytest.approx(others[t, t])


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_factor_is_averaged_if_steady_and_followed_if_not(noise):
    rng = np.random.default_rng(0)
    truth = 0.3 + np.cumsum(noise * rng.standard_normal(96))
    seen = rng.normal(truth, 0.03)
    information = np.full((96, 1, 1), 0.03**-2)
    observed = Observations(np.arange(96.0), information, seen[:, None] / 0.03**2)
    spread = np.ones(1)
    likeliest = likeliest_noise(observed, spread, np.geomspace(1e-4, 1, 9))
    process = VectorAutoregression(observed, spread, likeliest)
    assert np.std(process.smooth(process.evidence)[:, 0] - truth) < (0.06 if noise else 0.005)


def test_factors_are_the_dense_gaussian_process():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.choice([1.0, 2.0], 6))
    roots = rng.normal(size=(6, 2, 2))
    information = roots @ roots.swapaxes(1, 2)
    seen = rng.normal(size=(6, 2))
    observed = Observations(times, information, np.einsum("tij,tj->ti", information, seen))
    spread = np.array([1.0, 2.0])

    def kernel(noise):
        """Step after step."""
        lags = np.abs(times[:, None] - times)
        return sum(
            np.kron(std**2 * np.exp(-lags * (step / std) ** 2 / 2), np.diag(is_row))
            for std, step, is_row in zip(spread, noise, np.eye(2))
        )

    def of_errors(noise):
        return scipy.linalg.block_diag(*np.linalg.inv(information) + np.diag(noise**2 / 2))

    def deviance(noise):
        return -2 * multivariate_normal.logpdf(seen.ravel(), cov=kernel(noise) + of_errors(noise))

    calm, lively = np.array([[0.1, 0.2], [0.5, 0.3]])
    process = VectorAutoregression(observed, spread, lively)
    posterior = np.linalg.inv(np.linalg.inv(kernel(lively)) + np.linalg.inv(of_errors(lively)))
    np.testing.assert_allclose(process.smooth(seen).ravel(), posterior @ seen.ravel())
    change = process.deviance - VectorAutoregression(observed, spread, calm).deviance
    assert change == pytest.approx(deviance(lively) - deviance(calm))
