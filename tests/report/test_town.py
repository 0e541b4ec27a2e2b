"""The report of a grid with several substations, and its page in a browser."""

import copy
import re

import browser
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import solve

from pandapower_mcse import estimate_mc_series, simulation
from pandapower_mcse.report.page import with_band

STATIONS = {"Church": 0.004, "Mill": 0.009}  # the MW of each house


def _town():
    """Two substations, each with a long and a short street of eight houses."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20, "Primary"))
    for station, mw in STATIONS.items():
        busbar = pp.create_bus(net, 0.4, station)
        pp.create_transformer(net, 0, busbar, "0.4 MVA 20/0.4 kV")
        for street, km in ("Short", 0.02), ("Long", 0.09):
            names = [f"{station} {street} {number}" for number in range(1, 9)]
            houses = pp.create_buses(net, 8, 0.4, name=names, min_vm_pu=0.97, max_vm_pu=1.1)
            pp.create_lines(net, [busbar, *houses[:-1]], houses, km, "NAYY 4x150 SE")
            pp.create_loads(net, houses, mw, controllable=False)
    pp.create_load(net, 9, 0.0, name="Wallbox", controllable=True, min_p_mw=0, max_p_mw=0.011)
    return net


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    net = _town()
    tables = []
    for step, scaling in enumerate((0.4, 1.0, 0.7)):
        true = copy.deepcopy(net)
        true.load["scaling"] = scaling
        tables.append(simulation.readings_at(solve(true), [17, 34], seed=step).assign(time=step))
    readings = pd.concat(tables, ignore_index=True)
    series = estimate_mc_series(net, readings)
    path = tmp_path_factory.mktemp("town") / "report.html"
    series.to_html(path, findings=False)
    return path, series, readings


def _first_cells(html):
    return [re.sub(r" \(.*", "", cell) for cell in re.findall(r"<tr[^>]*><td>(.*?)</td>", html)]


def test_it_leads_with_substations_and_their_feeders_worst_first(town):
    page = town[0].read_text("utf-8")
    assert _first_cells(page.split('id="districts"')[1].split("</section>")[0]) == [
        "Mill",
        "feeder to Mill Long 1",
        "feeder to Mill Short 1",
        "Church",
        "feeder to Church Long 1",
        "feeder to Church Short 1",
        "Primary",
    ]
    assert _first_cells(page.split('id="envelopes"')[1].split("</section>")[0]) == ["Wallbox"]
    assert not re.search(r"± 0(\.0+)? ", page.split("<script")[0])


@pytest.mark.parametrize(
    ("std", "text"), [(2, "71 ± 4"), (0.2, "71.2 ± 0.4"), (0.01, "71.23 ± 0.02"), (1e-9, "71.23")]
)
def test_a_band_never_reads_zero(std, text):
    assert with_band(71.234, std, 0) == text


@pytest.mark.skipif(not browser.can_start(), reason="needs chromedriver, and no ulimit -v")
@pytest.mark.slow
def test_choosing_rows_and_points_in_a_browser(town):
    path, series, readings = town
    with browser.opened(path) as page:

        def drawn(plot, trace, field):
            script = f"return document.getElementById('{plot}').data.at({trace}).{field}"
            return page.execute_script(script)

        def choose(selector, position, buses):
            page.find_elements("css selector", selector)[position].click()
            page.until(lambda _: len(drawn("grid", 1, "x")) == buses)

        assert len(drawn("grid", -1, "x")) == 5  # the source, two busbars and two houses
        choose("tr.station", 1, buses=17)
        assert all(text.startswith("Church") for text in drawn("grid", 1, "text"))
        choose("tr.feeder", 0, buses=8)
        assert {name[:4] for name in drawn("profile", 1, "text") if name} == {"Mill"}
        assert page.find_element("id", "moment").text == "step 1"

        assert page.find_element("id", "chosen").text == "Mill Long 8 over time"
        np.testing.assert_allclose(drawn("day", 1, "y"), series.res_bus["vm_pu"][34], atol=1e-5)
        read = readings.query("measurement_type == 'v' and element == 34").value
        np.testing.assert_allclose(drawn("day", -1, "y"), read, atol=1e-4)

        choose("#whole", 0, buses=35)
        click = (
            "document.getElementById('grid').emit('plotly_click', {points: [{customdata: '%s'}]})"
        )
        page.execute_script(click % "branch 33")
        assert page.find_element("id", "chosen").text == "trafo 1 over time"
        loading = series.res_trafo["loading_percent"][1]
        np.testing.assert_allclose(drawn("day", -1, "y"), loading, rtol=0.05)
        assert page.get_log("browser") == []
