"""Files are written here from known values, which have to come back."""

import gzip
import warnings

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from support import feeder

from pandapower_mcse import EstimationWarning, InputError, read_measurements
from pandapower_mcse.exports import packing

ZONE = "Europe/Berlin"
AUTUMN, SPRING = (
    pd.date_range(day, periods=28, freq="15min", tz=ZONE)
    for day in ("2026-10-24 23:00", "2026-03-28 23:00")
)
COLUMNS = "tag element_type element side quantity unit accuracy phase factor cumulative".split()  # noqa: SIM905
pytestmark = pytest.mark.filterwarnings("ignore:skipped")


@pytest.fixture(scope="module")
def net():
    net = feeder(5)
    net.bus["name"] = ["Süd", "Mühle", "Hof", "Hof", "1"]
    net.line["name"] = [f"Kabel {i}" for i in range(4)]
    return net


def _meters(*rows):
    return (
        pd.DataFrame([row.split(",") for row in rows])
        .reindex(columns=range(10))
        .set_axis(COLUMNS, axis=1)
    )


METERS = _meters("Süd.U,bus,Süd,,v,kV,0.2 %", "007,line,Kabel 0,from,p,kW,1 %")


def _wide(times=AUTUMN):
    step = np.arange(len(times))
    return pd.DataFrame(
        {"Süd.U": 20 + 0.01 * step, "007": 1200.5 - 100 * step}, times.rename("Time")
    )


def _long(times=AUTUMN):
    return _wide(times).melt(var_name="Tag", value_name="Value", ignore_index=False)


def _assert_right(table, times=AUTUMN):
    wide = _wide(times)
    assert list(table.time) == list(times.repeat(2)) and list(table.measurement_type[:2]) == [
        "v",
        "p",
    ]
    np.testing.assert_allclose(table.value, (wide / (20, 1000)).values.ravel())
    np.testing.assert_allclose(table.std_dev[:2], (0.002, 0.012005))


