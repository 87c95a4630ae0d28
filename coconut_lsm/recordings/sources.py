"""What `load` takes: files, batches, and ObsPy and pandas objects, as pieces in order of time."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from .. import inputs, timestamps
from ..errors import InputError
from ..kernels.layout import LOWEST, Array
from ..messages import Option, warn
from ..readers.advice import Advice, flags, refusal
from ..readers.assemble.objects import is_a, is_pandas, is_seismic, traces_of, unmasked
from ..readers.assemble.picks import Spans, is_of_another_pick
from ..readers.assemble.shaping import Piece, from_signal, stacked
from ..readers.assemble.signals import MAX_GAP, from_traces
from ..readers.assemble.stations import Component, Ids, Stations, in_order, sensors_of
from ..readers.assemble.timeline import Timeline, name_at, nanoseconds, sample_time
from ..readers.batch import BATCH_BYTES, Batch
from ..readers.reading import read_with, wfdb_header
from ..readers.source.channel_order import ChannelOrder
from ..readers.source.file import Source, as_given, listed
from ..readers.source.options import Options, checked_rate, checked_start
from ..series.sources import Progress, is_path

_OF_OBJECTS = ("channel", "channels", "rate", "start", "missing")
_BATCHES, _JOINED = -1, -2  # origins beside those of files and objects, which count from 0


class Stored(Protocol):
    def recordings(self) -> dict[str, int]: ...

    def get(self, name: str, start: int = 0, stop: int | None = None) -> Array: ...

    def times(self, name: str, start: int = 0, stop: int | None = None) -> Array: ...


def pieces(
    source: Any,
    channels: int,
    progress: Progress | None,
    read_options: Mapping[str, Any],
    stored: Stored | None = None,
) -> Iterator[Batch]:
    """Give the recordings of a source, or of several, for an index with this many channels.

    Values are 1-D for one channel, and otherwise `(channels, n)`. Pieces with a clock come in
    time order for each recording, and so only once everything has been read. `read_options` are
    keywords of `read`, and `name`: that of the one recording which each source then holds.
    """
    reading = _Reading(channels, progress, read_options)
    with Timeline() as timeline, Stations() as stations:
        order, joining = _Order(timeline), reading.options.channels is not None
        ends = stored.recordings() if stored is not None and reading.picks_unnamed else {}
        for origin, batch in reading.batches(source):
            if stored is not None and (end := ends.pop(batch.recording or "", 0)):
                reading.check_continues(origin, batch, stored, end)
            if joining and isinstance(batch, Component):
                stations.take(batch)
            else:
                yield from order.add(origin, reading.fitted(origin, batch))
        for name, ids in stations.recordings(reading.of_stations()).items():
            reading.warn_of_unusual_order(ids)
            for batch in stations.joined(reading.renamed(_JOINED, name), ids):
                yield from order.add(_JOINED, batch) if timeline.names else [batch]
        yield from order.rest()


class _Object(Source):
    """Stands for what is not a file. Its dates are its index."""

    def error(self, *parts: str | Option, place: str = "") -> InputError:
        message = str(super().error(*parts, place=place))
        return InputError(message.replace('time_column="none"', "reset_index(drop=True)"))


class _Reading:
    """Turns each source into batches, and numbers the sources: a batch's origin."""

    def __init__(self, channels: int, progress: Progress | None, given: Mapping[str, Any]) -> None:
        self._channels, self._progress = channels, progress
        self._given = {key: value for key, value in given.items() if value is not None}
        self._name, self._report = self._given.pop("name", None), self._given.pop("report", None)
        if self._name is not None and not inputs.text(self._name, "name"):
            raise InputError("the recording's name is empty. Give it one.")
        for key in given.keys() - {"name", "report", *(field.name for field in fields(Options))}:
            raise TypeError(f"load() got an unexpected keyword argument {key!r}")
        keywords: dict[str, Any] = self._given | {"recordings": True}
        self.options = Options(**keywords)
        if channels > 1 and not self.options.picks_channels:
            self.options.channels = "all"
        self._own_names: dict[int, str] = {}
        self._done, self._order = 0, ChannelOrder()
        self._files: dict[int, Source] = {}

    def batches(self, source: Any) -> Iterator[tuple[int, Batch]]:
        one = is_path(source) or is_seismic(source) or is_pandas(source)
        items = [source] if one or not isinstance(source, Iterable) else source
        total, spans = _total_bytes(items), Spans()
        for origin, item in enumerate(items):
            if is_path(item):
                file = self._files[origin] = Source(as_given(item), self.options)
                for batch in self._of_file(item, total):
                    if self.picks_unnamed and batch.recording != file.stem:
                        spans.refuse_overlap(file.name, batch)
                    yield origin, batch
                continue
            origin = _BATCHES if isinstance(item, Batch) else origin
            for batch in self._of_object(item):
                yield origin, batch
                self._done += batch.values.nbytes
                if self._progress:
                    self._progress(self._done, None)

    def _of_file(self, path: Any, total: int | None) -> Iterator[Batch]:
        before = self._done

        def progress(done: int, _size: int | None) -> None:
            self._done = before + done
            if self._progress:
                self._progress(self._done, total)

        return read_with(path, self.options, self._report, progress, self._channels, self._order)

    def _of_object(self, item: Any) -> Iterator[Batch]:
        seismic, batch = is_seismic(item), isinstance(item, Batch)
        if not (item.recording is not None if batch else seismic or is_pandas(item)):
            raise InputError(
                "load takes a file, or batches of recordings; an ObsPy Stream or Trace; a pandas "
                "Series or DataFrame; or a list of these. For an array, use append()."
            )
        for key in self._given:
            if batch or key not in _OF_OBJECTS:
                raise InputError(f"{key} is not an option here: the source is not a file.")
        if batch:
            return _of_batch(item)
        source = _Object(f"the {type(item).__name__}", self.options)
        source.index_channels, source.order = self._channels, self._order
        if seismic:
            traces = sorted(traces_of(item), key=lambda trace: nanoseconds(trace.start))
            return from_traces(source, traces, one_file=False)
        return from_signal(source, _columns(source, item, self._name), recording=True)

    @property
    def picks_unnamed(self) -> bool:
        return (self.options.channel, self.options.array) != (None, None) and self._name is None

    def check_continues(self, origin: int, batch: Batch, stored: Stored, end: int) -> None:
        """Each column or array of a file gives one name, so one could go on the end of another."""
        name, options = batch.recording or "", self.options
        channel = options.array if options.channel is None else options.channel
        if origin not in self._files or batch.start is not None:
            return
        file, last = self._files[origin], stored.times(name, end - 1, end)[0]
        apart = flags(name=f"{name}:{channel}") if name == file.stem else "another index"
        advice = f"may be of another channel. To keep this one apart, use {apart}."
        if name == file.stem:
            advice += f" To go on from its end, use {flags(name=name)}."
        if batch.times is not None and not np.isnat(last):
            refused = batch.times[0] <= last
        elif name != file.stem:
            return
        else:  # a pipe cannot be read again for its other columns
            refused = os.path.isfile(file.path) and is_of_another_pick(
                file.path, options, batch.values, partial(stored.get, name), end
            )
            if not refused:
                file.warn(f"it goes on the end of {inputs.shown(name)}, which {advice}")
        if refused:
            raise refusal(f"the index has a recording {inputs.shown(name)} already, which {advice}")

    def of_stations(self) -> Source:
        source = (Source if self._files else _Object)("the traces", self.options)
        source.index_channels = self._channels
        return source

    def warn_of_unusual_order(self, ids: Ids) -> None:
        """Traces as a query are sorted. Only a recording's own name can reorder their sensors."""
        stored = list(filter(None, ids))
        usual = in_order(stored, sensors_of(stored) if self._name is None else ())
        if stored != usual:
            message = (
                f"the channels are stored as {listed(stored)}, but traces given as a query are "
                f"taken as {listed(usual)}, and channels go by position. Give every query as an "
                "array; or start a new index, and give --channels in the second order."
            )
            warn(Advice(message))

    def renamed(self, origin: int, own: str) -> str:
        if self._name is None:
            return own
        if (first := self._own_names.setdefault(origin, own)) != own:
            raise refusal(
                f"{inputs.shown(first)} and {inputs.shown(own)} are several recordings, which "
                "--name would join end to end. Leave it out, or pick one with --channel.",
            )
        return str(self._name)

    def fitted(self, origin: int, batch: Batch) -> Batch:
        """Give the batch its name, and the shape that the index takes."""
        assert batch.recording is not None
        values, wanted = batch.values, self._channels
        if wanted == 1 and values.ndim == 2 and 1 in values.shape:
            values = values.reshape(-1)
        if values.shape[:-1] != ((wanted,) if wanted > 1 else ()):
            count = len(np.atleast_2d(values))
            if values.ndim == 2 and values.shape[1] == wanted and origin == _BATCHES:
                advice = "Channels come first: pass values.T."
            elif count > wanted and origin != _BATCHES:
                advice = f"Pick {wanted} with --channels, or use another index."
            else:
                advice = "Use another index."
            raise refusal(
                f"{inputs.shown(batch.recording)} has {count:,} channel{'s' * (count != 1)}, but "
                f"the index has {wanted}. {advice}",
            )
        if batch.times is not None and len(batch.times) != values.shape[-1]:
            raise InputError(
                f"{inputs.shown(batch.recording)} has {len(batch.times):,} times for "
                f"{values.shape[-1]:,} samples. Pass one for each."
            )
        kind = Component if isinstance(batch, Component) and origin in self._files else Batch
        batch = replace(batch, values=values, recording=self.renamed(origin, batch.recording))
        return kind(**vars(batch))


