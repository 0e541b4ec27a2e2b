"""The sparse evidence of several moments, against a dense Gaussian."""

from itertools import product

import numpy as np
import scipy.linalg
import scipy.stats
from support import recording, substation

from pandapower_mcse import check_model
from pandapower_mcse.diagnosis import check, pooling
from pandapower_mcse.diagnosis.error_levels import ModelErrorLevel


def _trial(monkeypatch):
    trials = []

    def keep(leads):
        trials.append(leads.trial)
        return []

    monkeypatch.setattr(check, "blind_spots", keep)
    check_model(substation(), recording(substation(), 12, share=0.3, lasting=0.9))
    return trials[0]


def _dense_log_density(trial, roughness):
    """The readings as linear functions of all else, which the other rows settle."""
    pooled = trial.pooled
    system = pooled.factorised(roughness).system
    equations = trial.fits[0].equations
    moments = len(trial.fits)
    matrix = system.rows.matrix(system.width).toarray()
    states = moments * len(trial.fits[0].model.workspace.damping)
    is_reading = np.zeros(pooled.height, bool)
    is_reading[equations.readings] = True
    is_reading = np.tile(is_reading, moments)
    settles = ~is_reading & (system.variance < np.inf)
    shared = matrix[:, states:] * np.sqrt(pooled._shared_variances(roughness))
    errors = np.diag(np.where(system.variance < np.inf, system.variance, 0)) + shared @ shared.T
    slope = scipy.linalg.solve(matrix[settles, :states].T, matrix[is_reading, :states].T).T
    innovation = np.eye(len(matrix))[is_reading] - slope @ np.eye(len(matrix))[settles]
    covariance = innovation @ errors @ innovation.T
    scale = np.sqrt(covariance.diagonal())
    law = scipy.stats.multivariate_normal(cov=covariance / scale / scale[:, None])
    return law.logpdf(innovation @ pooled._target / scale) - np.log(scale).sum()


def test_the_evidence_at_each_roughness_is_that_of_the_readings(monkeypatch):
    trial = _trial(monkeypatch)
    levels = [ModelErrorLevel(*pair) for pair in product((0, 1, 4), (False, True))]
    ours = np.array([trial.solution(roughness).log_density for roughness in levels])
    dense = np.array([_dense_log_density(trial, roughness) for roughness in levels])
    assert np.ptp(dense) > 5
    np.testing.assert_allclose(ours - ours[0], dense - dense[0], atol=1e-3)


def test_a_longer_line_moves_the_fit_as_its_direction_says(monkeypatch):
    trial = _trial(monkeypatch)
    fit = trial.fits[0]
    moment = trial.pooled.parameters[0]
    directions = pooling.length_directions(moment, trial.equipment)
    system = fit.solver.system
    moved, _ = moment.response(directions, np.eye(1, directions.height, 4)[0])
    far_voltage = np.eye(1, system.width, 2 * 17 + 1)[0]
    by_adjoint = -directions.times(system.influence(far_voltage))[4]
    np.testing.assert_allclose(by_adjoint, moved[2 * 17 + 1], rtol=1e-6)
    assert by_adjoint < 0
