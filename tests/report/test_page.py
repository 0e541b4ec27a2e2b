"""The report of one result. `tests/cli` opens the command's report in a browser."""

import base64
import html

import numpy as np
import pandas as pd
import pytest
from support import sparse_case

from pandapower_mcse import InputError, estimate_mc
from pandapower_mcse.report import gathering, plot_data, spreadsheets


def test_the_riskiest_bus_is_named_first_and_its_name_stays_text(tmp_path):
    net = sparse_case("case33bw")[0]
    net.bus["min_vm_pu"] = 0.5
    net.bus.loc[17, ["name", "min_vm_pu"]] = ["<b>Mill & Co</b>", 0.99]
    estimate_mc(net).to_html(tmp_path / "report.html", findings=False)
    page = (tmp_path / "report.html").read_text("utf-8")
    first_row = page.split("<td", 1)[1].split("</tr>")[0]
    assert html.escape("<b>Mill & Co</b>") in first_row
    assert "<b>Mill" not in page


def test_it_says_why_the_model_could_not_be_checked(tmp_path, monkeypatch):
    def refusing(*_, **__):
        raise InputError("too large a grid")

    monkeypatch.setattr(gathering, "find_flaws", refusing)
    estimate_mc(sparse_case("case33bw")[0]).to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "could not be checked: too large a grid" in page


def test_packed_values_come_back_to_sixteen_bits():
    values = np.array([0.93, np.nan, 1.07, 1.0123])
    packed = plot_data._packed(values)
    codes = np.frombuffer(base64.b64decode(packed["codes"]), "<u2")
    unpacked = np.where(codes == 2**16 - 1, np.nan, packed["low"] + packed["step"] * codes)
    np.testing.assert_allclose(unpacked, values, atol=0.14 / 2**16)


@pytest.mark.parametrize("name", ["=1+1", " +A1", "-A1", "@SUM(A1)"])
def test_a_spreadsheet_gets_no_formula(name, tmp_path):
    table = pd.DataFrame({"name": [name, "Mill"], "p_mw": [-1.5, 2.0]})
    spreadsheets.write_csv(table, tmp_path / "bus.csv")
    written = pd.read_csv(tmp_path / "bus.csv")
    assert written.name.tolist() == [f"'{name}", "Mill"]
    assert written.p_mw.tolist() == [-1.5, 2.0]
