"""The command on the bundled example, and its report in a browser."""

import re
import subprocess
import sys
from pathlib import Path

import browser
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.stats import t
from support import solve_3ph, sparse_case, street

from pandapower_mcse import (
    InputError,
    estimate_mc,
    estimate_mc_series,
    read_measurements,
    simulation,
)
from pandapower_mcse.cli import command, estimate
from pandapower_mcse.report import gathering

EXAMPLE = Path(__file__).parents[2] / "tutorials/example"
FILES = [EXAMPLE / "grid.json", EXAMPLE / "scada.csv", "--meters", EXAMPLE / "meters.csv"]
HOSTILE = '=1+1 </script><img src=x onerror="console.error(1)"> $data <a href="x">y</a>'


def _run(*words):
    return command.main(list(map(str, words)))


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder, net = tmp_path_factory.mktemp("example"), pp.from_json(str(FILES[0]))
    net.name = net.bus.loc[18, "name"] = net.line.loc[23, "name"] = HOSTILE
    pp.to_json(net, str(folder / "grid.json"))
    words = [
        sys.executable,
        "-m",
        "pandapower_mcse",
        "estimate",
        folder / "grid.json",
        *FILES[1:],
        "--out",
        folder / "out",
    ]
    subprocess.run(words, check=True)
    return folder / "out"


@pytest.mark.filterwarnings("ignore::pandapower_mcse.EstimationWarning")
@pytest.mark.slow
def test_the_tables_are_those_of_the_functions(out):
    net = pp.from_json(str(FILES[0]))
    series = estimate_mc_series(net, read_measurements(net, FILES[1], FILES[3]), bad_data="reject")
    buses, limits = pd.read_csv(out / "bus.csv"), pd.read_csv(out / "limits.csv")
    np.testing.assert_allclose(buses.vm_pu, series.res_bus["vm_pu"].values.ravel(), 1e-6)
    scale = series.bus_std["vm_pu"] * 1.96 / t.ppf(0.975, 5)
    above = t.sf(1.05, 5, series.res_bus["vm_pu"], scale).max(axis=0)
    found = limits.query("element_type == 'bus'").sort_values("element").probability
    np.testing.assert_allclose(found, above, atol=0.011)
    assert limits.probability.round(2).is_monotonic_decreasing and 5 < (found > 0.5).sum() < 25
    assert buses.name[18] == "'" + HOSTILE
    assert pd.read_csv(out / "suspects.csv")[["name", "verdict"]].values.tolist() == [
        ["Forest 12", "frozen"]
    ]


@pytest.mark.skipif(not browser.can_start(), reason="needs chromedriver, and no ulimit -v")
@pytest.mark.slow
def test_the_report_in_a_browser(out):
    with browser.opened(out / "report.html") as page:

        def picture(name):
            return page.find_element("id", name).screenshot_as_png

        assert re.match(r"\d+ buses probably break", page.find_element("tag name", "h1").text)
        assert HOSTILE in page.find_element("tag name", "table").text and page.title == HOSTILE
        before = picture("grid"), picture("profile")
        page.find_element("id", "time").send_keys("\ue011")  # the key Home
        page.until(lambda _: page.find_element("id", "moment").text == "2026-06-16 00:00")
        assert picture("grid") != before[0] and picture("profile") != before[1]
        drawn = page.execute_script("return document.getElementById('grid').data[1].marker.color")
        np.testing.assert_allclose(drawn, pd.read_csv(out / "bus.csv").vm_pu[:61], atol=1e-5)
        page.execute_script("Plotly.Fx.hover('grid', [{curveNumber: 1, pointNumber: 18}])")
        assert HOSTILE in page.until(lambda _: page.find_element("class name", "hovertext").text)
        for choice, word in ("loading", "loading"), ("uncertainty", "±"):
            page.find_element("id", "colour").send_keys(choice + "\ue004")
            page.until(lambda _, word=word: word in page.find_element("id", "grid").text)
        assert page.get_log("browser") == [] and not page.find_elements("css selector", "img, a")
        assert [url for url in browser.requests_of(page) if not url.startswith("data:")] == [
            page.current_url
        ]


@pytest.mark.slow
def test_a_failure_leaves_the_earlier_output_whole(out, monkeypatch, capsys):
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    assert _run("estimate", *FILES, "--timezone", "Berlin", "--out", out) == 2
    assert "Europe/Berlin" in capsys.readouterr().err

    def disk_full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(estimate, "page", disk_full)
    assert _run("estimate", *FILES, "--no-check", "--out", out) == 2
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before


