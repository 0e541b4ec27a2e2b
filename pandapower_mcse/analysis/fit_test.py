"""The chi-square test of a fit."""

from typing import NamedTuple

import numpy as np
import scipy.special

from ..estimation.fit import Fit
from ..grid.set_points import INFEED_ANGLE, REFERENCE_ANGLE, SOURCE

_PASSES = 0.01


class GoodnessOfFit(NamedTuple):
    """The chi-square test of readings and prior together. It is passed if p_value >= 0.01."""

    chi2: float
    degrees_of_freedom: int
    p_value: float
    passed: bool

    @classmethod
    def of(cls, chi2: float, freedom: int, p_value: float | None = None) -> "GoodnessOfFit":
        """The test of this sum of squares. The p-value is chi-square's unless one is given."""
        if p_value is None:
            p_value = float(scipy.special.chdtrc(freedom, chi2)) if freedom > 0 else 1.0
        return cls(chi2, max(freedom, 0), p_value, p_value >= _PASSES)


def goodness_of_fit(fit: Fit) -> GoodnessOfFit:
    """The test of a converged fit."""
    equations = fit.equations
    variance = fit.variance[equations.readings.start : equations.set_points.stop]
    rows = equations.readings.start + ((variance > 0) & (variance < np.inf)).nonzero()[0]
    if fit.model.assumptions.prior:
        # The prior's rows and the power flow settle all variables but these.
        kind = equations.set_point_list.kind
        of_phasors = (kind >= INFEED_ANGLE) & (kind <= REFERENCE_ANGLE)
        is_free = (kind == SOURCE) | (of_phasors & (fit.variance[equations.set_points] > 0))
        return GoodnessOfFit.of(fit.cost(), len(rows) - int(np.count_nonzero(is_free)))
    # Readings less unknowns is the trace of the residuals' sensitivity matrix.
    system = fit.model.system(all_augmented=True)
    fit.load(system, fit.linear, fit.variance)
    trace = system.multiplier_variances(rows) @ fit.variance[rows]
    return GoodnessOfFit.of(float(np.sum(fit.misfit() ** 2)), round(float(trace)))
