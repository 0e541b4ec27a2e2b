"""The rival of every finding: a model that is a little wrong everywhere, or more than a little."""

from typing import NamedTuple

import numpy as np

from ..assumptions.equipment import EXACT_LINE_SPREADS, GUESSED_LINE_SPREADS, SURVEYED_LINE_SPREADS

LEVELS = 13
_FRESH = 0.1  # the share of the excess that differs between moments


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
    def lengths(self) -> tuple[float, float, float]:
        """The spreads of one line, of its type and of all. Above level 0, they are a little off."""
        if self.guessed:
            return GUESSED_LINE_SPREADS
        return SURVEYED_LINE_SPREADS if self.level else EXACT_LINE_SPREADS

    @property
    def fits(self) -> bool:
        """Whether the readings are no further off than their classes allow."""
        return self.excess <= 1
