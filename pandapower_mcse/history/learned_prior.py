"""The prior that history gives, at any moment."""

import copy
from collections.abc import Callable, Iterable
from functools import partial
from os import PathLike
from typing import Literal

import numpy as np
import pandas as pd

from ..errors import InputError, warn_of
from ..grid.network import METERED_SIDES
from ..linalg.arrays import Ints
from ..progress import progress_bar
from ..readings.cells import UNKNOWN
from ..readings.expected import Expected
from ..readings.identities import find_rows
from ..readings.measurements import PHASE_CODES, TABLE_CODES, TABLES
from ..readings.timeline import Time, read_times
from .days import DayReader, PowerReadings, day_matrices, quarter_hours, sensors_of
from .layout import HistoryLayout
from .load_profiles import Day, LoadProfiles
from .prior_file import write_prior
from .shapes import SLOTS, quantile

Phase = Literal["a", "b", "c"]

_BAND_EDGE = 1.645  # standard deviations to each side of a 90 % band
_ENOUGH_DAYS = 6.0  # what a week of days counts for, since the older ones fade


def _take_in(profiles: LoadProfiles, layout: HistoryLayout, day: int, rows: PowerReadings) -> int:
    """Learn from one day, whose meters may bring new customers. Return the number of outliers."""
    sensors = sensors_of(rows)
    spans = np.column_stack((layout.spans[sensors.meter], sensors.phase))
    new = np.unique(spans[find_rows(spans, profiles.spans) < 0], axis=0)
    if len(new):
        source = np.append(np.arange(len(profiles.spans)), np.full(len(new), -1))
        profiles.rearrange(np.vstack((profiles.spans, new)), source)
    customer = find_rows(spans, profiles.spans)
    p, q = day_matrices(layout, rows, sensors, customer, len(profiles.spans))
    return int(profiles.take_in(day, p, q).sum())


def _too_short(profiles: LoadProfiles) -> list[str]:
    """Return a warning if most customers have too few days for their bands to hold."""
    days = profiles.tallies.peaks[profiles.known, 0]  # as they count after forgetting
    is_short = days < _ENOUGH_DAYS
    if 2 * is_short.sum() <= len(days):
        return []
    return [
        f"the history is too short to trust: {is_short.sum()} of {len(days)} customers have less "
        "than a week of it, so their shapes and bands are rough. Give two weeks or more"
    ]


