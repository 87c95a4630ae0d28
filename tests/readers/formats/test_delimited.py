import csv
import gzip
import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from coconut_lsm.readers import read
from coconut_lsm.readers.source import text

ROWS = [[1.5, -2.25, 1234.5], [4.5, 5.0, 6.75]]
CLEAN = "name,v1,v2,v3\nZürich,1.5,-2.25,1234.5\nb,4.5,5,6.75\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAME_TABLE = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "accents apart": CLEAN.replace("ü", "u\u0308"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "empty rows": CLEAN.replace("\n", "\n\n , ,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , "),
    "aligned": CLEAN.replace(",", "  \t "),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\xa0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "accountant's minus": CLEAN.replace("-2.25", "(2.25)"),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Flow in 2024,,,\n,,,\n" + CLEAN,
    "details": 'Rate,250\nSite,"a, b"\n# 5" pipe\n' + CLEAN,
    "title and no header": "Flow report\n" + CLEAN.partition("\n")[2],
    "units": CLEAN.replace("v3\n", "v3\n,m/s,m/s,m/s\n"),
    "blank units": CLEAN.replace("v3\n", "v3\n,-,-,-\n"),
    "totals": CLEAN + "Total,6,2.75,1241.25\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "repeated header": CLEAN.replace("b,", "name,v1,v2,v3\nb,"),
    "no header": CLEAN.partition("\n")[2],
    "pandas": CLEAN.replace("name,v1,v2,v3", ",0,1,2"),
    "years": CLEAN.replace("name,v1,v2,v3", "Country,2001,2002,2003"),
    "dates as names": CLEAN.replace("v1,v2,v3", "2024-01-01,2024-01-02,2024-01-03"),
    "R": CLEAN.replace("name,", ""),
    "reversed": "V4,V3,V2,V1\n1234.5,-2.25,1.5,Zürich\n6.75,5,4.5,b\n",
    "more columns": "name,v1,v2,v3,note,size\nZürich,1.5,-2.25,1234.5,x,9\nb,4.5,5,6.75,,8\n",
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_table_is_the_same_however_it_was_saved(saved, series, form):
    found = series(saved(SAME_TABLE[form], "DATA.CSV"))
    assert found.values.tolist() == ROWS
    assert found.labels == ["Zürich", "b"]
    assert found.ids is None


@pytest.mark.parametrize(
    ("content", "name", "options", "rows", "labels"),
    [
        ("1,2,3\n4,5,6\n", "x.csv", {}, [[1, 2, 3], [4, 5, 6]], None),
        ("0,1,2,3\n", "x.csv", {}, [[0, 1, 2, 3]], None),
        ("1,2,3\n1,3,2\n", "x.csv", {}, [[1, 2, 3], [1, 3, 2]], None),
        ("a,b,c\n1,2,3\n", "x.csv", {}, [[1, 2, 3]], None),
        ("619 565 532\n", "x.txt", {}, [[619, 565, 532]], None),
        (",0,1\n0,.5,1.5\n1,2.5,3.5\n", "x.csv", {}, [[0.5, 1.5], [2.5, 3.5]], None),
        ("0,1,2\n" + ".5,1.5,2\n" * 5, "x.csv", {}, [[0.5, 1.5, 2]] * 5, None),
        ("007,1,2\nx,3,4\ny,5,6\n", "x.csv", {}, [[1, 2], [3, 4], [5, 6]], ["007", "x", "y"]),
        ("#1,1,2\n#2,3,4\n", "x.csv", {}, [[1, 2], [3, 4]], ["#1", "#2"]),
        ("a,1,2\nTotal,3,4\n", "x.csv", {}, [[1, 2], [3, 4]], ["a", "Total"]),
        ("v0,v1,class\n.5,.5,2.0\n", "x.csv", {}, [[0.5, 0.5]], ["2"]),
        (" 2.0e+00 .5 .5\n -1.0e+00 .5 .5\n", "x.txt", {"length": 2}, [[0.5] * 2] * 2, ["2", "-1"]),
        ("1\t5\t6\n", "Traffic_TEST.tsv", {}, [[5, 6]], ["1"]),
        ("1,5,6\n", "x.csv", {"format": "ucr"}, [[5, 6]], ["1"]),
        ("1.5\n\n2.5\n", "x.txt", {}, [[1.5, 2.5]], None),
        ("flow\n1,5\n2,5\n", "x.csv", {}, [[1.5, 2.5]], None),
        ("1,05\n2,5\n", "x.csv", {}, [[1.05, 2.5]], None),
        ('"1,5"\n"2,5"\n', "x.csv", {}, [[1.5, 2.5]], None),
        (",0\n0,1.5\n1,2.5\n", "x.csv", {}, [[1.5, 2.5]], None),
        ("2024-01-01,0,1\n2024-01-02,5,6\n", "x.csv", {"length": 2}, [[0, 1], [5, 6]], None),
        ("7,8\n1,2\n3,4\n", "x.txt", {"skip": 1, "delimiter": ","}, [[1, 2], [3, 4]], None),
        ("a,b,c\n1,2,3\n", "x.csv", {"columns": ["c", 1]}, [[3, 1]], None),
        ("a:1:2\n", "x.csv", {"delimiter": ":"}, [[1, 2]], ["a"]),
    ],
)
def test_small_table_is_read_as_meant(saved, series, content, name, options, rows, labels):
    found = series(saved(content, name), **options)
    assert (found.values.tolist(), found.labels) == (rows, labels)


