"""From the clock on the wall to UTC. The rows' order tells the two passes of an hour apart."""

import numpy as np
import pandas as pd

from ..linalg.arrays import Bools, Ints
from .spelled_times import DAY, NO_TIME


def _in_utc(wall: Ints, zone: str, summer: bool) -> Ints:
    times = pd.DatetimeIndex(wall.view("datetime64[ns]"))
    return times.tz_localize(zone, np.full(len(wall), summer), "NaT").asi8


def _first_pass(wall: Ints, twice: Bools) -> Bools | None:
    """Of one meter's rows around a change, in the file's order. None if that does not tell."""
    steps = np.diff(wall[~twice]) if (~twice).sum() > 1 else np.diff(wall)
    if np.sum(steps < 0) > np.sum(steps > 0):
        found = _first_pass(wall[::-1], twice[::-1])
        return None if found is None else found[::-1]
    own = np.flatnonzero(twice)
    if np.ptp(own) >= len(own) or (np.diff(wall[~twice]) < 0).any():
        return None
    steps = np.diff(wall[own])
    if len(back := np.flatnonzero(steps <= 0)) == 1:
        return np.arange(len(wall)) <= own[back[0]]
    if len(back) > 1:  # sorted by the clock, each time twice
        paired = len(own) % 2 == 0 and not steps[::2].any() and (steps[1::2] > 0).all()
        return (np.arange(len(wall)) - own[0]) % 2 == 0 if paired else None
    before, after = own[0] > 0, own[-1] < len(wall) - 1
    return None if before == after else np.full(len(wall), before)


def localised(wall: Ints, meter: Ints, zone: str) -> tuple[Ints, Bools, Bools]:
    """By row: UTC, whether the clocks skip that time, and whether its pass is open."""
    code, distinct = pd.factorize(wall)
    first, second = _in_utc(distinct, zone, True), _in_utc(distinct, zone, False)
    first, second = np.minimum(first, second), np.maximum(first, second)
    # An interval that ends as the clocks change may still be stamped by the old clock.
    ending = _in_utc(np.where(distinct == NO_TIME, NO_TIME, distinct - 1), zone, True)
    old_clock = (ending != NO_TIME) & (ending + 1 != first)
    first = np.where(old_clock & (first == NO_TIME), ending + 1, first)
    utc, is_open = first[code], np.zeros(len(wall), bool)
    twice = (first != second) & (second != NO_TIME)
    for day in np.unique(distinct[twice] // DAY):
        today = np.abs(distinct - day * DAY) < 2 * DAY
        rows = np.flatnonzero(today[code])
        rows = rows[np.argsort(meter[rows], kind="stable")]
        for own in np.split(rows, np.flatnonzero(np.diff(meter[rows])) + 1):
            repeated = twice[code[own]]
            if not repeated.any():
                continue
            # Such an end is followed by the second pass, or follows the first in a reversed file.
            inner = np.flatnonzero(repeated)
            early = old_clock[code[own]] & ~repeated
            early[: inner[0]] = early[inner[-1] :] = False
            utc[own[early]] = ending[code[own[early]]] + 1
            own, repeated = own[~early], repeated[~early]
            if (passes := _first_pass(wall[own], repeated)) is None:
                is_open[own[repeated]] = True
            else:
                later = own[repeated & ~passes]
                utc[later] = second[code[later]]
    utc[is_open] = NO_TIME
    return utc, ((first == NO_TIME) & (distinct != NO_TIME))[code], is_open
