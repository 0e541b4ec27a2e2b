"""One moment: its estimate, with wrong readings left out if so asked, and its analyses."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..completion.problem import Progress
from ..estimation.completing import Completed, complete
from ..estimation.fit import Fit
from ..estimation.fitting import linear_fit
from ..estimation.gaussian import GaussianModel
from ..estimation.islands import blank_islands, without_failing_islands
from ..estimation.optima import best_fit
from ..estimation.options import Options
from ..estimation.whole_grid import on_whole_grid, whole_estimate
from ..grid.configuration import Configuration, Readings
from ..grid.state import physical_estimate, powers_of, state_of
from ..linalg.arrays import Bools, Complexes, Floats
from .bad_data import Screening, screen, unscreened
from .fit_test import GoodnessOfFit, goodness_of_fit
from .observability import is_observable
from .residuals import checkable
from .uncertainty import Posterior

_UNOBSERVABLE = (
    "weighted least squares (lam=0) cannot be used, since these readings do not determine the "
    "state. Use the default algorithm and lam, or see analyze_observability(net)"
)
RESIDUAL_COLUMNS = {  # and what stands there for a row that is no reading
    "estimate": np.nan,
    "residual": np.nan,
    "normalized": np.nan,
    "bad": False,
    "used": False,
    "checkable": False,
}


class Screened(NamedTuple):
    """The fit of one moment's own readings, after the bad-data search."""

    fit: Fit  # that the estimate rests on
    screening: Screening
    test: GoodnessOfFit  # of the readings that are used

    @property
    def kept(self) -> Bools:
        """The mask of readings that are flagged as bad but still used."""
        return self.screening.bad & self.fit.readings.used

    def release_solvers(self) -> None:
        """Free the memory of the fits' solvers, once no further solve is due."""
        self.fit.release_solver()
        self.screening.fit.release_solver()


@dataclass
class Snapshot:
    """The estimate of one moment, with the readings and fits behind it. All analyses start here."""

    options: Options
    readings: Readings  # rejected ones too
    fit: Fit  # this and the other fits may be of the grid without passive buses
    completed: Completed
    screened: Screened
    trusted: Fit  # that the error bars are centred on

    @property
    def configuration(self) -> Configuration:
        """The measurement configuration on the whole grid."""
        model = self.fit.model
        return (model.whole or model).configuration

    @cached_property
    def posterior(self) -> Posterior:
        """The source of the error bars."""
        return Posterior(on_whole_grid(self.trusted))

    def release_solvers(self) -> None:
        """Free the memory of all fits' solvers, so that results are cheap to keep."""
        self.screened.release_solvers()
        self.fit.release_solver()
        self.trusted.release_solver()

    def residuals(self) -> dict[str, np.ndarray]:
        """Return the RESIDUAL_COLUMNS of the readings on the live grid, in the table's units."""
        configuration = self.configuration
        unit = configuration.unit
        screening = self.screened.screening
        residual = self.completed.residual
        if residual is None:
            residual = np.full(len(unit), np.nan)
        tested = screening.fit
        if tested.failure:
            tested = linear_fit(tested.model, tested.readings)
        return {
            "estimate": configuration.in_table_units(self.readings.value - residual),
            "residual": residual / unit,
            "normalized": np.where(
                self.readings.used, screening.normalized * np.sign(unit), np.nan
            ),
            "bad": screening.bad,
            "used": self.fit.readings.used,
            "checkable": checkable(tested) | screening.bad,
        }


def screened_fit(fit: Fit, options: Options) -> Screened:
    """Screen a fit of all readings, and keep or reject the bad ones as the options say."""
    screening = screen(fit, options.iteration)
    if options.bad_data == "reject" or not np.count_nonzero(screening.bad):
        return Screened(screening.fit, screening, screening.test)
    return Screened(fit, screening, screening.test if fit.failure else goodness_of_fit(fit))


def _unobservable(model: GaussianModel, readings: Readings, options: Options) -> Snapshot:
    fit = replace(linear_fit(model, readings), failure=_UNOBSERVABLE)
    screening = unscreened(fit)
    return Snapshot(
        options=options,
        readings=readings,
        fit=fit,
        completed=Completed("unobservable", _UNOBSERVABLE, iterations=0),
        screened=Screened(fit, screening, screening.test),
        trusted=fit,
    )


def _start_for(model: GaussianModel, start: Floats | Fit | None) -> Floats | None:
    """Return the state of an earlier fit of this model; else the voltages of such a state."""
    if isinstance(start, Fit):
        if start.equations is model.equations:
            return start.state
        earlier = start.model.applied_reduction
        state = earlier.whole_state(start.state) if earlier else start.state
        start = state[: 2 * (start.model.whole or start.model).equations.grid.size]
    reduction = model.applied_reduction
    return reduction.narrowed(start) if reduction and start is not None else start


def estimate_snapshot(
    model: GaussianModel,
    readings: Readings,
    options: Options,
    start: Floats | Fit | None,
    bar: Progress,
) -> Snapshot:
    """Fit, screen and complete one moment.

    `start` is the voltages of a state, or an earlier fit of the same nodes.
    """
    if options.lam == 0 and not is_observable(model, readings):
        return _unobservable(model, readings, options)
    # Other settings than the calibrated ones make each node's row of the matrix count.
    is_calibrated = options.is_calibrated and options.refine and not options.chooses_blocks
    fitted = model.without_passive_buses() if is_calibrated and options.three_phase else model
    best = best_fit(fitted, readings, options.iteration, _start_for(fitted, start))
    screened = screened_fit(best, options)
    fit, lost = without_failing_islands(screened.fit, options.iteration)
    completed = complete(fit, options, bar)
    if completed.estimate:
        completed.estimate = whole_estimate(fit, completed.estimate)
    blank_islands(completed, model.configuration, lost, screened.fit.failure)
    clean = screened.screening.fit
    return Snapshot(
        options=options,
        readings=readings,
        fit=fit,
        completed=completed,
        screened=screened,
        trusted=fit if clean.failure else clean,
    )


def without_estimate(snapshot: Snapshot, reason: str, solver: str) -> Snapshot:
    """Return the snapshot marked as failed, after another estimator has failed for this reason."""
    return replace(
        snapshot, completed=Completed("not_converged", reason, iterations=0, solver=solver)
    )


def with_voltages(snapshot: Snapshot, voltage: Complexes, solver: str) -> Snapshot:
    """Return the snapshot with another estimator's voltages,
    and the injections that they call for.
    """
    fit = snapshot.fit
    if fit.failure:
        return without_estimate(snapshot, fit.failure, solver)
    equations = fit.equations
    grid = equations.grid
    state = fit.state.copy()
    state[: 2 * grid.size] = state_of(voltage, 0)
    mismatch = equations.functions(state).value[: 2 * grid.size].view(complex)
    node, first = np.unique(equations.injections.node, return_index=True)
    powers_of(grid, state)[first] += mismatch[node]
    residual = equations.linearise(state, fit.readings).residual[equations.readings]
    squared = float(residual @ (residual / fit.stated_variance()[equations.readings]))
    completed = Completed(
        status="optimal",
        message="",
        iterations=0,
        solver=solver,
        objective=squared,
        squared_misfit=squared,
        residual=residual,
        estimate=physical_estimate(grid, state, refine=True),
    )
    return replace(snapshot, completed=completed)
