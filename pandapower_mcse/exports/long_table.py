"""The values of all sheets, as one long table in pandapower's units.

`meters` is the list of meters as a frame, with the fields of `Meter` for its columns.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing, quoted
from ..linalg.arrays import Bools, Floats, Ints
from ..readings.measurements import FIRST_PAIR, KINDS, PHASES, SIDE_NAMES, TABLES
from .energy import from_totals, interval_hours, resolution
from .meter_rows import Meter
from .sheet_reader import Values
from .sheets import Notes
from .spelled_times import NO_TIME
from .spellings import Spellings

_LEAST_SHARE = 0.05  # of a meter's usual value, below which its error no longer shrinks
_LEAST_STD = 1e-6
_SAMPLE = 300_000  # rows
_BLOCK = 50_000  # rows, which stay in the processor's cache
_CURES = {  # for two values at one time, by the kind of times
    "naive": ". If the clocks go back then, pass timezone",
    "none": ". No column of times was found",
}


class _Rows(NamedTuple):
    meter: Ints
    step: Ints
    value: Floats
    std_dev: Floats  # empty as long as none is known

    def take(self, rows: Ints | Bools) -> "_Rows":
        return _Rows(*(values[rows] if len(values) else values for values in self))


def _joined(parts: list[Values]) -> tuple[_Rows, Ints]:
    """The rows of all sheets, and the ticks of their steps."""
    kinds = {part.kind for part in parts}
    if len(kinds) > 1:
        each = listing([f"{part.sheet.name} has {part.kind}" for part in parts])
        cure = ". Pass timezone" if kinds == {"naive", "zoned"} else ""
        raise InputError(f"the times are of different kinds: {each}{cure}")
    ticks = np.unique(np.concatenate([part.ticks for part in parts]))
    ticks = ticks[ticks != NO_TIME]
    any_std_dev = any(part.std_dev is not None for part in parts)

    def rows_of(part: Values) -> _Rows:
        step = np.searchsorted(ticks, part.ticks).astype(np.int32)[part.step]
        unknown = np.full(len(part.value) if any_std_dev else 0, np.nan)
        return _Rows(
            part.meter, step, part.value, unknown if part.std_dev is None else part.std_dev
        )

    if len(parts) == 1:  # spares a copy
        return rows_of(parts[0]), ticks
    return _Rows(*map(np.concatenate, zip(*map(rows_of, parts)))), ticks


def _contradiction(parts: list[Values], pair: Ints, tag: str, count: int) -> InputError:
    """`pair` are the first two rows at odds, of `count` such pairs."""
    sheets = [
        parts[i].sheet
        for i in np.searchsorted(np.cumsum([len(part.row) for part in parts]), pair, "right")
    ]
    rows = np.concatenate([part.row for part in parts])[pair]
    where = " and ".join(
        f"{sheet.name}, row {sheet.first_row + row}" for sheet, row in zip(sheets, rows)
    )
    others = f", and so do {count - 1} more" if count > 1 else ""
    return InputError(
        f"{where} give {tag!r} two values at one time{others}{_CURES.get(parts[0].kind, '')}"
    )


def _in_order(rows: _Rows, parts: list[Values], meters: pd.DataFrame, notes: Notes) -> _Rows:
    """By time and then by meter, each once."""
    key = rows.step.astype(np.int64) * len(meters) + rows.meter
    if (key[1:] > key[:-1]).all():
        return rows
    if key.max() < 4 * len(key):  # quicker than sorting
        order = np.full(key.max() + 1, -1, np.int32)
        order[key] = np.arange(len(key), dtype=np.int32)
        order = order[order >= 0]
        if len(order) == len(key):
            return rows.take(order)
    order = np.lexsort((np.isnan(rows.value), key))
    again = np.append(False, np.diff(key[order]) == 0)
    value = rows.value[order]
    differs = np.flatnonzero(again & (np.abs(np.diff(value, prepend=0)) > 1e-9 * np.abs(value)))
    if len(differs):
        pair = order[[differs[0] - 1, differs[0]]]
        raise _contradiction(parts, pair, meters.tag[rows.meter[pair[0]]], len(differs))
    notes.skipped["values that stand twice"] += int(again.sum())
    return rows.take(order[~again])


def _usual(rows: _Rows, count: int) -> Floats:
    """By meter, the median size of what is not 0."""
    if len(rows.value) > _SAMPLE:
        rows = rows.take(np.sort(np.random.default_rng(0).integers(len(rows.value), size=_SAMPLE)))
    size = pd.Series(np.abs(rows.value)).where(rows.value != 0)
    return size.groupby(rows.meter).median().reindex(range(count)).fillna(0).to_numpy()


def _voltage_bases(meters: pd.DataFrame, usual: Floats, notes: Notes) -> Floats:
    """Line or phase voltage in kV, whichever the values are near; 1 for other meters."""
    nominal = meters.kilovolts.where(meters.kilovolts > 0, 1).to_numpy()
    ratio = usual / nominal
    in_volts = (meters.kilovolts > 0).to_numpy() & (usual > 0)
    is_line = (np.abs(ratio - 1) < 0.25) & ~meters.phase.isin(PHASES[:FIRST_PAIR]).to_numpy()
    is_phase = (np.abs(ratio * np.sqrt(3) - 1) < 0.25) & ~meters.phase.isin(
        PHASES[FIRST_PAIR:]
    ).to_numpy()
    for i in np.flatnonzero(in_volts & ~is_line & ~is_phase)[:20]:
        notes.problems.append(
            f"{meters.tag[i]!r} reads about {usual[i]:.4g} kV at a bus of {nominal[i]:g} kV "
            "between lines. Check its element, unit, factor and phase"
        )
    return np.where(in_volts & is_phase, nominal / np.sqrt(3), nominal)


def _blocks(meter: Ints, chosen: Bools) -> list[Ints]:
    """The rows of the chosen meters, in order of meter and time, some whole meters to a block."""
    count = len(chosen)
    # In the smallest type, which NumPy sorts in linear time.
    rank = np.where(chosen, np.arange(count), count).astype(np.min_scalar_type(count))
    order = np.argsort(rank[meter], kind="stable")
    ends = np.cumsum(np.bincount(meter, minlength=count)[chosen])
    cuts = ends[np.diff(ends // _BLOCK, append=-1) != 0]
    return [block for block in np.split(order, cuts)[:-1] if len(block)]


def _as_power(
    rows: _Rows, meters: pd.DataFrame, ticks: Ints, interval: float | None, notes: Notes
) -> Floats:
    """Makes energies powers in place, in the file's units. Returns their absolute errors."""
    error = np.zeros(len(rows.value))
    size = meters.scale.abs().to_numpy()
    accuracy = meters.absolute.to_numpy() / size

    def convert(block: Ints, energy: Floats, hours: Floats) -> None:
        meter = rows.meter[block]
        rounding = resolution(meter, rows.value[block]) / np.sqrt(6)  # of a difference of two
        error[block] = (rounding + accuracy[meter]) / hours
        rows.value[block] = energy / hours

    by_interval = (meters.is_energy & ~meters.is_cumulative).to_numpy()
    for block in _blocks(rows.meter, by_interval) if by_interval.any() else ():
        energy = rows.value[block]
        if interval is None:
            hours = interval_hours(rows.meter[block], ticks[rows.step[block]])
        else:
            hours = np.full(len(block), interval)
        reason = "energies whose interval the times do not tell (pass interval)"
        notes.skipped[reason] += int(np.sum(np.isnan(hours) & ~np.isnan(energy)))
        convert(block, energy, hours)

    as_total = meters.is_cumulative.to_numpy()
    for with_blanks in _blocks(rows.meter, as_total) if as_total.any() else ():
        block = with_blanks[~np.isnan(rows.value[with_blanks])]
        if len(block):
            meter = rows.meter[block]
            total = rows.value[block] * size[meter]
            energy, hours, follows = from_totals(meter, ticks[rows.step[block]], total)
            reason = "intervals across a gap, a rollover or an exchange of the meter"
            notes.skipped[reason] += int(np.sum(np.isnan(hours) & follows))
            convert(block, energy / size[meter], hours)
    return error


