"""Runs pandapower's own estimators on a copy of the net, and reads their voltages."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, warn
from ..grid.network import SIDES, Network
from ..grid.quantities import CURRENT, CURRENT_ANGLE, REACTIVE
from ..grid.state import voltage_of, with_inner_nodes
from ..linalg.arrays import Bools, Complexes, Ints
from ..nets.network import estimated_voltages
from ..nets.power_flow_case import Net
from .measurements import KINDS, TABLES, Measurements, locate

_TAKEN = "bus", "line", "trafo", "trafo3w"


def _table(read: Measurements, rows: Ints) -> pd.DataFrame:
    kinds = {code: name for name, code in KINDS.items()}
    return pd.DataFrame({
        "name": None,
        "measurement_type": [kinds[kind] for kind in read.kind[rows]],
        "element_type": [TABLES[code] for code in read.table[rows]],
        "element": read.element[rows].astype(np.int64),
        "value": read.value[rows],
        "std_dev": np.maximum(read.std_dev[rows], 1e-9),
    })  # fmt: skip


def usable_by_pandapower(read: Measurements, rows: Ints, algorithm: str) -> Bools:
    usable = (read.table[rows] < len(_TAKEN)) & (read.kind[rows] != CURRENT_ANGLE)
    usable &= ((read.table[rows] == 0) == (read.kind[rows] != CURRENT)) | (
        read.kind[rows] <= REACTIVE
    )
    if not usable.all():
        warn(f"pandapower's {algorithm!r} cannot use rows {listing(read.labels[rows[~usable]])}")
    return usable


def hand_over(
    net: Net, network: Network, read: Measurements, rows: Ints, settings: dict[str, Any]
) -> Complexes | str:
    """The voltages by node, or why there are none."""
    from pandapower.estimation import estimate

    work, sides = copy.deepcopy(net), locate(read, network).side[rows]
    table = _table(read, rows)
    table["side"] = [
        SIDES[name][s] if name in SIDES else None for name, s in zip(table.element_type, sides)
    ]
    work["measurement"] = table
    if settings["init"] == "results":  # the last estimate, and never a power flow's truth
        if estimated_voltages(net, network) is None:
            settings = settings | {"init": "slack"}
        work["res_bus"] = net.get("res_bus_est", work["res_bus"]).copy()
    try:
        outcome = estimate(work, **settings)
    except UserWarning as refusal:
        raise InputError(f"pandapower's {settings['algorithm']!r} refuses: {refusal}") from refusal
    except (ArithmeticError, AssertionError, LookupError, TypeError, ValueError) as error:
        return f"pandapower's {settings['algorithm']!r} fails with {error!r}"
    state = estimated_voltages(work, network)
    if state is None or not (outcome["success"] if isinstance(outcome, dict) else outcome):
        return f"pandapower's {settings['algorithm']!r} did not converge"
    return with_inner_nodes(network.grid, voltage_of(state, network.grid.size), network.bus_nodes)
