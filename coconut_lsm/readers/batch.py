"""What every reader yields."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeVar

from numpy.typing import NDArray

Array = NDArray[Any]

BATCH_BYTES = 8 << 20
MAX_LENGTH = 1_000_000
GROUP_VALUES = 1 << 17  # how many are held as Python objects at once

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Batch:
    """Some series of a file, or the next piece of one of its recordings.

    All but `values` are given by keyword.

    Attributes:
        values: `(n, length)` for series; 1-D, with NaN for gaps, for a piece of a recording.
            Binary formats keep their dtype, and text gives float64.
        labels: one text for each series, or None for an empty one, if the file has labels.
        times: `datetime64[ns]` in UTC, or int64, if the file gives each series a time.
        ids: int64, if the file has whole numbers under the name `id`.
        recording: the name of the recording that `values` continues, or None for series.
    """

    values: Array
    _: KW_ONLY
    labels: list[str | None] | None = None
    times: Array | None = None
    ids: Array | None = None
    recording: str | None = None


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
