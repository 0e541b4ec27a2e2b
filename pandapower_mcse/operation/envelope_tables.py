"""From a result to what `operating_envelopes` returns."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ..errors import counted
from ..grid.network import Network
from ..results.view import Question, ResultView
from .envelopes import Ranges, Violation, ranges_at
from .units import Controlled, with_units_apart


@dataclass(frozen=True, repr=False, eq=False)
class Envelopes:
    """The safe power ranges of the controllable units. It is true only if all ranges are safe.

    Both frames are indexed by element_type and element. For a series, the time comes before these.

    Attributes:
        table: Each unit's range, `min_p_mw` to `max_p_mw`, with the sign of its own table.
            `limited_by` names the bus or branch that limits it, and is empty if it has its whole
            range. `safe` is false if even the guaranteed powers may break a limit.
        violations: The limits that the guaranteed powers may break: the `quantity`, its `limit`,
            the `value` that it may reach at this risk, and the `excess`.
        risk: The accepted probability of a broken limit.
    """

    table: pd.DataFrame
    violations: pd.DataFrame
    risk: float

    def __bool__(self) -> bool:
        return bool(self.table["safe"].all())

    def __repr__(self) -> str:
        limited = np.count_nonzero(self.table["limited_by"] != "")
        counts = (
            f"{counted(len(self.table), 'range')} at a risk of {self.risk:g}, {limited} limited"
        )
        return f"<Envelopes: {'. '.join((counts, *unsafe_sentences(self)))}>"


def unsafe_sentences(envelopes: Envelopes) -> list[str]:
    """Return why not all ranges are safe; nothing if they are."""
    sentences = []
    if len(violations := envelopes.violations):
        worst = violations.iloc[np.argmax(violations["excess"] / violations["limit"])]
        *time, name, index = worst.name
        sentences.append(
            f"NOT SAFE: even the least ranges may break {counted(len(violations), 'limit')}. "
            f"The worst is {name} {index}{f' at {time[0]}' if time else ''}, whose "
            f"{worst['quantity']} may reach {worst['value']:.4g} against {worst['limit']:g}"
        )
    if lacking := int(envelopes.table["max_p_mw"].isna().sum()):
        sentences.append(f"{counted(lacking, 'range')} are missing, at steps without an estimate")
    return sentences


def _table(ranges: Ranges | None, index: pd.MultiIndex) -> pd.DataFrame:
    unknown = np.full(len(index), np.nan)
    low, high, limited_by, violations = ranges or (unknown, unknown, "no estimate", [])
    cells = {"min_p_mw": low, "max_p_mw": high, "limited_by": limited_by}
    return pd.DataFrame(cells | {"safe": ranges is not None and not violations}, index)


def _as_tables(
    by_step: list[Ranges | None], times: pd.Index | None, index: pd.MultiIndex, risk: float
) -> Envelopes:
    """Return the ranges of one moment, or of these times, as tables."""
    tables = [_table(ranges, index) for ranges in by_step]
    broken = [(t, row) for t, ranges in enumerate(by_step) if ranges for row in ranges.violations]
    violations = pd.DataFrame([row for _, row in broken], columns=Violation._fields)
    if times is None:
        return Envelopes(tables[0], violations.set_index(index.names), risk)
    violations["time"] = times[[t for t, _ in broken]]
    table = pd.concat(tables, keys=times, names=["time"])
    return Envelopes(table, violations.set_index(table.index.names), risk)


def envelopes_of(
    view: ResultView,
    network: Network,
    units: Controlled,
    risk: float,
    only: int | None = None,
) -> Envelopes:
    """Return the envelopes at each step, or at `only` one. `network` has the limits."""
    question = Question(
        adapted=partial(with_units_apart, units=units),
        answer=partial(ranges_at, units=units, limits_of=network, risk=risk),
    )
    steps = np.arange(view.steps) if only is None else np.array([only])
    times = None if view.times is None else view.times[steps]
    return _as_tables(view.answers(question, steps), times, units.index, risk)
