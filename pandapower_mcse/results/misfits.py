"""The words of the one warning about readings that do not fit."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..analysis.fit_test import GoodnessOfFit
from ..analysis.snapshot import Snapshot
from ..errors import and_more, listing
from ..estimation.fit import Fit
from ..grid.quantities import ACTIVE, CURRENT, CURRENT_ANGLE, MAGNITUDE, REACTIVE, wrapped
from ..linalg.arrays import Ints
from ..readings.measurements import Measurements

MOST_NAMED = 5
CHECK_THE_MODEL = "If the meters are sound, check_model looks for a fault in the grid model"
REJECT_THEM = "They were kept: pass bad_data='reject' to leave them out"
_UNUSUAL = 3.0  # the growth of an injection's variance from which it is named
_FAR_SOURCE = 0.02  # p.u. from its set point


class _Slip(NamedTuple):
    """A common mistake, which makes readings of these kinds `ratio` times too large."""

    kinds: tuple[int, ...]
    ratio: float
    question: str


_SLIPS = (
    _Slip((ACTIVE, REACTIVE), -1.0, "reversed?"),
    _Slip((ACTIVE, REACTIVE), 1e3, "kW for MW?"),
    _Slip((ACTIVE, REACTIVE), 1e6, "W for MW?"),
    _Slip((CURRENT,), 1e3, "A for kA?"),
    _Slip((MAGNITUDE,), 3**-0.5, "phase over line voltage?"),
    _Slip((MAGNITUDE,), 3**0.5, "line over phase voltage?"),
)


def _likely_slip(fit: Fit, reading: int, predicted: float) -> str:
    """Return a question on the likely mistake in a contradicted reading; empty if there is none."""
    value = fit.readings.value[reading]
    kind = fit.equations.quantities.kind[reading]
    if kind == CURRENT_ANGLE:
        node = fit.equations.grid.terminals.at[fit.equations.quantities.terminal[reading]]
        local = predicted - fit.state[2 * node]
        is_local = abs(wrapped(value - local)) < 0.3 * abs(wrapped(value - predicted))
        return "of type 'ia_local'?" if is_local else ""
    within = 0.1 if kind == MAGNITUDE else 1.2  # of the logarithm
    for slip in _SLIPS:
        has_the_sign = kind in slip.kinds and value * slip.ratio * predicted > 0
        if has_the_sign and abs(np.log(value / slip.ratio / predicted)) < within:
            return slip.question
    return ""


def _what_all_else_says(fit: Fit, reading: int) -> str:
    if fit.failure or fit.readings.used[reading]:
        return ""
    predicted = fit.readings.value - fit.reading_residual()
    words = (
        f", the other data give {fit.model.configuration.in_table_units(predicted)[reading]:.4g}"
    )
    question = _likely_slip(fit, reading, predicted[reading])
    return f"{words}; {question}" if question else words


def _named(fit: Fit, measurements: Measurements, rows: Ints, readings: Ints) -> str:
    words = []
    for reading in readings[:MOST_NAMED]:
        row = rows[reading]
        reads = f"{measurements.describe(row)} reads {measurements.value[row]:.4g}"
        words.append(f"row {measurements.labels[row]} ({reads}{_what_all_else_says(fit, reading)})")
    return ", ".join(words) + and_more(len(readings) - MOST_NAMED)


def _unusual(fit: Fit) -> list[str]:
    """Describe the injections and sources that the fit puts far from their expected values."""
    configuration = fit.model.configuration
    labels = configuration.network.bus_labels
    injections = configuration.injections
    variance = fit.prior.injection_variance
    order = np.argsort(-variance)[: np.count_nonzero(variance > _UNUSUAL)]
    buses = labels[injections.bus[injections.non_slack[order]]]
    slack_rows = fit.equations.slack_rows
    is_far = (np.abs(fit.residual()[slack_rows]) > _FAR_SOURCE) & (
        fit.variance[slack_rows] < np.inf
    )
    sources = labels[configuration.slack_key[is_far]]
    words = []
    if len(buses):
        words.append(f"an unusual load or generator at bus {listing(buses, MOST_NAMED)}")
    if len(sources):
        words.append(f"the voltage of the source at bus {listing(sources, MOST_NAMED)}")
    return words


def describe_test(test: GoodnessOfFit) -> list[str]:
    """Return a sentence if the test has failed, and else an empty list."""
    if test.passed:
        return []
    counts = f"chi2 {test.chi2:.4g} at {test.degrees_of_freedom} degrees of freedom"
    return [f"the readings do not fit the model ({counts})"]


def _about_the_kept(snapshot: Snapshot) -> str:
    """Say how kept suspects were treated.

    The error bars allow for them only if there is a fit without them.
    """
    failure = snapshot.screened.screening.fit.failure
    if failure and not snapshot.fit.failure:
        return f"They were kept, and the error bars take them as right. Without them, {failure}"
    return REJECT_THEM


def describe_misfits(snapshot: Snapshot, measurements: Measurements, rows: Ints) -> list[str]:
    """Return sentences on what does not fit.

    `rows` has each reading's position in the table, or -1.
    """
    screened = snapshot.screened
    screening = screened.screening
    if screened.test.passed and not np.count_nonzero(screening.bad):
        return []
    named = partial(_named, screening.fit, measurements, rows)
    sentences = describe_test(screened.test)
    size = np.where(rows >= 0, np.abs(screening.normalized), 0)
    ambiguous = np.array(
        sorted({i for ambiguity in screening.ambiguities for i in ambiguity.readings}), np.int64
    )
    kept = np.flatnonzero(screened.kept & (rows >= 0))
    if len(kept):
        sentences.append(f"suspect readings: {named(kept[np.argsort(-size[kept])])}")
        if screening.ambiguities:
            rivals = [named(ambiguous)] if len(ambiguous) else []
            rivals += _unusual(screening.fit)
            sentences.append(f"Or else {', or '.join(rivals) or 'an unusual load'}")
        sentences.append(_about_the_kept(snapshot))
        if not screened.test.passed:
            sentences.append(CHECK_THE_MODEL)
    elif not screened.test.passed:
        if not len(ambiguous):
            size[screening.bad] = 0
            ambiguous = np.argsort(-size)[: min(3, np.count_nonzero(size > 0.8 * size.max()))]
        rivals = [named(ambiguous)] if len(ambiguous) else []
        rivals += [*_unusual(screening.fit), "the grid model: see check_model"]
        sentences.append(f"Suspects: {', or '.join(rivals)}")
    return sentences
