import numpy as np
import pytest
from numpy.testing import assert_array_equal

from coconut_lsm.readers import read
from coconut_lsm.readers.tables import sample_sort


@pytest.fixture(autouse=True)
def small_runs(monkeypatch, small_blocks):
    monkeypatch.setattr(sample_sort, "RUN_POINTS", 32)
    monkeypatch.setattr(sample_sort, "FENCE_POINTS", 4)
    monkeypatch.setattr(sample_sort, "CACHED_NAMES", 3)


@pytest.mark.parametrize("order", ["by series", "by time", "shuffled"])
@pytest.mark.parametrize("shape", [(40, 9), (3, 150)])
def test_rows_in_any_order_make_the_same_series(saved, series, signals, order, shape):
    rng = np.random.default_rng(1)
    values = rng.standard_normal(shape)
    points = list(np.ndindex(shape))
    if order == "by time":
        points.sort(key=lambda point: point[1])
    elif order == "shuffled":
        rng.shuffle(points)
    lines = (f"s{row},{step / 4 - 1:g},{values[row, step]}\n" for row, step in points)
    path = saved("series,time,value\n" + "".join(lines))
    arrival = list(dict.fromkeys(row for row, _ in points))
    found = series(path)
    assert found.labels == [f"s{row}" for row in arrival]
    assert_array_equal(found.values, values[arrival])
    recordings = signals(path, recordings=True)
    assert_array_equal([recordings[f"s{row}"] for row in range(shape[0])], values)


def test_series_takes_its_id_label_and_first_date(saved, series):
    rows = [f"{id_},{label},2024-01-0{day},{day}" for id_, label in ("7x", "3y") for day in (3, 2)]
    found = series(saved("\n".join(["id,label,date,value", *rows])))
    assert (found.ids.tolist(), found.labels) == ([7, 3], ["x", "y"])
    assert found.values.tolist() == [[2, 3], [2, 3]]
    assert_array_equal(found.times, np.array(["2024-01-02"] * 2, "datetime64[ns]"))


@pytest.mark.parametrize("header", ["", "Patient,Minute,Puls\n"])
@pytest.mark.parametrize("keys", ["ab", "12"])
def test_long_form_needs_no_known_names(saved, series, header, keys):
    found = series(saved(header + "".join(f"{key},{t},{t}.5\n" for key in keys for t in range(3))))
    assert (found.labels, found.values.tolist()) == (list(keys), [[0.5, 1.5, 2.5]] * 2)


def test_faults_name_the_line_and_the_series(saved, refusal):
    start = "series,time,value\na,1,1\na,2,2\nb,1,3\n"
    assert "line 4, column 3 (series 'b'): this series has 1 values" in refusal(saved(start))
    assert "line 5, column 3 (series 'b'): a value is missing" in refusal(saved(start + "b,2,\n"))
    assert "'b' already has a value for this time, at line 4" in refusal(saved(start + "b,1,4\n"))


def test_several_value_columns_need_a_channel(saved, series, signals, refusal):
    path = saved("sensor,time,x,y\na,1,1,5\na,2,2,6\n")
    assert "--channel" in refusal(path)
    assert series(path, channel="Y").values.tolist() == [[5, 6]]
    path = saved("time,ch1,ch2\n0.0,1,5\n0.5,2,6\n")
    assert "--channel" in refusal(path)
    assert signals(path, channel=0)["data"].tolist() == [1, 2]


def test_recording_is_put_in_order_of_time_with_its_gaps(saved, signals):
    lines = []
    path = saved("Date,Time,Flow\n2024-01-02,00:00,3\n2024-01-01,13:00,\n2024-01-01,9:00,1\n")
    assert_array_equal(signals(path, report=lines.append)["data"], [1, np.nan, 3])
    assert "sorted by time, uneven steps" in lines[0]
    assert_array_equal(signals(path, time_column="none")["data"], [3, np.nan, 1])


def test_recording_may_repeat_a_time_only_if_it_is_in_order(saved, signals, refusal):
    assert signals(saved("time,value\n1,5\n1,4\n2,3\n"))["data"].tolist() == [5, 4, 3]
    assert "--time-column none" in refusal(saved("time,value\n1,5\n2,4\n1,3\n"))


