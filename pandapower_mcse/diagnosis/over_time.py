"""The flaws that only a series shows: taps that move, and meters that have stuck."""

import numpy as np

from ..linalg.arrays import Bools
from ..readings.measurements import TABLES, Measurements
from ..series.sensor_history import SensorHistory
from ..series.series import Series
from .corrections import changes_to_sensors
from .hypotheses import METER, SUREST, TAP, Finding, Hypothesis


def moving_taps(series: Series) -> tuple[list[Finding], Bools]:
    """Return a finding for each tap that moves, and the steps with all at their usual position.

    The series has been estimated.
    """
    taps = series.taps
    if not taps.changers:
        return [], np.ones(len(series.times), bool)
    is_moving = np.ptp(series.tap_offsets, axis=0) > 0
    offsets = np.where(is_moving, series.tap_offsets, 0)
    states, count = np.unique(offsets, axis=0, return_counts=True)
    usual = states[np.argmax(count)]
    findings = []
    for tap, group in zip(taps.changers, taps.group):
        if is_moving[group]:
            position = tap.position + offsets[:, group]
            mostly = tap.position + usual[group]
            hypothesis = Hypothesis(
                kind=TAP,
                table=tap.table,
                elements=(tap.index,),
                changes=(tap.moved(usual[group]),),
                log_prior=0.0,
                model=tap.position,
                readings=f"{position.min():g} to {position.max():g} over time, mostly {mostly:g}",
            )
            findings.append(Finding(hypothesis, SUREST))
    return findings, (offsets == usual).all(axis=1)


def frozen_meters(history: SensorHistory, is_frozen: Bools, sensors: Measurements) -> list[Finding]:
    """Return a finding for each meter with such readings. `sensors` lists the history's sensors."""
    findings = []
    for meter in np.unique(history.meter[is_frozen]):
        rows = np.unique(history.sensor[is_frozen & (history.meter == meter)]).tolist()
        hypothesis = Hypothesis(
            kind=METER,
            table=TABLES[sensors.table[rows[0]]],
            elements=(int(sensors.element[rows[0]]),),
            changes=changes_to_sensors(rows, "std_dev", np.inf),
            log_prior=0.0,
            model=None,
            readings="frozen",
        )
        findings.append(Finding(hypothesis, SUREST))
    return findings
