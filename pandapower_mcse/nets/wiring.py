"""Which conductors of a net are energised, and the admittances among them."""

import copy
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing, warn
from ..grid.conductors import Conductors, N, Unloaded, from_sequences, without_load
from ..grid.no_load import components
from ..linalg.arrays import Bools, Complexes, Ints, marked
from .columns import column, in_service
from .conductor_cells import ABSENT, refuse_rows
from .elements import bus_positions
from .energised import Energised
from .impossible_data import with_harmless_rows
from .least_impedance import least_ohms
from .net import Net
from .pandapower_internals import CaseOptions
from .power_flow_case import Case, read_sequences
from .primitives import (
    has_impedance_matrix,
    is_described,
    line_admittances,
    line_conductors,
    shunt_primitives,
    trafo_primitives,
)
from .three_phases import require_zero_sequence

_TRACE = 1e-10  # MW at 1 p.u. from each conductor to earth, so that none floats entirely
_SOLID = 1e-6  # ohms, the least earthing
_LEAST_VOLTAGE = 0.2  # p.u. without load


class Wiring(NamedTuple):
    """The conductors of a net's elements, in the numbering of a `Case`."""

    case: Case  # in which a branch without a live conductor is open
    is_described: Bools  # by branch
    is_winding: Bools  # a described transformer
    letters: Ints  # (branches, 2, 4): at each end, with `ABSENT` for a dead conductor
    is_live: Bools  # (nodes, 3)


def _span(case: Case, name: str) -> Ints:
    """Return the branches of a table's rows."""
    return np.arange(*case.spans.get(name, (0, 0)))


def _live_phases(case: Case, letters: Ints, is_winding: Bools, slack_nodes: Ints) -> Bools:
    """Mark the live phases (nodes, 3).

    A line feeds conductor by conductor, and a transformer all its own.
    """
    phase = np.where(letters < N, 3 * case.ends[..., None] + letters, -1)
    is_on = case.closed & case.usable[case.ends].all(axis=1)
    along = phase[is_on & ~is_winding].swapaxes(1, 2).reshape(-1, 2)
    of_windings = phase[is_on & is_winding].reshape(-1, 8)
    around = np.column_stack((of_windings.max(axis=1).repeat(8), of_windings.ravel()))
    links = np.vstack((along, around))
    island = components(links[(links >= 0).all(axis=1)], 3 * len(case.usable))
    fed = marked(len(island), island[3 * slack_nodes[:, None] + np.arange(3)].ravel())
    return fed[island].reshape(-1, 3)


def _refuse_partly_fed(net: Net, case: Case, is_partly_fed: Bools) -> None:
    cause = "it has three phases, but not all of them are fed. Name its phases in the column phases"
    for name in case.spans.keys() - {"switch", "trafo3w"}:
        refuse_rows(name, net[name], is_partly_fed[_span(case, name)], cause)
    switches = net["switch"].iloc[case.impedance_switches]
    cause = "a switch with z_ohm has three phases, but not all of them are fed"
    refuse_rows("switch", switches, is_partly_fed[_span(case, "switch")], cause)


def _warn_of_bare_neutrals(net: Net, case: Case, letters: Ints, has_voltage: Bools) -> None:
    leads_away = (letters == N).any(axis=2).all(axis=1) & (has_voltage.sum(axis=1) == 1)
    is_bare = (case.closed & leads_away & ~(letters < N).any(axis=(1, 2)))[_span(case, "line")]
    if is_bare.any():
        warn(
            f"net.line, rows {listing(net['line'].index[is_bare])}: left out, since a bus that "
            "has only a neutral is not modelled. Put its earthing at the neutral of a live bus"
        )


