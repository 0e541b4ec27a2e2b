"""What a fit says of the transformers' ratios."""

from typing import Any, NamedTuple

import numpy as np

from ..estimation.fit import Fit
from ..grid.model_errors import RATIO
from ..grid.network import SIDES, Network
from ..grid.uncertain_branches import branches_of
from ..linalg.arrays import Bools, Floats, Ints
from ..linalg.sparse import SparseRows
from .snapshot import Snapshot

SEVERAL = 3  # transformers, from which their records can be called bad as a whole


class Winding(NamedTuple):
    """A winding of a transformer, other than its high-voltage one."""

    element_type: str
    element: Any
    side: str


class Ratios(NamedTuple):
    """The windings of a network, with the model error of each, or -1 if it is dead or exact."""

    windings: list[Winding]
    parameter: Ints

    @classmethod
    def of(cls, network: Network) -> "Ratios":
        """List the windings of a network that has all its branches."""
        windings = []
        branches = [np.zeros(0, np.int64)]
        for name in "trafo", "trafo3w":
            if table := network.branches.get(name):
                sides = SIDES[name][1:]
                windings += [Winding(name, label, side) for label in table.labels for side in sides]
                branches.append(branches_of(network, name)[:, 1:].ravel())
        branch = np.concatenate(branches)
        errors = network.grid.model_errors
        of_branch = errors.of_branch[branch.clip(0), 1] if errors.size else -1
        return cls(windings, np.where(branch >= 0, of_branch, -1))


def are_shown(fit: Fit, parameters: Ints) -> Bools:
    """Tell for these model errors whether the readings say more of each than the prior does."""
    spread = fit.solver.multiplier_variances(fit.equations.model_errors.start + parameters)
    return spread * fit.model_variance[parameters] > 0.5


def are_badly_recorded(fit: Fit) -> bool:
    """Tell whether most of the ratios that the readings show, of several, are far off."""
    equations = fit.equations
    errors = equations.grid.model_errors
    ratios = np.flatnonzero((errors.parameters.kind == RATIO) & (errors.parameters.key >= 0))
    usual = 2 * equations.network.assumptions.transformer_ratio
    is_off = np.abs(errors.in_state(fit.state)[ratios]) > usual
    if np.count_nonzero(is_off) < SEVERAL:
        return False
    is_off = is_off[are_shown(fit, ratios)]
    return bool(np.count_nonzero(is_off) >= max(SEVERAL, len(is_off) / 2))


def ratio_errors(snapshot: Snapshot) -> Floats:
    """Return (2, windings): each error and its variance. They are 0 if exact, and NaN if dead."""
    posterior = snapshot.posterior
    fit = posterior.fit
    network = fit.equations.network
    parameter = Ratios.of(network).parameter
    is_estimated = parameter >= 0
    column = fit.equations.first_error + parameter[is_estimated]
    errors = np.full((2, len(parameter)), np.nan if network.assumptions.transformer_ratio else 0.0)
    errors[:, is_estimated] = fit.state[column], posterior.system.variances(SparseRows.unit(column))
    return errors
