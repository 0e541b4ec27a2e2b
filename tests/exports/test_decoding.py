"""Exports, lists of meters and grids are decoded alike, and lines are split once."""

import gzip

import pandapower as pp
import pytest
from export_support import NET, assert_powers, every, listed, read
from hypothesis import given
from hypothesis import strategies as st
from trade_files import NMI, green_button, nem12

from pandapower_mcse import InputError
from pandapower_mcse.decoding import decoded
from pandapower_mcse.nets.grid_file import read_grid

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@given(
    st.sampled_from([*UNICODE, "cp1252"]),
    st.lists(st.sampled_from(["Mühle", "€uro", "°C", "„Hof“", "É", "m³", "P", "Ærø"]), min_size=1),
    st.sampled_from([1, 3, 700]),
)
def test_the_documented_encodings_come_back(encoding, names, rows):
    text = "Time;Tag;Value\n" + rows * "2026-05-04 10:00;P;1,5\n" + ";".join(names) + "\n"
    assert decoded(text.encode(encoding), None, "a.csv") == text


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_the_first_umlaut_may_come_late(tmp_path, encoding, pack):
    times = every("2026-01-01", 60_000, "min")
    rows = [*(f"{time},Farm,1" for time in times), f"{times[0]},Mühle,7"]
    (tmp_path / "a").write_bytes(pack("\n".join(["Time,Tag,Value", *rows]).encode(encoding)))
    assert_powers(read(tmp_path / "a", listed("Mühle|Mill|p|kW")), times[:1], [7])


def test_a_file_that_is_utf_8_only_at_first_keeps_its_numbers():
    content = "Zähler\n".encode() + 9000 * b"1,5\n" + "gestört\n".encode("cp1252")
    assert decoded(content, None, "a.csv").endswith("1,5\ngestört\n")


@pytest.mark.parametrize("comment", ["Süd".encode("cp850"), "変電所".encode("shift_jis")])
def test_a_comment_in_another_encoding_spoils_nothing_else(comment):
    assert decoded(b"new load.mill kw=5 ! " + comment, None, "a.dss").startswith(
        "new load.mill kw=5"
    )


@pytest.mark.parametrize("encoding", UNICODE)
def test_trade_formats_and_grids_may_be_in_any_unicode(tmp_path, encoding):
    (tmp_path / "nem").write_bytes(nem12().decode().encode(encoding))
    assert len(read(tmp_path / "nem", listed(f"{NMI} E1|Mill|import|kWh"))) == 46
    (tmp_path / "xml").write_bytes(
        green_button().decode().replace("Mill", "Mühle").encode(encoding)
    )
    assert len(read(tmp_path / "xml", listed("Mühle import|Mill|import|kWh"))) == 3
    (tmp_path / "grid").write_bytes(pp.to_json(NET).replace("Mill", "Mühle").encode(encoding))
    assert read_grid(tmp_path / "grid").load.name[0] == "Mühle"


def test_encoding_overrides_the_guess(tmp_path):
    (tmp_path / "a").write_bytes("Time,Młyn\n2026-05-04 10:00,7\n".encode("cp1250"))
    meters = listed("Młyn|Mill|p|kW")
    with pytest.raises(InputError, match="pass encoding"):
        read(tmp_path / "a", meters)
    assert_powers(
        read(tmp_path / "a", meters, encoding="cp1250"), every("2026-05-04 10:00", 1), [7]
    )


@pytest.mark.parametrize("title", [[], ["Archive", "", "Feeder", ""], ['"Two', 'lines"', ""]])
@pytest.mark.parametrize("line_end", ["\r\r\n", "\n\r", "\r"])
def test_no_end_of_line_costs_a_row(tmp_path, title, line_end):
    times = every("2026-05-04 10:00", 3)
    lines = [*title, "Time;P", *(f"{time};{i},5" for i, time in enumerate(times))]
    (tmp_path / "a").write_bytes(line_end.join(lines).encode())
    assert_powers(read(tmp_path / "a", listed("P|Mill|p|kW")), times, [0.5, 1.5, 2.5])
