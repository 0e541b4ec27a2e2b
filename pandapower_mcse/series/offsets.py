"""The offsets of a window's prior rows, and the processes over time that they follow."""

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..estimation.fit import Fit
from ..estimation.gaussian import EXACT_SET_POINT
from ..grid.set_points import SOURCE, first_slacks
from ..linalg.arrays import Floats, Ints, side_by_side
from ..linalg.sparse import Rows
from ..prior.learning import Prior, first_prior, sized_prior, whitened_readings
from ..prior.tails import MEAN_VARIANCE
from .processes import LoadProcesses, VectorAutoregression

_FACTOR_NOISES = np.geomspace(0.003, 0.73, 6)  # the candidates, from one step to the next
_SLACK_NOISES = np.geomspace(2e-5, 2e-2, 10)  # likewise, in p.u.
_READ_SLACK = 0.05  # p.u., how far a source that is read may lie from its set point

Process = LoadProcesses | VectorAutoregression


class FittedStep(NamedTuple):
    """One step, fitted alone."""

    fit: Fit
    time: float
    first: Prior
    factor_covariance: Floats  # by island
    slack_variance: Floats

    @classmethod
    def of(cls, fit: Fit, time: float) -> "FittedStep":
        """Takes what is needed from the shared system, before the next step loads it."""
        model = fit.model
        system = fit.factorised()
        return cls(
            fit=fit,
            time=time,
            first=first_prior(model.ratings, model.metered(fit.readings)),
            factor_covariance=model.factor_covariance(system),
            slack_variance=system.variances(Rows.unit(2 * fit.equations.grid.slack.node + 1)),
        )


class Link(NamedTuple):
    """Which offsets a step has, and the rows of its system that they centre."""

    offsets: Ints
    rows: Ints


class _IslandAt(NamedTuple):
    step: int
    island: int


