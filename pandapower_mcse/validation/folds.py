"""Decides which readings are hidden together, and which always stay in the estimate.

All readings at one bus are hidden together, since one instrument often reports as several
elements: the bus's voltage, and the power of a load or a branch there. Folds depend on the places
of the meters alone, so no value and no order of rows can change them.
"""

from collections.abc import Iterable
from numbers import Integral

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..grid.network import Network
from ..linalg.arrays import Bools, Ints
from ..readings.sensors import Sensors

Keep = Iterable[int] | Iterable[bool] | None  # buses, or a mask over the readings
FOLDS = 10  # by default
NOT_HIDDEN = -1


def places_of_buses(network: Network) -> Ints:
    """Return for each bus the position of the first bus that closed couplers join it to."""
    site = network.bus_node
    _, first, group = np.unique(site, return_index=True, return_inverse=True)
    return np.where(site >= 0, first[group], np.arange(len(site)))


def _at_sources(network: Network) -> Bools:
    """Mark the buses of the sources, and the buses at all sides of the transformers there."""
    source_sites = network.grid.slack_sites
    sites = [source_sites]
    for name in network.branches.keys() & {"trafo", "trafo3w"}:
        ends = network.branches[name].node
        sites.append(ends[np.isin(ends, source_sites).any(axis=1)].ravel())
    return np.isin(network.bus_node, np.concatenate(sites)) & (network.bus_node >= 0)


def _mask_over_readings(keep: object, mask: Bools, labels: pd.Index) -> Bools:
    if len(mask) != len(labels):
        raise InputError(f"keep has {len(mask)} flags, but the readings have {len(labels)} rows")
    if isinstance(keep, pd.Series) and not keep.index.equals(labels):
        raise InputError("keep is a mask with another index than that of the readings")
    return mask


def kept_rows(keep: Keep, network: Network, sensors: Sensors, labels: pd.Index) -> Bools:
    """Mark the rows that the option `keep` leaves in every fold. `labels` is the table's index."""
    if keep is None:
        return _at_sources(network)[sensors.bus]
    is_list = isinstance(keep, Iterable) and not isinstance(keep, str)
    items = list(keep) if is_list else [None]
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        return _mask_over_readings(keep, np.array(items), labels)
    if not all(isinstance(item, Integral) for item in items):
        raise InputError(
            "keep must be a list of bus indices, or True or False for each row of the readings, "
            "as in keep=readings['name'].isin([...])"
        )
    position = network.bus_labels.get_indexer(items)
    if absent := [bus for bus, at in zip(items, position) if at < 0]:
        raise InputError(f"keep lists buses that are not in net.bus: {listing(absent)}")
    place = places_of_buses(network)
    return np.isin(place[sensors.bus], place[position])


def assign_folds(place: Ints, is_hidden: Bools, folds: int) -> Ints:
    """Return each row's fold, or NOT_HIDDEN. `place` is by row.

    The places are dealt out in the order of net.bus, so neighbours mostly fall in different folds.
    """
    fold = np.full(len(place), NOT_HIDDEN)
    fold[is_hidden] = np.unique(place[is_hidden], return_inverse=True)[1] % folds
    return fold
