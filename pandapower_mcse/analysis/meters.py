"""The meters of a fit: which readings belong together, and what the prior expects of them."""

from typing import NamedTuple

import numpy as np
import scipy.special

from ..estimation.fit import Fit
from ..grid.quantities import ACTIVE, CURRENT, REACTIVE
from ..linalg.arrays import Bools, Floats, Ints
from ..prior.learning import expected
from .meter_faults import Meters

_MANY = 5  # loads that feed in


class _MeterPrior(NamedTuple):
    """The fields of `Meters` that begin with `unit`, and `other_sign`."""

    variance: Floats
    mean: Floats
    spread: Floats
    other_sign: Floats


def _in_use(pairs: Ints, variance: Floats) -> Ints:
    """Return the pairs that have a used reading. That reading comes first; an unused one is -1."""
    pairs = np.where(variance[pairs] < np.inf, pairs, -1)
    return np.where(pairs[:, :1] < 0, pairs[:, ::-1], pairs)[pairs.max(axis=1) >= 0]


def _injection_read_by(fit: Fit, readings: Ints) -> Ints:
    """Return the position among the prior's injections; -1 for a reading of anything else."""
    direct = fit.equations.direct
    injection = np.full(len(fit.readings.value), -1)
    if fit.model.terms.prior:
        injection[direct.reading] = direct.cell // 2
    return injection[readings]


def _shows_other_sign(fit: Fit, injection: Ints, value: Floats, variance: Floats) -> Bools:
    ratings = fit.model.ratings
    against = ratings.direction[injection] * value > 3 * np.sqrt(variance)
    # Without ratings, many loads that feed in are more likely generation than reversed meters.
    if not ratings.rated.any() and _MANY <= against.sum() <= len(against) / 4:
        return np.zeros_like(against)
    return against


def _expectation(fit: Fit, pairs: Ints, injection: Ints, stated: Floats) -> _MeterPrior:
    """Return the prior for meters that each read one injection.

    `stated` is the variance of each meter's first value.
    """
    prior = fit.prior
    kind = fit.equations.quantities.kind[pairs]
    # For each of a meter's two readings, the row that picks its P or its Q.
    picks = np.where(pairs[..., None] >= 0, np.eye(2)[kind % 2], 0)
    root = picks @ np.linalg.inv(prior.whitening[injection])
    mean = -(picks @ expected(prior, fit.factors, injection)[..., None])[..., 0]
    distance = np.abs(mean[:, 0]) * prior.whitening[injection, 0, 0]
    tail = np.maximum(scipy.special.ndtr(-distance), 0.01)
    against = _shows_other_sign(fit, injection, fit.readings.value[pairs[:, 0]], stated)
    return _MeterPrior(
        variance=prior.injection_variance[injection] * fit.variance_factor,
        mean=mean,
        spread=root @ root.swapaxes(1, 2),
        other_sign=np.where(against & (kind[:, 0] == ACTIVE), tail, 0),
    )


def meters_of(fit: Fit, pairs: Ints) -> tuple[Ints, Meters]:
    """Return the meters in use among these pairs of readings.

    Also returns their rows in the fit's system, (meters, 4): the two readings', then the two of the
    injection's prior. A row that a meter lacks is -1.
    """
    equations = fit.equations
    variance = np.append(fit.stated_variance()[equations.readings], np.inf)
    pairs = _in_use(pairs, variance)
    present = pairs >= 0
    injection = _injection_read_by(fit, pairs[:, 0])
    is_direct = injection >= 0
    of_prior = _expectation(
        fit, pairs[is_direct], injection[is_direct], variance[pairs[is_direct, 0]]
    )

    def by_meter(of_direct: Floats, blank: float) -> Floats:
        values = np.full((len(pairs), *of_direct.shape[1:]), blank)
        values[is_direct] = of_direct
        return values

    kind = equations.quantities.kind[pairs[:, 0]]
    meters = Meters(
        value=np.append(fit.readings.value, 0)[pairs],
        variance=np.where(present, variance[pairs], 1),
        present=present,
        is_power=kind <= REACTIVE,
        scales=(kind <= REACTIVE) | (kind == CURRENT),
        unit_variance=by_meter(of_prior.variance, np.nan),
        unit_mean=by_meter(of_prior.mean, 0.0),
        unit_spread=by_meter(of_prior.spread, 0.0),
        other_sign=by_meter(of_prior.other_sign, 0.0),
    )
    reading_rows = np.where(present, equations.readings.start + pairs, -1)
    prior_rows = equations.height + 2 * injection[:, None] + np.arange(2)
    return np.hstack((reading_rows, np.where(is_direct[:, None], prior_rows, -1))), meters
