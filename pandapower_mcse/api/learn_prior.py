"""`learn_prior`: what each customer usually does, from weeks of readings."""

import copy
from collections.abc import Callable, Iterable
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, warn
from ..estimation.options import Options
from ..history.common_factors import RANKS
from ..history.days import DayReader, Rows, matrices, quarter_hours, sensors_of
from ..history.layout import Layout, find, names_of, read_layout
from ..history.load_profiles import Day, LoadProfiles
from ..history.prior_file import read_prior, write_prior
from ..history.shapes import SLOTS, quantile
from ..linalg.arrays import Ints
from ..nets.power_flow_case import Net, require_net
from ..progress import progress_bar
from ..readings.expected import Expected
from ..readings.measurements import PHASE_CODES, TABLES
from ..readings.timeline import read_times, read_zone
from .options import network_for, require_whole


def _take_in(profiles: LoadProfiles, layout: Layout, day: int, rows: Rows) -> int:
    """Returns the number of outliers."""
    sensors = sensors_of(rows)
    spans = np.column_stack((layout.spans[sensors[1]], sensors[2]))
    if len(new := np.unique(spans[find(spans, profiles.spans) < 0], axis=0)):
        source = np.append(np.arange(len(profiles.spans)), np.full(len(new), -1))
        profiles.rearrange(np.vstack((profiles.spans, new)), source)
    p, q = matrices(layout, rows, sensors, find(spans, profiles.spans), len(profiles.spans))
    return int(profiles.take_in(day, p, q).sum())


