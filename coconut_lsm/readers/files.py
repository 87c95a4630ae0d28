"""Read several files as one stream of batches, for a caller that does not yet know their shape."""

import contextlib
import os
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Any

from .. import inputs
from ..errors import InputError
from ..messages import Message, Option, input_error
from .assemble.stations import Component, Stations
from .batch import Batch, channel_count
from .reading import read_with
from .source.channel_order import ChannelOrder
from .source.input_file import Progress
from .source.options import AS_RECORDINGS, Options
from .source.paths import as_given, wfdb_header
from .source.source import Source


class Files:
    """The batches of several files, in order. They can be iterated over once.

    `peek` returns the first batch early, so that the caller can create an index of the right kind
    and shape. The report on that file is held back until the iteration starts, because the caller
    may decide to read the files in another way.

    `length` and `read_options` are keywords of `read`. `progress_for(path)` is entered while a file
    is being read, and gives the function that its progress is reported to.
    """

    def __init__(
        self,
        paths: list[str],
        length: int | None,
        read_options: dict[str, Any],
        *,
        report: Callable[[str], object],
        progress_for: Callable[[str], contextlib.AbstractContextManager[Progress]],
    ) -> None:
        self._paths = paths
        self._read_options = read_options
        self._report = report
        self._progress_for = progress_for
        self._held_reports: list[str] | None = []
        self._first: Batch | None = None
        self._batches = self._read(length)

    @property
    def can_reread(self) -> bool:
        """Whether all the files can be read a second time. A pipe cannot."""
        return not any(map(is_stream, self._paths))

    def peek(self) -> Batch:
        """Return the first batch. The iteration still includes it."""
        if self._first is None:
            self._first = next(self._batches)
        return self._first

    @property
    def channels(self) -> int:
        """The number of channels in the first batch."""
        return channel_count(self.peek())

    def __iter__(self) -> Iterator[Batch]:
        first = self.peek()
        for line in self._held_reports or ():
            self._report(line)
        self._held_reports = None
        yield first
        yield from self._batches

    def close(self) -> None:
        self._batches.close()

    def _report_or_hold(self, line: str) -> None:
        if self._held_reports is None:
            self._report(line)
        else:
            self._held_reports.append(line)

    def _read(self, length: int | None) -> Generator[Batch, None, None]:
        """Yield every batch. The first one decides the kind and the length for later files."""
        read_options = self._read_options
        order = ChannelOrder()
        is_first = True
        for path in self._paths:
            with self._progress_for(path) as progress:
                options = Options(length=length, **read_options)
                for batch in read_with(path, options, self._report_or_hold, progress, order=order):
                    if is_first and batch.recording is None:
                        length = batch.values.shape[-1]
                    elif is_first:
                        read_options = read_options | {"recordings": True}
                    is_first = False
                    yield batch

    def series(self, channels: int) -> Iterator[Batch]:
        """Iterate over the batches, and refuse any that is not series of this many channels."""
        for batch in self:
            if batch.recording is not None:
                raise input_error(
                    f"{inputs.shown(batch.recording)} is a recording, and this index holds series. "
                    "Add it to another index with ",
                    AS_RECORDINGS,
                    ", or if it is one series, use ",
                    Option("resample"),
                    ".",
                )
            if channel_count(batch) != channels:
                raise _wrong_channel_count(channel_count(batch), channels)
            yield batch

    def joined_channels(self) -> int | None:
        """Count the components that the first seismic sensor has in all the files together.

        This reads the files in a pass of its own. It returns None if they do not hold traces.
        """
        options = replace(Options(**self._read_options), recordings=True)
        with Stations() as stations:
            for path in self._paths:
                # An error is ignored here, because loading the file will raise it again.
                with self._progress_for(path) as progress, contextlib.suppress(InputError):
                    for batch in read_with(path, options, None, progress, index_channels=0):
                        if not isinstance(batch, Component):
                            break
                        stations.add_trace(replace(batch, values=batch.values[:1]))
                if not stations.names:
                    return None
            recordings = stations.recordings(Source("the traces", options))
        return len(next(iter(recordings.values())))


def is_stream(path: str) -> bool:
    """Return whether a path can be read only once, as a pipe or standard input can."""
    name = wfdb_header(as_given(path), None)
    return name == "-" or (os.path.exists(name) and not os.path.isfile(name))


def _wrong_channel_count(count: int, wanted: int) -> InputError:
    advice = "Use another index."
    if count > wanted:
        advice = Message(f"Pick {wanted} with ", Option("channels"), ", or use another index.")
    noun = "channel" if count == 1 else "channels"
    return input_error(f"the series have {count:,} {noun}, but the index has {wanted}. ", advice)
