"""An estimate's grid without some units: its power flow, its limits and its errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..analysis.snapshot import Snapshot
from ..errors import InputError
from ..grid.current_flow import CurrentFlow, Outlets
from ..grid.network import Network
from ..grid.state import grid_at, powers_of, voltage_of
from ..linalg.arrays import Complexes, Ints
from .errors import Errors
from .monitored import MonitoredQuantities


class Background(NamedTuple):
    """The estimated state that further powers are added to."""

    flow: CurrentFlow
    power: Complexes  # by injection
    voltage: Complexes  # by node
    monitored: MonitoredQuantities
    errors: Errors


def background_of(
    snapshot: Snapshot, limits: Network, removed: Ints, instead: Complexes
) -> Background:
    """Take these injections out of an estimate, and put these powers in their place.

    Of the network `limits`, only the limits and ratings count.
    """
    posterior = snapshot.posterior
    equations = posterior.fit.equations
    injections = equations.injections
    state = posterior.fit.state
    grid = grid_at(equations.grid, state)
    power = np.where(injections.is_slack, 0, powers_of(equations.grid, state))
    outlets = Outlets.at(grid, injections.node * ~injections.is_slack, injections.connection)
    flow = CurrentFlow(grid, outlets, power, voltage_of(state, grid.size))
    power[removed] = instead
    voltage = flow.solved(power[:, None])[:, 0]
    if np.isnan(voltage).any():
        raise InputError(
            "the grid has no power flow, even with the controllable units at their lowest powers"
        )
    monitored = MonitoredQuantities.of(_with_limits(equations.network, limits), flow, voltage)
    errors = Errors(posterior, flow, monitored, removed, voltage)
    return Background(flow, power, voltage, monitored, errors)


def _with_limits(network: Network, limits: Network) -> Network:
    branches = {
        name: table._replace(ratings=limits.branches[name].ratings)
        for name, table in network.branches.items()
    }
    return replace(network, vm_limits=limits.vm_limits, branches=branches)
