"""Ways in which the model may be wrong, and the fit that they are judged on."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..analysis.parameters import Parameters
from ..estimation.gaussian import GaussianModel
from ..estimation.optima import best_fit
from ..grid.configuration import Readings
from ..grid.equipment import Change, Equipment, TapChanger
from ..grid.newton import Iteration
from ..grid.set_points import SOURCE

TAP, SWITCHING, IMPEDANCE, INJECTION, METER, PHASE = (
    "tap",
    "switching",
    "impedance",
    "injection",
    "meter",
    "phase",
)
_UNEXPLAINED = 15.0  # the most that a reading on a dead element costs in log evidence


class Hypothesis(NamedTuple):
    kind: str
    table: str
    elements: tuple
    changes: tuple[Change, ...]  # in "measurement" they name rows of the mean moment
    odds: float  # log, against the model that it was found on
    model: Any  # what that says, and
    readings: Any  # what the readings say

    @property
    def key(self) -> tuple:
        return (
            self.kind,
            self.table,
            self.elements,
            str(self.readings) * (self.kind in (TAP, METER)),
        )


class Trial:
    """The mean moment, fitted on the model with some changes."""

    def __init__(
        self,
        model: GaussianModel,
        readings: Readings,
        dead: Readings,
        equipment: Callable[[], Equipment],
        taps: Callable[[], list[TapChanger]],
        places: list[tuple],
    ) -> None:
        """`dead` are the readings on dead elements; `places` has each row's table and element."""
        self._equipment, self._taps, self.places, self.dead = equipment, taps, places, dead
        self.fit = fit = best_fit(model, readings, Iteration(1e-6, 50, True))
        self.log_evidence = -np.inf
        if not fit.failure:
            # A class of loads must not explain a flaw away at no cost.
            variance = fit.prior.variance.copy()
            variance[fit.prior.mean.size :] = np.minimum(variance[fit.prior.mean.size :], 4)
            fit.prior, fit.variance_factor = fit.prior._replace(variance=variance), 1.0
            # Nor does a source that seems to be at its set point rule out that it is not.
            before = model.set_point_variances(readings)[1]
            sources = model.equations.held.kind == SOURCE
            fit.wide_set_points = np.where(
                sources, np.fmax(before, fit.wide_set_points), fit.wide_set_points
            )
            fit.solve(fit.linear, fit.wide_variance())
            cost = np.minimum(dead.value**2 / dead.variance / 2, _UNEXPLAINED)
            self.log_evidence = fit.log_evidence() - float(np.sum(cost + np.log(dead.variance) / 2))

    @cached_property
    def equipment(self) -> Equipment:
        return self._equipment()

    @cached_property
    def taps(self) -> list[TapChanger]:
        return self._taps()

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.fit)


# The log evidence of some changes, over that of the model that they are made to.
Gain = Callable[[tuple[Change, ...]], float]


class BlindSpot(NamedTuple):
    """What would not have shown."""

    kind: str
    table: str
    elements: tuple
    size: float = np.nan  # up to which, where there is such a thing


def log_prior(candidates: int) -> float:
    """That one of so many candidates is true. Any of them is, in one model of fifty."""
    return float(np.log(0.02 / max(candidates, 1)))
