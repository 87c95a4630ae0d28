"""Detect the format of a file from its first bytes and its name.

The result is a key of the table in `formats/format_table.py`.
"""

import importlib.util
import re

from .input_file import ZIP_SIGNATURE
from .obspy_detection import detect_obspy_format
from .source import Source

BDF_SIGNATURE = b"\xffBIOSEMI"
MSEED2_RECORD = re.compile(rb"[0-9 \0]{6}[DRQM][ \0][ -~\0]{12}")
MSEED3_SIGNATURE = b"MS\x03"
SLIST_HEADER = rb"timeseries.*, *\d+ *samples,.*(slist|tspair)"  # in `lower_case_ascii` text

_SUFFIXES = {
    "npy": ".npy",
    "npz": ".npz",
    "bin": ".bin",
    "fvecs": ".fvecs",
    "ucr": ".ucr",
    "ts": ".ts",
    "arff": ".arff",
    "tsf": ".tsf",
    "jsonl": ".jsonl .ndjson .json",
    "parquet": ".parquet",
    "hdf5": ".h5 .hdf5",
    "mseed": ".mseed .miniseed .mseed3",
    "sac": ".sac",
    "obspy": ".gse .gse2 .sgy .segy .su .seg2 .sg2 .gcf .qhd .wfdisc .rt130 .dmx",
    "wfdb": ".hea",
    "edf": ".edf .bdf",
    "fits": ".fits",
    "wav": ".wav",
}
_FORMAT_BY_SUFFIX = {
    suffix: format for format, suffixes in _SUFFIXES.items() for suffix in suffixes.split()
}

# These are patterns of a file's first bytes. They are tried in order.
_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "npz": ZIP_SIGNATURE,
    "parquet": rb"PAR1\x15",
    "mat": rb"MATLAB .{117}(\0[\1\2]IM|[\1\2]\0MI)",
    "hdf5": rb"(.{512}){0,4}\x89HDF\r\n",
    "mseed": MSEED3_SIGNATURE,
    "sac": rb".{304}(\0\0\0[\6\7]|[\6\7]\0\0\0).{0,324}-12345",
    "obspy": (
        rb"DELTA: .*LENGTH: "  # Seismic Handler's ASCII format
        rb"|43981 \d+ \d+\s+\d+\|"  # Seismic Handler's Q format
        rb"|Origin Time  .*Station Code"  # K-NET
        rb"|DATASET .*FILE_TYPE"  # PDAS
        rb"|(.*\n)?WID[12] +\d{4}[^\n]{60}"  # GSE
        rb"|([ \d.eE+-]{75}\r?\n){14}([ \d-]{50}\r?\n){8}"  # alphanumeric SAC
    ),
    "edf": BDF_SIGNATURE + rb"|0 {7}[^\n]{160}\d\d\.\d\d\.[^\n]{82}",
    "fits": b"SIMPLE  =",
    "wav": rb"(RIFF|RIFX|RF64).{4}WAVE",
}

# These are patterns of a line near the top of a text file, in lower case. They are tried in order.
_TEXT_PATTERNS = {
    "obspy": SLIST_HEADER,
    "tsf": rb"^\s*@(frequency|horizon)\s",
    "arff": rb"^\s*@relation\s",
    "ts": rb"^\s*@problemname\s",
    "jsonl": rb'\A\s*(\{\s*"|\[\s*[-\d\[{])',
}

