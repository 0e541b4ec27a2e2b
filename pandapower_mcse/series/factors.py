"""An island's class factors through a window."""

import numpy as np

from ..assumptions.customers import DEVIATION_SHARES, LIVELIER_LEVELS
from ..linalg.arrays import Floats
from .processes import Observations, VectorAutoregression, likeliest_noise

_NOISES = np.geomspace(0.003, 0.73, 6)  # the candidates, from one step to the next
_ANY_INFORMATION = 1e-6  # the prior's is 1


def semidefinite(matrices: Floats) -> Floats:
    """Return these symmetric matrices with each negative eigenvalue set to 0."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.maximum(values, 0)[:, None] @ vectors.transpose(0, 2, 1)


class FactorProcess(VectorAutoregression):
    """The process of one island's class factors.

    A step's view of them is blurred by the units' own deviations. Most of that blur is the same at
    the next step, so it sees their changes far better. And a process that is too steady puts the
    swings of the feeder's flow in the wrong place, while one that is too lively costs little.
    """

    def __init__(self, seen: Observations, spread: Floats) -> None:
        noise = likeliest_noise(seen.sharpened(1 / DEVIATION_SHARES[-1]), spread, _NOISES)
        super().__init__(seen, spread, np.minimum(LIVELIER_LEVELS * noise, _NOISES[-1]))
        self._information = seen.information

    def variance_for_error_bars(self) -> Floats:
        """Return the factors' variance.

        Other steps add only what this step does not see, since their errors do not average out.
        """
        is_seen = self._information.trace(axis1=1, axis2=2) > _ANY_INFORMATION
        usual = self._information.sum(axis=0) / max(np.count_nonzero(is_seen), 1)
        lacking = semidefinite(usual - self._information)
        blur = np.linalg.inv(lacking + np.diag(self._spread**-2)).diagonal(axis1=1, axis2=2)
        return np.minimum(self.variance_from_others() + blur, self._spread**2)
