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
from ..estimation.islands import blank, without_failing_islands
from ..estimation.optima import best_fit
from ..estimation.options import Options
from ..grid.configuration import Configuration, Readings
from ..grid.state import physical_estimate, state_of
from ..linalg.arrays import Bools, Complexes, Floats
from .bad_data import GoodnessOfFit, Screening, checkable, goodness_of_fit, screen, unscreened
from .observability import is_observable
from .uncertainty import Posterior

_UNOBSERVABLE = (
    "weighted least squares (lam=0) cannot be used, since these readings do not determine the "
    "state. Use the default algorithm and lam, or see analyze_observability(net)"
)
RESIDUAL_COLUMNS = {
    "estimate": np.nan, "residual": np.nan, "normalized": np.nan,
    "bad": False, "used": False, "checkable": False,
}  # fmt: skip


class Screened(NamedTuple):
    """One moment's readings by themselves."""

    fit: Fit  # that the estimate rests on
    screening: Screening
    test: GoodnessOfFit  # of the readings that are used

    @property
    def kept(self) -> Bools:
        """The readings that are flagged, and used all the same."""
        return self.screening.bad & (self.fit.readings.variance < np.inf)


@dataclass
class Snapshot:
    """What an estimate came from and came to. The analyses start here."""

    options: Options
    readings: Readings  # rejected ones too
    fit: Fit
    completed: Completed
    screened: Screened
    trusted: Fit  # that the error bars are centred on

    @property
    def configuration(self) -> Configuration:
        return self.fit.model.configuration

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.trusted)

    def residuals(self) -> dict[str, np.ndarray]:
        """RESIDUAL_COLUMNS for the readings that reach the live grid, in the table's units."""
        unit, screening = self.configuration.unit, self.screened.screening
        residual = self.completed.residual
        if residual is None:
            residual = np.full(len(unit), np.nan)
        offered = self.readings.variance < np.inf
        columns = {
            "estimate": (self.readings.value - residual - self.configuration.shift) / unit,
            "residual": residual / unit,
            "normalized": np.where(offered, screening.normalized * np.sign(unit), np.nan),
            "bad": screening.bad,
            "used": self.fit.readings.variance < np.inf,
        }
        tested = screening.fit
        tested = linear_fit(tested.model, tested.readings) if tested.failure else tested
        return columns | {"checkable": checkable(tested) | screening.bad}


def screened_fit(fit: Fit, options: Options) -> Screened:
    screening = screen(fit, options.iteration)
    if options.bad_data == "reject" or not screening.bad.any():
        return Screened(screening.fit, screening, screening.test)
    return Screened(fit, screening, screening.test if fit.failure else goodness_of_fit(fit))


def estimate_snapshot(
    model: GaussianModel, readings: Readings, options: Options, start: Floats | None, bar: Progress
) -> Snapshot:
    """`start` is the first part of a state."""
    if options.lam == 0 and not is_observable(model, readings):
        screening = unscreened(fit := replace(linear_fit(model, readings), failure=_UNOBSERVABLE))
        refusal = Completed("unobservable", _UNOBSERVABLE, 0)
        return Snapshot(
            options, readings, fit, refusal, Screened(fit, screening, screening.test), fit
        )
    return snapshot_of(best_fit(model, readings, options.iteration, start), options, bar)


def snapshot_of(best: Fit, options: Options, bar: Progress) -> Snapshot:
    """Screens and completes the best fit of all readings."""
    model, readings, screened = best.model, best.readings, screened_fit(best, options)
    fit, lost = without_failing_islands(screened.fit, options.iteration)
    done, clean = complete(fit, options, bar), screened.screening.fit
    blank(done, model.configuration, lost, screened.fit.failure)
    return Snapshot(options, readings, fit, done, screened, fit if clean.failure else clean)


def with_voltages(snapshot: Snapshot, voltage: Complexes | str) -> Snapshot:
    """With another estimator's voltages for the estimate, or its reason for having none."""
    if isinstance(voltage, str) or snapshot.fit.failure:
        reason = voltage if isinstance(voltage, str) else snapshot.fit.failure
        return replace(snapshot, completed=Completed("not_converged", reason, 0, "pandapower"))
    fit, equations = snapshot.fit, snapshot.fit.equations
    grid, injections = equations.grid, equations.injections
    state = fit.state.copy()
    state[: 2 * grid.size] = state_of(voltage, 0)
    unbalanced = equations.functions(state)[0][: 2 * grid.size].view(complex)
    node, first = np.unique(injections.node, return_index=True)
    state[2 * grid.size : -grid.islands].view(complex)[first] += unbalanced[node]
    residual = equations.linearise(state, fit.readings).residual[equations.readings]
    squared = float(residual @ (residual / fit.stated_variance()[equations.readings]))
    done = Completed("optimal", "", 0, "pandapower", {}, squared, squared, residual)
    done.estimate = physical_estimate(grid, state, refine=True)
    return replace(snapshot, completed=done)
