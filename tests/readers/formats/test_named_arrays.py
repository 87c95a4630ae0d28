"""HDF5 and MATLAB: files of named arrays."""

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import coconut_lsm
from coconut_lsm.readers import read
from coconut_lsm.readers.formats import lazy_array

from ..assemble.test_channels import whole

WALKS = np.random.default_rng(0).standard_normal((50, 40)).cumsum(axis=1)
NOISE = np.random.default_rng(1).standard_normal((3, 500))


def as_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[name] = array


def as_matlab_5(path, arrays):
    scipy.io.savemat(path, arrays, appendmat=False, do_compression=True, oned_as="column")


def as_matlab_7_3(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(np.transpose(array))
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=[as_hdf5, as_matlab_5, as_matlab_7_3])
def holding(request, tmp_path, monkeypatch):
    monkeypatch.setattr(lazy_array, "BATCH_BYTES", 2000)

    def write(**arrays):
        request.param(tmp_path / "x.data", arrays)
        return tmp_path / "x.data"

    return write


def test_a_matrix_is_a_series_a_row_with_the_labels_beside_it(holding, series):
    found = series(holding(X=WALKS, y=np.arange(50.0) % 2, version=3))
    assert_array_equal(found.values, WALKS)
    assert found.labels == ["0", "1"] * 25


def test_three_axes_are_series_channels_and_time(holding, series):
    cube = WALKS.reshape(10, 5, 40)
    assert_array_equal(series(holding(X=cube), channels="all").values, cube)


def test_several_arrays_are_asked_about_and_never_one_recording(holding, refusal):
    path = holding(gain=np.eye(2), left=NOISE[0], right=NOISE[1])
    assert "--array left" in refusal(path)
    assert_equal(whole(path, array="right", recordings=True), {"x:right": NOISE[1]})
    assert "'gain'" in refusal(path, array="centre")


def test_two_arrays_of_a_numpy_archive_never_join_end_to_end(tmp_path):
    np.savez(path := tmp_path / "x.npz", left=NOISE[0], right=NOISE[1])
    with coconut_lsm.open_recordings(None, "any") as index:
        index.load(path, array="left")
        with pytest.raises(coconut_lsm.InputError, match='name="x:right"'):
            index.load(path, array="right")
        index.load(path, array="right", name="x:right")
        assert index.recordings() == {"x": 500, "x:right": 500}


def test_a_signal_takes_the_rate_beside_it_unless_one_is_given(holding, series):
    path = holding(y=NOISE[0], Fs=8192)
    assert_array_equal(whole(path)["x"], NOISE[0])
    assert [next(read(path, **given)).rate for given in ({}, {"rate": 2})] == [8192, 2]
    assert_array_equal(series(path, length=500).values, NOISE[:1])


@pytest.mark.parametrize("stored", [NOISE, NOISE.T], ids=["rows", "columns"])
def test_channels_lie_on_the_shorter_axis(holding, stored):
    path = holding(val=stored)
    assert_array_equal(whole(path, channels="all")["x"], NOISE)
    assert_equal(whole(path, channel=1, recordings=True), {"x:1": NOISE[1]})


@pytest.mark.parametrize("rows", [NOISE, WALKS, WALKS[:20]], ids=["narrow", "wide", "tall"])
def test_time_that_may_run_down_the_columns_is_asked_about(holding, series, refusal, rows):
    path = holding(val=rows.T)
    advice = refusal(path)
    assert f"--length {rows.shape[1]} if each column" in advice and "--form wide" in advice
    assert_array_equal(series(path, length=rows.shape[1]).values, rows)
    assert_array_equal(series(path, form="wide").values, rows.T)
    assert "may run down" in refusal(path, recordings=True)


def test_a_length_that_only_happens_to_fit_does_not_transpose(holding, refusal):
    assert "has 40 values" in refusal(holding(X=WALKS), length=50)


def test_a_mark_can_be_named_as_missing(holding):
    path = holding(val=np.array([5, -32768, 7], np.int16))
    assert_array_equal(whole(path, recordings=True, missing_value=-32768)["x"], [5, np.nan, 7])


def test_complex_numbers_and_damage_are_refused(holding, refusal):
    assert "complex" in refusal(holding(z=WALKS * 1j))
    path = holding(X=WALKS)
    path.write_bytes(path.read_bytes()[:-500])
    assert "cannot read it" in refusal(path)


