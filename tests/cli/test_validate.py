"""The subcommand `validate`, and `estimate --validate` with its report in a browser."""

import browser
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import recording, substation

from pandapower_mcse import InputError, cross_validate, estimate_mc
from pandapower_mcse.cli.command import main

HOSTILE = "=1+1 <img src=x>"


@pytest.fixture(scope="module")
def recorded():
    net = substation()
    net.bus["name"] = [f"{HOSTILE} {index}" for index in net.bus.index]
    readings = recording(substation(), steps=4, share=0.6).drop(columns="name")
    readings["time"] = pd.Timestamp("2026-03-02") + pd.to_timedelta(readings.time, "h")
    return net, readings


def _run(command, folder, net, readings, *more):
    pp.to_json(net, str(folder / "grid.json"))
    readings.to_csv(folder / "readings.csv", index=False)
    files = folder / "grid.json", folder / "readings.csv", "--elements", "index"
    return main([command, *map(str, (*files, "--out", folder / "out", *more))])


@pytest.mark.parametrize("steps", [4, 1])
def test_it_prints_the_account_and_writes_the_table(recorded, steps, tmp_path, capsys):
    net, readings = recorded
    readings = readings[readings.time.dt.hour < steps]
    keep = "--keep", f"{HOSTILE} 33", "--keep", 0
    assert _run("validate", tmp_path, net, readings, "--folds", 3, *keep) == 0
    readings = readings if steps > 1 else readings.drop(columns="time")
    expected = cross_validate(net, readings, 3, bad_data="reject")
    assert capsys.readouterr().out == f"{expected}\n"
    written = pd.read_csv(tmp_path / "out/validation.csv")
    np.testing.assert_allclose(written.error, expected.table.error, rtol=1e-5)
    assert written.name.str.startswith("'=").all()


def test_the_exit_codes(recorded, tmp_path, capsys):
    net, readings = recorded
    overstated = readings.assign(std_dev=readings.std_dev / 10)
    assert _run("validate", tmp_path, net, overstated, "--folds", 3) == 4
    assert "The bands do not hold" in capsys.readouterr().out
    assert _run("validate", tmp_path, net, readings, "--keep", "Mill") == 2
    assert "--keep 'Mill': no bus has this name" in capsys.readouterr().err
    assert _run("estimate", tmp_path, net, readings, "--folds", 3) == 2
    assert "need --validate" in capsys.readouterr().err


def test_to_html_takes_only_a_cross_validation(recorded, tmp_path):
    net, readings = recorded
    net.measurement = readings[readings.time.dt.hour == 0].drop(columns="time")
    result = estimate_mc(net)
    result.to_html(tmp_path / "report.html", findings=False, validation=cross_validate(net))
    assert "The bands hold" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(InputError, match="what cross_validate returned"):
        result.to_html(tmp_path / "report.html", validation=True)


@pytest.mark.skipif(not browser.can_start(), reason="needs chromedriver, and no ulimit -v")
@pytest.mark.slow
def test_the_report_plots_predicted_against_read(recorded, tmp_path):
    net, readings = recorded
    readings = readings.assign(std_dev=readings.std_dev / 10)
    assert _run("estimate", tmp_path, net, readings, "--validate", "--folds", 3, "--no-check") == 0
    assert (tmp_path / "out/validation.csv").exists()
    predicted = cross_validate(net, readings, 3, bad_data="reject").predictions.predicted
    with browser.opened(tmp_path / "out/report.html") as page:
        assert "too narrow for hidden meters" in page.find_element("tag name", "body").text
        text = page.find_element("id", "validation").text
        assert HOSTILE in text and "predicted (kW)" in text
        script = "return document.querySelector('#scatters > div').data.slice(1).flatMap(t => t.y)"
        voltages = predicted[readings.measurement_type == "v"].dropna()
        np.testing.assert_allclose(sorted(page.execute_script(script)), sorted(voltages), 1e-6)
        assert page.get_log("browser") == [] and not page.find_elements("css selector", "img")
