"""Read whatever a bulk load of recordings accepts: files, batches, and ObsPy and pandas objects."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..messages import Message, Option, input_error, warn
from .assemble.caller_batches import checked_chunks
from .assemble.library_objects import is_obspy, is_pandas, traces_of
from .assemble.name_clashes import DateRanges, StoredRecordings, check_same_signal
from .assemble.pandas_recordings import from_pandas
from .assemble.sample_times import nanoseconds
from .assemble.spool import TimeSortedSpool
from .assemble.stations import ChannelIds, Component, Stations, sensors_of, sorted_ids
from .assemble.time_order import CALLER_BATCHES, JOINED_STATIONS, TimeOrder
from .assemble.traces import from_traces
from .batch import Array, Batch
from .reading import read_with
from .source.channel_order import ChannelOrder
from .source.input_file import Progress
from .source.options import Options
from .source.paths import as_given, wfdb_header
from .source.quoting import shown_list
from .source.source import Source

_KEYWORDS = {"name", "report", *(field.name for field in fields(Options))}
_KEYWORDS_FOR_OBJECTS = ("channel", "channels", "rate", "start", "missing")


def read_recordings(
    source: Any,
    channels: int,
    progress: Progress | None,
    read_options: Mapping[str, Any],
    stored: StoredRecordings | None = None,
) -> Iterator[Batch]:
    """Yield the chunks of a source, or of several, for an index that has this many channels.

    Values are 1-D for one channel, and otherwise `(channels, n)`. Chunks that have times are
    yielded in time order for each recording, which is possible only once everything has been read.

    `read_options` holds keywords of `read`, and may hold `name`. Each source must then hold one
    recording, which gets that name. If `stored` is given, it is used to check that a column of a
    file is not appended to a recording that was made from another column.
    """
    reader = _SourceReader(channels, progress, read_options)
    joins_components = reader.options.channels is not None
    unchecked_sizes = stored.recordings() if stored is not None and reader.names_may_clash else {}
    with TimeSortedSpool() as spool, Stations() as stations:
        order = TimeOrder(spool)
        for origin, batch in reader.batches(source):
            stored_size = unchecked_sizes.pop(batch.recording or "", 0)
            if stored is not None and stored_size and origin in reader.files:
                check_same_signal(reader.files[origin], batch, stored, stored_size)
            if joins_components and isinstance(batch, Component):
                stations.add_trace(batch)
            else:
                yield from order.add(origin, reader.for_index(origin, batch))
        for batch in reader.joined_recordings(stations):
            if order.holds_chunks:
                order.add(JOINED_STATIONS, batch)
            else:
                yield batch  # The join has sorted its chunks already.
        yield from order.held_chunks()


class _SourceReader:
    """Reads the sources of one load, and gives their chunks the name and shape for the index.

    A chunk's origin is the position of its source in the list of sources. `files` has a `Source`,
    which is never opened, for each origin that is a file.
    """

    def __init__(
        self, channels: int, progress: Progress | None, keywords: Mapping[str, Any]
    ) -> None:
        self._channels = channels
        self._progress = progress
        self._given = {key: value for key, value in keywords.items() if value is not None}
        self._name = self._given.pop("name", None)
        self._report = self._given.pop("report", None)
        if self._name is not None and not inputs.text(self._name, "name"):
            raise InputError("the recording's name is empty. Give it one.")
        if unknown := keywords.keys() - _KEYWORDS:
            raise TypeError(f"load() got an unexpected keyword argument {unknown.pop()!r}")
        options: dict[str, Any] = self._given | {"recordings": True}
        self.options = Options(**options)
        if channels > 1 and not self.options.picks_channels:
            self.options.channels = "all"
        self.files: dict[int, Source] = {}
        self._original_names: dict[int, str] = {}  # by origin, if the caller gave a name
        self._bytes_done = 0
        self._channel_order = ChannelOrder()

    @property
    def names_may_clash(self) -> bool:
        """Whether the caller picked one column or array, and did not name its recording."""
        picks_one = self.options.channel is not None or self.options.array is not None
        return picks_one and self._name is None

    def batches(self, source: Any) -> Iterator[tuple[int, Batch]]:
        """Yield each chunk with its origin, in the order in which they are read."""
        is_single = inputs.is_path(source) or is_obspy(source) or is_pandas(source)
        items = [source] if is_single or not isinstance(source, Iterable) else source
        total_bytes = _total_bytes(items)
        date_ranges = DateRanges()
        for position, item in enumerate(items):
            if inputs.is_path(item):
                file = Source(as_given(item), self.options)
                self.files[position] = file
                for batch in self._read_file(item, total_bytes):
                    if self.names_may_clash and batch.recording != file.stem:
                        date_ranges.add(file.name, batch)
                    yield position, batch
            else:
                origin = CALLER_BATCHES if isinstance(item, Batch) else position
                for batch in self._read_object(item):
                    yield origin, batch
                    self._bytes_done += batch.values.nbytes
                    if self._progress:
                        self._progress(self._bytes_done, None)

    def _read_file(self, path: Any, total_bytes: int | None) -> Iterator[Batch]:
        bytes_before = self._bytes_done

        def progress(done: int, _file_size: int | None) -> None:
            self._bytes_done = bytes_before + done
            if self._progress:
                self._progress(self._bytes_done, total_bytes)

        return read_with(
            path, self.options, self._report, progress, self._channels, self._channel_order
        )

    def _read_object(self, item: Any) -> Iterator[Batch]:
        if isinstance(item, Batch) and item.recording is not None:
            self._refuse_keywords_except(())
            return checked_chunks(item)
        if not is_obspy(item) and not is_pandas(item):
            raise InputError(
                "load takes a file, or batches of recordings; an ObsPy Stream or Trace; a pandas "
                "Series or DataFrame; or a list of these. For an array, use append()."
            )
        self._refuse_keywords_except(_KEYWORDS_FOR_OBJECTS)
        source = self._source_in_memory(f"the {type(item).__name__}")
        if is_obspy(item):
            traces = sorted(traces_of(item), key=lambda trace: nanoseconds(trace.start))
            return from_traces(source, traces, one_file=False)
        return from_pandas(source, item, name_given=self._name is not None)

    def _refuse_keywords_except(self, allowed: tuple[str, ...]) -> None:
        for keyword in self._given:
            if keyword not in allowed:
                raise InputError(f"{keyword} is not an option here: the source is not a file.")

    def _source_in_memory(self, name: str) -> Source:
        """Make a `Source` that only holds the options, and the name that messages use."""
        source = Source(name, self.options)
        source.index_channels = self._channels
        source.order = self._channel_order
        return source

    def joined_recordings(self, stations: Stations) -> Iterator[Batch]:
        """Yield the chunks of the recordings that the collected components make together."""
        for name, ids in stations.recordings(self._source_in_memory("the traces")).items():
            self._warn_of_unusual_order(ids)
            yield from stations.joined(self._final_name(JOINED_STATIONS, name), ids)

    def _warn_of_unusual_order(self, ids: ChannelIds) -> None:
        """Warn if traces given as a query would be put in another order than these channels.

        The traces of a query are sorted by id. Their sensors follow the stored order only if the
        recording keeps the name that lists them.
        """
        stored_order = list(filter(None, ids))
        named_sensors = sensors_of(stored_order) if self._name is None else ()
        query_order = sorted_ids(stored_order, named_sensors)
        if stored_order != query_order:
            warn(
                f"the channels are stored as {shown_list(stored_order)}, but traces given as a "
                f"query are taken as {shown_list(query_order)}, and channels are matched by "
                "position. Give every query as an array; or start a new index, and give ",
                Option("channels"),
                " in the second order.",
            )

    def _final_name(self, origin: int, original: str) -> str:
        """Return the caller's name for a recording, or its original name if none was given."""
        if self._name is None:
            return original
        first = self._original_names.setdefault(origin, original)
        if first != original:
            raise input_error(
                f"{inputs.shown(first)} and {inputs.shown(original)} are several recordings, "
                "which ",
                Option("name"),
                " would join end to end. Leave it out, or pick one with ",
                Option("channel"),
                ".",
            )
        return str(self._name)

    def for_index(self, origin: int, batch: Batch) -> Batch:
        """Return the chunk with its final name, and in the shape that the index takes."""
        assert batch.recording is not None
        values = batch.values
        if self._channels == 1 and values.ndim == 2 and 1 in values.shape:
            values = values.reshape(-1)
        channel_axis = (self._channels,) if self._channels > 1 else ()
        if values.shape[:-1] != channel_axis:
            raise self._wrong_channel_count(origin, batch.recording, values)
        if batch.times is not None and len(batch.times) != values.shape[-1]:
            raise InputError(
                f"{inputs.shown(batch.recording)} has {len(batch.times):,} times for "
                f"{values.shape[-1]:,} samples. Pass one for each."
            )
        name = self._final_name(origin, batch.recording)
        batch = replace(batch, values=values, recording=name)
        # Only the traces of a file are split at long gaps, so those of a Stream lose their class.
        return batch if origin in self.files else Batch(**vars(batch))

    def _wrong_channel_count(self, origin: int, recording: str, values: Array) -> InputError:
        count = len(np.atleast_2d(values))
        wanted = self._channels
        if origin == CALLER_BATCHES and values.ndim == 2 and values.shape[1] == wanted:
            advice = "Channels come first: pass values.T."
        elif origin != CALLER_BATCHES and count > wanted:
            advice = Message(f"Pick {wanted} with ", Option("channels"), ", or use another index.")
        else:
            advice = "Use another index."
        noun = "channel" if count == 1 else "channels"
        return input_error(
            f"{inputs.shown(recording)} has {count:,} {noun}, but the index has {wanted}. ", advice
        )


def _total_bytes(items: Iterable[Any]) -> int | None:
    """Return the size of a list of files, or None if it holds anything else.

    For a WFDB record, only the header is counted, as in the progress that `read` reports.
    """
    if not isinstance(items, list | tuple) or not all(map(inputs.is_path, items)):
        return None
    paths = [wfdb_header(as_given(item), None) for item in items]
    return sum(map(os.path.getsize, paths)) if all(map(os.path.isfile, paths)) else None
