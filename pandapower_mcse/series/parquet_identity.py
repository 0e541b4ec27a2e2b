"""What a Parquet folder knows its run by: a versioned JSON record in the file "_run".

Formats 1 to 3, up to release 0.3.5, have a bare digest there. Those digests are frozen below.
"""

import hashlib
import json
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..assumptions.overrides import Assumptions
from ..estimation.options import Options
from ..history.learned_prior import LearnedPrior, SeriesPrior
from ..nets.assumptions import read_assumptions
from ..nets.changes import grid_tables
from ..nets.net import Net
from ..readings.timeline import Alignment
from .profiles import Profiles, read_profiles

FORMAT = 4
Identity = dict[str, Any]  # as JSON holds it

# What formats 1 to 3 have taken the digest of. This must not follow changes to `Options`.
_OPTIONS_OF_FORMAT_3 = (
    "Options(algorithm='pfpcmc-s1', k=None, lam=None, delta=None, omega=None, loss=None, d=None, "
    "n_d=None, cone='exact', prior='auto', refine=True, solver='auto', bad_data={0.bad_data!r}, "
    "gap=None, time_limit=None, node_limit=None, init='flat', tolerance={0.tolerance!r}, "
    "maximum_iterations={0.maximum_iterations!r}, zero_injection={0.zero_injection!r}, "
    "fuse_buses_with_bb_switch={0.fuse_buses_with_bb_switch!r}, "
    "calculate_voltage_angles={0.calculate_voltage_angles!r}, debug_mode=False, "
    "exact_slack={0.exact_slack!r}, three_phase={0.three_phase!r}, "
    "unknown_taps={0.unknown_taps!r}, estimator=None, a=None, opt_method=None)"
)


def digest(*things: object) -> str:
    """Hash frames, arrays and bytes by their contents, and any other object by its repr."""
    total = hashlib.sha256()
    for thing in things:
        if isinstance(thing, pd.DataFrame):
            total.update(repr(list(thing.columns)).encode())
            thing = pd.util.hash_pandas_object(thing).to_numpy()
        if isinstance(thing, np.ndarray):
            thing = thing.tobytes()
        total.update(thing if isinstance(thing, bytes) else repr(thing).encode())
    return total.hexdigest()


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else str(value)


def _off_default(settings: dict[str, object], defaults: object) -> dict[str, object]:
    return {name: value for name, value in settings.items() if value != getattr(defaults, name)}


class Part(NamedTuple):
    """The readings of some whole windows."""

    readings: pd.DataFrame
    times: pd.Index


class Run(NamedTuple):
    """The inputs that a folder's results depend on, beside the readings."""

    net: Net
    prior: SeriesPrior
    profiles: Profiles | None
    options: Options
    error_bars: bool
    align: Alignment
    window: int

    def identity(self) -> Identity:
        """Return the folder's record. Profiles and prior may change, so each part has them.

        It has only the settings that are off their defaults, so a new one changes no record.
        """
        record = {
            "format": FORMAT,
            "net": digest(*grid_tables(self.net)),
            "assumptions": _off_default(read_assumptions(self.net)._asdict(), Assumptions()),
            "options": _off_default(asdict(self.options), Options()),
            "error_bars": bool(self.error_bars),
            "align": self.align,
            "window": int(self.window),
        }
        return json.loads(json.dumps(record, default=_plain))

    def _learned(self) -> list[object]:
        if isinstance(self.prior, LearnedPrior):
            return [*self.prior._profiles.tallies]
        return [self.prior]

    def _rank(self) -> list[int]:
        return [self.prior.rank] if isinstance(self.prior, LearnedPrior) else []

    def digest_of(self, part: Part) -> str:
        """Return the digest of a part's readings, its prior and its stretch of the profiles."""
        profiles = read_profiles(self.net, self.profiles, part.times)
        learned = self._learned() if isinstance(self.prior, LearnedPrior) else []
        cells = [field for profile in profiles for field in profile]
        return digest(part.readings, *self._rank(), *learned, *cells)

    def _bare_digest(self, *inputs: object) -> str:
        options = _OPTIONS_OF_FORMAT_3.format(self.options).encode()
        settings = (options, self.error_bars, self.align, self.window)
        return digest(*grid_tables(self.net), *inputs, *settings)

    def digest_of_format_3(self) -> str:
        """Return the run's digest in the releases from 0.2.5 to 0.3.5."""
        return self._bare_digest("auto")

    def digest_of_format_2(self) -> str:
        """Return the run's digest before 0.2.5, which had the profiles and the prior in it."""
        profiles = [thing for item in dict(self.profiles or {}).items() for thing in item]
        return self._bare_digest(*self._learned(), *profiles)

    def digest_of_format_2_of(self, part: Part) -> str:
        """Return a part's digest as the releases with format 2 computed it."""
        return digest(part.readings, *self._rank())


def differences(stored: Identity, wanted: Identity) -> list[str]:
    """Describe each way in which a folder's record differs from this run's."""
    phrases = ["another net"] if stored.get("net") != wanted["net"] else []
    for name in sorted((stored.keys() | wanted.keys()) - {"net"}):
        if stored.get(name) != wanted.get(name):
            phrases.append(f"{name}={stored.get(name)!r} rather than {wanted.get(name)!r}")
    return phrases
