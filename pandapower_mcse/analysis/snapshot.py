"""One moment: its estimate, with wrong readings left out if so asked, and its analyses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..completion.problem import Progress
from ..estimation.completing import Completed, complete
from ..estimation.fitting import linear_fit, nonlinear_fit
from ..estimation.gaussian import Fit, GaussianModel
from ..estimation.options import Options
from ..grid.configuration import Configuration, Readings
from ..linalg.arrays import Floats
from .bad_data import Screening, checkable, screen
from .observability import is_observable
from .uncertainty import Posterior

_NO_PRIOR = 1e6  # times the prior's variance, where lam = 0 asks for none
_UNOBSERVABLE = (
    "lam=0 is weighted least squares, and these readings do not determine the state. "
    "Leave lam out, or see analyze_observability(net)"
)
RESIDUAL_COLUMNS = {
    "estimate": np.nan, "residual": np.nan, "normalized": np.nan,
    "bad": False, "used": False, "checkable": False,
}  # fmt: skip


@dataclass
class Snapshot:
    """What an estimate came from and came to. The analyses start here."""

    options: Options
    readings: Readings  # rejected ones too
    fit: Fit
    completed: Completed
    rejection: Screening | None = None
    alone: Fit | None = None  # the fit to this moment's readings, where `fit` rests on others too

    @property
    def configuration(self) -> Configuration:
        return self.fit.model.configuration

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.fit)

    @cached_property
    def own_fit(self) -> Fit:
        if self.alone is None or self.rejection is not None:
            return self.alone or self.fit
        return fit_readings(self.alone.model, self.readings, self.options)[0]

    @cached_property
    def screening(self) -> Screening:
        return self.rejection or screen(self.own_fit, self.options.iteration)

    def residuals(self) -> dict[str, np.ndarray]:
        """RESIDUAL_COLUMNS for the readings that reach the live grid, in the table's units."""
        unit, shift, screening = self.configuration.unit, self.configuration.shift, self.screening
        residual = self.completed.residual
        if residual is None:
            residual = np.full(len(unit), np.nan)
        offered = self.readings.variance < np.inf
        tested = screening.fit
        if tested.failure:
            tested = linear_fit(tested.model, tested.readings)
        return {
            "estimate": (self.readings.value - residual - shift) / unit,
            "residual": residual / unit,
            "normalized": np.where(offered, screening.normalized * np.sign(unit), np.nan),
            "bad": screening.bad,
            "used": self.fit.readings.variance < np.inf,
            "checkable": checkable(tested) | screening.bad,
        }


def fit_readings(
    model: GaussianModel, readings: Readings, options: Options, voltages: Floats | None = None
) -> tuple[Fit, Screening | None]:
    """`voltages` is the first part of a state to start from."""
    initial = linear_fit(model, readings, _NO_PRIOR if options.lam == 0 else 1.0)
    start = None if voltages is None else np.concatenate((voltages, initial.state[len(voltages) :]))
    fit = nonlinear_fit(initial, options.iteration, start)
    if options.bad_data == "keep":
        return fit, None
    screening = screen(fit, options.iteration)
    return screening.fit, screening


def estimate_snapshot(
    model: GaussianModel, readings: Readings, options: Options, start: Floats | None, bar: Progress
) -> Snapshot:
    if options.lam == 0 and not is_observable(model, readings):
        refusal = Completed("unobservable", _UNOBSERVABLE, 0)
        return Snapshot(options, readings, linear_fit(model, readings), refusal)
    fit, rejection = fit_readings(model, readings, options, start)
    return Snapshot(options, readings, fit, complete(fit, options, bar), rejection)
