"""Keeps what the runs of a series say of each reading, and judges the meters by that."""

import numpy as np
import pandas as pd

from ..assumptions.meters import WRONG_IF_FLAGGED
from ..linalg.arrays import Bools, Floats, Ints
from ..readings.measurements import TABLES
from ..readings.series_table import TimedMeasurements
from .calibrations import Instruments, calibration_columns
from .meter_history import (
    DEAD,
    FROZEN,
    OK,
    OUTLIERS,
    VERDICTS,
    WRONG,
    Predictions,
    frozen,
    verdicts,
)
from .outcomes import StepOutcome
from .sensor_history import by_sensor


class MeterVerdicts:
    """The verdicts on a series' meters. Arrays are by row of the series' table."""

    def __init__(self, table: TimedMeasurements) -> None:
        count = len(table.step)
        self._table = table
        self.history = by_sensor(table.measurements, table.step)
        self._verdict = np.zeros(count, np.int8)  # from what shows across time
        self._verdict[self.history.row[frozen(self.history)]] = FROZEN
        self._partner = np.full(len(self.history.row), -1)  # beside the history
        self._instruments = Instruments(*np.full((3, count), np.nan, np.float32))
        self._predictions = Predictions(
            value=np.zeros(count),
            variance=np.full(count, np.inf),
            systematic=np.ones(count),
            random=np.ones(count),
            direct=np.zeros(count, bool),
            bad=np.zeros(count, bool),
            dead=np.zeros(count, bool),
        )

    @property
    def convicted(self) -> Bools:
        """The readings of meters that have shown a fault across time."""
        return self._verdict > OK

    @property
    def bad(self) -> Bools:
        """The mask of readings that are convicted across time,
        or were flagged at their own step.
        """
        return self._predictions.bad | self.convicted

    @property
    def random(self) -> Floats:
        """The share of each reading's variance that is new at each step."""
        return self._predictions.random

    @property
    def lag(self) -> Floats:
        """The number of steps by which each reading is late; 0 where nothing shows."""
        return np.nan_to_num(self._instruments.lag)

    def note(self, outcome: StepOutcome) -> None:
        """Record the predictions and flags of one step's readings."""
        for name, values in outcome.by_reading.items():
            record = self._instruments if name in Instruments._fields else self._predictions
            getattr(record, name)[outcome.rows] = values

    def judge(self) -> Ints:
        """Look for further faults across time, and return the steps that they touch."""
        rows = self.history.row
        if not len(rows):
            return rows
        convicted = self.convicted
        variance = self._predictions.variance
        variance[convicted | (variance > 1e50)] = np.inf
        predictions = Predictions(*(values[rows] for values in self._predictions))
        verdict, partner = verdicts(self.history, predictions)
        is_new = (verdict > OK) & ~convicted[rows]
        self._verdict[rows[is_new]] = verdict[is_new]
        self._partner[is_new] = partner[is_new]
        return self._table.step[rows[is_new]]

    def _by_reading(self, bad: Bools) -> Ints:
        """Return the verdict on each reading of the history.

        A flagged reading counts as an outlier.
        """
        sensor = self.history.sensor
        # Outliers at most of a sensor's steps are no outliers.
        is_often = np.bincount(sensor, bad) > np.maximum(WRONG_IF_FLAGGED * np.bincount(sensor), 3)
        of_flag = np.select((bad & is_often[sensor], bad), (WRONG, OUTLIERS), OK)
        return np.maximum(self._verdict[self.history.row], of_flag)

    def meters(self) -> pd.DataFrame:
        """Return the table `SeriesResult.meters`."""
        measurements, _, times = self._table
        meter = self.history.meter
        first = self.history.row[np.unique(meter, return_index=True)[1]]
        bad = self.bad[self.history.row]
        is_dead = self._predictions.dead[self.history.row]
        verdict = np.where(is_dead, DEAD, self._by_reading(bad))
        bad = bad | is_dead
        worst = np.zeros(len(first), int)
        np.maximum.at(worst, meter, verdict)
        partner = np.full(len(first), -1)
        np.maximum.at(partner, meter, self._partner)
        since = np.full(len(first), len(times))
        shows_worst = bad & (verdict == worst[meter])
        np.minimum.at(since, meter[shows_worst], self.history.step[shows_worst])
        tables = [TABLES[code] for code in measurements.table[first]]
        elements = measurements.element[first].astype(np.int64)
        table = pd.DataFrame(
            {
                "element_type": tables,
                "element": elements,
                "side": measurements.side_names(first),
                "verdict": np.array(VERDICTS)[worst],
                "since": times.to_series().reset_index(drop=True).reindex(since).array,
                "swapped_with": [f"{tables[i]} {elements[i]}" if i >= 0 else None for i in partner],
                "readings": np.bincount(meter),
                "flagged": np.bincount(meter, bad).astype(np.int64),
                **calibration_columns(self.history, self._instruments),
            }
        )
        return table.iloc[np.lexsort((-table["flagged"], -worst))].reset_index(drop=True)
