"""A first list of meters, from what the files themselves suggest. A person has to finish it."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import InputError, warn_of
from ..linalg.arrays import Bools
from ..nets.net import Net
from ..readings.cells import spelling
from ..readings.spelled_times import NO_TIME
from .channels import quantity_of_channel
from .energy import MANY_RISES, Trend
from .layout import COLUMN
from .meter_list import METER_COLUMNS
from .reading import Exports
from .rows import in_order, joined
from .sheet_values import Values
from .sheets import Notes
from .spellings import Spellings
from .units import UNITS, is_energy

_QUANTITIES = {"u": "v", "v": "v", "voltage": "v", "i": "i", "current": "i", "p": "p", "q": "q"}
_QUANTITIES |= dict.fromkeys(("import", "consumption", "bezug", "verbrauch"), "import")
_QUANTITIES |= dict.fromkeys(("export", "einspeisung"), "export")
_TABLES = "bus", "line", "trafo", "load", "sgen"


def _words(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W\d_]+|\d+", text.casefold()))


_ByName = dict[tuple[str, ...], list[tuple[str, str]]]  # each name's words, and its (table, name)s


def _elements_by_name(net: Net) -> _ByName:
    by_name: _ByName = {}
    for table in _TABLES:
        for name in map(spelling, net[table].get("name", ())):
            if name and not name.isdigit():
                by_name.setdefault(_words(name), []).append((table, name))
    return by_name


def _row(tag: str, unit: str, only_rises: bool, by_name: _ByName) -> dict[str, str]:
    """Draft one row. It names an element if that element's whole name is the longest in the tag."""
    words = _words(tag)
    spans = (words[first:last] for first, last in combinations(range(len(words) + 1), 2))
    names = [span for span in spans if span in by_name]
    longest = [name for name in names if len(name) == max(map(len, names))]
    places = [place for name in longest for place in by_name[name]]
    table, element = places[0] if len(places) == 1 else ("", "")

    units = [word for word in re.findall(r"[^\W\d_]{2,}", tag) if word.casefold() in UNITS]
    unit = unit or next(iter(units), "")
    rest = [word for word in words if not longest or word not in longest[0]]
    quantity = next((_QUANTITIES[word] for word in rest[::-1] if word in _QUANTITIES), "")
    if is_energy(unit.casefold()):
        quantity = quantity or quantity_of_channel(tag)
    elif unit.casefold() in UNITS:
        quantity = quantity or UNITS[unit.casefold()].quantity
    may_be_energy = is_energy(unit.casefold()) or not (unit or quantity in ("v", "i"))
    return {
        "tag": tag,
        "element_type": table,
        "element": element,
        "quantity": quantity,
        "unit": unit,
        "cumulative": "yes" if only_rises and may_be_energy else "",
    }


def _only_rise(exports: Exports) -> Bools:
    """Mark the meters whose values look like a running total."""
    parts = exports.parts
    count = len(exports.meters.meters)
    if not parts:
        return np.zeros(count, bool)
    meter = np.concatenate([part.meter for part in parts])
    value = np.concatenate([part.value for part in parts])
    order = np.lexsort((np.concatenate([part.ticks[part.step] for part in parts]), meter))
    order = order[value[order] > 0]
    if not len(order):
        return np.zeros(count, bool)
    trend = Trend.of(meter[order], value[order], count)
    # A morning's load rises too, but not for long, and not from a high level.
    by_meter = pd.Series(value[order]).groupby(meter[order])
    is_high = (by_meter.min() > by_meter.max() / 2).reindex(range(count), fill_value=False)
    return trend.is_total & (is_high.to_numpy() | (trend.rises >= MANY_RISES))


def _has_a_file_for_each_customer(exports: Exports) -> bool:
    """Tell whether two files have the same tags at the same times."""
    spans = defaultdict(list)
    for part in exports.parts:
        ticks = part.ticks[part.ticks != NO_TIME]
        spans[int(part.meter.min())].append((int(ticks.min()), int(ticks.max()), part.sheet.stem))
    for of_meter in spans.values():
        of_meter.sort()
        for (_, end, stem), (start, later_end, other) in pairwise(of_meter):
            if stem != other and 2 * (end - start) >= later_end - start:
                return True
    return False


def _contradiction(exports: Exports) -> InputError | None:
    """Return the error that these files would give for two values of a tag at one time."""
    try:
        if parts := exports.parts:
            in_order(joined(parts)[0], parts, pd.DataFrame(exports.meters.meters), Notes())
    except InputError as error:
        return error
    return None


def _mixes_series(part: Values) -> bool:
    """Tell whether a sheet's tags have about two values for each time, or more."""
    distinct = pd.unique(part.meter.astype(np.int64) * len(part.ticks) + part.step)
    return len(part.meter) > max(1.5 * len(distinct), 4)


def read_any_tag(net: Net, files: Sequence[Path], spellings: Spellings) -> Exports:
    """Read every tag of these files, without a list of meters."""
    exports = Exports(net, None, spellings, takes_any=True)
    exports.read(files)
    if "tag" in spellings.columns or not _has_a_file_for_each_customer(exports):
        return exports
    has_named_columns = all(sheet.layout.tag == (COLUMN,) for sheet in exports.understood)
    if has_named_columns or _contradiction(exports):
        exports = Exports(net, None, spellings, takes_any=True, by_file=True)
        exports.read(files)
    return exports


def drafted(net: Net, exports: Exports) -> pd.DataFrame:
    """Return a list of meters with a row for each tag that was read, and blanks where unknown."""
    by_name = _elements_by_name(net)
    units = exports.meters.units_in_files
    rows = [
        _row(meter.tag, units.get(position, ""), meter.is_total_in_file or only_rises, by_name)
        for position, (meter, only_rises) in enumerate(
            zip(exports.meters.meters, _only_rise(exports))
        )
    ]
    return pd.DataFrame(rows, columns=METER_COLUMNS).fillna("")


def draft_meters(net: Net, files: Sequence[Path], spellings: Spellings) -> pd.DataFrame:
    """Return the draft for these files. What keeps their values from being read is a warning."""
    exports = read_any_tag(net, files, spellings)
    if not exports.meters.meters:
        exports.raise_problems()
        raise InputError("there is no tag to draft")
    contradiction = _contradiction(exports)
    if contradiction and (mixed := [part for part in exports.parts if _mixes_series(part)]):
        raise InputError(
            f"{mixed[0].sheet.name} has several rows for each time, and no column was found that "
            "tells them apart. Pass columns={'tag': ...}"
        )
    problems = [*exports.notes.problems, *(contradiction.problems if contradiction else ())]
    warn_of([*problems[:5], *exports.notes.remarks])
    return drafted(net, exports)
