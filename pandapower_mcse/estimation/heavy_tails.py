"""Gives each row of the prior and each set point the variance that the readings call for.

This is expectation propagation on the factors of `prior.tails`. Injections that could each
explain the same surprise all end up wider, and so do their error bars.
"""

from typing import NamedTuple

import numpy as np

from ..grid.newton import Iteration
from ..grid.set_points import REFERENCE_ANGLE
from ..linalg.arrays import Floats, Ints, distinct, side_by_side
from ..linalg.compiling import compiled
from ..prior.tails import DEVIATION, Update, uncorrelated, updated
from .fit import Fit
from .fitting import reconverge

_MOST_UPDATES = 12
_NEGLIGIBLE = 0.1  # of an update's `effect`


class PriorGroups(NamedTuple):
    """The groups of rows that share a random variance: set points, injections and class factors."""

    rows: Ints  # (groups, 2) in the fit's system, filled up with -1
    law: Ints
    unit: Floats  # the variance that the law is in units of

    @classmethod
    def of(cls, fit: Fit, injections: bool) -> "PriorGroups":
        """Return the fit's unsure set points; with `injections`, also the rows of its prior."""
        model = fit.model
        equations = fit.equations
        set_points = model.set_points.unsure(fit.set_point_variance)
        pairs = factors = np.zeros(0, np.int64)
        if injections and model.terms.prior:
            pairs = equations.height + np.arange(0, fit.prior.mean.size, 2)
            factors = equations.height + np.arange(fit.prior.mean.size, model.prior_height)
        first = np.concatenate((equations.set_points.start + set_points, pairs, factors))
        rows = side_by_side(first, np.full(len(first), -1))
        rows[len(set_points) : len(set_points) + len(pairs), 1] = pairs + 1
        of_prior = len(pairs) + len(factors)
        law = np.append(equations.set_point_list.kind[set_points], np.full(of_prior, DEVIATION))
        unit = np.append(model.set_points.unit[set_points], np.full(of_prior, fit.variance_factor))
        return cls(rows, law, unit)

    def take(self, which: Ints) -> "PriorGroups":
        """Return the groups at these positions."""
        return PriorGroups(self.rows[which], self.law[which], self.unit[which])

    def update(self, variance: Floats, multipliers: Floats, covariance: Floats) -> Update:
        """Update each group's variance from the present one,
        its two multipliers and their covariance.
        """
        principal = uncorrelated(multipliers, covariance)
        unit = self.unit[:, None]
        now = variance / self.unit
        return updated(self.law, now, principal.value * np.sqrt(unit), principal.variance * unit)


class _SetPointGroups(NamedTuple):
    """The set points that lie at one site in each island, such as those of its source."""

    rows: Ints  # (islands, set points), filled up with -1
    cell: Ints  # by group, its place in that array when flattened


class _ReweightingPlan(NamedTuple):
    groups: PriorGroups
    sites: _SetPointGroups | None


def _plan(fit: Fit, injections: bool) -> _ReweightingPlan:
    groups = PriorGroups.of(fit, injections)
    if (groups.law >= DEVIATION).any() or (groups.law == REFERENCE_ANGLE).any():
        return _ReweightingPlan(groups, None)
    equations = fit.equations
    rows = groups.rows[:, 0]
    node = equations.set_point_list.node[rows - equations.set_points.start]
    site = equations.grid.site[node]
    sites = distinct(site)
    if len(sites) > len(distinct(equations.grid.island[node])):
        return _ReweightingPlan(groups, None)
    order = site.argsort(kind="stable")
    position = np.empty(len(rows), np.int64)
    position[order] = np.arange(len(rows)) - site[order].searchsorted(site[order])
    by_site = np.full((len(sites), position.max(initial=0) + 1), -1)
    cell = sites.searchsorted(site) * by_site.shape[1] + position
    by_site.flat[cell] = rows
    return _ReweightingPlan(groups, _SetPointGroups(by_site, cell))


def _set_variances(fit: Fit, groups: PriorGroups, of_groups: Floats) -> Floats:
    """Give them to the fit's set points and prior. Return the variances of the equations."""
    equations = fit.equations
    variance = np.append(fit.all_variances(), 0)
    variance[groups.rows] = of_groups[:, None]
    fit.set_point_variance = variance[equations.set_points]
    fit.prior = fit.prior._replace(variance=variance[equations.height : -1] / fit.prior_scale)
    return variance[: equations.height]


class _BySolving:
    """The groups' multipliers and their covariances, which follow new variances by a solve."""

    def __init__(self, fit: Fit, groups: PriorGroups) -> None:
        self._fit = fit
        self._groups = groups

    def update(self, variance: Floats) -> Update:
        """Return the update of the groups, which have these variances."""
        rows = self._groups.rows
        multipliers = np.append(self._fit.multipliers, 0)[rows]
        return self._groups.update(
            variance, multipliers, self._fit.solver.multiplier_covariances(rows)
        )

    def follow(self, before: Floats, variance: Floats) -> None:
        """Move from one set of variances to another."""
        self._fit.solve(self._fit.linear, _set_variances(self._fit, self._groups, variance))

    def step(self, variance: Floats) -> Floats | None:
        """Return no step, since the solve has moved the fit already."""
        return None


