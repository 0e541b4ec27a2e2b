"""Error bars: the Gaussian fit's covariance, read off its sparse factorisation."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.special

from ..estimation.fit import Alternative, Fit
from ..grid.quantities import CURRENT, CURRENT_QUADRATURE, MeasurementFunctions, Quantities
from ..linalg.arrays import Floats, Ints
from ..linalg.sparse import Rows

_IF_WIDER = 0.25  # p (1 - p) at most, for the probability p that they are


class Posterior:
    """Has a factorisation of its own, so later estimates leave it as it is.

    It takes the readings at their stated std_dev, without the fit's variance factor.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.system = fit.model.system().twin()
        variance, scale = fit.wide_variance(), np.full(len(fit.prior.variance), fit.widening)
        scale[: fit.prior.mean.size] *= fit.prior.doubt.repeat(2)
        self._target = fit.model.load(self.system, fit.linear, variance, fit.prior, scale)

    @cached_property
    def alternatives(self) -> tuple[Alternative, ...]:
        """The fit's own, and that the rows which may be wider are."""
        fit = self.fit
        target = self._target if fit.shift is None else self._target + fit.shift
        state = fit.linear.state + self.system.solve(target)[0][: fit.equations.width]
        return *fit.alternatives, Alternative(_IF_WIDER, state - fit.state)

    def linearised(self, quantities: Quantities) -> tuple[Floats, Rows]:
        return MeasurementFunctions(self.fit.equations.grid, quantities)(self.fit.state)

    def variance(self, quantities: Quantities) -> Floats:
        return self.system.variances(self.linearised(quantities)[1])

    def current_variance(self, terminal: Ints) -> Floats:
        """Of |I|. Near zero, the error across the current adds to its magnitude as well."""
        size, rows = self.linearised(Quantities.at(CURRENT, terminal))
        across = 0.75 * self.variance(Quantities.at(CURRENT_QUADRATURE, terminal))
        return self.system.variances(rows) + across**2 / (0.75 * size**2 + across + 1e-300)


def probability_above(value: Floats, std: Floats, limit: Floats) -> Floats:
    return scipy.special.ndtr((value - limit) / np.maximum(std, 1e-12))


def probability_outside(
    phases: list[tuple[Floats, Floats]], limits: list[tuple[Floats, int]]
) -> Floats:
    """That any phase (value, std) breaks a limit: an upper one with 1, a lower one with -1."""
    inside: list[Any] = [
        1 - sum(probability_above(sign * value, std, sign * limit) for limit, sign in limits)
        for value, std in phases
    ]
    return 1 - np.prod(inside, axis=0)
