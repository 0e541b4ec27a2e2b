"""`hosting_capacity`: the room for a new connection."""

import math
from collections.abc import Iterable
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from ..errors import InputError, listing, warn
from ..grid.network import Network
from ..linalg.arrays import Ints
from ..nets.net import Net
from ..operation.hosting import capacity_at
from ..operation.preconditions import require_risk, with_present_limits
from ..results.result import Result
from ..results.view import Question, as_it_is
from ..series.result import SeriesResult
from ..series.view import view_of

_MOST_PAIRS = 2e9  # steps times buses times nodes


def _positions(network: Network, buses: Iterable[int] | None, steps: int) -> Ints:
    if isinstance(buses, str) or not isinstance(buses, Iterable | None):
        raise InputError(f"buses={buses!r} must be a list of indices of net.bus")
    wanted = network.bus_labels if buses is None else pd.Index(list(buses)).unique()
    positions = network.bus_labels.get_indexer(wanted)
    if len(absent := wanted[positions < 0]):
        raise InputError(f"buses lists indices that are not in net.bus: {listing(absent)}")
    if steps * len(positions) * network.grid.size > _MOST_PAIRS:
        raise InputError(
            f"{len(positions)} buses of this grid at {steps} steps would take hours. "
            "Pass buses, or estimate fewer steps"
        )
    return positions


def hosting_capacity(
    net: Net,
    result: Result | SeriesResult,
    risk: float = 0.01,
    *,
    buses: Iterable[int] | None = None,
    power_factor: float = 1.0,
) -> pd.DataFrame:
    """Return the further load, and the further generation, that each bus could take by itself.

    With that power added, the voltage and loading limits hold with probability 1 - `risk`. For a
    series, it is the power that the bus could take at every step.

    Args:
        net: The grid, whose present limits and ratings count.
        result: An estimate of this net, for one moment or for a series.
        risk: The accepted probability of a broken limit, from 0.001 to 0.5.
        buses: The buses to answer for; by default all.
        power_factor: The power factor of the new load or generator. Below 1, both draw reactive
            power.

    Returns:
        A frame by bus, with `load_mw` and `generation_mw`. `load_limited_by` and
        `generation_limited_by` name the bus or branch that sets each. For a series, `load_time` and
        `generation_time` say when the capacity is lowest.

    Raises:
        InputError: If an argument cannot be used, or if the result has no estimate or is of another
            net.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> _ = pp.create_measurement(net, "v", "bus", 0.94, 0.002, element=80)
        >>> result = mcse.estimate_mc(net)
        >>> capacity = mcse.hosting_capacity(net, result, buses=[5, 80])
        >>> print(capacity.load_mw[5] > capacity.load_mw[80] > 0)
        True
    """
    require_risk(risk)
    if not (isinstance(power_factor, Real) and 0 < power_factor <= 1):
        raise InputError(f"power_factor={power_factor!r} must be above 0, and at most 1")
    view = view_of(result)
    network = with_present_limits(net, view)
    positions = _positions(network, buses, view.steps)
    tangent = math.tan(math.acos(power_factor))
    answer = partial(
        capacity_at, buses=positions, limits_of=network, risk=float(risk), tangent=tangent
    )
    by_step = view.answers(Question(as_it_is, answer), np.arange(view.steps))
    steps = np.flatnonzero([capacity is not None for capacity in by_step])
    if len(steps) < len(by_step):
        warn(f"{len(by_step) - len(steps)} steps have no estimate, and may have less room")
    mw, limited_by = (np.array(part) for part in zip(*(by_step[t] for t in steps)))
    least = np.argmin(np.where(np.isnan(mw), np.inf, mw), axis=0)
    columns = {}
    for row, kind in enumerate(("load", "generation")):
        cells = least[row], row, np.arange(len(positions))
        columns |= {f"{kind}_mw": mw[cells], f"{kind}_limited_by": limited_by[cells]}
        if view.times is not None:
            columns[f"{kind}_time"] = view.times[steps[least[row]]]
    return pd.DataFrame(columns, network.bus_labels[positions])
