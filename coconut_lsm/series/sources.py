"""What bulk loads read: arrays, files, frames and batches, as records of bounded size."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from .. import inputs, timestamps
from ..columns import fields_of
from ..errors import InputError
from ..kernels.layout import Array
from ..messages import Message, per_interface
from ..readers import BATCH_BYTES, Batch, ChannelOrder, as_series, channels_first, read_series
from ..shape import Shape
from ..storage.folder import SourceFailed
from ..storage.record import Record
from ..summary._summarizer import Summarizer
from ..timestamps import TimeKind

Progress = Callable[[int, int | None], None]


@dataclass(slots=True)
class Rows:
    """A checked batch, apart from its values: `records` checks those as it converts them."""

    values: Array
    ids: Array | None = None
    times: Array | None = None
    labels: list[bytes | None] | None = None
    clock: TimeKind = TimeKind.ARRIVAL

    @classmethod
    def checked(
        cls, shape: Shape, series: Any, ids: Any = None, times: Any = None, labels: Any = None
    ) -> "Rows":
        rows = cls(inputs.rows(as_series(series, shape.channels), shape)[0])
        count = len(rows.values)
        if ids is not None:
            rows.ids = inputs.new_ids(ids, count)
        if times is not None:
            rows.times, rows.clock = timestamps.parse_per_row(times, count)
        if labels is not None:
            rows.labels = inputs.labels(labels, count)
        return rows

    @classmethod
    def of(cls, shape: Shape, item: Any, order: ChannelOrder) -> "Rows":
        """One of a source's items. Its frames share `order`."""
        if not isinstance(item, Batch):
            return cls.checked(shape, channels_first(item, shape.channels, "a frame", order))
        if item.recording is not None:
            raise InputError(
                Message(
                    f"{inputs.shown(item.recording)} is a recording, not a set of series. ",
                    per_interface(
                        python="Append it to an index from open_recordings().",
                        command_line="Store it in a new index, with add --recordings --length N.",
                    ),
                ),
            )
        return cls.checked(shape, item.values, item.ids, item.times, item.labels)

    def part(self, start: int, stop: int) -> "Rows":
        ids, times = (None if c is None else c[start:stop] for c in (self.ids, self.times))
        return Rows(
            self.values[start:stop], ids, times, self.labels and self.labels[start:stop], self.clock
        )

    def record(self, summarizer: Summarizer, first_row: int = 0) -> Record:
        """Missing ids and times are left empty, for the writer to fill."""
        values = inputs.stored(self.values)
        given = {name: column for name, column in fields_of(self).items() if column is not None}
        return Record.of_rows(values, given, summarizer.checks(values, first_row), self.clock)


_Piece = TypeVar("_Piece", Rows, Record)


def batches(
    source: Any, shape: Shape, progress: Progress | None, options: dict[str, Any]
) -> Iterator[Rows]:
    """Yield a source's items, checked. Progress is reported here unless `read` reports it."""
    order = ChannelOrder()
    checked = (
        Rows.of(shape, item, order)
        for item in read_series(source, shape.length, shape.channels, progress, options)
    )
    if not progress or inputs.is_path(source):
        return checked
    step = max(1, BATCH_BYTES // (8 * shape.points))
    parts = (
        rows.part(at, at + step) for rows in checked for at in range(0, len(rows.values), step)
    )
    return reported(parts, progress, source)


def reported(pieces: Iterator[_Piece], progress: Progress, source: Any) -> Iterator[_Piece]:
    """Count each piece once it has been used. Only an array knows its total."""
    done, total = 0, getattr(source, "nbytes", None)
    for piece in pieces:
        yield piece
        done += piece.values.nbytes
        progress(done, total)


def records(batches: Iterable[Rows], summarizer: Summarizer, most: int) -> Iterator[Record]:
    """Records of at most `most` rows. Errors count rows from the start of the first batch."""
    done = 0
    try:
        for rows in batches:
            for start in range(0, len(rows.values), most):
                yield rows.part(start, start + most).record(summarizer, done + start)
            done += len(rows.values)
    except OSError as error:
        raise SourceFailed(error) from None


def counted(first: int, count: int) -> bytes:
    return first.to_bytes(8, "little") if count == 1 else (first + np.arange(count)).tobytes()
