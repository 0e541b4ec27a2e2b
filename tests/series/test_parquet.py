import importlib
import json

import numpy as np
import pandas as pd
import pytest
from support import feeder, varied

from pandapower_mcse import (
    InputError,
    estimate_mc_series,
    estimate_mc_to_parquet,
    learn_prior,
    simulation,
)
from pandapower_mcse.estimation.options import Options
from pandapower_mcse.series import parquet, parquet_folder, parquet_identity

MODULE = importlib.import_module("pandapower_mcse.api.estimate_mc_to_parquet")
TIMES = pd.date_range("2026-10-25 01:00", periods=14, freq="15min", tz="Europe/Berlin")


@pytest.fixture(scope="module")
def readings():
    tables = [
        simulation.readings_at(varied(feeder(), t, 0.1), [2, 7], seed=t).assign(time=time)
        for t, time in enumerate(TIMES)
    ]
    return pd.concat(tables, ignore_index=True)


@pytest.fixture(autouse=True)
def one_window_to_a_part(monkeypatch):
    monkeypatch.setattr(parquet, "_ROWS_PER_PART", 1)


@pytest.mark.slow
def test_the_files_hold_the_series_however_it_is_chunked(readings, tmp_path):
    chunks = (readings[first : first + 25] for first in range(0, len(readings), 25))
    status = estimate_mc_to_parquet(feeder(), chunks, tmp_path, window=4)
    series, buses = (
        estimate_mc_series(feeder(), readings[readings.time < TIMES[12]], window=4),
        pd.read_parquet(tmp_path / "bus"),
    )
    assert list(status.index) == list(TIMES) and status.success.all() and len(buses) == 14 * 8
    for column, frame in ("vm_pu", series.res_bus), ("vm_pu_std", series.bus_std):
        np.testing.assert_allclose(
            buses.pivot(index="time", columns="element", values=column)[:12], frame["vm_pu"]
        )
    assert len(pd.read_parquet(tmp_path / "meters")) == 4 * 3


@pytest.mark.parametrize("writes", [0, 5, 7])
@pytest.mark.slow
def test_it_goes_on_from_wherever_it_was_stopped(readings, tmp_path, monkeypatch, writes):
    estimate_mc_to_parquet(feeder(), readings, tmp_path / "whole", window=4)
    calls, parts, write, estimate = [], [], pd.DataFrame.to_parquet, MODULE.estimated

    def dying(frame, path, **options):
        if calls.append(path) or len(calls) == writes + 1:
            path.write_bytes(b"PAR1 half")
            raise KeyboardInterrupt
        write(frame, path, **options)

    monkeypatch.setattr(pd.DataFrame, "to_parquet", dying)
    with pytest.raises(KeyboardInterrupt):
        estimate_mc_to_parquet(feeder(), readings, tmp_path / "resumed", window=4)
    monkeypatch.setattr(MODULE, "estimated", lambda *a, **k: parts.append(1) or estimate(*a, **k))
    estimate_mc_to_parquet(feeder(), readings, tmp_path / "resumed", window=4)
    assert len(parts) == 4 - writes // 4
    for name in "bus", "line", "status":
        pd.testing.assert_frame_equal(
            *(pd.read_parquet(tmp_path / run / name) for run in ("whole", "resumed"))
        )


def test_more_readings_extend_it_and_another_run_is_refused(readings, tmp_path):
    estimate_mc_to_parquet(feeder(), readings[readings.time < TIMES[6]], tmp_path, window=4)
    estimate_mc_to_parquet(feeder(), readings, tmp_path, window=4)
    assert list(pd.read_parquet(tmp_path / "status").time) == list(TIMES)
    for net, table, message in (
        (feeder(seed=1), readings, "another net"),
        (feeder(), readings[readings.time > TIMES[0]], "other times"),
        (feeder(), [readings[50:60], readings[:50]], "order of time"),
    ):
        with pytest.raises(InputError, match=message):
            estimate_mc_to_parquet(net, table, tmp_path, window=4)
    assert list(pd.read_parquet(tmp_path / "status").time) == list(TIMES)


@pytest.mark.slow
def test_a_prior_of_another_rank_is_not_mixed_in(readings, tmp_path):
    days = pd.date_range("2026-10-01", periods=96 * 8, freq="15min", tz="Europe/Berlin")
    history = pd.concat(
        readings[readings.time == TIMES[t % 14]].query("measurement_type != 'v'").assign(time=time)
        for t, time in enumerate(days)
    )
    for folder, ranks in ("changed", (0, 1)), ("first", (0,)), ("second", (1,)):
        for rank in ranks:
            prior = learn_prior(feeder(), history, rank=rank)
            estimate_mc_to_parquet(feeder(), readings, tmp_path / folder, window=4, prior=prior)
    changed, first, second = (
        pd.read_parquet(tmp_path / name / "bus") for name in ("changed", "first", "second")
    )
    assert changed.equals(second) and not changed.equals(first)


