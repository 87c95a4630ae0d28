"""Files that the first release read rightly, and their neighbours that it misread."""

import io
import json
import sys

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal

import coconut_lsm
from coconut_lsm import InputError
from tests.readers.tables.test_evidence import NOISE, RUN, SMOOTH, STEPS, WORDS, A, B, table

C = SMOOTH[2]
WINDOWS = sliding_window_view(A, 6).T
LEVELS = (NOISE + 10 * STEPS).round(3)
NAMES = [f"site {step}" for step in STEPS]
DATES = (np.datetime64("2024-01-13T00:00") + STEPS).astype(str)


@pytest.mark.parametrize(
    ("names", "keys", "values"),
    [
        (None, [], WINDOWS),
        (RUN[:6], [], WINDOWS),
        (None, [], LEVELS),
        (None, [DATES], LEVELS),
        (["name", *WORDS[:6]], [NAMES], SMOOTH[:6]),
        (WORDS[:8], [], NOISE[:8, :10]),
    ],
)
def test_rows_that_may_be_series_are_read_with_a_warning(
    saved, series, recwarn, names, keys, values
):
    path = saved(table(names, *keys, *values))
    assert_array_equal(series(path, form="wide").values, values.T)
    assert_array_equal(series(path, length=len(values)).values, values.T)
    assert not recwarn
    with pytest.warns(UserWarning, match='channels="all".*form="wide"'):
        assert_array_equal(series(path).values, values.T)


@pytest.mark.parametrize(
    ("names", "columns", "options"),
    [
        (None, SMOOTH[:6], {}),
        (None, WINDOWS[:3], {}),
        (None, WINDOWS, {"recordings": True}),
        (["date", *RUN[:6]], [DATES[:395], *WINDOWS], {}),
        (["open", "high", "low", "close"], WINDOWS[:4], {}),
        (["date", *WORDS[:8]], [DATES[:10], *NOISE[:8, :10]], {}),
        (WORDS[:12], NOISE[:12, :40], {}),
    ],
)
def test_signals_side_by_side_are_still_asked_about(saved, refusal, names, columns, options):
    assert "--channels all" in refusal(saved(table(names, *columns)), **options)


@pytest.mark.parametrize(
    ("names", "other"),
    [
        (["time", "ch1", "temp", "ch2"], C),
        (["time", "x", "wave", "y"], np.where(STEPS % 5, "MM", C)),
        (["time", "x", "rh", "y"], [f"{value}%" for value in C]),
        (["time", "x", "target", "y"], C),
    ],
)
def test_channel_numbers_pass_over_what_they_always_did(saved, signals, recwarn, names, other):
    path = saved(table(names, STEPS, A, other, B))
    assert_array_equal(signals(path, channel=0)["data"], A)
    assert_array_equal(signals(path, channel=names[3])["data"], B)
    assert not recwarn
    with pytest.warns(UserWarning, match=f"channel 1 is '{names[3]}'"):
        assert_array_equal(signals(path, channel=1)["data"], B)
    with pytest.warns(UserWarning, match=f"channel 2 is '{names[2]}'"):
        assert_array_equal(signals(path, channel=2, missing_value="MM")["data"][::5], C[::5])


def test_the_first_column_of_a_table_is_channel_0(saved, signals):
    path = saved(table(["I", "V1", "V2", "V3"], *SMOOTH[:4]))
    assert_array_equal(signals(path, channel=0, recordings=True)["data"], A)


