"""EDF, BDF, WAV and WFDB: signals side by side."""

import datetime
import gzip

import edfio
import numpy as np
import pytest
import soundfile
import wfdb
from numpy.testing import assert_array_equal, assert_equal

import coconut_lsm
from coconut_lsm.readers import read
from coconut_lsm.readers.formats import edf, wav
from coconut_lsm.readers.formats import wfdb as physionet

from ..assemble.test_channels import whole
from ..assemble.test_sample_times import MS, T0, assert_unbroken

LEADS = np.random.default_rng(0).standard_normal((3, 1000)) * 50 + 20


@pytest.fixture(params=["Edf", "Bdf"])
def night(request, tmp_path, monkeypatch):
    """Write a file of ten records, and give its path and what edfio reads from it."""
    monkeypatch.setattr(edf, "BLOCK_BYTES", 2500)
    kind, signal = getattr(edfio, request.param), getattr(edfio, request.param + "Signal")

    def write(date=datetime.date(2024, 1, 1)):
        signals = [signal(LEADS[0], 100, label="Fz"), signal(LEADS[1], 100, label="Cz")]
        kind(
            [*signals, signal(LEADS[2, :250], 25, label="Resp")],
            recording=edfio.Recording(startdate=date),
            starttime=datetime.time(0, 0, 1, 250_000),
            annotations=[edfio.EdfAnnotation(2, None, "lights off")],
        ).write(path := tmp_path / "night.rec")
        file = getattr(edfio, f"read_{request.param.lower()}")(path)
        return path, {f"night:{one.label}": np.array(one.data) for one in file.signals}

    return write


def with_onsets(path, onsets):
    content = path.read_bytes().replace(b"DF+C", b"DF+D")
    for old, new in onsets.items():
        old, new = b"+%d.25\x14\x14\0" % old, b"+%b\x14\x14\0" % new
        assert content.count(old + b"\0" * (len(new) - len(old))) == 1
        content = content.replace(old + b"\0" * (len(new) - len(old)), new)
    path.write_bytes(content)


def test_edf_signals_are_in_physical_units_at_their_own_rates(night, refusal):
    path, expected = night()
    assert_equal(whole(path), expected)
    assert_unbroken(read(path, channel="resp"), T0 + 1250 * MS, 25)
    assert "'Fz', 'Cz' at 100 Hz, 'Resp' at 25 Hz" in refusal(path, channels="all")
    both = [expected["night:Cz"], expected["night:Fz"]]
    assert_array_equal(whole(path, channels="Cz,Fz")["night"], both)
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert_equal(whole(path), expected)


def test_edf_whose_date_is_withheld_takes_one(night):
    path, _ = night(date=None)
    assert {batch.start for batch in read(path)} == {None}
    assert_unbroken(read(path, channel=0, start=T0), T0, 100)


@pytest.mark.parametrize("date", [None, datetime.date(2024, 1, 1)])
def test_the_pauses_of_a_discontinuous_edf_are_gaps(night, date):
    path, expected = night(date)
    with_onsets(path, {9: b"200000.25", 8: b"11.75", 7: b"10.75"})
    samples = expected["night:Fz"]
    with coconut_lsm.open_recordings(None, "any") as index:
        index.load(path, channel="Fz")
        before = np.r_[samples[:700], [np.nan] * 350, samples[700:900], np.nan]
        assert_array_equal(index.get("night:Fz", 0, 1251), before)
        assert_array_equal(index.get("night:Fz", 19_999_999), np.r_[np.nan, samples[900:]])


def test_damaged_edf_is_refused(night, saved, refusal):
    path, _ = night()
    content = path.read_bytes()
    record = (len(content) - 5 * 256) // 10
    for cut in (7, record):
        assert "shorter than its header" in refusal(saved(content[:-cut], "x.edf"))
    assert "header is damaged" in refusal(saved(content[:700], "x.edf"))
    at = 256 + 4 * 104  # the first physical minimum
    assert "-1,5" in refusal(saved(content[:at] + b"-1,5    " + content[at + 8 :], "x.edf"))
    with_onsets(path, {8: b"3.25"})
    assert "backwards" in refusal(path)


@pytest.mark.parametrize(
    ("subtype", "bits"),
    [("PCM_U8", 8), ("PCM_16", 16), ("PCM_24", 24), ("PCM_32", 32), ("FLOAT", 0)],
)
def test_wav_gives_the_numbers_that_it_stores(tmp_path, monkeypatch, subtype, bits):
    monkeypatch.setattr(wav, "BLOCK_SAMPLES", 300)
    counts = np.random.default_rng(0).integers(-(2**bits) // 2, 2**bits // 2, (2, 500), np.int32)
    counts = counts if bits else LEADS[:2].astype(np.float32)
    soundfile.write(
        path := tmp_path / "x.wav", (counts << 32 - bits if bits else counts).T, 8000, subtype
    )
    assert_equal(whole(path), {"x:0": counts[0], "x:1": counts[1]})
    assert_array_equal(whole(path, channels="all")["x"], counts)
    assert_unbroken(read(path, channel=1, start=T0), T0, 8000)


def test_wav_that_is_cut_short_is_refused_and_one_that_was_streamed_is_not(tmp_path, refusal):
    soundfile.write(path := tmp_path / "x.wav", np.arange(500, dtype=np.int16), 8000)
    content = path.read_bytes()
    path.write_bytes(content[:-100])
    assert "shorter than its header" in refusal(path)
    path.write_bytes(content[:4] + b"\xff" * 4 + content[8:40] + b"\xff" * 4 + content[44:])
    assert_array_equal(whole(path)["x"], np.arange(500))


@pytest.mark.parametrize(("frames", "piece"), [(1_100_000, None), (1000, 300)])
def test_wfdb_first_differences_are_summed_across_reads(saved, monkeypatch, frames, piece):
    signals = ["8 200 12 0 17 0 0 a"] + ["8 100 12 0 -5 0 0 b"] * bool(piece)
    if piece:
        monkeypatch.setattr(physionet, "BLOCK_SAMPLES", piece)
    steps = np.random.default_rng(0).integers(-3, 4, frames * len(signals), np.int8)
    saved(steps.tobytes(), "r.dat")
    lines = [f"r {len(signals)} 360 {frames}", *(f"r.dat {signal}" for signal in signals), ""]
    path = saved("\n".join(lines), "r.hea")
    expected = wfdb.rdrecord(str(path.with_suffix(""))).p_signal.T
    assert_array_equal(list(whole(path).values()), expected)


def test_wfdb_first_differences_begin_again_in_each_segment(saved, monkeypatch):
    monkeypatch.setattr(physionet, "BLOCK_SAMPLES", 70)
    for name in "ab":
        saved(
            np.random.default_rng(ord(name)).integers(-3, 4, 200, np.int8).tobytes(), f"{name}.dat"
        )
        saved(f"{name} 1 360 200\n{name}.dat 8 200 12 0 17 0 0 II\n", f"{name}.hea")
    path = saved("r/2 1 360 400\na 200\nb 200\n", "r.hea")
    assert_array_equal(whole(path)["r"], wfdb.rdrecord(str(path.with_suffix(""))).p_signal[:, 0])


def test_a_name_that_two_signals_share_is_answered_with_their_numbers(night, refusal):
    path, expected = night()
    path.write_bytes(path.read_bytes().replace(b"Cz  ", b"Fz  ", 1))
    for options in {"channel": "Fz"}, {"channels": "Resp,fz"}:
        assert "Pick by number: 0 or 1." in refusal(path, **options)
    assert_array_equal(*whole(path, channel=1).values(), expected["night:Cz"])
