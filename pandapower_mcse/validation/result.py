"""What `cross_validate` returns."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..analysis.uncertainty import BAND
from ..linalg.arrays import Bools, Floats
from .scores import TOO_NARROW, distances, quantities_of
from .units import unit_of
from .wording import Circumstances, describe

_MOST_POINTS = 3000  # in one plot


class CrossValidation:
    """The errors at hidden meters, and the verdict on the bands. It prints as a few sentences.

    It is false if the 95 % bands of any quantity are too narrow, beyond what chance allows for this
    number of meters. It is also false if no reading could be predicted. All values are in the units
    of the measurement table.

    Attributes:
        predictions (pd.DataFrame): Indexed like the readings. `predicted` is the estimate without
            that meter, and `std_dev` includes the meter's own error. Both are NaN for a reading
            that was never hidden.
        table (pd.DataFrame): A row for each meter and measurement type, with the worst predicted
            first. It has the `count` of readings, their mean `error`, `bias` and `band`, the share
            `inside` the band, and the `error_kept_only` when only the kept meters are used.
        summary (pd.DataFrame): The same figures for each quantity and voltage level. It also has
            the number of `meters`, the factor `width_needed` on the band, and the `verdict`:
            "hold", "too narrow", "too wide" or "too few meters".
    """

    def __init__(
        self,
        predictions: pd.DataFrame,
        table: pd.DataFrame,
        summary: pd.DataFrame,
        compared: pd.DataFrame,
        circumstances: Circumstances,
    ) -> None:
        """Only `cross_validate` makes this object. Its arguments are not public."""
        self.predictions = predictions
        self.table = table
        self.summary = summary
        self._compared = compared
        self._circumstances = circumstances

    def __bool__(self) -> bool:
        return len(self.summary) > 0 and not has_narrow_bands(self)

    def __repr__(self) -> str:
        return "\n".join(describe(self.summary, self.table, self._compared, self._circumstances))


def has_narrow_bands(validation: CrossValidation) -> bool:
    """Tell whether the bands of any quantity have proved too narrow."""
    return bool((validation.summary["verdict"] == TOO_NARROW).any())


def has_failed_folds(validation: CrossValidation) -> bool:
    """Tell whether any fold had a step without an estimate."""
    return bool(validation._circumstances.failure)


class Scatter(NamedTuple):
    """The points of a plot of predicted against read, in the plot's unit."""

    title: str
    unit: str
    read: Floats
    predicted: Floats
    band: Floats  # to each side
    is_inside: Bools
    meters: list[str]


def _scatter(quantity: str, readings: pd.DataFrame) -> Scatter:
    title = f"{quantity}: {100 * (distances(readings) <= 1).mean():.0f} % in the band"
    if len(readings) > _MOST_POINTS:
        title += f" ({_MOST_POINTS} of {len(readings)} shown)"
        readings = readings.sample(_MOST_POINTS, random_state=0)
    # In per unit, all voltage levels share one plot.
    symbol, factor = ("p.u.", 1.0) if quantity == "voltage" else unit_of(readings)
    read = readings["value"].to_numpy()
    return Scatter(
        title=title,
        unit=symbol,
        read=factor * read,
        predicted=factor * (read + readings["error"].to_numpy()),
        band=factor * BAND * readings["std_dev"].to_numpy(),
        is_inside=np.asarray(distances(readings) <= 1),
        meters=[f"{name} {index}" for name, index in readings[["element_type", "element"]].values],
    )


def scatters(validation: CrossValidation) -> dict[str, Scatter]:
    """Return the plot of each quantity that was predicted, in the order of the summary."""
    compared = validation._compared
    quantity = quantities_of(compared)
    names = validation.summary.index.unique("quantity")
    return {name: _scatter(name, compared[quantity == name]) for name in names}
