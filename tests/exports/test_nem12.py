"""NEM12 as its specification has it: units, versions of a day, and the count of its values."""

import pytest
from export_support import assert_powers, every, listed, read, written
from trade_files import NMI

from pandapower_mcse import InputError

ENERGY = listed(f"{NMI} E1|Mill|import|kWh")
HALF_HOURS = every("2026-05-04 00:30", 96, "30min", "Australia/Brisbane")


def _day(kwh, date=4, updated=6, quality="A", unit="kWh", minutes=30, count=None):
    values = ",".join([str(kwh)] * (count or 1440 // minutes))
    return [
        f"200,{NMI},E1,1,E1,N1,77,{unit},{minutes},",
        f"300,202605{date:02},{values},{quality},,,202605{updated:02}030000,",
    ]


def _file(folder, *lines, name="a.csv"):
    return written(folder, "100,NEM12,202605090300,MDP,RETAILER", *lines, "900", name=name)


@pytest.mark.parametrize("order", [1, -1])
def test_a_later_update_replaces_its_whole_day(tmp_path, order):
    first = _file(tmp_path, *_day(9, minutes=15), *_day(9, date=5))
    second = _file(tmp_path, *_day(1, updated=8), *_day(2, 5, 8, "S14"), name="b.csv")
    table = read([first, second][::order], ENERGY)
    assert_powers(table, HALF_HOURS[:48], 2)
    assert table.attrs["skipped"]["values that a later version replaces"] == 96 + 48


def test_a_portals_file_may_lack_both_its_frames(tmp_path):
    assert_powers(read(written(tmp_path, *_day(1), *_day(1, date=5)), ENERGY), HALF_HOURS, 2)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (_day(1, unit="kVAh"), "in 'kVAh'"),
        (_day(1, unit="pf"), "in 'pf'"),
        (_day(1, count=96), "too many values: 96"),
        (_day(1, count=46), "too few values: 46"),
        ([*_day(1), "250,1,2"], "a record '250'"),
        (_day(1) + _day(2), "two values at one time"),
    ],
)
def test_what_is_not_known_is_refused_by_its_name(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        read(_file(tmp_path, *lines), ENERGY)
