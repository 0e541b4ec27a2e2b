"""An ordinary moment of a radial grid, from values to snapshot in one compiled call.

A moment is ordinary if the fit converges plainly and no reading stands out. Any other goes on from
the fit that was found, or starts again, as in `snapshot.py`. The results are the same either way.
"""

import math
from typing import NamedTuple

import numpy as np

from ..completion.problem import Progress
from ..estimation.completing import at_the_mean
from ..estimation.fit import Fit
from ..estimation.fitting import plausible_cost, redundancy, with_variance_factor
from ..estimation.gaussian import VAGUE, GaussianModel
from ..estimation.optimality import Optimum, conditions
from ..estimation.options import HANDED_OVER, Options
from ..estimation.repeated import Fixed, Found, Priors, clear, fit, linear_problem
from ..grid.configuration import Readings
from ..grid.equations import Linearised
from ..grid.quantities import ACTIVE
from ..linalg.arrays import Bools, Floats, Ints
from ..linalg.compiling import compiled, subroutine
from ..linalg.sparse import Rows
from ..prior.learning import Prior, Spreads, rated_prior
from .bad_data import AGAINST, EXACT, GIVEN_WAY, Screening, alarm_threshold
from .fit_test import GoodnessOfFit, goodness_of_fit
from .residuals import TELLING
from .snapshot import Screened, Snapshot, estimate_snapshot, snapshot_of


class _Checks(NamedTuple):
    augmented: Bools
    powers: Ints  # the columns of each non-slack injection
    gradient: Floats  # scratch space, and so is the next
    size: Floats
    is_voltage: Bools  # by reading, and so is the next
    direction: Floats  # of the injection whose active power it reads directly, or 0
    threshold: float


@subroutine
def _penalty(prior: Prior, multipliers: Floats, checks: _Checks) -> tuple[float, float, float]:
    """Fills its gradient and the size of that one's terms, and returns Y'Y."""
    clear(checks.gradient)
    clear(checks.size)
    pp = pq = qq = 0.0
    for i in range(len(checks.powers)):
        first, second = multipliers[2 * i], multipliers[2 * i + 1]
        for j in range(2):
            a, b, column = (
                prior.whitening[i, 0, j] * first,
                prior.whitening[i, 1, j] * second,
                checks.powers[i, j],
            )
            checks.gradient[column], checks.size[column] = a + b, abs(a) + abs(b)
        p = first * math.sqrt(prior.variance[2 * i])
        q = second * math.sqrt(prior.variance[2 * i + 1])
        pp, pq, qq = pp + p * p, pq + p * q, qq + q * q
    return pp, pq, qq


