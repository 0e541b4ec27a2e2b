"""`inspect` and `draft-meters` show what was understood."""

import inspect
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from export_support import NET, every, listed, read, written
from trade_files import NMI, nem12

from pandapower_mcse import read_measurements
from pandapower_mcse.cli.arguments import READING_OPTIONS
from pandapower_mcse.cli.command import main


@pytest.fixture
def run(tmp_path, capsys):
    pp.to_json(NET, str(tmp_path / "grid.json"))

    def run(command, *words):
        code = main([command, str(tmp_path / "grid.json"), *map(str, words), "--quiet"])
        return code, "".join(capsys.readouterr())

    return run


def _export(folder):
    times = every("2026-05-04 10:00", 14).delete([5, 6])
    rows = [f"{time},{0.5 + i % 2},{900 + i},{231 + i % 3}" for i, time in enumerate(times)]
    return written(folder, "Start,Mill [kWh],Farm kWh,School U (V)", *rows)


def test_each_file_and_each_meter_is_shown(run, tmp_path):
    meters = listed("Mill|Mill|import|kWh", "Farm|Farm|import|kWh|no", "School U|School|v|V")
    meters.to_csv(tmp_path / "meters.csv", index=False)
    flags = "--meters", tmp_path / "meters.csv", "--timezone", "Europe/Berlin", "--out", tmp_path
    code, text = run("inspect", _export(tmp_path), *flags)
    wanted = (
        "a column for each tag",
        "the start in 'Start'",
        "Europe/Berlin",
        "15 min",
        "has starts",
    )
    assert code == 0 and [words for words in wanted if words not in text] == []
    table = pd.read_csv(tmp_path / "inspected_meters.csv", index_col="tag", keep_default_na=False)
    assert table.loc["Mill", ["count", "gaps", "min", "max", "unit"]].tolist() == [
        12,
        1,
        2,
        6,
        "kW",
    ]
    assert table["first"]["Mill"] == "2026-05-04 10:15:00+02:00"
    assert table.implausible.tolist() == ["", "364 times its place's rating", ""]
    np.testing.assert_allclose(table.loc["School U", ["min", "max"]].astype(float), (231, 233))


def test_without_a_list_and_with_a_fault(run, tmp_path):
    code, text = run("inspect", _export(tmp_path))
    assert code == 0 and "Farm kWh" in text and "911" in text
    path = written(tmp_path, "Time,P", "03/04/2026 10:00,1")
    code, text = run("inspect", path)
    assert code == 2 and "in 'Time'" in text and "--dayfirst or --no-dayfirst" in text


def _drafted(run, folder, *words):
    code, text = run("draft-meters", *words, "--out", folder / "draft.csv")
    assert code == 0, text
    return pd.read_csv(folder / "draft.csv", keep_default_na=False, dtype=str)


def test_the_draft_has_units_and_running_totals(run, tmp_path):
    draft = _drafted(run, tmp_path, _export(tmp_path))
    assert draft.unit.tolist() == ["kWh", "kWh", "V"] and draft.cumulative.tolist() == [
        "",
        "yes",
        "",
    ]
    assert draft.element.tolist() == ["Mill", "Farm", "School"]


def test_the_draft_of_a_trades_format(run, tmp_path):
    (tmp_path / "a.csv").write_bytes(nem12())
    draft = _drafted(run, tmp_path, tmp_path / "a.csv")
    rows = [[f"{NMI} E1", "import", "kWh"], [f"{NMI} B1", "export", "Wh"]]
    assert draft[["tag", "quantity", "unit"]].values.tolist() == rows


def test_the_draft_finds_what_tells_the_rows_apart(run, tmp_path):
    times = every("2026-05-04", 4)
    rows = [
        f"{house},flat,{way},{time},0.5"
        for house in "KL"
        for way in ("in", "out")
        for time in times
    ]
    draft = _drafted(run, tmp_path, written(tmp_path, "House,Plan,Way,When,Used", *rows))
    assert draft.tag.tolist() == ["K in", "K out", "L in", "L out"]


def test_the_draft_of_a_file_for_each_customer(run, tmp_path):
    rows = [f"{time},0.5" for time in every("2026-05-04", 4)]
    files = [
        written(tmp_path, "Time,Used kWh", *rows, name=f"{house}.csv") for house in ("Mill", "Farm")
    ]
    draft = _drafted(run, tmp_path, *files)
    assert draft[["tag", "element", "unit"]].values.tolist() == [
        [x, x, "kWh"] for x in ("Mill", "Farm")
    ]


