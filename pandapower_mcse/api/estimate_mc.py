"""`estimate_mc`: one moment, from the net's readings into its result tables."""

import logging
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..analysis.observability import is_observable
from ..analysis.snapshot import Snapshot, estimate_snapshot, with_voltages
from ..errors import InputError, warn
from ..estimation.gaussian import GaussianModel
from ..estimation.options import HANDED_OVER, HANDOVER_OPTIONS, Options
from ..grid.configuration import Readings
from ..grid.network import Network
from ..linalg.arrays import Floats, Ints
from ..nets.network import estimated_voltages
from ..nets.power_flow_case import Net, require_net
from ..progress import progress_bar
from ..readings.expected import report_changes
from ..readings.handover import hand_over, usable_by_pandapower
from ..readings.measurements import Measurements, read_table
from ..readings.reader import Reader
from ..readings.unknown_taps import TappedNetworks
from ..report.gathering import write_report
from ..results.result import Result
from ..results.suspicions import describe_snapshot
from ..results.tables import result_values, write_tables
from .options import read_options

logger = logging.getLogger(__name__)

_AS_PANDAPOWER = (
    "algorithm", "init", "tolerance", "maximum_iterations", "zero_injection",
    "fuse_buses_with_bb_switch",
)  # fmt: skip


def _least_assuming(
    network: Network, read: Measurements, options: Options
) -> tuple[Reader, GaussianModel]:
    """For plain WLS: junctions and set points count only if the readings need them."""
    rules = ["aux_bus", "auto"] if options.zero_injection == "auto" else [options.zero_injection]
    for rule, set_points in [*((rule, False) for rule in rules), (rules[-1], True)]:
        reader = Reader(network, read, rule)
        model = GaussianModel(
            reader.configuration,
            reader.ratings,
            options.assumptions._replace(set_points=set_points),
        )
        if set_points or is_observable(model, reader.values(read)):
            break
    return reader, model


def prepare(network: Network, read: Measurements, options: Options) -> tuple[Reader, GaussianModel]:
    if options.lam == 0:
        return _least_assuming(network, read, options)
    reader = Reader(network, read, options.zero_injection)
    report_changes(network, options.prior)
    ratings = reader.ratings_with(options.prior)
    return reader, GaussianModel(reader.configuration, ratings, options.assumptions)


def readings_for(reader: Reader, read: Measurements, options: Options) -> Readings:
    readings = reader.readings(read)
    if options.kind.power_flow:
        return readings
    return reader.entries_only(read, readings, options.algorithm)


def run(
    net: Net,
    prepared: tuple[Reader, GaussianModel],
    read: Measurements,
    options: Options,
    start: Floats | None,
    estimate: Callable[..., Snapshot] = estimate_snapshot,
) -> tuple[Snapshot, float]:
    """Also the time at which the reading was done."""
    (reader, model), rows = prepared, prepared[0].configuration.rows
    readings, read_at = readings_for(reader, read, options), time.perf_counter()
    if options.algorithm not in HANDED_OVER:
        return estimate(model, readings, options, start, progress_bar), read_at
    readings = readings.without(~usable_by_pandapower(read, rows, options.algorithm))
    ours = estimate_snapshot(model, readings, options, start, progress_bar)
    settings = {name: getattr(options, name) for name in (*_AS_PANDAPOWER, *HANDOVER_OPTIONS)}
    settings = {n: v for n, v in settings.items() if v is not None or n in _AS_PANDAPOWER}
    settings = {
        n: list(v) if isinstance(v, tuple) else v for n, v in settings.items() if v != "auto"
    }
    used = rows[ours.fit.readings.variance < np.inf]
    return with_voltages(
        ours, hand_over(net, model.equations.network, read, used, settings)
    ), read_at


def deliver(
    net: Net,
    networks: TappedNetworks,
    snapshot: Snapshot,
    read: Measurements,
    rows: Ints,
    started: float,
    read_at: float,
) -> Result:
    solved_at, building = time.perf_counter(), snapshot.completed.build_seconds
    values = result_values(snapshot.configuration, snapshot.completed.estimate)
    write_tables(net, snapshot.configuration.network, values)
    finished = time.perf_counter()
    timings = {"read": read_at - started, "build": building, "write": finished - solved_at}
    timings |= {"solve": solved_at - read_at - building, "total": finished - started}
    result = Result(networks.widened(snapshot), read.labels, rows, timings)
    result._positions = networks.positions()
    result._input, result._write_report = (net, read), write_report
    logger.log(logging.INFO if snapshot.options.debug_mode else logging.DEBUG, "%r", result)
    said = [f"no estimate ({result.status}): {result.message}"] * (not result)
    if said := said + describe_snapshot(snapshot, read, rows):
        warn(". ".join(said))
    return result


def estimate_mc(
    net: Net,
    algorithm: str = Options.algorithm,
    init: str = Options.init,
    tolerance: float = Options.tolerance,
    maximum_iterations: int = Options.maximum_iterations,
    zero_injection: str | Iterable[int] | None = Options.zero_injection,
    fuse_buses_with_bb_switch: str | Iterable[int] | None = Options.fuse_buses_with_bb_switch,
    debug_mode: bool = Options.debug_mode,
    *,
    k: int | None = None,
    lam: float | None = None,
    delta: float | None = None,
    omega: float | None = None,
    loss: str | None = None,
    d: int | None = None,
    n_d: int | None = None,
    cone: str = Options.cone,
    prior: Any = Options.prior,
    refine: bool = Options.refine,
    solver: str = Options.solver,
    bad_data: str = Options.bad_data,
    gap: float | None = None,
    time_limit: float | None = None,
    node_limit: int | None = None,
    calculate_voltage_angles: bool = Options.calculate_voltage_angles,
    exact_slack: bool | None = None,
    unknown_taps: Any = None,
    **unknown: Any,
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

    Returns:
        A `Result`, true only on success. A failed run warns and empties the tables.

    Raises:
        InputError: With all that is wrong in the options, net or readings. The net is unchanged.
    """
    given, started = dict(locals()), time.perf_counter()
    del given["net"], given["unknown"]
    options = read_options(given | unknown)
    if options.three_phase:
        raise InputError("three_phase is no option of estimate_mc: call estimate_mc_3ph(net)")
    return estimate_once(net, options, started)


def estimate_once(net: Net, options: Options, started: float) -> Result:
    require_net(net)
    read = read_table(net.get("measurement"))
    networks = TappedNetworks(net, options, read.switches)
    network = networks.follow(read)
    voltages = estimated_voltages(net, network) if options.init == "results" else None
    snapshot, read_at = run(net, prepare(network, read, options), read, options, voltages)
    snapshot.fit.equations.systems.pop("sweeps", None)  # a third of the memory, and of no more use
    return deliver(net, networks, snapshot, read, snapshot.configuration.rows, started, read_at)
