"""What every reader yields."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

BATCH_BYTES = 8 << 20
MAX_LENGTH = 1_000_000


@dataclass(frozen=True, eq=False)
class Batch:
    """Some series of a file, or the next piece of one of its recordings.

    Attributes:
        values: `(n, length)` for series; 1-D, with NaN for gaps, for a piece of a recording.
            Binary formats keep their dtype, and text gives float64.
        labels: one text for each series, if the file has labels.
        times: `datetime64[ns]` in UTC, or int64, if the file gives each series a time.
        ids: int64, if the file has whole numbers under the name `id`.
        recording: the name of the recording that `values` continues, or None for series.
    """

    values: Array
    labels: list[str] | None = None
    times: Array | None = None
    ids: Array | None = None
    recording: str | None = None
