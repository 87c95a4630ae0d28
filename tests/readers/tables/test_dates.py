import numpy as np
import pytest


def table(times):
    return "name,time,v0,v1\n" + "".join(f's{n},"{time}",1,2\n' for n, time in enumerate(times))


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-01-31T13:05:00Z",
        "2024-01-31 13:05",
        "2024-01-31 13:05:00+00:00",
        "2024-01-31T18:35:00+05:30",
        "2024-01-31 08:05:00.000 -0500",
        "2024/1/31 13:05:00 UTC",
        "31/01/2024 13:05",
        "1/31/24 1:05 PM",
        "31.01.2024 13:05:00,0",
        "31-Jan-24 13:05",
        "Wed, 31 Jan 2024 13:05:00 GMT",
        "January 31, 2024, 1:05 pm",
    ],
)
def test_spellings_of_a_moment_agree(saved, series, spelling):
    assert series(saved(table([spelling]))).times[0] == np.datetime64("2024-01-31T13:05")


def test_day_and_month_are_never_guessed(saved, series, refusal):
    path = saved(table(["03/04/2024"]))
    assert "line 2, column 2: '03/04/2024'" in refusal(path)
    assert "--date-order" in refusal(path)
    assert series(path, date_order="dmy").times[0] == np.datetime64("2024-04-03")
    assert series(path, date_order="mdy").times[0] == np.datetime64("2024-03-04")


def test_a_date_far_down_the_file_settles_the_order(saved, series, small_blocks):
    found = series(saved(table(["03/04/2024"] * 50 + ["13/04/2024"])))
    assert found.times[0] == np.datetime64("2024-04-03")


@pytest.mark.parametrize("bad", ["2024-02-30", "3000-01-01", "1500-01-01", "", "soon", "1/14/2024"])
def test_impossible_time_is_located(saved, refusal, bad):
    assert "line 4, column 2" in refusal(saved(table(["13/01/2024", "2024-01-01", bad])))
