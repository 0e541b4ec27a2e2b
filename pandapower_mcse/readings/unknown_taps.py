"""The option `unknown_taps`: the net at the tap positions that the readings call for."""

from collections.abc import Callable

import numpy as np

from ..analysis.taps import Taps, groups_in_series, parallel_groups, tap_evidence, tracked
from ..errors import InputError, listing
from ..estimation.gaussian import GaussianModel
from ..estimation.optima import best_fit
from ..estimation.options import Options
from ..grid.equipment import TapChanger
from ..grid.network import Network
from ..linalg.arrays import Bools, Ints
from ..nets.editing import changed
from ..nets.net import Net
from ..nets.network import NetworkReader, network_reader
from ..nets.tap_changers import read_tap_changers
from .measurements import Measurements
from .reader import Reader

_SPARE_PASSES = 3  # beside one for each tap, since one transformer may feed the next


def _said_to_be_unknown(changers: list[TapChanger], options: Options) -> Bools:
    option = options.unknown_taps
    if isinstance(option, bool):
        return np.full(len(changers), option)
    if option is None:
        return np.array([tap.on_load for tap in changers], bool)
    names = [(tap.table, tap.index) for tap in changers]
    if absent := [f"{table} {index}" for table, index in option if (table, index) not in names]:
        raise InputError(
            f"unknown_taps names {listing(absent)}, with no tap changer at work. That needs "
            "tap_pos, tap_neutral, tap_side, tap_step_percent and tap_changer_type, "
            "and to be in service"
        )
    return np.array([name in option for name in names], bool)


def taps_to_estimate(
    net: Net,
    network: Network,
    read: NetworkReader,
    options: Options,
    is_tracked: Callable[[TapChanger], bool] | None = None,
) -> Taps:
    """Return the taps to estimate: in a series all that `is_tracked` admits,
    else the unknown ones.
    """
    option = options.unknown_taps
    are_wanted = option is not False and (is_tracked is not None or option is not None)
    if option and network.has_conductors and not options.three_phase:
        raise InputError(
            "on a net with conductors of its own, unknown_taps needs estimate_mc_3ph, "
            "or three_phase=True"
        )
    changers = read_tap_changers(net, network, read) if are_wanted else []
    unknown = _said_to_be_unknown(changers, options)
    kept = [i for i, tap in enumerate(changers) if (is_tracked(tap) if is_tracked else unknown[i])]
    changers = [changers[i] for i in kept]
    group = parallel_groups(changers, network)
    in_series = groups_in_series(changers, group, network)
    return Taps(changers, group, unknown[kept], in_series, network.assumptions.transformer_ratio)


class TappedNetworks:
    """The versions of one net at the tap positions that snapshots call for.

    Attributes:
        network: At the latest positions.
        offsets: Those, by group of `taps`.
    """

    def __init__(self, net: Net, options: Options, metered_switches: frozenset[int]) -> None:
        self._net = net
        self._options = options
        self._read = network_reader(options, metered_switches)
        self.network = self._read(net)
        self.taps = taps_to_estimate(net, self.network, self._read, options)
        self.offsets = np.zeros(self.taps.groups, np.int64)
        self._by_offsets = {self.offsets.tobytes(): self.network}

    def follow(self, measurements: Measurements) -> Network:
        """Move to the positions that fit this table best, and return the network there."""
        if not self.taps.changers:
            return self.network
        for _ in range(_SPARE_PASSES + self.taps.groups):
            offsets = self._better_offsets(measurements)
            if np.array_equal(offsets, self.offsets):
                break
            key = offsets.tobytes()
            if key not in self._by_offsets:
                self._by_offsets[key] = self._read(changed(self._net, self.taps.changes(offsets)))
            self.offsets = offsets
            self.network = self._by_offsets[key]
        return self.network

    def _better_offsets(self, measurements: Measurements) -> Ints:
        options = self._options
        reader = Reader(self.network, measurements, options.zero_injection)
        model = GaussianModel.of(reader.configuration, reader.ratings, options.terms)
        fit = best_fit(model, reader.values(measurements), options.iteration)
        return tracked(tap_evidence(fit, self.taps)[None], self.offsets[None], self.taps)[0]
