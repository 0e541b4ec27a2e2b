"""Load or generation that the model lacks: behind a meter, or where none is."""

import numpy as np

from ..analysis.parameters import log_evidence
from ..grid.equipment import Change
from ..grid.quantities import ACTIVE
from ..linalg.arrays import Ints
from ..prior.tails import Uncorrelated, uncorrelated
from .hypotheses import INJECTION, BlindSpot, Gain, Hypothesis, log_prior
from .trials import Trial

_SIZES = 4.0 ** np.arange(1, 6)  # variances, in units of a typical customer's power squared
_ODD_CUSTOMERS = -3.0  # log odds: a stretch of listed customers may be unusual together
_MOST_LISTED = 12
_FAR = 20.0  # times its expected size, from which a metered load is no longer that customer's


def _hypothesis(trial: Trial, bus: int, drawn: complex, odds: float) -> Hypothesis:
    label = trial.network.bus_labels[bus]
    is_load = drawn.real >= -0.2 * abs(drawn.imag)
    sign = 1 if is_load else -1
    cells = {
        "bus": label,
        "p_mw": sign * drawn.real,
        "q_mvar": sign * drawn.imag,
        "name": "found by check_model",
    }
    new_row = Change("load" if is_load else "sgen", None, "", cells)
    return Hypothesis(INJECTION, "bus", (label,), (new_row,), odds, model=None, readings=drawn)


def _unmetered_sites(trial: Trial) -> tuple[Ints, Uncorrelated]:
    """A bus of each site without a meter of all that it draws; and score and information there."""
    parameters = trial.parameters
    configuration = trial.configuration
    network = trial.network
    bus = np.full(parameters.grid.sites + 1, -1)  # the first of each site
    bus[network.site_of()[::-1]] = np.arange(len(network.bus_labels))[::-1]
    reads_power = trial.fit.readings.used & (configuration.quantities.kind == ACTIVE)
    bus[network.site_of(configuration.bus[reads_power & configuration.on_bus])] = -1
    bus[parameters.grid.slack_sites] = -1
    sites = np.flatnonzero(bus[:-1] >= 0)
    directions = parameters.of_injections()
    pairs = 2 * sites[:, None] + np.arange(2)
    evidence = uncorrelated(
        parameters.score(directions)[pairs], parameters.information(directions, pairs)
    )
    return bus[sites], evidence


def _where_no_meter_is(trial: Trial) -> list[Hypothesis]:
    mean = trial.fit.expected_injections()
    typical = (
        float(np.mean(np.abs(mean[:, 0]))) if len(mean) else trial.configuration.injections.scale
    )
    bus, (score, information, axes) = _unmetered_sites(trial)
    variances = typical**2 * np.append(_SIZES, _SIZES[-1] * 64.0 ** np.arange(1, 3))
    odds = log_evidence(score, information, variances) + log_prior(len(bus)) + _ODD_CUSTOMERS
    drawn = np.einsum("sij,sj->si", axes, score / (np.maximum(information, 0) + 1 / variances[3]))
    best = np.argsort(-odds)[: min(_MOST_LISTED, np.count_nonzero(odds > -3))]
    return [_hypothesis(trial, bus[i], complex(*drawn[i]), float(odds[i])) for i in best]


def _behind_meters(trial: Trial) -> list[Hypothesis]:
    """Where a meter shows the other sign than its customer can have, or far too much."""
    fit = trial.fit
    ratings = fit.model.ratings
    injections = trial.configuration.injections
    mean = fit.expected_injections()
    value, variance = fit.model.metered(fit.readings)
    spread = 1 / fit.prior.whitening[:, 0, 0]
    margin = np.maximum(5 * np.sqrt(variance[:, 0]), 0.1 * spread)
    has_other_sign = ratings.direction * value[:, 0] < -margin
    is_far = (np.abs(value[:, 0]) > _FAR * (np.abs(mean[:, 0]) + spread)) & ratings.rated.all()
    hypotheses = []
    for i in np.flatnonzero((has_other_sign | is_far) & (variance[:, 0] < np.inf)):
        lacking = complex(*np.where(variance[i] < np.inf, mean[i] - value[i], 0))
        # The odds are less than those of a meter that is shown to be wrong, which is the rival.
        hypotheses.append(
            _hypothesis(trial, injections.bus[injections.non_slack[i]], lacking, odds=3.0)
        )
    return hypotheses


def missing_injections(trial: Trial, gain: Gain) -> list[Hypothesis]:
    """A new load or generator, for each bus at which one would explain much."""
    return _where_no_meter_is(trial) + _behind_meters(trial)


def unseen_injections(trial: Trial) -> list[BlindSpot]:
    """The MW that could hide at the median bus without a meter."""
    bus, (_, information, axes) = _unmetered_sites(trial)
    if not len(bus):
        return []
    of_active = np.sum(axes[:, 0] ** 2 * np.maximum(information, 0), axis=1)
    size = np.sqrt(2 * (2 - log_prior(len(bus))) / (np.median(of_active) + 1e-100))
    return [BlindSpot(INJECTION, "bus", tuple(trial.network.bus_labels[np.sort(bus)]), float(size))]
