"""`check_model`: what is wrong with the grid model."""

import pandas as pd
from typing_extensions import Unpack

from ..diagnosis.check import find_flaws
from ..diagnosis.findings import Findings
from ..history.learned_prior import SeriesPrior
from ..nets.net import Net, require_net
from ..readings.timeline import Alignment
from .option_types import GridOptions
from .options import read_some_options


def check_model(
    net: Net,
    readings: pd.DataFrame | None = None,
    *,
    align: Alignment = None,
    three_phase: bool = False,
    prior: SeriesPrior = "auto",
    **options: Unpack[GridOptions],
) -> Findings:
    """Find where the grid differs from its model: taps, switching, impedances, injections, meters.

    The net is left as it is. `findings.apply(net)` makes the changes.

    Args:
        readings: One snapshot, or a series' long table. By default `net.measurement`.
        align: As for `estimate_mc_series`.
        three_phase: Check the three-phase model, and find the phase of each single-phase meter.
        prior: What `learn_prior` returned; for one snapshot, its `at(time)`.
        options: zero_injection, exact_slack and calculate_voltage_angles, as for `estimate_mc`.
    """
    require_net(net)
    checked = read_some_options(
        {**options, "three_phase": three_phase},
        ("three_phase", *GridOptions.__annotations__),
    )
    table = net.get("measurement") if readings is None else readings
    return find_flaws(net, table, checked, prior, align)