@pytest.fixture
def hdf5(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        yield file


def closed(file):
    path = file.filename
    file.close()
    return path


def test_netcdf_s_packing_and_fill_value_are_undone(hdf5):
    hdf5["time"] = np.arange(4)
    hdf5["time"].make_scale()
    hdf5["site/t2m"] = np.array([10, -32767, 30, 9999], np.int16)
    attributes = {
        "_FillValue": -32767,
        "missing_value": 9999,
        "scale_factor": 0.5,
        "add_offset": 270,
    }
    hdf5["site/t2m"].attrs.update(attributes)
    hdf5["site"].attrs["sampling_rate"] = 4
    (batch,) = read(path := closed(hdf5))
    assert_allclose(batch.values, [275, np.nan, 285, np.nan])
    assert batch.rate == 4
    assert_array_equal(next(read(path, array="/site/t2m")).values, batch.values)


def test_what_was_never_written_is_a_gap_or_is_reported(hdf5):
    hdf5.create_dataset("marked", (6,), "f4", chunks=(2,), fillvalue=1e20)[:2] = 1
    hdf5.create_dataset("plain", (6,), "f4", chunks=(2,))[:2] = 1
    path, lines = closed(hdf5), []
    assert_array_equal(*whole(path, array="marked", rate=1).values(), [1, 1] + [np.nan] * 4)
    list(read(path, array="plain", report=lines.append))
    assert "never written" in lines[0]


def test_hdf5_texts_label_the_rows_of_their_own_group(hdf5, series):
    for group in ("test", "train"):
        hdf5[f"{group}/X"], hdf5[f"{group}/labels"] = WALKS[:2], [f"{group} é", "b"]
    assert series(closed(hdf5), array="train/X").labels == ["train é", "b"]


def test_an_hdf5_table_goes_by_the_rule_for_tables(hdf5):
    hdf5["log"] = np.rec.fromarrays([np.arange(500)[::-1], NOISE[0]], names="time,value")
    assert_array_equal(whole(closed(hdf5))["x"], NOISE[0, ::-1])


def test_hdf5_never_leads_to_another_file_or_past_the_limit(hdf5, saved, refusal):
    other = saved(b"12345678", "other")
    hdf5.create_dataset("outside", (8,), "u1", external=[(other, 0, 8)])
    hdf5["link"] = h5py.ExternalLink(str(other), "/")
    hdf5.create_dataset("vast", (10**6, 10**6), "f8", chunks=(100, 100), compression="gzip")
    path = closed(hdf5)
    assert "other files" in refusal(path, array="outside")
    assert "no dataset 'link'" in refusal(path, array="link")
    assert "200 times its size" in refusal(path, array="vast")


def test_matlab_structures_cells_and_version_4(tmp_path, series, refusal):
    path, names = tmp_path / "x.mat", np.array(["a", "bc"], object)
    scipy.io.savemat(path, {"EEG": {"data": NOISE, "srate": 250, "ref": "common"}})
    (batch,) = read(path, channels="all")
    assert_equal((batch.values, batch.rate), (NOISE, 250))
    scipy.io.savemat(path, {"X": WALKS[:2], "names": names})
    assert series(path).labels == ["a", "bc"]
    scipy.io.savemat(path, {"trials": np.array([NOISE[0], WALKS[0]], object), "ages": [31, 47]})
    assert "several variables" in refusal(path)
    assert "cell array" in refusal(path, array="trials")
    scipy.io.savemat(path, {"val": WALKS}, format="4")
    assert_array_equal(series(path).values, WALKS)


def test_noise_shows_no_direction_of_time_and_is_asked_about(holding, series, refusal):
    noise = NOISE.reshape(50, 30)
    path = holding(val=noise)
    assert "--length 50 if each column" in refusal(path)
    assert_array_equal(series(path, length=50).values, noise.T)
    assert_array_equal(series(path, length=30).values, noise)


def test_the_array_that_is_suggested_is_not_the_times(holding, refusal):
    assert "--array y" in refusal(holding(t=np.arange(500.0), y=NOISE[0]))


def with_axes(file, values, names, **of_first):
    file["v"] = values
    for axis, name in enumerate(names.split()):
        file[name] = np.arange(values.shape[axis])
        file[name].make_scale()
        file["v"].dims[axis].attach_scale(file[name])
    file[names.split()[0]].attrs.update(of_first)
    return closed(file)


@pytest.mark.parametrize(
    ("name", "attributes"),
    [("time", {}), ("day", {"units": np.bytes_("days since 2000-1-1")}), ("n", {"axis": "T"})],
)
def test_series_run_along_the_axis_that_is_called_time(hdf5, series, refusal, name, attributes):
    path = with_axes(hdf5, WALKS[:20], f"{name} station", **attributes)
    assert_array_equal(series(path).values, WALKS[:20].T)
    assert_array_equal(whole(path, channels="all")["x"], WALKS[:20].T)
    assert "has 20 values" in refusal(path, length=40)
    assert_array_equal(series(path, form="wide").values, WALKS[:20])


@pytest.mark.parametrize("grid", [(5, 8), (2, 4, 5), (1, 40)])
def test_each_cell_of_a_grid_is_a_series(hdf5, series, monkeypatch, grid):
    monkeypatch.setattr(lazy_array, "BATCH_BYTES", 3000)
    path = with_axes(hdf5, WALKS.reshape(50, *grid), " ".join(["time", *"abc"[: len(grid)]]))
    assert_array_equal(series(path).values, WALKS.T)
    assert_array_equal(*whole(path, channel=13, recordings=True).values(), WALKS[:, 13])


def test_time_between_series_and_channels_is_not_taken_for_channels(hdf5, series):
    cube = WALKS.reshape(10, 5, 40)
    path = with_axes(hdf5, cube, "trial time sensor")
    assert_array_equal(series(path, channel=2).values, cube[:, :, 2])
    assert_array_equal(series(path, channels="all").values, cube.transpose(0, 2, 1))


@pytest.mark.parametrize(
    ("rows", "names", "cause"), [(1, "time station", "one step"), (9, "time t", "both time")]
)
def test_time_axes_that_give_no_series_are_refused(hdf5, refusal, rows, names, cause):
    assert cause in refusal(with_axes(hdf5, WALKS[:rows], names))
