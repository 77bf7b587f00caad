"""Weeks, and what only a workbook's own settings say about its dates and formulas."""

import zipfile
from datetime import date, datetime

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from compartmental import CompartmentalError, CompartmentalWarning
from compartmental.files.nodes import from_python
from compartmental.files.tables import open_table, read_series


def opened(file, **settings):
    return open_table(from_python({"file": str(file), **settings}, "data").entries)


@pytest.mark.parametrize(
    ("form", "first_day"), [("%Y-W%W", 7), ("%Y-W%U", 6), ("%G-W%V", 0), ("%Y-W%V", 0)]
)
def test_a_week_without_a_day_is_its_first_day(tmp_path, form, first_day):
    """2020 began on a Wednesday, so its ISO week 37 is week 36 by `%W`: from 7 September."""
    (tmp_path / "a.csv").write_text("week,n\n2020-W36,1\n2020-W37,2\n")
    dates = opened(tmp_path / "a.csv", dates=form).dates("week")
    assert dates[1] == datetime(2020, 9, first_day + 7) and (dates[1] - dates[0]).days == 7


@pytest.mark.parametrize(
    ("epoch", "number"), [(CALENDAR_WINDOWS_1900, 43901), (CALENDAR_MAC_1904, 42439)]
)
@pytest.mark.parametrize(("name", "settings"), [("date", {}), ("when", {"dates": "spreadsheet"})])
def test_plain_date_numbers_count_from_the_workbooks_epoch(tmp_path, epoch, number, name, settings):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append([name, "n"])
    book.active.append([number, 1])
    book.save(tmp_path / "a.xlsx")
    assert opened(tmp_path / "a.xlsx", **settings).dates(name) == (datetime(2020, 3, 11),)


def with_formula(folder, result, flags, style="General"):
    """A workbook whose cell B3 is a formula with this stored result, beside a plain 0."""
    book = openpyxl.Workbook()
    for row in (["t", "n"], [1, 0], [2, "=B2*2"]):
        book.active.append(row)
    book.active["B3"].number_format = style
    book.save(folder / "plain.xlsx")
    with (
        zipfile.ZipFile(folder / "plain.xlsx") as old,
        zipfile.ZipFile(folder / "a.xlsx", "w") as new,
    ):
        for name in old.namelist():
            text = old.read(name).decode().replace('fullCalcOnLoad="1"', flags)
            for empty in ("<v />", "<v/>", "<v></v>"):
                text = text.replace(empty, f"<v>{result}</v>")
            new.writestr(name, text)
    return folder / "a.xlsx"


@pytest.mark.parametrize("style", ["General", "yyyy-mm-dd"])
@pytest.mark.parametrize("flags", ['fullCalcOnLoad="1"', 'calcMode="manual" calcOnSave="0"'])
def test_the_placeholder_of_a_formula_is_not_its_value(tmp_path, flags, style):
    with pytest.raises(CompartmentalError, match="cell B3 has never been computed"):
        opened(with_formula(tmp_path, 0, flags, style))


@pytest.mark.parametrize(("result", "flags"), [(0, ""), (4, 'fullCalcOnLoad="1"')])
def test_a_result_that_was_computed_is_read(tmp_path, result, flags):
    assert opened(with_formula(tmp_path, result, flags)).numbers("n").tolist() == [0, result]


def test_a_table_over_time_counts_from_the_models_start_unless_it_has_its_own(tmp_path):
    (tmp_path / "a.csv").write_text("date,n\n2020-03-05,1\n2020-03-07,2\n")
    fields, start = {"file": str(tmp_path / "a.csv")}, date(2020, 3, 1)
    assert read_series(from_python(fields, "p"), None, start)[0].tolist() == [4, 6]
    node = from_python(fields | {"start": "2020-03-03"}, "p")
    with pytest.warns(CompartmentalWarning, match="the model's from 2020-03-01"):
        assert read_series(node, None, start)[0].tolist() == [2, 4]