CLASSES = "1,.5,.25,.75\n2,.5,.25,.75\n1,.5,.25,.75\n"
COUNTING = "0,1,2,3,4,5,6,7\n5,3,8,1,9,2,2,4\n"


@pytest.mark.parametrize(
    ("content", "flag", "options", "first_row"),
    [
        (CLASSES, "--first-column", {"first_column": "label"}, [0.5, 0.25, 0.75]),
        (CLASSES, "--first-column", {"first_column": "value"}, [1, 0.5, 0.25, 0.75]),
        (CLASSES, "--first-column", {"length": 3}, [0.5, 0.25, 0.75]),
        (COUNTING, "--header", {"header": True}, [5, 3, 8, 1, 9, 2, 2, 4]),
        (COUNTING, "--no-header", {"header": False}, list(range(8))),
        ("a;1.234;12\n", "--decimal", {"decimal": ","}, [1234, 12]),
        ("a;1,234;12\n", "--decimal", {"decimal": ","}, [1.234, 12]),
        ("12,5\n7,25\n", "--decimal", {"decimal": ","}, [12.5, 7.25]),
        ("12,5\n7,25\n", "--delimiter", {"delimiter": ","}, [12, 5]),
        ("Москва,1,2\n".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, [1, 2]),
        ("t,x,y\n0,1,2\n1,3,4\n", "--form wide", {"form": "wide"}, [1, 2]),
    ],
)
def test_ambiguous_table_names_the_flag_that_settles_it(
    saved, series, refusal, content, flag, options, first_row
):
    assert flag in refusal(saved(content))
    assert series(saved(content), **options).values[0].tolist() == first_row


@pytest.mark.parametrize("good_rows", [3, 40])
@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("x,1.5,,2.5", ", column 3: a value is missing"),
        ("x,1.5,#DIV/0!,2.5", ", column 3: a value is missing"),
        ("x,1.5,inf,2.5", ", column 3: a value is infinite"),
        ("x,1.5,1e999,2.5", ", column 3: a value is infinite"),
        ("x,1.5,1_0,2.5", ", column 3: '1_0' is not a number"),
        ("x,1.5,0x10,2.5", ", column 3: '0x10' is not a number"),
        ("x,1.5,10²,2.5", ", column 3: '10²' is not a number"),
        ("x,1.5,\x1b[2J,2.5", ", column 3: '\\x1b[2J' is not a number"),
        ('x,1.5,"2,5",2.5', ", column 3: '2,5' is not a number with the decimal mark '.'"),
        ("x,1.5,2.5", ": this series has 2 values, but earlier series have 3. Use --resample"),
        ("x,1,234.5,2.5,3.5", ", column 5: this row has 5 fields"),
        ('"x,1.5,2.5,3.5', ": a quote opens and is never closed"),
    ],
)
def test_faulty_row_is_located(saved, refusal, small_blocks, good_rows, row, words):
    good = "a,1.5,2.5,3.5\r\n" * good_rows
    path = saved(f"name,v1,v2,v3\r\n{good}{row}\r\n{good}")
    assert f"{path}, line {good_rows + 2}{words}" in refusal(path)


