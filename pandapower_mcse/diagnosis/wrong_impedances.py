"""Lines that are longer or shorter than the model says: all a little, or a few a lot."""

from typing import Any

import numpy as np

from ..analysis.parameters import log_evidence
from ..grid.equipment import Change
from ..linalg.arrays import Ints
from ..linalg.sparse import Rows
from .hypotheses import IMPEDANCE, BlindSpot, Gain, Hypothesis, Trial, log_prior

# If lengths are guesses, the spread of a factor on all lines, on a type, and on one line.
_ALL, _TYPE, _OWN = 0.15, 0.08, 0.2
_GUESSES = -1.5  # their log prior
_GROSS = np.array([0.5, 1.5, 5.0]) ** 2  # variances of one line's factor
_ALIKE = 0.97  # the correlation from which the readings cannot tell two lines apart
_MOST_TRIED = 3


def _directions(trial: Trial) -> Rows:
    """At the same voltages, a longer line carries less and charges more, each by that share.

    Half the sum of its ends' currents, less half their difference, is the other end's current.
    """
    parameters, branch = trial.parameters, trial.equipment.line_branch
    current = parameters.current[parameters.grid.terminals_of(branch)]
    return parameters.of_branches(branch, current[:, ::-1])


def _hypothesis(trial: Trial, lines: Ints, factor: Any, odds: float) -> Hypothesis:
    equipment = trial.equipment
    labels = trial.fit.equations.network.branches["line"].labels[equipment.line_rows[lines]]
    before = equipment.length_km[lines]
    after = before * np.maximum(factor, 0.05)
    changes = tuple(
        Change("line", index, "length_km", km) for index, km in zip(labels, after.tolist())
    )
    return Hypothesis(IMPEDANCE, "line", tuple(labels), changes, odds, before, after)


def _all_lines(trial: Trial, directions: Rows) -> Hypothesis:
    """The factors join the fit as variables, each shrunk towards that of its type."""
    fit, equipment, grid = trial.fit, trial.equipment, trial.parameters.grid
    system, target, lines = fit.factorised(), fit.target(), np.arange(directions.height)
    before = target @ fit.all_multipliers() + system.log_determinant()
    shared = system.width + len(lines) + np.arange(equipment.line_type.max() + 2)
    owner = system.width + lines
    rows = system.rows.with_entries(
        directions.columns, owner.repeat(np.diff(directions.indptr)), directions.values
    )
    columns = np.stack((owner, shared[1 + equipment.line_type], shared[0] + 0 * lines), axis=1)
    rows = rows.above(
        Rows.even(columns, np.tile((1, -_TYPE, -_ALL), (len(lines), 1)) / _OWN)
    ).above(Rows.unit(shared))
    at_ends = grid.front[grid.nodes_at(grid.ends[equipment.line_branch])].min(axis=(1, 2))
    front = np.concatenate(
        (fit.model.factor_fronts, at_ends, np.full(len(shared), grid.size + grid.islands))
    )
    wider, added = fit.equations.system(rows, front, False), len(lines) + len(shared)
    wider.factorise(
        rows.values,
        np.append(system.variance, np.ones(added)),
        np.append(fit.model.damping, np.zeros(added)),
    )
    x, multipliers = wider.solve(target := np.append(target, np.zeros(added)))
    after = target @ wider.multipliers(target, x, multipliers) + wider.log_determinant()
    odds = (before - after) / 2 - len(lines) * np.log(_OWN) + _GUESSES
    return _hypothesis(trial, lines, 1 + x[owner], float(odds))


def wrong_impedances(trial: Trial, gain: Gain) -> list[Hypothesis]:
    if not len(trial.equipment.line_rows):
        return []
    parameters, directions = trial.parameters, _directions(trial)
    found = [_all_lines(trial, directions)]
    score, information = parameters.score(directions), parameters.information(directions)
    # No line is shorter than nothing.
    possible = np.minimum(score + information, 0) ** 2 / (information + 1e-100) / 2
    evidence = log_evidence(score[:, None], information[:, None], _GROSS) - possible
    for _ in range(_MOST_TRIED):
        if evidence[best := int(np.argmax(evidence))] < 3:
            break
        fall = directions.times(parameters.response(directions, np.eye(1, len(score), best)[0])[1])
        alike = fall >= _ALIKE * np.sqrt(information * information[best]) + 1e-100
        alike[best] = True
        total = directions.times(parameters.response(directions, 1.0 * alike)[1])[alike].sum()
        factor = 1 + score[alike].sum() / (total + 1 / _GROSS[-1])
        # The flaw has distorted the flows, and with them this factor.
        tries = [
            _hypothesis(trial, np.flatnonzero(alike), 1 + (factor - 1) * k, 0.0) for k in (1, 1.5)
        ]
        one = max(tries, key=lambda one: gain(one.changes))
        # Solved exactly, at the price of a factor that the readings have chosen.
        price = np.log1p(total * max((factor - 1) ** 2, _GROSS[0])) / 2 + 1
        found.append(
            one._replace(
                odds=gain(one.changes) - price + log_prior(len(score)) + np.log(alike.sum())
            )
        )
        evidence[alike] = -np.inf
    return found


def unseen_impedances(trial: Trial) -> list[BlindSpot]:
    """The lines that could be twice as long."""
    if not len(rows := trial.equipment.line_rows):
        return []
    unseen = trial.parameters.information(_directions(trial)) / 2 < -log_prior(len(rows))
    labels = trial.fit.equations.network.branches["line"].labels
    return [BlindSpot(IMPEDANCE, "line", tuple(labels[rows[unseen]]))] * bool(unseen.any())
