import subprocess
import sys
import tracemalloc

import dask.array
import numpy as np
import obspy
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from coconut_lsm import Batch, InputError, read
from coconut_lsm.readers import read_recordings
from coconut_lsm.readers.assemble import caller_batches, stations
from coconut_lsm.readers.formats import miniseed

SAMPLES = np.random.default_rng(0).integers(-30000, 30000, (3, 9000)).astype(np.int32)
T0, TICK = np.datetime64("2024-01-01", "ns"), np.timedelta64(10, "ms")
SENSOR = "CH.DAVOX..HH"


def trace(row, start, stop, delay=0, rate=100, station="DAVOX"):
    stats = {"network": "CH", "station": station, "channel": "HH" + "ZNE"[row]}
    stats |= {
        "sampling_rate": rate,
        "starttime": obspy.UTCDateTime(2024, 1, 1) + start / 100 + delay,
    }
    return obspy.Trace(SAMPLES[row, start:stop].copy(), stats)


@pytest.fixture
def file(tmp_path):
    def save(*traces):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.mseed"
        obspy.Stream(list(traces)).write(path, format="MSEED", reclen=512)
        return path

    return save


def pieces(source, channels=1, **options):
    return list(read_recordings(source, channels, None, options))


def refusal(source, channels=1, **options):
    with pytest.raises(InputError) as caught:
        pieces(source, channels, **options)
    return str(caught.value)


def laid_out(found, size=9000):
    """Put pieces at their times, which must rise."""
    values, last = np.full((*found[0].values.shape[:-1], size), np.nan), 0
    for piece in found:
        at = (piece.start - T0) // TICK
        assert at >= last
        assert (type(piece), piece.rate, piece.recording) == (Batch, 100, found[0].recording)
        values[..., at : at + piece.values.shape[-1]], last = piece.values, at
    return values


def test_files_come_in_time_order_and_their_gaps_take_no_space(file):
    paths = [file(trace(0, 6000, 9000)), file(trace(0, 0, 1000), trace(0, 4000, 5000))]
    found = pieces([*paths, file(trace(0, 1000, 2000))])
    expected = SAMPLES[0].astype(float)
    expected[2000:4000] = expected[5000:6000] = np.nan
    assert_array_equal(laid_out(found), expected)
    assert sum(piece.values.size for piece in found) == 6000


@pytest.mark.parametrize("channels", [1, 3])
def test_records_may_be_in_any_order(file, monkeypatch, channels):
    monkeypatch.setattr(miniseed, "MSEED_BLOCK", 2048)
    path = file(*(trace(row, 0, 9000) for row in range(channels)))
    records = np.frombuffer(path.read_bytes(), np.uint8).reshape(-1, 512)
    path.write_bytes(np.random.default_rng(1).permutation(records).tobytes())
    assert_array_equal(laid_out(pieces(path, channels)), SAMPLES[:channels].squeeze())


def test_one_file_has_the_names_and_offsets_that_read_gives(file):
    overlapping = trace(0, 900, 3000, delay=0.004)
    overlapping.data[:100] = 0
    path = file(trace(0, 0, 1000), overlapping, trace(0, 0, 50, delay=366 * 86400))
    assert [(p.recording, p.start, p.values.tolist()) for p in pieces(path)] == [
        (p.recording, p.start, p.values.tolist()) for p in read(path)
    ]
    assert "@2025" in pieces(path)[-1].recording
    apart = pieces([file(trace(0, 0, 50, delay=366 * 86400)), file(trace(0, 0, 50))])
    assert [piece.recording for piece in apart] == [SENSOR + "Z"] * 2


@pytest.mark.parametrize("kind", ["files", "stream", "traces"])
@pytest.mark.parametrize("seed", range(4))
def test_components_cut_anywhere_are_joined(file, monkeypatch, kind, seed):
    monkeypatch.setattr(stations, "JOIN_SAMPLES", 700)
    rng, traces, expected = np.random.default_rng(seed), [], np.full((3, 9000), np.nan)
    for row in rng.permutation(np.arange(15) % 3):
        start = int(rng.integers(8000))
        stop = start + int(rng.integers(1, 1000))
        traces.append(trace(row, start, stop))
        expected[row, start:stop] = SAMPLES[row, start:stop]
    source = {"files": map(file, traces), "stream": obspy.Stream(traces), "traces": traces}[kind]
    found = pieces(source, 3)
    assert found[0].recording == SENSOR
    assert_array_equal(laid_out(found), expected)
    assert sum(p.values.shape[1] for p in found) == (~np.isnan(expected)).any(axis=0).sum()


