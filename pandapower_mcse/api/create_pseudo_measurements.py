"""`create_pseudo_measurements`: the completed entries, as readings for pandapower's own WLS."""

import copy

import pandas as pd
from typing_extensions import Unpack

from ..errors import InputError
from ..estimation.options import AlgorithmName, Options
from ..nets.net import Net, require_net
from ..results.pseudo_measurements import pseudo_measurements, replace_pseudo_measurements
from .estimate_mc import estimate_mc
from .option_types import SnapshotOptions


def create_pseudo_measurements(
    net: Net, algorithm: AlgorithmName = Options.algorithm, **options: Unpack[SnapshotOptions]
) -> pd.Index:
    """Add estimated values to `net.measurement`, so that pandapower's own estimator can run.

    Each bus gets a row for `v`, `p` and `q`, with its standard deviation, unless it has such a
    reading. The rows are named "mcse_pseudo", and replace the rows of an earlier call. This
    package's own functions ignore them. They are not independent, so pandapower's bad-data tests
    mean little on them. Wrong readings stay in the table, even with `bad_data="reject"`, and no
    result table is written.

    Args:
        net: A balanced grid and its readings.
        algorithm: As for `estimate_mc`.
        **options: The other arguments of `estimate_mc`.

    Returns:
        The index of the new rows. `net.measurement.drop(index)` removes them.

    Raises:
        InputError: If the input cannot be used, or if the estimate fails.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> _ = pp.create_measurement(net, "v", "bus", 0.94, 0.002, element=80)
        >>> added = mcse.create_pseudo_measurements(net)
        >>> len(added), len(net.measurement.drop(added))
        (422, 1)
    """
    require_net(net)
    result = estimate_mc(copy.copy(net), algorithm, **options)
    if not result:
        raise InputError(f"there is no estimate to take pseudo-measurements from: {result.message}")
    return replace_pseudo_measurements(net, pseudo_measurements(result))
