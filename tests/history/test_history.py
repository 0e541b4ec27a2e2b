"""Customers with known habits, on a feeder whose truth comes from pandapower's power flow."""

import copy
import json
import zipfile
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import solve, solve_3ph, street

from pandapower_mcse import (
    EstimationWarning,
    Estimator,
    InputError,
    check_model,
    create_pseudo_measurements,
    estimate_mc,
    estimate_mc_3ph,
    estimate_mc_series,
    learn_prior,
    load_prior,
    plotting,
    simulation,
    suggest_meters,
)  # fmt: skip

TIMES = pd.date_range("2026-03-09", periods=28 * 96, freq="15min", tz="Europe/Berlin")
MONDAY, SUNDAY = (
    pd.date_range(day, periods=96, freq="15min", tz=TIMES.tz)
    for day in ("2026-04-06", "2026-04-12")
)
HOUSES, SAMPLE = 12, Path(__file__).parent / "prior_version_1.npz"


def _net():
    """House i is load i at bus i + 1, behind line i."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, HOUSES + 1, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, buses[:-1], buses[1:], 0.04, 0.2, 0.08, 260.0, 0.3)
    pp.create_loads(net, buses[1:], 0.01, 0.002)
    return net


def _usual(times):
    """Each house has a peak at an hour of its own, and draws half as much on Sundays."""
    hour = (times.hour + times.minute / 60).to_numpy()[:, None]
    peak = np.exp(-0.5 * (hour - 8 - np.arange(HOUSES)) ** 2)
    return 2e-3 * (1 + 3 * peak) * np.where(times.weekday == 6, 0.5, 1)[:, None]


def _drawn(times, seed=0):
    return _usual(times) * np.random.default_rng(seed).lognormal(-0.045, 0.3, (len(times), HOUSES))


def _long(times, values, elements=None, kind="p", element_type="bus", **more):
    elements = np.arange(values.shape[1]) + 1 if elements is None else elements
    columns = {
        "time": times.repeat(len(elements)),
        "element": np.tile(elements, len(times)),
        "value": values.ravel(),
    }
    return pd.DataFrame(columns).assign(
        measurement_type=kind, element_type=element_type, std_dev=1e-5, **more
    )


def _history(times=TIMES):
    p = _drawn(times)
    return pd.concat((_long(times, p), _long(times, 0.4 * p, kind="q")), ignore_index=True)


def _moment(p, metered=(), seed=0):
    true = _net()
    true.load["p_mw"], true.load["q_mvar"] = p, 0.4 * p
    readings = simulation.readings_at(solve(true), metered, seed=seed)
    return simulation.operator_view(true, readings, ratings=_net()), true


def _expected(prior, net, time):
    """What the estimate is without any reading of power."""
    net = copy.deepcopy(net)
    net.measurement = net.measurement.iloc[:0]
    pp.create_measurement(net, "v", "bus", 1.0, 1e-3, 0)
    result = estimate_mc(net, prior=prior.at(time))
    return net.res_bus_est.iloc[1:], result.bus_std.iloc[1:]


@pytest.fixture(scope="module")
def prior():
    return learn_prior(_net(), _history())


@pytest.mark.parametrize("day", [MONDAY, SUNDAY], ids=["Monday", "Sunday"])
def test_it_learns_shape_spread_and_skew_through_a_change_of_clock(prior, day):
    band, usual = prior.band("bus", 5, day.tz_convert("UTC")), _usual(day)[:, 4]
    assert np.abs(band.p_mw / usual - 1).mean() < 0.16
    np.testing.assert_allclose(band.q_mvar, 0.4 * band.p_mw, 1e-3)
    drawn = usual * np.random.default_rng(1).lognormal(-0.045, 0.3, (200, 96))
    inside = np.mean((drawn > band.low_mw.values) & (drawn < band.high_mw.values))
    assert inside > 0.85 and (inside < 0.97 or day is SUNDAY)  # which shares the weekdays' spread
    assert (band.high_mw - band.p_mw > 1.1 * (band.p_mw - band.low_mw)).all()
    assert (
        prior.rank <= 1 and len(plotting.customer(prior, "load", 4, day).lines[0].get_xdata()) == 96
    )


@pytest.mark.filterwarnings("ignore:the readings do not fit")  # the ratings alone, once
@pytest.mark.slow
def test_the_estimate_gains_and_its_bands_hold(prior):
    errors, inside = [], []
    for seed, p in enumerate(_drawn(MONDAY, 2)[30:80:2]):
        net, true = _moment(p, seed=seed)
        for own in "auto", prior.at(MONDAY[30 + 2 * seed]):
            result = estimate_mc(net, prior=own)
            errors.append(error := (net.res_bus_est.p_mw - true.res_bus.p_mw).abs()[1:])
        inside.append(error < 1.96 * result.bus_std.p_mw[1:])
    assert np.mean(errors[1::2]) < 0.7 * np.mean(errors[::2]) and 0.9 < np.mean(inside) < 0.99


def test_chunks_and_updates_equal_one_table(prior):
    history = _history().sort_values("time", kind="stable")
    chunked = learn_prior(_net(), (history[i : i + 5000] for i in range(0, len(history), 5000)))
    early = history.time < "2026-04-01"
    updated = learn_prior(_net(), history[early].sample(frac=1, random_state=0)).update(
        history[~early]
    )
    for other in chunked, updated:
        pd.testing.assert_frame_equal(
            other.band("bus", 3, MONDAY), prior.band("bus", 3, MONDAY), atol=1e-12
        )
    with pytest.raises(InputError, match="no such element"):
        updated.update([history[~early], history.assign(element=99)])
    pd.testing.assert_frame_equal(
        updated.band("bus", 3, MONDAY), prior.band("bus", 3, MONDAY), atol=1e-12
    )
    with pytest.warns(EstimationWarning, match="came after those of a later day"):
        learn_prior(_net(), [history[~early], history[early]])


@pytest.mark.slow
def test_gaps_outliers_hourly_meters_and_no_q():
    p, rng = _drawn(TIMES), np.random.default_rng(3)
    p[rng.random(p.shape) < 0.01] = 9999.0
    p[rng.random(p.shape) < 0.3] = np.nan
    p[: 20 * 96, 0] = p[14 * 96 :, 1] = p[TIMES.minute > 0, 2] = np.nan
    with pytest.warns(EstimationWarning, match="without a value.*far beyond"):
        prior = learn_prior(_net(), _long(TIMES, p))
    for step in 32, 40, 70:
        expected = _expected(prior, _net(), MONDAY[step])[0]
        np.testing.assert_allclose(expected.p_mw, _usual(MONDAY)[step], 0.4)
        np.testing.assert_allclose(expected.q_mvar, 0.2 * expected.p_mw, 1e-3)


def test_a_customer_without_history_borrows_from_its_class():
    prior = learn_prior(_net(), _history().query("element != 12"))
    expected, std = _expected(prior, _net(), MONDAY[50])
    assert expected.p_mw[12] == pytest.approx(expected.p_mw[:-1].mean(), rel=0.02)
    assert expected.q_mvar[12] == pytest.approx(0.4 * expected.p_mw[12], rel=0.05)
    assert std.p_mw[12] > 1.5 * std.p_mw[:-1].median()


@pytest.mark.parametrize(
    "head", [("line", 0, "from"), ("line", 3, "to"), ("ext_grid", 0, None), ("bus", 0, None)]
)
@pytest.mark.slow
def test_the_feeders_head_teaches_the_unmetered(head):
    times, true, rows = TIMES[(TIMES.hour == 19) & (TIMES.minute == 0)][-13:], _net(), []
    for p in (drawn := 2 * _drawn(times)):
        true.load["p_mw"], true.load["q_mvar"] = p, 0.4 * p
        result = solve(true)[f"res_{head[0]}"].loc[head[1]]
        rows.append(result.filter(regex=f"^[pq]_({head[2]}_)?m").to_numpy(float))
    parts = [_long(times, drawn[:, :-1]), _long(times, 0.4 * drawn[:, :-1], kind="q")]
    parts += [
        _long(times, np.array(rows)[:, [i]], [head[1]], kind, head[0], side=head[2])
        for i, kind in enumerate("pq")
    ]
    prior = learn_prior(_net(), pd.concat(parts))
    alone = learn_prior(_net(), _long(times, drawn)).band("bus", 12, [MONDAY[76]]).p_mw.iloc[0]
    assert _expected(prior, _net(), MONDAY[76])[0].p_mw[12] == pytest.approx(alone, rel=0.06)


def test_one_sky_is_found_on_held_out_days_and_a_few_roofs_tell_of_all():
    net, rng = _net(), np.random.default_rng(4)
    pp.create_sgens(net, net.load.bus, 0.01)
    sky = np.clip(np.sin((TIMES.hour.to_numpy() - 6) * np.pi / 12), 0, 1) * rng.uniform(
        0.1, 1, len(TIMES)
    )
    fed = 0.01 * sky[:, None] * rng.normal(1, 0.05, (len(TIMES), HOUSES))
    history = pd.concat(
        (_long(TIMES, _drawn(TIMES) - fed), _long(TIMES, fed, net.sgen.index, element_type="sgen"))
    )
    history = history.sample(frac=0.9, random_state=0)
    pp.create_measurement(net, "v", "bus", 1.0, 1e-3, 0)
    for roof in 0, 1:
        pp.create_measurement(net, "p", "sgen", 0.0095, 1e-4, roof)
    errors = []
    for prior in learn_prior(net, history), learn_prior(net, history, rank=0):
        estimate_mc(net, prior=prior.at(MONDAY[48]))
        errors.append(np.abs(net.res_bus_est.p_mw[3:] - _usual(MONDAY)[48, 2:] + 0.0095).mean())
    assert errors[0] < 0.25 * errors[1]


@pytest.mark.slow
def test_three_phases():
    rated, true = street(houses=HOUSES), street(houses=HOUSES)
    phase, p = np.array(list("abcab") * 3)[:HOUSES], _drawn(TIMES)
    history = _long(TIMES, p, np.arange(HOUSES) + 2).assign(phase=np.tile(phase, len(TIMES)))
    for x in "abc":
        true.asymmetric_load[f"p_{x}_mw"] = _usual(MONDAY)[48] * (phase == x)
    readings = simulation.readings_at(solve_3ph(true), [], three_phase=True, seed=0).query(
        "measurement_type == 'v'"
    )
    unknown = copy.deepcopy(rated)
    unknown.asymmetric_load.drop(unknown.asymmetric_load.index, inplace=True)
    pp.create_loads(unknown, np.arange(HOUSES) + 2, 0.003, 0.001)
    for net in rated, unknown:
        net.measurement = readings
        estimate_mc_3ph(net, prior=learn_prior(net, history).at(MONDAY[48]))
        columns = [f"p_{x}_mw" for x in "abc"]
        np.testing.assert_allclose(
            net.res_bus_3ph_est[columns][2:], true.res_bus_3ph[columns][2:], 0.3, 3e-4
        )


@pytest.mark.slow
def test_every_entry_point_takes_it(prior):
    moments = [_moment(p, [6], seed) for seed, p in enumerate(_drawn(MONDAY, 5)[40:48])]
    readings = pd.concat(
        [net.measurement.assign(time=t) for t, (net, _) in zip(MONDAY[40:], moments)]
    )
    truth = np.array([true.res_bus.p_mw for _, true in moments])
    plain, learned = (estimate_mc_series(_net(), readings, prior=own) for own in ("auto", prior))
    assert (
        np.abs(learned.res_bus["p_mw"] - truth).values.mean()
        < 0.7 * np.abs(plain.res_bus["p_mw"] - truth).values.mean()
    )
    assert not check_model(_net(), readings, prior=prior)
    live, windowed = Estimator(_net(), prior=prior), Estimator(_net(), prior=prior, window=3)
    for time, (net, _) in zip(MONDAY[40:44], moments):
        estimate_mc(net, prior=prior.at(time))
        for estimator, atol in (live, 1e-6), (windowed, 1.5e-3):
            estimator.estimate(net.measurement, time=time)
            np.testing.assert_allclose(
                estimator.net.res_bus_est.p_mw, net.res_bus_est.p_mw, atol=atol
            )
    assert (
        suggest_meters(net, prior=prior.at(time)).std_before[1] != suggest_meters(net).std_before[1]
    )
    added = net.measurement.index.size, create_pseudo_measurements(net, prior=prior.at(time))
    pseudo = net.measurement.loc[added[1]].query("measurement_type == 'p'")
    np.testing.assert_allclose(pseudo.value, net.res_bus_est.p_mw[pseudo.element], atol=1e-6)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda net, prior: estimate_mc(net, prior=prior), r"prior.at\(time\)"),
        (lambda net, prior: estimate_mc(net, "wls", prior=prior.at(MONDAY[0])), "takes no prior"),
        (
            lambda net, prior: estimate_mc_series(net, _history(), prior=prior.at(MONDAY[0])),
            "itself",
        ),
        (lambda net, prior: Estimator(net, prior=prior).estimate(), "needs the moment"),
        (lambda net, prior: prior.at(7), "timestamps"),
        (lambda net, prior: prior.band("line", 3, MONDAY), "no history of its own"),
        (lambda net, prior: learn_prior(net, "history.csv"), "read_measurements"),
        (
            lambda net, prior: learn_prior(net, _history().assign(measurement_type="v")),
            "neither p nor q",
        ),
        (lambda net, prior: learn_prior(net, _history(), timezone="Berlin"), "Europe/Berlin"),
    ],
)
def test_misuse_is_named(prior, call, message):
    with pytest.raises(InputError, match=message):
        call(_moment(_usual(MONDAY)[0])[0], prior)


def test_a_saved_prior_goes_on_learning_as_if_never_saved(prior, tmp_path):
    prior.save(tmp_path / "prior")
    more = _history(MONDAY)
    one, other = copy.copy(prior).update(more), load_prior(tmp_path / "prior", _net()).update(more)
    pd.testing.assert_frame_equal(one.band("bus", 2, SUNDAY), other.band("bus", 2, SUNDAY))
    assert [path.name for path in tmp_path.iterdir()] == ["prior"]


def test_the_sample_of_version_1_opens():
    """It is `learn_prior(_net(), _history())`, and must never be written anew."""
    prior = load_prior(SAMPLE, _net())
    np.testing.assert_allclose(
        _expected(prior, _net(), MONDAY[48])[0].p_mw, _usual(MONDAY)[48], 0.25
    )
    assert prior.update(_history(MONDAY)).band("bus", 5, SUNDAY).p_mw.idxmax().hour in (11, 12)


def test_a_changed_net_is_named_and_the_rest_is_used(prior):
    net = _net()
    net.load.drop(3, inplace=True)
    pp.create_sgen(net, 8, 0.001, index=7)
    with pytest.warns(EstimationWarning, match="removed or moved: load 3; new: sgen 7"):
        loaded = load_prior(SAMPLE, net)
    with pytest.warns(EstimationWarning, match="removed or moved since: load 3"):
        direct = _expected(prior, net, MONDAY[48])[0]
    for expected in direct, _expected(loaded, net, MONDAY[48])[0]:
        assert expected.p_mw[5] == pytest.approx(_usual(MONDAY)[48, 4], rel=0.25)
    with pytest.raises(InputError, match="another net"):
        load_prior(SAMPLE, street())


def test_a_damaged_or_newer_file_is_refused_and_a_failed_save_spoils_nothing(
    prior, tmp_path, monkeypatch
):
    path, whole, arrays = tmp_path / "prior.npz", SAMPLE.read_bytes(), dict(np.load(SAMPLE))
    for damaged in b"", b"text", whole[:-200], whole[:9000] + b"x" * 9 + whole[9009:]:
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            load_prior(path)
    newer = json.dumps(json.loads(str(arrays["header"])) | {"version": 2})
    for change, message in (
        ({"header": newer}, "version 2.*Upgrade"),
        ({"layout.sign": np.array([print])}, "damaged"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(InputError, match=message):
            load_prior(path)
    path.write_bytes(whole)
    monkeypatch.setattr(np, "savez_compressed", lambda file, **_: file.write(b"half") / 0)
    with pytest.raises(ZeroDivisionError):
        prior.save(path)
    assert path.read_bytes() == whole and len(list(tmp_path.iterdir())) == 1


def test_a_history_of_less_than_a_week_warns_until_it_has_grown():
    first, rest = TIMES[: 3 * 96], TIMES[3 * 96 : 7 * 96]
    with pytest.warns(EstimationWarning, match="too short to trust: 12 of 12 customers"):
        prior = learn_prior(_net(), _long(first, _drawn(first)))
    prior.update(_long(rest, _drawn(rest)))  # a warning would be an error
    band = prior.band("bus", 1, MONDAY)
    assert band.p_mw.mean() == pytest.approx(_usual(MONDAY)[:, 0].mean(), rel=0.15)


def test_a_garbled_header_of_an_array_is_refused(prior, tmp_path):
    prior.save(tmp_path / "whole.npz")
    with (
        zipfile.ZipFile(tmp_path / "whole.npz") as whole,
        zipfile.ZipFile(tmp_path / "garbled.npz", "w") as garbled,
    ):
        for name in whole.namelist():
            garbled.writestr(name, whole.read(name).replace(b"}", b"(", 1))
    with pytest.raises(InputError, match="damaged"):
        load_prior(tmp_path / "garbled.npz")
