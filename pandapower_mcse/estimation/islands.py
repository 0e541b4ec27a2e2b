"""Keeps the islands that have a solution when others have none."""

import numpy as np

from ..errors import listing
from ..grid.configuration import Configuration
from ..grid.newton import Iteration
from ..linalg.arrays import Bools
from .completing import Completed
from .fit import Fit
from .optima import best_fit

_MOST_LOST = 10


def without_failing_islands(fit: Fit, limits: Iteration) -> tuple[Fit, Bools]:
    """Return a fit without the readings of the islands that fail, and a mask of those islands."""
    grid = fit.equations.grid
    island_of_reading = fit.model.configuration.island
    lost = np.zeros(grid.islands, bool)
    rest = fit
    while rest.failure and lost.sum() < min(grid.islands - 1, _MOST_LOST):
        # The culprit is taken to be where the last step was longest.
        step = np.abs(rest.state - rest.linear.state)[: 2 * grid.size].reshape(-1, 2).max(axis=1)
        step[lost[grid.island]] = -1
        lost[grid.island[np.argmax(np.nan_to_num(step, nan=np.inf))]] = True
        rest = best_fit(fit.model, fit.readings.without(lost[island_of_reading]), limits)
    if rest.failure:
        return fit, np.zeros_like(lost)
    return rest, lost


def blank_islands(
    completed: Completed, configuration: Configuration, lost: Bools, failure: str
) -> None:
    """Take the lost islands out of an estimate, and note why in its status."""
    estimate = completed.estimate
    if not np.count_nonzero(lost) or estimate is None or completed.residual is None:
        return
    network = configuration.network
    nothing = complex(np.nan, np.nan)
    node_is_lost = lost[network.grid.island]
    completed.estimate = estimate._replace(
        voltage=np.where(node_is_lost, nothing, estimate.voltage),
        flow_voltage=np.where(node_is_lost, nothing, estimate.flow_voltage),
        injection=np.where(
            node_is_lost[configuration.injections.node], nothing, estimate.injection
        ),
        magnitude=np.where(node_is_lost, np.nan, estimate.magnitude),
    )
    completed.residual[lost[configuration.island]] = np.nan
    slacks = network.bus_labels[configuration.slack_key[node_is_lost[network.grid.slack.node]]]
    completed.status = "not_converged"
    completed.lost = lost
    completed.message = f"only the island with the slack at bus {listing(slacks)} fails: {failure}"
