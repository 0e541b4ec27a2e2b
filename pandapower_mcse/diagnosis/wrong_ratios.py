"""Transformers whose ratios are off by no whole number of taps: a single one, or most of them."""

import numpy as np

from ..analysis.ratios import SEVERAL, Ratios, are_shown
from ..assumptions.equipment import BADLY_RECORDED_RATIOS, WRONG_RATIO_ODDS, WRONG_RATIO_SPREAD
from ..grid.equipment import Change
from ..linalg.arrays import Floats, Ints, distinct
from .error_levels import ModelErrorLevel
from .hypotheses import RATIO, BlindSpot, Hypothesis, Weigh, blind_spots_at, log_prior
from .score_tests import Evidence, ScoreTests
from .trials import Trial
from .weighing import ALL_RATIOS

_LEAST_PROMISE = 2.0  # of log evidence
_MOST_TRIED = 2


def _parameters(trial: Trial) -> Ints:
    """Return the model errors of the live transformers' ratios."""
    parameter = Ratios.of(trial.network).parameter
    return distinct(parameter[parameter >= 0])


def _evidence(score_tests: ScoreTests, parameters: Ints) -> Evidence:
    """Return the evidence that each of these ratios is higher than in the model."""
    rows = score_tests.trial.fits[0].equations.model_errors.start + parameters
    of_targets = score_tests.of_systematic_errors(rows)
    return of_targets._replace(score=-of_targets.score)


def _corrected(trial: Trial, parameters: Ints, errors: Floats, odds: float) -> Hypothesis:
    """Return the hypothesis that these ratios have these errors. It changes rated voltages."""
    ratios = Ratios.of(trial.network)
    factor_of = dict(zip(parameters.tolist(), (1 + errors).tolist()))
    changes = []
    rated_kv = []
    for (table, index, side), parameter in zip(ratios.windings, ratios.parameter.tolist()):
        if parameter in factor_of:
            rated_kv.append(float(trial.net[table].at[index, f"vn_{side}_kv"]))
            changes.append(
                Change(table, index, f"vn_{side}_kv", rated_kv[-1] * factor_of[parameter])
            )
    table = changes[0].table
    return Hypothesis(
        kind=RATIO,
        table=table,
        elements=tuple(dict.fromkeys(change.index for change in changes if change.table == table)),
        changes=tuple(changes),
        log_prior=odds,
        model=np.array(rated_kv),
        readings=np.array([change.value for change in changes]),
    )


def _all_of_them(trial: Trial, parameters: Ints, weigh: Weigh) -> None:
    """Weigh that the ratios are badly recorded, by as much as the fits have them off."""
    fit = trial.fits[0]
    shown = parameters[are_shown(fit, parameters)]
    if len(shown) >= SEVERAL:
        errors = trial.network.grid.model_errors.in_state(fit.state)[shown]
        spread = max(float(np.sqrt(np.mean(errors**2))), trial.assumptions.transformer_ratio)
        places = _corrected(trial, shown, errors, BADLY_RECORDED_RATIOS)
        weigh([places._replace(changes=(), readings=spread, variant=ALL_RATIOS)])


def with_ratios(
    badly_recorded: Hypothesis, trial: Trial, error_level: ModelErrorLevel
) -> Hypothesis:
    """Return that hypothesis with the ratios that the readings give, where they show them."""
    parameters = _parameters(trial)
    is_shown = are_shown(trial.fits[0], parameters)
    shown = parameters[is_shown] if is_shown.any() else parameters
    errors = trial.network.grid.model_errors.in_state(trial.solution(error_level).state)[shown]
    return _corrected(trial, shown, errors, badly_recorded.log_prior)._replace(variant=ALL_RATIOS)


def wrong_ratios(score_tests: ScoreTests, weigh: Weigh) -> None:
    """Weigh the likeliest single ratios, and all together."""
    trial = score_tests.trial
    parameters = _parameters(trial)
    if not len(parameters) or score_tests.error_level.ratio_spread:
        return
    score, information = _evidence(score_tests, parameters)
    error = score / (information + WRONG_RATIO_SPREAD**-2)
    promise = score * error / 2
    if promise.max() < _LEAST_PROMISE:
        return
    _all_of_them(trial, parameters, weigh)
    # The price of a size that the readings have chosen.
    price = (np.log1p(information * WRONG_RATIO_SPREAD**2) + (error / WRONG_RATIO_SPREAD) ** 2) / 2
    odds = log_prior(len(parameters)) + np.log(WRONG_RATIO_ODDS) - price
    for i in np.argsort(-promise)[:_MOST_TRIED]:
        if promise[i] > _LEAST_PROMISE:
            weigh([_corrected(trial, parameters[[i]], error[[i]], float(odds[i]))])


def unseen_ratios(score_tests: ScoreTests) -> list[BlindSpot]:
    """Return the transformers without a tap changer whose ratios could be far off."""
    ratios = Ratios.of(score_tests.trial.network)
    live = np.flatnonzero(ratios.parameter >= 0)
    if not len(live):
        return []
    information = _evidence(score_tests, ratios.parameter[live]).information
    is_unseen = information * WRONG_RATIO_SPREAD**2 / 2 < -log_prior(len(live))
    places = {ratios.windings[i][:2] for i in live[is_unseen]}
    return blind_spots_at(
        RATIO, places - {(tap.table, tap.index) for tap in score_tests.trial.taps}
    )
