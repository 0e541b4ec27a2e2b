"""The random and the systematic error of each row of a fit's system."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..analysis.bad_data import GIVEN_WAY
from ..assumptions.customers import (
    DEVIATION_SHARES,
    OPEN_Q_SPREAD,
    SPREAD_WEIGHT,
    UNMETERED_ELSEWHERE,
)
from ..assumptions.sources import SET_POINT_PERSISTENT, SOURCE_SPREAD_IN_CHECKS
from ..estimation.fit import Fit
from ..linalg.arrays import Floats
from ..prior.learning import whitened_readings
from .averaging import Means

# The moments share a customer's persistent deviation, and its drift after one time constant.
_OF_CUSTOMERS = DEVIATION_SHARES[0] + DEVIATION_SHARES[1] / np.e
_RANDOM_RATIOS = 1e-3  # of their variance: next to nothing differs between the means of many steps


def _of_other_phases(fit: Fit) -> Floats:
    """Return by injection the variance that an unmetered house adds,
    since it may be on any phase.
    """
    injections = fit.equations.injections
    variance = np.zeros(len(injections.non_slack))
    if injections.triples is None:
        return variance
    by_phase = injections.triples.injection[~injections.triples.is_even]
    is_unmetered = fit.model.metered(fit.readings).variance[:, 0] == np.inf
    unmetered = by_phase[is_unmetered[by_phase].all(axis=1)]
    weight = fit.prior.whitening[unmetered, 0, 0]
    squares = fit.expected_injections()[unmetered, 0] ** 2 + weight**-2
    variance[unmetered] = UNMETERED_ELSEWHERE * squares.sum(axis=1, keepdims=True) * weight**2
    return variance


def sceptical_variances(fit: Fit) -> Floats:
    """Return variances for the rows of a fit's system with which no flaw is explained
    away for free.
    """
    equations = fit.equations
    variance = fit.wide_variance()
    variance[equations.quadratures] = np.inf
    if not fit.model.terms.exact_slack:
        variance[equations.slack_rows] = SOURCE_SPREAD_IN_CHECKS**2
    prior = fit.prior
    of_injections = (prior.injection_variance * prior.inflation + _of_other_phases(fit)).repeat(2)
    return np.concatenate((variance, of_injections, np.minimum(prior.factor_variance, GIVEN_WAY)))


def _persistent_share_of_customers(fits: list[Fit]) -> Floats:
    """Return the persistent share of the customers' deviations, from the metered customers."""
    if len(fits) == 1:
        return np.full(2, _OF_CUSTOMERS)
    shown = [
        whitened_readings(fit.prior, fit.model.metered(fit.readings), fit.factors) for fit in fits
    ]
    is_precise = np.all([deviations.variance < 1 for deviations in shown], axis=0)
    z = np.clip([deviations.value for deviations in shown], -3, 3) * is_precise
    squares = np.sum(z**2, axis=(0, 1))
    products = (np.sum(z.sum(axis=0) ** 2, axis=0) - squares) / (len(fits) - 1)
    weight = SPREAD_WEIGHT * len(fits)
    return np.clip((products + weight * _OF_CUSTOMERS) / (squares + weight), 0.05, 0.9)


class RowErrors(NamedTuple):
    """The random and systematic error of each row. Arrays are (moments, rows), unless noted."""

    random: Floats  # a variance
    weight: Floats  # of the row's systematic variable
    systematic: Floats  # by row alone: that variable's variance; 0 where there is none
    stated: Floats  # (moments, readings): the variances that a `ModelErrorLevel` is in units of


def _of_unlisted(fit: Fit, unlisted: Mapping[int, float]) -> Floats:
    """Return the unlisted units' variance by row of the prior. They need not follow their class."""
    injections = fit.equations.injections
    size = np.zeros(len(injections.non_slack))
    for bus, mva in unlisted.items():
        size[injections.bus[injections.non_slack] == bus] = mva / fit.equations.grid.phases
    spread = size[:, None] * (1, OPEN_Q_SPREAD)
    return ((spread * fit.prior.whitening.diagonal(0, 1, 2)) ** 2).ravel()


def row_errors(fits: list[Fit], means: Means, unlisted: Mapping[int, float]) -> RowErrors:
    """Return the errors of the pooled rows.

    `means` are by reading, in the model's units, and `unlisted` has the MVA of new units by bus.
    """
    equations = fits[0].equations
    customers = slice(equations.height, equations.height + fits[0].prior.mean.size)
    variance = np.array([sceptical_variances(fit) for fit in fits])
    variance[:, customers] += [_of_unlisted(fit, unlisted) for fit in fits]
    is_soft = (variance > 0) & (variance < np.inf)
    share = np.zeros(variance.shape[1])
    share[equations.set_points] = SET_POINT_PERSISTENT
    share[customers].reshape(-1, 2)[:] = _persistent_share_of_customers(fits)
    random = (1 - share) * variance
    weight = np.sqrt(np.where(is_soft, variance, 0))
    random[:, equations.readings] = np.maximum(means.random, equations.least_variance)
    weight[:, equations.readings] = means.gain
    share[equations.readings] = means.systematic
    of_ratios = equations.grid.model_errors.parameters.spread**2
    random[:, equations.model_errors] = _RANDOM_RATIOS * of_ratios
    weight[:, equations.model_errors] = 1
    share[equations.model_errors] = of_ratios
    return RowErrors(random, weight, np.where(is_soft.any(axis=0), share, 0), means.stated)
