"""Forms of export that give a wrong number unless they are known, or that need a way out."""

import gzip

import numpy as np
import pandas as pd
import pytest
from export_support import ZONE, assert_powers, every, listed, read, written

from pandapower_mcse import InputError
from pandapower_mcse.exports import reading

ENERGY = listed("E|Mill|import|kWh")
POWER = listed("P|Mill|p|kW")


def _rows(times, *columns, separator=","):
    return [separator.join(map(str, row)) for row in zip(times, *columns)]


def test_a_time_of_no_named_end_takes_the_option_stamp(tmp_path):
    times = every("2026-05-04", 25, "h")
    kwh = 1 + np.arange(24) % 3
    path = written(tmp_path, "Time,E", *_rows(times, kwh))
    table = read(path, ENERGY)
    assert_powers(table, times[:-1], kwh)
    assert "stamp='start'" in table.attrs["warning"]
    assert_powers(read(path, ENERGY, stamp="start"), times[1:], kwh)
    assert not read(path, ENERGY, stamp="end").attrs["warning"]


def test_the_files_length_beats_the_spacing(tmp_path):
    times = every("2026-05-04 10:00", 4, "h")
    path = written(tmp_path, "End,Duration (s),E", *_rows(times, [900] * 4, [1, 2, 1, 2]))
    assert_powers(read(path, ENERGY), times, [4, 8, 4, 8])


def test_an_hourly_meter_among_placeholders_and_a_lost_value(tmp_path):
    times = every("2026-05-04 10:00", 16)
    hourly = [2 if i % 4 == 0 else "-" for i in range(16)]
    quarterly = ["-" if i in (5, 6) else 0.5 for i in range(16)]
    path = written(tmp_path, "Time,E,F", *_rows(times, hourly, quarterly))
    table = read(path, listed("E|Mill|import|kWh", "F|Farm|import|kWh"))
    assert_powers(table, times[::4], 2)
    assert_powers(table, times.delete([5, 6]), 2, load=1)


@pytest.mark.parametrize(
    "header", ["Time,P [W]", "Time,P (MW)", "Time,P kWh", "Time,P\n,Analog\nyyyy-mm-dd,[W]"]
)
def test_a_unit_in_the_header_counts(tmp_path, header):
    with pytest.raises(InputError, match="another unit"):
        read(written(tmp_path, header, "2026-05-04 10:00,4100"), POWER)


def test_a_factor_may_convert_the_headers_unit_and_a_phase_is_none(tmp_path):
    path = written(tmp_path, "Time,P [W],Phase (A)", "2026-05-04 10:00,4100,2")
    meters = listed("P|Mill|p|kW", "Phase (A)|Farm|p|kW").assign(factor=[1e-3, 1])
    np.testing.assert_allclose(read(path, meters).value, [4.1e-3, 2e-3])


@pytest.mark.parametrize(
    "header, hour", [("Time (UTC+1)", "09:00"), ("Time GMT-03:30", "13:30"), ("Time UTC", "10:00")]
)
def test_an_offset_in_the_header_beats_the_option(tmp_path, header, hour):
    table = read(written(tmp_path, f"{header},P", "2026-07-14 10:00,1"), POWER, timezone=ZONE)
    assert_powers(table, [pd.Timestamp(f"2026-07-14 {hour}Z")], 1)


def test_an_offset_is_no_end_of_a_period(tmp_path):
    times = every("2026-07-14 03:00", 6, "h", "America/Bogota")
    path = written(tmp_path, "Time,P", *_rows(times.strftime("%Y-%m-%d %H:%M-05:00"), range(6)))
    assert_powers(read(path, POWER), times, range(6))


@pytest.mark.parametrize("header", ["Time,P,Time,R", "P Time,P,R Time,R", "P,t,R,t"])
def test_each_tag_keeps_its_own_times(tmp_path, header):
    ours, theirs = every("2026-05-04 10:00", 3), every("2026-05-04 11:02", 3, "7min")
    columns = [ours, [1.5, 2.5, 3.5], theirs, [7.5, 8.5, 9.5]]
    if header.startswith("P,"):
        columns = [columns[i] for i in (1, 0, 3, 2)]
    table = read(written(tmp_path, header, *_rows(*columns)), listed("P|Mill|p|kW", "R|Farm|p|kW"))
    assert_powers(table, ours, [1.5, 2.5, 3.5])
    assert_powers(table, theirs, [7.5, 8.5, 9.5], load=1)


