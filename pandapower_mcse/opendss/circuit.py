"""Solves the engine's circuit, and copies its buses and elements into plain records."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError, listing, warn
from ..linalg.arrays import Bools, Complexes
from .engine import Engine
from .multipliers import multiplier

PASSIVE = ("line", "reactor", "capacitor", "fault", "transformer", "autotrans")
INJECTING_CLASSES = ("load", "indmach012", "generator", "pvsystem", "storage")
_NOT_MODELLED = ("isource", "vccs", "upfc", "vsconverter", "gicline", "gicsource", "gictransformer")
_MOST_NODES = 1_000_000
# The properties that are kept of each class, beside its matrix.
_PROPERTIES = {
    "line": ("length", "units", "linecode", "geometry", "switch", "normamps"),
    "reactor": ("normamps",),
    "capacitor": ("normamps",),
    "transformer": ("xhl", "xht", "xlt"),
    "autotrans": ("kva", "xhx"),
    "vsource": ("basekv", "pu", "angle", "frequency", "sequence"),
    "load": ("conn",),
    "indmach012": ("conn", "kw", "pf"),
    "generator": ("conn", "kw", "kvar", "kva", "model"),
    "pvsystem": ("conn", "pmpp", "kva"),
    "storage": ("conn", "kwrated", "kva", "kwhrated", "%stored"),
}


class Bus(NamedTuple):
    """A bus of the circuit."""

    kilovolts: float  # its base, line to line
    volts: dict[int, complex]  # by node, as the file solves; empty if it does not
    place: tuple[float, float] | None


class Terminal(NamedTuple):
    """The bus and nodes at which an element's conductors end."""

    bus: str
    nodes: list[int]  # 0 is earth
    is_open: Bools  # by conductor


class DssWinding(NamedTuple):
    """A winding of an OpenDSS transformer."""

    kilovolts: float
    kva: float
    r_percent: float
    tap: float
    min_tap: float
    max_tap: float
    taps: int  # steps between those
    is_delta: bool
    is_regulated: bool


class Element(NamedTuple):
    """An OpenDSS element that carries current."""

    kind: str  # its class
    name: str
    is_enabled: bool
    phases: int
    terminals: list[Terminal]
    admittance: Complexes  # its primitive matrix in siemens, with all conductors closed
    properties: dict[str, str]
    windings: list[DssWinding]

    @property
    def label(self) -> str:
        """The element's name as a script would write it."""
        return f"{self.kind}.{self.name}"

    def number(self, name: str) -> float:
        """Return one of the element's properties as a number."""
        return float(self.properties[name])


class Circuit(NamedTuple):
    """The contents of an OpenDSS circuit that a net is made from."""

    name: str
    hertz: float
    buses: dict[str, Bus]
    elements: list[Element]
    units_of_code: dict[str, int]  # OpenDSS's number for each line code's unit of length


class _State(NamedTuple):
    """The settings of an element that are changed while its matrix is read."""

    is_enabled: bool
    is_open: list[Bools]  # by terminal
    is_off: bool  # a capacitor with all steps out


def _solve(engine: Engine) -> None:
    engine.Text.Command("set maxiterations=200 maxcontroliter=200")
    if engine.Solution.Mode() != 0:
        engine.Text.Command("set mode=snapshot")
    try:
        engine.Solution.Solve()
    except engine.DSSException as error:
        if "max control iter" not in str(error).lower():
            raise
        warn("the circuit's controls do not settle. Taps and capacitors are where they stopped")
    if not engine.Solution.Converged():
        warn("OpenDSS's power flow does not converge. Taps and capacitors are where it stopped")


def _buses(engine: Engine) -> dict[str, Bus]:
    is_solved = engine.Solution.Converged() and np.isfinite(engine.Circuit.AllBusVolts()).all()
    buses = {}
    bus = engine.Bus
    for position, name in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(position)
        volts = np.array(bus.Voltages(), float).view(complex).tolist() if is_solved else []
        place = (bus.X(), bus.Y()) if bus.Coorddefined() else None
        buses[name] = Bus(math.sqrt(3) * bus.kVBase(), dict(zip(bus.Nodes(), volts)), place)
    return buses


def _labels(engine: Engine, classes: tuple[str, ...]) -> list[str]:
    labels = (label.lower() for label in engine.Circuit.AllElementNames())
    return [label for label in labels if label.partition(".")[0] in classes]


def _closed(engine: Engine, label: str) -> _State:
    """Enable and close an element, and return its earlier state."""
    engine.Circuit.SetActiveElement(label)
    element = engine.CktElement
    conductors = range(1, element.NumConductors() + 1)
    is_open = [
        np.array([element.IsOpen(terminal, conductor) for conductor in conductors])
        for terminal in range(1, element.NumTerminals() + 1)
    ]
    is_enabled = bool(element.Enabled())
    if not is_enabled:
        element.Enabled(True)
    for terminal, conductor in np.argwhere(is_open).tolist():
        element.Close(terminal + 1, conductor + 1)
    is_off = False
    if label.startswith("capacitor."):
        engine.Capacitors.Name(label.partition(".")[2])
        if is_off := not any(engine.Capacitors.States()):
            engine.Capacitors.States([1] * engine.Capacitors.NumSteps())
    return _State(is_enabled, is_open, is_off)


def _windings(engine: Engine, name: str, regulated: set[tuple[str, int]]) -> Iterator[DssWinding]:
    unit = engine.Transformers
    unit.Name(name)
    for number in range(1, unit.NumWindings() + 1):
        unit.Wdg(number)
        yield DssWinding(
            kilovolts=unit.kV(),
            kva=unit.kVA(),
            r_percent=unit.R(),
            tap=unit.Tap(),
            min_tap=unit.MinTap(),
            max_tap=unit.MaxTap(),
            taps=unit.NumTaps(),
            is_delta=bool(unit.IsDelta()),
            is_regulated=(name, number) in regulated,
        )


