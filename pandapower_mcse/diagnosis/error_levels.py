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
    """The level of diffuse model error: how far readings and lines are off without a named flaw."""

    level: int  # each above 0 quadruples the excess, and is half as likely
    guessed: bool  # whether the lines' lengths are
    ratio_spread: float = 0.0  # that of ratios which are badly recorded, else 0

    @property
    def excess(self) -> float:
        """The further variance of each reading, as a multiple of its own."""
        return 4.0 ** (self.level - 2) if self.level else 0.0

    @property
    def random_excess(self) -> float:
        """The part of the further variance that is random at each moment,
        as a multiple likewise.
        """
        return _RANDOM_EXCESS * self.excess

    @property
    def log_prior(self) -> float:
        """The log prior probability of this level."""
        return -(self.level + 1) * float(np.log(2))

    def lengths(self, assumed: Assumptions) -> Floats:
        """Return the spreads of a single line's length, of its type's, and of all lengths together.

        Above level 0, they are a little off.
        """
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
