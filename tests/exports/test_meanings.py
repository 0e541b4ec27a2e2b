"""What a file says of its units, signs and intervals is obeyed, or refused with a cure."""

import pytest
from export_support import ZONE, assert_powers, every, listed, read, written

from pandapower_mcse import InputError

TIMES = every("2026-05-04 10:00", 2)


def _file(folder, header, *cells, times=TIMES):
    return written(folder, *header.split("\n"), *(f"{t},{c}" for t, c in zip(times, cells)))


@pytest.mark.parametrize(
    ("header", "row", "tag", "unit"),
    [
        ("Time,Tag,Value,Unit", "P,{},kVA", "P", "kVA"),
        ("Time,Tag,Value,Unit", "P,{},кВт", "P", "кВт"),
        ("Time,Tag,Value,Enhet", "P,{},kVA", "P", "kVA"),
        ("Time,Tag,Value (MVA)", "P,{}", "P", "MVA"),
        ("Time,P,Unit,Q,Unit", "{},kVA,1,kvar", "P", "kVA"),
        ("Time,P,Q\n,kJ/s,kvar", "{},1", "P", "kJ/s"),
        ("Time,P\n,[hp]", "{}", "P", "hp"),
        ("Time,S [kVA] mean", "{}", "S [kVA] mean", "kVA"),
        ("Time,S_kVA", "{}", "S_kVA", "kVA"),
        ("Time,'P_[W]'", "{}", "'P_[W]'", "W"),
        ("Time,P (W) mean", "{}", "P (W) mean", "W"),
    ],
)
def test_a_unit_never_takes_the_meaning_of_the_lists(tmp_path, header, row, tag, unit):
    path = _file(tmp_path, header, row.format(4), row.format(5))
    meters = listed(f"{tag}|Mill|p|kW")
    with pytest.raises(InputError, match=f"pass units={{'{unit}': ...}}"):
        read(path, meters)
    assert_powers(read(path, meters, units={unit: "kW"}), TIMES, [4, 5])


@pytest.mark.parametrize(
    ("header", "row", "tag"),
    [
        ("Time,Tag,Value,Unit", "P,{},Kilowatts", "P"),
        ("Time,Tag,Value,Unit", "P,{},KW.", "P"),
        ("Time,Tag,Value,Unit", "P,{},-", "P"),
        ("Time,P [kW],P [kVA]", "{},9", "P"),
        ("Time,P,F\n,kW,Hz\n,Avg,Avg", "{},50", "P"),
        ("Time,Feeder (MV),T1 (630 kVA) P", "{},1", "Feeder (MV)"),
    ],
)
def test_what_is_no_other_unit_does_no_harm(tmp_path, header, row, tag):
    path = _file(tmp_path, header, row.format(4), row.format(5))
    assert_powers(read(path, listed(f"{tag}|Mill|p|kW")), TIMES, [4, 5])


def test_the_option_units_names_known_ones(tmp_path):
    with pytest.raises(InputError, match="units: 'kWt' is unknown; did you mean 'kw'"):
        read(_file(tmp_path, "Time,P", 1, 2), listed("P|Mill|p|kW"), units={"кВт": "kWt"})


@pytest.mark.parametrize(
    ("cells", "cumulative"), [(("0,0", "1,-3", "2,-1"), "no"), (("5,-7", "6,-10", "8,-11"), "yes")]
)
def test_a_negative_export_is_not_added_to_the_import(tmp_path, cells, cumulative):
    hours = every("2026-05-04 10:00", 3, "h")
    path = _file(tmp_path, "Time,In,Out", *cells, times=hours)
    meters = listed(f"In|Mill|import|kWh|{cumulative}", f"Out|Mill|export|kWh|{cumulative}")
    with pytest.raises(InputError, match="'Out' are mostly negative.*factor -1"):
        read(path, meters)
    assert_powers(read(path, meters.assign(factor=[1, -1]))[-2:], hours[1:], [-2, 1])


def test_a_negative_export_that_stands_alone_gets_a_warning(tmp_path):
    table = read(_file(tmp_path, "Time,Out", -1, -2), listed("Out|Mill|export|kW"))
    assert_powers(table, TIMES, [1, 2])
    assert "mostly negative" in table.attrs["warning"]


@pytest.mark.parametrize("zone", [None, ZONE])
def test_energy_under_a_date_may_be_that_days(tmp_path, zone):
    days = every("2026-06-01", 4, "D", zone)
    path = _file(tmp_path, "Date,E", 24, 72, 48, times=days.date)
    meters = listed("E|Mill|import|kWh")
    warning = read(path, meters, timezone=zone).attrs["warning"]
    assert "stamp='start'" in warning and "annual_kwh" in warning
    assert_powers(read(path, meters, timezone=zone, stamp="start"), days[1:], [1, 3, 2])


def test_a_yearly_total_is_no_reading_of_an_instant_but_one_gap_is_no_year(tmp_path):
    meters = listed("E|Mill|import|kWh|yes")
    years = _file(tmp_path, "Time,E", 0, 8760, 17520, times=every("2025-01-01", 3, "YS"))
    assert "annual_kwh" in read(years, meters).attrs["warning"]
    hours = every("2026-05-04", 60, "h").delete(range(5, 55))
    assert (
        "annual_kwh"
        not in read(_file(tmp_path, "Time,E", *range(10), times=hours), meters).attrs["warning"]
    )


def test_the_range_of_a_query_is_not_taken_for_the_time(tmp_path):
    rows = [f"2026-05-04 00:00,2026-05-05 00:00,{time},{4 + i},P" for i, time in enumerate(TIMES)]
    path = written(tmp_path, "_start,_stop,_time,_value,_field", *rows)
    with pytest.raises(InputError, match="'_time'. Pass columns={'time'"):
        read(path, listed("P|Mill|p|kW"))
    assert_powers(read(path, listed("P|Mill|p|kW"), columns={"time": "_time"}), TIMES, [4, 5])


@pytest.mark.parametrize("tag", ["K", "K Power"])
def test_columns_of_one_name_are_chosen_by_their_numbers(tmp_path, tag):
    path = _file(tmp_path, "Time,Meter,Power,Power", "K,1.5,4.5", "K,2.5,5.5")
    meters = listed(f"{tag}|Mill|p|kW")
    with pytest.raises(InputError, match="number"):
        read(path, meters)
    assert_powers(read(path, meters, columns={"value": 4}), TIMES, [4.5, 5.5])