def test_whole_components_keep_their_dtype(file):
    (piece,) = pieces([file(trace(row, 0, 9000, delay=row / 1000)) for row in (2, 0, 1)], 3)
    assert_array_equal(piece.values, SAMPLES, strict=True)


def test_what_contradicts_a_component_is_kept_apart():
    other = trace(0, 900, 2000)
    other.data[:100] += 1
    traces = [trace(0, 0, 1000), other, trace(1, 0, 2000), trace(1, 5000, 5010, rate=50)]
    main, apart, slow = pieces(traces, 2)
    assert_array_equal(main.values, SAMPLES[:2, :2000])
    assert apart.recording == f"{SENSOR}@2024-01-01T00:00:09.000000Z"
    assert_array_equal(apart.values[0], other.data[:100])
    assert (slow.recording, slow.rate) == (f"{SENSOR}@2024-01-01T00:00:50.000000Z", 50)


def test_components_that_cannot_be_joined_are_refused(file):
    traces = [trace(0, 0, 99), trace(1, 0, 99), trace(0, 0, 99, station="B")]
    assert "'CH.B..HHZ', but the index has channels=2" in refusal(traces, 2)
    assert "with `channels`" in refusal(traces, 2)
    assert "with `channels`" in refusal(file(*traces), 2)
    assert [p.recording for p in read_recordings(traces, 2, None, {"channels": "Z,N"})] == [
        SENSOR,
        "CH.B..HH",
    ]
    assert "HHN at 50 Hz" in refusal([trace(0, 0, 99), trace(1, 0, 99, rate=50)], 2)
    assert "has 1 channel, but the index has 2" in refusal(file(*traces), 2, channel="HHN")


def test_one_channel_makes_a_recording_of_each_component():
    stream = obspy.Stream([trace(0, 0, 99), trace(1, 0, 99)])
    assert [p.recording for p in pieces(stream)] == [SENSOR + "Z", SENSOR + "N"]
    assert [p.recording for p in pieces(stream, channel="HHN")] == [SENSOR + "N"]
    assert [p.recording for p in pieces(stream[0], name="z")] == ["z"]
    assert "several recordings, which `name` would join" in refusal(stream, name="z")
    assert "Leave out `rate`" in refusal(stream, rate=5)
    assert "format is not an option" in refusal(stream, format="mseed")


