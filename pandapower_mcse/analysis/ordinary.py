"""An ordinary moment of a radial grid, from values to snapshot in one compiled call.

A moment is ordinary if the fit converges plainly and no reading stands out. Any other goes on from
the fit that was found, or starts again, as in `snapshot.py`. The results are the same either way.
"""

import math

import numpy as np

from ..completion.problem import Progress
from ..estimation.completing import at_the_mean
from ..estimation.fitting import plausible_cost, too_good, with_variance_factor
from ..estimation.gaussian import VAGUE, Fit, GaussianModel
from ..estimation.optimality import Optimum, conditions
from ..estimation.options import HANDED_OVER, Options
from ..estimation.repeated import Found, clear, fit, fixed_arrays
from ..grid.configuration import Readings
from ..grid.equations import Linearised
from ..grid.quantities import ACTIVE
from ..linalg.arrays import Floats, Ints
from ..linalg.compiling import compiled, subroutine
from ..linalg.sparse import Rows
from ..prior.learning import Prior, Spreads, rated_prior
from .bad_data import GIVEN_WAY, GoodnessOfFit, Screening, alarm_threshold, goodness_of_fit
from .snapshot import Screened, Snapshot, estimate_snapshot, snapshot_of


@subroutine
def _penalty(
    prior: Prior, multipliers: Floats, columns: Ints, gradient: Floats, size: Floats
) -> tuple[float, float, float]:
    """Fills its gradient and the size of that one's terms, and returns Y'Y."""
    clear(gradient)
    clear(size)
    pp = pq = qq = 0.0
    for i in range(len(columns)):
        first, second = multipliers[2 * i], multipliers[2 * i + 1]
        for j in range(2):
            a, b = prior.whitening[i, 0, j] * first, prior.whitening[i, 1, j] * second
            gradient[columns[i, j]], size[columns[i, j]] = a + b, abs(a) + abs(b)
        p, q = (
            first * math.sqrt(prior.variance[2 * i]),
            second * math.sqrt(prior.variance[2 * i + 1]),
        )
        pp, pq, qq = pp + p * p, pq + p * q, qq + q * q
    return pp, pq, qq


@compiled
def _estimate(
    fixed: tuple, tests: tuple, priors: tuple, readings: Readings, start: Floats, limits: tuple,
    found: Found, residuals: Floats, normalized: Floats,
) -> tuple[int, bool, float, float, tuple[float, float, float]]:  # fmt: skip
    """The iterations, or 0; whether the fit is optimal and no reading stands out; the fit's cost,
    rho^2 and Y'Y. Fills `found`, the last of the priors, and the last two.
    """
    (augmented, powers, gradient, size, is_voltage, unit, threshold), direction = tests
    _, ((_, _, indptr, columns, _, _, _, _), _), (first, _, _, _, _, _, _, _, _, _), _, _ = fixed
    (_, _, _, prior), telling = priors, True
    for i in range(len(normalized)):  # a vague voltage would replace no set point
        telling &= readings.variance[i] < VAGUE * VAGUE or not is_voltage[i]
    iterations = fit(fixed, priors, readings, start, limits, found) if telling else 0
    if not iterations:
        return 0, False, 0.0, 0.0, (0.0, 0.0, 0.0)
    pp, pq, qq = _penalty(prior, found.multipliers[len(residuals) :], powers, gradient, size)
    problem = indptr, columns, found.slopes, found.residual, found.variance, found.anchor
    ordinary, misfit = conditions(
        problem, (found.state, found.multipliers, augmented), gradient, size, residuals
    )
    cost, factors = misfit + pp + qq, found.solution[len(found.state) :]
    for f in range(len(factors)):
        own = prior.variance[prior.mean.size + f]
        cost, ordinary = cost + factors[f] * factors[f] / own, ordinary and own <= GIVEN_WAY
    for i in range(len(normalized)):
        value, variance, spread = (
            readings.value[i],
            found.variance[first + i],
            found.spread[first + i],
        )
        normalized[i] = (
            found.multipliers[first + i] / math.sqrt(spread) if spread * variance > 1e-10 else 0.0
        )
        wider = (
            prior.variance[2 * unit[i]] if unit[i] >= 0 and prior.variance[2 * unit[i]] > 1 else 1.0
        )
        ordinary &= abs(normalized[i]) * math.sqrt(wider) <= threshold
        ordinary &= direction[i] * value <= 3 * math.sqrt(variance)
        ordinary &= variance >= 1e-14 * (1 + value * value)
    return iterations, ordinary, cost, misfit, (pp, pq, qq)


