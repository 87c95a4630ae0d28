import io

import numpy as np
import obspy
import pytest
import wfdb
from numpy.testing import assert_allclose, assert_array_equal

from coconut_lsm.readers.formats import miniseed
from coconut_lsm.readers.formats import wfdb as physionet

SAMPLES = np.random.default_rng(0).integers(-30000, 30000, 9000).astype(np.int32)
Z = "CH.DAVOX..HHZ"


def mseed(start, stop, channel="HHZ", reclen=512, delay=0):
    """Write the samples from start to stop at 100 Hz."""
    time = obspy.UTCDateTime(2024, 1, 1) + start / 100 + delay
    stats = {"network": "CH", "station": "DAVOX", "channel": channel, "sampling_rate": 100}
    out = io.BytesIO()
    trace = obspy.Trace(SAMPLES[start:stop].copy(), stats | {"starttime": time})
    trace.write(out, format="MSEED", reclen=reclen)
    return out.getvalue()


@pytest.mark.parametrize("block", [2048, 1 << 20])
def test_mseed_gap_is_as_long_as_the_time_it_lasts(saved, signals, monkeypatch, block):
    monkeypatch.setattr(miniseed, "MSEED_BLOCK", block)
    content = mseed(0, 3000) + mseed(3500, 7000, reclen=4096) + mseed(6900, 9000)
    expected = SAMPLES.astype(float)
    expected[3000:3500] = np.nan
    found = signals(saved(content, "CH.DAVOX..HHZ.D.2024.001"))
    assert list(found) == [Z]
    assert_array_equal(found[Z], expected)


def test_mseed_channels_are_recordings_and_one_can_be_picked(saved, signals, refusal):
    path = saved(mseed(0, 500) + mseed(0, 700, "HHN"), "x.mseed")
    assert {name: len(x) for name, x in signals(path).items()} == {Z: 500, "CH.DAVOX..HHN": 700}
    for channel in ("hhz", Z, "*Z", 0):
        assert list(signals(path, channel=channel)) == [Z]
    assert Z in refusal(path, channel="BHE")


def test_mseed_gap_of_a_year_starts_another_recording(saved, signals):
    found = signals(saved(mseed(0, 500) + mseed(0, 500, delay=366 * 86400), "x.mseed"))
    assert list(found) == [Z, f"{Z}@2025-01-01T00:00:00.000000Z"]


def test_damaged_mseed_is_refused(saved, refusal):
    assert "cut short" in refusal(saved(mseed(0, 3000)[:-300], "x.mseed"))
    assert "cut short" in refusal(saved(mseed(0, 3000)[:-100], "x.mseed"))
    assert "miniSEED" in refusal(saved("not seismic " * 100, "x.mseed"))


@pytest.fixture
def record(tmp_path):
    leads = SAMPLES.reshape(-1, 2) / 30000
    leads[100:150, 0] = np.nan
    wfdb.wrsamp(
        "100", 360, ["mV"] * 2, ["MLII", "V5"], leads, fmt=["16"] * 2, write_dir=str(tmp_path)
    )
    return leads


@pytest.mark.parametrize("name", ["100.hea", "100.dat", "100"])
def test_wfdb_leads_are_recordings_with_their_gaps(tmp_path, record, signals, monkeypatch, name):
    monkeypatch.setattr(physionet, "BLOCK_SAMPLES", 4000)
    found = signals(tmp_path / name)
    assert list(found) == ["100:MLII", "100:V5"]
    assert_allclose(np.c_[found["100:MLII"], found["100:V5"]], record, atol=1e-4)
    assert list(signals(tmp_path / name, channel="v5")) == ["100:V5"]


def test_wfdb_header_without_its_samples_is_refused(tmp_path, record, refusal):
    (tmp_path / "100.dat").unlink()
    assert "100.dat" in refusal(tmp_path / "100.hea")
