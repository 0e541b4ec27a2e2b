"""Tells the same element in two nets: by its table, its index and its bus."""

import numpy as np
import pandas as pd

from ..grid.network import Network
from ..linalg.arrays import Ints
from .measurements import BUS, TABLE_CODES, TABLES


def identities(network: Network) -> Ints:
    """Return the table, index and bus of all elements and then of all buses, as (count, 3)."""
    buses = np.asarray(network.bus_labels, np.int64)
    labels = network.element_labels
    table = np.concatenate([np.full(len(rows), TABLE_CODES[name]) for name, rows in labels.items()])
    index = np.concatenate([np.asarray(rows, np.int64) for rows in labels.values()])
    of_elements = np.column_stack((table, index, buses[network.elements.bus]))
    return np.vstack((of_elements, np.column_stack((np.full(len(buses), BUS), buses, buses))))


def find_rows(rows: Ints, among: Ints) -> Ints:
    """Return each row's position among the rows of another matrix, or -1."""
    return pd.MultiIndex.from_arrays(among.T).get_indexer(pd.MultiIndex.from_arrays(rows.T))


def names_of(elements: Ints) -> list[str]:
    """Put identities into words, such as "load 7"."""
    return [f"{TABLES[table]} {index}" for table, index, _ in elements.tolist()]
