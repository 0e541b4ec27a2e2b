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
    """Estimate the state of an unbalanced grid phase by phase, from `net.measurement`.

    The estimate replaces `net.res_bus_3ph_est`, `res_line_3ph_est` and `res_trafo_3ph_est`. They
    have the columns of pandapower's `runpp_3ph`.

    The readings' column `phase` is "a", "b" or "c"; "ab", "bc" or "ca" for a voltage between lines;
    or "n" for the neutral's current. Without a phase, a power is the sum over the phases, and a
    magnitude is their mean.

    Args:
        net: The grid, with the zero-sequence data that `runpp_3ph` needs, and its readings.
        algorithm: One of the paper's models, or "wls", as for `estimate_mc`.
        **options: The other arguments of `estimate_mc`. `exact_slack=True` also takes the source as
            balanced.

    Returns:
        A `Result`, which is true only on success.

    Raises:
        InputError: If the options, the net or the readings cannot be used. It names any missing
            zero-sequence data, and the net is unchanged.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower.networks
        >>> import pandapower_mcse as mcse
        >>> net = pandapower.networks.ieee_european_lv_asymmetric()
        >>> _ = pp.create_measurement(net, "v", "bus", 1.04, 0.002, element=900, phase="b")
        >>> result = mcse.estimate_mc_3ph(net)
        >>> print(round(net.res_bus_3ph_est.vm_b_pu[900], 2))
        1.04
    """
    stopwatch = Stopwatch()
    checked = read_options({"algorithm": algorithm, **options, "three_phase": True})
    return estimate_once(net, checked, stopwatch)
