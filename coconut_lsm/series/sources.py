"""Turning the source of a load, such as a file or an array, into checked batches and records."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from .. import columns, inputs
from ..errors import InputError
from ..messages import input_error, per_interface
from ..readers import BATCH_BYTES, Batch, ChannelOrder, channels_first, read_series
from ..shape import Shape
from ..storage.folder import SourceFailed
from ..storage.record import Record
from ..summary._summarizer import Summarizer
from .rows import Rows

Progress = Callable[[int, int | None], None]
_RowsOrRecord = TypeVar("_RowsOrRecord", Rows, Record)


def checked_item(shape: Shape, item: Any, order: ChannelOrder) -> Rows:
    """Check one item of a source, which is a `Batch` or just series.

    All the data frames of one source must share one `order`, which keeps their channels aligned.
    """
    if not isinstance(item, Batch):
        return Rows.checked(shape, channels_first(item, shape.channels, "a frame", order), {})
    if item.recording is not None:
        raise _recording_error(item.recording)
    return Rows.checked(shape, item.values, columns.fields_of(item))


def _recording_error(name: str) -> InputError:
    return input_error(
        f"{inputs.shown(name)} is a recording, not a set of series. ",
        per_interface(
            python="Append it to an index from open_recordings().",
            command_line="Store it in a new index, with add --recordings --length N.",
        ),
    )


def batches(
    source: Any, shape: Shape, progress: Progress | None, options: dict[str, Any]
) -> Iterator[Rows]:
    """Return the checked batches of a source. `options` are those of `read`."""
    order = ChannelOrder()
    items = read_series(source, shape.length, shape.channels, progress, options)
    checked = (checked_item(shape, item, order) for item in items)
    if not progress or inputs.is_path(source):  # The reader of a file reports its own progress.
        return checked
    step = max(1, BATCH_BYTES // (8 * shape.points))
    parts = (
        rows.part(start, start + step)
        for rows in checked
        for start in range(0, len(rows.values), step)
    )
    return with_progress(parts, progress, source)


def with_progress(
    batches: Iterator[_RowsOrRecord], progress: Progress, source: Any
) -> Iterator[_RowsOrRecord]:
    """Yield each batch, and then report the bytes so far. Only an array has a known total."""
    total = getattr(source, "nbytes", None)
    done = 0
    for batch in batches:
        yield batch
        done += batch.values.nbytes
        progress(done, total)


def records(batches: Iterable[Rows], summarizer: Summarizer, max_rows: int) -> Iterator[Record]:
    """Yield records of at most `max_rows`. Errors number the rows across all the batches."""
    done = 0
    try:
        for rows in batches:
            for start in range(0, len(rows.values), max_rows):
                yield rows.part(start, start + max_rows).record(summarizer, done + start)
            done += len(rows.values)
    except OSError as error:  # This must not be reported as a failure of the index's disk.
        raise SourceFailed(error) from None
