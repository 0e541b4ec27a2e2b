"""The phases of all houses of an area together, by Gibbs sampling on its linear model.

What no meter reads is integrated out. Its size is drawn anew for each step, since a stove that is
switched on in an unmetered house must not move its neighbour.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from ..assumptions.customers import WRONG_PHASE
from ..linalg.arrays import Floats, Ints
from .houses import AreaModel, alike_on_all_phases

_SWEEPS = 60
_BURN_IN = 20
# The voltages of a street agree on any phase, so they are heeded only as the powers have spoken.
_FIRST_TRUST = 1e-3
_WARM_UP = 15
_FULL_SWEEP = 5  # every so many sweeps look at the settled houses too, and at the steps' sizes
_SETTLED = 1e-5
_COINCIDENCE = 0.01  # the probability that a step shows what no phase explains
_LEAST_HEARD = 12  # steps, from which a meter's scatter counts
_LEAST_RANDOM = 0.1
_MOST_PATTERNS = 40  # in which the unread loads move the outputs
_SIZES = 3.0 ** np.arange(-2, 6)  # factors on their variance


class PhaseOdds(NamedTuple):
    """The probability of each house being on phase a, b or c."""

    probability: Floats  # (houses, 3)
    by_step: Floats  # (houses, 3, steps): the log likelihood, with the others at their likeliest


def _independent_share(drawn: Floats) -> Floats:
    """Return the share of each house's power evidence that is new at a step, as (houses, steps).

    Houses keep like hours, and some are switched by one clock. An unmetered one resembles a given
    house as much as the other metered ones do, and its flow may be taken for that house's.
    """
    power = drawn[:-1, :, 0]
    size = np.sqrt(np.sum(power**2, axis=0))
    shape = power / (size + 1e-100)
    weight = size * (1 - np.eye(len(size)))
    likeness = np.sum((shape.T @ shape) ** 2 * weight, axis=1) / (weight.sum(axis=1) + 1e-100)
    share = np.ones((len(size), len(drawn)))
    share[:, :-1] = 1 / np.maximum(len(power) * likeness, 1)[:, None]
    return share


class _Sampler:
    """The unread part of the outputs is `_patterns` times a few variables at each step."""

    def __init__(self, model: AreaModel, labelled: Ints) -> None:
        self._model = model
        self._residual = model.residual.copy()
        self._random = np.random.default_rng(0)
        self.phase = labelled.copy()
        self._find_patterns()
        houses = np.arange(len(labelled))
        self._output = np.append(
            3 * houses + labelled, np.arange(3 * len(houses), len(self._patterns))
        )
        self._size_prior = np.ones(len(_SIZES))
        self._random_share = (
            1.0  # the share of the voltages' stated variance that is new at each step
        )
        self._scatter = np.full(len(labelled), np.nan)  # by house, in units of that
        self._share = _independent_share(model.drawn)

    def _find_patterns(self) -> None:
        """Find the common patterns that stand out of the noise most. The rest counts as noise."""
        model = self._model
        unheard = model.root_of_unheard * np.sqrt(model.is_unheard.mean(axis=0))
        root = np.hstack((3 * model.root_of_loads, model.root_of_sources, unheard))
        typical = np.sqrt(np.minimum(np.quantile(np.minimum(model.noise, 1e6), 0.1, axis=0), 1e6))
        whitened = root / typical[:, None]
        strength, axes = np.linalg.eigh(whitened @ whitened.T)
        kept = np.argsort(-strength)[
            : np.clip(np.count_nonzero(strength > 0.01), 1, _MOST_PATTERNS)
        ]
        self._patterns = typical[:, None] * axes[:, kept]
        onto = axes[:, kept].T / typical
        rest = np.sum((root - self._patterns @ (onto @ root)) ** 2, axis=1)
        self._stated_weight = 1 / (model.noise + alike_on_all_phases(rest, len(self.phase)))
        loads, sources, inputs = (
            onto @ part
            for part in (model.root_of_loads, model.root_of_sources, model.root_of_unheard)
        )
        self._of_loads = loads @ loads.T
        self._of_others = sources @ sources.T + (inputs * model.is_unheard[:, None]) @ inputs.T

    def draw_sizes(self, trust: float) -> None:
        """Draw each step's size of the unread loads, and set the variables' covariance for it.

        The houses' voltages count for this share of the weight that their scatter earns them.
        """
        voltages = slice(3 * len(self.phase))
        self._weight = self._stated_weight.copy()
        self._weight[:, voltages] *= trust
        self._weight[:-1, voltages] /= self._random_share
        patterns = self._patterns[self._output]
        weighted = patterns.T * self._weight[:, None, self._output]
        shown = weighted @ self._residual[:, self._output, None]
        prior = _SIZES[:, None, None, None] * self._of_loads + self._of_others
        spread = np.eye(patterns.shape[1]) + prior @ (weighted @ patterns)
        covariance = np.linalg.solve(spread, prior)
        fit = np.sum(shown * (covariance @ shown), axis=(2, 3)) - np.linalg.slogdet(spread)[1]
        for _ in range(5):  # the sizes' prior is that of the other steps
            share = scipy.special.softmax(fit / 2 + np.log(self._size_prior)[:, None], axis=0)
            self._size_prior = share.sum(axis=1) + 0.5
        size = np.argmax(np.log(share + 1e-300) + self._random.gumbel(size=share.shape), axis=0)
        self._covariance = covariance[size, np.arange(len(size))]

    def follow_scatter(self) -> None:
        """Fit the noise to the residuals.

        A meter's systematic error is not in its departures from the mean.
        """
        shown = self._scatter[np.isfinite(self._scatter)]
        if len(shown):
            self._random_share = float(
                np.clip(self._random_share * np.median(shown), _LEAST_RANDOM, 1)
            )

    def _with_voltage(self, covariance: Floats, house: int, sign: int) -> Floats:
        """Return the covariance with this house's voltage reading, or with -1 without it."""
        output = self._output[house]
        weight = sign * self._weight[:, output]
        moved = covariance @ self._patterns[output]
        share = weight / np.maximum(1 + weight * (moved @ self._patterns[output]), 1e-9)
        return covariance - share[:, None, None] * moved[:, :, None] * moved[:, None]

    def _residuals_with(self, house: int) -> Floats:
        """Return the residuals (3, steps, outputs) with the house on each phase in turn."""
        effect = self._model.effect[house]
        return self._residual - self._model.drawn[:, house] @ (effect - effect[self.phase[house]])

    def log_likelihood(self, house: int) -> Floats:
        """Return the log likelihood (3, steps) of the house being on each phase."""
        residual = self._residuals_with(house)
        covariance = self._with_voltage(self._covariance, house, -1)
        weight = self._weight[:, self._output]
        weight[:, house] = 0
        of_others = residual[..., self._output]
        shown = (of_others * weight) @ self._patterns[self._output]
        unread = (covariance @ shown[..., None])[..., 0]
        cost = np.sum(of_others**2 * weight, axis=2) - np.sum(shown * unread, axis=2)

        phases = np.arange(3)
        patterns = self._patterns[3 * house + phases]
        error = residual[phases, :, 3 * house + phases] - np.einsum("pr,psr->ps", patterns, unread)
        weight = self._weight[:, 3 * house]
        widening = 1 + weight * np.sum(patterns.T * (covariance @ patterns.T), axis=1).T
        squares = error**2 * weight / widening
        # A meter that fits no phase is worse than it claims.
        heard = np.count_nonzero(weight)
        scatter = squares.sum(axis=1).min() / max(heard, 1)
        self._scatter[house] = scatter if heard >= _LEAST_HEARD else np.nan
        worse = max(scatter, 1)
        by_step = -(self._share[house] * cost + squares / worse + np.log(widening)) / 2
        by_step -= by_step.max(axis=0)
        by_step[:, :-1] = np.logaddexp(by_step[:, :-1], np.log(_COINCIDENCE))
        return by_step

    def move(self, house: int, phase: int) -> None:
        """Put a house on this phase."""
        if phase != self.phase[house]:
            self._residual = self._residuals_with(house)[phase]
            without = self._with_voltage(self._covariance, house, -1)
            self.phase[house] = phase
            self._output[house] = 3 * house + phase
            self._covariance = self._with_voltage(without, house, 1)

    def draw(self, house: int, log_odds: Floats) -> None:
        """Put a house on a phase that is drawn by these odds."""
        self.move(house, int(np.argmax(log_odds + self._random.gumbel(size=3))))


