"""Error bars: the Gaussian fit's covariance, read off its sparse factorisation."""

import numpy as np
import scipy.special

from ..model.arrays import Floats, Ints
from ..model.gaussian import Fit
from ..model.probes import CURRENT, CURRENT_TURN, Functions, Probes
from ..model.sparse import Rows


class Posterior:
    """Has a factorisation of its own, so later estimates leave it as it is.

    It takes the readings at their stated std_dev, without the fit's loosening of the prior.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.system = fit.model.system().twin()
        fit.model.load(self.system, fit.linear, fit.variance, fit.prior, fit.prior_variance)

    def linearised(self, probes: Probes) -> tuple[Floats, Rows]:
        return Functions(self.fit.equations.grid, probes)(self.fit.state)

    def variance(self, probes: Probes) -> Floats:
        return self.system.variances(self.linearised(probes)[1])

    def current_variance(self, terminal: Ints) -> Floats:
        """Of |I|. Near zero, the error across the current adds to its magnitude as well."""
        size, rows = self.linearised(Probes.at(CURRENT, terminal))
        across = 0.75 * self.variance(Probes.at(CURRENT_TURN, terminal))
        return self.system.variances(rows) + across**2 / (0.75 * size**2 + across + 1e-300)


def probability_above(value: Floats, std: Floats, limit: Floats) -> Floats:
    return scipy.special.ndtr((value - limit) / np.maximum(std, 1e-12))
