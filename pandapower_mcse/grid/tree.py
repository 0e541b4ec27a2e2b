"""The grid as it hangs from its slacks."""

import numpy as np
import scipy.sparse.csgraph

from .admittances import Grid


class Tree:
    """By site: the `parent`, the branch `above`, and the `rank` in order of depth."""

    def __init__(self, grid: Grid) -> None:
        self.root = root = grid.sites
        start, end = np.vstack((grid.ends, [(site, root) for site in grid.slack_sites])).T
        links = scipy.sparse.csr_array((np.ones(len(end)), (start, end)), (root + 1,) * 2)
        order, parent = scipy.sparse.csgraph.breadth_first_order(links, root, directed=False)
        self.child_side = (parent[grid.ends[:, 1]] == grid.ends[:, 0]).astype(np.int64)
        child, other = (
            grid.ends[np.arange(len(grid.ends)), side]
            for side in (self.child_side, 1 - self.child_side)
        )
        above, hangs = np.full(root + 1, -1), np.flatnonzero(parent[child] == other)
        above[child[hangs]] = hangs
        self.chords = np.setdiff1d(np.arange(len(grid.ends)), above)
        self.parent, self.above, self.rank = (
            parent.tolist(),
            above.tolist(),
            np.argsort(order).tolist(),
        )

    def paths(self, *sites: int) -> tuple[list[int], list[int]]:
        """The branches from each of two sites up to where they meet."""
        at = list(sites)
        paths: tuple[list[int], list[int]] = [], []
        while at[0] != at[1]:
            lower = int(self.rank[at[1]] > self.rank[at[0]])
            if self.above[at[lower]] >= 0:
                paths[lower].append(self.above[at[lower]])
            at[lower] = self.parent[at[lower]]
        return paths
