"""`Batch`, which every reader yields, and the limits on how much a reader holds at once."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

BATCH_BYTES = 8 << 20
MAX_LENGTH = 1_000_000
GROUP_VALUES = 1 << 17  # About this many values are held as Python objects at once.
ROW_WEIGHT = 32  # The objects of one parsed row take about as much memory as this many values.

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Batch:
    """Some series with their ids, times and labels, or the next chunk of a recording.

    `read` and `Index.scan` yield batches, and `load` and `ingest` accept them. Every attribute
    except `values` is given by keyword.

    Attributes:
        values: an array of shape `(n, length)` for series, or `(n,)` with NaN for gaps for a chunk
            of a recording. With several channels, the shapes are `(n, channels, length)` and
            `(channels, n)`. Binary formats keep their dtype, and text gives float64.
        labels: one string per series, with None for a series that has no label. The attribute
            itself is None if the file has no labels.
        times: one time per series, as `datetime64[ns]` in UTC or as int64, or None if the file
            gives no times. For a chunk of a recording, it is the date of each sample, and the
            chunk then has no `start` or `rate`.
        ids: one int64 per series, or None unless the file has whole numbers under the name `id`.
        recording: the name of the recording that `values` continues, or None for series.
        start: the time of a chunk's first sample, as `datetime64[ns]` in UTC, or None.
        rate: a chunk's sample rate in hertz, or None.
        offset: the position of a chunk's first sample in its recording, or None if the chunk
            follows the previous one.

    Example:
        >>> index = coconut_lsm.open(None, length=4)
        >>> index.load([coconut_lsm.Batch(np.eye(4)[:2], ids=[7, 8], labels=["a", "b"])])
        2
    """

    values: Array
    _: KW_ONLY
    labels: list[str | None] | None = None
    times: Array | None = None
    ids: Array | None = None
    recording: str | None = None
    start: np.datetime64 | None = None
    rate: float | None = None
    offset: int | None = None


def channel_count(batch: Batch) -> int:
    single_channel_ndim = 2 if batch.recording is None else 1
    return 1 if batch.values.ndim == single_channel_ndim else int(batch.values.shape[-2])


def grouped(items: Iterable[T], weight: Callable[[T], int]) -> Iterator[list[T]]:
    """Gather items into lists of about `GROUP_VALUES` values. `weight` counts an item's values."""
    group: list[T] = []
    size = 0
    for item in items:
        group.append(item)
        size += weight(item)
        if size > GROUP_VALUES:
            yield group
            group, size = [], 0
    if group:
        yield group