def test_masked_samples_are_gaps(monkeypatch):
    monkeypatch.setattr(caller_batches, "BATCH_BYTES", 64)
    masked = np.ma.masked_array(SAMPLES[0, :50], np.arange(50) // 10 == 2)
    expected = masked.astype(float).filled(np.nan)
    merged = obspy.Stream([trace(0, 0, 20), trace(0, 30, 50)]).merge()
    assert_array_equal(laid_out(pieces(merged), 50), expected)
    lazy = dask.array.from_array(masked, chunks=7, asarray=False)
    for values in (masked, lazy, list(masked)):
        found = pieces(Batch(values, recording="a", start=T0, rate=100))
        assert_array_equal(laid_out(found, 50), expected)
    assert_array_equal(pieces(Batch([masked, lazy], recording="a"), 2)[0].values, [expected] * 2)
    assert_array_equal(masked.data, SAMPLES[0, :50])


def test_a_stretch_of_batches_moves_as_one():
    def batch(at, **clock):
        return Batch(SAMPLES[0, at : at + 10], recording="a", **clock)

    late, early = batch(20, start=T0 + 20 * TICK, rate=100), batch(0, start="2024-01-01", rate=100)
    found = pieces(iter([late, batch(30), early, batch(10, rate=100)]))
    assert_array_equal(laid_out(found, 40), SAMPLES[0, :40])


def test_pieces_with_no_clock_keep_their_order_and_do_not_wait():
    batches = (Batch(np.array([n]), recording="ab"[n % 2]) for n in range(4))
    found = read_recordings(batches, 1, None, {})
    assert [next(found).values[0], next(batches).values[0], next(found).values[0]] == [0, 1, 2]


def test_a_reused_buffer_is_copied_and_memory_is_bounded():
    def batches():
        buffer = np.empty(1 << 17)
        for number in reversed(range(64)):
            buffer[:] = number
            yield Batch(buffer, recording="a", start=T0 + number * len(buffer) * TICK, rate=100)

    tracemalloc.start()
    firsts = [piece.values[0] for piece in read_recordings(batches(), 1, None, {})]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert firsts == list(range(64))
    assert peak < 24 << 20


def test_dated_tables_are_ordered_by_their_first_time(tmp_path):
    (tmp_path / "b.csv").write_text("time,value\n2024-02-01,3\n2024-02-02,4\n")
    (tmp_path / "a.csv").write_text("time,value\n2024-01-01,1\n2024-03-01,2\n")
    np.save(tmp_path / "c.npy", [5, 6])
    paths, steps = [tmp_path / name for name in ("b.csv", "a.csv", "c.npy")], []
    found = list(read_recordings(paths, 1, lambda *step: steps.append(step), {"name": "x"}))
    assert [piece.values.tolist() for piece in found] == [[1, 2], [3, 4], [5, 6]]
    assert found[0].times[0] == T0
    assert steps == sorted(steps)
    assert steps[-1] == (sum(path.stat().st_size for path in paths),) * 2
    assert [piece.recording for piece in pieces(paths)] == ["b", "a", "c"]


def test_several_channels_imply_all(tmp_path):
    np.save(path := tmp_path / "x.npy", SAMPLES)
    assert_array_equal(pieces(path, 3)[0].values, SAMPLES)
    assert [piece.recording for piece in pieces(path)] == ["x:0", "x:1", "x:2"]
    assert "3 channels, but the index has 2. Pick 2 with `channels`" in refusal(path, 2)
    np.save(path, SAMPLES[:, :2])
    assert pieces(path, 3)[0].values.shape == (3, 2)
    np.save(path, SAMPLES.T)
    assert "array.T" in refusal(path, 3)


def test_pandas_gives_names_times_and_channels():
    index = pd.date_range("2024-01-01 01:00", periods=3, freq="10ms", tz="+01:00", unit="ms")
    frame = pd.DataFrame({"x": [1, 2, 3], "y": pd.array([4, None, 6], "Int64")}, index)
    x, y = pieces(frame)
    assert (x.recording, y.recording, x.values.dtype) == ("x", "y", np.int64)
    assert_array_equal(y.values, [4, np.nan, 6])
    assert_array_equal(x.times, T0 + np.arange(3) * TICK, strict=True)
    assert pieces(frame["y"])[0].recording == "y"
    (newest_first,) = pieces(frame["x"][::-1])
    assert newest_first.values.tolist() == [1, 2, 3] and (newest_first.times == x.times).all()
    (both,) = pieces(frame, 2, name="bed")
    assert both.recording == "bed"
    assert_array_equal(both.values, [x.values, y.values])
    assert [p.values[0] for p in pieces([frame["x"][2:], frame["x"][:2]])] == [1, 3]
    assert "reset_index(drop=True)" in refusal(frame, rate=5)
    assert pieces(frame.reset_index(drop=True), rate=5, start=T0)[1].start == T0
    assert 'name="' in refusal(frame, 2)
    assert 'name="' in refusal(pd.Series([1, 2]))
    assert "set_index" in refusal(frame.reset_index())
    assert "to_datetime" in refusal(frame.assign(when=index.astype(str)))
    assert "'note' holds" in refusal(frame.assign(note="a"))
    assert "one name" in refusal(frame[["x", "x"]])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"recording": None}, "batches of recordings"),
        ({"rate": 0}, "positive"),
        ({"start": T0}, "needs rate"),
        ({"times": [T0] * 2}, "2 times for 5 samples"),
        ({"times": [T0] * 5, "rate": 1}, "not both"),
        ({"offset": -1}, "offset"),
        ({"values": np.zeros((5, 2))}, "values.T"),
        ({"values": np.zeros(5)}, "1 channel, but the index has 2"),
    ],
)
def test_a_bad_batch_is_refused(fields, message):
    assert message in refusal(Batch(**{"values": np.zeros((2, 5)), "recording": "a"} | fields), 2)


def test_an_array_or_a_mistyped_option_is_refused():
    assert "append()" in refusal(np.zeros(5))
    with pytest.raises(TypeError, match="chanels"):
        pieces("x.npy", chanels="all")


def test_no_optional_library_is_imported():
    script = (
        "import sys; from coconut_lsm.readers import Batch, read_recordings; "
        "list(read_recordings(Batch([1], recording='a', start='2024-01-01', rate=1), 1, None, {}));"
        "assert not {'pandas', 'obspy', 'dask'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_public_noise_comes_back_from_a_file_for_each_component_and_half(data, file):
    noise, paths = np.load(data / "channels/noise.npy"), []
    for row in (2, 0, 1):
        for start, stop in ((200_000 + row, None), (0, 200_000 + row)):
            part = trace(row, start, start)
            part.data = noise[row, start:stop].astype(np.float32)
            paths.append(file(part))
    assert_array_equal(laid_out(pieces(paths, 3), noise.shape[1]), noise)
    first, later = pieces([data / "misread/later.mseed", data / "misread/first.mseed"])
    assert later.start - first.start == np.timedelta64(60, "s")
