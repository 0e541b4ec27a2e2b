"""Profiles: columns of the net's tables that change from step to step."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, hint, listing
from ..grid.equipment import TapChanger
from ..grid.network import SIDES, Network
from ..linalg.arrays import Complexes, Floats, Ints
from ..nets.columns import column
from ..nets.elements import CATEGORIES, INJECTING
from ..nets.net import Net
from ..nets.network import NetworkReader
from ..prior.ratings import IDLE_CATEGORY
from ..readings.cells import numbers, text
from ..readings.timeline import read_times, same_kind

_POWERS = [
    *((name, part) for name in ("load", "sgen", "storage") for part in ("p_mw", "q_mvar")),
    ("gen", "p_mw"),
]

_SETTINGS = [
    ("trafo", "tap_pos"),
    ("trafo3w", "tap_pos"),
    ("shunt", "step"),
    ("switch", "closed"),
    ("ext_grid", "vm_pu"),
    ("gen", "vm_pu"),
    *((name, "in_service") for name in ("bus", "shunt", *SIDES, *INJECTING)),
]
_TRUTH = {"true": 1.0, "false": 0.0}


Profiles = Mapping[tuple[str, str], pd.DataFrame]  # the option `profiles`


class Profile(NamedTuple):
    """The values of some rows of one column of the net, at each step of the series."""

    table: str
    name: str
    positions: Ints  # rows of the table
    values: Floats  # (steps, positions)

    @property
    def is_power(self) -> bool:
        """Whether it is a prior, rather than a setting of the grid."""
        return (self.table, self.name) in _POWERS


def _cells(frame: pd.DataFrame, where: str) -> Floats:
    if all(dtype.kind in "fiub" for dtype in frame.dtypes):
        values = frame.to_numpy(float, na_value=np.nan)
    else:
        cells = np.array(
            [_TRUTH.get(text(cell), cell) for cell in frame.to_numpy().ravel()], object
        )
        values, odd = numbers(cells)
        if odd.any():
            raise InputError(f"{where} has cells that are no numbers: {listing(cells[odd], 3)}")
    if np.isinf(values).any():
        raise InputError(f"{where} has infinite values")
    return values.reshape(frame.shape)


def _read_profile(net: Net, key: Any, frame: Any, times: pd.Index) -> Profile:
    """Read one profile.

    A row holds until the next, and the net's own value holds before the first.
    """
    where = f"profiles[{key!r}]"
    if key not in _POWERS + _SETTINGS:
        raise InputError(f"{where} is unknown; {hint(key, _POWERS + _SETTINGS)}")
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{where} must be a DataFrame with a row for each time")
    table, name = key
    positions = net[table].index.get_indexer(numbers(frame.columns.to_numpy())[0])
    absent = (positions < 0) | pd.Index(positions).duplicated()
    if absent.any():
        columns = listing(frame.columns[absent])
        raise InputError(f"{where} has columns that repeat or are not in net.{table}: {columns}")
    step, row_times = read_times(frame.index, f"the index of {where}")
    if (step < 0).any() or len(row_times) < len(step):
        raise InputError(f"the index of {where} has blank or repeated times")
    if not same_kind(row_times, times):
        raise InputError(
            f"the index of {where} is {row_times.dtype}, but the times are {times.dtype}"
        )
    latest = row_times.searchsorted(times, side="right")
    stale = (
        key in _POWERS
        and len(row_times) > 1
        and times[0] - row_times[-1] > row_times[-1] - row_times[-2]
    )
    if not latest.any() or stale:
        raise InputError(
            f"{where} runs from {row_times[0]} to {row_times[-1]}, outside the readings"
        )
    rows = np.vstack(
        (column(net[table], name, 0.0)[positions], _cells(frame, where)[np.argsort(step)])
    )
    return Profile(table, name, positions, pd.DataFrame(rows).ffill().to_numpy()[latest])


def read_profiles(net: Net, profiles: object, times: pd.Index) -> list[Profile]:
    """Return the option `profiles`, at these times."""
    if not isinstance(profiles, Mapping | None):
        raise InputError("profiles must be a dict such as {('load', 'p_mw'): frame}")
    sound = []
    problems: list[str] = []
    for key, frame in (profiles or {}).items():
        if isinstance(frame, pd.DataFrame) and frame.shape[1] == 0:
            continue
        try:
            sound.append(_read_profile(net, key, frame, times))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    return sound


def _copy_of_the_grid(net: Net) -> Net:
    """Copy the net, so that later edits do not count,
    and without the bulk that a worker does not need.
    """
    grid = copy.copy(net)
    for name, table in net.items():
        if name == "user_pf_options":
            grid[name] = copy.deepcopy(table)
        elif name == "characteristic":
            grid[name] = table.assign(object=copy.deepcopy(list(table["object"])))
        elif name in ("profiles", "_ppc", "controller", "output_writer", "measurement"):
            grid[name] = None
        elif isinstance(table, pd.DataFrame):
            grid[name] = table.copy()
    return grid


class NetworkStates:
    """The net at each step. It holds a copy of what it needs."""

    def __init__(
        self,
        net: Net,
        network: Network,
        read: NetworkReader,
        profiles: Profiles | None,
        times: pd.Index,
    ) -> None:
        self._read = read
        self._first_element = network.elements.first
        every = read_profiles(net, profiles, times)
        self._powers = [profile for profile in every if profile.is_power]
        self._given_settings = [profile for profile in every if not profile.is_power]
        self._settings = self._given_settings
        self._scaling = {
            profile.table: column(net[profile.table], "scaling", 1.0) for profile in self._powers
        }
        self._peak = np.full(len(network.elements.bus), -1.0)  # for those without a profile
        for profile in self._powers:
            peak = np.abs(self._injected(profile, slice(None))).max(axis=0)
            np.maximum.at(self._peak, self._elements(profile), peak)
        self.network = self._sized(network)
        may_change = self._settings or len(net["trafo"]) or len(net["trafo3w"])
        self._net = _copy_of_the_grid(net) if may_change else None

    @property
    def has_powers(self) -> bool:
        """Whether any profile is a prior."""
        return bool(self._powers)

    def lacks_profile(self, tap: TapChanger) -> bool:
        """Tell whether the user has left this tap's positions open."""
        return not any(
            profile.table == tap.table
            and profile.name == "tap_pos"
            and tap.row in profile.positions
            for profile in self._given_settings
        )

    def set_taps(self, taps: list[TapChanger], offsets: Ints) -> None:
        """Move these taps by (steps, taps) offsets from the net's own positions."""
        self._settings = self._given_settings + [
            Profile(tap.table, "tap_pos", np.array([tap.row]), tap.position + by_step[:, None])
            for tap, by_step in zip(taps, offsets.T)
            if by_step.any()
        ]

    def _elements(self, profile: Profile) -> Ints:
        return self._first_element[profile.table] + profile.positions

    def _injected(self, profile: Profile, steps: slice | int) -> Floats:
        sign = INJECTING[profile.table].sign
        return sign * profile.values[steps] * self._scaling[profile.table][profile.positions]

    def _sized(self, network: Network) -> Network:
        """Return the network in which elements with a profile have a known size and
        their own classes.
        """
        elements = network.elements
        has_profile = self._peak >= 0
        nominal = np.where(
            has_profile, np.maximum(self._peak, elements.nominal) + 1e-6, elements.nominal
        )
        category = np.where(
            has_profile, elements.category % IDLE_CATEGORY + CATEGORIES, elements.category
        )
        expected = np.where(has_profile & (elements.expected == 0), nominal, elements.expected)
        sized = replace(elements, nominal=nominal, category=category, expected=expected)
        return replace(network, elements=sized)

    def during(self, steps: slice) -> "NetworkStates":
        """Return the states of these steps only, to be sent to a worker."""
        part = copy.copy(self)
        part._powers = [profile._replace(values=profile.values[steps]) for profile in self._powers]
        part._settings = [
            profile._replace(values=profile.values[steps]) for profile in self._settings
        ]
        part._given_settings = []
        part._net = self._net if self._settings else None
        return part

    def expected(self, step: int) -> Complexes | None:
        """Return each element's injection by its profile, or else its rating;
        None without profiles.

        Where only P has a profile, Q follows it at the rated power factor.
        """
        if not self._powers:
            return None
        expected = self.network.elements.expected.copy()
        for profile in sorted(self._powers, key=lambda profile: profile.name):  # P before Q
            elements = self._elements(profile)
            power = self._injected(profile, step)
            if profile.name == "p_mw":
                rated = self.network.elements.expected[elements]
                tangent = np.divide(rated.imag, rated.real, where=rated.real != 0, out=0 * power)
                expected[elements] = power * (1 + 1j * tangent)
            else:
                expected[elements] = expected[elements].real + 1j * power
        return expected

    def networks(self, count: int) -> list[Network | InputError]:
        """The network of each step, or why it has none. Equal settings give the same object."""
        if not self._settings:
            return [self.network] * count
        settings = np.hstack([profile.values for profile in self._settings])
        _, first, state = np.unique(settings, axis=0, return_index=True, return_inverse=True)
        by_state = [self._network_at(step) for step in first]
        return [by_state[number] for number in state.ravel()]

    def _network_at(self, step: int) -> Network | InputError:
        net: Net = copy.copy(self._net)
        for table, name, positions, values in self._settings:
            is_flag = name in ("closed", "in_service")
            cells = (
                column(net[table], name, default=True, dtype=bool)
                if is_flag
                else column(net[table], name)
            )
            cells[positions] = values[step]
            net[table] = net[table].assign(**{name: cells})
        try:
            network = self._sized(self._read(net))
        except InputError as error:
            return error
        # All steps have the same columns, whatever is switched off.
        return replace(network, further_voltages=self.network.further_voltages)
