"""`Estimator`: repeated estimates of one net."""

import time as clock
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.ordinary import OrdinaryMoments, has_ordinary_moments
from ..analysis.snapshot import Snapshot, estimate_snapshot
from ..errors import InputError
from ..estimation.gaussian import GaussianModel
from ..estimation.options import Options
from ..grid.configuration import StepReadings
from ..linalg.arrays import Bools, Floats, Ints
from ..nets.changes import Fingerprint, Untouched
from ..nets.network import estimated_voltages
from ..nets.power_flow_case import Net, require_net
from ..prior.ratings import Ratings
from ..readings.expected import Expected, report_changes
from ..readings.measurements import Measurements, check_values, joined, locate
from ..readings.plausibility import Plausibility, report_skipped
from ..readings.reader import Reader
from ..readings.repeated_tables import TableReader
from ..readings.series_table import by_sensor
from ..readings.timeline import elapsed, read_times, same_kind
from ..readings.unknown_taps import TappedNetworks
from ..results.result import Result
from ..series.meter_history import History, frozen
from ..series.steps import Step, read_steps
from ..series.window import Window
from .estimate_mc import deliver, prepare, run
from .learn_prior import LearnedPrior, is_learned
from .options import read_options, read_series_options, require_whole


class Estimator:
    """`estimate_mc` for live use: it keeps the grid model and starts from the last state.

    It reads the net again whenever the net has changed, and takes any sensors at any call.

    Args:
        window: How many calls to estimate jointly: this one and those just before it.
        options: Those of `estimate_mc`; with a window, those of `estimate_mc_series`.
            `prior` may also be a whole learned prior.
    """

    def __init__(
        self, net: Net, algorithm: str = Options.algorithm, *, window: int = 1, **options: Any
    ) -> None:
        require_net(net)
        require_whole("window", window, 1)
        self._prior = options.pop("prior") if is_learned(options.get("prior")) else None
        given = {"algorithm": algorithm, **options}
        self.net, self._window = net, int(window)
        self._options = read_options(given) if window == 1 else read_series_options(given, window)
        self._past: deque[Step] = deque(maxlen=self._window - 1)
        self._times: pd.Index | None = None  # the first call's and the latest
        self._fingerprint: Fingerprint | None = None
        self._untouched: Untouched | None = None
        self._tables = TableReader()
        self._last: Snapshot | None = None
        self._ordinary: OrdinaryMoments | None = None
        self._shape: dict[str, list[Any]] = {}
        self._prepared: tuple[Reader, GaussianModel] | None = None
        self._voltages: Floats | None = None
        self._metered: frozenset[int] = frozenset()
        self._follow_the_net(self._metered)

    def __getstate__(self) -> dict[str, Any]:
        """These two hold views of other arrays, which a copy would cut loose."""
        return self.__dict__ | {"_untouched": None, "_ordinary": None}

    def _follow_the_net(self, metered: frozenset[int]) -> None:
        if self._untouched and metered <= self._metered and self._untouched.holds(self.net):
            return
        fingerprint, untouched, self._untouched = Fingerprint(self.net), Untouched(self.net), None
        if fingerprint.matches(self._fingerprint) and metered <= self._metered:
            self._untouched = untouched
            return
        self._networks = TappedNetworks(self.net, self._options, self._metered | metered)
        self._network = network = self._networks.network
        self._metered |= metered
        self._fingerprint, self._prepared, self._voltages = fingerprint, None, None
        if self._options.init == "results":
            self._voltages = estimated_voltages(self.net, network)
        labels = {"bus": network.bus_labels, **network.element_labels}
        shape = {name: rows.tolist() for name, rows in labels.items()}
        if shape != self._shape:
            self._past.clear()  # its customers are no longer these
        self._shape, self._untouched = shape, untouched

    def estimate(
        self,
        measurements: pd.DataFrame | None = None,
        *,
        time: Any = None,
        prior: Expected | None = None,
    ) -> Result:
        """As `estimate_mc`, from this table or else from `net.measurement`.

        `time` tells a window how far apart the calls are. Without it they are evenly spaced.
        It also picks the moment of a learned prior that the estimator was given. `prior` is such
        a moment, for this call alone.
        """
        started = clock.perf_counter()
        table = self.net.get("measurement") if measurements is None else measurements
        read, times = self._tables.read(table), self._with_time(time)
        options = self._options_at(time, prior)
        self._follow_the_net(read.switches)
        if (network := self._networks.follow(read)) is not self._network:
            self._network, self._prepared = network, None
        if self._window == 1:
            self._prepared = self._prepared_for(read, options)
            estimate = self._method_for(self._prepared[1])
            snapshot, read_at = run(
                self.net, self._prepared, read, options, self._voltages, estimate
            )
            self._last = snapshot
            rows, solved = snapshot.configuration.rows, not snapshot.fit.failure
            self._voltages = snapshot.fit.state[: 2 * self._network.grid.size] if solved else None
        else:
            read_at = clock.perf_counter()
            snapshot, rows = self._with_the_past(
                read, 0.0 if times is None else elapsed(times)[-1], options.prior
            )
        self._times = times
        return deliver(self.net, self._networks, snapshot, read, rows, started, read_at)

    def _method_for(self, model: GaussianModel) -> Callable[..., Snapshot]:
        """Once the same sensors come again, it pays to set up the compiled way."""
        if self._last is None or self._last.fit.equations is not model.equations:
            self._ordinary = None
        elif self._ordinary is None and has_ordinary_moments(self._last):
            self._ordinary = OrdinaryMoments(self._last)
        return self._ordinary.estimate if self._ordinary else estimate_snapshot

    def _options_at(self, time: Any, prior: Any) -> Options:
        if prior is None and (prior := self._prior) is None:
            return self._options
        if isinstance(prior, LearnedPrior):
            if time is None:
                raise InputError("a learned prior needs the moment: call estimate(..., time=...)")
            prior = prior.at(time)
        if not isinstance(prior, Expected):
            raise InputError(f"prior={prior!r} must be prior.at(time) of a learned prior")
        read_options(
            {"algorithm": self._options.algorithm, "lam": self._options.lam, "prior": prior}
        )
        if self._options.prior is None:
            raise InputError("this estimator was made with prior=None, and so takes none")
        return replace(self._options, prior=prior)

    def _prepared_for(self, read: Measurements, options: Options) -> tuple[Reader, GaussianModel]:
        if self._prepared and self._prepared[0].suits(read) and options.lam != 0:
            reader, model = self._prepared
            if (
                ratings := reader.ratings_with(options.prior)
            ).mixing.shape == model.ratings.mixing.shape:
                return reader, model if ratings is model.ratings else model.with_ratings(ratings)
        return prepare(self._network, read, options)

    def _with_time(self, time: Any) -> pd.Index | None:
        if time is None and self._window == 1:
            return None
        if time is None:
            counted = self._times is None or self._times.dtype.kind == "i"
            if not counted:
                raise InputError("earlier calls gave a time, so this one has to as well")
            time = 0 if self._times is None else self._times[-1] + 1
        now = read_times(pd.Index([time]), "time")[1]
        if self._times is None:
            return now
        if not same_kind(now, self._times) or now[0] <= self._times[-1]:
            raise InputError(
                f"time={time!r} does not come after the last call's, {self._times[-1]}"
            )
        first = self._times[:1]
        return first.append(now.tz_convert(first.tz) if getattr(now, "tz", None) else now)

    def _with_the_past(self, read: Measurements, time: float, prior: Any) -> tuple[Snapshot, Ints]:
        check_values(read, locate(read, self._network), self._network)
        report_changes(self._network, prior)
        own = read.take(np.arange(len(read.labels)))
        step = Step(time, self._network, own, None, prior if isinstance(prior, Expected) else None)
        steps = read_steps([*self._past, step], self._options.zero_injection)
        if isinstance(steps[-1], InputError):
            raise steps[-1]
        now, ratings = steps[-1]
        report_skipped(read.count, int(np.sum(now.rows >= 0)), read.missing)
        Plausibility(now.configuration, ratings).check(now.readings)
        reads, last = [*(one.read for one in self._past), step.read], len(self._past)
        self._past.append(step)
        usable = {t: one for t, one in enumerate(steps) if not isinstance(one, InputError)}
        return _latest(usable, _frozen(reads), last, self._options), now.rows


