import pickle
import xml.etree.ElementTree as ElementTree

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import coconut_lsm
from coconut_lsm import InputError, plot
from tests.oracle import walks, znorm

ROWS, QUERIES = walks(200, 32), walks(5, 32, seed=1)


@pytest.fixture
def picture(tmp_path):
    return tmp_path / "hits.png"


def curves(axes):
    return np.array([line.get_ydata() for line in axes.lines])


@pytest.mark.parametrize("normalize", [True, False])
def test_query_is_drawn_over_its_matches_as_they_were_compared(path, picture, normalize):
    with coconut_lsm.open(path, 32, normalize=normalize) as index:
        index.add(ROWS)
        hits = index.search(QUERIES[0], k=3)
    (axes,) = hits.plot(picture).axes
    drawn = np.vstack([QUERIES[0], ROWS[hits.ids]])
    assert_allclose(curves(axes), znorm(drawn) if normalize else drawn, atol=1e-9)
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
    assert_allclose(curves(figure.axes[3])[1:], znorm(ROWS[hits.ids[3, :10]]), atol=1e-9)
    assert "10 of 12" in figure.axes[3].get_title("left")


def test_matches_are_marked_where_they_fall_and_names_are_not_mathtext(path, picture):
    signal, name = walks(1, 4000)[0], "$\\nope{$"
    signal[500:900] = np.nan
    with coconut_lsm.open_recordings(path, 32) as ward:
        ward.append(name, signal)
        hits = ward.search(signal[2000:2032], k=3)
        matches, track = hits.plot(picture).axes
    assert_allclose(
        curves(matches)[1:], znorm([signal[o : o + 32] for o in hits.offsets]), atol=1e-9
    )
    marks = {int(text.get_text()): text.get_position()[0] - 16 for text in track.texts}
    assert marks == dict(enumerate(hits.offsets, 1))
    assert repr(name) in track.get_title("left")


@pytest.mark.parametrize("size", [1, 700, 10_007])
def test_outline_keeps_every_peak_and_gap_across_pieces(monkeypatch, size):
    monkeypatch.setattr(plot, "_PIECE", 333)
    signal = walks(1, size)[0]
    signal[300:400] = np.nan
    edges, low, high = plot.outline(lambda start, stop: signal[start:stop], size)
    bins = np.split(signal, edges[1:-1])
    assert (edges[0], edges[-1]) == (0, size)
    assert_array_equal(low, [np.fmin.reduce(values) for values in bins])
    assert_array_equal(high, [np.fmax.reduce(values) for values in bins])


def test_no_hits_still_draws_the_query(path, picture):
    with coconut_lsm.open(path, 32) as index:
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
    assert table.find("thead/tr")[-1].text == "label"
    assert (rows[0][-1].text, rows[1][-1].find("code").text) == ("'<script>&'", "'$x$'")
