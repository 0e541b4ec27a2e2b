"""Warnings about readings that were skipped, or that look wrong as a whole."""

from functools import cached_property

import numpy as np

from ..errors import InputError, warn
from ..grid.configuration import Configuration, Readings
from ..grid.quantities import ACTIVE, CURRENT, MAGNITUDE, REACTIVE
from ..linalg.arrays import Floats
from ..prior.ratings import Ratings
from .measurements import USUAL_DEVIATION

_TOO_LARGE = 50.0  # times the expected size, for most of the powers


def report_skipped(present: int, used: int, missing: int) -> None:
    dead = present - used
    reasons = [f"{dead} on dead or out-of-service elements"] * bool(dead)
    reasons += [f"{missing} without a value or std_dev"] * bool(missing)
    if not used:
        cause = " and ".join(reasons) or "only empty rows, infinite std_dev and pseudo-measurements"
        raise InputError(f"the measurement table has no usable reading: {cause}")
    if reasons:
        total = dead + missing
        warn(f"skipped {total} reading{'s' * (total > 1)}: {' and '.join(reasons)}")


class Plausibility:
    """Compares powers with the ratings, or where there are none with the grid's strength."""

    def __init__(self, configuration: Configuration, ratings: Ratings) -> None:
        injections, quantities = configuration.injections, configuration.quantities
        size, drawn = np.full(injections.size, injections.scale), np.zeros(injections.size)
        size[injections.non_slack] = np.abs(ratings.mean).sum(axis=(1, 2)) + np.sqrt(
            ratings.fixed_moments[:, 2]
        )
        drawn[injections.non_slack] = -ratings.direction
        if (
            not ratings.direction.max(initial=0) > 0
            and ratings.direction.all()
            and injections.is_slack.sum() == 1
        ):
            drawn[injections.is_slack] = -1  # a lone slack above nothing but loads
        self._powers = (
            (quantities.kind <= REACTIVE) & ((quantities.terminal >= 0) | (quantities.summed > 0))
        ).nonzero()[0]
        powers = quantities.take(self._powers)
        direct = (powers.terminal < 0) & (powers.summed == 1)
        self._size = np.where(direct, size[powers.first], injections.scale)
        self._sign = np.where(direct & (powers.kind == ACTIVE), drawn[powers.first], 0)
        self._largest_current, self._kind = 0.1 * _TOO_LARGE * injections.scale, quantities.kind
        self._active = powers.kind == ACTIVE

    @cached_property
    def _usual(self) -> tuple[Floats, Floats]:
        high = np.full(len(self._kind), np.inf)
        high[self._powers], high[self._kind == CURRENT] = (
            _TOO_LARGE * self._size,
            self._largest_current,
        )
        low = np.where(self._kind == CURRENT, 0, -high)
        low[self._powers[self._sign > 0]] = high[self._powers[self._sign < 0]] = 0
        low[self._kind == MAGNITUDE], high[self._kind == MAGNITUDE] = (
            1 - USUAL_DEVIATION,
            1 + USUAL_DEVIATION,
        )
        return low, high

    def is_usual(self, readings: Readings) -> bool:
        """Whether each value lies where neither `check` nor `check_values` has anything to say."""
        low, high = self._usual
        return not np.count_nonzero((readings.value < low) | (readings.value > high))

    def check(self, readings: Readings) -> None:
        used = readings.variance < np.inf
        voltage = readings.value[used & (self._kind == MAGNITUDE)]
        for ratio, slip in (
            (3**-0.5, "phase voltage over line"),
            (3**0.5, "line voltage over phase"),
        ):
            if count := np.count_nonzero(np.abs(voltage / ratio - 1) < 0.12):
                warn(
                    f"{count} of {len(voltage)} voltages are near {ratio:.2f} p.u. Are they {slip} "
                    "voltage? A bus's vn_kv is line to line, and 230 V at 0.4 kV is 1 p.u."
                )
        current = readings.value[
            (self._kind == CURRENT) & (readings.value**2 > 9 * readings.variance)
        ]
        if 2 * np.count_nonzero(current > self._largest_current) > len(current):
            warn("most currents look far too large for this grid. Are they in A instead of kA?")
        value = readings.value[self._powers]
        clear = value**2 > 9 * readings.variance[self._powers]
        large = clear & (np.abs(value) > _TOO_LARGE * self._size)
        judged = clear & self._active if (clear & self._active).any() else clear
        if 2 * np.count_nonzero(large & judged) > np.count_nonzero(judged):
            warn(
                "most power readings look about a thousand times too large for this grid. "
                "Are they in kW and kvar instead of MW and Mvar?"
            )
        agreement = (self._sign * value)[clear]
        against, along = np.count_nonzero(agreement < 0), np.count_nonzero(agreement > 0)
        if against >= 2 and against >= 9 * along:
            warn(
                f"the sign of the active power looks flipped in {against} of {against + along} "
                "readings. At a bus, consumption is positive and generation negative"
            )
