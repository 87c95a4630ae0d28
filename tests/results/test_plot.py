import pickle
import xml.etree.ElementTree as ElementTree

import matplotlib
import matplotlib.dates
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import coconut_lsm
from coconut_lsm import InputError, plot
from coconut_lsm.recordings import pictures
from tests.oracle import walks, znorm

ROWS, QUERIES = walks(200, 32), walks(5, 32, seed=1)
START, SECOND = np.datetime64("2024-03-01T12:00:00", "ns"), np.timedelta64(1, "s")


@pytest.fixture
def picture(tmp_path):
    return tmp_path / "hits.png"


def assert_stacked(axes, expected):
    """The query and its matches have one scale, and each has a lane below the last."""
    lanes = np.array([line.get_ydata() for line in axes.lines if line.get_label()[0] != "_"])
    assert (lanes.min(axis=1)[:-1] > lanes.max(axis=1)[1:]).all()
    level = lanes + np.arange(len(lanes))[:, None]
    assert_allclose(znorm(level.reshape(1, -1)), znorm(np.reshape(expected, (1, -1))), atol=1e-9)


def dots(*axes):
    """The (x, y) of every mark, from left to right."""
    marks = [line.get_xydata() for one in axes for line in one.lines if line.get_marker() == "o"]
    return np.array(sorted(np.concatenate(marks).tolist()))


def captions(axes):
    return [text.get_text() for text in axes.texts]


@pytest.mark.parametrize("normalize", [True, False])
def test_matches_are_stacked_under_the_query_as_they_were_compared(path, picture, normalize):
    with coconut_lsm.open(path, 32, normalize=normalize) as index:
        index.add(ROWS)
        hits = index.search(QUERIES[0], k=3)
    (axes,) = hits.plot(picture).axes
    drawn = np.vstack([QUERIES[0], ROWS[hits.ids]])
    assert_stacked(axes, znorm(drawn) if normalize else drawn)
    assert [text.split()[1] for text in captions(axes)] == [str(id_) for id_ in hits.ids]
    assert ("correlation" in captions(axes)[0]) == normalize and "UTC" not in captions(axes)[0]
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("materialized", [False, True])
def test_large_answer_from_a_tree_is_cut_and_says_so(path, materialized):
    matplotlib.use("agg")
    with coconut_lsm.CoconutTree.build(ROWS, path, materialized) as tree:
        hits = tree.search(QUERIES, k=12)
    figure = hits.plot()
    assert figure is matplotlib.pyplot.gcf()
    matplotlib.pyplot.close(figure)
    assert len(figure.axes) == 4
    assert_stacked(figure.axes[3], znorm(np.vstack([QUERIES[3], ROWS[hits.ids[3, :10]]])))
    assert "10 of 12" in figure.axes[3].get_title("left")


@pytest.mark.parametrize(("channels", "rows", "matches"), [(3, 3, 7), (256, 12, 3)])
def test_each_channel_has_a_row_up_to_a_stated_limit(picture, channels, rows, matches):
    series = walks(9 * channels, 8).reshape(9, channels, 8)
    with coconut_lsm.open(None, 8, channels=channels) as index:
        index.add(series[1:], ids=range(1, 9), times=7)
        hits = index.search(series[0], k=8)
        axes = hits.plot(picture).axes
    assert [one.get_ylabel() for one in axes] == [f"channel {n}" for n in range(rows)]
    assert_stacked(axes[-1], znorm(series[[0, *hits.ids[:matches]], rows - 1]))
    assert ("first 12 of 256 channels" in axes[0].get_title("left")) == (channels > rows)
    assert "time 7," in captions(axes[0])[0]


def test_a_search_of_some_channels_draws_those_in_real_time(picture):
    signal = walks(3, 3000)
    signal[1] = np.nan
    with coconut_lsm.open_recordings(None, "any", channels=3) as quakes:
        quakes.append("UH3", signal, start=START, rate=50)
        hits = quakes.search(signal[[2, 0], 1000:1101], k=3, channels=[2, 0])
        with matplotlib.rc_context({"timezone": "Asia/Tokyo"}):
            first, second, outline, marks = hits.plot(picture).axes
    assert [one.get_ylabel() for one in (first, second)] == ["channel 2", "channel 0"]
    assert_stacked(second, znorm([signal[0, at : at + 101] for at in (1000, *hits.offsets)]))
    assert second.get_xlabel() == "seconds" and second.get_xlim() == pytest.approx((0, 2))
    assert captions(first)[0] == "'UH3' at 1,000\n2024-03-01 12:00:20 UTC, correlation 1.000"
    assert "channel 2" in outline.get_title("left")
    assert all(text.get_text().startswith("12:0") for text in marks.get_xticklabels())


def test_every_match_is_marked_where_it_falls_and_names_are_not_mathtext(picture):
    signal, name = walks(1, 20_000)[0], "$\\nope{$"
    signal[500:900] = np.nan
    with coconut_lsm.open_recordings(None, 32) as ward:
        ward.append(name, signal)
        hits = ward.search(signal[2000:2032], k=1099)
        matches, outline, marks = hits.plot(picture).axes
    assert_array_equal(dots(marks), sorted(zip(hits.offsets, hits.correlations, strict=True)))
    flags = {int(text.get_text()): text.get_position()[0] for text in outline.texts}
    assert flags == dict(enumerate(hits.offsets[:10], 1))
    assert f"1,099 matches in {name!r}" in outline.get_title("left")
    assert matches.get_xlabel() == "position"


