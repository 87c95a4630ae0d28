"""The clocks that files have, or are given."""

import datetime

import numpy as np
import pandas as pd
import pytest
import wfdb
from numpy.testing import assert_allclose, assert_array_equal

from coconut_lsm.readers import read
from coconut_lsm.readers.assemble import stations
from coconut_lsm.readers.formats import arrays, miniseed
from coconut_lsm.readers.formats import wfdb as physionet
from coconut_lsm.readers.tables import sample_sort

from .test_channels import whole, write
from .test_traces import SAMPLES, Z, mseed

T0 = np.datetime64("2024-01-01", "ns")
MS = np.timedelta64(1, "ms")


def assert_unbroken(batches, start, rate):
    done = 0
    for batch in batches:
        assert (batch.rate, batch.times) == (rate, None)
        assert batch.start == start + np.timedelta64(round(done * 1e9 / rate), "ns")
        done += batch.values.shape[-1]
    assert done


def test_a_given_clock_makes_a_recording_and_runs_through_its_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "BATCH_BYTES", 80)
    np.save(path := tmp_path / "x.npy", np.arange(50.0))
    assert_unbroken(read(path, rate=3, start="2024-01-01T01:00+01:00"), T0, 3)
    assert {(b.recording, b.start, b.rate) for b in read(path, rate=3)} == {("x", None, 3)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"rate": bad}, "a positive number") for bad in (0, -1, np.inf, np.nan, "50", True)),
        ({"start": "2024-01-01"}, "needs --rate"),
        ({"rate": 1, "start": "soon"}, "not a readable time"),
        ({"rate": 1, "start": 5}, "one date"),
        ({"rate": 1, "resample": 8}, "for recordings"),
    ],
)
def test_a_bad_clock_is_refused(saved, refusal, options, message):
    assert message in refusal(saved("1.5\n2.5\n"), **options)


def test_series_take_no_clock(saved, refusal):
    path = saved("1.5,2.5,1\n2.5,3.5,1\n")
    assert "--recordings" in refusal(path, rate=2)
    assert [b.start for b in read(path, rate=2, start=T0, recordings=True)] == [T0, T0]


def test_a_file_keeps_its_own_clock(saved, refusal):
    path = saved("time,value\n2024-01-03,3\n2024-01-01,1\n")
    (batch,) = read(path)
    assert_array_equal(batch.times, np.array(["2024-01-01", "2024-01-03"], "datetime64[ns]"))
    assert (batch.start, batch.rate, batch.offset) == (None, None, None)
    assert "--time-column none" in refusal(path, rate=2)
    assert next(read(path, rate=2, time_column="none")).rate == 2
    assert next(read(saved("time,value\n0.5,3\n1,1\n"), rate=2)).times is None
    path = saved(mseed(0, 500), "x.mseed")
    assert "of its own, 100 Hz" in refusal(path, rate=100)
    assert "start of its own" in refusal(path, start=T0)


@pytest.mark.parametrize("missing", [None, "interpolate"])
def test_mseed_clock_runs_through_gaps_and_overlaps(saved, missing):
    path = saved(mseed(100, 3000) + mseed(3500, 7000, delay=0.002) + mseed(6900, 9000), "x.mseed")
    assert_unbroken(read(path, missing=missing), T0 + 1000 * MS, 100)


@pytest.mark.parametrize("small", [False, True])
def test_components_are_aligned_in_the_order_z_n_e(saved, monkeypatch, small):
    if small:
        monkeypatch.setattr(miniseed, "MSEED_BLOCK", 1024)
        monkeypatch.setattr(stations, "JOIN_SAMPLES", 64)
    spans = [(2, 0, 3000), (0, 5000, 9000), (1, 5500, 8000), (0, 100, 4000), (1, 0, 2000)]
    path = saved(b"".join(mseed(a, b, "HH" + "ZNE"[row]) for row, a, b in spans), "x.mseed")
    expected = np.full((3, 9000), np.nan)
    for row, a, b in spans:
        expected[row, a:b] = SAMPLES[a:b]
    for channels in ("all", "z,n,e", ["HH?"]):
        found = whole(path, channels=channels)
        assert list(found) == ["CH.DAVOX..HH"]
        assert_array_equal(found["CH.DAVOX..HH"], expected)
    assert_unbroken(read(path, channels="all"), T0, 100)
    assert_array_equal(whole(path, channels="HHE,HHZ")["CH.DAVOX..HH"], expected[[2, 0]])
    assert_array_equal(whole(path, channels=[0])["CH.DAVOX..HHE"], SAMPLES[:3000])


def test_sensors_are_joined_only_when_asked(saved, refusal):
    path = saved(b"".join(mseed(0, 500, code) for code in ("HHZ", "HHN", "HNZ", "HDF")), "x.mseed")
    shapes = {name: values.shape for name, values in whole(path, channels="all").items()}
    assert shapes == {"CH.DAVOX..HH": (2, 500), "CH.DAVOX..HNZ": (500,), "CH.DAVOX..HDF": (500,)}
    assert list(whole(path, channels=[Z, "HDF"])) == ["CH.DAVOX..HH+CH.DAVOX..HD"]
    assert np.isnan(whole(path, channels="Z,N")["CH.DAVOX..HN"][1]).all()
    assert "whole ids" in refusal(path, channels="Z,F")
    assert "no channel 'HHX'" in refusal(path, channels="HHZ,HHX")
    assert "twice" in refusal(path, channels="HHZ,HH?")


