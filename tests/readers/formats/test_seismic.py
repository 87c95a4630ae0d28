"""miniSEED 2 and 3, SAC, SLIST and ObsPy's other formats."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import obspy
import pymseed
import pytest
from numpy.testing import assert_array_equal
from obspy.io.sac import SACTrace

import coconut_lsm
from coconut_lsm.readers import read
from coconut_lsm.readers.formats import miniseed

from ..assemble.test_channels import whole
from ..assemble.test_sample_times import MS, T0, assert_unbroken
from ..assemble.test_traces import SAMPLES, Z, mseed

SHIPPED = Path(obspy.__file__).parent / "io"


def trace(samples, channel="HHZ", delay=0, **stats):
    stats = {"network": "CH", "station": "DAVOX", "channel": channel, "sampling_rate": 100} | stats
    return obspy.Trace(samples.copy(), stats | {"starttime": obspy.UTCDateTime(2024, 1, 1) + delay})


def written(path, format, *traces):
    obspy.Stream(list(traces)).write(str(path), format=format)
    return path


def third(start, stop, component="Z", rate=100):
    record = pymseed.MS3Record(reclen=512, encoding=pymseed.DataEncoding.STEIM2)
    record.sourceid, record.samprate = f"FDSN:CH_DAVOX__H_H_{component}", rate
    record.starttime = int((T0 + start * 10 * MS).astype(np.int64))
    return b"".join(record.generate(SAMPLES[start:stop], "i"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "format", ["SAC", "SACXY", "SLIST", "TSPAIR", "GSE2", "SH_ASC", "AH", "GCF"]
)
def test_a_format_is_known_by_its_content_and_gives_its_clock(tmp_path, format):
    path = written(tmp_path / "day[1].001", format, trace(SAMPLES[:600]))
    assert_array_equal(*whole(path).values(), SAMPLES[:600])
    assert_unbroken(read(path), T0, 100)
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert_array_equal(*whole(path).values(), SAMPLES[:600])


@pytest.mark.parametrize(
    ("encoding", "space"), [("ascii", " "), ("utf-8-sig", "\xa0"), ("utf-16", " ")]
)
def test_slist_has_gaps_and_components_however_it_was_saved(tmp_path, encoding, space):
    parts = trace(SAMPLES[300:400], delay=3), trace(SAMPLES[:100]), trace(SAMPLES[:400], "HHN")
    path = written(tmp_path / "x.txt", "SLIST", *parts)
    path.write_bytes(
        ("\n" + path.read_text()).replace("\n", "\r\n").replace(" ", space).encode(encoding)
    )
    expected = np.array([SAMPLES[:400]] * 2, float)
    expected[0, 100:300] = np.nan
    assert_array_equal(whole(path, channels="all")["CH.DAVOX..HH"], expected)


def test_the_sac_files_of_a_sensor_load_as_its_channels(tmp_path):
    rows = SAMPLES[:900].reshape(3, -1)
    files = [
        written(tmp_path / c, "SAC", trace(x, "HH" + c)) for c, x in zip("ZNE", rows, strict=True)
    ]
    with coconut_lsm.open_recordings(None, 16, channels=3) as index:
        index.load(files[::-1])
        assert_array_equal(index.get("CH.DAVOX..HH"), rows)


@pytest.mark.parametrize("format", ["SAC", "SLIST", "GSE2"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, refusal, format):
    path = written(tmp_path / "x", format, trace(SAMPLES[:600]))
    path.write_bytes(path.read_bytes()[:-400])
    assert "bin" not in refusal(path).split()


def test_a_sac_spectrum_is_no_recording(tmp_path, refusal):
    SACTrace(data=np.ones(64, np.float32), iftype="iamph").write(str(tmp_path / "x.sac"))
    assert "spectrum" in refusal(tmp_path / "x.sac")


@pytest.mark.parametrize("rate", [128, 3000, 0.1, 1 / 60])
def test_sac_has_the_rate_that_it_was_written_with(tmp_path, rate):
    path = written(tmp_path / "x.sac", "SAC", trace(SAMPLES[:600], sampling_rate=rate))
    assert next(read(path)).rate == rate


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["x.segy", "x.su"])
def test_the_traces_of_a_gather_are_kept_apart(tmp_path, series, name):
    rows = SAMPLES[:300].reshape(3, -1).astype(np.float32)
    path = written(tmp_path / name, name[2:].upper(), *map(trace, rows))
    found = whole(path)
    assert list(found) == ["x:0", "x:1", "x:2"]
    assert_array_equal(list(found.values()), rows)
    assert_array_equal(whole(path, channels="2,0")["x"], rows[[2, 0]])
    assert_array_equal(series(path, length=100).values, rows)


def test_traces_of_one_channel_with_two_calibrations_are_put_on_one_scale(tmp_path):
    parts = trace(SAMPLES[:100], calib=2), trace(SAMPLES[100:200], delay=1, calib=4)
    found = whole(written(tmp_path / "x", "GSE2", *parts))
    assert_array_equal(*found.values(), SAMPLES[:200] * np.repeat([2, 4], 100))


@pytest.mark.parametrize("order", "<>")
def test_a_q_file_is_read_in_the_byte_order_that_makes_sense(tmp_path, order):
    trace(SAMPLES[:100] / 8).write(str(tmp_path / "x.QHD"), format="Q", byteorder=order)
    assert_array_equal(*whole(tmp_path / "x.QHD").values(), SAMPLES[:100] / 8)


@pytest.mark.parametrize(
    ("name", "format"),
    [
        ("seisan/tests/data/2005-07-23-1452-04S.CER___030", "SEISAN"),
        ("kinemetrics/tests/data/BI008_MEMA-04823.evt", "KINEMETRICS_EVT"),
        ("nied/tests/data/test.knet", "KNET"),
        ("css/tests/data/test_css.wfdisc", "CSS"),
        ("sac/tests/data/test.sac.swap", "SAC"),
        ("mseed/tests/data/RJOB.BW.EHZ.D.300806.0000.fullseed", "MSEED"),
    ],
)
def test_the_files_of_instruments_that_obspy_ships_read_as_it_reads_them(name, format):
    if not (SHIPPED / name).exists():
        pytest.skip("this ObsPy has no sample files")
    expected = {one.id: one.data for one in obspy.read(str(SHIPPED / name), format=format)}
    np.testing.assert_equal(whole(SHIPPED / name), expected)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("format", [None, "obspy", "sac", "mseed"])
@pytest.mark.parametrize("protocol", [0, 1, 2])
def test_nothing_is_unpickled(tmp_path, saved, refusal, protocol, format):
    content = pickle.dumps(("obspy.core.stream", Trap(tmp_path / "ran"), "\0" * 99), protocol)
    for name in ("x.pickle", "x.segy", "x"):
        refusal(saved(content, name), format=format)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("block", [700, 1 << 20])
def test_mseed_3_has_components_gaps_and_overlaps(saved, monkeypatch, block):
    monkeypatch.setattr(miniseed, "MSEED_BLOCK", block)
    path = saved(third(3500, 7000) + third(0, 9000, "N") + third(0, 3000) + third(6500, 9000), "x")
    expected = np.array([SAMPLES] * 2, float)
    expected[0, 3000:3500] = np.nan
    assert_array_equal(whole(path)[Z], expected[0])
    assert_array_equal(whole(path, channels="all")["CH.DAVOX..HH"], expected)
    assert_unbroken(read(path, channel="Z"), T0, 100)


def test_damaged_mseed_3_is_refused(saved, refusal):
    content = bytearray(third(0, 3000))
    assert "pymseed cannot" in refusal(saved(bytes(content[:-30]), "x.mseed"))
    content[700] ^= 1
    assert "CRC" in refusal(saved(bytes(content), "x.mseed"))


def test_a_piece_that_comes_megabytes_late_fills_its_gap(tmp_path):
    samples = np.random.default_rng(0).integers(-(2**27), 2**27, 550_000).astype(np.int32)
    spans = [(0, 5000), (6000, 540_000), (5000, 6000), (540_000, 550_000)]
    path = written(tmp_path / "x", "MSEED", *(trace(samples[a:b], delay=a / 100) for a, b in spans))
    assert path.stat().st_size > 2 << 20
    np.testing.assert_equal(whole(path), {Z: samples})
    with coconut_lsm.open_recordings(None, "any") as index:
        index.load(path)
        assert list(index.recordings()) == [Z]
        assert_array_equal(index.get(Z), samples)


@pytest.mark.parametrize("block", [1024, 1 << 20])
def test_samples_that_contradict_earlier_ones_are_another_recording(saved, monkeypatch, block):
    monkeypatch.setattr(miniseed, "MSEED_BLOCK", block)
    path = saved(mseed(0, 4000) + mseed(4000, 9000, delay=-30), "x.mseed")
    expected = {Z: SAMPLES[:4000], f"{Z}@2024-01-01T00:00:10.000000Z": SAMPLES[4000:]}
    np.testing.assert_equal(whole(path), expected)
    with coconut_lsm.open_recordings(None, "any") as index:
        index.load(path)
        np.testing.assert_equal({name: index.get(name) for name in index.recordings()}, expected)


def test_a_small_correction_of_the_clock_does_not_split_a_recording(saved):
    found = whole(saved(mseed(0, 4000) + mseed(4000, 9000, delay=-0.03), "x.mseed"))
    np.testing.assert_equal(found, {Z: np.delete(SAMPLES, [4000, 4001, 4002])})


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize(("start", "stop"), [(600, 700), (80, 200)])
def test_a_gap_or_an_overlap_between_files_is_honoured(saved, together, start, stop):
    files = [saved(mseed(0, 100), "a.mseed"), saved(mseed(start, stop), "b.mseed")]
    expected = SAMPLES[:stop].astype(float)
    expected[100:start] = np.nan
    with coconut_lsm.open_recordings(None, 16) as index:
        for source in [files] if together else files:
            index.load(source)
        assert_array_equal(index.get(Z), expected)


def test_rates_that_are_one_inside_a_file_are_one_between_files(saved):
    parts = third(0, 500), third(500, 900, rate=100.002)
    assert list(whole(saved(b"".join(parts), "both"))) == [Z]
    with coconut_lsm.open_recordings(None, "any") as index:
        index.load([saved(part, f"{number}") for number, part in enumerate(parts)])
        assert_array_equal(index.get(Z), SAMPLES[:900])
        with pytest.raises(coconut_lsm.InputError, match=r"100\.002 Hz"):  # it would drift by two
            index.append(Z, np.arange(100_000), rate=100.002)
