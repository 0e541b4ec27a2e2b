"""Where tap changers stand, at one moment or step by step."""

from collections import defaultdict
from dataclasses import replace
from itertools import compress, product
from typing import NamedTuple

import numpy as np
import scipy.special

from ..assumptions.equipment import FLAWED_MODEL, KNOWN_TAP_MOVES, TAP_SPREAD, UNKNOWN_TAP_MOVES
from ..estimation.fit import AdmittanceChange, Alternative, Fit
from ..estimation.set_point_trust import EXACT_SET_POINT
from ..estimation.whole_grid import on_whole_grid
from ..grid.equipment import Change, TapChanger
from ..grid.model_errors import RATIO
from ..grid.network import Network
from ..grid.set_points import SOURCE
from ..grid.tree import SpanningTree
from ..linalg.arrays import Bools, Floats, Ints, marked, side_by_side
from ..linalg.sparse import SparseRows
from ..prior.tails import updated
from .parameters import ParameterSensitivity
from .ratios import are_badly_recorded
from .residuals import normalized_residuals
from .snapshot import Snapshot

_MOST_GAIN = 10.0  # of log evidence at one step, so that no outlier moves a tap


class Taps(NamedTuple):
    """The tap changers whose positions are estimated. Offsets count from the model's tap."""

    changers: list[TapChanger]
    group: Ints  # by changer, from `parallel_groups`
    unknown: Bools  # by changer: said to be unknown, rather than only tracked
    in_series: Ints  # (pairs, 2): groups of which one feeds the other
    ratio_spread: float  # of a transformer's ratio, at the right tap

    @property
    def groups(self) -> int:
        """The number of groups of parallel tap changers."""
        return int(self.group.max(initial=-1)) + 1

    def members(self, group: int) -> list[TapChanger]:
        """Return the changers of one group."""
        return [tap for tap, number in zip(self.changers, self.group) if number == group]

    def offset_range(self, group: int) -> Ints:
        """Return the offsets that all tap changers of a group can reach."""
        low = max(tap.lowest - tap.position for tap in self.members(group))
        high = min(tap.highest - tap.position for tap in self.members(group))
        return np.arange(int(np.ceil(low)), int(high) + 1)

    def changes(self, offsets: Ints) -> list[Change]:
        """Return the changes to the net that move each group by its offset."""
        return [tap.moved(steps) for tap, steps in zip(self.changers, offsets[self.group]) if steps]


def log_prior_of_offset(steps: Ints | int) -> Floats:
    """Return the log prior, up to a constant, of a tap that is so far off the model's position."""
    return -np.square(steps / TAP_SPREAD) / 2


def parallel_groups(taps: list[TapChanger], network: Network) -> Ints:
    """Give each tap a group number. Parallel transformers share one, since they move together.

    Single-phase regulators side by side are not parallel.
    """
    keys = []
    for tap in taps:
        table = network.branches[tap.table]
        phases = network.grid.phases_at(table.terminal[tap.row]).ravel()
        keys.append((tap.table, *table.node[tap.row], *phases))
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return np.array([numbers[key] for key in keys], np.int64)


def groups_in_series(taps: list[TapChanger], group: Ints, network: Network) -> Ints:
    """Return pairs (group, upstream group) of taps that lie on one path to the slack."""
    if group.max(initial=0) == 0:
        return np.zeros((0, 2), np.int64)
    tree = SpanningTree(network.grid)
    feeding: dict[int, set[int]] = defaultdict(set)
    for tap, number in zip(taps, group.tolist()):
        if (branch := tap.branch(network)) >= 0:
            ends = network.grid.ends[branch].tolist()
            feeding[max(ends, key=tree.rank.__getitem__)].add(number)
    pairs: list[tuple[int, int]] = []
    for site, numbers in feeding.items():
        while (site := tree.parent[site]) != tree.root:
            pairs += product(numbers, feeding.get(site, ()))
    return np.array(pairs, np.int64).reshape(-1, 2)


def tap_directions(
    parameters: ParameterSensitivity, taps: list[TapChanger], group: Ints
) -> SparseRows:
    """Return the direction of one step up, for each group of taps."""
    grid = parameters.grid
    network = parameters.fit.equations.network
    branch = np.array([tap.branch(network) for tap in taps])
    live = np.flatnonzero(branch >= 0)
    change = np.zeros((len(live), 2 * grid.phases), complex)
    for currents, i in zip(change, live):
        voltage = parameters.voltage[grid.terminals.node[grid.entries_of(branch[i])]]
        currents[:] = (
            (taps[i].slope(network, grid) * voltage).reshape(len(currents), -1).sum(axis=1)
        )
    terminal = grid.terminals_of(branch[live]).ravel()
    owner = group[live].repeat(2 * grid.phases)
    return parameters.of_currents(terminal, change.ravel(), owner, group.max() + 1)


