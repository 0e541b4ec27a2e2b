"""Sums up the predictions by meter and by quantity, and tests their 95 % bands.

All functions take the table `compared`, with a row for each hidden reading that was predicted.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from ..analysis.uncertainty import BAND

HOLD = "hold"
TOO_NARROW = "too narrow"
TOO_WIDE = "too wide"
TOO_FEW = "too few meters"

LEAST_METERS = 5  # fewer can show that bands fail, but not that they hold
_NOMINAL = 0.95
TOLERATED = 0.90  # a share inside the band that is never called too narrow
_SIGNIFICANCE = 0.025  # for one side of a 95 % confidence interval
_NOTABLY_WORSE = 1.1  # times the error with the kept meters alone
_IN_HALF_THE_BAND = float(scipy.special.erf(BAND / 2 / np.sqrt(2)))

_METER = ["element_type", "element", "side", "measurement_type"]
_AT_BUSES = {
    "v": "voltage",
    "p": "active power",
    "q": "reactive power",
    "i": "current",
    "va": "voltage angle",
    "ia": "current angle",
}
_IN_BRANCHES = _AT_BUSES | {"p": "active flow", "q": "reactive flow"}
_ORDER = list(dict.fromkeys([*_AT_BUSES.values(), *_IN_BRANCHES.values()]))


def quantities_of(rows: pd.DataFrame) -> pd.Series:
    """Name what each row reads, such as "voltage". A power in a branch is a flow."""
    kind = rows["measurement_type"]
    return kind.map(_AT_BUSES).where(rows["side"].isna(), kind.map(_IN_BRANCHES))


def distances(compared: pd.DataFrame) -> pd.Series:
    """Return the size of each error, as a multiple of half its 95 % band."""
    return compared["error"].abs() / (BAND * compared["std_dev"])


class _Share(NamedTuple):
    """The share of readings that have some property,
    and the effective number of independent ones.
    """

    value: float
    effective_count: float

    @classmethod
    def of(cls, flags: pd.Series, compared: pd.DataFrame) -> "_Share":
        """Estimate the share.

        Readings of one meter are correlated, and so are readings of one step.

        The effective count follows from the scatter between the meters or between the steps, as
        for a clustered survey (Korn and Graubard, Survey Methodology 24, 1998).
        """
        of_meters = flags.groupby(compared["place"]).mean()
        of_steps = flags.groupby(compared["step"]).mean()
        share = float(of_meters.mean())
        if len(of_meters) < LEAST_METERS or share in (0, 1):  # the scatter shows nothing
            return cls(share, len(of_meters))
        variance = np.fmax(of_meters.sem(), of_steps.sem()) ** 2
        count = share * (1 - share) / max(variance, 1e-300)
        return cls(share, float(np.clip(count, len(of_meters), len(flags))))

    def is_above(self, expected: float) -> bool:
        """Tell whether the Clopper-Pearson interval of the share lies above this probability."""
        hits = self.value * self.effective_count
        misses = self.effective_count - hits
        return hits > 0 and scipy.special.betainc(hits, misses + 1, expected) < _SIGNIFICANCE


def _verdict(compared: pd.DataFrame) -> str:
    """Judge the bands of one quantity. They are too wide if half their width would do."""
    distance = distances(compared)
    outside = _Share.of(distance > 1, compared)
    if outside.value > 1 - TOLERATED and outside.is_above(1 - _NOMINAL):
        return TOO_NARROW
    if compared["place"].nunique() < LEAST_METERS:
        return TOO_FEW
    in_half = _Share.of(distance <= 0.5, compared)
    is_wide = in_half.value >= _NOMINAL and in_half.is_above(_IN_HALF_THE_BAND)
    return TOO_WIDE if is_wide else HOLD


def _scores(compared: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Return the figures that both tables have, for each group with equal `keys`."""
    distance = distances(compared)
    cells = compared.assign(
        size=compared["error"].abs(),
        size_kept_only=compared["error_kept_only"].abs(),
        band=BAND * compared["std_dev"],
        inside=distance <= 1,
    )
    return cells.groupby(keys, dropna=False, observed=True).agg(
        count=("error", "size"),
        error=("size", "mean"),
        bias=("error", "mean"),
        band=("band", "mean"),
        inside=("inside", "mean"),
        error_kept_only=("size_kept_only", "mean"),
    )


def by_meter(compared: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each meter and measurement type, with the worst predicted first."""
    table = _scores(compared, [*_METER, "vn_kv", "fold"]).reset_index()
    table["side"] = table["side"].astype(object).where(table["side"].notna(), None)
    order = np.argsort(-(table["error"] / table["band"]).to_numpy(float), kind="stable")
    return table.iloc[order].reset_index(drop=True)


def is_worse_with_more_meters(table: pd.DataFrame) -> bool:
    """Tell from `by_meter` whether the kept meters alone predict some quantity clearly better."""
    loss = table["error"] - _NOTABLY_WORSE * table["error_kept_only"]
    groups = loss.groupby([quantities_of(table), table["vn_kv"]])
    return bool(((groups.mean() > BAND * groups.sem()) & (groups.count() >= LEAST_METERS)).any())


def by_quantity(compared: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each quantity and voltage level, with the verdict on its bands."""
    keys = ["quantity", "vn_kv"]
    compared = compared.assign(quantity=pd.Categorical(quantities_of(compared), _ORDER))
    summary = _scores(compared, keys)
    groups = [rows for _, rows in compared.groupby(keys, observed=True)]
    summary.insert(0, "meters", [rows["place"].nunique() for rows in groups])
    summary["width_needed"] = [distances(rows).quantile(_NOMINAL) for rows in groups]
    summary["verdict"] = pd.Series([_verdict(rows) for rows in groups], summary.index, object)
    return summary.reset_index().astype({"quantity": object}).set_index(keys)
