"""The few beliefs that an operator can replace, with `set_assumptions`."""

from typing import NamedTuple

from .customers import LOAD_SPREAD


class Assumptions(NamedTuple):
    """The values that hold for one net. Each is a standard deviation, as a share."""

    load_spread: float = LOAD_SPREAD


RANGES = {"load_spread": (0.001, 3.0)}  # the least and the most that each may be
