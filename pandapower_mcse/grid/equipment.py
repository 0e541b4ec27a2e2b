"""What may be other than the model says, in the numbering of one `Network`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..linalg.arrays import Complexes, Floats, Ints
from .admittances import Grid
from .network import Network


class Change(NamedTuple):
    """A cell of the net. With `index` None, a new row: `value` then has its cells."""

    table: str
    index: Any
    column: str
    value: Any


class TapChanger(NamedTuple):
    table: str
    index: Any
    row: int
    side: int  # the winding whose branch it changes
    position: float
    lowest: float
    highest: float
    step: Complexes  # what one step up adds to the admittances of that branch's terminals
    on_load: bool

    def branch(self, network: Network) -> int:
        """Negative if it is switched off."""
        terminal = network.branches[self.table].terminal[self.row, self.side]
        return int((terminal - network.grid.sites) // 2) if terminal >= 0 else -1

    def moved(self, steps: int) -> Change:
        return Change(self.table, self.index, "tap_pos", self.position + steps)


class Link(NamedTuple):
    """A line, transformer or coupler, and how to switch it over."""

    table: str
    index: Any
    changes: tuple[Change, ...]


class Tie(NamedTuple):
    link: Link
    sites: tuple[int, int]  # -1 if dead
    impedance: complex  # in p.u. for each MVA


class Equipment(NamedTuple):
    ties: list[Tie]  # what is open
    closed: Callable[[int], Link | None]  # by branch of the grid
    line_rows: Ints  # those that carry current
    line_branch: Ints
    line_type: Ints  # numbered by `std_type`
    length_km: Floats


def branch_entries(grid: Grid, branch: int) -> slice:
    """Of its terminals, in the grid's admittances."""
    own = grid.terminals_of(np.array([branch]))
    return slice(grid.terminals.indptr[own.min()], grid.terminals.indptr[own.max() + 1])
