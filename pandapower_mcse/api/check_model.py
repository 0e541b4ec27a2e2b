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
    """Find errors in the grid model: taps, ratios, switches, impedances, unlisted units and meters.

    The net is left as it is, until `Findings.apply` corrects it. A series of readings shows far
    more than a snapshot.

    Args:
        net: The grid model to check.
        readings: A measurement table, which is a series if it has the column `time`. By default it
            is `net.measurement`.
        align: As for `estimate_mc_series`.
        three_phase: Whether to check the three-phase model, and find the phase of each single-phase
            meter.
        prior: "auto" for the ratings, or the result of `learn_prior`. For a snapshot, pass its
            `at(time)`.
        **options: `zero_injection`, `exact_slack` and `calculate_voltage_angles`, as for
            `estimate_mc`.

    Returns:
        The `Findings`, which print as sentences and are false if there are none.

    Raises:
        InputError: If the input cannot be used, or if no power flow fits the readings.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower.networks
        >>> import pandapower_mcse as mcse
        >>> net = pandapower.networks.mv_oberrhein()
        >>> pp.runpp(net)
        >>> net.measurement = mcse.simulation.readings_by_share(net, 0.2)
        >>> net.trafo.loc[114, "tap_pos"] += 2  # the model is now wrong
        >>> findings = mcse.check_model(net)
        >>> findings.table[["kind", "element"]].values.tolist()
        [['tap', 114]]
    """
    require_net(net)
    checked = read_some_options(
        {**options, "three_phase": three_phase},
        ("three_phase", *GridOptions.__annotations__),
    )
    table = net.get("measurement") if readings is None else readings
    return find_flaws(net, table, checked, prior, align)
