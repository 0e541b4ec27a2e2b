"""Gives each row of the prior and each set point the variance that the readings call for.

This is expectation propagation on the factors of `prior.tails`. Injections that could each
explain the same surprise all end up wider, and so do their error bars.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..grid.newton import Iteration
from ..grid.set_points import SOURCE
from ..linalg.arrays import Floats, Ints, side_by_side
from ..prior.tails import DEVIATION, Update, uncorrelated, updated
from .fit import Fit
from .fitting import reconverge
from .gaussian import EXACT_SET_POINT, GaussianModel

MOST_UPDATES = 12
NEGLIGIBLE = 0.1  # standard deviations that an update moves a row by, or the log of its spread


def unsure_set_points(model: GaussianModel, variance: Floats) -> Ints:
    """The positions of the set points that are used and not exact, and so have heavy tails."""
    exact = np.where(model.equations.set_point_list.kind == SOURCE, EXACT_SET_POINT, 0)
    return ((variance > exact) & (variance < np.inf) & model.assumptions.prior).nonzero()[0]


class PriorGroups(NamedTuple):
    """Rows that share a random variance: set points, then injections, then class factors."""

    rows: Ints  # (groups, 2) in the fit's system, filled up with -1
    law: Ints
    unit: Floats  # the variance that the law is in units of

    @classmethod
    def of(cls, fit: Fit, injections: bool) -> "PriorGroups":
        """The fit's unsure set points; with `injections`, also the rows of its prior."""
        model = fit.model
        equations = fit.equations
        set_points = unsure_set_points(model, fit.set_point_variance)
        pairs = factors = np.zeros(0, np.int64)
        if injections and model.assumptions.prior:
            pairs = equations.height + np.arange(0, fit.prior.mean.size, 2)
            factors = equations.height + np.arange(fit.prior.mean.size, model.prior_height)
        first = np.concatenate((equations.set_points.start + set_points, pairs, factors))
        rows = side_by_side(first, np.full(len(first), -1))
        rows[len(set_points) : len(set_points) + len(pairs), 1] = pairs + 1
        of_prior = len(pairs) + len(factors)
        law = np.append(equations.set_point_list.kind[set_points], np.full(of_prior, DEVIATION))
        unit = np.append(model.set_point_unit[set_points], np.full(of_prior, fit.variance_factor))
        return cls(rows, law, unit)

    def take(self, which: Ints) -> "PriorGroups":
        """Those at these positions."""
        return PriorGroups(self.rows[which], self.law[which], self.unit[which])

    def update(
        self, variance: Floats, multipliers: Floats, covariance: Floats
    ) -> tuple[Update, Floats]:
        """Each group's new variance, and how much that change matters, as for `NEGLIGIBLE`.

        `variance` is by row of the system. The multipliers and their covariance are by group.
        """
        principal = uncorrelated(multipliers, covariance)
        multiplier = principal.value * np.sqrt(self.unit)[:, None]
        spread = principal.variance * self.unit[:, None]
        now = variance[self.rows[:, 0]] / self.unit
        update = updated(self.law, now, multiplier, spread)
        change = (update.variance - now)[:, None]
        spread = np.maximum(spread, 0)
        ratio = np.maximum(1 + change * spread, 1e-12)
        moved = np.abs(multiplier * change / ratio) * np.sqrt(spread * np.maximum(ratio, 1))
        return update, np.maximum(moved, np.abs(np.log(ratio)) / 4).max(axis=1)


def _move_towards(fit: Fit, groups: PriorGroups, update: Update) -> None:
    """Solves the fit again, with variances that are nearer to the update's."""
    equations = fit.equations
    variance = fit.all_variances()
    is_row = groups.rows >= 0
    rows = groups.rows[is_row]
    wanted = (update.variance * groups.unit)[:, None].repeat(2, axis=1)[is_row]
    # Half a step at a time, since rivals all move at once.
    share = 1.0 if len(groups.law) == 1 else 0.5
    variance[rows] *= (wanted / variance[rows]) ** share
    fit.set_point_variance = variance[equations.set_points]
    fit.prior = fit.prior._replace(variance=variance[equations.height :] / fit.prior_scale)
    fit.solve(fit.linear, variance[: equations.height])


def _widen_error_bars(fit: Fit, groups: PriorGroups, update: Update, injections: bool) -> None:
    """Error bars need each factor's posterior mean, which is more than the estimate uses."""
    is_set_point = groups.law < DEVIATION
    set_points = groups.rows[is_set_point, 0] - fit.equations.set_points.start
    fit.wide_set_point_variance = fit.wide_set_point_variance.copy()
    fit.wide_set_point_variance[set_points] = (update.mean_variance * groups.unit)[is_set_point]
    if injections and fit.model.assumptions.prior:
        prior = fit.prior
        mean_variance = update.mean_variance[len(set_points) : len(set_points) + len(prior.mean)]
        doubt = np.maximum(prior.doubt, mean_variance / prior.injection_variance)
        fit.prior = prior._replace(doubt=doubt)


def reweighted(fit: Fit, limits: Iteration, injections: bool) -> Fit:
    """The fit with its set points reweighted, and with `injections` the prior's rows too.

    It is the same fit if there are no such rows, or if the new one fails.
    """
    if fit.failure or not (injections or len(unsure_set_points(fit.model, fit.set_point_variance))):
        return fit
    groups = PriorGroups.of(fit, injections)
    if not len(groups.law):
        return fit
    new = replace(fit)
    rounds = 0
    while True:
        multipliers = np.append(new.all_multipliers(), 0)[groups.rows]
        covariance = new.multiplier_covariances(groups.rows)
        update, effect = groups.update(new.all_variances(), multipliers, covariance)
        if not (effect.max() > NEGLIGIBLE and rounds < MOST_UPDATES):
            break
        _move_towards(new, groups, update)
        rounds += 1
    _widen_error_bars(new, groups, update, injections)
    if rounds:
        reconverge(new, limits)
    return fit if new.failure else new
