"""One row of the list of meters."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from ..errors import hint, listing
from ..grid.network import METERED_SIDES
from ..nets.net import Net
from ..readings.cells import spelling
from ..readings.measurements import PHASE_CODES, PHASES, TABLES
from .spelled_numbers import marks_shown, number
from .units import PANDAPOWER_UNITS, UNITS, are_convertible, is_energy, is_volts

_QUANTITIES = ("v", "i", "p", "q", "va", "import", "export", "ia")
_OTHER_TABLE_NAMES = {"transformer": "trafo", "external_grid": "ext_grid"}
_YES_OR_NO = {
    **dict.fromkeys(("yes", "y", "true", "1", "x", "ja", "wahr"), True),
    **dict.fromkeys(("no", "n", "false", "0", "", "-", "nein", "falsch"), False),
}
_DEFAULT_ACCURACY = {"v": "0.5 %", "va": "0.1 deg", "ia": "1 deg"}
_ACCURACY = re.compile(
    r"(?:±|\+-|\+/-)? ?(?P<rank>class |cl\.? ?)?(?P<size>[\d.,]+(?:e-?\d+)?) ?(?P<unit>.*)"
)


class Meter(NamedTuple):
    """The quantity and place that one tag measures.

    The defaults are for a tag that is not listed.
    """

    tag: str
    kind: str = ""  # pandapower's measurement_type
    element_type: str = ""
    element: int = -1
    side: str | None = None
    phase: str | None = None
    unit: str = ""
    scale: float = 1.0  # to pandapower's unit and sign; for a voltage in volts, to kV
    factor: float = 1.0  # the list's, which is part of `scale`
    kilovolts: float = 0.0  # nominal, where the voltage is in volts; else 0
    is_energy: bool = False
    is_cumulative: bool | None = None  # None where the list leaves it blank
    is_total_in_file: bool | None = None  # None unless a trade's format says which
    part: str | None = None  # "import" or "export", to be summed with the others of its place
    relative: float = 0.0  # accuracy
    absolute: float = 0.0  # in the unit that `scale` leads to
    repeat: int = 0  # among equal rows of pandapower's table
    bus: int = -1  # that it is at


class WrongCellError(Exception):
    """A fault in one cell of the list of meters. Its arguments are the column and a complaint."""


def nearest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that names the closest known word, or an empty text if none is close."""
    close = difflib.get_close_matches(word, list(known)[:50_000], 1, 0.4)
    return f". The nearest is {close[0]!r}" if close else ""


def column_name(name: str) -> str:
    """Return a name in lower case, with underscores for spaces and hyphens."""
    return re.sub(r"[ -]", "_", name.casefold())


class ByName:
    """Finds things by their name, or else by what survives of that in a spreadsheet.

    A name of several parts may have any of the usual marks between them.
    """

    def __init__(self) -> None:
        self.exact: dict[str, list[int]] = defaultdict(list)
        self._loose: dict[str, list[int]] = defaultdict(list)
        self._by_parts: dict[tuple[str, ...], list[int]] = defaultdict(list)

    @staticmethod
    def _loosely(name: str) -> str:
        """Return the name without its case, and without the leading zeros that a number loses."""
        return (name.lstrip("0") or "0") if name.isdigit() else name.casefold()

    def _parts(self, name: str) -> tuple[str, ...]:
        return tuple(map(self._loosely, re.split(r"(?<=\w)[ _./:|-]+(?=\w)", name)))

    def add(self, name: str, thing: int) -> None:
        """Add an entry under this name. Several entries may share a name."""
        self.exact[name].append(thing)
        self._loose[self._loosely(name)].append(thing)
        self._by_parts[self._parts(name)].append(thing)

    def find(self, name: str) -> list[int]:
        """Return all entries with this name."""
        return self.exact.get(name) or self._loose.get(self._loosely(name), [])

    def find_joined(self, name: str) -> list[int]:
        """Return all entries for a name that was joined from parts."""
        return self.find(name) or self._by_parts.get(self._parts(name), [])


def _table(word: str) -> str:
    table = _OTHER_TABLE_NAMES.get(column_name(word), column_name(word))
    if table not in TABLES:
        raise WrongCellError("element_type", f"unknown; {hint(table, TABLES)}")
    return table


def _quantity(word: str) -> str:
    quantity = "v" if word.casefold() == "u" else word.casefold()
    if quantity not in _QUANTITIES:
        raise WrongCellError("quantity", f"unknown; {hint(quantity, _QUANTITIES)}")
    return quantity


def _check_unit(unit: str, quantity: str) -> None:
    measured = {"import": ("p", "q"), "export": ("p", "q"), "ia": ("va",)}.get(
        quantity, (quantity,)
    )
    fitting = [name for name in UNITS if UNITS[name].quantity in measured]
    if unit not in fitting:
        raise WrongCellError("unit", f"no unit of {quantity!r}; {hint(unit, fitting)}")


def _sign(quantity: str, table: str) -> int:
    """Return the sign of a power.

    Generators count feeding as positive, and other elements drawing.
    """
    negative = "import" if table.endswith("gen") else "export"
    return -1 if quantity == negative else 1


def _factor(word: str) -> float:
    factor = number(word or "1", ".")
    if not abs(factor) > 0 or marks_shown([word]).is_ambiguous:
        raise WrongCellError(
            "factor",
            "not a number other than 0, or ambiguous in its mark. Write 1000 or 1.0250",
        )
    return factor


