"""A small net, and the helpers that the tests of forms share. Powers are in kW."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd

from pandapower_mcse import read_measurements

ZONE = "Europe/Berlin"


def street():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 0.4, name="Station"))
    for house in "Mill", "Farm", "School":
        bus = pp.create_bus(net, 0.4, name=f"At {house}")
        pp.create_line(net, bus - 1, bus, 0.1, "NAYY 4x150 SE")
        pp.create_load(net, bus, 0.01, name=house)
    return net


NET = street()


def listed(*rows):
    """Each row is "tag|load|quantity|unit", and maybe "|yes" for a running total."""
    names = ["tag", "element", "quantity", "unit", "cumulative"]
    table = pd.DataFrame([[*row.split("|"), ""][:5] for row in rows], columns=names)
    return table.assign(element_type="load", accuracy="1 %")


def written(folder, *lines, name="export.csv"):
    (folder / name).write_text("\n".join(lines) + "\n", "utf-8")
    return folder / name


def read(files, meters, **options):
    """The table, with its warning in `attrs`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = read_measurements(NET, files, meters, **options)
    table.attrs["warning"] = " ".join(str(warning.message) for warning in caught)
    return table


def every(start, count, step="15min", zone=None):
    return pd.date_range(start, periods=count, freq=step, tz=zone)


def assert_powers(table, times, kw, load=0):
    rows = table[(table.element == load) & (table.measurement_type == "p")]
    assert list(rows.time) == list(times)
    np.testing.assert_allclose(1e3 * rows.value, kw, rtol=1e-9, atol=1e-12)