def _summed(rows: _Rows, meters: pd.DataFrame, notes: Notes) -> _Rows:
    """A place's imports and exports make one reading, at the times when all of them have one."""
    by_place = meters[meters.is_part].groupby(
        ["kind", "element_type", "element", "side", "phase"], dropna=False
    )
    place = by_place.ngroup().reindex(meters.index, fill_value=-1)
    leader = meters.index.to_series().groupby(place).transform("min").to_numpy()
    parts = np.where(place >= 0, place.groupby(place).transform("size"), 0)
    if parts.max() < 2:
        return rows
    is_dropped = parts[rows.meter] > 1
    members = np.flatnonzero(is_dropped)
    meter = rows.meter[members]
    group, keys = pd.factorize(rows.step[members].astype(np.int64) * len(meters) + leader[meter])
    is_whole = (np.bincount(group) == parts[keys % len(meters)])[group]
    notes.skipped["imports or exports without the others of their place"] += int(np.sum(~is_whole))
    rows.value[members] = np.bincount(group, rows.value[members])[group]
    rows.std_dev[members] = np.sqrt(np.bincount(group, rows.std_dev[members] ** 2))[group]
    is_dropped[members[(meter == leader[meter]) & is_whole]] = False
    return rows.take(~is_dropped)


def _in_pandapowers_units(
    rows: _Rows, error: Floats | None, meters: pd.DataFrame, notes: Notes
) -> _Rows:
    """Scales the values in place, and gives each its std_dev."""
    usual = _usual(rows, len(meters)) * meters.scale.abs().to_numpy()
    base = _voltage_bases(meters, usual, notes)
    scale = meters.scale.to_numpy() / base
    relative = meters.relative.to_numpy()
    absolute = meters.absolute.to_numpy()
    floor = relative * _LEAST_SHARE * usual + np.where(meters.is_energy, 0, absolute)
    floor = np.maximum(floor / base, _LEAST_STD)
    is_stated = relative + absolute == 0  # by the rows themselves
    std_dev = np.empty(len(rows.value))
    for first in range(0, len(std_dev), _BLOCK):
        block = slice(first, first + _BLOCK)
        meter = rows.meter[block].astype(np.intp)
        rows.value[block] *= scale[meter]
        std = np.maximum(np.abs(rows.value[block]) * relative[meter], floor[meter])
        if error is not None:
            std = np.sqrt(std**2 + (error[block] * scale[meter]) ** 2)
        if len(rows.std_dev):
            std = np.where(is_stated[meter], rows.std_dev[block] * np.abs(scale[meter]), std)
        std_dev[block] = std
    return rows._replace(std_dev=std_dev)


