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
        raise InputError("until already names the quantities to improve, so it takes no objective")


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
    """Find the places where new meters would reduce the estimate's uncertainty most.

    The meters come best first, and each is chosen given those before it. The net is left as it is.

    Args:
        net: The grid and its present readings, of which there may be none.
        count: The number of meters, up to 200; by default 1. With `until`, it is the largest
            number, by default 200.
        until: An accuracy to reach with as few meters as the search finds, such as `{"vm_pu": 0.02,
            "loading_percent": 10}`. Each voltage or loading is then known to within that much.
        confidence: The probability with which each value is to lie within the accuracy of `until`.
        objective: The quantity whose root-mean-square standard deviation is to fall: "voltage" or
            "loading".
        candidates: The places to choose from: bus indices, or a dict of "bus", "line" and "trafo"
            indices. By default, all places.
        kinds: The kinds of meter: "bus" reads v, p and q at a customer, "voltage" reads v, and
            "flow" reads p and q in a line or transformer.
        voltage_noise: A new meter's `std_dev` of voltage, as a share of its reading.
        power_noise: A new meter's `std_dev` of power, as a share of its reading.
        zero_injection: As for `estimate_mc`.
        three_phase: Whether to plan for `estimate_mc_3ph`, with meters that read each phase.
        prior: As for `estimate_mc`.

    Returns:
        A row for each meter, with `kind`, `element_type`, `element`, `side` and
        `measurement_types`. `std_before` and `std_after` are in p.u. or in percent of loading, and
        `gain_percent` is their relative difference. With `until`, `band_before` and `band_after`
        are the widest band over the one that was asked for, and `attrs["reached"]` says whether the
        meters suffice.

    Raises:
        InputError: If an argument, the net or the readings cannot be used.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> _ = pp.create_measurement(net, "v", "bus", 0.94, 0.002, element=80)
        >>> meters = mcse.suggest_meters(net, 2)
        >>> print(len(meters), (meters.std_after < meters.std_before).all())
        2 True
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
