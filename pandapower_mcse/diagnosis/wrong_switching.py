"""Open points that have moved, rings that were closed, and loops that were opened.

Each is a flow through a tie and a voltage across a branch. The multipliers rank all of them, and
only the best few are solved.
"""

from typing import NamedTuple

import numpy as np

from ..analysis.parameters import ParameterSensitivity
from ..grid.tree import SpanningTree
from ..linalg.arrays import Complexes, Floats, Ints, side_by_side
from ..linalg.sparse import SparseRows
from .equipment import Tie
from .hypotheses import SWITCHING, BlindSpot, Hypothesis, Weigh, blind_spots_at, log_prior
from .score_tests import Evidence, ScoreTests

_MOST_TRIED = 12
_MOST_OF_ONE_TIE = 3
_MOST_CLIMBED = 16
_MOST_SCANNED = 6
_SCANNED_OF_ONE_TIE = 4
_NO_BRANCH = -1
_LEAST_PROMISE = 0.6  # log evidence, which the ranking may understate tenfold


class _Ring(NamedTuple):
    """A loop that a tie would close, or that the model has. Any branch of it may be open."""

    tie: Tie | None
    branches: list[int]  # in order around it; with a tie, the last is _NO_BRANCH
    promise: Floats  # the log evidence that each may reach
    expected: Floats  # and would have, if it were true


def _weighed(*effects: tuple[Evidence, Complexes]) -> tuple[Floats, Floats]:
    """Return a ring's `promise` and `expected`, from the parameter values of each switching.

    Amounts are (switchings, moments). The effects are taken as uncorrelated, which is good enough
    for a ranking.
    """
    parts = [
        evidence.along(np.ascontiguousarray(amount).view(float)) for evidence, amount in effects
    ]
    score, information = np.sum(parts, axis=0)
    share = np.clip(score / (information + 1e-9), 0, 3)
    return share * score - share**2 * information / 2, information / 2


def _driven_currents(parameters: ParameterSensitivity, child_site: Ints) -> Complexes:
    """Return the currents (branches, 2, phases) that 1 p.u. in series drives,
    at the child's angle.
    """
    grid = parameters.grid
    terminals = grid.terminals
    terminal = grid.terminals_of(np.arange(len(grid.ends)))
    bounds = terminals.indptr[grid.size : grid.size + terminal.size + 1]
    entries = slice(bounds[0], bounds[-1])
    node = terminals.node[entries]
    at_child = grid.site[node] == child_site.repeat(2 * grid.phases).repeat(np.diff(bounds))
    terms = np.where(at_child, terminals.admittance[entries] * parameters.voltage[node], 0)
    return -np.add.reduceat(terms, bounds[:-1] - bounds[0]).reshape(terminal.shape)


class _Loops:
    """Ranks the ways to switch each loop. Voltages and flows have a last axis of moments."""

    def __init__(self, score_tests: ScoreTests) -> None:
        grid = self._grid = score_tests.trial.network.grid
        self.tree = SpanningTree(grid)
        branches = np.arange(len(grid.ends))
        child_end = (branches, self.tree.child_side)
        child = grid.ends[child_end]
        voltage = np.stack([moment.voltage for moment in score_tests.moments], axis=-1)
        current = np.stack([moment.current for moment in score_tests.moments], axis=-1)
        at_child = voltage[grid.nodes_at(child)]
        self._voltage = voltage[:: grid.phases]
        # Towards the child.
        self._flow = -np.sum(
            at_child * current[grid.terminals_of(branches)[child_end]].conj(), axis=1
        )
        driven = _driven_currents(score_tests.moments[0], child)
        self._impedance = -1 / np.sum(driven[child_end] / at_child[..., 0], axis=1)

        def across(moment: ParameterSensitivity) -> SparseRows:
            driven = _driven_currents(moment, child)
            return moment.of_branches(branches, driven).above(
                moment.of_branches(branches, 1j * driven)
            )

        self._of_voltage = score_tests.by_moment(
            across, side_by_side(branches, branches + len(branches))
        )
        pairs = np.arange(2 * grid.sites).reshape(-1, 2)
        self._of_power = score_tests.by_moment(ParameterSensitivity.of_injections, pairs)

    def closed_by(self, tie: Tie) -> _Ring:
        """Return the ring of a tie between two live sites."""
        start, end = tie.sites
        up, down = self.tree.paths(start, end)
        path = np.array(up + down[::-1], np.int64)
        sign = np.repeat((-1, 1), (len(up), len(down)))[:, None]
        impedance = self._impedance[path].sum() + tie.impedance
        gap = np.log(self._voltage[start] / self._voltage[end])
        # The tie takes over the flow of the branch that opens, or else what the gap drives.
        through = np.vstack((sign * self._flow[path], np.conj(gap / (impedance + 1e-12))))
        across = np.vstack((sign * (gap - impedance * through[:-1].conj()), 0 * gap))
        promise, expected = _weighed(
            (self._of_power.at(start), through),
            (self._of_power.at(end), -through),
            (self._of_voltage.at(np.append(path, 0)), across),
        )
        return _Ring(tie, [*path.tolist(), _NO_BRANCH], promise, expected)

    def around(self, chord: int) -> _Ring:
        """Return the ring around this chord, which is closed in the model."""
        up, down = self.tree.paths(*self._grid.ends[chord])
        path = np.array([*up, *down[::-1], chord], np.int64)
        evidence = self._of_voltage.at(path)
        information, axes = np.linalg.eigh(evidence.information)
        score = np.einsum("bi,bij->bj", evidence.score, axes)
        promise = np.sum(score**2 / (np.abs(information) + 1), axis=1) / 2
        _, expected = _weighed((evidence, self._impedance[path].sum() * self._flow[path].conj()))
        return _Ring(None, path.tolist(), promise, expected)


