"""Errors at the hidden meters of measured grids, by `cross_validate` and beside WLS.

    python benchmarks/measured.py keele FOLDER [--day 2022-07-15]
    python benchmarks/measured.py syslab FOLDER
"""

import argparse
import copy
import warnings
from pathlib import Path

import measured_grids
import numpy as np
import pandas as pd
from peers import SPREAD
from report import table

import pandapower_mcse as mcse

_SHOWN = {  # by heading: the measurement type, the level in kV, and the factor to the unit
    "voltage, %": ("v", 0.4, 100),
    "P, kW": ("p", 0.4, 1000),
    "Q, kvar": ("q", 0.4, 1000),
    "voltage at 11 kV, %": ("v", 11.0, 100),
}


def _pseudo_measurements(net, seen, losses):
    """Load allocation: unmetered loads share by rating what the head reads beyond the meters.

    An unmetered plant is taken to produce 20 % of its rating, give or take 30 %.
    """
    powers = seen.pivot_table("value", "element", "measurement_type").dropna(subset="p")
    unread = net.bus.index.difference(powers.index)
    load, plant = (
        net[name].groupby("bus").p_mw.sum().reindex(unread, fill_value=0)
        for name in ("load", "sgen")
    )
    rest = -complex(powers.p.sum(), powers.q.sum()) - losses + 0.2 * plant.sum()
    drawn = rest * load / (load.sum() or 1)
    std_dev = SPREAD * np.maximum(drawn.abs(), 0.05 * load) + 0.3 * plant
    has_unit = (load + plant > 0).to_numpy()
    parts = {"p": np.real(drawn) - 0.2 * plant, "q": np.imag(drawn)}
    guesses = (
        pd.DataFrame({"measurement_type": kind, "value": value, "std_dev": std_dev})[has_unit]
        for kind, value in parts.items()
    )
    return pd.concat(guesses).rename_axis("element").reset_index().assign(element_type="bus")


def _wls_step(net, step, is_hidden):
    """The hidden rows are switched off, and so get an estimate. A second pass knows the losses."""
    readings = step.assign(std_dev=step.std_dev.mask(is_hidden, np.inf))
    losses = 0j
    for _ in range(2):
        guesses = _pseudo_measurements(net, step[~is_hidden], losses)
        net.measurement = pd.concat((readings, guesses), ignore_index=True)
        result = mcse.estimate_mc(net, "wls", zero_injection="no_inj_bus")
        losses = -complex(*net.res_bus_est[["p_mw", "q_mvar"]].sum())
    residuals = result.residuals[: len(step)].set_axis(step.index)
    std_dev = np.hypot(residuals.estimate_std, step.std_dev)
    return pd.DataFrame({"predicted": residuals.estimate, "std_dev": std_dev})[is_hidden]


def wls_predictions(net, readings, validation):
    """The `predictions` of plain WLS with load allocation, in the folds of this validation."""
    net = copy.deepcopy(net)
    fold = readings.element.map(validation.table.groupby("element").fold.first())
    return pd.concat(
        _wls_step(net, step.drop(columns="time"), fold[step.index] == number)
        for number in fold.dropna().unique()
        for _, step in readings.groupby("time")
    )


def _cells(net, readings, predictions):
    """For each column, "mean error; share inside the 95 % band", or nothing without readings."""
    error = (predictions.predicted - readings.value).abs().dropna()
    is_inside = error <= 1.96 * predictions.std_dev[error.index]
    kind = readings.measurement_type[error.index]
    level = readings.element[error.index].map(net.bus.vn_kv)
    for name, kv, factor in _SHOWN.values():
        rows = (kind == name) & (level == kv)
        yield f"{factor * error[rows].mean():.3g}; {is_inside[rows].mean():.0%}" * int(rows.any())


def _rows(label, net, readings, **options):
    validation = mcse.cross_validate(net, readings, **options)
    yield label, "a series", *_cells(net, readings, validation.predictions)
    if options.get("three_phase"):
        return
    by_step = pd.concat(
        mcse.cross_validate(net, step.drop(columns="time"), **options).predictions
        for _, step in readings.groupby("time")
    )
    yield "", "snapshots", *_cells(net, readings, by_step)
    yield "", "WLS", *_cells(net, readings, wls_predictions(net, readings, validation))


def keele_rows(folder, day):
    for ratios, folds, label in (
        ("published", 1, "the head and the plants"),
        ("published", 10, "nine tenths of the stations too"),
        ("recorded", 10, "the same, with the ratios as recorded"),
    ):
        net, readings = measured_grids.keele(folder, day, ratios)
        keep = [0, *net.sgen.bus]
        yield from _rows(label, net, readings, folds=folds, keep=keep)


def syslab_rows(folder):
    for three_phase, form in (False, "balanced"), (True, "by phase"):
        net, readings = measured_grids.syslab(folder, three_phase)
        for folds, label in (1, "the head"), (3, "all but one"):
            options = {"folds": folds, "three_phase": three_phase}
            yield from _rows(f"{label}, {form}", net, readings, **options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grid", choices=["keele", "syslab"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--day", default="2022-07-15", help="of Keele's readings")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    is_keele = arguments.grid == "keele"
    table(
        f"{arguments.grid}: mean error; share inside the 95 % band",
        ["meters in use", "", *_SHOWN],
        keele_rows(arguments.folder, arguments.day) if is_keele else syslab_rows(arguments.folder),
    )
