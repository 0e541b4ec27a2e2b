"""Meters fail as devices, and the user is told."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import at, chain, changed, sigmas, solve, solved, sparse_case, states, with_rows

from pandapower_mcse import (
    EstimationWarning,
    InputError,
    estimate_mc,
    estimate_mc_series,
    simulation,
)
from pandapower_mcse.series.meter_history import frozen
from pandapower_mcse.series.sensor_history import SensorHistory


@pytest.mark.parametrize("factor, slip", [(-1, "reversed"), (5, ""), (1000, "kW for MW")])
@pytest.mark.parametrize("seed", range(3))
def test_p_and_q_of_one_meter_are_flagged_together(seed, factor, slip):
    net, true = sparse_case(seed=seed, share=0.6)
    powers = net.measurement.query("element > 0 and measurement_type != 'v'")
    bus = powers.element[powers.value.idxmax()]
    wrong = powers.index[powers.element == bus]
    net.measurement.loc[wrong, "value"] *= factor
    with pytest.warns(EstimationWarning, match=f"p at bus {bus} .*{slip}") as caught:
        result = estimate_mc(net)
    assert len(caught) == 1 and list(result.residuals.query("bad").index) == list(wrong)
    assert factor == 1000 or sigmas(net, result, true, bus, "p_mw") < 2.5
    assert sigmas(net, estimate_mc(net, bad_data="reject"), true, bus, "p_mw") < 3


def test_unregistered_pv_that_the_feeder_head_confirms_is_no_wrong_meter():
    rated = chain([(1.0, 0.3)] * 4)
    true = changed(rated, load__p_mw=[1, 1, -1, 1], load__q_mvar=[0.3, 0.3, -0.3, 0.3])
    net = with_rows(rated, at(true, range(5), p=0.02, q=0.02))
    assert not estimate_mc(net).residuals.bad.any()


def test_of_two_voltages_that_disagree_both_are_named_and_the_band_spans_them():
    rated = chain([(0.1, 0.03)] * 2, km=0.1)
    net = with_rows(
        rated, [("v", "bus", 0, 0.985, 0.001, None), ("v", "bus", 2, 1.015, 0.001, None)]
    )
    with pytest.warns(EstimationWarning, match=r"row (0 .*Or else row 1|1 .*Or else row 0)"):
        estimate_mc(net)
    assert estimate_mc(net, bad_data="reject").bus_std.vm_pu[1] > 0.015


def test_with_lam_zero_the_degrees_of_freedom_are_readings_less_unknowns():
    true = changed(chain([(1.0, 0.3)]))
    rows = at(true, [1], p=0.01, q=0.01) + [("v", "bus", 1, v, 0.01, None) for v in (0.98, 1.02)]
    with pytest.warns(EstimationWarning, match="do not fit"):
        fit = estimate_mc(with_rows(true, rows), lam=0).goodness_of_fit
    assert fit[:3] == pytest.approx((8, 1, 0.00468), rel=1e-3)


@pytest.mark.filterwarnings("ignore:no estimate|the readings do not fit|suspect readings")
@pytest.mark.parametrize(
    "kind, factor, words",
    [
        ("v", 3**-0.5, "phase voltage over line"),
        ("v", 3**0.5, "line voltage over phase"),
        ("i", 1e3, "A instead of kA"),
    ],
)
def test_a_slip_of_units_is_named(kind, factor, words):
    true = changed(chain([(1.0, 0.3)] * 3))
    currents = [("i", "line", line, i, 1e-3, "from") for line, i in true.res_line.i_from_ka.items()]
    net = with_rows(true, at(true, range(4), v=0.002) + currents)
    net.measurement.loc[net.measurement.measurement_type == kind, "value"] *= factor
    with pytest.warns(EstimationWarning, match=words):
        estimate_mc(net)


def test_a_phase_voltage_in_kv_is_refused():
    net = with_rows(chain([(0.01, 0.0)]), [("v", "bus", 0, 0.231, 0.002, None)])
    net.bus["vn_kv"] = 0.4
    with pytest.raises(InputError, match="in kV"):
        estimate_mc(net)


@pytest.fixture(scope="module")
def recorded():
    rated, tables, truth = solved("case33bw"), [], []
    for step, true in enumerate(states(rated, 48)):
        tables.append(
            simulation.readings_at(solve(true), range(2, 33, 3), seed=step).assign(time=step)
        )
        truth.append(true.res_bus.vm_pu.copy())
    pp.reset_results(rated)
    return rated, pd.concat(tables, ignore_index=True), np.array(truth)


def _freeze(table):
    rows = table.query("element == 0 and measurement_type != 'v' and time >= 12")
    table.loc[rows.index, "value"] = rows.groupby("measurement_type").value.transform("first")
    return "frozen", {0}


def _drift(table):
    rows = table.query("element == 17 and measurement_type == 'v'")
    table.loc[rows.index, "value"] += 0.018 * rows.time / 47
    return "drifting", {17}


def _swap(table, since=0):
    rows = table.time >= since
    table.loc[rows, "element"] = table.element[rows].replace({14: 23, 23: 14})
    return "swapped", {14, 23}


def _offset(table):
    table.loc[table.query("element == 8 and measurement_type == 'v'").index, "value"] += 0.015
    return "wrong", {8}


@pytest.mark.parametrize("fault", [_freeze, _drift, _swap, lambda t: _swap(t, 20), _offset])
@pytest.mark.slow
def test_a_fault_across_time_is_named_and_rejected(recorded, fault):
    net, table, truth = recorded
    verdict, buses = fault(table := table.copy())
    with pytest.warns(EstimationWarning, match=verdict) as caught:
        kept = estimate_mc_series(net, table)
    suspects = kept.meters.query("verdict != 'ok'")
    assert (
        len(caught) == 1 and set(suspects.element) == buses and set(suspects.verdict) == {verdict}
    )
    assert (
        np.abs(kept.res_bus["vm_pu"] - truth) <= 1.96 * kept.bus_std["vm_pu"]
    ).values.mean() > 0.9
    rejected = estimate_mc_series(net, table, bad_data="reject")
    assert (
        rejected.goodness_of_fit.passed and rejected.status.rejected.sum() == suspects.flagged.sum()
    )
    assert rejected.residuals.used.equals(~kept.residuals.bad) and kept.residuals.used.all()
    assert np.abs(rejected.res_bus["vm_pu"] - truth).values.mean() < 1e-3


def test_sound_meters_pass_also_if_coarsely_rounded(recorded):
    net, table, _ = recorded
    coarse = table.assign(
        value=table.value.where(table.measurement_type != "v", table.value.round(2))
    )
    coarse.loc[coarse.measurement_type == "v", "std_dev"] = 0.004
    result = estimate_mc_series(net, coarse)
    assert set(result.meters.verdict) == {"ok"} and result.meters.readings.sum() == len(table)


def _frozen_steps(volts):
    """Of one voltage meter's readings."""
    zeros, steps = np.zeros(len(volts), int), np.arange(len(volts))
    value, noise = np.array(volts) / 230, np.full(len(volts), 0.003**2)
    return steps[frozen(SensorHistory(steps, zeros, zeros, zeros, steps, value, noise))].tolist()


def test_a_calm_voltage_in_half_volts_is_not_frozen():
    before = np.array([234.5, 235.5, 236, 236.5, 237, 236.5, 238, 236, 237, 235])
    after = np.array([235.5, 234.5, 235, 234, 234.5, 235.5])
    calm = [236] * 7
    assert _frozen_steps([*before, *calm, *after]) == []

    fine = np.random.default_rng(0).uniform(-0.25, 0.25, 16)
    assert _frozen_steps([*before + fine[:10], *calm, *after + fine[10:]]) == list(range(11, 17))
