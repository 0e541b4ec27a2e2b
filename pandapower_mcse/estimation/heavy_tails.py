"""Gives each row of the prior and each set point the variance that the readings call for.

This is expectation propagation on the factors of `prior.tails`. Injections that could each
explain the same surprise all end up wider, and so do their error bars.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..grid.newton import Iteration
from ..grid.set_points import SOURCE
from ..linalg.arrays import Floats, Ints
from ..prior.tails import DEVIATION, Update, uncorrelated, updated
from .fit import Fit
from .fitting import reconverge
from .gaussian import GaussianModel

MOST_UPDATES = 12
NEGLIGIBLE = 0.1  # standard deviations that an update moves a row by, or the log of its spread


def unsure_set_points(model: GaussianModel, variance: Floats) -> Ints:
    least = 1e-12 * (model.equations.held.kind == SOURCE)
    return ((variance > least) & (variance < np.inf) & model.assumptions.prior).nonzero()[0]


class PriorGroups(NamedTuple):
    """Rows that share a random variance: set points, then injections, then class factors."""

    rows: Ints  # (groups, 2) in the fit's system, filled up with -1
    law: Ints
    unit: Floats  # the variance that the law is in units of

    @classmethod
    def of(cls, fit: Fit, injections: bool) -> "PriorGroups":
        model, equations = fit.model, fit.equations
        held = unsure_set_points(model, fit.set_points)
        count = len(fit.prior.mean) * (injections := injections and model.assumptions.prior)
        factors = np.arange(2 * count, model.prior_height * injections)
        first = np.concatenate(
            (
                held + equations.set_points.start,
                equations.height + np.append(2 * np.arange(count), factors),
            )
        )
        rows = np.stack((first, np.full(len(first), -1)), axis=1)
        rows[len(held) : len(held) + count, 1] = first[len(held) : len(held) + count] + 1
        rest = np.ones(count + len(factors), np.int64)
        law = np.append(equations.held.kind[held], DEVIATION * rest)
        return cls(rows, law, np.append(model.set_point_unit[held], fit.variance_factor * rest))

    def update(
        self, variance: Floats, multipliers: Floats, covariance: Floats
    ) -> tuple[Update, Floats]:
        """From the system's row variances, and by group the multipliers and their covariance.

        Also how much each update matters.
        """
        multiplier, spread, _ = uncorrelated(multipliers, covariance)
        multiplier, spread = multiplier * np.sqrt(self.unit)[:, None], spread * self.unit[:, None]
        now = variance[self.rows[:, 0]] / self.unit
        new = updated(self.law, now, multiplier, spread)
        change = (new.variance - now)[:, None]
        ratio = np.maximum(1 + change * np.maximum(spread, 0), 1e-12)
        moved = np.abs(multiplier * change / ratio) * np.sqrt(
            np.maximum(spread, 0) * np.maximum(ratio, 1)
        )
        return new, np.maximum(moved, np.abs(np.log(ratio)) / 4).max(axis=1)


def reweighted(fit: Fit, limits: Iteration, injections: bool) -> Fit:
    """The set points, and with `injections` the prior's rows too. The same fit if none matters."""
    if not injections and not len(unsure_set_points(fit.model, fit.set_points)):
        return fit
    if fit.failure or not len((groups := PriorGroups.of(fit, injections)).law):
        return fit
    equations, new, rounds = fit.equations, replace(fit), 0
    held, used = groups.law < DEVIATION, groups.rows >= 0
    at = groups.rows[held, 0] - equations.set_points.start
    while True:
        variance, multipliers = new.all_variances(), np.append(new.all_multipliers(), 0)
        covariance = new.multiplier_covariances(groups.rows)
        update, effect = groups.update(variance, multipliers[groups.rows], covariance)
        if not (effect.max() > NEGLIGIBLE and rounds < MOST_UPDATES):
            break
        # Half a step at a time, since rivals all move at once.
        share = 1.0 if len(effect) == 1 else 0.5
        wanted = (update.variance * groups.unit)[:, None].repeat(2, axis=1)[used]
        variance[groups.rows[used]] *= (wanted / variance[groups.rows[used]]) ** share
        of_prior = variance[equations.height :] / new.prior_scale
        new.set_points, new.prior = (
            variance[equations.set_points],
            new.prior._replace(variance=of_prior),
        )
        new.solve(new.linear, variance[: equations.height])
        rounds += 1
    new.wide_set_points = new.wide_set_points.copy()
    new.wide_set_points[at] = (update.mean_variance * groups.unit)[held]
    if injections and fit.model.assumptions.prior:
        own = slice(len(at), len(at) + len(fit.prior.mean))
        now = new.prior.variance[: fit.prior.mean.size : 2]
        new.prior = new.prior._replace(
            doubt=np.maximum(new.prior.doubt, update.mean_variance[own] / now)
        )
    if rounds:
        reconverge(new, limits)
    return fit if new.failure else new
