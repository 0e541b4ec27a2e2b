"""How much margin a risk takes, where the customers are real households."""

from dataclasses import replace

import numpy as np
import scipy.special

from ..analysis.uncertainty import BAND
from ..assumptions.customers import APPLIANCE_MW, LIMIT_TAILS
from ..estimation.fit import Fit
from ..linalg.arrays import Floats

# Student's t is scaled to have the 95 % band that the error bars state.
_SCALE = scipy.special.ndtri(0.975) / scipy.special.stdtrit(LIMIT_TAILS, 0.975)
_FAR = 3.0  # Gaussian deviations beyond the nearest limits, from which one adds no risk
_MOST_LIMITS = 1500
_LEAST_DRAWS = 4000
_EXPECTED_BREAKS = 40  # among the draws


def deviations(tail: float) -> float:
    """The standard deviations beyond which one side of one error has this probability."""
    return float(-_SCALE * scipy.special.stdtrit(LIMIT_TAILS, tail))


def _highest_mean(fit: Fit) -> Floats:
    """By injection, the size that its expected P may have, as far as the class factors are unsure.

    Limits break where the few metered houses happen to draw little. Their level would then give
    the others too small a spread as well.
    """
    loadings = fit.prior.basis[:, 0]
    covariance = fit.solver.factor_covariance()[fit.prior.island]
    variance = np.einsum("if,ifg,ig->i", loadings, covariance, loadings)
    return np.abs(fit.expected_injections()[:, 0]) + BAND * np.sqrt(np.maximum(variance, 0))


def household_growth(fit: Fit) -> Floats:
    """By injection, the factor that makes the variance of its P at least a household's.

    A rating's spread suits a load of many customers. One that a few appliances make up has the
    variance of its mean times their size. A learned prior knows each customer's own.
    """
    prior = fit.prior
    ratings = fit.model.ratings
    if ratings.learned is not None:
        return np.ones(len(prior.doubt))
    stated = fit.widening * prior.injection_variance * prior.doubt / prior.whitening[:, 0, 0] ** 2
    least = APPLIANCE_MW * _highest_mean(fit) * (ratings.direction < 0)
    return np.maximum(least / stated, 1)


def with_household_spreads(fit: Fit) -> Fit:
    """The fit whose error bars have that growth."""
    return replace(fit, prior=fit.prior._replace(doubt=fit.prior.doubt * household_growth(fit)))


def _as_gaussian(distance: Floats) -> Floats:
    """The deviations of a Gaussian that have the same probability."""
    return -scipy.special.ndtri(scipy.special.stdtr(LIMIT_TAILS, -distance / _SCALE).clip(1e-30))


def joint_deviations(risk: float, root: Floats, distance: Floats, present: float) -> float:
    """The margin at which all limits together have this risk.

    The limits are so many deviations away, now that the margin is `present`. Those that bind move
    with the margin, and the others keep their lead. `root` has each one's error as unit rows.
    Errors along a feeder move together, so the sum of the single risks would waste room.
    """
    lead = np.maximum(_as_gaussian(distance) - _as_gaussian(np.array(present)), 0)
    near = np.argsort(lead)[: min(np.count_nonzero(lead < _FAR), _MOST_LIMITS)]
    if not len(near):
        return present
    count = max(_LEAST_DRAWS, int(_EXPECTED_BREAKS / risk))
    draws = np.random.default_rng(0).standard_normal((root.shape[1], count // 2), np.float32)
    errors = root[near] @ draws
    worst = [np.max(sign * errors - lead[near, None], axis=0) for sign in (1, -1)]
    gaussian = max(np.quantile(worst, 1 - risk), scipy.special.ndtri(1 - risk))
    return deviations(float(scipy.special.ndtr(-gaussian)))
