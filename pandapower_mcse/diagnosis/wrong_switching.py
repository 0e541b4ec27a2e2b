"""Open points that have moved, rings that were closed, and loops that were opened.

Each is a flow through a tie and a voltage across a branch. The multipliers rank all of them, and
only the best few are solved.
"""

from typing import Any, NamedTuple

import numpy as np

from ..analysis.parameters import Parameters
from ..grid.tree import Tree
from ..linalg.arrays import Complexes, Floats, Ints, side_by_side
from ..prior.tails import uncorrelated
from .equipment import Tie
from .hypotheses import SWITCHING, BlindSpot, Gain, Hypothesis, blind_spots_at, each_once, log_prior
from .trials import Trial

_MOST_TRIED = 12
_MOST_OF_ONE_TIE = 3
_MOST_CLIMBED = 16
_NO_BRANCH = -1
_LEAST_PROMISE = 0.6  # log evidence, which the ranking may understate tenfold


class _Ring(NamedTuple):
    """A loop that a tie would close, or that the model has. Any branch of it may be open."""

    tie: Tie | None
    branches: list[int]  # in order around it; with a tie, the last is _NO_BRANCH
    promise: Floats  # the log evidence that each may reach
    expected: Floats  # and would have, if it were true


class _Evidence(NamedTuple):
    """Of the real and imaginary parts of a parameter at each branch or site."""

    score: Floats  # (places, 2)
    information: Floats  # (places, 2, 2)

    def at(self, places: Ints | int) -> "_Evidence":
        return _Evidence(self.score[places], self.information[places])


def _weighed(*effects: tuple[_Evidence, Complexes]) -> tuple[Floats, Floats]:
    """A ring's `promise` and `expected`, from the amounts that each switching gives parameters.

    These are taken as uncorrelated, which is good enough for a ranking.
    """
    score: Any = 0.0
    information: Any = 0.0
    for evidence, amount in effects:
        pair = np.stack((amount.real, amount.imag), axis=1)
        score += np.sum(pair * evidence.score, axis=1)
        information += np.abs(
            np.sum(pair[:, :, None] * evidence.information * pair[:, None], axis=(1, 2))
        )
    share = np.clip(score / (information + 1e-9), 0, 3)
    return share * score - share**2 * information / 2, information / 2


def _driven_currents(parameters: Parameters, child_site: Ints) -> Complexes:
    """(branches, 2, phases): what 1 p.u. in series would drive, at the child's voltage angle."""
    grid = parameters.grid
    terminals = grid.terminals
    terminal = grid.terminals_of(np.arange(len(grid.ends)))
    entries = slice(terminals.indptr[grid.size], terminals.indptr[grid.size + terminal.size])
    node = terminals.node[entries].reshape(*terminal.shape, 2 * grid.phases)
    terms = terminals.admittance[entries].reshape(node.shape) * parameters.voltage[node]
    at_child = node // grid.phases == child_site[:, None, None, None]
    return -np.sum(np.where(at_child, terms, 0), axis=3)


class _Loops:
    """Ranks the ways to switch each loop, from the multipliers of one fit."""

    def __init__(self, parameters: Parameters) -> None:
        grid = parameters.grid
        self._parameters = parameters
        self.tree = Tree(grid)
        branches = np.arange(len(grid.ends))
        child_end = (branches, self.tree.child_side)
        voltage = parameters.voltage[grid.nodes_at(grid.ends[child_end])]
        current = parameters.current[grid.terminals_of(branches)[child_end]]
        driven = _driven_currents(parameters, grid.ends[child_end])
        self._flow = -np.sum(voltage * current.conj(), axis=1)  # towards the child
        self._impedance = -1 / np.sum(driven[child_end] / voltage, axis=1)

        across = parameters.of_branches(branches, driven).above(
            parameters.of_branches(branches, 1j * driven)
        )
        self._of_voltage = _Evidence(
            parameters.score(across).reshape(2, -1).T,
            parameters.information(across, side_by_side(branches, branches + len(branches))),
        )
        drawn = parameters.of_injections()
        self._of_power = _Evidence(
            parameters.score(drawn).reshape(-1, 2),
            parameters.information(drawn, np.arange(drawn.height).reshape(-1, 2)),
        )

    def closed_by(self, tie: Tie) -> _Ring:
        """The ring of a tie between two live sites."""
        start, end = tie.sites
        up, down = self.tree.paths(start, end)
        path = np.array(up + down[::-1], np.int64)
        sign = np.repeat((-1, 1), (len(up), len(down)))
        impedance = self._impedance[path].sum() + tie.impedance
        voltage = self._parameters.voltage[:: self._parameters.grid.phases]
        gap = np.log(voltage[start] / voltage[end])
        # The tie takes over the flow of the branch that opens, or else what the gap drives.
        through = np.append(sign * self._flow[path], np.conj(gap / (impedance + 1e-12)))
        across = np.append(sign * (gap - impedance * through[:-1].conj()), 0)
        promise, expected = _weighed(
            (self._of_power.at(start), through),
            (self._of_power.at(end), -through),
            (self._of_voltage.at(np.append(path, 0)), across),
        )
        return _Ring(tie, [*path.tolist(), _NO_BRANCH], promise, expected)

    def around(self, chord: int) -> _Ring:
        """A ring that is closed in the model."""
        up, down = self.tree.paths(*self._parameters.grid.ends[chord])
        path = np.array([*up, *down[::-1], chord], np.int64)
        evidence = self._of_voltage.at(path)
        score, information, _ = uncorrelated(evidence.score, evidence.information)
        promise = np.sum(score**2 / (np.abs(information) + 1), axis=1) / 2
        _, expected = _weighed((evidence, self._impedance[path].sum() * self._flow[path].conj()))
        return _Ring(None, path.tolist(), promise, expected)


