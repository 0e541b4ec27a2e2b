"""Load or generation that the model lacks: behind a meter, or where none is."""

from typing import NamedTuple

import numpy as np
import scipy.special

from ..analysis.parameters import ParameterSensitivity, log_evidence
from ..assumptions.customers import UNLISTED_BEHIND_METER
from ..grid.equipment import Change
from ..grid.quantities import ACTIVE
from ..linalg.arrays import Bools, Floats, Ints, side_by_side
from ..linalg.sparse import SparseRows
from ..prior.tails import DEVIATION, Uncorrelated, uncorrelated, updated
from .error_levels import ModelErrorLevel
from .hypotheses import INJECTION, BlindSpot, Hypothesis, Weigh, log_prior
from .score_tests import ScoreTests
from .trials import Trial

# Variances, in units of a typical customer's power squared.
_SIZES = 4.0 ** np.array([1, 2, 3, 4, 5, 8, 11])
UNMETERED = "unmetered"  # the variant of one where no meter is
_LEAST_PROMISE = 3.0  # of log evidence
_MOST_TRIED = 2
_ALIKE = 0.7  # the correlation from which two buses are on one stretch
_COVERED = 0.98  # the share of a stretch's evidence that its listed buses have


def _hypothesis(labels: tuple[int, ...], drawn: complex, odds: float) -> Hypothesis:
    """Return the hypothesis of an unlisted unit at the first of these buses, or else at another."""
    is_load = drawn.real >= -0.2 * abs(drawn.imag)
    sign = 1 if is_load else -1
    cells = {
        "bus": labels[0],
        "p_mw": sign * drawn.real,
        "q_mvar": sign * drawn.imag,
        "name": "found by check_model",
    }
    new_row = Change("load" if is_load else "sgen", None, "", cells)
    return Hypothesis(INJECTION, "bus", labels, (new_row,), odds, model=None, readings=drawn)


class _UnmeteredSites(NamedTuple):
    """The sites whose power is not fully metered."""

    bus: Ints  # the first of each
    directions: SparseRows  # of P, then of Q, for each
    evidence: Uncorrelated


def _unmetered_sites(score_tests: ScoreTests) -> _UnmeteredSites:
    configuration = score_tests.trial.configuration
    network = score_tests.trial.network
    bus = np.full(network.grid.sites + 1, -1)
    bus[network.site_of()[::-1]] = np.arange(len(network.bus_labels))[::-1]
    reads_power = score_tests.trial.is_used & (configuration.quantities.kind == ACTIVE)
    bus[network.site_of(configuration.bus[reads_power & configuration.on_bus])] = -1
    bus[network.grid.slack_sites] = -1
    sites = np.flatnonzero(bus[:-1] >= 0)
    directions = score_tests.in_all(ParameterSensitivity.of_injections)
    directions = directions.take((2 * sites[:, None] + np.arange(2)).ravel())
    pairs = np.arange(directions.height).reshape(-1, 2)
    evidence = uncorrelated(
        score_tests.score(directions)[pairs], score_tests.information(directions, pairs)
    )
    return _UnmeteredSites(bus[sites], directions, evidence)


def _stretch(score_tests: ScoreTests, sites: _UnmeteredSites, best: int, drawn: Floats) -> Ints:
    """Return the sites at which this P and Q would show much as at the best."""
    amounts = np.zeros((len(sites.bus), 2))
    amounts[best] = drawn
    shared = score_tests.fall_of_scores(sites.directions, amounts.ravel()).reshape(-1, 2) @ drawn
    along_axes = np.einsum("sij,i->sj", sites.evidence.axes, drawn)
    information = np.sum(along_axes**2 * np.maximum(sites.evidence.variance, 0), axis=1)
    is_alike = shared > _ALIKE * np.sqrt(information * information[best])
    is_alike[best] = True
    return np.flatnonzero(is_alike)


