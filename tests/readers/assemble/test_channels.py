"""Several channels read together, from arrays, archives and tables."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from coconut_lsm.readers import read
from coconut_lsm.readers.formats import arrays
from coconut_lsm.readers.tables import sample_sort

X = np.random.default_rng(0).standard_normal((5, 3, 40)).round(3)
DATES = np.datetime64("2024-01-01", "ns") + np.arange(40) * np.timedelta64(1, "h")


def whole(path, **options):
    found = {}
    for batch in read(path, **options):
        found.setdefault(batch.recording, []).append(batch.values)
    return {name: np.concatenate(parts, axis=-1) for name, parts in found.items()}


def write(frame, path):
    if path.suffix == ".parquet":
        frame.to_parquet(path)
    elif path.suffix == ".jsonl":
        frame.to_json(path, orient="records", lines=True, date_format="iso")
    else:
        frame.to_csv(path, index=False)
    return path


@pytest.fixture(params=["csv", "parquet", "jsonl"])
def table(request, tmp_path, monkeypatch, small_blocks):
    monkeypatch.setattr(sample_sort, "RUN_POINTS", 32)
    monkeypatch.setattr(sample_sort, "FENCE_POINTS", 4)
    return lambda frame: write(frame, tmp_path / f"t.{request.param}")


@pytest.mark.parametrize("kind", ["npy", "fortran", "gzip", "npz"])
def test_two_dimensions_are_one_recording(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(arrays, "BATCH_BYTES", 100)
    values = (X[0] * 1000).astype(">i2")
    path = tmp_path / ("x.npz" if kind == "npz" else "x.npy")
    if kind == "npz":
        np.savez_compressed(path, x=values, names=["a", "b", "c"])
    else:
        np.save(path, np.asfortranarray(values) if kind == "fortran" else values)
    if kind == "gzip":
        path.write_bytes(gzip.compress(path.read_bytes()))
    assert whole(path, channels="all")["x"].dtype == np.int16
    assert_array_equal(whole(path, channels="all")["x"], values)
    assert_array_equal(whole(path, channels="2, 0")["x"], values[[2, 0]])
    assert_array_equal(whole(path, channels=[1])["x"], values[1], strict=False)
    assert whole(path, channels=[1])["x"].ndim == 1
    assert_array_equal(whole(path, channels="all", length=40)[None], values[None])


def test_three_dimensions_are_series_with_their_labels(tmp_path, series):
    np.savez(path := tmp_path / "x.npz", X=X, y=list("abcde"))
    found = series(path, channels="all")
    assert_array_equal(found.values, X)
    assert found.labels == list("abcde")
    assert_array_equal(series(path, channels=np.array([2])).values, X[:, 2])
    assert_array_equal(whole(path, channels="all", recordings=True)["b"], X[1])


def test_channels_last_is_refused_with_the_transpose_that_mends_it(tmp_path, series, refusal):
    np.save(path := tmp_path / "x.npy", X[0].T)
    assert "save array.T" in refusal(path, channels="all")
    np.save(path, X.transpose(0, 2, 1))
    for options in ({}, {"length": 40}):
        assert "array.transpose(0, 2, 1)" in refusal(path, channels="all", **options)
    assert "--length 3" in refusal(path, channels="all")
    assert series(path, channels="all", length=3).values.shape == (5, 40, 3)
    np.save(path, X[:, 0, :, None])
    assert_array_equal(series(path, channels="all").values, X[:, 0])


def test_an_array_cut_short_is_refused(tmp_path, refusal):
    np.save(path := tmp_path / "x.npy", X[0])
    path.write_bytes(path.read_bytes()[:-8])
    assert "shorter than its header" in refusal(path, channels="all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "--channels all"),
        ({"channels": [0, 3]}, "no channel '3'. --channels takes a number from 0 to 2"),
        ({"channels": "1,1"}, "twice"),
        ({"channels": "all", "channel": 1}, "only one"),
        *(({"channels": bad}, "must be all") for bad in (3, [], "", "0,", [0.5], {0, 1}, [True])),
    ],
)
def test_a_bad_choice_of_channels_is_refused(tmp_path, refusal, options, message):
    np.save(tmp_path / "x.npy", X)
    assert message in refusal(tmp_path / "x.npy", **options)


def test_each_channel_is_mended_by_itself(tmp_path, series, refusal):
    values = X.copy()
    values[1, 2, 7] = np.nan
    np.save(path := tmp_path / "x.npy", values)
    assert "row 1, position 7, channel 2: a value is missing" in refusal(path, channels="all")
    assert_array_equal(series(path, channels="all", missing="skip").values, X[[0, 2, 3, 4]])
    values[1, 2, 7] = X[1, 2, [6, 8]].mean()
    assert_allclose(series(path, channels="all", missing="interpolate").values, values)


def test_gaps_of_a_recording_are_bridged_in_each_channel(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "BATCH_BYTES", 100)
    ramps = np.arange(120.0).reshape(3, 40)
    values = ramps.copy()
    values[0, 3:30] = values[1, :9] = values[2] = np.nan
    np.save(tmp_path / "x.npy", values)
    ramps[1, :9], ramps[2] = ramps[1, 9], np.nan
    assert_allclose(whole(tmp_path / "x.npy", channels="all", missing="interpolate")["x"], ramps)


def spelled(row, between):
    return between.join(",".join(map(str, channel)) for channel in row)


def test_archives_and_json_give_series_of_channels(saved, series):
    ts = "@problemName x\n@classLabel true a\n@data\n"
    arff = "@relation x\n@attribute s relational\n@end s\n@attribute class {a}\n@data\n"
    for path in (
        saved(ts + "".join(spelled(row, ":") + ":a\n" for row in X), "x.ts"),
        saved(arff + "".join("'" + spelled(row, r"\n") + "',a\n" for row in X), "x.arff"),
        saved("\n".join(json.dumps({"label": "a", "values": r.tolist()}) for r in X), "x.jsonl"),
    ):
        found = series(path, channels=[2, 1])
        assert_array_equal(found.values, X[:, [2, 1]])
        assert found.labels == ["a"] * 5


def test_ragged_channels_are_resampled_and_a_missing_one_is_refused(saved, series, refusal):
    path = saved("@problemName x\n@data\n0,2:0,1,4\n1,1,1,1:3,5\n", "x.ts")
    assert "line 3, position 2, channel 0" in refusal(path, channels="all")
    found = series(path, channels="all", resample=3)
    assert found.values.tolist() == [[[0, 1, 2], [0, 1, 4]], [[1, 1, 1], [3, 4, 5]]]
    path = saved('{"values": [[1, 2], [3, 4]]}\n{"values": [[1, 2]]}', "x.jsonl")
    assert "line 2: the number of channels is 1" in refusal(path, channels="all")


def test_a_tall_table_is_a_recording_in_order_of_time(table):
    frame = pd.DataFrame({"time": DATES, "x": X[0, 0], "y": X[0, 1], "z": X[0, 2]})
    path = table(frame.sample(frac=1, random_state=0).reset_index(drop=True))
    assert_array_equal(whole(path, channels="all")["t"], X[0])
    assert_array_equal(whole(path, channels="Z,0")["t"], X[0, [2, 0]])
    assert_array_equal(np.concatenate([b.times for b in read(path, channels="all")]), DATES)


def test_leads_that_are_not_numbered_like_the_rest_are_kept(table):
    leads = X.reshape(-1, 40)[:8]
    path = table(pd.DataFrame(leads.T, columns=["I", "II", *(f"V{n}" for n in range(1, 7))]))
    assert_array_equal(whole(path, channels="all", recordings=True)["t"], leads)
    assert_array_equal(whole(path, channels="all")[None], leads[None])


def test_long_form_gives_series_or_recordings_of_channels(table, series):
    frame = pd.DataFrame(X.transpose(2, 0, 1).reshape(-1, 3), columns=list("xyz"))
    frame.insert(0, "step", np.arange(200) // 5)
    frame.insert(0, "sensor", list("abcde") * 40)
    assert_array_equal(series(table(frame), channels="all").values, X)
    assert_array_equal(list(whole(table(frame), channels="all", recordings=True).values()), X)


def test_rows_are_never_taken_for_channels(tmp_path, series, refusal):
    np.savetxt(path := tmp_path / "x.csv", X[0], delimiter=",")
    assert "transposed" in refusal(path, channels="all")
    assert whole(path, channels="all", form="recording")["x"].shape == (40, 3)
    assert_array_equal(series(path, channels="all", form="wide").values, X[0])


@pytest.mark.parametrize("keys", [["id", "time", "label"], ["id"]])
def test_exported_series_come_back_with_their_channels(table, series, refusal, keys):
    names = [f"c{channel}_{at}" for channel in range(3) for at in range(40)]
    frame = pd.DataFrame({"id": [3, 5, 8, 9, 11], "time": DATES[:5], "label": ["1.0"] * 5})
    path = table(frame[keys].join(pd.DataFrame(X.reshape(5, -1), columns=names)))
    found = series(path, channels="all", length=40)
    assert_array_equal(found.values, X)
    assert found.ids.tolist() == [3, 5, 8, 9, 11]
    if "time" in keys:
        assert_array_equal(found.times, DATES[:5])
        assert found.labels == ["1.0"] * 5
    assert_array_equal(series(path, channels="2,0").values, X[:, [2, 0]])
    assert_array_equal(series(path, channel=1).values, X[:, 1])
    assert "--channels all" in refusal(path)


def test_public_files_have_their_channels(data, series):
    stored = np.load(data / "channels/BasicMotions.npz")
    found = series(data / "files/BasicMotions_TRAIN.ts", channels="all")
    assert_allclose(found.values, stored["X_train"], atol=1e-5)
    found = series(data / "channels/BasicMotions.npz", channels="all", array="X_test")
    assert_array_equal(found.values, stored["X_test"])
    assert found.labels == list(stored["y_test"])
    for name in ("quakes", "ecg_100"):
        path = data / f"channels/{name}.npy"
        assert_array_equal(whole(path, channels="all")[name], np.load(path))
    assert whole(data / "misread/channels.csv", channels="all")["channels"].shape == (3, 40)