def test_two_bare_columns_with_rising_times_are_a_recording(saved):
    (batch,) = read(saved("".join(f"{step / 10},{step % 3}\n" for step in range(9))))
    assert (batch.recording, batch.values.tolist()) == ("data", [0, 1, 2] * 3)


@pytest.mark.parametrize(("name", "marks"), [("label", "0010"), ("note", "aaba")])
def test_remarks_beside_a_recording_do_not_split_it(saved, signals, name, marks):
    rows = "".join(f"2024-01-0{day},{day},{mark}\n" for day, mark in enumerate(marks, 1))
    assert signals(saved(f"timestamp,value,{name}\n{rows}"))["data"].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("header", ["time;value\n", ""])
@pytest.mark.parametrize("value", ["{}", "{},5"])
@pytest.mark.parametrize(("start", "spelling"), [(0, "{:.7g}"), (995, "{:.3f}")])
def test_times_with_decimal_commas_keep_their_order(saved, signals, header, value, start, spelling):
    times = [spelling.format(start + step / 8).replace(".", ",") for step in range(80)]
    rows = "".join(f"{time};{value.format(step)}\n" for step, time in enumerate(times))
    if start and not header:
        found = signals(saved(rows), form="recording")
    else:
        found = signals(saved(header + rows))
    assert found["data"].astype(int).tolist() == list(range(80))


def test_times_may_have_thousands_or_another_mark_than_the_values(saved, signals):
    for times in (["998", "999", "1.000", "1.001"], ["0.875", "1", "1.125", "1.25"]):
        rows = "".join(f"{time};{step},5\n" for step, time in enumerate(times))
        assert signals(saved("time;value\n" + rows))["data"].tolist() == [0.5, 1.5, 2.5, 3.5]


def test_date_in_parts_is_not_sorted_by_one_of_them(saved, series, refusal):
    path = saved("series,year,month,value\na,2024,1,3\na,2023,11,1\na,2023,12,2\n")
    assert series(path).values.tolist() == [[1, 2, 3]]
    path = saved("series,month,day,value\na,11,30,1\na,12,1,2\na,1,5,3\n")
    assert "spread over 'month' and 'day'" in refusal(path)
    assert series(path, time_column="none").values.tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("name", ["Total", "max"])
@pytest.mark.parametrize("row", ["{name},{step},{step}", "{step},{name},{step}"])
def test_a_last_series_may_be_called_like_a_summary(saved, series, name, row):
    rows = [row.format(name=key, step=step) for key in ("a", name) for step in range(3)]
    header = row.replace("{step}", "time", 1).format(name="series", step="value")
    assert series(saved("\n".join([header, *rows]))).values.tolist() == [[0, 1, 2]] * 2


def test_series_has_the_label_of_its_first_row(saved, series):
    path = saved("series,label,time,value\na,up,1,1\na,down,2,2\na,down,3,3\n")
    assert series(path).labels == ["up"]


@pytest.mark.parametrize(("last", "uneven"), [(3, False), (9, True)])
def test_absent_rows_of_a_named_recording_are_reported(saved, last, uneven):
    rows = "".join(f"{name},{time},1\n" for name in "ab" for time in (1, 2, last))
    lines = []
    list(read(saved("sensor,time,value\n" + rows), recordings=True, report=lines.append))
    assert ("uneven steps" in "".join(lines)) == uneven


def test_late_faults_among_repeated_cells_are_located(saved, signals, refusal):
    start = "series,time,value\n" + "".join(f"a,{time},1\n" for time in range(40))
    assert "line 43, column 1: the name" in refusal(saved(start + "a,40,1\n,41,1\n"))
    assert "line 43, column 2: 'x' is not a time" in refusal(saved(start + "b,39,1\nb,x,1\n"))
    found = signals(saved(start + "a,40,\n#a,,\n,,\na,41,2\n"), recordings=True)
    assert_array_equal(found["a"][39:], [1, np.nan, 2])
