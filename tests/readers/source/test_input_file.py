"""Zip files, pipes, the limit on expansion, and what every format has in common."""

import contextlib
import gzip
import io
import sys
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from coconut_lsm import InputError
from coconut_lsm.readers import CHOICES, read
from coconut_lsm.readers.source import input_file

from ..assemble.test_channels import whole


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(out := io.BytesIO(), "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return out.getvalue()


def as_mat(array):
    scipy.io.savemat(out := io.BytesIO(), {"val": array}, do_compression=True)
    return out.getvalue()


def test_a_zip_of_one_file_is_that_file(saved, series):
    files = {"set/": "", "set/A_TRAIN.tsv": "1\t2\t3\n2\t5\t4\n", "__MACOSX/set/._A_TRAIN.tsv": "?"}
    found = series(saved(zipped(files), "x.zip"))
    assert (found.values.tolist(), found.labels) == ([[2, 3], [5, 4]], ["1", "2"])


def test_a_zipped_table_is_read_ahead_for_the_order_of_its_dates(saved, small_blocks):
    rows = "".join(f"{day:02}/01/2024,{day}.5\n" for day in range(1, 20))
    found = list(read(saved(zipped({"flow.csv": "date,value\n" + rows}), "x.zip")))
    assert (found[0].recording, found[0].times[1]) == ("flow", np.datetime64("2024-01-02"))


@pytest.mark.parametrize(
    "packed",
    [bytes, gzip.compress, lambda data: zipped({"x.mat.gz": gzip.compress(data)})],
    ids=["plain", "gzip", "zip"],
)
def test_a_format_that_needs_a_whole_file_comes_through_a_pipe(monkeypatch, series, packed):
    pipe = io.BytesIO(packed(as_mat(np.eye(3))))
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=pipe))
    assert_array_equal(series("-", form="wide").values, np.eye(3))


def test_other_zip_files_are_refused(saved, refusal):
    assert "'a.csv', 'b.csv'. Unpack" in refusal(saved(zipped({"a.csv": "1", "b.csv": "2"})))
    assert "Unpack" in refusal(saved(zipped({"a.csv": "1,2\n"}, zipfile.ZIP_BZIP2)))
    damaged = zipped({"a.csv": "1.5,2.5\n"}, zipfile.ZIP_STORED).replace(b"2.5", b"3.5")
    assert "damaged" in refusal(saved(damaged))


def test_no_damage_to_a_zip_file_gives_other_values_or_another_error(saved):
    whole_file = zipped({"a.csv": "1.5,2.5\n"})
    for at in range(4, len(whole_file)):
        damaged = whole_file[:at] + bytes([whole_file[at] ^ 0xA0]) + whole_file[at + 1 :]
        with contextlib.suppress(InputError):
            assert whole(saved(damaged))[None].tolist() == [[1.5, 2.5]]


def test_a_file_that_expands_past_the_limit_is_refused(saved, refusal, monkeypatch):
    zeros = np.zeros((512, 512))
    np.savez_compressed(npz := io.BytesIO(), zeros)
    np.save(npy := io.BytesIO(), zeros)
    bombs = [npz.getvalue(), gzip.compress(npy.getvalue()), zipped({"x": npy.getvalue()})]
    bombs += [as_mat(zeros), zipped({"x.gz": bombs[1]})]
    for bomb in bombs:
        assert_array_equal(whole(saved(bomb, "x"), form="wide")[None], zeros)
    monkeypatch.setattr(input_file, "MAX_EXPANDED_BYTES", 1 << 20)
    for bomb in bombs:
        assert "over 200 times its size and over 1 MB" in refusal(saved(bomb, "x"))
    noise = np.random.default_rng(0).integers(0, 2, zeros.shape).astype(float)
    assert_array_equal(whole(saved(as_mat(noise), "x"), form="wide")[None], noise)


@pytest.mark.parametrize(
    ("start", "format", "module", "extra"),
    [
        (b"MS\3", None, "pymseed", "seismic"),
        (b"TIMESERIES A_B__C_, 1 samples, 1 sps, 2024-01-01, SLIST", None, "obspy", "seismic"),
        (b"\0\1\2\3" * 99, None, "obspy", "seismic"),
        (b"\xffBIOSEMI", None, "edfio", "edf"),
        (b"SIMPLE  =", None, "astropy.io.fits", "fits"),
        (b"\x89HDF\r\n", None, "h5py", "hdf5"),
        (b"MATLAB 5".ljust(124) + b"\0\1IM", None, "scipy.io", "matlab"),
        (b"MATLAB 7.3".ljust(124) + b"\0\2IM", None, "h5py", "matlab"),
        (b"RIFF1234WAVE", None, "soundfile", "wav"),
        (b"x", "xlsx", "openpyxl", "excel"),
    ],
)
def test_a_missing_extra_names_the_command_that_installs_it(
    saved, refusal, monkeypatch, pytestconfig, start, format, module, extra
):
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install ".[{extra}]"' in refusal(saved(start, "x"), format=format)
    project = (pytestconfig.rootpath / "pyproject.toml").read_text()
    (line,) = (line for line in project.splitlines() if line.startswith(f"{extra} = "))
    assert module.partition(".")[0] in line


def test_the_manual_lists_every_format(pytestconfig):
    pages = [pytestconfig.rootpath / f"docs/reference/{page}.md" for page in ("files", "formats")]
    text = "".join(page.read_text() for page in pages)
    assert [name for name in CHOICES["format"] if f"`{name}`" not in text] == []


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("slist.txt", {"XX.DEMO..HHZ": (180,)}),
        ("version3.mseed", {"XX.DEMO..HHZ": (100,)}),
        ("sample.sac", {"XX.DEMO..HHZ": (200,)}),
        ("sample.edf", {"sample:Fz": (200,), "sample:Cz": (200,)}),
        ("sample.fits", {"sample": (60,)}),
        ("sample.wav", {"sample": (200,)}),
        ("sample.tsf", {None: (3, 8)}),
        *((f"sample.{suffix}", {None: (6, 16)}) for suffix in ("mat", "h5", "xlsx", "zip")),
    ],
)
def test_the_sample_files_read_with_no_options(data, name, shapes):
    assert {name: x.shape for name, x in whole(data / "misread" / name).items()} == shapes
