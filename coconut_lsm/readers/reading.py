"""`read`: tells a file's format, and hands it to that format's reader."""

from __future__ import annotations

import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..errors import CoconutError, InputError, StorageError
from .advice import refusal
from .batch import Batch
from .formats.registry import FORMATS, format_of
from .source.channel_order import ChannelOrder
from .source.file import Progress, Source, as_given
from .source.options import Options


def read(
    path: str | os.PathLike[str],
    *,
    length: int | None = None,
    recordings: bool = False,
    format: str | None = None,
    form: str | None = None,
    resample: int | None = None,
    missing: str | None = None,
    channel: int | str | None = None,
    array: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    first_column: str | None = None,
    label_column: int | str | Sequence[int | str] | None = None,
    time_column: int | str | Sequence[int | str] | None = None,
    date_order: str | None = None,
    channels: str | Sequence[int | str] | None = None,
    rate: float | None = None,
    start: Any = None,
    skip: int | None = None,
    header_line: int | None = None,
    columns: str | Sequence[int | str] | None = None,
    missing_value: str | float | Sequence[str | float] | None = None,
    report: Callable[[str], object] | None = None,
    progress: Progress | None = None,
) -> Iterator[Batch]:
    """Read a file of series or recordings, as batches of about 8 MB. "-" is standard input.

    Whatever is left as None is detected.

    Args:
        path: the file.
        length: the length that every series must have. A `.bin` file needs it.
        recordings: give each series as a recording, whose missing values are gaps.
        format: npy, npz, bin, fvecs, csv, ucr, ts, arff, tsf, jsonl, parquet, xlsx, hdf5, mat,
            mseed, sac, obspy, wfdb, edf, fits or wav.
        form: a table has a series a row ("wide"), a value a row ("long"), or is one "recording".
        resample: stretch every series to this many points; True means `length`.
        missing: "skip" the series that have missing values, or "interpolate" them.
        channel: which of several channels or value columns to read: a name, or a number from 0.
        array: which array, dataset, variable, sheet, FITS table or list holds the values.
        encoding: the encoding of a text file, such as "cp1251".
        delimiter: the mark between fields, or "tab" or "space".
        decimal: "." or ",".
        header: whether a table begins with the names of its columns.
        first_column: "label", "value", "id" or "time".
        label_column: the column or key of labels: its name, its number from 1, or "none".
            Several, as a sequence or with commas between, name a series together.
        time_column: the column or key of times, likewise. Several hold the parts of a date.
        date_order: whether 03/04 is day first ("dmy") or month first ("mdy").
        channels: several to read together: "all", or their names or numbers from 0, as a sequence
            or with commas between.
        rate: the samples a second of a recording that has no clock of its own.
        start: the time of its first sample. A WFDB record with no date takes it without `rate`.
        skip: how many lines at the top of a text table to pass over.
        header_line: the line that names the columns, counted from 1.
        columns: those that hold a row's values, by name or by number from 1: a sequence, "A,B",
            or "A:B" for a run of them.
        missing_value: one more mark of a missing value in a table, such as -9999, or several.
        report: called with one line that says what was detected.
        progress: called with the bytes read so far, and their total or None.

    Returns:
        An iterator of `Batch`, for `Index.load` or `Index.ingest`, or to use as arrays.

    Raises:
        InputError: the file is damaged, ambiguous or empty; perhaps after some batches.

    Example:
        >>> np.savetxt("beats.csv", [[1.5, 2, 3, 4], [4, np.nan, 2, 1]], delimiter=",")
        >>> [batch.values.tolist() for batch in coconut_lsm.read("beats.csv", missing="skip")]
        [[[1.5, 2.0, 3.0, 4.0]]]
    """
    options = Options(
        length=length,
        recordings=recordings,
        format=format,
        form=form,
        resample=resample,
        missing=missing,
        channel=channel,
        array=array,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        first_column=first_column,
        label_column=label_column,
        time_column=time_column,
        date_order=date_order,
        channels=channels,
        rate=rate,
        start=start,
        skip=skip,
        header_line=header_line,
        columns=columns,
        missing_value=missing_value,
    )
    return read_with(path, options, report, progress)


def read_with(
    path: str | os.PathLike[str],
    options: Options,
    report: Callable[[str], object] | None,
    progress: Progress | None,
    index_channels: int | None = None,
    order: ChannelOrder | None = None,
) -> Iterator[Batch]:
    """Do what `read` does. `index_channels` and `order` are as in `Source`."""
    source = Source(wfdb_header(as_given(path), options.format), options, progress)
    source.index_channels, source.order = index_channels, order or source.order
    return read_source(source, report)


def read_source(source: Source, report: Callable[[str], object] | None = None) -> Iterator[Batch]:
    """Read a source that is not yet open. It keeps its `notes` and `roles`."""
    if source.options.format not in (None, *FORMATS):
        raise refusal(
            f"--input-format cannot be {source.options.format!r}. "
            f"Choose one of {', '.join(map(repr, FORMATS))}."
        )
    return _reported(source, _batches(source), report or (lambda line: None))


def wfdb_header(path: str, format: str | None) -> str:
    """Swap a WFDB record's name, or the name of its samples, for that of its header."""
    base, suffix = os.path.splitext(path)
    if format in (None, "wfdb") and path != "-":
        if suffix.lower() == ".dat" and os.path.isfile(base + ".hea"):
            return base + ".hea"
        if not os.path.exists(path) and os.path.isfile(path + ".hea"):
            return path + ".hea"
    return path


def _batches(source: Source) -> Iterator[Batch]:
    try:
        with source:
            if not source.head:
                raise source.error("the file is empty.")
            format = FORMATS[source.options.format or format_of(source)]
            source.takes_only(format.options, format.title)
            source.notes.insert(0, format.title)
            yield from format.reader(source)
            if source.size is not None:
                source.advance(source.size)
    except CoconutError:
        raise
    except (EOFError, zlib.error, zipfile.BadZipFile) as error:
        raise source.error(f"the file is damaged or cut short ({error}).") from error
    except OSError as error:
        if error.errno is None:  # how gzip and pyarrow report damage
            raise source.error(f"the file is damaged or cut short ({error}).") from error
        if error.filename == source.path:
            raise InputError(f"{source.name}: {error.strerror}.") from error
        raise StorageError(
            f"{source.name}: reading it, or writing to the temporary folder (TMPDIR), "
            f"failed: {error}"
        ) from error


def _reported(
    source: Source, batches: Iterator[Batch], report: Callable[[str], object]
) -> Iterator[Batch]:
    """Report before the first batch, and again at the end only if more came to light."""
    told = 0
    for batch in batches:
        if not told:
            report(source.report_line())
            told = len(source.notes)
        yield batch
    if not told:
        raise source.error("there are no series in it.")
    if source.notes[told:]:
        report(source.report_line(first_note=told))
