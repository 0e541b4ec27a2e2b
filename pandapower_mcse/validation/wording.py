"""The sentences in which a cross-validation prints."""

from typing import Any, NamedTuple

import pandas as pd

from ..errors import counted
from .scores import (
    HOLD,
    LEAST_METERS,
    TOLERATED,
    TOO_FEW,
    TOO_NARROW,
    TOO_WIDE,
    is_worse_with_more_meters,
    quantities_of,
)
from .units import unit_of

_MOST_NAMED = 3
_OF_BRANCHES = ("active flow", "reactive flow", "current")


class Circumstances(NamedTuple):
    """The facts that a reader needs about a cross-validation, beside its figures."""

    folds: int
    kept_meters: int
    unpredicted: int  # hidden readings
    failure: str  # the first reason why a fold had no estimate
    hides_history: bool


def _percent(share: float) -> str:
    return f"{100 * share:.0f} %"


def _level(quantity: str, vn_kv: float) -> str:
    return f"{quantity} at {vn_kv:g} kV"


def _rows_like(compared: pd.DataFrame, quantity: str, vn_kv: float) -> pd.DataFrame:
    return compared[(quantities_of(compared) == quantity) & (compared["vn_kv"] == vn_kv)]


def _opening(compared: pd.DataFrame, circumstances: Circumstances) -> list[str]:
    hidden = counted(compared["place"].nunique(), "meter")
    kept = counted(circumstances.kept_meters, "meter") if circumstances.kept_meters else "no meter"
    lines = [
        f"The readings of {hidden} were hidden in {counted(circumstances.folds, 'fold')}, and "
        f"predicted from the rest. The estimate always kept {kept}."
    ]
    if circumstances.hides_history:
        lines.append(
            "The learned prior has seen hidden meters, so their history was hidden too. "
            "A customer that has a history is usually estimated better than this."
        )
    return lines


def _on_failures(circumstances: Circumstances) -> list[str]:
    if not circumstances.unpredicted:
        return []
    reason = circumstances.failure or "their elements are switched off"
    return [f"{counted(circumstances.unpredicted, 'reading')} could not be predicted: {reason}."]


def _on_quantity(row: Any, readings: pd.DataFrame) -> str:
    """Describe one row of the summary, which sums up these readings."""
    unit = unit_of(readings)
    error = unit.of(row.error)
    if row.quantity == "voltage":
        own_error = unit.of(readings["meter_std"].mean())
        error += f" ({100 * row.error:.2g} %; the meters' own std_dev is {own_error})"
    if pd.notna(row.error_kept_only):
        error += f", or by {unit.of(row.error_kept_only)} from the kept meters alone"
    verdict = {
        HOLD: "holds" if row.inside >= TOLERATED else "is within what chance allows",
        TOO_NARROW: f"is too narrow: it needs {row.width_needed:.1f} times its width",
        TOO_WIDE: f"is needlessly wide: {_percent(row.width_needed)} of its width would do",
        TOO_FEW: f"cannot be judged from {counted(row.meters, 'meter')}",
    }[row.verdict]
    return (
        f"- The {_level(row.quantity, row.vn_kv)} is off by {error}. "
        f"{_percent(row.inside)} of its readings lie in the 95 % band, which {verdict}."
    )


def _levels_with(summary: pd.DataFrame, verdict: str) -> list[str]:
    return [_level(*key) for key in summary.index[summary["verdict"] == verdict]]


def headline(summary: pd.DataFrame) -> str:
    """Return the verdict on all bands in one sentence."""
    if narrow := _levels_with(summary, TOO_NARROW):
        return f"The bands do not hold. They are too narrow for: {', '.join(narrow)}."
    if (summary["verdict"] == TOO_FEW).all():
        return (
            "There are too few meters to tell whether the bands hold. That takes at least "
            f"{LEAST_METERS} that can be hidden, with the same quantity at one voltage level."
        )
    if wide := _levels_with(summary, TOO_WIDE):
        return f"The bands hold, but are needlessly wide for: {', '.join(wide)}."
    return "The bands hold, as far as these meters can tell."


