"""Where tap changers stand, at one moment or step by step."""

import numpy as np

from ..estimation.fit import Alternative, Fit
from ..grid.equipment import TapChanger, branch_entries
from ..grid.network import Network
from ..linalg.arrays import Bools, Floats, Ints
from ..linalg.sparse import Rows
from .bad_data import normalized_residuals
from .parameters import Parameters

_MOST_GAIN = 10.0  # of log evidence at one step, so that no outlier moves a tap
_MOVE = {True: 3.0, False: 12.0}  # what a move costs, if the tap is said to be unknown or not
_LEAST_INFORMATION = 4.0  # for a tap that is not said to be unknown


def parallel_groups(taps: list[TapChanger], network: Network) -> Ints:
    """Numbers the taps. Those of parallel transformers share a number, since they move together."""
    keys = [(tap.table, *network.branches[tap.table].node[tap.row]) for tap in taps]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return np.array([numbers[key] for key in keys], np.int64)


def tap_directions(parameters: Parameters, taps: list[TapChanger], group: Ints) -> Rows:
    grid, network = parameters.grid, parameters.fit.equations.network
    branch = np.array([tap.branch(network) for tap in taps])
    on = np.flatnonzero(branch >= 0)
    change = np.zeros((len(on), 2 * grid.phases), complex)
    for own, i in zip(change, on):
        terms = (
            taps[i].step * parameters.voltage[grid.terminals.node[branch_entries(grid, branch[i])]]
        )
        own[:] = terms.reshape(len(own), -1).sum(axis=1)
    terminal = grid.terminals_of(branch[on]).ravel()
    return parameters.of_currents(
        terminal, change.ravel(), group[on].repeat(2 * grid.phases), group.max() + 1
    )


def tap_evidence(fit: Fit, taps: list[TapChanger], group: Ints) -> Floats:
    """Score and information by group. Both are 0 where one wrong reading explains more."""
    if fit.failure:
        return np.zeros((2, group.max() + 1))
    parameters = Parameters(fit)
    directions = tap_directions(parameters, taps, group)
    score, information = parameters.score(directions), parameters.information(directions)
    steps = score / (information + 1e-100)
    # Between two whole steps, too, lies what a meter is off by. Long moves are not linear.
    off = np.abs(steps - np.round(steps)) - 0.1 * np.abs(steps)
    whole = np.maximum(off, 0) ** 2 * information < 16
    rival = np.max(normalized_residuals(fit)[0] ** 2, initial=0)
    return np.stack((score, information)) * (whole & (score * steps + 16 > 0.8 * rival))


def _range(taps: list[TapChanger], members: Ints) -> Ints:
    low = max(taps[i].lowest - taps[i].position for i in members)
    high = min(taps[i].highest - taps[i].position for i in members)
    return np.arange(int(np.ceil(low)), int(high) + 1)


def tracked(
    evidence: Floats, now: Ints, taps: list[TapChanger], group: Ints, unknown: Bools
) -> Ints:
    """Steps off the model's position, as `now`: (times, groups). By Viterbi's algorithm.

    Only the clearest moves are made at a time, since one transformer may feed another.
    """
    found, gains = now.copy(), np.zeros(now.shape[1])
    for g, (score, information) in enumerate(evidence.transpose(2, 1, 0)):
        members = np.flatnonzero(group == g)
        offsets, is_unknown = _range(taps, members), bool(unknown[members].all())
        if not (np.abs(score) > information / 2).any() or (
            not is_unknown and information.max() < _LEAST_INFORMATION
        ):
            continue
        move = offsets - now[:, g, None]
        gain = score[:, None] * move - information[:, None] * move**2 / 2
        capped = np.maximum(gain - gain.max(axis=1, keepdims=True), -_MOST_GAIN) + 1e-6 * gain.clip(
            -1e4
        )
        cost = _MOVE[is_unknown]
        total, came_from = -cost * (offsets != 0) * (not is_unknown) - 0.05 * offsets**2.0, []
        for own in capped:
            came_from.append(
                np.where(total >= total.max() - cost, np.arange(len(total)), np.argmax(total))
            )
            total = np.maximum(total, total.max() - cost) + own
        state = int(np.argmax(total))
        for t in reversed(range(len(now))):
            found[t, g], gains[g] = offsets[state], gains[g] + gain[t, state]
            state = came_from[t][state]
    return np.where(gains >= 0.5 * gains.max(), found, now)


def tap_alternatives(
    fit: Fit, taps: list[TapChanger], group: Ints, now: Ints, unknown: Bools
) -> tuple[Alternative, ...]:
    """For the error bars: one step of each unknown tap, weighted by its mean square of steps."""
    if fit.failure or not unknown.any():
        return ()
    parameters, network = Parameters(fit), fit.equations.network
    directions, found = tap_directions(parameters, taps, group), []
    for g, information in enumerate(parameters.information(directions)):
        members = np.flatnonzero(group == g)
        move = _range(taps, members) - now[g]
        weight = np.exp(-(information * move**2) / 2 - 0.05 * (move + now[g]) ** 2)
        on = [taps[i] for i in members if taps[i].branch(network) >= 0]
        if on and unknown[members].any() and (squared := weight @ move**2 / weight.sum()) > 1e-3:
            entries = np.r_[tuple(branch_entries(network.grid, tap.branch(network)) for tap in on)]
            change = parameters.response(directions, np.eye(1, directions.height, g)[0])[0]
            # A small share of a step, so that what is linear in it stays so.
            found.append(
                Alternative(
                    1e4 * squared,
                    change / 100,
                    (entries, np.concatenate([tap.step for tap in on]) / 100),
                )
            )
    return tuple(found)