@pytest.mark.parametrize("clocked", [0, 5, 6])
def test_matches_in_recordings_beyond_the_outlined_ones_are_marked_too(picture, clocked):
    with coconut_lsm.open_recordings(None, "any") as hosts:
        for number in range(6):
            clock = {"start": START, "rate": 1} if number < clocked else {}
            hosts.append(f"$\\nope{{{number}$", walks(1, 200)[0], **clock)
        hits = hosts.search(QUERIES[0], k=18, dtw=2)
        axes = hits.plot(picture).axes
    assert len(axes) == 1 + 2 * plot.MOST_OUTLINES + 1 and len(dots(*axes)) == 18
    assert ("UTC" in axes[-1].xaxis.get_offset_text().get_text()) == (clocked == 6)


def test_a_gap_of_a_year_and_expired_samples_are_left_out(picture):
    signal = walks(1, 2000)[0]
    with coconut_lsm.open_recordings(None, 32) as station:
        station.append("a", signal, start=START, rate=100)
        station.append("a", signal, start=START + np.timedelta64(365, "D"))
        early = station.search(signal[:32], k=2)
        station.expire(START + 5 * SECOND)
        hits = station.search(signal[1000:1032], k=20)
        _, _, before, _, after = hits.plot(picture).axes
        with pytest.raises(InputError, match="Search again"):
            early.plot(picture)
    assert_array_equal(dots(before, after)[:, 0], matplotlib.dates.date2num(np.sort(hits.times)))
    seconds = [86400 * np.ptp(one.get_xlim()) for one in (before, after)]
    assert seconds == pytest.approx([15, 20], rel=0.02)


@pytest.mark.parametrize(
    ("hours", "unit", "timed"),
    [
        (np.arange(200), "hours", True),
        (np.arange(200) ** 2, "position", True),
        (-np.arange(200), "position", False),
        (np.zeros(200, int), "position", False),
    ],
)
def test_a_time_for_each_sample_makes_an_axis_only_if_it_is_in_order(picture, hours, unit, timed):
    with coconut_lsm.open_recordings(None, "any") as hosts:
        hosts.append("a", walks(1, 200)[0], times=START + 3600 * hours * SECOND)
        matches, outline, marks = hosts.search(QUERIES[0], k=3).plot(picture).axes
    assert matches.get_xlabel() == unit and len(dots(marks)) == 3
    assert ("UTC" in outline.get_title("left")) == timed


@pytest.mark.parametrize("size", [4, 700, 10_007])
def test_outline_keeps_every_peak_and_gap_across_chunks_and_runs(monkeypatch, size):
    monkeypatch.setattr(pictures, "_VALUES_PER_READ", 333)
    signal = walks(2, size)
    signal[:, 100:150] = signal[:, 300:400] = np.nan
    with coconut_lsm.open_recordings(None, "any", channels=2) as ward:
        ward.append("a", signal[:, :300], start=START, rate=1)
        ward.flush()
        ward.append("a", signal[:, 400:], start=START + 400 * SECOND)
        (panel,) = ward.search(signal[1, :2], channels=[1])._panels()
    (stretch,) = panel.tracks[0].stretches
    bins = np.split(signal[1], (stretch.bin_positions[1:-1] - START) // SECOND)
    assert_array_equal(stretch.bin_positions[[0, -1]], START + np.array([0, size - 1]) * SECOND)
    assert_array_equal(stretch.low, [np.fmin.reduce(one, initial=np.nan) for one in bins])
    assert_array_equal(stretch.high, [np.fmax.reduce(one, initial=np.nan) for one in bins])


@pytest.mark.parametrize("signal", [[5, 5, 5], [-1e308, 1e308, 0]])
def test_flat_and_huge_signals_are_drawn(picture, signal):
    with coconut_lsm.open_recordings(None, "any") as ward:
        ward.append("a", signal, rate=1)
        assert len(dots(*ward.search([1, 2, 4]).plot(picture).axes)) == 1


@pytest.mark.parametrize("open_", [coconut_lsm.open, coconut_lsm.open_recordings])
def test_no_hits_still_draws_the_query(path, picture, open_):
    with open_(path, 32) as index:
        (axes,) = index.search(QUERIES[0]).plot(picture).axes
    assert len(axes.lines) == 1 and "no matches" in axes.get_title("left")


def test_series_that_are_no_longer_the_hits_are_never_drawn(path, picture):
    with coconut_lsm.open(path, 32) as index:
        index.add(ROWS)
        replaced, deleted, kept = (index.search(row) for row in ROWS[:3])
        index.add(QUERIES[0], ids=[0])
        index.delete([1])
        for hits in (replaced, deleted):
            with pytest.raises(InputError, match="Search again"):
                hits.plot(picture)
        with pytest.raises(InputError, match="not tied to an index"):
            pickle.loads(pickle.dumps(kept)).plot(picture)
    assert not picture.exists()


def test_notebook_table_keeps_labels_as_text(path):
    with coconut_lsm.open(path, 32) as index:
        index.add(ROWS[[0] * 30], labels=["<script>&", "$x$"] * 15)
        table = ElementTree.fromstring(index.search(ROWS[0], k=30)._repr_html_())
    rows = table.findall("tbody/tr")
    assert len(rows) == 20 and "30" in table.find("caption").text
    assert [cell.text for cell in table.find("thead/tr")[-2:]] == ["label", "correlation"]
    assert (rows[0][-2].text, rows[1][-2].find("code").text) == ("'<script>&'", "'$x$'")
