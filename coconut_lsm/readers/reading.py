"""`read`, which opens a file, detects its format and hands it to that format's reader."""

from __future__ import annotations

import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..errors import CoconutError, InputError, StorageError
from .batch import Batch
from .formats.format_table import FORMATS
from .source.channel_order import ChannelOrder
from .source.detection import detect_format
from .source.input_file import Progress
from .source.options import Options, check_choice
from .source.paths import as_given, wfdb_header
from .source.source import Source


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

    Each option that is left as None is detected from the file.

    Args:
        path: the file.
        length: the length that every series must have. A `.bin` file needs it.
        recordings: read each series as a recording, in which missing values are gaps.
        format: npy, npz, bin, fvecs, csv, ucr, ts, arff, tsf, jsonl, parquet, xlsx, hdf5, mat,
            mseed, sac, obspy, wfdb, edf, fits or wav.
        form: the layout of a table: one series per row ("wide"), one value per row ("long"), or
            a single "recording".
        resample: resample every series to this many points. True means to `length` points.
        missing: "skip" the series that have missing values, or "interpolate" them.
        channel: which of several channels or value columns to read: a name, or a number from 0.
        array: which array, dataset, variable, sheet, FITS table or list holds the values.
        encoding: the encoding of a text file, such as "cp1251".
        delimiter: the character between fields, or "tab" or "space".
        decimal: the decimal mark, "." or ",".
        header: whether a table begins with the names of its columns.
        first_column: what a table's first column holds: "label", "value", "id" or "time".
        label_column: the column or key of labels: its name, its number from 1, or "none".
            Several columns, given as a sequence or separated by commas, together name a series.
        time_column: the column or key of times: its name, its number from 1, or "none".
            Several columns together hold the parts of a date.
        date_order: whether 03/04 is day first ("dmy") or month first ("mdy").
        channels: the channels to read together: "all", or their names or numbers from 0, as a
            sequence or separated by commas.
        rate: the sample rate in hertz, for a recording that has no timestamps of its own.
        start: the time of such a recording's first sample. It needs `rate`, except for a WFDB
            record that has no date.
        skip: how many lines at the top of a text table to skip.
        header_line: the line that names the columns, counted from 1.
        columns: the columns that hold a row's values, by name or by number from 1. Give a
            sequence, "A,B", or "A:B" for a range.
        missing_value: one or more extra markers of a missing value in a table, such as -9999.
        report: a function that is called with one line that says what was detected.
        progress: a function that is called with the number of bytes read so far, and the size of
            the file or None.

    Returns:
        An iterator of `Batch`, for `Index.load` or `Index.ingest`, or to use as arrays.

    Raises:
        InputError: the file is damaged, ambiguous or empty. This may be raised after some batches
            have been yielded.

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
    """Read a file with options that are already checked.

    `index_channels` and `order` set the attributes of the same names, which `Source` describes.
    """
    source = Source(wfdb_header(as_given(path), options.format), options, progress)
    source.index_channels = index_channels
    if order is not None:
        source.order = order
    return read_source(source, report)


def read_source(source: Source, report: Callable[[str], object] | None = None) -> Iterator[Batch]:
    """Read a source that is not yet open. Its `notes` and `roles` remain available afterwards."""
    check_choice("format", source.options.format, tuple(FORMATS))
    return _with_reports(source, _read_batches(source), report or (lambda line: None))


def _read_batches(source: Source) -> Iterator[Batch]:
    """Open the source, detect its format unless the caller gave one, and run its reader."""
    with _translating_io_errors(source), source:
        if not source.head:
            raise source.error("the file is empty.")
        format = FORMATS[source.options.format or detect_format(source)]
        source.refuse_options_except(format.options, format.title)
        source.notes.insert(0, format.title)
        yield from format.reader(source)
        if source.size is not None:
            source.report_progress(source.size)


@contextmanager
def _translating_io_errors(source: Source) -> Iterator[None]:
    """Raise `InputError` if the file is at fault, and `StorageError` if the system is."""
    try:
        yield
    except CoconutError:
        raise
    except (EOFError, zlib.error, zipfile.BadZipFile) as error:
        raise source.error(f"the file is damaged or cut short ({error}).") from error
    except OSError as error:
        if error.errno is None:  # This is how gzip and pyarrow report damage.
            raise source.error(f"the file is damaged or cut short ({error}).") from error
        if error.filename == source.path:
            raise InputError(f"{source.name}: {error.strerror}.") from error
        raise StorageError(
            f"{source.name}: reading it, or writing to the temporary folder (TMPDIR), "
            f"failed: {error}"
        ) from error


def _with_reports(
    source: Source, batches: Iterator[Batch], report: Callable[[str], object]
) -> Iterator[Batch]:
    """Report what was detected before the first batch, and any later findings at the end."""
    notes_reported = 0  # There is always at least one note, which names the format.
    for batch in batches:
        if not notes_reported:
            report(source.report_line())
            notes_reported = len(source.notes)
        yield batch
    if not notes_reported:
        raise source.error("there are no series in it.")
    if len(source.notes) > notes_reported:
        report(source.report_line(first_note=notes_reported))
