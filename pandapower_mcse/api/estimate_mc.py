"""`estimate_mc`: one moment, from the net's readings into its result tables."""

from typing_extensions import Unpack

from ..errors import InputError
from ..estimation.options import (
    AlgorithmName,
    BadData,
    Cone,
    Fusing,
    Init,
    Loss,
    Options,
    ZeroInjection,
)
from ..nets.net import Net, require_net
from ..readings.measurements import read_table
from ..report.page import write_report
from ..results.delivery import Stopwatch, deliver
from ..results.estimating import estimate_moment
from ..results.result import Result
from .option_types import HandoverOptions, SnapshotPrior, SolverName, UnknownTaps
from .options import read_options


def estimate_mc(
    net: Net,
    algorithm: AlgorithmName = Options.algorithm,
    init: Init = Options.init,
    tolerance: float = Options.tolerance,
    maximum_iterations: int = Options.maximum_iterations,
    zero_injection: ZeroInjection = Options.zero_injection,
    fuse_buses_with_bb_switch: Fusing = Options.fuse_buses_with_bb_switch,
    debug_mode: bool = Options.debug_mode,
    *,
    k: int | None = None,
    lam: float | None = None,
    delta: float | None = None,
    omega: float | None = None,
    loss: Loss | None = None,
    d: int | None = None,
    n_d: int | None = None,
    cone: Cone = Options.cone,
    prior: SnapshotPrior = "auto",
    refine: bool = Options.refine,
    solver: SolverName = Options.solver,
    bad_data: BadData = Options.bad_data,
    gap: float | None = None,
    time_limit: float | None = None,
    node_limit: int | None = None,
    calculate_voltage_angles: bool = Options.calculate_voltage_angles,
    exact_slack: bool | None = None,
    unknown_taps: UnknownTaps = None,
    **handover: Unpack[HandoverOptions],
) -> Result:
    """Estimate the state from `net.measurement`, and fill `net.res_bus_est`, `res_line_est`, ...

    It needs no tuning, and one reading is enough. Loads and generators count as ratings.

    Args:
        algorithm: "mc", "mcse", "pcmc", "pfpcmc", "pfpcmc-s1" or "pfpcmc-s2"; or one of
            pandapower's: "wls", "wls_with_zero_constraint", "irwls", "lp", "opt" and "af-wls".
        k, lam, delta: The rank (1), the regulariser's weight and the allowed misfit. The last two
            are chosen from the data. `lam=0` on observable input is weighted least squares.
        omega, loss: Weight and loss ("l1" or "l2") of the power flow's tolerances. With neither,
            the power flow holds exactly.
        d, n_d: Size and number of S1's submatrices. By default the exact ones.
        cone: "full" for the paper's single large cone.
        prior: "auto" centres and scales the matrix by ratings and readings; None leaves it raw.
            `learn_prior(...).at(time)` does so by each customer's history.
        refine: Re-linearise until the AC equations hold.
        solver: "auto", "native", or a cvxpy solver such as "CLARABEL".
        bad_data: "reject" leaves out the readings that `result.residuals` flags.
        exact_slack: Whether a source's `vm_pu` and `va_degree` are facts. By default only where
            `prior` is None or `lam` is 0.
        unknown_taps: The transformers whose `tap_pos` is to be estimated: True, or their indices.
        gap, time_limit, node_limit: When S2 stops: at 1 %, after 60 s, or never.
        init, tolerance, maximum_iterations, zero_injection, fuse_buses_with_bb_switch,
            calculate_voltage_angles, debug_mode: As for pandapower's `estimate`.
        handover: estimator, a and opt_method, for the algorithms that pandapower runs.

    Returns:
        A `Result`, true only on success. A failed run warns and empties the tables.

    Raises:
        InputError: With all that is wrong in the options, net or readings. The net is unchanged.
    """
    given = dict(locals())
    del given["net"], given["handover"]
    stopwatch = Stopwatch()
    options = read_options({**given, **handover})
    if options.three_phase:
        raise InputError("three_phase is no option of estimate_mc: call estimate_mc_3ph(net)")
    return estimate_once(net, options, stopwatch)


def estimate_once(net: Net, options: Options, stopwatch: Stopwatch) -> Result:
    """Read the net and its readings, estimates that moment, and write the result tables."""
    require_net(net)
    measurements = read_table(net.get("measurement"))
    snapshot, origin = estimate_moment(net, measurements, options, stopwatch)
    return deliver(snapshot, origin, stopwatch, write_report)
