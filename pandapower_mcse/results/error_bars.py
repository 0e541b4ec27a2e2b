"""Standard deviations by table row, in the units of the result tables."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..analysis.snapshot import Snapshot
from ..analysis.uncertainty import Posterior
from ..estimation.fit import AdmittanceChange, Alternative
from ..grid.configuration import Configuration, bus_quantities
from ..grid.network import SIDES, Network, loading_percent
from ..grid.quantities import ACTIVE, ANGLE, MAGNITUDE, REACTIVE, Quantities, wrapped
from ..grid.state import Estimate
from ..linalg.arrays import Floats, Ints
from .balanced import COLUMNS
from .tables import Tables, columns_for, result_values
from .three_phases import columns_by_phase, std_3ph


def _power_columns(name: str) -> list[str]:
    return [form.format(side) for side in SIDES[name] for form in ("p_{}_mw", "q_{}_mvar")]


def _branch_std_columns(name: str) -> pd.Index:
    currents = ["i_ka"] if name == "line" else [f"i_{side}_ka" for side in SIDES[name]]
    return pd.Index([*currents, "loading_percent", *_power_columns(name)])


STD_COLUMNS = {"bus": COLUMNS["bus"]} | {
    name: _branch_std_columns(name) for name in ("line", "trafo", "trafo3w")
}


def std_columns_for(network: Network) -> dict[str, pd.Index]:
    """Return for each table the columns that have error bars."""
    return STD_COLUMNS if network.grid.phases == 1 else STD_COLUMNS | columns_by_phase(network)


def with_error_bars(network: Network, name: str) -> Ints:
    """Return the positions of a result table's columns that have error bars."""
    labels = columns_for(network)[name].tolist()
    return np.array([labels.index(label) for label in std_columns_for(network)[name]])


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
    currents = np.take_along_axis(std, worst, axis=1) if name == "line" else std
    powers = np.zeros((*live.shape, 2))
    for column, kind in enumerate((ACTIVE, REACTIVE)):
        variance = posterior.variance(Quantities.at(kind, table.terminal[live]))
        powers[live, column] = np.sqrt(variance)
    return np.hstack((currents, loading, powers.reshape(len(powers), -1)))


def _with_admittances(configuration: Configuration, change: AdmittanceChange) -> Configuration:
    network = configuration.network
    admittance = network.grid.terminals.admittance.copy()
    admittance[change.entries] += change.change
    grid = replace(network.grid, terminals=network.grid.terminals._replace(admittance=admittance))
    return replace(configuration, network=replace(network, grid=grid))


class PossibleState(NamedTuple):
    """A state that may have given the readings, with its probability."""

    probability: float
    configuration: Configuration  # with the admittances that it takes
    estimate: Estimate


def explanations(snapshot: Snapshot) -> Iterator[PossibleState]:
    """Yield the states whose distance from the estimate counts as error, by their probabilities.

    The first is the fit without the flagged readings, on which the posterior is centred.
    """
    fit = snapshot.posterior.fit
    for other in Alternative(1.0, np.zeros(len(fit.state))), *snapshot.posterior.alternatives:
        configuration = snapshot.configuration
        if other.admittance is not None:
            configuration = _with_admittances(configuration, other.admittance)
        estimate = fit.equations.estimate(fit.state + other.change, snapshot.options.refine)
        yield PossibleState(other.probability, configuration, estimate)


class ErrorBars:
    """The error bars of a snapshot whose estimates are `values`.

    They are centred on the fit without the flagged readings. The estimate's distance from that
    counts as error too, and so does that of each other explanation, by its probability.
    """

    def __init__(self, snapshot: Snapshot, values: Tables) -> None:
        self._snapshot = snapshot
        self._values = values

    @cached_property
    def _of_explanations(self) -> Tables:
        """The variance that the distances to the other possible states add, by table."""
        network = self._snapshot.configuration.network
        names = self._values.keys() & STD_COLUMNS.keys()
        variances: Tables = {}
        for other in explanations(self._snapshot):
            values = result_values(other.configuration, other.estimate)
            for name in names:
                distance = (self._values[name] - values[name])[:, with_error_bars(network, name)]
                if name == "bus":
                    is_angle = [label.startswith("va_") for label in std_columns_for(network)[name]]
                    distance[:, is_angle] = np.degrees(wrapped(np.radians(distance[:, is_angle])))
                variances[name] = variances.get(name, 0.0) + other.probability * distance**2
        return variances

    def of(self, name: str) -> Floats:
        """Return the error bars of one table."""
        network = self._snapshot.configuration.network
        posterior = self._snapshot.posterior
        if network.grid.phases > 1:
            std = std_3ph(name, network, posterior)
        elif name == "bus":
            std = _bus_std(network, posterior)
        else:
            std = _branch_std(name, network, posterior, self._values[name])
        with np.errstate(invalid="ignore"):  # the loading of a branch rated 0 is infinite
            return np.sqrt(std**2 + self._of_explanations[name])