class LearnedPrior:
    """The usual power of each customer at each time of the week, as `learn_prior` has learned it.

    Pass it as the option `prior` of a series, of `check_model` or of an `Estimator`. For one
    moment, pass `at(time)`.
    """

    def __init__(self, layout: HistoryLayout, profiles: LoadProfiles, zone: str | None) -> None:
        """Only `learn_prior` and `load_prior` make a prior. Its arguments are not public."""
        self._layout = layout
        self._become(profiles, zone)

    def _become(self, profiles: LoadProfiles, zone: str | None) -> None:
        self._profiles = profiles
        self._zone = zone
        nesting = profiles.nesting
        has_history = np.isin(nesting.owner, nesting.place[profiles.known])
        self._place = np.where(has_history, nesting.owner, -1)
        spans, first = np.unique(profiles.spans[:, :2], axis=0, return_index=True)
        span = find_rows(self._layout.spans, spans)
        place = nesting.place[first][span[span >= 0]]
        self._meters = np.column_stack((self._layout.meters[span >= 0], place))
        self._latest: tuple[int, Day] | None = None

    @property
    def rank(self) -> int:
        """The number of factors that all customers share, such as the weather."""
        return self._profiles.rank

    def __repr__(self) -> str:
        last = np.datetime64(int(self._profiles.last_day or 0), "D")
        return (
            f"<LearnedPrior of {np.sum(self._place >= 0)} of {len(self._place)} elements, "
            f"rank {self.rank}, up to {last}>"
        )

    def update(self, readings: pd.DataFrame | Iterable[pd.DataFrame]) -> "LearnedPrior":
        """Learn from further readings. A reading that is given twice counts twice.

        Args:
            readings: A table of readings with the column `time`, or chunks of it in order of time.

        Returns:
            This prior, which has been changed in place.

        Raises:
            InputError: If the readings cannot be used. The prior is then unchanged.

        Examples:
            >>> import pandas as pd
            >>> import pandapower_mcse as mcse
            >>> net = mcse.networks.case141()
            >>> times = pd.date_range("2026-03-02", periods=14 * 24, freq="h")
            >>> history = pd.DataFrame({"time": times, "value": 0.05 + times.hour / 1000}).assign(
            ...     measurement_type="p", element_type="load", element=0, std_dev=0.001
            ... )
            >>> prior = mcse.learn_prior(net, history[history.time < "2026-03-15"])
            >>> prior.update(history[history.time >= "2026-03-15"])
            <LearnedPrior of 1 of 84 elements, rank 0, up to 2026-03-15>
        """
        profiles = copy.deepcopy(self._profiles)
        reader = DayReader(self._layout, self._zone)
        outliers = late = 0
        total = len(readings) if isinstance(readings, pd.DataFrame) else None
        with progress_bar(total, "learning", "reading") as bar:
            for day, rows in reader.days(readings):
                if profiles.last_day is not None and day < profiles.last_day:
                    late += len(rows.time)
                outliers += _take_in(profiles, self._layout, day, rows)
                bar.update(len(rows.time))
        reader.skipped["far beyond their customer's usual peak"] += outliers
        remarks = reader.remarks()
        if not profiles.known.any():
            raise InputError(
                ". ".join(["no customer has two hours' worth of readings of p", *remarks])
            )
        if late:
            remarks.append(
                f"{late} readings came after those of a later day. They teach their customers' "
                "shapes, but not what moves together: give chunks in order of time for that"
            )
        if not profiles.nesting.used.all():
            remarks.append(
                "where a place is read both by phase and in sum, only the phases are used"
            )
        warn_of(remarks + _too_short(profiles))
        self._become(profiles, reader.zone)
        return self

    def _day(self, day: int) -> Day:
        latest = self._latest
        if latest is None or latest[0] != day:
            self._latest = latest = day, self._profiles.day(day)
        return latest[1]

    def _quarter_hours(self, times: Iterable[Time]) -> tuple[pd.Index, Ints]:
        step, distinct = read_times(pd.Index(times), "time")
        if (step < 0).any():
            raise InputError("time has blanks")
        return distinct[step], quarter_hours(distinct, self._zone)[step]

    def at(self, time: Time) -> Expected:
        """Return the prior of one moment, for the option `prior` of `estimate_mc` and the like.

        Args:
            time: A timestamp, or a text that holds one.

        Returns:
            An object to pass on. Its fields are not public.

        Raises:
            InputError: If the time cannot be read.

        Examples:
            >>> import pandas as pd
            >>> import pandapower_mcse as mcse
            >>> net = mcse.networks.case141()
            >>> times = pd.date_range("2026-03-02", periods=14 * 24, freq="h")
            >>> history = pd.DataFrame({"time": times, "value": 0.05 + times.hour / 1000}).assign(
            ...     measurement_type="p", element_type="load", element=0, std_dev=0.001
            ... )
            >>> prior = mcse.learn_prior(net, history)
            >>> prior.at("2026-03-16 12:00")
            <learned prior at 2026-03-16 12:00:00>
        """
        times, quarters = self._quarter_hours([time])
        day, slot = divmod(int(quarters[0]), SLOTS)
        expectation = self._day(day).at(slot)
        return Expected(times[0], self._layout.elements, self._place, expectation, self._meters)

    def _customers(self, element_type: str, element: int, phase: str | None) -> Ints:
        layout = self._layout
        profiles = self._profiles
        table = TABLES.index(element_type) if element_type in TABLES else -1
        spans = layout.spans[(layout.meters[:, 0] == table) & (layout.meters[:, 1] == element)]
        is_behind = profiles.known & (profiles.spans[:, None, :2] == spans).all(axis=2).any(axis=1)
        if phase is not None:
            is_behind &= profiles.spans[:, 2] == PHASE_CODES.get(str(phase).lower(), UNKNOWN)
        if not is_behind.any():
            on_phase = f" on phase {phase}" if phase else ""
            raise InputError(f"{element_type} {element!r} has no history of its own{on_phase}")
        return np.flatnonzero(is_behind)

    def band(
        self, element_type: str, element: int, times: Iterable[Time], *, phase: Phase | None = None
    ) -> pd.DataFrame:
        """Return the power that a meter's customer is expected to draw, with its 90 % band.

        The customer of a meter at a feeder's head is everything behind it that has no meter of its
        own.

        Args:
            element_type: The table of the meter's element, such as "bus", "load" or "line".
            element: The element's index.
            times: The times to answer for.
            phase: One phase, where the history was read by phase. By default, their sum.

        Returns:
            A frame by time: the expected `p_mw` and `q_mvar`, P's standard deviation `std_mw`, and
            the ends `low_mw` and `high_mw` of P's skewed 90 % band.

        Raises:
            InputError: If that element has no history of its own.

        Examples:
            >>> import pandas as pd
            >>> import pandapower_mcse as mcse
            >>> net = mcse.networks.case141()
            >>> times = pd.date_range("2026-03-02", periods=14 * 24, freq="h")
            >>> history = pd.DataFrame({"time": times, "value": 0.05 + times.hour / 1000}).assign(
            ...     measurement_type="p", element_type="load", element=0, std_dev=0.001
            ... )
            >>> prior = mcse.learn_prior(net, history)
            >>> band = prior.band("load", 0, ["2026-03-16 10:00"])
            >>> band.p_mw.round(2).tolist()
            [0.06]
        """
        customers = self._customers(element_type, element, phase)
        index, quarters = self._quarter_hours(times)
        p, q, std, skew = np.zeros((4, len(index)))
        for number in np.unique(quarters // SLOTS):
            day = self._day(int(number))
            during = quarters // SLOTS == number
            rows = np.searchsorted(day.customers, customers)
            cells = np.ix_(rows, quarters[during] % SLOTS)
            p[during] = day.p[cells].sum(axis=0)
            q[during] = day.q[cells].sum(axis=0)
            std[during] = np.sqrt(np.sum(day.std[cells] ** 2, axis=0))
            skew[during] = day.skew[rows] @ (day.std[cells] / std[during]) ** 3
        low = quantile(p, std, skew, -_BAND_EDGE)
        high = quantile(p, std, skew, _BAND_EDGE)
        return pd.DataFrame(
            {"p_mw": p, "q_mvar": q, "std_mw": std, "low_mw": low, "high_mw": high}, index
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the prior to a file, which `load_prior` reads in this and every later release.

        The file shows each customer's habits, so protect it as you do the readings.

        Args:
            path: The file to write. A failure leaves an earlier file as it was.

        Examples:
            >>> import pandas as pd
            >>> import pandapower_mcse as mcse
            >>> net = mcse.networks.case141()
            >>> times = pd.date_range("2026-03-02", periods=14 * 24, freq="h")
            >>> history = pd.DataFrame({"time": times, "value": 0.05 + times.hour / 1000}).assign(
            ...     measurement_type="p", element_type="load", element=0, std_dev=0.001
            ... )
            >>> prior = mcse.learn_prior(net, history)
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     prior.save(f"{folder}/prior.npz")
        """
        write_prior(path, self._layout, self._profiles, self._zone)


SeriesPrior = LearnedPrior | Expected | Literal["auto"]  # the option `prior` of a series
PriorAtStep = Callable[[int], Expected | None]


def is_learned(prior: object) -> bool:
    """Tell whether the option `prior` is from history: of all times, or of one moment."""
    return isinstance(prior, LearnedPrior | Expected)


def _places_without(place: Ints, of_customers: Ints, hidden: Ints) -> Ints:
    """Return each element's place, with -1 for the customers that the `hidden` meters read."""
    table, index, side, bus, customer = of_customers.T
    is_hidden = find_rows(np.column_stack((table, index)), np.unique(hidden[:, :2], axis=0)) >= 0
    # The history may have come from a load's meter, where the hidden one is its bus's.
    on_branch = np.isin(hidden[:, 0], [TABLE_CODES[name] for name in METERED_SIDES])
    is_hidden |= (side < 0) & np.isin(bus, hidden[~on_branch, 2])
    return np.where(np.isin(place, customer[is_hidden]), -1, place)


def without_history(prior: SeriesPrior, hidden: Ints) -> SeriesPrior:
    """Return the prior without these meters' history. If they have none, it is the same object.

    `hidden` is (meters, 3): the table, the index and the bus of each.
    """
    if isinstance(prior, str) or not len(hidden):
        return prior
    before = prior.place if isinstance(prior, Expected) else prior._place
    meters = prior.meters if isinstance(prior, Expected) else prior._meters
    place = _places_without(before, meters, hidden)
    if np.array_equal(place, before):
        return prior
    if (place < 0).all():
        return "auto"
    if isinstance(prior, Expected):
        return prior._replace(place=place)
    prior = copy.copy(prior)
    prior._place = place
    return prior


def _moment(prior: SeriesPrior, times: pd.Index, step: int) -> Expected | None:
    if isinstance(prior, LearnedPrior):
        return prior.at(times[step])
    return prior if isinstance(prior, Expected) else None


def moments_of(prior: SeriesPrior, times: pd.Index) -> PriorAtStep:
    """Check a series' option `prior`, and return a function that gives the prior of each step."""
    if isinstance(prior, Expected) and len(times) > 1:
        raise InputError("prior is that of one moment. For a series, pass the learned prior itself")
    if not is_learned(prior) and not (isinstance(prior, str) and prior == "auto"):
        raise InputError(
            f"prior={prior!r}: for single snapshots only. A series takes a learned prior"
        )
    # A copy, since a later update must not change the error bars of this series.
    return partial(_moment, copy.copy(prior), times)
