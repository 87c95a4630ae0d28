"""Tables whose first rows mislead, and readings that scripts written for 0.1 rely on."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import coconut_lsm
from coconut_lsm import InputError, read
from coconut_lsm.messages import for_command_line

NOISE = np.random.default_rng(0).standard_normal((24, 400)).round(3)
SMOOTH = NOISE.cumsum(axis=1).round(3)
A, B = SMOOTH[:2]
STEPS = np.arange(400)
CLASSES = np.maximum(STEPS // 50 - 5, 0)
WORDS = [f"k{letter}" for letter in "abcdefghijklmnopqrstuvwx"]
RUN = [f"v{number}" for number in range(24)]


def table(names, *columns):
    rows = [*([names] if names else []), *zip(*columns, strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def values_and_report(path, **options):
    lines = []
    batches = list(read(path, report=lines.append, **options))
    values = np.concatenate([batch.values.ravel() for batch in batches])
    return values, " ".join(map(for_command_line, lines))


@pytest.mark.parametrize(
    ("names", "keys", "values", "options"),
    [
        (WORDS[:4], [], SMOOTH[:4], {"length": 4}),
        (["time", *WORDS], [STEPS], SMOOTH, {"length": 24}),
        (RUN, [], SMOOTH, {}),
        (["id", *RUN[:4]], [STEPS], SMOOTH[:4], {}),
        (["label", *WORDS], [CLASSES], NOISE, {}),
    ],
)
def test_rows_stay_series(saved, series, names, keys, values, options):
    assert_array_equal(series(saved(table(names, *keys, *values)), **options).values, values.T)


@pytest.mark.parametrize("names", [None, ["X", "p", "q"], ["BJD", "flux", "error"]])
def test_times_known_by_their_cells_keep_a_place_among_the_channels(saved, refusal, names):
    path = saved(table(names, STEPS / 8, A, B))
    assert_array_equal(values_and_report(path, channel=1)[0], A)
    assert_array_equal(values_and_report(path, channel=2)[0], B)
    values, report = values_and_report(path, channel=0)
    assert_array_equal(values, A)
    assert "so this is --channel 1" in report
    assert "holds times" in refusal(path, channels="0,1")
    assert next(read(path, channels="all")).values.shape == (2, 400)


def test_times_known_by_name_have_no_place_among_the_channels(saved):
    path = saved(table(["time", "p", "q"], STEPS / 8, A, B))
    assert_array_equal(values_and_report(path, channel=1)[0], B)


def test_a_repeated_name_is_offered_by_number(saved, refusal):
    path = saved(table(["time", "U", "U", "I"], STEPS, *SMOOTH[:3]))
    assert "--channel 0, --channel 1, --channel I;" in refusal(path)


def test_a_class_behind_padding_is_asked_about(saved, series, refusal):
    padded = [*NOISE[:12], 0 * STEPS, 0 * STEPS]
    path = saved(table(None, *padded, CLASSES))
    assert "--label-column 15. If not, use --columns 1:15" in refusal(path)
    assert series(path, label_column=15).labels == list(map(str, CLASSES))
    assert series(path, columns="1:15").values.shape == (400, 15)
    path = saved(table(None, *padded, np.where(CLASSES, NOISE[13], 0)))
    assert series(path).values.shape == (400, 15)


def test_sorted_classes_under_a_numbered_header_are_asked_about(saved, series, refusal):
    path = saved(table(range(13), CLASSES, *NOISE[:12]))
    assert "--first-column label" in refusal(path)
    assert_array_equal(series(path, first_column="label").values, NOISE[:12].T)
    assert series(path, first_column="value").values.shape == (400, 13)


def test_a_state_that_changes_late_does_not_cut_up_a_signal(saved, signals, refusal):
    path = saved(table(["state", "flow"], np.where(CLASSES == 1, "off", "on"), A))
    assert "--form recording" in refusal(path, recordings=True)
    assert_array_equal(signals(path, form="recording")["data"], A)


def test_one_site_after_the_values_leaves_one_recording(saved, signals, refusal):
    names = ["time", "value", "site"]
    assert_array_equal(signals(saved(table(names, STEPS, A, ["weir"] * 400)))["data"], A)
    sites = np.where(STEPS < 300, "weir", "mill")
    path = saved(table(names, STEPS % 300 + (STEPS >= 300) / 2, A, sites))
    assert "--label-column site" in refusal(path)


def test_bands_of_a_light_curve_are_kept_apart(saved, signals):
    times, bands = abs(NOISE[0]).cumsum() + STEPS / 1000, np.where(NOISE[1] > 0, "g", "r")
    found = signals(saved(table(["mjd", "mag", "band"], times, A, bands)), recordings=True)
    assert_array_equal(found["g"], A[bands == "g"])


@pytest.mark.parametrize("name", ["Unix", "YYYYMMDD", "MESS_DATUM"])
def test_numbered_dates_put_the_oldest_row_first(saved, signals, name):
    path = saved(table([name, "Close"], 20240128 - STEPS[:20], A[:20]))
    assert_array_equal(signals(path)["data"], A[19::-1])


def test_bare_numbers_above_a_column_are_pointed_out(saved):
    path = saved("1495437325.000000\n4.000000\n" + table(None, A))
    report = values_and_report(path)[1]
    assert "1495437325 and 4 may be metadata and not samples (if so, use --skip 2)" in report
    values, report = values_and_report(path, skip=2)
    assert_array_equal(values, A)
    assert "not samples" not in report + values_and_report(saved(table(None, A.round())))[1]


def test_a_zone_in_the_header_is_pointed_out(saved):
    path = saved('"Date Time, GMT-05:00",T\n2024-01-01 10:00,1.5\n2024-01-01 11:00,2.5\n')
    assert "read as UTC" in values_and_report(path)[1]


def test_text_where_values_should_be_is_shown(saved, refusal):
    path = saved("time,lag\n2024-01-01,949 ms\n2024-01-02,1.50 s\n2024-01-03,12 ms\n")
    assert "'lag' is text, such as '949 ms', '1.50 s'" in refusal(path)


def test_an_index_of_series_sends_a_long_signal_to_open_recordings(saved):
    with coconut_lsm.open(None, length=8) as index, pytest.raises(InputError) as caught:
        index.load(saved(table(None, A)))
    assert "open_recordings" in str(caught.value)


@pytest.mark.parametrize("options", [{}, {"time_column": "Date,Time"}])
def test_dates_at_midnight_take_the_time_of_day_beside_them(saved, options):
    rows = "2024-03-04T00:00:00,09:00:00,2.5\n2024-03-04T00:00:00,08:00:00,1.5\n"
    (batch,) = read(saved("Date,Time,flow\n" + rows), **options)
    assert batch.values.tolist() == [1.5, 2.5]
    assert batch.times[0] == np.datetime64("2024-03-04T08:00")


def test_a_column_that_varies_is_offered_before_a_constant_one(saved, refusal):
    names = ["agency_cd", "site_no", "time", "flow"]
    path = saved(table(names, ["USGS"] * 400, ["01646500"] * 400, STEPS, A))
    assert "pick one: --channel flow" in refusal(path)
