"""The chi-square test of a fit."""

from typing import NamedTuple

import numpy as np
import scipy.special

from ..estimation.fit import Fit

_PASSES = 0.01


class GoodnessOfFit(NamedTuple):
    """The chi-square test of readings and prior together. It is passed if p_value >= 0.01."""

    chi2: float
    degrees_of_freedom: int
    p_value: float
    passed: bool

    @classmethod
    def of(cls, chi2: float, freedom: int, p_value: float | None = None) -> "GoodnessOfFit":
        """Return the test of this sum of squares.

        The p-value is chi-square's unless one is given.
        """
        if p_value is None:
            p_value = float(scipy.special.chdtrc(freedom, chi2)) if freedom > 0 else 1.0
        return cls(chi2, max(freedom, 0), p_value, p_value >= _PASSES)


def goodness_of_fit(fit: Fit) -> GoodnessOfFit:
    """Return the test of a converged fit."""
    equations = fit.equations
    variance = fit.variance[equations.readings.start : equations.set_points.stop]
    counts = (variance > 0) & (variance < np.inf)
    if fit.model.terms.prior:
        # The prior's rows and the power flow settle all variables but those of the sources.
        free = len(equations.slack_rows) + np.count_nonzero(
            fit.variance[equations.source_phasor_rows]
        )
        return GoodnessOfFit.of(fit.cost(), int(np.count_nonzero(counts) - free))
    rows = equations.readings.start + counts.nonzero()[0]
    # Readings less unknowns is the trace of the residuals' sensitivity matrix.
    system = fit.model.factorise(fit.problem(fit.variance), all_augmented=True).system
    trace = system.multiplier_variances(rows) @ fit.variance[rows]
    return GoodnessOfFit.of(float(np.sum(fit.misfit() ** 2)), round(float(trace)))
