"""Lets wrong meters and unusual injections compete for each conflict, on the linearised fit.

Each verdict is a low-rank update of all Lagrange multipliers and of their covariances.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..assumptions.sources import SOURCE_RANGE
from ..estimation.fit import Alternative, Fit
from ..estimation.heavy_tails import PriorGroups
from ..linalg.arrays import Bools, Floats, Ints, marked
from ..prior.tails import Update, uncorrelated
from .meter_faults import Odds, odds_of_fault
from .meters import meters_of

_CLOSE = 0.1  # the probability from which an explanation is named and widens the error bars
_CORROBORATED = 2.0  # standard deviations
_ABSURD = 1e4  # times an injection's usual variance
_MOST_UPDATES = 200
_MOST_CANDIDATES = 60  # that are weighed at a time


class Ambiguity(NamedTuple):
    """An explanation that lost narrowly."""

    readings: Ints  # that would be wrong
    alternative: Alternative


class Verdicts(NamedTuple):
    """The readings that were found wrong, and the explanations that lost only narrowly."""

    wrong: Ints  # the readings that are likelier wrong than not
    normalized: Floats  # the residuals of all readings, once those are left out
    ambiguities: list[Ambiguity]


class _Downdate(NamedTuple):
    """The effect of widening one row: the change of state and multipliers per unit of residual."""

    state: Floats
    multipliers: Floats


class _Contest(NamedTuple):
    """The explanations of one conflict, as log odds against none."""

    without: "Suspects"  # all else, once the likeliest meter is left out
    moved: Floats  # and how that moves the state
    other_meters: Floats  # by candidate
    groups: Ints  # those of the prior that the meter bears on
    of_groups: Floats
    group_variance: Floats  # that each would need
    unusual: float  # of no wrong meter at all
    total: float


def _diagonals(covariance: Floats) -> Floats:
    return covariance.diagonal(axis1=1, axis2=2)


def _excess(log_ratio: Floats) -> Floats:
    """Return log(ratio - 1), or -inf where the ratio is at most 1."""
    with np.errstate(divide="ignore"):
        return log_ratio + np.log(-np.expm1(-np.maximum(log_ratio, 0)))


def _against_other_readings(multipliers: Floats, covariance: Floats) -> Floats:
    """Return each injection meter's largest normalised residual if its injection had no prior."""
    prior = uncorrelated(multipliers[:, 2:], covariance[:, 2:, 2:])
    cross = covariance[:, :2, 2:] @ prior.axes
    gain = cross / np.maximum(prior.variance, 1e-100)[:, None]
    before = _diagonals(covariance)[:, :2]
    variance = np.maximum(before - np.sum(gain * cross, axis=2), 1e-9 * np.abs(before) + 1e-100)
    residual = multipliers[:, :2] - np.sum(gain * prior.value[:, None], axis=2)
    return (np.abs(residual) / np.sqrt(variance)).max(axis=1)


def are_merely_unusual(fit: Fit, readings: Ints) -> bool:
    """Tell whether these injection meters, which surprise the prior, are clearly no suspects.

    A large grid always has some, and this spares it the suspects' own factorisation.
    """
    pairs = fit.equations.meters
    is_surprising = marked(len(fit.readings.value) + 1, readings)[pairs]
    rows, meters = meters_of(fit, pairs[is_surprising[:, 0] | is_surprising[:, 1]])
    if not (meters.unit_variance < _ABSURD).all():
        return False
    multipliers = np.where(rows >= 0, fit.multipliers[rows], 0)
    covariance = fit.solver.meter_covariances(rows)
    agrees = _against_other_readings(multipliers, covariance) < 0.9 * _CORROBORATED
    ambiguous = np.flatnonzero(~agrees)
    if not len(ambiguous):
        return True
    odds = odds_of_fault(meters.take(ambiguous), multipliers[ambiguous], covariance[ambiguous])
    return bool((odds.log_odds < np.log(0.8 * _CLOSE)).all())


