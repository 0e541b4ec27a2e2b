"""One moment, from readings to result values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .adapter.error_bars import std_values
from .adapter.measurements import Measurements
from .adapter.network import Network
from .adapter.tables import result_values
from .analysis.bad_data import Screening, checkable, screen
from .analysis.uncertainty import Posterior
from .metering import Metering, least_assuming
from .model.arrays import Floats
from .model.completion import physical_estimate
from .model.equations import Readings
from .model.fitting import rough_fit, settle
from .model.gaussian import Fit, GaussianModel
from .options import Options
from .solving import Completed, complete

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

    metering: Metering
    options: Options
    readings: Readings  # rejected ones too
    fit: Fit
    completed: Completed
    rejection: Screening | None = None
    alone: Fit | None = None  # the fit to this moment's readings, where `fit` rests on others too

    @cached_property
    def values(self) -> dict[str, Floats]:
        """The result tables; none if the run failed."""
        if self.completed.estimate is None:
            return {}
        metering = self.metering
        return result_values(metering.network, metering.wiring.ports, self.completed.estimate)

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

    @cached_property
    def fit_values(self) -> dict[str, Floats]:
        """The result tables of the Gaussian fit, which the error bars are centred on."""
        estimate = physical_estimate(self.fit.equations.grid, self.fit.state, self.options.refine)
        return result_values(self.metering.network, self.metering.wiring.ports, estimate)

    def std(self, table: str) -> Floats:
        return std_values(
            table, self.metering.network, self.posterior, self.values[table], self.fit_values[table]
        )

    def residuals(self) -> dict[str, np.ndarray]:
        """RESIDUAL_COLUMNS for the readings that reach the live grid, in the table's units."""
        wiring, screening = self.metering.wiring, self.screening
        residual = self.completed.residual
        if residual is None:
            residual = np.full(len(wiring.rows), np.nan)
        offered = self.readings.variance < np.inf
        tested = screening.fit
        if tested.failure:
            tested = rough_fit(tested.model, tested.readings)
        return {
            "estimate": (self.readings.value - residual - wiring.shift) / wiring.unit,
            "residual": residual / wiring.unit,
            "normalized": np.where(offered, screening.normalized * np.sign(wiring.unit), np.nan),
            "bad": screening.bad,
            "used": self.fit.readings.variance < np.inf,
            "checkable": checkable(tested) | screening.bad,
        }


def fit_readings(
    model: GaussianModel, readings: Readings, options: Options, voltages: Floats | None = None
) -> tuple[Fit, Screening | None]:
    """`voltages` is the first part of a state to start from."""
    rough = rough_fit(model, readings, _NO_PRIOR if options.lam == 0 else 1.0)
    start = None if voltages is None else np.concatenate((voltages, rough.state[len(voltages) :]))
    fit = settle(rough, options.iteration, start)
    if options.bad_data == "keep":
        return fit, None
    screening = screen(fit, options.iteration)
    return screening.fit, screening


def estimate_snapshot(
    network: Network,
    read: Measurements,
    options: Options,
    voltages: Floats | None = None,
    metering: Metering | None = None,
) -> Snapshot:
    """`metering` is that of an earlier call with the same network and sensors."""
    if options.lam == 0:
        metering = least_assuming(network, read, options)
    unobservable = options.lam == 0 and metering is None
    metering = metering or Metering(network, read, options)
    readings = metering.readings(read)
    if unobservable:
        refusal = Completed("unobservable", _UNOBSERVABLE, 0)
        return Snapshot(metering, options, readings, rough_fit(metering.model, readings), refusal)
    fit, rejection = fit_readings(metering.model, readings, options, voltages)
    return Snapshot(metering, options, readings, fit, complete(fit, network, options), rejection)