class TapEvidence(NamedTuple):
    """The evidence of a fit for moving each group of taps. Arrays are (..., groups).

    A tap trades against a source whose voltage is not read. That source is most likely at its set
    point but may be far from it, so the evidence has two peaks, and a slope alone would mislead.
    """

    score: Floats
    information: Floats
    # Of the unread source that the group trades against; all 0 if there is none:
    coupling: Floats  # by how much a step lowers the multiplier of its set point,
    multiplier: Floats
    spread: Floats  # that multiplier's variance,
    variance: Floats  # and the set point's own in the fit

    def of_group(self, group: int) -> "TapEvidence":
        """Return the evidence of one group, with a last axis of length one."""
        return TapEvidence(*(values[..., group, None] for values in self))

    def gain(self, move: Ints) -> Floats:
        """Return the log evidence for these moves of one group,
        relative to its present position.
        """
        gain = self.score * move - self.information * move**2 / 2
        if not self.coupling.any():
            return gain
        return gain + self._of_source(move) - self._of_source(0)

    def _of_source(self, move: Ints | int) -> Floats:
        """Return the log evidence that the source's heavy tails add to that of a Gaussian."""
        multiplier, spread, variance = np.broadcast_arrays(
            self.multiplier - self.coupling * move, self.spread, np.maximum(self.variance, 1e-12)
        )
        zeros = np.zeros(multiplier.size)
        update = updated(
            np.full(multiplier.size, SOURCE),
            variance.ravel(),
            side_by_side(multiplier.ravel(), zeros),
            side_by_side(spread.ravel(), zeros),
        )
        return update.log_evidence.reshape(multiplier.shape)


def _evidence(parameters: ParameterSensitivity, directions: SparseRows) -> TapEvidence:
    fit = parameters.fit
    of_source = np.zeros((4, directions.height))
    strongest = np.zeros(directions.height)
    for row in fit.unread_sources():
        covariance = fit.solver.system.response(row).multipliers
        coupling = directions.times(covariance)
        strength = coupling**2 / max(covariance[row], 1e-100)
        is_stronger = strength > strongest
        strongest[is_stronger] = strength[is_stronger]
        of_source[0, is_stronger] = coupling[is_stronger]
        of_source[1:, is_stronger] = np.c_[
            [fit.multipliers[row], covariance[row], fit.variance[row]]
        ]
    return TapEvidence(parameters.score(directions), parameters.information(directions), *of_source)


def _with_exact_ratios(fit: Fit, taps: list[TapChanger] | None) -> Fit:
    """Return the fit's linear problem without the ratio errors that would hide a tap's move.

    Those are the errors of these taps' transformers, or with None of all.
    """
    equations = fit.equations
    errors = equations.grid.model_errors
    ratios = np.flatnonzero(errors.parameters.kind == RATIO)
    if not len(ratios):
        return fit
    if taps is not None:
        branches = np.array([tap.branch(equations.network) for tap in taps], np.int64)
        ratios = np.intersect1d(ratios, errors.of_branch[branches[branches >= 0]])
        ratios = np.append(ratios, errors.parameters.shared[ratios])
    variance = fit.variance.copy()
    variance[equations.model_errors][ratios] = EXACT_SET_POINT
    exact = fit.copy()
    exact.solve(fit.linear, variance)
    exact.state = fit.state  # the taps' directions belong to the state that is linearised
    return exact


def tap_evidence(fit: Fit, taps: Taps) -> Floats:
    """Return the fields of `TapEvidence` by group; 0 where one wrong reading explains more.

    Where the ratios are badly recorded as a whole, only unknown taps get evidence. Moving the
    others would hide how little the unmetered transformers' records are worth.
    """
    if fit.failure:
        return np.zeros((len(TapEvidence._fields), taps.groups))
    fit = on_whole_grid(fit)
    is_followed = np.ones(taps.groups, bool)
    followed = None
    if not taps.unknown.all() and are_badly_recorded(fit):
        is_followed = marked(taps.groups, taps.group[taps.unknown])
        followed = list(compress(taps.changers, taps.unknown))
    fit = _with_exact_ratios(fit, followed)
    parameters = ParameterSensitivity(fit)
    evidence = _evidence(parameters, tap_directions(parameters, taps.changers, taps.group))
    steps = evidence.score / (evidence.information + 1e-100)
    # Between two whole steps, too, lies what a meter is off by. Long moves are not linear.
    off_whole = np.abs(steps - np.round(steps)) - 0.1 * np.abs(steps)
    is_whole = np.maximum(off_whole, 0) ** 2 * evidence.information < 16
    of_one_reading = np.max(normalized_residuals(fit).normalized ** 2, initial=0)
    explains_more = evidence.score * steps + 16 > 0.8 * of_one_reading
    return np.where(is_followed & is_whole & explains_more, np.stack(evidence), 0.0)


