"""`estimate_mc_3ph`: one moment, phase by phase."""

from typing_extensions import Unpack

from ..estimation.options import AlgorithmName, Options
from ..nets.net import Net
from ..results.delivery import Stopwatch
from ..results.result import Result
from .estimate_mc import estimate_once
from .option_types import SnapshotOptions
from .options import read_options


def estimate_mc_3ph(
    net: Net, algorithm: AlgorithmName = Options.algorithm, **options: Unpack[SnapshotOptions]
) -> Result:
    """As `estimate_mc`, but fills `res_bus_3ph_est`, `res_line_3ph_est` and `res_trafo_3ph_est`.

    The net needs the zero-sequence data of `runpp_3ph`. The readings' column `phase` says
    "a", "b" or "c"; "ab", "bc" or "ca" for a voltage; or "n" for a current. Without one, a power is
    the sum over the phases, and a magnitude their mean.
    """
    stopwatch = Stopwatch()
    checked = read_options({"algorithm": algorithm, **options, "three_phase": True})
    return estimate_once(net, checked, stopwatch)
