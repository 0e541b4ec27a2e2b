"""Lets wrong meters and unusual injections compete for each conflict, on the linearised fit.

Each verdict is a low-rank update of all Lagrange multipliers and of their covariances.
"""

import copy
from typing import NamedTuple

import numpy as np
import scipy.special

from ..estimation.fit import Alternative, Fit
from ..estimation.heavy_tails import PriorGroups
from ..grid.quantities import ACTIVE, CURRENT, REACTIVE
from ..linalg.arrays import Bools, Floats, Ints
from ..prior.learning import expected
from ..prior.tails import Update, uncorrelated
from .meter_faults import Meters, log_odds

_CLOSE = 0.1  # the probability from which an explanation is named and widens the error bars
_CORROBORATED = 2.0  # standard deviations
_SAME = 0.003  # of a multiplier's standard deviation, and of its variance
_MANY = 5
_ABSURD = 1e4  # times an injection's usual variance
_MOST_UPDATES = 200
_MOST_CANDIDATES = 60  # that are weighed at a time
SOURCE_RANGE = 0.05  # p.u.; of two voltages that disagree, the one nearer the set point is likelier


class Doubt(NamedTuple):
    """An explanation that lost narrowly."""

    readings: Ints  # that would be wrong
    alternative: Alternative


def meters_of(fit: Fit, pairs: Ints) -> tuple[Ints, Meters]:
    """Those of these meters that are in use, and their rows: the readings', the injection's."""
    equations, prior, ratings = fit.equations, fit.prior, fit.model.ratings
    variance = np.append(fit.stated_variance()[equations.readings], np.inf)
    pairs = np.where(variance[pairs] < np.inf, pairs, -1)
    pairs = np.where(pairs[:, :1] < 0, pairs[:, ::-1], pairs)[pairs.max(axis=1) >= 0]
    present, kind = pairs >= 0, equations.quantities.kind[pairs[:, 0]]
    value = np.append(fit.readings.value, 0)[pairs]
    unit = np.full(len(variance), -1)
    if fit.model.assumptions.prior:
        unit[equations.direct] = equations.direct_cell // 2
    unit, other_sign = unit[pairs[:, 0]], np.zeros(len(pairs))
    direct = np.flatnonzero(unit >= 0)
    own, now = unit[direct], np.full(len(pairs), np.nan)
    now[direct] = prior.variance[2 * own] * fit.variance_factor
    against = ratings.direction[own] * value[direct, 0] > 3 * np.sqrt(variance[pairs[direct, 0]])
    # Without ratings, many loads that feed in are more likely generation than reversed meters.
    against &= ratings.rated.any() or not _MANY <= against.sum() <= len(against) / 4
    mean, spread = np.zeros(value.shape), np.zeros((len(value), 2, 2))
    picks = np.eye(2)[equations.quantities.kind[pairs[direct]] % 2] * present[direct, :, None]
    root = picks @ np.linalg.inv(prior.whitening[own])
    mean[direct] = -(picks @ expected(prior, fit.factors)[own, :, None])[..., 0]
    spread[direct] = root @ root.swapaxes(1, 2)
    distance = np.abs(mean[direct, 0]) * prior.whitening[own, 0, 0]
    tail = np.maximum(scipy.special.ndtr(-distance), 0.01)
    other_sign[direct] = tail * against * (kind[direct] == ACTIVE)
    of_unit = np.where(unit[:, None] >= 0, equations.height + 2 * unit[:, None] + np.arange(2), -1)
    rows = np.hstack((np.where(present, equations.readings.start + pairs, -1), of_unit))
    powers, stated = kind <= REACTIVE, np.where(present, variance[pairs], 1)
    return rows, Meters(
        value, stated, present, powers, powers | (kind == CURRENT), now, mean, spread, other_sign
    )


def _against_other_readings(multipliers: Floats, covariance: Floats) -> Floats:
    """The largest normalised residual of meters on injections, were those without a prior."""
    own, spread, axes = uncorrelated(multipliers[:, 2:], covariance[:, 2:, 2:])
    cross = covariance[:, :2, 2:] @ axes
    gain = cross / np.maximum(spread, 1e-100)[:, None]
    before = covariance.diagonal(axis1=1, axis2=2)[:, :2]
    left = np.maximum(before - np.sum(gain * cross, axis=2), 1e-9 * np.abs(before) + 1e-100)
    return (np.abs(multipliers[:, :2] - np.sum(gain * own[:, None], axis=2)) / np.sqrt(left)).max(
        axis=1
    )


