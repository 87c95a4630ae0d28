"""The table of formats, and how a file's own is told."""

import importlib.util
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..batch import Batch
from ..source.content import ZIP, plain_text
from ..source.file import Source
from .archives import read_arff, read_ts
from .arrays import read_bin, read_fvecs, read_npy, read_npz
from .delimited.reader import read_csv
from .edf import BDF, read_edf
from .fits import read_fits
from .hdf5 import read_hdf5
from .jsonl import read_jsonl
from .matlab import read_mat
from .miniseed import MSEED_RECORD, VERSION_3, read_mseed
from .monash import read_tsf
from .parquet import read_parquet
from .sheets import read_xlsx
from .wav import read_wav
from .waveforms import SLIST, read_sac, read_waveforms, waveform_format
from .wfdb import read_wfdb


@dataclass(frozen=True)
class Format:
    """A format, and its reader.

    Attributes:
        options: those with which the reader picks out the values. It refuses the others.
        suffixes: how its files' names end, with spaces between.
        signature: a pattern of the bytes that its files begin with, which outweighs their names.
    """

    title: str
    reader: Callable[[Source], Iterator[Batch]]
    options: tuple[str, ...] = ()
    suffixes: str = ""
    signature: bytes | None = None


_CHANNELS = ("channel", "channels")
_OF_COLUMNS = ("form", "first_column", "label_column", "time_column", "columns", "missing_value")
_OF_TABLES = (*_OF_COLUMNS, *_CHANNELS, "skip", "header_line")
_OF_RECORDS = (*_OF_COLUMNS, *_CHANNELS, "array")

_EDF = BDF + rb"|0 {7}[^\n]{160}\d\d\.\d\d\.[^\n]{82}"
_SAC = rb".{304}(\0\0\0[\6\7]|[\6\7]\0\0\0).{0,324}-12345"
_SEISMIC_TEXT = (
    rb"DELTA: .*LENGTH: "  # Seismic Handler's text
    rb"|43981 \d+ \d+\s+\d+\|"  # and its Q
    rb"|Origin Time  .*Station Code"  # K-NET
    rb"|DATASET .*FILE_TYPE"  # PDAS
    rb"|(.*\n)?WID[12] +\d{4}[^\n]{60}"  # GSE
    rb"|([ \d.eE+-]{75}\r?\n){14}([ \d-]{50}\r?\n){8}"  # alphanumeric SAC
)
_SEISMIC_SUFFIXES = ".gse .gse2 .sgy .segy .su .seg2 .sg2 .gcf .qhd .wfdisc .rt130 .dmx"