class LearnedPrior:
    """What `learn_prior` and `load_prior` return."""

    def __init__(self, layout: Layout, profiles: LoadProfiles, zone: str | None) -> None:
        """Not for users."""
        self._layout = layout
        self._become(profiles, zone)

    def _become(self, profiles: LoadProfiles, zone: str | None) -> None:
        self._profiles, self._zone, nesting = profiles, zone, profiles.nesting
        self._place = np.where(
            np.isin(nesting.owner, nesting.place[profiles.known]), nesting.owner, -1
        )
        self._latest: tuple[int, Day] | None = None

    @property
    def rank(self) -> int:
        """The number of common factors."""
        return self._profiles.rank

    def __repr__(self) -> str:
        last = np.datetime64(int(self._profiles.last_day or 0), "D")
        return (
            f"<LearnedPrior of {np.sum(self._place >= 0)} of {len(self._place)} elements, "
            f"rank {self.rank}, up to {last}>"
        )

    def update(self, readings: pd.DataFrame | Iterable[pd.DataFrame]) -> "LearnedPrior":
        """Take in further readings, each of them once. Returns itself; an error changes nothing."""
        profiles, reader = copy.deepcopy(self._profiles), DayReader(self._layout, self._zone)
        outliers = late = 0
        total = len(readings) if isinstance(readings, pd.DataFrame) else None
        with progress_bar(total, "learning", "reading") as bar:
            for day, rows in reader.days(readings):
                late += len(rows.time) * (profiles.last_day is not None and day < profiles.last_day)
                outliers += _take_in(profiles, self._layout, day, rows)
                bar.update(len(rows.time))
        reader.skipped["far beyond their customer's usual peak"] += outliers
        said = reader.remarks()
        if not profiles.known.any():
            raise InputError(
                ". ".join(["no customer has two hours' worth of readings of p", *said])
            )
        if late:
            said.append(
                f"{late} readings came after those of a later day. They teach their customers' "
                "shapes, but not what moves together: give chunks in order of time for that"
            )
        if not profiles.nesting.used.all():
            said.append("where a place is read both by phase and in sum, only the phases are used")
        if said:
            warn(". ".join(said))
        self._become(profiles, reader.zone)
        return self

    def _day(self, day: int) -> Day:
        latest = self._latest
        if latest is None or latest[0] != day:
            self._latest = latest = day, self._profiles.day(day)
        return latest[1]

    def _quarter_hours(self, times: Any) -> tuple[pd.Index, Ints]:
        step, distinct = read_times(pd.Index(times), "time")
        if (step < 0).any():
            raise InputError("time has blanks")
        return distinct[step], quarter_hours(distinct, self._zone)[step]

    def at(self, time: Any) -> Expected:
        """The prior of one moment, for the option `prior` of `estimate_mc` and its like."""
        times, quarters = self._quarter_hours([time])
        day, slot = divmod(int(quarters[0]), SLOTS)
        return Expected(times[0], self._layout.elements, self._place, self._day(day).at(slot))

    def _customers(self, element_type: str, element: int, phase: str | None) -> Ints:
        layout, profiles = self._layout, self._profiles
        table = TABLES.index(element_type) if element_type in TABLES else -1
        spans = layout.spans[(layout.meters[:, 0] == table) & (layout.meters[:, 1] == element)]
        own = profiles.known & (profiles.spans[:, None, :2] == spans).all(axis=2).any(axis=1)
        if phase is not None:
            own &= profiles.spans[:, 2] == PHASE_CODES.get(str(phase).lower(), -9)
        if not own.any():
            raise InputError(
                f"{element_type} {element!r} has no history of its own"
                + f" on phase {phase}" * bool(phase)
            )
        return np.flatnonzero(own)

    def band(
        self, element_type: str, element: int, times: Any, *, phase: str | None = None
    ) -> pd.DataFrame:
        """What a meter's customer is expected to draw: p_mw, q_mvar, std_mw, and P's 90 % band.

        The customer of a feeder's head is all behind it that has no meter of its own.
        """
        customers, (index, quarters) = (
            self._customers(element_type, element, phase),
            self._quarter_hours(times),
        )
        values = np.zeros((4, len(index)))
        for number in np.unique(quarters // SLOTS):
            day, during = self._day(int(number)), quarters // SLOTS == number
            own = np.ix_(
                rows := np.searchsorted(day.customers, customers), quarters[during] % SLOTS
            )
            std = np.sqrt(np.sum(day.std[own] ** 2, axis=0))
            skew = day.skew[rows] @ (day.std[own] / std) ** 3
            values[:, during] = day.p[own].sum(axis=0), day.q[own].sum(axis=0), std, skew
        p, q, std, skew = values
        low, high = (quantile(p, std, skew, normal) for normal in (-1.645, 1.645))
        return pd.DataFrame(
            {"p_mw": p, "q_mvar": q, "std_mw": std, "low_mw": low, "high_mw": high}, index
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write it to this file, which stays as it was if that fails."""
        write_prior(path, self._layout, self._profiles, self._zone)


def _layout_of(net: Net) -> Layout:
    require_net(net)
    return read_layout(network_for(net, Options(), frozenset()))


def learn_prior(
    net: Net,
    history: pd.DataFrame | Iterable[pd.DataFrame],
    *,
    timezone: str | None = None,
    rank: int | None = None,
) -> LearnedPrior:
    """Learn each customer's daily and weekly shape, its spread, and what moves together.

    Args:
        history: The long table of `estimate_mc_series`, or chunks of it in order of time. Readings
            of p and q count: at buses, at elements, and at the heads of feeders.
        timezone: The clock that customers live by, where the times are in another, such as UTC.
        rank: The number of common factors. By default the one that predicts held-out days best.
    """
    if rank is not None:
        require_whole("rank", rank, 0, max(RANKS))
    layout, zone = _layout_of(net), read_zone(timezone)
    profiles = LoadProfiles(layout.sizes, None if rank is None else int(rank))
    return LearnedPrior(layout, profiles, zone).update(history)


def _move(profiles: LoadProfiles, old: Layout, new: Layout) -> list[str]:
    """Keeps the customers whose span is still one, of the same elements. Returns what changed."""
    position, spans, source = find(old.elements, new.elements), [], []
    for customer, (first, last, phase) in enumerate(profiles.spans.tolist()):
        own = position[first:last]
        if own.min() >= 0 and np.ptp(own) == len(own) - 1:
            spans.append((own.min(), own.max() + 1, phase))
            source.append(customer)
    # A span that is no meter's could cut across those that are.
    kept = np.array(spans, np.int64).reshape(-1, 3)
    fits = find(kept[:, :2], np.unique(new.spans, axis=0)) >= 0
    lost = len(profiles.spans) - fits.sum()
    profiles.sizes = np.where(
        (before := find(new.elements, old.elements)) >= 0, old.sizes[before], new.sizes
    )
    profiles.rearrange(kept[fits], np.array(source, np.int64)[fits])
    changes = {"removed or moved": old.elements[position < 0], "new": new.elements[before < 0]}
    said = [f"{word}: {listing(names_of(rows))}" for word, rows in changes.items() if len(rows)]
    return said + [
        f"the history of {lost} of {lost + fits.sum()} customers no longer applies"
    ] * bool(lost)


def load_prior(path: str | PathLike[str], net: Net | None = None) -> LearnedPrior:
    """Read what `prior.save` wrote. With a net, it says which elements have changed since, keeps
    the rest, and can then be updated with readings of the new ones."""
    layout, profiles, zone = read_prior(path)
    if net is not None:
        said = _move(profiles, layout, new := _layout_of(net))
        if not profiles.known.any():
            raise InputError(f"{path} is the prior of another net: {'; '.join(said)}")
        if said:
            warn(f"the net has changed since {path} was learned. {'; '.join(said)}")
        layout = new._replace(sizes=profiles.sizes)
    return LearnedPrior(layout, profiles, zone)


def is_learned(prior: Any) -> bool:
    return isinstance(prior, LearnedPrior | Expected)


def _moment(prior: Any, times: pd.Index, step: int) -> Expected | None:
    return prior.at(times[step]) if isinstance(prior, LearnedPrior) else prior


def moments_of(prior: Any, times: pd.Index) -> Callable[[int], Expected | None]:
    """By step, for the option `prior` of a series."""
    if isinstance(prior, Expected) and len(times) > 1:
        raise InputError("prior is that of one moment. For a series, pass the learned prior itself")
    if not is_learned(prior) and not (isinstance(prior, str) and prior == "auto"):
        raise InputError(
            f"prior={prior!r}: for single snapshots only. A series takes a learned prior"
        )
    # A copy, since a later update must not change the error bars of this series.
    return partial(_moment, copy.copy(prior) if is_learned(prior) else None, times)