def _total_bytes(items: Iterable[Any]) -> int | None:
    """The size of a list of files, counting a WFDB record as `read` does, by its header."""
    if not isinstance(items, list | tuple) or not all(map(is_path, items)):
        return None
    paths = [wfdb_header(as_given(item), None) for item in items]
    return sum(map(os.path.getsize, paths)) if all(map(os.path.isfile, paths)) else None


def _of_batch(batch: Batch) -> Iterator[Batch]:
    """Check a caller's batch. A Dask array is computed a part at a time."""
    inputs.text(batch.recording, "the recording's name")
    start, rate = checked_start(batch.start, "start"), checked_rate(batch.rate, "rate")
    offset = None if batch.offset is None else inputs.whole("offset", batch.offset, 0)
    values, times = batch.values, None
    if batch.times is not None and np.asarray(batch.times).dtype.kind not in "iuf":
        times = _dates(batch.times, "times")  # numbers are no clock, and are left unused
    if times is not None and (rate or start is not None):
        raise InputError("a batch has times, or else start and rate, but not both. Drop one.")
    if start is not None and not rate:
        raise InputError("start needs rate too: the number of samples a second.")
    if not is_a(values, "dask.array", "Array"):
        values = np.atleast_1d(unmasked(values))
    if values.ndim > 2:
        raise InputError(f"samples has shape {values.shape}. Pass (n,) or (channels, n).")
    if times is not None and len(times) == 1:
        times = times.repeat(values.shape[-1])
    count, step = values.shape[-1], max(1, BATCH_BYTES // 8 // max((1, *values.shape[:-1])))
    if isinstance(values, np.ndarray) or (times is not None and len(times) != count):
        step = max(count, 1)
    for at in range(0, max(count, 1), step):
        yield Batch(
            unmasked(values[..., at : at + step]),
            recording=batch.recording,
            times=times if times is None or step >= count else times[at : at + step],
            start=sample_time(nanoseconds(start), at, rate) if start is not None and rate else None,
            rate=rate,
            offset=None if at else offset,
        )


def _dates(values: Any, name: str) -> Array:
    return timestamps.parse_dates(values, name).view("datetime64[ns]")


def _columns(source: Source, item: Any, name: str | None) -> Iterator[Piece]:
    """A Series, or each column of a DataFrame, or its columns together as channels."""
    one = item.ndim == 1
    columns = [item] if one else [column for _, column in item.items()]
    if source.options.picks_channels:
        columns = [columns[c] for c in source.channels([str(column.name) for column in columns])]
    times = None
    if is_a(index := item.index, "pandas", "DatetimeIndex"):
        times = _dates(index if index.tz is None else index.tz_convert(None), "the index")
        if (times[1:] < times[:-1]).any():  # as in a file, rows go by their dates
            order = np.argsort(times, kind="stable")
            times, columns = times[order], [column.iloc[order] for column in columns]
    together = source.options.channels is not None and len(columns) > 1
    groups = [columns] if together else [[column] for column in columns]
    names = [None] if together else [column.name for column in columns]
    if name is None and any(own is None or str(own) == "" for own in names):
        raise source.error('it has no name. Give the recording one: load(..., name="bed-4").')
    if len(set(map(str, names))) < len(names):
        raise source.error("two columns have one name, and would be one recording. Rename one.")
    for own, group in zip(names, groups, strict=True):
        values = stacked([_numbers(source, column) for column in group])
        yield replace(Piece.counted(str(own), values, 0), times=times)


def _numbers(source: Source, column: Any) -> Array:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return np.asarray(column)
    if dtype.kind in "biuf" or (isinstance(dtype, np.dtype) and dtype.kind == "O"):
        with suppress(TypeError, ValueError):
            return np.asarray(column.to_numpy(np.float64, na_value=np.nan))
    advice = "Make it the index with set_index()"
    if dtype.kind != "M":
        advice = "Drop it; or, if it holds times, apply pandas.to_datetime() and then set_index()"
    raise source.error(f"{inputs.shown(column.name)} holds {dtype}, not numbers. {advice}.")


@dataclass(frozen=True)
class _Latest:
    """The last piece that a recording was given. Times are nanoseconds."""

    origin: int
    key: int  # the time that it is sorted by
    greatest_key: int  # of all the recording's pieces
    rate: float | None
    end: np.datetime64 | None  # when its next sample is due


class _Order:
    """Passes pieces on until one has a time, and from then on sorts them all."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._latest: dict[str, _Latest] = {}

    def add(self, origin: int, batch: Batch) -> list[Batch]:
        name = batch.recording or ""
        if batch.start is None and batch.times is None and not self._timeline.names:
            return [batch]
        latest = self._latest.get(name)
        before = latest if latest and latest.origin == origin else None
        unclocked = batch.start is None and batch.times is None and batch.offset is None
        if before and before.end is not None and unclocked and batch.rate in (None, before.rate):
            batch = replace(batch, start=before.end, rate=before.rate)
        greatest = latest.greatest_key if latest else LOWEST
        if batch.start is not None:
            key = nanoseconds(batch.start)
            if before and origin >= 0 and not isinstance(batch, Component):
                key = max(key, before.key)  # an exported recording stays in the order of its steps
        elif before:
            key = before.key
        elif batch.times is not None and len(batch.times):
            key = nanoseconds(batch.times[0])
        else:
            key = greatest
        self._latest[name] = _Latest(origin, key, max(key, greatest), batch.rate, _end(batch))
        self._timeline.add(name, key, (origin, batch))
        return []

    def rest(self) -> Iterator[Batch]:
        """As in `read`, a long gap inside one miniSEED file starts another recording."""
        for name in self._timeline.names:
            title, file, end = name, None, LOWEST
            for origin, batch in self._timeline.ordered([name]):
                if isinstance(batch, Component):
                    assert batch.rate and batch.start is not None
                    gap = round((nanoseconds(batch.start) - end) * batch.rate / 1e9)
                    if origin == file and gap > MAX_GAP:
                        title = name_at(name, batch.start)
                    file, end = origin, max(end, nanoseconds(_end(batch)))
                yield replace(Batch(**vars(batch)), recording=title)


def _end(batch: Batch) -> np.datetime64 | None:
    if batch.start is None or not batch.rate:
        return None
    return sample_time(nanoseconds(batch.start), batch.values.shape[-1], batch.rate)
