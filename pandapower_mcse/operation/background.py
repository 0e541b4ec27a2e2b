"""An estimate's grid without some units: its power flow, its limits and its errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..analysis.snapshot import Snapshot
from ..errors import InputError
from ..grid.current_flow import CurrentFlow, Outlets
from ..grid.network import Network
from ..grid.state import voltage_of
from ..linalg.arrays import Complexes, Ints
from .watched import Errors, Watched, errors_of


class Background(NamedTuple):
    """What further powers are added to."""

    flow: CurrentFlow
    power: Complexes  # by injection
    voltage: Complexes  # by node
    watched: Watched
    errors: Errors


def background_of(snapshot: Snapshot, limits: Network, removed: Ints) -> Background:
    """Without these injections. Of the network `limits`, only the limits count."""
    posterior = snapshot.posterior
    equations = posterior.fit.equations
    grid = equations.grid
    injections = equations.injections
    state = posterior.fit.state
    present = voltage_of(state, grid.size)
    power = np.where(injections.is_slack, 0, state[2 * grid.size : -grid.islands].view(complex))
    outlets = Outlets.at(grid, injections.node * ~injections.is_slack, injections.connection)
    flow = CurrentFlow(grid, outlets, power, present)
    power[removed] = 0
    voltage = flow.solved(power[:, None])[:, 0]
    if np.isnan(voltage).any():
        raise InputError("the grid has no power flow without its controllable units")
    watched = Watched(_with_limits(equations.network, limits), flow, voltage)
    return Background(flow, power, voltage, watched, errors_of(posterior, flow, watched, removed))


def _with_limits(network: Network, limits: Network) -> Network:
    branches = {
        name: table._replace(max_loading=limits.branches[name].max_loading)
        for name, table in network.branches.items()
    }
    return replace(network, vm_limits=limits.vm_limits, branches=branches)