def test_the_draft_fails_where_nothing_is_understood(run, tmp_path):
    path = written(tmp_path, "Dear customer, your readings", "are attached, with regards")
    code, text = run("draft-meters", path, "--out", tmp_path / "draft.csv")
    assert code == 2 and "--time-column" in text and not (tmp_path / "draft.csv").exists()


def test_every_option_of_the_reader_is_a_flag():
    options = set(inspect.signature(read_measurements).parameters) - {"net", "readings", "meters"}
    assert options == {*READING_OPTIONS, "columns", "units"}


def _files_of_parts(folder, parts, columns, files):
    """Each series has its own value. Returns the files, and how many series they hold."""
    header = ",".join(["Time", *(f"Part{i}" for i in range(parts)), *columns])
    series = itertools.count(1)
    paths = []
    for name in ("east", "west")[:files]:
        rows = []
        for cells in itertools.product(*([f"{x}1", f"{x}2"] for x in "KLMN"[:parts])):
            values = [f"{next(series)}.5" for _ in columns]
            rows += [",".join([str(time), *cells, *values]) for time in every("2026-05-04", 6)]
        paths.append(written(folder, header, *rows, name=f"{name}.csv"))
    return paths, next(series) - 1


@pytest.mark.parametrize("files", [1, 2])
@pytest.mark.parametrize("columns", [["P", "Q"], ["Value"], ["Used"]])
@pytest.mark.parametrize("parts", [2, 0, 1, 3, 4])
def test_each_drafted_tag_can_be_read_back(run, tmp_path, parts, columns, files):
    paths, count = _files_of_parts(tmp_path, parts, columns, files)
    tags = _drafted(run, tmp_path, *paths).tag
    table = read(paths, listed(*(f"{tag}|Mill|p|kW" for tag in tags)))
    by_tag = (1e3 * table.value).groupby(table.name, observed=True).agg(["mean", "size"])
    np.testing.assert_allclose(by_tag.sort_values("mean"), [(i + 1.5, 6) for i in range(count)])


def test_the_draft_fails_where_two_columns_would_get_one_tag(run, tmp_path):
    path = written(tmp_path, "Time,P,P", "2026-05-04 10:00,1.5,2.5", "2026-05-04 10:15,1.5,2.5")
    code, text = run("draft-meters", path, "--out", tmp_path / "draft.csv")
    assert code == 2 and "--value-column" in text and "--no-header" in text
    assert _drafted(run, tmp_path, path, "--no-header").tag.tolist() == ["2", "3"]


def test_the_flag_that_a_refusal_of_a_unit_names_works(run, tmp_path):
    listed("S|Mill|p|kW").to_csv(tmp_path / "meters.csv", index=False)
    words = written(tmp_path, "Time,Tag,Value,Unit", "2026-05-04 10:00,S,4,kVA"), "--meters"
    code, text = run("inspect", *words, tmp_path / "meters.csv")
    assert code == 2 and "--unit 'kVA=UNIT'" in text
    assert run("inspect", *words, tmp_path / "meters.csv", "--unit", "kVA=kW")[0] == 0


def test_the_grid_has_an_encoding_of_its_own(run, tmp_path):
    text = pp.to_json(NET).replace("Mill", "Młyn")
    (tmp_path / "grid.json").write_bytes(text.encode("cp1250"))
    path = written(tmp_path, "Time,Młyn P", "2026-05-04 10:00,4")
    assert "pass --grid-encoding" in run("inspect", path, "--grid-encoding", "utf-8")[1]
    assert _drafted(run, tmp_path, path, "--grid-encoding", "cp1250").element[0] == "Młyn"


@pytest.mark.parametrize("mark", "|;")
def test_a_drafted_list_may_have_a_separator_in_each_tag(run, tmp_path, mark):
    rows = [f"2026-05-04 10:00,North{mark}F{i},{i}.5" for i in (1, 2, 3)]
    path = written(tmp_path, "Time,Tag,Value", *rows)
    draft = _drafted(run, tmp_path, path)
    draft = draft.assign(element_type="load", element="Mill", quantity="p", unit="kW")
    draft.to_csv(tmp_path / "draft.csv", index=False)
    np.testing.assert_allclose(1e3 * read(path, tmp_path / "draft.csv").value, [1.5, 2.5, 3.5])


def test_the_draft_fails_where_its_tags_would_mix_series(run, tmp_path):
    rows = [f"{time},1.{i},{i}.5" for time in every("2026-05-04", 4) for i in (1, 2)]
    path = written(tmp_path, "Time,Bay,Used", *rows)
    code, text = run("draft-meters", path, "--out", tmp_path / "draft.csv")
    assert code == 2 and "--tag-column" in text
    assert _drafted(run, tmp_path, path, "--tag-column", "Bay").tag.tolist() == ["1.1", "1.2"]
