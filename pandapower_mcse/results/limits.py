"""The limits of buses and branches, and the probability that they are broken."""

from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

import numpy as np
import scipy.special

from ..errors import InputError, hint
from ..grid.network import Network
from ..linalg.arrays import Floats
from .tables import voltage_columns

# For an element without limits of its own.
VOLTAGE_LIMITS = (0.9, 1.1)
LOADING_LIMIT = 100.0
LOWER = -1
UPPER = 1
BranchTable = Literal["line", "trafo", "trafo3w"]
_BRANCHES = get_args(BranchTable)


class Limit(NamedTuple):
    """One side's limit, for each row of a table."""

    value: Floats
    side: int  # LOWER or UPPER


class Uncertain(NamedTuple):
    """Estimates, and their standard deviations."""

    value: Floats
    std: Floats


def _chosen(given: float | None, of_rows: Floats, default: float) -> Floats:
    if given is not None:
        return np.full(len(of_rows), given)
    return np.where(np.isnan(of_rows), default, of_rows)


def voltage_limits(
    network: Network, low: float | None = None, high: float | None = None
) -> list[Limit]:
    """The lower and the upper: those given, else each bus's own, else the usual ones."""
    return [
        Limit(_chosen(low, network.vm_limits[:, 0], VOLTAGE_LIMITS[0]), LOWER),
        Limit(_chosen(high, network.vm_limits[:, 1], VOLTAGE_LIMITS[1]), UPPER),
    ]


def loading_limit(network: Network, table: str, high: float | None = None) -> Limit:
    """The one given, else each branch's own, else 100 %."""
    return Limit(_chosen(high, network.branches[table].max_loading, LOADING_LIMIT), UPPER)


def probability_beyond(estimate: Uncertain, limit: Limit) -> Floats:
    """The probability that each value breaks its limit."""
    excess = limit.side * (estimate.value - limit.value)
    return scipy.special.ndtr(excess / np.maximum(estimate.std, 1e-12))


def probability_outside(phases: list[Uncertain], limits: list[Limit]) -> Floats:
    """The probability that any of the phases which are there breaks any of the limits."""
    inside = [
        1 - np.sum([probability_beyond(phase, limit) for limit in limits], axis=0)
        for phase in phases
    ]
    return np.where(np.isnan(inside).all(axis=0), np.nan, 1 - np.nanprod(inside, axis=0))


Column = Callable[[str, str], Uncertain]  # by table and column, for one time or for many


def voltage_risk(network: Network, of: Column, low: float | None, high: float | None) -> Floats:
    """The probability that each bus is outside these limits, or else its own."""
    limits = voltage_limits(network, low, high)
    if (limits[0].value > limits[1].value).any():
        raise InputError("min_vm_pu lies above max_vm_pu")
    return probability_outside([of("bus", name) for name in voltage_columns(network)], limits)


def overload_risk(network: Network, of: Column, table: str, high: float | None) -> Floats:
    """The probability that each branch of a table is above this loading, or else its own limit."""
    if table not in _BRANCHES:
        raise InputError(f"element_type={table!r} is unknown; {hint(table, _BRANCHES)}")
    loading = of(table, "loading_percent")
    if not loading.value.size:
        return loading.value
    return probability_beyond(loading, loading_limit(network, table, high))
