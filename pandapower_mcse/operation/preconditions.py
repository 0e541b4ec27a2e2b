"""Checks the risk, the net and the result that envelopes and hosting capacity start from."""

from dataclasses import replace
from numbers import Real

import numpy as np

from ..errors import InputError
from ..grid.network import SIDES, Network
from ..linalg.arrays import side_by_side
from ..nets.columns import column
from ..nets.elements import INJECTING
from ..nets.net import Net, require_net
from ..nets.network import read_branch_ratings
from ..results.limits import BRANCHES, warn_of_unrated
from ..results.view import ResultView

_RISKS = 0.001, 0.5


def require_risk(risk: object) -> None:
    """Raise an `InputError` unless the margins can be found for it."""
    if not (isinstance(risk, Real) and _RISKS[0] <= float(risk) <= _RISKS[1]):
        raise InputError(f"risk={risk!r} must be a probability from {_RISKS[0]} to {_RISKS[1]}")


def _differing_tables(net: Net, network: Network) -> list[str]:
    labels = network.bus_labels
    if not net["bus"].index.equals(labels) or (column(net["bus"], "vn_kv") != network.bus_kv).any():
        return ["bus"]
    known = {name: (table.labels, table.bus) for name, table in network.branches.items()}
    for name, rows in network.element_labels.items():
        first = network.elements.first[name]
        known[name] = rows, labels.to_numpy()[network.elements.bus[first : first + len(rows), None]]

    def differs(name: str) -> bool:
        if name not in known:
            return len(net[name]) > 0
        rows, buses = known[name]
        columns = [f"{side}_bus" for side in SIDES[name]] if name in SIDES else ["bus"]
        return not (net[name].index.equals(rows) and np.array_equal(net[name][columns], buses))

    return list(filter(differs, (*SIDES, *INJECTING)))


def with_present_limits(net: Net, view: ResultView) -> Network:
    """Return the result's network, with the limits and ratings that the net has now.

    Raises:
        InputError: If the result has no estimate, or is not of this net.
    """
    require_net(net)
    view.require_estimate(whole=True)
    network = view.network
    if other := _differing_tables(net, network):
        raise InputError(f"this result is of another net: they differ in {', '.join(other)}")
    branches = {
        name: table._replace(ratings=read_branch_ratings(net, name))
        for name, table in network.branches.items()
    }
    limits = side_by_side(column(net["bus"], "min_vm_pu"), column(net["bus"], "max_vm_pu"))
    network = replace(network, vm_limits=limits, branches=branches)
    warn_of_unrated(network, BRANCHES)
    return network