def test_the_options_have_the_digest_that_release_0_2_1_gave_them():
    """The digests are those that commit 4a8fb82 computes. Others would refuse its folders."""
    frozen = parquet_identity._OPTIONS_OF_FORMAT_3
    digest = parquet_identity.digest
    assert digest(frozen.format(Options()).encode()).startswith("08fe461864c40f7d")
    settings = frozen.format(Options(bad_data="reject")).encode(), True, "15min", 96
    assert digest(*settings).startswith("11d3910f2788c269")


def test_the_record_has_only_chosen_options_and_a_refusal_names_them(readings, tmp_path):
    few = readings[readings.time < TIMES[2]]
    options = {
        "bad_data": "reject",
        "zero_injection": np.array([0]),
        "align": pd.Timedelta("15min"),
    }
    estimate_mc_to_parquet(feeder(), few, tmp_path, window=4, **options)
    record = json.loads((tmp_path / "_run").read_text())
    assert record.pop("net") and record == {
        "format": 4,
        "assumptions": {},
        "options": {"bad_data": "reject", "zero_injection": [0]},
        "error_bars": True,
        "align": "0 days 00:15:00",
        "window": 4,
    }
    estimate_mc_to_parquet(feeder(), few, tmp_path, window=4, tolerance=1e-6, **options)
    with pytest.raises(InputError, match="holds results for window=4 rather than 5"):
        estimate_mc_to_parquet(feeder(), few, tmp_path, window=5, **options)


@pytest.mark.parametrize(
    ("mark", "message"),
    [('{"format": 5}', "later release"), ('{"form', "is damaged"), ("", "another net")],
)
def test_a_record_that_cannot_be_taken_up(readings, tmp_path, mark, message):
    (tmp_path / "_run").write_text(mark)
    with pytest.raises(InputError, match=message):
        estimate_mc_to_parquet(feeder(), readings, tmp_path)


def _as_format(number, monkeypatch):
    """Makes the writer leave the marks of an earlier release."""
    run = parquet_identity.Run
    start = parquet_folder.Folder.__init__

    def write_mark(folder):
        folder.path.mkdir(exist_ok=True)
        (folder.path / "_run").write_text(folder.earlier)

    def with_earlier_mark(folder, path, given):
        start(folder, path, given)
        folder.earlier = getattr(given, f"digest_of_format_{number}")()

    monkeypatch.setattr(parquet_folder.Folder, "__init__", with_earlier_mark)
    monkeypatch.setattr(parquet_folder.Folder, "write_mark", write_mark)
    if number == 2:
        monkeypatch.setattr(run, "digest_of", run.digest_of_format_2_of)


@pytest.mark.slow
def test_an_extended_folder_of_release_0_2_1_has_the_calibrations(readings, tmp_path):
    estimate_mc_to_parquet(feeder(), readings[readings.time < TIMES[4]], tmp_path, window=4)
    first = tmp_path / "meters/part-000000.parquet"
    older = pd.read_parquet(first).filter(regex="^(?!.*(error_percent|steps_late))")
    older.to_parquet(first, index=False)
    estimate_mc_to_parquet(feeder(), readings, tmp_path, window=4)
    meters = pd.read_parquet(tmp_path / "meters")
    pd.testing.assert_frame_equal(meters[older.columns][: len(older)], older)
    assert meters.v_error_percent.isna().equals(meters.start == TIMES[0])


def test_an_extended_folder_without_error_bars_of_powers_gains_them(readings, tmp_path):
    estimate_mc_to_parquet(feeder(), readings[readings.time < TIMES[4]], tmp_path, window=4)
    first = tmp_path / "line/part-000000.parquet"
    older = pd.read_parquet(first).filter(regex="^(?![pq]_.*_std)")
    older.to_parquet(first, index=False)
    estimate_mc_to_parquet(feeder(), readings[readings.time < TIMES[8]], tmp_path, window=4)
    lines = pd.read_parquet(tmp_path / "line")
    pd.testing.assert_frame_equal(lines[older.columns][: len(older)], older)
    assert lines.p_from_mw_std.isna().equals(lines.time < TIMES[4])


def _counting(monkeypatch):
    """A list that grows with each part that is estimated."""
    parts, estimate = [], MODULE.estimated
    monkeypatch.setattr(MODULE, "estimated", lambda *a, **k: parts.append(1) or estimate(*a, **k))
    return parts


