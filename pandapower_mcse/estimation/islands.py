"""Keeps the islands that have a solution when others have none."""

import numpy as np

from ..errors import listing
from ..grid.configuration import Configuration
from ..grid.newton import Iteration
from ..grid.state import Estimate
from ..linalg.arrays import Bools
from .completing import Completed
from .fit import Fit
from .optima import best_fit

_MOST_LOST = 10


def without_failing_islands(fit: Fit, limits: Iteration) -> tuple[Fit, Bools]:
    """A fit without the readings of the islands that fail, and which those are."""
    grid, configuration = fit.equations.grid, fit.model.configuration
    lost, rest = np.zeros(grid.islands, bool), fit
    while rest.failure and lost.sum() < min(grid.islands - 1, _MOST_LOST):
        step = np.abs(rest.state - rest.linear.state)[: 2 * grid.size].reshape(-1, 2).max(axis=1)
        step[lost[grid.island]] = -1
        lost[grid.island[np.argmax(np.nan_to_num(step, nan=np.inf))]] = True
        rest = best_fit(fit.model, fit.readings.without(lost[configuration.island]), limits)
    return (fit, np.zeros_like(lost)) if rest.failure else (rest, lost)


def blank(done: Completed, configuration: Configuration, lost: Bools, failure: str) -> None:
    """Take the lost islands out of an estimate."""
    if not lost.any() or done.estimate is None or done.residual is None:
        return
    network, nothing = configuration.network, complex(np.nan, np.nan)
    nodes = lost[network.grid.island]
    voltage, flow_voltage, injection, magnitude = done.estimate
    done.estimate = Estimate(
        np.where(nodes, nothing, voltage),
        np.where(nodes, nothing, flow_voltage),
        np.where(nodes[configuration.injections.node], nothing, injection),
        np.where(nodes, np.nan, magnitude),
    )
    done.residual[lost[configuration.island]] = np.nan
    slacks = network.bus_labels[configuration.slack_key[nodes[network.grid.slack.node]]]
    done.status, done.lost = "not_converged", lost
    done.message = f"only the island with the slack at bus {listing(slacks)} fails: {failure}"
