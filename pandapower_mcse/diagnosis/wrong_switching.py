"""Open points that have moved, rings that were closed, and loops that were opened.

Each is a flow through a tie and a voltage across a branch. The multipliers rank all of them, and
only the best few are solved.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from ..grid.equipment import Tie
from ..grid.tree import Tree
from ..linalg.arrays import Complexes, Floats
from ..prior.tails import uncorrelated
from .hypotheses import SWITCHING, BlindSpot, Gain, Hypothesis, Trial, log_prior

_MOST_TRIED, _MOST_OF_ONE_TIE, _MOST_CLIMBED = 12, 3, 16
_LEAST_PROMISE = 0.6  # log evidence, which the ranking may understate tenfold


class _Ring(NamedTuple):
    tie: Tie | None
    branches: list[int]  # in order around it; -1 stands for opening none
    promise: Floats  # the log evidence that each may reach
    expected: Floats  # and would have, if it were true


def _rings(trial: Trial) -> list[_Ring]:
    parameters, grid = trial.parameters, trial.parameters.grid
    tree, every = Tree(grid), np.arange(len(grid.ends))
    terminal = grid.terminals_of(every)
    child = grid.nodes_at(grid.ends[every, tree.child_side])
    # The currents that a voltage of 1 p.u. in series would drive, in phase with the child's.
    entries = np.arange(
        grid.terminals.indptr[grid.size],
        grid.terminals.indptr[terminal.max(initial=grid.size - 1) + 1],
    )
    node = grid.terminals.node[entries].reshape(*terminal.shape, 2 * grid.phases)
    terms = grid.terminals.admittance[entries].reshape(node.shape) * parameters.voltage[node]
    driven = -np.sum(
        terms * (node // grid.phases == child[:, :1, None, None] // grid.phases), axis=3
    )
    across = parameters.of_branches(every, driven).above(parameters.of_branches(every, 1j * driven))
    of_branch = (
        parameters.score(across).reshape(2, -1).T,
        parameters.information(across, np.stack((every, every + len(every)), axis=1)),
    )
    drawn = parameters.of_injections()
    of_site = (
        parameters.score(drawn).reshape(-1, 2),
        parameters.information(drawn, np.arange(drawn.height).reshape(-1, 2)),
    )
    own = terminal[every, tree.child_side]
    flow = -np.sum(parameters.voltage[child] * parameters.current[own].conj(), axis=1)
    impedance = -1 / np.sum(driven[every, tree.child_side] / parameters.voltage[child], axis=1)

    def weighed(*parts: tuple[tuple[Floats, Floats], Any, Complexes]) -> tuple[Floats, Floats]:
        """The parts are taken as uncorrelated, which is good enough for a ranking."""
        score, information = np.zeros((2, len(parts[0][2])))
        for (scores, informations), where, amount in parts:
            pair = np.stack((amount.real, amount.imag), axis=1)
            score += np.sum(pair * scores[where], axis=1)
            information += np.abs(
                np.sum(pair[:, :, None] * informations[where] * pair[:, None], axis=(1, 2))
            )
        share = np.clip(score / (information + 1e-9), 0, 3)
        return share * score - share**2 * information / 2, information / 2

    rings = []
    for tie in trial.equipment.ties:
        if min(tie.sites) < 0 or tie.sites[0] == tie.sites[1]:
            if max(tie.sites) >= 0 > min(tie.sites) and len(trial.dead.value):
                rings.append(_Ring(tie, [-1], np.full(1, np.inf), np.full(1, np.inf)))
            continue
        (a, b), (first, second) = tie.sites, tree.paths(*tie.sites)
        path = np.array(first + second[::-1], np.int64)
        sign, loop = (
            np.repeat((-1, 1), (len(first), len(second))),
            impedance[path].sum() + tie.impedance,
        )
        gap = np.log(parameters.voltage[grid.phases * a] / parameters.voltage[grid.phases * b])
        through = np.append(sign * flow[path], np.conj(gap / (loop + 1e-12)))  # from a to b
        voltage = np.append(sign * (gap - loop * through[:-1].conj()), 0)
        parts = (
            (of_site, a, through),
            (of_site, b, -through),
            (of_branch, np.append(path, 0), voltage),
        )
        rings.append(_Ring(tie, [*path.tolist(), -1], *weighed(*parts)))
    for chord in tree.chords.tolist():
        first, second = tree.paths(*grid.ends[chord])
        path = np.array([*first, *second[::-1], chord], np.int64)
        score, information, _ = uncorrelated(*(part[path] for part in of_branch))
        promise = np.sum(score**2 / (np.abs(information) + 1), axis=1) / 2
        rings.append(
            _Ring(
                None,
                path.tolist(),
                promise,
                weighed((of_branch, path, impedance[path].sum() * flow[path].conj()))[1],
            )
        )
    return rings


def wrong_switching(trial: Trial, gain: Gain) -> list[Hypothesis]:
    rings, tried = _rings(trial), {}
    prior = log_prior(sum(len(ring.branches) for ring in rings))

    def attempt(r: int, i: int) -> None:
        tie, branch = rings[r].tie, rings[r].branches[i]
        opened = trial.equipment.closed(branch)
        if (r, i) in tried or (branch >= 0 and opened is None):
            return
        links = [link for link in (tie and tie.link, opened) if link]
        changes = tuple(change for link in links for change in link.changes)
        odds = gain(changes) + prior + np.log(len(rings[r].branches)) / 2 * (branch < 0)
        states = tie and tie.link[:2], opened and opened[:2]
        tried[r, i] = Hypothesis(
            SWITCHING, links[-1].table, tuple(link[:2] for link in links), changes, odds, *states
        )

    best = [
        (-ring.promise[i], r, int(i))
        for r, ring in enumerate(rings)
        for i in np.argsort(-ring.promise)[:_MOST_OF_ONE_TIE]
    ]
    for promise, r, i in sorted(best)[:_MOST_TRIED]:
        if -promise > _LEAST_PROMISE:
            attempt(r, i)
    # The ranking is rough along a ring, so the best are followed to both sides.
    limit, climbed = len(tried) + _MOST_CLIMBED, set()
    while len(tried) < limit and tried:
        top = max(one.odds for one in tried.values())
        near = [
            key
            for key, one in tried.items()
            if one.odds > max(prior + 2, top - 3 - 0.1 * abs(top)) and key not in climbed
        ]
        if not near:
            break
        climbed.add(key := max(near, key=lambda one: tried[one].odds))
        r, i = key
        for other in {i - 2, i - 1, i + 1, i + 2, len(rings[r].branches) - 1}:
            if 0 <= other < len(rings[r].branches):
                attempt(r, other)
    return list({one.key: one for one in tried.values()}.values())


def unseen_switching(trial: Trial) -> list[BlindSpot]:
    """The open points that could be closed, or moved to a neighbouring branch, unnoticed."""
    rings, unseen = _rings(trial), defaultdict(list)
    needed = -log_prior(sum(len(ring.branches) for ring in rings))
    for tie, _, _, expected in rings:
        if tie and expected[[0, max(len(expected) - 2, 0), -1]].min() < needed:
            unseen[tie.link.table].append(tie.link.index)
    return [
        BlindSpot(SWITCHING, table, tuple(sorted(elements))) for table, elements in unseen.items()
    ]