def _file(tmp_path, text, encoding="utf-8", name="export.csv"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return tmp_path / name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("sep, decimal", [",.", ";,", "\t,", "|.", ",,"])
@pytest.mark.parametrize("shape", [_wide, _long])
def test_encodings_and_separators(net, tmp_path, encoding, sep, decimal, shape):
    title = f"Archiv Süd{sep}{sep}\r\nExportiert{sep}26.10.2026\r\n\r\n"
    text = shape().to_csv(sep=sep, decimal=decimal, lineterminator="\r\n")
    meters = _file(tmp_path, METERS.to_csv(sep=sep, index=False), encoding, "meters.csv")
    _assert_right(read_measurements(net, _file(tmp_path, title + text, encoding), meters))


@pytest.mark.parametrize("times", [AUTUMN, SPRING], ids=["autumn", "spring"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("shape", [_wide, _long])
@pytest.mark.parametrize(
    "form",
    [
        "%d.%m.%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d/%m/%y %H:%M",
        "%Y/%m/%d %H:%M",
        "%d-%b-%Y %H:%M:%S.000",
        "%Y%m%d%H%M",
        "%a, %d %B %Y %H:%M",
    ],
)
def test_local_time_through_both_changes(net, tmp_path, times, order, shape, form):
    text = shape(times)[::order].to_csv(sep=";", date_format=form)
    _assert_right(read_measurements(net, _file(tmp_path, text), METERS, timezone=ZONE), times)


def test_other_ways_through_the_repeated_hour(net):
    wall = _wide().tz_localize(None)
    _assert_right(read_measurements(net, wall.sort_index(kind="stable"), METERS, timezone=ZONE))
    by_the_old_clock = (AUTUMN - pd.Timedelta("15min")).tz_localize(None) + pd.Timedelta("15min")
    _assert_right(read_measurements(net, wall.set_axis(by_the_old_clock), METERS, timezone=ZONE))
    with pytest.warns(EstimationWarning, match="4 rows in the repeated hour"):
        once = read_measurements(net, wall[~wall.index.duplicated()], METERS, timezone=ZONE)
    assert len(once) == 2 * (len(wall) - 8)


def test_excel_parquet_packed_and_overlapping_files(net, tmp_path):
    wide = _wide()
    wide[:8].tz_localize(None).to_excel(tmp_path / "a.xlsx", startrow=3, startcol=1)
    _long()[_long().index > AUTUMN[5]].to_parquet(tmp_path / "b.parquet")
    (tmp_path / "c.csv.gz").write_bytes(gzip.compress(wide[20:].to_csv().encode()))
    book = openpyxl.Workbook()
    for row in [
        COLUMNS,
        *METERS.assign(tag=["Süd.U", 7], accuracy=[0.002, 0.01]).fillna("").values.tolist(),
    ]:
        book.active.append(row)
    book.active["G2"].number_format = book.active["G3"].number_format = "0.0%"
    book.save(tmp_path / "meters.xlsx")
    files = [tmp_path / name for name in ("a.xlsx", "b.parquet", "c.csv.gz")]
    table = read_measurements(net, files, tmp_path / "meters.xlsx", timezone=ZONE)
    _assert_right(table)
    assert table.attrs["skipped"] == {"values that stand twice": 20}


def test_statuses_flags_units_rows_and_sums_are_counted(net, tmp_path):
    text = """Datum;von;bis;Süd.U;Süd.U Status;007;Wetter
;;;kV;;kW;
15.01.2026;23:15;23:30;20,1;good;1.200,5;3
15.01.2026;23:30;23:45;0;Bad (comm);#NV;3
15.01.2026;23:45;00:00;20,2;OK;1.100;
16.01.2026;00:00;00:15;;;12,5-;
Summe;;;40,3;;2.288;
"""
    with pytest.warns(EstimationWarning, match="unlisted tags 'Wetter'"):
        table = read_measurements(net, _file(tmp_path, text), METERS)
    assert list(table.time.dt.strftime("%d %H:%M")) == ["15 23:30"] * 2 + ["16 00:00"] * 2 + [
        "16 00:15"
    ]
    np.testing.assert_allclose(table.value, (1.005, 1.2005, 1.01, 1.1, -0.0125))
    assert sorted(table.attrs["skipped"].values()) == [1, 1, 1, 1, 2]


def test_units_bases_factors_and_phases(net):
    meters = _meters(
        "a,bus,Süd,,v,V,20 V", "b,bus,Süd,,v,V,class 0.5,L2,200", "c,line,0,Süd,i,A,2 A,N",
        "d,sgen,0,,export,W,1 %", "e,bus,Mühle,,export,kvar,1 %", "f,bus,2,,va,rad,0.1 deg",
    )  # fmt: skip
    values = pd.DataFrame({"tag": list("abcdef"), "value": [20400, 58, 30, 4000, 5, np.pi / 180]})
    table = read_measurements(net, values, meters)
    np.testing.assert_allclose(table.value, (1.02, 0.58 * 3**0.5, 0.03, 0.004, -0.005, 1))
    np.testing.assert_allclose(table.std_dev, (1e-3, 0.005 * table.value[1], 2e-3, 4e-5, 5e-5, 0.1))
    assert list(table.phase[1:3]) == ["b", "n"] and table.side[2] == "from" and "time" not in table


def test_without_a_list_the_file_says_it_itself(net, tmp_path):
    own = _long().reset_index().merge(METERS, left_on="Tag", right_on="tag").drop(columns="tag")
    _assert_right(table := read_measurements(net, _file(tmp_path, own.to_csv(index=False))))
    twice = pd.concat((table, table.assign(std_dev=1.0)))
    again = read_measurements(net, _file(tmp_path, twice.to_csv()), timezone=ZONE)
    np.testing.assert_allclose(
        again.sort_values("std_dev", kind="stable")[: len(table)].std_dev, np.sort(table.std_dev)
    )
    assert len(again) == 2 * len(table)


def _energy(net, kwh, minutes, cumulative=""):
    times = pd.Timestamp("2026-01-15") + pd.to_timedelta(minutes, "min")
    meters = _meters(f"z,bus,Mühle,,import,kWh,1 %,,,{cumulative}")
    table = read_measurements(net, pd.DataFrame({"time": times, "z": kwh}), meters)
    return dict(zip((table.time - times[0]).dt.seconds // 60, (1e3 * table.value).round(6)))


def test_energy_by_interval_beside_gaps_and_a_change_of_pace(net):
    minutes = [0, 15, 30, 60, 105, 120, 135, 150, 165, 225, 285, 345, 405]
    found = _energy(net, [1] * 8 + [4] * 5, minutes)
    assert found == dict.fromkeys(set(minutes) - {165}, 4)


@pytest.mark.parametrize(
    "total, lost",
    [
        ([100, 110, 120, np.nan, 140, 150, 160, 170], {45, 60}),
        ([99970, 99980, 99990, 0, 10, 20, 30, 40], {45}),
        ([100, 110, 120, 7000, 7010, 7020, 7030, 7040], {45}),
        ([10, 20, 30, 0, 50, 60, 70, 80], {45, 60}),
    ],
    ids=["gap", "rollover", "exchange", "dropout"],
)
def test_a_running_total_gives_no_spike(net, total, lost):
    assert _energy(net, total, range(0, 120, 15), "yes") == dict.fromkeys(
        {*range(15, 120, 15)} - lost, 40
    )


def test_import_without_its_export_is_no_reading(net):
    meters = _meters("in,bus,Mühle,,import,Wh,1 %", "out,bus,Mühle,,export,Wh,1 %")
    values = pd.DataFrame({"in": [500, 0, 100], "out": [0, 250, "n/a"]}, AUTUMN[:3])
    np.testing.assert_allclose(read_measurements(net, values, meters).value, (0.002, -0.001))


@pytest.mark.parametrize(
    "text, message, option, right",
    [
        (
            "Time,007\n03/04/2026 10:00,5\n",
            "row 2.*dayfirst",
            {"dayfirst": False},
            ("03-04", 0.005),
        ),
        (
            "Time,007\n26-03-04 10:00,5\n",
            "time_format",
            {"time_format": "%y-%m-%d %H:%M"},
            ("03-04", 0.005),
        ),
        (
            "Time;007\n2026-03-04 10:00;1.250\n",
            "row 2.*decimal=",
            {"decimal": ","},
            ("03-04", 1.25),
        ),
        ("Time;007\n2026-03-04 10:00;1,250\n", "decimal=", {"decimal": ","}, ("03-04", 0.00125)),
        ("Time,Tag,Value,Quality\n2026-03-04,007,5,0\n", "good=", {"good": [0]}, ("03-04", 0.005)),
        (
            "Read,Sent,007\n2026-03-04 10:00,2026-03-05 10:00,5\n",
            "columns=",
            {"columns": {"time": "read"}},
            ("03-04", 0.005),
        ),
        (
            "Time,007\n2026-10-25 02:00,5\n2026-10-25 02:00,6\n",
            "row 2 and.*row 3.*timezone",
            {"timezone": ZONE},
            ("10-25", 0.005),
        ),
    ],
)
def test_what_can_be_read_in_two_ways_names_its_option(net, tmp_path, text, message, option, right):
    with pytest.raises(InputError, match=message):
        read_measurements(net, path := _file(tmp_path, text), METERS[1:])
    first = read_measurements(net, path, METERS[1:], **option).iloc[0]
    assert (first.time.strftime("%m-%d"), pytest.approx(first.value)) == right


def test_all_problems_come_at_once_with_their_places(net, tmp_path):
    meters = _meters(
        "a,line,Kable 1,from,p,kW,1 %", "b,bus,Hof,,p,kW,1 %", "c,bus,1,,p,kW,1 %",
        "d,bus,Süd,,p,kV,1 %", "e,line,Kabel 1,,p,kW,1 %", "f,bus,Süd,,p,kW,0.01",
        "g,bus,Süd,,p,kW,1 %",
    )  # fmt: skip
    path = _file(
        tmp_path, "Time,g\n2026-02-30 10:00,1\n2026-03-29 02:30,2\n2026-04-01 10:00,3 kW\n"
    )
    with pytest.raises(InputError) as caught:
        read_measurements(
            net,
            [path, tmp_path / "absent.csv"],
            _file(tmp_path, meters.to_csv(index=False), name="m.csv"),
            timezone=ZONE,
        )
    wanted = (
        "row 2 ('Kable 1'): no name or index in net.line. The nearest is 'Kabel 1'",
        "rows 2, 3", "elements='name'", "no unit of 'p'", "needs one of from, to", "'1 %'",
        "row 2 ('2026-02-30", "skip this time", "row 4 ('3 kW')", "no such file",
    )  # fmt: skip
    assert len(caught.value.problems) == len(wanted)
    assert [
        part for part, problem in zip(wanted, caught.value.problems) if part not in problem
    ] == []


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "empty"),
        ("Time,007\n,MW\n2026-03-04 10:00,1\n", "in MW"),
        ("Time,Tag,Value,Unit\n2026-03-04 10:00,007,1,MW\n", "in MW"),
        ("Time,007\n", "no r"),
        ("Time,007\n2026-03-04 10:00,1,5\n2026-03-04 10:15,2,5\n", "decimal mark"),
        ("Time,Süd.U\n2026-03-04 10:00,20400\n", "about 2.04e.04 kV"),
        ("Time,Sued.U\n2026-03-04 10:00,20\n", "nearest is 'Süd.U'"),
        ("\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + "x" * 99, "no CSV"),
    ],
)
def test_files_that_are_no_readings(net, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_measurements(net, _file(tmp_path, text), METERS)


def test_a_file_over_the_limit_is_refused_unread(net, tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "MOST_BYTES", 100)
    monkeypatch.delattr(pd, "read_csv")
    with pytest.raises(InputError, match="over the limit"):
        read_measurements(net, _file(tmp_path, _wide().to_csv()), METERS)


@pytest.mark.slow
def test_the_table_can_stand_in_the_net(net):
    with warnings.catch_warnings():
        warnings.simplefilter("error", EstimationWarning)
        table = read_measurements(net, _wide()[:1], METERS)
    own = feeder(5)
    own.measurement = table
    np.testing.assert_allclose(pp.from_json_string(pp.to_json(own)).measurement.value, table.value)


@pytest.mark.parametrize("line_end", ["\r", "\r\n", "\n"])
def test_a_blank_line_below_a_title_costs_no_row(line_end, tmp_path):
    lines = ["Archive", "", "Time;U", "2026-06-16 00:00;20,1", "2026-06-16 00:15;20,2", ""]
    (tmp_path / "scada.csv").write_bytes(line_end.join(lines).encode())
    meter = {"tag": "U", "element_type": "bus", "element": 2, "quantity": "v", "unit": "kV"}
    meter["accuracy"] = "0.5 %"
    table = read_measurements(
        feeder(), tmp_path / "scada.csv", pd.DataFrame([meter]), elements="index"
    )
    np.testing.assert_allclose(table.value, [1.005, 1.01])
