"""Makes a pandapower net of an OpenDSS circuit."""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from ..decoding import require_encoding
from ..errors import InputError, listing, warn
from ..nets.editing import empty_net
from ..nets.net import Net
from .branches import Row, line_row, shunt_row, trafo_row
from .circuit import PASSIVE, Circuit, Element, Terminal, read_circuit
from .engine import private_engine
from .injecting import TABLE_OF_CLASS, injecting_row, source_row
from .nodes import buses_with_a_neutral, is_wholly_open, letters_of, live_buses
from .script import cause_of, run_script
from .three_windings import with_star_points
from .voltage_bases import warn_of_wrong_bases

_MOST_PROBLEMS = 10
_STIFFER = 1e3  # than the source, is the link to a bus of its own
_DEFAULTS: dict[str, Row] = {
    "line": {"g_us_per_km": 0.0, "df": 1.0, "parallel": 1},
    "trafo": {"pfe_kw": 0.0, "i0_percent": 0.0, "df": 1.0, "parallel": 1},
    "shunt": {"max_step": 1},
    "sgen": {"current_source": True},
    "storage": {"min_e_mwh": 0.0},
    "ext_grid": {"slack_weight": 1.0},
    "switch": {"z_ohm": 0.0},
}


def _with_own_source_buses(circuit: Circuit, with_neutral: set[str]) -> Circuit:
    """Give its own bus to each earthed source at a bus with a neutral.

    An ext_grid's star point is its bus's neutral.
    """
    buses = dict(circuit.buses)
    elements = []
    for element in circuit.elements:
        first = element.terminals[0]
        is_earthed = element.kind == "vsource" and letters_of(element.terminals[1]) == "eee"
        if is_earthed and first.bus in with_neutral:
            behind = first._replace(bus=f"{first.bus}_{element.name}")
            buses[behind.bus] = buses[first.bus]
            siemens = _STIFFER * np.abs(element.admittance).max()
            link = np.kron([[1, -1], [-1, 1]], -1j * siemens * np.eye(len(first.nodes)))
            elements.append(
                element._replace(kind="reactor", terminals=[behind, first], admittance=link)
            )
            element = element._replace(terminals=[behind, element.terminals[1]])
        elements.append(element)
    return circuit._replace(buses=buses, elements=elements)


class _TableBuilder:
    """Gathers the rows of each table."""

    def __init__(self, circuit: Circuit, with_neutral: set[str]) -> None:
        self._circuit = circuit
        self._with_neutral = with_neutral
        self.of: dict[str, list[Row]] = defaultdict(list)

    def _table_and_row(self, element: Element) -> tuple[str, Row]:
        circuit = self._circuit
        if element.kind == "vsource":
            return "ext_grid", source_row(element, circuit)
        if element.kind not in PASSIVE:
            return TABLE_OF_CLASS[element.kind], injecting_row(element, self._with_neutral)
        buses = live_buses(element)
        if len(buses) == 1:
            return "shunt", shunt_row(element, circuit)
        if len(buses) != 2:
            raise InputError(f"{element.label} has {len(buses)} buses, and one or two are modelled")
        if element.kind in ("transformer", "autotrans"):
            return "trafo", trafo_row(element, circuit)
        return "line", line_row(element, circuit)

    def _add_switches(self, element: Element, table: str, opened: list[Terminal]) -> None:
        """Add a switch at each open end,
        or a closed one at the start of a line that is a switch.
        """
        is_switch = element.properties.get("switch") in ("yes", "true")
        for bus in dict.fromkeys(end.bus for end in opened or element.terminals[:is_switch]):
            switch = {"bus": bus, "element": len(self.of[table]), "et": table[0]}
            self.of["switch"].append(switch | {"name": element.name, "closed": not opened})

    def add(self, element: Element) -> None:
        """Add an element's row, and its switches."""
        if element.kind in PASSIVE and not live_buses(element):
            return  # from earth to earth
        table, row = self._table_and_row(element)
        opened = [end for end in element.terminals if is_wholly_open(element, end)]
        if any(end.is_open.any() for end in element.terminals) and not opened:
            if table != "line":
                raise InputError(f"{element.label}: only a line can have single conductors open")
            warn(f"{element.label}: its open conductors are left out of its phases")
        is_branch = table in ("line", "trafo")
        if is_branch:
            self._add_switches(element, table, opened)
        is_on = element.is_enabled and (is_branch or not opened)
        self.of[table].append(row | {"name": element.name, "in_service": is_on})


def _bus_rows(circuit: Circuit) -> list[Row]:
    if lacking := [name for name, bus in circuit.buses.items() if not bus.kilovolts > 0]:
        raise InputError(f"these buses have no voltage base: {listing(lacking)}")
    return [
        {
            "name": name,
            "vn_kv": float(f"{bus.kilovolts:.12g}"),
            "type": "b",
            "in_service": True,
            "geo": bus.place and json.dumps({"coordinates": list(bus.place), "type": "Point"}),
        }
        for name, bus in circuit.buses.items()
    ]


def _fill(net: Net, name: str, rows: list[Row], bus_index: dict[str, int]) -> None:
    """Fill a table with all of pandapower's columns and types.

    Its own creators would take seconds.
    """
    given = pd.DataFrame([_DEFAULTS.get(name, {}) | row for row in rows])
    for label in given.columns.intersection(["bus", "from_bus", "to_bus", "hv_bus", "lv_bus"]):
        given[label] = given[label].map(bus_index)
    for label, dtype in net[name].dtypes.items():
        blank = False if dtype.kind == "b" else 0.0 if label.startswith("const_") else None
        cells = given.get(label, pd.Series(blank, given.index, object))
        given[label] = cells.astype(float if dtype.kind in "iu" and cells.hasnans else dtype)
    for label in given.columns[given.dtypes == "O"]:
        given[label] = given[label].where(given[label].notna(), None)
    net[name] = given[net[name].columns.union(given.columns, sort=False)]


def net_of(circuit: Circuit) -> Net:
    """Return the circuit's elements as rows of pandapower's tables."""
    warn_of_wrong_bases(circuit)
    with_neutral = buses_with_a_neutral(circuit)
    circuit = _with_own_source_buses(with_star_points(circuit), with_neutral)
    rows = _TableBuilder(circuit, with_neutral)
    rows.of["bus"] = _bus_rows(circuit)
    problems: list[str] = []
    for element in circuit.elements:
        try:
            rows.add(element)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems[:_MOST_PROBLEMS])
    net = empty_net(circuit.name, circuit.hertz)
    bus_index = {name: index for index, name in enumerate(circuit.buses)}
    for name, of_table in rows.of.items():
        if of_table:
            _fill(net, name, of_table, bus_index)
    return net


def read_opendss(master: Path, encoding: str | None) -> Net:
    """Return the net of a script. An `InputError` names the file."""
    require_encoding(encoding)
    if not master.is_file():
        raise InputError(f"{master}: there is no such file")
    with private_engine() as engine:
        try:
            run_script(engine, master.resolve(), encoding)
            return net_of(read_circuit(engine))
        except InputError as error:
            is_placed = str(error).startswith((f"{master.name}, line", f"{master.name} is"))
            prefix = "" if is_placed else f"{master.name}: "
            raise InputError(*(prefix + problem for problem in error.problems)) from error
        except engine.DSSException as error:
            raise InputError(f"{master.name}: {cause_of(error)}") from error
