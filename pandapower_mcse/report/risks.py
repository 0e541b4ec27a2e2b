"""How likely each bus and branch is to break its limit, at one time or over many."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..analysis.uncertainty import BAND
from ..linalg.arrays import Floats
from ..results.limits import (
    Limit,
    Uncertain,
    judged_loadings,
    judged_voltages,
    loading_limit,
    probability_of_overload,
    probability_outside,
    voltage_limits,
)
from ..results.tables import row_labels
from ..results.view import ResultView


class Risk(NamedTuple):
    """The risk of each row of a table at each time.

    With three phases, all fields but the probability are of the worst phase.
    """

    probability: Floats
    value: Floats
    std: Floats
    limit: Floats  # the nearer one
    excess: Floats  # of the 95 % band's edge over it, as a share of it


def _against(estimate: Uncertain, limit: Limit) -> Floats:
    """Return the fields `value`, `std`, `limit` and `excess` of a `Risk`, stacked."""
    beyond = limit.side * (estimate.value - limit.value) + BAND * estimate.std
    with np.errstate(invalid="ignore"):  # a limit may be infinite
        excess = np.nan_to_num(beyond / np.maximum(limit.value, 1e-9), nan=-np.inf)
    return np.stack(np.broadcast_arrays(estimate.value, estimate.std, limit.value, excess))


def risk_of(estimates: ResultView, table: str) -> Risk:
    """Return the risk of the buses' voltages, or of one table's loadings."""
    network = estimates.network
    if table == "bus":
        phases = judged_voltages(network, estimates.of)
        limits = voltage_limits(network)
        probability = probability_outside(phases, limits)
    else:
        phases = judged_loadings(network, estimates.of, table)
        limits = [loading_limit(network, table)]
        probability = probability_of_overload(phases, *limits)
    cases = (_against(phase, limit) for phase in phases for limit in limits)
    worst = reduce(lambda so_far, case: np.where(case[-1] > so_far[-1], case, so_far), cases)
    return Risk(np.clip(probability, 0, 1), *worst)


def _at_worst_times(risk: Risk) -> dict[str, np.ndarray]:
    # Among equal probabilities, the band that reaches farthest goes first.
    urgency = np.nan_to_num(risk.probability.round(2), nan=-1) + 1e-3 * np.arctan(risk.excess)
    step = np.argmax(urgency, axis=0)
    worst = (step, np.arange(len(step)))
    is_known = np.isfinite(risk.probability)
    total = np.where(is_known, risk.probability, 0).sum(axis=0)
    return {
        "probability": risk.probability[worst],
        "value": risk.value[worst],
        "std": risk.std[worst],
        "limit": risk.limit[worst],
        "share_of_time": total / np.maximum(is_known.sum(axis=0), 1),
        "step": step,
        "urgency": urgency[worst],
    }


def rank_risks(
    estimates: ResultView, risks: dict[str, Risk], names: dict[str, list[str]]
) -> pd.DataFrame:
    """Return a row for each element at its worst time, the likeliest to break a limit first."""
    labels = row_labels(estimates.network)
    parts = []
    for table, risk in risks.items():
        places = {"element_type": table, "element": labels[table], "name": names[table]}
        places["position"] = np.arange(len(labels[table]))
        parts.append(pd.DataFrame(places | _at_worst_times(risk)).dropna(subset="value"))
    ranking = pd.concat(parts).sort_values("urgency", ascending=False, ignore_index=True)
    ranking = ranking.drop(columns="urgency")
    return (
        ranking
        if estimates.times is None
        else ranking.assign(time=estimates.times[ranking["step"]])
    )
