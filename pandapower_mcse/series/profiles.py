"""Profiles: columns of the net's tables that change from step to step."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, hint, listing
from ..grid.equipment import TapChanger
from ..grid.network import SIDES, Network
from ..linalg.arrays import Complexes, Floats, Ints
from ..nets.elements import CATEGORIES, INJECTING
from ..nets.power_flow_case import Net, column
from ..prior.ratings import IDLE_CATEGORY
from ..readings.cells import numbers, text
from ..readings.timeline import read_times, same_kind

_POWERS = [(name, part) for name in ("load", "sgen", "storage") for part in ("p_mw", "q_mvar")]
_POWERS += [("gen", "p_mw")]
_SETTINGS = [
    ("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step"), ("switch", "closed"),
    ("ext_grid", "vm_pu"), ("gen", "vm_pu"),
    *((name, "in_service") for name in ("bus", "shunt", *SIDES, *INJECTING)),
]  # fmt: skip
_TRUTH = {"true": 1.0, "false": 0.0}


class Profile(NamedTuple):
    table: str
    name: str
    positions: Ints  # rows of the table
    values: Floats  # (steps, positions)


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
    """A row holds until the next. Before the first, the net's own value does."""
    where = f"profiles[{key!r}]"
    if key not in _POWERS + _SETTINGS:
        raise InputError(f"{where} is unknown; {hint(key, _POWERS + _SETTINGS)}")
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{where} must be a DataFrame with a row for each time")
    table, name = key
    positions = net[table].index.get_indexer(numbers(frame.columns.to_numpy())[0])
    if (absent := (positions < 0) | pd.Index(positions).duplicated()).any():
        columns = listing(frame.columns[absent])
        raise InputError(f"{where} has columns that repeat or are not in net.{table}: {columns}")
    step, own_times = read_times(frame.index, f"the index of {where}")
    if (step < 0).any() or len(own_times) < len(step):
        raise InputError(f"the index of {where} has blank or repeated times")
    if not same_kind(own_times, times):
        raise InputError(
            f"the index of {where} is {own_times.dtype}, but the times are {times.dtype}"
        )
    latest = own_times.searchsorted(times, side="right")
    stale = (
        key in _POWERS
        and len(own_times) > 1
        and times[0] - own_times[-1] > own_times[-1] - own_times[-2]
    )
    if not latest.any() or stale:
        raise InputError(
            f"{where} runs from {own_times[0]} to {own_times[-1]}, outside the readings"
        )
    rows = np.vstack(
        (column(net[table], name, 0.0)[positions], _cells(frame, where)[np.argsort(step)])
    )
    return Profile(table, name, positions, pd.DataFrame(rows).ffill().to_numpy()[latest])


class NetworkStates:
    """The net at each step. It holds a copy of what it needs."""

    def __init__(
        self,
        net: Net,
        network: Network,
        read: Callable[[Net], Network],
        profiles: Any,
        times: pd.Index,
    ) -> None:
        if not isinstance(profiles, Mapping | None):
            raise InputError("profiles must be a dict such as {('load', 'p_mw'): frame}")
        self.network, self._read = network, read
        found = []
        problems: list[str] = []
        for key, frame in (profiles or {}).items():
            try:
                if not (isinstance(frame, pd.DataFrame) and frame.shape[1] == 0):
                    found.append(_read_profile(net, key, frame, times))
            except InputError as error:
                problems += error.problems
        if problems:
            raise InputError(*problems)
        self._powers = [one for one in found if one[:2] in _POWERS]
        self._settings = [one for one in found if one[:2] in _SETTINGS]
        self._scaling = {one.table: column(net[one.table], "scaling", 1.0) for one in self._powers}
        self._peak = np.full(len(self.network.elements.bus), -1.0)
        for one in self._powers:
            peak = np.abs(self._injected(one, slice(None))).max(axis=0)
            np.maximum.at(self._peak, self._elements(one), peak)
        self.network, self._net, self._given = self._sized(self.network), None, self._settings
        if self._settings or any(len(net[name]) for name in ("trafo", "trafo3w")):
            self._net = copy.copy(net)
            for name, table in net.items():
                if name == "user_pf_options":
                    self._net[name] = copy.deepcopy(table)
                elif name == "characteristic":
                    self._net[name] = table.assign(object=copy.deepcopy(list(table["object"])))
                elif name in ("profiles", "_ppc", "controller", "output_writer", "measurement"):
                    self._net[name] = None
                elif isinstance(table, pd.DataFrame):
                    self._net[name] = table.copy()

    def lacks_profile(self, tap: TapChanger) -> bool:
        return not any(
            one[:2] == (tap.table, "tap_pos") and tap.row in one.positions for one in self._given
        )

    def set_taps(self, taps: list[TapChanger], offsets: Ints) -> None:
        """`offsets` is (steps, taps), from the net's own positions."""
        self._settings = self._given + [
            Profile(tap.table, "tap_pos", np.array([tap.row]), tap.position + own[:, None])
            for tap, own in zip(taps, offsets.T)
            if own.any()
        ]

    def _elements(self, profile: Profile) -> Ints:
        return self.network.elements.first[profile.table] + profile.positions

    def _injected(self, profile: Profile, steps: Any) -> Floats:
        sign = 1 if INJECTING[profile.table][1] else -1
        return sign * profile.values[steps] * self._scaling[profile.table][profile.positions]

    def _sized(self, network: Network) -> Network:
        """Elements with a profile are of known size, and in classes of their own."""
        elements, has_profile = network.elements, self._peak >= 0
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
        part = copy.copy(self)
        part._powers = [one._replace(values=one.values[steps]) for one in self._powers]
        part._settings = [one._replace(values=one.values[steps]) for one in self._settings]
        part._given, part._net = [], self._net if self._settings else None
        return part

    def expected(self, step: int) -> Complexes | None:
        """Where only P has a profile, Q follows it at the rated power factor."""
        if not self._powers:
            return None
        rated = self.network.elements.expected
        expected = rated.copy()
        for one in sorted(self._powers, key=lambda one: one.name):
            own, power = self._elements(one), self._injected(one, step)
            if one.name == "p_mw":
                ratio = np.divide(
                    rated[own].imag, rated[own].real, where=rated[own].real != 0, out=0 * power
                )
                expected[own] = power * (1 + 1j * ratio)
            else:
                expected[own] = expected[own].real + 1j * power
        return expected

    def networks(self, count: int) -> list[Network | InputError]:
        """For each step; the same object where the settings are the same."""
        if not self._settings:
            return [self.network] * count
        states = np.hstack([one.values for one in self._settings])
        first, state = np.unique(states, axis=0, return_index=True, return_inverse=True)[1:]
        distinct = [self._network_at(step) for step in first]
        return [distinct[one] for one in state.ravel()]

    def _network_at(self, step: int) -> Network | InputError:
        net: Net = copy.copy(self._net)
        for table, name, positions, values in self._settings:
            is_flag = name in ("closed", "in_service")
            cells = column(net[table], name, *((True, bool) if is_flag else ()))
            cells[positions] = values[step]
            net[table] = net[table].assign(**{name: cells})
        try:
            return self._sized(self._read(net))
        except InputError as error:
            return error