def _rings(trial: Trial) -> list[_Ring]:
    loops = _Loops(trial.parameters)
    rings = []
    for tie in trial.equipment.ties:
        if min(tie.sites) >= 0 and tie.sites[0] != tie.sites[1]:
            rings.append(loops.closed_by(tie))
        elif max(tie.sites) >= 0 > min(tie.sites) and len(trial.dead.value):
            # It would feed a dead part that has readings, of which the fit knows nothing.
            rings.append(_Ring(tie, [_NO_BRANCH], np.full(1, np.inf), np.full(1, np.inf)))
    return rings + [loops.around(chord) for chord in loops.tree.chords.tolist()]


def _log_prior(rings: list[_Ring]) -> float:
    return log_prior(sum(len(ring.branches) for ring in rings))


class _Attempts:
    """The switchings that were solved, by the ring's number and the position in it."""

    def __init__(self, trial: Trial, gain: Gain) -> None:
        self._opening = trial.equipment.opening
        self._gain = gain
        self._rings = _rings(trial)
        self._prior = _log_prior(self._rings)
        self.tried: dict[tuple[int, int], Hypothesis] = {}

    def _attempt(self, number: int, position: int) -> None:
        ring = self._rings[number]
        if (number, position) in self.tried or not 0 <= position < len(ring.branches):
            return
        branch = ring.branches[position]
        closed = ring.tie.link if ring.tie else None
        opened = self._opening(branch)
        if branch != _NO_BRANCH and opened is None:
            return
        links = [link for link in (closed, opened) if link]
        changes = tuple(change for link in links for change in link.changes)
        odds = self._gain(changes) + self._prior
        if branch == _NO_BRANCH:  # likelier than any one of the moves
            odds += np.log(len(ring.branches)) / 2
        self.tried[number, position] = Hypothesis(
            kind=SWITCHING,
            table=links[-1].name.table,
            elements=tuple(link.name for link in links),
            changes=changes,
            odds=odds,
            model=closed and closed.name,
            readings=opened and opened.name,
        )

    def try_the_promising(self) -> None:
        best = [
            (-ring.promise[position], number, int(position))
            for number, ring in enumerate(self._rings)
            for position in np.argsort(-ring.promise)[:_MOST_OF_ONE_TIE]
        ]
        for negated, number, position in sorted(best)[:_MOST_TRIED]:
            if -negated > _LEAST_PROMISE:
                self._attempt(number, position)

    def climb(self) -> None:
        """The ranking is rough along a ring, so the best are followed to both sides."""
        tried = self.tried
        limit = len(tried) + _MOST_CLIMBED
        climbed = set()
        while 0 < len(tried) < limit:
            top = max(hypothesis.odds for hypothesis in tried.values())
            least = max(self._prior + 2, top - 3 - 0.1 * abs(top))
            near = [key for key in tried if tried[key].odds > least and key not in climbed]
            if not near:
                break
            number, at = max(near, key=lambda key: tried[key].odds)
            climbed.add((number, at))
            last = len(self._rings[number].branches) - 1
            for position in {at - 2, at - 1, at + 1, at + 2, last}:
                self._attempt(number, position)


def wrong_switching(trial: Trial, gain: Gain) -> list[Hypothesis]:
    """The likeliest switchings, each solved exactly."""
    attempts = _Attempts(trial, gain)
    attempts.try_the_promising()
    attempts.climb()
    return each_once(attempts.tried.values())


def unseen_switching(trial: Trial) -> list[BlindSpot]:
    """The open points that could be closed, or moved to a neighbouring branch, unnoticed."""
    rings = _rings(trial)
    needed = -_log_prior(rings)
    unseen = []
    for ring in rings:
        beside_the_tie_or_none = [0, max(len(ring.branches) - 2, 0), -1]
        if ring.tie and ring.expected[beside_the_tie_or_none].min() < needed:
            unseen.append(ring.tie.link.name)
    return blind_spots_at(SWITCHING, unseen)