def _where_no_meter_is(score_tests: ScoreTests, weigh: Weigh) -> None:
    trial = score_tests.trial
    expected = np.abs([fit.expected_injections()[:, 0] for fit in trial.fits])
    typical = float(expected.mean()) if expected.size else trial.configuration.injections.scale
    sites = _unmetered_sites(score_tests)
    score, information, axes = sites.evidence
    variances = typical**2 * _SIZES
    evidence = log_evidence(score, information, variances)
    amounts = score / (np.maximum(information, 0) + 1 / variances[3])
    drawn = np.einsum("sij,sj->si", axes, amounts)
    for _ in range(_MOST_TRIED):
        if not evidence.max(initial=0) > _LEAST_PROMISE:
            break
        best = int(np.argmax(evidence))
        stretch = _stretch(score_tests, sites, best, drawn[best])
        stretch = stretch[np.argsort(-evidence[stretch], kind="stable")]
        share = scipy.special.softmax(evidence[stretch])
        listed = stretch[: np.searchsorted(np.cumsum(share), _COVERED) + 1]
        # The readings have chosen its size, and the best bus stands for its stretch.
        price = np.log(len(_SIZES))
        odds = float(log_prior(len(evidence)) - np.log(share[0]) - price)
        labels = tuple(trial.network.bus_labels[sites.bus[listed]].tolist())
        weigh([_hypothesis(labels, complex(*drawn[best]), odds)._replace(variant=UNMETERED)])
        evidence[stretch] = -np.inf


def _behind_meters(trial: Trial, weigh: Weigh) -> None:
    """Weigh unlisted units behind all meters that are unlike their customers.

    They are weighed at once, since a street has many roofs.
    """
    injections = trial.configuration.injections
    lacking = []
    for fit in trial.fits:
        metered = fit.model.metered(fit.readings)
        beyond = fit.expected_injections() - metered.value
        lacking.append(np.where(metered.variance < np.inf, beyond, 0) @ (1, 1j))
    most = np.take_along_axis(np.array(lacking), np.argmax(np.abs(lacking), axis=0)[None], 0)[0]
    bus = trial.network.bus_labels[injections.bus[injections.non_slack]]
    hypotheses = [
        _hypothesis(
            (label,), complex(most[trial.unlike & (bus == label)].sum()), UNLISTED_BEHIND_METER
        )
        for label in bus[trial.unlike].unique().tolist()
    ]
    if hypotheses:
        weigh(hypotheses)


def with_size(
    flaw: Hypothesis, corrected: Trial, error_level: ModelErrorLevel, uncorrected: Trial
) -> Hypothesis:
    """Return the hypothesis of an unmetered unit, with the mean power that the readings give it.

    Its first guess falls short, since the classes of loads and generation had taken up a part.
    """
    bus = corrected.network.bus_labels.get_loc(flaw.elements[0])

    def is_there(trial: Trial) -> Bools:
        injections = trial.configuration.injections
        return injections.bus[injections.non_slack] == bus

    columns = corrected.fits[0].equations.injection_columns[is_there(corrected)]
    fed = corrected.solution(error_level).state[columns].sum(axis=0)
    listed = [
        fit.expected_injections()[is_there(uncorrected)].sum(axis=0) for fit in uncorrected.fits
    ]
    drawn = complex(*(np.mean(listed, axis=0) - fed))
    return _hypothesis(flaw.elements, drawn, flaw.log_prior)._replace(variant=UNMETERED)


def missing_injections(score_tests: ScoreTests, weigh: Weigh) -> None:
    """Propose an unlisted load or generator wherever it would explain much of the misfit."""
    _where_no_meter_is(score_tests, weigh)
    _behind_meters(score_tests.trial, weigh)


def log_odds_of_odd_customer(score_tests: ScoreTests) -> float:
    """Return the gain in log evidence if any one unmetered customer may be far from its rating."""
    fit = score_tests.trial.fits[0]
    unmetered = np.flatnonzero(fit.model.metered(fit.readings).variance[:, 0] == np.inf)
    score, information = score_tests.of_systematic_errors(fit.equations.height + 2 * unmetered)
    zeros = np.zeros(len(unmetered))
    gain = updated(
        np.full(len(unmetered), DEVIATION),
        zeros + 1,
        side_by_side(score, zeros),
        side_by_side(information, zeros),
    ).log_evidence
    gain = gain[gain > 0]
    return float(np.logaddexp.reduce(np.append(gain + np.log(-np.expm1(-gain)), 0)))


def unseen_injections(score_tests: ScoreTests) -> list[BlindSpot]:
    """Return the MW that could hide at the median bus without a meter."""
    bus, _, (_, information, axes) = _unmetered_sites(score_tests)
    if not len(bus):
        return []
    of_active = np.sum(axes[:, 0] ** 2 * np.maximum(information, 0), axis=1)
    size = np.sqrt(2 * (2 - log_prior(len(bus))) / (np.median(of_active) + 1e-100))
    labels = score_tests.trial.network.bus_labels[np.sort(bus)]
    return [BlindSpot(INJECTION, "bus", tuple(labels.tolist()), float(size))]
