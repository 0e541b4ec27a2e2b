"""`suggest_meters`: where the next meters should go."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.snapshot import screened_fit
from ..analysis.uncertainty import Posterior
from ..errors import InputError, hint, warn
from ..estimation.gaussian import GaussianModel
from ..estimation.optima import best_fit
from ..estimation.options import Options
from ..grid.quantities import REACTIVE
from ..nets.power_flow_case import Net
from ..operation.candidates import read_candidates, read_targets
from ..operation.placement import Candidates, choose_meters
from .options import read_for_planning, read_options, require_positive, require_whole

_KINDS = "bus", "voltage", "flow"
_UNITS = {"voltage": "vm_pu", "loading": "loading_percent"}
_MOST_METERS = 200


def suggest_meters(
    net: Net,
    count: int = 1,
    *,
    objective: str = "voltage",
    candidates: Mapping[str, Iterable[int]] | Iterable[int] | None = None,
    kinds: Iterable[str] = _KINDS,
    voltage_noise: float = 0.003,
    power_noise: float = 0.02,
    zero_injection: str | Iterable[int] | None = Options.zero_injection,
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
        f"kind {one!r} is unknown; {hint(one, _KINDS)}" for one in kinds if one not in _KINDS
    ]
    if objective not in list(_UNITS):
        problems.append(f"objective={objective!r} is unknown; {hint(objective, _UNITS)}")
    if problems:
        raise InputError(*problems)
    options = read_options(
        {"zero_injection": zero_injection, "three_phase": three_phase, "prior": prior}
    )
    reader, _, readings = read_for_planning(net, options)
    configuration = reader.configuration
    meters, quantities, owner, new = read_candidates(configuration, candidates, kinds)
    targets = read_targets(configuration.network, objective)

    model = GaussianModel(configuration, reader.ratings_with(options.prior))
    fit = screened_fit(best_fit(model, readings, options.iteration), options).fit
    if fit.failure:
        raise InputError(f"meters cannot be placed without an estimate: {fit.failure}")
    noise = np.where(quantities.kind <= REACTIVE, power_noise, voltage_noise)
    offered = Candidates(quantities, owner, new, noise)
    chosen, variance = choose_meters(Posterior(fit), *targets, offered, int(count))

    if len(chosen) < count:
        warn(f"only {len(chosen)} of the candidates can take a new meter, not {count}")
    columns = ["kind", "element_type", "element", "side", "measurement_types"]
    table = pd.DataFrame([meters[i] for i in chosen], pd.RangeIndex(1, len(chosen) + 1), columns)
    std = np.sqrt(variance)
    gain = 100 * (1 - std[1:] / np.maximum(std[:-1], 1e-300))
    return table.assign(std_before=std[:-1], std_after=std[1:], gain_percent=gain)
