import datetime
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

ROWS = np.arange(12, dtype=np.float32).reshape(4, 3) / 3
TIMES = np.datetime64("2024-03-04T05:06:07.123456789") + np.arange(4)
LABELS = ["", " a ", "'=1", "2.0"]


@pytest.fixture
def parquet(tmp_path):
    def write(**columns):
        pq.write_table(pa.table(columns), tmp_path / "x.parquet", row_group_size=3)
        return tmp_path / "x.parquet"

    return write


@pytest.mark.parametrize(
    ("column", "times"),
    [
        (pa.array(TIMES, pa.timestamp("ns", "Asia/Tokyo")), TIMES),
        ([f"{time}Z" for time in TIMES], TIMES),
        (TIMES.view("i8"), TIMES.view("i8")),
    ],
)
def test_exported_table_comes_back_as_it_was(parquet, series, column, times):
    values = {f"v{n}": ROWS[:, n] for n in range(3)}
    found = series(parquet(id=[9, 2**60 + 1, 0, 3], time=column, label=LABELS, **values))
    assert_array_equal(found.values, ROWS, strict=True)
    assert_array_equal(found.times, times, strict=True)
    assert (found.ids.tolist(), found.labels) == ([9, 2**60 + 1, 0, 3], [None, *LABELS[1:]])


def test_column_of_lists_is_a_series_a_row(parquet, series, refusal):
    found = series(parquet(item_id=list("abcd"), start=TIMES, target=list(ROWS), size=[1] * 4))
    assert_array_equal(found.values, ROWS, strict=True)
    assert_array_equal(found.times, TIMES)
    assert found.labels == list("abcd")
    assert "row 1, position 0: a value is missing" in refusal(parquet(x=[[1, 2], [None, 2]]))
    assert "row 1: this series has 1 values" in refusal(parquet(x=[[1, 2], [1]]))


@pytest.mark.parametrize("column", [2, "2", "WARD"])
def test_label_beside_lists_is_named_or_numbered_as_in_the_file(parquet, series, column):
    path = parquet(x=[[1, 2]], ward=["east"], name=["a"])
    assert series(path, label_column=column).labels == ["east"]


def test_long_table_is_regrouped_and_keeps_its_dtype(parquet, series):
    names = pa.array(list("abcd") * 3).dictionary_encode()
    found = series(parquet(unique_id=names, ds=TIMES[2::-1].repeat(4), y=ROWS.T[::-1].ravel()))
    assert_array_equal(found.values, ROWS, strict=True)
    assert found.labels == list("abcd")


def test_nulls_are_gaps_in_a_recording(parquet, signals):
    assert_array_equal(signals(parquet(at=TIMES, flow=[1, None, 3, 4]))["x"], [1, np.nan, 3, 4])


@pytest.mark.parametrize(
    "other",
    [
        pa.array([[1, 0]] * 4),
        pa.array([b"\xc8" * 16] * 4, pa.binary(16)),
        pa.array([datetime.date(9999, 12, 31)] * 4),
    ],
    ids=["list", "binary", "far date"],
)
def test_an_unrelated_column_is_left_out(parquet, signals, other):
    assert signals(parquet(other=other, at=TIMES, value=[1, 2, 4, 3]))["x"].tolist() == [1, 2, 4, 3]
    path = parquet(step=[1, 0, 2, 3], other=other, value=[2, 1, 4, 3])
    assert signals(path)["x"].tolist() == [1, 2, 4, 3]


def test_a_list_beside_dated_measurements_is_a_choice(parquet, series, signals, refusal):
    path = parquet(at=TIMES, flow=ROWS[:, 1], tags=[[1, 0]] * 4)
    assert "use --array tags. If each row is a sample, use --channel flow." in refusal(path)
    assert series(path, array="tags").values.tolist() == [[1, 0]] * 4
    assert_array_equal(signals(path, channel="flow")["x"], ROWS[:, 1])


def test_tensors_are_series_with_their_channels(parquet, series):
    for values in (ROWS, np.stack([ROWS, -ROWS], axis=1)):
        path = parquet(x=pa.FixedShapeTensorArray.from_numpy_ndarray(values))
        assert_array_equal(series(path, channels="all").values, values)


def test_damaged_file_is_an_input_error(parquet, saved, refusal):
    assert "y.parquet" in refusal(saved(parquet(v=[1.5]).read_bytes()[:-9], "y.parquet"))


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("x.parquet", "pyarrow.parquet", "parquet"),
        ("x.mseed", "obspy", "seismic"),
        ("x.hea", "wfdb", "wfdb"),
    ],
)
def test_missing_extra_names_its_install_command(saved, refusal, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install ".[{extra}]"' in refusal(saved("x", name))


def test_reading_text_loads_no_extra(saved, pytestconfig):
    code = (
        "import sys; from coconut_lsm.readers import read; list(read(sys.argv[1]));"
        "print(*{'pandas', 'pyarrow', 'obspy', 'wfdb', 'scipy'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, saved("a,1,2\n")]
    assert subprocess.check_output(command, cwd=pytestconfig.rootpath).strip() == b""
