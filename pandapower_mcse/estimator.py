"""The entry points for one moment: `estimate_mc`, and `Estimator` for repeated calls."""

import logging
import time
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .adapter.changes import Fingerprint
from .adapter.measurements import Measurements, read_measurements
from .adapter.network import Network
from .adapter.power_flow_case import Net, require_net
from .adapter.tables import estimated_voltages, row_labels, write_tables
from .adapter.wiring import shows_injection
from .errors import warn
from .metering import Metering, least_assuming, network_for
from .model.arrays import Floats, Ints
from .model.gaussian import rough_fit
from .options import Options, read_options
from .result import Result
from .snapshot import Snapshot, estimate_snapshot
from .solving import Completed

logger = logging.getLogger(__name__)

_UNOBSERVABLE = (
    "lam=0 is weighted least squares, and these readings do not determine the state. "
    "Leave lam out, or see analyze_observability(net)"
)


def _estimate(
    network: Network,
    read: Measurements,
    options: Options,
    voltages: Floats | None,
    metering: Metering | None = None,
) -> Snapshot:
    if options.lam == 0 and (metering := least_assuming(network, read, options)) is None:
        metering = Metering(network, read, options)
        readings = metering.readings(read)
        fit, failed = (
            rough_fit(metering.model, readings),
            Completed("unobservable", _UNOBSERVABLE, 0),
        )
        return Snapshot(metering, options, readings, fit, failed)
    metering = metering or Metering(network, read, options)
    return estimate_snapshot(metering, metering.readings(read), options, voltages)


def _deliver(
    net: Net, snapshot: Snapshot, labels: pd.Index, rows: Ints, started: float, read_at: float
) -> Result:
    solved_at, building = time.perf_counter(), snapshot.completed.build_seconds
    write_tables(net, row_labels(snapshot.metering.network), snapshot.values)
    finished = time.perf_counter()
    timings = {
        "read": read_at - started,
        "build": building,
        "solve": solved_at - read_at - building,
        "write": finished - solved_at,
        "total": finished - started,
    }
    result = Result(snapshot, labels, rows, timings)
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
    read_at = time.perf_counter()
    snapshot = _estimate(network, read, options, voltages)
    return _deliver(net, snapshot, read.labels, snapshot.metering.wiring.rows, started, read_at)


class Estimator:
    """`estimate_mc` for live use: it keeps the grid model and starts from the last state.

    It reads the net again whenever the net has changed, and takes any sensors at any call.

    Args:
        window: How many calls to estimate jointly: this one and those just before it.
        options: Those of `estimate_mc`; with a window, those of `estimate_mc_series`.
    """

    def __init__(
        self, net: Net, algorithm: str = Options.algorithm, *, window: int = 1, **options: Any
    ) -> None:
        require_net(net)
        self.net = net
        self._options = read_options({"algorithm": algorithm, **options})
        self._fingerprint: Fingerprint | None = None
        self._meterings: dict[bytes, Metering] = {}
        self._voltages: Floats | None = None
        self._follow_the_net()

    def _follow_the_net(self) -> None:
        fingerprint = Fingerprint(self.net)
        if fingerprint.matches(self._fingerprint):
            return
        self._network = network_for(self.net, self._options)
        self._fingerprint, self._meterings, self._voltages = fingerprint, {}, None
        if self._options.init == "results":
            self._voltages = estimated_voltages(self.net, self._network)

    def estimate(self, measurements: pd.DataFrame | None = None) -> Result:
        """As `estimate_mc`, from this table or else from `net.measurement`."""
        started = time.perf_counter()
        self._follow_the_net()
        table = self.net.get("measurement") if measurements is None else measurements
        read = read_measurements(table)
        read_at = time.perf_counter()
        key = read.sensor_key() + shows_injection(read).tobytes()
        known = self._meterings.get(key)
        snapshot = _estimate(self._network, read, self._options, self._voltages, known)
        self._meterings, rows = {key: snapshot.metering}, snapshot.metering.wiring.rows
        solved = snapshot.completed.estimate is not None
        self._voltages = (
            np.copy(snapshot.fit.state[: 2 * self._network.grid.size]) if solved else None
        )
        return _deliver(self.net, snapshot, read.labels, rows, started, read_at)
