"""Asks the same of a snapshot's result and of each step of a series'."""

from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..analysis.snapshot import estimate_snapshot
from ..analysis.taps import with_unsure_taps
from ..errors import InputError, muted
from ..estimation.options import Options
from ..grid.network import SIDES, Network
from ..linalg.arrays import side_by_side
from ..nets.columns import column
from ..nets.elements import INJECTING
from ..nets.net import Net, require_net
from ..progress import progress_bar
from ..readings.preparation import prepare
from ..results.result import Result
from ..series.result import SeriesResult
from ..series.worker import Question

_RISKS = 0.001, 0.5


class Answers(NamedTuple):
    """One for a snapshot, or one for each time; None for a step without an estimate."""

    times: pd.Index | None
    answers: list[Any]


def require_risk(risk: object) -> None:
    """Raises an `InputError` unless the margins can be found for it."""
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


def with_present_limits(net: Net, result: object) -> Network:
    """The result's network, with the limits that the net has now.

    Raises:
        InputError: If it is no result, has no estimate, or is not of this net.
    """
    require_net(net)
    if isinstance(result, SeriesResult):
        network = result._series.network
        if not result.status["success"].any():
            raise InputError(f"no step has an estimate: {result.status['message'].iloc[0]}")
    elif isinstance(result, Result):
        network = result._snapshot.configuration.network
        if not result:
            raise InputError(f"the result has no estimate: {result.message}")
    else:
        raise InputError(
            "result must be what estimate_mc, estimate_mc_3ph, estimate_mc_series or an Estimator "
            f"returned, but is a {type(result).__name__}"
        )
    if other := _differing_tables(net, network):
        raise InputError(f"this result is of another net: they differ in {', '.join(other)}")
    branches = {
        name: table._replace(max_loading=column(net[name], "max_loading_percent"))
        for name, table in network.branches.items()
    }
    limits = side_by_side(column(net["bus"], "min_vm_pu"), column(net["bus"], "max_vm_pu"))
    return replace(network, vm_limits=limits, branches=branches)


def _of_snapshot(result: Result, question: Question) -> Any:
    snapshot = result._snapshot
    network = snapshot.configuration.network
    adapted = question.adapted(network)
    if adapted is not network:
        given = snapshot.options
        options = Options(
            prior=given.prior or "auto",
            bad_data="reject",
            zero_injection=given.zero_injection,
            exact_slack=given.exact_slack,
            three_phase=given.three_phase,
        )
        origin = result._origin
        with muted():  # the estimate has given all warnings
            reader, model = prepare(adapted, origin.measurements, options)
        readings = reader.values(origin.measurements)
        snapshot = estimate_snapshot(model, readings, options, None, progress_bar)
        if snapshot.completed.status != "optimal":
            raise InputError(
                f"there is no estimate without the units: {snapshot.completed.message}"
            )
        snapshot = with_unsure_taps(snapshot, origin.taps, origin.tap_offsets)
    return question.answer(snapshot)


def ask(result: Result | SeriesResult, question: Question, only: int | None = None) -> Answers:
    """A series runs its windows again: all, or that of `only` this step."""
    if isinstance(result, Result):
        return Answers(None, [_of_snapshot(result, question)])
    steps = np.arange(len(result.times)) if only is None else np.array([only])
    return Answers(result.times[steps], result._series.answers(question, steps))
