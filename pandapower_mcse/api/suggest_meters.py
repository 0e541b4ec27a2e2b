"""`suggest_meters`: where the next meters should go."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from ..errors import InputError, hint
from ..estimation.options import Options, ZeroInjection
from ..nets.net import Net
from ..operation.candidates import (
    METER_KINDS,
    OBJECTIVES,
    MeterRequest,
    Places,
)
from ..operation.planning import plan_meters
from .options import read_options, require_positive, require_whole

_MOST_METERS = 200


def suggest_meters(
    net: Net,
    count: int = 1,
    *,
    objective: str = MeterRequest.objective,
    candidates: Places = None,
    kinds: Iterable[str] = METER_KINDS,
    voltage_noise: float = MeterRequest.voltage_noise,
    power_noise: float = MeterRequest.power_noise,
    zero_injection: ZeroInjection = Options.zero_injection,
    three_phase: bool = False,
    prior: Any = Options.prior,
) -> pd.DataFrame:
    """The meters that most reduce the uncertainty, best first, each given those before it.

    Args:
        objective: "voltage" or "loading": whose root-mean-square standard deviation to reduce.
        candidates: The places to choose from: buses, or {"bus": ..., "line": ..., "trafo": ...}.
        kinds: Any of "bus" (v, p and q at a bus), "voltage" (v), and "flow" (p and q in a branch).
        voltage_noise, power_noise: A new meter's std_dev, as a share of what it reads.
        three_phase: Plan for `estimate_mc_3ph`, with meters that read each phase.
        prior: `learn_prior(...).at(time)`, to plan with what history tells of that moment.

    Returns:
        A row for each meter: kind, element_type, element, side, measurement_types, std_before and
        std_after (in p.u. or loading percent), and gain_percent. The net is left as it is.
    """
    require_whole("count", count, 1, _MOST_METERS)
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
    request = MeterRequest(int(count), objective, candidates, kinds, voltage_noise, power_noise)
    return plan_meters(net, options, request)
