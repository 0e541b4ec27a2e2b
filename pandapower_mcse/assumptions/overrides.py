"""The few beliefs that an operator can replace, with `set_assumptions`."""

from typing import NamedTuple

from .customers import LOAD_SPREAD
from .equipment import LINE_IMPEDANCE, TRANSFORMER_IMPEDANCE, TRANSFORMER_RATIO


class Assumptions(NamedTuple):
    """The values that hold for one net. Each is a standard deviation, as a share."""

    load_spread: float = LOAD_SPREAD
    line_impedance: float = LINE_IMPEDANCE
    transformer_impedance: float = TRANSFORMER_IMPEDANCE
    transformer_ratio: float = TRANSFORMER_RATIO

    @property
    def of_model(self) -> tuple[float, float, float]:
        """The spreads of the lines' impedances, the transformers' impedances and their ratios."""
        return self.line_impedance, self.transformer_impedance, self.transformer_ratio


RANGES = {  # the least and the most that each may be
    "load_spread": (0.001, 3.0),
    "line_impedance": (0, 0.5),
    "transformer_impedance": (0, 0.5),
    "transformer_ratio": (0, 0.1),
}
