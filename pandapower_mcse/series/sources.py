"""A source's voltage through a window: its magnitude, and in three phases its unbalance."""

from typing import NamedTuple

import numpy as np

from ..assumptions.sources import SOURCE_RANGE
from ..estimation.fit import Fit
from ..estimation.set_point_trust import EXACT_SET_POINT
from ..grid.set_points import UNBALANCE
from ..linalg.arrays import Floats, Ints
from ..prior.tails import MEAN_VARIANCE
from .processes import Observations, VectorAutoregression, likeliest_noise
from .traces import noise_in

_NOISES = np.geomspace(2e-5, 2e-2, 10)  # the candidates in p.u., from one step to the next
_MOST_SHARPER = 20.0  # how many times better a step may know a change than the level itself
_PARTS = 5  # of a source's voltage: the magnitude, and four of the unbalance


class SourceRows(NamedTuple):
    """The evidence of one step on the sources' set points that are not exact."""

    rows: Ints  # of its equations
    key: Ints  # tells the same part of the same source at another step
    island: Ints
    spread: Floats  # before any reading
    information: Floats  # the precision of what the readings say,
    weighted: Floats  # and that times the offset from the set point

    @classmethod
    def of(cls, fit: Fit) -> "SourceRows":
        """Read them off a fit of that step."""
        equations = fit.equations
        set_points = equations.set_point_list
        of_unbalance = np.flatnonzero(set_points.kind == UNBALANCE)
        first_key = _PARTS * fit.model.configuration.slack_key
        unbalance_key = (first_key[:, None] + np.arange(1, _PARTS)).ravel()
        key = np.append(first_key, unbalance_key[: len(of_unbalance)])
        rows = np.append(equations.slack_rows, equations.set_points.start + of_unbalance)
        is_unsure = fit.variance[rows] > EXACT_SET_POINT
        rows = rows[is_unsure]
        position = rows - equations.set_points.start

        before = fit.variance[rows]
        after = np.maximum(fit.solver.source_variances(rows), 1e-12)
        spread = np.sqrt(np.maximum(before, MEAN_VARIANCE[set_points.kind[position]]))
        return cls(
            rows=rows,
            key=key[is_unsure],
            island=equations.grid.island[set_points.node[position]],
            spread=np.minimum(spread, SOURCE_RANGE),
            information=np.maximum(1 / after - 1 / before, 0),
            weighted=-fit.residual()[rows] / after,
        )


def white_precision(fit: Fit, noise: Floats) -> Floats:
    """Return by island the precision of the voltages' common level,
    if `noise` were all their error.
    """
    equations = fit.equations
    is_magnitude = equations.is_voltage_magnitude & fit.readings.used
    precision = np.where(is_magnitude, 1 / np.maximum(noise, equations.least_variance), 0)
    return np.bincount(fit.model.configuration.island, precision, equations.grid.islands)


class SourceProcess(VectorAutoregression):
    """A random process for one component of one source's voltage.

    Much of a step's error in it is the same at every step, from the meters' gains and from unread
    loads. Only the rest blurs how the source moves, and only the rest averages out.
    """

    def __init__(self, seen: Observations, white: Floats, spread: Floats) -> None:
        """`white` has each step's `white_precision`."""
        information = seen.information.ravel()
        self._is_seen = information > 0
        self._total = 1 / np.maximum(information, 1e-30)  # the variance of a step's error
        sharper = np.clip(white * self._total, 1, _MOST_SHARPER)
        # Behind unsure impedances, the other meters do not take out the noise of the nearest.
        seen_at = np.where(self._is_seen, seen.weighted.ravel() * self._total, np.nan)
        noise = noise_in(seen_at[:, None])
        shown = np.clip(noise.variance - noise.error / 2, 1e-30, self._total)
        sharper = np.minimum(sharper, self._total / shown)
        self._new = self._total / sharper  # and the part of it that is new
        of_changes = seen.sharpened(sharper)
        super().__init__(of_changes, spread, likeliest_noise(of_changes, spread, _NOISES))

    def variance_for_error_bars(self) -> Floats:
        """Return the prior variance with which one step's readings leave as much as all steps' do.

        That is the systematic error, plus the random one as far as other steps leave any.
        """
        others = self.variance_from_others().ravel() + self.white
        persistent = self._total - self._new
        equivalent = self._total * (persistent * self._new + self._total * others) / self._new**2
        usual = np.median(persistent[self._is_seen]) if self._is_seen.any() else 0.0
        variance = np.where(self._is_seen, equivalent, others + usual)
        return np.minimum(variance - self.white, self._spread**2)[:, None]


def source_processes(
    times: Floats, steps: list[SourceRows], white: list[Floats]
) -> dict[int, SourceProcess]:
    """Return the sources' processes by key. `white` has each step's `white_precision`."""
    keys = np.unique(np.concatenate([step.key for step in steps]))
    spread = np.zeros(len(keys))
    information, weighted, precision = np.zeros((3, len(keys), len(steps)))
    for t, step in enumerate(steps):
        row = np.searchsorted(keys, step.key)
        spread[row] = np.maximum(spread[row], step.spread)
        information[row, t] = step.information
        weighted[row, t] = step.weighted
        precision[row, t] = white[t][step.island]
    return {
        key: SourceProcess(
            Observations(times, information[row, :, None, None], weighted[row, :, None]),
            precision[row],
            spread[row, None],
        )
        for row, key in enumerate(keys.tolist())
    }