def _log_prior(phase: Ints, labelled: Ints, house: int) -> Floats:
    """Return the log prior of a house's phases.

    Its label counts less the more other labels are wrong.
    """
    wrong = np.count_nonzero(phase != labelled) - int(phase[house] != labelled[house])
    right = len(phase) - 1 - wrong
    if_wrong, if_right = WRONG_PHASE
    return np.log(
        np.where(np.arange(3) == labelled[house], right + if_right, (wrong + if_wrong) / 2)
    )


def real_phases(model: AreaModel, labelled: Ints) -> PhaseOdds:
    """Return the probabilities that the readings give the phases of an area's houses."""
    sampler = _Sampler(model, labelled)
    latest = np.full((len(labelled), 3), 1 / 3)
    total = np.zeros(latest.shape)
    for sweep in range(_SWEEPS):
        is_full = sweep < _BURN_IN or sweep % _FULL_SWEEP == 0
        if is_full and sweep > _WARM_UP:
            sampler.follow_scatter()
        if is_full:
            sampler.draw_sizes(trust=_FIRST_TRUST ** max(1 - sweep / _WARM_UP, 0))
        for house in np.flatnonzero(is_full | (latest.max(axis=1) < 1 - _SETTLED)).tolist():
            log_odds = sampler.log_likelihood(house).sum(axis=1) + _log_prior(
                sampler.phase, labelled, house
            )
            latest[house] = scipy.special.softmax(log_odds)
            sampler.draw(house, log_odds)
        total += latest * (sweep >= _BURN_IN)
    for house, phase in enumerate(np.argmax(total, axis=1).tolist()):
        sampler.move(house, phase)
    by_step = np.array([sampler.log_likelihood(house) for house in range(len(labelled))])
    return PhaseOdds(total / (_SWEEPS - _BURN_IN), by_step)
