"""The offsets of a window's prior rows, and the processes over time that they follow."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..analysis.residuals import Residuals, normalized_residuals
from ..estimation.fit import Fit
from ..grid.set_points import first_slacks
from ..linalg.arrays import Floats, Ints, side_by_side
from ..prior.learning import Prior, sized_prior, whitened_readings, with_few_meters
from .factors import FactorProcess, semidefinite
from .gains import Gains
from .model_errors import ErrorRows, ModelErrorProcess
from .processes import LoadProcesses, Observations
from .sources import SourceProcess, SourceRows, source_processes, white_precision
from .steps import StepReadings
from .traces import in_steps

Process = LoadProcesses | FactorProcess | SourceProcess | Gains | ModelErrorProcess


class FittedStep(NamedTuple):
    """A step that has been fitted from its own readings alone."""

    fit: Fit
    time: float
    sensor: Ints  # by reading, its number in the window
    residuals: Residuals
    first: Prior
    factor_covariance: Floats  # by island
    sources: SourceRows
    model_errors: ErrorRows

    @classmethod
    def of(cls, fit: Fit, step: StepReadings) -> "FittedStep":
        """Take what is needed from the fit's solver, which can then be released."""
        model = fit.model
        return cls(
            fit=fit,
            time=step.time,
            sensor=step.sensor,
            residuals=normalized_residuals(fit),
            first=model.first_prior(model.metered(fit.readings)),
            factor_covariance=fit.solver.factor_covariance(),
            sources=SourceRows.of(fit),
            model_errors=ErrorRows.of(fit),
        )


class Link(NamedTuple):
    """The offsets that a step has, and the rows of its system that they centre."""

    offsets: Ints
    rows: Ints
    weight: Floats  # what a unit of the offset adds to the row's target
    white: Floats  # the variance that the row keeps

    @classmethod
    def of_prior(cls, offsets: Ints, rows: Ints, white: Floats) -> "Link":
        """Build the link for rows that are centred on the offsets themselves."""
        return cls(offsets, rows, np.ones(len(rows)), white)


class _IslandAt(NamedTuple):
    step: int
    island: int


def _joined(arrays: Iterable[Floats]) -> Floats:
    return np.concatenate(list(arrays), axis=None)


