"""The option `unknown_taps`: finds the positions, and widens the error bars by what is left."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..analysis.snapshot import Snapshot
from ..analysis.taps import parallel_groups, tap_alternatives, tap_evidence, tracked
from ..api.options import network_for
from ..diagnosis.equipment import changed, read_taps, unknown_among
from ..estimation.gaussian import GaussianModel
from ..estimation.optima import best_fit
from ..estimation.options import Options
from ..grid.equipment import Change, TapChanger
from ..grid.network import Network
from ..linalg.arrays import Bools, Ints
from ..nets.power_flow_case import Net
from .measurements import Measurements
from .reader import Reader

_MOST_PASSES = 4


class Taps(NamedTuple):
    """The tap changers whose positions are estimated."""

    changers: list[TapChanger]
    group: Ints
    unknown: Bools  # by changer: said to be unknown, rather than only watched

    @classmethod
    def of(
        cls,
        net: Net,
        network: Network,
        read: Callable[[Net], Network],
        option: Any,
        watch: Callable[[TapChanger], bool] | None = None,
    ) -> "Taps":
        """In a series, all that `watch` admits; else only the unknown ones."""
        wanted = option is not False and (watch or option is not None)
        taps = read_taps(net, network, read) if wanted else []
        unknown = unknown_among(taps, option)
        kept = [i for i, tap in enumerate(taps) if (watch(tap) if watch else unknown[i])]
        taps = [taps[i] for i in kept]
        return cls(taps, parallel_groups(taps, network), unknown[kept])

    @property
    def groups(self) -> int:
        return int(self.group.max(initial=-1)) + 1

    def changes(self, offsets: Ints) -> list[Change]:
        return [tap.moved(steps) for tap, steps in zip(self.changers, offsets[self.group]) if steps]

    def frame(self, offsets: Ints, times: pd.Index) -> pd.DataFrame:
        names = [[tap[part] for tap in self.changers] for part in (0, 1)]
        columns = pd.MultiIndex.from_arrays(names, names=("element_type", "element"))
        return pd.DataFrame(
            offsets[:, self.group] + [tap.position for tap in self.changers], times, columns
        )

    def widened(self, snapshot: Snapshot, offsets: Ints) -> Snapshot:
        if not np.count_nonzero(self.unknown):
            return snapshot
        alone, trusted = snapshot.screened.screening.fit, snapshot.trusted
        others = tap_alternatives(alone, self.changers, self.group, offsets, self.unknown)
        return replace(
            snapshot, trusted=replace(trusted, alternatives=(*trusted.alternatives, *others))
        )


class TappedNetworks:
    """One net at the tap positions that snapshots call for."""

    def __init__(self, net: Net, options: Options, metered: frozenset[int]) -> None:
        self._net, self._options = net, options
        self._read = partial(network_for, options=options, metered=metered)
        self.network = self._read(net)
        self.taps = Taps.of(net, self.network, self._read, options.unknown_taps)
        self._offsets = np.zeros((1, self.taps.groups), np.int64)
        self._known = {self._offsets.tobytes(): self.network}

    def follow(self, read: Measurements) -> Network:
        """The network at the positions that fit this table best."""
        taps, options = self.taps, self._options
        for _ in range(_MOST_PASSES * bool(taps.changers)):
            reader = Reader(self.network, read, options.zero_injection)
            model = GaussianModel(reader.configuration, reader.ratings, options.assumptions)
            fit = best_fit(model, reader.values(read), options.iteration)
            evidence = tap_evidence(fit, taps.changers, taps.group)[None]
            if np.array_equal(found := tracked(evidence, self._offsets, *taps), self._offsets):
                break
            if (key := found.tobytes()) not in self._known:
                self._known[key] = self._read(changed(self._net, taps.changes(found[0])))
            self._offsets, self.network = found, self._known[key]
        return self.network

    def widened(self, snapshot: Snapshot) -> Snapshot:
        return self.taps.widened(snapshot, self._offsets[0])

    def positions(self) -> Callable[[], pd.Series]:
        return partial(_positions, self.taps, self._offsets)


def _positions(taps: Taps, offsets: Ints) -> pd.Series:
    return taps.frame(offsets, pd.Index(["tap_pos"])).iloc[0]