@pytest.mark.parametrize("first", [0, 4])
@pytest.mark.filterwarnings("ignore:skipped|no reading from")
def test_an_outage_costs_only_its_own_steps(readings, tmp_path, first):
    lost = TIMES[first : first + 4]
    gappy = readings.assign(value=readings.value.mask(readings.time.isin(lost)))
    status = estimate_mc_to_parquet(feeder(), gappy, tmp_path, window=4)
    assert list(status.index) == list(TIMES) and list(status.index[status.readings == 0]) == list(
        lost
    )
    buses = pd.read_parquet(tmp_path / "bus")
    series = estimate_mc_series(feeder(), gappy[gappy.time < TIMES[12]], window=4)
    np.testing.assert_allclose(buses.vm_pu[: 12 * 8], series.res_bus["vm_pu"].values.ravel())
    assert len(pd.read_parquet(tmp_path / "meters")) == 3 * 3
    with pytest.raises(InputError, match="no usable reading"):
        estimate_mc_to_parquet(feeder(), readings.assign(value=np.nan), tmp_path / "none", window=4)
    assert not (tmp_path / "none").exists()


@pytest.mark.slow
def test_missing_and_damaged_parts_are_rebuilt(readings, tmp_path, monkeypatch):
    estimate_mc_to_parquet(feeder(), readings, tmp_path, window=4)
    whole = {name: pd.read_parquet(tmp_path / name) for name in ("bus", "line", "status")}
    (tmp_path / "bus/part-000000.parquet").unlink()
    (tmp_path / "status/part-000001.parquet").write_bytes(b"")
    flipped = bytearray((tmp_path / "line/part-000003.parquet").read_bytes())
    flipped[flipped.index(whole["line"].p_from_mw.to_numpy()[-1:].tobytes()[:6])] ^= 1
    (tmp_path / "line/part-000003.parquet").write_bytes(flipped)
    parts = _counting(monkeypatch)
    estimate_mc_to_parquet(feeder(), readings, tmp_path, window=4)
    assert len(parts) == 3
    for name, frame in whole.items():
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / name), frame)


def _set_points(steps):
    return {("ext_grid", "vm_pu"): pd.DataFrame({0: 1.02 + 1e-4 * np.arange(steps)}, TIMES[:steps])}


@pytest.mark.slow
def test_profiles_that_have_grown_extend_it(readings, tmp_path, monkeypatch):
    earlier = readings[readings.time < TIMES[8]]
    estimate_mc_to_parquet(feeder(), earlier, tmp_path, window=4, profiles=_set_points(8))
    parts = _counting(monkeypatch)
    estimate_mc_to_parquet(feeder(), readings, tmp_path, window=4, profiles=_set_points(14))
    assert len(parts) == 2 and list(pd.read_parquet(tmp_path / "status").time) == list(TIMES)


@pytest.mark.slow
@pytest.mark.parametrize("number", [2, 3])
def test_a_folder_of_an_earlier_format_is_taken_over(number, readings, tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        _as_format(number, earlier)
        estimate_mc_to_parquet(feeder(), readings, tmp_path, window=4, profiles=_set_points(13))
    parts = _counting(monkeypatch)
    estimate_mc_to_parquet(feeder(), readings, tmp_path, window=4, profiles=_set_points(13))
    assert not parts and json.loads((tmp_path / "_run").read_text())["format"] == 4
    estimate_mc_to_parquet(feeder(), readings, tmp_path, window=4, profiles=_set_points(14))
    assert len(parts) == 1


@pytest.mark.slow
def test_an_updated_prior_gives_what_one_call_would(readings, tmp_path):
    days = pd.date_range("2026-10-01", periods=96 * 10, freq="15min", tz="Europe/Berlin")
    powers = readings.query("measurement_type != 'v'")
    history = pd.concat(
        powers[powers.time == TIMES[t % 14]].assign(time=time) for t, time in enumerate(days)
    )
    prior = learn_prior(feeder(), history[history.time < days[96 * 9]])
    estimate_mc_to_parquet(
        feeder(), readings[readings.time < TIMES[4]], tmp_path / "a", window=4, prior=prior
    )
    prior.update(history[history.time >= days[96 * 9]])
    for name in "ab":
        estimate_mc_to_parquet(feeder(), readings, tmp_path / name, window=4, prior=prior)
    assert pd.read_parquet(tmp_path / "a/bus").equals(pd.read_parquet(tmp_path / "b/bus"))


@pytest.mark.slow
def test_text_with_offsets_extends_it_across_a_change_of_clock(readings, tmp_path):
    times = pd.date_range("2026-10-25 01:30", periods=len(TIMES), freq="15min", tz="Europe/Berlin")
    as_text = readings.assign(
        time=readings.time.map(dict(zip(TIMES, times.map(pd.Timestamp.isoformat))))
    )
    estimate_mc_to_parquet(feeder(), as_text[readings.time < TIMES[4]], tmp_path, window=4)
    status = estimate_mc_to_parquet(feeder(), as_text, tmp_path, window=4)
    assert isinstance(status.index, pd.DatetimeIndex) and list(status.index) == list(times)
    assert list(pd.read_parquet(tmp_path / "status").time) == list(times)
