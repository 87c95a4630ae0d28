"""Describe what a file would be read as, without keeping its values."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError
from .assemble.sample_times import nanoseconds, sample_time
from .batch import Array, Batch, channel_count
from .reading import read_source
from .source.input_file import Progress
from .source.options import Options
from .source.paths import as_given, wfdb_header
from .source.source import Source

_EXAMPLE_SERIES = 5
_EXAMPLE_VALUES = 6


@dataclass
class SeriesDescription:
    """The series of a file. `examples` has the first few, with the start of their first channel."""

    length: int
    channels: int
    examples: Batch
    count: int = 0


@dataclass
class RecordingDescription:
    """One recording of a file. `first_values` is the start of its first channel."""

    name: str
    channels: int
    first_values: Array
    samples: int = 0
    missing: int = 0  # samples that lie in a gap, in any channel
    rate: float | None = None
    first_time: np.datetime64 | None = None
    last_time: np.datetime64 | None = None

    def add(self, chunk: Batch) -> None:
        count = chunk.values.shape[-1]
        skipped = 0 if chunk.offset is None else max(chunk.offset - self.samples, 0)
        self.samples += skipped + count
        self.missing += skipped + int(np.isnan(np.atleast_2d(chunk.values)).any(axis=0).sum())
        self.rate = self.rate or chunk.rate
        if chunk.start is not None and chunk.rate:
            first = chunk.start
            last = sample_time(nanoseconds(chunk.start), count - 1, chunk.rate)
        elif chunk.times is not None:
            first = chunk.times[0]
            last = chunk.times[-1]
        else:
            return
        if self.first_time is None or np.isnat(self.first_time):
            self.first_time = first
        self.last_time = last


@dataclass
class FileDescription:
    """What was found in a file. If it was refused, this is what was found up to the `error`."""

    name: str
    detected: list[str] = field(default_factory=list)  # the phrases of `read`'s report
    columns: list[tuple[str, str]] = field(default_factory=list)  # the name and role of each
    series: SeriesDescription | None = None
    recordings: dict[str, RecordingDescription] = field(default_factory=dict)
    error: InputError | None = None

    def add(self, batch: Batch) -> None:
        name = batch.recording
        if name is None:
            self.series = self.series or _describe_series(batch)
            self.series.count += len(batch.values)
            return
        if name not in self.recordings:
            first_values = np.atleast_2d(batch.values)[0, :_EXAMPLE_VALUES].copy()
            self.recordings[name] = RecordingDescription(name, channel_count(batch), first_values)
        self.recordings[name].add(batch)


def describe_file(
    path: str, read_options: dict[str, Any], progress: Progress | None = None
) -> FileDescription:
    """Read a whole file with these keywords of `read`, and describe what it holds.

    If the file is refused, the error is returned in the description and is not raised, because the
    roles that were detected for its columns help the user to fix the problem.
    """
    options = Options(**read_options)
    source = Source(wfdb_header(as_given(path), options.format), options, progress)
    description = FileDescription(source.name)
    try:
        for batch in read_source(source):
            description.add(batch)
    except InputError as error:
        description.error = error
    description.detected = list(source.notes)
    description.columns = source.roles
    return description


def _describe_series(batch: Batch) -> SeriesDescription:
    rows = slice(_EXAMPLE_SERIES)
    values = batch.values[rows]
    first_channel = values if values.ndim == 2 else values[:, 0]
    examples = Batch(
        first_channel[:, :_EXAMPLE_VALUES].copy(),
        ids=None if batch.ids is None else batch.ids[rows],
        times=None if batch.times is None else batch.times[rows],
        labels=None if batch.labels is None else batch.labels[rows],
    )
    return SeriesDescription(batch.values.shape[-1], channel_count(batch), examples)
