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
    """Add |v|, P and Q from the completed matrix for every bus that has no such reading.

    The rows are named "mcse_pseudo", and replace those of an earlier call. This package's own
    functions leave them out. Options are those of `estimate_mc`; result tables are not written.

    Returns:
        The index of the new rows: `net.measurement.drop(index)` removes them.
    """
    require_net(net)
    result = estimate_mc(copy.copy(net), algorithm, **options)
    if not result:
        raise InputError(f"there is no estimate to take pseudo-measurements from: {result.message}")
    return replace_pseudo_measurements(net, pseudo_measurements(result))
