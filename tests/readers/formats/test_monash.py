import numpy as np
from numpy.testing import assert_array_equal

from coconut_lsm.readers import read


def tsf(*lines, frequency="half_hourly", equal="true"):
    header = (
        "# Prices: in €\n@relation demo\n@attribute series_name string\n@attribute state string\n"
        f"@attribute start_timestamp date\n@frequency {frequency}\n@equallength {equal}\n@data\n"
    )
    return (header + "\n".join(lines)).encode("cp1252")


def test_series_have_their_names_and_starts(saved, series):
    path = saved(tsf("T1:NSW:2024-05-14 00-30-01:1,2,3", "T2:VIC:2024-05-15 00-00-00:4,5,6"), "x")
    found = series(path)
    assert (found.values.tolist(), found.labels) == ([[1, 2, 3], [4, 5, 6]], ["T1", "T2"])
    assert_array_equal(found.times, np.array(["2024-05-14T00:30:01", "2024-05-15"], "M8[ns]"))
    assert series(path, label_column="state").labels == ["NSW", "VIC"]


def test_recordings_have_gaps_and_a_rate_and_never_share_a_name(saved, refusal):
    lines = "T1:a:2024-05-14 00-00-00:1,?,3", "T1:b:2024-05-14 00-00-00:4,5"
    path = saved(tsf(*lines, equal="false"), "x.tsf")
    assert "--recordings" in refusal(path)
    first, second = read(path, recordings=True)
    assert_array_equal(first.values, [1, np.nan, 3])
    assert (first.start, first.rate) == (np.datetime64("2024-05-14"), 1 / 1800)
    assert (first.recording, second.recording) == ("T1", "T1:1")


def test_months_go_by_the_calendar(saved):
    path = saved(tsf("T1:a:2023-11-30 06-00-00:1,2,3", frequency="quarterly"), "x.tsf")
    (batch,) = read(path, recordings=True)
    expected = ["2023-11-30T06", "2024-02-29T06", "2024-05-30T06"]
    assert_array_equal(batch.times, np.array(expected, "M8[ns]"))


def test_a_date_out_of_range_can_be_set_aside_and_a_short_line_is_refused(saved, series, refusal):
    path = saved(tsf("T1:a:0001-01-01 00-00-00:1,2,3"), "x.tsf")
    assert "line 9" in refusal(path) and "--time-column none" in refusal(path)
    assert series(path, time_column="none").values.tolist() == [[1, 2, 3]]
    assert "cut short" in refusal(saved(tsf("T1:a"), "x.tsf"))