def _phase(word: str) -> str | None:
    code = PHASE_CODES.get(word.casefold() or None)
    if code is None:
        raise WrongCellError("phase", f"unknown; {hint(word, PHASES)}, or L1 and 1 for a")
    return PHASES[code] if code >= 0 else None


def _is_cumulative(word: str, unit: str) -> bool | None:
    answer = _YES_OR_NO.get(word.casefold())
    if answer is None or (answer and not is_energy(unit)):
        raise WrongCellError("cumulative", "write yes or no; and yes only for energy")
    return answer if word else None


def _accuracy(word: str, kind: str, unit: str) -> tuple[float, float]:
    """Parse an accuracy into a share and an amount, of which one is 0."""
    match = _ACCURACY.fullmatch((word or _DEFAULT_ACCURACY.get(kind, "2 %")).casefold())
    if match and (size := number(match["size"].replace(",", "."), ".")) > 0:
        is_share = match["unit"] in ("%", "s") or match["rank"]
        if is_share and kind not in ("va", "ia"):
            return size / 100, 0.0
        if match["unit"] in UNITS and are_convertible(match["unit"], unit):
            return 0.0, size * UNITS[match["unit"]].size
    raise WrongCellError(
        "accuracy", f"write a share such as '1 %', or an amount such as '0.5 {unit}'"
    )


class RowReader:
    """Reads rows against one net."""

    def __init__(self, net: Net, elements: str | None) -> None:
        """`elements` is "name" or "index", and decides where a number could be either."""
        self._net = net
        self._elements = elements
        self._names: dict[str, ByName] = {}

    def meter(self, cells: dict[str, str], repeat: int | None) -> Meter:
        """Return one row's meter, or a `WrongCellError`.

        Only pandapower's own table has a `repeat`.
        """
        is_pandapowers = repeat is not None
        table = _table(cells["element_type"])
        quantity = _quantity(cells["quantity"])
        default = "index" if is_pandapowers and cells["element"].isdigit() else None
        element = self._element(table, cells["element"], self._elements or default)
        side, bus = self._side(table, element, cells["side"])
        unit = cells["unit"].casefold().replace(" ", "")
        if is_pandapowers and not unit:
            unit = PANDAPOWER_UNITS.get(quantity, "")
        _check_unit(unit, quantity)
        is_part = quantity in ("import", "export")
        kind = UNITS[unit].quantity if is_part else quantity
        factor = _factor(cells["factor"])
        phase = _phase(cells["phase"])
        is_cumulative = _is_cumulative(cells["cumulative"], unit)
        relative, absolute = (
            (0.0, 0.0) if is_pandapowers else _accuracy(cells["accuracy"], kind, unit)
        )
        return Meter(
            tag=cells["tag"],
            kind=kind,
            element_type=table,
            element=element,
            side=side,
            phase=phase,
            unit=unit,
            scale=UNITS[unit].size * _sign(quantity, table) * factor,
            factor=factor,
            kilovolts=float(self._net["bus"].at[bus, "vn_kv"]) if is_volts(unit) else 0.0,
            is_energy=is_energy(unit),
            is_cumulative=is_cumulative,
            part=quantity if is_part else None,
            bus=int(bus),
            relative=relative,
            absolute=absolute,
            repeat=repeat or 0,
        )

    def _names_in(self, table: str) -> ByName:
        if table not in self._names:
            self._names[table] = ByName()
            rows = self._net[table]
            for index, name in zip(rows.index, rows.get("name", ())):
                self._names[table].add(spelling(name), index)
        return self._names[table]

    def _element(self, table: str, word: str, meaning: str | None) -> int:
        names = self._names_in(table)
        named = names.find(word) if word and meaning != "index" else []
        is_number = re.fullmatch(r"\d{1,18}(\.0+)?", word) and meaning != "name"
        indexed = (
            [int(float(word))] if is_number and int(float(word)) in self._net[table].index else []
        )
        candidates = {*named, *indexed}
        if len(candidates) == 1:
            return int(candidates.pop())
        if not candidates:
            complaint = f"no name or index in net.{table}{nearest(word, names.exact)}"
        elif indexed:
            complaint = (
                f"the name of one {table} and the index of another. Pass elements='name' or 'index'"
            )
        else:
            complaint = f"the name of net.{table}'s rows {listing(named)}: give the index"
        raise WrongCellError("element", complaint)

    def _side(self, table: str, element: int, word: str) -> tuple[str | None, int]:
        """Return the side of a meter, and the bus that it is at."""
        rows = self._net[table]
        if table not in METERED_SIDES:
            if word not in ("", "-"):
                raise WrongCellError("side", f"a {table} has no sides")
            return None, element if table == "bus" else rows.at[element, "bus"]
        for side in METERED_SIDES[table]:
            bus = rows.at[element, "bus" if table == "switch" else f"{side}_bus"]
            if word.casefold() == side or (table != "switch" and self._is_bus(word, bus)):
                return side, bus
        raise WrongCellError(
            "side", f"a {table} needs one of {listing(METERED_SIDES[table])}, or the bus there"
        )

    def _is_bus(self, word: str, bus: int) -> bool:
        return bool(word) and word in (str(bus), spelling(self._net["bus"].at[bus, "name"]))