@compiled
def _grow(cell: Ints, growth: Floats, multipliers: Floats, covariance: Floats) -> None:
    """Update each site's multipliers and their covariance, as one variance after another grows."""
    _, k = multipliers.shape
    for group in range(len(cell)):
        site = cell[group] // k
        i = cell[group] % k
        m = multipliers[site]
        c = covariance[site]
        share = 1 / (1 + growth[group] * c[i, i])
        for a in range(k):
            if a != i:
                gain = growth[group] * share * c[a, i]
                m[a] -= gain * m[i]
                for b in range(k):
                    c[a, b] -= gain * c[i, b]
        m[i] *= share
        for b in range(k):
            c[i, b] *= share


class _AtOneSite:
    """Reweights set points without a solve, from the joint covariance of one site's multipliers."""

    def __init__(self, fit: Fit, groups: PriorGroups, sites: _SetPointGroups) -> None:
        self._fit = fit
        self._groups = groups
        self._cell = sites.cell
        self._multipliers = np.where(sites.rows >= 0, fit.multipliers[sites.rows], 0)
        self._covariance = fit.solver.multiplier_covariances(sites.rows)

    def update(self, variance: Floats) -> Update:
        """Return the update of the groups, which have these variances."""
        multipliers = np.zeros((len(variance), 2))
        multipliers[:, 0] = self._multipliers.take(self._cell)
        covariance = np.zeros((len(variance), 2, 2))
        covariance[:, 0, 0] = self._covariance.diagonal(0, 1, 2).take(self._cell)
        return self._groups.update(variance, multipliers, covariance)

    def follow(self, before: Floats, variance: Floats) -> None:
        """Move from one set of variances to another."""
        _grow(self._cell, variance - before, self._multipliers, self._covariance)

    def step(self, variance: Floats) -> Floats | None:
        """Return the step of the state that the new variances still call for.

        More variance acts like a shift of the target.
        """
        rows = self._groups.rows[:, 0]
        change = np.zeros(len(self._fit.multipliers))
        change[rows] = (self._fit.variance[rows] - variance) * self._multipliers.take(self._cell)
        return self._fit.response(change)


def log_evidence_of_tails(fit: Fit) -> float:
    """Return the log evidence that the heavy tails add to that of their Gaussian approximations."""
    if fit.failure:
        return 0.0
    groups = PriorGroups.of(fit, injections=True)
    update = _BySolving(fit, groups).update(fit.all_variances()[groups.rows[:, 0]])
    return float(update.log_evidence.sum())


def _widen_error_bars(fit: Fit, groups: PriorGroups, update: Update, injections: bool) -> None:
    """Give the error bars each variance factor's posterior mean,
    which is more than the fit uses.
    """
    is_set_point = groups.law < DEVIATION
    set_points = groups.rows[is_set_point, 0] - fit.equations.set_points.start
    fit.wide_set_point_variance = fit.wide_set_point_variance.copy()
    fit.wide_set_point_variance[set_points] = (update.mean_variance * groups.unit)[is_set_point]
    if injections and fit.model.terms.prior:
        prior = fit.prior
        mean_variance = update.mean_variance[len(set_points) : len(set_points) + len(prior.mean)]
        inflation = np.maximum(prior.inflation, mean_variance / prior.injection_variance)
        fit.prior = prior._replace(inflation=inflation)


def reweighted(fit: Fit, limits: Iteration, injections: bool) -> Fit:
    """Return the fit with its set points reweighted, and with `injections` the prior's rows too.

    It is the same fit if there are no such rows.
    """
    unsure = fit.model.set_points.unsure(fit.set_point_variance)
    if fit.failure or not (len(unsure) or (injections and fit.model.terms.prior)):
        return fit
    groups, sites = _plan(fit, injections)
    if not len(groups.law):
        return fit
    new = fit.copy()
    evidence = _BySolving(new, groups) if sites is None else _AtOneSite(new, groups, sites)
    variance = fit.all_variances()[groups.rows[:, 0]]
    share = 1.0 if len(variance) == 1 else 0.5  # of a step, since rivals all move at once
    rounds = 0
    while True:
        update = evidence.update(variance)
        if not (update.effect.max() > _NEGLIGIBLE and rounds < _MOST_UPDATES):
            break
        before = variance
        variance = before * (update.variance * groups.unit / before) ** share
        evidence.follow(before, variance)
        rounds += 1
    _widen_error_bars(new, groups, update, injections)
    if rounds:
        step = evidence.step(variance)
        _set_variances(new, groups, variance)
        reconverge(new, limits, step)
    return new
