"""Changes to a net, and its tap changers in the numbering of one `Network`."""

from typing import Any, NamedTuple

import numpy as np

from ..linalg.arrays import Complexes
from .admittances import Grid
from .network import Network


class Change(NamedTuple):
    """A cell of the net. With `index` None, a new row: `value` then has its cells."""

    table: str
    index: Any
    column: str
    value: Any


class TapChanger(NamedTuple):
    """A transformer's tap changer that has an effect."""

    table: str
    index: Any
    row: int
    side: int  # the winding whose branch it changes
    position: float
    lowest: float
    highest: float
    growth: Complexes  # the log of what a step up multiplies each of its branch's admittances by
    on_load: bool

    @property
    def step(self) -> float:
        """The share by which a step changes the ratio. An admittance has its square at most."""
        return float(np.abs(self.growth).max()) / 2

    def branch(self, network: Network) -> int:
        """Return the branch of the grid that this tap changes; negative if that is switched off."""
        terminal = network.branches[self.table].terminal[self.row, self.side]
        return int((terminal - network.grid.sites) // 2) if terminal >= 0 else -1

    def moved(self, steps: int) -> Change:
        """Return the change to the net that moves this tap by `steps`."""
        return Change(self.table, self.index, "tap_pos", self.position + steps)

    def slope(self, network: Network, grid: Grid) -> Complexes:
        """Return the derivative of the tap's branch admittances by its position, in this grid.

        The difference of a whole step would not do. Its second-order part, through so large an
        admittance, is a flow of reactive power that a meter would seem to see.
        """
        return self.growth * grid.terminals.admittance[grid.entries_of(self.branch(network))]
