"""The single-phase lines that lead to one house alone, and so change phase with it."""

from typing import NamedTuple

import numpy as np

from ..grid.configuration import Configuration
from ..grid.state import DELTA
from ..grid.tree import SpanningTree
from ..linalg.arrays import Ints


class Service(NamedTuple):
    """A house's connection to the three phases. It has no lines if its own bus has all three."""

    site: int  # where it is; -1 if the house cannot change phase by itself
    lines: list[int]  # positions in net.line


def services_of(configuration: Configuration, buses: Ints) -> list[Service]:
    """Return the service connection of the house at each of these positions in net.bus."""
    network = configuration.network
    grid = network.grid
    sites = network.site_of(buses).tolist()
    if not network.has_conductors:
        return [Service(site, []) for site in sites]
    tree = SpanningTree(grid)
    phase_count = grid.phases_at(np.arange(grid.sites)).sum(axis=1)
    branch_count = np.bincount(grid.ends.ravel(), minlength=grid.sites)
    injections = configuration.injections
    in_use = {
        *network.site_of(injections.bus).tolist(),
        *network.site_of(configuration.bus).tolist(),
    }
    assert injections.triples is not None
    of_deltas = injections.triples.injection[injections.triples.connection == DELTA]
    with_deltas = set(grid.site[injections.node[of_deltas]].ravel().tolist())
    terminal = network.branches["line"].terminal[:, 0] if "line" in network.branches else buses[:0]
    row_of_branch = {(end - grid.sites) // 2: row for row, end in enumerate(terminal.tolist())}
    is_of_line = ~configuration.on_bus & (configuration.quantities.summed == 0)
    with_flows = set(network.site_of(configuration.bus[is_of_line & (configuration.phase >= 0)]))

    def service(house: int) -> Service:
        site = house
        lines: list[int] = []
        while phase_count[site] == 1 and tree.above[site] in row_of_branch:
            is_shared = branch_count[site] > 1 + bool(lines) or (site != house and site in in_use)
            if is_shared or site in with_flows:
                break
            lines.append(row_of_branch[tree.above[site]])
            site = tree.parent[site]
        return Service(site if phase_count[site] == 3 and house not in with_deltas else -1, lines)

    return [service(site) for site in sites]
