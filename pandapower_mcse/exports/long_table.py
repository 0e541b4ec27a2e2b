"""The values of all sheets, as one long table in pandapower's units."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..linalg.arrays import Bools, Floats, Ints
from ..readings.measurements import KINDS, PHASES, SIDE_NAMES, TABLES
from .energy import from_totals, interval_hours, resolution
from .meter_list import Meter
from .sheet_reader import Values
from .sheets import Notes
from .spelled_times import NO_TIME

_LEAST_SHARE = 0.05  # of a meter's usual value, below which its error no longer shrinks
_LEAST_STD = 1e-6
_SAMPLE, _BLOCK = 300_000, 50_000  # rows; a block stays in the processor's cache
_NO_POWER = {
    True: "intervals across a gap, a rollover or an exchange of the meter",
    False: "energies whose interval the times do not tell (pass interval)",
}


class _Rows(NamedTuple):
    meter: Ints
    step: Ints
    value: Floats
    std_dev: Floats

    def take(self, rows: Any) -> "_Rows":
        return _Rows(*(field[rows] if len(field) else field for field in self))


def _joined(parts: list[Values]) -> tuple[_Rows, Ints]:
    if len(kinds := {part.kind for part in parts}) > 1:
        each = listing([f"{part.sheet.name} has {part.kind}" for part in parts])
        cure = ". Pass timezone" * (kinds == {"naive", "zoned"})
        raise InputError(f"the times are of different kinds: {each}{cure}")
    ticks = np.unique(np.concatenate([part.ticks for part in parts]))
    ticks, stated = ticks[ticks != NO_TIME], any(part.std_dev is not None for part in parts)
    fields = [
        (
            part.meter,
            np.searchsorted(ticks, part.ticks).astype(np.int32)[part.step],
            part.value,
            np.full(len(part.value) * stated, np.nan) if part.std_dev is None else part.std_dev,
        )
        for part in parts
    ]
    return _Rows(*(fields[0] if len(fields) == 1 else map(np.concatenate, zip(*fields)))), ticks


def _in_order(rows: _Rows, parts: list[Values], meters: list[Meter], notes: Notes) -> _Rows:
    """By time and then by meter, each once."""
    key = rows.step.astype(np.int64) * len(meters) + rows.meter
    if (key[1:] > key[:-1]).all():
        return rows
    if key.max() < 4 * len(key):  # quicker than sorting
        order = np.full(key.max() + 1, -1, np.int32)
        order[key] = np.arange(len(key), dtype=np.int32)
        if len(order := order[order >= 0]) == len(key):
            return rows.take(order)
    order = np.lexsort((np.isnan(rows.value), key))
    again, value = np.append(False, np.diff(key[order]) == 0), rows.value[order]
    differs = np.flatnonzero(again & (np.abs(np.diff(value, prepend=0)) > 1e-9 * np.abs(value)))
    if len(differs):
        sheet = np.arange(len(parts)).repeat([len(part.row) for part in parts])
        row, pair = (
            np.concatenate([part.row for part in parts]),
            order[[differs[0] - 1, differs[0]]],
        )
        where = [
            f"{(own := parts[sheet[i]].sheet).name}, row {own.first_row + row[i]}" for i in pair
        ]
        cure = {
            "naive": ". If the clocks go back then, pass timezone",
            "none": ". No column of times was found",
        }
        raise InputError(
            f"{' and '.join(where)} give {meters[rows.meter[pair[0]]].tag!r} two values at one time"
            + f", and so do {len(differs) - 1} more" * (len(differs) > 1)
            + cure.get(parts[0].kind, "")
        )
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
    ratio, in_volts = usual / nominal, (meters.kilovolts > 0).to_numpy() & (usual > 0)
    is_line = (np.abs(ratio - 1) < 0.25) & ~meters.phase.isin(PHASES[:3]).to_numpy()
    is_phase = (np.abs(ratio * np.sqrt(3) - 1) < 0.25) & ~meters.phase.isin(PHASES[3:]).to_numpy()
    for one in np.flatnonzero(in_volts & ~is_line & ~is_phase)[:20]:
        notes.problems.append(
            f"{meters.tag[one]!r} reads about {usual[one]:.4g} kV at a bus of {nominal[one]:g} kV "
            "between lines. Check its element, unit, factor and phase"
        )
    return np.where(in_volts & is_phase, nominal / np.sqrt(3), nominal)


def _blocks(meter: Ints, which: Bools) -> list[Ints]:
    """The rows of these meters, in order of meter and time, some whole meters to a block."""
    order = np.argsort(
        np.where(which, np.arange(len(which)), len(which)).astype(np.min_scalar_type(len(which)))[
            meter
        ],
        kind="stable",
    )
    ends = np.cumsum(np.bincount(meter, minlength=len(which))[which])
    cuts = ends[np.diff(ends // _BLOCK, append=-1) != 0]
    return [block for block in np.split(order, cuts)[:-1] if len(block)]


def _as_power(
    rows: _Rows, meters: pd.DataFrame, ticks: Ints, interval: float | None, notes: Notes
) -> Floats:
    """Makes energies powers in place, in the file's units. Returns their absolute errors."""
    error, size = np.zeros(len(rows.value)), meters.scale.abs().to_numpy()
    for is_total in np.unique(meters.is_cumulative[meters.is_energy]):
        for own in _blocks(
            rows.meter, (meters.is_energy & (meters.is_cumulative == is_total)).to_numpy()
        ):
            if is_total and not len(own := own[~np.isnan(rows.value[own])]):
                continue
            meter, energy, at = rows.meter[own], rows.value[own], ticks[rows.step[own]]
            step = resolution(meter, energy)
            if is_total:
                energy, hours, counts = from_totals(meter, at, energy * size[meter])
                energy /= size[meter]
            else:
                hours = (
                    interval_hours(meter, at) if interval is None else np.full(len(own), interval)
                )
                counts = ~np.isnan(energy)
            notes.skipped[_NO_POWER[bool(is_total)]] += int(np.sum(np.isnan(hours) & counts))
            rows.value[own] = energy / hours
            error[own] = (step / np.sqrt(6) + (meters.absolute.to_numpy() / size)[meter]) / hours
    return error


