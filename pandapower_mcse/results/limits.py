"""The limits of buses and branches, and the probability that they are broken."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, get_args

import numpy as np

from ..analysis.risk import tail_beyond
from ..errors import InputError, hint, listing, warn
from ..grid.network import LINE_TO_LINE_COLUMNS, Network
from ..linalg.arrays import Floats
from .tables import voltage_columns

# For an element without limits of its own.
VOLTAGE_LIMITS = (0.9, 1.1)
LOADING_LIMIT = 100.0
LOWER = -1
UPPER = 1
BranchTable = Literal["line", "trafo", "trafo3w"]
BRANCHES = get_args(BranchTable)


class Limit(NamedTuple):
    """A lower or an upper limit for each row of a table."""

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
    """Return the lower and upper voltage limits: as given, else each bus's own,
    else the defaults.
    """
    return [
        Limit(_chosen(low, network.vm_limits[:, 0], VOLTAGE_LIMITS[0]), LOWER),
        Limit(_chosen(high, network.vm_limits[:, 1], VOLTAGE_LIMITS[1]), UPPER),
    ]


def loading_limit(network: Network, table: str, high: float | None = None) -> Limit:
    """Return the loading limit: as given, else each branch's own, else 100 %."""
    return Limit(_chosen(high, network.branches[table].ratings.max_loading, LOADING_LIMIT), UPPER)


def warn_of_unrated(network: Network, tables: Iterable[str]) -> None:
    """Name the live branches of these tables whose loading cannot be judged."""
    places = []
    for name in tables:
        if table := network.branches.get(name):
            is_unrated = ~(table.rated_ka > 0).all(axis=1) & (table.terminal >= 0).any(axis=1)
            places += [f"{name} {label}" for label in table.labels[is_unrated]]
    if places:
        warn(
            f"no loading limit is checked at {listing(places)}, whose rating is 0 or missing. "
            "Give it in max_i_ka or sn_mva; an infinite max_i_ka says that there is no limit"
        )


Column = Callable[[str, str], Uncertain]  # by table and column, for one time or for many


def judged_voltages(network: Network, of: Column) -> list[Uncertain]:
    """Return by phase the voltages that are held against the limits: a delta's between lines."""
    phases = [of("bus", name) for name in voltage_columns(network)]
    if not network.is_delta.any():
        return phases
    pairs = (of("bus", name) for name in LINE_TO_LINE_COLUMNS)
    return [Uncertain(*np.where(network.is_delta, *both)) for both in zip(pairs, phases)]


def judged_loadings(network: Network, of: Column, table: str) -> list[Uncertain]:
    """Return a table's loadings and, in three phases, the loadings of the lines' neutrals."""
    ratings = network.branches[table].ratings
    is_rated = (network.branches[table].rated_ka > 0).all(axis=1)
    loadings = [Uncertain(*np.where(is_rated, of(table, "loading_percent"), np.nan))]
    if network.grid.phases > 1 and ratings.neutral_ka is not None:
        rated_ka = np.where(ratings.neutral_ka > 0, ratings.neutral_ka, np.nan)
        loadings.append(Uncertain(*(100 * part / rated_ka for part in of(table, "i_n_ka"))))
    return loadings


def probability_beyond(estimate: Uncertain, limit: Limit) -> Floats:
    """Return the probability that each value breaks its limit."""
    room = limit.side * (limit.value - estimate.value)
    return tail_beyond(room / np.maximum(estimate.std, 1e-12))


def probability_outside(phases: list[Uncertain], limits: list[Limit]) -> Floats:
    """Return the probability that any existing phase breaks any of the limits."""
    inside = [
        1 - np.sum([probability_beyond(phase, limit) for limit in limits], axis=0)
        for phase in phases
    ]
    return np.where(np.isnan(inside).all(axis=0), np.nan, 1 - np.nanprod(inside, axis=0))


def probability_of_overload(loadings: list[Uncertain], limit: Limit) -> Floats:
    """Return the highest overload probability of any conductor.

    A neutral's error is mostly the worst phase's.
    """
    return np.fmax.reduce([probability_beyond(loading, limit) for loading in loadings])


def voltage_risk(network: Network, of: Column, low: float | None, high: float | None) -> Floats:
    """Return the probability that each bus is outside these limits, or else its own."""
    limits = voltage_limits(network, low, high)
    if (limits[0].value > limits[1].value).any():
        raise InputError("min_vm_pu lies above max_vm_pu")
    return probability_outside(judged_voltages(network, of), limits)


def overload_risk(network: Network, of: Column, table: str, high: float | None) -> Floats:
    """Return the probability that each branch of a table is above this loading,
    or its own limit.
    """
    if table not in BRANCHES:
        raise InputError(f"element_type={table!r} is unknown; {hint(table, BRANCHES)}")
    loading = of(table, "loading_percent")
    if not loading.value.size:
        return loading.value
    warn_of_unrated(network, [table])
    loadings = judged_loadings(network, of, table)
    return probability_of_overload(loadings, loading_limit(network, table, high))
