"""The rival of every finding: a model that is a little wrong everywhere, or more than a little."""

from typing import NamedTuple

import numpy as np

from ..assumptions.equipment import (
    EXACT_LINE_SPREADS,
    GUESSED_LINE_SPREADS,
    SURVEYED_LINE_SPREADS,
    UNNAMED_RATIO_SPREAD,
)
from ..assumptions.overrides import Assumptions
from ..linalg.arrays import Floats

LEVELS = 13
_RANDOM_EXCESS = 0.1  # the share of the excess that differs between moments


class ModelErrorLevel(NamedTuple):
    """How far readings and lines may be off without any flaw that has a name."""

    level: int  # each above 0 quadruples the excess, and is half as likely
    guessed: bool  # whether the lines' lengths are
    ratio_spread: float = 0.0  # that of ratios which are badly recorded, else 0

    @property
    def excess(self) -> float:
        """What each reading is off by beyond its own errors, as a multiple of its variance."""
        return 4.0 ** (self.level - 2) if self.level else 0.0

    @property
    def random_excess(self) -> float:
        """The same, for what is new at each moment."""
        return _RANDOM_EXCESS * self.excess

    @property
    def log_prior(self) -> float:
        """That of the level."""
        return -(self.level + 1) * float(np.log(2))

    def lengths(self, assumed: Assumptions) -> Floats:
        """The spreads of one line, of its type and of all. Above level 0, they are a little off."""
        if self.guessed:
            return np.array(GUESSED_LINE_SPREADS)
        surveyed = np.array(SURVEYED_LINE_SPREADS) * assumed.line_impedance * (self.level > 0)
        return np.maximum(surveyed, EXACT_LINE_SPREADS)

    def ratios(self, assumed: Assumptions) -> float:
        """Return the spread of the ratios, as a multiple of the assumed one."""
        return self.ratio_spread / assumed.transformer_ratio or UNNAMED_RATIO_SPREAD

    @property
    def fits(self) -> bool:
        """Whether the readings are no further off than their classes allow."""
        return self.excess <= 1
