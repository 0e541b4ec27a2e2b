"""The substations and feeders that a grid falls into."""

from typing import NamedTuple

import networkx
import numpy as np

from ..linalg.arrays import Floats, Ints

_ON_THE_BUSBAR = 1e-3  # km from the transformer, up to which a bus is part of its substation


class Districts(NamedTuple):
    """A district is a substation's busbar, or one of its feeders. Buses are positions."""

    of_bus: Ints  # -1 if it is dead
    head: Ints  # by district: its first bus
    substation: Ints  # by district: that of its busbar


def districts_of(parent: Ints, distance: Floats, transformer_ends: Ints) -> Districts:
    """Divide the grid into districts.

    A substation begins at a source, and behind each transformer.
    """
    behind_transformer = {frozenset(pair) for pair in transformer_ends.tolist()}
    live = np.flatnonzero(np.isfinite(distance))
    tree = networkx.DiGraph(zip(parent[live].tolist(), live.tolist()))
    of_bus = np.full(len(parent), -1)
    head: list[int] = []
    substation: list[int] = []
    for above, bus in networkx.bfs_edges(tree, -1):
        district = of_bus[above]
        if above < 0 or {above, bus} in behind_transformer:
            substation.append(len(head))
        elif (
            substation[district] == district
            and distance[bus] - distance[head[district]] > _ON_THE_BUSBAR
        ):
            substation.append(district)
        else:
            of_bus[bus] = district
            continue
        of_bus[bus] = len(head)
        head.append(bus)
    return Districts(of_bus, np.array(head), np.array(substation))


def district_of_branches(districts: Districts, parent: Ints, ends: Ints) -> Ints:
    """Return each branch's district, which is the district of the end that it feeds."""
    is_fed_forwards = (parent[ends[:, 0]] != ends[:, 1]) & (districts.of_bus[ends[:, 1]] >= 0)
    return districts.of_bus[np.where(is_fed_forwards, ends[:, 1], ends[:, 0])]
