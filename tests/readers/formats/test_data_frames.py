import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import coconut_lsm
from coconut_lsm.readers.formats import data_frames

ROWS = np.arange(24, dtype=np.float32).reshape(6, 4) ** 2 / 4
VALUES = {f"v{n}": ROWS[:, n] for n in range(4)}
DAYS = np.datetime64("2024-03-01", "us") + np.arange(6) * np.timedelta64(1, "D")


@pytest.fixture(params=["pandas", "polars"])
def frame(request, monkeypatch):
    monkeypatch.setattr(data_frames, "BATCH_BYTES", 100)
    return pytest.importorskip(request.param).DataFrame


def loaded(source, channels=1, **options):
    with coconut_lsm.open(None, length=4, channels=channels) as index:
        index.load(source, **options)
        (batch,) = index.scan()
    return batch


def test_a_series_a_row_keeps_its_id_time_and_label(frame):
    keys = {"id": np.arange(6) * 3, "date": DAYS, "name": [*"abcde", None], "tags": [[1]] * 6}
    lines = []
    found = loaded(frame(keys | VALUES), report=lines.append)
    assert_array_equal(found.values, ROWS)
    assert_array_equal(found.times, DAYS)
    assert (found.ids.tolist(), found.labels) == ([0, 3, 6, 9, 12, 15], [*"abcde", None])
    assert "ignored 'tags'" in lines[0]


def test_a_value_a_row_is_regrouped_with_its_channels(frame):
    x = ROWS.T[::-1].ravel()
    long = frame({"unique_id": list("abcdef") * 4, "ds": DAYS[3::-1].repeat(6), "x": x, "y": -x})
    assert_array_equal(loaded(long, channel="x").values, ROWS)
    assert_array_equal(loaded(long, 2).values, np.stack([ROWS, -ROWS], axis=1))
    with pytest.raises(coconut_lsm.InputError, match='channel="x", channel="y"'):
        loaded(long)


def test_numbers_of_the_right_width_are_all_values_whatever_their_names(frame):
    numbers = frame(dict(zip(["id", "time", "label", "value"], ROWS.T, strict=True)))
    assert_array_equal(loaded(numbers).values, ROWS)
    assert_array_equal(loaded(frame({"x": ROWS[1]})).values, ROWS[1:2])


@pytest.mark.parametrize("keys", [{}, {"name": list("abcdef")}])
def test_an_error_names_the_row_and_the_column(frame, keys):
    holed = frame(keys | VALUES | {"v2": [1.0, 2.0, 3.0, 4.0, None, 6.0]})
    with pytest.raises(coconut_lsm.InputError, match=r"row 4, column 'v2'.*missing=\"skip\""):
        loaded(holed)
    assert len(loaded(holed, missing="skip").values) == 5
    with pytest.raises(coconut_lsm.InputError, match="row 3, column 'v1': 'x' is not a number"):
        loaded(frame(keys | VALUES | {"v1": list("123x56")}))


def test_the_index_of_pandas_counts_as_columns():
    days = pd.DatetimeIndex(DAYS, tz="Asia/Tokyo")
    found = loaded(pd.DataFrame({"class": list("ababab")} | VALUES, days).convert_dtypes())
    assert_array_equal(found.values, ROWS)
    assert_array_equal(found.times, DAYS - np.timedelta64(9, "h"))


def test_a_tree_is_built_from_a_frame(frame, tmp_path):
    source = frame({"name": list("abcdef")} | VALUES)
    with coconut_lsm.CoconutTree.build(source, tmp_path / "tree") as tree:
        assert tree.search(ROWS[2]).ids[0] == 2
