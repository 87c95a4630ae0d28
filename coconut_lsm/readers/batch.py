"""What every reader yields."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

BATCH_BYTES = 8 << 20
MAX_LENGTH = 1_000_000
GROUP_VALUES = 1 << 17  # how many are held as Python objects at once

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Batch:
    """Some series with their ids, times and labels, or the next piece of a recording.

    `read` and `Index.scan` yield these, and `load` and `ingest` take them. All but `values` are
    given by keyword.

    Attributes:
        values: `(n, length)` for series; 1-D, with NaN for gaps, for a piece of a recording.
            With several channels, `(n, channels, length)` and `(channels, n)`.
            Binary formats keep their dtype, and text gives float64.
        labels: one text for each series, or None where it has no label; None if a file has none.
        times: `datetime64[ns]` in UTC, or int64; None unless a file gives each series a time. For a
            piece of a recording, the date of each sample; it then has no `start` or `rate`.
        ids: int64; None unless a file has whole numbers under the name `id`.
        recording: the name of the recording that `values` continues, or None for series.
        start: the time of a piece's first sample, as `datetime64[ns]` in UTC, or None.
        rate: a piece's samples a second, or None.
        offset: that of a piece's first sample, or None if it follows the piece before.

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
    """Gather items into lists that weigh about `GROUP_VALUES`."""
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
