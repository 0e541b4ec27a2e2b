"""Shows what was understood of some files: how each was read, and what each meter has."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..linalg.arrays import Floats, Ints
from ..nets.net import Net
from ..readings.spelled_times import NO_TIME
from .draft import drafted, read_any_tag
from .layout import describe
from .long_table import ByMeter, by_meter, times_of
from .periods import MINUTE
from .places import rated_mva
from .reading import Exports, Understood
from .rows import in_order, joined
from .spellings import Spellings

_SHOWN_UNITS = {"p": "kW", "q": "kvar", "i": "A", "v": "V"}
_FAR_ABOVE = 3.0  # times its place's rating, at its highest
_FAR_BELOW = 300.0
_USUAL_VOLTAGES = (0.85, 1.15)
_LEAST_CONSTANT = 12  # readings


class Inspection(NamedTuple):
    """The description of some exports, for people to read."""

    sheets: list[str]  # a paragraph for each
    meters: pd.DataFrame
    remarks: list[str]
    problems: list[str]  # that keep the files from being read


def _duration(ticks: float) -> str:
    minutes = ticks / MINUTE
    return f"{minutes:g} min" if minutes >= 1 else f"{60 * minutes:g} s"


def _of_times(understood: Understood, spellings: Spellings) -> dict[str, str]:
    part = next((part for part in understood.parts if len(part.value)), None)
    if part is None or part.kind in ("none", "steps"):
        return {}
    ticks = np.unique(part.ticks[part.ticks != NO_TIME])
    first, last = times_of(ticks[[0, -1]], part.kind, spellings.timezone)  # type: ignore[misc]
    if part.length is not None and part.length.any():
        interval = _duration(float(np.median(part.length[part.length > 0])))
    elif spellings.interval_hours:
        interval = _duration(spellings.interval_hours * 60 * MINUTE)
    else:
        interval = (
            f"{_duration(float(np.median(np.diff(ticks))))}, by the spacing"
            if len(ticks) > 1
            else "unknown"
        )
    stamps = {
        "start": "the file has starts, which are moved to the ends",
        "end": "at the end",
        None: "the file does not say; they count as ends",
    }
    zone = (
        "none, so the times stay as written"
        if part.kind == "naive"
        else spellings.timezone or "as in the file, shown in UTC"
    )
    return {
        "zone": zone,
        "span": f"{first} to {last}",
        "interval": interval,
        "stamps": stamps[part.stamp],
    }


def _paragraph(understood: Understood, spellings: Spellings) -> str:
    topics = describe(understood.sheet, understood.layout) | _of_times(understood, spellings)
    return "\n".join(
        [understood.sheet.name, *(f"  {topic:9}{words}" for topic, words in topics.items())]
    )


def _gaps(ticks: Ints) -> int:
    """Return how often the readings are further apart than usual."""
    steps = np.diff(ticks)
    return int(np.sum(steps > 1.5 * np.median(steps))) if len(steps) else 0


def _implausible(net: Net, meter: pd.Series, value: Floats) -> list[str]:
    """List what is implausible in a meter's values for its place.

    Values are in pandapower's units.
    """
    oddities = []
    if len(value) >= _LEAST_CONSTANT and not np.ptp(value):
        oddities.append("never changes")
    if (
        meter.kind == "v"
        and not _USUAL_VOLTAGES[0] <= value.min() <= value.max() <= _USUAL_VOLTAGES[1]
    ):
        oddities.append(f"from {value.min():.2f} to {value.max():.2f} of the nominal voltage")
    if meter.kind not in ("p", "q", "i"):
        return oddities
    mva = np.abs(value).max() * (
        np.sqrt(3) * net["bus"].at[meter.bus, "vn_kv"] if meter.kind == "i" else 1
    )
    rating = rated_mva(net, meter.element_type, meter.element)
    if mva > _FAR_ABOVE * rating > 0:
        oddities.append(f"{mva / rating:.0f} times its place's rating")
    elif meter.kind == "p" and 0 < _FAR_BELOW * mva < rating:
        oddities.append(f"at most 1/{rating / mva:.0f} of its place's rating")
    is_customer = meter.element_type in ("load", "sgen")
    if meter.part and (value * np.sign(meter.scale) < 0).any():
        oddities.append(f"a negative {meter.part}")
    elif not meter.part and is_customer and meter.kind == "p" and np.median(value) < 0:
        oddities.append(f"mostly the wrong sign for a {meter.element_type}")
    return oddities


def _meter_row(
    net: Net, meter: pd.Series, value: Floats, ticks: Ints, times: pd.Index | None
) -> dict[str, object]:
    row: dict[str, object] = {"tag": meter.tag, "count": len(value)}
    if not len(value):
        return row | {"implausible": "no values"}
    if times is not None:
        row |= {"first": times[0], "last": times[-1], "gaps": _gaps(ticks)}
    if not meter.kind:
        return row | {"min": value.min(), "max": value.max()}
    scale = 1e3 if meter.kind in _SHOWN_UNITS else 1.0
    if meter.kind == "v":
        scale *= meter.base if meter.kilovolts else net["bus"].at[meter.bus, "vn_kv"]
    shown = scale * value * (np.sign(meter.scale) if meter.part else 1)
    return row | {
        "place": f"{meter.part or meter.kind} at {meter.element_type} {meter.element}",
        "min": shown.min(),
        "max": shown.max(),
        "unit": _SHOWN_UNITS.get(meter.kind, "deg"),
        "implausible": "; ".join(_implausible(net, meter, value)),
    }


def _meter_table(net: Net, readings: ByMeter, zone: str | None) -> pd.DataFrame:
    rows = readings.rows
    times = times_of(readings.ticks, readings.kind, zone)
    by_meter = pd.Series(rows.meter).groupby(rows.meter).indices
    table = []
    for position, meter in readings.meters.iterrows():
        of_meter = by_meter.get(position, np.zeros(0, np.int64))
        step = rows.step[of_meter]
        ends = None if times is None or not len(step) else times[step[[0, -1]]]
        table.append(_meter_row(net, meter, rows.value[of_meter], readings.ticks[step], ends))
    order = ["tag", "place", "count", "first", "last", "gaps", "min", "max", "unit", "implausible"]
    frame = pd.DataFrame(table)
    return frame[[name for name in order if name in frame]]


def _unlisted(net: Net, exports: Exports) -> pd.DataFrame:
    """Tabulate the values as they stand in the files, with the units that the files give."""
    meters = pd.DataFrame(exports.meters.meters)
    rows, ticks = joined(exports.parts)
    rows = in_order(rows, exports.parts, meters, exports.notes)
    readings = ByMeter(rows.take(~np.isnan(rows.value)), meters, ticks, exports.parts[0].kind)
    draft = drafted(net, exports)
    table = _meter_table(net, readings, exports.spellings.timezone)
    return table.assign(unit=draft["unit"], cumulative=draft["cumulative"])


def inspect_exports(
    net: Net, files: Sequence[Path], meter_list: Path | None, spellings: Spellings
) -> Inspection:
    """Describe how `read_measurements` would read these files, as far as their faults allow."""
    if meter_list is None:
        exports = read_any_tag(net, files, spellings)
    else:
        exports = Exports(net, meter_list, spellings)
        exports.read(files)
    table = pd.DataFrame()
    listed = exports.meters.meters
    try:
        if exports.parts and all(meter.kind for meter in listed):
            readings = by_meter(net, exports.parts, listed, spellings, exports.notes)
            table = _meter_table(net, readings, spellings.timezone)
        elif exports.parts:
            table = _unlisted(net, exports)
    except InputError as error:
        exports.notes.problems += error.problems
    if not exports.parts and not exports.notes.problems:
        exports.notes.problems.append("there is no reading")
    paragraphs = [_paragraph(understood, spellings) for understood in exports.understood]
    return Inspection(paragraphs, table, exports.sentences(), exports.problems())