class OffsetProcesses:
    """The processes of the slacks, the class factors and the injections, one above another.

    Arrays are (rows of all processes, steps).

    Attributes:
        links: By step.
        priors: By step, with spreads that follow the smoothed class factors.
    """

    def __init__(self, fitted: list[FittedStep]) -> None:
        self._fitted = fitted
        times = np.array([step.time for step in fitted])
        self._times = (times - times[0]) / (np.median(np.diff(times)) if len(times) > 1 else 1)
        self._processes: list[tuple[slice, Process]] = []
        self._height = 0
        self._links: list[list[Link]] = [[] for _ in fitted]
        self._factors = [np.zeros(step.fit.factors.shape) for step in fitted]
        self._add_slacks()
        self._add_factors()
        self.priors = [
            sized_prior(
                step.fit.model.ratings, step.first, step.first, factors, step.factor_covariance
            )
            for step, factors in zip(fitted, self._factors)
        ]
        self._add_injections()
        self.links = [Link(*map(np.concatenate, zip(*links))) for links in self._links]

    @property
    def white(self) -> Floats:
        """By row, the variance of the part that is new at each step."""
        return np.concatenate([process.white for _, process in self._processes])

    @property
    def evidence(self) -> Floats:
        """What each row's own meter sees, times its precision."""
        return np.concatenate([process.evidence for _, process in self._processes])

    @cached_property
    def variance_from_others(self) -> Floats:
        """That of each offset, given its own meter at all other steps."""
        return np.concatenate([process.variance_from_others() for _, process in self._processes])

    def smooth(self, x: Floats) -> Floats:
        """(K^-1 + precision)^-1 x."""
        return np.concatenate([process.smooth(x[rows]) for rows, process in self._processes])

    def precision_times(self, x: Floats) -> Floats:
        """The precision of what each row's own meter sees, times x."""
        return np.concatenate(
            [process.precision_times(x[rows]) for rows, process in self._processes]
        )

    def _add(self, process: Process) -> Ints:
        """Returns its rows."""
        rows = slice(self._height, self._height + len(process.white))
        self._processes.append((rows, process))
        self._height = rows.stop
        return np.arange(rows.start, rows.stop)

    def _add_slacks(self) -> None:
        """A process for each that is not exact."""
        spreads: dict[int, float] = defaultdict(float)
        information: dict[int, Floats] = defaultdict(lambda: np.zeros(len(self._fitted)))
        weighted: dict[int, Floats] = defaultdict(lambda: np.zeros(len(self._fitted)))
        for t, step in enumerate(self._fitted):
            fit = step.fit
            before = fit.variance[fit.equations.slack_rows]
            offset = -fit.residual()[fit.equations.slack_rows]
            for i in np.flatnonzero(before > EXACT_SET_POINT):
                key = fit.model.configuration.slack_key[i]
                spread = np.sqrt(max(before[i], MEAN_VARIANCE[SOURCE]))
                spreads[key] = max(spreads[key], min(spread, _READ_SLACK))
                after = max(step.slack_variance[i], 1e-12)
                information[key][t] = max(1 / after - 1 / before[i], 0)
                weighted[key][t] = offset[i] / after
        for key, spread in spreads.items():
            process = VectorAutoregression(
                self._times,
                information[key][:, None, None],
                weighted[key][:, None],
                np.array([spread]),
                _SLACK_NOISES,
            )
            offset_row = self._add(process)
            for step, links in zip(self._fitted, self._links):
                rows = step.fit.equations.slack_rows[step.fit.model.configuration.slack_key == key]
                links.append(Link(offset_row.repeat(len(rows)), rows))

    def _add_factors(self) -> None:
        """A process for each island, which is known from step to step by its first slack."""
        alike = defaultdict(list)
        for t, step in enumerate(self._fitted):
            model = step.fit.model
            keys = model.configuration.slack_key[first_slacks(model.equations.grid)]
            for island, key in enumerate(keys if model.factors.size else ()):
                alike[key, model.factors.shape[1]].append(_IslandAt(t, island))
        for members in alike.values():
            self._add_island(members)

    def _add_island(self, members: list[_IslandAt]) -> None:
        steps = [t for t, _ in members]
        fits = [self._fitted[t].fit for t in steps]
        numbers = [fit.model.factors[island] for fit, (_, island) in zip(fits, members)]
        count = len(numbers[0])
        value = np.array([fit.factors[number] for fit, number in zip(fits, numbers)])
        variance = np.array(
            [fit.prior.factor_variance[number] for fit, number in zip(fits, numbers)]
        )
        covariance = np.array([self._fitted[t].factor_covariance[island] for t, island in members])

        # What a step's readings say of the factors is its posterior less its prior.
        precision = np.linalg.inv(covariance + 1e-8 * np.eye(count))
        before = variance * np.array([fit.variance_factor for fit in fits])[:, None]
        values, vectors = np.linalg.eigh(precision - np.eye(count) / before[:, None])
        information = np.zeros((len(self._fitted), count, count))
        information[steps] = vectors * np.maximum(values, 0)[:, None] @ vectors.transpose(0, 2, 1)
        weighted = np.zeros((len(self._fitted), count))
        weighted[steps] = np.einsum("tij,tj->ti", precision, value)

        spread = np.sqrt(np.maximum(np.median(variance, axis=0), 1))
        process = VectorAutoregression(self._times, information, weighted, spread, _FACTOR_NOISES)
        offsets = self._add(process)
        smoothed = process.smooth(process.evidence)
        for t, fit, number in zip(steps, fits, numbers):
            self._factors[t][number] = smoothed[:, t]
            self._links[t].append(
                Link(offsets, fit.equations.height + fit.prior.mean.size + number)
            )

    def _add_injections(self) -> None:
        """Two processes: of all deviations along P, and of all across it."""
        keys_by_step = [step.fit.model.configuration.injection_key for step in self._fitted]
        keys = np.unique(np.concatenate(keys_by_step))
        positions = [np.searchsorted(keys, of_step) for of_step in keys_by_step]
        value = np.zeros((2, len(keys), len(self._fitted)))
        noise = np.full(value.shape, np.inf)
        unusual = np.zeros(value.shape[1:])
        for t, (step, position) in enumerate(zip(self._fitted, positions)):
            metered = step.fit.model.metered(step.fit.readings)
            seen = whitened_readings(self.priors[t], metered, self._factors[t])
            value[:, position, t] = seen.value.T
            noise[:, position, t] = seen.variance.T
            unusual[position, t] = step.fit.prior.injection_variance - 1
        is_never_metered = (noise[0] == np.inf).all(axis=1)
        lasting = np.where(is_never_metered, np.median(unusual, axis=1), 0)
        along = self._add(LoadProcesses(self._times, value[0], noise[0], lasting))
        across = self._add(LoadProcesses(self._times, value[1], noise[1], lasting))
        offsets = side_by_side(along, across)
        for step, links, position in zip(self._fitted, self._links, positions):
            rows = step.fit.equations.height + np.arange(2 * len(position))
            links.append(Link(offsets[position].ravel(), rows))
