"""Runs pandapower's own estimators on a copy of the net, and reads their voltages."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.snapshot import Snapshot, with_voltages, without_estimate
from ..errors import InputError, listing, warn
from ..estimation.options import BUS_LISTS, HANDOVER_OPTIONS, Options
from ..grid.network import SIDES, Network
from ..grid.quantities import CURRENT, CURRENT_ANGLE, REACTIVE
from ..grid.state import voltage_of, with_inner_nodes
from ..linalg.arrays import Bools, Ints
from ..nets.estimates import estimated_voltages
from ..nets.net import Net
from .measurements import BUS, KIND_NAMES, TABLES, Measurements
from .sensors import locate

_TAKEN = ("bus", "line", "trafo", "trafo3w")  # the first of TABLES
_SHARED_OPTIONS = ("algorithm", "init", "tolerance", "maximum_iterations", *BUS_LISTS)
_SOLVER = "pandapower"


def usable_by_pandapower(measurements: Measurements, rows: Ints, algorithm: str) -> Bools:
    """Mark the rows that pandapower's estimators can read, and warn of the others."""
    table = measurements.table[rows]
    kind = measurements.kind[rows]
    # It takes powers anywhere, voltages at buses, and currents' magnitudes at branches.
    suits_place = (kind <= REACTIVE) | ((table == BUS) == (kind != CURRENT))
    usable = (table < len(_TAKEN)) & (kind != CURRENT_ANGLE) & suits_place
    if not usable.all():
        unused = listing(measurements.labels[rows[~usable]])
        warn(f"pandapower's {algorithm!r} cannot use rows {unused}")
    return usable


def _table(measurements: Measurements, rows: Ints, network: Network) -> pd.DataFrame:
    tables = [TABLES[code] for code in measurements.table[rows]]
    sides = locate(measurements, network).side[rows]
    return pd.DataFrame(
        {
            "name": None,
            "measurement_type": [KIND_NAMES[kind] for kind in measurements.kind[rows]],
            "element_type": tables,
            "element": measurements.element[rows].astype(np.int64),
            "value": measurements.value[rows],
            "std_dev": np.maximum(measurements.std_dev[rows], 1e-9),
            "side": [
                SIDES[name][side] if name in SIDES else None for name, side in zip(tables, sides)
            ],
        }
    )


def _settings(options: Options) -> dict[str, Any]:
    """Return the arguments of pandapower's `estimate`. Our "auto" leaves it its own default."""
    settings = {}
    for name in (*_SHARED_OPTIONS, *HANDOVER_OPTIONS):
        value = getattr(options, name)
        if value != "auto" and (value is not None or name in _SHARED_OPTIONS):
            settings[name] = list(value) if isinstance(value, tuple) else value
    return settings


def handed_over(net: Net, measurements: Measurements, ours: Snapshot) -> Snapshot:
    """Return our snapshot with the estimate of pandapower's algorithm,
    from the readings we kept.
    """
    from pandapower.estimation import estimate

    network = ours.configuration.network
    name = f"pandapower's {ours.options.algorithm!r}"
    settings = _settings(ours.options)
    work = copy.deepcopy(net)
    work["measurement"] = _table(
        measurements, ours.configuration.rows[ours.fit.readings.used], network
    )
    if settings["init"] == "results":  # the last estimate, and never a power flow's truth
        if estimated_voltages(net, network) is None:
            settings["init"] = "slack"
        work["res_bus"] = net.get("res_bus_est", work["res_bus"]).copy()
    try:
        outcome = estimate(work, **settings)
    except UserWarning as refusal:
        raise InputError(f"{name} refuses: {refusal}") from refusal
    except (ArithmeticError, AssertionError, LookupError, TypeError, ValueError) as error:
        return without_estimate(ours, f"{name} fails with {error!r}", _SOLVER)
    state = estimated_voltages(work, network)
    succeeded = outcome["success"] if isinstance(outcome, dict) else outcome
    if state is None or not succeeded:
        return without_estimate(ours, f"{name} did not converge", _SOLVER)
    voltage = with_inner_nodes(
        network.grid, voltage_of(state, network.grid.size), network.bus_nodes
    )
    return with_voltages(ours, voltage, _SOLVER)