# Each signature maps to what the file is, and what the user can do about it.
_UNSUPPORTED = {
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

# These formats have no header, so their first values may look like any signature.
_KNOWN_ONLY_BY_SUFFIX = ("bin", "fvecs")

# Release 0.1 read a text table that had the suffix of one of these formats, and that must keep
# working. Each format maps to what the warning calls it.
_MAY_BE_A_MISNAMED_TABLE = {
    "hdf5": "HDF5",
    "sac": "SAC",
    "obspy": "seismic traces",
    "edf": "EDF or BDF",
    "fits": "FITS",
    "wav": "WAV",
}
_ENDS_IN_A_NUMBER = re.compile(rb"(^|[,;|\s])[-+.]{0,2}\d[\d.e+-]{0,30}\s?$")


def detect_format(source: Source) -> str:
    """Return the name of the format of an open source.

    A signature in the first bytes outweighs the suffix, and the suffix outweighs the look of the
    text. A file with none of these is taken for a text table.
    """
    by_suffix = _FORMAT_BY_SUFFIX.get(source.suffix)
    if by_suffix in _KNOWN_ONLY_BY_SUFFIX:
        return by_suffix
    if by_signature := _detect_by_signature(source, by_suffix):
        return by_signature
    _refuse_unsupported_format(source)
    if by_suffix in _MAY_BE_A_MISNAMED_TABLE and _looks_like_text_table(source.head):
        source.warn(f"it is read as text, since it is not {_MAY_BE_A_MISNAMED_TABLE[by_suffix]}.")
    elif by_suffix:
        return by_suffix
    return _detect_binary_without_signature(source) or _detect_text_format(source.head)


def lower_case_ascii(head: bytes) -> bytes:
    """Return the ASCII characters among some bytes, in lower case and with LF for CR.

    This drops byte-order marks and the zeros of UTF-16, so that one pattern fits any encoding.
    """
    return re.sub(rb"[^\t-~]", b"", head).lower().replace(b"\r", b"\n")


def _detect_by_signature(source: Source, by_suffix: str | None) -> str | None:
    head = source.head
    if head.startswith(ZIP_SIGNATURE):
        with source.open_zip() as archive:
            if "xl/workbook.xml" in archive.namelist():
                return "xlsx"
    for format, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return format
    # The start of a miniSEED 2 record could also be text, such as a WFDB header. Text has no zeros.
    if MSEED2_RECORD.match(head) and b"\0" in head[:64] and by_suffix != "wfdb":
        return "mseed"
    return None


def _refuse_unsupported_format(source: Source) -> None:
    for signature, description in _UNSUPPORTED.items():
        if source.head.startswith(signature):
            raise source.error(f"this file is {description}.")


def _detect_binary_without_signature(source: Source) -> str | None:
    if source.options.encoding is not None or not _is_binary(source.head):
        return None
    # MATLAB 4 has no signature. The suffix alone is not enough, as MATLAB also saves text as .mat.
    if source.suffix == ".mat":
        return "mat"
    if importlib.util.find_spec("obspy") is None:
        raise source.error(
            "this is not text, nor a format that is known by its name or first bytes. If it holds "
            'seismic traces, run pip install ".[seismic]" in the coconut-lsm folder.'
        )
    return "obspy" if detect_obspy_format(source) else None


def _detect_text_format(head: bytes) -> str:
    text = lower_case_ascii(head)
    for format, pattern in _TEXT_PATTERNS.items():
        if re.search(pattern, text, re.MULTILINE):
            return format
    return "csv"


def _looks_like_text_table(head: bytes) -> bool:
    """Return whether the bytes are text in which most lines end in a number."""
    lines = [line for line in lower_case_ascii(head).splitlines() if line.strip()]
    numeric_lines = [line for line in lines if _ENDS_IN_A_NUMBER.search(line)]
    return 2 * len(numeric_lines) > len(lines) and not _is_binary(head)


def _is_binary(head: bytes) -> bool:
    """Return whether the bytes have many control characters in every plausible encoding."""
    texts = [head.decode("latin-1")]
    for encoding in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        text = head.decode(encoding, "replace")
        is_mostly_ascii = len(re.findall("[ -~]", text)) > len(text) // 2
        if text.startswith("\ufeff") or is_mostly_ascii:
            texts.append(text)
    return all(map(_has_many_control_characters, texts))


def _has_many_control_characters(text: str) -> bool:
    count = len(re.findall("[\0-\x08]", text.rstrip("\0")))
    return count > max(2, len(text) // 50)