def _rings(score_tests: ScoreTests) -> list[_Ring]:
    trial = score_tests.trial
    if not trial.equipment.ties and not trial.network.grid.has_loops:
        return []
    loops = _Loops(score_tests)
    rings = []
    for tie in trial.equipment.ties:
        if min(tie.sites) >= 0 and tie.sites[0] != tie.sites[1]:
            rings.append(loops.closed_by(tie))
        elif max(tie.sites) >= 0 > min(tie.sites) and trial.has_dead_readings:
            # It would feed a dead part that has readings, of which the fit knows nothing.
            rings.append(_Ring(tie, [_NO_BRANCH], np.full(1, np.inf), np.full(1, np.inf)))
    return rings + [loops.around(chord) for chord in loops.tree.chords.tolist()]


def _log_prior(rings: list[_Ring]) -> float:
    return log_prior(sum(len(ring.branches) for ring in rings))


class _Attempts:
    """The switchings that were solved, by the ring's number and the position in it."""

    def __init__(self, score_tests: ScoreTests, weigh: Weigh) -> None:
        self._opening = score_tests.trial.equipment.opening
        self._weigh = weigh
        self._rings = _rings(score_tests)
        self._prior = _log_prior(self._rings)
        self._odds: dict[tuple[int, int], float] = {}

    def _attempt(self, number: int, position: int) -> None:
        ring = self._rings[number]
        if (number, position) in self._odds or not 0 <= position < len(ring.branches):
            return
        branch = ring.branches[position]
        closed = ring.tie.link if ring.tie else None
        opened = self._opening(branch)
        if branch != _NO_BRANCH and opened is None:
            return
        links = [link for link in (closed, opened) if link]
        names = tuple(link.name for link in links)
        # A ring that is merely closed is likelier than any one of the moves.
        likelier = np.log(len(ring.branches)) / 2 if branch == _NO_BRANCH else 0.0
        hypothesis = Hypothesis(
            kind=SWITCHING,
            table=names[-1].table,
            elements=names,
            changes=tuple(change for link in links for change in link.changes),
            log_prior=self._prior + likelier,
            model=closed and closed.name,
            readings=opened and opened.name,
            variant=names,
        )
        self._odds[number, position] = self._weigh([hypothesis])

    def try_the_promising(self) -> None:
        best = [
            (-ring.promise[position], number, int(position))
            for number, ring in enumerate(self._rings)
            for position in np.argsort(-ring.promise)[:_MOST_OF_ONE_TIE]
        ]
        for negated, number, position in sorted(best)[:_MOST_TRIED]:
            if -negated > _LEAST_PROMISE:
                self._attempt(number, position)

    def scan(self) -> None:
        """Try open points spread along the ring.

        A move of much load is far from linear, so the ranking may miss it.
        """
        by_promise = np.argsort([-ring.promise.max() for ring in self._rings])
        for number in by_promise[:_MOST_SCANNED].tolist():
            last = len(self._rings[number].branches) - 1
            for position in np.linspace(0, last, _SCANNED_OF_ONE_TIE + 2)[1:-1].round():
                self._attempt(number, int(position))

    def climb(self) -> None:
        """Follow the best open points to both sides,
        since the ranking along a ring is only approximate.
        """
        odds = self._odds
        limit = len(odds) + _MOST_CLIMBED
        climbed = set()
        while 0 < len(odds) < limit:
            top = max(odds.values())
            least = max(self._prior + 2, top - 3 - 0.1 * abs(top))
            near = [key for key in odds if odds[key] > least and key not in climbed]
            if not near:
                break
            number, at = max(near, key=odds.__getitem__)
            climbed.add((number, at))
            last = len(self._rings[number].branches) - 1
            for position in {at - 2, at - 1, at + 1, at + 2, last}:
                self._attempt(number, position)


def wrong_switching(score_tests: ScoreTests, weigh: Weigh) -> None:
    """Weigh the likeliest changes of the switching state."""
    attempts = _Attempts(score_tests, weigh)
    attempts.try_the_promising()
    if score_tests.error_level.excess >= 1:
        attempts.scan()
    attempts.climb()


def unseen_switching(score_tests: ScoreTests) -> list[BlindSpot]:
    """Return the open points that could be closed, or moved to a neighbouring branch, unnoticed."""
    rings = _rings(score_tests)
    needed = -_log_prior(rings)
    unseen = []
    for ring in rings:
        beside_the_tie_or_none = [0, max(len(ring.branches) - 2, 0), -1]
        if ring.tie and ring.expected[beside_the_tie_or_none].min() < needed:
            unseen.append(ring.tie.link.name)
    return blind_spots_at(SWITCHING, unseen)
