"""Detect different signals that would be stored as one recording because they get the same name.

A recording is usually named after its file, whichever column or array is picked. Loading column
"x" of a file and then column "y" would therefore append one signal to the other.
"""

import os
import warnings
import zipfile
from dataclasses import replace
from typing import Protocol

import numpy as np

from ... import inputs
from ...errors import InputError
from ...messages import Message, Option, input_error
from ..batch import Array, Batch
from ..reading import read_with
from ..source.options import Options
from ..source.quoting import shown
from ..source.source import Source

_COMPARED_SAMPLES = 64
_RELATIVE_TOLERANCE = 1e-6


class StoredRecordings(Protocol):
    """The methods of an index of recordings that these checks use."""

    def recordings(self) -> dict[str, int]: ...

    def get(self, name: str, start: int = 0, stop: int | None = None) -> Array: ...

    def times(self, name: str, start: int = 0, stop: int | None = None) -> Array: ...


def check_same_signal(file: Source, batch: Batch, stored: StoredRecordings, size: int) -> None:
    """Refuse, or warn about, a chunk that may be another signal than the recording it continues.

    `batch` is the first chunk of the column or array that was picked from `file`. The index already
    has a recording of that name, with `size` samples.
    """
    if batch.start is not None:
        return
    name = batch.recording or ""
    last_time = stored.times(name, size - 1, size)[0]
    advice = _how_to_keep_apart(file, name)
    if batch.times is not None and not np.isnat(last_time):
        clashes = batch.times[0] <= last_time
    elif name == file.stem:
        # A pipe cannot be read a second time for its other columns.
        can_reread = os.path.isfile(file.path)
        clashes = can_reread and _holds_other_signal(file, batch, stored, size)
        if not clashes:
            file.warn(f"it goes on the end of {inputs.shown(name)}, which ", advice)
    else:
        return
    if clashes:
        raise input_error(f"the index has a recording {inputs.shown(name)} already, which ", advice)


def _how_to_keep_apart(file: Source, name: str) -> Message:
    opening = "may be of another channel. To keep this one apart, use "
    if name != file.stem:
        return Message(opening, "another index.")
    picked = file.options.array if file.options.channel is None else file.options.channel
    return Message(
        opening,
        Option("name", f"{name}:{picked}"),
        ". To go on from its end, use ",
        Option("name", name),
        ".",
    )


def _holds_other_signal(file: Source, batch: Batch, stored: StoredRecordings, size: int) -> bool:
    """Return whether the stored recording begins or ends with a signal of the file but this one.

    To be safe, the answer is also yes if the file's other signals cannot be read.
    """

    def is_stored(values: Array) -> bool:
        count = min(len(values), size, _COMPARED_SAMPLES)
        for start in (0, max(size - len(values), 0)):
            samples = stored.get(batch.recording or "", start, start + count)
            if np.allclose(samples, values[:count], _RELATIVE_TOLERANCE, atol=0, equal_nan=True):
                return True
        return False

    if batch.values.ndim > 1:
        return True
    try:
        if is_stored(batch.values):
            return False
        return any(map(is_stored, _first_chunks(file.path, file.options)))
    except (InputError, zipfile.BadZipFile):
        return True


def _first_chunks(path: str, options: Options) -> list[Array]:
    """Return the first chunk of each column of a file, or of each array of a .npz file."""
    if options.channel is None:
        with zipfile.ZipFile(path) as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
        readings = [replace(options, array=name.removesuffix(".npy")) for name in members]
    else:
        readings = [replace(options, channel=None, channels="all")]
    chunks: list[Array] = []
    for reading in readings:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                first_batch = next(read_with(path, reading, None, None))
            chunks += list(np.atleast_2d(first_batch.values))
        except InputError:
            # An unreadable array, such as one of text, cannot have been stored, and is skipped.
            if reading.channels:
                raise
    if not chunks:
        raise InputError(f"{path}: none of its signals can be read.")
    return chunks


class DateRanges:
    """The dates that each file of one load covers, for recordings that are named by a column."""

    def __init__(self) -> None:
        # The first and last date, by recording and then by file.
        self._ranges: dict[str, dict[str, tuple[np.datetime64, np.datetime64]]] = {}

    def add(self, path: str, batch: Batch) -> None:
        """Extend the range of a file, and refuse it if it overlaps the range of another file."""
        if batch.times is None or not len(batch.times):
            return
        name = batch.recording or ""
        ranges = self._ranges.setdefault(name, {})
        first = ranges[path][0] if path in ranges else batch.times[0]
        last = batch.times[-1]
        ranges[path] = first, last
        for other_path, (other_first, other_last) in ranges.items():
            if other_path != path and max(first, other_first) < min(last, other_last):
                raise input_error(
                    f"{path}: it gives {shown(name)} for the same dates as {other_path} does. If "
                    "they are two signals, name the column that tells them apart with ",
                    Option("label_column"),
                    ".",
                )
