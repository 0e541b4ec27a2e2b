"""The imports and exports of a place, as one reading."""

import numpy as np
import pandas as pd

from ..errors import quoted
from ..linalg.arrays import Bools, Floats, Ints
from ..readings.spelled_times import DAY
from .rows import ExportRows
from .sheets import Notes

_PLACE = ["kind", "element_type", "element", "side", "phase"]
_SELDOM = 0.1  # the share of a place's times up to which a missing value is a gap
_LEAST_OMITTED = 2


def _places(meters: pd.DataFrame) -> Ints:
    """Return a number for each meter's place, or -1 if it is not summed with another meter."""
    place = meters[meters.part.notna()].groupby(_PLACE, dropna=False).ngroup()
    place = place[place.duplicated(keep=False)]
    return place.reindex(meters.index, fill_value=-1).to_numpy(np.int64)


def settle_signs(rows: ExportRows, meters: pd.DataFrame, notes: Notes) -> None:
    """Settle the sign of the imports and exports whose values are mostly below zero.

    Where the list's factor is negative too, both signs are dropped, in place. Without that factor,
    such an export would add to the import.
    """
    has_direction = meters.part.notna().to_numpy()
    if not has_direction.any() or not (rows.value < 0).any():
        return
    total = np.bincount(rows.meter, np.nan_to_num(rows.value), len(meters))
    is_negative = has_direction & (total < 0)
    is_turned = is_negative & (meters.factor < 0).to_numpy()
    rows.value[is_turned[rows.meter]] *= -1
    meters.loc[is_turned, "scale"] *= -1
    is_summed = _places(meters) >= 0
    # Alone at its place it may be right, as the export of a PV plant is at night.
    for sentences, is_meant in (notes.problems, is_summed), (notes.remarks, ~is_summed):
        if tags := meters.tag[is_negative & ~is_turned & is_meant].tolist():
            sentences.append(
                f"the values of {quoted(tags, 5)} are mostly negative, though an import or export "
                "counts up. If the file only writes them with that sign, give the factor -1 in the "
                "list of meters; if they are net values, give the quantity p or q"
            )


def _idle(value: Floats, is_there: Bools, is_import: Bools, ticks: Ints) -> Bools:
    """Mark (meters, steps) of one place where a register has no row because it counted nothing.

    Registers of one direction may take turns, as for two tariffs. Or a register that never shows
    zero may be left out at such times: an export, or an import while something is exported.
    """
    is_idle = np.zeros(is_there.shape, bool)
    for direction in is_import, ~is_import:
        at_once = is_there[direction].sum(axis=0)
        if np.sum(at_once > 1) <= _SELDOM * np.sum(at_once > 0):
            is_idle[direction] = at_once > 0
    is_absent = ~is_there & ~is_idle
    exports = (np.nan_to_num(value[~is_import]) != 0).any(axis=0)
    for direction, may_be_zero in (~is_import, True), (is_import, exports):
        if not is_there[direction].any() or (value[direction] == 0).any():
            continue
        heard = ticks[is_there[direction].any(axis=0)]
        is_in_use = (ticks > heard[0] - DAY) & (ticks < heard[-1] + DAY)
        omitted = is_absent[direction] & may_be_zero & is_in_use
        if omitted.any(axis=0).sum() >= max(_SELDOM * len(ticks), _LEAST_OMITTED):
            is_idle[direction] |= omitted
    return is_idle & ~is_there


def _zeros_of_place(
    rows: ExportRows, members: Ints, is_import: Bools, ticks: Ints, told: bool
) -> ExportRows:
    """Return the zeros that one place's `rows` lack. `members` are its meters, in order."""
    steps, first_row, step = np.unique(rows.step, return_index=True, return_inverse=True)
    cells = np.searchsorted(members, rows.meter), step
    value = np.full((len(members), len(steps)), np.nan)
    value[cells] = rows.value
    is_there = np.zeros(value.shape, bool)
    is_there[cells] = True
    if told:
        is_idle = ~is_there
    else:
        is_idle = _idle(value, is_there, is_import[members], ticks[steps]) & _same_pace(is_there)
    member, step = np.nonzero(is_idle)
    return rows.take(first_row[step])._replace(meter=members[member], value=np.zeros(len(step)))


def with_omitted_zeros(
    rows: ExportRows, meters: pd.DataFrame, ticks: Ints, told: bool | None, notes: Notes
) -> ExportRows:
    """Add the zeros that a file has left out. `told` is the option `omitted_zeros`."""
    place = _places(meters)
    place = np.where(np.isin(place, place[meters.is_cumulative.eq(True)]), -1, place)
    count = np.bincount(rows.meter, minlength=len(meters))
    if told is False or (count[place >= 0] == len(ticks)).all():
        return rows
    is_import = (meters.part == "import").to_numpy()
    members_of = pd.Series(place).groupby(place).indices
    rows_of = pd.Series(rows.meter).groupby(place[rows.meter]).indices
    zeros = [
        _zeros_of_place(rows.take(rows_of[i]), members_of[i], is_import, ticks, bool(told))
        for i in rows_of
        if i >= 0
    ]
    both = ExportRows(*map(np.concatenate, zip(rows, *zeros)))
    idle_meter = both.meter[len(rows.meter) :]
    if not len(idle_meter):
        return rows
    if not told:
        notes.remarks.append(
            f"{quoted(meters.tag[np.unique(idle_meter)], 5)} seem to be left out while they count "
            f"nothing, so {len(idle_meter)} absent values count as zero. "
            "Else pass omitted_zeros=False"
        )
    order = np.argsort(both.step.astype(np.int64) * len(meters) + both.meter, kind="stable")
    return both.take(order)


def _same_pace(is_there: Bools) -> Bools:
    """Mark (meters, 1) the meters that share one interval.

    An hourly meter beside a quarter-hourly one is not idle between its values.
    """
    has_neighbours = (is_there[:, 1:] & is_there[:, :-1]).any(axis=1)
    return (has_neighbours | (is_there.sum(axis=1) < 3))[:, None]


def summed(rows: ExportRows, meters: pd.DataFrame, notes: Notes) -> ExportRows:
    """Sum each place's imports and exports into one reading, at the times when all have a value."""
    place = pd.Series(_places(meters))
    if place.max() < 0:
        return rows
    leader = meters.index.to_series().groupby(place).transform("min").to_numpy()
    parts = np.where(place >= 0, place.groupby(place).transform("size"), 0)
    is_dropped = parts[rows.meter] > 1
    members = np.flatnonzero(is_dropped)
    meter = rows.meter[members]
    group, keys = pd.factorize(rows.step[members].astype(np.int64) * len(meters) + leader[meter])
    is_whole = (np.bincount(group) == parts[keys % len(meters)])[group]
    reason = (
        "imports or exports without the others of their place "
        "(if those are zero, pass omitted_zeros=True)"
    )
    notes.skipped[reason] += int(np.sum(~is_whole))
    rows.value[members] = np.bincount(group, rows.value[members])[group]
    rows.std_dev[members] = np.sqrt(np.bincount(group, rows.std_dev[members] ** 2))[group]
    is_dropped[members[(meter == leader[meter]) & is_whole]] = False
    return rows.take(~is_dropped)