@pytest.mark.slow
def test_a_snapshot_in_three_phases_and_the_exit_codes(tmp_path, capsys):
    true = solve_3ph(street())
    net = simulation.operator_view(
        true, simulation.readings_by_share(true, 0.5, three_phase=True, seed=0), ratings=true
    )
    net.measurement.to_csv(readings := tmp_path / "readings.csv")
    net.bus["min_vm_pu"] = 0.99
    pp.to_json(net, str(grid := tmp_path / "grid.json"))
    (tmp_path / "status.csv").touch()
    assert _run("estimate", grid, readings, "--out", tmp_path, "--alarm", "0.9") == 4
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "bus.csv").vm_b_pu, true.res_bus_3ph.vm_b_pu, atol=5e-3
    )
    assert not (tmp_path / "status.csv").exists() and _run("check", grid, "--alarm", "0.5") == 0
    net.measurement.assign(
        value=net.measurement.value.where(net.measurement.measurement_type == "v", 50.0)
    ).to_csv(readings)
    assert _run("estimate", grid, readings, "--bad-data", "keep", "--out", tmp_path / "none") == 3
    assert (
        _run("estimate", readings, "--out", tmp_path) == 2 and "no grid" in capsys.readouterr().err
    )
    readings.write_text("Time,SUB.U\n03/04/2026,20\n")
    assert (
        _run("check", FILES[0], readings, *FILES[2:]) == 2
        and "--dayfirst" in capsys.readouterr().err
    )


@pytest.mark.slow
def test_the_other_commands(tmp_path, capsys):
    prior, drafted = tmp_path / "prior.npz", tmp_path / "meters.csv"
    assert _run("learn", *FILES, "--out", prior) == 0
    assert _run("suggest-meters", *FILES, "--prior", prior, "--count", "2", "--out", tmp_path) == 0
    assert pd.read_csv(tmp_path / "suggested_meters.csv").gain_percent.gt(0).sum() == 2
    assert (
        _run("check", *FILES, "--alarm", "0.9") == 4
        and "Forest 12): frozen" in capsys.readouterr().out
    )
    assert [_run("draft-meters", *FILES[:2], "--out", drafted) for _ in range(2)] == [0, 2]
    right, draft = pd.read_csv(FILES[3]), pd.read_csv(drafted)
    assert draft.tag.equals(right.tag) and draft.quantity.equals(right.quantity)
    assert draft.element[7:].equals(right.element[7:]) and draft.element[1:7].isna().all()


def test_a_grid_in_excel_and_to_html(tmp_path):
    net = sparse_case("case33bw")[0]
    pp.to_excel(net, str(tmp_path / "grid.xlsx"))
    assert _run("estimate", tmp_path / "grid.xlsx", "--quiet", "--out", tmp_path) == 0
    estimate_mc(net).to_html(tmp_path / "own.html")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "bus.csv").vm_pu, net.res_bus_est.vm_pu, 1e-6)
    headlines = [
        re.search("<h1.*", (tmp_path / name).read_text("utf-8"))[0]
        for name in ("own.html", "report.html")
    ]
    assert headlines[0] == headlines[1]


def test_align_refuses_a_reading_without_a_time(tmp_path, capsys):
    net = sparse_case("case33bw")[0]
    net.measurement["time"] = ["2026-03-02 10:01"] * (len(net.measurement) - 1) + [None]
    pp.to_json(net, str(grid := tmp_path / "grid.json"))
    assert _run("estimate", grid, "--align", "15min", "--out", tmp_path / "out") == 2
    assert f"rows {net.measurement.index[-1]}: missing" in capsys.readouterr().err


def test_the_report_says_why_the_model_could_not_be_checked(tmp_path, monkeypatch):
    def refusing(*_, **__):
        raise InputError("too large a grid")

    monkeypatch.setattr(gathering, "find_flaws", refusing)
    pp.to_json(sparse_case("case33bw")[0], str(grid := tmp_path / "grid.json"))
    assert _run("estimate", grid, "--out", tmp_path / "out") == 0
    assert "could not be checked: too large a grid" in (tmp_path / "out/report.html").read_text(
        "utf-8"
    )
    assert not (tmp_path / "out/findings.csv").exists()
