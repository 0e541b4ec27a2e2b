"""Standard deviations by table row, in the units of the result tables."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..analysis.snapshot import Snapshot
from ..analysis.uncertainty import Posterior
from ..estimation.fit import AdmittanceChange
from ..grid.configuration import Configuration, bus_quantities
from ..grid.network import SIDES, Network, loading_percent
from ..grid.quantities import ACTIVE, ANGLE, MAGNITUDE, REACTIVE, Quantities, wrapped
from ..grid.state import physical_estimate
from ..linalg.arrays import Floats, Ints
from .balanced import COLUMNS
from .tables import columns_for, result_values
from .three_phases import columns_by_phase, std_3ph

STD_COLUMNS = {"bus": COLUMNS["bus"], "line": pd.Index(["i_ka", "loading_percent"])} | {
    name: pd.Index([*(f"i_{side}_ka" for side in SIDES[name]), "loading_percent"])
    for name in ("trafo", "trafo3w")
}


def std_columns_for(network: Network) -> dict[str, pd.Index]:
    """By table, the columns that have error bars."""
    return STD_COLUMNS if network.grid.phases == 1 else STD_COLUMNS | columns_by_phase(network)


def with_error_bars(network: Network, name: str) -> Ints:
    """The positions of those columns of a result table that have them."""
    return columns_for(network)[name].get_indexer(std_columns_for(network)[name])


def _bus_std(network: Network, posterior: Posterior) -> Floats:
    live = np.flatnonzero(network.bus_node >= 0)
    injections = posterior.fit.equations.injections
    node = network.bus_node[live]
    variance = np.zeros((len(network.bus_node), 4))
    variance[:, :2] = np.nan
    for column, kind in enumerate((MAGNITUDE, ANGLE)):
        variance[live, column] = posterior.variance(Quantities.at(kind, node))
    for column, kind in enumerate((ACTIVE, REACTIVE), 2):
        variance[live, column] = posterior.variance(bus_quantities(network, injections, kind, live))
        for table in network.shunts.values():
            is_on = table.terminal >= 0
            absorbed = posterior.variance(Quantities.at(kind, table.terminal[is_on]))
            np.add.at(variance[:, column], table.bus[is_on], absorbed)
    return np.sqrt(variance) * (1, 180 / np.pi, 1, 1)


def _branch_std(name: str, network: Network, posterior: Posterior, values: Floats) -> Floats:
    table = network.branches[name]
    std = np.where(table.node < 0, np.nan, 0.0)
    live = table.terminal >= 0
    std[live] = np.sqrt(posterior.current_variance(table.terminal[live])) * table.ka_per_mva[live]
    first = COLUMNS[name].get_loc(f"i_{SIDES[name][0]}_ka")
    current = values[:, first : first + std.shape[1]]
    # The side with the highest loading sets a branch's figures.
    usage = current if name == "line" else loading_percent(current, table.rated_ka)
    worst = np.argmax(usage, axis=1)[:, None]
    loading = np.take_along_axis(loading_percent(std, table.rated_ka), worst, axis=1)
    return np.hstack((np.take_along_axis(std, worst, axis=1) if name == "line" else std, loading))


def _with_admittances(configuration: Configuration, change: AdmittanceChange) -> Configuration:
    network = configuration.network
    admittance = network.grid.terminals.admittance.copy()
    admittance[change.entries] += change.change
    grid = replace(network.grid, terminals=network.grid.terminals._replace(admittance=admittance))
    return replace(configuration, network=replace(network, grid=grid))


def std_values(name: str, snapshot: Snapshot, values: Floats) -> Floats:
    """The error bars of one table, whose estimates are `values`.

    They are centred on the fit without the flagged readings. The estimate's distance from that
    counts as error too, and so does that of each other explanation, by its probability.
    """
    network = snapshot.configuration.network
    posterior = snapshot.posterior
    columns = with_error_bars(network, name)
    is_angle = np.array([label.startswith("va_") for label in std_columns_for(network)[name]])

    def squared_distance(state: Floats, admittance: AdmittanceChange | None = None) -> Floats:
        configuration = snapshot.configuration
        if admittance is not None:
            configuration = _with_admittances(configuration, admittance)
        estimate = physical_estimate(network.grid, state, snapshot.options.refine)
        distance = (values - result_values(configuration, estimate)[name])[:, columns]
        distance[:, is_angle] = np.degrees(wrapped(np.radians(distance[:, is_angle])))
        return distance**2

    if network.grid.phases > 1:
        std = std_3ph(name, network, posterior)
    elif name == "bus":
        std = _bus_std(network, posterior)
    else:
        std = _branch_std(name, network, posterior, values)
    centre = posterior.fit.state
    with np.errstate(invalid="ignore"):  # the loading of a branch rated 0 is infinite
        variance = std**2 + squared_distance(centre)
        for other in posterior.alternatives:
            variance += other.probability * squared_distance(
                centre + other.change, other.admittance
            )
    return np.sqrt(variance)