def has_ordinary_moments(like: Snapshot) -> bool:
    """Whether others with this one's sensors and options may be."""
    options, model, variance = like.options, like.fit.model, like.readings.variance
    return (
        options.is_calibrated
        and options.refine
        and not (options.d or options.n_d or options.algorithm in HANDED_OVER or like.fit.failure)
        and model.sweeps is not None
        and not len(model.configuration.reactive_limits.injection)
        and bool((variance < np.where(model.equations.is_voltage, VAGUE**2, np.inf)).all())
        and like.fit.readings is like.readings
    )


class OrdinaryMoments:
    """Of the sensors and the grid of one snapshot."""

    def __init__(self, like: Snapshot) -> None:
        model, readings, equations = like.fit.model, like.readings, like.fit.equations
        self._fixed, self._model = fixed_arrays(model, readings), model
        self._sweeps = model.sweeps
        self._unit = np.full(len(readings.value), -1)
        self._unit[equations.direct] = equations.direct_cell // 2
        self._tests = (
            equations.augmented, equations.injection_columns, *np.empty((2, equations.width)),
            equations.is_voltage, self._unit, alarm_threshold(readings),
        )  # fmt: skip
        self._plausible, self._too_good = plausible_cost(readings), too_good(equations, readings)[1]
        self._freedom = goodness_of_fit(like.fit).degrees_of_freedom
        self._nothing_bad = np.zeros(len(readings.value), bool)
        self._follow(model, readings)

    def _follow(self, model: GaussianModel, readings: Readings) -> None:
        """Takes on other ratings, or the sizes that these readings give to unrated classes."""
        equations, ratings, self._model = model.equations, model.ratings, model
        self._rated, self._spreads = bool(ratings.rated.all()), Spreads.of(ratings)
        self._first = rated_prior(ratings, model.metered(readings))
        is_active = equations.quantities.kind == ACTIVE
        self._direction = np.append(ratings.direction, 0)[self._unit] * is_active

    def estimate(
        self,
        model: GaussianModel,
        readings: Readings,
        options: Options,
        start: Floats | None,
        bar: Progress,
    ) -> Snapshot:
        """As `estimate_snapshot`."""
        if model is not self._model or not self._rated:
            self._follow(model, readings)
        equations, sweeps, first, new = model.equations, self._sweeps, self._first, np.empty
        assert sweeps is not None
        width, height, functions = equations.width, equations.height, equations.functions
        prior = Prior(
            first.mean, first.basis, new(first.whitening.shape), first.island,
            new(first.class_size.shape), new(len(first.variance)), new(len(first.doubt)),
        )  # fmt: skip
        found = Found(
            new(width), new(len(functions.columns)), new(height), new(height), new(height),
            new(len(equations.held.kind)), new(width), new(sweeps.width), new(sweeps.height + 1),
            np.zeros(sweeps.height + 1),
        )  # fmt: skip
        residuals, normalized, sweeps.multipliers = new(height), new(len(readings.value)), None
        iterations, ordinary, cost, misfit, gram = _estimate(
            self._fixed, (self._tests, self._direction), (self._spreads, self._rated, first, prior), readings,
            new(0) if start is None else start, (options.tolerance, options.maximum_iterations),
            found, residuals, normalized,
        )  # fmt: skip
        if not (iterations and cost < self._plausible):
            return estimate_snapshot(model, readings, options, start, bar)
        sweeps.multipliers, sweeps.spread = found.multipliers[:-1], found.spread
        jacobian = Rows(functions.indptr, functions.columns, found.slopes)
        best = Fit(
            model, readings, prior, found.variance[equations.set_points], found.wide_set_points,
            found.variance, Linearised(found.anchor, jacobian, found.residual, found.value),
            found.state, found.solution[width:], sweeps.multipliers, iterations=iterations,
        )  # fmt: skip
        optimum, test = (
            Optimum.of(best, residuals, misfit, gram),
            GoodnessOfFit.of(cost, self._freedom),
        )
        if not (ordinary and test.passed and optimum.squared_misfit >= self._too_good):
            return snapshot_of(with_variance_factor(best, options.iteration), options, bar)
        screened = Screened(best, Screening(self._nothing_bad, normalized, best, test), test)
        return Snapshot(
            options, readings, best, at_the_mean(best, optimum, options), screened, best
        )