def test_a_chosen_column_of_flags_is_obeyed(tmp_path):
    times = every("2026-05-04 10:00", 3)
    path = written(tmp_path, "Time,P,Origin,Status", *_rows(times, [1, 2, 3], "RER", "xxx"))
    table = read(path, POWER, columns={"quality": "Origin"}, good="R")
    assert_powers(table, times[[0, 2]], [1, 3])


def test_a_running_total_is_recognised(tmp_path):
    times = every("2026-05-04 10:00", 50)
    path = written(tmp_path, "Time,E", *_rows(times, 9000 + 0.5 * np.arange(50)))
    with pytest.raises(InputError, match="running total.*cumulative"):
        read(path, ENERGY)
    assert_powers(read(path, listed("E|Mill|import|kWh|yes")), times[1:], 2)
    path = written(tmp_path, "Time,E", *_rows(times, 0.1 + 0.01 * np.arange(50)))
    assert "running total" in read(path, ENERGY).attrs["warning"]
    assert not read(path, listed("E|Mill|import|kWh|no")).attrs["warning"]
    path = written(tmp_path, "Time,E", *_rows(times, 1 + np.arange(50) % 2))
    with pytest.raises(InputError, match="no running total"):
        read(path, listed("E|Mill|import|kWh|yes"))


@pytest.mark.parametrize(
    "out, shown", [(slice(4, 7), 0), (slice(0, 3), 0), (slice(9, 12), 0), (slice(4, 7), 17)]
)
def test_a_register_that_drops_out_gives_no_zero_power(tmp_path, out, shown):
    total = 5000 + 0.25 * np.arange(12)
    total[out] = shown
    path = written(tmp_path, "Time,E", *_rows(every("2026-05-04 10:00", 12), total))
    table = read(path, listed("E|Mill|import|kWh|yes"))
    assert len(table) >= 7
    np.testing.assert_allclose(table.value, 1e-3)


def test_registers_of_two_tariffs_take_turns(tmp_path):
    times = every("2026-05-04 05:00", 8)
    path = written(
        tmp_path, "Time,Night,Day", *_rows(times, [1] * 3 + [""] * 5, [""] * 3 + [2] * 5)
    )
    meters = listed("Night|Mill|import|kWh", "Day|Mill|import|kWh")
    assert_powers(read(path, meters), times, [4] * 3 + [8] * 5)
    with pytest.raises(InputError, match="omitted_zeros=True"):
        read(path, meters, omitted_zeros=False)


NET_METERS = listed("In|Mill|import|kWh", "Out|Mill|export|kWh")


def _netted(folder, exports):
    """An import of 1 kWh at each of 12 steps, and these exports by their step."""
    times = every("2026-05-04 10:00", 12)
    rows = [f"{time},In,1" for time in times] + [f"{times[i]},Out,{x}" for i, x in exports.items()]
    return written(folder, "Time,Tag,Value", *rows), times


def test_exports_that_are_left_out_while_they_are_zero(tmp_path):
    path, times = _netted(tmp_path, {3: 0.5, 4: 2, 9: 0.25})
    table = read(path, NET_METERS)
    assert_powers(table, times, [4, 4, 4, 2, -4, 4, 4, 4, 4, 3, 4, 4])
    assert "'Out' seem to be left out" in table.attrs["warning"]


def test_a_gap_in_exports_that_show_their_zeros_stays_one(tmp_path):
    path, times = _netted(tmp_path, dict.fromkeys(range(8), 0))
    assert_powers(read(path, NET_METERS), times[:8], 4)
    assert_powers(read(path, NET_METERS, omitted_zeros=True), times, 4)