def _summed(rows: _Rows, meters: pd.DataFrame, notes: Notes) -> _Rows:
    """A place's imports and exports make one reading, at the times when all of them have one."""
    keys = ["kind", "element_type", "element", "side", "phase"]
    place = (
        meters[meters.is_part]
        .groupby(keys, dropna=False)
        .ngroup()
        .reindex(meters.index, fill_value=-1)
    )
    first = meters.index.to_series().groupby(place).transform("min").to_numpy()
    count = (place.groupby(place).transform("size") * (place >= 0)).to_numpy()
    if count.max() < 2:
        return rows
    several = count[rows.meter] > 1
    own = np.flatnonzero(several)
    group, distinct = pd.factorize(
        rows.step[own].astype(np.int64) * len(meters) + first[rows.meter[own]]
    )
    whole = np.bincount(group) == count[distinct % len(meters)]
    notes.skipped["imports or exports without the others of their place"] += int(
        np.sum(~whole[group])
    )
    leads = (rows.meter[own] == first[rows.meter[own]]) & whole[group]
    rows.value[own] = np.bincount(group, rows.value[own])[group]
    rows.std_dev[own] = np.sqrt(np.bincount(group, rows.std_dev[own] ** 2))[group]
    several[own[leads]] = False
    return rows.take(~several)


def _in_pandapowers_units(
    rows: _Rows, error: Floats | None, meters: pd.DataFrame, notes: Notes
) -> _Rows:
    usual, relative = (
        _usual(rows, len(meters)) * meters.scale.abs().to_numpy(),
        meters.relative.to_numpy(),
    )
    base = _voltage_bases(meters, usual, notes)
    floor = (
        relative * _LEAST_SHARE * usual + meters.absolute * ~meters.is_energy
    ).to_numpy() / base
    scale, floor = meters.scale.to_numpy() / base, np.maximum(floor, _LEAST_STD)
    is_stated, std_dev = relative + meters.absolute.to_numpy() == 0, np.empty(len(rows.value))
    for first in range(0, len(std_dev), _BLOCK):
        own = slice(first, first + _BLOCK)
        meter = rows.meter[own].astype(np.intp)
        rows.value[own] *= scale[meter]
        std = np.maximum(np.abs(rows.value[own]) * relative[meter], floor[meter])
        if error is not None:
            std = np.sqrt(std**2 + (error[own] * scale[meter]) ** 2)
        if len(rows.std_dev):
            std = np.where(is_stated[meter], rows.std_dev[own] * np.abs(scale[meter]), std)
        std_dev[own] = std
    return rows._replace(std_dev=std_dev)


def long_table(
    parts: list[Values], listed: list[Meter], zone: str | None, interval: float | None, notes: Notes
) -> pd.DataFrame:
    meters, (rows, ticks) = pd.DataFrame(listed), _joined(parts)
    rows, kind = _in_order(rows, parts, listed, notes), parts[0].kind
    if silent := meters.tag[np.bincount(rows.meter, minlength=len(meters)) == 0].tolist():
        notes.remarks.append(
            f"there are no values of the tags {listing(list(map(repr, silent)), 5)}"
        )
    error = None
    if meters.is_energy.any():
        if kind in ("none", "steps") and (interval is None or meters.is_cumulative.any()):
            raise InputError("energy needs timestamps, or else the option interval")
        error = _as_power(rows, meters, ticks, interval, notes)
    rows = _in_pandapowers_units(rows, error, meters, notes)
    if (lacking := np.isnan(rows.value)).any():
        rows = rows.take(~lacking)
    rows = _summed(rows, meters, notes)

    def words(column: str, known: Any = None) -> pd.Categorical:
        own = pd.Categorical(meters[column], known)
        return pd.Categorical.from_codes(own.codes[rows.meter], dtype=own.dtype, validate=False)

    times = pd.Index(ticks) if kind == "steps" else pd.DatetimeIndex(ticks.view("datetime64[ns]"))
    times = times.tz_localize("UTC").tz_convert(zone or "UTC") if kind == "zoned" else times
    table: dict[str, Any] = {} if kind == "none" else {"time": times.array[rows.step]}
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