FORMATS = {
    "npy": Format("NumPy array", read_npy, _CHANNELS, ".npy", rb"\x93NUMPY"),
    "npz": Format("NumPy archive", read_npz, (*_CHANNELS, "array", "label_column"), ".npz", ZIP),
    "bin": Format("headerless float32", read_bin, (), ".bin"),
    "fvecs": Format("fvecs", read_fvecs, (), ".fvecs"),
    "csv": Format("text table", read_csv, _OF_TABLES),
    "ucr": Format("UCR table", read_csv, _OF_TABLES, ".ucr"),
    "ts": Format("aeon/sktime .ts", read_ts, _CHANNELS, ".ts"),
    "arff": Format("ARFF", read_arff, (*_CHANNELS, "label_column"), ".arff"),
    "tsf": Format("Monash .tsf", read_tsf, ("label_column", "time_column"), ".tsf"),
    "jsonl": Format("JSON", read_jsonl, _OF_RECORDS, ".jsonl .ndjson .json"),
    "parquet": Format("Parquet", read_parquet, _OF_RECORDS, ".parquet", rb"PAR1\x15"),
    "xlsx": Format("Excel workbook", read_xlsx, (*_OF_TABLES, "array")),
    "mat": Format("MATLAB", read_mat, _OF_RECORDS, "", rb"MATLAB .{117}(\0[\1\2]IM|[\1\2]\0MI)"),
    "hdf5": Format("HDF5", read_hdf5, _OF_RECORDS, ".h5 .hdf5", rb"(.{512}){0,4}\x89HDF\r\n"),
    "mseed": Format("miniSEED", read_mseed, _CHANNELS, ".mseed .miniseed .mseed3", VERSION_3),
    "sac": Format("SAC", read_sac, _CHANNELS, ".sac", _SAC),
    "obspy": Format("seismic traces", read_waveforms, _CHANNELS, _SEISMIC_SUFFIXES, _SEISMIC_TEXT),
    "wfdb": Format("WFDB", read_wfdb, _CHANNELS, ".hea"),
    "edf": Format("EDF or BDF", read_edf, _CHANNELS, ".edf .bdf", _EDF),
    "fits": Format("FITS", read_fits, (*_CHANNELS, "array", "time_column"), ".fits", b"SIMPLE  ="),
    "wav": Format("WAV", read_wav, _CHANNELS, ".wav", rb"(RIFF|RIFX|RF64).{4}WAVE"),
}  # fmt: skip

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx, or as CSV",
    b"\xfd7zXZ": "compressed with xz. Unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or use gzip",
    b"BZh91AY": "compressed with bzip2. Unpack it, or use gzip",
    b"CDF\x01": "classic netCDF. Convert it with nccopy -k nc4",
    b"CDF\x02": "classic netCDF. Convert it with nccopy -k nc4",
    **{
        bytes([0x80, protocol]): "a pickle, which is never loaded. Save the values another way"
        for protocol in (2, 3, 4, 5)
    },
}
# Release 0.1 knew none of their suffixes, and read a text table under any of them.
_SOMETIMES_A_TABLE = ("hdf5", "sac", "obspy", "edf", "fits", "wav")
_OF_TEXT = {
    "obspy": SLIST,
    "tsf": rb"^\s*@(frequency|horizon)\s",
    "arff": rb"^\s*@relation\s",
    "ts": rb"^\s*@problemname\s",
    "jsonl": rb'\A\s*(\{\s*"|\[\s*[-\d\[{])',
}


def format_of(source: Source) -> str:
    head = source.head
    named = next((name for name, f in FORMATS.items() if source.suffix in f.suffixes.split()), None)
    if named in ("bin", "fvecs"):  # which may begin with any bytes at all
        return named
    if head.startswith(ZIP):
        with source.archive() as archive:
            if "xl/workbook.xml" in archive.namelist():
                return "xlsx"
    for name, format in FORMATS.items():
        if format.signature and re.match(format.signature, head, re.DOTALL):
            return name
    if MSEED_RECORD.match(head) and b"\0" in head[:64] and named != "wfdb":
        return "mseed"
    for magic, advice in _UNREAD.items():
        if head.startswith(magic):
            raise source.error(f"this file is {advice}.")
    if named in _SOMETIMES_A_TABLE and _has_rows_of_numbers(head):
        source.warn(f"it is read as text, since it is not {FORMATS[named].title}.")
    elif named:
        return named
    if _is_binary(head) and source.options.encoding is None:
        if source.suffix == ".mat":  # version 4 has no signature; and MATLAB saves text as .mat too
            return "mat"
        if _may_be_seismic(source):
            return "obspy"
    text = plain_text(head)
    return next((name for name, mark in _OF_TEXT.items() if re.search(mark, text, re.M)), "csv")


def _has_rows_of_numbers(head: bytes) -> bool:
    lines = [line for line in plain_text(head).splitlines() if line.strip()]
    rows = sum(bool(re.search(rb"(^|[,;|\s])[-+.]{0,2}\d[\d.e+-]{0,30}\s?$", n)) for n in lines)
    return 2 * rows > len(lines) and not _is_binary(head)


def _is_binary(head: bytes) -> bool:
    """Say whether control characters abound, whichever width the characters have."""
    texts = [head.decode("latin-1")]
    for encoding in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        text = head.decode(encoding, "replace")
        if text.startswith("\ufeff") or len(re.findall("[ -~]", text)) > len(text) // 2:
            texts.append(text)
    return all(len(re.findall("[\0-\x08]", t.rstrip("\0"))) > max(2, len(t) // 50) for t in texts)


def _may_be_seismic(source: Source) -> bool:
    if importlib.util.find_spec("obspy") is None:
        raise source.error(
            "this is not text, nor a format that is known by its name or first bytes. If it holds "
            'seismic traces, run pip install ".[seismic]" in the coconut-lsm folder.'
        )
    return waveform_format(source) is not None
