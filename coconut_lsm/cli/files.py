"""Reading the files that a command names, and learning how many channels they have."""

import contextlib
import os
from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace
from typing import Any

from .. import inputs
from ..errors import InputError
from ..readers import Batch
from ..readers.assemble.stations import Component, Stations
from ..readers.reading import read_with, wfdb_header
from ..readers.source.channel_order import ChannelOrder
from ..readers.source.file import Source, as_given
from ..readers.source.options import Options
from .terminal import counted, note, reading


class Files:
    """The batches of some files, of which the first may be looked at before any is reported."""

    def __init__(self, paths: list[str], length: int | None, options: dict[str, Any]) -> None:
        self._reports: list[str] | None = []
        self._batches = self._read(paths, length, options)
        self.first = next(self._batches)

    def __iter__(self) -> Iterator[Batch]:
        for line in self._reports or ():
            note(line)
        self._reports = None
        yield self.first
        yield from self._batches

    def close(self) -> None:
        self._batches.close()

    def _report(self, line: str) -> None:
        (note if self._reports is None else self._reports.append)(line)

    def _read(
        self, paths: list[str], length: int | None, options: dict[str, Any]
    ) -> Generator[Batch, None, None]:
        """The first batch settles the length and the kind of those after it."""
        settled, order = False, ChannelOrder()
        for path in paths:
            with reading(path) as progress:
                checked = Options(length=length, **options)
                for batch in read_with(path, checked, self._report, progress, order=order):
                    if not settled and batch.recording is None:
                        length = batch.values.shape[-1]
                    elif not settled:
                        options = options | {"recordings": True}
                    settled = True
                    yield batch


def is_stream(path: str) -> bool:
    """Whether it can be read only once, as a pipe can."""
    name = wfdb_header(as_given(path), None)
    return name == "-" or (os.path.exists(name) and not os.path.isfile(name))


def channels_of(batch: Batch) -> int:
    one = batch.values.ndim == (2 if batch.recording is None else 1)
    return 1 if one else int(batch.values.shape[-2])


def joined_channels(paths: list[str], options: dict[str, Any]) -> int | None:
    """How many components the first sensor has over all the files; None unless it is miniSEED."""
    checked = replace(Options(**options), recordings=True)
    with Stations() as stations:
        for path in paths:
            with reading(path) as progress, contextlib.suppress(InputError):  # the load says why
                for batch in read_with(path, checked, None, progress, index_channels=0):
                    if not isinstance(batch, Component):
                        break
                    stations.take(replace(batch, values=batch.values[:1]))
            if not stations.names:
                return None
        return len(next(iter(stations.recordings(Source("the traces", checked)).values())))


def series(batches: Iterable[Batch], channels: int) -> Iterator[Batch]:
    """The batches, which must be series of that many channels."""
    for batch in batches:
        if batch.recording is not None:
            raise InputError(
                f"{inputs.shown(batch.recording)} is a recording, and this index holds series. "
                "Add it to another index with --recordings, or if it is one series, use --resample."
            )
        if (count := channels_of(batch)) != channels:
            pick = f"Pick {channels} with --channels, or use" if count > channels else "Use"
            raise InputError(
                f"the series have {counted(count, 'channel')}, but the index has {channels}. "
                f"{pick} another index."
            )
        yield batch
