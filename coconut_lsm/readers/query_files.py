"""Read the queries in a file. A signal with several channels is always one query."""

import contextlib
import itertools
import os
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..messages import Message, Option, input_error
from .assemble.stations import sensors_in_name
from .assemble.templates import (
    join_as_template,
    stored_sensor_order,
    trace_ids,
    without_ragged_ends,
)
from .batch import Batch, channel_count
from .files import is_stream
from .reading import read, read_source
from .source.options import Options
from .source.paths import as_given, wfdb_header
from .source.quoting import shown_list
from .source.source import Source

_DOTS_IN_TRACE_ID = 3  # An id is network.station.location.channel.

_Report = Callable[[str], object]


def read_queries(
    path: str,
    read_options: dict[str, Any],
    report: _Report,
    *,
    index_length: int,
    channels: int,
    channels_chosen: bool,
    recordings: list[str] | None,
) -> Iterator[Batch]:
    """Yield the queries in a file, as batches whose values are `(queries, channels, length)`.

    A recording in the file, such as a table of times and values, is one query. Its batch has a
    `rate` if the file gives one.

    Args:
        read_options: keywords of `read`. They may include `length` only for recordings.
        report: called with what was detected, as in `read`.
        index_length: the length that the index was created with, or 0 for "any". Queries for an
            index of recordings may have another length.
        channels: the number of channels that each query must have.
        channels_chosen: whether the user chose which of the index's channels those are.
        recordings: the names of the recordings that are searched, or None for an index of series.
    """
    file = _QueryFile(path, channels, channels_chosen, recordings)
    if recordings is None:
        batches = read(path, length=index_length, report=report, **read_options)
        queries = file.queries(batches, index_length)
    else:
        batches = _read_any_length(path, index_length, read_options, report)
        if channels > 1:
            batches = file.with_sensors_joined(batches)
        queries = file.queries(batches, None)
    for batch in queries:
        if batch.values.shape[1] != channels:
            raise file.wrong_channel_count(batch.values.shape[1])
        yield batch


def _read_any_length(
    path: str, index_length: int, read_options: dict[str, Any], report: _Report
) -> Iterator[Batch]:
    """Read queries of any length. The index's length is tried first, as it resolves ambiguities."""
    with_index_length: dict[str, Any] = {"length": index_length or None} | read_options
    if "length" in read_options or not index_length or read_options.get("resample") is True:
        yield from read(path, report=report, **with_index_length)
        return
    with _rereadable(path) as (readable_path, name):

        def start_reading(keywords: dict[str, Any]) -> Iterator[Batch]:
            options = Options(**keywords)
            source = Source(wfdb_header(as_given(readable_path), options.format), options)
            if readable_path != path:
                source.name = name
            return read_source(source, report)

        try:
            batches = start_reading(with_index_length)
            batches = itertools.chain([next(batches)], batches)
        except InputError:
            batches = start_reading(read_options)
        yield from batches


@contextlib.contextmanager
def _rereadable(path: str) -> Iterator[tuple[str, str]]:
    """Copy a pipe to a temporary file. Yield the path to read, and what messages should call it."""
    if not is_stream(path):
        yield path, path
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        is_stdin = path == "-"
        stream = sys.stdin.buffer if is_stdin else stack.enter_context(open(as_given(path), "rb"))
        copy = os.path.join(folder, "stdin" if is_stdin else os.path.basename(path))
        with open(copy, "wb") as file:
            shutil.copyfileobj(stream, file)
        yield copy, "standard input" if is_stdin else path


