"""Lines that are longer or shorter than the model says: all a little, or a few a lot."""

import numpy as np

from ..analysis.parameters import Parameters, log_evidence
from ..grid.equipment import Change
from ..linalg.arrays import Bools, Floats, Ints, side_by_side
from ..linalg.least_squares import LeastSquares
from ..linalg.sparse import Rows
from .hypotheses import IMPEDANCE, BlindSpot, Gain, Hypothesis, log_prior
from .trials import Trial

# If lengths are guesses, the spread of a factor on all lines, on a type, and on one line.
_ALL = 0.15
_TYPE = 0.08
_OWN = 0.2
_GUESSES = -1.5  # their log prior
_GROSS = np.array([0.5, 1.5, 5.0]) ** 2  # variances of one line's factor
_ALIKE = 0.97  # the correlation from which the readings cannot tell two lines apart
_MOST_TRIED = 3


def _directions(trial: Trial) -> Rows:
    """At the same voltages, a longer line carries less and charges more, each by that share.

    Half the sum of its ends' currents, less half their difference, is the other end's current.
    """
    parameters = trial.parameters
    branch = trial.equipment.line_branch
    current = parameters.current[parameters.grid.terminals_of(branch)]
    return parameters.of_branches(branch, current[:, ::-1])


def _hypothesis(trial: Trial, lines: Ints, factor: Floats | float, odds: float) -> Hypothesis:
    equipment = trial.equipment
    labels = trial.network.branches["line"].labels[equipment.line_rows[lines]]
    before = equipment.length_km[lines]
    after = before * np.maximum(factor, 0.05)
    changes = tuple(
        Change("line", index, "length_km", km) for index, km in zip(labels, after.tolist())
    )
    return Hypothesis(IMPEDANCE, "line", tuple(labels), changes, odds, model=before, readings=after)


def _with_length_factors(trial: Trial, directions: Rows) -> LeastSquares:
    """The fit's system with further variables: each line's factor, then the common one and each
    type's, towards which the lines' are shrunk.
    """
    fit = trial.fit
    equipment = trial.equipment
    grid = trial.network.grid
    system = fit.factorised()
    lines = directions.height
    of_line = system.width + np.arange(lines)
    shared = system.width + lines + np.arange(equipment.line_type.max() + 2)
    rows = system.rows.with_entries(
        directions.columns, of_line[directions.row_of_entry], directions.values
    )
    columns = side_by_side(of_line, shared[1 + equipment.line_type], np.full(lines, shared[0]))
    shrinking = Rows.even(columns, np.tile((1, -_TYPE, -_ALL), (lines, 1)) / _OWN)
    rows = rows.above(shrinking).above(Rows.unit(shared))

    at_ends = grid.front[grid.nodes_at(grid.ends[equipment.line_branch])].min(axis=(1, 2))
    last = np.full(len(shared), grid.size + grid.islands)
    fronts = np.concatenate((fit.model.factor_fronts, at_ends, last))
    wider = fit.equations.system(rows, fronts, all_augmented=False)
    added = lines + len(shared)
    variance = np.append(system.variance, np.ones(added))
    wider.factorise(rows.values, variance, np.append(fit.model.damping, np.zeros(added)))
    return wider


def _all_lines(trial: Trial, directions: Rows) -> Hypothesis:
    """That all lengths are guesses."""
    fit = trial.fit
    system = fit.factorised()
    lines = np.arange(directions.height)
    before = fit.target() @ fit.all_multipliers() + system.log_determinant()
    wider = _with_length_factors(trial, directions)
    target = np.append(fit.target(), np.zeros(wider.width - system.width))
    solution = wider.solve(target)
    odds = (before - wider.deviance(target, solution)) / 2 - len(lines) * np.log(_OWN) + _GUESSES
    return _hypothesis(trial, lines, 1 + solution.x[system.width + lines], float(odds))


def _fall_of_scores(parameters: Parameters, directions: Rows, amounts: Floats) -> Floats:
    return directions.times(parameters.response(directions, amounts)[1])


def _some_lines(
    trial: Trial, directions: Rows, lines: Bools, score: Floats, gain: Gain
) -> Hypothesis:
    """That these lines, which the readings cannot tell apart, are off by one factor."""
    information = _fall_of_scores(trial.parameters, directions, lines.astype(float))[lines].sum()
    factor = 1 + score[lines].sum() / (information + 1 / _GROSS[-1])
    # The flaw has distorted the flows, and with them this factor.
    tries = [_hypothesis(trial, np.flatnonzero(lines), 1 + (factor - 1) * k, 0.0) for k in (1, 1.5)]
    best = max(tries, key=lambda hypothesis: gain(hypothesis.changes))
    # Solved exactly, at the price of a factor that the readings have chosen.
    price = np.log1p(information * max((factor - 1) ** 2, _GROSS[0])) / 2 + 1
    odds = gain(best.changes) - price + log_prior(len(score)) + np.log(lines.sum())
    return best._replace(odds=odds)


def wrong_impedances(trial: Trial, gain: Gain) -> list[Hypothesis]:
    """That all lines are a little off; and that a few are far off, for the likeliest."""
    if not len(trial.equipment.line_rows):
        return []
    parameters = trial.parameters
    directions = _directions(trial)
    hypotheses = [_all_lines(trial, directions)]
    score = parameters.score(directions)
    information = parameters.information(directions)
    # No line is shorter than nothing.
    impossible = np.minimum(score + information, 0) ** 2 / (information + 1e-100) / 2
    evidence = log_evidence(score[:, None], information[:, None], _GROSS) - impossible
    for _ in range(_MOST_TRIED):
        best = int(np.argmax(evidence))
        if evidence[best] < 3:
            break
        fall = _fall_of_scores(parameters, directions, np.eye(1, len(score), best)[0])
        alike = fall >= _ALIKE * np.sqrt(information * information[best]) + 1e-100
        alike[best] = True
        hypotheses.append(_some_lines(trial, directions, alike, score, gain))
        evidence[alike] = -np.inf
    return hypotheses


def unseen_impedances(trial: Trial) -> list[BlindSpot]:
    """The lines that could be twice as long."""
    rows = trial.equipment.line_rows
    if not len(rows):
        return []
    is_unseen = trial.parameters.information(_directions(trial)) / 2 < -log_prior(len(rows))
    labels = trial.network.branches["line"].labels[rows[is_unseen]]
    return [BlindSpot(IMPEDANCE, "line", tuple(labels))] if len(labels) else []
