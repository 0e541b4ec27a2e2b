"""`suggest_meters`: where the next meters should go."""

from collections.abc import Iterable, Mapping
from numbers import Real

import pandas as pd

from ..errors import InputError, hint
from ..estimation.options import Options, ZeroInjection
from ..nets.net import Net
from ..operation.candidates import (
    METER_KINDS,
    OBJECTIVE_OF,
    OBJECTIVES,
    MeterKind,
    MeterObjective,
    MeterRequest,
    Places,
)
from ..operation.planning import plan_meters
from .option_types import SnapshotPrior
from .options import read_options, require_positive, require_whole

_MOST_METERS = 200


def _check_accuracy(until: object, confidence: object, objective: str) -> None:
    if not isinstance(until, Mapping) or not until:
        raise InputError(f"until={until!r} must be a dict such as {{'vm_pu': 0.02}}")
    if unknown := [key for key in until if key not in OBJECTIVE_OF]:
        raise InputError(
            f"until has the unknown key {unknown[0]!r}; {hint(unknown[0], OBJECTIVE_OF)}"
        )
    require_positive(**until)
    if not (isinstance(confidence, Real) and 0.5 <= float(confidence) < 1):
        raise InputError(f"confidence={confidence!r} must be a probability from 0.5 to below 1")
    if objective != MeterRequest.objective:
        raise InputError("until says what is to become surer, so it takes no objective")


def suggest_meters(
    net: Net,
    count: int | None = None,
    *,
    until: Mapping[str, float] | None = None,
    confidence: float = MeterRequest.confidence,
    objective: MeterObjective = MeterRequest.objective,
    candidates: Places = None,
    kinds: MeterKind | Iterable[MeterKind] = METER_KINDS,
    voltage_noise: float = MeterRequest.voltage_noise,
    power_noise: float = MeterRequest.power_noise,
    zero_injection: ZeroInjection = Options.zero_injection,
    three_phase: bool = False,
    prior: SnapshotPrior = "auto",
) -> pd.DataFrame:
    """Return the meters that most reduce the uncertainty, best first, each given those before it.

    Args:
        count: How many; by default one. With `until`, the most.
        until: As few as it takes to know each "vm_pu" and each "loading_percent" to within so much,
            such as {"vm_pu": 0.02}, with the probability `confidence`.
        objective: "voltage" or "loading": whose root-mean-square standard deviation to reduce.
        candidates: The places to choose from: buses, or {"bus": ..., "line": ..., "trafo": ...}.
        kinds: Any of "bus" (v, p and q at a bus), "voltage" (v), and "flow" (p and q in a branch).
        voltage_noise, power_noise: A new meter's std_dev, as a share of what it reads.
        three_phase: Plan for `estimate_mc_3ph`, with meters that read each phase.
        prior: `learn_prior(...).at(time)`, to plan with what history tells of that moment.

    Returns:
        A row for each meter: kind, element_type, element, side, measurement_types, std_before and
        std_after (in p.u. or loading percent), and gain_percent. With `until`, band_before and
        band_after are the widest band over what was asked for, and `attrs["reached"]` says whether
        the meters are enough. The net is left as it is.
    """
    if count is None:
        count = 1 if until is None else _MOST_METERS
    require_whole("count", count, 1, _MOST_METERS)
    if until is not None:
        _check_accuracy(until, confidence, objective)
    require_positive(voltage_noise=voltage_noise, power_noise=power_noise)
    kinds = [kinds] if isinstance(kinds, str) else list(kinds)
    problems = [
        f"kind {kind!r} is unknown; {hint(kind, METER_KINDS)}"
        for kind in kinds
        if kind not in METER_KINDS
    ]
    if objective not in OBJECTIVES:
        problems.append(f"objective={objective!r} is unknown; {hint(objective, OBJECTIVES)}")
    if problems:
        raise InputError(*problems)
    options = read_options(
        {"zero_injection": zero_injection, "three_phase": three_phase, "prior": prior}
    )
    request = MeterRequest(
        int(count), objective, candidates, kinds, voltage_noise, power_noise, until, confidence
    )
    return plan_meters(net, options, request)
