"""What a house's phase does to the readings of its area, as one linear model.

Its voltage follows that phase from step to step, and its power shows in that phase's flows. The
model's outputs are each house's voltage on a, b and c, and then the area's other readings.
"""

from typing import NamedTuple

import numpy as np

from ..estimation.fit import Fit
from ..estimation.sweeps import LinearProblem
from ..grid.admittances import Grid
from ..grid.configuration import Configuration, Readings
from ..grid.quantities import MAGNITUDE, REACTIVE
from ..grid.tree import SpanningTree
from ..linalg.arrays import Bools, Floats, Ints
from ..linalg.sparse import SparseRows
from .row_errors import sceptical_variances
from .services import services_of

_ALONG_SERVICE = np.array([1.0, 1.0, -1.0])
_MODEL_ERROR = 0.1  # as a share of what the metered powers do to an output


class Houses(NamedTuple):
    """The buses whose own readings are all of one phase."""

    bus: Ints  # position in net.bus
    phase: Ints
    tee: Ints  # the site at which it is joined to the three phases, or -1
    service_lines: list[list[int]]  # from there to the house, as positions in net.line

    def take(self, which: Ints) -> "Houses":
        """Return the houses at these positions."""
        lines = [self.service_lines[i] for i in which.tolist()]
        return Houses(self.bus[which], self.phase[which], self.tee[which], lines)


def houses_of(configuration: Configuration) -> Houses:
    """Return a configuration's houses, with the phase that their readings are labelled with."""
    quantities = configuration.quantities
    injections = configuration.injections
    is_of_bus = (quantities.summed > 0) | (configuration.on_bus & (quantities.kind == MAGNITUDE))
    is_read = np.zeros((len(configuration.network.bus_labels), 4), bool)  # on a, b, c, or in sum
    is_read[configuration.bus[is_of_bus], configuration.phase[is_of_bus]] = True
    is_read[injections.bus[injections.is_slack], 3] = True
    single = np.flatnonzero((is_read.sum(axis=1) == 1) & ~is_read[:, 3])
    services = services_of(configuration, single)
    return Houses(
        bus=single,
        phase=np.argmax(is_read[single], axis=1),
        tee=np.array([service.site for service in services], np.int64),
        service_lines=[service.lines for service in services],
    )


def areas_of(grid: Grid) -> Ints:
    """Return for each site the site at the transformer or source that feeds it."""
    tree = SpanningTree(grid)
    area = np.arange(grid.sites)
    for site in np.argsort(tree.rank)[1:].tolist():
        parent = tree.parent[site]
        if tree.above[site] >= 0 and grid.level[3 * site] == grid.level[3 * parent]:
            area[site] = area[parent]
    return area


def is_customer_power(configuration: Configuration) -> Bools:
    """Mark the readings of customers' powers, which are the linear model's inputs."""
    quantities = configuration.quantities
    return (quantities.summed > 0) & (quantities.terminal < 0) & (quantities.kind <= REACTIVE)


class AreaModel(NamedTuple):
    """Steps are departures from the mean, and then the mean itself.

    What no meter reads adds `root` times standard normals to the outputs.
    """

    residual: Floats  # (steps, outputs): read less predicted, with each house as it is labelled
    noise: Floats  # (steps, outputs), a variance; infinite where nothing is read
    drawn: Floats  # (steps, houses, 2): P and Q
    effect: Floats  # (houses, phases, 2, outputs): of those, on each phase
    root_of_loads: Floats  # (outputs, any)
    root_of_sources: Floats  # (outputs, any)
    root_of_unheard: Floats  # (outputs, inputs), at the steps at which an input is
    is_unheard: Bools  # (steps, inputs)


def _nodes_on_each_phase(configuration: Configuration, houses: Houses) -> Ints:
    """Return the nodes (houses, phases, 3) that are summed with the signs `_ALONG_SERVICE`.

    On any phase, a house has that phase's voltage at its tee, and the drop along its service.
    """
    grid = configuration.network.grid
    at_joint = grid.nodes_at(houses.tee)
    at_house = 3 * configuration.network.site_of(houses.bus) + houses.phase
    labelled = 3 * houses.tee + houses.phase
    return np.stack(np.broadcast_arrays(at_joint, at_house[:, None], labelled[:, None]), axis=2)


