"""The heavy-tailed laws, against Bayes' rule written out for a directly read value."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from pandapower_mcse.prior.tails import DEVIATION, LAWS, MEAN_VARIANCE, uncorrelated, updated


def test_a_deviation_has_unit_variance_and_every_law_sums_to_one():
    np.testing.assert_allclose(np.exp(LAWS.log_weight).sum(axis=1), 1)
    assert MEAN_VARIANCE[DEVIATION] == pytest.approx(1)


@pytest.mark.parametrize("reading", [(0.3, -0.2), (4.0, 1.0), (40.0, 0.0)])
@pytest.mark.parametrize("now", [1.0, 5.0])
def test_an_update_is_the_posterior_of_the_mixture(reading, now):
    noise = 0.5
    reading = np.array(reading)
    variances = LAWS.variance[DEVIATION]
    likelihood = [multivariate_normal.pdf(reading, [0, 0], v + noise) for v in variances]
    joint = np.exp(LAWS.log_weight[DEVIATION]) * likelihood
    weight = joint / joint.sum()
    gaussian = multivariate_normal.logpdf(reading, [0, 0], now + noise)

    multiplier = reading[None] / (now + noise)
    spread = np.full((1, 2), 1 / (now + noise))
    update = updated(np.array([DEVIATION]), np.array([now]), multiplier, spread)

    shrinkage = update.variance[0] / (update.variance[0] + noise)
    assert shrinkage == pytest.approx(weight @ (variances / (variances + noise)))
    assert update.mean_variance[0] == pytest.approx(weight @ variances)
    assert update.log_evidence[0] == pytest.approx(np.log(joint.sum()) - gaussian)


def test_uncorrelated_pairs_are_the_eigenvectors():
    generator = np.random.default_rng(0)
    roots = generator.normal(size=(20, 2, 2))
    covariance = roots @ roots.swapaxes(1, 2)
    multiplier = generator.normal(size=(20, 2))
    turned = uncorrelated(multiplier, covariance)
    variance, axes = np.linalg.eigh(covariance)
    np.testing.assert_allclose(turned.variance[:, ::-1], variance, atol=1e-12)
    along_axes = np.einsum("gi,gij->gj", multiplier, axes)
    np.testing.assert_allclose(np.abs(turned.value[:, ::-1]), np.abs(along_axes))
