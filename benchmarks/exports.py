"""Ten million readings beside `pandas.read_csv`; and the report of a day of 5,321 buses."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from cases import customers, day_cases, grid
from report import duration, seconds, table

import pandapower_mcse as mcse

FOLDER = tempfile.TemporaryDirectory()
TAGS, STEPS, ZONE = 1000, 10_000, "Europe/Berlin"


def files():
    """Each with its unit, and the options that pandas needs. The times span a change of clock."""
    times = pd.date_range("2026-09-01", periods=STEPS, freq="15min", tz=ZONE, name="Time")
    values = np.random.default_rng(0).lognormal(2, 1, (STEPS, TAGS)).round(3)
    wide = pd.DataFrame(values, times, [f"M{i:05}" for i in range(TAGS)])
    local = wide.set_axis(times.strftime("%d.%m.%Y %H:%M"))
    yield "a column a tag, local time", local, "kW", {"sep": ";", "decimal": ","}
    long = wide.set_axis(times.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ")).melt(
        var_name="Tag", value_name="Value", ignore_index=False
    )
    yield "a row a value, UTC, with flags", long.assign(Quality="Good"), "kW", {}
    long = local.melt(var_name="Tag", value_name="Value", ignore_index=False)
    yield "a row a value, energy, local time", long, "kWh", {}


def reading(name, frame, unit, spelled):
    net, path = grid("case533mt x3")[0], Path(FOLDER.name, "export.csv")
    frame.to_csv(path, **spelled)
    cells = {
        "tag": [f"M{i:05}" for i in range(TAGS)],
        "element": customers(net)[:TAGS],
        "unit": unit,
    }
    meters = pd.DataFrame(cells).assign(element_type="bus", quantity="import", accuracy="1 %")
    calls = (
        lambda: pd.read_csv(path, **spelled),
        lambda: mcse.read_measurements(net, path, meters, timezone=ZONE, elements="index"),
    )
    theirs, ours = np.median([[seconds(call) for call in calls] for _ in range(3)], axis=0)
    return name, duration(theirs), duration(ours), f"{ours / theirs:.1f}"


def opening():
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from browser import opened

    cases, path = day_cases("case533mt x10", 0), Path(FOLDER.name, "report.html")
    readings = pd.concat(case.net.measurement.assign(time=t) for t, case in enumerate(cases))
    result = mcse.estimate_mc_series(cases[0].net, readings)
    writing = seconds(lambda: result.to_html(path, findings=False))
    with opened(path) as page:
        shown, started = page.execute_script("return performance.now()") / 1e3, time.perf_counter()
        page.execute_script("slider.value = 0; draw()")
        page.until(lambda _: page.find_element("id", "moment").text == "step 0")
        moved = time.perf_counter() - started
    return f"{path.stat().st_size / 2**20:.0f} MiB", *map(duration, (writing, shown, moved))


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["reading", "report"]
    if "reading" in wanted:
        table(
            "reading",
            ["", "read_csv", "read_measurements", "ratio"],
            (reading(*one) for one in files()),
        )
    if "report" in wanted:
        table(
            "report",
            ["size", "writing, with error bars", "opening", "a move of the slider"],
            [opening()],
        )
