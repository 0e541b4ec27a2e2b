"""A workbook is read as a person sees it, or refused."""

import datetime
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt
from export_support import assert_powers, every, listed, read

from pandapower_mcse import InputError

TIMES = every("2026-05-04 10:00", 2)
READINGS = pd.DataFrame({"Time": TIMES, "A": 5.0, "B": 4.0})
HEADER = ["tag", "element_type", "element", "quantity", "unit", "accuracy", "factor"]
POWER = listed("A|Mill|p|kW")


def _book(path, rows, merge=None, formats=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if merge:
        book.active.merge_cells(merge)
    for cell, number_format in formats:
        book.active[cell].number_format = number_format
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


def _list(accuracy="1 %", factors=(None, None)):
    rows = zip("AB", ("Mill", "Farm"), factors)
    return [
        HEADER,
        *([tag, "load", load, "p", "kW", accuracy, factor] for tag, load, factor in rows),
    ]


def test_a_formula_without_a_result_is_refused(tmp_path):
    with pytest.raises(InputError, match="'factor', row 2.*formula without a result"):
        read(READINGS, _book(tmp_path, _list(factors=("=400/5", 80))))
    with pytest.raises(InputError, match="'A', row 2.*formula without a result"):
        read(_book(tmp_path, [["Time", "A"], [TIMES[0], "=SUM(C2:D2)", 1, 2]]), POWER)


@pytest.mark.parametrize("result", [0, 3])
def test_a_stored_result_counts_unless_it_is_a_writers_placeholder(tmp_path, result):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["Time", "A"])
        sheet.write(1, 0, "2026-05-04 10:00")
        sheet.write_formula(1, 1, "=1+2", value=result)
    if result:
        assert_powers(read(tmp_path / "book.xlsx", POWER), TIMES[:1], 3)
    else:
        with pytest.raises(InputError, match="formula without a result"):
            read(tmp_path / "book.xlsx", POWER)


def test_merged_cells_hold_for_each_row_unless_they_are_values(tmp_path):
    table = read(READINGS[:1], _book(tmp_path, _list(factors=(80, None)), "G2:G3"))
    np.testing.assert_allclose(table.value, [0.4, 0.32])
    rows = [["Date", "Time", "A"], ["04.05.2026", "10:00", 1], [None, "10:15", 2]]
    assert_powers(read(_book(tmp_path, rows, "A2:A3"), POWER), TIMES, [1, 2])
    rows[2][0] = rows[1][0]
    with pytest.raises(InputError, match="merged rows"):
        read(_book(tmp_path, rows, "C2:C3"), POWER)


@pytest.mark.parametrize("value, shown", [(0.005, "0.0%"), (0.5, '0.0" %"'), (0.5, "0.0\\%")])
def test_a_percent_sign_scales_only_where_excel_does(tmp_path, value, shown):
    meters = _book(tmp_path, _list(value), formats=[("F2", shown), ("F3", shown)])
    np.testing.assert_allclose(read(READINGS[:1], meters).std_dev, [2.5e-5, 2e-5])


@pytest.mark.parametrize("unit", ["%", "pu"])
def test_a_voltage_in_percent(tmp_path, unit):
    path = _book(tmp_path, [["Time", "A"], [TIMES[0], 0.985]], formats=[("B2", "0.0%")])
    np.testing.assert_allclose(read(path, listed(f"A|Mill|v|{unit}")).value, 0.985)
    with pytest.raises(InputError, match="no number"):
        read(path, POWER)


def test_a_cell_far_to_the_right_takes_no_memory(tmp_path):
    times = every("2026-05-04", 400)
    rows = [["Time", "A"], *([time, 5] for time in times)]
    path = _book(tmp_path, rows, formats=[("XFD1", "0.0")])
    tracemalloc.start()
    table = read(path, POWER)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert_powers(table, times, 5)
    assert peak < 10 * 2**20


def test_a_row_a_day_whose_slots_are_times(tmp_path):
    slots = [*(datetime.time(hour) for hour in range(1, 24)), datetime.timedelta(days=1)]
    rows = [["Meter", "Date", *slots], ["A", datetime.date(2026, 5, 4), *range(24)]]
    assert_powers(read(_book(tmp_path, rows), POWER), every("2026-05-04 01:00", 24, "h"), range(24))


def test_the_format_of_excel_97(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Readings")
    for column, name in enumerate(["Date", "Time", "A"]):
        sheet.write(2, column, name)
    sheet.write_merge(3, 4, 0, 0, TIMES[0].date(), xlwt.easyxf(num_format_str="DD.MM.YYYY"))
    for row, time in enumerate(TIMES, 3):
        sheet.write(row, 1, time.time(), xlwt.easyxf(num_format_str="hh:mm"))
        sheet.write(row, 2, row - 3.0)
    book.save(tmp_path / "book.xls")
    assert_powers(read(tmp_path / "book.xls", POWER), TIMES, [0, 1])


def test_times_that_are_filled_down_stay_on_the_clock(tmp_path):
    days = 46146 + np.arange(3) / 96 + np.array([0, -3e-3, 6e-3]) / 86400
    formats = [(f"A{row}", "yyyy-mm-dd hh:mm") for row in (2, 3, 4)]
    path = _book(tmp_path, [["Time", "A"], *([day, 5] for day in days)], formats=formats)
    assert_powers(read(path, POWER), every("2026-05-04", 3), 5)


def test_times_within_one_second_are_no_drift(tmp_path):
    times = every("2026-05-04 10:00", 3, "20ms")
    path = _book(tmp_path, [["Time", "A"], *([time.to_pydatetime(), 5] for time in times)])
    assert_powers(read(path, POWER), times, 5)


@pytest.mark.parametrize("kind", ["xlsx", "xls"])
def test_a_workbook_may_count_its_days_from_1904(tmp_path, kind):
    day = (datetime.date(2026, 5, 4) - datetime.date(1904, 1, 1)).days
    if kind == "xlsx":
        book = xlsxwriter.Workbook(tmp_path / "book", {"date_1904": True})
        sheet = book.add_worksheet()
    else:
        book = xlwt.Workbook()
        book.dates_1904 = True
        sheet = book.add_sheet("readings")
    for row, cells in enumerate([["Time", "A"], [day + 0.25, 5], [day + 0.5, 5]]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.close() if kind == "xlsx" else book.save(tmp_path / "book")
    assert_powers(read(tmp_path / "book", POWER), every("2026-05-04 06:00", 2, "6h"), 5)


def test_an_xls_formula_without_a_result_is_no_blank(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("meters")
    for row, cells in enumerate(_list(factors=(80, xlwt.Formula("400/5")))):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(tmp_path / "meters.xls")
    with pytest.raises(InputError, match="'factor', row 3 .*a formula without a result"):
        read(READINGS, tmp_path / "meters.xls")
