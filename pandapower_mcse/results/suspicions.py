"""The words of the one warning about readings that do not fit."""

import numpy as np

from ..analysis.bad_data import GoodnessOfFit
from ..analysis.snapshot import Snapshot
from ..errors import listing
from ..grid.quantities import ACTIVE, CURRENT, CURRENT_ANGLE, MAGNITUDE, REACTIVE, wrapped
from ..linalg.arrays import Ints
from ..readings.measurements import Measurements
from ..readings.unknown_taps import Taps
from ..series.result import SeriesResult

_NAMED = 5
_UNUSUAL = 3.0  # the growth of an injection's variance from which it is named
_SLIPS = (
    ((ACTIVE, REACTIVE), -1.0, "reversed?"),
    ((ACTIVE, REACTIVE), 1e3, "kW for MW?"),
    ((ACTIVE, REACTIVE), 1e6, "W for MW?"),
    ((CURRENT,), 1e3, "A for kA?"),
    ((MAGNITUDE,), 3**-0.5, "phase over line voltage?"),
    ((MAGNITUDE,), 3**0.5, "line over phase voltage?"),
)
_CHECK = "If the meters are sound, check_model looks for a fault in the grid model"
_REJECT = "They were kept: pass bad_data='reject' to leave them out"


def _slip(snapshot: Snapshot, i: int, others: float) -> str:
    fit, value = snapshot.screened.screening.fit, snapshot.readings.value[i]
    kind, terminal = (part[i] for part in fit.equations.quantities[:2])
    if kind == CURRENT_ANGLE:
        local = others - fit.state[2 * fit.equations.grid.terminals.at[terminal]]
        return "; of type 'ia_local'?" * bool(
            abs(wrapped(value - local)) < 0.3 * abs(wrapped(value - others))
        )
    for kinds, ratio, slip in _SLIPS:
        within = 0.1 if kind == MAGNITUDE else 1.2
        if (
            kind in kinds
            and value * ratio * others > 0
            and abs(np.log(value / ratio / others)) < within
        ):
            return f"; {slip}"
    return ""


def _readings(snapshot: Snapshot, read: Measurements, rows: Ints, which: Ints) -> str:
    fit, configuration = snapshot.screened.screening.fit, snapshot.configuration
    words = []
    for i in which[:_NAMED]:
        detail = ""
        if not fit.failure and fit.readings.variance[i] == np.inf:
            others = snapshot.readings.value[i] - fit.residual()[fit.equations.readings][i]
            shown = (others - configuration.shift[i]) / configuration.unit[i]
            detail = f", all else says {shown:.4g}{_slip(snapshot, i, others)}"
        row = rows[i]
        words.append(
            f"row {read.labels[row]} ({read.describe(row)} reads {read.value[row]:.4g}{detail})"
        )
    return ", ".join(words) + f" and {len(which) - _NAMED} more" * (len(which) > _NAMED)


def _unusual(snapshot: Snapshot) -> list[str]:
    fit, configuration = snapshot.screened.screening.fit, snapshot.configuration
    labels, injections = configuration.network.bus_labels, configuration.injections
    variance = fit.prior.variance[: fit.prior.mean.size : 2]
    order = np.argsort(-variance)[: np.count_nonzero(variance > _UNUSUAL)]
    buses = labels[injections.bus[injections.non_slack[order]]]
    far = np.abs(fit.residual()[fit.equations.slack_rows]) > 0.02
    sources = labels[
        configuration.slack_key[far & (fit.variance[fit.equations.slack_rows] < np.inf)]
    ]
    return [
        *[f"an unusual load or generator at bus {listing(buses, _NAMED)}"] * bool(len(buses)),
        *[f"the voltage of the source at bus {listing(sources, _NAMED)}"] * bool(len(sources)),
    ]


def _misfit(test: GoodnessOfFit) -> list[str]:
    counts = f"chi2 {test.chi2:.4g} at {test.degrees_of_freedom} degrees of freedom"
    return [f"the readings do not fit the model ({counts})"] * (not test.passed)


def describe_snapshot(snapshot: Snapshot, read: Measurements, rows: Ints) -> list[str]:
    """Sentences; none if all is well. `rows` has each reading's position in the table, or -1."""
    if snapshot.screened.test.passed and not np.count_nonzero(snapshot.screened.screening.bad):
        return []
    screened, own = snapshot.screened, rows >= 0
    screening, kept = screened.screening, np.flatnonzero(screened.kept & own)
    said = _misfit(screened.test)
    if not said and not len(kept):
        return []
    size = np.abs(screening.normalized) * own
    doubted = np.unique(np.concatenate([kept[:0], *(one.readings for one in screening.doubts)]))
    rivals = [_readings(snapshot, read, rows, doubted)] * bool(len(doubted))
    if len(kept):
        said.append(
            f"suspect readings: {_readings(snapshot, read, rows, kept[np.argsort(-size[kept])])}"
        )
        if screening.doubts:
            said.append(f"Or else {', or '.join(rivals + _unusual(snapshot)) or 'an unusual load'}")
        return [*said, _REJECT, *[_CHECK] * (not screened.test.passed)]
    size *= ~screening.bad
    largest = np.argsort(-size)[: min(3, np.count_nonzero(size > 0.8 * size.max()))]
    rivals = rivals or [_readings(snapshot, read, rows, largest)] * bool(len(largest))
    return [
        *said,
        "Suspects: "
        + ", or ".join([*rivals, *_unusual(snapshot), "the grid model: see check_model"]),
    ]


def describe_series(result: SeriesResult, kept: bool) -> list[str]:
    said = _misfit(result.goodness_of_fit)
    if kept:
        suspects = result.meters[result.meters["verdict"] != "ok"]
        words = [
            f"{one.element_type} {one.element} ({one.verdict}, from {one.since})"
            for one in suspects.itertuples()
        ]
        said += [f"suspect meters, as in result.meters: {listing(words, _NAMED)}", _REJECT]
    return said + [_CHECK] * (not result.goodness_of_fit.passed)


def describe_taps(taps: Taps, offsets: Ints) -> list[str]:
    """Of those that were not said to be unknown."""
    moved = offsets[:, taps.group].any(axis=0) & ~taps.unknown
    names = [f"{tap.table} {tap.index}" for tap, own in zip(taps.changers, moved) if own]
    return [
        f"the readings put the tap of {listing(names, _NAMED)} off the model's position, "
        "and the estimate "
        "follows them: see result.tap_pos. unknown_taps=False takes the model's as true"
    ] * bool(names)