def _properties(engine: Engine, kind: str, name: str) -> dict[str, str]:
    properties = {key: engine.Properties.Value(key).lower() for key in _PROPERTIES.get(kind, ())}
    if kind == "load":  # these follow kVA, kWh and allocation factors too
        engine.Loads.Name(name)
        properties |= {"kw": repr(engine.Loads.kW()), "kvar": repr(engine.Loads.kvar())}
    if kind in ("load", "generator"):
        properties["scaling"] = repr(multiplier(engine, kind))
    return properties


def _terminals(engine: Engine, kind: str, state: _State) -> list[Terminal]:
    """Return the terminals of the engine's active element."""
    element = engine.CktElement
    buses = [bus.partition(".")[0].lower() for bus in element.BusNames()]
    nodes = np.reshape(element.NodeOrder(), (len(buses), -1))
    terminals = list(map(Terminal, buses, nodes.tolist(), state.is_open))
    if kind == "autotrans":  # its series winding ends at the common winding's bus
        series = terminals[0]
        half = len(series.nodes) // 2
        terminals[:1] = (
            Terminal(buses[0], series.nodes[:half], series.is_open[:half]),
            Terminal(buses[1], series.nodes[half:], series.is_open[half:]),
        )
    return terminals


def _element(engine: Engine, label: str, state: _State, regulated: set[tuple[str, int]]) -> Element:
    kind, _, name = label.partition(".")
    engine.Circuit.SetActiveElement(label)
    element = engine.CktElement
    terminals = _terminals(engine, kind, state)
    size = sum(len(terminal.nodes) for terminal in terminals)
    admittance = np.zeros((0, 0), complex)
    if kind not in INJECTING_CLASSES:
        admittance = np.array(element.YPrim(), float).view(complex).reshape(size, size).T
        if not np.isfinite(admittance).all():
            raise InputError(f"{label} has no finite admittance. Is one of its values 0?")
    return Element(
        kind=kind,
        name=name,
        is_enabled=state.is_enabled,
        phases=element.NumPhases(),
        terminals=terminals,
        admittance=admittance,
        properties=_properties(engine, kind, name) | {"step": "0" if state.is_off else "1"},
        windings=list(_windings(engine, name, regulated)) if kind == "transformer" else [],
    )


def between_lines(kilovolts: float, phases: int, nodes: list[int]) -> float:
    """Return the voltage between lines that a winding of this rating on these nodes stands for."""
    is_to_neutral = phases == 1 and not set(nodes) <= {1, 2, 3}
    return kilovolts * (math.sqrt(3) if is_to_neutral else 1)


def _set_voltage_bases(engine: Engine) -> None:
    """Set voltage bases for a script that has none,
    from the ratings of sources and transformers.
    """
    levels = {source.BasekV() for source in engine.Vsources}
    for unit in engine.Transformers:
        terminals = np.reshape(engine.CktElement.NodeOrder(), (unit.NumWindings(), -1))
        phases = engine.CktElement.NumPhases()
        for number, nodes in enumerate(terminals.tolist(), 1):
            unit.Wdg(number)
            levels.add(round(between_lines(unit.kV(), phases, nodes), 2))
    engine.Text.Command(f"set voltagebases={sorted(levels)}")


def _with_bases(engine: Engine, solved: dict[str, Bus], has_bases: bool) -> dict[str, Bus]:
    """Give buses that were dead or unnamed the base that they have with everything closed."""
    if not has_bases:
        _set_voltage_bases(engine)
    engine.Text.Command("calcvoltagebases")
    buses = _buses(engine)
    for name, bus in solved.items():
        is_live = max(map(abs, bus.volts.values()), default=np.inf) > 100 * bus.kilovolts > 0
        kilovolts = bus.kilovolts if is_live else buses[name].kilovolts
        buses[name] = bus._replace(kilovolts=kilovolts)
    return buses


def _warn_of_unmodelled(engine: Engine) -> None:
    enabled = []
    for label in _labels(engine, _NOT_MODELLED):
        engine.Circuit.SetActiveElement(label)
        if engine.CktElement.Enabled():
            enabled.append(label)
    if enabled:
        warn(f"left out, since such elements are not modelled: {listing(enabled)}")


def read_circuit(engine: Engine) -> Circuit:
    """Return the engine's circuit, with taps and capacitors where its power flow puts them."""
    if not engine.Basic.NumCircuits():
        raise InputError("it has no 'New Circuit'")
    engine.Text.Command("makebuslist")
    if engine.Circuit.NumNodes() > _MOST_NODES:
        raise InputError(f"it is over the limit of {_MOST_NODES} nodes")
    _warn_of_unmodelled(engine)
    _solve(engine)
    solved = _buses(engine)
    regulated = {(rule.Transformer().lower(), rule.TapWinding()) for rule in engine.RegControls}
    engine.Text.Command("set controlmode=off")
    labels = _labels(engine, ("vsource", *PASSIVE, *INJECTING_CLASSES))
    states = {label: _closed(engine, label) for label in labels}
    buses = _with_bases(engine, solved, any(bus.kilovolts for bus in solved.values()))
    engine.Solution.BuildYMatrix(1, 1)  # all of it, and each element's part
    return Circuit(
        name=engine.Circuit.Name(),
        hertz=engine.Solution.Frequency(),
        buses=buses,
        elements=[_element(engine, label, state, regulated) for label, state in states.items()],
        units_of_code={code.Name().lower(): code.Units() for code in engine.LineCodes},
    )