class OffsetProcesses:
    """The processes of the gains, sources, model errors, class factors and injections.

    The offsets are one vector, with the array of one process after that of another.

    Attributes:
        gain_offsets: By sensor, the position of its gain.
        links: By step.
        priors: By step, with spreads that follow the smoothed class factors.
    """

    def __init__(self, fitted: list[FittedStep], gains: Gains) -> None:
        self._fitted = fitted
        self._times = in_steps(np.array([step.time for step in fitted]))
        self._processes: list[tuple[slice, Process]] = []
        self._size = 0
        self._links: list[list[Link]] = [[] for _ in fitted]
        self._factors = [np.zeros(step.fit.factors.shape) for step in fitted]
        self.gain_offsets = self._add_gains(gains)
        self._add_sources(gains)
        self._add_model_errors(gains)
        self._add_factors()
        keys_by_step = [step.fit.model.configuration.injection_key for step in fitted]
        keys = np.unique(np.concatenate(keys_by_step))
        self._positions = [np.searchsorted(keys, of_step) for of_step in keys_by_step]
        self._metered = [step.fit.model.metered(step.fit.readings) for step in fitted]
        self._ever_runs = np.zeros(len(keys), bool)
        for position, metered in zip(self._positions, self._metered):
            self._ever_runs[position] |= metered.is_running
        self.priors = list(map(self._prior_at, range(len(fitted))))
        self._add_injections()
        self.links = [Link(*map(np.concatenate, zip(*links))) for links in self._links]
        del self._links, self._metered

    @property
    def evidence(self) -> Floats:
        """The value that each offset's own meter sees, times its precision."""
        return _joined(process.evidence for _, process in self._processes)

    @cached_property
    def variance_for_error_bars(self) -> Floats:
        """The variance of each offset, before the readings of its own step."""
        return _joined(process.variance_for_error_bars() for _, process in self._processes)

    def smooth(self, x: Floats) -> Floats:
        """Return (K^-1 + precision)^-1 x."""
        return _joined(process.smooth(part) for process, part in self._parts(x))

    def precision_times(self, x: Floats) -> Floats:
        """Return the precision of what each offset's own meter sees, times x."""
        return _joined(process.precision_times(part) for process, part in self._parts(x))

    def _parts(self, x: Floats) -> Iterator[tuple[Process, Floats]]:
        for span, process in self._processes:
            yield process, x[span].reshape(process.evidence.shape)

    def _add(self, process: Process) -> Ints:
        """Add a process, and return the positions of its offsets in the shape of its arrays."""
        span = slice(self._size, self._size + process.evidence.size)
        self._processes.append((span, process))
        self._size = span.stop
        return np.arange(span.start, span.stop).reshape(process.evidence.shape)

    def _add_gains(self, gains: Gains) -> Ints:
        """Add the gains, and return their positions.

        A reading's target is its value less the gain's part.
        """
        offsets = self._add(gains)
        for t, (step, links) in enumerate(zip(self._fitted, self._links)):
            reading = np.flatnonzero(gains.weight[t, step.sensor])
            sensor = step.sensor[reading]
            rows = step.fit.equations.readings.start + reading
            links.append(
                Link(offsets[sensor], rows, -gains.weight[t, sensor], gains.noise[t, sensor])
            )
        return offsets

    def _add_sources(self, gains: Gains) -> None:
        sources = [step.sources for step in self._fitted]
        white = [
            white_precision(step.fit, gains.noise[t, step.sensor])
            for t, step in enumerate(self._fitted)
        ]
        processes = source_processes(self._times, sources, white)
        offsets = {key: self._add(process) for key, process in processes.items()}
        for t, (source, links) in enumerate(zip(sources, self._links)):
            keys = source.key.tolist()
            of_rows = np.array([offsets[key][t, 0] for key in keys], np.int64)
            variance = np.array([processes[key].white[0] for key in keys])
            links.append(Link.of_prior(of_rows, source.rows, variance))

    def _add_model_errors(self, gains: Gains) -> None:
        process = ModelErrorProcess([step.model_errors for step in self._fitted], gains.of_voltages)
        offsets = self._add(process)
        for step, position, links in zip(self._fitted, process.positions, self._links):
            rows = step.fit.equations.model_errors.start + np.arange(len(position))
            links.append(Link.of_prior(offsets[position], rows, process.white[position]))

    def _add_factors(self) -> None:
        """Add a process of class factors for each island,
        which its first slack identifies across steps.
        """
        alike = defaultdict(list)
        for t, step in enumerate(self._fitted):
            model = step.fit.model
            keys = model.configuration.slack_key[first_slacks(model.equations.grid)]
            for island, key in enumerate(keys if model.workspace.factors.size else ()):
                alike[key, model.workspace.factors.shape[1]].append(_IslandAt(t, island))
        for members in alike.values():
            self._add_island(members)

    def _add_island(self, members: list[_IslandAt]) -> None:
        steps = [t for t, _ in members]
        fits = [self._fitted[t].fit for t in steps]
        numbers = [fit.model.workspace.factors[island] for fit, (_, island) in zip(fits, members)]
        count = len(numbers[0])
        value = np.array([fit.factors[number] for fit, number in zip(fits, numbers)])
        variance = np.array(
            [fit.prior.factor_variance[number] for fit, number in zip(fits, numbers)]
        )
        covariance = np.array([self._fitted[t].factor_covariance[island] for t, island in members])

        # What a step's readings say of the factors is its posterior less its prior.
        precision = np.linalg.inv(covariance + 1e-8 * np.eye(count))
        before = variance * np.array([fit.variance_factor for fit in fits])[:, None]
        information = np.zeros((len(self._fitted), count, count))
        information[steps] = semidefinite(precision - np.eye(count) / before[:, None])
        weighted = np.zeros((len(self._fitted), count))
        weighted[steps] = np.einsum("tij,tj->ti", precision, value)

        spread = np.sqrt(np.maximum(np.median(variance, axis=0), 1))
        process = FactorProcess(Observations(self._times, information, weighted), spread)
        offsets = self._add(process)
        smoothed = process.smooth(process.evidence)
        for t, fit, number in zip(steps, fits, numbers):
            self._factors[t][number] = smoothed[t]
            rows = fit.equations.height + fit.prior.mean.size + number
            self._links[t].append(Link.of_prior(offsets[t], rows, process.white))

    def _prior_at(self, t: int) -> Prior:
        """Return one step's prior, with spreads that follow the smoothed class factors."""
        step = self._fitted[t]
        ratings = step.fit.model.ratings
        runs = self._ever_runs[self._positions[t]]
        covariance = step.factor_covariance
        prior = sized_prior(ratings, runs, step.first, step.first, self._factors[t], covariance)
        return with_few_meters(ratings, prior, runs)

    def _add_injections(self) -> None:
        """Add two processes for the injections: of all deviations along P, and of all across it."""
        positions = self._positions
        value = np.zeros((2, len(self._fitted), len(self._ever_runs)))
        noise = np.full(value.shape, np.inf)
        unusual = np.zeros(value.shape[1:])

        for t, (step, position) in enumerate(zip(self._fitted, positions)):
            seen = whitened_readings(self.priors[t], self._metered[t], self._factors[t])
            value[:, t, position] = seen.value.T
            noise[:, t, position] = seen.variance.T
            unusual[t, position] = step.fit.prior.injection_variance - 1
        is_never_metered = (noise[0] == np.inf).all(axis=0)
        persistent = np.where(is_never_metered, np.median(unusual, axis=0), 0)
        along = LoadProcesses(self._times, value[0], noise[0], persistent, self._ever_runs)
        across = LoadProcesses(self._times, value[1], noise[1], persistent, self._ever_runs)
        offsets = np.dstack((self._add(along), self._add(across)))
        white = side_by_side(along.white, across.white)
        for step, links, position, of_step in zip(self._fitted, self._links, positions, offsets):
            rows = step.fit.equations.height + np.arange(2 * len(position))
            links.append(Link.of_prior(of_step[position].ravel(), rows, white[position].ravel()))
