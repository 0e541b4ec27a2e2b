import copy
from zoneinfo import ZoneInfo

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.linalg
from support import (
    assert_matches_power_flow,
    assert_unchanged,
    blind,
    day,
    exact,
    exact_readings,
    feeder,
    solve,
    solved,
    states,
    table,
)

from pandapower_mcse import (
    EstimationWarning,
    InputError,
    estimate_mc,
    estimate_mc_series,
    simulation,
)
from pandapower_mcse.series import window
from pandapower_mcse.series.joint import JointFit


@pytest.mark.slow
def test_joint_beats_step_by_step_and_its_bands_hold():
    net, readings, truth = day(48)
    before = copy.deepcopy(net)
    result = estimate_mc_series(net, readings)
    assert result and result.status.readings.sum() == len(readings)
    assert_unchanged(net, before)
    alone = []
    for _, net.measurement in readings.groupby("time"):
        estimate_mc(net)
        alone.append(pd.concat({"vm_pu": net.res_bus_est.vm_pu, "i_ka": net.res_line_est.i_ka}))
    for name, quantity in ("bus", "vm_pu"), ("line", "i_ka"):
        error = (getattr(result, f"res_{name}")[quantity] - truth[quantity]).abs().values
        assert error.mean() < 0.75 * (pd.DataFrame(alone) - truth)[quantity].abs().values.mean()
        assert (
            0.88
            < (error <= 1.96 * getattr(result, f"{name}_std")[quantity].values + 1e-7).mean()
            <= 1
        )


def test_conjugate_gradients_solve_the_dense_joint_problem(monkeypatch):
    reduction = []
    monkeypatch.setattr(
        window, "JointFit", lambda *given: reduction.append(JointFit(*given, 1e-12)) or reduction[0]
    )
    net, readings, _ = day()
    estimate_mc_series(net, readings[readings.time < 5])
    joint = reduction[0]
    units = np.eye(joint.offsets.size)
    smooth, observed = (
        np.array([getattr(joint._processes, m)(u) for u in units])
        for m in ("smooth", "precision_times")
    )
    # One least-squares problem over the offsets and every step's variables, in saddle-point form.
    blocks, targets, couplings = [], [], []
    for step in joint._steps:
        linear = step.fit.equations.linearise(step._state, step.fit.readings)
        problem = step.fit.problem(step.variance)._replace(linear=linear)
        system, target = step.fit.model.factorise(problem)
        used = system.variance < np.inf
        rows, coupling = (
            system.rows.matrix(system.width).toarray()[used],
            np.zeros((len(used), len(units))),
        )
        coupling[step.link.rows, step.link.offsets] = -step.link.weight
        blocks.append(
            np.block(
                [[np.zeros((system.width,) * 2), rows.T], [rows, -np.diag(system.variance[used])]]
            )
        )
        couplings += [np.zeros((system.width, len(units))), coupling[used]]
        targets += [np.zeros(system.width), target[used]]
    coupling = np.vstack(couplings)
    # The offsets' rows are multiplied by `smooth`, which spares the covariance's inverse.
    matrix = np.block(
        [
            [np.eye(len(units)) - smooth @ observed, smooth @ coupling.T],
            [coupling, scipy.linalg.block_diag(*blocks)],
        ]
    )
    solution = np.linalg.solve(matrix, np.concatenate((np.zeros(len(units)), *targets)))
    np.testing.assert_allclose(joint.offsets, solution[: len(units)], atol=2e-3)


def test_the_power_flow_holds_at_a_step_written_into_the_net():
    net, readings, _ = day()
    estimate_mc_series(exact(net), readings).write(net, 7)
    check = copy.deepcopy(net)
    check.sgen = check.sgen.iloc[:0]
    check.load[["p_mw", "q_mvar"]] = net.res_bus_est.loc[net.load.bus, ["p_mw", "q_mvar"]].values
    check.ext_grid["vm_pu"] = net.res_bus_est.vm_pu[0]
    assert_matches_power_flow(net, solve(check))
    assert pp.from_json_string(pp.to_json(net)).res_bus_est.shape == (30, 4)


