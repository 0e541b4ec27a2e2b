"""The values of all sheets, as one long table in pandapower's units.

`meters` is the list of meters as a frame, with the fields of `Meter` for its columns.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, quoted
from ..linalg.arrays import Floats, Ints
from ..nets.net import Net
from ..readings.measurements import FIRST_PAIR, KINDS, PHASES, SIDE_NAMES, TABLES
from .meter_rows import Meter
from .netting import settle_signs, summed, with_omitted_zeros
from .powers import Converter
from .rows import ExportRows, in_order, joined
from .sheet_values import Values
from .sheets import Notes
from .spellings import Spellings

_LEAST_SHARE = 0.05  # of a meter's usual value, below which its error no longer shrinks
_LEAST_STD = 1e-6
_SAMPLE = 300_000  # rows
_BLOCK = 50_000  # rows, which stay in the processor's cache


def _usual(rows: ExportRows, count: int) -> Floats:
    """Return for each meter the median size of its values other than 0."""
    if len(rows.value) > _SAMPLE:
        rows = rows.take(np.sort(np.random.default_rng(0).integers(len(rows.value), size=_SAMPLE)))
    size = pd.Series(np.abs(rows.value)).where(rows.value != 0)
    return size.groupby(rows.meter).median().reindex(range(count)).fillna(0).to_numpy()


def _voltage_bases(meters: pd.DataFrame, usual: Floats, notes: Notes) -> Floats:
    """Return each meter's base in kV: line or phase voltage, whichever is nearer;
    1 for other meters.
    """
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


def _in_pandapowers_units(
    rows: ExportRows, error: Floats | None, meters: pd.DataFrame
) -> ExportRows:
    """Scale the values in place, and give each its std_dev."""
    usual = meters.usual.to_numpy()
    base = meters.base.to_numpy()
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


def times_of(ticks: Ints, kind: str, zone: str | None) -> pd.Index | None:
    """Convert ticks of this kind to the times that the user gets."""
    if kind == "none":
        return None
    if kind == "steps":
        return pd.Index(ticks)
    times = pd.DatetimeIndex(ticks.view("datetime64[ns]"))
    return times.tz_localize("UTC").tz_convert(zone or "UTC") if kind == "zoned" else times


def _frame(rows: ExportRows, meters: pd.DataFrame, times: pd.Index | None) -> pd.DataFrame:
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


class ByMeter(NamedTuple):
    """The readings of each meter in pandapower's units, before imports and exports are summed."""

    rows: ExportRows
    meters: pd.DataFrame  # with each one's `usual` size, and the `base` of its voltage
    ticks: Ints
    kind: str  # of those


def by_meter(
    net: Net, parts: list[Values], listed: list[Meter], spellings: Spellings, notes: Notes
) -> ByMeter:
    """Join the sheets' values, turn energy into power, and convert the units."""
    meters = pd.DataFrame(listed)
    kind = parts[0].kind
    rows, ticks = joined(parts)
    rows = in_order(rows, parts, meters, notes)
    if silent := meters.tag[np.bincount(rows.meter, minlength=len(meters)) == 0].tolist():
        notes.remarks.append(f"there are no values of the tags {quoted(silent, 5)}")
    settle_signs(rows, meters, notes)
    rows = with_omitted_zeros(rows, meters, ticks, spellings.omitted_zeros, notes)
    error = None
    if meters.is_energy.any():
        needs_times = spellings.interval_hours is None or meters.is_cumulative.eq(True).any()
        if needs_times and kind in ("none", "steps"):
            raise InputError(
                "energy needs timestamps. Pass columns={'time': ...}, or pass interval"
            )
        converter = Converter(rows, meters, ticks, notes)
        converter.by_interval(net, spellings.interval_hours)
        converter.from_totals()
        converter.tell_of_long_intervals()
        error = converter.error
    meters["usual"] = _usual(rows, len(meters)) * meters.scale.abs()
    meters["base"] = _voltage_bases(meters, meters.usual.to_numpy(), notes)
    rows = _in_pandapowers_units(rows._replace(hours=np.zeros(0)), error, meters)
    is_lacking = np.isnan(rows.value)
    return ByMeter(rows.take(~is_lacking) if is_lacking.any() else rows, meters, ticks, kind)


def long_table(readings: ByMeter, spellings: Spellings, notes: Notes) -> pd.DataFrame:
    """Return the long measurement table, with each place's imports and exports summed."""
    rows = summed(readings.rows, readings.meters, notes)
    return _frame(
        rows, readings.meters, times_of(readings.ticks, readings.kind, spellings.timezone)
    )
