"""The part of a case that a slack can reach."""

import numpy as np

from ..grid.admittances import BranchModels
from ..grid.no_load import components
from ..linalg.arrays import Ints, marked
from .power_flow_case import Case


class Energised:
    """Numbers that part's nodes and terminals as the `Grid` does.

    Attributes:
        nodes, branches: Masks over those of the case.
        node: By node of the case, its number in the grid, or -1.
        terminal: (branches of the case, 2), likewise.
    """

    def __init__(self, case: Case, slack_nodes: Ints) -> None:
        self.case = case
        size = len(case.usable)
        closed = case.closed & case.usable[case.ends[:, 0]] & case.usable[case.ends[:, 1]]
        island = components(case.ends[closed], size)
        self.nodes = marked(size, island[slack_nodes])[island]
        self.branches = closed & self.nodes[case.ends[:, 0]]
        self.node = np.where(self.nodes, self.nodes.cumsum() - 1, -1)
        first = np.count_nonzero(self.nodes) + 2 * (self.branches.cumsum() - 1)
        self.terminal = np.where(self.branches[:, None], first[:, None] + np.arange(2), -1)
        self.terminal_count = np.count_nonzero(self.nodes) + 2 * np.count_nonzero(self.branches)

    def sides(self, name: str, values: Ints) -> Ints:
        """Rearrange values from the case's (branches, 2) to one table's (rows, sides)."""
        part = values[slice(*self.case.spans[name])]
        if name != "trafo3w":
            return part
        high, middle, low = np.split(part, 3)
        return np.stack((high[:, 0], middle[:, 1], low[:, 1]), axis=1)

    def branch_models(self) -> BranchModels:
        """Return the energised branches, between nodes of the grid."""
        case = self.case
        live = self.branches
        return BranchModels(self.node[case.ends[live]], case.two_ports[live], case.ratio[live])