@pytest.mark.parametrize("first", ["oops,2.5,3.5", "NaN,NaN,NaN", "1.5,x,3.5", "1.5,2.5"])
def test_faulty_first_row_is_not_taken_for_a_header(saved, refusal, first):
    assert "line " in refusal(saved(first + "\n" + "1.5,2.5,3.5\n" * 5))


def test_what_shows_only_late_in_a_file_is_still_detected(saved, series, refusal, small_blocks):
    start = "a;1;2\n" * 1000
    found = series(saved((start + "é;1,5;2\n").encode("cp1252")))
    assert (found.labels[-1], found.values[-1, 0]) == ("é", 1.5)
    assert "line 1001: '1.500'" in refusal(saved(start + "b;1.500;2\n"))
    assert "line 1002" in refusal(saved(f"é;1;2\n{start}".encode() + b"\xe9;1;2\n"))


@pytest.mark.parametrize("times", [["2024-03-04T05:06:07.123456789Z"], [str(2**62 + 1)]])
def test_exported_table_comes_back_to_the_letter(saved, series, small_blocks, times):
    labels = ["", " a ", "2.0", "=1+1", "'=x", "'a", 'q"\r\n,', "NaN", "u\u0308", "total"] * 3
    values = np.random.default_rng(0).standard_normal((30, 3))
    ids = list(range(2**60, 2**60 + 30))
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(["id", "time", "label", "v0", "v1", "v2"])
    for id_, label, row in zip(ids, labels, values.tolist(), strict=True):
        writer.writerow([id_, *times, "'" * ("=" in label) + label, *row])
    found = series(saved(out.getvalue()))
    assert (found.ids.tolist(), found.labels) == (ids, [label or None for label in labels])
    assert_array_equal(found.values, values)
    assert set(found.times.astype(str)) == {times[0].rstrip("Z")}


@pytest.mark.parametrize(
    "content", [CLEAN.encode("utf-16"), gzip.compress(CLEAN.encode())], ids=["utf-16", "gzip"]
)
def test_standard_input_is_read_like_a_file(monkeypatch, series, content):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert series("-").values.tolist() == ROWS


def test_one_line_says_what_was_detected(saved):
    path, lines = saved(("Flow\n" + EUROPEAN).encode("cp1252")), []
    list(read(path, report=lines.append))
    assert lines == [
        f"{path}: text table, cp1252, skipped 1 line above the data, semicolons, a header, "
        "one series per row, labels in 'name', decimal commas"
    ]


def test_endless_line_is_refused_at_the_limit(saved, refusal, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE", 1000)
    monkeypatch.setattr(text, "BLOCK_BYTES", 256)
    done = []
    path = saved("1,2\n" + "1," * 100_000)
    assert "line 2: the line is over 1,000" in refusal(path, progress=lambda n, _: done.append(n))
    assert max(done) < 10_000


@pytest.mark.parametrize("good_rows", [1, 300])
def test_huge_field_is_refused(saved, refusal, good_rows):
    message = refusal(saved("a,1,2\n" * good_rows + "x" * 200_000 + ",1,2\n"))
    assert f"line {good_rows + 1}" in message
    assert "131,072" in message


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("\n\n", "no series"),
        ("name,v1,v2\n", "no series"),
        (bytes(range(256)) * 4, "not text"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Excel"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-3], "cut short"),
    ],
)
def test_file_with_no_table_says_so(saved, refusal, content, words):
    assert words in refusal(saved(content))


def test_missing_file_folder_and_bad_options_are_input_errors(tmp_path, saved, refusal):
    assert "No such file" in refusal(tmp_path / "none.csv")
    assert "directory" in refusal(tmp_path)
    bad = {"missing": "drop", "encoding": "hex", "delimiter": "ab", "length": 0, "resample": 1.5}
    for option, value in bad.items():
        assert f"--{option}" in refusal(saved(CLEAN), **{option: value})
    for option in ("header", "recordings", "delimiter", "encoding"):
        assert f"{option} must be" in refusal(saved(CLEAN), **{option: 0})
    for path in (None, "", "a\0b"):
        assert "the path" in refusal(path)


def test_path_may_start_at_home(tmp_path, saved, series, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert series(f"~/{saved(CLEAN).name}").values.tolist() == ROWS
