"""Warnings about readings that were skipped, or that look wrong as a whole."""

import numpy as np

from ..errors import NoReadingsError, counted, warn
from ..grid.configuration import Configuration, Readings
from ..grid.quantities import ACTIVE, CURRENT, MAGNITUDE, REACTIVE
from ..grid.state import Injections
from ..linalg.arrays import Bools, Floats
from ..prior.ratings import Ratings

_TOO_LARGE = 50.0  # times the expected size, for most of the powers


def report_skipped(present: int, used: int, missing: int) -> None:
    """Warn of readings that are not used, and raise an `InputError` if none is."""
    dead = present - used
    reasons = []
    if dead:
        reasons.append(f"{dead} on dead or out-of-service elements")
    if missing:
        reasons.append(f"{missing} without a value or std_dev")
    if not used:
        cause = " and ".join(reasons) or "only empty rows, infinite std_dev and pseudo-measurements"
        raise NoReadingsError(f"the measurement table has no usable reading: {cause}")
    if reasons:
        warn(f"skipped {counted(dead + missing, 'reading')}: {' and '.join(reasons)}")


def _expected_signs(injections: Injections, ratings: Ratings) -> Floats:
    """Return by injection 1 if it should draw active power, -1 if it should feed, and else 0."""
    sign = np.zeros(injections.size)
    sign[injections.non_slack] = -ratings.direction
    if (ratings.direction < 0).all() and injections.is_slack.sum() == 1:
        sign[injections.is_slack] = -1  # a lone slack above nothing but loads
    return sign


class Plausibility:
    """Compares powers with the ratings, or where there are none with the grid's strength."""

    def __init__(self, configuration: Configuration, ratings: Ratings) -> None:
        injections = configuration.injections
        quantities = configuration.quantities
        size = np.full(injections.size, injections.scale)
        rated_size = np.abs(ratings.mean).sum(axis=(1, 2))
        size[injections.non_slack] = rated_size + np.sqrt(ratings.fixed_moments[:, 2])
        if injections.triples is not None:  # all of an element may be on any one phase
            of_phases = injections.triples.injection
            size[of_phases] = size[of_phases].sum(axis=1, keepdims=True)
        self._kind = quantities.kind
        self._largest_current = 0.1 * _TOO_LARGE * injections.scale

        # The rest is by reading of a power, but for those at junctions.
        reads_anything = (quantities.terminal >= 0) | (quantities.summed > 0)
        self._powers = ((quantities.kind <= REACTIVE) & reads_anything).nonzero()[0]
        powers = quantities.take(self._powers)
        is_direct = (powers.terminal < 0) & (powers.summed == 1)
        self._active = powers.kind == ACTIVE
        self._size = np.where(is_direct, size[powers.first], injections.scale)
        sign = _expected_signs(injections, ratings)[powers.first]
        self._sign = np.where(is_direct & self._active, sign, 0)

    def check(self, readings: Readings) -> None:
        """Warn where many values look as if their unit or sign were wrong."""
        is_clear = readings.value**2 > 9 * readings.variance
        self._check_voltages(readings.value[readings.used & (self._kind == MAGNITUDE)])
        current = readings.value[is_clear & (self._kind == CURRENT)]
        if 2 * np.count_nonzero(current > self._largest_current) > len(current):
            warn("most currents look far too large for this grid. Are they in A instead of kA?")
        self._check_powers(readings.value[self._powers], is_clear[self._powers])

    @staticmethod
    def _check_voltages(voltage: Floats) -> None:
        for ratio, slip in (
            (3**-0.5, "phase voltage over line"),
            (3**0.5, "line voltage over phase"),
        ):
            if count := np.count_nonzero(np.abs(voltage / ratio - 1) < 0.12):
                warn(
                    f"{count} of {len(voltage)} voltages are near {ratio:.2f} p.u. Are they {slip} "
                    "voltage? A bus's vn_kv is line to line, and 230 V at 0.4 kV is 1 p.u."
                )

    def _check_powers(self, value: Floats, is_clear: Bools) -> None:
        is_large = np.abs(value) > _TOO_LARGE * self._size
        judged = is_clear & self._active if (is_clear & self._active).any() else is_clear
        if 2 * np.count_nonzero(is_large & judged) > np.count_nonzero(judged):
            warn(
                "most power readings look about a thousand times too large for this grid. "
                "Are they in kW and kvar instead of MW and Mvar?"
            )
        agreement = (self._sign * value)[is_clear]
        against = np.count_nonzero(agreement < 0)
        along = np.count_nonzero(agreement > 0)
        if against >= 2 and against >= 9 * along:
            warn(
                f"the sign of the active power looks flipped in {against} of {against + along} "
                "readings. At a bus, consumption is positive and generation negative"
            )
