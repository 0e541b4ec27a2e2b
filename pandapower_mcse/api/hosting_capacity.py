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
        raise InputError(f"buses lists some that are not in net.bus: {listing(absent)}")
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
    """The further load, and the further generation, that each bus could take alone.

    With it, the voltage and loading limits hold with probability 1 - `risk`. For a series, it is
    what the bus could take at every step.

    Args:
        buses: Those to answer for. By default all.
        power_factor: Of the new load or generator. Below 1, either one draws reactive power.

    Returns:
        By bus: load_mw, load_limited_by, generation_mw and generation_limited_by. For a series
        also load_time and generation_time, when the room is least.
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