def read_wiring(net: Net, case: Case, slack_nodes: Ints) -> Wiring:
    """Follow each phase from the slacks."""
    described = np.zeros(len(case.ends), bool)
    letters = np.tile([0, 1, 2, ABSENT], (len(case.ends), 2, 1))
    for name in "line", "trafo":
        described[_span(case, name)] = is_described(net, name)
    letters[_span(case, "line")] = line_conductors(net["line"])
    is_winding = described & marked(len(described), _span(case, "trafo"))
    trafos = net["trafo"][is_winding[_span(case, "trafo")]]
    letters[is_winding] = trafo_primitives(trafos).letters

    is_live = _live_phases(case, letters, is_winding, slack_nodes)
    has_voltage = is_live[case.ends].max(axis=2)
    is_dead = (letters < N) & ~is_live[case.ends[..., None], np.minimum(letters, N - 1)]
    closed = case.closed & has_voltage.all(axis=1)
    _refuse_partly_fed(net, case, closed & ~described & is_dead.any(axis=(1, 2)))
    _warn_of_bare_neutrals(net, case, letters, has_voltage)
    letters = np.where(is_dead.any(axis=1, keepdims=True), ABSENT, letters)
    closed &= np.where(is_winding, ~is_dead.any(axis=(1, 2)), (letters != ABSENT).any(axis=(1, 2)))
    return Wiring(case._replace(closed=closed), described, is_winding, letters, is_live)


def symmetrical_conductors(net: Net, energised: Energised, options: CaseOptions) -> Conductors:
    """Build the conductors from the net's sequence data."""
    require_zero_sequence(net, sources=True)
    two_ports, shunt = read_sequences(net, options)
    ends = energised.node[energised.case.ends[energised.branches]]
    return from_sequences(ends, two_ports[energised.branches], shunt[energised.nodes])


def _of_the_rest(
    net: Net, wiring: Wiring, energised: Energised, options: CaseOptions
) -> Conductors:
    """Build the conductors of the elements that have sequence data alone."""
    rest = copy.copy(net)
    rest["shunt"] = net["shunt"][~is_described(net, "shunt")]
    rest["line"] = with_harmless_rows(net, "line", has_impedance_matrix(net["line"]))
    rest["trafo"] = with_harmless_rows(net, "trafo", is_described(net, "trafo"))
    require_zero_sequence(rest, sources=False)
    two_ports = np.zeros((len(wiring.letters), 2, 2, 3), complex)
    shunt = np.zeros((len(wiring.is_live), 3), complex)
    is_needed = (energised.branches & ~wiring.is_described).any()
    if is_needed or any(len(rest[name]) for name in ("shunt", "ward", "xward")):
        two_ports, shunt = read_sequences(rest, options)
        two_ports[wiring.is_described] = 0
    ends = energised.node[wiring.case.ends[energised.branches]]
    return from_sequences(ends, two_ports[energised.branches], shunt[energised.nodes])


def _described_branches(net: Net, wiring: Wiring, is_wanted: Bools) -> Complexes:
    """Return the admittances (branches, 2, 4, 2, 4) in MW at 1 p.u.; 0 for unwanted branches."""
    case = wiring.case
    siemens = np.zeros((len(case.ends), 2, 4, 2, 4), complex)
    branch = _span(case, "line")
    lines = net["line"][is_wanted[branch]]
    warming = np.ones(len(lines))
    if case.line_ohm_per_km is not None:
        warming = case.line_ohm_per_km[is_wanted[branch]] / column(lines, "r_ohm_per_km")
    branch = branch[is_wanted[branch]]
    kilovolts = case.kilovolts[case.ends]
    siemens[branch] = line_admittances(
        lines, wiring.letters[branch], net["f_hz"], warming, kilovolts[branch, 1]
    )
    branch = _span(case, "trafo")
    windings = trafo_primitives(net["trafo"][is_wanted[branch]]).admittance
    branch = branch[is_wanted[branch]]
    excess = np.abs(windings[:, 1, :, 1]).max(axis=(1, 2)) * least_ohms(kilovolts[branch, 1])
    siemens[branch] = windings / np.maximum(excess, 1)[:, None, None, None, None]
    return siemens * kilovolts[:, :, None, None, None] * kilovolts[:, None, None, :, None] / 3


