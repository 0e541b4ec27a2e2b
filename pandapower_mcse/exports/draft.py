"""A first list of meters, from what the tags themselves suggest. A person has to finish it."""

import re

import pandas as pd

from ..nets.power_flow_case import Net
from .meter_list import METER_COLUMNS, UNITS
from .sheets import spelling

_QUANTITIES = {
    "u": "v",
    "v": "v",
    "voltage": "v",
    "i": "i",
    "current": "i",
    "p": "p",
    "q": "q",
    "import": "import",
    "export": "export",
}
_TABLES = "bus", "line", "trafo", "load", "sgen"


def _words(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W\d_]+|\d+", text.casefold()))


def draft(net: Net, tags: dict[str, str]) -> pd.DataFrame:
    """An element is filled in where its whole name, and no other as long, stands in the tag."""
    named: dict[tuple[str, ...], list[tuple[str, str]]] = {}
    for table in _TABLES:
        for name in map(spelling, net[table].get("name", ())):
            if name and not name.isdigit():
                named.setdefault(_words(name), []).append((table, name))
    rows = []
    for tag, unit in tags.items():
        words = _words(tag)
        spans = [
            words[a:b]
            for a in range(len(words))
            for b in range(a + 1, len(words) + 1)
            if words[a:b] in named
        ]
        longest = [span for span in spans if len(span) == max(map(len, spans))]
        places = [place for span in longest for place in named[span]]
        table, name = places[0] if len(places) == 1 else ("", "")
        rest = [word for word in words if not longest or word not in longest[0]]
        unit = unit or next(
            (word for word in re.findall(r"[^\W\d_]{2,}", tag) if word.casefold() in UNITS), ""
        )
        quantity = next((_QUANTITIES[word] for word in rest[::-1] if word in _QUANTITIES), "")
        if not quantity and unit.casefold() in UNITS and not unit.endswith("h"):
            quantity = UNITS[unit.casefold()][0]
        rows.append(
            {"tag": tag, "element_type": table, "element": name, "quantity": quantity, "unit": unit}
        )
    return pd.DataFrame(rows, columns=METER_COLUMNS).fillna("")
