import gzip
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from coconut_lsm.errors import InputError
from coconut_lsm.readers import mapped, read
from coconut_lsm.readers.assemble import series
from coconut_lsm.readers.formats import arrays

ROWS = np.arange(60, dtype=np.float32).reshape(12, 5) ** 2


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(arrays, "BATCH_BYTES", 100)
    monkeypatch.setattr(series, "BATCH_BYTES", 100)


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "<i2", ">u4", "<f2"])
@pytest.mark.parametrize("order", "CF")
def test_npy_keeps_its_values_and_dtype(tmp_path, series, dtype, order):
    rows = np.array(ROWS, dtype, order=order)
    np.save(tmp_path / "x.npy", rows)
    found = series(tmp_path / "x.npy").values
    assert_array_equal(found, rows)
    assert found.dtype == rows.dtype.newbyteorder("=")


def test_batches_stay_within_their_size_and_progress_reaches_the_total(tmp_path):
    np.save(tmp_path / "x.npy", ROWS)
    steps = []
    batches = list(read(tmp_path / "x.npy", progress=lambda *step: steps.append(step)))
    size = (tmp_path / "x.npy").stat().st_size
    assert max(batch.values.nbytes for batch in batches) <= 100
    assert steps == sorted(steps)
    assert steps[-1] == (size, size)


@pytest.mark.parametrize("shape", [(60,), (60, 1)])
def test_one_column_is_a_series_unless_recordings_are_asked_for(tmp_path, series, signals, shape):
    np.save(tmp_path / "ecg.npy", ROWS.reshape(shape))
    assert_array_equal(series(tmp_path / "ecg.npy").values, ROWS.reshape(1, 60))
    assert_array_equal(
        signals(tmp_path / "ecg.npy", recordings=True, length=8)["ecg"], ROWS.ravel()
    )


@pytest.mark.parametrize("axis", [1, 2])
def test_channels_of_a_3d_array_are_its_shorter_axis(tmp_path, series, refusal, axis):
    np.save(tmp_path / "x.npy", np.stack([ROWS, -ROWS], axis))
    assert "--channel" in refusal(tmp_path / "x.npy")
    assert_array_equal(series(tmp_path / "x.npy", channel=1).values, -ROWS)


def test_pickled_objects_are_never_loaded(tmp_path, refusal):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.save(tmp_path / "x.npy", np.array([Marker()]))
    np.savez(tmp_path / "x.npz", x=np.array([Marker()]))
    assert "pickled" in refusal(tmp_path / "x.npy")
    assert "pickled" in refusal(tmp_path / "x.npz")
    assert not (tmp_path / "ran").exists()


def test_npz_finds_its_series_and_their_labels(tmp_path, series, refusal):
    np.savez_compressed(tmp_path / "x.npz", X=ROWS, y=np.arange(12.0) % 2, rate=250)
    found = series(tmp_path / "x.npz")
    assert_array_equal(found.values, ROWS)
    assert found.labels == ["0", "1"] * 6
    np.savez(tmp_path / "x.npz", X_train=ROWS, X_test=ROWS[:2], y_test=["a", "b"])
    assert "--array" in refusal(tmp_path / "x.npz")
    assert series(tmp_path / "x.npz", array="X_test").labels == ["a", "b"]


def test_bin_needs_a_length_that_fits_its_size(saved, series, signals, refusal):
    path = saved(ROWS.tobytes(), "x.BIN")
    assert_array_equal(series(path, length=5).values, ROWS)
    assert_array_equal(signals(path, recordings=True, length=7)["x"], ROWS.ravel())
    assert "--length" in refusal(path)
    assert "240 bytes" in refusal(path, length=7)
    assert "240 bytes" in refusal(saved(gzip.compress(ROWS.tobytes()), "x.bin.gz"), length=7)


def test_fvecs_checks_the_length_before_every_vector(saved, series, refusal):
    records = np.c_[np.full(12, 5, "<i4").view("<f4"), ROWS]
    assert_array_equal(series(saved(records.tobytes(), "x.fvecs")).values, ROWS)
    records.view("<i4")[7, 0] = 4
    assert "row 7" in refusal(saved(records.tobytes(), "x.fvecs"))


def test_bad_value_and_wrong_length_are_named(tmp_path, refusal):
    rows = ROWS.copy()
    rows[9, 3] = np.inf
    np.save(tmp_path / "x.npy", rows)
    assert "row 9, position 3: a value is infinite" in refusal(tmp_path / "x.npy")
    assert "has 5 values, but the length is 8" in refusal(tmp_path / "x.npy", length=8)


def test_file_cut_anywhere_is_refused(tmp_path, saved, refusal):
    np.save(tmp_path / "x.npy", ROWS)
    np.savez_compressed(tmp_path / "x.npz", ROWS)
    npy, npz = ((tmp_path / name).read_bytes() for name in ("x.npy", "x.npz"))
    for name, whole in {"y.npy": npy, "y.npz": npz, "y.npy.gz": gzip.compress(npy)}.items():
        for size in [*range(0, len(whole), 7), len(whole) - 1]:
            assert name in refusal(saved(whole[:size], name))


def test_mapped_gives_the_file_itself_read_only(tmp_path, saved):
    np.save(tmp_path / "x.npy", ROWS)
    for found in (mapped(tmp_path / "x.npy"), mapped(saved(ROWS.tobytes(), "x.bin"), 5)):
        assert isinstance(found, np.memmap)
        assert not found.flags.writeable
        assert_array_equal(found, ROWS)
    with pytest.raises(InputError, match="240 bytes"):
        mapped(tmp_path / "x.bin", 7)


@pytest.mark.parametrize("rows", [ROWS.astype(">f4"), np.asfortranarray(ROWS), ROWS[0], ROWS[:0]])
def test_mapped_declines_what_is_not_plain_rows(tmp_path, rows):
    np.save(tmp_path / "x.npy", rows)
    assert mapped(tmp_path / "x.npy") is None


def test_second_array_in_a_npy_file_is_not_dropped(tmp_path, refusal):
    with open(tmp_path / "x.npy", "wb") as file:
        np.save(file, ROWS)
        np.save(file, ROWS)
    assert "another array follows" in refusal(tmp_path / "x.npy")
    assert mapped(tmp_path / "x.npy") is None


def test_npz_zipped_in_an_unknown_way_is_refused(tmp_path, refusal):
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.writestr("x.npy", b"")
        archive.getinfo("x.npy").compress_type = 9  # Deflate64, which Windows writes
    assert "Unpack it" in refusal(tmp_path / "x.npz")


def test_option_that_would_pick_other_values_is_never_ignored(tmp_path, saved, series, refusal):
    np.save(path := tmp_path / "x.npy", ROWS)
    assert "--first-column does not apply" in refusal(path, first_column="label")
    assert "--form does not apply" in refusal(path, form="long")
    assert_array_equal(series(path, form="wide", label_column="none", decimal=",").values, ROWS)
    raw = saved(ROWS.tobytes(), "x.bin")
    assert "--channel does not apply" in refusal(raw, recordings=True, channel=1)
    np.save(path, ROWS[0])
    assert "no channel 1" in refusal(path, channel=1)