def are_merely_unusual(fit: Fit, readings: Ints) -> bool:
    """Whether these meters on injections, which surprise the prior, will clearly be no suspects.

    A large grid always has some, and this spares it the suspects' own factorisation.
    """
    pairs = fit.equations.meters
    rows, meters = meters_of(fit, pairs[np.isin(pairs, readings).any(axis=1)])
    if not (meters.unit_variance < _ABSURD).all():
        return False
    multipliers, covariance = fit.all_multipliers()[rows] * (rows >= 0), fit.meter_covariances(rows)
    doubted = np.flatnonzero(
        ~(_against_other_readings(multipliers, covariance) < 0.9 * _CORROBORATED)
    )
    if not len(doubted):
        return True
    odds = log_odds(meters.take(doubted), multipliers[doubted], covariance[doubted])[0]
    return bool((odds < np.log(0.8 * _CLOSE)).all())


class Suspects:
    def __init__(self, fit: Fit) -> None:
        equations, self._fit = fit.equations, fit
        self._system = system = fit.model.system(all_augmented=True)
        variance, slacks = fit.variance.copy(), equations.slack_rows
        variance[slacks] = np.minimum(variance[slacks], SOURCE_RANGE**2)
        multipliers = system.solve(fit.load(system, fit.linear, variance))[1]
        self._multipliers, self._variance = np.append(multipliers, 0), system.variance.copy()
        (self._rows, self._meters), self._priors = (
            meters_of(fit, equations.meters),
            PriorGroups.of(fit, True),
        )
        self._of_meters = system.multiplier_covariances(self._rows)
        self._of_priors = system.multiplier_covariances(self._priors.rows)
        # Below this, what is left of a variance is rounding noise.
        self._floor = np.maximum(1e-6 * self._of_meters.diagonal(axis1=1, axis2=2)[:, :2], 0)
        self._open = np.ones(count := len(self._rows), bool)
        self._last_odds = np.zeros(count), np.zeros((count, 2), bool), np.full((count, 8), np.nan)
        self._updates: list[tuple[Floats, Floats]] = []
        self.doubts: list[Doubt] = []

    def _normalized(self) -> Floats:
        spread = self._of_meters.diagonal(axis1=1, axis2=2)[:, :2]
        return self._multipliers[self._rows[:, :2]] / np.sqrt(
            np.where(spread > self._floor, spread, np.inf)
        )

    @property
    def normalized(self) -> Floats:
        by_row = np.zeros(len(self._multipliers))
        by_row[self._rows[:, :2]] = self._normalized()
        return by_row[self._fit.equations.readings]

    def _widened(self, rows: Ints, change: float) -> tuple["Suspects", Floats]:
        """With this much more variance in these rows; and how that moves the state."""
        new, width = copy.copy(self), self._fit.equations.width
        new._updates, new._variance, moved = (
            list(self._updates),
            self._variance.copy(),
            np.zeros(width),
        )
        new._variance[rows] += change
        for row in rows:
            target = np.zeros(len(self._variance))
            target[row] = 1
            step, column = self._system.solve(target)
            step, column = step[:width], np.append(column, 0)
            for of_state, update in new._updates:
                step, column = step - of_state * update[row], column - update * update[row]
            if (spread := column[row] + 1 / change) > 0 and column[row] > 0:
                step, update = step / np.sqrt(spread), column / np.sqrt(spread)
                size = new._multipliers[row] / np.sqrt(spread)
                new._multipliers, moved = new._multipliers - update * size, moved - step * size
                new._of_meters = (
                    new._of_meters - update[self._rows, None] * update[self._rows][:, None]
                )
                own = update[self._priors.rows]
                new._of_priors = new._of_priors - own[..., None] * own[:, None]
                new._updates.append((step, update))
        return new, moved

    def _odds(self, which: Ints) -> tuple[Floats, Bools]:
        """Most verdicts leave most other meters as they were, and those keep their odds."""
        rows, covariance = self._rows[which], self._of_meters[which]
        spread = np.abs(covariance.diagonal(axis1=1, axis2=2))
        now = np.hstack((self._multipliers[rows], spread))
        odds, spoilt, then = self._last_odds
        stale = ~(np.abs(now - then[which]) <= _SAME * np.hstack((np.sqrt(spread), spread))).all(
            axis=1
        )
        if stale.any():
            own, odds, spoilt, then = which[stale], odds.copy(), spoilt.copy(), then.copy()
            meters = self._meters.take(own)
            meters = meters._replace(
                unit_variance=meters.unit_variance * 0 + self._variance[rows[stale, 2]]
            )
            found, spoilt[own] = log_odds(meters, now[stale, :4], covariance[stale])
            odds[own], then[own] = np.nan_to_num(found, nan=-np.inf), now[stale]
            self._last_odds = odds, spoilt, then
        return odds[which], spoilt[which]

    def _rivals(self, which: Ints | slice) -> Update:
        groups = PriorGroups(*(field[which] for field in self._priors))
        return groups.update(
            self._variance, self._multipliers[groups.rows], self._of_priors[which]
        )[0]

    def _candidates(self, threshold: float) -> Ints:
        """The most surprising meters that have had no verdict, were their injections usual."""
        surprise = np.abs(self._normalized()).max(axis=1)
        widened = np.fmax(self._meters.unit_variance / self._fit.variance_factor, 1)
        surprise *= np.sqrt(widened)
        # The prior alone convicts no meter, unless that shows the other sign or an absurd size.
        own = np.flatnonzero((surprise > threshold) & (self._rows[:, 2] >= 0) & (widened < _ABSURD))
        surprise[own] *= (
            _against_other_readings(self._multipliers[self._rows[own]], self._of_meters[own])
            > _CORROBORATED
        )
        surprise = (
            np.maximum(surprise, 1.01 * threshold * (self._meters.other_sign > 0)) * self._open
        )
        order = np.argsort(-surprise, kind="stable")[:_MOST_CANDIDATES]
        return order[surprise[order] > threshold]

    def weighed(self, threshold: float) -> list[tuple[Ints, float]]:
        """The suspect meters' wrong readings and log odds, each by itself. The likeliest first."""
        if not len(candidates := self._candidates(threshold)):
            return []
        (odds, spoilt), first = self._odds(candidates), self._fit.equations.readings.start
        return [
            (self._rows[candidates[i], :2][spoilt[i]] - first, float(odds[i]))
            for i in np.argsort(-odds)
        ]

    def identify(self, threshold: float) -> tuple["Suspects", Ints]:
        """The readings that are likelier wrong than not, and all else without them."""
        now, found, first = self, [], self._fit.equations.readings.start
        while len(now._updates) < _MOST_UPDATES and len(candidates := now._candidates(threshold)):
            odds, spoilt = now._odds(candidates)
            best = int(np.argmax(odds))
            if odds[best] < np.log(_CLOSE):
                self._open[candidates] = False
                continue
            meter = candidates[best]
            self._open[meter], rows = False, self._rows[meter, :2][spoilt[best]]
            without, moved = now._widened(rows, np.inf)

            # A rival's odds are by how much its evidence falls once this meter is left out.
            changed = np.abs(now._multipliers - without._multipliers)[self._priors.rows] ** 2
            near = (changed > 0.05 * np.abs(now._of_priors.diagonal(axis1=1, axis2=2))).any(axis=1)
            near = np.flatnonzero(near & (self._priors.rows[:, 0] != self._rows[meter, 2]))
            before = now._rivals(near)
            of_priors = _excess(before.log_evidence - without._rivals(near).log_evidence)
            after, serious = (
                np.logaddexp(0, odds),
                (odds > np.log(_CLOSE) - 4) & (candidates != meter),
            )
            after[serious] = np.logaddexp(0, without._odds(candidates[serious])[0])
            of_meters = np.where(
                candidates == meter, -np.inf, _excess(np.logaddexp(0, odds) - after)
            )
            unusual = np.logaddexp.reduce(np.append(of_priors, 0))
            total = np.logaddexp.reduce(np.append(of_meters, (unusual, odds[best])))

            # In a huge conflict, the linearisation's error would decide.
            if odds[best] > 0.99 * unusual:
                for rival in np.flatnonzero(of_meters - total > np.log(_CLOSE)):
                    others = self._rows[candidates[rival], :2][spoilt[rival]]
                    change = now._widened(others, np.inf)[1] - moved
                    self.doubts.append(
                        Doubt(others - first, Alternative(np.exp(of_meters[rival] - total), change))
                    )
                if (probability := np.exp(unusual - total)) > _CLOSE:
                    self.doubts.append(Doubt(rows[:0], Alternative(probability, -moved)))
                now = without
                found += list(rows - first)
                continue
            if (probability := np.exp(odds[best] - total)) > _CLOSE:
                self.doubts.append(Doubt(rows - first, Alternative(probability, moved)))
            if of_priors.max(initial=0) > 0:
                top = int(np.argmax(of_priors))
                own = self._priors.rows[near[top]]
                wider = before.variance[top] * self._priors.unit[near[top]] - now._variance[own[0]]
                now = now._widened(own[own >= 0], wider)[0] if wider > 0 else now
        return now, np.array(found, np.int64)


def _excess(log_ratio: Floats) -> Floats:
    """log(ratio - 1), or -inf."""
    with np.errstate(divide="ignore"):
        return log_ratio + np.log(-np.expm1(-np.maximum(log_ratio, 0)))