def test_a_file_without_a_header(tmp_path):
    times = every("2026-05-04 10:00", 3)
    path = written(tmp_path, *_rows(times, [1.5, 2.5, 3.5]), name="P.csv")
    assert_powers(read(path, POWER), times, [1.5, 2.5, 3.5])
    path = written(tmp_path, *_rows("PPP", times, [1.5, 2.5, 3.5], [230] * 3))
    with pytest.raises(InputError, match=r"'3', '4'. Pass columns=\{'value'"):
        read(path, POWER)
    assert_powers(read(path, POWER, columns={"value": 3}), times, [1.5, 2.5, 3.5])
    path = written(tmp_path, *_rows(times.as_unit("s").asi8, [1, 2, 3], [4, 5, 6], separator=" "))
    table = read(path, listed("3|Mill|p|kW"), header=False, separator=" ")
    assert_powers(table, times.tz_localize("UTC"), [4, 5, 6])


def test_a_tag_and_several_columns_of_values(tmp_path):
    times = every("2026-05-04 10:00", 3).repeat(2)
    path = written(tmp_path, "Time,House,In,Out", *_rows(times, "KL" * 3, range(6), [1] * 6))
    meters = listed("K In|Mill|import|kW", "K Out|Mill|export|kW", "L.In|Farm|import|kW")
    table = read(path, meters)
    assert_powers(table, times[::2], [-1, 1, 3])
    assert_powers(table, times[::2], [1, 3, 5], load=1)


def test_a_time_in_four_columns(tmp_path):
    path = written(tmp_path, "Y,M,D,H,P", "2026,5,4,10,1.5", "2026,5,4,11,2.5")
    table = read(path, POWER, columns={"time": list("YMDH")}, time_format="%Y %m %d %H")
    assert_powers(table, every("2026-05-04 10:00", 2, "h"), [1.5, 2.5])


def test_numbers_that_do_not_tell_their_length(tmp_path):
    path = written(tmp_path, "Date,Period,E", *_rows(["2026-05-04"] * 6, range(1, 7), [1] * 6))
    with pytest.raises(InputError, match="Pass interval"):
        read(path, ENERGY)
    assert_powers(read(path, ENERGY, interval="30min"), every("2026-05-04 00:30", 6, "30min"), 2)


@pytest.mark.parametrize("filler", [0, 3])
def test_the_hour_that_spring_skips(tmp_path, filler):
    times = every("2026-03-29", 6, "h")
    path = written(tmp_path, "Time,P", *_rows(times, [1, 2, filler, 4, 5, 6]))
    if filler:
        with pytest.raises(InputError, match="row 4.*skip this time"):
            read(path, POWER, timezone=ZONE)
    else:
        assert_powers(
            read(path, POWER, timezone=ZONE), every("2026-03-29", 5, "h", ZONE), [1, 2, 4, 5, 6]
        )


def test_a_day_of_23_hours(tmp_path):
    days = every("2026-03-28", 4, "D", ZONE)
    rows = _rows(days.strftime("%Y-%m-%d"), days[1:].strftime("%Y-%m-%d"), [24, 23, 24])
    assert_powers(read(written(tmp_path, "From,To,E", *rows), ENERGY, timezone=ZONE), days[1:], 1)


def test_a_long_line_with_a_flag_for_each_tag(tmp_path):
    tags = [f"DE{i:031}" for i in range(2500)]
    header = ";".join(f"{tag};{tag} quality" for tag in tags)
    path = written(tmp_path, f"Time;{header}", "2026-05-04 10:00" + ";1.5;good;9;bad" * 1250)
    table = read(path, listed(*(f"{tag}|Mill|p|kW" for tag in tags)))
    assert list(table.name) == tags[::2] and (table.value == 1.5e-3).all()


def test_too_many_readings_are_refused_before_they_are_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MOST_READINGS", 1000)
    monkeypatch.delattr(pd, "read_csv")
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"Time,P,R\n" + b"2026-05-04 10:00,1,2\n" * 900))
    with pytest.raises(InputError, match="the limit"):
        read([tmp_path / "a.gz", tmp_path / "absent.csv"], POWER)


def test_tags_that_look_like_dates_cost_no_row_of_the_list(tmp_path):
    meters = listed("P|Mill|p|kW", "SUB.Farm.12|Farm|p|kW", "Bay.Mar.13|School|p|kW")
    meters.to_csv(tmp_path / "meters.csv", index=False)
    path = written(tmp_path, "Time,P,SUB.Farm.12,Bay.Mar.13", "2026-05-04 10:00,1,2,3")
    np.testing.assert_allclose(read(path, tmp_path / "meters.csv").value, [1e-3, 2e-3, 3e-3])
