"""Transformers' vector groups, as nameplates and pandapower's standard types spell them."""

import numpy as np
import pandas as pd

from ..errors import listing, warn
from ..linalg.arrays import Bools
from .columns import column

_EARTHED = ("dyn", "ynyn", "yzn")  # the groups that runpp_3ph models
UNEARTHED = ("yy", "yd", "dy", "dd")  # and those that it gives no zero sequence


def _parts(table: pd.DataFrame) -> pd.DataFrame:
    """Split vector groups into `windings` and any `clock` number: "dyn" and 5 for "Dyn5"."""
    groups = table["vector_group"] if "vector_group" in table else pd.Series(np.nan, table.index)
    parts = groups.astype("string").str.extract(r"^\s*(?P<windings>.*?)[\s-]*(?P<clock>\d*)\s*$")
    return parts.assign(
        windings=parts["windings"].str.lower().fillna("").astype(object),
        clock=pd.to_numeric(parts["clock"], errors="coerce").astype(float),
    )


def windings(table: pd.DataFrame) -> pd.Series:
    """Return each row's vector group in lower case and without its clock number;
    empty if it has none.
    """
    return _parts(table)["windings"]


def without_clock_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of the table with the vector groups as pandapower's zero
    sequence takes them.
    """
    return table.assign(vector_group=windings(table))


def vector_group_problems(table: pd.DataFrame, is_working: Bools) -> list[str]:
    """Name the working rows whose group has no model. Warns where clock and shift differ."""
    parts = _parts(table)
    hours_off = (parts["clock"].to_numpy() - column(table, "shift_degree", 0.0) / 30) % 12
    if (differs := is_working & (np.abs(hours_off - 6) < 5.5)).any():
        warn(
            f"net.trafo, rows {listing(table.index[differs])}: shift_degree is not 30 times the "
            "clock number of vector_group. As in pandapower's power flow, shift_degree counts"
        )
    is_unknown = is_working & ~parts["windings"].isin(("", *_EARTHED, *UNEARTHED)).to_numpy()
    if not is_unknown.any():
        return []
    return [
        f"net.trafo, rows {listing(table.index[is_unknown])}: pandapower has no three-phase model "
        f"of vector_group {listing(table['vector_group'][is_unknown].unique())}. It models Dyn, "
        "YNyn and Yzn, and Yy, Yd, Dy and Dd, which have no earth"
    ]