def _influences(fit: Fit, nodes: Ints, others: Ints) -> Floats:
    """Return the slope (outputs, rows of the fit's system) of each output by each row's target."""
    equations = fit.equations
    variance = sceptical_variances(fit)
    prior = fit.prior._replace(variance=variance[equations.height :])
    problem = LinearProblem(fit.linear, variance[: equations.height], prior)
    system = fit.model.factorise(problem, all_augmented=True).system
    voltages = SparseRows.even(2 * nodes + 1, _ALONG_SERVICE * np.ones(nodes.shape))
    rows = voltages.above(fit.linear.jacobian.take(equations.readings.start + others))
    outputs = (rows.transposed_times(unit, system.width) for unit in np.eye(rows.height))
    return np.array([system.influence(output) for output in outputs])


def _of_power_drawn(influence: Floats, nodes: Ints) -> Floats:
    """Return the effect (houses, phases, 2, outputs) of a P and of a Q that are drawn there."""
    of_nodes = influence.T[2 * nodes[..., None] + np.arange(2)]
    return -np.einsum("hpnko,n->hpko", of_nodes, _ALONG_SERVICE)


def _drawn(inputs: Ints, house: Ints, kind: Ints, value: Floats, houses: int) -> Floats:
    """Arrange (steps, readings) values as (steps, houses, 2). `house` and `kind` are by reading."""
    inputs = inputs[house[inputs] >= 0]
    drawn = np.zeros((2 * houses, len(value)))
    np.add.at(drawn, 2 * house[inputs] + kind[inputs], value[:, inputs].T)
    return drawn.T.reshape(len(value), houses, 2)


def alike_on_all_phases(variance: Floats, houses: int) -> Floats:
    """Give each house's voltage its largest variance, so that no phase gains by its noise."""
    of_houses = variance[..., : 3 * houses].reshape(*variance.shape[:-1], houses, 3)
    return np.concatenate(
        (of_houses.max(axis=-1).repeat(3, axis=-1), variance[..., 3 * houses :]), -1
    )


def area_model(fit: Fit, houses: Houses, others: Ints, steps: Readings) -> AreaModel:
    """Build an area's linear model.

    `fit` is of the inputs' means alone, and `steps` is (steps, readings).
    """
    configuration = fit.model.configuration
    equations = fit.equations
    kind = configuration.quantities.kind
    count = len(houses.bus)
    nodes = _nodes_on_each_phase(configuration, houses)
    influence = _influences(fit, nodes, others)
    house_of_bus = np.full(len(configuration.network.bus_labels), -1)
    house_of_bus[houses.bus] = np.arange(count)
    house = house_of_bus[configuration.bus]

    # Each output's reading. A house's voltage stands three times, and -1 where it has none.
    voltage = np.full(count, -1)
    is_voltage = (house >= 0) & configuration.on_bus & (kind == MAGNITUDE)
    voltage[house[is_voltage]] = np.flatnonzero(is_voltage)
    reading = np.append(voltage.repeat(3), others)

    inputs = np.flatnonzero(fit.readings.used)
    value = np.where(steps.used, steps.value, 0)
    of_inputs = influence[:, equations.readings.start + inputs]
    predicted = value[:, inputs] @ of_inputs.T
    noise = steps.variance[:, reading] + (_MODEL_ERROR * predicted) ** 2
    residual = value[:, reading] - predicted
    fitted = (fit.magnitudes[nodes] @ _ALONG_SERVICE).ravel()
    residual[-1, : 3 * count] = value[-1, reading[: 3 * count]] - fitted
    residual[-1, 3 * count :] = fit.reading_residual()[others]

    variance = sceptical_variances(fit)
    root = influence * np.sqrt(np.where(variance < np.inf, variance, 0))
    heard = np.maximum(steps.used[:-1, inputs].sum(axis=0), 1)
    return AreaModel(
        residual=residual,
        noise=np.where(reading >= 0, alike_on_all_phases(noise, count), np.inf),
        drawn=_drawn(inputs, house, kind, value, count),
        effect=_of_power_drawn(influence, nodes),
        root_of_loads=root[:, equations.height :],
        root_of_sources=root[:, equations.set_points],
        root_of_unheard=of_inputs * np.sqrt(np.sum(value[:-1, inputs] ** 2, axis=0) / heard),
        is_unheard=~steps.used[:, inputs],
    )
