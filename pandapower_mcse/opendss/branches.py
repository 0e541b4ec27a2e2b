"""The rows of net.line, net.trafo and net.shunt for OpenDSS's passive elements."""

import math
from typing import Any

import numpy as np

from ..errors import InputError
from ..grid.conductors import ROTATION
from ..linalg.arrays import Complexes, Floats
from ..nets.conductor_cells import as_cell
from .circuit import Bus, Circuit, DssWinding, Element, Terminal
from .nodes import is_wholly_open, letters_of, live_buses, ports_of
from .voltage_bases import ratings_of

Row = dict[str, Any]  # buses are given by name

_UNITS = ("mi", "kft", "km", "m", "ft", "in", "cm", "mm")  # in OpenDSS's order
_KM = dict(zip(_UNITS, (1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)))
_OF_LUMPED = 1e-3  # km, the length that a reactor or a switch is given


def _rounded(matrix: Floats, digits: int, noise: float = 0.0) -> Floats:
    """Round a matrix to `digits` of its largest entry, so that lines of one code get one text."""
    largest = np.abs(matrix).max()
    if largest <= noise:
        return np.zeros(matrix.shape)
    return matrix.round(digits - math.ceil(math.log10(largest)))


def _length_km(element: Element, circuit: Circuit) -> float:
    """Return an element's length in km. A length without a unit counts as km, except a switch's."""
    if element.kind != "line":
        return _OF_LUMPED
    of_code = circuit.units_of_code.get(element.properties["linecode"], 0)
    unit = _KM.get(element.properties["units"]) or (1.0, *_KM.values())[of_code]
    return element.number("length") * unit


def _phasors(bus: Bus, terminal: Terminal) -> Complexes:
    """Return a current of 1 in each phase, in step with its voltage.

    The neutral takes them back.
    """
    letters = np.array(list(letters_of(terminal)))
    usual = [bus.volts.get(node) or ROTATION[(node - 1) % 3] for node in terminal.nodes]
    current = np.where(np.isin(letters, list("abc")), np.exp(1j * np.angle(usual)), 0)
    return np.where(letters == "n", -current.sum(), current)


def line_row(element: Element, circuit: Circuit) -> Row:
    """Build the row of net.line for a line, or for a reactor or capacitor in series."""
    size = len(element.terminals[0].nodes)
    is_kept = np.ones(size, bool)
    for end in element.terminals:
        is_kept &= ~end.is_open | is_wholly_open(element, end)
    if not 0 < np.count_nonzero(is_kept) <= 4:
        raise InputError(f"{element.label} has {size} conductors, and one to four are modelled")
    series = -element.admittance[:size, size:]
    if np.linalg.matrix_rank(series) < size:
        raise InputError(f"{element.label} has no series impedance that could be modelled")
    km = _length_km(element, circuit)
    kept = np.ix_(is_kept, is_kept)
    ohms = np.linalg.inv(series)[kept] / km
    charging = (element.admittance[:size, :size] - series).imag[kept]
    charging = _rounded(charging, 6, noise=1e-13 * np.abs(series).max())
    nanofarads = _rounded(1e9 * charging / (np.pi * circuit.hertz * km), 6)
    start, end = (
        terminal._replace(nodes=np.array(terminal.nodes)[is_kept].tolist())
        for terminal in element.terminals
    )
    # The balanced line has the same losses and charging, where the phases share the power evenly.
    current = _phasors(circuit.buses[start.bus], start)
    phases = max(sum(letter in "abc" for letter in letters_of(start)), 1)
    balanced = 3 * (current.conj() @ ohms @ current) / phases**2 or ohms[0, 0]
    voltage = np.where(np.array(list(letters_of(start))) == "n", 0, current)
    noise = 1e-12 * np.abs(ohms).max()
    return {
        "from_bus": start.bus,
        "to_bus": end.bus,
        "std_type": element.properties.get("linecode")
        or element.properties.get("geometry")
        or None,
        "length_km": km,
        "r_ohm_per_km": max(balanced.real, 0),
        "x_ohm_per_km": balanced.imag,
        "c_nf_per_km": (voltage.conj() @ nanofarads @ voltage).real / 3,
        "max_i_ka": float(element.properties.get("normamps", 0)) / 1e3 or np.nan,
        "phases": letters_of(start),
        "to_phases": None if letters_of(end) == letters_of(start) else letters_of(end),
        "r_matrix_ohm_per_km": as_cell(_rounded(ohms.real, 10, noise)),
        "x_matrix_ohm_per_km": as_cell(_rounded(ohms.imag, 10, noise)),
        "c_matrix_nf_per_km": as_cell(nanofarads),
    }


