"""Load or generation that the model lacks: behind a meter, or where none is."""

import numpy as np

from ..analysis.parameters import log_evidence
from ..grid.equipment import Change
from ..grid.quantities import ACTIVE
from ..linalg.arrays import Floats, Ints
from ..prior.learning import expected
from ..prior.tails import uncorrelated
from .hypotheses import INJECTION, BlindSpot, Gain, Hypothesis, Trial, log_prior

_SIZES = 4.0 ** np.arange(1, 6)  # variances, in units of a typical customer's power squared
_ODD_CUSTOMERS = -3.0  # log odds: a stretch of listed customers may be unusual together
_MOST_LISTED = 12
_FAR = 20.0  # times its expected size, from which a metered load is no longer that customer's


def _hypothesis(trial: Trial, bus: int, drawn: complex, odds: float) -> Hypothesis:
    label = trial.fit.equations.network.bus_labels[bus]
    table, sign = ("load", 1) if drawn.real >= -0.2 * abs(drawn.imag) else ("sgen", -1)
    cells = {
        "bus": label,
        "p_mw": sign * drawn.real,
        "q_mvar": sign * drawn.imag,
        "name": "found by check_model",
    }
    return Hypothesis(
        INJECTION, "bus", (label,), (Change(table, None, "", cells),), odds, None, drawn
    )


def _site_evidence(trial: Trial) -> tuple[Floats, Floats, Floats, Ints]:
    """Along principal axes, for sites that have a bus and no meter of all that it draws."""
    parameters, configuration = trial.parameters, trial.fit.model.configuration
    directions, network = parameters.of_injections(), configuration.network
    bus = np.full(parameters.grid.sites + 1, -1)
    bus[network.site_of()[::-1]] = np.arange(len(network.bus_labels))[::-1]
    used = (trial.fit.readings.variance < np.inf) & (configuration.quantities.kind == ACTIVE)
    bus[network.site_of(configuration.bus[used & configuration.on_bus])] = -1
    bus[parameters.grid.slack_sites] = -1
    sites = np.flatnonzero(bus[:-1] >= 0)
    pairs = 2 * sites[:, None] + np.arange(2)
    return *uncorrelated(
        parameters.score(directions)[pairs], parameters.information(directions, pairs)
    ), bus[sites]


def missing_injections(trial: Trial, gain: Gain) -> list[Hypothesis]:
    fit = trial.fit
    injections, mean = fit.equations.injections, expected(fit.prior, fit.factors)
    typical = float(np.mean(np.abs(mean[:, 0]))) if len(mean) else injections.scale
    score, information, axes, bus = _site_evidence(trial)
    variances = typical**2 * np.append(_SIZES, _SIZES[-1] * 64.0 ** np.arange(1, 3))
    odds = log_evidence(score, information, variances) + log_prior(len(bus)) + _ODD_CUSTOMERS
    drawn = np.einsum("sij,sj->si", axes, score / (np.maximum(information, 0) + 1 / variances[3]))
    best = np.argsort(-odds)[: min(_MOST_LISTED, np.count_nonzero(odds > -3))]
    found = [_hypothesis(trial, bus[i], complex(*drawn[i]), float(odds[i])) for i in best]

    value, variance = fit.model.metered(fit.readings)
    spread = 1 / fit.prior.whitening[:, 0, 0]
    other_sign = fit.model.ratings.direction * value[:, 0] < -np.maximum(
        5 * np.sqrt(variance[:, 0]), 0.1 * spread
    )
    far = (
        np.abs(value[:, 0]) > _FAR * (np.abs(mean[:, 0]) + spread)
    ) & fit.model.ratings.rated.all()
    for i in np.flatnonzero((other_sign | far) & (variance[:, 0] < np.inf)):
        # Less than a meter that is shown to be wrong, which is the rival here.
        lacking = complex(*np.where(variance[i] < np.inf, mean[i] - value[i], 0))
        found.append(_hypothesis(trial, injections.bus[injections.non_slack[i]], lacking, 3.0))
    return found


def unseen_injections(trial: Trial) -> list[BlindSpot]:
    """The MW that could hide at the median bus without a meter."""
    _, information, axes, bus = _site_evidence(trial)
    if not len(bus):
        return []
    of_active = np.sum(axes[:, 0] ** 2 * np.maximum(information, 0), axis=1)
    size = np.sqrt(2 * (2 - log_prior(len(bus))) / (np.median(of_active) + 1e-100))
    return [
        BlindSpot(
            INJECTION,
            "bus",
            tuple(trial.fit.equations.network.bus_labels[np.sort(bus)]),
            float(size),
        )
    ]
