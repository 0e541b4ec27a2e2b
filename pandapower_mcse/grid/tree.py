"""The grid as it hangs from its slacks."""

import numpy as np
import scipy.sparse.csgraph

from .admittances import Grid


class SpanningTree:
    """A spanning tree of the grid.

    Each site has its `parent`, the branch `above` it, and its `rank` in order of depth.
    """

    def __init__(self, grid: Grid) -> None:
        self.root = root = grid.sites  # above all slacks
        start, end = np.vstack((grid.ends, [(site, root) for site in grid.slack_sites])).T
        links = scipy.sparse.csr_array((np.ones(len(end)), (start, end)), (root + 1, root + 1))
        order, parent = scipy.sparse.csgraph.breadth_first_order(links, root, directed=False)
        branches = np.arange(len(grid.ends))
        self.child_side = (parent[grid.ends[:, 1]] == grid.ends[:, 0]).astype(np.int64)
        child = grid.ends[branches, self.child_side]
        other_end = grid.ends[branches, 1 - self.child_side]
        in_tree = np.flatnonzero(parent[child] == other_end)
        above = np.full(root + 1, -1)
        above[child[in_tree]] = in_tree
        self.chords = np.setdiff1d(branches, above)  # each closes a loop
        # As lists, since they are walked one site at a time.
        self.parent = parent.tolist()
        self.above = above.tolist()
        self.rank = np.argsort(order).tolist()

    def paths(self, *sites: int) -> tuple[list[int], list[int]]:
        """Return the branches from each of two sites up to where they meet."""
        at = list(sites)
        paths: tuple[list[int], list[int]] = [], []
        while at[0] != at[1]:
            lower = int(self.rank[at[1]] > self.rank[at[0]])
            if self.above[at[lower]] >= 0:
                paths[lower].append(self.above[at[lower]])
            at[lower] = self.parent[at[lower]]
        return paths