def _likeliest_path(first: Floats, gains: Floats, move_cost: float) -> Ints:
    """Return the likeliest state at each time, by Viterbi's algorithm.

    `first` has the log priors, and `gains` is (times, states).
    """
    total = first
    came_from = []
    for gain in gains:
        by_a_move = total.max() - move_cost
        came_from.append(np.where(total >= by_a_move, np.arange(len(total)), np.argmax(total)))
        total = np.maximum(total, by_a_move) + gain
    path = np.empty(len(gains), np.int64)
    state = int(np.argmax(total))
    for t in reversed(range(len(gains))):
        path[t] = state
        state = came_from[t][state]
    return path


def _is_rather_a_ratio(evidence: TapEvidence, moves: Ints, start: int, spread: float) -> bool:
    """Tell whether a ratio's error explains a path's offset at its `start` better than the tap.

    `moves` leads to that path from where the evidence was taken. `spread` is the ratio's, in steps.
    """
    information = evidence.information[:, 0]
    rest = np.sum(evidence.score[:, 0] - information * moves) / (information.sum() + 1e-100)
    return spread > 0 and bool(
        ((rest + start) ** 2 - rest**2) / 2 < -np.log(FLAWED_MODEL) * spread**2
    )


def tracked(evidence: Floats, now: Ints, taps: Taps) -> Ints:
    """Return better tap offsets (times, groups), from each time's `tap_evidence` at `now`.

    Only the clearest moves are made at a time. Of two transformers in series, each would seem to
    explain what the other does.
    """
    proposed = now.copy()
    total_gain = np.zeros(taps.groups)
    of_all = TapEvidence(*evidence.swapaxes(0, 1))
    for group in range(taps.groups):
        is_unknown = bool(taps.unknown[taps.group == group].all())
        of_group = of_all.of_group(group)
        offsets = taps.offset_range(group)
        gain = of_group.gain(offsets - now[:, group, None])
        if not (gain > 0).any():
            continue
        capped = np.maximum(gain - gain.max(axis=1, keepdims=True), -_MOST_GAIN)
        capped += 1e-6 * gain.clip(-1e4)  # breaks ties among the capped
        move_cost = -(UNKNOWN_TAP_MOVES if is_unknown else KNOWN_TAP_MOVES)
        first = log_prior_of_offset(offsets)
        if not is_unknown:
            first[offsets != 0] -= move_cost
        path = _likeliest_path(first, capped, move_cost)
        proposed[:, group] = offsets[path]
        if not is_unknown and (start := proposed[0, group]):
            # Whatever the number of steps, a systematic error is only one piece of evidence.
            spread = taps.ratio_spread / taps.members(group)[0].step
            if _is_rather_a_ratio(of_group, offsets[path] - now[:, group], start, spread):
                proposed[:, group] -= start
        if (proposed[:, group] != now[:, group]).any():
            total_gain[group] = gain[np.arange(len(path)), path].sum()
    is_moved = total_gain >= 0.5 * total_gain.max()
    weaker = np.argmin(total_gain[taps.in_series], axis=1)
    is_moved[taps.in_series[np.arange(len(weaker)), weaker]] = False
    return np.where(is_moved, proposed, now)


def _one_step(
    parameters: ParameterSensitivity,
    directions: SparseRows,
    group: int,
    live: list[TapChanger],
    mean_square: float,
) -> Alternative:
    """Return the effect of one tap step as an alternative state.

    It takes a hundredth of a step, to stay linear, and is weighted to make up for that.
    """
    network = parameters.fit.equations.network
    entries = np.r_[tuple(network.grid.entries_of(tap.branch(network)) for tap in live)]
    admittance = AdmittanceChange(
        entries, np.concatenate([tap.slope(network, parameters.grid) for tap in live]) / 100
    )
    moved, _ = parameters.response(directions, np.eye(1, directions.height, group)[0])
    return Alternative(1e4 * mean_square, moved / 100, admittance)


def with_unsure_taps(snapshot: Snapshot, taps: Taps, offsets: Ints) -> Snapshot:
    """Return the snapshot with error bars that allow for each unknown tap's standing elsewhere."""
    fit = snapshot.screened.screening.fit
    if not np.count_nonzero(taps.unknown) or fit.failure:
        return snapshot
    fit = on_whole_grid(fit)
    trusted = on_whole_grid(snapshot.trusted)
    parameters = ParameterSensitivity(fit)
    directions = tap_directions(parameters, taps.changers, taps.group)
    evidence = _evidence(parameters, directions)
    if evidence.coupling.any():
        parameters = ParameterSensitivity(fit.with_free_sources())
    alternatives = list(trusted.alternatives)
    for group in range(taps.groups):
        live = [tap for tap in taps.members(group) if tap.branch(fit.equations.network) >= 0]
        if not live or not taps.unknown[taps.group == group].any():
            continue
        possible = taps.offset_range(group)
        move = possible - offsets[group]
        log_weight = evidence.of_group(group).gain(move) + log_prior_of_offset(possible)
        mean_square = scipy.special.softmax(log_weight) @ move**2
        if mean_square > 1e-3:
            alternatives.append(_one_step(parameters, directions, group, live, mean_square))
    return replace(snapshot, trusted=replace(trusted, alternatives=tuple(alternatives)))