def test_a_label_between_the_values_cuts_up_none_of_them(saved, signals):
    path = saved(table(["time", "x", "label", "y"], STEPS[:30], A[:30], STEPS[:30] // 20, B[:30]))
    assert_array_equal(signals(path, channel="y")["data"], B[:30])


@pytest.mark.parametrize(("name", "spread"), [("t", 0.1), ("epoch", 5)])
def test_times_logged_a_little_late_still_order_the_rows(saved, signals, name, spread):
    times, order = (1 + spread * abs(NOISE[3])).cumsum().round(4), [1, 0, *STEPS[2:]]
    path = saved(table([name, "x", "y"], times[order], A[order], B[order]))
    assert_array_equal(signals(path, channel=0)["data"], A)


def test_unix_times_order_the_rows_however_they_come(saved, signals):
    times, order = 1_700_000_000 + STEPS**2 + STEPS % 3 / 7, np.argsort(NOISE[0])
    path = saved(table(["epoch", "x", "y"], times[order], A[order], B[order]))
    assert_array_equal(signals(path, channel=0)["data"], A)


@pytest.mark.parametrize(
    "months",
    [
        "Jan Feb Mär Apr Mai Jun Jul Aug Sep Okt Nov Dez",
        "Ene Feb Mar Abr May Jun Jul Ago Sep Oct Nov Dic",
        "Mar Apr May Jun",
    ],
)
def test_months_are_all_read_and_nothing_beside_them(saved, series, months):
    values = NOISE[: len(months.split())]
    path = saved(table(["name", "Lat", *months.split(), "Total"], NAMES, A, *values, B))
    assert_array_equal(series(path).values, values.T)


def test_a_start_and_a_target_stay_with_their_series(saved, series):
    starts = np.argsort(A) ** 2
    found = series(saved(table(["start", *RUN, "target"], starts, *NOISE, B)))
    assert_array_equal(found.values, NOISE.T)
    assert_array_equal(found.times, starts)
    assert_array_equal(list(map(float, found.labels)), B)


def test_a_list_for_each_name_comes_before_one_value_for_it(saved, series):
    rows = [{"name": NAMES[n], "value": A[n], "wave": NOISE[n].tolist()} for n in range(5)]
    assert_array_equal(series(saved(json.dumps(rows), "rows.json")).values, NOISE[:5])


@pytest.fixture
def index():
    with coconut_lsm.open_recordings(None, 8) as index:
        yield index


@pytest.mark.parametrize("option", ["channel", "array"])
def test_a_pick_goes_on_from_itself_and_never_from_another(tmp_path, index, option):
    path = tmp_path / ("feed.csv" if option == "channel" else "feed.npz")

    def load(pick, part):
        if option == "channel":
            path.write_text(table(["time", "x", "y"], STEPS[part], A[part], B[part]))
        else:
            np.savez(path, x=A[part], y=B[part], site="weir")
        index.load(path, **{option: pick})

    load("x", slice(100))
    with pytest.raises(InputError, match='name="feed:y"'):
        load("y", slice(100))
    with pytest.warns(UserWarning, match="goes on the end of 'feed'"):
        load("x", slice(100, 400))
    with pytest.raises(InputError, match='name="feed:y"'):
        load("y", slice(100, 400))
    assert_allclose(index.get("feed"), A, atol=1e-5)


def test_a_pick_from_a_pipe_goes_on_with_a_warning(index, monkeypatch):
    def load(part):
        text = table(["time", "x", "y"], STEPS[part], A[part], B[part])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        index.load("-", channel="x")

    load(slice(100))
    with pytest.warns(UserWarning, match="goes on the end of 'stdin'"):
        load(slice(100, 400))
    assert_allclose(index.get("stdin"), A, atol=1e-5)


def gauge(sites, dates, flow):
    return table(["agency_cd", "site_no", "time", "flow"], ["USGS"] * len(flow), sites, dates, flow)


def test_one_gauge_keeps_the_name_of_its_agency(saved, index):
    parts = slice(200, 400), slice(200)
    paths = [saved(gauge(["0164"] * 200, DATES[p], A[p]), f"{p.stop}.csv") for p in parts]
    with pytest.warns(UserWarning, match='label_column="site_no"'):
        index.load(paths, channel="flow")
    assert_allclose(index.get("USGS"), A, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*site_no")
@pytest.mark.parametrize("files", [1, 2])
def test_two_gauges_are_not_joined(saved, index, files):
    texts = gauge(["0164"] * 400, DATES, A), gauge(["0165"] * 400, DATES, B)
    texts = texts if files == 2 else [texts[0] + texts[1].partition("\n")[2]]
    paths = [saved(text, f"{number}.csv") for number, text in enumerate(texts)]
    with pytest.raises(InputError, match="label_column"):
        index.load(paths, channel="flow")
    index.load(paths, channel="flow", label_column="site_no")
    assert index.recordings() == {"0164": 400, "0165": 400}


@pytest.mark.parametrize("suffix", [".sac", ".h5", ".wav", ".su"])
def test_a_table_under_the_suffix_of_a_later_format_is_still_read(tmp_path, series, suffix):
    np.savetxt(path := tmp_path / f"rows{suffix}", NOISE, delimiter=",")
    with pytest.warns(UserWarning, match="read as text"):
        assert_allclose(series(path).values, NOISE)


def test_a_t_that_sorts_nothing_is_pointed_out(saved):
    path = saved(
        table(["t", "left", "right"], times := np.random.default_rng(0).random(len(A)), A, B)
    )
    with pytest.warns(UserWarning, match="keep their order.*time_column"):
        (kept,) = coconut_lsm.read(path, channel="left")
    (ordered,) = coconut_lsm.read(path, channel="left", time_column="t")
    assert_allclose(kept.values.ravel(), A)
    assert_allclose(ordered.values.ravel(), A[np.argsort(times)])