class Suspects:
    """A fit's multipliers after some verdicts. A further verdict gives a new object."""

    def __init__(self, fit: Fit) -> None:
        equations = fit.equations
        self._fit = fit
        variance = fit.variance.copy()
        variance[equations.slack_rows] = np.minimum(variance[equations.slack_rows], SOURCE_RANGE**2)
        self._system, target = fit.model.factorise(fit.problem(variance), all_augmented=True)
        solution = self._system.solve(target)
        self._multipliers = np.append(solution.multipliers, 0)  # row -1 fills up groups
        self._variance = self._system.variance.copy()
        self._rows, self._meters = meters_of(fit, equations.meters)
        self._priors = PriorGroups.of(fit, injections=True)
        self._meter_covariance = self._system.multiplier_covariances(self._rows)
        # Below this, what is left of a variance is rounding noise.
        self._floor = np.maximum(1e-6 * _diagonals(self._meter_covariance)[:, :2], 0)
        self._downdates: list[_Downdate] = []

    @cached_property
    def _prior_covariance(self) -> Floats:
        """The covariance of the prior rows' multipliers.

        It is costly, and only a contest needs it.
        """
        return self._system.multiplier_covariances(self._priors.rows)

    def identify(self, threshold: float) -> Verdicts:
        """Settle one conflict after another, until no meter's residual is above the threshold."""
        now = self
        is_open = np.ones(len(self._rows), bool)
        wrong: list[int] = []
        ambiguities: list[Ambiguity] = []
        while len(now._downdates) < _MOST_UPDATES:
            candidates = now._candidates(threshold, is_open)
            if not len(candidates):
                break
            odds = now._odds(candidates)
            best = int(np.argmax(odds.log_odds))
            if odds.log_odds[best] < np.log(_CLOSE):
                is_open[candidates] = False
                continue
            is_open[candidates[best]] = False
            readings = now._readings_of(candidates[best], odds.spoilt[best])
            contest = now._contest(candidates, odds, best)
            # In a huge conflict, the linearisation's error would decide.
            if odds.log_odds[best] > 0.99 * contest.unusual:
                ambiguities += now._close_losers(candidates, odds, contest)
                wrong += list(readings)
                now = contest.without
            else:
                probability = np.exp(odds.log_odds[best] - contest.total)
                if probability > _CLOSE:
                    ambiguities.append(Ambiguity(readings, Alternative(probability, contest.moved)))
                now = now._with_likeliest_unusual(contest)
        by_row = np.zeros(len(now._multipliers))
        by_row[self._rows[:, :2]] = now._normalized()
        return Verdicts(
            np.array(wrong, np.int64), by_row[self._fit.equations.readings], ambiguities
        )

    def _readings_of(self, meter: int, spoilt: Bools) -> Ints:
        return self._rows[meter, :2][spoilt] - self._fit.equations.readings.start

    def _normalized(self) -> Floats:
        """Return the normalised residuals, with shape (meters, 2)."""
        variance = _diagonals(self._meter_covariance)[:, :2]
        telling = np.where(variance > self._floor, variance, np.inf)
        return self._multipliers[self._rows[:, :2]] / np.sqrt(telling)

    def _candidates(self, threshold: float, is_open: Bools) -> Ints:
        """Return the most surprising meters without a verdict,
        assuming that their loads are usual.
        """
        widened = np.fmax(self._meters.unit_variance / self._fit.variance_factor, 1)
        surprise = np.abs(self._normalized()).max(axis=1) * np.sqrt(widened)
        # The prior alone convicts no meter, unless that shows the other sign or an absurd size.
        direct = np.flatnonzero(
            (surprise > threshold) & (self._rows[:, 2] >= 0) & (widened < _ABSURD)
        )
        disagreement = _against_other_readings(
            self._multipliers[self._rows[direct]], self._meter_covariance[direct]
        )
        surprise[direct[~(disagreement > _CORROBORATED)]] = 0
        surprise = np.maximum(surprise, np.where(self._meters.other_sign > 0, 1.01 * threshold, 0))
        surprise[~is_open] = 0
        order = np.argsort(-surprise, kind="stable")[:_MOST_CANDIDATES]
        return order[surprise[order] > threshold]

    def _odds(self, meters: Ints) -> Odds:
        """Return the odds that these meters are wrong, after the verdicts so far."""
        rows = self._rows[meters]
        judged = self._meters.take(meters)
        is_direct = np.isfinite(judged.unit_variance)
        unit_variance = np.where(is_direct, self._variance[rows[:, 2]], np.nan)
        judged = judged._replace(unit_variance=unit_variance)
        odds = odds_of_fault(judged, self._multipliers[rows], self._meter_covariance[meters])
        return odds._replace(log_odds=np.nan_to_num(odds.log_odds, nan=-np.inf))

    def _widened(self, rows: Ints, change: float) -> tuple["Suspects", Floats]:
        """Return the multipliers with more variance in these rows, and the change of state."""
        new = copy.copy(self)
        new._prior_covariance = self._prior_covariance  # so that both have it
        new._downdates = list(self._downdates)
        new._variance = self._variance.copy()
        new._variance[rows] += change
        moved = np.zeros(self._fit.equations.width)
        for row in rows:
            moved -= new._downdate(row, change)
        return new, moved

    def _downdate(self, row: int, change: float) -> Floats | float:
        """Widen one row in place. Return the change of state that this row had caused."""
        response = self._system.response(row)
        step = response.x[: self._fit.equations.width]
        column = np.append(response.multipliers, 0)
        for earlier in self._downdates:
            step = step - earlier.state * earlier.multipliers[row]
            column = column - earlier.multipliers * earlier.multipliers[row]
        variance = column[row] + 1 / change
        if not (variance > 0 and column[row] > 0):
            return 0.0
        std = np.sqrt(variance)
        downdate = _Downdate(step / std, column / std)
        size = self._multipliers[row] / std
        self._multipliers = self._multipliers - downdate.multipliers * size
        of_meters = downdate.multipliers[self._rows]
        self._meter_covariance = self._meter_covariance - of_meters[..., None] * of_meters[:, None]
        of_priors = downdate.multipliers[self._priors.rows]
        self._prior_covariance = self._prior_covariance - of_priors[..., None] * of_priors[:, None]
        self._downdates.append(downdate)
        return downdate.state * size

    def _without(self, meter: int, spoilt: Bools) -> tuple["Suspects", Floats]:
        return self._widened(self._rows[meter, :2][spoilt], np.inf)

    def _as_unusual(self, groups: Ints) -> Update:
        """Return the variances that these groups of the prior would take,
        and their log evidence.
        """
        priors = self._priors.take(groups)
        multipliers = self._multipliers[priors.rows]
        variance = self._variance[priors.rows[:, 0]]
        return priors.update(variance, multipliers, self._prior_covariance[groups])

    def _contest(self, candidates: Ints, odds: Odds, best: int) -> _Contest:
        """Weigh the explanations of one conflict.

        A rival's odds are the fall in its evidence once the best candidate is left out.
        """
        meter = candidates[best]
        without, moved = self._without(meter, odds.spoilt[best])

        changed = np.abs(self._multipliers - without._multipliers)[self._priors.rows] ** 2
        is_near = (changed > 0.05 * np.abs(_diagonals(self._prior_covariance))).any(axis=1)
        groups = np.flatnonzero(is_near & (self._priors.rows[:, 0] != self._rows[meter, 2]))
        unusual = self._as_unusual(groups)
        of_groups = _excess(unusual.log_evidence - without._as_unusual(groups).log_evidence)
        of_any_group = np.logaddexp.reduce(np.append(of_groups, 0))

        before = np.logaddexp(0, odds.log_odds)
        after = before.copy()
        is_serious = (odds.log_odds > np.log(_CLOSE) - 4) & (candidates != meter)
        after[is_serious] = np.logaddexp(0, without._odds(candidates[is_serious]).log_odds)
        other_meters = np.where(candidates == meter, -np.inf, _excess(before - after))
        return _Contest(
            without=without,
            moved=moved,
            other_meters=other_meters,
            groups=groups,
            of_groups=of_groups,
            group_variance=unusual.variance,
            unusual=of_any_group,
            total=np.logaddexp.reduce(np.append(other_meters, (of_any_group, odds.log_odds[best]))),
        )

    def _close_losers(self, candidates: Ints, odds: Odds, contest: _Contest) -> list[Ambiguity]:
        """Return the close rival explanations of a conflict that a wrong meter explains best."""
        ambiguities = []
        for rival in np.flatnonzero(contest.other_meters - contest.total > np.log(_CLOSE)):
            _, moved = self._without(candidates[rival], odds.spoilt[rival])
            probability = np.exp(contest.other_meters[rival] - contest.total)
            readings = self._readings_of(candidates[rival], odds.spoilt[rival])
            ambiguities.append(Ambiguity(readings, Alternative(probability, moved - contest.moved)))
        probability = np.exp(contest.unusual - contest.total)
        if probability > _CLOSE:
            ambiguities.append(
                Ambiguity(np.zeros(0, np.int64), Alternative(probability, -contest.moved))
            )
        return ambiguities

    def _with_likeliest_unusual(self, contest: _Contest) -> "Suspects":
        """Return the suspects after widening the group of the prior that best
        explains the conflict.
        """
        if not contest.of_groups.max(initial=0) > 0:
            return self
        best = int(np.argmax(contest.of_groups))
        group = contest.groups[best]
        rows = self._priors.rows[group]
        wider = contest.group_variance[best] * self._priors.unit[group] - self._variance[rows[0]]
        return self._widened(rows[rows >= 0], wider)[0] if wider > 0 else self
