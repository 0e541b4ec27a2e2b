"""Error bars: the Gaussian fit's covariance, read off its sparse factorisation."""

from functools import cached_property

import numpy as np

from ..estimation.fit import Alternative, Fit
from ..estimation.sweeps import LinearProblem
from ..grid.quantities import CURRENT, CURRENT_QUADRATURE, Evaluated, Quantities
from ..linalg.arrays import Floats, Ints
from ..linalg.sparse import SparseRows

BAND = 1.96  # standard deviations to each side of a 95 % band
_IF_WIDER = 0.25  # p (1 - p) at most, for the probability p that they are


class Posterior:
    """A fit's covariance, with the wider variances that error bars need.

    It takes the readings at their stated std_dev, without the fit's variance factor.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self._state = fit.state
        self._linear = fit.linear
        if fit.is_refined:
            # A stiff branch's flow needs its slopes and the system's at the very same state.
            self._linear = fit.equations.linearise(fit.state, fit.readings)
            self._state = self._linear.state
        prior_variance = fit.widening * fit.prior.variance
        prior_variance[: fit.prior.mean.size] *= fit.prior.inflation.repeat(2)
        prior = fit.prior._replace(variance=prior_variance)
        problem = LinearProblem(self._linear, fit.wide_variance(), prior)
        self.system, self._target = fit.model.factorise(problem)

    @cached_property
    def alternatives(self) -> tuple[Alternative, ...]:
        """The fit's other explanations; and one more, that the rows which may be wider are so."""
        fit = self.fit
        target = self._target if fit.shift is None else self._target + fit.shift
        state = self._linear.state + self.system.solve(target).x[: fit.equations.width]
        return *fit.alternatives, *fit.rivals(), Alternative(_IF_WIDER, state - fit.state)

    def linearised(self, quantities: Quantities) -> Evaluated:
        """Return the values and slopes of these quantities at the fit's state."""
        return self.fit.equations.functions_of(quantities)(self._state)

    def variance(self, quantities: Quantities) -> Floats:
        """Return the variance of each of these quantities."""
        return self.system.variances(self.linearised(quantities).jacobian)

    def band_variance(self, quantities: Quantities) -> Floats:
        """Return the variance for the error bar of each of any quantities that can be read.

        Near zero, the error across a current adds to its magnitude.
        """
        size, rows = self.linearised(quantities)
        variance = self._variance_of_any(rows)
        currents = np.flatnonzero(quantities.kind == CURRENT)
        if len(currents):
            kind = np.full(len(currents), CURRENT_QUADRATURE)
            quadratures = self.linearised(quantities.take(currents)._replace(kind=kind))
            across = 0.75 * self._variance_of_any(quadratures.jacobian)
            variance[currents] += across**2 / (0.75 * size[currents] ** 2 + across + 1e-300)
        return variance

    def current_variance(self, terminal: Ints) -> Floats:
        """Return the variance for the error bar of the current at each of these terminals."""
        return self.band_variance(Quantities.at(CURRENT, terminal))

    def _variance_of_any(self, rows: SparseRows) -> Floats:
        """Return each row's variance. A row that spans several fronts takes a solve of its own."""
        variance = self.system.variances(rows)
        for row in np.flatnonzero(np.isnan(variance)):
            slope = rows.take(np.array([row])).matrix(self.system.width).toarray().ravel()
            variance[row] = max(slope @ self.system.covariance_times(slope), 0)
        return variance
