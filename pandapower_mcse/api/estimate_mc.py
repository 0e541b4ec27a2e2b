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
    """Estimate the state of a balanced grid from `net.measurement`, even with very few meters.

    The estimate replaces `net.res_bus_est`, `res_line_est`, `res_trafo_est`, `res_trafo3w_est`,
    `res_impedance_est`, `res_switch_est` and `res_shunt_est`. Nothing else in the net changes. The
    positional arguments are those of pandapower's `estimate`, and importing this package also makes
    the function available as `pandapower.estimation.estimate_mc`.

    The defaults need no tuning. The arguments from `k` to `solver`, and S2's limits, are for
    studying the paper's models. An argument that the chosen algorithm does not have is an error.

    Args:
        net: The grid and its readings. The powers of its loads and generators count as ratings: the
            estimate keeps their proportions, and takes their level from the readings.
        algorithm: "pfpcmc-s1", or another of the paper's models: "mc", "mcse", "pcmc", "pfpcmc" or
            "pfpcmc-s2". Also pandapower's "wls", "wls_with_zero_constraint", "irwls", "lp", "opt"
            and "af-wls".
        init: "flat" and "slack" start at the no-load solution. "results" starts at
            `net.res_bus_est`.
        tolerance: The change of voltage, in p.u., below which the iteration stops.
        maximum_iterations: The largest number of iterations.
        zero_injection: The buses that are taken to draw no power. With "auto", these are the buses
            without a load or generator, unless a reading shows otherwise. It also takes
            pandapower's values, or a list of buses.
        fuse_buses_with_bb_switch: Accepted for compatibility. Buses that a closed switch joins
            always share their voltage, and keep their own powers.
        debug_mode: Whether to log the result at level INFO.
        k: The rank of the completed matrix; by default 1. Not for "mc" and "mcse".
        lam: The weight of the rank penalty; by default chosen from the data. 0 gives weighted least
            squares. Not for "mc" and "mcse".
        delta: For "mcse", the bound on the norm of the residuals, each divided by its `std_dev`. By
            default it is chosen from the data.
        omega: The weight of the power flow's tolerances. Without `omega` and `loss`, the power flow
            holds exactly. With only `loss`, the weight is 1e4 for "l1" and 1e8 for "l2".
        loss: The loss on those tolerances, "l1" or "l2". With only `omega`, it is "l2".
        d: The size of the submatrices of S1 and S2. By default they are the exact blocks.
        n_d: The number of those submatrices.
        cone: "exact" for small cones with the same optimum, or "full" for the paper's single cone.
        prior: "auto" centres and scales the matrix by the ratings and the readings. None leaves it
            raw and ignores the ratings. `learn_prior(...).at(time)` uses each customer's history.
        refine: Whether to re-linearise until the AC power flow holds. False keeps the linearisation
            at no load.
        solver: "auto", "native", or one of cvxpy's semidefinite solvers, such as "CLARABEL", "SCS"
            or "MOSEK".
        bad_data: "reject" leaves out the readings that are flagged as bad. "keep" uses them with a
            warning, and widens each error bar by as much as they move its estimate.
        gap: The relative gap between its bounds at which S2 stops; by default 0.01.
        time_limit: The solver's time limit in seconds; by default 60 for S2, and else none. It is
            checked between iterations, so a large cone can overrun it.
        node_limit: The number of nodes after which S2 stops; by default none.
        calculate_voltage_angles: As for pandapower's `estimate`.
        exact_slack: True takes each source's `vm_pu` and `va_degree` as exact. By default a source
            without a voltage reading may be off its set point, unless `prior` is None or `lam` is
            0.
        unknown_taps: The transformers whose tap position is estimated: True for all, indices of
            `net.trafo`, or a dict of "trafo" and "trafo3w" indices.
        **handover: `estimator`, `a` and `opt_method`, for the algorithms that pandapower runs.

    Returns:
        A `Result` with error bars and residuals, which is true only on success. A failed run gives
        an `EstimationWarning`, and empties the result tables.

    Raises:
        InputError: If the options, the net or the readings cannot be used. It lists all faults, and
            the net is unchanged.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> _ = pp.create_measurement(net, "v", "bus", 0.94, 0.002, element=80)
        >>> result = mcse.estimate_mc(net)
        >>> print(result.status, round(net.res_bus_est.vm_pu[80], 2))
        optimal 0.94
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
