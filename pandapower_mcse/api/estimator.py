"""`Estimator`: repeated estimates of one net."""

from dataclasses import replace

import pandas as pd
from typing_extensions import Unpack

from ..analysis.snapshot import Snapshot, estimate_snapshot
from ..errors import InputError
from ..estimation.fit import Fit
from ..estimation.options import HANDED_OVER, AlgorithmName, Options
from ..history.learned_prior import LearnedPrior, is_learned
from ..linalg.arrays import Floats
from ..nets.changes import NetWatch
from ..nets.estimates import estimated_voltages
from ..nets.net import Net, require_net
from ..progress import progress_bar
from ..readings.expected import Expected
from ..readings.handover import handed_over
from ..readings.measurements import Measurements
from ..readings.preparation import Prepared, prepare, readings_for, reused
from ..readings.repeated_tables import TableReader
from ..readings.timeline import Time
from ..readings.unknown_taps import TappedNetworks
from ..report.page import write_report
from ..results.delivery import Stopwatch, deliver
from ..results.result import Origin, Result
from ..series.live import CallTimes, TrailingWindow
from .option_types import EstimatorOptions
from .options import read_options, read_series_options, require_whole


class Estimator:
    """Repeated estimates of one net, for live use.

    It is faster than `estimate_mc`, since it keeps the grid model and starts from the last state.
    It reads the net again whenever the net has changed, and each call may have other sensors.

    Args:
        net: The grid. Each estimate replaces its `res_*_est` tables.
        algorithm: As for `estimate_mc`.
        window: The number of calls that are estimated jointly: the present one and those just
            before it.
        **options: The arguments of `estimate_mc`, and `three_phase`. With a `window` above 1, only
            the options of `estimate_mc_series` are allowed. `prior` may also be a whole
            `LearnedPrior`.

    Raises:
        InputError: If the options or the net cannot be used.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> _ = pp.create_measurement(net, "v", "bus", 0.94, 0.002, element=80)
        >>> estimator = mcse.Estimator(net)
        >>> for value in 0.95, 0.93:
        ...     result = estimator.estimate(net.measurement.assign(value=value))
        ...     print(round(net.res_bus_est.vm_pu[80], 2))
        0.95
        0.93
    """

    def __init__(
        self,
        net: Net,
        algorithm: AlgorithmName = Options.algorithm,
        *,
        window: int = 1,
        **options: Unpack[EstimatorOptions],
    ) -> None:
        require_net(net)
        require_whole("window", window, 1)
        self.net = net
        self._prior = options.pop("prior") if is_learned(options.get("prior")) else None
        given = {"algorithm": algorithm, **options}
        self._options = read_options(given) if window == 1 else read_series_options(given, window)
        self._window = TrailingWindow(int(window)) if window > 1 else None
        self._times = CallTimes(are_needed=window > 1)
        self._tables = TableReader()
        self._metered: frozenset[int] = frozenset()
        self._read_the_net(self._metered)

    def _read_the_net(self, metered_switches: frozenset[int]) -> None:
        """Drop all that was kept of an earlier state of the net."""
        self._networks = TappedNetworks(self.net, self._options, metered_switches)
        self._network = self._networks.network
        self._metered = metered_switches
        self._prepared: Prepared | None = None
        self._start: Floats | Fit | None = None
        if self._options.init == "results":
            self._start = estimated_voltages(self.net, self._network)
        if self._window:
            self._window.forget_if_other_customers(self._network)
        self._watch = NetWatch(self.net)

    def estimate(
        self,
        measurements: pd.DataFrame | None = None,
        *,
        time: Time | None = None,
        prior: Expected | None = None,
    ) -> Result:
        """Estimate the present state, and fill the net's result tables as `estimate_mc` does.

        Args:
            measurements: The present readings; by default `net.measurement`.
            time: The time of the readings. It tells a window how far apart the calls are, which are
                else taken as evenly spaced. It also picks the moment of a `LearnedPrior`.
            prior: The result of `LearnedPrior.at`, for this call alone.

        Returns:
            A `Result`, which is true only on success.

        Raises:
            InputError: If the readings or the net cannot be used, or if a needed `time` is missing
                or does not follow the last call's.

        Examples:
            >>> import pandapower as pp
            >>> import pandapower_mcse as mcse
            >>> net = mcse.networks.case141()
            >>> _ = pp.create_measurement(net, "v", "bus", 0.94, 0.002, element=80)
            >>> estimator = mcse.Estimator(net, window=4)
            >>> estimator.estimate(time="2026-03-02 12:00").status
            'optimal'
        """
        stopwatch = Stopwatch()
        table = self.net.get("measurement") if measurements is None else measurements
        return self._estimate(self._tables.read(table), time, prior, stopwatch)

    def _estimate(
        self, measurements: Measurements, time: Time | None, prior: object, stopwatch: Stopwatch
    ) -> Result:
        times = self._times.with_call(time)
        options = self._options_at(time, prior)
        if not (measurements.switches <= self._metered and self._watch.is_unchanged(self.net)):
            self._read_the_net(self._metered | measurements.switches)
        network = self._networks.follow(measurements)
        if network is not self._network:
            self._network = network
            self._prepared = None
        if self._window:
            stopwatch.has_read()
            snapshot, rows = self._window.estimate(network, measurements, times.elapsed, options)
        else:
            snapshot = self._estimate_alone(measurements, options, stopwatch)
            rows = snapshot.configuration.rows
        self._times = times
        origin = Origin(self.net, measurements, rows, self._networks.taps, self._networks.offsets)
        return deliver(snapshot, origin, stopwatch, write_report)

    def _estimate_alone(
        self, measurements: Measurements, options: Options, stopwatch: Stopwatch
    ) -> Snapshot:
        kept = self._prepared and reused(self._prepared, measurements, options)
        self._prepared = kept or prepare(self._network, measurements, options)
        reader, model = self._prepared
        readings = readings_for(reader, measurements, options)
        stopwatch.has_read()
        snapshot = estimate_snapshot(model, readings, options, self._start, progress_bar)
        if options.algorithm in HANDED_OVER:
            snapshot = handed_over(self.net, measurements, snapshot)
        self._start = None if snapshot.fit.failure else snapshot.fit
        return snapshot

    def _options_at(self, time: Time | None, prior: object) -> Options:
        if prior is None:
            prior = self._prior
        if prior is None:
            return self._options
        if isinstance(prior, LearnedPrior):
            if time is None:
                raise InputError("a learned prior needs the moment: call estimate(..., time=...)")
            prior = prior.at(time)
        if not isinstance(prior, Expected):
            raise InputError(f"prior={prior!r} must be prior.at(time) of a learned prior")
        # Only for its errors: some algorithms take no prior.
        read_options(
            {"algorithm": self._options.algorithm, "lam": self._options.lam, "prior": prior}
        )
        if self._options.prior is None:
            raise InputError("this estimator was made with prior=None, and so takes no prior")
        return replace(self._options, prior=prior)
