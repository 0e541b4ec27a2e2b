"""`estimate_mc`: one moment, from the net's readings into its result tables."""

import logging
import time
from collections.abc import Iterable
from typing import Any

import pandas as pd

from ..analysis.observability import is_observable
from ..analysis.snapshot import Snapshot, estimate_snapshot
from ..errors import warn
from ..estimation.gaussian import GaussianModel
from ..estimation.options import Options
from ..grid.configuration import Readings
from ..grid.network import Network
from ..linalg.arrays import Ints
from ..readers.measurements import Measurements, read_measurements
from ..readers.network import estimated_voltages
from ..readers.power_flow_case import Net
from ..readers.readings import Reader
from ..results.result import Result
from ..results.tables import result_values, row_labels, write_tables
from .options import network_for, read_options
from .progress import progress_bar

logger = logging.getLogger(__name__)


def _least_assuming(
    network: Network, read: Measurements, zero_injection: Any
) -> tuple[Reader, GaussianModel]:
    """For plain WLS: junctions and set points count only if the readings need them."""
    rules = ["aux_bus", "auto"] if zero_injection == "auto" else [zero_injection]
    for rule, set_points in [*((rule, False) for rule in rules), (rules[-1], True)]:
        reader = Reader(network, read, rule)
        model = GaussianModel(reader.configuration, reader.ratings, set_points)
        if set_points or is_observable(model, reader.values(read)):
            break
    return reader, model


def prepare(network: Network, read: Measurements, options: Options) -> tuple[Reader, GaussianModel]:
    if options.lam == 0:
        return _least_assuming(network, read, options.zero_injection)
    reader = Reader(network, read, options.zero_injection)
    return reader, GaussianModel(reader.configuration, reader.ratings)


def readings_for(reader: Reader, read: Measurements, options: Options) -> Readings:
    readings = reader.readings(read)
    if options.kind.power_flow:
        return readings
    return reader.entries_only(read, readings, options.algorithm)


def deliver(
    net: Net, snapshot: Snapshot, labels: pd.Index, rows: Ints, started: float, read_at: float
) -> Result:
    solved_at, building = time.perf_counter(), snapshot.completed.build_seconds
    values = result_values(snapshot.configuration, snapshot.completed.estimate)
    write_tables(net, row_labels(snapshot.configuration.network), values)
    finished = time.perf_counter()
    timings = {"read": read_at - started, "build": building, "write": finished - solved_at}
    timings |= {"solve": solved_at - read_at - building, "total": finished - started}
    result = Result(snapshot, values, labels, rows, timings)
    logger.log(logging.INFO if snapshot.options.debug_mode else logging.DEBUG, "%r", result)
    if not result:
        warn(f"no estimate ({result.status}): {result.message}")
    return result


def estimate_mc(
    net: Net,
    algorithm: str = Options.algorithm,
    *,
    k: int | None = None,
    lam: float | None = None,
    delta: float | None = None,
    omega: float | None = None,
    loss: str | None = None,
    d: int | None = None,
    n_d: int | None = None,
    cone: str = Options.cone,
    prior: str | None = Options.prior,
    refine: bool = Options.refine,
    solver: str = Options.solver,
    bad_data: str = Options.bad_data,
    gap: float | None = None,
    time_limit: float | None = None,
    node_limit: int | None = None,
    init: str = Options.init,
    tolerance: float = Options.tolerance,
    maximum_iterations: int = Options.maximum_iterations,
    zero_injection: str | Iterable[int] | None = Options.zero_injection,
    fuse_buses_with_bb_switch: str | Iterable[int] | None = Options.fuse_buses_with_bb_switch,
    calculate_voltage_angles: bool = Options.calculate_voltage_angles,
    debug_mode: bool = Options.debug_mode,
    **unknown: Any,
) -> Result:
    """Estimate the state from `net.measurement`, and fill `net.res_bus_est`, `res_line_est`, ...

    It needs no tuning, and one reading is enough. Loads and generators count as ratings.

    Args:
        algorithm: "mc", "mcse", "pcmc", "pfpcmc", "pfpcmc-s1" or "pfpcmc-s2".
        k, lam, delta: The rank (1), the regulariser's weight and the allowed misfit. The last two
            are chosen from the data. `lam=0` on observable input is weighted least squares.
        omega, loss: Weight and loss ("l1" or "l2") of the power flow's tolerances. With neither,
            the power flow holds exactly.
        d, n_d: Size and number of S1's submatrices. By default the exact ones.
        cone: "full" for the paper's single large cone.
        prior: "auto" centres and scales the matrix by ratings and readings; None leaves it raw.
        refine: Re-linearise until the AC equations hold.
        solver: "auto", "native", or a cvxpy solver such as "CLARABEL".
        bad_data: "reject" leaves out the readings that `result.residuals` flags.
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
    network = network_for(net, options)
    read = read_measurements(net.get("measurement"))
    voltages = estimated_voltages(net, network) if options.init == "results" else None
    reader, model = prepare(network, read, options)
    readings, read_at = readings_for(reader, read, options), time.perf_counter()
    snapshot = estimate_snapshot(model, readings, options, voltages, progress_bar)
    return deliver(net, snapshot, read.labels, reader.configuration.rows, started, read_at)
