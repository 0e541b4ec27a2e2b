"""MSCONS, NEM12 and Green Button, plain and zipped."""

import sys
import zipfile

import numpy as np
import pytest
from export_support import ZONE, assert_powers, every, listed, read
from trade_files import LOCATION, NMI, green_button, mscons, nem12

from pandapower_mcse import InputError

OF_NEM12 = listed(f"{NMI} E1|Mill|import|kWh", f"{NMI}/B1|Mill|export|kWh")
OF_GREEN_BUTTON = listed("Mill import|Mill|import|kWh", "Mill export|Mill|export|kWh")
OF_MSCONS = listed(f"{LOCATION}|Mill|import|kWh")


@pytest.fixture(params=["plain", "zipped"])
def saved(request, tmp_path):
    def save(content):
        if request.param == "plain":
            (tmp_path / "export").write_bytes(content)
        else:
            with zipfile.ZipFile(tmp_path / "export", "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr("leaflet.pdf", b"%PDF-1.4")
                archive.writestr("data.txt", content)
        return tmp_path / "export"

    return save


def test_nem12_is_in_market_time_without_its_substitutes(saved):
    times = every("2026-05-04 00:30", 48, "30min", "Australia/Brisbane")
    kw = 2 * (0.4 + np.arange(48) % 5 / 10)
    assert_powers(read(saved(nem12()), OF_NEM12), times.delete([10, 11]), np.delete(kw, [10, 11]))


def test_mscons_across_a_change_of_clock(saved):
    times = every("2026-10-25 00:45", 4, zone="UTC")
    assert_powers(read(saved(mscons()), OF_MSCONS, timezone=ZONE), times.delete(2), [1, 2, 4])
    with pytest.raises(InputError, match="in kWh"):
        read(saved(mscons()), listed(f"{LOCATION} 1-1:1.29.0|Mill|p|kW"))


def test_green_button_by_its_links(saved):
    times = every("2026-05-04 11:00", 3, "h", "UTC")
    assert_powers(read(saved(green_button()), OF_GREEN_BUTTON), times, [1, 2.5, 3.5])


def test_xml_gets_no_entities(tmp_path):
    (tmp_path / "secret.txt").write_text("Mill")
    prologue = f'<!DOCTYPE feed [<!ENTITY name SYSTEM "{(tmp_path / "secret.txt").as_uri()}">]>'
    (tmp_path / "usage.xml").write_bytes(green_button(prologue).replace(b">Mill<", b">&name;<"))
    with pytest.raises(InputError, match="entities"):
        read(tmp_path / "usage.xml", OF_GREEN_BUTTON)


@pytest.mark.parametrize(
    "content, message",
    [
        (nem12()[:-5], "NEM12, but is cut short"),
        (nem12().replace(b",100" * 20, b"", 1), "too few values"),
        (mscons()[:-60], "no sound MSCONS"),
        (mscons().replace(b"MSCONS", b"UTILMD"), "type UTILMD"),
        (green_button()[:-40], "damaged Green Button"),
        (b"<html><table></table></html>", "HTML"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_is_named(tmp_path, content, message):
    (tmp_path / "export").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "export", OF_MSCONS)


def test_nem12_names_its_extra(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "nemreader", None)
    with pytest.raises(InputError, match="extra 'nem12'"):
        read(saved(nem12()), OF_NEM12)


def test_the_three_formats_in_one_call(tmp_path):
    contents = {"a": nem12(), "b": mscons(), "c": green_button()}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    meters = listed(
        f"{NMI} E1|Mill|import|kWh", f"{LOCATION}|Farm|import|kWh", "Mill import|School|import|kWh"
    )
    table = read([tmp_path / name for name in contents], meters)
    assert "deprecated" not in table.attrs["warning"]
    assert table.groupby("element").size().tolist() == [46, 3, 3]