def _on_worst(table: pd.DataFrame, compared: pd.DataFrame) -> list[str]:
    table = table.assign(quantity=quantities_of(table))
    worst = table.drop_duplicates(["element_type", "element"]).head(_MOST_NAMED)
    lines = ["Predicted worst, for the width of their bands:"]
    for row in worst.itertuples():
        unit = unit_of(_rows_like(compared, row.quantity, row.vn_kv))
        name = f" ({row.name})" if row.name else ""
        lines.append(
            f"- {row.element_type} {row.element}{name}: its {row.quantity} is off by "
            f"{unit.of(row.error)}, with {_percent(row.inside)} in the band."
        )
    return lines


def _advice(summary: pd.DataFrame, table: pd.DataFrame) -> list[str]:
    verdict = summary["verdict"]
    is_voltage = summary.index.get_level_values("quantity").str.startswith("voltage")
    has_far_meter = ((table["inside"] < 0.5) & (table["error"] > 2 * table["band"])).any()
    options = (
        (
            (verdict == TOO_NARROW).any() or has_far_meter,
            "Run check_model, which tells a wrong meter from a wrong line, tap or switch.",
        ),
        (
            is_worse_with_more_meters(table),
            "Some errors are larger with more meters, so a wrong meter or a fault of the model "
            "misleads the estimate. check_model looks for both.",
        ),
        (
            (verdict[is_voltage] == TOO_NARROW).any(),
            "See that the voltage meters' std_dev is not too small. If the grid's records are "
            "rough, raise line_impedance and transformer_ratio with set_assumptions.",
        ),
        (
            (verdict[~is_voltage] == TOO_NARROW).any(),
            "Customers are further from their ratings than assumed. Correct the ratings, give "
            "profiles or a learned prior, or raise load_spread with set_assumptions.",
        ),
        (
            (verdict[is_voltage] == TOO_WIDE).any(),
            "The voltage meters may be better than their std_dev, or the grid's records better "
            "than assumed: lower line_impedance and transformer_ratio with set_assumptions.",
        ),
        (
            (verdict[~is_voltage] == TOO_WIDE).any(),
            "Customers are more alike than assumed. Give a learned prior, or lower load_spread "
            "with set_assumptions.",
        ),
    )
    advice = [text for applies, text in options if applies]
    advice = advice or ["suggest_meters finds where another meter would help most."]
    return ["What to try next:", *(f"- {text}" for text in advice)]


def _on_untested(summary: pd.DataFrame) -> list[str]:
    tested = set(summary.index.get_level_values("quantity"))
    untested = []
    if "voltage" not in tested:
        untested.append("voltages")
    if tested.isdisjoint(_OF_BRANCHES):
        untested.append("the currents and flows of branches")
    return [f"No hidden meter tests {' or '.join(untested)}."] if untested else []


def describe(
    summary: pd.DataFrame, table: pd.DataFrame, compared: pd.DataFrame, circumstances: Circumstances
) -> list[str]:
    """Return the lines that a cross-validation prints as, with the verdict first."""
    if compared.empty:
        no_meter = (
            "No meter could be hidden and predicted. Those at the sources stay, unless keep says "
            "otherwise."
        )
        return [headline(summary), *(_on_failures(circumstances) or [no_meter])]
    return [
        headline(summary),
        *_opening(compared, circumstances),
        *_on_failures(circumstances),
        "At a place without a meter, on average:",
        *(
            _on_quantity(row, _rows_like(compared, row.quantity, row.vn_kv))
            for row in summary.reset_index().itertuples()
        ),
        *_on_untested(summary),
        *_on_worst(table, compared),
        *_advice(summary, table),
    ]
