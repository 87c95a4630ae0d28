import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal, assert_equal

from coconut_lsm.readers import read
from coconut_lsm.readers.formats import excel
from coconut_lsm.readers.source import input_file

from ..assemble.test_channels import whole

ROWS = np.random.default_rng(0).standard_normal((4, 12)).round(9)
WIDE = [["name", *(f"v{n}" for n in range(12))]]
WIDE += [[name, *row] for name, row in zip(["a,b", 'q"', "é", "x;y"], ROWS.tolist(), strict=True)]
DAYS = [datetime.datetime(2024, 3, day) for day in range(1, 13)]
LOG = [["date", "flow"], *zip(DAYS, ROWS[0].tolist(), strict=True)]


@pytest.fixture
def workbook(tmp_path):
    def write(hidden=(), **contents):
        book = openpyxl.Workbook()  # its first sheet stays empty
        for title, rows in contents.items():
            sheet = book.create_sheet(title)
            sheet.sheet_state = "hidden" if title in hidden else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "x.xlsx")
        return tmp_path / "x.xlsx"

    return write


def edited(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts["xl/worksheets/sheet2.xml"]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(old, new))
    return path


@pytest.mark.parametrize("above", [[], [["Flow at the weir"], []]])
@pytest.mark.parametrize("margin", [[], [None]])
def test_the_one_sheet_in_use_is_read_as_a_table(workbook, series, above, margin):
    rows = [margin + row for row in above + WIDE]
    found = series(workbook(hidden=["lists"], lists=LOG, notes=[["Read me first"]], data=rows))
    assert_array_equal(found.values, ROWS)
    assert found.labels == ["a,b", 'q"', "é", "x;y"]


def test_dates_are_a_clock_and_empty_or_failed_cells_are_gaps(workbook):
    (batch,) = read(workbook(log=[*LOG[:11], [DAYS[10], None], [DAYS[11], "#DIV/0!"]]))
    assert_array_equal(batch.values, [*ROWS[0, :10], np.nan, np.nan])
    assert_array_equal(batch.times, np.array(DAYS, "datetime64[ns]"))


def test_several_sheets_are_asked_about_and_never_one_recording(workbook, refusal):
    path = workbook(**{"Site 1": LOG, "2024": LOG})
    assert "--array 'Site 1'" in refusal(path)
    assert_equal(whole(path, array=2024), {"x:2024": ROWS[0]})


def test_a_place_in_a_message_is_that_in_the_sheet(workbook, refusal):
    assert "line 7, column 13" in refusal(workbook(data=[[], *WIDE, WIDE[1][:-1]]))


def test_wrong_dimensions_lose_no_rows(workbook, series):
    path = edited(workbook(data=WIDE), b'ref="A1:M5"', b'ref="A1:C2"')
    assert_array_equal(series(path).values, ROWS)


def test_a_formula_gives_its_stored_result_or_is_refused(workbook, refusal):
    path = workbook(log=[*LOG[:12], [DAYS[11], "=1+1.5"]])
    assert "cell B13: this formula has no stored result" in refusal(path)
    assert whole(edited(path, b"</f><v>", b"</f><v>2.5"))["x"][-1] == 2.5


def test_a_workbook_past_a_limit_is_refused(workbook, refusal, monkeypatch):
    path = edited(workbook(data=WIDE), b'<row r="5"', b'<row r="99999999999"')
    monkeypatch.setattr(excel, "_MAX_ROWS", 1000)
    assert "1,000 rows" in refusal(path)
    monkeypatch.setattr(input_file, "MAX_EXPANDED_BYTES", 0)
    assert "200 times" in refusal(workbook(data=[{16384: 1}] * 9))
    monkeypatch.setattr(excel, "MAX_LOADED_BYTES", 1000)
    assert "texts and styles" in refusal(workbook(data=WIDE))
