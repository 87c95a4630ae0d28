"""The matrix profile of real recordings is STUMPY's."""

import os
import subprocess
import sys

import numpy as np
import pytest

import coconut_lsm
from tests.conftest import SOAK
from tests.mining.conftest import METHODS, only

# Compiling takes half a minute, so the short form has STUMPY interpreted, on little data.
SAMPLES, LENGTH = (20_000, 256) if SOAK else (350, 64)
SCRIPT = """
import sys, numpy as np, stumpy
given = np.load(sys.argv[1])
np.savez(sys.argv[2], **{
    name: stumpy.stump(given[name], int(name.split()[1]), k=2)[:, :4].astype(float)
    for name in given
})
"""


@pytest.fixture(scope="module")
def profiles(data, tmp_path_factory):
    """For each name, its samples, and the distances and offsets of two neighbours a window."""
    signals = {
        f"{name} {LENGTH}": np.load(data / "recordings" / f"{name}.npy")[:SAMPLES].astype(float)
        for name in ("ecg", "seismic")
    }
    if SOAK:
        signals["taxi 48"] = taxi(data)
    given, found = (tmp_path_factory.mktemp("stumpy") / "arrays.npz" for _ in range(2))
    np.savez(given, **signals)
    environment = os.environ | {"NUMBA_DISABLE_JIT": str(int(not SOAK))}
    subprocess.run([sys.executable, "-c", SCRIPT, given, found], env=environment, check=True)
    return {name.split()[0]: (signals[name], table) for name, table in np.load(found).items()}


def taxi(data):
    return np.loadtxt(data / "files" / "nyc_taxi.csv", delimiter=",", skiprows=1, usecols=1)


@pytest.mark.parametrize("name", ["ecg", "seismic"])
def test_neighbors_are_those_of_stump(profiles, name, method):
    samples, table = profiles[name]
    with coconut_lsm.open_recordings(None, LENGTH) as index:
        index.append(name, samples)
        hits = index.neighbors(2)
    np.testing.assert_allclose(hits.distances, table[:, :2], atol=1e-5)
    assert np.array_equal(hits.offsets, table[:, 2:])


def test_the_top_discord_of_the_taxi_rides_is_that_of_stumps_profile(data, request):
    offset, distance = 10_098, 4.55044  # from STUMPY 1.14, which the long form asks again
    if SOAK:
        profile = request.getfixturevalue("profiles")["taxi"][1][:, 0]
        assert (profile.argmax(), profile.max()) == (offset, pytest.approx(distance, abs=1e-5))
    with coconut_lsm.open_recordings(None, 48) as index:
        index.load(data / "files" / "nyc_taxi.csv")
        for method in METHODS:
            with only(method):
                pairs = index.discords()
            assert pairs.first.offsets.tolist() == [offset]
            assert pairs.distances[0] == pytest.approx(distance, abs=1e-5)