AUTUMN = pd.date_range("2026-10-25 00:00", periods=24, freq="15min", tz="Europe/Berlin")
MARCH = pd.date_range("2026-03-02", periods=24, freq="15min")
CLOCKS = {
    "naive": MARCH,
    "seconds": MARCH.as_unit("s"),
    "zoned across a clock change": AUTUMN,
    "ISO text with offsets": pd.Index([time.isoformat() for time in AUTUMN]),
    "ISO text": MARCH.strftime(" %Y-%m-%d %H:%M "),
    "year first, with slashes": MARCH.strftime("%Y/%m/%d %H:%M:%S"),
    "datetime objects": pd.Index(list(AUTUMN.to_pydatetime()), dtype=object),
    "categorical": pd.CategoricalIndex(MARCH.astype(str)),
    "steps as floats": pd.Index(np.arange(24) * 15.0),
    "steps as text": pd.Index([str(step) for step in range(24)]),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_any_clock_and_row_order_give_the_same_result(clock):
    net, readings, _ = day()
    expected = estimate_mc_series(net, readings)
    timed = readings.assign(time=CLOCKS[clock][readings.time]).sample(frac=1, random_state=0)
    result = estimate_mc_series(net, timed)
    np.testing.assert_allclose(result.res_bus, expected.res_bus, atol=1e-5)
    result.write(net, CLOCKS[clock][11])
    assert net.res_bus_est.vm_pu.equals(result.res_bus["vm_pu"].iloc[11])


def test_skewed_clocks_are_put_on_a_grid():
    net, readings, _ = day()
    skew = pd.to_timedelta(np.random.default_rng(0).uniform(-400, 400, len(readings)), "s")
    result = estimate_mc_series(
        net, readings.assign(time=AUTUMN[readings.time] + skew), align="15min"
    )
    assert result.times.equals(AUTUMN)
    np.testing.assert_allclose(result.res_bus, estimate_mc_series(net, readings).res_bus, atol=1e-5)


@pytest.mark.parametrize(
    "clock, options, message",
    [
        (MARCH.strftime("%d/%m/%Y %H:%M"), {}, "day or the month"),
        (AUTUMN.tz_localize(None), {}, "clocks go back"),
        (pd.Index([*MARCH[:-1].astype(str), str(AUTUMN[0])]), {}, "with and without a time zone"),
        (pd.Index([*MARCH[:-1].astype(str), "2026-02-30"]), {}, "no date"),
        (pd.Index(np.arange(24) / 96 + 46000), {}, "whole step number"),
        (MARCH.where(MARCH[3] != MARCH), {}, "'time', rows .* missing"),
        (MARCH, {"align": 15}, "duration"),
        (MARCH, {"window": 0}, "window=0"),
        (MARCH, {"lam": 1}, "single snapshots only"),
        (MARCH, {"profiles": {("load", "p"): pd.DataFrame({0: 1.0}, MARCH)}}, "did you mean"),
        (
            MARCH,
            {"profiles": {("load", "p_mw"): pd.DataFrame({99: 1.0}, MARCH)}},
            "not in net.load: 99",
        ),
        (MARCH, {"profiles": {("load", "p_mw"): pd.DataFrame({0: [1.0]})}}, "but the times are"),
        (
            MARCH,
            {"profiles": {("load", "p_mw"): pd.DataFrame({0: 1.0}, MARCH - pd.Timedelta("365D"))}},
            "outside",
        ),
    ],
)
def test_wrong_input_is_refused_with_the_reason(clock, options, message):
    net, readings, _ = day()
    with pytest.raises(InputError, match=message):
        estimate_mc_series(net, readings.assign(time=clock[readings.time]), **options)


def test_a_failed_step_is_reported_and_loses_no_other():
    net, readings, _ = day()
    absurd = table([("p", "bus", 29, 5000.0, 0.0, None)]).assign(time=5)
    with pytest.warns(EstimationWarning, match="1 of 24 steps have no estimate: 5"):
        result = estimate_mc_series(net, pd.concat((readings, absurd)))
    assert not result and list(result.status.query("not success").index) == [5]
    assert result.res_bus.loc[5].isna().all() and result.bus_std.loc[5].isna().all()
    others = estimate_mc_series(net, readings[readings.time != 5])
    np.testing.assert_allclose(result.res_bus["vm_pu"].drop(5), others.res_bus["vm_pu"], atol=1e-5)
    result.write(net, 4)
    with pytest.warns(EstimationWarning, match="no estimate at 5"):
        result.write(net, 5)
    assert net.res_bus_est.empty


@pytest.mark.slow
def test_a_step_without_values_is_filled_from_its_neighbours():
    net, readings, truth = day()
    readings.loc[readings.time == 9, "value"] = np.nan
    with pytest.warns(EstimationWarning, match="without a value"):
        result = estimate_mc_series(net, readings)
    assert result.status.readings[9] == 0
    assert (result.res_bus["vm_pu"] - truth["vm_pu"]).loc[9].abs().max() < 0.005


@pytest.mark.parametrize("bad_data", ["keep", "reject"])
@pytest.mark.filterwarnings("ignore:the readings do not fit|suspect readings")
def test_wrong_readings_in_a_series(bad_data):
    net, readings, _ = day()
    wrong = readings.query("measurement_type == 'v' and element > 0").index[[4, 40]]
    readings.loc[wrong, "value"] += 0.06
    result = estimate_mc_series(net, readings, bad_data=bad_data, window=10)
    assert (
        set(wrong) <= set(result.residuals.query("bad").index) and result.residuals.bad.sum() <= 3
    )
    assert result.residuals.used[wrong].all() == (bad_data == "keep")
    assert result.status.rejected.sum() == (~result.residuals.used).sum()


def test_windows_are_independent_and_a_single_step_works():
    net, readings, _ = day()
    second = estimate_mc_series(net, readings[readings.time >= 12]).res_bus
    np.testing.assert_allclose(
        estimate_mc_series(net, readings, window=12).res_bus[12:], second, atol=1e-6
    )
    assert estimate_mc_series(net, readings[readings.time == 0]).line_std["i_ka"].shape == (1, 29)


def test_loads_of_unknown_size():
    net, readings, truth = day()
    net.load[["p_mw", "q_mvar"]] = 0.0
    assert (
        estimate_mc_series(net, readings).res_bus["vm_pu"] - truth["vm_pu"]
    ).abs().values.mean() < 0.002


def test_load_profiles_serve_as_the_prior():
    net, readings, truth = day()
    shape = pd.DataFrame([true.load.p_mw.copy() for true in states(net, 24)], range(24))
    forecast = shape * np.random.default_rng(0).lognormal(0.2, 0.05, shape.shape)
    readings = readings[readings.element == 0]
    errors = [
        (estimate_mc_series(net, readings, profiles=profiles).res_line["i_ka"] - truth["i_ka"])
        .abs()
        .values.mean()
        for profiles in (None, {("load", "p_mw"): forecast})
    ]
    assert errors[1] < 0.4 * errors[0]


def test_taps_and_switches_change_between_steps():
    rated = solved("mv_oberrhein")
    tie = rated.switch.index[~rated.switch.closed][0]
    cut = rated.switch.index[rated.switch.closed & (rated.switch.et == "l")][0]
    taps = pd.DataFrame({rated.trafo.index[0]: [1, -3]}, [2, 4])
    switches = pd.DataFrame({tie: [True, np.nan], cut: [True, False]}, [1, 3])
    tables, truth = [], []
    for step, true in enumerate(states(rated, 6)):
        true.trafo.loc[taps.columns, "tap_pos"] = {2: 1, 4: -3}.get(
            step, true.trafo.tap_pos.iloc[0]
        )
        true.switch.loc[[tie, cut], "closed"] = step >= 1, step < 3
        tables.append(simulation.readings_by_share(solve(true), 0.2, seed=step).assign(time=step))
        truth.append(true.res_bus.vm_pu.copy())
    profiles = {("trafo", "tap_pos"): taps, ("switch", "closed"): switches}
    result = estimate_mc_series(rated, pd.concat(tables), profiles=profiles)
    np.testing.assert_allclose(result.res_bus["vm_pu"], truth, atol=0.006)


def test_a_profile_that_cuts_off_the_slack_fails_its_steps_only():
    net, readings, _ = day()
    profiles = {("ext_grid", "in_service"): pd.DataFrame({0: [False, True]}, [3, 5])}
    with pytest.warns(EstimationWarning, match="2 of 24 steps .* no slack"):
        assert estimate_mc_series(net, readings, profiles=profiles).status.success.sum() == 22


@pytest.mark.parametrize("name", ["meshed", "example_multivoltage"])
def test_exact_readings_give_the_power_flow_at_each_step(name):
    rated = feeder(12, loops=2) if name == "meshed" else solved(name)
    truth = [copy.deepcopy(solve(true)) for true in states(rated, 3)]
    readings = pd.concat(exact_readings(true, 1e-6).assign(time=t) for t, true in enumerate(truth))
    net = blind(rated, rated.measurement)
    at_the_defaults = estimate_mc_series(net, readings).res_bus["vm_pu"]
    result = estimate_mc_series(exact(net), readings)
    for t, true in enumerate(truth):
        np.testing.assert_allclose(at_the_defaults.loc[t], true.res_bus.vm_pu, atol=2e-6)
        result.write(net, t)
        assert_matches_power_flow(net, true)


def _at(times, **options):
    net = feeder()
    rows = table([("v", "bus", 0, 1.02, 0.002, None), ("p", "bus", 1, 1.0, 0.02, None)])
    readings = pd.concat([rows.assign(time=[time] * 2) for time in times], ignore_index=True)
    return estimate_mc_series(net, readings, **options)


REPEATED = [f"2026-10-25 0{hour}:00" for hour in (1, 2, 2, 3)]
JITTER = pd.to_timedelta(np.random.default_rng(0).uniform(0, 50, 24), "s")


@pytest.mark.parametrize(
    "times, options, message",
    [
        (REPEATED, {"align": "1h"}, "clocks go back"),
        (["2026-10-24 12:00"] * 2 + REPEATED, {}, "clocks go back"),
        ([f"2026-04-04 {hour}:00" for hour in (21, 22, 23, 23)], {}, "clocks go back"),
        (AUTUMN.tz_localize(None) + JITTER, {"align": "15min"}, "clocks go back"),
        (["2026-01-01", "9999-12-31"], {}, "placeholder"),
        (["0001-01-01", "2026-01-01"], {}, "placeholder"),
        (MARCH[:2], {"align": "15"}, "duration"),
    ],
)
def test_times_that_would_be_misread_are_refused(times, options, message):
    with pytest.raises(InputError, match=message):
        _at(times, **options)


@pytest.mark.parametrize(
    "align, frequency", [("1D", "D"), ("2h", "D"), (np.timedelta64(15, "m"), "h")]
)
def test_times_on_the_grid_stay_where_they_are_as_the_clocks_change(align, frequency):
    times = pd.date_range("2026-03-27", periods=5, freq=frequency, tz="Europe/Stockholm")
    assert _at(times, align=align).times.equals(times)


def test_basic_iso_times_are_read():
    assert _at(["20260302T141500"]).times[0] == pd.Timestamp("2026-03-02 14:15")


@pytest.mark.slow
def test_too_many_distinct_times_are_refused():
    rows = table([("v", "bus", 0, 1.0, 0.002, None)]).iloc[np.zeros(600_000, int)]
    with pytest.raises(InputError, match="600000 distinct times.*align"):
        estimate_mc_series(
            feeder(), rows.assign(time=pd.date_range("2026", periods=len(rows), freq="s"))
        )


def test_a_result_depends_on_no_later_edit():
    net, readings, _ = day()
    net.line = net.line.assign(temperature_degree_celsius=200.0, alpha=0.004)
    profiles = {("ext_grid", "vm_pu"): pd.DataFrame({0: [1.02]})}
    first, second = (
        estimate_mc_series(net, readings[readings.time < 3], profiles=profiles) for _ in "ab"
    )
    expected = first.bus_std
    net.user_pf_options["consider_line_temperature"] = True
    second.res_bus.loc[:, "vm_pu"] = 0.0
    second.write(net, 1)
    assert second.bus_std.equals(expected) and net.res_bus_est.vm_pu.min() > 0.8


def test_written_tables_are_the_users_to_change():
    net, readings, _ = day()
    result = estimate_mc_series(net, readings[readings.time < 3])
    before = result.res_bus.copy()
    result.write(net, 1)
    net.res_bus_est.loc[:, "vm_pu"] = 0.0
    pd.testing.assert_frame_equal(result.res_bus, before)


def test_datetime_objects_keep_an_hour_that_comes_twice_apart():
    net, readings, _ = day()
    times = [time.to_pydatetime().astimezone(ZoneInfo("Europe/Berlin")) for time in AUTUMN]
    cells = pd.Series([times[step] for step in readings.time], readings.index, object)
    assert (estimate_mc_series(net, readings.assign(time=cells)).times == AUTUMN).all()
