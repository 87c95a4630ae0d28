"""The public sample files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal


@pytest.mark.parametrize(
    ("name", "options", "shape", "labels"),
    [
        ("BasicMotions_TRAIN.ts", {"channel": 5}, (40, 100), ("Standing", "Badminton")),
        ("Coffee_TEST.txt", {}, (28, 286), ("0", "1")),
        ("Coffee_TRAIN.txt", {}, (28, 286), ("0", "1")),
        ("DodgerLoopDay_TRAIN.tsv", {"missing": "interpolate"}, (78, 288), ("1", "7")),
        ("DodgerLoopDay_TRAIN.tsv", {"missing": "skip"}, (67, 288), ("1", "7")),
        ("GunPoint_TEST.tsv", {}, (150, 150), ("1", "1")),
        ("GunPoint_TEST.tsv", {"channels": "all"}, (150, 150), ("1", "1")),
        ("Hourly-test.csv", {}, (414, 48), ("H1", "H414")),
        ("ItalyPowerDemand_TEST.tsv", {}, (1029, 24), ("2", "2")),
        ("ItalyPowerDemand_TRAIN.tsv", {}, (67, 24), ("1", "2")),
        ("col_sc.txt", {}, (1, 36000), None),
        ("last_sc.txt", {}, (1, 60), None),
        ("siftsmall_query.fvecs", {}, (100, 128), None),
    ],
)
def test_sample_has_its_shape_and_labels(data, series, name, options, shape, labels):
    found = series(data / "files" / name, **options)
    assert found.values.shape == shape
    assert (found.labels and (found.labels[0], found.labels[-1])) == labels


@pytest.mark.parametrize("suffix", ["tsv", "txt", "ts", "arff"])
def test_gunpoint_is_the_same_in_every_format(data, series, suffix):
    table = np.loadtxt(data / "files/GunPoint_TRAIN.tsv")
    found = series(data / f"files/GunPoint_TRAIN.{suffix}")
    assert_array_equal(found.values, table[:, 1:])
    assert found.labels == [str(int(label)) for label in table[:, 0]]


def test_padded_and_ragged_gestures_resample_alike(data, series):
    padded = series(data / "files/PickupGestureWiimoteZ_TRAIN.tsv", resample=100)
    ragged = series(data / "files/PickupGestureWiimoteZ_TRAIN.ts", resample=100)
    assert padded.values.shape == (50, 100)
    assert_allclose(padded.values, ragged.values)
    assert padded.labels == ragged.labels


def test_m4_is_the_same_wide_and_long(data, series):
    wide, long = (series(data / "files" / n) for n in ("Hourly-test.csv", "m4_1h_test.parquet"))
    assert sorted(long.labels) == sorted(wide.labels)
    assert_array_equal(long.values[np.argsort(long.labels)], wide.values[np.argsort(wide.labels)])


def test_taxi_file_is_one_recording(data, signals):
    path = data / "files/nyc_taxi.csv"
    assert_array_equal(signals(path)["nyc_taxi"], np.loadtxt(path, "f8", "t", ",", usecols=1))


def test_ucr_suite_query_is_in_its_recording(data, series, signals):
    recording = signals(data / "files/col_sc.txt", recordings=True)["col_sc"]
    assert_array_equal(recording[35940:], series(data / "files/last_sc.txt").values[0])


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("BasicMotions_TRAIN.ts", ["6 channels", "--channel"]),
        ("DodgerLoopDay_TRAIN.tsv", ["line 17, column 91", "--missing skip"]),
        ("PickupGestureWiimoteZ_TRAIN.ts", ["line 115", "--resample"]),
        ("PickupGestureWiimoteZ_TRAIN.tsv", ["line 1, column 326", "--resample"]),
    ],
)
def test_awkward_sample_is_refused_with_the_way_out(data, refusal, name, words):
    message = refusal(data / "files" / name)
    assert all(word in message for word in [name, *words])