@dataclass(frozen=True)
class _QueryFile:
    """Turns the batches of a file into queries. The fields are as in `read_queries`."""

    path: str
    channels: int
    channels_chosen: bool
    recordings: list[str] | None

    def with_sensors_joined(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Join the seismic sensors into one query, if each has too few channels to be a query."""
        sensors: list[Batch] = []
        sizes = Counter[str]()
        for batch in batches:
            name = batch.recording or ""
            if batch.start is None or name.count(".") < _DOTS_IN_TRACE_ID or "@" in name:
                yield batch
                continue
            sensors.append(batch)
            sizes[name] += batch.values.shape[-1]
            if sizes[name] > inputs.MAX_LENGTH:
                raise self._wrong_length(name, "more", inputs.MAX_LENGTH)
        if len(sizes) < 2 or any(channel_count(sensor) >= self.channels for sensor in sensors):
            yield from self._as_separate_queries(sensors)
            return
        traces = [trace for sensor in sensors for trace in _components(sensor)]
        ids = trace_ids(traces)
        if len(ids) != self.channels:
            raise self.wrong_channel_count(len(ids), ", by their whole ids")
        template = join_as_template(traces, stored_sensor_order(ids, self.recordings or ()))
        yield replace(template, recording="+".join(sizes))

    def _as_separate_queries(self, chunks: list[Batch]) -> Iterator[Batch]:
        for chunk in chunks:
            sensors = sensors_in_name(chunk.recording or "")
            if len(sensors) > 1:  # The `channels` option has joined several sensors already.
                self._refuse_other_order(sensors)
                if len(chunks) == 1:
                    chunk = replace(chunk, values=without_ragged_ends(chunk.values))
            yield chunk

    def _refuse_other_order(self, sensors: list[str]) -> None:
        if self.channels_chosen:
            return
        for stored in map(sensors_in_name, self.recordings or ()):
            if stored != sensors and sorted(stored) == sorted(sensors):
                raise self._error(
                    Option("channels"),
                    f" gives {shown_list(sensors)}, but the index has them as "
                    f"{shown_list(stored)}, and channels are matched by position. Give them in "
                    "that order.",
                )

    def queries(self, batches: Iterable[Batch], length: int | None) -> Iterator[Batch]:
        """Yield the series as they come, and then each recording as one query.

        `length` is the length that a recording must have, or None if any length will do.
        """
        chunks_by_name: dict[str, list[Batch]] = {}
        longest = length or inputs.MAX_LENGTH
        for batch in batches:
            name = batch.recording
            if name is None:
                yield Batch(batch.values.reshape(len(batch.values), -1, batch.values.shape[-1]))
                continue
            chunks = chunks_by_name.setdefault(name, [])
            chunks.append(batch)
            if sum(chunk.values.shape[-1] for chunk in chunks) > longest:
                raise self._wrong_length(name, "more", longest)
        self._refuse_split_channels(
            [name for name, chunks in chunks_by_name.items() if chunks[0].values.ndim == 1]
        )
        for name, chunks in chunks_by_name.items():
            values = np.atleast_2d(np.concatenate([chunk.values for chunk in chunks], axis=-1))
            if length and values.shape[1] < length:
                raise self._wrong_length(name, "fewer", length)
            gaps = np.isnan(values).any(axis=0)
            if gaps.any():
                raise self._error(
                    f"{inputs.shown(name)} has a gap at position {gaps.argmax()}. Use ",
                    Option("missing", "interpolate"),
                    ".",
                )
            yield Batch(values[None], rate=chunks[0].rate)

    def _refuse_split_channels(self, names: list[str]) -> None:
        """Refuse single-channel recordings that are really the channels of one signal.

        Without the `channels` option, each component of a seismic sensor, and each lead of a WFDB
        record, is read as a recording of its own.
        """
        lead_prefix = os.path.splitext(os.path.basename(self.path))[0] + ":"
        is_wfdb = wfdb_header(as_given(self.path), None).endswith(".hea")
        leads = [name for name in names if is_wfdb and name.startswith(lead_prefix)]
        ids = sorted(n for n in names if n.count(".") == _DOTS_IN_TRACE_ID and "@" not in n)
        sensors = [list(group) for _, group in itertools.groupby(ids, lambda id_: id_[:-1])]
        for channels in (leads, *sensors):
            if len(channels) > 1:
                raise self._error(
                    f"the query has {len(channels)} channels, but the index has 1. "
                    "Pick one, as in ",
                    Option("channel", channels[0].removeprefix(lead_prefix)),
                    ".",
                )

    def wrong_channel_count(self, count: int, how_to_pick: str = "") -> InputError:
        if count > self.channels:
            advice = Message(f"Pick {self.channels} with ", Option("channels"), f"{how_to_pick}.")
        elif self.recordings is not None:
            example = Option("index_channels", ",".join(map(str, range(count))))
            advice = Message("Say which of the index's channels it has, as in ", example, ".")
        else:
            advice = Message("A query needs them all.")
        expected = "the index has"
        if self.channels_chosen:
            expected = Message(Option("index_channels"), " names")
        noun = "channel" if count == 1 else "channels"
        return self._error(
            f"the query has {count:,} {noun}, but ", expected, f" {self.channels}. ", advice
        )

    def _wrong_length(self, name: str, more_or_fewer: str, length: int) -> InputError:
        return self._error(
            f"{inputs.shown(name)} has {more_or_fewer} than the {length:,} points of a query. "
            "Cut one out, or use ",
            Option("resample", length),
            ".",
        )

    def _error(self, *parts: str | Option) -> InputError:
        return input_error(f"{self.path}: ", *parts)


def _components(sensor: Batch) -> list[Batch]:
    """Split a sensor into its traces.

    Joining dropped the letters of its components. Digits take their place, and keep their order.
    """
    if sensor.values.ndim == 1:
        return [sensor]
    return [
        replace(sensor, values=values, recording=f"{sensor.recording}{position}")
        for position, values in enumerate(sensor.values)
    ]
