"""The rival of every finding: a model that is a little wrong everywhere, or more than a little."""

from typing import NamedTuple

import numpy as np

LEVELS = 13
TRANSFORMER_SPREAD = 0.05  # of its impedance, at any level. IEC 60076-1 allows 7.5 to 10 %
_FRESH = 0.1  # the share of the excess that differs between moments


class LengthSpreads(NamedTuple):
    """Standard deviations of the factors by which lines' impedances are off."""

    of_one: float
    of_a_type: float
    of_all: float


_EXACT = LengthSpreads(0.01, 0.005, 0.01)
_SURVEYED = LengthSpreads(0.05, 0.03, 0.04)  # as from slack in the trench, and temperature
_GUESSED = LengthSpreads(0.2, 0.08, 0.15)


class Roughness(NamedTuple):
    """How far readings and lines may be off without any flaw that has a name."""

    level: int  # each above 0 quadruples the excess, and is half as likely
    guessed: bool  # whether the lines' lengths are

    @property
    def excess(self) -> float:
        """What each reading is off by beyond its own errors, as a multiple of its variance."""
        return 4.0 ** (self.level - 2) if self.level else 0.0

    @property
    def fresh_excess(self) -> float:
        """The same, for what is new at each moment."""
        return _FRESH * self.excess

    @property
    def log_prior(self) -> float:
        """That of the level."""
        return -(self.level + 1) * float(np.log(2))

    @property
    def lengths(self) -> LengthSpreads:
        """Above level 0, the lines are a little off too."""
        if self.guessed:
            return _GUESSED
        return _SURVEYED if self.level else _EXACT

    @property
    def fits(self) -> bool:
        """Whether the readings are no further off than their classes allow."""
        return self.excess <= 1