def _times(ticks: Ints, kind: str, zone: str | None) -> pd.Index | None:
    if kind == "none":
        return None
    if kind == "steps":
        return pd.Index(ticks)
    times = pd.DatetimeIndex(ticks.view("datetime64[ns]"))
    return times.tz_localize("UTC").tz_convert(zone or "UTC") if kind == "zoned" else times


def _frame(rows: _Rows, meters: pd.DataFrame, times: pd.Index | None) -> pd.DataFrame:
    def words(name: str, known: Sequence[str] | None = None) -> pd.Categorical:
        by_meter = pd.Categorical(meters[name], known)
        return pd.Categorical.from_codes(
            by_meter.codes[rows.meter], dtype=by_meter.dtype, validate=False
        )

    table: dict[str, Any] = {} if times is None else {"time": times.array[rows.step]}
    table |= {
        "name": words("tag"),
        "measurement_type": words("kind", list(KINDS)),
        "element_type": words("element_type", TABLES),
        "element": meters.element.to_numpy()[rows.meter],
        "value": rows.value,
        "std_dev": rows.std_dev,
        "side": words("side", SIDE_NAMES),
    }
    if meters.phase.notna().any():
        table["phase"] = words("phase", PHASES)
    return pd.DataFrame(table, copy=False)


def long_table(
    parts: list[Values], listed: list[Meter], spellings: Spellings, notes: Notes
) -> pd.DataFrame:
    """Joins the sheets' values, turns energy into power, and converts the units."""
    meters = pd.DataFrame(listed)
    kind = parts[0].kind
    rows, ticks = _joined(parts)
    rows = _in_order(rows, parts, meters, notes)
    if silent := meters.tag[np.bincount(rows.meter, minlength=len(meters)) == 0].tolist():
        notes.remarks.append(f"there are no values of the tags {quoted(silent, 5)}")
    error = None
    if meters.is_energy.any():
        needs_times = spellings.interval_hours is None or meters.is_cumulative.any()
        if needs_times and kind in ("none", "steps"):
            raise InputError("energy needs timestamps, or else the option interval")
        error = _as_power(rows, meters, ticks, spellings.interval_hours, notes)
    rows = _in_pandapowers_units(rows, error, meters, notes)
    is_lacking = np.isnan(rows.value)
    if is_lacking.any():
        rows = rows.take(~is_lacking)
    rows = _summed(rows, meters, notes)
    return _frame(rows, meters, _times(ticks, kind, spellings.timezone))