def _rated_kv(element: Element, bus: str, circuit: Circuit) -> float:
    """Return a winding's rated voltage between lines, as pandapower has it."""
    at_bus = (rating.kilovolts for rating in ratings_of(element) if rating.bus == bus)
    return next(at_bus, circuit.buses[bus].kilovolts)


def _tapped(element: Element) -> tuple[str, DssWinding] | None:
    """Return the bus and winding whose tap counts: the regulated, the moved, or else the first.

    It has to be the only winding at its bus.
    """
    buses = [terminal.bus for terminal in element.terminals]
    alone = [
        (bus, winding)
        for bus, winding in zip(buses, element.windings)
        if buses.count(bus) == 1 and winding.taps > 0 and winding.max_tap > winding.min_tap
    ]
    wanted = [pair for pair in alone if pair[1].is_regulated or pair[1].tap != 1]
    if not wanted and element.phases == 1:  # a service transformer
        return None
    return max(wanted or alone, key=lambda pair: pair[1].is_regulated, default=None)


def _tap_cells(side: str, winding: DssWinding) -> Row:
    step = (winding.max_tap - winding.min_tap) / winding.taps
    return {
        "tap_side": side,
        "tap_neutral": 0.0,
        "tap_min": round((winding.min_tap - 1) / step, 9),
        "tap_max": round((winding.max_tap - 1) / step, 9),
        "tap_pos": round((winding.tap - 1) / step, 9),
        "tap_step_percent": 100 * step,
        "tap_changer_type": "Ratio",
        "oltc": winding.is_regulated,
    }


def _shift_degree(high: Bus, low: Bus, phases: int) -> float:
    if phases < 3 or not (high.volts.get(1) and low.volts.get(1)):
        return 0.0
    return 30.0 * (round(np.angle(high.volts[1] / low.volts[1], deg=True) / 30) % 12)


def trafo_row(element: Element, circuit: Circuit) -> Row:
    """Build the row for a transformer between two buses.

    Its matrix is the one at the neutral tap.
    """
    buses = sorted(live_buses(element), key=lambda bus: -round(circuit.buses[bus].kilovolts, 6))
    high, low = buses
    letters, admittance = ports_of(element, buses)
    row: Row = {"oltc": False}
    if tapped := _tapped(element):
        bus, winding = tapped
        row = _tap_cells("hv" if bus == high else "lv", winding)
        ratio = np.concatenate(
            [[winding.tap if at == bus else 1] * len(letters[at]) for at in buses]
        )
        admittance = admittance * np.outer(ratio, ratio)
    resistance = sum(winding.r_percent for winding in element.windings[:2])
    reactance = element.number("xhl" if element.windings else "xhx")
    return row | {
        "hv_bus": high,
        "lv_bus": low,
        "sn_mva": (element.windings[0].kva if element.windings else element.number("kva")) / 1e3,
        "vn_hv_kv": _rated_kv(element, high, circuit),
        "vn_lv_kv": _rated_kv(element, low, circuit),
        "vk_percent": math.hypot(resistance, reactance),
        "vkr_percent": resistance,
        "shift_degree": _shift_degree(circuit.buses[high], circuit.buses[low], element.phases),
        "hv_phases": letters[high],
        "lv_phases": letters[low],
        "g_matrix_s": as_cell(admittance.real),
        "b_matrix_s": as_cell(admittance.imag),
    }


def shunt_row(element: Element, circuit: Circuit) -> Row:
    """Build the row of net.shunt for any element that touches one bus."""
    (name,) = live_buses(element)
    bus = circuit.buses[name]
    letters, admittance = ports_of(element, [name])
    nominal = [ROTATION["abc".index(x)] if x != "n" else 0 for x in letters[name]]
    volts = np.array(nominal) * bus.kilovolts / math.sqrt(3)
    mva = np.conj(volts.conj() @ admittance @ volts)
    return {
        "bus": name,
        "p_mw": mva.real,
        "q_mvar": mva.imag,
        "vn_kv": bus.kilovolts,
        "step": int(element.properties["step"]),
        "phases": letters[name],
        "g_matrix_s": as_cell(admittance.real),
        "b_matrix_s": as_cell(admittance.imag),
    }