def _frozen(reads: list[Measurements]) -> list[Bools]:
    lengths = [len(read.kind) for read in reads]
    rows, fields = by_sensor(joined(reads), np.arange(len(reads)).repeat(lengths))
    stuck = np.zeros(sum(lengths), bool)
    stuck[rows] = frozen(History(*fields))
    return np.split(stuck, np.cumsum(lengths)[:-1])


def _latest(
    steps: dict[int, tuple[StepReadings, Ratings]], stuck: list[Bools], last: int, options: Options
) -> Snapshot:
    """As in a series: without the suspects first, then with them if they are to be kept."""
    out = {t: np.append(stuck[t], False)[step.rows] for t, (step, _) in steps.items()}
    clean = {t: (s._replace(readings=s.readings.without(out[t])), r) for t, (s, r) in steps.items()}
    snapshot = Window(clean, options, 1).snapshot(last, error_bars=True)
    screening = snapshot.screened.screening
    screening = screening._replace(bad=screening.bad | out[last])
    used = snapshot
    if options.bad_data == "keep" and screening.bad.any():
        used = Window(steps, options, 0).snapshot(last, error_bars=False)
    screened = used.screened._replace(screening=screening)
    return replace(
        used, readings=steps[last][0].readings, screened=screened, trusted=snapshot.trusted
    )