def _add_shunts(net: Net, conductors: Conductors, bus_site: Ints) -> None:
    """Add the described shunts and the earthings, and the neutrals that shunts bring."""
    bus_kv = column(net["bus"], "vn_kv")
    bus = bus_positions(net, "shunt")
    is_on = is_described(net, "shunt") & in_service(net["shunt"]) & (bus_site[bus] >= 0)
    shunts = net["shunt"][is_on]
    site = bus_site[bus[is_on]]
    letters, siemens = shunt_primitives(shunts, bus_kv[bus[is_on]])
    has_letter = (letters[:, 0, :, None] == np.arange(4)).any(axis=1)
    conductors.at_site[site[has_letter[:, N]], N] = True
    is_there = conductors.at_site[site] | (np.arange(4) == N)
    are_there = is_there[:, :, None] & is_there[:, None]
    megawatts = siemens[:, 0, :, 0] * bus_kv[bus[is_on], None, None] ** 2 / 3
    # An earthed phase that is dead takes nothing. One between two phases would feed the other.
    is_coupled = (~are_there & ~np.eye(4, dtype=bool) & (megawatts != 0))[:, :N, :N]
    refuse_rows("shunt", shunts, is_coupled.any(axis=(1, 2)), "its bus lacks one of its phases")
    np.add.at(conductors.shunt, site, np.where(are_there, megawatts, 0))

    ohms = _earthing_ohms(net["bus"])
    is_earthed = ~np.isnan(ohms) & (bus_site >= 0)
    to_earth = bus_kv**2 / 3 / np.maximum(ohms, _SOLID)
    np.add.at(conductors.shunt[:, N, N], bus_site[is_earthed], to_earth[is_earthed])
    conductors.shunt[:, np.arange(4), np.arange(4)] += _TRACE * conductors.at_site


def _earthing_ohms(buses: pd.DataFrame) -> np.ndarray:
    cells = buses.get("earthing_ohm", pd.Series(np.nan, buses.index))
    ohms = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    is_wrong = cells.notna().to_numpy() & ~(ohms >= 0)
    refuse_rows("bus", buses, is_wrong, "earthing_ohm must be a number, and not below 0")
    return ohms


def wired_conductors(
    net: Net, wiring: Wiring, energised: Energised, bus_site: Ints, options: CaseOptions
) -> Conductors:
    """Build the conductors of all energised elements,
    from their matrices or their sequence data.
    """
    rest = _of_the_rest(net, wiring, energised, options)
    described = _described_branches(net, wiring, wiring.is_described & energised.branches)
    at_end = (wiring.letters[energised.branches][..., None] == np.arange(4)).any(axis=2)
    has_neutral = marked(len(rest.shunt), rest.ends[at_end[..., N]])
    conductors = rest._replace(
        branch=rest.branch + described[energised.branches],
        at_end=at_end,
        at_site=np.column_stack((wiring.is_live[energised.nodes], has_neutral)),
    )
    _add_shunts(net, conductors, bus_site)
    return conductors


def checked_no_load(
    net: Net, conductors: Conductors, bus_site: Ints, slacks: Ints, slack_voltage: Complexes
) -> Unloaded:
    """Solve the grid without load. Raise an `InputError` where a phase has almost no voltage."""
    unloaded = without_load(conductors, slacks, slack_voltage)
    if np.isnan(unloaded.voltage).any():
        raise InputError("the conductors of this net have no solution, even without load")
    is_faint = np.max(conductors.at_site & (np.abs(unloaded.voltage) < _LEAST_VOLTAGE), axis=1)
    cause = (
        "without load, a phase has next to no voltage there. It may be an earthed conductor, "
        "which needs the letter n or e; or a transformer lacks a phase, or vn_kv is wrong"
    )
    refuse_rows("bus", net["bus"], is_faint[bus_site] & (bus_site >= 0), cause)
    return unloaded