@pytest.mark.parametrize("dated", [False, True])
def test_wfdb_gives_its_rate_and_any_date(tmp_path, monkeypatch, refusal, dated):
    monkeypatch.setattr(physionet, "BLOCK_SAMPLES", 4000)
    leads = SAMPLES.reshape(-1, 3) / 30000
    when = {"base_time": datetime.time(0, 0, 1)}
    when |= {"base_date": datetime.date(2024, 1, 1)} if dated else {}
    names = ["I", "II", "V5"]
    wfdb.wrsamp("r", 360, ["mV"] * 3, names, leads, fmt=["16"] * 3, write_dir=str(tmp_path), **when)
    path = tmp_path / "r.hea"
    assert_allclose(whole(path, channels="all")["r"], leads.T, atol=1e-4)
    assert_allclose(whole(path, channels="v5,0")["r"], leads.T[[2, 0]], atol=1e-4)
    assert list(whole(path, channels="II")) == ["r:II"]
    assert "360 Hz" in refusal(path, rate=250)
    if dated:
        assert_unbroken(read(path, channels="all"), T0 + 1000 * MS, 360)
        assert "start of its own" in refusal(path, start=T0)
    else:
        assert {(b.start, b.rate) for b in read(path)} == {(None, 360)}
        assert_unbroken(read(path, channel=1, start=T0), T0, 360)


def test_wfdb_signals_may_have_several_rates(saved, refusal):
    saved(SAMPLES.astype("<i2").tobytes(), "r.dat")
    lines = ["r 2 100 3000", "r.dat 16x2 200 16 0 0 0 0 fast", "r.dat 16 200 16 0 0 0 0 slow\n"]
    path = saved("\n".join(lines), "r.hea")
    assert {b.recording: b.rate for b in read(path)} == {"r:fast": 200, "r:slow": 100}
    assert "'fast' at 200 Hz, 'slow' at 100 Hz" in refusal(path, channels="all")


def exported(columns):
    """Recordings with a rate and a gap, with dates, and with a clock only from step 30 on."""
    steps = np.r_[5:40, 10**9 : 10**9 + 20, 3:20, 25:30, 0:50]
    frame = pd.DataFrame({"recording": ["007"] * 55 + ["b c"] * 22 + ["late"] * 50, "step": steps})
    for number, name in enumerate(columns):
        frame[name] = np.where(steps < 20, np.nan, steps % 97 + number / 2)
    frame["time"] = T0 + steps * 20 * MS
    frame.loc[55:76, "time"] = T0 - steps[55:77] ** 2 * MS
    frame.loc[77:106, "time"] = pd.NaT
    frame["time"] = frame["time"].dt.tz_localize("UTC")
    frame["rate"] = np.r_[[50.0] * 55, [np.nan] * 52, [50.0] * 20]
    return frame


def as_rows(batches, columns):
    parts, ends = [], {}
    for batch in batches:
        first = ends.get(batch.recording, 0) if batch.offset is None else batch.offset
        count = np.arange(batch.values.shape[-1])
        ends[batch.recording] = first + len(count)
        part = pd.DataFrame({"recording": batch.recording, "step": first + count})
        part[columns] = np.atleast_2d(batch.values).T
        assert batch.times is None or (batch.start, batch.rate) == (None, None)
        start = np.datetime64("NaT", "ns") if batch.start is None else batch.start
        times = start + count * 20 * MS if batch.times is None else batch.times
        parts.append(part.assign(time=pd.to_datetime(times, utc=True), rate=batch.rate or np.nan))
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("columns", [["value"], ["c0", "c1"], [f"c{n}" for n in range(20)]])
@pytest.mark.parametrize("rows", [slice(None), slice(77, None), slice(55, 77)])
def test_an_export_reads_back_to_its_offsets_times_and_rates(
    tmp_path, monkeypatch, small_blocks, suffix, columns, rows
):
    monkeypatch.setattr(sample_sort, "RUN_POINTS", 32)
    monkeypatch.setattr(sample_sort, "FENCE_POINTS", 4)
    frame = exported(columns)[rows].reset_index(drop=True)
    path = write(frame.dropna(axis=1, how="all"), tmp_path / f"x.{suffix}")
    for options in [{"channels": "all"}] + [{}] * (len(columns) == 1):
        pd.testing.assert_frame_equal(as_rows(read(path, **options), columns), frame)


def test_an_edited_export_never_has_its_steps_or_rate_as_channels(saved):
    rows = "".join(f"2,2024-01-01,ok,1,5,{step}.0,a\n" for step in (0, 7))
    found = read(saved("Rate,Time,note,x,y,Step,Recording\n" + rows), channels="all")
    assert [(b.values.tolist(), b.rate, b.offset) for b in found] == [
        ([[1], [5]], 2, None),
        ([[1], [5]], 2, 7),
    ]


def test_an_export_with_a_bad_step_or_rate_is_refused(saved, refusal):
    top = "recording,step,value,time,rate\na,0,1,2024-01-01T00:00:00Z,1\n"
    assert "line 3, column 5: the rate '-1'" in refusal(saved(top + "a,1,1,,-1\n"))
    assert "already has a value" in refusal(saved(top + "a,0,1,,\n"))
    many = "".join(f"a,{step},1,,\n" for step in range(1, 300))
    assert "line 302, column 2: a step" in refusal(saved(top + many + "a,-4,1,,\n"))


def test_an_export_can_be_given_another_clock(saved):
    path = saved("recording,step,value,time,rate\na,0,1,2020-01-01,1\na,4,2,2020-01-05,1\n")
    found = read(path, time_column="none", rate=1000, start=T0)
    assert [(b.offset, b.start) for b in found] == [(None, T0), (4, T0 + 4 * MS)]


def test_steps_with_no_clock_only_give_the_order(saved):
    (batch,) = read(saved("recording,step,value\na,10,1\na,30,2\n"), recordings=True)
    assert (batch.values.tolist(), batch.offset) == ([1, 2], None)
