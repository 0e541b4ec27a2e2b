"""How likely each bus and branch is to break its limit, at one time or over many."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..analysis.uncertainty import probability_outside
from ..grid.network import Network
from ..linalg.arrays import Floats
from ..results.error_bars import STD_COLUMNS
from ..results.result import LOADING_LIMIT, VOLTAGE_LIMITS, limit_or
from ..results.tables import columns_for, row_labels

BAND = 1.96  # standard deviations to each side of a 95 % band


class Estimates(NamedTuple):
    """A snapshot or a series alike. The functions give time x row of a table's column."""

    network: Network
    times: pd.Index | None
    value: Callable[[str, str], Floats]
    std: Callable[[str, str], Floats]

    @property
    def voltages(self) -> list[str]:
        return [name for name in columns_for(self.network)["bus"] if name.startswith("vm_")]

    @property
    def tables(self) -> list[str]:
        return [name for name in row_labels(self.network) if name in STD_COLUMNS]


class Risk(NamedTuple):
    """Arrays are time x row. With three phases, all but the probability are of the worst one."""

    probability: Floats
    value: Floats
    std: Floats
    limit: Floats  # the nearer one
    excess: Floats  # of the 95 % band's edge over it, as a share of it


def risk_of(estimates: Estimates, table: str) -> Risk:
    network = estimates.network
    if table == "bus":
        low, high = (limit_or(None, *one) for one in zip(network.vm_limits.T, VOLTAGE_LIMITS))
        names, limits = estimates.voltages, [(low, -1), (high, 1)]
    else:
        high = limit_or(None, network.branches[table].max_loading, LOADING_LIMIT)
        names, limits = ["loading_percent"], [(high, 1)]
    phases = [(estimates.value(table, name), estimates.std(table, name)) for name in names]
    worst = None
    for (value, std), (limit, sign) in product(phases, limits):
        excess = np.nan_to_num(
            (sign * (value - limit) + BAND * std) / np.maximum(limit, 1e-9), nan=-np.inf
        )
        own = np.stack(np.broadcast_arrays(value, std, limit, excess))
        worst = own if worst is None else np.where(excess > worst[3], own, worst)
    assert worst is not None
    return Risk(np.clip(probability_outside(phases, limits), 0, 1), *worst)


def ranking(
    estimates: Estimates, risks: dict[str, Risk], names: dict[str, list[str]]
) -> pd.DataFrame:
    """A row for each element at its worst time, the likeliest first."""
    parts = []
    for table, risk in risks.items():
        # Among equal probabilities, the band that reaches farthest goes first.
        urgency = np.nan_to_num(risk.probability.round(2), nan=-1) + 1e-3 * np.arctan(risk.excess)
        step = np.argmax(urgency, axis=0)
        own = {
            name: field[step, np.arange(len(step))]
            for name, field in (risk._asdict() | {"excess": urgency}).items()
        }
        known = np.isfinite(risk.probability)
        own["share_of_time"] = np.where(known, risk.probability, 0).sum(axis=0) / np.maximum(
            known.sum(axis=0), 1
        )
        cells = {
            "element_type": table,
            "element": row_labels(estimates.network)[table],
            "name": names[table],
        }
        parts.append(pd.DataFrame(cells | own | {"step": step}).dropna(subset="value"))
    found = pd.concat(parts).sort_values("excess", ascending=False, ignore_index=True)
    found = found.drop(columns="excess")
    return found if estimates.times is None else found.assign(time=estimates.times[found["step"]])