@compiled
def _estimate(
    fixed: Fixed, checks: _Checks, priors: Priors, readings: Readings, start: Floats, limits: tuple,
    prior: Prior, found: Found, residuals: Floats, normalized: Floats,
) -> tuple[int, bool, float, float, tuple[float, float, float]]:  # fmt: skip
    """The iterations, or 0; whether the fit is optimal and no reading stands out; the fit's cost,
    rho^2 and Y'Y. Fills the last four.
    """
    telling, solver = True, fixed.solver
    for i in range(len(normalized)):  # a vague voltage would replace no set point
        telling &= readings.variance[i] < VAGUE * VAGUE or not checks.is_voltage[i]
    iterations = fit(fixed, priors, readings, start, limits, prior, found) if telling else 0
    if not iterations:
        return 0, False, 0.0, 0.0, (0.0, 0.0, 0.0)
    pp, pq, qq = _penalty(prior, found.multipliers[len(residuals) :], checks)
    problem = linear_problem(solver, found)
    solved = found.state, found.multipliers, checks.augmented
    ordinary, misfit = conditions(problem, solved, checks.gradient, checks.size, residuals)
    cost, factors = misfit + pp + qq, found.solution[len(found.state) :]
    for f in range(len(factors)):
        own = prior.variance[prior.mean.size + f]
        cost, ordinary = cost + factors[f] * factors[f] / own, ordinary and own <= GIVEN_WAY
    for i in range(len(normalized)):  # as `_looks_ordinary`, where that needs no closer look
        row, value, unit = fixed.setup.first + i, readings.value[i], fixed.setup.cell[i] >> 1
        variance, spread = found.variance[row], found.spread[row]
        own = found.multipliers[row] / math.sqrt(spread) if spread * variance > TELLING else 0.0
        normalized[i], wider = own, prior.variance[2 * unit] if unit >= 0 else 1.0
        ordinary &= abs(own) * math.sqrt(wider if wider > 1 else 1.0) <= checks.threshold
        ordinary &= checks.direction[i] * value <= AGAINST * math.sqrt(variance)
        ordinary &= variance >= EXACT * (1 + value * value)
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
        assert model.sweeps is not None
        self._sweeps, self._fixed = model.sweeps, Fixed.of(model, model.sweeps, readings)
        self._checks = _Checks(
            equations.augmented, equations.injection_columns,
            np.empty(equations.width), np.empty(equations.width),
            equations.is_voltage, np.empty(len(readings.value)), alarm_threshold(readings),
        )  # fmt: skip
        self._plausible, self._too_good = (
            plausible_cost(readings),
            redundancy(equations, readings).least_misfit,
        )
        self._freedom = goodness_of_fit(like.fit).degrees_of_freedom
        self._nothing_bad = np.zeros(len(readings.value), bool)
        self._follow(model, readings)

    def _follow(self, model: GaussianModel, readings: Readings) -> None:
        """Takes on other ratings, or the sizes that these readings give to unrated classes."""
        self._model, ratings, checks = model, model.ratings, self._checks
        first = rated_prior(ratings, model.metered(readings))
        self._priors = Priors(Spreads.of(ratings), bool(ratings.rated.all()), first)
        is_active, unit = model.equations.quantities.kind == ACTIVE, self._fixed.setup.cell >> 1
        checks.direction[:] = np.append(ratings.direction, 0)[unit] * is_active

    def estimate(
        self,
        model: GaussianModel,
        readings: Readings,
        options: Options,
        start: Floats | None,
        bar: Progress,
    ) -> Snapshot:
        """As `estimate_snapshot`."""
        if model is not self._model or not self._priors.all_rated:
            self._follow(model, readings)
        equations, sweeps, first, new = model.equations, self._sweeps, self._priors.first, np.empty
        width, height, functions = equations.width, equations.height, equations.functions
        prior = Prior(
            first.mean, first.basis, new(first.whitening.shape), first.island,
            new(first.class_size.shape), new(len(first.variance)), new(len(first.doubt)),
        )  # fmt: skip
        found = Found(
            new(width), new(len(functions.columns)), new(height), new(height), new(height),
            new(len(equations.set_point_list.kind)), new(width), new(sweeps.width),
            new(sweeps.height + 1), np.zeros(sweeps.height + 1),
        )  # fmt: skip
        residuals, normalized, sweeps.multipliers = new(height), new(len(readings.value)), None
        limits, given = (
            (options.tolerance, options.maximum_iterations),
            new(0) if start is None else start,
        )
        iterations, ordinary, cost, misfit, gram = _estimate(
            self._fixed, self._checks, self._priors, readings, given, limits,
            prior, found, residuals, normalized,
        )  # fmt: skip
        if not (iterations and cost < self._plausible):
            return estimate_snapshot(model, readings, options, start, bar)
        sweeps.multipliers, sweeps.spread = found.multipliers[:-1], found.spread
        jacobian = Rows(functions.indptr, functions.columns, found.slopes)
        best = Fit(
            model, readings, prior, found.variance[equations.set_points],
            found.wide_set_point_variance, found.variance,
            Linearised(found.anchor, jacobian, found.residual, found.value),
            found.state, found.solution[width:], sweeps.multipliers, iterations=iterations,
        )  # fmt: skip
        optimum = Optimum.of(best, residuals, misfit, gram)
        test = GoodnessOfFit.of(cost, self._freedom)
        if not (ordinary and test.passed and optimum.squared_misfit >= self._too_good):
            return snapshot_of(with_variance_factor(best, options.iteration), options, bar)
        screened = Screened(best, Screening(self._nothing_bad, normalized, best, test), test)
        return Snapshot(
            options, readings, best, at_the_mean(best, optimum, options), screened, best
        )
