"""The table of supported formats. `source/detection.py` decides which one a file is in."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..batch import Batch
from ..source.source import Source
from .arrays import read_bin, read_fvecs, read_npy, read_npz
from .delimited.reader import read_csv
from .edf import read_edf
from .excel import read_xlsx
from .fits import read_fits
from .hdf5 import read_hdf5
from .jsonl import read_jsonl
from .matlab import read_mat
from .miniseed import read_mseed
from .monash import read_tsf
from .obspy_formats import read_obspy, read_sac
from .parquet import read_parquet
from .ts_and_arff import read_arff, read_ts
from .wav import read_wav
from .wfdb import read_wfdb


@dataclass(frozen=True)
class Format:
    """A file format.

    Attributes:
        title: what messages call the format.
        reader: the function that reads an open source in this format.
        options: the options with which the reader selects values. Other such options are refused.
    """

    title: str
    reader: Callable[[Source], Iterator[Batch]]
    options: tuple[str, ...] = ()


_CHANNELS = ("channel", "channels")
_COLUMNS = ("form", "first_column", "label_column", "time_column", "columns", "missing_value")
_LINES = ("skip", "header_line")

FORMATS = {
    "npy": Format("NumPy array", read_npy, _CHANNELS),
    "npz": Format("NumPy archive", read_npz, (*_CHANNELS, "array", "label_column")),
    "bin": Format("headerless float32", read_bin),
    "fvecs": Format("fvecs", read_fvecs),
    "csv": Format("text table", read_csv, (*_CHANNELS, *_COLUMNS, *_LINES)),
    "ucr": Format("UCR table", read_csv, (*_CHANNELS, *_COLUMNS, *_LINES)),
    "ts": Format("aeon/sktime .ts", read_ts, _CHANNELS),
    "arff": Format("ARFF", read_arff, (*_CHANNELS, "label_column")),
    "tsf": Format("Monash .tsf", read_tsf, ("label_column", "time_column")),
    "jsonl": Format("JSON", read_jsonl, (*_CHANNELS, *_COLUMNS, "array")),
    "parquet": Format("Parquet", read_parquet, (*_CHANNELS, *_COLUMNS, "array")),
    "xlsx": Format("Excel workbook", read_xlsx, (*_CHANNELS, *_COLUMNS, *_LINES, "array")),
    "mat": Format("MATLAB", read_mat, (*_CHANNELS, *_COLUMNS, "array")),
    "hdf5": Format("HDF5", read_hdf5, (*_CHANNELS, *_COLUMNS, "array")),
    "mseed": Format("miniSEED", read_mseed, _CHANNELS),
    "sac": Format("SAC", read_sac, _CHANNELS),
    "obspy": Format("seismic traces", read_obspy, _CHANNELS),
    "wfdb": Format("WFDB", read_wfdb, _CHANNELS),
    "edf": Format("EDF or BDF", read_edf, _CHANNELS),
    "fits": Format("FITS", read_fits, (*_CHANNELS, "array", "time_column")),
    "wav": Format("WAV", read_wav, _CHANNELS),
}
