import numpy as np
from numpy.testing import assert_array_equal

from coconut_lsm.readers.formats import arrays

HOLES = "a,1,NaN,3,4\nb,5,6,7,8\nc,,2,4,\n"


def test_skipping_keeps_labels_with_their_series_and_says_how_many(saved, series):
    lines = []
    found = series(saved(HOLES), missing="skip", report=lines.append)
    assert (found.labels, found.values.tolist()) == (["b"], [[5, 6, 7, 8]])
    assert len(lines) == 1
    assert "skipped 2 series" in lines[0]


def test_interpolation_is_linear_and_level_at_the_ends(saved, series):
    found = series(saved(HOLES), missing="interpolate")
    assert found.values.tolist() == [[1, 2, 3, 4], [5, 6, 7, 8], [2, 2, 4, 4]]


def test_series_with_no_values_cannot_be_interpolated(saved, refusal):
    assert "line 4: this series has no" in refusal(saved(HOLES + "d,,,,\n"), missing="interpolate")
    assert "leaves none" in refusal(saved("a,1,,2\n"), missing="skip")


def test_resampling_keeps_both_ends_and_drops_padding(saved, series, refusal):
    path = saved("a,0,4\nb,0,2,4,NaN,NaN\nc,0,1,2,3,4\n")
    assert series(path, resample=5).values.tolist() == [[0, 1, 2, 3, 4]] * 3
    assert series(path, resample=True, length=3).values.tolist() == [[0, 2, 4]] * 3
    assert "--missing" in refusal(saved(HOLES), resample=5)


def test_rows_as_recordings_never_share_a_name(saved, signals):
    found = signals(saved(HOLES), recordings=True)
    assert list(found) == ["a", "b", "c"]
    assert_array_equal(found["c"], [np.nan, 2, 4])
    assert list(signals(saved("up,1,2\nup,3,4\n"), recordings=True)) == ["data:0", "data:1"]


def test_gaps_are_bridged_across_pieces(tmp_path, signals, monkeypatch):
    monkeypatch.setattr(arrays, "BATCH_BYTES", 32)
    samples = np.arange(40.0) ** 2
    known = np.array([2, 3, 17, 20, 31])
    np.save(tmp_path / "x.npy", np.where(np.isin(np.arange(40), known), samples, np.nan))
    found = signals(tmp_path / "x.npy", recordings=True, missing="interpolate")["x"]
    assert_array_equal(found, np.interp(np.arange(40), known, samples[known]))


def test_long_column_points_to_recordings(saved, refusal):
    assert "--recordings" in refusal(saved("1.5\n" * 50), length=8)
